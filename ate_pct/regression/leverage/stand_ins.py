"""A few rows that stand in for a cluster's own, from cross-products that add up over any parts.

A wide effect is not given a row for each level. Repeated products of the hat matrix with other
columns show what matters of it, as in Lanczos's method.
"""

from __future__ import annotations

import zlib
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ate_pct import memory
from ate_pct.arrays import BoolArray, Factor, FloatArray, crossed
from ate_pct.regression.block import Block, Part
from ate_pct.regression.graph import connected_sets
from ate_pct.regression.leverage.batches import summed
from ate_pct.regression.leverage.borrowing import OutOfReach
from ate_pct.regression.matrices import Sparse, from_dense, orthonormal_terms, sum_dense
from ate_pct.regression.model import Model
from ate_pct.regression.rank import factorise
from ate_pct.regression.sparse import BlockBuilder

POWERS = 4  # of the hat matrix, times the residuals
DEPTH = 3  # the powers of a large effect's projection, from the zeroth, times all columns
_ROUNDING = 1e-13  # of a sum of squares, beside that of all clusters
_DENSE_ENTRIES = 8_000_000  # in a block whose columns are written out


class StandIn(NamedTuple):
    rows: FloatArray  # of the combinations
    hat: FloatArray | float  # a large effect's part in the cluster's block of the hat matrix
    links: FloatArray  # their inner products with another cluster's are its part between the two


@dataclass(frozen=True)
class _StandIns:
    builder: BlockBuilder
    mixing: FloatArray | None
    # Combinations of a block's columns: ones less any large effects, orthonormal ones, residuals.
    onto: FloatArray

    def _block(self, model: Model) -> Block:
        return replace(self.builder, connected=False).block(Part(model)).rebased(self.mixing)


@dataclass(frozen=True)
class WithinUnits(_StandIns):
    """No large effect crosses the clusters, so each one meets few of a block's columns."""

    is_wide: BoolArray  # the columns of wide effects

    def products(self, model: Model, cluster: Factor) -> Sparse:
        """A row for each cluster: its cross-products, flattened, and then the columns' scales.

        The model holds whole units, of which some are in no cluster.
        """
        width = len(self.onto)
        size = width * (width + 1)
        found = [Sparse((1, size))] * cluster.levels
        for at, rows in cluster.rows_by_level():
            products = self._block(model.take(rows)).products()
            used = np.flatnonzero(products.squares)
            gram = np.asarray(products.gram[np.ix_(used, used)])
            table = from_dense(np.vstack([gram, products.scale[used]]))
            starts = np.repeat(np.append(used, width) * width, np.diff(table.indptr))
            found[at] = Sparse(
                (table.data, starts + used[table.indices], [0, table.nnz]), (1, size)
            )
        return sparse.vstack([Sparse((0, size)), *found], format="csr")

    def rows(self, products: Sparse, at: int) -> StandIn:
        own = slice(*products.indptr[at : at + 2])
        down, across = np.divmod(products.indices[own], len(self.onto))
        used = np.unique(across)
        places = (used.searchsorted(down), used.searchsorted(across))
        table = Sparse((products.data[own], places), (len(used) + 1, len(used)))
        gram, scale, onto = table[:-1], table[-1:].toarray()[0], self.onto[used]
        narrow = np.flatnonzero(~self.is_wide[used])
        spanning = 1.0 * (narrow[:, None] == np.arange(len(used)))
        if len(narrow) < len(used):
            powers = [onto[:, -1]]
            for _ in range(POWERS):
                powers.append(onto[:, 1:-1] @ ((gram @ powers[-1]) @ onto[:, 1:-1]))
            spanning = np.vstack([spanning, onto[:, 0], powers])
        with_all = spanning @ gram
        among = with_all @ spanning.T
        factors = factorise(among, spanning**2 @ scale)
        rows = factors.root[factors.kept] @ with_all @ onto
        return StandIn(rows, 0.0, rows[:, :0])


@dataclass(frozen=True)
class AcrossUnits(_StandIns):
    """A large effect crosses the clusters. Removing it mixes the columns, so they are dense.

    Its levels link the clusters. They are too many to keep, so each goes to one of some slots,
    with a random sign. That keeps the clusters' inner products but for a little noise.
    """

    across: int  # its position
    slots: int
    sizes: FloatArray  # each combination's sum of squares in all clusters

    def products(self, model: Model, cluster: Factor) -> FloatArray:
        """Per cluster and power of the effect's projection: cross-products, and sums by slot."""
        width, large = self.onto.shape[1], model.absorbed[: self.builder.large]
        sets = connected_sets([each.factor.compact() for each in large])
        found = np.zeros((cluster.levels, DEPTH * (2 * width + self.slots), width))
        runs = (np.cumsum(sets.totals()) * width // _DENSE_ENTRIES).astype(int)
        # Parts number their levels alike, and must not give them the same slots and signs.
        random = np.random.default_rng(zlib.crc32(np.ascontiguousarray(cluster.codes).data))
        for _, rows in Factor.of(runs).take(sets.codes).rows_by_level():
            size = 24.0 * len(rows) * width
            memory.require(size, "The leverages need", "Use fewer cells.", OutOfReach)
            self._add(found, model.take(rows), cluster.take(rows), random)
        return found

    def _add(
        self, found: FloatArray, model: Model, cluster: Factor, random: np.random.Generator
    ) -> None:
        effect, weights = model.absorbed[self.across], model.solver_row_weights
        columns = self._block(model).combine(self.onto)
        columns[:, 0], basis = 1, [values for _, values in orthonormal_terms(effect, weights)]
        pairs = crossed([effect.factor, Factor(cluster.codes + 1, cluster.levels + 1)])
        # For each level in each cluster: the columns on the basis, and the basis on itself.
        sums = np.stack([sum_dense(pairs, weights * each, columns) for each in basis], axis=1)
        shares = np.transpose([[pairs.totals(weights * a * b) for a in basis] for b in basis])
        level = Factor.of(pairs.per_level(effect.factor.codes))
        drawn = random.permutation(max(level.levels * len(basis), self.slots))
        slots = drawn[: level.levels * len(basis)].reshape(-1, len(basis)) % self.slots
        signs = random.choice([-1.0, 1.0], slots.shape)
        for at, own in Factor(pairs.per_level(cluster.codes), cluster.levels).rows_by_level():
            (powers, links), levels = self._split(found[at]), level.codes[own]
            slot, first = Factor(slots[levels].ravel(), self.slots), sums[own]
            moved = first
            for power in range(2 * DEPTH - 1):
                powers[power + 1] += summed(first, moved)
                if power < DEPTH:
                    links[power] += sum_dense(
                        slot, signs[levels].ravel(), moved.reshape(-1, columns.shape[1])
                    )
                moved = np.einsum("pij,pjc->pic", shares[own], moved)
        columns *= np.sqrt(weights[:, None])
        for at, own in cluster.rows_by_level():
            self._split(found[at])[0][0] += (mine := columns[own]).T @ mine

    def _split(self, products: FloatArray) -> tuple[FloatArray, FloatArray]:
        width = products.shape[1]
        powers, links = np.split(products, [2 * DEPTH * width])
        return powers.reshape(-1, width, width), links.reshape(DEPTH, -1, width)

    def rows(self, products: FloatArray, at: int) -> StandIn:
        (powers, links), lengths, depths = (
            self._split(products[at]),
            np.sqrt(self.sizes),
            range(DEPTH),
        )
        powers = powers / np.outer(lengths, lengths)
        gram, hat = (
            np.block([[powers[i + j + k] for j in depths] for i in depths]) for k in (0, 1)
        )
        values, vectors = np.linalg.eigh(gram)
        back = vectors[:, values > _ROUNDING] / np.sqrt(values[values > _ROUNDING])
        rows = back.T @ gram[:, : len(lengths)] * lengths
        return StandIn(rows, back.T @ hat @ back, back.T @ np.hstack(list(links / lengths)).T)
