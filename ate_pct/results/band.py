"""Intervals that cover all levels of a grouping at once."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ate_pct.arrays import FloatArray
from ate_pct.description import Description, interval_names
from ate_pct.errors import warn
from ate_pct.estimands.inference import Sampling, sidak_critical_value, uniform_critical_values
from ate_pct.results.comparing import LEAST_COVERAGE, REMEDY, band_is_too_short
from ate_pct.results.estimates import Estimates
from ate_pct.wide import Matrix

# The draws take time in the square of the levels. Beyond these, a band takes Sidak's bound.
_MOST_DRAWN = 300


@dataclass(frozen=True)
class Band:
    cov: list[Matrix]  # each estimand's, across levels
    small_sample: bool
    compared: tuple[Sampling, Sampling] | None = None  # taubar's: asymptotic, and small-sample

    def critical(self, alpha: float) -> FloatArray:
        """A normal critical value per estimand."""
        variances = np.array([cov.diagonal() for cov in self.cov])
        if np.isnan(variances).any():
            return np.full(len(self.cov), np.nan)
        varying = int((variances[0] > 0).sum())
        # With fewer clusters than levels, the estimated correlations are far too strong.
        if varying > _MOST_DRAWN or (
            self.small_sample and np.linalg.matrix_rank(self.cov[0], hermitian=True) < varying
        ):
            return np.full(len(self.cov), sidak_critical_value(varying, alpha))
        return uniform_critical_values(np.array(self.cov), alpha)

    @cached_property
    def doubt(self) -> str:
        levels = len(self.cov[0])
        if self.compared is None or levels < 2:
            return ""
        if not band_is_too_short(*self.compared, self.critical(0.05)[0]):
            return ""
        return (
            f"This asymptotic band over {levels} levels is too narrow: at 95% it covers under "
            f"{LEAST_COVERAGE:.0%}. {REMEDY}"
        )


@dataclass(frozen=True, eq=False, repr=False)
class Banded(Estimates):
    _band: Band | None = field(default=None, kw_only=True)

    def describe(self, alpha: float = 0.05, joint: bool = False) -> Description:
        described = super().describe(alpha, joint)
        if not joint or self._band is None:
            return described
        if doubt := self._band.doubt:
            marked = tuple(row._replace(too_short=True) for row in described.estimates)
            described = replace(described, estimates=marked, doubt=doubt)
        return replace(described, joint=True)

    def _ends(self, alpha: float, joint: bool) -> FloatArray:
        if not joint or (band := self._band) is None:
            return super()._ends(alpha, joint)
        interval_names(alpha)
        if band.doubt:
            warn(band.doubt)
        return self._sampling.interval(alpha, np.tile(band.critical(alpha), len(band.cov[0])))
