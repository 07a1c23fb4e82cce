"""Choosing how to take the leverages under one cluster variable."""

from __future__ import annotations

from functools import cache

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
from ate_pct.regression.leverage.moments import Roles
from ate_pct.regression.leverage.periods import with_period
from ate_pct.regression.leverage.scoring import CollapsedWay, CountedWay, HeavyWay, Way
from ate_pct.regression.leverage.small_sample import SmallSample
from ate_pct.regression.model import Mixed, Model

_QUICK_SECONDS, _UNASKED_SECONDS = 0.5, 2.0
# The means stand in for the rows while they give each cell about its true variance. The relative
# gap, times the largest leverage, then lies in this range, which keeps the errors within 2%.
_LEAST_GAP, _MOST_GAP = -0.004, 0.02

NEEDS_EXACT = (
    "A cluster holds over a tenth of a cell or of its comparison, and the model compares some "
    "clusters more closely than others. Its errors need exact leverages."
)


def count_leverages(
    model: Model, cluster: Factor | None, groups: Factor, sides: Sides
) -> CountedLeverages:
    part = Part(merged_effects(model), (cluster,), groups=groups)
    return CountedLeverages.of(lambda statistic: statistic(part), sides, 0, streamed=False)


def choose_way(
    sample: FittedSample, groups: Factor, leverages: CountedLeverages, asked: bool
) -> Way:
    """Choose exact or counted leverages, by the design alone.

    Errors that were not `asked` for, and only check others, are worth no long wait.
    """
    at_least = _UNASKED_SECONDS if leverages.are_crowded else 0.0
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
    if slow and (way := _by_means(sample, groups, leverages, min(allowed, _UNASKED_SECONDS))):
        return way
    roles = None
    if asked and not borrows and sample.cluster and _counts_may_miss(sample.model, leverages):
        roles = Roles.in_memory(sample.model, leverages)
    heavy = cache(lambda: HeavyWay.of(sample, groups, roles) if roles else None)
    quicker = roles and roles.come_close and takes_over(_UNASKED_SECONDS)
    if quicker and (found := heavy()) and not found.heavy.is_blind:
        return found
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
    found = heavy()
    if borrows or (found and found.heavy.is_blind):
        raise OutOfReach(
            "A cell or its comparison lies in one cluster, whose noise no residual shows. It must "
            f"be borrowed from other clusters. {obstacle} Pool cells, or absorb fewer effects."
        )
    if asked and (found.roles.leverages if found else leverages).may_fall_short:
        raise OutOfReach(f"{NEEDS_EXACT} {obstacle} Pool cells, or absorb fewer effects.")
    return found or CountedWay(sample, groups, leverages)


def _worth_waiting(model: Model, leverages: CountedLeverages) -> float:
    """The seconds that exact leverages may take. The larger they are, the more counts can miss."""
    if leverages.blind.any():
        return 900.0
    if _counts_may_miss(model, leverages):
        return 60.0
    return 0.1 if leverages.largest < SMALL_LEVERAGE else _QUICK_SECONDS


def _counts_may_miss(model: Model, leverages: CountedLeverages) -> bool:
    """Counts know least of heavy clusters, slopes by cell, and an effect that divides clusters."""
    slopes = any(values is not None for _, values in Mixed(model.pieces).terms)
    rough = slopes or leverages.crowding.dividing_effect is not None
    return leverages.largest >= (SMALL_LEVERAGE if rough else LARGE_LEVERAGE)


def _by_means(
    sample: FittedSample, groups: Factor, leverages: CountedLeverages, seconds: float
) -> CollapsedWay | None:
    """None unless the leverages of the clusters' means take so few `seconds`, and can stand in."""
    borrows = bool(leverages.blind.any())
    if (collapsed := Collapsed.of(with_period(sample), groups, borrows)) is None:
        return None
    means = collapsed.means
    if expected_seconds(means) + seconds_for_df(means) > seconds:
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
