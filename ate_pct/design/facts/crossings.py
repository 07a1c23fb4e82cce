"""How treatment lies in the table of two sets of intercepts, such as units by periods."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse.csgraph import connected_components

from ate_pct.arrays import BoolArray, Factor, FloatArray, IntArray, Pairs, crossed
from ate_pct.design.onset import switches
from ate_pct.regression.matrices import Sparse, cross

# A square matrix with this many rows is small enough to hold in full.
_DENSE_SIZE = 3_000


@dataclass(frozen=True)
class Axis:
    """Treatment along one of the two sets."""

    falls: bool  # somewhere a treated entry comes before an untreated one
    treated: FloatArray  # entries of the table, per level
    untreated: FloatArray

    @classmethod
    def of(cls, along: Factor, within: Factor, treated: BoolArray) -> Axis:
        last_off, first_on = switches(within, along, treated)
        falls = bool((last_off > first_on).any())
        on = along.totals(treated)
        return cls(falls, on, along.totals() - on)

    def __add__(self, other: Axis) -> Axis:
        return Axis(
            self.falls or other.falls,
            self.treated + other.treated,
            self.untreated + other.untreated,
        )

    def without_levels(self) -> Axis:
        """Keep only `is_mixed`, since other partitions number their levels differently."""
        mixed = np.array([float(self.is_mixed)])
        return Axis(True, mixed, mixed)

    @property
    def is_mixed(self) -> bool:
        """Whether some level has both treated and untreated rows."""
        return bool(((self.treated > 0) & (self.untreated > 0)).any())

    @property
    def is_one_stretch(self) -> bool:
        """Whether the levels with treated rows are next to each other."""
        return bool((np.diff(np.flatnonzero(self.treated)) == 1).all())

    @property
    def is_inner_stretch(self) -> bool:
        """Whether that stretch has several levels, and untreated levels at both of its ends."""
        several = len(np.flatnonzero(self.treated)) > 1
        return several and self.is_one_stretch and not (self.treated[0] or self.treated[-1])

    @property
    def all_differ(self) -> bool:
        """Whether no two levels are treated for equally long, as is true of cohorts."""
        return 1 < len(self.treated) == len(np.unique(self.treated))


@dataclass(frozen=True)
class Paths:
    """What the checks need of a table. It adds up over whole levels of the first set."""

    first: Axis
    second: Axis
    one_row_each: bool  # no entry of the table has several rows
    # A row for each two entries that share a level of the first set: one's level of the second set
    # and its cell, and then the same for the other, which is treated.
    links: IntArray
    found: bool = False  # `compares_with_treated` holds among links that are no longer listed

    def __add__(self, other: Crossing) -> Crossing:
        if not isinstance(other, Paths):
            return other
        return Paths(
            self.first + other.first,
            self.second + other.second,
            self.one_row_each and other.one_row_each,
            np.unique(np.vstack([self.links, other.links]), axis=0),
            self.found or other.found,
        )

    def paths(self) -> Paths | None:
        """None if one set alone determines treatment, which the solver reports."""
        return self if self.first.is_mixed and self.second.is_mixed else None

    @property
    def is_connected(self) -> bool:
        """Whether the links join all levels. They do not if each region has its own periods."""
        present = self.second.treated + self.second.untreated > 0
        if not len(self.links):
            return False
        joined = (np.ones(len(self.links)), (self.links[:, 0], self.links[:, 2]))
        _, piece = connected_components(Sparse(joined, shape=(len(present),) * 2), directed=False)
        return len(np.unique(piece[present])) == 1

    @property
    def compares_with_treated(self) -> bool:
        """Whether some 2x2 table has exactly three treated corners, two of them in one cell.

        Two-way fixed effects then take the change between two treated rows for a common trend.
        """
        if self.found or not len(self.links):
            return self.found
        start, start_cell, end, end_cell = self.links.T
        periods = Factor.of(start * (end.max() + 1) + end).codes.astype(np.int64)
        key = periods * (end_cell.max() + 1)
        joins, stays = start_cell < 0, start_cell >= 0
        in_one_cell = periods[stays & (start_cell == end_cell)]
        cells_of_stayers = np.concatenate([(key + start_cell)[stays], (key + end_cell)[stays]])
        return bool(
            np.isin(periods[joins], in_one_cell).any()
            or np.isin((key + end_cell)[joins], cells_of_stayers).any()
        )


@dataclass(frozen=True)
class Entries:
    """The distinct combinations of two levels and a cell. They add up over any rows."""

    first: Factor
    second: Factor
    cell: Factor  # -1 where untreated
    rows: int
    pairs: int  # of two levels

    def __add__(self, other: Crossing) -> Crossing:
        if not isinstance(other, Entries):
            return other

        def joined(ours: Factor, theirs: Factor) -> Factor:
            return Factor(np.concatenate([ours.codes, theirs.codes]), ours.levels)

        both = crossing(
            joined(self.first, other.first),
            joined(self.second, other.second),
            joined(self.cell, other.cell),
        )
        return replace(both, rows=self.rows + other.rows) if isinstance(both, Entries) else both

    def paths(self) -> Paths | None:
        return self._summary().paths()

    def of_whole_levels(self, second_too: bool) -> Paths:
        """Summarise a partition that holds every row of its levels of the first set."""
        paths = self._summary()
        paths = replace(paths, first=paths.first.without_levels())
        if not second_too:
            return paths
        return replace(
            paths,
            second=paths.second.without_levels(),
            links=paths.links[:0],
            found=paths.compares_with_treated,
        )

    def _summary(self) -> Paths:
        first, second, treated = self.first, self.second, self.cell.codes >= 0
        return Paths(
            Axis.of(first, second, treated),
            Axis.of(second, first, treated),
            self.pairs == self.rows,
            self._links(),
        )

    def _links(self) -> IntArray:
        node = crossed([self.second, _with_untreated_level(self.cell)])
        level, cell = node.per_level(self.second.codes), node.per_level(self.cell.codes)
        visits = Sparse(
            (np.ones(len(node.codes)), (self.first.codes, node.codes)),
            shape=(self.first.levels, node.levels),
        )
        treated = np.flatnonzero(cell >= 0)
        ends = visits[:, treated]
        shared = cross(visits, ends) if node.levels <= _DENSE_SIZE else (ends.T @ visits).T
        start, end = shared.nonzero()
        end = treated[end]
        wanted = level[start] != level[end]
        start, end = start[wanted], end[wanted]
        return np.column_stack([level[start], cell[start], level[end], cell[end]]).astype(np.int64)


@dataclass(frozen=True)
class Undetermined:
    """Some pair of levels has both treated and untreated rows."""

    def __add__(self, other: Crossing) -> Crossing:
        return self

    def paths(self) -> Paths | None:
        return None


Crossing = Entries | Paths | Undetermined


def crossing(first: Factor, second: Factor, cell: Factor) -> Entries | Undetermined:
    rows, pairs = len(cell.codes), Pairs(first, second, cell.codes >= 0)
    if pairs.count == rows:
        return Entries(first, second, cell, rows, rows)
    if pairs.mixed:
        return Undetermined()
    distinct = crossed([first, second, _with_untreated_level(cell)]).per_level(np.arange(rows))
    return Entries(
        first.take(distinct), second.take(distinct), cell.take(distinct), rows, pairs.count
    )


def partial_crossing(
    first: Factor, second: Factor, cell: Factor, first_is_local: bool, second_is_local: bool
) -> Crossing:
    """The crossing, in a form that adds up with those of other partitions."""
    found = crossing(first, second, cell)
    if first_is_local and isinstance(found, Entries):
        return found.of_whole_levels(second_is_local)
    return found


def _with_untreated_level(cell: Factor) -> Factor:
    return Factor(cell.codes + 1, cell.levels + 1)
