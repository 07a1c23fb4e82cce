"""Zero outcomes that a Poisson model fits perfectly, so that some coefficient is infinite.

A row is separated if some combination of the columns is positive there, zero wherever the
outcome is positive, and nowhere negative (Correia, Guimarães and Zylkin, "Verifying the existence
of maximum likelihood estimates for generalized linear models").
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ate_pct.arrays import BoolArray, FloatArray
from ate_pct.errors import AtePctError
from ate_pct.regression.columns import merged_effects
from ate_pct.regression.engines import project
from ate_pct.regression.model import Model
from ate_pct.regression.poisson import MAX_ITERATIONS, check_counts, step_length

_RECTIFICATIONS = 4
_ZERO = 1e-8  # in a combination whose largest value is 1


def separated_rows(model: Model, engine: str = "auto") -> BoolArray:
    """Mark them all, as ppmlhdfe's methods "fe" and "relu" do. Weights and offsets play no part."""
    check_counts(model.outcome)
    positive, separated = model.outcome > 0, np.zeros(model.rows, bool)
    if positive.all():
        return separated
    for factor in model.indicators:
        separated |= np.append(factor.take(positive).totals() == 0, False)[factor.codes]
    model = replace(merged_effects(model), weights=None, frequency=False)
    while not (positive | separated).all():
        rest = np.flatnonzero(~separated)
        found = _rectify(model.restricted(rest) if separated.any() else model, engine)
        if found is None:
            break
        separated[rest[found]] = True
    return separated


def _rectify(model: Model, engine: str) -> BoolArray | None:
    """Some separated rows if there are any, by regressing and rectifying in turn."""
    zero = model.outcome == 0
    target = zero.astype(float)
    for _ in range(_RECTIFICATIONS):
        fitted = _fitted(model, target, zero, engine) * zero
        # Neither step lowers the mean of the target weighted by a separating combination, which
        # starts at 1. So one regression clears most data.
        if fitted.max() < 0.999:
            return None
        if (found := _confirm(model, fitted, engine)) is not None:
            return found
        # Reflecting the negative values, not just zeroing them, takes half the iterations.
        target = np.abs(fitted)
    return _follow_newton(model, engine)


def _follow_newton(model: Model, engine: str) -> BoolArray | None:
    """Rectifying crawls where rows are almost separated. Poisson's own steps do not.

    They tend to -1 or less at separated rows, and to zero elsewhere.
    """
    zero, ones = model.outcome == 0, np.ones(model.rows)
    y, index = ones - zero, np.zeros(model.rows)
    for _ in range(MAX_ITERATIONS):
        means = np.exp(np.maximum(index, -100))
        working = replace(model, outcome=y / means - 1, working_weights=means)
        step = working.outcome - project(working, engine)[1]
        # The score equations then hold with means * (1 + step), which is positive at every zero.
        if step[zero].min() > -0.5:
            return None
        falling = zero & (step < -0.1)
        settled = np.abs(step[~falling]).max() < 0.02
        if settled and (found := _confirm(model, -step * falling, engine)) is not None:
            return found
        index += step * step_length(y, ones, means, step)
    raise AtePctError(
        "The search for zero outcomes that the model predicts perfectly did not converge. "
        "Use fewer fixed effects, or drop regressors that vary almost only where the outcome is 0."
    )


def _confirm(model: Model, fitted: FloatArray, engine: str) -> BoolArray | None:
    """Try for an exact combination near `fitted`, holding at zero each row that gets there."""
    free = fitted > _ZERO
    for _ in range(30):
        target = np.where(free, fitted, 0) / fitted[free].max()
        fitted = _fitted(model, target, free, engine)
        if fitted[free].max() < 0.1:
            break
        if np.abs(fitted - target).max() < _ZERO:
            # Rows with smaller values are found once these have gone.
            return fitted > 1e-3
        free &= fitted > _ZERO
    return None


def _fitted(model: Model, target: FloatArray, free: BoolArray, engine: str) -> FloatArray:
    """The combination nearest to `target` among those that nearly vanish outside `free`."""
    # Any heavier, and a column that only one free row identifies would pass for collinear.
    heavy = np.clip(1e9 / model.rows, 1e2, 1e6)
    working = replace(model, outcome=target, working_weights=np.where(free, 1.0, heavy))
    return target - project(working, engine)[1]
