"""The lines of a summary that say how its estimates came about."""

from __future__ import annotations

from ate_pct.description import NATURAL_LOGS, Description, FitFacts, describe_dropped
from ate_pct.errors import counted, listing

Header = list[tuple[str, str]]

_MOST_BORROWERS = 3  # that are named
_TARGETS = {"all": "all rows", "untreated": "the untreated", "compliers": "the compliers"}
_SHARES = {
    "iid": "estimated, rows taken as independent (iid)",
    "fixed": "fixed, taken as known",
    "clustered": "estimated jointly with the effects",
    "supplied": "estimated, with the covariance supplied",
}


def header(description: Description) -> Header:
    facts = description.facts
    lines = {
        "Formula": facts.formula,
        "Outcome": _outcome(facts),
        "Estimator": facts.estimator,
        "Sample": _sample(description),
        "Dropped rows": describe_dropped(facts.dropped),
        "Selection": facts.selection,
    }
    if description.method in ("delta", "pretrends"):
        lines["Inference"] = _inference(facts)
        lines["Borrowed"] = _borrowed(facts)
    if description.method != "imputation":
        lines["Shares"] = f"among {_TARGETS.get(facts.target, 'the treated')}"
        if not description.no_interval:
            lines["Shares"] = f"{lines['Shares']}; {_SHARES[facts.shares]}"
    lines["Assumptions"] = " ".join(f"{each}." for each in facts.assumptions)
    return [(name, text) for name, text in lines.items() if text] + level_lines(description)


def level_lines(description: Description) -> Header:
    lines = []
    if description.breakdown and (reference := description.breakdown.reference):
        lines.append(("Reference", ", ".join(label for _, label in reference)))
    if description.joint:
        lines.append(("Intervals", "joint over all levels"))
    return lines


def _outcome(facts: FitFacts) -> str:
    """Nothing where the formula says it all."""
    if facts.log_link:
        model = "Poisson" if facts.formula else "log link"
        scale = f"in levels ({model}); effects are on each cell's mean"
    elif NATURAL_LOGS in facts.on_trust:
        scale = "taken to be in natural logs"
    else:
        return f"the log of {facts.outcome_label}" if facts.outcome_label else ""
    return f"{facts.outcome_name}, {scale}" if facts.outcome_name else scale


def _sample(description: Description) -> str:
    facts, counts = description.facts, []
    if facts.nobs is not None:
        counts.append(f"N = {facts.nobs:,}")
    if facts.treated is not None:
        counts.append(f"{facts.treated:,.10g} treated")
    if facts.parameters is not None and not facts.small_sample:  # it enters Stata's factors
        counts.append(f"K = {facts.parameters:,}")
    parts = [", ".join(counts)]
    if cells := len(description.cells):
        leads = f", and {description.leads:,} before treatment" if description.leads else ""
        parts.append(counted(cells, "cell") + leads)
    if facts.weights:
        parts.append(f"weighted by {facts.weights}")
    return "; ".join(filter(None, parts))


def _inference(facts: FitFacts) -> str:
    if not facts.clusters:
        return f"{facts.inference}; {facts.covariance}"
    by = ", ".join(f"{name} ({count:,} clusters)" for name, count in facts.clusters.items())
    if facts.vcov in ("CRV2", "CRV3") and not facts.small_sample:
        by += f", {facts.vcov}"
    return f"{facts.inference}; clustered by {by}"


def _borrowed(facts: FitFacts) -> str:
    if not facts.borrowed:
        return ""
    others = "clusters" if facts.clusters else "rows"
    return f"the variance of {listing(facts.borrowed, _MOST_BORROWERS)}, from other {others}"
