"""What is asked of a fit once it is made: a selection, aggregates, differences and tests."""

from __future__ import annotations

import argparse
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import pandas as pd

from ate_pct.cli.arguments import UsageError
from ate_pct.errors import AtePctError, did_you_mean, listing
from ate_pct.formula.parse import parse_each
from ate_pct.formula.spec import Effect, Staggered, Treatment
from ate_pct.results.aggregate import Aggregate
from ate_pct.results.contrast import Contrast
from ate_pct.results.estimates import Estimates
from ate_pct.results.outcomes import Results
from ate_pct.results.pretrend_sensitivity import PretrendSensitivity
from ate_pct.results.result import Result


@dataclass(frozen=True)
class Findings:
    """All that the flags asked for, for one outcome."""

    result: Result
    aggregates: list[Aggregate] = field(default_factory=list)
    contrasts: list[Contrast] = field(default_factory=list)
    pretrends: list[PretrendSensitivity] = field(default_factory=list)  # one at most
    tests: dict[str, pd.Series] = field(default_factory=dict)
    totals: list[Estimates] = field(default_factory=list)  # their ratio, where the fit has one
    adjusted: Mapping[str, float] = field(default_factory=dict)  # p-values, by their method

    @property
    def by_level(self) -> list[Aggregate | Contrast | PretrendSensitivity]:
        return [*self.aggregates, *self.contrasts, *self.pretrends]


class Analysis:
    """Checked before the fit starts. A flag that would do nothing is an error."""

    def __init__(self, arguments: argparse.Namespace, formula: str) -> None:
        self._arguments = arguments
        try:
            specs = list(parse_each(formula, {}).values())
        except AtePctError:  # The fit sees the columns, and so knows better what was meant.
            specs = []
        term = specs[0].treatment if specs else None
        self.several = len(specs) > 1
        self.by = _groupings("--by", arguments.by, term)
        self._test_by = _groupings("--test-by", arguments.test_by, term)
        contrasted = _groupings("--contrast", [key for key, _ in arguments.contrast], term)
        self.has_pretrends = bool(arguments.pretrend_relative or arguments.pretrend_smooth)
        if arguments.bins and "event" not in (*self.by, *contrasted):
            raise UsageError("--bins pools event times. Add --by event.")
        if arguments.test_method and not arguments.test:
            raise UsageError("--test-method needs a test. Add --test pretrend or heterogeneity.")
        if arguments.leads and "pretrend" not in arguments.test:
            raise UsageError("--leads shapes the test of pre-trends. Add --test pretrend.")
        if self._test_by and "heterogeneity" not in arguments.test:
            raise UsageError(
                "--test-by shapes the test of heterogeneity. Add --test heterogeneity."
            )
        if len(dict(arguments.select)) < len(arguments.select):
            raise UsageError("--select names a key twice. List its values once, with commas.")
        if arguments.pretrend_relative and arguments.pretrend_smooth:
            raise UsageError("Give one of --pretrend-relative and --pretrend-smooth.")
        if arguments.pretrend_event is not None and not self.has_pretrends:
            raise UsageError("--pretrend-event needs --pretrend-relative or --pretrend-smooth.")
        if arguments.adjust and len(specs) == 1:
            raise UsageError("--adjust needs several outcomes, as in 'log(a) + log(b) ~ ...'.")

    def run(self, fitted: Result | Results) -> dict[str, Findings]:
        """Run the analyses that the flags ask for, and return them by outcome."""
        arguments = self._arguments
        if not isinstance(fitted, Results):
            fitted = Results({fitted.describe().facts.outcome or "": fitted})
        if keys := dict(arguments.select):
            fitted = Results({name: each.select(**keys) for name, each in fitted.items()})
        adjusted = {method: fitted.pvalue(method) for method in arguments.adjust}
        return {
            name: replace(
                self._findings(result),
                adjusted={method: float(pvalues[name]) for method, pvalues in adjusted.items()},
            )
            for name, result in fitted.items()
        }

    def _findings(self, result: Result) -> Findings:
        arguments, facts = self._arguments, result.describe().facts

        def aggregate(by: str) -> Aggregate:
            return result.aggregate(by, bins=arguments.bins if by == "event" else None)

        pretrends = []
        if self.has_pretrends:
            pretrends.append(
                result.pretrend_sensitivity(
                    relative=arguments.pretrend_relative,
                    smooth=arguments.pretrend_smooth,
                    event=arguments.pretrend_event,
                )
            )
        has_totals = facts.log_link and facts.target == "treated" and facts.vcov != "iid"
        return Findings(
            result,
            [aggregate(by) for by in self.by],
            [aggregate(by).contrast(ref) for by, ref in dict.fromkeys(arguments.contrast)],
            pretrends,
            self._tests(result),
            [result.ratio_of_totals()] if has_totals else [],
        )

    def _tests(self, result: Result) -> dict[str, pd.Series]:
        method, tests = self._arguments.test_method or "auto", {}
        for name in self._arguments.test:
            if name == "pretrend":
                tests[name] = result.pretrend_test(method, self._arguments.leads)
            elif not self._test_by:
                tests[name] = result.heterogeneity_test(method)
            else:
                for by in self._test_by:
                    tests[f"{name} by {by}"] = result.heterogeneity_test(method, by=by)
        return tests


def _groupings(flag: str, wanted: list[str], term: Treatment | None) -> list[str]:
    """``a,b`` names two groupings, unless one is called that."""
    known: tuple[str, ...] = ()
    if isinstance(term, Staggered):
        known = ("event", "cohort", "calendar", *term.by)
    elif isinstance(term, Effect):
        known = term.by if term.ref is None else (term.treatment, *term.by)
    names = [name for text in wanted for name in ([text] if text in known else text.split(","))]
    for name in names:
        if term is not None and name not in known:
            remedy = (
                f"{did_you_mean(name, known)} Use one of: {listing(known, 12)}."
                if known
                else " Use effect(d, by=g) or staggered() in the formula."
            )
            raise UsageError(f"{flag} {name}: the treatment term has no such grouping.{remedy}")
    return list(dict.fromkeys(names))
