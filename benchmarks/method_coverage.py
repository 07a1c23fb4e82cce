"""Coverage under method= with one model wrong: ``python -m benchmarks.method_coverage``.

A unit's cohort is drawn by a logit, and its trend depends on a covariate x. A wrong model misses
a term in the square of x.
"""

from __future__ import annotations

import argparse
from dataclasses import dataclass

import numpy as np
import pandas as pd

import ate_pct as ap
from benchmarks.thin_designs import DESIGNS, serial_errors


@dataclass(frozen=True)
class Scenario:
    layout: str  # one of the thin designs
    wrong: str  # "outcome", "propensity" or "neither"
    term: str = 'method="dr"'

    def draw(self, random: np.random.Generator) -> pd.DataFrame:
        """With x normal in both groups, the true logit is linear if their variances are equal."""
        rows = DESIGNS[self.layout].rows
        adopts = rows.groupby("id").cohort.first().notna().to_numpy()
        spread = 0.6 if self.wrong == "propensity" else 1
        x = random.normal(0.3 * adopts, np.where(adopts, spread, 1))[rows.id]
        trend = 0.03 * x + (0.015 * x**2 if self.wrong == "outcome" else 0)
        noise = serial_errors(random, len(adopts), rows.t.max() + 1)[rows.id, rows.t]
        return rows.assign(x=x, y=np.exp(rows.effect + trend * rows.t + noise))

    def coverage(self, draws: int) -> dict[str, float]:
        """Of 95% intervals for the layout's own effect. Draws without overlap are refused."""
        random, found = np.random.default_rng(0), []
        formula = f"log(y) ~ staggered(cohort, t, covariates=[x], {self.term}) | id + t"
        for _ in range(draws):
            data = self.draw(random)
            try:
                result = ap.fit(formula, data, shares="fixed")
            except ap.AtePctError as error:
                if "Poor overlap" not in str(error):
                    raise
                continue
            treated = data[data.treated]
            percent = np.expm1(treated.effect)
            truth = [percent.mean(), *percent.groupby(treated.cohort).mean()]
            cohorts = result.aggregate("cohort").confint().xs("rho_b", level="estimand")
            low, high = np.vstack([result.confint().loc["rho_b"], cohorts]).T
            covered = (low <= truth) & (truth <= high)
            found.append([covered[0], covered[1], covered[2]])
        names = ("overall", "first cohort", "second cohort")
        return {"fits": len(found), **dict(zip(names, np.mean(found, axis=0), strict=True))}


SCENARIOS = [
    *(
        Scenario(each, wrong)
        for each in ("400 units", "castle")
        for wrong in ("outcome", "propensity")
    ),
    Scenario("castle", "outcome", 'method="dr", control="notyet"'),
    Scenario("castle", "propensity", 'method="reg"'),
    Scenario("castle", "outcome", 'method="ipw"'),
]

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=1000)
    draws = parser.parse_args().draws
    for scenario in SCENARIOS:
        shares = (f"{name} {value:.3g}" for name, value in scenario.coverage(draws).items())
        print(
            f"{scenario.layout}, {scenario.term}, {scenario.wrong} wrong:",
            ", ".join(shares),
            flush=True,
        )
