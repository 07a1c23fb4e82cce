"""The tests that a table may ask a fit for."""

from __future__ import annotations

from dataclasses import dataclass

from ate_pct.description import FitFacts
from ate_pct.design.fitted import FittedRows
from ate_pct.results import joint_tests
from ate_pct.results.cells import CellEffects


@dataclass(frozen=True, eq=False, repr=False)
class FitTests:
    """`Result.pretrend_test` and `Result.heterogeneity_test`, with their default options."""

    effects: CellEffects
    facts: FitFacts
    rows: FittedRows | None

    def pretrend(self) -> float | None:
        if not self.effects.leads.any():
            return None
        test = joint_tests.pretrend(self.effects, self.facts, self.rows, "auto", None)
        return float(test["pvalue"])

    def heterogeneity(self) -> float | None:
        if self.effects.in_target.sum() < 2:
            return None
        test = joint_tests.heterogeneity(self.effects, self.facts, self.rows, "auto")
        return float(test["pvalue"])
