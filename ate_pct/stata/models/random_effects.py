"""Random effects, and how a model fits within and between panels ([XT] xtreg)."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ate_pct.arrays import Factor, FloatArray
from ate_pct.errors import AtePctError, counted
from ate_pct.regression.covariance import Classical, Covariance
from ate_pct.regression.engines import project, solve
from ate_pct.regression.model import Absorbed, Model
from ate_pct.regression.solution import Solution
from ate_pct.stata.models.transformed import Transformable


@dataclass(frozen=True)
class RandomEffectsFit:
    solution: Solution  # of the rows less a share of their panels' means
    sigma_u: float
    sigma_e: float


def _means(panels: Factor, columns: FloatArray) -> FloatArray:
    return np.column_stack([panels.totals(each) for each in columns.T]) / panels.totals()[:, None]


def solve_random_effects(model: Model, panels: Factor, covariance: Covariance) -> RandomEffectsFit:
    """GLS with Stata's default variance components, which use the harmonic mean of the sizes."""
    rows, sizes = Transformable(model), panels.totals()
    within = solve(replace(model, absorbed=(Absorbed(panels),)), Classical())
    means = _means(panels, np.column_stack([rows.columns[:, :-1], model.outcome]))
    # Means that differ only by rounding, as a trend's in a balanced panel, are no regressor.
    varying = means[:, :-1].std(axis=0) > 1e-9 * rows.columns[:, :-1].std(axis=0)
    between, _ = project(Model(means[:, -1], {"": means[:, :-1] * varying}), "auto")
    if (free := panels.levels - between.kept.sum() - 1) < 1:
        raise AtePctError(
            f"With {counted(panels.levels, 'panel')}, the regressors explain the panels' means "
            "exactly, so the variance of the random effects is unknown. Use fixed effects."
        )
    noise = within.rss / within.df_resid
    variance = max(between.rss / free - noise * np.mean(1 / sizes), 0)
    theta = (1 - np.sqrt(noise / (sizes * variance + noise)))[:, None]
    solution = rows.solve(lambda x: x - (theta * _means(panels, x))[panels.codes], covariance)
    return RandomEffectsFit(solution, float(np.sqrt(variance)), float(np.sqrt(noise)))


def panel_sizes(panels: Factor) -> dict[str, float]:
    sizes = panels.totals()
    return {"N_g": panels.levels, "g_min": sizes.min(), "g_avg": sizes.mean(), "g_max": sizes.max()}


def panel_fit(panels: Factor, outcome: FloatArray, fitted: FloatArray) -> dict[str, float]:
    """xtreg's figures of fit. `corr` and `sigma_u` take the panels' mean residuals as effects."""
    both = np.column_stack([outcome, fitted])
    means = _means(panels, both)
    effects = means[:, 0] - means[:, 1]
    return {
        "r2_w": _correlation(*(both - means[panels.codes]).T) ** 2,
        "r2_b": _correlation(*means.T) ** 2,
        "r2_o": _correlation(outcome, fitted) ** 2,
        "corr": _correlation(effects[panels.codes], fitted),
        "sigma_u": np.sqrt(effects.var() * panels.levels / np.float64(panels.levels - 1)),
    }


def variance_share(sigma_u: float, sigma_e: float) -> float:
    """The share of the variance that is due to the panel effects, which Stata calls rho."""
    return float(1 / (1 + np.divide(sigma_e, sigma_u) ** 2))


def _correlation(first: FloatArray, second: FloatArray) -> float:
    return float(np.corrcoef(first, second)[0, 1]) if len(first) > 1 else np.nan
