"""Two-stage least squares with any instruments, as ivregress."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from ate_pct.arrays import FloatArray
from ate_pct.regression.columns import merged_effects
from ate_pct.regression.covariance import Covariance
from ate_pct.regression.engines import project, solve
from ate_pct.regression.instrumental import NotMoved, check_first_stages_fit
from ate_pct.regression.model import Model, Regressors
from ate_pct.regression.solution import Solution

INSTRUMENTS = "instruments"  # their block in a first stage


@dataclass(frozen=True)
class TwoStageFit:
    solution: Solution  # laid out as the model; its residuals use the actual regressors
    first_stages: tuple[Solution, ...]  # per endogenous column: the exogenous blocks, INSTRUMENTS
    endogenous: tuple[str, ...]
    instruments: Regressors


def solve_two_stage(
    model: Model,
    endogenous: Collection[str],
    instruments: Regressors,
    covariance: Covariance,
    engine: str = "auto",
) -> TwoStageFit:
    """Fit `model`, whose blocks named in `endogenous` are instrumented.

    The other blocks, the constant and the absorbed effects are instruments too. A column is
    omitted only where least squares would omit it. The factors are those of `solve`, unless
    `covariance` is wrapped in `LargeSample`; the first stages always have those of `solve`.
    """
    names = tuple(name for name in model.regressors if name in endogenous)
    check_first_stages_fit(model.rows * sum(model.regressors[name].shape[1] for name in names))
    first = replace(model, regressors={**_exogenous(model, names), INSTRUMENTS: instruments})
    stages, projected = [], dict(model.regressors)
    for name in names:
        projected[name] = block = np.empty(model.regressors[name].shape, order="F")
        for j, column in enumerate(_columns(model.regressors[name])):
            stage = replace(first, outcome=column)
            stages.append(solve(stage, covariance.plain, engine))
            block[:, j] = column - stages[-1].residuals
    merged = merged_effects(model)
    ordinary, _ = project(merged, engine)
    second, _ = project(replace(merged, regressors=projected), engine)
    if (second.kept != ordinary.kept).any():
        useful = np.count_nonzero(~stages[0].omitted[first.columns[INSTRUMENTS]])
        raise NotMoved(sum(ordinary.kept[model.columns[n]].sum() for n in names), int(useful))
    # With this outcome the residuals on the projected regressors are the structural ones.
    outcome = model.outcome.copy()
    for name in names:
        coef = second.coef[model.columns[name]]
        outcome -= model.regressors[name] @ coef - projected[name] @ coef
    working = replace(model, outcome=outcome, regressors=projected)
    solution = replace(
        solve(working, covariance, engine),
        tss=float(ordinary.variation[-1]),
        tss_within=ordinary.tss_within,
    )
    return TwoStageFit(solution, tuple(stages), names, instruments)


def _exogenous(model: Model, endogenous: Collection[str]) -> Mapping[str, Regressors]:
    return {name: block for name, block in model.regressors.items() if name not in endogenous}


def _columns(block: Regressors) -> Iterator[FloatArray]:
    if isinstance(block, np.ndarray):
        return iter(block.T)
    return (block @ unit for unit in np.eye(block.shape[1]))
