"""A model's columns less its largest absorbed effect, made dense a few rows at a time."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ate_pct.arrays import Factor, FloatArray, IntArray, crossed, distinct_per_level
from ate_pct.regression.columns import merged_effects, with_constant
from ate_pct.regression.matrices import Sparse, indicators, orthonormal_basis, scale_rows
from ate_pct.regression.model import Absorbed, Coded, Mixed, Model

# An effect that crosses the clusters is ordinary columns up to this width.
_NARROW = 100


@dataclass(frozen=True)
class EffectRoles:
    """How each absorbed effect is handled. The hat matrix is the same whichever is chosen."""

    removed: Absorbed | None  # level by level
    crossing: bool  # `removed` crosses the clusters, so it stays part of the hat matrix
    nested: Sequence[Absorbed]  # removed cluster by cluster
    kept: Sequence[Absorbed]  # as columns

    @classmethod
    def of(cls, model: Model, cluster: Factor | None) -> EffectRoles:
        nested: list[Absorbed] = []
        outer: list[Absorbed] = []
        for effect in with_constant(merged_effects(model)):
            (nested if cluster and effect.factor.nested_in(cluster) else outer).append(effect)
        if outer and outer[0].width > max(_NARROW, sum(effect.width for effect in nested)):
            return cls(outer[0], True, (), (*nested, *outer[1:]))
        return cls(nested[0] if nested else None, False, nested[1:], outer)

    @property
    def width(self) -> int:
        return sum(effect.width for effect in self.kept)

    def local_widths(self, cluster: Factor) -> FloatArray:
        """How many columns of a crossing effect, or of the `nested` ones, each cluster has."""
        widths = np.zeros(cluster.levels)
        for effect in [self.removed] if self.removed and self.crossing else self.nested:
            widths += (
                distinct_per_level(cluster, effect.factor) * effect.width / effect.factor.levels
            )
        return widths


class PartialledColumns:
    """Side by side: the kept effects, the regressors, ones; residuals; periods; local columns.

    Local columns are those of `nested` or of a crossing effect, renumbered within each cluster, so
    that there are few of them however many levels the effect has.
    """

    def __init__(
        self,
        model: Model,
        residuals: FloatArray,
        roles: EffectRoles,
        cluster: Factor,
        period: Factor | None,
    ) -> None:
        weights = model.solver_row_weights / model.solver_row_weights.mean()
        root, rows = np.sqrt(weights), model.rows

        def basis(*effects: Absorbed) -> Sparse:
            bases = [scale_rows(orthonormal_basis(each, weights), root) for each in effects]
            return sparse.hstack([Sparse((rows, 0)), *bases], format="csr")

        self.basis = basis(*filter(None, [roles.removed]))
        self.local = LocalColumns(self.basis if roles.crossing else basis(*roles.nested), cluster)
        self.regressors = slice(roles.width, roles.width + model.width)
        self.ones = self.regressors.stop
        self.residuals = self.ones + 1
        self.periods = slice(self.ones + 2, self.ones + 2 + (period.levels if period else 0))
        self.width = self.periods.stop + self.local.matrix.shape[1]

        # A dense column holds its place among the coded ones as a level that no row has.
        absent = np.full(rows, -1, np.int32)
        terms: list[tuple[Factor, FloatArray | None]] = []
        dense = []
        at: list[int] = []
        for block, place in Mixed(model.pieces).placed:
            if isinstance(block, Coded):
                terms.append((block.factor, root if block.values is None else root * block.values))
            elif block.shape[1]:
                terms.append((Factor(absent, block.shape[1]), None))
                dense.append(block - weights @ block / rows * model.has_constant)
                at += range(roles.width + place.start, roles.width + place.stop)
        self.dense_at = np.array([*at, self.ones, self.residuals])
        self.dense = np.column_stack([*dense, np.ones(rows), residuals]) * root[:, None]
        estimated = sparse.hstack([basis(*roles.kept), indicators(rows, terms)], format="csr")
        carried = [Sparse((rows, 2)), self.local.matrix]
        if period is not None:
            slot = crossed([cluster, period])
            carried.insert(
                1, indicators(rows, [(period, root / slot.totals(weights)[slot.codes] ** 0.5)])
            )
        self.coded = sparse.hstack([estimated, *carried], format="csr")

        self.squares = np.zeros(self.ones + 1)
        self.squares[: self.ones] = np.bincount(estimated.indices, estimated.data**2, self.ones)
        self.squares[at] = np.einsum("ij,ij->j", self.dense, self.dense)[:-2]
        onto = self.basis.T.tocsr()
        self.projection = onto @ (estimated if roles.crossing else self.coded)
        inside = self.dense[:, : len(at) if roles.crossing else None]
        inside -= self.basis @ (onto @ inside)

        # Rows whose last and first columns are the same tend to share the others too.
        self.order_key = _ends(estimated)
        if roles.removed is not None:
            self.order_key = _ends(self.projection[:, : self.ones])[:, _ends(self.basis)[0]]

    def densify(self, rows: IntArray) -> tuple[IntArray, FloatArray]:
        """The columns that these rows use, and their values there."""
        coded, basis = self.coded[rows], self.basis[rows]
        levels = Factor.of(basis.indices)
        projection = self.projection[levels.per_level(basis.indices)]
        used = np.zeros(self.width, bool)
        used[coded.indices] = used[projection.indices] = used[self.dense_at] = True
        place, size = np.cumsum(used, dtype=np.int32) - 1, int(used.sum())

        def renumbered(matrix: Sparse, columns: IntArray, width: int) -> Sparse:
            return Sparse((matrix.data, columns, matrix.indptr), shape=(matrix.shape[0], width))

        less = -renumbered(projection, place[projection.indices], size).toarray()
        values = renumbered(basis, levels.codes, levels.levels) @ less
        values[np.repeat(np.arange(len(rows)), np.diff(coded.indptr)), place[coded.indices]] += (
            coded.data
        )
        values[:, place[self.dense_at]] = self.dense[rows]
        return np.flatnonzero(used), values


class LocalColumns:
    """A matrix whose columns are renumbered from 0 within each cluster."""

    def __init__(self, matrix: Sparse, cluster: Factor) -> None:
        self.levels = matrix.shape[1]
        owner = np.repeat(cluster.codes, np.diff(matrix.indptr))
        pair = crossed([Factor(owner, cluster.levels), Factor(matrix.indices, self.levels)])
        counts = np.bincount(pair.per_level(owner), minlength=cluster.levels)
        self._starts = np.cumsum(counts) - counts
        self._originals = np.pad(pair.per_level(matrix.indices), (0, 1))
        renumbered = (matrix.data, pair.codes - self._starts[owner], matrix.indptr)
        self.matrix = Sparse(renumbered, shape=(matrix.shape[0], counts.max()))

    def originals(self, clusters: IntArray, columns: IntArray) -> IntArray:
        """Clusters x columns. Arbitrary for a column that the cluster lacks, which is all zero."""
        return self._originals.take(self._starts[clusters, None] + columns, mode="clip")


def _ends(matrix: Sparse) -> IntArray:
    """Each row's last column, and its first."""
    filled = np.flatnonzero(np.diff(matrix.indptr))
    ends = np.zeros((2, matrix.shape[0]), np.intp)
    for found, end in zip(ends, (np.maximum, np.minimum), strict=True):
        found[filled] = end.reduceat(matrix.indices, matrix.indptr[filled])
    return ends
