"""Between a pandas table and the data in memory."""

from __future__ import annotations

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ate_pct.design.source import open_source
from ate_pct.design.table import without_stata_missing, without_zones
from ate_pct.errors import AtePctError, Notes
from ate_pct.stata.data.dataset import Dataset, Variable, is_name
from ate_pct.stata.data.dates import EPOCH
from ate_pct.stata.data.values import DTYPES, MISSING, from_nan, promoted, texts, to_nan

_PERIODS = {"Y": (-1970, "%ty"), "Q": (-40, "%tq"), "M": (-120, "%tm"), "D": (-3653, "%td")}


def from_frame(table: Any, notes: Notes) -> Dataset:
    frame = table if isinstance(table, pd.DataFrame) else _to_pandas(table)
    data = Dataset(rows=len(frame))
    columns = without_zones(dict(frame.items()))
    for key in frame:
        column = columns[key]
        if column.dtype == np.float32:  # a double's codes are our own, and keep their letters
            column = without_stata_missing(column)
        name = str(key)
        if not is_name(name):
            name = re.sub(r"\W", "_", name)[:32]
            name = name if is_name(name) else f"_{name}"[:32]
            notes.warn(
                f"Column {key!r} is called {name} here, since Stata does not allow its name."
            )
        if name in data.variables:
            raise AtePctError(f"Two columns are called {name!r}. Rename one.")
        labels = frame.attrs.get("value_labels", {}).get(key)
        if isinstance(column.dtype, pd.CategoricalDtype):
            categories = column.cat.categories
            if pd.api.types.is_string_dtype(categories):
                labels = dict(enumerate(categories))
                column = column.cat.codes.where(column.notna())
            elif categories.dtype.kind in "iu":  # with gaps, numpy would make floats of them
                column = pd.Series(
                    pd.array(categories.to_numpy()).take(
                        column.cat.codes.to_numpy(), allow_fill=True
                    )
                )
            else:
                column = pd.Series(np.asarray(column))
        if labels:
            numbered = {code: text for code, text in labels.items() if not isinstance(code, str)}
            data.value_labels[name] = {float(code): text for code, text in numbered.items()}
        data.variables[name] = replace(
            _variable(name, column),
            label=frame.attrs.get("variable_labels", {}).get(key, ""),
            value_label=name if labels else "",
        )
    return data


def _to_pandas(table: Any) -> pd.DataFrame:
    if not hasattr(table, "to_pandas"):
        raise AtePctError(
            f"data must be a pandas, polars or Arrow table, or a path, not {type(table).__name__}."
        )
    try:
        source = open_source(table)
    except AtePctError:  # such as a batch of Arrow's
        return table.to_pandas()
    return source.select(source.names)


def _variable(name: str, column: pd.Series) -> Variable:
    kind = pd.api.types.infer_dtype(column, skipna=True)
    if kind == "string":
        return Variable(texts(column.astype(object).where(column.notna(), "")), "str")
    if isinstance(column.dtype, pd.PeriodDtype) and column.dtype.name[7] in _PERIODS:
        origin, form = _PERIODS[column.dtype.name[7]]
        ordinals = np.where(column.isna(), np.nan, column.array.asi8) - origin
        return Variable(from_nan(ordinals), "long", format=form)
    if kind in ("datetime64", "datetime", "date"):
        elapsed = pd.to_datetime(column).dt.tz_localize(None) - EPOCH
        days = (elapsed / pd.Timedelta(days=1)).to_numpy(float)
        if (np.nan_to_num(days) % 1 == 0).all():
            return Variable(from_nan(days), "long", format="%td")
        return Variable(from_nan(elapsed / pd.Timedelta(milliseconds=1)), "double", format="%tc")
    if kind not in ("boolean", "integer", "floating", "mixed-integer-float", "decimal", "empty"):
        raise AtePctError(f"Column {name!r} holds {kind} values. Convert it to numbers or strings.")
    numbers = column.to_numpy(float, na_value=np.nan)
    if np.isinf(numbers).any():
        raise AtePctError(f"Column {name!r} holds infinity, which Stata lacks. Replace it by NaN.")
    if (
        kind in ("decimal", "mixed-integer-float")
        and pd.Series(numbers).nunique() < column.nunique()
    ):
        raise AtePctError(f"Column {name!r} has numbers too long for Stata. Convert it to strings.")
    values = from_nan(numbers)
    if kind not in ("boolean", "integer"):
        single = str(column.dtype).lower() in ("float32", "float[pyarrow]")
        return Variable(values, "float" if single else "double")
    if (np.abs(numbers) >= 2**53).any():
        raise AtePctError(
            f"Column {name!r} has integers too long for Stata. Convert it to strings."
        )
    return Variable(values, promoted("byte", values))


def to_frame(data: Dataset) -> pd.DataFrame:
    """Numbers come as int64 or float64, so that arithmetic on them cannot overflow."""
    columns = {}
    for name, column in data.variables.items():
        if column.storage == "str":
            columns[name] = column.values.copy()
        elif "i" in DTYPES[column.storage] and (column.values < MISSING).all():
            columns[name] = column.values.astype(np.int64)
        else:
            columns[name] = to_nan(column.values)
    return pd.DataFrame(columns, index=pd.RangeIndex(data.rows))
