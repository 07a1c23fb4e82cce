"""Large effects, which a block of rows removes by itself instead of keeping them as columns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ate_pct import memory
from ate_pct.arrays import Factor, FloatArray
from ate_pct.regression import elimination
from ate_pct.regression.graph import connected_sets
from ate_pct.regression.iterative import Operator, conjugate_gradients, iterate, jacobi
from ate_pct.regression.matrices import (
    Sparse,
    Term,
    cross,
    indicators,
    onto_basis,
    orthonormal_terms,
    term_products,
)
from ate_pct.regression.model import Absorbed

# Forming and eliminating an entry of the cross-products takes as long as this many products in
# an iteration, and this many bytes.
FORMING_COST = 200
_FORMING_BYTES = 60
_MAX_TRIAL = 200
# With so few linked levels to a unit, sums through the units stay sparse.
_FEW_LINKS = 4
# Entries in a dense piece of work.
PIECE = 2_000_000


@dataclass(frozen=True)
class Units:
    """The effect that is removed level by level."""

    factor: Factor
    basis: Sparse  # orthonormal under the weights
    projection: Sparse  # of the coded columns on the basis


@dataclass(frozen=True)
class Linked:
    """The other large effects, whose levels the units link into one system of equations."""

    factors: tuple[Factor, ...]
    basis: Sparse  # each effect's own is orthonormal under the weights
    projection: Sparse  # of `basis` on the units' basis
    coefficients: FloatArray  # of the coded columns on `basis`, once the units are removed
    explained: FloatArray  # what that takes from the coded columns' cross-products

    def fitted(self, units: Units, coefficients: FloatArray) -> FloatArray:
        """`basis` less its projection on the units, times `coefficients`."""
        return self.basis @ coefficients - units.basis @ (self.projection @ coefficients)

    def summed(self, units: Units, on_basis: Sparse | None, on_units: Sparse | None) -> FloatArray:
        """Sums of the coded columns' fitted values on all effects, from those sums of the bases."""
        coefficients = self.coefficients
        if on_units is None:
            assert on_basis is not None
            return on_basis @ coefficients
        if np.diff(self.projection.indptr)[on_units.indices].sum() <= _FEW_LINKS * on_units.nnz:
            through_units = on_units @ self.projection
            net = -through_units if on_basis is None else on_basis - through_units
            return net @ coefficients + (on_units @ units.projection).toarray()
        shape = (on_units.shape[0], coefficients.shape[1])
        sums = np.zeros(shape) if on_basis is None else on_basis @ coefficients
        used = np.flatnonzero(np.bincount(on_units.indices))
        step = max(PIECE // max(shape[1], 1), 1)
        for start in range(0, len(used), step):
            some = used[start : start + step]
            own = units.projection[some].toarray() - self.projection[some] @ coefficients
            sums += (on_units if len(some) == on_units.shape[1] else on_units[:, some]) @ own
        return sums


def remove_effects(
    effects: Sequence[Absorbed],
    weights: FloatArray | None,
    terms: Sequence[Term],
    coded: Sparse,
    dense: FloatArray,
    dense_squares: FloatArray,
) -> tuple[Units, Linked | None]:
    """Regress the columns on the effects, and leave its residuals in `dense`.

    `terms` make `coded`. The first effect is the units.
    """
    rows = len(dense)
    row_weights = np.ones(rows) if weights is None else weights
    own = orthonormal_terms(effects[0], row_weights)
    units = Units(effects[0].factor, indicators(rows, own), onto_basis(own, weights, terms, coded))

    def weighted() -> FloatArray:
        return dense if weights is None else dense * weights[:, None]

    dense -= units.basis @ (units.basis.T @ weighted())
    if len(effects) == 1:
        return units, None

    others = [term for effect in effects[1:] for term in orthonormal_terms(effect, row_weights)]
    basis, width = indicators(rows, others), coded.shape[1]
    if len(effects) == 2:
        raw = sparse.diags_array(_squares(others, row_weights), format="csr")
    else:
        raw = onto_basis(others, weights, others, basis)
    system = _System(raw, onto_basis(own, weights, others, basis), basis.T @ row_weights)
    right = np.hstack([term_products(others, terms, weights), basis.T @ weighted()])
    right[:, :width] -= cross(system.projection, units.projection)
    squares = np.concatenate([_squares(terms, row_weights), dense_squares])
    sizes = np.sqrt(np.where(squares > 0, squares, 1))
    right /= sizes
    solution, times = system.solve(right, _set_widths(effects))
    # In this form an error in the solution enters squared, as in the residuals' own products.
    right *= 2
    right -= times(solution)
    explained = (solution.T @ right * sizes * sizes[:, None])[:width, :width]
    solution *= sizes
    linked = Linked(
        tuple(effect.factor for effect in effects[1:]),
        basis,
        system.projection,
        np.ascontiguousarray(solution[:, :width]),
        (explained + explained.T) / 2,
    )
    dense -= linked.fitted(units, solution[:, width:])
    return units, linked


def _squares(terms: Sequence[Term], weights: FloatArray) -> FloatArray:
    sums = (f.totals(weights if values is None else weights * values**2) for f, values in terms)
    return np.concatenate([np.zeros(0), *sums])


def _set_widths(effects: Sequence[Absorbed]) -> FloatArray:
    """How many of the linked effects' columns each connected set of rows has."""
    sets = connected_sets([effect.factor for effect in effects])
    widths = np.zeros(sets.levels)
    for effect in effects[1:]:
        levels = np.bincount(effect.factor.per_level(sets.codes), minlength=sets.levels)
        widths += levels * (effect.intercept + len(effect.slopes))
    return widths


@dataclass(frozen=True)
class _System:
    """The effects' cross-products less the units' part: ``raw - projection.T @ projection``."""

    raw: Sparse
    projection: Sparse
    smooth: FloatArray

    def times(self, columns: FloatArray) -> FloatArray:
        product = self.raw @ columns
        step = max(8 * PIECE // self.projection.shape[0], 1)
        for start in range(0, columns.shape[1], step):
            some = slice(start, start + step)
            product[:, some] -= self.projection.T @ (self.projection @ columns[:, some])
        return product

    def solve(self, right: FloatArray, widths: FloatArray) -> tuple[FloatArray, Operator]:
        """The solution, and the quickest way to multiply by the matrix."""
        projection, size = self.projection, len(right)
        if widths.max() > elimination.MAX_DENSE:
            entries = np.diff(projection.indptr).astype(float)
            work = min(entries @ entries, widths @ widths)
            diagonal = self.raw.diagonal() - np.bincount(
                projection.indices, projection.data**2, size
            )
            precondition = jacobi(diagonal)
            # Well-connected effects converge in less time than forming their matrix takes. The
            # outcome shows whether these do.
            steps = FORMING_COST * work / (2 * (projection.nnz + size) * right.shape[1])
            trial = (self.times, precondition, right[:, -1:], int(min(steps, _MAX_TRIAL)))
            if not memory.fits(_FORMING_BYTES * work) or iterate(*trial) is not None:
                return conjugate_gradients(self.times, precondition, right), self.times
        if size <= elimination.MAX_DENSE and 4 * widths.max() > size:
            matrix = self.raw - Sparse(cross(projection, projection))
        else:
            matrix = self.raw - projection.T.tocsr() @ projection
        return elimination.solve_sparse(matrix, right, self.smooth), matrix.dot
