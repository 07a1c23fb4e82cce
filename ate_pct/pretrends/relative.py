"""Relative magnitudes: no later step of the violation exceeds M times the largest earlier one.

The interval inverts the hybrid test of Andrews, Roth and Pakes (2023), which HonestDiD calls
C-LF. Each case supposes that one earlier step, rising or falling, is the largest, and the interval
spans the values that some case accepts.

The test's statistic is the value of a linear programme, which here has a closed form. Let t be the
estimate less the value tested, and m the case's step. The statistic is the largest of four linear
functions of (t, m): t is too high, t is too low, and two that say that m has the wrong sign.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from ate_pct.arrays import BoolArray, FloatArray
from ate_pct.estimands.inference import pointwise_critical_value
from ate_pct.pretrends.path import EventPath

_FIRST_STAGE = 0.1  # its share of alpha, as the authors advise
_GRIDS = (400, 32, 32, 32, 32)  # points in the search for an end; each refines the one before
_BISECTIONS = 26


def interval(path: EventPath, bound: float, alpha: float) -> FloatArray:
    if bound == 0:
        half = pointwise_critical_value(alpha) * path.errors(path.target)
        return path.target @ path.coef + np.array([-half, half])
    test = _HybridTest.of(path, bound, alpha)
    return path.target @ path.coef - np.array([test.furthest(0), test.furthest(1)])


def extreme_violations(path: EventPath, bound: float, alpha: float) -> FloatArray:
    """The highest and the lowest violation in each later period, if the leads had no noise."""
    largest = np.abs(path.steps()[0] @ path.coef).max()
    return np.outer([1, -1], bound * largest * path.periods_ahead)


@dataclass(frozen=True)
class _HybridTest:
    """Each array has a row per case."""

    on_gap: FloatArray  # the four functions' slopes in t
    from_step: FloatArray  # their values at t = 0
    cov: FloatArray  # theirs
    critical: FloatArray  # of the first stage
    level: float  # of the second stage

    @classmethod
    def of(cls, path: EventPath, bound: float, alpha: float) -> _HybridTest:
        earlier, later = path.steps()
        cases = np.concatenate([earlier, -earlier])
        exposure = np.abs(path.exposure)
        later = np.where(path.exposure[:, None] < 0, -later, later)
        # Each later step is held within the bound from above and from below, in standard errors.
        above = path.errors(later - bound * cases[:, None])
        below = path.errors(-later - bound * cases[:, None])
        drift, both = bound * exposure.sum(), above + below
        slopes = np.zeros((len(cases), 4, 2))
        slopes[:, 0] = np.outer(1 / (above @ exposure), [1, -drift])
        slopes[:, 1] = np.outer(1 / (below @ exposure), [-1, -drift])
        slopes[:, 2, 1] = -2 * bound / both.min(axis=1)
        slopes[:, 3, 1] = -2 * bound / both.max(axis=1)

        gap_and_step = np.stack(np.broadcast_arrays(path.target, cases), axis=1)
        plane = gap_and_step @ path.cov @ gap_and_step.swapaxes(1, 2)
        first_stage = _FIRST_STAGE * alpha
        return cls(
            slopes[..., 0],
            slopes[..., 1] * (cases @ path.coef)[:, None],
            slopes @ plane @ slopes.swapaxes(1, 2),
            # The fourth function is a fraction of the third, so it never is the largest above 0.
            quantile_of_largest(slopes[:, :3], plane, first_stage),
            (alpha - first_stage) / (1 - first_stage),
        )

    def furthest(self, function: int) -> float:
        """The largest t that some case accepts (`function` 0), or the smallest (1).

        Acceptance can come and go, so the search walks inwards from where the first stage rejects.
        """
        direction, cases = np.sign(self.on_gap[0, function]), np.arange(len(self.cov))
        outer = (self.critical - self.from_step[:, function]) / self.on_gap[:, function]
        inner = outer - direction * self.critical * np.abs(1 / self.on_gap[:, :2]).sum(axis=1)
        found = np.ones(len(cases), bool)
        for points in _GRIDS:
            gaps = np.linspace(outer, inner, points, axis=1)
            accepted = self._accepts(gaps)
            found &= accepted.any(axis=1)
            first = accepted.argmax(axis=1)
            outer, inner = gaps[cases, np.maximum(first - 1, 0)], gaps[cases, first]
        return float(direction * (direction * inner[found]).max())

    @np.errstate(all="ignore")
    def _accepts(self, gaps: FloatArray) -> BoolArray:
        """Whether the test accepts each of several values of t, in each case."""
        values = self.from_step[:, None] + gaps[..., None] * self.on_gap[:, None]
        cases, critical = np.arange(len(gaps))[:, None], self.critical[:, None]
        largest, statistic = values.argmax(axis=2), values.max(axis=2)
        variance = self.cov[cases, largest, largest]
        # Given which function is the largest, it is a normal that is cut off where another would
        # overtake it. As it falls by one, its lead over each of the others falls by `closing`.
        closing = 1 - self.cov[cases, largest] / variance[..., None]
        overtaken = statistic[..., None] - (statistic[..., None] - values) / closing
        floor = np.where(closing > 1e-10, overtaken, -np.inf).max(axis=2)
        ceiling = np.minimum(np.where(closing < -1e-10, overtaken, np.inf).min(axis=2), critical)
        cuts = np.array([floor, statistic, ceiling]) / np.sqrt(variance)
        whole, beyond, cut_off = special.log_ndtr(-cuts)
        pvalue = np.exp(beyond - whole) * np.expm1(cut_off - beyond) / np.expm1(cut_off - whole)
        return (statistic <= 0) | ((statistic <= critical) & (pvalue >= self.level))


@np.errstate(divide="ignore", invalid="ignore")
def quantile_of_largest(slopes: FloatArray, cov: FloatArray, tail: float) -> FloatArray:
    """For each case, what ``max(slopes @ z)`` exceeds with probability `tail`.

    z is normal in the plane, with mean zero and covariance `cov`. Once z is standardised, the
    maximum is below c inside a polygon, and Owen's T gives the probability beyond each side.
    """
    variances, axes = np.linalg.eigh(cov)
    normals = slopes @ (axes * np.sqrt(np.maximum(variances, 0))[:, None])
    x, y = normals[..., 0], normals[..., 1]
    lengths = np.hypot(x, y)
    # A side ends where it meets another. Its ends are tangents of angles from its own normal.
    turn = x[..., None] * y[:, None] - y[..., None] * x[:, None]
    room = lengths[..., None] ** 2 - normals @ normals.swapaxes(1, 2)
    start = np.where(turn < 0, room / turn, -np.inf).max(axis=2)
    end = np.maximum(np.where(turn > 0, room / turn, np.inf).min(axis=2), start)
    hidden = ((turn == 0) & (room < -1e-12 * lengths[..., None] ** 2)).any(axis=2)

    # The tail is at least that of the longest normal, and at most Bonferroni's.
    low = -special.ndtri(tail) * lengths.max(axis=1)
    high = -special.ndtri(tail / slopes.shape[1]) * lengths.max(axis=1)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        distance = middle[:, None] / lengths
        beyond = special.owens_t(distance, end) - special.owens_t(distance, start)
        too_low = np.where(hidden, 0, beyond).sum(axis=1) > tail
        low, high = np.where(too_low, middle, low), np.where(too_low, high, middle)
    return (low + high) / 2
