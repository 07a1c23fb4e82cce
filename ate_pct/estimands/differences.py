"""Small-sample inference on the differences between levels.

A level's interval is skewed: it is a t interval in logs, or Anderson and Rubin's under an
instrument. A difference's interval holds every difference between two values that the pair of t
statistics allows, so it keeps each level's skew and its correction for noise.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from ate_pct.arrays import FloatArray
from ate_pct.estimands.averages import Averages, variances_by_level
from ate_pct.estimands.delta import estimate_by_level
from ate_pct.estimands.inference import Pivot, Sampling
from ate_pct.estimands.instruments import AndersonRubin
from ate_pct.estimands.sampled_cells import between_clusters
from ate_pct.estimands.small_sample import Inferred, PerContrast, Refinements
from ate_pct.wide import Matrix, placed, row_products

_FARTHEST = 40.0  # the largest t statistic that a search tells from infinity


@dataclass(frozen=True)
class Levels:
    """What comparisons need beyond each level's own inference."""

    inferred: Inferred
    candidates: Sequence[Averages]  # with the rival covariances of multiway clustering
    cells: int
    df_of: PerContrast | None  # None under asymptotic inference
    refinements: Refinements

    @property
    def covs(self) -> list[list[Matrix]]:
        """Each estimand's covariance across levels. A comparison takes its largest variance."""
        if len(self.candidates) == 1 or self.refinements.cluster is not None:
            return [self.inferred.cov]
        return [estimate_by_level(each.parameters, each.level)[1] for each in self.candidates]

    def logged_covs(self) -> list[list[Matrix]]:
        """As `covs`, for taubar, ln(1 + rho_a) and ln(1 + rho_b)."""
        growth = 1 + self.inferred.sampling.values.reshape(-1, 3).T
        growth[0] = 1
        return [
            [cov / by / by[:, None] for cov, by in zip(covs, growth, strict=True)]
            for covs in self.covs
        ]

    def widening(self) -> FloatArray:
        """Estimands x levels: the variance that Poisson's intervals add for the bias left over."""
        sampling = self.inferred.sampling
        added = np.zeros((3, len(sampling.values) // 3))
        if self.refinements.bias is not None and (rho_b := sampling.rho_b).pivot is not None:
            added[2] = np.maximum(rho_b.pivot.scale**2 - (rho_b.se / (1 + rho_b.values)) ** 2, 0)
        return added

    def df(self, contrasts: Matrix) -> FloatArray:
        """Contrasts x estimands, for rows of weights on the levels."""
        assert self.df_of is not None
        averages, refinements = self.candidates[0], self.refinements
        parts = averages.log_ratio(averages.parameters.tau)[1]
        at_shares = contrasts @ averages.contrasts(self.cells)
        at_parts = contrasts @ averages.on_cells(parts, self.cells)
        df = self.df_of(at_shares)
        of_taubar, of_rho_b = refinements.df_at(df, at_shares), refinements.df_at(df, at_parts)
        found = np.column_stack([of_taubar, of_taubar, of_rho_b])
        if refinements.cluster is None:
            return found
        # Where the cells are the clusters, the level with the fewest sets the df, as in Ibragimov
        # and Mueller (2016). That holds for unequal variances, and for levels that share clusters.
        between = between_clusters(averages, refinements.cluster[averages.cell])[1]
        (row, level), fewest = contrasts.nonzero(), np.full(len(contrasts), np.inf)
        np.fmin.at(fewest, row, between[level])
        return np.minimum(found, fewest[:, None])

    def less(self, base: int) -> Sampling:
        """The three estimands at each other level, less those at the `base`."""
        own = self.inferred.sampling
        others = np.delete(np.arange(len(own.values) // 3), base)
        first = (3 * others[:, None] + np.arange(3)).ravel()
        second = np.tile(3 * base + np.arange(3), len(others))
        contrasts = less_one(len(own.values) // 3, base)

        def variances(candidates: Sequence[Sequence[Matrix]]) -> FloatArray:
            found = [[row_products(contrasts @ c, contrasts) for c in covs] for covs in candidates]
            return np.max(found, axis=0).T.ravel()

        sampling = Sampling.of(own.values[first] - own.values[second], variances(self.covs))
        if own.pivot is None:
            return sampling
        covs, df = self.logged_covs(), self.df(contrasts).ravel()
        alone = np.max([variances_by_level(each) for each in covs], axis=0)
        spread = np.sqrt(alone + self.widening().T.ravel())
        between = (alone[first] + alone[second] - variances(covs)) / 2
        product = spread[first] * spread[second]
        correlation = np.divide(between, product, out=np.zeros(len(df)), where=product > 0)
        pivot = Difference(
            centre=own.pivot.centre[first] - own.pivot.centre[second],
            scale=np.sqrt(np.maximum(spread[first] ** 2 + spread[second] ** 2 - 2 * between, 0)),
            df=df,
            logged=np.zeros(len(df), bool),
            first=replace(own.pivot[first], df=df),
            second=replace(own.pivot[second], df=df),
            angle=np.arccos(correlation.clip(-1, 1)),
        )
        return replace(sampling, pivot=pivot)


def less_one(levels: int, base: int) -> Matrix:
    """The contrasts of each other level with the `base`."""
    others, rows = np.delete(np.arange(levels), base), np.tile(np.arange(levels - 1), 2)
    columns = np.append(others, np.full(levels - 1, base))
    return placed((levels - 1, levels), rows, columns, np.repeat([1.0, -1.0], levels - 1))


@dataclass(frozen=True)
class Difference(Pivot):
    """The pivot of `first` less `second`, in natural units. `centre` and `scale` are in logs.

    The pairs of t statistics at a distance r from zero lie on the ellipse
    ``r cos(a), r cos(a - angle)``, where the cosine of `angle` is their correlation.
    """

    first: Pivot
    second: Pivot
    angle: FloatArray

    def ends(self, tail: FloatArray) -> FloatArray:
        radius = -special.stdtrit(self.df, tail)
        return np.column_stack([-self._reach(radius, -1.0), self._reach(radius, 1.0)])

    def statistic(self, null: FloatArray) -> FloatArray:
        if not np.any(null) and not isinstance(self.first, AndersonRubin):
            # Two effects are equal exactly when their logs are.
            return self.centre / self.scale
        # The radius at which the interval first holds the null, by bisection.
        near, far = np.zeros(len(self.df)), np.full(len(self.df), _FARTHEST)
        side = np.where(
            null > _value_at(self.first, near) - _value_at(self.second, near), 1.0, -1.0
        )
        for _ in range(32):
            middle = (near + far) / 2
            holds = self._reach(middle, side) >= side * null
            near, far = np.where(holds, near, middle), np.where(holds, middle, far)
        return np.where(np.isnan(self.scale), np.nan, -side * far)

    @np.errstate(invalid="ignore")
    def _reach(self, radius: FloatArray, side: FloatArray | float) -> FloatArray:
        """The largest value of `side` times the difference, on the ellipse of this radius."""
        rows = np.arange(len(radius))

        def at(angles: FloatArray) -> FloatArray:
            repeated = np.tile(rows, len(angles))
            first, second = (
                _value_at(pivot[repeated], (side * radius * np.cos(turned)).ravel())
                for pivot, turned in ((self.first, angles), (self.second, angles - self.angle))
            )
            return side * (first - second).reshape(angles.shape)

        # Under a weak instrument a level may be unbounded at its own extreme alone.
        largest = at(np.array([0 * self.angle, self.angle + np.pi])).max(axis=0)
        best, span = np.zeros(len(rows)), np.pi
        for _ in range(5):
            angles = best + np.linspace(-span, span, 25)[:, None]
            found = at(angles)
            found[np.isnan(found)] = np.inf
            best, span = angles[found.argmax(axis=0), rows], span / 12
            largest = np.maximum(largest, found.max(axis=0))
        return largest


@np.errstate(over="ignore", invalid="ignore", divide="ignore")
def _value_at(pivot: Pivot, distance: FloatArray) -> FloatArray:
    """In natural units, the value that lies this many t units above the pivot's centre."""
    if isinstance(pivot, AndersonRubin):
        low, high = pivot.ends(special.stdtr(pivot.df, -np.abs(distance))).T
        value = np.where(distance < 0, low, high)
    else:
        value = pivot.centre + distance * pivot.scale
    return np.where(pivot.logged, np.expm1(value), value)


@np.errstate(over="ignore", invalid="ignore", divide="ignore")
def distance_from_equal(pivot: Pivot, cov: FloatArray) -> float:
    """The Wald statistic for equal levels, from each one's own test of their common value.

    It is the least that any common value gives, which keeps the test valid under weak instruments.
    """
    count, spread = len(cov), np.sqrt(np.diag(cov))
    precision = np.linalg.pinv(cov / spread / spread[:, None], hermitian=True)
    tiled, best, span = pivot[np.tile(np.arange(count), 401)], 0.0, np.pi / 2
    middle = np.average(pivot.centre, weights=spread**-2)
    for _ in range(3):
        # The tangent reaches any value, however far.
        angles = best + np.linspace(-span, span, 401)
        common = np.repeat(middle + np.median(spread) * np.tan(angles), count)
        t = tiled.statistic(common).reshape(-1, count).clip(-_FARTHEST, _FARTHEST)
        distances = ((t @ precision) * t).sum(axis=1)
        best, span = angles[np.nanargmin(distances)], span / 200
    return float(np.nanmin(distances))
