"""Sparse matrices made from codes, and their cross-products."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from ate_pct.arrays import Factor, FloatArray, IntArray, Rows, table_of
from ate_pct.regression.model import Absorbed, Mixed, side_by_side
from ate_pct.wide import Matrix, Wide, is_wide, matrix, thinned

Sparse: TypeAlias = sparse.csr_array
Term: TypeAlias = tuple[Factor, FloatArray | None]  # indicator columns, times the values if any

# The rows in a dense piece of a cross-product.
_FEWEST_ROWS, _MOST_ROWS = 128, 2048
# How many multiplications BLAS does in the time that a sparse product does one.
_DENSE_ADVANTAGE = 30
# And how many a sparse matrix does with a dense one.
_HALF_DENSE_ADVANTAGE = 4
_CACHED_ROWS = 16_384
# So few dense columns are quicker taken one at a time than row by row.
FEW_COLUMNS = 3


def indicators(rows: int, terms: Sequence[Term]) -> Sparse:
    """Each term's indicator columns side by side, times its values where it has any."""
    if len(terms) == 1:
        return _of_one_term(*terms[0])
    columns = np.empty((rows, len(terms)), np.int32)
    data = np.empty((rows, len(terms)))
    width = 0
    for j, (factor, values) in enumerate(terms):
        codes, entries = factor.codes, 1.0 if values is None else values
        if codes.min(initial=0) < 0:
            codes, entries = np.maximum(codes, 0), (codes >= 0) * entries
        columns[:, j], data[:, j] = codes + width, entries
        width += factor.levels
    if not width:
        return Sparse((rows, 0))
    starts = np.arange(rows + 1, dtype=np.int32) * len(terms)
    matrix = Sparse((data.ravel(), columns.ravel(), starts), shape=(rows, width))
    if not data.all():
        matrix.eliminate_zeros()
    return matrix


def _of_one_term(factor: Factor, values: FloatArray | None) -> Sparse:
    codes, rows = factor.codes, len(factor.codes)
    filled = codes >= 0 if values is None else (codes >= 0) & (values != 0)
    at: Rows = slice(None)
    if filled.all():
        starts = np.arange(rows + 1, dtype=np.int32)
    else:
        starts, at = np.zeros(rows + 1, np.int32), np.flatnonzero(filled)
        np.cumsum(filled, out=starts[1:])
    columns = codes[at].astype(np.int32, copy=False)
    data = np.ones(len(columns)) if values is None else values[at].astype(float, copy=False)
    return Sparse((data, columns, starts), shape=(rows, factor.levels))


def term_products(
    left: Sequence[Term], right: Sequence[Term], weights: FloatArray | None
) -> FloatArray:
    """The weighted cross-products of two sets of `indicators`, as tables of counts."""
    down, across = (side_by_side(factor.levels for factor, _ in terms) for terms in (left, right))
    products = np.zeros([sum(factor.levels for factor, _ in terms) for terms in (left, right)])
    for i, (factor, values) in enumerate(left):
        weighted = times(weights, values)
        for j, (other, theirs) in enumerate(right):
            table = products[down[i], across[j]]
            if left is right and j < i:
                table[:] = products[down[j], across[i]].T
            elif other is factor:
                np.fill_diagonal(table, factor.totals(times(weighted, theirs)))
            else:
                table[:] = table_of(factor, other, times(weighted, theirs))
    return products


def times(first: FloatArray | None, second: FloatArray | None) -> Any:
    """Their product, where None stands for ones."""
    return second if first is None else first if second is None else first * second


def summing(factor: Factor, values: FloatArray | None) -> Sparse:
    """The matrix that sums rows, times `values`, by level."""
    return _summing_by_column(factor, values).tocsr()


def _summing_by_column(factor: Factor, values: FloatArray | None) -> sparse.csc_array:
    rows = len(factor.codes)
    data = np.ones(rows) if values is None else values
    starts = np.arange(rows + 1, dtype=np.int32)
    return sparse.csc_array((data, factor.codes, starts), shape=(factor.levels, rows))


def sum_dense(factor: Factor | None, values: FloatArray | None, columns: FloatArray) -> FloatArray:
    """``summing(factor, values) @ columns``. Without a factor each row stands alone."""
    if factor is None:
        return columns.copy() if values is None else columns * values[:, None]
    if factor.codes.min(initial=0) < 0:
        return sum_dense(Factor(factor.codes + 1, factor.levels + 1), values, columns)[1:]
    if columns.shape[1] > FEW_COLUMNS and columns.flags.c_contiguous:
        return _summing_by_column(factor, values) @ columns
    summing, sums = _summing_by_column(factor, values), np.empty((factor.levels, columns.shape[1]))
    for at, column in enumerate(columns.T):
        sums[:, at] = summing @ column
    return sums


def sum_mixed(factor: Factor, values: FloatArray | None, columns: Mixed) -> FloatArray:
    """Dense and coded columns times `values`, summed by level."""
    sums, dense = np.empty((factor.levels, columns.shape[1])), columns.is_dense
    sums[:, dense] = sum_dense(factor, values, columns.dense)
    sums[:, ~dense] = term_products([(factor, values)], columns.terms, None)
    return sums


def sum_sparse(factor: Factor | None, values: FloatArray | None, matrix: Sparse) -> Sparse:
    """`sum_dense` for a sparse matrix. It reads the rows in order, since jumping is slow."""
    if factor is None:
        return matrix if values is None else scale_rows(matrix, values)
    codes, shape = factor.codes, (factor.levels, matrix.shape[1])
    crowded = shape[0] * shape[1] <= matrix.nnz
    if not crowded and factor.is_sorted:
        rows = np.arange(len(codes), dtype=np.int32)
        firsts = np.searchsorted(codes, np.arange(shape[0] + 1, dtype=np.int32)).astype(np.int32)
        data = np.ones(len(codes)) if values is None else values
        return Sparse((data, rows, firsts), shape=(shape[0], len(codes))) @ matrix
    if crowded:
        lengths = np.diff(matrix.indptr)
        data = matrix.data if values is None else matrix.data * np.repeat(values, lengths)
        entries = sparse.coo_array((data, (np.repeat(codes, lengths), matrix.indices)), shape=shape)
        return from_dense(entries.toarray())
    # Two counting sorts, by column and by level, leave the entries to add next to each other.
    by_column = (matrix if values is None else scale_rows(matrix, values)).tocsc()
    levels = codes.astype(np.int32, copy=False)[by_column.indices]
    summed = sparse.csc_array((by_column.data, levels, by_column.indptr), shape=shape).tocsr()
    summed.sum_duplicates()
    return summed


def from_dense(table: FloatArray) -> Sparse:
    """Several times quicker than scipy's own conversion, which goes through coordinates."""
    filled = table != 0
    starts = np.zeros(len(table) + 1, np.int32)
    np.cumsum(np.count_nonzero(filled, axis=1), out=starts[1:])
    places = np.flatnonzero(filled)
    columns = np.tile(np.arange(table.shape[1], dtype=np.int32), len(table)).take(places)
    return Sparse((table.ravel().take(places), columns, starts), shape=table.shape)


def scale_rows(matrix: Sparse, values: FloatArray) -> Sparse:
    lengths = np.diff(matrix.indptr)
    data = matrix.data * (values if (lengths == 1).all() else np.repeat(values, lengths))
    return Sparse((data, matrix.indices, matrix.indptr), shape=matrix.shape)


def orthonormal_basis(effect: Absorbed, weights: FloatArray) -> Sparse:
    """Columns that span the effect and are orthonormal under the weights, level by level."""
    return indicators(len(weights), orthonormal_terms(effect, weights))


def orthonormal_terms(effect: Absorbed, weights: FloatArray | None) -> list[Term]:
    factor = effect.factor
    basis: list[FloatArray] = []
    if effect.intercept:
        basis.append(inverse_roots(factor.totals(weights)).take(factor.codes))
    for column in effect.slopes:
        size = left = factor.totals(times(weights, column**2))
        # Twice, because a year less its mean has lost digits.
        for earlier in basis * 2:
            column = (
                column - earlier * factor.totals(times(weights, earlier * column))[factor.codes]
            )
        if basis:
            left = factor.totals(times(weights, column**2))
        basis.append(column * inverse_roots(left, 1e-24 * size)[factor.codes])
    return [(factor, column) for column in basis]


def inverses(totals: FloatArray) -> FloatArray:
    """Zero where the total is."""
    return np.divide(1, totals, out=np.zeros(len(totals)), where=totals > 0)


def inverse_roots(squares: FloatArray, least: FloatArray | float = 0.0) -> FloatArray:
    """Zero where the squares are no more than `least`."""
    return np.divide(1, np.sqrt(squares), out=np.zeros(len(squares)), where=squares > least)


def cross_products(left: Sparse, right: Sparse) -> Matrix:
    """``left.T @ right``, which stays sparse if there are many columns and few of them meet."""
    rows, width = left.shape
    work = np.diff(left.indptr).astype(float) @ np.diff(right.indptr)
    if is_wide(width) and (work <= 30 * rows or rows <= width):
        first, second = matrix(left), matrix(right)
        if isinstance(first, Wide) and isinstance(second, Wide):
            return first.T @ second
    return thinned(cross(left, right))


def cross(left: Sparse, right: Sparse) -> FloatArray:
    """``left.T @ right``, dense.

    Long rows that end in the same column tend to share the rest too (the units of one cohort),
    so a run of them is a small dense matrix, which BLAS multiplies many times faster.
    """
    rows = left.shape[0]
    work = float(np.diff(left.indptr).astype(float) @ np.diff(right.indptr))
    if left is right and rows * left.shape[1] <= 2 * left.nnz:
        full = left.toarray()
        return full.T @ full
    narrow = right.shape[1] * max(left.nnz, rows) <= _HALF_DENSE_ADVANTAGE * work
    if narrow and left is not right and rows * right.shape[1] <= _HALF_DENSE_ADVANTAGE * right.nnz:
        return left.T @ right.toarray()
    if work <= 100 * rows:
        return _sparse_cross(left, right)
    filled = np.flatnonzero(np.diff(left.indptr))
    last = np.maximum.reduceat(left.indices, left.indptr[filled])
    # Sixteen bits get numpy's radix sort.
    by_last = np.argsort(last.astype(np.uint16) if left.shape[1] <= 2**16 else last, kind="stable")
    runs, same = _runs(last[by_last]), left is right
    left = left[filled[by_last]]
    right = left if same else right[filled[by_last]]
    lefts = [narrowed(left, *run) for run in runs]
    pairs = list(
        zip(lefts, lefts if same else [narrowed(right, *run) for run in runs], strict=True)
    )
    if (
        sum(a.shape[0] * a.shape[1] * b.shape[1] for (_, a), (_, b) in pairs)
        > _DENSE_ADVANTAGE * work
    ):
        return (left.T @ right).toarray()
    product = np.zeros((left.shape[1], right.shape[1]))
    for (down, a), (across, b) in pairs:
        piece = a.toarray()
        product[np.ix_(down, across)] += piece.T @ (piece if same else b.toarray())
    return product


def _sparse_cross(left: Sparse, right: Sparse) -> FloatArray:
    """A small product is summed over a few rows at a time, which stay in the cache."""
    if left.shape[1] * right.shape[1] > _CACHED_ROWS * 8 or left.shape[0] <= _CACHED_ROWS:
        return (left.T.tocsr() @ right).toarray()
    product = np.zeros((left.shape[1], right.shape[1]))
    for start in range(0, left.shape[0], _CACHED_ROWS):
        some = left[start : start + _CACHED_ROWS]
        other = some if left is right else right[start : start + _CACHED_ROWS]
        product += (some.T.tocsr() @ other).toarray()
    return product


def _runs(keys: IntArray) -> list[tuple[int, int]]:
    """Stretches of the sorted keys that end, where they can, at a change of key."""
    cuts = [0]
    while cuts[-1] < len(keys):
        key = keys[min(cuts[-1] + _FEWEST_ROWS, len(keys)) - 1]
        cuts.append(min(int(keys.searchsorted(key, "right")), cuts[-1] + _MOST_ROWS))
    return list(pairwise(cuts))


def narrowed(matrix: Sparse, start: int, stop: int) -> tuple[IntArray, Sparse]:
    """The columns that these rows use, and the rows in those columns alone."""
    bounds = matrix.indptr[start : stop + 1]
    entries = slice(bounds[0], bounds[-1])
    columns, used = matrix.indices[entries].astype(np.intp), np.zeros(matrix.shape[1], bool)
    used[columns] = True
    place, kept = np.cumsum(used, dtype=np.int32) - 1, np.flatnonzero(used)
    parts = (matrix.data[entries], place.take(columns), bounds - bounds[0])
    return kept, Sparse(parts, shape=(stop - start, len(kept)))
