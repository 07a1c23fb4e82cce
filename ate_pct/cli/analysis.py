"""What is asked of a fit once it is made: a selection, aggregates and tests."""

from __future__ import annotations

import argparse
import re
from dataclasses import dataclass
from typing import Any

import pandas as pd

from ate_pct.cli.fit_options import valued
from ate_pct.errors import AtePctError, did_you_mean, listing
from ate_pct.formula import parse
from ate_pct.formula.spec import Effect, Staggered
from ate_pct.results.aggregate import Aggregate
from ate_pct.results.estimates import Estimates
from ate_pct.results.result import Result


class UsageError(AtePctError):
    """The command line itself is wrong."""


def _selection(text: str) -> tuple[str, Any]:
    key, equals, values = text.partition("=")
    if not equals or not values or re.fullmatch(r"event=-?\d+[:/]-?\d+", text):
        raise argparse.ArgumentTypeError(
            f"{text!r} is no selection. Write event=0..2 or cohort=2006,2007"
        )
    if ends := re.fullmatch(r"(-?\d+)\.\.(-?\d+)", values):
        return key.strip(), range(int(ends[1]), int(ends[2]) + 1)
    return key.strip(), [value.strip() for value in values.split(",")]


def _bins(text: str) -> list[int]:
    if not re.fullmatch(r"\[?\s*-?\d+(\s*,\s*-?\d+)*\s*\]?", text):
        raise argparse.ArgumentTypeError(f"{text!r} is no list of event times. Write --bins=-3,0,2")
    return list(map(int, re.findall(r"-?\d+", text)))


ANALYSIS_OPTIONS = {
    "by": valued(
        "KEY",
        "also report by event, cohort, calendar or a by= column; repeatable",
        action="append",
        default=[],
    ),
    "bins": valued("STARTS", "pool --by event after estimation, as in --bins=-3,0,2", type=_bins),
    "select": valued(
        "KEY=VALUES",
        "average only these cells: event=0..2 or cohort=2006,2007; repeatable",
        action="append",
        default=[],
        type=_selection,
    ),
    "test": {
        "choices": ("pretrend", "heterogeneity"),
        "action": "append",
        "default": [],
        "help": "add this test to text or JSON; repeatable",
    },
    "test_method": {"choices": ("auto", "flip", "wald"), "help": "default: auto, flips if it can"},
    "leads": {"choices": ("average", "each"), "help": "what the pretrend test looks at"},
}


@dataclass(frozen=True)
class Findings:
    result: Result
    aggregates: list[Aggregate]
    tests: dict[str, pd.Series]
    totals: list[Estimates]  # the ratio of totals, where the fit has one


class Analysis:
    """Checked before the fit starts. A flag that would do nothing is an error."""

    def __init__(self, arguments: argparse.Namespace, formula: str) -> None:
        self._arguments, self.by = arguments, _groupings(arguments.by, formula)
        if arguments.bins and "event" not in self.by:
            raise UsageError("--bins pools event times. Add --by event.")
        if arguments.test_method and not arguments.test:
            raise UsageError("--test-method needs a test. Add --test pretrend or heterogeneity.")
        if arguments.leads and "pretrend" not in arguments.test:
            raise UsageError("--leads shapes the test of pre-trends. Add --test pretrend.")
        if len(dict(arguments.select)) < len(arguments.select):
            raise UsageError("--select names a key twice. List its values once, with commas.")

    def run(self, result: Result) -> Findings:
        arguments = self._arguments
        if arguments.select:
            result = result.select(**dict(arguments.select))
        aggregates = [
            result.aggregate(by, bins=arguments.bins if by == "event" else None) for by in self.by
        ]
        method = arguments.test_method or "auto"
        tests = {
            name: result.pretrend_test(method, arguments.leads)
            if name == "pretrend"
            else result.heterogeneity_test(method)
            for name in arguments.test
        }
        facts = result.describe().facts
        has_totals = facts.log_link and facts.target == "treated" and facts.vcov != "iid"
        return Findings(result, aggregates, tests, [result.ratio_of_totals()] if has_totals else [])


def _groupings(wanted: list[str], formula: str) -> list[str]:
    try:
        term = parse(formula, {}).treatment
    except AtePctError:  # The fit sees the columns, and so knows better what was meant.
        return list(dict.fromkeys(name for text in wanted for name in text.split(",")))
    known: tuple[str, ...] = ()
    if isinstance(term, Staggered):
        known = ("event", "cohort", "calendar", *term.by)
    elif isinstance(term, Effect):
        known = term.by if term.ref is None else (term.treatment, *term.by)
    names = [name for text in wanted for name in ([text] if text in known else text.split(","))]
    for name in names:
        if name not in known:
            remedy = (
                f"{did_you_mean(name, known)} Use one of: {listing(known, 12)}."
                if known
                else " Use effect(d, by=g) or staggered() in the formula."
            )
            raise UsageError(f"--by {name}: the treatment term has no such grouping.{remedy}")
    return list(dict.fromkeys(names))
