"""The notes that let a table be read on its own."""

from __future__ import annotations

import math
import re
from collections.abc import Collection, Iterator, Sequence

from ate_pct.description import Description, FitFacts, describe_dropped
from ate_pct.errors import listing
from ate_pct.tables.content import DAGGER, STARS, Number, Phrase, Symbol, one_line
from ate_pct.tables.gather import Gatherer
from ate_pct.tables.names import Naming, selection
from ate_pct.tables.reported import has_intervals

_MEANINGS = {
    "taubar": "{taubar} is the average effect in log points.",
    "rho_a": "{rho_a} = exp({taubar})-1.",
    "rho_b": "{rho_b} averages the cells' percentage effects by their shares.",
    "rho_c": "{rho_c} is {rho_b} corrected for small-sample bias, and shares its inference.",
    "rho_b_plus": "{rho_b_plus} is the average percentage effect if log potential outcomes are "
    "jointly normal within cells, with correlation r.",
    "rho_L": "{rho_L} is the sharp lower bound on the average percentage effect.",
    "rho_U": "{rho_U} is the sharp upper bound on the average percentage effect.",
    "ratio_of_totals": "{ratio_of_totals} is the treated's total outcome over its counterfactual "
    "total, less 1.",
}
_ESTIMATORS: dict[str | None, str] = {"CRV2": "CR2", "CRV3": "CR3"}
_MOST_BORROWED = 10  # that are named
_SHARES = {
    "fixed": "Shares are taken as known",
    "clustered": "Errors include the sampling variance of the shares",
}
_TARGETS = {
    "all": "Shares are those of all rows",
    "untreated": "Shares are those of the untreated",
    "compliers": "Effects and shares are those of compliers",
}


def _phrase(template: str) -> Phrase:
    """Only for our own prose: a user's braces must stay text."""
    parts = re.split(r"\{(\w+)\}|(-)(?=1)", template)
    kinds = (str, Symbol, Number)
    return tuple(kinds[i % 3](part) for i, part in enumerate(parts) if part)


def explanations(gathered: Gatherer, estimands: Sequence[str], counted: bool) -> Iterator[Phrase]:
    results = [result for _, result in gathered.sources]
    yield ("All estimates are multiplied by 100.",)
    if any(map(has_intervals, results)):
        yield (_spreads(gathered),)
    yield from (_phrase(_MEANINGS[name]) for name in estimands)

    # Each remark is made once, and says where it holds unless that is everywhere.
    holders: dict[Phrase, set[int]] = {}
    for place, result in enumerate(results):
        for remark in _remarks(result, gathered.names, counted):
            holders.setdefault(remark, set()).add(place)
    for remark, places in holders.items():
        yield (*remark, _scope(gathered, places) + ".")
    if gathered.stars:
        yield (", ".join(f"{stars} p < {size}" for stars, size in reversed(STARS.items())) + ".",)


def _spreads(gathered: Gatherer) -> str:
    if gathered.alpha is None:
        return "Standard errors are in parentheses."
    text = f"{100 - 100 * gathered.alpha:.10g}% intervals are in brackets"
    if gathered.joint:
        text += "; those of a grouping cover all its levels at once"
        if gathered.stars:
            text += ", but stars test each alone"
    rows = (row for _, result in gathered.sources for row in gathered.shown(result))
    if any(math.isinf(row.low) or math.isinf(row.high) for row in rows):
        text += "; inf marks a side on which the data set no limit"
    return text + "."


def _scope(gathered: Gatherer, places: Collection[int]) -> str:
    """Where the sources at these places stand. In a column, they may be only some panels."""
    sources = gathered.sources
    labels_by_panel: dict[str, dict[str, None]] = {}
    for label in dict.fromkeys(sources[place][0] for place in sorted(places)):
        together = [place for place, source in enumerate(sources) if source[0] == label]
        held = [sources[place][1] for place in together if place in places]
        some = isinstance(label, Number) and len(held) < len(together)
        panels = [gathered.names.heading(each) for each in held if each.breakdown]
        named = ", ".join(dict.fromkeys(panels)) if some and len(panels) == len(held) else ""
        labels_by_panel.setdefault(named, {})[label] = None
    everywhere = {label for label, _ in sources}
    parts = [
        panel if set(labels) == everywhere else ": ".join(filter(None, [_where(labels), panel]))
        for panel, labels in labels_by_panel.items()
    ]
    return f" [{'; '.join(parts)}]" if any(parts) else ""


def _where(labels: Collection[str]) -> str:
    if all(isinstance(label, Number) for label in labels):
        return f"{'columns' if len(labels) > 1 else 'column'} {', '.join(labels)}"
    return "; ".join(labels)


def doubts(gathered: Gatherer, estimands: Sequence[str]) -> Iterator[Phrase]:
    """Why some estimates have no error, and why the marked intervals are too short."""
    sources = [result for _, result in gathered.sources]
    for reason in dict.fromkeys(result.no_interval for result in sources if result.no_interval):
        places = [place for place, result in enumerate(sources) if result.no_interval == reason]
        yield (one_line(f"No errors or intervals are given{_scope(gathered, places)}. {reason}"),)
    holders: dict[str, dict[str, None]] = {}
    for label, result in gathered.sources:
        if any(row.too_short and row.estimand in estimands for row in gathered.shown(result)):
            holders.setdefault(one_line(result.doubt), {})[label] = None
    for doubt, labels in holders.items():
        where = f" [{_where(labels)}]" if len(holders) > 1 else ""
        yield (DAGGER, f"{where} {doubt}")


def _inference(facts: FitFacts, names: Naming) -> Iterator[str]:
    if facts.clusters:
        by = " and ".join(names.column(facts, name) for name in facts.clusters)
        kind = None if facts.small_sample else _ESTIMATORS.get(facts.vcov)
        yield f"Inference is clustered by {by}" + (f" ({kind})" if kind else "")
    elif facts.covariance != "supplied" and not facts.small_sample:
        yield f"Inference is {facts.covariance}"
    if facts.small_sample:
        yield (
            f"{small_sample_method(facts)}; intervals in percent are asymmetric, and tests and "
            "stars follow them"
        )
    yield from borrowing(facts, names)


def small_sample_method(facts: FitFacts) -> str:
    errors = "CR2" if facts.clusters else "HC2"
    if facts.target == "compliers":
        return f"Small-sample inference uses {errors} errors and Anderson-Rubin intervals"
    return f"Small-sample inference uses {errors} errors and Satterthwaite degrees of freedom"


def dropped_rows(facts: FitFacts) -> Iterator[str]:
    if dropped := describe_dropped(facts.dropped):
        yield f"Rows dropped: {dropped}"


def borrowing(facts: FitFacts, names: Naming) -> Iterator[str]:
    if facts.borrowed:
        shown = listing((names.cluster(facts, text) for text in facts.borrowed), _MOST_BORROWED)
        others = "clusters" if facts.clusters else "rows"
        yield (
            f"The variance of {shown} is borrowed from the other {others}, and scaled by any "
            "noise seen before treatment"
        )


def _remarks(result: Description, names: Naming, counted: bool) -> Iterator[Phrase]:
    facts = result.facts
    if result.method == "imputation":
        yield _phrase("Imputed, with no standard errors; noise biases {rho_b} upward")
    elif result.method == "bootstrap":
        yield ("Inference on the bounds is by the bootstrap",)
    else:
        if not result.no_interval:
            yield from ((one_line(text),) for text in _inference(facts, names))
            if facts.shares in _SHARES:
                yield (_SHARES[facts.shares],)
        if result.assumption:
            yield (Number(result.assumption),)
    if facts.log_link and "rho_b" in result.estimands:
        where = "at the cells' mean covariates" if facts.covariates else "on the cells' means"
        yield _phrase(f"Effects are {where}, and {{rho_b}} averages those")
    elif facts.covariates and "rho_b" in result.estimands:
        yield ("Effects are at the cells' mean covariates: variation within cells is left out",)
    yield from ((one_line(text),) for text in facts.on_trust)
    if facts.selection:
        yield (one_line(selection(facts)),)
    if facts.target in _TARGETS:
        yield (_TARGETS[facts.target],)
    if facts.weights:
        yield (one_line(f"Weighted by {names.weights(facts)}"),)
    yield from ((one_line(text),) for text in dropped_rows(facts))
    if result.breakdown and (left_out := result.breakdown.reference):
        yield (
            "The reference event time is ",
            Number(", ".join(text for _, text in left_out)),
        )
    if facts.nobs is not None and not counted:
        yield (f"N = {facts.nobs:,}",)
