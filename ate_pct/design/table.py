"""The user's columns as numbers and codes, by position."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from functools import reduce

import numpy as np
import pandas as pd
from pandas.api import types

from ate_pct.arrays import BoolArray, Factor, FloatArray, crossed
from ate_pct.description import Labels
from ate_pct.errors import AtePctError

_NUMBER_KINDS = {"integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty"}
# Stata stores . and .a to .z as numbers from here on, in a float and in a double.
_MISSING_FLOAT, _MISSING_DOUBLE = 2.0**127, 2.0**1023


class DataTable:
    """Columns with plain dtypes, in which blank text and Stata's missing codes count as missing."""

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
        plain = {name: without_stata_missing(column) for name, column in plain.items()}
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
    """Convert a column to numpy numbers or dates, to periods, or to a categorical."""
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


def without_stata_missing(column: pd.Series) -> pd.Series:
    """Data handed over by a running Stata may hold its missing values as huge finite numbers."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = without_stata_missing(pd.Series(np.asarray(column.cat.categories)))
        if levels.hasnans:
            return column.cat.remove_categories(column.cat.categories[levels.isna().to_numpy()])
    elif column.dtype in (np.float32, np.float64) and (column.to_numpy() >= _MISSING_FLOAT).any():
        values = column.to_numpy(np.float64)
        # A float's code stays what it is when the column is widened to doubles.
        of_float = (values >= _MISSING_FLOAT) & (values < 2 * _MISSING_FLOAT)
        return column.mask(of_float | ((values >= _MISSING_DOUBLE) & np.isfinite(values)))
    return column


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
    if column.dtype.kind == "b":
        return Factor.of(column.to_numpy().view(np.uint8))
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
