"""P-values that keep the chance of any false rejection among several outcomes at their level."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ate_pct.arrays import Factor, FloatArray, IntArray
from ate_pct.description import FitFacts
from ate_pct.design.fitted import FittedRows
from ate_pct.design.table import DataTable
from ate_pct.design.terms.layout import examples
from ate_pct.errors import AtePctError
from ate_pct.estimands.delta import gradients
from ate_pct.regression.columns import merged_effects
from ate_pct.regression.engines import project
from ate_pct.regression.leverage.flips import flipped_sums
from ate_pct.results.cells import CellEffects


def holm(pvalues: FloatArray) -> FloatArray:
    return _step_down(pvalues, lambda remaining, pvalue: len(remaining))


def romano_wolf(pvalues: FloatArray, scores: FloatArray) -> FloatArray:
    """`scores` is clusters x outcomes: each cluster's part in each estimate's error.

    Holm multiplies a p-value by the number of outcomes that remain, as if no two of them were ever
    extreme together. Here the sign flips count how often they are. Each outcome's own p-value
    stays the small-sample one, so the result lies between that and Holm's.
    """
    extremes = np.argsort(-np.abs(flipped_sums(scores)), axis=0, kind="stable")

    def multiplier(remaining: IntArray, pvalue: float) -> float:
        each = max(int(np.ceil(pvalue * len(extremes))), 1)
        return len(np.unique(extremes[:each, remaining])) / each

    return _step_down(pvalues, multiplier)


def _step_down(pvalues: FloatArray, multiplier: Callable[[IntArray, float], float]) -> FloatArray:
    order, adjusted = np.argsort(pvalues), np.empty(len(pvalues))
    steps = [pvalues[at] * multiplier(order[step:], pvalues[at]) for step, at in enumerate(order)]
    adjusted[order] = np.minimum(np.maximum.accumulate(steps), 1)
    return adjusted


def check_flippable(rows: FittedRows | None) -> FittedRows:
    if rows is None:
        obstacle = "a fit that keeps no rows of a regression, as on Dask or with method="
    elif rows.first_stages is not None:
        obstacle = "instruments"
    elif len(rows.clusters) > 1:
        obstacle = "multiway clustering"
    else:
        return rows
    raise AtePctError(
        f"Romano-Wolf p-values need sign flips, which are not built for {obstacle}. Use "
        'adjust="holm".'
    )


def side_by_side(samples: Sequence[FittedRows], scores: Sequence[FloatArray]) -> FloatArray:
    """Clusters x outcomes, matched by the clusters' values, or without clusters by row.

    A cluster that is outside an outcome's sample has no part in its error.
    """
    if samples[0].clusters:
        values = pd.concat([rows.cluster_values[0] for rows in samples], ignore_index=True)
        unit = DataTable.of(values).factor(list(values))
    else:
        unit = Factor.of(np.concatenate([np.flatnonzero(rows.mask) for rows in samples]))
    matched = np.zeros((unit.levels, len(scores)))
    outcome = np.repeat(np.arange(len(scores)), list(map(len, scores)))
    matched[unit.codes, outcome] = np.concatenate(scores)
    return matched


def scores_of_rho_b(
    effects: CellEffects, rows: FittedRows, facts: FitFacts, se: float
) -> FloatArray:
    """Each cluster's part in the error of rho_b, through the cells' effects and their shares.

    Each of the two is scaled to its part in the variance `se`^2. So noise that the residuals do
    not show, such as a borrowed variance, is as correlated across outcomes as what they do show.
    """
    target, model, inside = effects.target, merged_effects(rows.model), effects.in_target
    by_tau = np.zeros(len(effects.tau))
    by_tau[inside] = gradients(target.tau, target.shares)[1][2]

    def by_cluster(per_row: FloatArray, variance: float) -> FloatArray:
        if rows.clusters:
            per_row = rows.clusters[0].totals(per_row)
        elif model.frequency:  # each of the identical rows would take a sign of its own
            per_row = per_row / np.sqrt(model.row_weights)
        size = np.linalg.norm(per_row)
        return per_row * (np.sqrt(max(variance, 0)) / size) if size > 0 else per_row

    # A row's weight in the estimate is its cell's, with the other regressors partialled out.
    others = {name: block for name, block in model.regressors.items() if name != "cells"}
    bread = rows.bread[model.columns["cells"], model.columns["cells"]]
    on_rows = model.regressors["cells"] @ (bread @ by_tau[: len(bread)])
    weight = project(replace(model, outcome=on_rows, regressors=others), "auto")[1]
    # Where the cells are the clusters, all of the variance is in how their effects differ.
    noise = float(by_tau @ effects.tau_cov @ by_tau) if effects.refinements.cluster is None else 0
    through_effects = by_cluster(weight * model.solver_row_weights * rows.residuals, noise)
    pull = _pull_on_shares(effects, rows, facts.target)[rows.pattern.codes]
    return through_effects + by_cluster(pull * model.row_weights, se**2 - noise)


def _pull_on_shares(effects: CellEffects, rows: FittedRows, target: str) -> FloatArray:
    """How far one more row of each pattern would move rho_b through the shares."""
    layout = rows.layout
    inside = effects.in_target[: layout.cell.levels]  # later ones are another regression's leads
    shares, ratio = np.zeros((2, len(inside)))
    shares[inside], ratio[inside] = effects.target.shares, np.exp(effects.target.tau)
    treated = np.append(inside, False)[layout.cell.codes]
    margins = [(layout.cell, treated)]
    if target != "treated" and layout.subgroup is not None and layout.arm is not None:
        margins = [(layout.subgroup, ~treated | (target == "all")), (layout.arm, treated)]
    sizes, pull = rows.pattern.totals(rows.model.weights), np.zeros(len(treated))
    for group, counted in margins:
        of_cell = group.take(examples(layout.cell))
        means = of_cell.totals(shares * ratio) / np.maximum(of_cell.totals(shares), 1e-300)
        pull += counted * (means[group.codes] - shares @ ratio) / (sizes @ counted)
    return pull
