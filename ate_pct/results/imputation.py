"""The result of `impute`: averages of the treated rows' imputed effects."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NoReturn

import numpy as np
import pandas as pd

from ate_pct.arrays import BoolArray, Factor, FloatArray, IntArray
from ate_pct.choices import ESTIMANDS
from ate_pct.description import Breakdown, Description, FitFacts
from ate_pct.design.terms.layout import Grouping, find_grouping
from ate_pct.errors import AtePctError
from ate_pct.estimands.delta import values
from ate_pct.results.estimates import AVERAGES, UNITS, Described
from ate_pct.results.selection import pooled_events
from ate_pct.tables.summary import Summary

_CAVEAT = (
    "Each imputed effect holds its row's noise, and exp() turns noise into an upward bias that no "
    "sample size removes. The imputed rho_b is therefore inconsistent: in expectation it is an "
    "upper bound on the average percentage effect. No standard errors are reported."
)


@dataclass(frozen=True)
class ImputedRows:
    """The treated rows."""

    effects: FloatArray
    weights: FloatArray
    pattern: IntArray
    positions: IntArray  # in the data

    def averages(self, rows: IntArray | slice = slice(None)) -> FloatArray:
        weights = self.weights[rows]
        return values(self.effects[rows], weights / weights.sum())


class ImputedEstimates(Described):
    """Point estimates in natural units (0.155, not 15.5)."""

    def coef(self) -> pd.Series:
        """The estimates."""
        return self.tidy()["Estimate"]

    def tidy(self) -> pd.DataFrame:
        """The estimates, as a table."""
        return self._outline.tidy()

    def se(self) -> NoReturn:
        """Refuses: the imputed rho_b has no valid standard error."""
        raise AtePctError(
            "Imputation gives no standard errors, because its rho_b is inconsistent. Use ap.fit() "
            "with the same formula for inference."
        )

    def summary(self) -> Summary:
        """The text for people."""
        return self._printed()


@dataclass(frozen=True, eq=False, repr=False)
class Imputation(ImputedEstimates):
    """The imputed taubar, rho_a and rho_b. Made by `impute`."""

    _rows: ImputedRows
    _groupings: Mapping[str, Grouping | str]
    _mask: BoolArray

    @property
    def dropped(self) -> dict[str, int]:
        """The rows left out, counted by reason."""
        return dict(self._outline.facts.dropped)

    @property
    def sample(self) -> BoolArray:
        """For each row of the data, by position, whether it was used."""
        return self._mask.copy()

    @property
    def effects(self) -> FloatArray:
        """For each row of the data, by position, its imputed log effect, or NaN if it has none."""
        effects = np.full(len(self._mask), np.nan)
        effects[self._rows.positions] = self._rows.effects
        return effects

    def aggregate(self, by: str, bins: Sequence[int] | None = None) -> ImputedEstimates:
        """The averages by "event", "cohort", "calendar" or a by= column, by level and estimand.

        `bins` pools event times, from each of these on.
        """
        grouping = find_grouping(self._groupings, by)
        if bins is not None:
            grouping = pooled_events(grouping, bins, by == "event" and "cohort" in self._groupings)
        codes = grouping.level[self._rows.pattern]
        level = Factor.of(codes)
        used = level.per_level(codes)
        members = np.split(np.argsort(codes), np.cumsum(level.totals()).astype(int)[:-1])
        at = Breakdown(by, grouping.values[used], tuple(grouping.labels[code] for code in used))
        outline = replace(self._outline, title=f"Imputed effects by {by}", breakdown=at)
        averages = np.concatenate(list(map(self._rows.averages, members)))
        return ImputedEstimates(replace(outline, estimates=outline.rows(averages)))


def imputation(
    rows: ImputedRows,
    groupings: Mapping[str, Grouping | str],
    facts: FitFacts,
    mask: BoolArray,
    notes: tuple[str, ...],
) -> Imputation:
    title, reading = "Imputed average treatment effect in percent", (UNITS, AVERAGES)
    outline = Description(title, facts, ESTIMANDS, reading, (_CAVEAT, *notes), method="imputation")
    return Imputation(
        replace(outline, estimates=outline.rows(rows.averages())), rows, groupings, mask
    )
