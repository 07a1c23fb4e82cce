"""Preconditioned conjugate gradients, for cross-products whose factor would fill in."""

from __future__ import annotations

from collections.abc import Callable
from threading import Event
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ate_pct.arrays import Factor, FloatArray, IntArray
from ate_pct.errors import AtePctError
from ate_pct.regression.matrices import Sparse, indicators
from ate_pct.regression.rank import TOLERANCE, dense_inverse
from ate_pct.regression.threads import in_threads, thread_count

Operator = Callable[[FloatArray], FloatArray]

MAX_ITERATIONS = 20_000
COARSEST = 500
# Bounds on the residual of the normal equations, for a column of unit size. With a singular
# matrix rounding can keep it above the first, and it then grows again: the second must be met.
_CONVERGED, _ROUNDING = 1e-13, 1e-10
# Only a well-conditioned system gets so far in so few steps, and its error is about its residual.
_HALFWAY, _CONVERGED_QUICKLY, _FEW_STEPS = 3e-6, 1e-11, 10
_PANEL = 16
# Merged columns that keep less of their size are spanned but for rounding, which must not grow.
_NEGLIGIBLE = 1e-9


class Iterated(NamedTuple):
    solution: FloatArray
    left: FloatArray  # of the right-hand side


def conjugate_gradients(
    times: Operator, precondition: Operator, right: FloatArray, enough: float = _CONVERGED
) -> Iterated:
    """Solve for each column of `right`."""
    found = _in_panels(
        lambda some: iterate(times, precondition, some, MAX_ITERATIONS, enough), right
    )
    if found is None:
        raise AtePctError(
            "Removing the fixed effects did not converge: they are too weakly connected, or "
            "the weights too uneven. Absorb fewer effects, or coarser ones."
        )
    return found


def in_few_steps(times: Operator, precondition: Operator, right: FloatArray) -> Iterated | None:
    """The same for a well-conditioned system, or else None. The operators take either precision.

    Single precision is twice as quick, and gives half of the digits. It is then used again on what
    that solution really leaves.
    """

    def solve(some: FloatArray) -> Iterated | None:
        def in_single(columns: FloatArray, enough: float) -> Iterated | None:
            return iterate(times, precondition, columns.astype(np.float32), _FEW_STEPS, enough)

        if (first := in_single(some, _HALFWAY)) is None:
            return None
        solution = first.solution.astype(float)
        second = in_single(some - times(solution), _CONVERGED_QUICKLY)
        # Single precision's rounding grows with the correction, which a weak link makes large.
        if second is None or np.linalg.norm(second.solution, axis=0).max() > 10 * _HALFWAY:
            return None
        return Iterated(solution + second.solution, second.left)

    return _in_panels(solve, right)


def _in_panels(
    solve: Callable[[FloatArray], Iterated | None], right: FloatArray
) -> Iterated | None:
    """A few columns at a time, on several threads. None once some have failed."""
    solution, left, threads = np.empty_like(right), np.empty_like(right), thread_count()
    width, failed = right.shape[1], Event()
    count = min(width, threads * -(-width // (_PANEL * threads)))

    def fill(columns: IntArray) -> None:
        if failed.is_set() or (found := solve(right[:, columns])) is None:
            failed.set()
        else:
            solution[:, columns], left[:, columns] = found

    list(in_threads(fill, np.array_split(np.arange(width), max(count, 1))))
    return None if failed.is_set() else Iterated(solution, left)


def iterate(
    times: Operator,
    precondition: Operator,
    right: FloatArray,
    limit: int,
    enough: float = _CONVERGED,
) -> Iterated | None:
    """The solution, if `limit` steps leave a residual that is small `enough`."""
    residual = np.array(right, order="C")
    solution, direction = np.zeros_like(residual), np.zeros_like(residual)
    width = right.shape[1]
    active, best, previous = np.ones(width, bool), np.full(width, np.inf), np.ones(width)
    for _ in range(limit):
        size = np.sqrt(_dots(residual, residual))
        best = np.minimum(best, size)
        active &= ~((size <= enough) | ((best <= _ROUNDING) & (size > 30 * best)))
        if not active.any():
            return Iterated(solution, residual)
        step = precondition(residual)
        progress = _dots(residual, step)
        direction *= np.divide(progress, previous, out=np.zeros_like(size), where=active)
        direction += step
        image = times(direction)
        curvature = _dots(direction, image)
        flat = active & ((curvature <= 0) | (progress <= 0))
        if (size[flat] > _ROUNDING).any():
            return None
        active &= ~flat
        length = np.divide(progress, curvature, out=np.zeros_like(size), where=active)
        solution += np.multiply(direction, length, out=step)
        residual -= np.multiply(image, length, out=image)
        previous = progress
    return None


def _dots(left: FloatArray, right: FloatArray) -> FloatArray:
    return np.einsum("ij,ij->j", left, right)


def jacobi(diagonal: FloatArray, tolerance: float = TOLERANCE) -> Operator:
    inverse = np.divide(1, diagonal, out=np.zeros(len(diagonal)), where=diagonal > tolerance)
    return lambda residual: residual * inverse.astype(residual.dtype, copy=False)[:, None]


def multilevel(matrix: Sparse, smooth: FloatArray, tolerance: float = TOLERANCE) -> Operator:
    """Jacobi's preconditioner, plus the same on ever larger groups of closely tied columns.

    Weakly connected effects converge slowly because whole groups of levels can move together at
    little cost. `smooth` is that move: the coefficients that add one to every row.
    """
    own = jacobi(matrix.diagonal(), tolerance)
    merge = _merging(matrix, smooth)
    if not merge.shape[1]:
        return own
    gather = merge.T.tocsr()
    merged = gather @ matrix @ merge
    if merge.shape[1] <= COARSEST:
        coarse = dense_inverse(merged.toarray(), _NEGLIGIBLE)
    else:
        coarse = multilevel(merged, gather @ smooth, _NEGLIGIBLE)

    def precondition(residual: FloatArray) -> FloatArray:
        step = merge @ coarse(gather @ residual)
        step += own(residual)
        return step

    return precondition


def _merging(matrix: Sparse, smooth: FloatArray) -> Sparse:
    """Orthonormal columns, each for a group in which every column joins its closest neighbour."""
    size, entries = len(smooth), matrix.tocoo()
    random, relax = np.random.default_rng(0), jacobi(1.4 * matrix.diagonal())
    # A few steps of Jacobi's iteration leave noise alike where columns are tied by many paths.
    noise = random.normal(size=(size, 6)) * smooth[:, None]
    for _ in range(10):
        noise -= relax(matrix @ noise)
    noise /= np.where(smooth > 0, smooth, 1)[:, None]
    distance = sum((each[entries.row] - each[entries.col]) ** 2 for each in noise.T.copy())
    tie = -entries.data * smooth[entries.row] * smooth[entries.col] / np.sqrt(distance + 1e-30)
    strongest = np.zeros(size)
    np.maximum.at(strongest, entries.row, tie)
    closest = np.flatnonzero((tie > 0) & (tie == strongest[entries.row]))
    neighbour = np.arange(size, dtype=np.int32)
    neighbour[entries.row[closest]] = entries.col[closest]
    edges = (np.ones(size), neighbour, np.arange(size + 1, dtype=np.int32))
    labels = connected_components(sparse.csr_array(edges, (size, size)), directed=False)[1]
    shared = np.bincount(labels) > 1
    groups = Factor(np.where(shared, np.cumsum(shared) - 1, -1)[labels], int(shared.sum()))
    lengths = np.sqrt(np.append(groups.totals(smooth**2), 1))
    return indicators(size, [(groups, smooth / lengths[groups.codes])])
