"""Logit and probit, by Newton's method as reweighted least squares."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from ate_pct.arrays import FloatArray
from ate_pct.errors import AtePctError
from ate_pct.regression.covariance import Covariance, Likelihood
from ate_pct.regression.engines import project, solve
from ate_pct.regression.model import Model
from ate_pct.regression.solution import Solution

MAX_ITERATIONS = 60
_LAST_STEP = 1e-7  # in any row's index
PROBABILITY = {"logit": special.expit, "probit": special.ndtr}


@dataclass(frozen=True)
class BinaryFit:
    solution: Solution
    index: FloatArray
    log_likelihood: float
    null_log_likelihood: float  # with a constant alone


def derivatives(link: str, sign: FloatArray, index: FloatArray) -> tuple[FloatArray, ...]:
    """Each row's log likelihood, its slope and minus its curvature. `sign` is 1 or -1."""
    z = sign * index
    if link == "logit":
        slope = special.expit(-z)
        return -np.logaddexp(0, -z), sign * slope, slope * special.expit(z)
    logged = special.log_ndtr(z)
    slope = np.exp(-(z**2) / 2 - logged) / np.sqrt(2 * np.pi)
    return logged, sign * slope, slope * (slope + z)


def solve_binary(model: Model, covariance: Covariance, link: str) -> BinaryFit:
    """Any outcome but zero is a success. `Classical` is the inverse of the observed Hessian."""
    sign, weights = np.where(model.outcome != 0, 1.0, -1.0), model.row_weights
    if np.ptp(sign) == 0:
        raise AtePctError(
            f"The outcome does not vary: {link} needs rows where it is zero and rows where it "
            "is not. Check its coding and the sample."
        )
    index, kept = np.zeros(model.rows), None
    for _ in range(MAX_ITERATIONS):
        logged, slope, curvature = derivatives(link, sign, index)
        curvature = np.maximum(curvature, 1e-200)
        working = replace(model, outcome=index + slope / curvature, working_weights=curvature)
        fitted, residuals = project(working, "auto")
        if kept is not None and (kept != fitted.kept).any():
            break  # the rows that identify a coefficient have lost all weight
        kept, step = fitted.kept, slope / curvature - residuals
        if np.abs(step).max() < _LAST_STEP:
            unit = 1.0 if model.frequency else float(weights.mean())
            totals = np.bincount(sign > 0, weights)
            null = totals @ np.log(totals / totals.sum())
            solution = solve(working, Likelihood(covariance, unit))
            return BinaryFit(solution, index + step, float(weights @ logged), float(null))
        floor = (1 + 1e-10) * (weights @ logged)
        while np.abs(step).max() > 1 and weights @ derivatives(link, sign, index + step)[0] < floor:
            step /= 2
        index = index + step
    raise AtePctError(
        f"The {link} did not converge: some regressors predict the outcome perfectly in some "
        "rows, so a coefficient is infinite. Stata would drop those rows and regressors. Look "
        "for an indicator or a level whose rows all have one outcome, and exclude those rows."
    )
