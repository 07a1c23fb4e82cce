"""The clusters' scores where the rows are too many to take every leverage."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np

from ate_pct.arrays import BoolArray, Factor, FloatArray
from ate_pct.regression.block import Part
from ate_pct.regression.columns import merged_effects
from ate_pct.regression.engines import loadings, unadjusted_sandwich
from ate_pct.regression.leverage.collapsed import Collapsed
from ate_pct.regression.leverage.counted import (
    CountedLeverages,
    inverse_df_of_groups,
)
from ate_pct.regression.leverage.hat import (
    FittedSample,
)
from ate_pct.regression.leverage.heavy import HeavyClusters, with_scores
from ate_pct.regression.leverage.interplay import Interplay
from ate_pct.regression.leverage.moments import Roles
from ate_pct.regression.leverage.small_sample import SmallSample, heaviness_of
from ate_pct.regression.matrices import Sparse, sum_dense, sum_sparse
from ate_pct.regression.solution import Rescoring
from ate_pct.wide import Matrix, row_products

_MOST_GAP_IN_FLIPS = 0.005  # in the means' variances; the statistic is off by twice that


class Scored(Protocol):
    """The clusters' scores under one grouping of the rows."""

    @property
    def blind(self) -> BoolArray: ...  # the clusters that borrow their noise
    def sandwich(self, summed: Sparse | None = None) -> FloatArray: ...
    def cell_scores(self) -> FloatArray: ...
    def with_residuals(self, residuals: FloatArray) -> Scored: ...


class Way(Scored, Protocol):
    """Contrasts are rows of weights on the regressors and then the constant."""

    def df(self, contrasts: FloatArray) -> FloatArray: ...
    def doubt_of_scales(self, contrasts: FloatArray) -> FloatArray: ...


@dataclass(frozen=True)
class Unadjusted:
    """The clusters' scores, with the residuals as they are."""

    sample: FittedSample
    # Of the same model under the same clusters, which then need not be solved again.
    rescoring: Rescoring | None = field(default=None, kw_only=True)

    @property
    def blind(self) -> BoolArray:
        return np.zeros(0, bool)

    def _part(self) -> Part:
        sample = self.sample
        return Part(merged_effects(sample.model), (sample.cluster,), residuals=sample.residuals)

    def sandwich(self, summed: Sparse | None = None) -> Matrix:
        if summed is not None and not summed.shape[1]:
            summed = None
        if self.rescoring is not None and summed is not None:
            return self.rescored(summed)
        return self._completed(unadjusted_sandwich(replace(self._part(), summed=summed)), summed)

    def rescored(self, summed: Sparse | None) -> Matrix:
        """The same from the regression's own blocks. Without `summed` it has their counts."""
        assert self.rescoring is not None
        return self._completed(
            self.rescoring.sandwich(replace(self._part(), summed=summed)), summed
        )

    def _completed(self, joint: Matrix, summed: Sparse | None) -> Matrix:
        """The sandwich with what the rows' residuals do not give."""
        return joint

    def cell_scores(self) -> FloatArray:
        model, cluster, part = self.sample.model, self.sample.cluster, self._part()
        assert part.residuals is not None
        moments = part.scored(part.residuals)
        if cluster is None and model.frequency:
            moments = moments / np.sqrt(model.row_weights)
        on_rows = self.rescoring.loadings if self.rescoring else loadings(model)
        return sum_dense(cluster, moments, on_rows)

    def with_residuals(self, residuals: FloatArray) -> Unadjusted:
        return replace(self, sample=self.sample.with_residuals(residuals))


@dataclass(frozen=True)
class CountedWay(Unadjusted):
    groups: Factor
    leverages: CountedLeverages
    interplay: Interplay | None

    def _part(self) -> Part:
        return self.leverages.inflated(replace(super()._part(), groups=self.groups))

    def _scales(self, interplay: Interplay) -> FloatArray:
        return interplay.measure(self.sample, self.leverages, self.rescoring).scales

    def _completed(self, joint: Matrix, summed: Sparse | None) -> Matrix:
        if self.interplay is None:
            return joint
        scales = self._scales(self.interplay)
        scales = np.pad(scales, (0, len(joint) - len(scales)), constant_values=1)
        return joint * scales * scales[:, None]

    def cell_scores(self) -> FloatArray:
        scores, cells = super().cell_scores(), self.sample.model.columns["cells"]
        return scores if self.interplay is None else scores * self._scales(self.interplay)[cells]

    def df(self, contrasts: Matrix) -> FloatArray:
        cells = self.sample.model.columns["cells"]
        on_cells = contrasts[:, cells]
        df = np.full(len(contrasts), self.leverages.crowding.clusters - 1.0)
        if (used := row_products(on_cells, on_cells) > 0).any():
            df[used] = self.leverages.df(self.sample.bread[cells, cells], on_cells[used])
            if self.interplay is not None:
                measured = self.interplay.measure(self.sample, self.leverages, self.rescoring)
                parts = on_cells[used] * on_cells[used] * self.sample.bread.diagonal()[cells]
                df[used] *= (parts @ np.ones(parts.shape[1])) / (parts @ measured.thinness)
        return np.maximum(df, 1)

    def doubt_of_scales(self, contrasts: Matrix) -> FloatArray:
        return np.zeros(len(contrasts))


@dataclass(frozen=True)
class CollapsedWay(CountedWay):
    """Exact leverages for the clusters' means, and counted ones for what varies within those."""

    collapsed: Collapsed
    of_means: SmallSample
    scaled_by_level: tuple[int, ...]  # effects that the means do not hold whole

    @property
    def blind(self) -> BoolArray:
        return self.of_means.blind

    @property
    def gaps(self) -> FloatArray:
        """By how much, relatively, the means miss each cell's variance."""
        return self.of_means.hat.held[self.of_means.cells] - 1

    @property
    def serves_for_flips(self) -> bool:
        return bool(np.abs(self.gaps).max() <= _MOST_GAP_IN_FLIPS)

    def _part(self) -> Part:
        residuals = self.collapsed.adjusted(self.sample, self.of_means)
        residuals /= np.sqrt(self.leverages.unevenness.left_within)
        part = replace(Unadjusted._part(self), residuals=residuals)
        return self.collapsed.with_levels_scaled(part, self.scaled_by_level)

    def _completed(self, joint: Matrix, summed: Sparse | None) -> Matrix:
        joint = super()._completed(joint, summed)
        if not self.blind.any():
            return joint
        left = self.leverages.unevenness.left_on_average(self.scaled_by_level)
        borrowed = np.asarray(self.of_means.borrowed()) / left
        return np.asarray(joint) + np.pad(borrowed, (0, len(joint) - len(borrowed)))

    def with_residuals(self, residuals: FloatArray) -> CollapsedWay:
        sample = self.sample.with_residuals(residuals)
        collapsed = self.collapsed.with_residuals(sample)
        of_means = self.of_means.on(collapsed.means)
        return replace(self, sample=sample, collapsed=collapsed, of_means=of_means)

    def df(self, contrasts: Matrix) -> FloatArray:
        cluster, varying = self.sample.cluster, self.collapsed.means.varying
        assert cluster is not None and varying is not None
        df = self.of_means.df(contrasts, heaviness_of(self.sample.model, cluster))
        within = np.asarray(contrasts)[:, :-1][:, varying].any(axis=1)
        df[within] = np.fmin(df[within], 1 / inverse_df_of_groups(self.collapsed.shares[:, None]))
        return df

    def doubt_of_scales(self, contrasts: Matrix) -> FloatArray:
        return self.of_means.doubt_of_scales(contrasts)


@dataclass(frozen=True)
class HeavyWay(CountedWay):
    """Exact leverages for the heaviest clusters. The counted ones leave those out."""

    heavy: HeavyClusters
    heavy_interplay: Interplay | None

    @classmethod
    def of(cls, sample: FittedSample, groups: Factor, roles: Roles) -> HeavyWay | None:
        """None where no cluster can be exact."""
        heavy = HeavyClusters.in_memory(sample, groups, roles) if roles.has_exact else None
        if heavy is None:
            return None
        others = Interplay.of(roles.leverages) if roles.leverages.largest_counted else None
        return cls(sample, groups, roles.leverages, others, heavy, Interplay.of_heavy(roles))

    @property
    def _heavy_scores(self) -> FloatArray:
        scores = self.heavy.scores @ self.heavy.on_coefficients.T
        return scores * self._scales(self.heavy_interplay) if self.heavy_interplay else scores

    @property
    def _exact(self) -> BoolArray:
        return self.leverages.exact_clusters(Part(self.sample.model, (self.sample.cluster,)))[1]

    def _completed(self, joint: Matrix, summed: Sparse | None) -> Matrix:
        sample, sums = self.sample, np.zeros((len(self.heavy.scores), 0))
        if summed is not None:
            sums = sum_sparse(sample.cluster, sample.model.weights, summed)[self._exact].toarray()
        return with_scores(super()._completed(joint, summed), self._heavy_scores, sums)

    def cell_scores(self) -> FloatArray:
        scores = super().cell_scores()
        scores[self._exact] = self._heavy_scores[:, self.sample.model.columns["cells"]]
        return scores

    def with_residuals(self, residuals: FloatArray) -> HeavyWay:
        sample = self.sample.with_residuals(residuals)
        heavy = HeavyClusters.in_memory(sample, self.groups, self.heavy.roles)
        assert heavy is not None
        return replace(self, sample=sample, heavy=heavy)

    def df(self, contrasts: Matrix) -> FloatArray:
        return self.heavy.df(np.asarray(contrasts) @ self.heavy.on_coefficients)
