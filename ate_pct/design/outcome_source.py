"""What a stored outcome was made from, where another column of the data shows it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ate_pct.arrays import FloatArray
from ate_pct.design.interactions import Stored, numeric_columns
from ate_pct.design.other_columns import rows_of
from ate_pct.design.request import Request
from ate_pct.design.screening import outcome_of
from ate_pct.design.table import DataTable
from ate_pct.errors import AtePctError

_ROWS = 200
FEWEST_VALUES = 5
_ROUNDING = 0.01  # of the outcome's range
_CLOSER = 5  # times, than a sound reading of the same column
# Each with the outcome above which it is within 0.01 of the natural log plus a constant.
_Forms = dict[str, tuple[Callable[[FloatArray], FloatArray], float]]
_NO_NATURAL_LOG: _Forms = {
    "log10({})": (np.log10, np.inf),
    "log2({})": (np.log2, np.inf),
    "log({} + 1)": (np.log1p, np.log1p(100)),
    "arcsinh({})": (np.arcsinh, np.arcsinh(5)),
    "log({}), but 0 for 0": (lambda x: np.log(np.where(x == 0, 1, x)), 0),
    "exp({})": (np.exp, np.inf),
    "log(log({}))": (lambda x: np.log(np.log(x)), np.inf),
    "100 * log({})": (lambda x: 100 * np.log(x), np.inf),
}
_NO_LEVEL: _Forms = {"log({})": (np.log, np.inf)}


@dataclass(frozen=True)
class Origin:
    formula: str
    harmless_above: float
    in_levels: bool  # the other column is its log


@np.errstate(all="ignore")
def mistaken_outcome(outcome: FloatArray, stored: Stored, log_link: bool) -> Origin | None:
    """Its formula, if that is not what the model needs."""
    # At random, since an even step can meet one period of a sorted panel only.
    rows = np.append(np.random.default_rng(0).integers(len(outcome), size=_ROWS), outcome.argmin())
    if len(np.unique(y := outcome[rows])) < FEWEST_VALUES:
        return None
    if not (numeric := numeric_columns(stored(rows))):
        return None
    x = np.array(list(numeric.values()))
    sound = np.abs(x - y).max(axis=1)
    if not log_link:
        sound = np.fmin(sound, np.ptp(np.log(x) - y, axis=1))
    limit = np.fmin(_ROUNDING * np.ptp(y), sound / _CLOSER)
    # One plus a rate of growth or return is a ratio, which has a natural log.
    is_rate = (x < 0).any(axis=1) & (np.median(np.abs(x), axis=1) < 1)
    for formula, (function, harmless) in (_NO_LEVEL if log_link else _NO_NATURAL_LOG).items():
        same = np.abs(function(x) - y).max(axis=1) < limit
        if (same := same & ~(is_rate & (function in (np.log1p, np.arcsinh)))).any():
            return Origin(
                formula.format(list(numeric)[same.argmax()]), harmless, function is np.exp
            )
    return None


def mistaken_in(frame: pd.DataFrame, request: Request) -> Origin | None:
    """From any rows of the data, in or out of the sample."""
    names = list(request.outcome_columns)
    if not names or not set(names) <= set(frame):
        return None
    table = DataTable.of(frame[names])
    complete = table.complete(names)
    try:
        outcome = outcome_of(table.take(complete), request)
    except AtePctError:  # the fit will name it, if it uses those rows
        return None
    if not (finite := np.isfinite(outcome)).any():
        return None
    at = np.flatnonzero(complete)[finite]
    return mistaken_outcome(
        outcome[finite], lambda rows: rows_of(frame, at[rows]), request.options.poisson
    )
