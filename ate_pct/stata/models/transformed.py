"""Least squares after a linear transformation of the rows, as feasible GLS needs it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ate_pct import memory
from ate_pct.arrays import FloatArray
from ate_pct.errors import AtePctError
from ate_pct.regression.covariance import Classical, Covariance
from ate_pct.regression.engines import solve
from ate_pct.regression.model import Mixed, Model, Regressors
from ate_pct.regression.solution import Solution

_COPIES = 4  # of the dense columns that a caller holds at once


def dense_columns(rows: int, *blocks: Regressors) -> FloatArray:
    width = sum(block.shape[1] for block in blocks)
    what = f"For its {width:,} columns, this estimator needs"
    memory.require(8 * _COPIES * rows * width, what, "Use fewer indicators.")
    return Mixed.of(np.empty((rows, 0)), *blocks).full()


def design_matrix(model: Model, solution: Solution) -> FloatArray:
    """A column for each of the solution's coefficients; zeros for one that is omitted."""
    ones = np.ones((model.rows, 1))
    return dense_columns(model.rows, *model.regressors.values(), ones) * ~solution.omitted


class Transformable:
    """A model without weights or absorbed effects. Least squares settles what is omitted."""

    def __init__(self, model: Model) -> None:
        self.outcome, self.ordinary = model.outcome, solve(model, Classical())
        self.columns = design_matrix(model, self.ordinary)

    def solve(
        self, transform: Callable[[FloatArray], FloatArray], covariance: Covariance
    ) -> Solution:
        """`transform` maps rows x columns to the same. `tss` is about the new outcome's mean."""
        outcome = transform(self.outcome[:, None])[:, 0]
        found = solve(Model(outcome, {"": transform(self.columns)}, constant=False), covariance)
        if (found.omitted[:-1] != self.ordinary.omitted).any():
            raise AtePctError(
                "The regressors are collinear once the rows are transformed, though not before. "
                "Remove any regressor that a single row or period identifies."
            )
        total = float(np.sum((outcome - outcome.mean()) ** 2))
        return replace(
            found,
            columns=self.ordinary.columns,
            coef=found.coef[:-1],
            cov=found.cov[:-1, :-1],
            bread=found.bread[:-1, :-1],
            variation=found.variation[:-1],
            omitted=self.ordinary.omitted,
            dependences=self.ordinary.dependences,
            tss=total,
            tss_within=total,
        )
