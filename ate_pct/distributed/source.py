"""The user's data frame as partitions that hold what the same table would in memory."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import dask
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.dataset as ds
from pandas.api import types

from ate_pct.design.request import Request
from ate_pct.errors import AtePctError, QuietNotes
from ate_pct.reading.cells import convert
from ate_pct.reading.column import Column
from ate_pct.reading.numbers import DecimalEvidence
from ate_pct.reading.options import ReadOptions

# Otherwise read_parquet(filesystem="arrow") imports it under a temporary setting, and Dask then
# drops all of its configuration along with that setting.
with suppress(ImportError):
    import distributed  # noqa: F401

_EXACT = 2**53  # floats hold every whole number below it


def with_index(data: Any) -> Any:
    name = data.index.name
    return data.reset_index() if isinstance(name, str) and name not in data.columns else data


def columns_of(request: Request) -> list[str]:
    """The columns of the model, with the cohort if that was derived from a 0/1 treatment."""
    return list(dict.fromkeys((*request.columns, *request.treatment_columns)))


def partitions_of(data: Any, columns: Sequence[str]) -> list[Any]:
    """Delayed data frames. One that is at fault comes as its error, for `total` to raise."""
    declared = data.dtypes
    whole = [name for name in columns if declared[name].kind in "iu"]
    keys = {
        name: _as_read(name, folders)
        for name, folders in _folder_keys(data).items()
        if name in columns and isinstance(declared[name], pd.CategoricalDtype)
    }
    conform = dask.delayed(partial(_conform, whole, keys), name="conform")
    return [conform(partition) for partition in data[list(columns)].to_delayed()]


def _folder_keys(data: Any) -> dict[str, pd.Index]:
    """The columns that come from folder names, each with its values.

    Dask reads year=2000/ as a category, which would turn a trend into dummies.
    """
    keys: dict[str, pd.Index] = {}
    for step in data.expr.walk():
        if "Parquet" not in type(step).__name__:
            continue
        info = getattr(step, "_dataset_info", {})
        for name in info.get("partition_names") or ():
            if isinstance(kind := data.dtypes.get(name), pd.CategoricalDtype):
                keys[name] = kind.categories
        # Under filesystem="arrow", only the files themselves know their keys.
        # Later versions of Dask wrap each fragment.
        fragments = (getattr(each, "fragment", each) for each in info.get("fragments", ()))
        files = (fragment.partition_expression for fragment in fragments)
        for name, values in pd.DataFrame(map(ds.get_partition_keys, files)).items():
            keys[name] = pd.Index(values.dropna().unique())
    return keys


def _as_read(name: str, folders: pd.Index) -> pd.Series:
    """The number or boolean that `read` makes of each folder's text; empty if it stays as it is."""
    if types.is_string_dtype(folders):
        cells = pa.array(folders.tolist(), pa.large_string())
        column = Column(name, cells, np.arange(len(cells)), "the data")
        with suppress(AtePctError):
            read = convert(
                column, ReadOptions(), DecimalEvidence(point_by_default=True), QuietNotes()
            )
            if read.dtype.kind in "biuf" and read.is_unique:  # 1.1 and 1.10 are two folders
                return read.set_axis(folders)
    return pd.Series()


def _conform(
    whole: Sequence[str], folder_keys: Mapping[str, pd.Series], partition: pd.DataFrame
) -> pd.DataFrame | AtePctError:
    changed = {}
    for name, column in partition.items():
        if name in folder_keys and isinstance(column.dtype, pd.CategoricalDtype):
            values, read = np.asarray(column), folder_keys[name]
            changed[name] = read.reindex(values).array if len(read) else values
        elif name in whole and column.dtype.kind == "f" and (column.abs() >= _EXACT).any():
            return AtePctError(
                f"{name!r} holds whole numbers too long for a float, and Dask has made floats of "
                "them in a partition with missing values, so distinct ids may have merged. Read "
                'the data with dtype_backend="numpy_nullable".'
            )
        elif column.dtype.kind == "O" and _holds_long_decimals(column):
            changed[name] = pd.array([None if pd.isna(v) else int(v) for v in column], object)
    return partition.assign(**changed) if changed else partition


def _holds_long_decimals(column: pd.Series) -> bool:
    """Whether it has decimals so long that, as floats, they could merge across partitions."""
    if types.infer_dtype(column, skipna=True) != "decimal":
        return False
    values = column.dropna().unique()
    return any(abs(v) >= _EXACT for v in values) and all(
        v.is_finite() and v == int(v) for v in values
    )
