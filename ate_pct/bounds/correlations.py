"""The correlations that rho_b^+ assumes, as the user gives them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ate_pct.arrays import FloatArray
from ate_pct.errors import AtePctError, Notes, check_choice, counted, listing


def read_correlations(
    r: Any, per_cell: bool | None, names: list[str], keys: pd.DataFrame, notes: Notes
) -> tuple[FloatArray | None, bool]:
    """A correlation per cell, or a grid, and whether it is a grid. None means "independent"."""
    if isinstance(r, str):
        check_choice("r", r, ("rank", "independent"))
        return (np.ones(len(names)) if r == "rank" else None), False
    if isinstance(r, Mapping | pd.Series) and per_cell is not False:
        r, per_cell = _in_cell_order(r, names, keys), True
    try:
        values = np.array(r, dtype=np.float64)
    except (TypeError, ValueError):
        values = np.zeros(0)
    if not values.size or values.shape[:-1] not in ((), (1,)):
        raise AtePctError(
            'r is a number, a list of numbers, a dict with one per cell, "rank" or "independent".'
        )
    # The slack lets a grid from np.arange end a rounding error beyond 1.
    if (bad := ~(np.abs(values) <= 1 + 1e-12)).any():
        raise AtePctError(f"r={values[bad][0]:g} is no correlation. Give values from -1 to 1.")
    values = np.clip(values, -1, 1)
    if not values.ndim:
        return np.full(len(names), values), False
    if per_cell is None:
        per_cell = values.ndim == 2 or 1 < values.size == len(names)
        if per_cell and values.ndim == 1:
            notes.add(
                f"r has as many values as there are cells, so it is read as one per cell, in the "
                f"order {listing(names)}. Pass per_cell=False for a grid."
            )
    if per_cell and values.size != len(names):
        raise AtePctError(
            f"r has {counted(values.size, 'value')} for {counted(len(names), 'cell')}. Give one "
            f"for each of {listing(names)}, or pass per_cell=False for a grid."
        )
    return values.ravel(), not per_cell


def _in_cell_order(r: Any, names: list[str], keys: pd.DataFrame) -> list[Any]:
    given = dict(r.items())
    by_key = [key if len(key) > 1 else key[0] for key in keys.itertuples(index=False, name=None)]
    unlabelled = isinstance(r, pd.Series) and isinstance(r.index, pd.RangeIndex)
    for labels in (by_key, names, *([range(len(names))] if unlabelled else [])):
        if len(r) == len(labels) and set(given) == set(labels):
            return [given[label] for label in labels]
    raise AtePctError(
        f"The labels of r ({listing(map(repr, given))}) are not the cells. Give one correlation "
        f"for each of {listing(map(repr, by_key))}, or a plain list for a grid."
    )
