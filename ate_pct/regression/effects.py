"""Large effects, which a block of rows removes by itself instead of keeping them as columns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from ate_pct import memory
from ate_pct.arrays import Factor, FloatArray
from ate_pct.regression import elimination
from ate_pct.regression.basis import Basis
from ate_pct.regression.coded import CodedColumns
from ate_pct.regression.graph import connected_sets
from ate_pct.regression.iterative import (
    Operator,
    conjugate_gradients,
    in_few_steps,
    iterate,
    jacobi,
)
from ate_pct.regression.matrices import (
    Sparse,
    cross,
    term_products,
    times,
)
from ate_pct.regression.model import Absorbed
from ate_pct.regression.threads import both

# Forming and eliminating an entry of the cross-products takes as long as this many products in
# an iteration, and this many bytes.
FORMING_COST = 200
_FORMING_BYTES = 60
_MAX_TRIAL = 200
_WORTH_A_TRY = 20  # steps, beside which a few in single precision cost little
# With so few linked levels to a unit, sums through the units stay sparse.
_FEW_LINKS = 4
_ROUGHLY = 3e-3  # of a residual, whose square is about the error in what is explained
# Entries in a dense piece of work.
PIECE = 2_000_000


@dataclass(frozen=True)
class Units:
    """The effect that is removed level by level."""

    basis: Basis
    projection: Sparse  # of the coded columns on the basis


@dataclass(frozen=True)
class Linked:
    """The other large effects, whose levels the units link into one system of equations."""

    basis: Basis
    projection: Sparse  # of `basis` on the units' basis
    coefficients: FloatArray  # of the coded columns on `basis`, once the units are removed
    explained: FloatArray  # what that takes from the coded columns' cross-products

    def remove_from(
        self,
        columns: FloatArray,
        units: Units,
        coefficients: FloatArray,
        on_units: FloatArray | float = 0.0,
    ) -> None:
        """Subtract `basis`, less its projection on the units, and the units' own part."""
        self.basis.add_to(columns, -coefficients)
        units.basis.add_to(columns, self.projection @ coefficients - on_units)

    def summed(self, units: Units, on_basis: Sparse | None, on_units: Sparse | None) -> FloatArray:
        """Sums of the coded columns' fitted values on all effects, from those sums of the bases."""
        coefficients = self.coefficients
        if on_units is None:
            assert on_basis is not None
            return on_basis @ coefficients
        if not self.are_many_to_a_unit:
            through_units = on_units @ self.projection
            net = -through_units if on_basis is None else on_basis - through_units
            return net @ coefficients + (on_units @ units.projection).toarray()
        shape = (on_units.shape[0], coefficients.shape[1])
        sums = np.zeros(shape) if on_basis is None else on_basis @ coefficients
        step = max(PIECE // max(shape[1], 1), 1)
        used = np.flatnonzero(np.bincount(on_units.indices))
        for start in range(0, len(used), step):
            some = used[start : start + step]
            own = units.projection[some].toarray() - self.projection[some] @ coefficients
            sums += on_units[:, some] @ own
        return sums

    def summed_at_once(
        self, units: Units, cluster: Factor, values: FloatArray, are_free: bool
    ) -> FloatArray:
        """The same sums times `values`, from the rows. Residuals `are_free` of whole levels."""
        on_units = units.projection.toarray()
        on_units -= self.projection @ self.coefficients
        sums = units.basis.sums_of_fitted(cluster, values, on_units)
        if not (are_free and self.basis.lies_within(cluster)):
            sums += self.basis.sums_of_fitted(cluster, values, self.coefficients)
        return sums

    def are_summed_at_once(self, cluster: Factor) -> bool:
        """Whether that is the quicker way, and its dense tables are small."""
        levels = max(self.projection.shape[0], cluster.levels)
        return self.are_many_to_a_unit and levels * self.coefficients.shape[1] <= PIECE

    @property
    def are_many_to_a_unit(self) -> bool:
        return bool(self.projection.nnz > _FEW_LINKS * self.projection.shape[0])


def remove_effects(
    effects: Sequence[Absorbed],
    weights: FloatArray | None,
    coded: CodedColumns,
    dense: FloatArray,
    dense_squares: FloatArray,
    connected: bool,
) -> tuple[Units, Linked | None]:
    """Regress the columns on the effects, and leave its residuals in `dense`.

    The first effect is the units. `connected` says that the effects are known to join all rows.
    """
    rows, width = len(dense), coded.width
    own = Basis.of(effects[:1], weights)

    def weighted() -> FloatArray:
        return dense if weights is None else dense * weights[:, None]

    def remove_units() -> Units:
        own.add_to(dense, -own.products_with(weighted()))
        return Units(own, own.cross(coded, weights))

    if len(effects) == 1:
        return remove_units(), None

    basis = Basis.of(effects[1:], weights)
    others = basis.columns

    def right_sides() -> tuple[Units, FloatArray]:
        units, on_coded = remove_units(), term_products(others.terms, coded.terms, weights)
        return units, basis.scaled(np.hstack([on_coded, others.products_with(weighted())]))

    (units, right), system = both(right_sides, lambda: _System.of(own, basis, weights), rows)
    right[:, :width] -= cross(system.projection, units.projection)
    squares = np.concatenate([coded.squares(weights), dense_squares])
    sizes = np.sqrt(np.where(squares > 0, squares, 1))
    right /= sizes
    solution, left = system.solve(right, _set_widths(effects, connected))
    # In this form an error in the solution enters squared, as in the residuals' own products.
    right += left
    explained = solution[:, :width].T @ right[:, :width] * sizes[:width] * sizes[:width, None]
    solution *= sizes
    linked = Linked(
        basis,
        system.projection,
        np.ascontiguousarray(solution[:, :width]),
        (explained + explained.T) / 2,
    )
    linked.remove_from(dense, units, solution[:, width:])
    return units, linked


class RoughFit:
    """How much some effects explain of a column's weighted sum of squares, to a few digits."""

    def __init__(self, effects: Sequence[Absorbed], weights: FloatArray | None) -> None:
        self._weights, self._units = weights, Basis.of(effects[:1], weights)
        self._others = Basis.of(effects[1:], weights) if effects[1:] else None
        if self._others is not None:
            system = _System.of(self._units, self._others, weights)
            self._projection, self._precondition = system.projection, system.precondition()
            entries = np.diff(system.projection.indptr).astype(float)
            is_sparse = entries @ entries <= _FEW_LINKS * entries.sum()
            self._times = system.formed().dot if is_sparse else system.times

    def explained(self, column: FloatArray) -> float:
        weighted = times(self._weights, column)[:, None]
        on_units = self._units.products_with(weighted)
        found = float((on_units**2).sum())
        if self._others is None:
            return found
        right = self._others.products_with(weighted) - self._projection.T @ on_units
        size = np.linalg.norm(right)
        if size**2 <= _ROUGHLY**4 * float(weighted[:, 0] @ column):
            return found
        solved = conjugate_gradients(self._times, self._precondition, right / size, _ROUGHLY)
        return found + float(size * (solved.solution * right).sum())


def _set_widths(effects: Sequence[Absorbed], connected: bool) -> FloatArray:
    """How many of the linked effects' columns each connected set of rows has."""
    if connected:
        return np.array([sum(effect.width for effect in effects[1:])], float)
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

    @classmethod
    def of(cls, units: Basis, basis: Basis, weights: FloatArray | None) -> _System:
        others = basis.columns
        if all(factor is others.terms[0][0] for factor, _ in others.terms):
            raw = sparse.diags_array(others.squares(weights) * basis.scales**2, format="csr")
        else:
            raw = basis.cross(basis, weights)
        sums = np.concatenate([f.totals(times(weights, values)) for f, values in others.terms])
        return cls(raw, units.cross(basis, weights), basis.scaled(sums))

    def formed(self) -> Sparse:
        return self.raw - self.projection.T.tocsr() @ self.projection

    def precondition(self) -> Operator:
        projection = self.projection
        explained = np.bincount(projection.indices, projection.data**2, projection.shape[1])
        return jacobi(self.raw.diagonal() - explained)

    def times(self, columns: FloatArray) -> FloatArray:
        raw, projection = (
            self._single if columns.dtype == np.float32 else (self.raw, self.projection)
        )
        product = raw @ columns
        step = max(8 * PIECE // projection.shape[0], 1)
        for start in range(0, columns.shape[1], step):
            some = slice(start, start + step)
            product[:, some] -= projection.T @ (projection @ columns[:, some])
        return product

    @cached_property
    def _single(self) -> list[Sparse]:
        return [
            Sparse((each.data.astype(np.float32), each.indices, each.indptr), each.shape)
            for each in (self.raw, self.projection)
        ]

    def solve(self, right: FloatArray, widths: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The solution, and what it leaves of `right`."""
        projection, size = self.projection, len(right)
        if widths.max() > elimination.MAX_DENSE:
            entries = np.diff(projection.indptr).astype(float)
            work = min(entries @ entries, widths @ widths)
            precondition = self.precondition()
            # Well-connected effects converge in less time than forming their matrix takes.
            steps = FORMING_COST * work / (2 * (projection.nnz + size) * right.shape[1])
            if steps >= _WORTH_A_TRY and (found := in_few_steps(self.times, precondition, right)):
                return found
            # The outcome shows whether these do.
            trial = iterate(self.times, precondition, right[:, -1:], int(min(steps, _MAX_TRIAL)))
            if trial is not None:
                others = conjugate_gradients(self.times, precondition, right[:, :-1])
                solution = np.hstack([others.solution, trial.solution])
                return solution, np.hstack([others.left, trial.left])
            if not memory.fits(_FORMING_BYTES * work):
                return conjugate_gradients(self.times, precondition, right)
        if size <= elimination.MAX_DENSE and 4 * widths.max() > size:
            matrix = self.raw - Sparse(cross(projection, projection))
        else:
            matrix = self.formed()
        solution = elimination.solve_sparse(matrix, right, self.smooth)
        return solution, right - matrix @ solution
