"""Poisson quasi-likelihood, by Newton's method as reweighted least squares."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import gammaln, xlogy

from ate_pct.arrays import Factor, FloatArray
from ate_pct.errors import AtePctError, counted
from ate_pct.regression.columns import merged_effects
from ate_pct.regression.covariance import Covariance, Likelihood
from ate_pct.regression.engines import project, solve
from ate_pct.regression.model import Model
from ate_pct.regression.solution import Solution

MAX_ITERATIONS = 100
# In any row's log mean. Newton's next step is about half the square of its last.
_LAST_BUT_ONE_STEP = 5e-5
_LAST_STEP = 1e-6
_SWEEPS = 4


@dataclass(frozen=True)
class PoissonFit:
    """The solution's residuals and sums of squares are those of `working`."""

    solution: Solution
    means: FloatArray  # the offset included
    working: Model  # its weighted least squares gives the coefficients, and (y - mean) / mean
    iterations: int


def solve_poisson(
    model: Model,
    covariance: Covariance,
    engine: str = "auto",
    counted: Factor | None = None,
    offset: FloatArray | None = None,
) -> PoissonFit:
    """Fit E[outcome] = exp(regressors + effects + offset) on a sample without `separated_rows`.

    `covariance` takes Stata's factors for likelihoods, and `Classical` is the inverse Hessian.
    """
    check_counts(model.outcome)
    y, weights, merged = model.outcome, model.row_weights, merged_effects(model)
    shift = 0.0 if offset is None else offset
    covariance = Likelihood(covariance, 1.0 if model.frequency else float(weights.mean()))
    index, kept, size = _start(merged, shift), None, np.inf
    for iteration in range(1, MAX_ITERATIONS + 1):
        means = np.exp(index)
        # The floor keeps the working outcome's digits, and leaves the solution where it is.
        curvature = np.maximum(means, np.maximum(1e-9 * y, 1e-200))
        errors = (y - means) / curvature
        working = replace(merged, outcome=index - shift + errors, working_weights=curvature)
        solution = None
        if size < _LAST_BUT_ONE_STEP:
            working = replace(working, absorbed=model.absorbed)
            solution = solve(working, covariance, engine, counted)
            now_kept, residuals = ~solution.omitted[:-1], solution.residuals
        else:
            fitted, residuals = project(working, engine)
            now_kept = fitted.kept
        assert residuals is not None
        if kept is not None and (kept != now_kept).any():
            break  # the rows that identify a coefficient have lost all weight
        step = errors - residuals
        kept, size = now_kept, float(np.abs(step).max())
        if solution is not None and size < _LAST_STEP:
            return PoissonFit(solution, np.exp(index + step), working, iteration)
        if not np.isfinite(size):
            break
        # Without a constant the start lies outside the model, and its likelihood is no standard.
        if size > 0.5 and (model.has_constant or iteration > 1):
            step *= step_length(y, weights, means, step)
        index = np.minimum(index + step, 700)
    raise AtePctError(
        "The Poisson regression did not converge: some fitted means keep falling towards zero, "
        "or the regressors are nearly collinear. Look for a regressor or fixed effect that "
        "predicts zero outcomes almost perfectly, and for extreme values in the regressors "
        "and the offset, which must be in logs."
    )


def check_counts(outcome: FloatArray) -> None:
    if negative := int(np.count_nonzero(outcome < 0)):
        raise AtePctError(
            f"The outcome is negative in {counted(negative, 'row')}, but Poisson regression needs "
            "an outcome in levels that is zero or more. Do not take its log, and recode any "
            "negative codes for missing values."
        )
    if not outcome.any():
        raise AtePctError(
            "The outcome is zero in every row, so Poisson regression has nothing to estimate. "
            "Check the outcome and the sample."
        )


def log_likelihood(model: Model, means: FloatArray) -> float:
    y = model.outcome
    return float(model.row_weights @ (xlogy(y, means) - means - gammaln(y + 1)))


def null_log_likelihood(model: Model, offset: FloatArray | None) -> float:
    """The log likelihood of the model with a constant alone."""
    exposure, weights = np.ones(model.rows) if offset is None else np.exp(offset), model.row_weights
    return log_likelihood(model, exposure * (weights @ model.outcome) / (weights @ exposure))


def conditional_log_likelihood(model: Model, means: FloatArray) -> float:
    """Given the outcome's total in each level of the one absorbed effect, without weights."""
    totals = model.absorbed[0].factor.totals(model.outcome)
    return log_likelihood(model, means) - log_likelihood(Model(totals, {}), totals)


def _start(model: Model, offset: FloatArray | float) -> FloatArray:
    """Log means. An indicator's own update is a ratio of totals, far cheaper than a regression."""
    y, weights = model.outcome, model.row_weights
    if not model.has_constant:
        return np.log((y + np.average(y, weights=weights)) / 2)
    if np.ptp(offset) > 500:
        raise AtePctError(
            f"The offset spans {np.ptp(offset):,.0f}, so it cannot be in logs. Take its log."
        )
    observed, expected = weights * y, weights * np.exp(offset - np.max(offset))
    expected *= observed.sum() / expected.sum()
    targets = [(factor, factor.totals(observed)) for factor in model.indicators]
    for factor, target in targets * _SWEEPS:
        ratio = np.divide(
            target, factor.totals(expected), out=np.ones(len(target)), where=target > 0
        )
        expected *= np.append(ratio, 1.0)[factor.codes]
    return np.log(expected / weights)


def step_length(y: FloatArray, weights: FloatArray, means: FloatArray, step: FloatArray) -> float:
    """Halved while that raises the likelihood, which is concave along the step."""

    def gain(length: float) -> float:
        with np.errstate(over="ignore", invalid="ignore"):
            return float(weights @ (y * length * step - means * np.expm1(length * step)))

    length, best = 1.0, gain(1.0)
    while length > 1e-12 and ((shorter := gain(length / 2)) > best or not np.isfinite(best)):
        length, best = length / 2, shorter
    return length
