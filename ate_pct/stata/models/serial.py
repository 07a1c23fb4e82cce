"""Serially correlated errors: Prais-Winsten, Cochrane-Orcutt and Newey-West."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ate_pct.arrays import FloatArray, IntArray
from ate_pct.errors import AtePctError
from ate_pct.regression.covariance import Classical, Covariance
from ate_pct.regression.engines import solve
from ate_pct.regression.model import Model
from ate_pct.regression.solution import Solution
from ate_pct.stata.models.transformed import Transformable, design_matrix

# We stop where Stata does, since the digits that it prints are those of its last iteration.
MAX_ITERATIONS = 100
TOLERANCE = 1e-6


@dataclass(frozen=True)
class AutoregressiveFit:
    solution: Solution  # of the transformed rows
    rho: float
    durbin_watson: tuple[float, float]  # before and after the transformation


def solve_autoregressive(
    model: Model,
    covariance: Covariance,
    *,
    drop_first: bool = False,
    two_step: bool = False,
    autocorrelation: bool = False,
) -> AutoregressiveFit:
    """Feasible GLS for AR(1) errors, on consecutive periods in order ([TS] prais).

    `drop_first` gives Cochrane-Orcutt. rho is the slope of the residuals on their lag, or else
    their `autocorrelation`.
    """

    def differenced(rho: float, rows: FloatArray) -> FloatArray:
        later = rows[1:] - rho * rows[:-1]
        return later if drop_first else np.vstack([np.sqrt(1 - rho**2) * rows[:1], later])

    rows = Transformable(model)
    solution, rho = rows.ordinary, 0.0
    for _ in range(MAX_ITERATIONS):
        errors = model.outcome - rows.columns @ solution.coef
        lagged = errors if autocorrelation else errors[:-1]
        before, rho = rho, float(errors[1:] @ errors[:-1] / (lagged @ lagged))
        if not abs(rho) < 1:
            raise AtePctError(
                f"The errors' autocorrelation is estimated as {rho:.4g}, so they are not "
                "stationary. Regress first differences instead."
            )
        solution = rows.solve(partial(differenced, rho), covariance)
        if two_step or abs(rho - before) < TOLERANCE:
            return AutoregressiveFit(
                solution, rho, (_durbin_watson(rows.ordinary), _durbin_watson(solution))
            )
    raise AtePctError(
        f"rho has not converged in {MAX_ITERATIONS} iterations, and stands at {rho:.4f}. "
        "Use the two-step estimator, or regress first differences."
    )


def _durbin_watson(solution: Solution) -> float:
    assert solution.residuals is not None
    return float(np.sum(np.diff(solution.residuals) ** 2) / solution.rss)


def solve_newey_west(model: Model, series: IntArray, lags: int) -> Solution:
    """Bartlett weights and the factor N/(N-K). Each series has consecutive periods in order."""
    solution = solve(model, Classical())
    assert solution.residuals is not None
    kept = ~solution.omitted
    basis, triangle = np.linalg.qr(design_matrix(model, solution)[:, kept])
    influence = basis @ np.linalg.inv(triangle).T * solution.residuals[:, None]
    total = influence.T @ influence
    for lag in range(1, min(lags, model.rows - 1) + 1):
        same = series[lag:] == series[:-lag]
        products = influence[lag:][same].T @ influence[:-lag][same]
        total += (1 - lag / (lags + 1)) * (products + products.T)
    factor, cov = solution.nobs / solution.df_resid, np.zeros_like(solution.cov)
    cov[np.ix_(kept, kept)] = total * factor
    return replace(solution, cov=cov, factors=(factor, 1.0))
