"""Times of what goes beyond a plain fit: ``python -m benchmarks.features [TASK ...]``.

Each task runs on few rows and on many. On many, it also runs through the command line, and in
another tool if one does the same.
"""

from __future__ import annotations

import argparse
import shlex
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
import pandas as pd

import ate_pct as ap
from benchmarks.contenders import ENOUGH_SECONDS, MAX_RUNS
from benchmarks.designs import experiment, panel, people

FEW_ROWS = 10_000


@dataclass(frozen=True)
class Task:
    make: Callable[[int], pd.DataFrame]
    formula: str
    then: Callable[[Any], object] = lambda result: None
    flags: str = ""  # that do the same on the command line
    options: dict[str, str] = field(default_factory=dict)
    rows: int = 1_000_000
    peer: tuple[str, Callable[[pd.DataFrame], object]] | None = None


def sites(rows: int) -> pd.DataFrame:
    return experiment(rows, strata=rows // 100)


def firms(rows: int) -> pd.DataFrame:
    return experiment(rows, strata=200)


def encouraged(rows: int) -> pd.DataFrame:
    data, keen = firms(rows), np.random.default_rng(1).normal(size=rows)
    return data.assign(z=1 * data.treated, d=1 * (data.treated + keen > 0.5), y=data.y + keen)


def rollout(rows: int) -> pd.DataFrame:
    """Balanced, with three traits, a second outcome, and a treatment that may end early."""
    data = panel(rows, missing=0, controls=3)
    ends = (data.id % 5 == 0) & (data.year > 17)
    traits = data.groupby("id")[["x", "x1", "x2"]].transform("first")
    return data.assign(**traits, y2=data.y + data.x1, on=1 * (data.treated & ~ends))


def lone_states(rows: int) -> pd.DataFrame:
    data = people(rows)
    return data.assign(cohort=np.where(data.state < 12, 3 + data.state, 0))


def pyfixest_instrument(data: pd.DataFrame) -> object:
    import pyfixest

    return pyfixest.feols("y ~ x | stratum | d ~ z", data, vcov={"CRV1": "stratum"})


def diff_diff_doubly_robust(data: pd.DataFrame) -> object:
    from diff_diff import CallawaySantAnna

    estimator = CallawaySantAnna(estimation_method="dr", base_period="universal")
    return estimator.fit(data, "y", "id", "year", "cohort", ["x", "x1", "x2"])


def staggered(arguments: str = "") -> str:
    return f"y ~ staggered(cohort, year{arguments}) | id + year"


_BY_SITE, _BY_FIRM = "y ~ effect(treated, by=stratum) + x", {"cluster": "stratum"}
_OF_STATES = "y ~ staggered(cohort, year) + x0 | state + year + occupation + industry + age"
_TWENTY = ", ".join(f"x{k or ''}" for k in range(20))
TASKS = {
    "an effect per 100 rows, with a band": Task(
        sites,
        _BY_SITE,
        lambda result: result.aggregate("stratum").confint(joint=True),
        "--by stratum --joint",
        rows=210_000,
    ),
    "the test that those are equal": Task(
        sites, _BY_SITE, ap.Result.heterogeneity_test, "--test heterogeneity", rows=210_000
    ),
    "200 firms, absorbed": Task(firms, "y ~ effect(treated) | stratum", options=_BY_FIRM),
    "200 firms, as `C(firm)`": Task(firms, "y ~ effect(treated) + C(stratum)", options=_BY_FIRM),
    "20 `covariates=`, 30 cells": Task(
        partial(panel, periods=11, starts=(4, 6, 8), controls=20),
        staggered(f", covariates=[{_TWENTY}]"),
    ),
    "an instrument": Task(
        encouraged,
        "y ~ effect(d, instrument=z) + x | stratum",
        options=_BY_FIRM,
        peer=("pyfixest", pyfixest_instrument),
    ),
    '`method="dr"`, three covariates': Task(
        rollout,
        staggered(", method='dr', covariates=[x, x1, x2]"),
        peer=("diff-diff", diff_diff_doubly_robust),
    ),
    "`leads=3`": Task(rollout, staggered(", control='notyet', leads=3")),
    "`reversal=`": Task(rollout, "y ~ staggered(on, year, unit=id, reversal='drop') | id + year"),
    "a contrast of cohorts": Task(
        rollout,
        staggered(),
        lambda result: result.aggregate("cohort").contrast(5).tidy(),
        "--contrast cohort=5",
    ),
    "two outcomes, Romano-Wolf": Task(
        rollout,
        staggered().replace("y ~", "y + y2 ~"),
        lambda results: results.pvalue(adjust="romano-wolf"),
        "--adjust romano-wolf",
    ),
    "the pre-trend test": Task(rollout, staggered(), ap.Result.pretrend_test, "--test pretrend"),
    "sensitivity to pre-trends": Task(
        rollout,
        staggered(),
        lambda result: result.pretrend_sensitivity(relative=[0.5, 1, 2]).tidy(),
        "--pretrend-relative 0.5,1,2",
    ),
    "one-state cohorts, five effects": Task(
        lone_states,
        _OF_STATES,
        options={"cluster": "state"},
    ),
    "their pre-trend test": Task(
        lone_states, _OF_STATES, ap.Result.pretrend_test, "--test pretrend", {"cluster": "state"}
    ),
}


def seconds(work: Callable[[], object]) -> float:
    times: list[float] = []
    while len(times) < MAX_RUNS and sum(times) < ENOUGH_SECONDS:
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return median(times)


def in_python(task: Task, data: pd.DataFrame) -> float:
    return seconds(lambda: task.then(ap.fit(task.formula, data, **task.options)))  # type: ignore[arg-type]


def on_command_line(task: Task, data: pd.DataFrame) -> float:
    with tempfile.TemporaryDirectory() as folder:
        data.to_parquet(path := Path(folder, "data.parquet"))
        flags = [f"--{name}={value}" for name, value in task.options.items()]
        command = [sys.executable, "-m", "ate_pct", "fit", task.formula, str(path), *flags]
        command += shlex.split(task.flags)
        return seconds(partial(subprocess.run, command, check=True, capture_output=True))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tasks", nargs="*", help="parts of their names; default: all")
    wanted = parser.parse_args().tasks or [""]
    warnings.simplefilter("ignore")
    print(f"| task | {FEW_ROWS:,} rows | rows | Python | command line | other tool |")
    print("| --- " * 6 + "|")
    for name, task in TASKS.items():
        if any(part in name for part in wanted):
            few, data = in_python(task, task.make(FEW_ROWS)), task.make(task.rows)
            many, command, peer = in_python(task, data), on_command_line(task, data), ""
            if task.peer:
                peer = f"{task.peer[0]}, {seconds(partial(task.peer[1], data)):.2g}"
            print(f"| {name} | {few:.2g} | {task.rows:,} | {many:.2g} | {command:.2g} | {peer} |")


if __name__ == "__main__":
    main()
