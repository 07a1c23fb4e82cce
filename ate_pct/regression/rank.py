"""Cholesky factorisations that omit the columns that others span."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag, cho_solve, solve_triangular
from scipy.linalg.lapack import dpotrf, dpstrf, dtrtri
from scipy.sparse.csgraph import connected_components

from ate_pct.arrays import BoolArray, FloatArray, IntArray
from ate_pct.regression.matrices import inverse_roots
from ate_pct.wide import Matrix, Wide, is_crowded, matrix, outer

# A column is spanned when a unit-length combination of it and earlier columns, each scaled to
# unit size, has a sum of squares below this. Rounding leaves about 1e-15 there. Judging the
# combination, not the column alone, keeps a one-row cell beside large ones from slipping through.
TOLERANCE = 1e-12
_PANEL = 64
_NO_PART = 1e-6  # a smaller weight in a dependence is rounding


@dataclass(frozen=True)
class Factorisation:
    root: Matrix  # root.T @ root inverts the kept columns' cross-products
    kept: BoolArray
    dependences: FloatArray  # for each column that is not kept, a combination that is zero
    condition: float
    is_triangular: bool = True  # each row of `root` combines its own column and earlier ones

    @property
    def loses_digits(self) -> bool:
        """Whether one solve keeps fewer than about ten digits."""
        return self.condition > 1e5

    def residuals(self, columns: IntArray) -> FloatArray:
        """For each of these kept columns, the combination that leaves what is new in it."""
        return np.asarray(self.root[columns]).T / self.root.diagonal()[columns]


def factorise(gram: Matrix, scale: FloatArray) -> Factorisation:
    """Omits in order. `scale` is each column's sum of squares before any partialling out."""
    unit = inverse_roots(scale)
    gram = gram * unit * unit[:, None]
    found = _by_sets(gram.entries) if isinstance(gram, Wide) and not gram.left.size else None
    found = found or _in_order(np.asarray(gram))
    dependences = found.dependences * (np.abs(found.dependences) > _NO_PART)
    dependences *= np.where(unit > 0, unit, 1)
    return replace(found, root=found.root * unit, dependences=dependences)


def _in_order(gram: FloatArray, earlier: FloatArray | None = None) -> Factorisation:
    """Each column may stand for itself plus a row of `earlier` times other columns.

    The combinations then start with those other columns.
    """
    size, before = len(gram), 0 if earlier is None else earlier.shape[1]
    root = np.zeros((size, before + size))
    kept, dependences = np.zeros(size, bool), [np.empty((0, before + size))]
    condition = 1.0
    for start in range(0, size, _PANEL):
        stop = min(start + _PANEL, size)
        explained = gram[start:stop, :start] @ root[:start, before : before + start].T
        left = gram[start:stop, start:stop] - explained @ explained.T
        combinations = np.hstack([-explained @ root[:start, : before + start], np.eye(len(left))])
        if earlier is not None:
            combinations[:, :before] += earlier[start:stop]
        done = _all_kept(left, combinations)
        if done is not None:
            kept[start:stop], root[start:stop, : before + stop] = True, done
            condition = max(condition, np.einsum("ij,ij->i", done, done).max())
            continue
        for j, combination in enumerate(combinations):
            pivot, length = left[j, j], combination @ combination
            if pivot <= TOLERANCE * length:
                dependences.append(np.pad(combination, (0, size - stop)))
                continue
            kept[start + j] = True
            condition = max(condition, length / pivot)
            root[start + j, : before + stop] = combination / np.sqrt(pivot)
            ratio = left[j + 1 :, j, None] / pivot
            combinations[j + 1 :] -= ratio * combination
            left[j + 1 :, j + 1 :] -= ratio * left[j, j + 1 :]
    return Factorisation(root, kept, np.vstack(dependences), condition)


def _all_kept(left: FloatArray, combinations: FloatArray) -> FloatArray | None:
    """A panel's rows of the root in one step, unless some column in it is spanned."""
    lower, failed = dpotrf(left, lower=True)
    if failed:
        return None
    rows = dtrtri(lower, lower=True)[0] @ combinations
    return rows if np.einsum("ij,ij->i", rows, rows).max() < 1 / TOLERANCE else None


def _by_sets(gram: sparse.csr_array) -> Factorisation | None:
    """Small sets of columns one by one, and last the shared columns that link them.

    None where no few columns do that.
    """
    shared = _shared_columns(gram)
    while shared is not None:
        found = _with_shared_last(gram, shared)
        # To omit in order, each dependence must cost its last column. If it cost a shared one
        # instead, that last column joins the shared ones, which keep their order.
        involved = np.abs(found.dependences[:, ::-1]) > _NO_PART
        last = len(shared) - 1 - involved.argmax(axis=1)
        if not len(wrong := last[last != np.flatnonzero(~found.kept)]):
            return found
        shared[wrong] = True
        if is_crowded(0, 2 * int(shared.sum()), len(shared)):
            break
    return None


def _shared_columns(gram: sparse.csr_array) -> BoolArray | None:
    """Mark the columns with many entries, at the cut that leaves the root sparsest."""
    size, entries = gram.shape[0], np.diff(gram.indptr)

    def filled(shared: BoolArray) -> int:
        sizes = np.bincount(connected_components(gram[~shared][:, ~shared], directed=False)[1])
        return int(sizes @ sizes + shared.sum() * size)

    cuts = {int((entries > size / part).sum()): entries > size / part for part in (2, 8, 32, 128)}
    costs = [(filled(shared), shared) for shared in cuts.values() if not shared.all()]
    cost, shared = min(costs, key=lambda each: each[0], default=(size**2, None))
    return None if is_crowded(cost, 0, size) else shared


def _with_shared_last(gram: sparse.csr_array, shared: BoolArray) -> Factorisation:
    own, last = np.flatnonzero(~shared), np.flatnonzero(shared)
    labels = connected_components(gram[own][:, own], directed=False)[1]
    own, ends = own[np.argsort(labels, kind="stable")], np.cumsum(np.bincount(labels))
    ends = ends[np.append(np.diff(ends // _PANEL) > 0, True)]
    among = gram[own][:, own]
    panels = [_in_order(among[a:b, a:b].toarray()) for a, b in pairwise([0, *ends])]
    root = sparse.block_diag([sparse.csr_array(each.root) for each in panels], format="csr")
    explained = (root @ gram[own][:, last].toarray()).T
    rest = _in_order(gram[last][:, last].toarray() - explained @ explained.T, -explained @ root)

    root.resize((len(own), len(shared)))
    root = sparse.vstack([root, sparse.csr_array(rest.root)], format="csr")
    order, kept = np.append(own, last), np.concatenate([each.kept for each in (*panels, rest)])
    of_panels = block_diag(*(each.dependences for each in panels), np.zeros((0, len(last))))
    dependences, back = np.vstack([of_panels, rest.dependences]), np.argsort(order)
    return Factorisation(
        matrix(root[back][:, back]),
        kept[back],
        dependences[np.ix_(np.argsort(order[~kept]), back)],
        max(each.condition for each in (*panels, rest)),
        is_triangular=False,
    )


def whitening(cov: Matrix) -> Matrix:
    """W, where ``W @ cov @ W.T`` is the identity. Raises LinAlgError unless `cov` is definite."""
    if (found := sparse_whitening(cov)) is not None:
        return found
    lower = np.linalg.cholesky(cov)
    return solve_triangular(lower, np.eye(len(lower)), lower=True)


def sparse_whitening(cov: Matrix) -> Matrix | None:
    """Quickly, for a `Wide` that is clearly definite, as is its sparse part alone; else None."""
    if not isinstance(cov, Wide) or not isinstance(cov := (cov + cov.T) / 2, Wide):
        return None
    variances = cov.entries.diagonal()
    factors = factorise(matrix(cov.entries), np.maximum(variances, 0))
    if not factors.kept.all() or factors.condition * variances.max() > 1e8 * variances.min():
        return None
    left, right = factors.root @ cov.left, factors.root @ cov.right
    basis = np.linalg.qr(left)[0]
    added, directions = np.linalg.eigh((basis.T @ left) @ (right.T @ basis))
    if (added < 1e-8 - 1).any():
        return None
    basis = basis @ directions
    return factors.root + outer(basis * ((1 + added) ** -0.5 - 1), factors.root.T @ basis)


def semidefinite(cov: FloatArray) -> tuple[FloatArray, bool]:
    """A covariance with its negative eigenvalues zeroed, and whether any was beyond rounding."""
    values, vectors = np.linalg.eigh(cov)
    negative = values.min(initial=0) < -1e-10 * np.abs(values).max(initial=0)
    return (vectors * np.maximum(values, 0)) @ vectors.T, bool(negative)


def dense_inverse(
    gram: FloatArray, tolerance: float = TOLERANCE
) -> Callable[[FloatArray], FloatArray]:
    """Solves with the cross-products of unit columns, where it does not matter which go."""
    if gram.diagonal().max(initial=0) <= tolerance:  # LAPACK takes any positive first pivot
        return np.zeros_like
    upper, order, rank, _ = dpstrf(gram, tol=tolerance)
    upper, kept = np.asfortranarray(upper[:rank, :rank]), order[:rank] - 1

    def solve(right: FloatArray) -> FloatArray:
        solution = np.zeros_like(right)
        solution[kept] = cho_solve((upper, False), right[kept], check_finite=False)
        return solution

    return solve
