"""Choosing an engine and running it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from ate_pct import memory
from ate_pct.arrays import BoolArray, Factor, FloatArray
from ate_pct.choices import ENGINES
from ate_pct.errors import AtePctError, check_choice
from ate_pct.regression import dof, sparse
from ate_pct.regression.block import Part, Scores
from ate_pct.regression.columns import merged_effects
from ate_pct.regression.covariance import Covariance
from ate_pct.regression.dense import DenseBlocks
from ate_pct.regression.model import Coded, Model
from ate_pct.regression.solution import Solution, finish, with_stata_constant
from ate_pct.regression.solver import LeastSquares, Solved
from ate_pct.regression.threads import MAX_THREADS
from ate_pct.wide import Matrix, is_wide, tidied

Engine = Literal["pyfixest", "sparse"]
InMemoryBlocks = sparse.SparseBlocks | DenseBlocks

# "auto" stays with pyfixest while it expects to be done within this many seconds.
_QUICK_ENOUGH = 0.05


def solve(
    model: Model, covariance: Covariance, engine: str = "auto", counted: Factor | None = None
) -> Solution:
    """Fit `model` by weighted least squares.

    The weighted counts of the classes in `counted` join the coefficients in the sandwich. The
    solution then has `rescoring`, under one cluster variable or none.
    """
    part = Part(merged_effects(model), covariance.terms(), counted)
    regression = Regression.of(part, engine)
    fitted = covariance.refine(part, regression.fitted(), regression.residuals)
    return regression.solution(model, covariance, fitted)


@dataclass(frozen=True)
class Regression:
    """A model's blocks of rows in memory, and its normal equations solved."""

    part: Part
    engine: Engine
    blocks: InMemoryBlocks
    solved: Solved
    residuals: FloatArray  # which `fitted` fills in

    @classmethod
    def of(cls, part: Part, engine: str, outcomes: int = 1) -> Regression:
        """The model has been through `merged_effects`. Its last regressors may be `outcomes`."""
        chosen, residuals = choose_engine(part, engine), np.empty(part.model.rows)
        blocks = (sparse.SparseBlocks if chosen == "sparse" else DenseBlocks)(part, residuals)
        solved = Solved.of(blocks, part.model.has_constant, outcomes)
        return cls(part, chosen, blocks, solved, residuals)

    def fitted(self, mix: FloatArray | None = None) -> LeastSquares:
        """Take the residuals and sandwiches. Several outcomes are added up, times `mix`."""
        return self.solved.scored(self.blocks, np.ones(1) if mix is None else mix)

    def unscored(self) -> LeastSquares:
        """The fit with its bread in place of a sandwich, for a caller that will take its own."""
        self.residuals[:] = self.combined(self.solved.residuals)[:, 0]
        scores = Scores(float(self.solved.unexplained[0]), ())
        fitted = self.solved.fitted(np.ones(1), scores, self.blocks.coded)
        return replace(fitted, sandwiches=(fitted.bread,))

    def solution(self, model: Model, covariance: Covariance, fitted: LeastSquares) -> Solution:
        counts = dof.count(model, covariance.clusters, covariance.count_nested)
        solution = finish(fitted, model.columns, covariance, counts, self.engine, self.residuals)
        if self.part.counted is None or len(self.part.terms) != 1:
            return solution
        return replace(solution, rescoring=KeptBlocks(self, fitted))

    def combined(self, combinations: FloatArray) -> FloatArray:
        """Rows x combinations of a block's columns, from which the effects are removed."""
        return self.blocks.combined(self.solved.mixing, combinations)

    def loadings(self) -> FloatArray:
        """Rows x cells: how each row's weighted error moves each cell's coefficient."""
        cells = self.part.model.columns["cells"]
        return self.combined(np.asarray(self.solved.influence[cells]).T)

    def influence(self, contrast: FloatArray) -> FloatArray:
        """The same for one contrast of the regressors."""
        return self.combined(np.asarray(self.solved.influence.T @ contrast)[:, None])[:, 0]


@dataclass(frozen=True)
class KeptBlocks:
    """The `Rescoring` that a solution carries: its regression's blocks, and their fit."""

    regression: Regression
    fitted: LeastSquares

    @cached_property
    def loadings(self) -> FloatArray:
        return self.regression.loadings()

    def influence(self, contrast: FloatArray) -> FloatArray:
        return self.regression.influence(contrast)

    def sandwich(self, part: Part) -> Matrix:
        regression = self.regression
        blocks = regression.blocks.rescoring(part)
        joint = regression.solved.rescored(blocks, self.fitted.influence)
        return tidied(with_stata_constant(joint, self.fitted, regression.part.model.has_constant))


def unadjusted_sandwich(part: Part) -> Matrix:
    """The sandwich, with no factor, of the coefficients, the constant and the summed columns."""
    fitted = Regression.of(replace(part, model=merged_effects(part.model)), "auto").fitted()
    return tidied(with_stata_constant(fitted.sandwiches[0], fitted, part.model.has_constant))


def project(model: Model, engine: str) -> tuple[LeastSquares, FloatArray]:
    """A fit with no covariance, and its residuals. The model has had its effects merged."""
    regression = Regression.of(Part(model), engine)
    return regression.fitted(), regression.residuals


def loadings(model: Model) -> FloatArray:
    return Regression.of(Part(merged_effects(model)), "auto").loadings()


def prediction_errors(
    model: Model, training: BoolArray, engine: str = "auto"
) -> tuple[FloatArray, BoolArray, BoolArray]:
    """Fit on the `training` rows and predict all rows.

    Returns each row's outcome less its prediction, whether the training rows identify that
    prediction, and which regressors were omitted.
    """
    model = replace(merged_effects(model), working_weights=training.astype(float))
    fitted, errors = project(model, engine)
    # An outcome that the model generates without noise is predicted exactly at the rows that are
    # identified, and almost surely at no other.
    _, missed = project(replace(model, outcome=_noiseless(model)), engine)
    return errors, np.abs(missed) < 1e-7, ~fitted.kept


def _noiseless(model: Model) -> FloatArray:
    random = np.random.default_rng(0)
    outcome = np.zeros(model.rows)
    for block in model.pieces:
        columns = block if isinstance(block, Coded) else _standardised(block, model.has_constant)
        outcome += columns @ random.normal(size=block.shape[1:])
    for effect in model.absorbed:
        slopes = [_standardised(slope, effect.intercept) for slope in effect.slopes]
        for values in [np.ones(1), *slopes] if effect.intercept else slopes:
            outcome += values * random.normal(size=effect.factor.levels)[effect.factor.codes]
    return outcome


def _standardised(values: FloatArray, centre: bool) -> FloatArray:
    values = values - values.mean(axis=0) * centre
    spread = np.sqrt((values**2).mean(axis=0))
    return values / np.where(spread > 0, spread, 1)


@dataclass(frozen=True)
class _Cost:
    seconds: float  # rough: only the comparison matters
    size: float


def _columns_apart(part: Part, large: int) -> int:
    """How many columns meet only those of their own subgroup, and so fill no square matrix."""
    model = part.model
    if large > 1 or len(part.terms) > 1 or not is_wide(model.width):
        return 0
    own = [model.coded(name) for name in ("subgroups", "cells") if name in model.regressors]
    if large and len(own) > 1 and not model.absorbed[0].factor.nested_in(own[0]):
        return 0
    return sum(factor.levels for factor in (*own, part.counted) if factor)


def _costs(part: Part) -> dict[Engine, _Cost]:
    model, blocks = part.model, part.model.pieces
    rows, width = model.rows, model.width + 1
    counts = 0 if part.counted is None else part.counted.levels
    large = sparse.large_effects(model)
    sparse_width = width + sparse.effect_columns(model, large)
    linked = sum(effect.width for effect in model.absorbed[1:large])
    # Linked effects may join all rows in one block.
    at_once = rows if linked else min(rows, sparse.BLOCK_ROWS * MAX_THREADS)
    dense_columns = 1 + sum(block.shape[1] for block in blocks if not isinstance(block, Coded))
    squares = 8 * (8 + 2 * len(part.terms))
    apart = _columns_apart(part, large)
    if any(effect.slopes for effect in model.absorbed):
        per_column = 3e-3 + rows * 1e-6
    else:
        per_column = rows * (1.2e-7 if len(model.absorbed) > 1 else 3e-8)
    return {
        "pyfixest": _Cost(
            width * (per_column + rows * width * 1e-10) + width**3 * 3e-10,
            8 * rows * (4 * width + 8) + squares * (width + counts) ** 2,
        ),
        "sparse": _Cost(
            rows * (2e-7 + 3e-8 * dense_columns + 2e-8 * width * bool(linked))
            + sparse_width**3 * 3e-10,
            8 * rows * 4
            + 8 * at_once * (4 * dense_columns + 30)
            + 8 * 4 * linked * sparse_width
            + squares * (sparse_width + counts) * (sparse_width + counts - apart),
        ),
    }


def choose_engine(part: Part, engine: str) -> Engine:
    check_choice("engine", engine, ENGINES)
    costs = _costs(part)
    if engine != "auto":
        wanted = [name for name in costs if name == engine]
    else:
        wanted = sorted(costs, key=lambda name: max(costs[name].seconds, _QUICK_ENOUGH))
    for name in wanted:
        if memory.fits(costs[name].size):
            return name
    feasible = [name for name, cost in costs.items() if memory.fits(cost.size)]
    needs = " and ".join(
        f"about {memory.gigabytes(cost.size)} with engine={name!r}" for name, cost in costs.items()
    )
    remedy = (
        f"Use engine={feasible[0]!r}."
        if feasible
        else "Use fewer cells or fixed-effect levels, or pass a Dask data frame."
    )
    raise AtePctError(
        f"This model needs {needs}, but {memory.gigabytes(memory.available())} of memory "
        f"is free. {remedy}"
    )
