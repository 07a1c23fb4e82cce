"""After Poisson: the treated rows' total outcome over its counterfactual, less 1."""

from __future__ import annotations

from dataclasses import replace
from typing import cast

import numpy as np

from ate_pct.arrays import FloatArray
from ate_pct.description import Description
from ate_pct.design.fitted import FittedRows
from ate_pct.errors import AtePctError, Notes
from ate_pct.estimands.delta import estimate
from ate_pct.estimands.inference import Pivot, Sampling
from ate_pct.regression import Coded
from ate_pct.regression.columns import merged_effects
from ate_pct.regression.engines import project
from ate_pct.regression.matrices import Sparse
from ate_pct.regression.model import Mixed
from ate_pct.results.cells import CellEffects
from ate_pct.results.estimates import UNITS, Estimates

_READING = (
    "ratio_of_totals is the treated rows' total outcome over what it would have been, less 1. "
    "Unlike rho_b, it weights each cell by its untreated outcome."
)


def ratio_of_totals(effects: CellEffects, rows: FittedRows, of: Description) -> Estimates:
    if rows.means is None:
        raise AtePctError(
            'ratio_of_totals() needs the means of a Poisson fit. Pass family="poisson", with the '
            "outcome in levels."
        )
    if of.facts.target != "treated":
        raise AtePctError("ratio_of_totals() is that of the treated. Fit with the default target.")
    if rows.small_sample and rows.errors.cluster_of_cells is not None:
        raise AtePctError(
            "ratio_of_totals() is not built for cells that are the clusters. Fit one cell with "
            "those clusters as a fixed effect."
        )
    if not rows.kind:
        raise AtePctError('ratio_of_totals() is not built for vcov="iid". Use robust errors.')
    if of.facts.no_interval:
        treated, untreated = (rows.model.row_weights @ each for each in _expected(effects, rows))
        log_ratio, variance, by_cell = np.log(treated / untreated), np.nan, effects.tau
    else:
        log_ratio, variance, by_cell = _log_ratio(effects, rows, rows.means, of.facts.shares)
    value, se = np.array([np.expm1(log_ratio)]), np.sqrt([np.maximum(variance, 0)])
    pivot = None
    if effects.df is not None:
        df = effects.refinements.df_at(effects.df(by_cell[None]), by_cell[None])
        pivot = Pivot(np.array([log_ratio]), se, df, np.array([True]))
    title = "Percentage effect on the treated's total outcome"
    outline = Description(title, of.facts, ("ratio_of_totals",), (UNITS, _READING), of.notes)
    outline = replace(outline, doubt=of.doubt, too_short=of.too_short[:1])
    return Estimates(outline, Sampling(value, (1 + value) * se, pivot))


def _log_ratio(
    effects: CellEffects, rows: FittedRows, means: FloatArray, shares: str
) -> tuple[float, float, FloatArray]:
    """The log of the ratio, its variance, and its derivatives in the cells' effects."""
    model, weights = rows.model, rows.model.row_weights
    treated, untreated = _expected(effects, rows)
    totals = weights @ treated, weights @ untreated
    gradient = np.zeros(len(rows.coef) + 2)
    for block, at in _effect_blocks(rows):
        gradient[at] = block.totals(weights * untreated / totals[1])
    by_cell = gradient[model.columns["cells"]].copy()
    # How each row's log mean, and equally its weight, moves the ratio. The absorbed effects'
    # part of the first is carried by their residuals, and the rest by the coefficients.
    moved = treated / totals[0] - untreated / totals[1]
    intercepts = replace(merged_effects(model), outcome=moved / means, regressors={})
    rest = project(intercepts, "auto")[1]
    carried = moved / means - rest
    rest *= model.solver_row_weights
    gradient[: model.width] += Mixed(model.pieces).totals(rest)
    gradient[: len(rows.omitted)] *= ~rows.omitted
    columns = Sparse(np.column_stack([carried * means * rows.residuals, moved]))
    gradient[-2:] = 1, shares == "clustered"
    if rows.small_sample:
        variance = max(gradient @ each @ gradient for each in rows.small_sample_sandwiches(columns))
    else:
        variance = gradient @ rows.asymptotic_sandwich(columns, on_coef=1) @ gradient
    if shares == "iid":
        variance += (weights if model.frequency else weights**2) @ moved**2
    return float(np.log(totals[0] / totals[1])), float(variance), by_cell


def _effect_blocks(rows: FittedRows) -> list[tuple[Coded, slice]]:
    names, model = ["cells", *(rows.centring.deviations if rows.centring else ())], rows.model
    return [(cast(Coded, model.regressors[name]), model.columns[name]) for name in names]


def _expected(effects: CellEffects, rows: FittedRows) -> tuple[FloatArray, FloatArray]:
    """Each row's outcome with and without treatment; zero outside the target."""
    assert rows.means is not None
    treated = np.append(effects.in_target, False)[rows.model.coded("cells").codes] * rows.means
    effect = sum(block @ rows.coef[at] for block, at in _effect_blocks(rows))
    return treated, treated * np.exp(-effect)


def remark_on_cell_means(effects: CellEffects, rows: FittedRows, notes: Notes) -> None:
    """With covariates, the effect at a cell's mean x is not the effect on its mean outcome."""
    cell, weights = rows.model.coded("cells"), rows.model.row_weights
    treated, untreated = (
        cell.totals(weights * each)[effects.in_target] for each in _expected(effects, rows)
    )
    on_means = effects.target.shares @ (treated / untreated) - 1
    (_, _, rho_b), cov = estimate(effects.target)
    (notes.warn if abs(on_means - rho_b) > max(2 * cov[2, 2] ** 0.5, 0.01) else notes.add)(
        f"With covariates, each tau is the log effect at the cell's mean of them, and rho_b is "
        f"{rho_b:.4f}. The effects on the cells' mean outcomes, in which rows with large outcomes "
        f"count for more, average {on_means:.4f}. For the total's, report ratio_of_totals()."
    )
