"""Errors by the quick routes against exact CR2: ``python -m benchmarks.leverages``.

The samples are small enough for exact leverages, and each route is forced in turn.
"""

from __future__ import annotations

import warnings
from itertools import product
from unittest import mock

import numpy as np
import pandas as pd

import ate_pct as ap
from ate_pct.regression.leverage import ways

_EVENTS = "y ~ staggered(cohort, year) + x"
MODELS: dict[str, tuple[str, str | None]] = {
    "a weighted survey": (f"{_EVENTS} + policy | state + year + job", "weight"),
    "region-by-year effects": (f"{_EVENTS} | state + region^year", None),
    "state trends": ("y ~ staggered(cohort, year, control='notyet') | state[year] + year", None),
    "a rotating panel": (f"{_EVENTS} | person + year", None),
    "`covariates=` that differ by state": (
        "y ~ staggered(cohort, year, covariates=income) | state + year",
        None,
    ),
    "a trial of states": ("y ~ effect(ever) + x + income | region", None),
}
# What exact leverages are expected to take, of the rows and of their means.
ROUTES = {"exact": (0, 0), "means": (np.inf, 0), "counts": (np.inf, np.inf)}


def people(seed: int, spread: float, rows: int = 50_000) -> pd.DataFrame:
    """Ten years of 50 states, whose log sizes have this `spread`, in cohorts of ten."""
    random = np.random.default_rng(seed)
    sizes = np.exp(spread * random.normal(size=50))
    state, year = random.choice(50, rows, p=sizes / sizes.sum()), random.integers(10, size=rows)
    policy, shock = random.normal(size=(2, 50, 10))[:, state, year]
    x, own, noise = random.normal(size=(3, rows))
    wave = 20 * state + random.integers(20, size=rows)
    columns = {
        "state": state,
        "year": year,
        "cohort": np.array([3, 5, 7, np.nan, np.nan])[state % 5],
        "ever": 1 * (state % 5 < 3),
        "region": state % 4,
        "job": random.integers(30, size=rows),
        "person": 10 * wave + (year + wave % 2) // 2,
        "income": random.normal(size=50)[state] + own,
        "weight": np.exp(0.5 * (random.normal(size=50)[state] + random.normal(size=rows))),
    }
    return pd.DataFrame({**columns, "policy": policy, "x": x, "y": 0.2 * shock + noise})


def errors(data: pd.DataFrame, formula: str, weights: str | None, route: str) -> np.ndarray:
    """rho_b's standard error, and then each cell's."""
    seconds = ROUTES[route]
    with mock.patch.object(ways, "expected_seconds", lambda sample: seconds[sample.are_means]):
        result = ap.fit(formula, data, cluster="state", weights=weights)
    return np.append(result.se()["rho_b"], result.cells["se"])


def main() -> None:
    warnings.simplefilter("ignore", ap.AtePctWarning)
    samples = [people(seed, spread) for seed, spread in product(range(3), (0, 1))]
    print("| model | means: rho_b | means: cells | counts: rho_b | counts: cells |")
    print("| --- " * 5 + "|")
    for name, model in MODELS.items():
        found = np.array([[errors(data, *model, route) for data in samples] for route in ROUTES])
        gaps = 100 * (found[1:] / found[0] - 1)
        parts = [part for gap in gaps for part in (gap[:, 0], gap[:, 1:])]
        print(f"| {name} | {' | '.join(f'{p.min():.1f} to {p.max():.1f}' for p in parts)} |")


if __name__ == "__main__":
    main()
