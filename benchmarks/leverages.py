"""The errors of large samples against exact CR2: ``python -m benchmarks.leverages``.

These samples are small enough for exact leverages, so the fit is told that those would be slow.
"""

from __future__ import annotations

import warnings
from typing import Any
from unittest import mock

import dask.dataframe as dd
import numpy as np
import pandas as pd

import ate_pct as ap
from ate_pct.regression.leverage import ways

_EVENTS = "y ~ staggered(cohort, year) + x"
# Each has a formula, its weights, and its clusters unless those are the states.
MODELS: dict[str, tuple[Any, ...]] = {
    "a weighted survey": (f"{_EVENTS} + policy | state + year + job", "weight"),
    "region-by-year effects": (f"{_EVENTS} | state + region^year", None),
    "state trends": ("y ~ staggered(cohort, year, control='notyet') | state[year] + year", None),
    "a rotating panel": (f"{_EVENTS} | person + year", None),
    "`covariates=` that differ by state": (
        "y ~ staggered(cohort, year, covariates=income) | state + year",
        None,
    ),
    "a trial of states": ("y ~ effect(ever) + x + income | region", None),
    "one date, and 120 jobs": ("y ~ effect(treated) + x | state + year + job", None),
    "an unbalanced panel of firms": (f"{_EVENTS} | firm + year", None),
    "workers who change state": ("y ~ effect(coin) + x | worker", None),
    "weights, and blocks of eight": ("y ~ effect(coin) + x | block", "weight", "employee"),
    "jobs, of which few change": ("y ~ effect(union) + x | employee + plant", None, "employee"),
}
# Dask has no covariates, no large clusters that split a large effect, and no interval for movers.
ON_DASK = [name for name in MODELS if not name.startswith(("`covariates", "weights", "jobs"))]
# The number of states, and the spread of their log sizes.
SAMPLES = [(50, 0), (50, 0.5), (50, 1), (400, 0), (400, 0.5)]
_SLOW_SECONDS = 3.0


def people(states: int, spread: float, rows: int = 30_000) -> pd.DataFrame:
    """Ten years of states, in five cohorts of which two are never treated."""
    random = np.random.default_rng([states, int(10 * spread)])
    sizes = np.exp(spread * random.normal(size=states))
    state, year = random.choice(states, rows, p=sizes / sizes.sum()), random.integers(10, size=rows)
    policy, shock = random.normal(size=(2, states, 10))[:, state, year]
    x, own, noise = random.normal(size=(3, rows))
    wave = 10 * state + random.integers(10, size=rows)
    home = np.where(random.random(rows) < 0.1, random.integers(states, size=rows), state)
    columns = {
        "state": state,
        "year": year,
        "cohort": np.array([3, 5, 7, np.nan, np.nan])[state % 5],
        "ever": 1 * (state % 5 < 3),
        "treated": 1 * (state % 5 < 3) * (year >= 5),
        "coin": random.integers(2, size=rows),
        "region": state % 4,
        "job": random.integers(120, size=rows),
        "person": 10 * wave + (year + wave % 2) // 2,
        "firm": wave,
        "worker": 10 * home + random.integers(2_500 // states, size=rows) * 10 * states,
        "income": random.normal(size=states)[state] + own,
        "weight": np.exp(0.5 * (random.normal(size=states)[state] + random.normal(size=rows))),
    }
    row = np.arange(rows)
    job = np.cumsum((row % 5 == 0) | (random.random(rows) < 0.1)) - 1
    plant, union = (random.integers(levels, size=rows)[job] for levels in (600, 2))
    columns |= {"block": row // 8, "employee": row // 5, "plant": plant, "union": union}
    return pd.DataFrame({**columns, "policy": policy, "x": x, "y": 0.2 * shock + noise})


def errors(
    seconds: float, data: pd.DataFrame, formula: str, weights: str | None, cluster: str = "state"
) -> np.ndarray:
    """rho_b's standard error and then each cell's, if exact leverages take so many `seconds`."""
    with (
        mock.patch.object(ways, "expected_seconds", lambda rows: seconds * (not rows.are_means)),
        mock.patch.object(ways, "seconds_for_df", lambda rows: 0),
    ):
        result = ap.fit(formula, data, cluster=cluster, weights=weights)
    return np.append(result.se()["rho_b"], result.cells["se"])


def main() -> None:
    warnings.simplefilter("ignore", ap.AtePctWarning)
    samples = [people(*each) for each in SAMPLES]
    print("| model | in memory: rho_b | cells | on Dask: rho_b | cells |")
    print("| --- " * 5 + "|")
    for name, model in MODELS.items():
        exact = np.array([errors(0, data, *model) for data in samples])
        routes = [samples] + [[dd.from_pandas(d, 2) for d in samples]] * (name in ON_DASK)
        found = np.array([[errors(_SLOW_SECONDS, d, *model) for d in each] for each in routes])
        parts = [part for gap in 100 * (found / exact - 1) for part in (gap[:, 0], gap[:, 1:])]
        ranges = [f"{part.min():.1f} to {part.max():.1f}" for part in parts]
        print(f"| {name} | {' | '.join([*ranges, '-', '-'][:4])} |")


if __name__ == "__main__":
    main()
