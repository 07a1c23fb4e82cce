"""A few rows that stand in for a cluster's own, from cross-products that add up over any parts.

A wide effect is not given a row for each level. Repeated products of the hat matrix with the
residuals show what matters of it, as in Lanczos's method.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from scipy import sparse

from ate_pct import memory
from ate_pct.arrays import BoolArray, Factor, FloatArray, IntArray, crossed
from ate_pct.regression.block import Block, Part
from ate_pct.regression.graph import connected_sets
from ate_pct.regression.leverage.batches import square_root
from ate_pct.regression.leverage.borrowing import OutOfReach
from ate_pct.regression.matrices import Sparse, from_dense, orthonormal_terms, sum_dense
from ate_pct.regression.model import Model, side_by_side
from ate_pct.regression.rank import factorise
from ate_pct.regression.sparse import BlockBuilder

POWERS = 4  # of the hat matrix
_DENSE_ENTRIES = 8_000_000  # in a block whose columns are written out


@dataclass(frozen=True)
class _Columns:
    builder: BlockBuilder
    mixing: FloatArray | None
    # Combinations of a block's columns: ones less any large effects, orthonormal ones, residuals.
    onto: FloatArray

    def _block(self, model: Model) -> Block:
        return replace(self.builder, connected=False).block(Part(model)).rebased(self.mixing)


@dataclass(frozen=True)
class WithinUnits(_Columns):
    """No large effect crosses the clusters, so each one meets few of a block's columns."""

    is_wide: BoolArray  # the columns of wide effects

    def products(self, model: Model, cluster: Factor) -> Sparse:
        """A row for each cluster: its cross-products, flattened, and then the columns' scales.

        The model holds whole units, of which some are in no cluster.
        """
        width = len(self.onto)
        size = width * (width + 1)
        found = [Sparse((1, size))] * cluster.levels
        for at, rows in _rows_by_level(cluster):
            products = self._block(model.take(rows)).products()
            used = np.flatnonzero(products.squares)
            gram = np.asarray(products.gram[np.ix_(used, used)])
            table = from_dense(np.vstack([gram, products.scale[used]]))
            starts = np.repeat(np.append(used, width) * width, np.diff(table.indptr))
            found[at] = Sparse(
                (table.data, starts + used[table.indices], [0, table.nnz]), (1, size)
            )
        return sparse.vstack([Sparse((0, size)), *found], format="csr")

    def rows(self, products: Sparse, at: int) -> tuple[FloatArray, FloatArray | float]:
        """One cluster's rows of the combinations, and the hat matrix's part that these lack."""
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
            spanning = np.vstack([spanning, powers])
        with_all = spanning @ gram
        among = with_all @ spanning.T
        factors = factorise(among, spanning**2 @ scale)
        return factors.root[factors.kept] @ with_all @ onto, 0.0


@dataclass(frozen=True)
class AcrossUnits(_Columns):
    """A large effect crosses the clusters. Removing it mixes the columns, so they are dense."""

    across: int  # its position
    sizes: FloatArray  # each combination's sum of squares in all clusters

    def products(self, model: Model, cluster: Factor) -> FloatArray:
        """For each cluster the cross-products, and the part of them that the effect explains."""
        known, large = self.onto.shape[1], model.absorbed[: self.builder.large]
        sets, width = connected_sets([each.factor.compact() for each in large]), known + POWERS
        found = np.zeros((cluster.levels, 2, width, width))
        runs = (np.cumsum(sets.totals()) * width // _DENSE_ENTRIES).astype(int)
        for _, rows in _rows_by_level(Factor.of(runs).take(sets.codes)):
            if not memory.fits(size := 24.0 * len(rows) * width):
                raise OutOfReach(
                    f"The leverages need about {memory.gigabytes(size)}, but "
                    f"{memory.gigabytes(memory.available())} is free. Use fewer cells."
                )
            some, of_rows = model.take(rows), cluster.take(rows)
            effect, weights = some.absorbed[self.across], some.solver_row_weights
            columns = self._block(some).combine(np.pad(self.onto, ((0, 0), (0, POWERS))))
            columns[:, 0], basis = 1, [values for _, values in orthonormal_terms(effect, weights)]
            pairs = crossed([effect.factor, Factor(of_rows.codes + 1, of_rows.levels + 1)])
            of_pairs = Factor(pairs.per_level(of_rows.codes), cluster.levels)
            for at, values in product(range(known, width), basis):
                on_pairs = pairs.totals(weights * values * columns[:, at - 1])
                columns[:, at] += values * on_pairs.take(pairs.codes)
            for values in basis:
                _add_products(found[:, 1], sum_dense(pairs, weights * values, columns), of_pairs)
            columns *= np.sqrt(weights[:, None])
            _add_products(found[:, 0], columns, of_rows)
        return found

    def rows(self, products: FloatArray, at: int) -> tuple[FloatArray, FloatArray | float]:
        """As in `WithinUnits`."""
        (own, explained), sizes = products[at], np.pad(self.sizes, (0, POWERS), "edge")
        rows = square_root(own[None], sizes[None])[0]
        back = np.linalg.pinv(rows / np.sqrt(sizes)) / np.sqrt(sizes[:, None])
        return rows[:, :-POWERS], back.T @ explained @ back


def _add_products(products: FloatArray, columns: FloatArray, cluster: Factor) -> None:
    for at, rows in _rows_by_level(cluster):
        own = columns[rows]
        products[at] += own.T @ own


def _rows_by_level(factor: Factor) -> Iterator[tuple[int, IntArray]]:
    rows = np.flatnonzero(factor.codes >= 0)
    codes = factor.codes[rows].astype(np.min_scalar_type(factor.levels))
    order = rows[np.argsort(codes, kind="stable")]
    spans = enumerate(side_by_side(factor.totals().astype(int)))
    return ((at, order[span]) for at, span in spans if span.stop > span.start)
