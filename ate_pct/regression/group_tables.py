"""Sums by group and pattern, held as a few dense tables."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from operator import mul

import numpy as np

from ate_pct.arrays import Factor, FloatArray, IntArray, summed_at
from ate_pct.regression.matrices import Sparse, narrowed, times
from ate_pct.regression.model import side_by_side
from ate_pct.regression.patterns import carried_onto

# Beyond these, sparse matrices are the quicker.
_ENTRIES_PER_ROW = 4
_ROWS_PER_TABLE = 50


@dataclass(frozen=True)
class GroupTables:
    """Groups that share their patterns, as the units of a cohort do, share a table."""

    places: IntArray  # of each row, in the tables laid end to end, a pattern at a time
    groups: Sequence[IntArray]  # down each table
    patterns: Sequence[IntArray]  # across it
    width: int  # the patterns in all

    @classmethod
    def of(cls, group: Factor, pattern: Factor) -> GroupTables | None:
        """None where the tables would be mostly empty, or many. Every code must occur."""
        highest, width = group.largest(pattern.codes, 0).astype(np.intp), pattern.levels
        seen = np.zeros((width, width), bool)
        pairs = group.per_row(highest * width)
        pairs += pattern.codes
        seen.ravel()[pairs] = True
        # A unit that lacks its cohort's last period still belongs with the units that have it.
        leaders = np.flatnonzero(seen.any(axis=1))
        home = leaders[len(leaders) - 1 - seen[leaders[::-1]][:, leaders].argmax(axis=0)]
        tables, table_of_leader = np.unique(home, return_inverse=True)
        used = np.zeros((len(tables), width), bool)
        np.logical_or.at(used, table_of_leader, seen[leaders])
        table = table_of_leader.astype(np.uint16).take(leaders.searchsorted(np.arange(width)))
        table = table.take(highest)
        down = np.bincount(table)
        sizes = down * used.sum(axis=1)
        if max(sizes.sum() / _ENTRIES_PER_ROW, len(tables) * _ROWS_PER_TABLE) > len(pairs):
            return None

        order, starts = np.argsort(table, kind="stable"), np.empty(group.levels, np.int32)
        starts[order] = np.arange(group.levels) + np.repeat(
            np.cumsum(sizes - down) - (sizes - down), down
        )
        column = np.zeros((width, width), np.int32)
        column[leaders] = ((np.cumsum(used, axis=1) - 1) * down[:, None])[table_of_leader]
        places = group.per_row(starts)
        places += column.take(pairs)
        groups = np.split(order, np.cumsum(down)[:-1])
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
        spans = side_by_side(map(mul, map(len, self.groups), map(len, self.patterns)))
        sums, is_used = np.empty((len(values), spans[-1].stop)), np.diff(onto.indptr) > 0
        for row, each in zip(sums, map(times, values, weights), strict=True):
            row[:] = summed_at(self.places, len(row), each)
        places, squares, end = [], [], self.width * len(values)
        for groups, patterns, span in zip(self.groups, self.patterns, spans, strict=True):
            value, pattern = np.nonzero(is_used[:end].reshape(-1, self.width)[:, patterns])
            at: list[IntArray] = [self.width * value + patterns[pattern]]
            pieces = [sums[:, span].reshape(len(values), -1, len(groups))[value, pattern]]
            if summed is not None:
                used, own = narrowed(summed[groups], 0, len(groups))
                pieces.append(own.toarray().T)
                at.append(end + used)
            if dense is not None:
                pieces.append(dense.take(groups, axis=0).T)
                at.append(np.arange(onto.shape[0] - dense.shape[1], onto.shape[0]))
            table = np.vstack(pieces) if pieces[1:] else pieces[0]
            places.append(np.concatenate(at))
            squares.append(table @ table.T)
        return carried_onto(onto, places, squares)
