"""Coverage with covariates, Poisson and instruments: ``python -m benchmarks.estimators``."""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import ate_pct as ap

Draw = Callable[[np.random.Generator], pd.DataFrame]


def selected_on_x(random: np.random.Generator, rows: int = 1000) -> pd.DataFrame:
    """The treated have higher x, and effects grow with it: mean effects are 0.4 and 0.8."""
    g, d = random.integers(2, size=rows), 1 * (random.random(rows) < 0.3)
    x = random.normal(d, 1)
    y = 0.3 * x + d * (0.1 + 0.4 * g + 0.3 * x) + random.normal(0, 0.3, rows)
    return pd.DataFrame({"g": g, "d": d, "x": x, "y": y})


def counts(
    random: np.random.Generator, sizes: tuple[int, int, int], level: float = 2.5
) -> pd.DataFrame:
    """Overdispersed counts over six periods. Log effects are 0.5 and -0.1 in the two cohorts."""
    unit, t = np.divmod(np.arange(6 * sum(sizes)), 6)
    cohort = np.repeat([3, 4, np.nan], sizes)[unit]
    effect = (t >= cohort) * np.where(cohort == 3, 0.5, -0.1)
    mean = np.exp(random.normal(level, 0.4, sum(sizes))[unit] + 0.05 * t + effect)
    y = random.poisson(mean * random.gamma(25, 0.04, len(t)))
    return pd.DataFrame({"id": unit, "t": t, "cohort": cohort, "y": y})


def encouraged(random: np.random.Generator, rows: int = 2000) -> pd.DataFrame:
    """40% and 70% comply, with log effects 0.1 and 0.6. Always-takers earn more anyway."""
    g, z, kind = random.integers(2, size=rows), random.integers(2, size=rows), random.random(rows)
    d = 1 * (kind < 0.1 + z * (0.4 + 0.3 * g))
    y = -kind + d * (0.1 + 0.5 * g) + random.normal(0, 0.3, rows)
    return pd.DataFrame({"g": g, "z": z, "d": d, "y": y})


def rho_b(effects: list[float], sizes: list[float]) -> float:
    return float(np.average(np.expm1(effects), weights=sizes))


_ON_X, _PANEL = rho_b([0.4, 0.8], [1, 1]), "y ~ staggered(cohort, t) | id + t"
_POISSON = {"family": "poisson", "cluster": "id", "shares": "fixed"}
_ASYMPTOTIC = {"inference": "asymptotic"}
_SAMPLED = _ASYMPTOTIC | {"shares": "clustered"}
CASES: dict[str, tuple[Draw, str, dict[str, Any], float]] = {
    "`+ x`, where effects vary with x": (selected_on_x, "y ~ effect(d, by=g) + x", _SAMPLED, _ON_X),
    "`covariates=x`, the same 1,000 rows": (
        selected_on_x,
        "y ~ effect(d, by=g, covariates=x)",
        _SAMPLED,
        _ON_X,
    ),
    "`covariates=x`, 80 rows, small-sample": (
        partial(selected_on_x, rows=80),
        "y ~ effect(d, by=g, covariates=x)",
        {},
        _ON_X,
    ),
    "Poisson, 240 units": (
        partial(counts, sizes=(80, 80, 80)),
        _PANEL,
        _POISSON | _ASYMPTOTIC,
        rho_b([0.5, -0.1], [3, 2]),
    ),
    "Poisson, cohorts of 4 and 1, small-sample": (
        partial(counts, sizes=(4, 1, 20), level=3.5),
        _PANEL,
        _POISSON,
        rho_b([0.5, -0.1], [12, 2]),
    ),
    "`instrument=z`, 2,000 rows": (
        encouraged,
        "y ~ effect(d, by=g, instrument=z)",
        _ASYMPTOTIC,
        rho_b([0.1, 0.6], [4, 7]),
    ),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=1000)
    draws = parser.parse_args().draws
    warnings.simplefilter("ignore", ap.AtePctWarning)
    print("| model | true rho_b | mean estimate | covered, % |\n| --- | --- | --- | --- |")
    for name, (draw, formula, options, truth) in CASES.items():
        fits = (ap.fit(formula, draw(np.random.default_rng(s)), **options) for s in range(draws))
        value, low, high = np.array(
            [fit.tidy().loc["rho_b", ["Estimate", "2.5%", "97.5%"]] for fit in fits]
        ).T
        covered = 100 * np.mean((low <= truth) & (truth <= high))
        print(f"| {name} | {truth:.3f} | {value.mean():.3f} | {covered:.1f} |", flush=True)


if __name__ == "__main__":
    main()
