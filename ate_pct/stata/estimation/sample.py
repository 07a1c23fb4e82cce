"""The rows of an estimation command, and its groupings of them."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import compress

import numpy as np

from ate_pct.arrays import BoolArray, Factor, FloatArray, IntArray, crossed
from ate_pct.regression import Absorbed, singleton_rows
from ate_pct.stata.data.dataset import Dataset, factor_of
from ate_pct.stata.data.timeseries import lagged_rows
from ate_pct.stata.data.values import Values, is_missing, to_nan
from ate_pct.stata.errors import StataError, UnsupportedError
from ate_pct.stata.estimation.design import values_of
from ate_pct.stata.estimation.request import Estimator
from ate_pct.stata.estimation.terms import Atom, Term


def _column(atom: Atom, data: Dataset) -> Values:
    """Unlike a regressor, a variable that only forms groups may hold strings."""
    return values_of(atom, data) if atom.operators else data[atom.name]


def groups(term: Term, data: Dataset, rows: IntArray) -> Factor:
    return crossed([factor_of(_column(atom, data)[rows])[0] for atom in term])


def absorbed(request: Estimator, data: Dataset, rows: IntArray) -> tuple[Absorbed, ...]:
    return tuple(
        Absorbed(
            groups(effect.factors, data, rows),
            effect.intercept,
            tuple(values_of(slope, data)[rows] for slope in effect.slopes),
        )
        for effect in request.effects
    )


def offset_of(request: Estimator, data: Dataset, rows: IntArray) -> FloatArray | None:
    if request.offset is None:
        return None
    values = to_nan(values_of(request.offset, data)[rows])
    return np.log(np.where(values > 0, values, np.nan)) if request.exposure else values


def _atoms(request: Estimator) -> tuple[set[Atom], set[Atom]]:
    """The model's variables: those that must be numeric, and those that only form groups."""
    numbers = [*request.terms, *request.endogenous, *request.instruments, request.required]
    numbers += [effect.slopes for effect in request.effects]
    grouping = [*request.clusters, request.panel, *(effect.factors for effect in request.effects)]
    single = {request.outcome, request.offset or request.outcome}
    return single.union(*numbers), set[Atom]().union(*grouping)


def complete(request: Estimator, data: Dataset) -> Values:
    missing = np.zeros(data.rows, bool)
    for read, atoms in zip((values_of, _column), _atoms(request), strict=True):
        for atom in atoms:
            missing |= is_missing(read(atom, data))
    return ~missing


def uninformative(
    request: Estimator, data: Dataset, rows: IntArray, frequencies: FloatArray | None
) -> BoolArray:
    """The rows to drop as singletons.

    A Poisson command ignores frequency weights here, and also drops groups whose outcome is always
    zero.
    """
    factors = [groups(effect.factors, data, rows) for effect in request.effects]
    if request.family != "poisson":
        return singleton_rows(factors, frequencies)
    nonzero = 1.0 * (values_of(request.outcome, data)[rows] != 0)
    intercepts = list(compress(factors, (effect.intercept for effect in request.effects)))
    kept, before = np.ones(len(rows), bool), len(rows) + 1
    while 0 < kept.sum() < before:
        before = int(kept.sum())
        for factor in intercepts:
            kept &= (factor.totals(nonzero * kept) > 0)[factor.codes]
        kept[kept] = ~singleton_rows([factor.take(kept) for factor in factors])
    return ~kept


def check_size(count: float, dropped: int) -> None:
    if count < 2:
        code, amount = (2001, "insufficient") if count or dropped else (2000, "no")
        raise StataError(code, f"{amount} observations. Check the `if` and the missing values.")


def series(data: Dataset, rows: IntArray, several: bool) -> IntArray:
    """Each row's panel. Within one, the rows must be consecutive periods."""
    earlier = lagged_rows(data, 1)[rows]
    units = data.factor([data.panel.unit], rows).codes if data.panel.unit else 0 * rows
    starts = np.diff(units) != 0
    if (starts.any() and not several) or ((earlier[1:] != rows[:-1]) & ~starts).any():
        raise UnsupportedError(
            198, f"{data.panel.time} has gaps or several panels in this sample. Use one stretch."
        )
    return units


@contextmanager
def in_time_order(request: Estimator, data: Dataset) -> Iterator[IntArray | None]:
    """Sort for a model's lags, and put the rows back. Yields their old places, if they moved."""
    keys = [name for name in (data.panel.unit, data.panel.time) if name in data.variables]
    lagged = any(atom.operators for atoms in _atoms(request) for atom in atoms)
    if not (lagged and keys) or data.is_sorted(keys):
        yield None
        return
    order = np.argsort(data.factor(keys).codes, kind="stable")
    data.take(order)
    try:
        yield order
    finally:
        data.take(np.argsort(order))
