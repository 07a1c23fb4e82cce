"""Choosing how to take the leverages under one cluster variable."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

from ate_pct.arrays import Factor
from ate_pct.errors import AtePctError
from ate_pct.regression.block import Part
from ate_pct.regression.columns import merged_effects
from ate_pct.regression.leverage.borrowing import NOTHING_TO_LEND, NoHonestInterval, OutOfReach
from ate_pct.regression.leverage.collapsed import Collapsed
from ate_pct.regression.leverage.counted import (
    LARGE_LEVERAGE,
    SMALL_LEVERAGE,
    CountedLeverages,
    Sides,
)
from ate_pct.regression.leverage.hat import (
    SECONDS_PER_ROW,
    FittedSample,
    expected_seconds,
    seconds_for_df,
)
from ate_pct.regression.leverage.interplay import Interplay
from ate_pct.regression.leverage.moments import Roles
from ate_pct.regression.leverage.periods import with_period
from ate_pct.regression.leverage.scoring import CollapsedWay, CountedWay, HeavyWay, Way
from ate_pct.regression.leverage.small_sample import SmallSample
from ate_pct.regression.model import Mixed, Model

_QUICK_SECONDS, _UNASKED_SECONDS = 0.5, 2.0
# The means stand in for the rows while they give each cell about its true variance. The relative
# gap, times the largest leverage, then lies in this range, which keeps the errors within 2%.
_LEAST_GAP, _MOST_GAP = -0.004, 0.02


def check_counts_serve(leverages: CountedLeverages, obstacle: str) -> None:
    """`obstacle` says why exact leverages were not taken."""
    if leverages.may_fall_short:
        raise OutOfReach(
            "A cluster holds over a tenth of a cell or of its comparison, and the model compares "
            "some clusters more closely than others. Its errors need exact leverages. "
            f"{obstacle} Pool cells, or absorb fewer effects."
        )


def count_leverages(
    model: Model, cluster: Factor | None, groups: Factor, sides: Sides
) -> CountedLeverages:
    part = Part(merged_effects(model), (cluster,), groups=groups)
    return CountedLeverages.of(
        lambda statistic: statistic(part), sides, len(part.model.absorbed), streamed=False
    )


def choose_way(
    sample: FittedSample, groups: Factor, leverages: CountedLeverages, asked: bool
) -> Way:
    """Choose exact or counted leverages, by the design alone.

    Errors that were not `asked` for, and only check others, are worth no long wait.
    """
    if leverages.blind.any() and leverages.crowding.has_nested_intercepts:
        sample = with_period(sample)
        if sample.period is None:  # so a cluster's intercept takes all that it could lend
            raise NoHonestInterval(NOTHING_TO_LEND)
    routes = _Routes(sample, groups, leverages, asked)
    return routes.by_means() or routes.by_heavy_clusters() or routes.by_rows() or routes.by_counts()


@dataclass
class _Routes:
    """Each gives its way, or None to leave it to the next."""

    sample: FittedSample
    groups: Factor
    leverages: CountedLeverages
    asked: bool
    obstacle: str = "This model is too large for that."  # to exact leverages for all rows

    def by_means(self) -> Way | None:
        """The leverages of the clusters' means, if they are quick and can stand in."""
        leverages, borrows = self.leverages, self._borrows
        patience = _UNASKED_SECONDS if borrows or leverages.are_crowded else _QUICK_SECONDS
        if leverages.largest < SMALL_LEVERAGE or not self._takes_over(patience):
            return None
        if (collapsed := Collapsed.of(with_period(self.sample), self.groups, borrows)) is None:
            return None
        means = collapsed.means
        if expected_seconds(means) + seconds_for_df(means) > min(self._allowed, _UNASKED_SECONDS):
            return None
        try:
            of_means = SmallSample(
                means, means.model.columns["cells"], borrows=borrows
            ).with_noise()
        except AtePctError:  # the effects are too wide, or there is nothing to borrow
            return None
        if borrows and collapsed.hides_slopes(self.sample, of_means.blind):
            return None
        held = collapsed.held(self.sample, leverages.unevenness)
        scaled = tuple(at for at in leverages.unevenness.straying if at not in held)
        interplay = Interplay.of(leverages, scaled, held) if self.asked else None
        way = CollapsedWay(
            self.sample, self.groups, leverages, interplay, collapsed, of_means, scaled
        )
        gaps = way.gaps * leverages.largest
        if of_means.blind.any() != borrows or gaps.min() < _LEAST_GAP or gaps.max() > _MOST_GAP:
            return None
        return way

    def by_heavy_clusters(self) -> Way | None:
        """Where their cross-products come close to the leverages of all rows, and are quicker."""
        if not (self._roles and self._roles.come_close and self._takes_over(_UNASKED_SECONDS)):
            return None
        return None if self._heavy is None or self._heavy.heavy.is_blind else self._heavy

    def by_rows(self) -> Way | None:
        allowed = self._allowed
        if self._takes_over(allowed if self.asked else min(allowed, _UNASKED_SECONDS)):
            if self._borrows and not self._takes_over(allowed):
                self.obstacle = "Small-sample inference does that, but takes longer."
            return None
        try:
            cells = self.sample.model.columns["cells"]
            return SmallSample(with_period(self.sample), cells, borrows=self._borrows).with_noise()
        except NoHonestInterval:
            raise
        except AtePctError as error:
            self.obstacle = str(error)
            return None

    def by_counts(self) -> Way:
        """Beside as many heavy clusters as there is room for. The last resort, so it may refuse."""
        heavy = self._heavy
        if self._borrows or (heavy and heavy.heavy.is_blind):
            raise OutOfReach(
                "A cell or its comparison lies in one cluster, whose noise no residual shows. It "
                f"must be borrowed from other clusters. {self.obstacle} Pool cells, or absorb "
                "fewer effects."
            )
        if self.asked:
            check_counts_serve(heavy.leverages if heavy else self.leverages, self.obstacle)
        interplay = Interplay.of(self.leverages) if self.asked else None
        return heavy or CountedWay(self.sample, self.groups, self.leverages, interplay)

    @property
    def _borrows(self) -> bool:
        return bool(self.leverages.blind.any())

    @cached_property
    def _roles(self) -> Roles | None:
        model, leverages = self.sample.model, self.leverages
        wanted = self.asked and self.sample.cluster and not self._borrows
        return (
            Roles.in_memory(model, leverages)
            if wanted and _counts_may_miss(model, leverages)
            else None
        )

    @cached_property
    def _heavy(self) -> HeavyWay | None:
        return HeavyWay.of(self.sample, self.groups, self._roles) if self._roles else None

    @property
    def _allowed(self) -> float:
        """The seconds that exact leverages may take. The larger they are, the more counts miss."""
        if self._borrows:
            return 900.0
        if _counts_may_miss(self.sample.model, self.leverages):
            return 60.0
        if self.leverages.are_crowded:
            return _UNASKED_SECONDS
        return 0.1 if self.leverages.largest < SMALL_LEVERAGE else _QUICK_SECONDS

    def _takes_over(self, limit: float) -> bool:
        """Whether exact leverages take over `limit` seconds. Mostly the rows alone settle it."""
        sample = self.sample
        if sample.model.rows * SECONDS_PER_ROW > limit:
            return True
        # Cells with comparisons of their own meet few clusters each, so their df are quick.
        apart = self._borrows and (self.leverages.sides.comparison >= 0).all()
        return expected_seconds(sample) + (0 if apart else seconds_for_df(sample)) > limit


def _counts_may_miss(model: Model, leverages: CountedLeverages) -> bool:
    """Counts know least of heavy clusters, slopes by cell, and an effect that divides clusters."""
    slopes = any(values is not None for _, values in Mixed(model.pieces).terms)
    rough = slopes or leverages.crowding.dividing_effect is not None
    return leverages.largest >= (SMALL_LEVERAGE if rough else LARGE_LEVERAGE)
