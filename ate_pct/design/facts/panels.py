"""Panels that no pair of a model's intercepts shows.

Each search keeps only what holds in all the rows that it is given. So what one partition lacks
does not hold in the data, and what every partition has is tested again once it is added up.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import permutations

import numpy as np

from ate_pct.arrays import BoolArray, Factor, FloatArray, IntArray, crossed
from ate_pct.design.facts.crossings import Crossing, Entries, crossing, partial_crossing
from ate_pct.design.facts.intercepts import MOST_PERIODS, Intercepts, Members, Nested, Pair
from ate_pct.design.onset import switches
from ate_pct.regression.model import Mixed

_GLANCE = 2_000


def _some_rows(rows: int) -> IntArray:
    """The first rows and a spread of the others, in which most candidates fail at little cost."""
    return np.r_[: min(rows, _GLANCE), _GLANCE : rows : rows // _GLANCE + 1]


def split_periods(sets: Mapping[Intercepts, Factor], cell: Factor) -> dict[Pair, Crossing]:
    """Units whose treatment never falls along two other sets, read as years and their months."""
    named = [each for each in sets if each.columns]
    found: dict[Pair, Crossing] = {}
    if len(named) < 3:
        return found
    some, treated = _some_rows(len(cell.codes)), cell.codes >= 0
    few = {each: sets[each].take(some) for each in named}
    for unit, year, month in permutations(named, 3):
        if year.local or month.local or {year.order, month.order} & {"text", "unknown"}:
            continue
        levels = sets[year].levels * sets[month].levels
        if levels > MOST_PERIODS or not (unit.local or sets[unit].levels > 2):
            continue
        time = Intercepts.within(year, month)
        if time.order != "label":
            period = _in_order(few[year], few[month])
            last_off, first_on = switches(few[unit], period, treated[some])
            if (last_off >= first_on).any():
                continue
        period = _in_order(sets[year], sets[month])
        found[unit, time] = partial_crossing(sets[unit], period, cell, unit.local, False)
    return found


def _in_order(year: Factor, month: Factor) -> Factor:
    codes = year.codes.astype(np.int32) * month.levels + month.codes
    return Factor(codes, year.levels * month.levels)


@dataclass(frozen=True)
class Threshold:
    """Where a control, such as a trend, stands when each level of a set becomes treated."""

    last_off: FloatArray  # the control's greatest value in the level's untreated rows
    first_on: FloatArray  # its least value in the treated ones
    local: bool

    @classmethod
    def of(cls, unit: Factor, control: FloatArray, treated: BoolArray, local: bool) -> Threshold:
        last_off, first_on = np.full(unit.levels, -np.inf), np.full(unit.levels, np.inf)
        np.maximum.at(last_off, unit.codes[~treated], control[~treated])
        np.minimum.at(first_on, unit.codes[treated], control[treated])
        return cls(last_off, first_on, local)

    def __add__(self, other: Threshold) -> Threshold:
        if self.local:
            last_off = np.append(self.last_off, other.last_off)
            return Threshold(last_off, np.append(self.first_on, other.first_on), True)
        last_off = np.maximum(self.last_off, other.last_off)
        return Threshold(last_off, np.minimum(self.first_on, other.first_on), False)

    @property
    def holds(self) -> bool:
        return bool((self.last_off < self.first_on).all())

    @property
    def has_comparison_units(self) -> bool:
        """Whether some level becomes treated, and another stays untreated beyond that point.

        A discontinuity has no such level, even where its cutoff differs from level to level.
        """
        never = np.isinf(self.first_on)
        starts = self.first_on[~never & np.isfinite(self.last_off)]
        return bool(self.last_off[never].max(initial=-np.inf) >= starts.min(initial=np.inf))


def thresholds(
    sets: Mapping[Intercepts, Factor], controls: Mixed, numeric: BoolArray, cell: Factor
) -> dict[tuple[Intercepts, int], Threshold]:
    """The sets and controls for which each level's treated rows have the higher values."""
    some, treated = _some_rows(len(cell.codes)), cell.codes >= 0
    found = {}
    for key, unit in sets.items():
        if not key.columns or not (key.local or unit.levels > 2):
            continue
        few = unit.compact(some)
        for at in map(int, np.flatnonzero(numeric)):
            if Threshold.of(few, controls.columns(at)[some], treated[some], key.local).holds:
                found[key, at] = Threshold.of(unit, controls.columns(at), treated, key.local)
    return found


@dataclass(frozen=True)
class Attendance:
    """Clusters that lie within groups and have at most a row per period, as a panel's units do."""

    table: Crossing  # of groups by periods
    in_one_group: Nested
    by_group: Members
    by_period: Members

    def __add__(self, other: Attendance) -> Attendance:
        return Attendance(
            self.table + other.table,
            self.in_one_group + other.in_one_group,
            self.by_group + other.by_group,
            self.by_period + other.by_period,
        )

    @property
    def is_unbalanced_panel(self) -> bool:
        """Whether groups and periods determine treatment, and a unit misses its group's period."""
        table, units = self.table, self.by_group.counts
        if not isinstance(table, Entries) or not self.in_one_group.holds or not table.paths():
            return False
        entries = crossed([table.first, table.second])
        rows_if_balanced = units[entries.per_level(table.first.codes)].sum()
        return bool(units.sum() < self.by_period.counts.sum() == table.rows < rows_if_balanced)


def attendance(
    sets: Mapping[Intercepts, Factor], clusters: Mapping[Intercepts, Factor], cell: Factor
) -> dict[tuple[Intercepts, Pair], Attendance]:
    """Find the clusters that look like a panel's units, with their groups and periods."""
    rows, found = len(cell.codes), {}
    listed = {key: factor for key, factor in sets.items() if not key.local}
    for cluster, unit in clusters.items():
        if cluster in sets:
            continue
        groups = [key for key, factor in listed.items() if unit.nested_in(factor)]
        for time, period in listed.items() if groups else ():
            if unit.levels * period.levels < rows or crossed([unit, period]).levels < rows:
                continue
            for group in groups:
                table = crossing(sets[group], period, cell)
                if group != time and isinstance(table, Entries):
                    found[cluster, (group, time)] = Attendance(
                        table,
                        Nested.of(unit, sets[group], cluster.local),
                        Members.of(sets[group], unit, cluster.local),
                        Members.of(period, unit, cluster.local),
                    )
    return found
