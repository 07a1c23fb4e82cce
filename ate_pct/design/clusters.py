"""The default cluster: the unit of a panel. Where there is no panel, rows are independent."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ate_pct.design.facts import COHORT, PERIOD, ModelFacts, Pair
from ate_pct.design.facts.intercepts import Intercepts
from ate_pct.design.request import Request
from ate_pct.errors import AtePctError
from ate_pct.formula.spec import Staggered

# Dask does not keep the order of an effect with more levels, so none such is taken for time.
MOST_PERIODS = 2_000
_REMEDY = 'Name the unit in cluster=, or pass vcov="HC1" if the rows are independent.'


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
        return _clustered(request, _unit_of_cohorts(term, facts).columns)
    # The review refuses a model that pools, and that is what the user must hear first.
    if not facts.determining or (facts.pooling and not term.pooled):
        return replace(request, options=replace(request.options, vcov="HC1"))
    return _clustered(request, _unit_of_table(facts).columns)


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


def _unit_of_table(facts: ModelFacts) -> Intercepts:
    """The finest unit, if every pair of intercepts that determines treatment agrees with it."""
    units = {pair: unit_among(pair, facts) for pair in facts.determining}
    usable = [unit for pair, unit in units.items() if unit and _can_cluster(unit, pair, facts)]
    finest = max(usable, key=facts.levels.__getitem__, default=None)
    for pair, unit in units.items():
        sides = pair if unit is None else [unit]
        if finest is None or not any(facts.lies_within(finest, side) for side in sides):
            raise AtePctError(
                f"Treatment is determined by {pair[0].name} and {pair[1].name}, as in a panel, "
                "where the errors are clustered by unit. The model does not show which column "
                f"is the unit. {_REMEDY}"
            )
    assert finest is not None
    return finest


def _can_cluster(unit: Intercepts, pair: Pair, facts: ModelFacts) -> bool:
    """Stored dummies have no column to name, and a cohort's or an arm's effect is no unit's."""
    paths = facts.determining[pair]
    axis = paths.first if unit == pair[0] else paths.second
    return bool(unit.columns) and (paths.one_row_each or not axis.all_differ)


def unit_among(pair: Pair, facts: ModelFacts) -> Intercepts | None:
    """Time is the one along which treatment never falls, and the other one is the unit."""
    paths, levels = facts.determining[pair], facts.levels
    axes = dict(zip(pair, (paths.first, paths.second), strict=True))
    if paths.one_row_each and levels[pair[1]] == 2:
        return pair[0]  # each is seen before and after, and two levels are too few to cluster

    def may_be_time(each: Intercepts) -> bool:
        if each.local or levels[each] > MOST_PERIODS:
            return False
        return each.order == "unknown" or not axes[each].falls

    both_ways = [pair, (pair[1], pair[0])]
    readings = [(unit, time) for unit, time in both_ways if may_be_time(time)]
    if len(readings) == 1:
        ((unit, time),) = readings
        # A treatment that ends again looks the same, if the treated units have the last ids.
        could_be_window = unit.order in ("number", "date") and axes[unit].is_one_stretch
        if time.order == "date" or not (could_be_window and levels[unit] < levels[time]):
            return unit
        return None
    for unit, time in both_ways:
        if time.order == "date" and unit.order != "date":
            return unit
        named = unit.order == "text" and time.order == "number" and levels[unit] > levels[time]
        if readings and named:
            return unit
    return None
