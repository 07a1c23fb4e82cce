"""One contender on one design. The runner starts this module in a process of its own."""

from __future__ import annotations

import importlib
import json
import re
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import median_low

import numpy as np
import pandas as pd

from benchmarks.designs import DESIGNS, Design

MAX_RUNS, ENOUGH_SECONDS = 15, 3
# A first run also pays for memory that is new to the process, so it should not be the median.
MIN_RUNS, MOST_SECONDS = 3, 24
# Calling it gives taubar, outside the time that is measured.
Answer = Callable[[], float]


def _ate_pct(design: Design, data: pd.DataFrame) -> Answer:
    import ate_pct as ap

    result = ap.fit(design.formula, data, cluster=design.cluster, **design.options)
    if design.by:
        result.aggregate(design.by)
    return lambda: float(result.coef()["taubar"])


def _by_hand(library: str, design: Design, data: pd.DataFrame) -> Answer:
    vcov = {"CRV1": design.cluster} if design.cluster else "hetero"
    estimator = "fepois" if design.options.get("family") == "poisson" else "feols"
    fit = getattr(importlib.import_module(library), estimator)
    fitted = fit(getattr(design, library), data, vcov=vcov)

    def taubar() -> float:
        coef = fitted.coef()
        cells = {name: re.search(r"cell\D+(\d+)", name) for name in coef.index}
        tau = {int(match[1]): coef[name] for name, match in cells.items() if match}
        return float(data["cell"][data["treated"]].map(tau).mean(skipna=False))

    return taubar


def _diff_diff(design: Design, data: pd.DataFrame) -> Answer:
    from diff_diff import SunAbraham

    fitted = SunAbraham(cluster=design.cluster).fit(data, "y", "id", "year", "cohort", ["x"])
    return lambda: float(fitted.overall_att)


CONTENDERS: dict[str, Callable[[Design, pd.DataFrame], Answer]] = {
    "ate_pct": _ate_pct,
    "pyfixest": partial(_by_hand, "pyfixest"),
    "fereg": partial(_by_hand, "fereg"),
    "diff_diff": _diff_diff,
}


def _goes_on(times: list[float]) -> bool:
    if len(times) < MIN_RUNS:
        return sum(times) + sum(times[-1:]) < MOST_SECONDS
    return len(times) < MAX_RUNS and sum(times) < ENOUGH_SECONDS


def main(contender: str, name: str, folder: str) -> None:
    warnings.simplefilter("ignore")
    run, design = CONTENDERS[contender], DESIGNS[name]
    # So that no contender is timed on its imports.
    run(DESIGNS["small"], DESIGNS["small"].make(1_000))
    data = pd.DataFrame({p.stem: np.load(p) for p in sorted(Path(folder).iterdir())}, copy=False)
    times: list[float] = []
    while _goes_on(times):
        start = time.perf_counter()
        answer = run(design, data)
        times.append(time.perf_counter() - start)
        taubar = answer()
        del answer
    # The kernel's high-water mark of this process alone; ru_maxrss would include the parent's.
    peak = re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]
    found = {"seconds": median_low(times), "first": times[0], "peak": int(peak) * 1024}
    print(json.dumps({**found, "taubar": taubar}))


if __name__ == "__main__":
    main(*sys.argv[1:])
