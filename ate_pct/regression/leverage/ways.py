"""Small-sample errors under one cluster variable, by exact leverages or by counted ones."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np

from ate_pct.arrays import BoolArray, Factor, FloatArray
from ate_pct.errors import AtePctError
from ate_pct.regression.block import Part
from ate_pct.regression.columns import merged_effects
from ate_pct.regression.engines import loadings, unadjusted_sandwich
from ate_pct.regression.leverage.borrowing import NOTHING_TO_LEND, NoHonestInterval
from ate_pct.regression.leverage.collapsed import Collapsed
from ate_pct.regression.leverage.counted import (
    SMALL_LEVERAGE,
    CountedLeverages,
    Sides,
    inverse_df_of_groups,
)
from ate_pct.regression.leverage.hat import (
    SECONDS_PER_ROW,
    FittedSample,
    expected_seconds,
    seconds_for_df,
)
from ate_pct.regression.leverage.periods import with_period
from ate_pct.regression.leverage.small_sample import SmallSample, heaviness_of
from ate_pct.regression.matrices import Sparse, sum_dense, times
from ate_pct.regression.model import Mixed, Model
from ate_pct.regression.solution import Rescoring
from ate_pct.wide import Matrix, row_products

_QUICK_SECONDS, _UNASKED_SECONDS = 0.5, 2.0
# The means stand in for the rows while they give each cell about its true variance. The relative
# gap, times the largest leverage, then lies in this range, which keeps the errors within 2%.
_LEAST_GAP, _MOST_GAP = -0.004, 0.02
_MOST_GAP_IN_FLIPS = 0.005  # whose statistic is off by twice the gap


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


def count_leverages(
    model: Model, cluster: Factor | None, groups: Factor, sides: Sides
) -> CountedLeverages:
    part = Part(merged_effects(model), (cluster,), groups=groups)
    return CountedLeverages.of(lambda statistic: statistic(part), sides, 0, streamed=False)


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
        return Part(sample.model, (sample.cluster,), residuals=sample.residuals)

    def sandwich(self, summed: Sparse | None = None) -> Matrix:
        if summed is not None and not summed.shape[1]:
            summed = None
        if self.rescoring is not None and summed is not None:
            return self.rescored(self.rescoring, summed)
        return self._with_borrowed(unadjusted_sandwich(replace(self._part(), summed=summed)))

    def rescored(self, rescoring: Rescoring, summed: Sparse | None) -> Matrix:
        part = self._part()
        assert part.residuals is not None
        return self._with_borrowed(rescoring.sandwich(part.residuals, part.inflation, summed))

    def _with_borrowed(self, joint: Matrix) -> Matrix:
        return joint

    def cell_scores(self) -> FloatArray:
        model, cluster, part = self.sample.model, self.sample.cluster, self._part()
        moments = part.inflate(times(model.solver_weights, part.residuals))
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

    def _part(self) -> Part:
        return self.leverages.inflated(replace(super()._part(), groups=self.groups))

    def df(self, contrasts: Matrix) -> FloatArray:
        cells = self.sample.model.columns["cells"]
        on_cells = contrasts[:, cells]
        df = np.full(len(contrasts), self.leverages.crowding.clusters - 1.0)
        if (used := row_products(on_cells, on_cells) > 0).any():
            df[used] = self.leverages.df(self.sample.bread[cells, cells], on_cells[used])
        return df

    def doubt_of_scales(self, contrasts: Matrix) -> FloatArray:
        return np.zeros(len(contrasts))


@dataclass(frozen=True)
class CollapsedWay(CountedWay):
    """Exact leverages for the clusters' means, and counted ones for what varies within those."""

    collapsed: Collapsed
    of_means: SmallSample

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
        sample, left = self.sample, self.leverages.crowding.left_within
        residuals = self.collapsed.adjusted(sample, self.of_means) / np.sqrt(left)
        return Part(sample.model, (sample.cluster,), residuals=residuals)

    def _with_borrowed(self, joint: Matrix) -> Matrix:
        if not self.blind.any():
            return joint
        borrowed = np.asarray(self.of_means.borrowed()) / self.leverages.crowding.left_within
        return np.asarray(joint) + np.pad(borrowed, (0, len(joint) - len(borrowed)))

    def with_residuals(self, residuals: FloatArray) -> CollapsedWay:
        sample = self.sample.with_residuals(residuals)
        collapsed = self.collapsed.with_residuals(sample)
        of_means = SmallSample(collapsed.means, self.of_means.cells, self.of_means.noise)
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


def choose_way(
    sample: FittedSample, groups: Factor, leverages: CountedLeverages, asked: bool
) -> Way:
    """Choose exact or counted leverages, by the design alone.

    Errors that were not `asked` for, and only check others, are worth no long wait.
    """
    at_least = _UNASKED_SECONDS if leverages.seen < 0.9 else 0.0
    allowed = max(_worth_waiting(sample.model, leverages), at_least)
    borrows = bool(leverages.blind.any())
    if borrows and leverages.crowding.has_nested_intercepts:
        sample = with_period(sample)
        if sample.period is None:  # so a cluster's intercept takes all that it could lend
            raise NoHonestInterval(NOTHING_TO_LEND)

    def takes_over(limit: float) -> bool:
        """Whether exact leverages take over `limit` seconds. Mostly the rows alone settle it."""
        if sample.model.rows * SECONDS_PER_ROW > limit:
            return True
        # Cells with comparisons of their own meet few clusters each, so their df are quick.
        apart = borrows and (leverages.sides.comparison >= 0).all()
        return expected_seconds(sample) + (0 if apart else seconds_for_df(sample)) > limit

    patience = _UNASKED_SECONDS if borrows else max(_QUICK_SECONDS, at_least)
    slow = leverages.largest >= SMALL_LEVERAGE and takes_over(patience)
    if slow and (way := _by_means(sample, groups, leverages)):
        return way
    obstacle = "This model is too large for that."
    if not takes_over(allowed if asked else min(allowed, _UNASKED_SECONDS)):
        try:
            cells = sample.model.columns["cells"]
            return SmallSample(with_period(sample), cells, borrows=borrows).with_noise()
        except NoHonestInterval:
            raise
        except AtePctError as error:
            obstacle = str(error)
    elif borrows and not takes_over(allowed):
        obstacle = "Small-sample inference does that, but takes longer."
    if borrows:
        raise NoHonestInterval(
            "A cell or its comparison lies in one cluster, whose noise no residual shows. It must "
            f"be borrowed from other clusters. {obstacle} Pool cells, or absorb fewer effects."
        )
    return CountedWay(sample, groups, leverages)


def _worth_waiting(model: Model, leverages: CountedLeverages) -> float:
    """The seconds that exact leverages may take. The larger they are, the more counts can miss."""
    if leverages.blind.any():
        return 900.0
    if leverages.largest < SMALL_LEVERAGE:
        return 0.1
    # Counts know least of slopes by cell, and of an effect that divides the clusters.
    slopes = any(values is not None for _, values in Mixed(model.pieces).terms)
    divided = leverages.crowding.dividing_effect is not None
    return 60.0 if leverages.largest >= 0.1 or slopes or divided else _QUICK_SECONDS


def _by_means(
    sample: FittedSample, groups: Factor, leverages: CountedLeverages
) -> CollapsedWay | None:
    """None unless the leverages of the clusters' means are quick to take, and can stand in."""
    if (collapsed := Collapsed.of(with_period(sample), groups)) is None:
        return None
    means, borrows = collapsed.means, bool(leverages.blind.any())
    if expected_seconds(means) + seconds_for_df(means) > _UNASKED_SECONDS:
        return None
    try:
        of_means = SmallSample(means, means.model.columns["cells"], borrows=borrows).with_noise()
    except AtePctError:  # the effects are too wide, or there is nothing to borrow
        return None
    if borrows and collapsed.hides_slopes(sample, of_means.blind):
        return None
    way = CollapsedWay(sample, groups, leverages, collapsed, of_means)
    gaps = way.gaps * leverages.largest
    if of_means.blind.any() != borrows or gaps.min() < _LEAST_GAP or gaps.max() > _MOST_GAP:
        return None
    return way
