"""The estimands at one or several levels."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ate_pct.arrays import Factor, FloatArray, IntArray
from ate_pct.estimands.delta import Parameters, estimate_by_level
from ate_pct.estimands.inference import Sampling
from ate_pct.wide import Matrix, placed


@dataclass(frozen=True)
class Averages:
    """Classes of rows, whose shares sum to one within each level."""

    parameters: Parameters
    level: Factor  # of each class
    cell: IntArray  # likewise

    def contrasts(self, cells: int) -> Matrix:
        """Each level's weights on the cells."""
        return self.on_cells(self.parameters.shares, cells)

    def on_cells(self, on_classes: FloatArray, cells: int) -> Matrix:
        return placed((self.level.levels, cells), self.level.codes, self.cell, on_classes)

    @np.errstate(divide="ignore", invalid="ignore")
    def log_ratio(self, tau: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Each level's ln(1 + rho_b) at these effects, and each class's part in 1 + rho_b."""
        shares, level = self.parameters.shares, self.level
        terms = np.where(shares > 0, np.log(shares) + tau, -np.inf)
        # Less the largest term, exp() cannot overflow.
        largest = np.full(level.levels, -np.inf)
        np.maximum.at(largest, level.codes, terms)
        logs = largest + np.log(level.totals(np.exp(terms - largest[level.codes])))
        return logs, np.exp(terms - logs[level.codes])

    @np.errstate(over="ignore")
    def rho_c(self) -> FloatArray:
        """rho_b with Kennedy's correction in each cell."""
        tau = self.parameters.tau - self.parameters.tau_cov.diagonal() / 2
        return self.level.totals(self.parameters.shares * np.expm1(tau))

    def asymptotic(self) -> tuple[Sampling, list[Matrix]]:
        """Level by level, and each estimand's covariance across levels."""
        values, covs = estimate_by_level(self.parameters, self.level)
        return Sampling.of(values.ravel(), variances_by_level(covs)), covs


def variances_by_level(covs: Sequence[Matrix]) -> FloatArray:
    """Level by level, those of each estimand."""
    return np.column_stack([cov.diagonal() for cov in covs]).ravel()
