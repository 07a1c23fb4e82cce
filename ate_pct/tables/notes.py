"""What tables and figures say of how a result came about."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

from ate_pct.description import Description, FitFacts, describe_dropped
from ate_pct.errors import listing
from ate_pct.tables.content import Number, Phrase, Symbol, one_line
from ate_pct.tables.names import Naming, selection

_MOST_BORROWED = 10  # that are named
_ERRORS: dict[str | None, str] = {
    "iid": "Classical",
    "HC1": "Robust",
    "HC2": "HC2",
    "HC3": "HC3",
    "CRV2": "CR2",
    "CRV3": "CR3",
}
_TARGETS = {
    "treated": ("Treated", ""),
    "all": ("All", "shares are those of all rows"),
    "untreated": ("Untreated", "shares are those of the untreated"),
    "compliers": ("Compliers", "effects and shares are those of compliers"),
}


class Remark(NamedTuple):
    """One fact about a result, as a cell of a row and as a clause of the footnote."""

    topic: str  # the row's label
    cell: str
    clause: Phrase = ()  # empty for what goes without saying
    of_errors: bool = False  # it belongs in the sentence on inference


def remarks(result: Description, names: Naming) -> list[Remark]:
    """A topic that does not apply to the result, or is not known of it, is left out."""
    found = list(_on_the_model(result, names))
    if result.method != "imputation" and not result.no_interval:
        found += [each._replace(of_errors=True) for each in _on_inference(result, names)]
    return found


def _said(topic: str, cell: object, clause: str = "") -> Remark:
    shown = cell if isinstance(cell, Number) else one_line(cell)
    return Remark(topic, shown, (one_line(clause),) if clause else ())


def _whether(topic: str, holds: object, clause: str) -> Remark:
    return _said(topic, "Yes", clause) if holds else _said(topic, "No")


def _on_the_model(result: Description, names: Naming) -> Iterator[Remark]:
    facts = result.facts
    if facts.log_link:
        clause = ("effects are on the cells' means, which ", Symbol("rho_b"), " averages")
        cell = "Poisson" if facts.formula else "Log link"
        yield Remark("Estimator", cell, clause if "rho_b" in result.estimands else ())
    elif facts.estimator:
        uncredited = facts.estimator.partition(" (")[0]
        yield _said("Estimator", uncredited, f"estimator: {facts.estimator}")
    elif result.method == "imputation":
        yield _said("Estimator", "Imputation")
    elif facts.formula:
        yield _said("Estimator", "IV" if facts.target == "compliers" else "OLS")
    if facts.comparison and result.method != "imputation":
        yield _said("Comparison", facts.comparison)
    if facts.comparison:
        yield _said("Anticipation", Number(facts.anticipation))
    if "rho_b" in result.estimands:
        yield _whether(
            "Effects at mean covariates",
            facts.covariates and not facts.estimator,
            "effects are at the cells' mean covariates: variation within cells is left out",
        )
    yield _said("Average over", *_TARGETS[facts.target])
    if facts.selection:
        yield _said("Cells used", facts.selection, in_a_sentence(selection(facts)))
    else:
        yield _said("Cells used", "All")
    if facts.weights:
        weights = names.weights(facts)
        yield _said("Weights", weights.removesuffix(" (aweights)"), f"weighted by {weights}")
    elif facts.formula:
        yield _said("Weights", "None")
    if facts.formula or facts.dropped:
        count = Number(f"{sum(facts.dropped.values()):,}")
        yield _said("Rows dropped", count, in_a_sentence("".join(dropped_rows(facts))))
    if result.breakdown and result.breakdown.reference:
        periods = Number(", ".join(text for _, text in result.breakdown.reference))
        yield Remark("Reference event time", periods, ("the reference event time is ", periods))
    elif result.by_event:
        yield _said("Reference event time", "None")
    if result.assumption and not result.only_intervals:  # whose footnote defines M in any case
        yield _said("Assumed", result.assumption, in_a_sentence(result.assumption))
    for label, text in result.findings:
        yield _said(label, text, f"{in_a_sentence(label)}: {text}")
    for assumption in facts.assumptions:
        yield _said(one_line(assumption), "Yes", in_a_sentence(assumption))


def _on_inference(result: Description, names: Naming) -> Iterator[Remark]:
    facts = result.facts
    if result.method == "bootstrap":
        yield _said("Inference", "Bootstrap", "inference on the bounds is by the bootstrap")
        return
    kind = "" if facts.small_sample else _ERRORS.get(facts.vcov, "")
    if facts.clusters:
        by = " and ".join(names.column(facts, name) for name in facts.clusters)
        clause = f"inference is clustered by {by}" + (f" ({kind})" if kind else "")
        yield _said("Errors", kind or "Clustered", clause)
    elif facts.small_sample:
        yield _said("Errors", "Robust")
    elif facts.covariance == "supplied":
        yield _said("Errors", "Supplied")
    else:
        yield _said("Errors", kind or "The model's", f"inference is {facts.covariance}")
    if facts.small_sample:
        yield _said("Inference", "Small-sample", in_a_sentence(small_sample_method(facts)))
    else:
        yield _said("Inference", "Asymptotic")
    clause = in_a_sentence("".join(borrowing(facts, names)))
    yield _said("Variances borrowed", Number(len(facts.borrowed)), clause)
    yield _whether("Shares taken as known", facts.shares == "fixed", "shares are taken as known")


def in_a_sentence(text: str) -> str:
    """Our own sentence, as a clause of another."""
    return text[:1].lower() + text[1:]


def small_sample_method(facts: FitFacts) -> str:
    if facts.estimator:
        return "Small-sample inference rests on the influence functions"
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
        yield f"The variance of {shown} is borrowed from the other {others}"
