"""Which fixed effects take more noise from some rows than one count for all of them can say."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from ate_pct.arrays import Factor, FloatArray, Pairs, crossed
from ate_pct.regression.block import Part
from ate_pct.regression.coded import sum_by_both
from ate_pct.regression.leverage.crowding import Crowding
from ate_pct.regression.leverage.hat import TOLERANCE
from ate_pct.regression.leverage.small_levels import own_weights, shares_of_levels
from ate_pct.regression.matrices import inverse_roots, scale_rows, times

Total = Callable[[Callable[[Part], Any]], Any]  # sums a statistic over the parts of the sample

MANY_LEVELS = 100
_SLIGHT = 0.005  # a row's share of its level, below which it counts as none
_MATTERS = 0.02  # a leverage, or a spread of leverages, that can move an error by 1%
_DESIGN_EFFECT = 1.1  # Kish's, below which weights count as even


@dataclass(frozen=True)
class Unevenness:
    """It adds up over parts. Effects go by their positions, and the first is the largest.

    In the sums a row counts by its squared weight, as its noise does in a weighted mean.
    """

    crowding: Crowding
    sizes: FloatArray  # per group
    shares: FloatArray  # effects x 2 x groups: of the rows' shares of their levels, and the squares
    moves: FloatArray  # per effect: its levels that the first effect's meet, beyond one each
    totals: FloatArray  # of the rows, their weights, and their squared weights

    @classmethod
    def of(cls, large: int, part: Part) -> Unevenness:
        """Only the first `large` effects have whole levels."""
        crowding, (cluster,), groups = Crowding.of(large, part), part.terms, part.groups
        assert groups is not None
        effects, counts = part.model.absorbed, times(part.model.solver_weights, own_weights(part))
        shares, moves = np.zeros((len(effects), 2, groups.levels)), np.zeros(len(effects))
        for at, effect in enumerate(effects[:large]):
            if effect.intercept and crowding.crosses(at):
                shares[at] = _share_sums(effect.factor.compact(), part, counts)
        has_units = large and crowding.effects[0].levels >= MANY_LEVELS
        for at, effect in enumerate(effects[1:] if has_units else (), 1):
            first, other = effects[0].factor, effect.factor
            if cluster is first or cluster is other:
                pairs = crowding.effects[at if cluster is first else 0].pairs
            else:
                pairs = Pairs(first, other, np.zeros(part.model.rows, bool)).count
            moves[at] = pairs - crowding.effects[0].levels
        rows = part.model.rows if cluster else crowding.rows  # as in `own_weights`
        sums = [
            rows if each is None else each.sum() for each in (part.model.solver_weights, counts)
        ]
        return cls(crowding, groups.totals(counts), shares, moves, np.array([rows, *sums]))

    def __add__(self, other: Unevenness) -> Unevenness:
        return Unevenness(
            self.crowding + other.crowding,
            self.sizes + other.sizes,
            self.shares + other.shares,
            self.moves + other.moves,
            self.totals + other.totals,
        )

    @cached_property
    def straying(self) -> dict[int, float]:
        """The effects in which some group's shares are far from the counted leverage, and that."""
        found = {}
        for at, (first, second) in enumerate(self.shares):
            counted = self.crowding.leverage_within(at)
            excess = second - 2 * counted * first + (counted**2 - _MATTERS**2) * self.sizes
            if first.any() and (excess > 0).any() and not self.crowding.spanned[at]:
                found[at] = counted
        return found

    @property
    def scaled_by_level(self) -> tuple[int, ...]:
        return tuple(at for at in self.straying if not self.crowding.is_in_shares(at))

    @property
    def left_within(self) -> float:
        """As `Crowding.left_within`, once the residuals are scaled by level."""
        made_up = math.prod(1 - each for each in self.straying.values())
        return min(self.crowding.left_within() / made_up, 1)

    def left_on_average(self, scaled: Collection[int]) -> float:
        """`left_within` for noise that, unlike residuals, cannot be `scaled` for these effects."""
        return self.left_within * math.prod(1 - self._mean_share(at) for at in scaled)

    def _mean_share(self, at: int) -> float:
        return float(self.shares[at, 0].sum() / self.sizes.sum())

    @property
    def with_many_levels(self) -> tuple[int, ...]:
        """Those that the groups' shares do not allow for, and any that are thinly linked."""
        crowding = self.crowding
        return tuple(
            at
            for at, effect in enumerate(crowding.effects)
            if (effect.levels >= MANY_LEVELS and not crowding.is_in_shares(at))
            or (self.thinly_linked and at in (0, *self.thinly_linked))
        )

    @cached_property
    def thinly_linked(self) -> dict[int, float]:
        """The effects that few moves tell from the first, and their mean leverage on those."""
        crowding, found = self.crowding, {}
        for at in np.flatnonzero(self.moves).tolist():
            levels, free = crowding.effects[at].levels, crowding.rows - crowding.effects[0].levels
            if crowding.spanned[[0, at]].any() or not (crowding.crosses(0) or crowding.crosses(at)):
                continue
            if levels / self.moves[at] - levels / free >= _MATTERS:
                found[at] = min(levels / self.moves[at], 1)
        return found

    def rests_on_movers(self, total: Total) -> bool:
        """Whether such an effect may take much of a cell's noise."""
        for at, leverage in self.thinly_linked.items():
            if self.moves[at] < self.crowding.effects[0].levels:  # or else counts see the cost
                in_moves, in_all = total(partial(_variation_of_cells, at))
                if (leverage * in_moves > 2 * _MATTERS * in_all).any():
                    return True
        return False

    def interact(self, effects: Collection[int], by_level: bool) -> bool:
        """Whether no count can say what these cost together. One may be scaled `by_level`."""
        crowding = self.crowding
        if not any(map(crowding.crosses, effects)):
            return False
        thin = 0 in effects and any(at in effects for at in self.thinly_linked)
        # Weights that are even in a crossing effect's levels may not be so in a nested one's.
        return thin or ((by_level or self.has_uneven_weights) and len(self._costly(effects)) > 1)

    def needs_all_levels(self, large: int) -> bool:
        """Whether uneven weights need more than scaling by the levels of the `large` effects."""
        costly = self._costly(self.with_many_levels) if self.has_uneven_weights else []
        return any(self.crowding.crosses(at) and (len(costly) > 1 or at >= large) for at in costly)

    def _costly(self, effects: Collection[int]) -> list[int]:
        counted = [each.levels / self.crowding.rows for each in self.crowding.effects]
        return [at for at in effects if 2 * max(counted[at], self._mean_share(at)) >= _MATTERS]

    @property
    def has_uneven_weights(self) -> bool:
        rows, weight, squares = self.totals
        return bool(rows * squares > _DESIGN_EFFECT * weight**2)


def _variation_of_cells(at: int, part: Part) -> FloatArray:
    """Each cell's variation within the first effect's levels: that between moves, and all of it."""
    model, weights = part.model, part.model.solver_weights
    cells, units = model.coded("cells"), model.absorbed[0].factor

    def explained(factor: Factor) -> FloatArray:
        sums = scale_rows(
            sum_by_both(factor, cells, weights), inverse_roots(factor.totals(weights))
        )
        return sums.power(2).sum(axis=0)

    spells = crossed([units, model.absorbed[at].factor])
    return np.array([explained(spells), cells.totals(weights)]) - explained(units)


def _share_sums(factor: Factor, part: Part, counts: FloatArray | None) -> FloatArray | float:
    weights = own_weights(part)
    heaviest = 1.0 if weights is None else weights.max()
    if heaviest < _SLIGHT * factor.totals(part.model.solver_weights).min():
        return 0.0
    shares = shares_of_levels(factor, part)
    shares *= (shares >= _SLIGHT) & (shares < 1 - TOLERANCE)
    weighted = times(counts, shares)
    assert part.groups is not None
    return np.array([part.groups.totals(each) for each in (weighted, weighted * shares)])
