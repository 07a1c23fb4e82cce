"""How well a model fits, under the names of Stata's ``e()``."""

from __future__ import annotations

import numpy as np

from ate_pct.regression.covariance import Covariance
from ate_pct.regression.model import Model
from ate_pct.regression.solution import Solution
from ate_pct.stata.models.wald import mean_wald


def goodness_of_fit(
    model: Model, solution: Solution, free: float, within: bool = False
) -> dict[str, float]:
    """The statistics of fit, with `free` residual degrees of freedom and weights that sum to N.

    `within` measures it against what the absorbed effects leave of the outcome.
    """
    size = solution.nobs
    scale = 1 if model.weights is None else size / model.weights.sum()
    rss, tss = scale * np.array([solution.rss, solution.tss_within if within else solution.tss])
    return {
        "rss": rss,
        "tss": tss,
        "mss": tss - rss,
        "r2": 1 - rss / tss,
        "r2_a": 1 - rss / free / (tss / (size - model.has_constant)),
        "rmse": np.sqrt(rss / free),
        "ll": -size / 2 * (np.log(2 * np.pi * rss / size) + 1),
    }


def two_stage_fit(model: Model, solution: Solution, small: bool) -> dict[str, float]:
    """ivreg2's figures of fit. Its F has the factors of `small` whatever the covariance."""
    size, slopes = solution.nobs, solution.slopes
    free = size - (slopes + max(solution.df_absorbed, 1) if model.absorbed else solution.parameters)
    figures = goodness_of_fit(model, solution, free if small else size, within=True)
    centred = model.constant and not model.absorbed
    figures["r2_a"] = 1 - (1 - figures["r2"]) * (size - centred) / free
    del figures["tss"], figures["ll"]
    draws = min(solution.clusters, default=size)
    factor = 1 if small else free / (size - 1) * (draws - 1) / draws
    return figures | {"F": mean_wald(solution) * factor}


def within_fit(model: Model, solution: Solution, free: float) -> dict[str, float]:
    """The within statistics of fit, as reghdfe reports them."""
    within = goodness_of_fit(model, solution, free, within=True)
    adjusted = 1 - (1 - within["r2"]) * (free + solution.slopes) / free
    return {"tss_within": within["tss"], "r2_within": within["r2"], "r2_a_within": adjusted}


def likelihood_ratio(ll: float, null: float) -> dict[str, float]:
    return {"r2_p": 1 - ll / null, "chi2": 2 * (ll - null)}


def information_criteria(ll: float, parameters: float, nobs: int) -> dict[str, float]:
    return {"aic": 2 * parameters - 2 * ll, "bic": float(np.log(nobs)) * parameters - 2 * ll}


def free_of_nested(model: Model, solution: Solution, covariance: Covariance) -> float:
    """The root MSE's degrees of freedom. Unlike the errors', they count nested effects."""
    nested = [
        effect.factor.levels
        for effect in model.absorbed
        if effect.intercept and not covariance.count_nested
        if any(map(effect.factor.nested_in, covariance.clusters))
    ]
    return np.float64(solution.nobs - solution.parameters + bool(nested) - sum(nested))


def model_f(solution: Solution, robust: bool) -> float:
    """The F statistic that every slope is zero, from the sums of squares or the covariance."""
    slopes = solution.slopes
    if robust or not slopes or not solution.rss:
        return mean_wald(solution)
    return max(solution.tss_within - solution.rss, 0) / slopes * solution.df_resid / solution.rss
