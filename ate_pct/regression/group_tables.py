"""Sums by group and pattern, held as a few dense tables."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from ate_pct.arrays import FloatArray, IntArray
from ate_pct.regression.matrices import Sparse, narrowed
from ate_pct.regression.patterns import carried_onto

# Beyond these, sparse matrices are the quicker.
_ENTRIES_PER_ROW = 4
_ROWS_PER_TABLE = 50


@dataclass(frozen=True)
class GroupTables:
    """Groups that share their patterns, as the units of a cohort do, share a table."""

    places: IntArray  # of each row, in the tables laid end to end
    groups: Sequence[IntArray]  # down each table
    patterns: Sequence[IntArray]  # across it
    width: int  # the patterns in all

    @classmethod
    def of(cls, group: IntArray, pattern: IntArray) -> GroupTables | None:
        """None where the tables would be mostly empty, or many. Every code must occur."""
        highest = np.zeros(int(group.max()) + 1, np.intp)
        np.maximum.at(highest, group, pattern)
        width = int(highest.max()) + 1
        seen = np.zeros((width, width), bool)
        pairs = (highest * width).take(group)
        pairs += pattern
        seen.ravel()[pairs] = True
        # A unit that lacks its cohort's last period still belongs with the units that have it.
        leaders = np.flatnonzero(seen.any(axis=1))
        home = leaders[len(leaders) - 1 - seen[leaders[::-1]][:, leaders].argmax(axis=0)]
        tables, table_of_leader = np.unique(home, return_inverse=True)
        used = np.zeros((len(tables), width), bool)
        np.logical_or.at(used, table_of_leader, seen[leaders])
        table = table_of_leader.astype(np.uint16).take(leaders.searchsorted(np.arange(width)))
        table = table.take(highest)
        across = used.sum(axis=1).take(table)
        if max(across.sum() / _ENTRIES_PER_ROW, len(tables) * _ROWS_PER_TABLE) > len(group):
            return None

        order = np.argsort(table, kind="stable")
        starts = np.empty_like(across)
        starts[order] = np.cumsum(across[order]) - across[order]
        column = np.zeros((width, width), np.int32)
        column[leaders] = (np.cumsum(used, axis=1) - 1)[table_of_leader]
        places = starts.take(group)
        places += column.take(pairs)
        groups = np.split(order, np.cumsum(np.bincount(table))[:-1])
        return cls(places, groups, list(map(np.flatnonzero, used)), width)

    def products(
        self,
        values: Iterable[FloatArray | None],
        onto: Sparse,
        summed: Sparse | None = None,
        dense: FloatArray | None = None,
    ) -> Sparse:
        """The cross-products of a matrix with a row per group, once it is multiplied by `onto`.

        It holds the sums by pattern of each of `values`, then `summed`, and then `dense`.
        """
        shapes = [(len(g), len(p)) for g, p in zip(self.groups, self.patterns, strict=True)]
        ends = np.cumsum([down * across for down, across in shapes])
        sums = [np.split(np.bincount(self.places, each, ends[-1]), ends[:-1]) for each in values]
        offsets, places, squares = self.width * np.arange(len(sums)), [], []
        for groups, patterns, shape, *tables in zip(
            self.groups, self.patterns, shapes, *sums, strict=True
        ):
            pieces = [table.reshape(shape) for table in tables]
            at = [(offsets[:, None] + patterns).ravel()]
            if summed is not None:
                used, own = narrowed(summed[groups], 0, len(groups))
                pieces.append(own.toarray())
                at.append(self.width * len(sums) + used)
            if dense is not None:
                pieces.append(dense.take(groups, axis=0))
                at.append(np.arange(onto.shape[0] - dense.shape[1], onto.shape[0]))
            table = np.hstack(pieces, dtype=float)
            places.append(np.concatenate(at))
            squares.append(table.T @ table)
        return carried_onto(onto, places, squares)
