"""How often `pretrend_sensitivity` covers rho_b: ``python -m benchmarks.pretrend_coverage``.

The violations lie on the boundary of what each restriction allows, where coverage is lowest.
"""

from __future__ import annotations

import argparse
import time
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd

import ate_pct as ap
from benchmarks.thin_designs import DESIGNS, ThinDesign

WINDOW = range(-5, 4)
BOUNDS = {"relative": 1.0, "smooth": 0.02}
LARGEST_STEP = 0.2  # far above the noise, so that the leads show which step is the largest


def violation(restriction: str, event: np.ndarray) -> np.ndarray:
    """In log points, and zero at the reference, event time -1."""
    ahead = event + 1
    if restriction == "smooth":
        return 0.03 * ahead + BOUNDS["smooth"] * ahead * (ahead + 1) / 2
    return LARGEST_STEP * np.where(ahead < 0, -1, BOUNDS["relative"] * ahead)


def covered(design: ThinDesign, seed: int) -> dict[tuple[str, str, str], tuple[bool, float]]:
    """For one draw of the errors: whether each interval covers, and its seconds."""
    rows = design.draw(np.random.default_rng(seed), Path())
    event = (rows.t - rows.cohort).fillna(-1).to_numpy()
    found = {}
    for restriction, sign in product(BOUNDS, (1, -1)):
        outcome = rows.effect + rows.noise + sign * violation(restriction, event)
        result = ap.fit(design.formula, rows.assign(y=outcome), cluster="id").select(event=WINDOW)
        for at in (0, None):
            target = rows.treated & np.isin(event, WINDOW if at is None else at)
            start = time.process_time()
            robust = result.pretrend_sensitivity(**{restriction: BOUNDS[restriction]}, event=at)
            low, high = robust.confint().iloc[0]
            key = (restriction, "up" if sign > 0 else "down", "overall" if at is None else "at 0")
            truth = np.expm1(rows.effect[target]).mean()
            found[key] = (low <= truth <= high, time.process_time() - start)
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=400)
    simulated = [name for name, each in DESIGNS.items() if each.staggered and not each.real]
    parser.add_argument("--designs", nargs="+", choices=simulated, default=["400 units", "castle"])
    arguments = parser.parse_args()
    for name in arguments.designs:
        draws = [covered(DESIGNS[name], seed) for seed in range(arguments.draws)]
        means = np.mean([list(draw.values()) for draw in draws], axis=0) * [100, 1000]
        index = pd.MultiIndex.from_tuples(draws[0], names=["restriction", "violation", "target"])
        table = pd.DataFrame(means, index, ["covered, %", "ms"])
        print(f"{name}, {arguments.draws} draws", table.round(1), sep="\n", flush=True)


if __name__ == "__main__":
    main()
