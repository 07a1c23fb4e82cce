"""Small-sample errors for the groups of another program's regression."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ate_pct.arrays import BoolArray, Factor, FloatArray
from ate_pct.errors import AtePctError
from ate_pct.estimands.shares import Population
from ate_pct.estimands.small_sample import Refinements
from ate_pct.postestimation.rebuilt import Rebuilt
from ate_pct.regression import Classical, Coded, Model, Solution, separated_rows, solve
from ate_pct.regression.leverage import FittedSample, History, NoHonestInterval
from ate_pct.regression.leverage.counted import CountedLeverages, Sides
from ate_pct.regression.leverage.errors import SmallSampleErrors
from ate_pct.regression.leverage.ways import count_leverages
from ate_pct.regression.matrices import indicators, summing
from ate_pct.regression.poisson import solve_poisson
from ate_pct.results.cells import CellEffects
from ate_pct.results.inferring import refined, widest


@dataclass(frozen=True)
class GroupRows:
    """What another program's fit has left of its rows."""

    rebuilt: Rebuilt
    counted: BoolArray | None  # the rows that make the shares; None if those are given or known


def small_sample_groups(
    effects: CellEffects, rows: GroupRows, asked: bool
) -> tuple[CellEffects, int]:
    """`effects` under small-sample errors, and how many clusters borrow their noise."""
    rebuilt = rows.rebuilt
    model = rebuilt.model
    if rebuilt.offered is not None:
        model = replace(model, regressors={**model.regressors, "cells": Coded(rebuilt.offered)})
    groups, sides = _sides(model.coded("cells"))
    ways: list[Factor | None] = [*rebuilt.clusters] or [None]
    counted = [count_leverages(model, cluster, groups, sides) for cluster in ways]
    ample = all(each.are_negligible and each.seen > 0.99 for each in counted)
    solved = _solved_again(rebuilt, effects) if asked or not ample else None
    if solved is None:
        if asked and rebuilt.instrumented:
            raise AtePctError(
                "Small-sample inference is not built for another program's instruments. Use "
                "ap.fit() with effect(d, by=g, instrument=z)."
            )
        return _by_counts(effects, rows, max(counted, key=lambda each: each.largest)), 0

    model, solution = solved
    assert solution.residuals is not None
    cells, size = model.columns["cells"], len(solution.coef)
    history = History.of(model, solution.coef, groups.codes < sides.cells)
    sample = FittedSample(
        model, solution.residuals, solution.omitted[:-1], history=history, bread=solution.bread
    )
    errors = SmallSampleErrors(sample, tuple(rebuilt.clusters), groups, sides, asked)
    classes = _classes(rows)
    # Stata's shares count rows, whatever their weights.
    summed = classes and indicators(model.rows, [(classes, 1 / model.row_weights)])
    found = []
    for joint in errors.candidates(lambda way, _: way.sandwich(summed)):
        moments = None if classes is None else (joint[size:, size:], joint[size:, cells])
        each = _with_errors(effects, joint[cells, cells], moments)
        found.append((each, replace(solution, cov=joint[:size, :size])))
    valid, solution = widest(found)
    on_coefficients = np.eye(size)[cells]
    valid = refined(valid, errors, on_coefficients, solution.cov if rebuilt.log_link else None)
    return valid, sum(int(way.blind.sum()) for way in errors.ways.values())


def _sides(cell: Factor) -> tuple[Factor, Sides]:
    """Every group is compared with all rows in none."""
    groups = Factor(np.where(cell.codes < 0, cell.levels, cell.codes), cell.levels + 1)
    return groups, Sides(np.arange(groups.levels), np.full(cell.levels, cell.levels))


def _classes(rows: GroupRows) -> Factor | None:
    """Each counted row's group, where the shares vary by cluster and not by row."""
    if rows.counted is None or not rows.rebuilt.clusters:
        return None
    cell = rows.rebuilt.model.coded("cells")
    return Factor(np.where(rows.counted, cell.codes, -1), cell.levels)


def _solved_again(rebuilt: Rebuilt, effects: CellEffects) -> tuple[Model, Solution] | None:
    """The model and our solution of it, or None unless the effects match the program's.

    After Poisson, the model is the working one.
    """
    model = rebuilt.model
    if not rebuilt.complete:
        return None
    try:
        if not rebuilt.log_link:
            solution = solve(model, Classical())
        elif separated_rows(model, "auto").any():
            return None
        else:
            fit = solve_poisson(model, Classical(), offset=rebuilt.offset)
            model, solution = fit.working, fit.solution
    except AtePctError:  # too large, or with no residuals
        return None
    same = np.allclose(solution.coef[model.columns["cells"]], effects.tau, rtol=1e-4, atol=1e-5)
    return (model, solution) if same else None


def _by_counts(effects: CellEffects, rows: GroupRows, leverages: CountedLeverages) -> CellEffects:
    """The program's own covariance, scaled up for the clusters' shares of their groups."""
    if leverages.blind.any():
        raise NoHonestInterval(
            "A group or its comparison lies in one cluster, whose noise no residual shows. "
            "ap.fit() borrows it from other clusters, which cannot be done after this model."
        )
    rebuilt, scale, moments = rows.rebuilt, leverages.cell_inflation, None
    if (classes := _classes(rows)) is not None:
        coarsest = min(rebuilt.clusters, key=lambda each: each.levels)
        counts = summing(coarsest, None) @ indicators(len(classes.codes), [(classes, None)])
        moments = ((counts.T @ counts).toarray(), None)
    valid = _with_errors(effects, effects.tau_cov * scale * scale[:, None], moments)
    bread = np.diag(1 / rebuilt.model.coded("cells").totals(rebuilt.model.weights))
    return replace(valid, df=partial(leverages.df, bread), refinements=Refinements())


def _with_errors(
    effects: CellEffects, tau_cov: FloatArray, moments: tuple[FloatArray, FloatArray | None] | None
) -> CellEffects:
    """`moments` are those of a `Population`. Without them the shares keep their variance."""
    target = replace(effects.target, tau_cov=tau_cov)
    if moments is not None:
        population = Population(np.arange(len(tau_cov)), effects.sizes, *moments)
        target = population.overall(effects.tau, tau_cov, effects.in_target)
    return replace(effects, tau_cov=tau_cov, target=target)
