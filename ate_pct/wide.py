"""Matrices with thousands of columns, held as a sparse matrix plus one of low rank.

With an effect per site, each site's columns meet only each other and the few columns that all
sites share, such as the controls. Cross-products, their inverses and covariances then all have
this form, and take time in proportion to the sites. Narrow matrices stay plain arrays, and the
same expressions work on both.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from ate_pct.arrays import Factor, FloatArray, IntArray

Matrix: TypeAlias = Any  # an array, or a `Wide` that stands in for one

# Up to this many rows and columns, a plain array is the quicker.
_NARROW = 700


class Wide:
    """``entries + left @ right.T``. What has no quick form works on the full array."""

    ndim = 2
    __array_priority__ = 100  # so that an array's operators leave the work to these

    def __init__(self, entries: sparse.csr_array, left: FloatArray, right: FloatArray) -> None:
        self.entries, self.left, self.right = entries, left, right
        self.shape: tuple[int, int] = entries.shape

    def __len__(self) -> int:
        return self.shape[0]

    def __array__(self, dtype: Any = None, copy: Any = None) -> FloatArray:
        return self.copy()

    def copy(self) -> FloatArray:
        """The full array, which can be changed in place."""
        full, entries = self.left @ self.right.T, self.entries.tocoo()
        np.add.at(full, (entries.row, entries.col), entries.data)
        return full

    @property
    def T(self) -> Wide:
        return Wide(self.entries.T.tocsr(), self.right, self.left)

    def swapaxes(self, first: int, second: int) -> Wide:
        return self.T

    def diagonal(self) -> FloatArray:
        return self.entries.diagonal() + np.einsum("ij,ij->i", self.left, self.right)

    def nonzero(self) -> tuple[IntArray, ...]:
        return (self.copy() if self.left.size else self.entries).nonzero()

    def __getitem__(self, index: Any) -> Matrix:
        """Index as an array is: by numbers, slices, masks, np.ix_, or pairs of positions."""
        rows, columns = index if isinstance(index, tuple) else (index, slice(None))
        if np.ndim(rows) == np.ndim(columns) == 1:
            low_rank = np.einsum("ij,ij->i", self.left[rows], self.right[columns])
            return self.entries[rows, columns] + low_rank if len(low_rank) else low_rank
        down, across = (
            at if isinstance(at, slice) else np.arange(size)[np.ravel(at)]
            for at, size in zip((rows, columns), self.shape, strict=True)
        )
        taken = matrix(self.entries[down][:, across], self.left[down], self.right[across])
        if np.isscalar(rows) or np.isscalar(columns):
            single = tuple(0 if np.isscalar(at) else slice(None) for at in (rows, columns))
            return np.asarray(taken)[single]
        return taken

    def __add__(self, other: Any) -> Matrix:
        if not isinstance(other, Wide):
            return self.copy() + other
        sides = np.hstack([self.left, other.left]), np.hstack([self.right, other.right])
        return matrix(self.entries + other.entries, *sides)

    __radd__ = __add__

    def __neg__(self) -> Matrix:
        return Wide(-self.entries, -self.left, self.right)

    def __sub__(self, other: Any) -> Matrix:
        return self + -other

    def __rsub__(self, other: Any) -> Matrix:
        return -self + other

    def __mul__(self, factors: Any) -> Matrix:
        """Quick for a number, and for one factor per column or per row."""
        entries, left, right, shape = self.entries, self.left, self.right, np.shape(factors)
        if shape in ((), (len(self), 1)):
            by_row = np.broadcast_to(factors, (len(self), 1))
            scales, left = np.repeat(by_row, np.diff(entries.indptr)), left * by_row
        elif shape == self.shape[1:]:
            scales, right = factors[entries.indices], right * factors[:, None]
        elif isinstance(factors, Wide) and not (left.size or factors.left.size):
            return matrix(entries.multiply(factors.entries))
        else:
            return self.copy() * np.asarray(factors)
        scaled = (entries.data * scales, entries.indices.copy(), entries.indptr.copy())
        return Wide(sparse.csr_array(scaled, shape=self.shape), left, right)

    __rmul__ = __mul__

    def __truediv__(self, divisors: Any) -> Matrix:
        return self * np.divide(1, divisors)

    def __matmul__(self, other: Any) -> Matrix:
        if np.ndim(other) > 2:
            return self.copy() @ other
        if not isinstance(other, Wide):
            return self.entries @ other + self.left @ (self.right.T @ other)
        first, second = self.entries, other.entries
        # A long column times a long row would fill the product, so it joins the low rank.
        fill = np.bincount(first.indices, minlength=first.shape[1]) * np.diff(second.indptr)
        shared = np.flatnonzero(fill > 4 * (len(self) + other.shape[1]))
        if is_crowded(0, len(shared), max(len(self), other.shape[1])):
            return self @ other.copy()
        left = [self.left, self @ other.left]
        right = [second.T @ self.right, other.right]
        if len(shared):
            left.append(first[:, shared].toarray())
            right.append(second[shared].toarray().T)
            rest = np.delete(np.arange(len(fill)), shared)
            first, second = first[:, rest], second[rest]
        return matrix(first @ second, np.hstack(left), np.hstack(right))

    def __rmatmul__(self, other: FloatArray) -> FloatArray:
        if other.ndim > 2:
            return other @ self.copy()
        return other @ self.entries + (other @ self.left) @ self.right.T


def matrix(entries: Any, left: FloatArray | None = None, right: FloatArray | None = None) -> Matrix:
    """A sparse matrix, plus ``left @ right.T``, in whichever form is the quicker."""
    size = max(entries.shape)
    if left is None or right is None:
        left, right = (np.zeros((length, 0)) for length in entries.shape)
    if not is_wide(size):
        return entries.toarray() + left @ right.T if left.size else entries.toarray()
    if not (used := left.any(axis=0) & right.any(axis=0)).all():
        left, right = left[:, used], right[:, used]
    wide = Wide(sparse.csr_array(entries, dtype=float), left, right)
    return wide.copy() if is_crowded(entries.nnz, left.shape[1], size) else wide


def is_wide(size: int) -> bool:
    return size > _NARROW


def is_crowded(entries: int, rank: int, size: int) -> bool:
    """Whether a plain array is the quicker after all."""
    return 8 * entries > size**2 or 2 * rank > size


def thinned(full: FloatArray) -> Matrix:
    """An array in whichever form is the quicker."""
    size = max(full.shape)
    if not is_wide(size) or is_crowded(int(np.count_nonzero(full)), 0, size):
        return full
    return matrix(sparse.csr_array(full))


def placed(shape: tuple[int, int], rows: IntArray, columns: IntArray, values: FloatArray) -> Matrix:
    """Zero but for these entries. Those in the same place add up."""
    if is_wide(max(shape)):
        return matrix(sparse.csr_array((values, (rows, columns)), shape=shape))
    places = np.multiply(rows, shape[1], dtype=np.intp) + columns
    return np.bincount(places, values, shape[0] * shape[1]).reshape(shape)


def assembled(
    shape: tuple[int, int], pieces: Iterable[tuple[IntArray, IntArray, FloatArray]]
) -> Matrix:
    """The sum of small arrays, each given with its rows and columns."""
    if not is_wide(shape[1]):
        full = np.zeros(shape)
        for rows, columns, piece in pieces:
            full[np.ix_(rows, columns)] += piece
        return full
    found = []
    for rows, columns, piece in pieces:
        down, across = piece.nonzero()
        found.append((rows[down], columns[across], piece[down, across]))
    return placed(shape, *map(np.concatenate, zip(*found, strict=True)))


def by_level(level: Factor, values: FloatArray | float = 1.0) -> Matrix:
    """Each column has its one entry in the row of its level, or none where that is -1."""
    shape, inside = (level.levels, len(level.codes)), np.flatnonzero(level.codes >= 0)
    return placed(shape, level.codes[inside], inside, np.broadcast_to(values, shape[1])[inside])


def diagonal_matrix(values: FloatArray) -> Matrix:
    return by_level(Factor(np.arange(len(values)), len(values)), values)


def identity(size: int) -> Matrix:
    return diagonal_matrix(np.ones(size))


def outer(left: FloatArray, right: FloatArray) -> Matrix:
    """``left @ right.T``, for single vectors or a few columns each."""
    left, right = (each[:, None] if each.ndim == 1 else each for each in (left, right))
    if not is_wide(max(len(left), len(right))):
        return left @ right.T
    return matrix(sparse.csr_array((len(left), len(right))), left, right)


def identity_but(at: IntArray, columns: FloatArray) -> Matrix:
    """The identity, with these `columns` in place of those `at` some positions."""
    replaced = np.zeros_like(columns)
    replaced[at, np.arange(len(at))] = 1
    return diagonal_matrix(1 - replaced.sum(axis=1)) + outer(columns, replaced)


def with_diagonal(square: Matrix, values: FloatArray) -> Matrix:
    if not isinstance(square, Wide):
        return np.where(np.eye(len(square), dtype=bool), values, square)
    rest = values - np.einsum("ij,ij->i", square.left, square.right)
    entries = square.entries - sparse.diags_array(square.entries.diagonal())
    return Wide(sparse.csr_array(entries + sparse.diags_array(rest)), square.left, square.right)


def tidied(cov: Matrix) -> Matrix:
    """A covariance without the rounding that leaves it asymmetric, or a zero variance negative."""
    cov = cov if isinstance(cov, Wide) else (cov + cov.T) / 2
    variances = cov.diagonal()
    return with_diagonal(cov, np.maximum(variances, 0)) if (variances < 0).any() else cov


def within_sets(square: Matrix, labels: IntArray) -> Matrix:
    """Zero where the row's label differs from the column's."""
    sets = Factor.of(labels)
    if isinstance(square, Wide) and not is_crowded(int((sets.totals() ** 2).sum()), 0, len(labels)):
        member = by_level(sets)
        rows, columns = (member.T @ member).nonzero()
        return placed(square.shape, rows, columns, square[rows, columns])
    return np.asarray(square) * (labels[:, None] == labels)


def row_products(first: Matrix, second: Matrix) -> FloatArray:
    """The diagonal of ``first @ second.T``."""
    if not (isinstance(first, Wide) and isinstance(second, Wide)):
        return np.einsum("ij,ij->i", np.asarray(first), np.asarray(second))
    return (
        first.entries.multiply(second.entries).sum(axis=1)
        + row_products(first @ second.right, second.left)
        + row_products(first.left, second.entries @ first.right)
    )


def joined(blocks: Sequence[Sequence[Matrix]]) -> Matrix:
    """Join blocks into one matrix, as np.block does."""
    if not any(isinstance(block, Wide) for row in blocks for block in row):
        return np.block([list(row) for row in blocks])
    down = np.cumsum([0, *(len(row[0]) for row in blocks)])
    across = np.cumsum([0, *(block.shape[1] for block in blocks[0])])
    lefts, rights = [], []

    def padded(side: FloatArray, ends: IntArray, at: int) -> FloatArray:
        return np.pad(side, ((ends[at], ends[-1] - ends[at + 1]), (0, 0)))

    for i, row in enumerate(blocks):
        for j, block in enumerate(row):
            if isinstance(block, Wide):
                lefts.append(padded(block.left, down, i))
                rights.append(padded(block.right, across, j))
    entries = [
        [block.entries if isinstance(block, Wide) else sparse.csr_array(block) for block in row]
        for row in blocks
    ]
    return matrix(sparse.bmat(entries, format="csr"), np.hstack(lefts), np.hstack(rights))
