"""The noise of clusters that fit their own cells, estimated from the other clusters."""

from __future__ import annotations

import numpy as np

from ate_pct.arrays import BoolArray, FloatArray, distinct_per_level
from ate_pct.errors import AtePctError
from ate_pct.regression.leverage.batches import (
    ClusterBatch,
    each_times,
    squares,
    summed,
    transposed,
)
from ate_pct.regression.leverage.hat import TOLERANCE, HatMatrix
from ate_pct.regression.leverage.scaling import OwnNoise

NOTHING_TO_LEND = (
    "Some clusters fit their own cells exactly, and no other cluster has a residual to estimate "
    "their noise from. Add comparison clusters, pool cells, or in a panel absorb the period."
)


class NoHonestInterval(AtePctError):
    """The estimate stands, but nothing in the sample shows how noisy it is."""


class OutOfReach(NoHonestInterval):
    """The sample may show it, but the leverages that it takes are too much work."""


class BorrowedNoise:
    """A cluster's errors have covariance ``scale^2 Z Omega Z' + within (I - Z Z')``.

    Z holds its period indicators. `free` is the trace of I - H in each cluster. For intervals,
    that covariance is multiplied by how noisy the cluster itself was before treatment.
    """

    scale: FloatArray
    own: OwnNoise

    def __init__(
        self, hat: HatMatrix, blind: BoolArray, free: FloatArray, like: BorrowedNoise | None = None
    ) -> None:
        """It takes the scales of `like`, so that two outcomes' variances can be combined."""
        period, cluster = hat.sample.period, hat.cluster
        assert period is not None
        self.donor = free > TOLERANCE
        if (self.donor & ~blind).any():
            self.donor &= ~blind
        pooled = np.zeros((period.levels, period.levels))  # the donors' Z'(I - H)Z
        by_period = np.zeros((cluster.levels, period.levels))  # Z'e
        period_df, rss = np.zeros((2, cluster.levels))
        for batch in hat.batches:
            z, at = batch.periods * self.donor[batch.clusters, None, None], batch.clusters
            fitted = transposed(hat.factor(batch)) @ z
            pooled += summed(z, z) - summed(fitted, fitted)
            period_df[at] = (squares(z) - squares(fitted)).sum(axis=1)
            by_period[at] = (transposed(batch.residuals) @ z)[:, 0]
            rss[at] = squares(batch.residuals)[:, 0]

        values, vectors = np.linalg.eigh(pooled)
        real = values > TOLERANCE
        if not real.any():
            raise NoHonestInterval(NOTHING_TO_LEND)
        self._rank = int(real.sum())
        self._whitening = (vectors[:, real] / np.sqrt(values[real])) @ vectors[:, real].T
        self._unspanned = vectors[:, ~real] @ vectors[:, ~real].T
        self.df = float(values[real].sum()) / self._rank

        weights = hat.sample.model.solver_row_weights
        size = cluster.totals(weights) / distinct_per_level(cluster, period)
        period_rss = (by_period**2).sum(axis=1)
        if hat.sample.within is not None:
            rss, free = np.array([rss, free]) + hat.sample.within
        within_df = (free - period_df) @ self.donor
        self.within = (rss - period_rss) @ self.donor / within_df if within_df > 1e-6 else 0.0
        size /= size.mean()
        self.scale = (
            like.scale if like else _scales(size, period_rss, period_df, blind, self.within)
        )
        whitened = (by_period / self.scale[:, None]) @ self._whitening
        self.omega = whitened.T @ whitened
        self.omega += np.trace(self.omega) / self._rank * self._unspanned
        self.own = like.own if like else OwnNoise.of(hat.sample, self.omega, self.scale, self.df)

    def meat(self, batch: ClusterBatch, blind: BoolArray) -> FloatArray:
        """The variance of X'u, summed over the batch's `blind` clusters."""
        x = batch.x[blind]
        return summed(x, self._covariance_times(batch, blind, x))

    def variances(self, batch: ClusterBatch, blind: BoolArray, weights: FloatArray) -> FloatArray:
        """The variance that each `blind` cluster adds to each contrast of the columns."""
        c = each_times(batch.x[blind], weights[batch.columns])
        return (c * self._covariance_times(batch, blind, c)).sum(axis=1)

    def _covariance_times(self, batch: ClusterBatch, blind: BoolArray, x: FloatArray) -> FloatArray:
        z, at = batch.periods[blind], batch.clusters[blind]
        loads = transposed(z) @ x
        shared = self.scale[at, None, None] ** 2 * (self.omega @ loads) - self.within * loads
        return self.own.multiplier[at, None, None] * (z @ shared + self.within * x)

    def kernel(self, batch: ClusterBatch, loads: FloatArray) -> FloatArray:
        """K for each cluster, such that the sum of e'K e is the trace of ``loads @ omega``."""
        loads = loads + np.eye(len(loads)) * (loads * self._unspanned).sum() / self._rank
        z = batch.periods * (self.donor / self.scale)[batch.clusters, None, None]
        return each_times(z, self._whitening @ loads @ self._whitening) @ transposed(z)


def _scales(
    size: FloatArray, rss: FloatArray, df: FloatArray, blind: BoolArray, within: float
) -> FloatArray:
    """Each cluster's relative noise, sqrt(a size + b), with a, b >= 0 fitted on the donors."""
    lending = df > TOLERANCE
    x, y = 1 / size[lending], rss[lending] / (df * size)[lending]
    weights = df[lending] / df[lending].sum()
    centred, farthest = x - weights @ x, np.abs(1 / size[blind] - weights @ x).max(initial=0)
    if within > 0 and farthest > max(np.linalg.norm(centred), 1e-9 * x.max()):
        # The donors' sizes are too alike to reach a borrower's, but b is their rows' own noise.
        b = within
    elif np.ptp(x) < 1e-9 * x.max() or not y.any():
        return np.ones(len(size))
    else:
        b = (weights * centred) @ y / (weights @ centred**2)
    a = weights @ y - b * (weights @ x)
    if b < 0:
        a, b = weights @ y, 0
    elif a < 0:
        a, b = 0, (weights * x) @ y / (weights @ x**2)
    return np.sqrt(a * size + b)
