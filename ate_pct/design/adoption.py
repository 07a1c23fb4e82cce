"""Finding a staggered start behind a treatment term that takes no account of time."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ate_pct.arrays import BoolArray, Factor, IntArray, crossed
from ate_pct.design.names import names_periods, period_parts, suggests_time
from ate_pct.design.onset import switches
from ate_pct.design.table import DataTable
from ate_pct.design.terms.layout import MAX_CELLS
from ate_pct.design.terms.periods import is_dated, read_timing
from ate_pct.errors import AtePctError
from ate_pct.formula.spec import Dummies, Effect, Staggered, Treatment

# With more of the units that change going back, treatment must be seen to come in spells.
_GOING_BACK = 0.25
_FEWER_SWITCHES = 0.9  # than in a random order
_CHANCE = 3.5  # standard errors
_ENOUGH_ROWS = 200_000
_FIRST_LOOK = 5_000  # rows
_CODES_SPAN = 40  # numbers that are closer together stand in the order of time
_FEWEST_UNITS = 8  # that change, for their order not to be chance

_Groupings = Iterable[tuple[str, ...]]


@dataclass(frozen=True)
class Adoption:
    unit: tuple[str, ...]
    time: str
    going_back: bool  # some units' treatment switches off
    pools_cohorts: bool  # some cell holds units that start at different times
    options: tuple[str, ...]  # those that staggered() needs on this panel
    ending: bool = False  # treatment only ever ends, and the cohorts are those of its end
    one_start: bool = False  # all start together, and some stop before others
    event_study: bool = False  # the cells are event times, which the cohorts share
    unordered: bool = False  # the values of `time` do not sort as the periods do
    unmade: tuple[str, ...] = ()  # the unit or the time, where the data has only their dummies
    partial: bool = False  # a unit has treated and untreated rows in one period


def ignores_time(term: Treatment) -> bool:
    return isinstance(term, Effect | Dummies)


def find_adoption(
    table: DataTable, groupings: _Groupings, treated: BoolArray, cell: Factor
) -> Adoption | None:
    """`groupings` have their own intercepts. `treated` and `cell` are per row."""
    likeliest, groupings = None, list(groupings)
    for columns, name in pairings(table, groupings, treated):
        ordered = in_time_order(table, name)
        unit, time = table.factor(columns), ordered or table.factor([name])
        last_off, first_on = switches(unit, time, treated)
        if not (changing := (last_off >= 0) & (first_on < time.levels)).any():
            continue
        back = (last_off >= first_on)[changing].mean()
        if not back and _start_together(table, groupings, name, unit, time, treated):
            return None
        # Within a unit's occupation, say, treatment still changes. Within a period it does not.
        if back and not is_time(table, name) and _changes_within(unit, time, treated):
            continue
        if back and not unit.take(treated).varies(time.codes[treated]).any():
            likeliest = likeliest or (columns, name)  # on for single periods
            continue
        # Ids that are sorted by cohort look like spells within a period.
        likely = time.levels <= unit.levels or is_time(table, name)
        if back <= _GOING_BACK or (likely and _comes_in_spells(unit, time, treated)):
            found = _describe(table, columns, name, time, last_off, first_on, cell, treated)
            if found and not ordered:
                found = replace(found, unordered=True)
            if back and not (found and ordered):
                return _out_of_order(table, groupings, columns, name, cell, treated) or found
            return found
        likeliest = likeliest or (columns, name)
    return _out_of_order(table, groupings, *likeliest, cell, treated) if likeliest else None


def _start_together(
    table: DataTable, groupings: _Groupings, name: str, unit: Factor, time: Factor, on: BoolArray
) -> bool:
    """Among the units that share a period effect, as in a stacked design or matched pairs."""
    last_off, first_on = switches(unit, time, on)
    owner = unit.codes[adopters := (first_on < time.levels)[unit.codes]]
    for columns in dict.fromkeys([(name,), *(each for each in groupings if name in each)]):
        block = [column for column in columns if column != name]
        if not block or unit.nested_in(table.factor(block)):
            period = table.factor(columns).compact(adopters)
            if (_least(period, first_on[owner]) > -_least(period, -last_off[owner])).all():
                return True
    return False


def in_time_order(table: DataTable, name: str) -> Factor | None:
    """None for labels that do not show their order, such as "midline"."""
    time, column = table.factor([name]), table.columns[name]
    is_text = isinstance(column.dtype, pd.CategoricalDtype)
    may_be_codes = column.dtype.kind in "iuf" and np.ptp(column.to_numpy()) >= _CODES_SPAN
    if not (may_be_codes and time.levels <= MAX_CELLS) and (not is_text or column.cat.ordered):
        return time
    if (periods := _periods(table, name)) is None:
        return None if is_text else time
    return time if (np.diff(periods) > 0).all() else Factor.of(periods).take(time.codes)


def _periods(table: DataTable, name: str) -> IntArray | None:
    """Its levels as staggered() would count them."""
    both = pd.DataFrame(dict.fromkeys("gt", table.distinct([name])[name]))
    if both.t.hasnans:
        return None
    try:
        return read_timing(Staggered("g", "t", never=(np.inf,)), both).time
    except AtePctError:
        return None


def _out_of_order(
    table: DataTable,
    groupings: _Groupings,
    columns: tuple[str, ...],
    name: str,
    cell: Factor,
    treated: BoolArray,
) -> Adoption | None:
    """Labels, or their codes, may hide the order of time. A rollout shows it by its growth."""
    unit, time = table.factor(columns), table.factor([name])
    for rows in (slice(_FIRST_LOOK), slice(None)):
        owner, on = unit.take(rows), treated[rows]
        ranked = by_growth(owner, time.take(rows), on)
        last_off, first_on = switches(owner, ranked, on)
        back = (last_off >= first_on).sum()
        if back > (_GOING_BACK * owner.varies(on).sum() if rows.stop else 0):
            return None
    few = owner.varies(on).sum() < _FEWEST_UNITS
    if few or _start_together(table, groupings, name, unit, ranked, treated):
        return None
    found = _describe(table, columns, name, ranked, last_off, first_on, cell, treated)
    return found and replace(found, unordered=True)


def by_growth(unit: Factor, time: Factor, treated: BoolArray) -> Factor:
    """The periods, numbered by the share that is treated in them."""
    # Units that never change would only add noise where the panel is unbalanced.
    changing = unit.varies(treated)[unit.codes]
    share = time.take(changing & treated).totals() / time.take(changing).totals().clip(1)
    return Factor(np.argsort(np.argsort(share, kind="stable"))[time.codes], time.levels)


def pairings(
    table: DataTable, groupings: _Groupings, treated: BoolArray | None = None
) -> Iterator[tuple[tuple[str, ...], str]]:
    """What may be the unit and the time, the likeliest first."""
    units = sorted(groupings, key=lambda columns: -table.factor(columns).levels)
    names = dict.fromkeys(name for columns in units for name in columns)
    for name in sorted(
        names,
        key=lambda name: (
            not period_parts(name),
            not names_periods(name),
            table.factor([name]).levels,
        ),
    ):
        if (time := table.factor([name])).levels > MAX_CELLS:
            continue
        timed = is_time(table, name)
        found = [
            c
            for c in units
            if not {name, *period_parts(name)} & set(c)
            and (timed or not any(map(names_periods, c)))
        ]
        if timed and len(found) > 1 and treated is not None:
            # A state's law is on or off in a year, and for an occupation it is both.
            whole = [c for c in found if not _changes_within(table.factor(c), time, treated)]
            found = whole or found
        yield from ((columns, name) for columns in found)


def is_time(table: DataTable, name: str) -> bool:
    return is_dated(table.columns[name]) or suggests_time(name)


def _changes_within(unit: Factor, time: Factor, treated: BoolArray) -> bool:
    rows = _some_units(unit)
    mixed = (visit := crossed([unit.take(rows), time.take(rows)])).varies(treated[rows])
    changing = unit.take(rows).varies(treated[rows]).sum()
    return bool(len(np.unique(visit.per_level(unit.codes[rows])[mixed])) > _GOING_BACK * changing)


def _some_units(unit: Factor) -> BoolArray:
    return unit.codes % min(1 + len(unit.codes) // _ENOUGH_ROWS, 1 + unit.levels // 200) == 0


def _comes_in_spells(unit: Factor, time: Factor, treated: BoolArray) -> bool:
    """Wald and Wolfowitz's runs test, summed over units. Periods drawn at random fail it."""
    rows = _some_units(unit)
    visit = crossed([unit.take(rows), time.take(rows)])
    on = visit.take(treated[rows]).totals() > 0
    owner = Factor.of(visit.per_level(unit.codes[rows]))
    seen = np.count_nonzero((on[1:] != on[:-1]) & (owner.codes[1:] == owner.codes[:-1]))
    periods, ones = owner.totals(), owner.take(on).totals()
    expected = 2 * ones * (periods - ones) / periods
    noise = np.sqrt((expected * (expected - 1) / np.maximum(periods - 1, 1)).sum())
    return bool(seen < min(_FEWER_SWITCHES * expected.sum(), expected.sum() - _CHANCE * noise))


def _describe(
    table: DataTable,
    columns: tuple[str, ...],
    name: str,
    time: Factor,
    last_off: IntArray,
    first_on: IntArray,
    cell: Factor,
    treated: BoolArray,
) -> Adoption | None:
    unit = table.factor(columns)
    going_back = bool((last_off >= first_on).any())
    before = last_before(unit, time, treated, first_on) if going_back else last_off
    adopting = first_on < time.levels
    if ending := bool(going_back and (before[adopting] < 0).all()):
        before, first_on = switches(unit, time, ~treated)
        if (before >= first_on).any():
            return None
        adopting = first_on < time.levels
    # A unit that is first seen late, or after a gap, may have started with the others.
    one_start = bool(first_on[adopting].min() > before[adopting].max())
    if one_start and (ending or not going_back or not _ends_differ(unit, time, treated)):
        return None
    cell, owner, period = cell.take(treated), unit.take(treated), time.codes[treated]
    if one_start and not cell.varies(period).any():
        return None
    pools_cohorts = one_start or bool(
        (_least(cell, first_on[owner.codes]) <= -_least(cell, -before[owner.codes])).any()
    )
    if not pools_cohorts and not cell.varies(period).any():
        return None
    event_study = not ending and _is_event_study(cell, owner, period, first_on)
    if event_study and (one_start or not pools_cohorts):
        return None
    return Adoption(
        columns,
        name,
        going_back and bool(_after_a_start(unit, time, treated).any()),
        pools_cohorts and not event_study,
        onset_options(table, name, unit, time, before, first_on),
        ending,
        one_start,
        event_study,
        partial=going_back and bool(crossed([unit, time]).varies(treated).any()),
    )


def onset_options(
    table: DataTable, name: str, unit: Factor, time: Factor, before: IntArray, first_on: IntArray
) -> tuple[str, ...]:
    """Those that staggered() needs, given each unit's periods before and at its start."""
    adopting = first_on < time.levels
    if not time.take(~adopting[unit.codes]).totals().all():
        return ('control="notyet"',)
    periods = _periods(table, name)
    steps = np.ones(1) if periods is None else np.diff(np.sort(periods))
    starts = np.unique(first_on[adopting])
    seen_before = np.isin(starts[starts > 0], first_on[before == first_on - 1]).all()
    return () if seen_before and (steps == 1).all() else ('ref="last"',)


def last_before(unit: Factor, time: Factor, treated: BoolArray, first_on: IntArray) -> IntArray:
    """Each unit's last period before its start, or -1."""
    early = time.codes < first_on[unit.codes]
    return switches(unit.take(early), time.take(early), treated[early])[0]


def _after_a_start(unit: Factor, time: Factor, treated: BoolArray) -> BoolArray:
    """The rows of units that have left. Those beside treated rows are a third difference."""
    visit = crossed([unit, time])
    off = (visit.take(treated).totals() == 0)[visit.codes]
    return off & (time.codes > switches(unit, time, treated)[1][unit.codes])


def _ends_differ(unit: Factor, time: Factor, treated: BoolArray) -> bool:
    """Whether some period has both units that have left the treatment and units still in it."""
    left = _after_a_start(unit, time, treated)
    return bool(((time.take(left).totals() > 0) & (time.take(treated).totals() > 0)).any())


def _least(factor: Factor, values: IntArray) -> IntArray:
    least = np.full(factor.levels, np.iinfo(values.dtype).max, values.dtype)
    np.minimum.at(least, factor.codes, values)
    return least


def _is_event_study(cell: Factor, unit: Factor, period: IntArray, first_on: IntArray) -> bool:
    """Whether units move on to later cells by the time since their start, not by the calendar."""
    if cell.levels == 1 or not unit.varies(cell.codes).any():
        return False
    stay = crossed([cell, unit])
    entry, entered = _least(stay, period), Factor(stay.per_level(cell.codes), cell.levels)
    waited = entry - first_on[stay.per_level(unit.codes)]
    later = (2 * entered.take(waited > 0).totals() > entered.totals())[entered.codes]
    entered = entered.compact(later)

    def scatter(values: IntArray) -> float:
        means = entered.totals(values[later].astype(float)) / entered.totals()
        return float(((values[later] - means[entered.codes]) ** 2).sum())

    return bool(later.any()) and scatter(waited) <= scatter(entry) / 2
