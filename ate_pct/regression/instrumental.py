"""Two-stage least squares."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from ate_pct import memory
from ate_pct.arrays import BoolArray, Factor, FloatArray
from ate_pct.errors import AtePctError, counted
from ate_pct.regression import dof
from ate_pct.regression.columns import merged_effects
from ate_pct.regression.covariance import Classical, Clustered, Covariance, Robust
from ate_pct.regression.engines import solve
from ate_pct.regression.matrices import indicators, summing
from ate_pct.regression.model import Coded, Model, Regressors
from ate_pct.regression.projection import project
from ate_pct.regression.solution import Solution

INSTRUMENTS = "instruments"  # their block in a first stage


@dataclass(frozen=True)
class TwoStageFit:
    solution: Solution  # laid out as the model; its residuals use the actual regressors
    first_stages: tuple[Solution, ...]  # per endogenous column: the exogenous blocks, INSTRUMENTS
    working: Model  # its least squares has the coefficients, residuals and scores of `solution`
    endogenous: tuple[str, ...]
    instruments: Regressors

    @property
    def first_coef(self) -> FloatArray:
        """Instruments x endogenous columns."""
        return np.column_stack([each.coef[each.columns[INSTRUMENTS]] for each in self.first_stages])


def solve_two_stage(
    model: Model,
    endogenous: Collection[str],
    instruments: Regressors,
    covariance: Covariance,
    engine: str = "auto",
    counted: Factor | None = None,
    of_first_stages: Covariance | None = None,
) -> TwoStageFit:
    """Fit `model`, whose blocks named in `endogenous` are instrumented.

    The other blocks, the constant and the absorbed effects are instruments too. A column is
    omitted only where least squares would omit it. The factors are those of `solve`, unless
    `covariance` is wrapped in `LargeSample`; the first stages always have those of `solve`.
    Their errors are of the same kind, unless `of_first_stages` names another.
    """
    names = tuple(name for name in model.regressors if name in endogenous)
    _check_size(model.rows * sum(model.regressors[name].shape[1] for name in names))
    first = replace(model, regressors={**_exogenous(model, names), INSTRUMENTS: instruments})
    stages, projected = [], dict(model.regressors)
    for name in names:
        projected[name] = block = np.empty(model.regressors[name].shape, order="F")
        for j, column in enumerate(_columns(model.regressors[name])):
            stage = replace(first, outcome=column)
            stages.append(solve(stage, of_first_stages or covariance.plain, engine))
            block[:, j] = column - stages[-1].residuals
    merged = merged_effects(model)
    ordinary, _ = project(merged, engine)
    second, _ = project(replace(merged, regressors=projected), engine)
    if (second.kept != ordinary.kept).any():
        raise _unidentified(sum(ordinary.kept[model.columns[n]].sum() for n in names), stages[0])
    # With this outcome the residuals on the projected regressors are the structural ones.
    outcome = model.outcome.copy()
    for name in names:
        coef = second.coef[model.columns[name]]
        outcome -= model.regressors[name] @ coef - projected[name] @ coef
    working = replace(model, outcome=outcome, regressors=projected)
    solution = replace(
        solve(working, covariance, engine, counted),
        tss=float(ordinary.variation[-1]),
        tss_within=ordinary.tss_within,
    )
    return TwoStageFit(solution, tuple(stages), working, names, instruments)


def joint_covariance(
    fit: TwoStageFit,
    mix: FloatArray,
    covariance: Covariance,
    engine: str = "auto",
    counted: Factor | None = None,
) -> FloatArray:
    """Of the endogenous coefficients, then ``(fit.first_coef * mix).sum(1)``, then the counts.

    The identity as `mix` picks each instrument's own first stage; ones pick the first stage of
    the endogenous columns' sum. All coefficients take the second stage's small-sample factor.
    The counts' moments are not centred, as in a `Solution`.
    """
    model, solution, plain = fit.working, fit.solution, type(covariance.plain)
    if plain not in (Classical, Robust, Clustered):
        raise AtePctError(
            "The covariance of first and second stages has no leverage adjustment. "
            "Use classical, robust (HC1) or clustered (CRV1) errors with instruments."
        )
    _check_size(2 * model.rows * sum(mix.shape))
    weights = model.row_weights
    exogenous = replace(merged_effects(model), regressors=_exogenous(model, fit.endogenous))
    partialled = np.empty(fit.instruments.shape, order="F")
    for j, column in enumerate(_columns(fit.instruments)):
        fitted, partialled[:, j] = project(replace(exogenous, outcome=column), engine)
    first = fit.first_stages[0]
    omitted = np.concatenate([solution.omitted[model.columns[name]] for name in fit.endogenous])
    on_second = _loadings(partialled @ fit.first_coef, weights, ~omitted)
    on_first = _loadings(partialled, weights, ~first.omitted[first.columns[INSTRUMENTS]])
    loadings = np.hstack([on_second, on_first])
    errors = np.column_stack(
        [solution.residuals] * len(omitted)
        + [np.array([each.residuals for each in fit.first_stages]).T @ mix.T]
    )
    classes = indicators(model.rows, [] if counted is None else [(counted, None)])

    def meat(cluster: Factor | None) -> FloatArray:
        alone = np.sqrt(weights) if model.frequency else weights
        rows = Factor(np.arange(model.rows), model.rows)
        add = summing(rows, alone) if cluster is None else summing(cluster, weights)
        scores, counts = add @ (loadings * errors), add @ classes
        between = counts.T @ scores
        return np.block([[scores.T @ scores, between.T], [between, (counts.T @ counts).toarray()]])

    size = loadings.shape[1]
    if plain is Classical:
        products = [each.T @ (each * weights[:, None]) for each in (loadings, errors)]
        bread = block_diag(products[0] * products[1], meat(None)[size:, size:])
        fitted = replace(fitted, bread=bread, rss=1.0)
    fitted = replace(fitted, sandwiches=tuple(map(meat, covariance.terms())))
    counts = dof.count(model, covariance.clusters, covariance.count_nested)
    joint, on_coef, on_counts, _ = covariance.estimate(
        fitted, counts, solution.nobs - solution.parameters
    )
    scale = np.sqrt(np.where(np.arange(len(joint)) < size, on_coef, on_counts))
    return joint * scale * scale[:, None]


def _loadings(columns: FloatArray, weights: FloatArray, kept: BoolArray) -> FloatArray:
    """X (X'WX)^-1, with zeros for the columns that are not kept."""
    loadings, root = np.zeros(columns.shape), np.sqrt(weights)[:, None]
    basis, triangle = np.linalg.qr(columns[:, kept] * root)
    loadings[:, kept] = basis @ np.linalg.inv(triangle).T / root
    return loadings


def _exogenous(model: Model, endogenous: Collection[str]) -> Mapping[str, Regressors]:
    return {name: block for name, block in model.regressors.items() if name not in endogenous}


def _columns(block: Regressors) -> Iterator[FloatArray]:
    if isinstance(block, Coded):
        return (block @ unit for unit in np.eye(block.shape[1]))
    return iter(block.T)


def _check_size(entries: int) -> None:
    if not memory.fits(size := 8 * 2 * entries):
        raise AtePctError(
            f"The first stages need about {memory.gigabytes(size)}, but "
            f"{memory.gigabytes(memory.available())} of memory is free. "
            "Use fewer endogenous regressors or cells."
        )


def _unidentified(endogenous: int, first: Solution) -> AtePctError:
    useful = int(np.count_nonzero(~first.omitted[first.columns[INSTRUMENTS]]))
    cause = (
        f"it has {counted(useful, 'instrument')} that the controls and fixed effects do not span"
        if useful < endogenous
        else "the instruments do not move each of them separately"
    )
    return AtePctError(
        f"The model is not identified: for {counted(endogenous, 'endogenous regressor')}, {cause}. "
        "Add instruments, or instrument fewer regressors."
    )
