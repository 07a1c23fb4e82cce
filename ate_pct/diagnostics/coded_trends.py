"""A trend that is none, because its column holds codes such as yyyymm, or categories."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from ate_pct.arrays import FloatArray
from ate_pct.design.names import suggests_time
from ate_pct.design.terms.layout import MAX_CELLS
from ate_pct.design.terms.time_codes import ORIGINS
from ate_pct.design.terms.time_orders import read_any_codes
from ate_pct.errors import AtePctError, Notes
from ate_pct.formula.spec import Specification


def trends_of(spec: Specification) -> list[str]:
    """The slopes and bare controls that may be time."""
    periods = {name for effect in spec.fixed_effects for name in effect.columns}
    periods |= {getattr(spec.treatment, "time", "")}
    slopes = [name for effect in spec.fixed_effects for name in effect.slopes]
    return [n for n in (*slopes, *spec.control_names.columns) if n in periods or suggests_time(n)]


def warn_of_trends_in_codes(
    columns: Mapping[str, pd.Series] | pd.DataFrame, trends: Iterable[str], notes: Notes
) -> None:
    for name in dict.fromkeys(trends):
        if not isinstance(column := columns.get(name), pd.Series) or column.dtype.kind not in "iuf":
            continue
        if not 2 < len(codes := _distinct(column)) <= MAX_CELLS:
            continue
        try:
            reading = read_any_codes(codes, codes[:0], name)
        except AtePctError:  # they could be dates in two orders
            continue
        if reading is None or reading[1].endswith(tuple(ORIGINS)):  # days are evenly spaced
            continue
        periods = reading[0].time
        if np.abs(np.polynomial.Polynomial.fit(codes, periods, 1)(codes) - periods).max() > 0.5:
            notes.warn(
                f"The model has a trend in {name}, which holds {reading[1]}. Such codes jump at "
                "the turn of the year, so that is no trend in time. Number the periods in a new "
                "column, and use that for the trend."
            )


def note_categories_of_numbers(
    columns: Mapping[str, pd.Series] | pd.DataFrame, spec: Specification, notes: Notes
) -> None:
    """pandas and Dask make one of a folder such as year=2020/, unasked."""
    for name in spec.control_names.columns:
        dtype = getattr(columns.get(name), "dtype", None)
        if not isinstance(dtype, pd.CategoricalDtype) or dtype.ordered:
            continue
        if dtype.categories.dtype.kind in "iuf" and len(dtype.categories) > 2:
            notes.add(
                f"{name} is a category of numbers, and gets an effect per value. For a slope, "
                f"convert it with .astype(float); if this is meant, write C({name})."
            )


def _distinct(column: pd.Series) -> FloatArray:
    values = pd.unique(column.to_numpy(float, na_value=np.nan))
    return values[np.isfinite(values)]
