"""Finding a treatment whose timing the outcomes must judge, as one that goes off again."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ate_pct.arrays import BoolArray, Factor, IntArray, crossed
from ate_pct.design.adoption import (
    Adoption,
    by_growth,
    in_time_order,
    is_time,
    last_before,
    onset_options,
    pairings,
)
from ate_pct.design.onset import switches
from ate_pct.design.table import DataTable

# Rows of whole units, so that the check costs the same in a panel of any size. Single spells get
# more, since the biases of frequent switching are small.
_FEW_ROWS, _ROWS = 5_000, 40_000
_FEWEST_UNITS = 500
LAGS = 3  # periods after a spell, of which the last stands for all later ones


@dataclass(frozen=True)
class Bias:
    """Of taubar."""

    value: float
    margin: float  # of its 95% interval
    evident: bool  # neither small nor likely to be chance
    vague: bool


@dataclass(frozen=True)
class Switching:
    """A bias is None where the data do not identify it."""

    unit: tuple[str, ...]
    time: str
    over_time: bool  # and not perhaps over products, say, whose order means nothing
    options: (
        tuple[str, ...] | None
    )  # for staggered() from the first spell on, if that can be fitted
    stays_on: bool = False  # in a rollout whose cells pool periods, or cohorts
    unidentified: bool = False  # then, with a cell for each cohort and period
    instrumented: bool = False
    lagged: bool = False  # the model holds the first period after a spell apart
    lasting: Bias | None = None  # from an effect that outlasts the treatment
    weighting: Bias | None = None  # from periods whose effects differ, and count unevenly


@dataclass(frozen=True)
class Spells:
    """In some of the rows."""

    switching: Switching
    rows: IntArray
    unit: Factor
    time: Factor
    ordered: bool  # the periods' order is known
    once: bool  # nearly every treated unit has a single spell


def find_spells(
    table: DataTable,
    groupings: Iterable[tuple[str, ...]],
    treated: BoolArray,
    adoption: Adoption | None = None,
) -> Spells | None:
    if adoption and not (adoption.pools_cohorts or adoption.going_back or adoption.ending):
        rows = _some_units(unit := table.factor(adoption.unit), _ROWS)
        switching = Switching(adoption.unit, adoption.time, True, adoption.options, stays_on=True)
        time = in_time_order(table, adoption.time)
        if time is None or adoption.unordered:
            time = by_growth(unit, table.factor([adoption.time]), treated)
        return Spells(switching, rows, unit.compact(rows), time.compact(rows), True, True)
    if not (pairs := list(pairings(table, groupings, treated))):
        return None
    unit = max((table.factor(columns) for columns, _ in pairs), key=lambda each: each.levels)
    found = _spells(table, pairs, treated, _some_units(unit, _FEW_ROWS))
    if table.rows > _FEW_ROWS and found and found.once:
        return _spells(table, pairs, treated, _some_units(unit, _ROWS))
    return found


def _spells(
    table: DataTable, pairs: list[tuple[tuple[str, ...], str]], treated: BoolArray, rows: IntArray
) -> Spells | None:
    treated, found = treated[rows], None
    for columns, name in pairs:
        if (ordered := in_time_order(table, name)) is None and not is_time(table, name):
            continue
        unit = table.factor(columns).compact(rows)
        time = (ordered or table.factor([name])).compact(rows)
        time = time if ordered else by_growth(unit, time, treated)
        last_off, first_on = switches(unit, time, treated)
        if not ((last_off >= 0) & (first_on < time.levels)).any():
            continue
        if (last_off < first_on).all():
            return None
        if found is None and not (visit := crossed([unit, time])).varies(treated).any():
            owner, on = visit.per_level(unit.codes), visit.per_level(treated)
            lag = visit.per_level(lags_of(unit, time, treated))
            again = np.unique(owner[1:][on[1:] & (lag[:-1] >= 0) & (owner[1:] == owner[:-1])])
            once = bool(time.levels > 2 and len(again) <= 0.05 * len(np.unique(owner[lag == 0])))
            before = last_before(unit, time, treated, first_on)
            apart = np.ptp(first_on[first_on > 0]) if first_on.any() else False
            options = onset_options(table, name, unit, time, before, first_on) if apart else None
            switching = Switching(columns, name, once or is_time(table, name), options)
            found = Spells(switching, rows, unit, time, ordered is not None, once)
    return found


def lags_of(unit: Factor, time: Factor, treated: BoolArray) -> IntArray:
    """Periods since the last treated one, less 1; -1 during and before treatment."""
    visit = crossed([unit, time])
    owner, on = visit.per_level(unit.codes), visit.take(treated).totals() > 0
    order = np.arange(visit.levels)
    latest = np.maximum.accumulate(np.where(on, order, -1))
    after = ~on & (latest >= 0) & (owner[latest] == owner)
    return np.where(after, np.minimum(order - latest, LAGS) - 1, -1)[visit.codes]


def _some_units(unit: Factor, wanted: int) -> IntArray:
    share = max(wanted / len(unit.codes), _FEWEST_UNITS / unit.levels)
    random = np.random.default_rng(0)
    rows = np.flatnonzero((random.random(unit.levels) < share)[unit.codes])
    if len(rows) > 2 * _ROWS:  # few units, such as states, each with many rows
        rows = np.sort(random.choice(rows, 2 * _ROWS, replace=False))
    return rows
