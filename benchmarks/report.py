"""The measurements as the Markdown of docs/performance.md."""

from __future__ import annotations

import os
import platform
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

import psutil

from benchmarks.designs import DESIGNS, TENTHS
from benchmarks.measuring import Measured, Outcome, fixest_version

AGREEMENT = 1e-6
MOST_FOR_TENFOLD = 12

Found = dict[tuple[str, str], Outcome]  # by tool and design


def page(found: Found, tools: Sequence[str], names: Sequence[str]) -> str:
    header = ["design", "rows", *(tool.replace("_diff", "-diff") for tool in tools)]
    rows = [
        [
            f"`{name}`",
            f"{DESIGNS[name].rows:,}",
            *(entry(found[tool, name]) for tool in tools),
            _speed(found[tools[0], name], [found[tool, name] for tool in tools[1:]]),
        ]
        for name in names
    ]
    parts = [_machine(), _table([*header, "fastest other / ate_pct"], rows)]
    growth = [
        [f"`{TENTHS[name]}`", f"`{name}`", f"{median:.1f}", f"{first:.1f}"]
        for name, median, first in _growth(found)
    ]
    if growth:
        header = ["from", "to ten times the rows", "times the time", "in the first runs"]
        parts.append(_table(header, growth))
    return "\n\n".join(parts)


def faults(found: Found) -> Iterator[str]:
    for (tool, name), outcome in found.items():
        ours = found["ate_pct", name]
        if isinstance(ours, str):
            if tool == "ate_pct":
                yield f"ate_pct on {name}: {ours}"
        elif isinstance(outcome, Measured):
            gap = abs(outcome.taubar - ours.taubar)
            if not gap < AGREEMENT:
                yield f"{tool} on {name}: taubar differs from ours by {gap:.0e}"
    for name, ratio, _ in _growth(found):
        if ratio > MOST_FOR_TENFOLD:
            yield f"{name} takes {ratio:.1f} times as long as {TENTHS[name]}"


def entry(outcome: Outcome) -> str:
    if isinstance(outcome, str):
        return outcome.replace("|", "/")
    return f"{_rounded(outcome.seconds)}, {_rounded(outcome.peak / 1e9)}"


def _rounded(value: float) -> str:
    return f"{value:.0f}" if value >= 9.95 else f"{value:#.2g}"


def _speed(ours: Outcome, others: Sequence[Outcome]) -> str:
    times = [other.seconds for other in others if isinstance(other, Measured)]
    if isinstance(ours, str) or not times:
        return ""
    ratio = min(times) / ours.seconds
    return _rounded(ratio) if ratio >= 1 else f"**{_rounded(ratio)}**"


def _growth(found: Found) -> Iterator[tuple[str, float, float]]:
    for name, tenth in TENTHS.items():
        large, small = found.get(("ate_pct", name)), found.get(("ate_pct", tenth))
        if isinstance(large, Measured) and isinstance(small, Measured):
            yield name, large.seconds / small.seconds, large.first / small.first


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows))


def _machine() -> str:
    models = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    versions = [f"Python {platform.python_version()}"]
    for package in ("numpy", "scipy", "pandas", "pyfixest", "fereg", "diff-diff"):
        with suppress(PackageNotFoundError):
            versions.append(f"{package} {version(package)}")
    if fixest_version():
        versions.append(f"R's fixest {fixest_version()}")
    return (
        f"Measured on {len(os.sched_getaffinity(0))} cores ({(models or [platform.machine()])[0]}) "
        f"with {psutil.virtual_memory().total / 1e9:.0f} GB:\n{', '.join(versions)}."
    )
