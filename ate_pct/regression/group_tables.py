"""Sums by group and pattern, held as a few dense tables."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ate_pct.arrays import FloatArray, IntArray
from ate_pct.regression.matrices import Sparse, narrowed, times
from ate_pct.regression.model import side_by_side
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
        values: Sequence[FloatArray | None],
        weights: Sequence[FloatArray | None],
        onto: Sparse,
        summed: Sparse | None = None,
        dense: FloatArray | None = None,
    ) -> Sparse:
        """The cross-products of a matrix with a row per group, once it is multiplied by `onto`.

        It holds the sums by pattern of each of `values` times its `weights`; then `summed`; and
        then `dense`.
        """
        tables, places, count = [], [], len(values)
        for groups, patterns in zip(self.groups, self.patterns, strict=True):
            at: list[IntArray] = [(self.width * np.arange(count)[:, None] + patterns).ravel()]
            beside = []
            if summed is not None:
                used, own = narrowed(summed[groups], 0, len(groups))
                beside.append(own.toarray())
                at.append(self.width * count + used)
            if dense is not None:
                beside.append(dense.take(groups, axis=0))
                at.append(np.arange(onto.shape[0] - dense.shape[1], onto.shape[0]))
            places.append(np.concatenate(at))
            tables.append(np.empty((len(groups), len(places[-1]))))
            if beside:
                np.concatenate(beside, axis=1, out=tables[-1][:, count * len(patterns) :])
        widths = [len(patterns) for patterns in self.patterns]
        spans = side_by_side(len(t) * width for t, width in zip(tables, widths, strict=True))
        for number, each in enumerate(map(times, values, weights)):
            sums = np.bincount(self.places, each, spans[-1].stop)
            for table, width, span in zip(tables, widths, spans, strict=True):
                table[:, number * width : (number + 1) * width] = sums[span].reshape(-1, width)
        return carried_onto(onto, places, [table.T @ table for table in tables])
