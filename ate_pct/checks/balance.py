"""Effects for groups of units in place of unit effects, in an unbalanced panel."""

from __future__ import annotations

from ate_pct.checks.rewriting import with_effects
from ate_pct.design.facts import COHORT, PERIOD, ModelFacts
from ate_pct.design.facts.intercepts import Intercepts
from ate_pct.design.panel import quoted
from ate_pct.formula.spec import Specification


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
            return _unbalanced(cluster, "cohort", spec)
    return None


def check_group_effects(facts: ModelFacts, spec: Specification) -> str | None:
    """The same under effect() and dummies(), where groups and periods determine treatment."""
    for (cluster, _), attendance in facts.attendance.items():
        has_unit_effects = any(facts.lies_within(each, cluster) for each in facts.levels)
        if not has_unit_effects and attendance.is_unbalanced_panel:
            return _unbalanced(cluster, "group", spec)
    return None


def _unbalanced(cluster: Intercepts, group: str, spec: Specification) -> str:
    unit = "^".join(map(quoted, cluster.columns))
    return (
        f"The panel of {cluster.name} is unbalanced, and the model has {group} effects in "
        f"place of unit effects. Units that enter or leave then change their {group}'s "
        f"level, which is taken for an effect. Use: {with_effects(spec.text, spec, [unit])}"
    )
