"""The results of one model for several outcomes."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ate_pct.arrays import FloatArray
from ate_pct.description import NATURAL_LOGS, Breakdown, Description, FitFacts, describe_dropped
from ate_pct.errors import AtePctError, check_choice, listing
from ate_pct.formula.spec import Specification
from ate_pct.formula.text import split
from ate_pct.results import multiplicity
from ate_pct.results.result import Result
from ate_pct.tables.summary import Summary, summarise

_UNADJUSTED = "Each test is for its outcome alone. pvalue(adjust=...) allows for testing them all."


class Results(Mapping[str, Result]):
    """A `Result` for each outcome, on that outcome's own sample, by the outcome's text.

    Examples
    --------
    >>> import ate_pct as ap
    >>> formula = "log(wage) + log(age) ~ effect(trained, by=site)"
    >>> results = ap.fit(formula, ap.datasets.training())
    >>> (results.pvalue(adjust="romano-wolf") < 0.05).to_dict()
    {'log(wage)': True, 'log(age)': False}
    >>> results["log(wage)"].nobs
    4000
    """

    def __init__(self, results: Mapping[str, Result]) -> None:
        self._results = dict(results)

    def __getitem__(self, outcome: str) -> Result:
        if outcome not in self._results:
            raise KeyError(
                f"No outcome is {outcome!r}. Use one of: {listing(map(repr, self), 20)}."
            )
        return self._results[outcome]

    def __iter__(self) -> Iterator[str]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def coef(self) -> pd.Series:
        """The estimates, indexed by ``(outcome, estimand)``."""
        return self._stacked(Result.coef)

    def se(self) -> pd.Series:
        """Their standard errors."""
        return self._stacked(Result.se)

    def confint(self, alpha: float = 0.05) -> pd.DataFrame:
        """1 - `alpha` intervals, each for its outcome alone."""
        return self._stacked(lambda result: result.confint(alpha))

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """Estimates, standard errors, unadjusted tests and 1 - `alpha` intervals."""
        return self._stacked(lambda result: result.tidy(alpha))

    def pvalue(self, adjust: str | None = None) -> pd.Series:
        """For each outcome, the two-sided p-value for rho_b = 0.

        Parameters
        ----------
        adjust
            "holm" or "romano-wolf", to keep the chance of any false rejection at the level.
            Romano-Wolf's gain power where the outcomes are correlated. They come from seeded sign
            flips of whole clusters, and lie between the unadjusted p-values and Holm's.
        """
        pvalues = np.array([result.pvalue()["rho_b"] for result in self.values()])
        if adjust is not None:
            check_choice("adjust", adjust, ("holm", "romano-wolf"))
            if untested := [name for name, p in zip(self, pvalues, strict=True) if np.isnan(p)]:
                raise AtePctError(
                    f"Cannot adjust the p-values, since there is none for {listing(untested)}; see "
                    "its summary. Leave it out of the formula."
                )
            if adjust == "holm":
                pvalues = multiplicity.holm(pvalues)
            else:
                pvalues = multiplicity.romano_wolf(pvalues, self._scores())
        return pd.Series(pvalues, pd.Index(list(self), name="outcome"), name=adjust or "unadjusted")

    def summary(self, alpha: float = 0.05) -> Summary:
        """The text for people, with a row for each outcome."""
        return summarise(_as_levels({name: each.describe(alpha) for name, each in self.items()}))

    def _stacked(self, member: Callable[[Result], Any]) -> Any:
        return pd.concat({name: member(each) for name, each in self.items()}, names=["outcome"])

    def _scores(self) -> FloatArray:
        samples = [multiplicity.check_flippable(result._rows) for result in self.values()]
        if len({tuple(result._outline.facts.clusters) for result in self.values()}) > 1:
            raise AtePctError(
                "The outcomes' errors are clustered on different columns, so no sign flip applies "
                "to them all. Name one in cluster=."
            )
        scores = [
            multiplicity.scores_of_rho_b(
                each._effects, rows, each._outline.facts, each.se()["rho_b"]
            )
            for each, rows in zip(self.values(), samples, strict=True)
        ]
        return multiplicity.side_by_side(samples, scores)


def fit_each(
    specs: Mapping[str, Specification], fit: Callable[[Specification], Result]
) -> Result | Results:
    """A single outcome gives its result as it is."""
    if len(specs) == 1:
        return fit(*specs.values())
    results = {}
    for outcome, spec in specs.items():
        try:
            results[outcome] = fit(spec)
        except AtePctError as error:
            raise AtePctError(f"For the outcome {outcome}: {error}") from None
    return Results(results)


def _as_levels(described: Mapping[str, Description]) -> Description:
    """One description whose levels are the outcomes. What differs between them goes into notes."""
    outcomes, every = tuple(described), list(described.values())
    applies_to: dict[str, list[str]] = {}
    for outcome, each in described.items():
        for note in dict.fromkeys(filter(None, [_sample(each), each.no_interval, *each.notes])):
            applies_to.setdefault(note, []).append(outcome)
    notes = tuple(
        note if len(some) == len(outcomes) else f"For {', '.join(some)}: {note}"
        for note, some in applies_to.items()
    )
    first = every[0].facts
    model = split(first.formula or "", "~")[-1]
    on_trust = [name for name, each in described.items() if NATURAL_LOGS in each.facts.on_trust]
    clustered = dict.fromkeys(name for each in every for name in each.facts.clusters)
    facts = FitFacts(
        first.shares,
        formula=f"{' + '.join(outcomes)} ~ {model}",
        outcome=", ".join(on_trust or outcomes),
        target=first.target,
        covariance=f"clustered by {', '.join(clustered)}" if clustered else first.covariance,
        inference=first.inference,
        weights=first.weights,
        log_link=first.log_link,
        assumptions=tuple(dict.fromkeys(a for each in every for a in each.facts.assumptions)),
    )
    return Description(
        "Average treatment effects in percent, by outcome",
        facts,
        every[0].estimands,
        (_UNADJUSTED, *every[0].reading),
        notes,
        Breakdown("outcome", pd.Index(outcomes), outcomes),
        estimates=tuple(
            row._replace(level=name, label=name)
            for name, each in described.items()
            for row in each.estimates
        ),
        alpha=every[0].alpha,
        rho_c=tuple(value for each in every for value in each.rho_c),
        doubt=" ".join(dict.fromkeys(each.doubt for each in every if any(each.too_short))),
    )


def _sample(described: Description) -> str:
    facts = described.facts
    counts = [
        f"N = {facts.nobs:,}",
        *(f"{n:,} clusters of {by}" for by, n in facts.clusters.items()),
    ]
    dropped = f" Dropped rows: {describe_dropped(facts.dropped)}." if facts.dropped else ""
    return f"{', '.join(counts)}.{dropped}"
