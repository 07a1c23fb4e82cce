"""The general engine: pyfixest removes the fixed effects from dense columns."""

from __future__ import annotations

from collections.abc import Callable
from copy import copy
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsmr

from ate_pct.arrays import FloatArray, IntArray
from ate_pct.errors import AtePctError
from ate_pct.regression.block import Block, Part, RowBlock, rescored_like
from ate_pct.regression.coded import CodedColumns
from ate_pct.regression.columns import Totals, sums_of_squares, with_constant
from ate_pct.regression.matrices import orthonormal_basis, scale_rows
from ate_pct.regression.model import Mixed, Model
from ate_pct.regression.solver import Statistic

_MAX_ITERATIONS = 20_000


class DenseBlocks:
    """All rows as one block."""

    coded = 0

    def __init__(self, part: Part, residuals: FloatArray) -> None:
        model = part.model
        self.totals = Totals.of(model)
        self.positions: IntArray = np.arange(model.width + 1)
        columns = Mixed((*model.pieces, model.outcome[:, None])).full()
        if model.has_constant:
            columns -= self.totals.means
        squares = sums_of_squares(columns, model.solver_weights)
        if model.absorbed:
            # The solvers' tolerances are absolute.
            spread = np.sqrt(np.where(squares > 0, squares / self.totals.weight, 1))
            columns /= spread
            columns = _demean(columns, model)
            columns *= spread

        def store(values: FloatArray) -> None:
            residuals[:] = values

        part = replace(part, store_residuals=store)
        self._block = RowBlock(part, CodedColumns(model.rows), columns, squares)

    def rescoring(self, rescored: Part) -> DenseBlocks:
        other = copy(self)
        other._block = self._block.with_part(rescored_like(rescored, self._block.part))
        return other

    def combined(self, mixing: FloatArray | None, combinations: FloatArray) -> FloatArray:
        return self._block.rebased(mixing).combine(combinations)

    def total(self, statistic: Callable[[Block], Statistic]) -> Statistic:
        return statistic(self._block)


def _demean(columns: FloatArray, model: Model) -> FloatArray:
    weights = model.solver_row_weights / model.solver_row_weights.mean()
    if any(effect.slopes for effect in model.absorbed) or not weights.all():
        return _project_out(columns, model, weights)
    codes = np.column_stack([effect.factor.codes for effect in model.absorbed]).astype(np.uint64)
    try:
        from pyfixest.core.demean import demean, demean_within

        # Alternating projections are fastest where they converge quickly, and cannot be trusted
        # where they do not: on weakly connected effects they stall far from the answer.
        demeaned, converged = demean(columns, codes, weights, tol=1e-10, maxiter=60)
        if not converged:
            demeaned, converged, _ = demean_within(
                columns, codes.astype(np.uint32), weights, tol=1e-13, maxiter=_MAX_ITERATIONS
            )
    except (ImportError, TypeError, ValueError):  # these are not in pyfixest's public interface
        return _project_out(columns, model, weights)
    if not converged:
        raise _no_convergence()
    return demeaned


def _project_out(columns: FloatArray, model: Model, weights: FloatArray) -> FloatArray:
    """Slower, but takes slopes and zero weights, and needs nothing of pyfixest."""
    bases = [orthonormal_basis(effect, weights) for effect in with_constant(model)]
    basis = sparse.hstack(bases, format="csr")
    root = np.sqrt(weights)
    weighted = scale_rows(basis, root)
    for column in columns.T:
        effects, stop, *_ = lsmr(
            weighted, column * root, atol=1e-13, btol=1e-13, conlim=0, maxiter=_MAX_ITERATIONS
        )
        if stop >= 6:
            raise _no_convergence()
        column -= basis @ effects
    return columns


def _no_convergence() -> AtePctError:
    return AtePctError(
        "Removing the fixed effects did not converge: they are too weakly connected. "
        "Use engine='sparse', which is built for that, or absorb fewer effects."
    )
