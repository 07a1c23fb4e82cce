"""Which levels of several factors are joined by the rows that they share."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ate_pct.arrays import Factor, IntArray

_SAMPLED_PER_LEVEL = 4
_ROWS_TO_JOIN = 20  # per level


def connected_sets(factors: Sequence[Factor]) -> Factor:
    """The smallest sets of rows that split no level of any factor. Every level must occur."""
    sets = factors[0]
    for factor in factors[1:]:
        sets, joined = joined_levels(sets, factor)
        sets = joined.take(sets.codes)
    return sets


def joined_levels(first: Factor, second: Factor) -> tuple[Factor, Factor]:
    """The factor with fewer levels, and the connected set of each of its levels."""
    small, large = sorted((first, second), key=lambda factor: factor.levels)
    if len(small.codes) > 8 * (head := _ROWS_TO_JOIN * large.levels):
        # Where the first rows join all levels already, the others cannot matter.
        joined = joined_levels(small.take(slice(head)), large.take(slice(head)))[1]
        if joined.levels == 1:
            return small, joined
    # A level of the large factor ties all its levels of the small one to one of them.
    anchors, sample = large.per_level(small.codes), _SAMPLED_PER_LEVEL * small.levels
    if len(small.codes) <= 2 * sample:
        return small, _components(small.codes, anchors.take(large.codes), small.levels)
    # A sample of the rows makes most of the joins, and leaves few rows to sort.
    rows = np.random.default_rng(0).integers(len(small.codes), size=sample)
    rough = _components(small.codes[rows], anchors[large.codes[rows]], small.levels)
    ends, ties = rough.take(small.codes), rough.take(anchors).take(large.codes)
    return small, _components(ends.codes, ties.codes, rough.levels).take(rough.codes)


def _components(first: IntArray, second: IntArray, nodes: int) -> Factor:
    apart = np.flatnonzero(first != second)
    edges = (np.ones(len(apart), bool), (first[apart], second[apart]))
    count, labels = connected_components(sparse.csr_array(edges, (nodes, nodes)), directed=False)
    return Factor(labels, int(count))
