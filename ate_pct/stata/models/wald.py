"""Wald tests, and the derivatives that functions of the coefficients need."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import special

from ate_pct.arrays import BoolArray, FloatArray
from ate_pct.regression.rank import factorise
from ate_pct.regression.solution import Solution


def independent(products: FloatArray) -> BoolArray:
    """Which rows of a covariance, or of cross-products, the earlier ones do not span."""
    return factorise(products, np.diag(products)).kept


def wald(values: FloatArray, cov: FloatArray) -> tuple[float, BoolArray]:
    """The chi-squared statistic that `values` are zero, and which of them it could use."""
    factors = factorise(cov, np.diag(cov))
    return float(np.sum((factors.root @ values) ** 2)), factors.kept


def mean_wald(solution: Solution, tested: slice = slice(-1)) -> float:
    """The Wald statistic divided by the number of coefficients tested, by default the slopes.

    It is NaN if their covariance is singular.
    """
    kept = np.arange(len(solution.coef))[tested][~solution.omitted[tested]]
    statistic, used = wald(solution.coef[kept], solution.cov[np.ix_(kept, kept)])
    enough = 0 < len(kept) <= _most_rank(solution)
    return statistic / len(kept) if enough and used.all() else np.nan


def joint_test(chi2: float, count: int, df: float) -> tuple[float, float]:
    """F and its p-value; with an infinite `df`, chi-squared itself. NaN without constraints."""
    chi2 = chi2 if count else np.nan
    if df == np.inf:
        return chi2, float(special.chdtrc(count, chi2))
    return (f := chi2 / max(count, 1)), float(special.fdtrc(count, df, f))


def single_tests(
    coef: FloatArray, errors: FloatArray, df: float, level: float
) -> tuple[FloatArray, ...]:
    """t, p, the interval's ends and its critical value. `level` is in percent."""
    t, tail = coef / errors, 0.5 + level / 200
    critical = special.stdtrit(df, tail) if df < np.inf else special.ndtri(tail)
    chance = 2 * (special.stdtr(df, -abs(t)) if df < np.inf else special.ndtr(-abs(t)))
    return t, chance, coef - critical * errors, coef + critical * errors, np.full(len(t), critical)


def covariance_rank(solution: Solution) -> int:
    return min(_most_rank(solution), int(independent(solution.cov).sum()))


def _most_rank(solution: Solution) -> int:
    """The covariance's largest possible rank. G clusters give G - 1: their scores sum to 0."""
    return solution.clusters[0] - 1 if len(solution.clusters) == 1 else len(solution.cov)


def gradient(
    function: Callable[[FloatArray], float], at: FloatArray, errors: FloatArray
) -> FloatArray:
    """The gradient by central differences of fourth order, in steps small beside `errors`."""
    slopes = np.zeros(len(at))
    for j in np.flatnonzero(errors > 0):
        step = max(1e-4 * errors[j], 1e-7 * abs(at[j])) * (np.arange(len(at)) == j)
        near, far = (function(at + k * step) - function(at - k * step) for k in (1, 2))
        slopes[j] = (8 * near - far) / (12 * step[j])
    return slopes
