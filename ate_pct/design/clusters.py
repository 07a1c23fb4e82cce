"""The default cluster: the unit of a panel. Where there is no panel, rows are independent."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ate_pct.design.facts import COHORT, PERIOD, ModelFacts
from ate_pct.design.facts.intercepts import MOST_PERIODS, Intercepts, Pair
from ate_pct.design.request import Request
from ate_pct.errors import AtePctError
from ate_pct.formula.spec import Staggered

_DATED = ("date", "label")
_REMEDY = "Name the unit in cluster=, or pass cluster=[] if the rows are independent."


def with_named_unit(request: Request) -> Request:
    """The default where staggered() names the unit, which needs no look at the rows."""
    term = request.spec.treatment
    if request.options.vcov is None and isinstance(term, Staggered) and term.onset:
        return _clustered(request, term.onset.unit)
    return request


def with_default_cluster(request: Request, facts: ModelFacts) -> Request:
    if request.options.vcov is not None:
        return request
    term = request.spec.treatment
    if isinstance(term, Staggered):
        periods = [each for each in facts.levels if facts.lies_within(each, PERIOD)]
        return _clustered(request, _without_shared(_unit_of_cohorts(term, facts), periods))
    # The review refuses a model that pools, and that is what the user must hear first.
    if facts.determining and (term.pooled or not facts.pooling):
        return _clustered(request, _without_shared(*_unit_of_table(facts)))
    if not facts.determining and (unit := _unit_beside_trend(facts)):
        return _clustered(request, unit.columns)
    return replace(request, options=replace(request.options, vcov="HC1"))


def _without_shared(unit: Intercepts, periods: Sequence[Intercepts]) -> tuple[str, ...]:
    """``id`` for ``id^stack`` beside ``year^stack``, since one id's rows recur in several stacks.

    Where the period effects share different columns with the unit, it stays whole.
    """
    shared = [both for each in periods if (both := set(each.columns) & set(unit.columns))]
    common = set.intersection(*shared) if shared else set()
    return tuple(name for name in unit.columns if name not in common) or unit.columns


def _unit_beside_trend(facts: ModelFacts) -> Intercepts | None:
    """The finest set whose levels become treated as a control rises, as the years do."""
    units = [
        unit
        for (unit, _), each in facts.thresholds.items()
        if each.holds and each.has_comparison_units
    ]
    return max(units, key=facts.levels.__getitem__, default=None)


def _clustered(request: Request, unit: tuple[str, ...]) -> Request:
    options = replace(request.options, clusters=("^".join(unit),), vcov="CRV1")
    return replace(request, options=options, clusters=(unit,))


def _unit_of_cohorts(term: Staggered, facts: ModelFacts) -> Intercepts:
    """The finest set of intercepts that holds the cohort constant and spans periods."""
    cohorts = np.count_nonzero(facts.rows_in[COHORT])
    each_is_one_unit = facts.rows_in[PERIOD].max() == 1  # so that its effect is the cohort's too
    units = [
        each
        for each in facts.levels
        if each.columns and term.cohort not in each.columns
        if facts.lies_within(each, COHORT) and not facts.lies_within(each, PERIOD)
        if facts.levels[each] > cohorts or each_is_one_unit
    ]
    if not units:
        raise AtePctError(
            "A unit's outcomes are correlated over time, so the errors of staggered() are "
            f"clustered by unit, but the model has no unit effects. {_REMEDY}"
        )
    finest = max(units, key=facts.levels.__getitem__)
    if others := [each for each in units if not facts.lies_within(finest, each)]:
        raise AtePctError(
            f"The errors are clustered by unit, which could be {finest.name} or "
            f"{others[0].name}. {_REMEDY}"
        )
    return finest


def _unit_of_table(facts: ModelFacts) -> tuple[Intercepts, list[Intercepts]]:
    """The finest unit and its periods, if every pair that determines treatment agrees with it."""
    units = {pair: unit_among(pair, facts) for pair in facts.determining}
    times = [(unit, other_of(pair, unit)) for pair, unit in units.items() if unit]
    usable = [
        unit
        for pair, unit in units.items()
        if unit and _can_cluster(unit, pair, facts)
        if not any(unit == time and _is_period_of(other, time, facts) for other, time in times)
    ]
    finest = max(usable, key=facts.levels.__getitem__, default=None)
    for pair, unit in units.items():
        sides = pair if unit is None else [unit]
        if finest and all(_is_period_of(finest, side, facts) for side in pair):
            continue  # as year^k and state^year are beside id, in a triple difference
        if finest is None or not any(facts.lies_within(finest, side) for side in sides):
            raise AtePctError(
                f"Treatment is determined by {pair[0].name} and {pair[1].name}, as in a panel, "
                "where the errors are clustered by unit. The model does not show which column "
                f"is the unit. {_REMEDY}"
            )
    assert finest is not None
    return finest, [time for unit, time in times if unit == finest]


def _is_period_of(unit: Intercepts, other: Intercepts, facts: ModelFacts) -> bool:
    """Whether the two determine treatment, which never falls along `other`, and share no column."""
    pair = next((pair for pair in facts.determining if set(pair) == {unit, other}), None)
    if pair is None or set(unit.columns) & set(other.columns):
        return False
    return not facts.along(other, pair).falls


def _can_cluster(unit: Intercepts, pair: Pair, facts: ModelFacts) -> bool:
    """Stored dummies have no column to name, and a cohort's or an arm's effect is no unit's."""
    if not unit.columns or unit.combined:
        return False
    return facts.determining[pair].one_row_each or not facts.along(unit, pair).all_differ


def other_of(pair: Pair, one: Intercepts) -> Intercepts:
    return pair[1] if one == pair[0] else pair[0]


def unit_among(pair: Pair, facts: ModelFacts) -> Intercepts | None:
    """Time is the one along which treatment never falls, and the other one is the unit."""
    paths, levels = facts.determining[pair], facts.sizes(pair)
    if paths.one_row_each and levels[pair[1]] == 2:
        return pair[0]  # each is seen before and after, and two levels are too few to cluster

    def too_many(each: Intercepts) -> bool:
        return each.local or levels[each] > MOST_PERIODS

    def may_be_time(each: Intercepts) -> bool:
        unordered = each.order in ("unknown", "label")
        return not too_many(each) and (unordered or not facts.along(each, pair).falls)

    both_ways = [pair, (pair[1], pair[0])]
    readings = [(unit, time) for unit, time in both_ways if may_be_time(time)]
    if len(readings) == 1:
        ((unit, time),) = readings
        if time.order in _DATED:
            return unit
        if unit.order in _DATED:
            return None
        if too_many(unit) or (time.order == "year" and unit.order != "year"):
            return unit
        return None if _may_be_swapped(unit, time, pair, facts) else unit
    for unit, time in both_ways:
        if unit.order in _DATED:
            continue
        more_units = levels[unit] > levels[time]
        # With several rows in an entry, a few labels such as 2020m3 may be those of cohorts.
        if time.order == "date" or (time.order == "label" and (paths.one_row_each or more_units)):
            return unit
        if readings and unit.order == "text" and time.order in ("number", "year") and more_units:
            return unit
        if too_many(unit) and not too_many(time) and unit.order != "unknown":
            return unit
    return None


def _may_be_swapped(unit: Intercepts, time: Intercepts, pair: Pair, facts: ModelFacts) -> bool:
    """Whether the table also reads with `time` for the units, of which the last ones are treated.

    Treatment then falls along `unit` because it ends again, or because text sorts out of order.
    """
    axis, levels = facts.along(unit, pair), facts.sizes(pair)
    fewer_units = levels[unit] < levels[time]
    if unit.order == "text":
        return fewer_units
    if unit.order == "unknown":
        return False
    return axis.is_inner_stretch or (axis.is_one_stretch and fewer_units)
