"""Regressions with absorbed effects under Stata's rules. Knows nothing of percentages."""

from ate_pct.regression.covariance import Classical, Clustered, Covariance, Robust
from ate_pct.regression.engines import prediction_errors, solve
from ate_pct.regression.model import Absorbed, Coded, Model
from ate_pct.regression.poisson import PoissonFit, solve_poisson
from ate_pct.regression.separation import separated_rows
from ate_pct.regression.singletons import singleton_rows
from ate_pct.regression.solution import Solution

__all__ = [
    "Absorbed",
    "Classical",
    "Clustered",
    "Coded",
    "Covariance",
    "Model",
    "PoissonFit",
    "Robust",
    "Solution",
    "prediction_errors",
    "separated_rows",
    "singleton_rows",
    "solve",
    "solve_poisson",
]
