"""Solving with a large sparse cross-product matrix, by elimination for as long as it stays sparse.

The matrix may be singular, and its columns had unit size before anything was partialled out. A
column that others span gets a zero coefficient.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, reverse_cuthill_mckee
from scipy.sparse.linalg import SuperLU, splu

from ate_pct import memory
from ate_pct.arrays import BoolArray, FloatArray, IntArray
from ate_pct.regression.iterative import Operator, conjugate_gradients, multilevel
from ate_pct.regression.matrices import Sparse, scale_rows
from ate_pct.regression.rank import TOLERANCE, dense_inverse

# Columns that can be factorised as a dense matrix in a fraction of a second.
MAX_DENSE = 2_000
# So few columns are not worth eliminating one by one.
FEW = 300
# Unconnected sets of columns are factorised together, about this many columns at a time.
_BATCH = 64
# A column is eliminated if it has at most so many entries: first generously, then only where
# that can hardly fill anything in.
_ENTRIES = (48, 5)
# What is left is factorised if that multiplies its entries by no more than this.
MOST_FILL = 15
# The first, on the diagonal, keeps pivots from zero. Iteration corrects any error of either.
_SHIFT, _SPANNED = 1e-13, 1e-6


def solve_sparse(matrix: Sparse, right: FloatArray, smooth: FloatArray) -> FloatArray:
    """`right` holds cross-products with columns of unit size; `smooth` is as in `multilevel`."""
    labels = connected_components(matrix, directed=False)[1]
    sizes = np.bincount(labels)
    by_size = np.argsort(sizes, kind="stable")
    order = np.argsort(np.argsort(by_size)[labels], kind="stable")
    ends = np.cumsum(sizes[by_size])
    ends = ends[np.append(np.diff(ends // _BATCH) > 0, True)]
    matrix, solution = matrix[order][:, order], np.empty_like(right)
    for start, stop in zip([0, *ends[:-1]], ends, strict=True):
        at = order[start:stop]
        solution[at] = _solve_batch(matrix[start:stop, start:stop], right[at], smooth[at])
    return solution


@dataclass(frozen=True)
class _Round:
    """Columns that share no entry, and so are eliminated at once."""

    columns: IntArray
    pivots: FloatArray
    multipliers: Sparse  # a row for each, over all columns of the batch


def _solve_batch(matrix: Sparse, right: FloatArray, smooth: FloatArray) -> FloatArray:
    """Solve a few connected sets of columns. It overwrites `right`."""
    rounds, left, core = _eliminate(matrix)
    if not rounds:
        return _solve_core(core, right, smooth)
    order = np.concatenate([each.columns for each in rounds])
    lower = sparse.vstack([each.multipliers for each in rounds], format="csr").T.tocsr()
    lower = Sparse((lower.data, order[lower.indices], lower.indptr), shape=matrix.shape)
    for columns in (*(each.columns for each in rounds[1:]), left):
        right[columns] -= lower[columns] @ right
    solution = np.zeros_like(right)
    solution[left] = _solve_core(core, right[left], smooth[left])
    for each in reversed(rounds):
        own = right[each.columns] / each.pivots[:, None]
        solution[each.columns] = own - each.multipliers @ solution
    return solution


def _solve_core(matrix: Sparse, right: FloatArray, smooth: FloatArray) -> FloatArray:
    factor = _factor(matrix) if len(right) > MAX_DENSE // 2 else None
    if factor is None and len(right) <= MAX_DENSE:
        return dense_inverse(matrix.toarray())(right)
    return conjugate_gradients(matrix.dot, factor or multilevel(matrix, smooth), right).solution


def _factor(matrix: Sparse) -> Operator | None:
    """Almost the inverse, where the columns can be ordered so that they link to near ones only."""
    size, order = matrix.shape[0], reverse_cuthill_mckee(matrix, symmetric_mode=True)
    place, (down, across) = np.argsort(order), matrix.nonzero()
    reach = np.zeros(size, np.intp)
    np.maximum.at(reach, down, place[down] - place[across])
    if reach.sum() > MOST_FILL * matrix.nnz or not memory.fits(30.0 * reach.sum()):
        return None

    def factorised(diagonal: FloatArray) -> SuperLU:
        definite = (matrix + sparse.diags_array(diagonal)).tocsc()
        return splu(definite, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})

    # Columns that the others span are held at zero, or they would magnify the rounding.
    trial = factorised(np.full(size, _SHIFT))
    factor = factorised(_SHIFT + (trial.U.diagonal()[trial.perm_c] < _SPANNED))
    return lambda residual: np.ascontiguousarray(factor.solve(residual))


def _eliminate(matrix: Sparse) -> tuple[list[_Round], IntArray, Sparse]:
    """The rounds, the columns that are left, and their Schur complement."""
    width, rounds = matrix.shape[0], []
    left, random = np.arange(width), np.random.default_rng(0)
    for entries in _ENTRIES:
        while len(left) > FEW:
            pivots = matrix.diagonal()
            live = pivots > TOLERANCE
            chosen = _unconnected(matrix, live & (np.diff(matrix.indptr) <= entries), random)
            stay = np.flatnonzero(live & ~chosen)
            if len(stay) > 0.99 * len(left):
                break
            rows = matrix[np.flatnonzero(chosen)][:, stay]
            ratios = scale_rows(rows, 1 / pivots[chosen])
            reduced = matrix[stay][:, stay] - rows.T.tocsr() @ ratios
            if reduced.nnz > matrix.nnz:
                break
            entries_of = (ratios.data, left[stay][ratios.indices], ratios.indptr)
            multipliers = Sparse(entries_of, shape=(rows.shape[0], width))
            rounds.append(_Round(left[chosen], pivots[chosen], multipliers))
            matrix, left = reduced, left[stay]
    return rounds, left, matrix


def _unconnected(matrix: Sparse, eligible: BoolArray, random: np.random.Generator) -> BoolArray:
    """The eligible columns that have fewer entries than any eligible neighbour, ties by lot."""
    size = len(eligible)
    rank = np.where(eligible, np.diff(matrix.indptr) + random.permutation(size) / size, np.inf)
    lowest = np.minimum.reduceat(np.append(rank[matrix.indices], np.inf), matrix.indptr[:-1])
    return eligible & (rank == lowest)
