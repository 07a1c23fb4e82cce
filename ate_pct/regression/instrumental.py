"""Two-stage least squares with an instrument for each cell, from one pass over the rows."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from ate_pct import memory
from ate_pct.arrays import Factor, FloatArray
from ate_pct.errors import AtePctError, counted
from ate_pct.regression.block import ClusterSums, Part
from ate_pct.regression.columns import merged_effects
from ate_pct.regression.covariance import Classical, Clustered, Covariance, Robust
from ate_pct.regression.engines import KeptBlocks, Regression
from ate_pct.regression.matrices import indicators, sum_dense, sum_sparse
from ate_pct.regression.model import Coded, Model
from ate_pct.regression.rank import factorise
from ate_pct.regression.solution import Solution
from ate_pct.wide import Matrix


class NotMoved(AtePctError):
    """The instruments do not identify the model."""

    def __init__(self, endogenous: int, useful: int) -> None:
        cause = "the instruments do not move each of them separately"
        if useful < endogenous:
            instruments = counted(useful, "instrument")
            cause = f"it has {instruments} that the controls and fixed effects do not span"
        super().__init__(
            f"The model is not identified: for {counted(endogenous, 'endogenous regressor')}, "
            f"{cause}. Add instruments, or instrument fewer regressors."
        )


@dataclass(frozen=True)
class Instrumented:
    """The reduced form has the instruments in place of the cells, and the structural residuals."""

    solution: Solution  # its `rescoring` is the reduced form's
    reduced_form: Model
    bread: Matrix  # of the reduced form
    first_coef: FloatArray  # instruments x cells
    structural: FloatArray  # turns errors of the reduced form's coefficients into the model's
    first_residuals: FloatArray  # of the cells' sum, which is the treatment

    def joint_covariance(self, covariance: Covariance, classes: Factor) -> FloatArray:
        """The covariance of the cells, the first stage, and the weighted counts of `classes`.

        All coefficients take the second stage's small-sample factor. The counts' moments are not
        centred, as in a `Solution`.
        """
        model, solution = self.reduced_form, self.solution
        assert solution.rescoring is not None
        weights, loadings = model.row_weights, solution.rescoring.loadings
        errors, members = (model.outcome, self.first_residuals), [(classes, None)]

        def meat(cluster: Factor | None) -> FloatArray:
            scale = np.sqrt(weights) if cluster is None and model.frequency else weights
            counts = sum_sparse(cluster, scale, indicators(model.rows, members))
            scores = np.hstack([sum_dense(cluster, scale * each, loadings) for each in errors])
            # The counts come first in a meat, and last here.
            return np.roll(ClusterSums(counts, scores).meat(), -classes.levels, axis=(0, 1))

        if covariance.terms():
            joint = covariance.combine(map(meat, covariance.terms()))
        else:
            at = model.columns["cells"]
            noise = np.array(errors) * weights @ np.transpose(errors) / solution.rss
            counts = classes.totals(weights if model.frequency else weights**2)
            joint = block_diag(np.kron(noise, self.bread[at, at]), np.diag(counts))
        cells = len(self.first_coef)
        scale = np.sqrt(np.where(np.arange(len(joint)) < 2 * cells, *solution.factors))
        change = block_diag(np.linalg.inv(self.first_coef), np.eye(len(joint) - cells)) * scale
        return change @ joint @ change.T


def solve_instrumented(
    model: Model, instruments: Coded, covariance: Covariance, engine: str = "auto"
) -> Instrumented:
    """The "cells", which come last, are endogenous. The small-sample factors are `solve`'s."""
    if type(covariance) not in (Classical, Robust, Clustered):
        raise AtePctError(
            "The covariance of first and second stages has no leverage adjustment. "
            "Use classical, robust (HC1) or clustered (CRV1) errors with instruments."
        )
    cells, size, count = model.columns["cells"], model.width, instruments.shape[1]
    check_first_stages_fit(2 * model.rows * count)
    exogenous = {**model.regressors, "cells": instruments}
    both = replace(model, regressors={**exogenous, "endogenous": model.regressors["cells"]})
    regression = Regression.of(Part(merged_effects(both), covariance.terms()), engine, count + 1)
    solved = regression.solved
    stages, first = solved.coef[:, :count], solved.coef[cells, :count]
    bread, useful = np.asarray(solved.bread[cells, cells]), int(solved.kept[cells].sum())
    if useful < count:
        raise NotMoved(count, useful)
    if not factorise(first.T @ np.linalg.solve(bread, first), solved.variation[size:-1]).kept.all():
        raise NotMoved(count, useful)

    def structural(stages: FloatArray) -> FloatArray:
        change = np.eye(size + 1)
        change[:, cells] = -stages @ np.linalg.inv(first)
        change[cells, cells] = np.linalg.inv(first)
        return change

    effects = np.linalg.solve(first, solved.coef[cells, -1])
    reduced = regression.fitted(np.append(-effects, 1))
    # The model's columns among those of `both`: the cells in place of the instruments.
    own, means = np.r_[: cells.start, size : size + count + 1], solved.totals.means
    change = structural(np.pad(stages, ((0, 1), (0, 0))))
    # As in any second stage, the cells count with the variation that the instruments explain.
    fitted = replace(
        reduced,
        coef=np.concatenate([reduced.coef[: cells.start], effects, means[-1:]]),
        bread=change @ reduced.bread @ change.T,
        sandwiches=tuple(change @ each @ change.T for each in reduced.sandwiches),
        totals=replace(solved.totals, columns=solved.totals.columns[own]),
        variation=solved.variation[own] - np.pad(solved.unexplained[:-1], (cells.start, 1)),
    )
    solution = regression.solution(model, covariance, fitted)
    constants = (means[size:-1] - means[:size] @ stages) * model.has_constant
    return Instrumented(
        replace(solution, rescoring=KeptBlocks(regression, reduced)),
        replace(model, outcome=regression.residuals, regressors=exogenous),
        solved.bread,
        first,
        structural(np.vstack([stages, constants])),
        regression.combined(solved.residuals[:, :count].sum(axis=1, keepdims=True))[:, 0],
    )


def check_first_stages_fit(entries: int) -> None:
    remedy = "Use fewer endogenous regressors or cells."
    memory.require(8 * 2 * entries, "The first stages need", remedy)
