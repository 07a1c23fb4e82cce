"""rho_b^+: rho_b at cell effects that are shifted by half the variance of individual effects."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ate_pct.arrays import Factor, FloatArray, IntArray
from ate_pct.estimands.delta import Parameters


@dataclass(frozen=True)
class Spreads:
    """The root mean squared residual of each group of rows, and the group's effective size."""

    sd: FloatArray
    size: FloatArray

    @classmethod
    def of(
        cls, group: Factor, residuals: FloatArray, weights: FloatArray, frequency: bool
    ) -> Spreads:
        total = group.totals(weights)
        size = total if frequency else total**2 / group.totals(weights**2)
        return cls(np.sqrt(group.totals(weights * residuals**2) / total), size)

    @property
    def sd_variance(self) -> FloatArray:
        """The variance of `sd`, from Var(s^2) = 2 s^4 / n for independent normal rows."""
        return self.sd**2 / (2 * self.size)


@dataclass(frozen=True)
class NormalCells:
    """Cells whose log potential outcomes are jointly normal."""

    parameters: Parameters
    treated: Spreads  # per cell
    control: Spreads  # per control group
    pairing: IntArray  # each cell's control group

    @property
    def s1(self) -> FloatArray:
        return self.treated.sd

    @property
    def s0(self) -> FloatArray:
        return self.control.sd[self.pairing]

    def effect_variance(self, r: FloatArray) -> FloatArray:
        return (self.s1 - self.s0) ** 2 + 2 * (1 - r) * self.s1 * self.s0

    def at(self, r: FloatArray) -> Parameters:
        """The parameters whose rho_b is rho_b^+, given a known correlation in each cell."""
        return self._shifted(r, self.s1 - r * self.s0, self.s0 - r * self.s1)

    def independent_correlation(self) -> FloatArray:
        """s0 / s1, which makes the effect independent of the untreated outcome, but at most 1."""
        return np.divide(self.s0, self.s1, out=np.ones(len(self.s1)), where=self.s1 > self.s0)

    def independent(self) -> Parameters:
        """The parameters at `independent_correlation`, allowing for its sampling error."""
        s1, s0 = self.s1, self.s0
        free = s1 > s0  # the effect's variance is s1^2 - s0^2 there, and (s1 - s0)^2 elsewhere
        return self._shifted(
            self.independent_correlation(),
            np.where(free, s1, s1 - s0),
            np.where(free, -s0, s0 - s1),
        )

    def _shifted(self, r: FloatArray, by_s1: FloatArray, by_s0: FloatArray) -> Parameters:
        """`by_s1` and `by_s0` are the derivatives of half the effect's variance."""
        same_controls = self.pairing[:, None] == self.pairing
        control_cov = same_controls * self.control.sd_variance[self.pairing]
        return replace(
            self.parameters,
            tau=self.parameters.tau + self.effect_variance(r) / 2,
            tau_cov=self.parameters.tau_cov
            + np.diag(by_s1**2 * self.treated.sd_variance)
            + np.outer(by_s0, by_s0) * control_cov,
        )
