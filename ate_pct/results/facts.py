"""What a design says of its model, whichever estimator then runs."""

from __future__ import annotations

import re
from collections.abc import Iterator

from ate_pct.description import FitFacts, GroupEffect
from ate_pct.design.sample import Design
from ate_pct.formula.spec import Dummies, Staggered

_COMPARISONS = {"never": "Never treated", "notyet": "Not yet treated", "last": "Last treated"}


def model_facts(design: Design) -> FitFacts:
    """The facts that need no solution. The estimator adds its own with ``replace``."""
    request = design.request
    spec, options, columns = request.spec, request.options, request.outcome_columns
    term = spec.treatment
    return FitFacts(
        shares=options.shares,
        formula=spec.text,
        outcome=spec.outcome.text,
        outcome_label=design.labels.variables.get(columns[0]) if len(columns) == 1 else None,
        term=type(term).__name__.lower(),
        target="compliers" if spec.instrument else options.target,
        log_link=options.poisson,
        covariates=spec.covariates,
        controls=tuple(str(each) for each in spec.controls if each.degree),
        comparison=_COMPARISONS[term.control] if isinstance(term, Staggered) else "",
        anticipation=term.anticipation if isinstance(term, Staggered) else 0,
        weights=options.weights and f"{options.weights} ({options.weights_type})",
        fixed_effects=tuple(effect.name for effect in spec.fixed_effects),
        group_effects=(*_absorbed(design), *_estimated(design)),
        untreated_mean=design.untreated_mean,
        dropped=design.dropped,
        labels=design.labels,
    )


def _absorbed(design: Design) -> Iterator[GroupEffect]:
    for effect in design.request.spec.fixed_effects:
        if effect.intercept:
            yield GroupEffect(effect.columns)
        for slope in effect.slopes:
            yield GroupEffect(effect.columns, slope)


def _estimated(design: Design) -> Iterator[GroupEffect]:
    """The intercepts of by= subgroups, and those of controls such as C(a) and C(a):x."""
    spec = design.request.spec
    if design.layout.intercepts and not isinstance(spec.treatment, Dummies):
        yield GroupEffect(spec.treatment.by, absorbed=False)
    # formulaic names the columns of a text or category "name[level]".
    coded = {part.partition("[")[0] for name in design.control_names for part in _levels(name)}
    for term in spec.controls:
        groups, others = [], []
        for factor in term.factors:
            if call := re.fullmatch(r"C\(`?(.+?)`?(,.*)?\)", factor.expr):
                groups.append(call[1])
            elif factor.expr in coded and factor.expr in design.request.control_columns:
                groups.append(factor.expr)
            else:
                others.append(factor.expr)
        if groups and len(others) <= 1:
            yield GroupEffect(tuple(groups), others[0] if others else None, absorbed=False)


def _levels(control_name: str) -> list[str]:
    return [part for part in control_name.split(":") if "[" in part]
