"""The user's data, in any library or file, as columns that are read when asked for."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ate_pct.errors import AtePctError


@dataclass(frozen=True)
class Source:
    names: list[str]
    select: Callable[[list[str]], pd.DataFrame]

    @classmethod
    def of_file(cls, path: str | os.PathLike[str], **options: Any) -> Source:
        from ate_pct.reading.reader import column_names, read

        return cls(column_names(path, **options), partial(read, path, **options))


def is_dask(data: Any) -> bool:
    return hasattr(data, "__dask_graph__") and hasattr(data, "columns")


@contextmanager
def _pointing_to_read() -> Iterator[None]:
    """The reader's messages name options that only it takes."""
    try:
        yield
    except AtePctError as error:
        if "=" not in str(error):
            raise
        raise AtePctError(
            f"{error} Pass ap.read(path, ...) with that option as the data."
        ) from None


def open_source(data: Any) -> Source:
    """A path or a pandas, polars or Arrow table, from which only the needed columns are taken."""
    if isinstance(data, Source):
        return data
    if isinstance(data, str | os.PathLike):
        with _pointing_to_read():
            file = Source.of_file(data)
        return replace(file, select=_pointing_to_read()(file.select))
    if isinstance(data, pd.DataFrame):
        names = list(map(str, data.columns))
        names += [name for name in data.index.names if isinstance(name, str) and name not in names]

        def column(name: str) -> Any:
            if (position := names.index(name)) < data.shape[1]:
                return data.iloc[:, position].array
            return data.index.get_level_values(name).array

        def select(wanted: list[str]) -> pd.DataFrame:
            frame = pd.DataFrame({name: column(name) for name in wanted}, copy=False)
            frame.attrs = data.attrs
            return frame

        return Source(names, select)
    if is_dask(data):
        raise AtePctError("Only fit() runs on Dask. Pass data.compute() if it fits in memory.")
    import narwhals

    try:
        table = narwhals.from_native(_with_range_index(data))
    except TypeError:
        table = None
    if not isinstance(table, narwhals.DataFrame | narwhals.LazyFrame):
        raise AtePctError(
            f"data is a {type(data).__name__}. Pass a pandas, polars, Arrow or Dask table, or "
            "the path of a file."
        )
    lazy = table.lazy()
    return Source(
        lazy.collect_schema().names(), lambda names: _to_pandas(lazy.select(names).collect())
    )


def _with_range_index(data: Any) -> Any:
    """Arrow keeps a named RangeIndex of pandas' as a rule, and not as a column."""
    described = (data.schema.pandas_metadata if hasattr(data, "append_column") else None) or {}
    for index in described.get("index_columns", ()):
        if isinstance(index, dict) and index["name"] not in (None, *data.schema.names):
            values = np.arange(index["start"], index["stop"], index["step"])
            if len(values) == len(data):
                import pyarrow

                return data.append_column(str(index["name"]), pyarrow.array(values))
    return data


def _to_pandas(table: Any) -> pd.DataFrame:
    # Arrow has no integers of 128 bits.
    wide = [name for name, dtype in table.schema.items() if str(dtype).endswith("Int128")]
    frame = (table.drop(wide) if wide else table).to_pandas()
    frame.index = pd.RangeIndex(len(frame))
    for name, dtype in table.schema.items():
        if name in wide:
            frame = frame.reindex(range(len(table)))
            frame[name] = pd.Series(table[name].to_list(), dtype=object)
        elif name not in frame:  # Arrow remembers which were pandas' index
            frame[name] = table[name].to_arrow().to_pandas().array
        # Integers with gaps come out as floats, in which long ids would merge.
        if dtype.is_integer() and frame[name].dtype.kind == "f":
            frame[name] = pd.arrays.ArrowExtensionArray(table[name].to_arrow())
    return frame
