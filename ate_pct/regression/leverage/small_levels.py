"""Leverages on a fixed effect with few rows to a level, where one count cannot speak for all rows.

A pair of twins loses half of its noise to its intercept, and a row that outweighs the others in its
level loses most. For one effect alone, CR2 scales up a cluster's mean residual in each level, by
its share of that level. That needs no more than whole levels.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ate_pct.arrays import Factor, FloatArray, crossed
from ate_pct.regression.block import Part
from ate_pct.regression.leverage.hat import TOLERANCE
from ate_pct.regression.matrices import inverses, times


class LevelScaling:
    """CR2 for the intercepts of some effects, one after the other."""

    def __init__(self, effects: Sequence[int], part: Part) -> None:
        (cluster,), self._weights = part.terms, part.model.solver_weights
        self._steps: list[tuple[Factor | None, FloatArray]] = []
        for factor in (part.model.absorbed[at].factor for at in effects):
            if cluster is None:
                self._steps.append((None, _gains(shares_of_levels(factor, part))))
            else:
                pair = crossed([factor, cluster])
                sizes = pair.totals(self._weights)
                level = pair.per_level(factor.codes)
                shares = sizes * inverses(factor.totals(self._weights))[level]
                self._steps.append((pair, _gains(shares) * inverses(sizes)))

    def scaled(self, residuals: FloatArray) -> FloatArray:
        for pair, gains in self._steps:
            if pair is None:
                residuals = residuals + gains * residuals
            else:
                sums = pair.totals(times(self._weights, residuals))
                residuals = residuals + pair.per_row(gains * sums)
        return residuals


def with_levels_scaled(part: Part, effects: Sequence[int]) -> Part:
    """The part, whose residuals will make up for what the intercepts of these effects take."""
    if not effects:
        return part
    added = partial(_added, effects)
    return replace(part, added=added if part.residuals is None else added(part, part.residuals))


def _added(effects: Sequence[int], part: Part, residuals: FloatArray) -> FloatArray:
    return LevelScaling(effects, part).scaled(residuals) - residuals


def shares_of_levels(factor: Factor, part: Part) -> FloatArray:
    """Each row's share of its level."""
    inverse = inverses(factor.totals(part.model.solver_weights))
    return np.asarray(times(own_weights(part), factor.per_row(inverse)))


def own_weights(part: Part) -> FloatArray | None:
    """Without clusters, each of an fweight's identical rows stands alone."""
    model = part.model
    alone = model.frequency and part.terms == (None,)
    return model.working_weights if alone else model.solver_weights


def _gains(shares: FloatArray) -> FloatArray:
    """A whole level has no mean residual to scale."""
    return np.where(shares < 1 - TOLERANCE, np.maximum(1 - shares, TOLERANCE) ** -0.5 - 1, 0)
