"""Small-sample inference and flips at 1M rows: ``python -m benchmarks.inference_speed`` (Linux)."""

from __future__ import annotations

import re
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import median

import ate_pct as ap
from benchmarks.designs import panel

FORMULA = "y ~ staggered(cohort, year) + x | id + year"


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def main() -> None:
    warnings.simplefilter("ignore", ap.AtePctWarning)
    data = panel(1_000_000)
    data["state"] = data.id % 50
    print("| clusters | asymptotic fit | default fit | pre-trend test | heterogeneity test |")
    print("| --- " * 5 + "|")
    for cluster, name in (("id", "55,556 units"), ("state", "50 of 20,000 rows")):
        fit = partial(ap.fit, FORMULA, data, cluster=cluster)
        times = [
            median(seconds(partial(fit, inference="asymptotic")) for _ in range(3)),
            median(seconds(fit) for _ in range(3)),
            seconds(fit().pretrend_test),
            seconds(fit().heterogeneity_test),
        ]
        print(f"| {name} | {' | '.join(f'{each:.2g}' for each in times)} |")
    peak = re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]
    print(f"\nPeak memory: {int(peak) * 1024 / 1e9:.2f} GB")


if __name__ == "__main__":
    main()
