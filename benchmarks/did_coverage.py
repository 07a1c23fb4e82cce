"""How often `from_did` covers the true rho_b: ``python -m benchmarks.did_coverage``."""

from __future__ import annotations

import argparse
import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

import ate_pct as ap

PERIODS = np.arange(1, 6)
COHORTS, CHANCES = np.array([0, 3, 4, 5]), np.array([0.4, 0.2, 0.25, 0.15])


def effect(cohort: np.ndarray, time: np.ndarray) -> np.ndarray:
    """Far apart, so that the shares' sampling matters."""
    return ((cohort > 0) & (time >= cohort)) * (0.9 - 0.6 * (cohort - 3) + 0.15 * (time - cohort))


def true_rho_b(cohorts: np.ndarray, sizes: np.ndarray) -> float:
    treated = (cohorts[:, None] > 0) & (cohorts[:, None] <= PERIODS)
    percent = np.expm1(effect(cohorts[:, None], PERIODS))
    return float(np.average(percent, weights=sizes[:, None] * treated))


def panel(random: np.random.Generator, cohorts: np.ndarray, shift: float) -> pd.DataFrame:
    """Trends depend on x, which is `shift` higher among the treated. Errors are a random walk."""
    units, cohort = len(cohorts), cohorts[:, None]
    x = random.normal(shift * (cohort > 0))
    noise = random.normal(0, 0.2, (units, len(PERIODS))).cumsum(axis=1)
    lny = random.normal(size=(units, 1)) + 0.1 * x * PERIODS + effect(cohort, PERIODS) + noise
    columns = np.broadcast_arrays(np.arange(units)[:, None], PERIODS, cohort, x, lny)
    names = ("id", "t", "cohort", "x", "lny")
    return pd.DataFrame({name: c.ravel() for name, c in zip(names, columns, strict=True)})


def draw(seed: int, units: int = 500) -> pd.DataFrame:
    random = np.random.default_rng(seed)
    return panel(random, random.choice(COHORTS, units, p=CHANCES), shift=0.4)


@dataclass(frozen=True)
class Design:
    states: int | tuple[int, ...]  # drawn into cohorts, or so many in each of `COHORTS`
    units: tuple[int, ...] = (1,)  # per state, in turn
    shift: float = 0  # x is a covariate unless this is 0
    options: dict[str, Any] = field(default_factory=dict)

    def fit(self, seed: int) -> tuple[Any, float, float]:
        """diff-diff's fit, with the true rho_b overall and in the first cohort."""
        from diff_diff import CallawaySantAnna

        random = np.random.default_rng(seed)
        if isinstance(self.states, int):
            cohorts = random.choice(COHORTS, self.states, p=CHANCES)
            truth = true_rho_b(COHORTS, CHANCES)
        else:
            cohorts = np.repeat(COHORTS, self.states)
            truth = true_rho_b(cohorts, np.resize(self.units, len(cohorts)))
        state = np.repeat(np.arange(len(cohorts)), np.resize(self.units, len(cohorts)))
        data = panel(random, cohorts[state], self.shift)
        data["state"] = state[data.id]
        data["lny"] += random.normal(0, 0.1, (len(cohorts), len(PERIODS)))[data.state, data.t - 1]
        if not self.options.get("panel", True):
            data["id"] = np.arange(len(data))
        estimator = CallawaySantAnna(cluster="state", **self.options)
        covariates = ["x"] if self.shift else None
        fitted = estimator.fit(data, "lny", "id", "t", "cohort", covariates=covariates)
        return fitted, truth, true_rho_b(COHORTS[1:2], np.ones(1))


DESIGNS = {
    "500 units, a covariate": Design(500, shift=0.4),
    "100 units, a covariate with poor overlap": Design(100, shift=1.5),
    "50 units": Design(50),
    "cohorts of 3, and 20 never treated": Design((20, 3, 3, 3)),
    "cohorts of 2, not yet treated": Design(
        (4, 2, 2, 2), options={"control_group": "not_yet_treated"}
    ),
    "cohorts of 20, and 3 never treated": Design((3, 20, 20, 20)),
    "cohorts of 4 uneven states, a covariate": Design((12, 4, 4, 4), (2, 5, 10, 30), shift=0.4),
    "cross-sections, cohorts of 4 states": Design((12, 4, 4, 4), (10,), options={"panel": False}),
}


def coverage(design: Design, reps: int) -> dict[str, float]:
    """Of 95% intervals, on the seeds 0 to `reps` - 1. A fit with no interval is left out."""
    rows = []
    for seed in range(reps):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            fitted, overall, first = design.fit(seed)
            row = {}
            for inference in ("asymptotic", "small-sample"):
                result = ap.from_did(fitted, inference=inference)
                low, high = result.confint().loc["rho_b"]
                row[f"overall, {inference}"] = low <= overall <= high
                low, high = result.aggregate("cohort").confint().iloc[2]
                row[f"first cohort, {inference}"] = low <= first <= high
        if not np.isnan(low):
            rows.append(row)
    return {"draws": len(rows), **pd.DataFrame(rows).mean()}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--reps", type=int, default=1000)
    reps = parser.parse_args().reps
    table = pd.DataFrame({name: coverage(design, reps) for name, design in DESIGNS.items()})
    print(table.T.round(3).to_string())
