"""Times of reading files, of do-file commands and of the bounds: ``python -m benchmarks.reading``.

All times are processor time, which other work on the machine disturbs less than the clock's.
"""

from __future__ import annotations

import argparse
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import ate_pct as ap
from ate_pct.stata import Stata
from benchmarks.designs import panel

# What was timed, our seconds, and those of pandas if it does the same.
Timing = tuple[str, float, float | None]

REPLACEMENTS = {
    "a running sum": "replace y = y[_n-1] + y if _n > 1",
    "a running sum, by 10 groups": "by block: replace y = y[_n-1] + y if _n > 1",
    "a running sum, by 10,000 groups": "by block id: replace y = y[_n-1] + y if _n > 1",
    "filling down": "replace x = x[_n-1] if missing(x)",
    "a running maximum": "replace y = max(y[_n-1], y)",
    "a function of the row before": "replace y = ln(exp(y[_n-1]) + 1) if _n > 1",
}


def seconds(work: Callable[[], object], repeats: int = 3) -> float:
    """The fastest of a few runs."""
    runs = []
    for _ in range(repeats):
        start = time.process_time()
        work()
        runs.append(time.process_time() - start)
    return min(runs)


def normal_columns(rows: int, columns: int) -> pd.DataFrame:
    return pd.DataFrame(np.random.default_rng(0).normal(size=(rows, columns))).add_prefix("v")


def run_quietly(command: str, session: Stata) -> None:
    session.run(f"quietly {command}", echo=False)


def text_files(folder: Path) -> Iterator[Timing]:
    files = {
        "a panel, 1M rows": (panel(1_000_000), None),
        "with a text column, 1M rows": (ap.datasets.training(1_000_000), None),
        "4 of 20,000 columns": (normal_columns(200, 20_000).round(4), ["v1", "v5", "v77", "v999"]),
    }
    path = folder / "data.csv"
    for name, (data, columns) in files.items():
        data.to_csv(path, index=False)
        ours, theirs = partial(ap.read, path, columns), partial(pd.read_csv, path, usecols=columns)
        pd.testing.assert_frame_equal(ours(), theirs())
        pandas_seconds = seconds(theirs)
        yield f"`ap.read` of CSV: {name}", seconds(ours), pandas_seconds
        if columns is None:
            importing = partial(run_quietly, f'import delimited "{path}", clear', Stata())
            yield f"`import delimited`: {name}", seconds(importing), pandas_seconds


def binary_files(folder: Path) -> Iterator[Timing]:
    files = {
        "ten doubles": normal_columns(1_000_000, 10),
        "ten floats": normal_columns(1_000_000, 10).astype(np.float32),
        "a panel": panel(1_000_000),
        "with a text column": ap.datasets.training(1_000_000),
    }
    dta, parquet = folder / "data.dta", folder / "data.parquet"
    for name, data in files.items():
        data.to_stata(dta, write_index=False, version=118)
        data.to_parquet(parquet)
        for path, theirs in ((dta, pd.read_stata), (parquet, pd.read_parquet)):
            label = f"`ap.read` of {path.suffix}: {name}, 1M rows"
            yield label, seconds(partial(ap.read, path)), seconds(partial(theirs, path))


def replacing(_: Path) -> Iterator[Timing]:
    row = np.arange(100_000)
    y = np.random.default_rng(0).normal(size=len(row))
    x = np.where(row % 5000 == 0, y, np.nan)
    data = pd.DataFrame({"block": row // 10_000, "id": row // 10, "x": x, "y": y})
    for name, command in REPLACEMENTS.items():
        runs = [seconds(partial(run_quietly, command, Stata(data)), repeats=1) for _ in range(2)]
        yield f"`replace`: {name}, 100,000 rows", min(runs), None


def bounds(_: Path) -> Iterator[Timing]:
    data, random = normal_columns(40_000, 5), np.random.default_rng(1)
    d = random.integers(2, size=len(data))
    data = data.assign(d=d, lny=random.normal(0.2 * d + 0.1 * data.sum(axis=1), 0.3 + 0.2 * d))
    result = ap.fit("lny ~ effect(d) + v0 + v1 + v2 + v3 + v4", data)
    label = "`bounds().tidy()`: five controls, 40,000 rows"
    yield label, seconds(lambda: result.bounds().tidy(), repeats=1), None


def starting(_: Path) -> Iterator[Timing]:
    before = os.times()
    subprocess.run([sys.executable, "-m", "ate_pct", "--help"], check=True, capture_output=True)
    after = os.times()
    user = after.children_user - before.children_user
    yield "`ate-pct --help`", user + after.children_system - before.children_system, None


GROUPS = {
    group.__name__: group for group in (text_files, binary_files, replacing, bounds, starting)
}


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.reading", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=GROUPS, default=list(GROUPS))
    groups = parser.parse_args(arguments).only
    print("| task | seconds | pandas, seconds | ratio |")
    print("| --- | --- | --- | --- |")
    with tempfile.TemporaryDirectory() as folder:
        for group in groups:
            for task, ours, theirs in GROUPS[group](Path(folder)):
                comparison = "| " if theirs is None else f"{theirs:.3f} | {ours / theirs:.1f} "
                print(f"| {task} | {ours:.3f} | {comparison}|", flush=True)


if __name__ == "__main__":
    main()
