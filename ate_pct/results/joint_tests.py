"""Joint tests on the cells' effects."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ate_pct.arrays import BoolArray, Factor, FloatArray
from ate_pct.description import FitFacts
from ate_pct.design.fitted import FittedRows
from ate_pct.diagnostics.wald import doubts_of_wald
from ate_pct.errors import AtePctError, Notes, check_choice
from ate_pct.estimands.inference import wald
from ate_pct.regression.leverage import flip_test
from ate_pct.results.cells import CellEffects

METHODS = {"flip": "calibrated by sign flips", "wald": "Wald, chi-squared"}
_POWERLESS = 0.7
_FEWEST_TO_FLIP = 6  # with five, no p-value is below 2 / 2^5


class JointTest(pd.Series):
    """statistic, df and pvalue. ``attrs`` holds the "method" that ran, and any "notes"."""

    def __repr__(self) -> str:
        method = self.attrs.get("method", "")
        return f"{super().__repr__()}\nMethod: {method} ({METHODS.get(method)})"


def heterogeneity(
    effects: CellEffects, facts: FitFacts, rows: FittedRows | None, method: str
) -> pd.Series:
    tested = effects.in_target
    if tested.sum() < 2:
        raise AtePctError("One cell has nothing to differ from. Add by= to the treatment term.")
    # Deviations from the mean, unlike those from one cell, do not depend on the cells' order.
    deviations = np.eye(len(tested))[tested] - tested / tested.sum()
    test = _Test("equal effects", effects, facts, tested)
    if rows := _flippable(rows, method):
        return test.by_flips(rows, deviations[1:], None)
    return test.by_wald(deviations, len(deviations) - 1)


def pretrend(
    effects: CellEffects, facts: FitFacts, rows: FittedRows | None, method: str, leads: str | None
) -> pd.Series:
    if leads is not None:
        check_choice("leads", leads, ("average", "each"))
    if not (tested := effects.leads).any():
        if facts.selection:
            raise AtePctError(
                f"The selection ({facts.selection}) holds no leads. Select event times before "
                "treatment too, or test the whole result."
            )
        raise AtePctError(
            "This model estimates no leads, so there are no pre-trends to test. Use staggered() "
            'without control="notyet", or dummies(..., pre=).'
        )
    each, rows = np.eye(len(tested))[tested], _flippable(rows, method)
    averages = None
    if "event" not in effects.groupings and leads == "average":
        raise AtePctError('These leads have no event times to average by. Use leads="each".')
    if "event" in effects.groupings and (leads == "average" or (rows and leads is None)):
        event = Factor.of(effects.keys["event"].to_numpy()[tested])
        averages = (event.codes == np.arange(event.levels)[:, None]) @ each * effects.weights
        averages /= averages.sum(axis=1, keepdims=True)
    test = _Test("zero leads", effects, facts, tested)
    if rows:
        return test.by_flips(rows, each, averages)
    contrasts = each if averages is None else averages
    return test.by_wald(contrasts, len(contrasts))


def _flippable(rows: FittedRows | None, method: str) -> FittedRows | None:
    check_choice("method", method, ("auto", "flip", "wald"))
    if method == "flip" and rows is None:
        raise AtePctError(
            'method="flip" needs the rows of the data, which only ap.fit() in memory has. Use '
            'that, or method="wald".'
        )
    if method == "wald" or rows is None:
        return None
    return rows if method == "flip" or rows.has_leverages() else None


class _Test:
    def __init__(self, name: str, effects: CellEffects, facts: FitFacts, tested: BoolArray) -> None:
        self._name, self._effects, self._tested, self._notes = name, effects, tested, Notes()
        self._clusters = min(facts.clusters.values(), default=facts.nobs)

    def by_flips(self, rows: FittedRows, null: FloatArray, aim: FloatArray | None) -> pd.Series:
        if np.abs(rows.residuals).max() <= 1e-10 * np.abs(rows.model.outcome).max():
            raise AtePctError(
                f"Cannot test for {self._name}: every row is fitted exactly. Check the outcome."
            )
        statistic, pvalue, unmoved = flip_test(rows.leverages, self._effects.tau, null, aim)
        if (self._clusters or 0) < _FEWEST_TO_FLIP:
            self._notes.warn(
                f"The test of {self._name} has no power: with {self._clusters} clusters, sign "
                "flips give no p-value below 0.05. Do not read it as support."
            )
        elif unmoved > _POWERLESS:
            self._notes.warn(
                f"The test of {self._name} has almost no power: what it tests rests on single "
                "clusters, which flips cannot tell from noise. A large p-value is no support."
            )
        return self._result("flip", statistic, len(null if aim is None else aim), pvalue)

    def by_wald(self, contrasts: FloatArray, restrictions: int) -> pd.Series:
        effects, tested = self._effects, self._tested
        cov, scale = contrasts @ effects.tau_cov @ contrasts.T, np.diag(effects.tau_cov)[tested]
        statistic, rank, pvalue = wald(contrasts @ effects.tau, cov, scale.max())
        if not rank:
            raise AtePctError(
                f"Cannot test for {self._name}: the contrasts have no variance. Pool cells."
            )
        counts = np.where(np.isnan(effects.clusters), effects.sizes, effects.clusters)[tested]
        cohorts = (
            effects.keys["cohort"][tested]
            if "event" in effects.groupings and "cohort" in effects.keys
            else None
        )
        size = effects.coverage.wald_size(contrasts, restrictions) if effects.coverage else 0.05
        if doubts := doubts_of_wald(restrictions, rank, counts, cohorts, self._clusters, size):
            self._notes.warn(
                f"The test of {self._name} may reject far too often: {', and '.join(doubts)}. "
                'Pool cells, or use method="flip", which needs ap.fit() in memory, with at most '
                "one cluster variable and no instrument."
            )
        return self._result("wald", statistic, rank, pvalue)

    def _result(self, method: str, statistic: float, df: int, pvalue: float) -> pd.Series:
        test = JointTest({"statistic": statistic, "df": df, "pvalue": pvalue}, name=self._name)
        test.attrs.update(method=method, notes=tuple(self._notes.lines))
        return test
