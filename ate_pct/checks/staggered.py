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


def check_balance(facts: ModelFacts, spec: Specification) -> str | None:
    """Cohort effects stand for unit effects only while a cohort keeps the same units."""
    rows, by_cohort = facts.rows_in[PERIOD], facts.rows_in[COHORT]
    for cluster in dict.fromkeys(cluster for cluster, _ in facts.members):
        units, by_period = facts.clusters_in(cluster, COHORT), facts.clusters_in(cluster, PERIOD)
        is_unit = (by_period == rows).all() and (units < by_cohort).any()
        if not is_unit or any(facts.lies_within(each, cluster) for each in facts.levels):
            continue
        if not facts.lies_within(cluster, COHORT):
            continue
        if ((rows > 0) & (rows < units[facts.cohort_of_periods])).any():
            unit = "^".join(map(quoted, cluster.columns))
            return (
                f"The panel of {cluster.name} is unbalanced, and the model has cohort effects in "
                "place of unit effects. Units that enter or leave then change their cohort's "
                f"level, which is taken for an effect. Use: {with_effects(spec.text, spec, [unit])}"
            )
    return None
