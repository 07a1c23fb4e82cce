"""The accessors that results share."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from ate_pct.arrays import FloatArray
from ate_pct.description import Description, FitFacts, interval_names
from ate_pct.estimands.inference import Sampling
from ate_pct.tables.etable import ETableModel
from ate_pct.tables.summary import Summary, summarise

UNITS = "Natural units: 0.10 is 10%."
AVERAGES = "taubar is the average effect in log points, and rho_a = exp(taubar) - 1."


def reading(facts: FitFacts) -> tuple[str, ...]:
    """What a summary must say under its table, for the numbers not to mislead."""
    if not facts.covariates or facts.estimator:
        return ()
    return ("Effects are at each cell's mean covariates: variation within cells is left out.",)


@dataclass(frozen=True, eq=False, repr=False)
class Described:
    _outline: Description  # all but what depends on alpha

    @property
    def notes(self) -> tuple[str, ...]:
        """The remarks under the summary, warnings among them."""
        return self._outline.notes

    @property
    def nobs(self) -> int | None:
        """N: the rows used, or the sum of their fweights."""
        return self._outline.facts.nobs

    def describe(self, alpha: float = 0.05, joint: bool = False) -> Description:
        """What this package's tables and figures read. Its fields may change between releases."""
        return self._outline

    def _printed(self) -> Summary:
        return summarise(self.describe())

    def __repr__(self) -> str:
        return str(self._printed())

    def _repr_html_(self) -> str:
        return self._printed()._repr_html_()


@dataclass(frozen=True, eq=False, repr=False)
class Estimates(Described, ETableModel):
    """Estimates with their inference, in natural units (0.155, not 15.5)."""

    _sampling: Sampling

    def coef(self) -> pd.Series:
        """The estimates."""
        return self._series(self._sampling.values, "Estimate")

    def se(self) -> pd.Series:
        """Their delta-method standard errors."""
        return self._series(self._sampling.se, "Std. Error")

    def pvalue(self) -> pd.Series:
        """Two-sided p-values for a zero effect."""
        return self._series(self._sampling.test()[1], self._outline.facts.test_names[1])

    def confint(self, alpha: float = 0.05) -> pd.DataFrame:
        """1 - `alpha` intervals, which are symmetric unless inference is small-sample."""
        return self._interval(alpha)

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """Estimates, standard errors, tests and 1 - `alpha` intervals."""
        return self.describe(alpha).tidy()

    def summary(self, alpha: float = 0.05) -> Summary:
        """The text for people: print it, or leave it as the last line of a notebook cell."""
        return summarise(self.describe(alpha))

    def describe(self, alpha: float = 0.05, joint: bool = False) -> Description:
        sampling, ends = self._sampling, self._ends(alpha, joint)
        rows = self._outline.rows(
            sampling.values, sampling.se, *sampling.test(), *ends.T, sampling.df
        )
        return replace(self._outline, estimates=rows, alpha=alpha)

    @cached_property
    def _index(self) -> pd.Index:
        return self._outline.index()

    def _series(self, values: FloatArray, name: str) -> pd.Series:
        return pd.Series(values, self._index.copy(), name=name, copy=True)

    def _ends(self, alpha: float, joint: bool) -> FloatArray:
        interval_names(alpha)
        return self._sampling.interval(alpha)

    def _interval(self, alpha: float, transform: bool = False, joint: bool = False) -> pd.DataFrame:
        ends, index = self._ends(alpha, joint), self._index.copy()
        if transform:
            estimand = index.get_level_values(-1)
            ends[estimand == "rho_a"] = np.expm1(ends[estimand == "taubar"])
        return pd.DataFrame(ends, index, interval_names(alpha))
