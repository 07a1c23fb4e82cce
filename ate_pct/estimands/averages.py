"""The estimands at one or several levels."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ate_pct.arrays import BoolArray, FloatArray, IntArray
from ate_pct.estimands.delta import Parameters, estimate_by_level
from ate_pct.estimands.inference import Sampling


@dataclass(frozen=True)
class Averages:
    """Classes of rows, whose shares sum to one within each level."""

    parameters: Parameters
    member: BoolArray  # levels x classes
    cell: IntArray  # of each class

    def contrasts(self, cells: int) -> FloatArray:
        """Each level's weights on the cells."""
        return self.on_cells(self.member * self.parameters.shares, cells)

    def on_cells(self, on_classes: FloatArray, cells: int) -> FloatArray:
        weights = np.zeros((len(self.member), cells))
        np.add.at(weights.T, self.cell, on_classes.T)
        return weights

    def rho_c(self) -> FloatArray:
        """rho_b with Kennedy's correction in each cell."""
        tau = self.parameters.tau - np.diag(self.parameters.tau_cov) / 2
        return estimate_by_level(replace(self.parameters, tau=tau), self.member)[0][:, 2]

    def asymptotic(self) -> tuple[Sampling, FloatArray]:
        """Level by level, and each estimand's covariance across levels."""
        values, cov = estimate_by_level(self.parameters, self.member)
        return Sampling.of(values.ravel(), np.diagonal(cov, axis1=1, axis2=2).T.ravel()), cov
