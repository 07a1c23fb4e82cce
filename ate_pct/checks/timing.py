"""Plain two-way fixed effects on a treatment that starts, or stops, at several dates."""

from __future__ import annotations

from ate_pct.checks.rewriting import with_option, written_covariates, written_term
from ate_pct.design.clusters import unit_among
from ate_pct.design.facts import ModelFacts, Pair
from ate_pct.design.facts.intercepts import Intercepts
from ate_pct.design.panel import onset_call, quoted_list
from ate_pct.errors import Notes
from ate_pct.formula.spec import Dummies, Effect, Specification

POOLED = "Plain two-way fixed effects (pooled=True): treated rows serve as comparisons"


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
    # In a triple difference several pairs qualify, and the smallest table is the plainest.
    pair = min(facts.pooling, key=lambda each: facts.levels[each[0]] * facts.levels[each[1]])
    subject = f"The instrument {spec.instrument}" if spec and spec.instrument else "Treatment"
    fault = (
        f"{subject} is determined by {pair[0].name} and {pair[1].name}, and does not start and "
        "end at one date for all. Two-way fixed effects then use treated rows as comparisons, "
        "and if effects vary the estimate can be far off, even in sign. "
    )
    fault += _remedy(facts, pair, spec)
    if spec:
        fault += f"\nFor plain two-way fixed effects anyway: {with_option(spec, 'pooled=True')}"
    return fault


def _remedy(facts: ModelFacts, pair: Pair, spec: Specification | None) -> str:
    if spec and spec.instrument:
        return "Fit each of its starting dates apart, with the units that never get it."
    unit = unit_among(pair, facts) or pair[0]
    time, paths = pair[unit == pair[0]], facts.determining[pair]
    periods = paths.first if time == pair[0] else paths.second
    options = []
    if periods.falls and time.order in ("number", "date"):
        condition = (
            'To leave out a unit\'s rows once its treatment ends (reversal="keep" keeps them, for '
            "the effect of having started), use"
        )
        options.append('reversal="drop"')
    else:
        condition = "If treatment stays on once it starts, use"
    period = _period_column(unit, time)
    term = spec.treatment if spec else None
    if spec is None or not isinstance(term, Effect) or term.ref is not None:
        call = onset_call("d", period, unit.columns or ["id"], *options)
        where = "" if spec else " in ap.fit()"
        return f"{condition} {call}{where}, where d is 1 in the treated rows."
    if by := [name for name in term.by if name != period]:
        options.append(f"by={quoted_list(by)}")
    if spec.covariates:
        options.append(written_covariates(spec))
    # Unit trends cannot be told from a full set of leads, and "never" needs never-treated units.
    all_treated = not periods.untreated.all()
    if all_treated or any(period in effect.slopes for effect in spec.fixed_effects):
        options.append('control="notyet"')
    call = onset_call(term.treatment, period, unit.columns or ["id"], *options)
    return f"{condition}: {spec.text.replace(written_term(spec), call)}"


def _period_column(unit: Intercepts, time: Intercepts) -> str:
    """``year`` for ``year^k`` beside ``id^k``. Otherwise a name for the user to fill in."""
    own = [name for name in time.columns if name not in unit.columns]
    return own[0] if len(own) == 1 else "period"
