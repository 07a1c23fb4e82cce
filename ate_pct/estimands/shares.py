"""Shares of the cells in a target population, and their sampling variance."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ate_pct.arrays import BoolArray, Factor, FloatArray, IntArray
from ate_pct.estimands.delta import Parameters
from ate_pct.wide import Matrix, by_level, outer


def multinomial_cov(sizes: FloatArray) -> FloatArray:
    """(diag(w) - ww') / N, for the shares w of `sizes`, whose sum is N."""
    total = sizes.sum(axis=-1)[..., None, None]
    shares = sizes[..., None] / total
    return shares * (np.eye(sizes.shape[-1]) - shares.swapaxes(-1, -2)) / total


@dataclass(frozen=True)
class Population:
    """Classes of rows, each lying in one cell, with their weighted counts.

    `moments` sums count x count over independent draws (rows or clusters), and `cross` sums
    count x influence on the effects. Neither is centred: shares do not move when all counts
    scale together, so the means drop out.
    """

    cell: IntArray
    sizes: FloatArray
    moments: Matrix | None = None
    cross: Matrix | None = None

    @classmethod
    def of_compliers(
        cls, first_stage: FloatArray, sizes: FloatArray, cov: FloatArray
    ) -> Population:
        """A class per cell. `cov` covers the effects, then the first stages, then the sizes."""
        cells, sign = len(sizes), np.sign(sizes @ first_stage)
        jacobian = sign * np.hstack([np.diag(sizes), np.diag(first_stage)])
        moments, cross = jacobian @ cov[cells:, cells:] @ jacobian.T, jacobian @ cov[cells:, :cells]
        return cls(np.arange(cells), sign * sizes * first_stage, moments, cross)

    def parameters(
        self, tau: FloatArray, tau_cov: Matrix, level: IntArray
    ) -> tuple[Parameters, Factor]:
        """The effects and shares of the classes whose `level` is not -1, within each level.

        Also returns the level of each of those classes.
        """
        chosen = np.flatnonzero(level >= 0)
        cell, level, sizes = self.cell[chosen], level[chosen], self.sizes[chosen]
        within = Factor(level, int(level.max()) + 1)
        totals = within.totals(sizes)[level]
        shares = sizes / totals
        summing, spreading = by_level(within), by_level(within, shares).T

        def to_shares(of_counts: Matrix) -> Matrix:
            return (of_counts - spreading @ (summing @ of_counts)) / totals[:, None]

        share_cov = cross_cov = None
        if self.moments is not None:
            share_cov = to_shares(to_shares(self.moments[np.ix_(chosen, chosen)]).T)
        if self.cross is not None:
            cross_cov = to_shares(self.cross[np.ix_(chosen, cell)])
        return Parameters(
            tau[cell], tau_cov[np.ix_(cell, cell)], shares, share_cov, cross_cov
        ), within

    def pooled(self, into: Factor) -> Population:
        """Merge classes of the same cell, and leave out those whose code is -1."""
        inside, summing = np.flatnonzero(into.codes >= 0), by_level(into)
        return Population(
            into.take(inside).per_level(self.cell[inside]),
            summing @ self.sizes,
            None if self.moments is None else summing @ (summing @ self.moments).T,
            None if self.cross is None else summing @ self.cross,
        )

    def overall(self, tau: FloatArray, tau_cov: Matrix, target: BoolArray) -> Parameters:
        """The effects and shares of the cells in `target`, in their order."""
        counted = (self.cell >= 0) & target[self.cell]
        position = np.cumsum(target) - 1
        pooled = self.pooled(Factor(np.where(counted, position[self.cell], -1), int(target.sum())))
        return pooled.parameters(tau, tau_cov, np.zeros(len(pooled.cell), int))[0]

    def retargeted(self, subgroup: IntArray, arm: IntArray, counted: BoolArray) -> Population:
        """Give each subgroup the share that it has among the `counted` classes.

        Arms keep their overall shares among the treated. The classes come back as they were,
        with size zero for those in no cell.
        """
        treated = self.cell >= 0
        subgroups, arms = Factor.of(subgroup), Factor.of(arm)
        same_subgroup = by_level(subgroups).T @ by_level(subgroups, 1.0 * counted)
        same_arm = by_level(arms, 1.0 * treated).T @ by_level(arms, 1.0 * treated)
        total = self.sizes @ treated
        subgroup_size, arm_share = same_subgroup @ self.sizes, same_arm @ self.sizes / total
        of_arms = (same_arm - outer(arm_share, 1.0 * treated)) * subgroup_size[:, None] / total
        jacobian = same_subgroup * arm_share[:, None] + of_arms
        return Population(
            self.cell,
            subgroup_size * arm_share,
            None if self.moments is None else jacobian @ self.moments @ jacobian.T,
            None if self.cross is None else jacobian @ self.cross,
        )
