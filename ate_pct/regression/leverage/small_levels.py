"""Leverages on a fixed effect with few rows to a level, where one count cannot speak for all rows.

A pair of twins loses half of its noise to its intercept, and a row that outweighs the others in its
level loses most. For one effect alone, CR2 scales up a cluster's mean residual in each level, by
its share of that level. That needs no more than whole levels.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ate_pct.arrays import Factor, FloatArray, crossed
from ate_pct.regression.block import Part
from ate_pct.regression.leverage.hat import TOLERANCE
from ate_pct.regression.matrices import times

_SLIGHT = 0.005  # a row's share of its level, below which it counts as none
_UNEVEN = 0.02  # the spread of such shares about their count, which can move an error by 1%


@dataclass(frozen=True)
class RowShares:
    """Per group, sums of the rows' shares of their levels, and of their squares.

    A row counts by its squared weight, as its noise does in a weighted mean.
    """

    sums: FloatArray | float = 0.0

    @classmethod
    def of(cls, factor: Factor, part: Part) -> RowShares:
        assert part.groups is not None
        weights, totals = _own_weights(part), factor.totals(part.model.solver_weights)
        heaviest = 1.0 if weights is None else weights.max()
        if heaviest < _SLIGHT * totals.min():
            return cls()
        shares = times(weights, factor.per_row(_inverse(totals)))
        shares *= (shares >= _SLIGHT) & (shares < 1 - TOLERANCE)
        weighted = times(squared_weights(part), shares)
        return cls(np.array([part.groups.totals(each) for each in (weighted, weighted * shares)]))

    def __add__(self, other: RowShares) -> RowShares:
        return RowShares(self.sums + other.sums)

    def stray_from(self, counted: float, sizes: FloatArray) -> bool:
        """Whether some group's shares are far from the one that is `counted` for all rows."""
        if not isinstance(self.sums, np.ndarray):
            return False
        first, second = self.sums
        return bool((second - 2 * counted * first + (counted**2 - _UNEVEN**2) * sizes > 0).any())


def squared_weights(part: Part) -> FloatArray | None:
    return times(part.model.solver_weights, _own_weights(part))


def with_levels_scaled(part: Part, effects: Sequence[int]) -> Part:
    """The part, whose residuals will make up for what the intercepts of these effects take."""
    if not effects:
        return part
    added = partial(added_by_levels, effects)
    return replace(part, added=added if part.residuals is None else added(part, part.residuals))


def added_by_levels(effects: Sequence[int], part: Part, residuals: FloatArray) -> FloatArray:
    """What CR2 adds to one or more columns of residuals for these effects' intercepts, in turn."""
    (cluster,), weights = part.terms, part.model.solver_weights
    adjusted = np.array(residuals, order="F")
    for factor in (part.model.absorbed[at].factor for at in effects):
        inverse, columns = _inverse(factor.totals(weights)), np.atleast_2d(adjusted.T)
        if cluster is None:
            columns *= 1 + _gains(times(_own_weights(part), factor.per_row(inverse)))
            continue
        pair = crossed([factor, cluster])
        sizes = pair.totals(weights)
        gains = _gains(sizes * inverse[pair.per_level(factor.codes)]) * _inverse(sizes)
        for column in columns:
            column += pair.per_row(gains * pair.totals(times(weights, column)))
    adjusted -= residuals
    return adjusted


def _own_weights(part: Part) -> FloatArray | None:
    """Without clusters, each of an fweight's identical rows stands alone."""
    model = part.model
    alone = model.frequency and part.terms == (None,)
    return model.working_weights if alone else model.solver_weights


def _gains(shares: FloatArray) -> FloatArray:
    """A whole level has no mean residual to scale."""
    return np.where(shares < 1 - TOLERANCE, np.maximum(1 - shares, TOLERANCE) ** -0.5 - 1, 0)


def _inverse(totals: FloatArray) -> FloatArray:
    return np.divide(1, totals, out=np.zeros(len(totals)), where=totals > 0)
