"""The user's columns as numbers and codes, by position."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from ate_pct.arrays import BoolArray, Factor, FloatArray, crossed
from ate_pct.description import Labels
from ate_pct.errors import AtePctError

_GLANCED_ROWS = 1_000
_NUMBER_KINDS = {"integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty"}


@dataclass(frozen=True)
class Source:
    names: list[str]
    select: Callable[[list[str]], pd.DataFrame]
    glance: Callable[[], pd.DataFrame] = pd.DataFrame  # some rows of its numbers, at little cost
    as_text: Callable[[str], pd.DataFrame] | None = None  # a column of a file, as it is written

    @classmethod
    def of_file(cls, path: str | os.PathLike[str], **options: Any) -> Source:
        from ate_pct.reading.reader import column_names, first_numbers, read

        def as_text(name: str) -> pd.DataFrame:
            return read(path, name, **{**options, "text": name, "numeric": None})

        select, glance = (partial(each, path, **options) for each in (read, first_numbers))
        return cls(column_names(path, **options), select, glance, as_text)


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
    schema = lazy.collect_schema()
    numeric = [name for name, dtype in schema.items() if dtype.is_numeric()]
    return Source(
        schema.names(),
        lambda names: _to_pandas(lazy.select(names).collect()),
        lambda: _to_pandas(lazy.select(numeric).head(_GLANCED_ROWS).collect()),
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


class DataTable:
    """Columns with plain dtypes, in which blank text counts as missing."""

    def __init__(self, columns: Mapping[str, pd.Series], labels: Labels) -> None:
        self.columns, self.labels = columns, labels
        self.rows = len(next(iter(columns.values())))
        self._factors: dict[tuple[str, ...], Factor] = {}
        self._missing: dict[str, BoolArray] = {}

    @classmethod
    def of(cls, frame: pd.DataFrame) -> DataTable:
        attrs, names = frame.attrs, list(frame.columns)
        variables, values = attrs.get("variable_labels", {}), attrs.get("value_labels", {})
        labels = Labels(
            {name: variables[name] for name in names if variables.get(name)},
            {name: dict(values[name]) for name in names if name in values},
        )
        plain = {name: _plain(pd.Series(frame[name].array, copy=False), name) for name in names}
        return cls(without_zones(plain), labels)

    def take(self, keep: BoolArray) -> DataTable:
        if keep.all():
            return self
        taken = DataTable(
            {n: pd.Series(column.array[keep], copy=False) for n, column in self.columns.items()},
            self.labels,
        )
        taken._factors = {key: factor.compact(keep) for key, factor in self._factors.items()}
        return taken

    def missing(self, name: str) -> BoolArray:
        if name not in self._missing:
            self._missing[name] = self.columns[name].isna().to_numpy()
        return self._missing[name]

    def complete(self, names: Iterable[str]) -> BoolArray:
        """The rows that have a value in each of these columns."""
        return ~reduce(np.logical_or, map(self.missing, names), np.zeros(self.rows, bool))

    def assign(self, name: str, column: pd.Series) -> DataTable:
        extended = DataTable({**self.columns, name: column}, self.labels)
        extended._factors = {key: known for key, known in self._factors.items() if name not in key}
        return extended

    def describe(self, names: Sequence[str], row: int) -> str:
        values = {name: self.columns[name].iloc[row] for name in names}
        return ", ".join(
            f"{name}={int(value) if isinstance(value, float) and value.is_integer() else value}"
            for name, value in values.items()
        )

    def numbers(self, name: str, role: str) -> FloatArray:
        """May share memory with the user's data."""
        return numbers(self.columns[name], name, role)

    def factor(self, names: Sequence[str]) -> Factor:
        """The combinations of these columns. Missing is a value like any other."""
        key = tuple(names)
        if key not in self._factors:
            factors = [_codes(self.columns[name]) for name in names]
            self._factors[key] = crossed(factors) if len(factors) > 1 else factors[0]
        return self._factors[key]

    def distinct(self, names: Sequence[str]) -> pd.DataFrame:
        """A row for each level of ``factor(names)``."""
        rows = self.factor(names).per_level(np.arange(self.rows))
        return pd.DataFrame({name: self.columns[name].array[rows] for name in names})


def stacked(first: pd.DataFrame, second: pd.DataFrame) -> DataTable:
    """Two parts of the data, which may differ in their categories or in having missing values."""
    if not first.dtypes.equals(second.dtypes):
        first, second = (part.astype(object).where(part.notna(), None) for part in (first, second))
    return DataTable.of(pd.concat([first, second], ignore_index=True))


def without_zones(columns: dict[str, pd.Series]) -> dict[str, pd.Series]:
    """Dates must first be on one clock: a local one, if there is any."""
    zones = {n: c.dt.tz for n, c in columns.items() if isinstance(c.dtype, pd.DatetimeTZDtype)}
    zone = min(zones.values(), key=lambda each: str(each) == "UTC", default=None)
    return columns | {n: columns[n].dt.tz_convert(zone).dt.tz_localize(None) for n in zones}


def _plain(column: pd.Series, name: str) -> pd.Series:
    """To a numpy number or date, a period, or a categorical."""
    dtype = column.dtype
    if isinstance(dtype, np.dtype) and dtype.kind in "biufMm":
        return (
            column
            if dtype.isnative
            else pd.Series(column.to_numpy().astype(dtype.newbyteorder("=")))
        )
    if isinstance(dtype, pd.PeriodDtype | pd.DatetimeTZDtype):
        return column
    if isinstance(dtype, pd.CategoricalDtype) and getattr(dtype.categories, "tz", None):
        return column.astype(dtype.categories.dtype)
    if not isinstance(dtype, pd.CategoricalDtype):
        if isinstance(dtype, pd.ArrowDtype) and dtype.kind not in "biufU":
            column = column.astype(object).where(column.notna(), None)
        kind = types.infer_dtype(column, skipna=True)
        if kind in ("date", "datetime", "datetime64"):
            if len({str(getattr(v, "tzinfo", None)) for v in column.dropna().unique()}) > 1:
                # Offsets that change with summer time: each keeps its local clock, as in a file.
                column = column.map(lambda v: pd.Timestamp(v).tz_localize(None), na_action="ignore")
            return pd.to_datetime(column)
        if kind == "period":
            return pd.Series(pd.PeriodIndex(column))
        if kind in _NUMBER_KINDS or types.is_numeric_dtype(dtype):
            values = column.astype("Float64" if types.is_object_dtype(dtype) else dtype)
            floats = pd.Series(values.to_numpy(float, na_value=np.nan))
            if not _merges(column, floats, kind):
                return floats
        try:
            codes, levels = pd.factorize(column, sort=True)
        except TypeError as error:
            raise AtePctError(
                f"Column {name!r} holds values that cannot be compared ({error}). Convert it to "
                "numbers or to text."
            ) from None
        exact = object if kind == "mixed-integer-float" else None
        categories = pd.Index(levels.tolist(), exact, tupleize_cols=False)
        column = pd.Series(pd.Categorical.from_codes(codes, categories))
    blank = [
        level for level in column.cat.categories if isinstance(level, str) and not level.strip()
    ]
    return column.cat.remove_categories(blank) if blank else column


def _merges(column: pd.Series, floats: pd.Series, kind: str) -> bool:
    """Whether distinct ids could become one as floats."""
    if kind not in ("integer", "mixed-integer-float", "decimal"):
        return False
    too_long = bool((floats.abs() >= 2**53).any())
    if kind == "integer":
        return too_long
    return (too_long or kind == "decimal") and floats.nunique() < column.nunique()


def _codes(column: pd.Series) -> Factor:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return Factor.of(column.cat.codes.to_numpy())
    if column.dtype.kind in "iu":
        return Factor.of(column.to_numpy())
    codes, levels = pd.factorize(column, sort=True, use_na_sentinel=False)
    return Factor(codes.astype(np.int32), len(levels))


def numbers(
    column: pd.Series, name: str, role: str, remedy: str = "Convert it to numbers."
) -> FloatArray:
    if column.dtype.kind in "biuf":
        return column.to_numpy(np.float64)
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = column.cat.remove_unused_categories().cat.categories
        words = [level for level in levels if not types.is_number(level)]
        if not words:
            return column.astype(object).to_numpy(np.float64, na_value=np.nan)
        example = next((w for w in words if pd.isna(pd.to_numeric(str(w), "coerce"))), words[0])
        found = f"text such as {example!r}"
    else:
        found = f"{column.dtype} values"
    raise AtePctError(
        f"{role} must be numeric, but column {name!r} holds {found}. {remedy} "
        "ap.read() keeps the numbers behind Stata's value labels."
    )
