"""Intervals, tests and simultaneous bands."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import astuple, dataclass, fields

import numpy as np
from scipy import special

from ate_pct.arrays import BoolArray, FloatArray, IntArray, symmetric_root
from ate_pct.errors import AtePctError

_BAND_DRAWS = 100_000


def wald(contrasts: FloatArray, cov: FloatArray, scale: float) -> tuple[float, int, float]:
    """The statistic, the rank of `cov`, and the chi-squared p-value for ``contrasts == 0``.

    `scale` is the size of the variances that `cov` was computed from.
    """
    variances, directions = np.linalg.eigh(cov)
    real = variances > 1e-10 * max(variances[-1], scale)
    statistic = float(((contrasts @ directions[:, real]) ** 2 / variances[real]).sum())
    rank = int(real.sum())
    return statistic, rank, float(special.chdtrc(rank, statistic))


def pointwise_critical_value(alpha: float) -> float:
    return float(-special.ndtri(alpha / 2))


def uniform_critical_values(covs: FloatArray, alpha: float) -> FloatArray:
    """For each covariance, the 1 - alpha quantile of the largest absolute z, from seeded draws."""
    spread = np.sqrt(np.maximum(np.diagonal(covs, axis1=1, axis2=2), 0))
    varying = (spread > 0).any(axis=0)
    pointwise = np.full(len(covs), pointwise_critical_value(alpha))
    if varying.sum() < 2:
        return pointwise
    spread = np.where(spread > 0, spread, np.inf)[:, varying]
    correlations = covs[:, varying][..., varying] / spread[:, None] / spread[..., None]
    roots = symmetric_root(correlations)
    random, shape = np.random.default_rng(0), (_BAND_DRAWS // 20, varying.sum())
    largest = [np.abs(roots @ random.standard_normal(shape).T).max(axis=1) for _ in range(20)]
    return np.maximum(np.quantile(np.hstack(largest), 1 - alpha, axis=1), pointwise)


def sidak_critical_value(levels: int, alpha: float) -> float:
    """A band's critical value that is large enough under any correlation of the levels."""
    return pointwise_critical_value(-np.expm1(np.log1p(-alpha) / levels))


def wald_size(restrictions: int, df: float) -> float:
    """How often a 5% Wald test rejects a true null if its covariance has `df` (Hotelling)."""
    return hotelling_pvalue(special.chdtri(restrictions, 0.05), restrictions, df)


def hotelling_pvalue(statistic: float, restrictions: int, df: float) -> float:
    """The p-value of a Wald statistic whose covariance has `df` degrees of freedom."""
    if np.isinf(df):
        return float(special.chdtrc(restrictions, statistic))
    if (left := df - restrictions + 1) <= 0:
        return 1.0
    return float(special.fdtrc(restrictions, left, statistic * left / (df * restrictions)))


def two_sided(t: FloatArray, df: FloatArray) -> FloatArray:
    return 2 * special.stdtr(df, -np.abs(t))


@dataclass(frozen=True)
class Pivot:
    """(centre - truth) / scale has a t distribution; where `logged`, for ln(1 + truth)."""

    centre: FloatArray
    scale: FloatArray
    df: FloatArray
    logged: BoolArray

    def __getitem__(self, rows: slice | IntArray) -> Pivot:
        return type(self)(*(getattr(self, field.name)[rows] for field in fields(self)))

    def statistic(self, null: FloatArray) -> FloatArray:
        return (self.centre - null) / self.scale

    def ends(self, tail: FloatArray) -> FloatArray:
        """The ends of the intervals that leave this probability on each side."""
        half = -special.stdtrit(self.df, tail) * self.scale
        return np.column_stack([self.centre - half, self.centre + half])


@dataclass(frozen=True)
class Sampling:
    """Estimates with their sampling distribution, which is normal if there is no `pivot`."""

    values: FloatArray
    se: FloatArray
    pivot: Pivot | None = None

    @classmethod
    def of(cls, values: FloatArray, variances: FloatArray) -> Sampling:
        # Only inclusion-exclusion over several cluster variables can take a variance below zero.
        if (variances < -1e-12).any():
            raise AtePctError(
                "A variance is negative: the joint covariance of shares and effects is indefinite. "
                'Cluster on fewer variables, or use shares="iid".'
            )
        return cls(values, np.sqrt(np.maximum(variances, 0)))

    @classmethod
    def joined(cls, parts: Sequence[Sampling]) -> Sampling:
        values, se = np.hstack([(part.values, part.se) for part in parts])
        pivots = [astuple(part.pivot) for part in parts if part.pivot]
        return cls(
            values, se, Pivot(*map(np.concatenate, zip(*pivots, strict=True))) if pivots else None
        )

    def __getitem__(self, rows: slice) -> Sampling:
        return Sampling(self.values[rows], self.se[rows], self.pivot and self.pivot[rows])

    @property
    def taubar(self) -> Sampling:
        """Out of the three estimands at each level."""
        return self[::3]

    @property
    def rho_b(self) -> Sampling:
        return self[2::3]

    @property
    def df(self) -> FloatArray:
        return np.full(len(self.values), np.inf) if self.pivot is None else self.pivot.df

    @np.errstate(divide="ignore", invalid="ignore")
    def test(self, null: FloatArray | float = 0) -> tuple[FloatArray, FloatArray]:
        """The statistics, and their two-sided p-values."""
        if (pivot := self.pivot) is None:
            z = np.divide(self.values - null, self.se)
            return z, 2 * special.ndtr(-np.abs(z))
        t = pivot.statistic(np.where(pivot.logged, np.log1p(np.maximum(null, -1)), null))
        return t, two_sided(t, pivot.df)

    @np.errstate(over="ignore", divide="ignore", invalid="ignore")
    def interval(self, alpha: float, critical: FloatArray | None = None) -> FloatArray:
        """`critical` is a normal critical value, which a pivot carries over at its tail area."""
        z = pointwise_critical_value(alpha) if critical is None else critical
        if (pivot := self.pivot) is None:
            return np.column_stack([self.values - z * self.se, self.values + z * self.se])
        ends = pivot.ends(special.ndtr(-z))
        return np.where(pivot.logged[:, None], np.expm1(ends), ends)
