"""Functions and subscripts of matrices."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ate_pct.stata.data.values import MISSING, Values, is_text
from ate_pct.stata.errors import StataError, UnsupportedError
from ate_pct.stata.expressions.operators import (
    Operand,
    as_matrix,
    conformability_error,
    numeric,
    plain,
)
from ate_pct.stata.matrix import Matrix


def positions(matrix: Matrix, axis: int, index: Values) -> Values:
    """Row or column numbers, from numbers or names; missing for an unknown name."""
    if is_text(index):
        return np.array([matrix.position(axis, name) or MISSING for name in index], float)
    return np.trunc(index)


def element(matrix: Operand, row: Operand, column: Operand) -> Values:
    """An element of a matrix; missing if the position lies outside it."""
    table = as_matrix(matrix)
    i, j = np.broadcast_arrays(positions(table, 0, plain(row)), positions(table, 1, plain(column)))
    inside = (i >= 1) & (i <= len(table.rows)) & (j >= 1) & (j <= len(table.columns))
    found = np.full(len(inside), MISSING)
    found[inside] = table.values[i[inside].astype(int) - 1, j[inside].astype(int) - 1]
    return found


def submatrix(matrix: Matrix, *spans: list[Values]) -> Matrix:
    """Each span holds its first position and, unless it runs to the end, its last."""
    cuts = []
    for axis, span in enumerate(spans):
        size = matrix.values.shape[axis]
        first, last = [*(positions(matrix, axis, end)[0] for end in span), size][:2]
        if not 1 <= first <= last <= size:
            raise conformability_error()
        cuts.append(slice(int(first) - 1, int(last)))
    return Matrix(matrix.values[cuts[0], cuts[1]], matrix.rows[cuts[0]], matrix.columns[cuts[1]])


def _constant(rows: Operand, columns: Operand, value: Operand) -> Matrix:
    shape = numeric(rows)[0], numeric(columns)[0]
    if not all(1 <= size <= 11_000 for size in shape):
        raise StataError(915, "a matrix has from 1 to 11,000 rows and columns.")
    return Matrix.of(np.full((int(shape[0]), int(shape[1])), numeric(value)[0]))


def _diagonal(matrix: Operand) -> Matrix:
    table = as_matrix(matrix)
    if len(table.rows) != len(table.columns):
        raise conformability_error()
    return Matrix.of(np.diag(table.values), columns=table.columns)


def _square(matrix: Operand) -> Values:
    values = as_matrix(matrix).values
    if len(values) != len(values.T):
        raise conformability_error()
    if (values >= MISSING).any():
        raise StataError(504, "matrix has missing values.")
    return values


def _inverse(matrix: Operand) -> Matrix:
    table, values = as_matrix(matrix), _square(matrix)
    scale = np.sqrt(np.abs(values).max(axis=1))
    if not scale.all() or np.linalg.matrix_rank(values / np.outer(scale, scale)) < len(values):
        raise UnsupportedError(504, "the inverse of a singular matrix is not supported.")
    return Matrix(np.linalg.inv(values), table.columns, table.rows)


# The number of arguments, and the function.
MATRIX_FUNCTIONS: dict[str, tuple[int, Callable[..., Operand]]] = {
    "J": (3, _constant),
    "I": (1, lambda size: Matrix.of(np.eye(len(_constant(size, size, size).rows)))),
    "inv": (1, _inverse),
    "invsym": (1, _inverse),
    "trace": (1, lambda matrix: np.array([np.trace(_square(matrix))])),
    "el": (3, element),
    "vecdiag": (1, _diagonal),
    "rowsof": (1, lambda matrix: np.array([len(as_matrix(matrix).rows)], float)),
    "colsof": (1, lambda matrix: np.array([len(as_matrix(matrix).columns)], float)),
    "rownumb": (2, lambda matrix, name: positions(as_matrix(matrix), 0, plain(name))),
    "colnumb": (2, lambda matrix, name: positions(as_matrix(matrix), 1, plain(name))),
}
