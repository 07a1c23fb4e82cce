"""Whether the model around staggered() is a difference in differences."""

from __future__ import annotations

from ate_pct.checks.rewriting import with_effects
from ate_pct.design.facts import COHORT, PERIOD, ModelFacts
from ate_pct.design.panel import quoted
from ate_pct.formula.spec import Specification, Staggered


def check_effects(facts: ModelFacts, spec: Specification) -> str | None:
    term = spec.treatment
    assert isinstance(term, Staggered)
    periods = [each for each in facts.levels if facts.lies_within(each, PERIOD)]
    cohorts = [each for each in facts.levels if facts.lies_within(each, COHORT)]
    absent = {}
    # Under by=, the model gets an intercept for each cohort and subgroup.
    if not term.by and all(each in periods for each in cohorts):
        unit = term.onset.unit if term.onset else ["id"]
        absent["unit (or cohort)"] = "^".join(map(quoted, unit))
    if not periods:
        absent["period"] = quoted(term.time)
    if not absent:
        return None
    return (
        f"The model has no {' and no '.join(absent)} effects, so it is not a difference in "
        f"differences. Add them, as in: {with_effects(spec.text, spec, list(absent.values()))}"
    )
