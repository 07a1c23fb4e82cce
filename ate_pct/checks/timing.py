"""Plain two-way fixed effects on a treatment that starts, or stops, at several dates."""

from __future__ import annotations

from ate_pct.checks.rewriting import with_effects, with_option, written_covariates, written_term
from ate_pct.design.clusters import other_of, unit_among
from ate_pct.design.facts import ModelFacts
from ate_pct.design.facts.intercepts import Pair
from ate_pct.design.panel import onset_call, quoted_list
from ate_pct.errors import Notes
from ate_pct.formula.spec import Dummies, Effect, Specification

POOLED = "Plain two-way fixed effects (pooled=True): treated rows serve as comparisons"
_PLACEHOLDER = "PERIOD"


def check_timing(facts: ModelFacts, spec: Specification | None, notes: Notes) -> str | None:
    term = spec.treatment if spec else None
    if isinstance(term, Effect | Dummies) and term.pooled:
        if facts.pooling:
            notes.assume(POOLED)
        else:
            notes.add("pooled=True has no effect: no treated row serves as a comparison.")
        return None
    if not facts.pooling:
        return None
    pair = min(facts.determining, key=lambda each: _obscurity(each, facts))
    subject = f"The instrument {spec.instrument}" if spec and spec.instrument else "Treatment"
    if pair in facts.pooling:
        first, second = pair
        pattern = "does not start and end at one date for all"
    else:  # as exporter^year and importer^year in a gravity model, whatever the dates
        first, second = facts.pooling[0]
        pattern = "the treated rows do not form one block of their table"
    fault = (
        f"{subject} is determined by {first.name} and {second.name}, and {pattern}. Two-way "
        "fixed effects then use treated rows as comparisons, and if effects vary the estimate "
        "can be far off, even in sign. "
    )
    fault += _remedy(facts, pair, spec)
    if spec:
        fault += f"\nFor plain two-way fixed effects anyway: {with_option(spec, 'pooled=True')}"
    return fault


def _unit_and_time(pair: Pair, facts: ModelFacts) -> Pair:
    unit = unit_among(pair, facts) or pair[0]
    return unit, other_of(pair, unit)


def _obscurity(pair: Pair, facts: ModelFacts) -> tuple[bool, bool, int]:
    """The plainest pair is a panel in which treatment stays on, and then the smallest."""
    _, time = _unit_and_time(pair, facts)
    first, second = facts.sizes(pair).values()
    return facts.along(time, pair).falls, pair not in facts.pooling, first * second


def _remedy(facts: ModelFacts, pair: Pair, spec: Specification | None) -> str:
    if spec and spec.instrument:
        return "Fit each of its starting dates apart, with the units that never get it."
    unit, time = _unit_and_time(pair, facts)
    periods, period, options = facts.along(time, pair), _period_column(facts, pair), []
    if periods.falls and time.order in ("number", "year", "date") and not time.local:
        condition = (
            'To leave out a unit\'s rows once its treatment ends (reversal="keep" keeps them, for '
            "the effect of having started), use"
        )
        options.append('reversal="drop"')
    else:
        condition = "If treatment stays on once it starts, use"
    if period is None:
        period = _PLACEHOLDER
        condition = f"Below, {period} stands for one column that orders all periods. {condition}"
    term = spec.treatment if spec else None
    if spec is None or not isinstance(term, Effect) or term.ref is not None:
        call = onset_call("d", period, unit.columns or ["id"], *options)
        where = "" if spec else " in ap.fit()"
        return f"{condition} {call}{where}, where d is 1 in the treated rows."
    if by := [name for name in term.by if name != period]:
        options.append(f"by={quoted_list(by)}")
    if spec.covariates:
        options.append(written_covariates(spec))
    # Trends cannot be told from a full set of leads, and "never" needs never-treated units.
    all_treated = ((periods.treated > 0) & (periods.untreated == 0)).any()
    if all_treated or _has_trends(spec, period):
        options.append('control="notyet"')
    call = onset_call(term.treatment, period, unit.columns or ["id"], *options)
    formula = spec.text.replace(written_term(spec), call)
    return f"{condition}: {with_effects(formula, spec, [period] if time.combined else [])}"


def _has_trends(spec: Specification, period: str) -> bool:
    """Whether the model has trends in the period, such as ``id[year]`` or ``C(g):year``."""
    products = (term for term in spec.controls if term.degree > 1)
    return any(period in effect.slopes for effect in spec.fixed_effects) or any(
        factor.expr == period for term in products for factor in term.factors
    )


def _period_column(facts: ModelFacts, pair: Pair) -> str | None:
    """The one column of the period effects that changes within units: year, of ``region^year``."""
    unit, time = _unit_and_time(pair, facts)
    changing = [name for name in time.columns if not facts.is_constant(name, unit)]
    if len(changing) != 1:
        return None
    # A column that numbers each region's years apart is no time.
    may_be_stored = len(time.columns) == 1 and time.order in ("number", "text")
    return None if may_be_stored and not facts.determining[pair].is_connected else changing[0]
