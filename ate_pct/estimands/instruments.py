"""Tests and intervals under an instrument, which hold however weak its first stages are."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from ate_pct.arrays import BoolArray, FloatArray
from ate_pct.estimands.inference import Pivot, two_sided


@dataclass(frozen=True)
class FirstStageNoise:
    """The cells' first stages, and how noisy they are."""

    coef: FloatArray
    cov: FloatArray  # of `coef`
    cross: FloatArray  # of `coef` (rows) with the effects


@dataclass(frozen=True)
class AndersonRubin(Pivot):
    """The pivot of a ratio with a noisy denominator, whose error depends on the true value.

    At a distance d below the centre, the variance is ``scale^2 + 2 tilt d + curvature d^2``.
    rho_b over several cells is no such ratio. Its rows, those in `hull`, take the widest of the
    `plain` and the `corrected` interval, raised to at least that of rho_a, which it never is below.
    If some cell's first stage is insignificant, only that lower limit is left.
    """

    tilt: FloatArray
    curvature: FloatArray
    hull: BoolArray
    plain: FloatArray
    corrected: FloatArray
    hull_scale: FloatArray
    weakest: FloatArray  # the largest p-value of the cells' first stages

    @classmethod
    def of(
        cls,
        usual: Pivot,
        plain: FloatArray,
        shares: FloatArray,
        tau: FloatArray,
        first: FirstStageNoise,
        first_pvalues: FloatArray,
    ) -> AndersonRubin:
        """`usual` has three rows for each row of `shares`. `plain` is each ln(1 + rho_b)."""
        taubar, inside = usual.centre[::3], shares != 0
        on_first = shares / first.coef
        moved = on_first @ first.cov
        tilt = ((on_first @ first.cross) * shares).sum(axis=1)
        tilt += (moved * on_first * (tau - taubar[:, None])).sum(axis=1)
        hull = np.outer(inside.sum(axis=1) > 1, [False, False, True]).ravel()
        return cls(
            np.repeat(taubar, 3),
            np.repeat(usual.scale[::3], 3),
            usual.df,
            usual.logged,
            np.repeat(tilt, 3),
            np.repeat((moved * on_first).sum(axis=1), 3),
            hull,
            np.repeat(plain, 3),
            usual.centre,
            usual.scale,
            np.repeat((inside * first_pvalues).max(axis=1), 3),
        )

    @classmethod
    def of_cells(cls, usual: Pivot, first: FirstStageNoise) -> AndersonRubin:
        tilt, curvature = np.diag(first.cross) / first.coef, np.diag(first.cov) / first.coef**2
        none, centre, scale = np.zeros(len(tilt), bool), usual.centre, usual.scale
        return cls(
            centre, scale, usual.df, none, tilt, curvature, none, centre, centre, scale, 0 * scale
        )

    def statistic(self, null: FloatArray) -> FloatArray:
        distance = np.clip(self.centre - null, -1e100, 1e100)
        variance = self.scale**2 + (2 * self.tilt + self.curvature * distance) * distance
        t = distance / np.sqrt(np.maximum(variance, 0))
        # A hull's p-value is the level at which it first leaves the null out.
        of_ratio = np.maximum(two_sided(t, self.df), two_sided(self.curvature**-0.5, self.df))
        lower, upper = np.sort([self.plain, self.corrected], axis=0)
        from_lower = two_sided(np.maximum(lower - null, 0) / self.hull_scale, self.df)
        from_upper = two_sided(np.maximum(null - upper, 0) / self.hull_scale, self.df)
        below = np.minimum(
            np.maximum(from_lower, self.weakest), np.where(distance > 0, of_ratio, 1)
        )
        above = np.max([from_upper, np.where(distance < 0, of_ratio, 1), self.weakest], axis=0)
        size = -special.stdtrit(self.df, np.minimum(below, above) / 2)
        return np.where(self.hull, np.where(below < above, size, -size), t)

    def ends(self, tail: FloatArray) -> FloatArray:
        critical = -special.stdtrit(self.df, tail)
        room, lean = 1 - critical**2 * self.curvature, critical**2 * self.tilt
        root = np.sqrt(np.maximum(lean**2 + room * (critical * self.scale) ** 2, 0))
        low = np.where(room > 0, self.centre - (lean + root) / room, -np.inf)
        high = np.where(room > 0, self.centre - (lean - root) / room, np.inf)
        half = critical * self.hull_scale
        hull_low = np.maximum(np.minimum(self.plain, self.corrected) - half, low)
        hull_high = np.maximum(np.maximum(self.plain, self.corrected) + half, high)
        weak = self.weakest >= 2 * tail
        hull_low[weak], hull_high[weak] = low[weak], np.inf
        return np.where(self.hull, [hull_low, hull_high], [low, high]).T
