"""Which fixed effects take more noise from some rows than one count for all of them can say."""

from __future__ import annotations

import math
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ate_pct.arrays import Factor, FloatArray, Pairs
from ate_pct.regression.block import Part
from ate_pct.regression.leverage.crowding import Crowding
from ate_pct.regression.leverage.hat import TOLERANCE
from ate_pct.regression.leverage.small_levels import own_weights, shares_of_levels
from ate_pct.regression.matrices import times

MANY_LEVELS = 100
_SLIGHT = 0.005  # a row's share of its level, below which it counts as none
_MATTERS = 0.02  # a leverage, or a spread of leverages, that can move an error by 1%


@dataclass(frozen=True)
class Unevenness:
    """It adds up over parts. Effects go by their positions, and the first is the largest.

    In the sums a row counts by its squared weight, as its noise does in a weighted mean.
    """

    crowding: Crowding
    sizes: FloatArray  # per group
    shares: FloatArray  # effects x 2 x groups: of the rows' shares of their levels, and the squares
    moves: FloatArray  # per effect: its levels that the first effect's meet, beyond one each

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
        for at, effect in enumerate(effects[1:] if large else (), 1):
            first, other = effects[0].factor, effect.factor
            if other.levels < MANY_LEVELS:
                continue
            if cluster is first or cluster is other:
                pairs = crowding.effects[at if cluster is first else 0].pairs
            else:
                pairs = Pairs(first, other, np.zeros(part.model.rows, bool)).count
            moves[at] = pairs - crowding.effects[0].levels
        return cls(crowding, groups.totals(counts), shares, moves)

    def __add__(self, other: Unevenness) -> Unevenness:
        return Unevenness(
            self.crowding + other.crowding,
            self.sizes + other.sizes,
            self.shares + other.shares,
            self.moves + other.moves,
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

    @property
    def with_many_levels(self) -> tuple[int, ...]:
        crowding = self.crowding
        return tuple(
            at
            for at, effect in enumerate(crowding.effects)
            if effect.levels >= MANY_LEVELS and not crowding.is_in_shares(at)
        )

    @cached_property
    def thinly_linked(self) -> tuple[int, ...]:
        """The effects that few moves tell from the first, so that they fit much of their noise."""
        crowding, many = self.crowding, self.with_many_levels
        if 0 not in many:
            return ()
        free = crowding.rows - crowding.effects[0].levels
        return tuple(
            at
            for at in many
            if self.moves[at] and (crowding.crosses(0) or crowding.crosses(at))
            if crowding.effects[at].levels * (1 / self.moves[at] - 1 / free) >= _MATTERS
        )

    @property
    def rests_on_movers(self) -> bool:
        """Whether, besides, there are fewer moves than levels of the first effect."""
        return any(self.moves[at] < self.crowding.effects[0].levels for at in self.thinly_linked)

    def interact(self, effects: Collection[int], by_level: bool) -> bool:
        """Whether no count can say what these cost together. One may be scaled `by_level`."""
        crowding = self.crowding
        if not any(map(crowding.crosses, effects)):
            return False
        thin = 0 in effects and any(at in effects for at in self.thinly_linked)
        costly = sum(2 * crowding.effects[at].levels >= _MATTERS * crowding.rows for at in effects)
        return thin or (by_level and costly > 1)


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
