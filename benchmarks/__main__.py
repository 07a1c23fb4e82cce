"""Time ate_pct against other tools: ``python -m benchmarks [DESIGN ...]`` (Linux).

The tables of docs/performance.md go to standard output, and progress to standard error.
"""

from __future__ import annotations

import argparse
import sys
import time

from benchmarks.designs import DESIGNS, TENTHS
from benchmarks.measuring import Measured, measure, obstacle, room
from benchmarks.report import Found, entry, faults, page

# Seconds of the budget that are held back for each measurement still to come.
RESERVED = 20
QUICK = 2.0  # seconds, below which another tool is measured three times
RIVALS = ["fereg", "fixest", "pyfixest", "diff_diff"]


def hopeless(found: Found, tool: str, name: str) -> str | None:
    """Why another tool is not started, going by its run on a tenth of the rows."""
    tenth = found.get((tool, TENTHS.get(name, "")))
    if tool == "ate_pct" or tenth is None:
        return None
    if not isinstance(tenth, Measured):
        return "not run: did not finish a tenth of the rows"
    # With few rows, most of the memory is a fixed cost.
    if DESIGNS[name].rows >= 10_000_000 and 10 * tenth.peak > room():
        return f"not run: would need about {10 * tenth.peak / 1e9:.0f} GB"
    return None


def run(tools: list[str], names: list[str], limit: float, budget: float) -> Found:
    deadline = time.monotonic() + budget
    found: Found = {(t, name): why for t in tools for name in names if (why := obstacle(t, name))}
    jobs = [(tool, name) for tool in tools for name in names if (tool, name) not in found]

    def urgency(job: tuple[str, str]) -> tuple[int, int]:
        """The quick ones first, so that only slow ones can run short of time."""
        tool, rows = job[0], DESIGNS[job[1]].rows
        return {"ate_pct": 0, "fereg": 1, "fixest": 2}.get(tool, 3), rows

    jobs.sort(key=urgency)
    for done, (tool, name) in enumerate(jobs, 1):
        slow = sum(
            1_000_000 <= DESIGNS[n].rows < 10_000_000 for t, n in jobs[done:] if t != "ate_pct"
        )
        allowed = min(limit, max(deadline - time.monotonic() - RESERVED * slow, RESERVED))
        found[tool, name] = hopeless(found, tool, name) or measure(tool, name, allowed)
        print(f"{done}/{len(jobs)} {name}, {tool}: {entry(found[tool, name])}", file=sys.stderr)
    for name in names:
        found |= repeated(found, name, limit)
    return found


def repeated(found: Found, name: str, limit: float) -> Found:
    """The median of three rounds for ate_pct and its quick rivals, which take turns.

    A shared machine's speed drifts, so one process each would compare the minutes they ran in.
    """
    rounds = {
        tool: [first]
        for (tool, design), first in found.items()
        if design == name and isinstance(first, Measured)
        if tool == "ate_pct" or (first.seconds < QUICK and DESIGNS[name].rows >= 100_000)
    }
    for tool in 2 * list(rounds):
        if isinstance(again := measure(tool, name, limit), Measured):
            rounds[tool].append(again)
            print(f"{name}, {tool} again: {entry(again)}", file=sys.stderr)
    return {
        (tool, name): sorted(each, key=lambda measured: measured.seconds)[len(each) // 2]
        for tool, each in rounds.items()
    }


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("designs", nargs="*", help=f"default: all of {', '.join(DESIGNS)}")
    parser.add_argument("--against", nargs="*", choices=RIVALS)
    parser.add_argument("--limit", type=float, default=30, help="seconds per process")
    parser.add_argument("--budget", type=float, default=1800, help="seconds for the whole run")
    arguments = parser.parse_args()
    if unknown := set(arguments.designs) - DESIGNS.keys():
        parser.error(f"no design named {', '.join(sorted(unknown))}")
    rivals = RIVALS if arguments.against is None else arguments.against
    tools, names = ["ate_pct", *rivals], arguments.designs or list(DESIGNS)
    found = run(tools, names, arguments.limit, arguments.budget)
    print(page(found, tools, names))
    problems = list(faults(found))
    print(*problems, sep="\n", file=sys.stderr)
    return int(bool(problems))


if __name__ == "__main__":
    sys.exit(main())
