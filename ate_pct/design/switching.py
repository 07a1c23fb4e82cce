"""A treatment that goes off again: whether the outcomes bear out one coefficient for it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import stdtrit

from ate_pct.arrays import BoolArray, Factor, FloatArray, IntArray, crossed
from ate_pct.design.onset import switches
from ate_pct.design.spells import LAGS, Bias, Spells, Switching, lags_of
from ate_pct.errors import AtePctError
from ate_pct.regression import (
    Classical,
    Clustered,
    Coded,
    Model,
    separated_rows,
    solve,
    solve_poisson,
    solve_two_stage,
)

_MOST_COLUMNS = 300
_MOST_INSTRUMENTS = 30
_MATERIAL = 0.01  # log points
_CHANCE = 2e-4
_TELLING = 0.25  # of taubar: a wider margin on the bias settles nothing
_ZERO = 1e-8


@dataclass(frozen=True)
class Estimation:
    """How a model is fitted, where that is not by least squares."""

    poisson: bool = False
    offset: FloatArray | None = None
    offered: Factor | None = None  # in each row, which of the cells' 0/1 instruments is 1


def measured(
    spells: Spells, model: Model, treated: BoolArray, cluster: Factor | None, how: Estimation
) -> Switching | None:
    """None where the model has effects of its own for all rows that follow a spell."""
    unmeasured = replace(spells.switching, instrumented=how.offered is not None)
    too_wide = how.offered is not None and how.offered.levels > _MOST_INSTRUMENTS
    if not spells.ordered or too_wide or model.width > _MOST_COLUMNS:
        return unmeasured
    rows = spells.rows
    # The treatment's past is as endogenous as the treatment, so the instrument's stands for it.
    on = (treated if how.offered is None else how.offered.codes >= 0)[rows]
    lag, time = lags_of(spells.unit, spells.time, on), spells.time
    if spells.switching.stays_on:
        time = _cohort_periods(
            spells, on, _MOST_COLUMNS - model.width - model.coded("cells").levels
        )
    cluster = spells.unit if cluster is None else cluster.take(rows)
    # A sample may miss the few units that are never treated.
    certain = len(rows) == model.rows or 'control="notyet"' in (unmeasured.options or ())
    model = replace(model.restricted(rows), frequency=False)
    try:
        if how.poisson:
            kept = ~separated_rows(model, "sparse")
            rows, lag, time, cluster = rows[kept], lag[kept], time.take(kept), cluster.take(kept)
            offset = None if how.offset is None else how.offset[rows]
            model = solve_poisson(
                model.restricted(kept), Classical(), "sparse", None, offset
            ).working
        offered = how.offered and how.offered.take(rows)
        found = _compared(unmeasured, model, treated[rows], lag, time, cluster.compact(), offered)
        return found and replace(found, unidentified=found.unidentified and certain)
    except AtePctError:  # too few rows for so many effects
        return unmeasured


def _cohort_periods(spells: Spells, on: BoolArray, room: int) -> Factor:
    """Where they are too many, the periods of a cohort go in runs."""
    start = switches(spells.unit, spells.time, on)[1][spells.unit.codes]
    since = spells.time.codes - start
    run = 1 + len(np.unique(crossed([Factor.of(start), spells.time]).codes[on])) // max(room, 1)
    return crossed([Factor.of(start), Factor.of(since // (run if run == 1 else 2 * run))])


def _compared(
    switching: Switching,
    model: Model,
    treated: BoolArray,
    lag: IntArray,
    time: Factor,
    cluster: Factor,
    offered: Factor | None,
) -> Switching | None:
    """By the formula for omitted variables: an effect per period, and effects after a spell."""

    def least_squares(blocks: dict[str, Coded]) -> Model:
        extended = replace(model, regressors={**model.regressors, **blocks})
        if offered is None:
            return extended
        return solve_two_stage(extended, ["cells"], Coded(offered), Classical(), "sparse").working

    cell = model.coded("cells")
    after = Factor(lag if offered else np.where(cell.codes < 0, lag, -1), LAGS)
    influence = _influence(least_squares({}), cell, treated)
    if offered is None and model.width > cell.levels and (lag >= 0).any():
        exposure = after.totals(influence)
        lagged = bool(abs(exposure[0]) < _ZERO) or _has_lag(model, lag, treated)
        if abs(exposure.sum()) < _ZERO or (lagged and lag.max() == 0):
            return None
        switching = replace(switching, lagged=lagged)
    telling = treated if switching.stays_on else after.codes >= 0
    if (informative := len(np.unique(cluster.codes[telling]))) < 2:
        return switching
    finer = Factor.of(np.where(cell.codes < 0, -1, crossed([cell, time]).codes))
    finer = Factor(finer.codes - 1, finer.levels - 1)
    by_period = offered is None and model.width + finer.levels <= _MOST_COLUMNS
    blocks = {"after": Coded(after), **({"cells": Coded(finer)} if by_period else {})}
    full = solve(least_squares(blocks), Clustered((cluster,)), "sparse")

    def bias(block: str, factor: Factor, weights: FloatArray) -> Bias | None:
        at, contrast = full.columns[block], factor.totals(weights)
        if (np.abs(contrast[full.entangled[at]]) > _ZERO).any():
            return None
        # An effect that rests on one cluster leaves no residual to show its noise.
        floor = contrast**2 @ np.nan_to_num(full.unit_variances[at], posinf=0)
        floor *= full.rss / (full.nobs - full.parameters)
        noise = np.sqrt(max(contrast @ full.cov[at, at] @ contrast, floor))
        value = float(contrast @ full.coef[at])
        margin, limit = noise * stdtrit(informative - 1, [0.975, 1 - _CHANCE])
        vague = margin > max(_MATERIAL, _TELLING * abs(influence @ model.outcome))
        return Bias(value, float(margin), bool(abs(value) > max(_MATERIAL, limit)), bool(vague))

    if not switching.stays_on:
        switching = replace(switching, lasting=bias("after", after, influence))
    if not by_period:
        return switching
    counts = model.row_weights * treated
    if switching.stays_on:  # against staggered(), whose cells count by their rows
        found = bias("cells", finer, influence - counts / counts.sum())
        return replace(switching, weighting=found, unidentified=found is None)
    # Under Poisson a cell's effect is that on its mean, in which rows count by their own means.
    weights = model.solver_row_weights * treated
    per_weight = cell.totals(counts) / np.maximum(cell.totals(weights), np.finfo(float).tiny)
    due = weights * (Coded(cell) @ per_weight) / counts.sum()
    return replace(switching, weighting=bias("cells", finer, influence - due))


def _has_lag(model: Model, lag: IntArray, treated: BoolArray) -> bool:
    """A stored lag also marks rows whose treated period has left the sample."""
    controls, first = model.dense("controls"), lag == 0
    marking = controls[:, (controls[first] == 1).all(axis=0)]
    others = (marking[lag < 0] != 0).sum(axis=0)
    return bool((~marking[treated | (lag > 0)].any(axis=0) & (others < first.sum() / 2)).any())


def _influence(model: Model, cell: Factor, treated: BoolArray) -> FloatArray:
    """The weight of each row's outcome in taubar."""
    weights, mix = model.solver_row_weights, np.ones(1)
    if cell.levels > 1:
        plain = solve(model, Classical(), "sparse")
        at = plain.columns["cells"]
        mix = plain.cov[at, at] @ cell.totals(model.row_weights * treated)
    direction = model.regressors["cells"] @ mix
    others = {name: block for name, block in model.regressors.items() if name != "cells"}
    rest = replace(model, outcome=direction, regressors=others)
    influence = solve(rest, Classical(), "sparse").residuals * weights
    if influence @ treated <= 1e-9 * np.abs(direction) @ weights:
        raise AtePctError("These rows do not identify the effect.")
    return influence / (influence @ treated)
