"""A test of linear restrictions on the cells, calibrated by flipping whole clusters' residuals."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ate_pct.arrays import Factor, FloatArray, IntArray
from ate_pct.errors import AtePctError
from ate_pct.regression.leverage.batches import ClusterBatch, each_times, summed, transposed
from ate_pct.regression.leverage.hat import compressed, residual_power
from ate_pct.regression.leverage.small_sample import SmallSample
from ate_pct.regression.matrices import Sparse, sum_dense, summing
from ate_pct.regression.rank import whitening
from ate_pct.wide import Matrix, assembled

FLIPS = 999
# With more clusters than this, several share a sign, at random. The test stays as exact.
MOST_SIGNS = 2_048
_ROUNDS_OF_SUMS = 10  # of FLIPS each: plain sums are cheap, and their far tails are what counts


class FlipTest(NamedTuple):
    statistic: float
    pvalue: float
    unmoved: float  # the part of a real departure that flips leave in place; near 1, no power


class _Restrictions:
    """U = X @ `weights` is an orthonormal basis of the contrasts' influence."""

    def __init__(self, fit: SmallSample, contrasts: Matrix, tau: FloatArray) -> None:
        bread = fit.hat.bread[fit.cells, fit.cells]
        whitened = whitening(contrasts @ bread @ contrasts.T) @ contrasts
        self.weights = (whitened @ fit.influence[fit.cells]).T
        self.observed = whitened @ tau  # U'y
        self._coefficients = self.weights @ self.observed

    def projection(self, batch: ClusterBatch) -> FloatArray:
        """Each cluster's block of U U'."""
        basis = each_times(batch.x, compressed(self.weights[batch.columns]))
        return basis @ transposed(basis)

    def fitted(self, batch: ClusterBatch) -> FloatArray:
        return each_times(batch.x, self._coefficients[batch.columns, None])


class _Flips:
    """What the statistic of any flipped outcome needs of the rows.

    That outcome is s r, with a sign s per cluster. Its residuals are ``s r - X beta - P gamma``,
    where P is a wide effect that crosses the clusters, and the denominator is their quadratic form.
    """

    def __init__(self, fit: SmallSample, null: _Restrictions, aim: _Restrictions) -> None:
        hat, self._hat, self._aim = fit.hat, fit.hat, aim
        self.observed = self._flipped = self.unmoved = 0.0
        on_columns = []
        self._px = np.zeros((hat.crossing_width, hat.width))
        self._pp = sparse.csr_array((hat.crossing_width, hat.crossing_width))
        self._residuals: list[FloatArray] = []  # r, and the kernel times r
        self._order = np.zeros(hat.cluster.levels)
        noise, loads = fit.noise, _blind_loads(fit, aim)

        def prepare(batch: ClusterBatch) -> tuple[FloatArray, FloatArray, FloatArray, float]:
            fitted, projection = null.fitted(batch), null.projection(batch)
            restricted = hat.block(batch) - projection
            r = residual_power(restricted, -0.5)[0] @ (batch.residuals + fitted)
            self._order[batch.clusters] = (r * fitted).sum(axis=(1, 2))
            projection = projection if aim is null else aim.projection(batch)
            kernel = fit.own(batch) @ projection @ fit.own(batch)
            if noise:
                kernel += noise.kernel(batch, loads)
            return r, kernel, summed(batch.x, kernel @ batch.x), (projection**2).sum()

        for batch, (r, kernel, on_x, unmoved) in hat.each(prepare):
            self.unmoved += unmoved
            self.observed += np.vdot(batch.residuals, kernel @ batch.residuals)
            self._residuals.append(np.concatenate([r, weighted := kernel @ r], axis=2))
            self._flipped += np.vdot(r, weighted)
            on_columns.append((batch.columns, batch.columns, on_x))
            if hat.crossing_width:
                p = batch.spread(batch.crossing, hat.crossing_width).T
                self._px[:, batch.columns] += p @ (kernel @ batch.x).reshape(p.shape[1], -1)
                self._pp += p @ batch.spread(kernel @ batch.crossing, hat.crossing_width)
        self._xx = assembled((hat.width, hat.width), on_columns)

    def statistics(self, seed: int) -> FloatArray:
        hat, random = self._hat, np.random.default_rng(seed)
        count = min(hat.cluster.levels, max(MOST_SIGNS, 8 * len(self._aim.observed)))
        sign_of = _assigned_signs(self._order, count, random)

        def summed_by_sign(side: int) -> tuple[Matrix, Sparse]:
            """The scores on the columns, and on a crossing effect."""
            on_x, on_p = [], Sparse((count, hat.crossing_width))
            for batch, residuals in zip(hat.batches, self._residuals, strict=True):
                rows, signs = transposed(residuals)[:, side, None], sign_of[batch.clusters]
                sign = Factor.of(signs)
                scores = sum_dense(sign, np.ones(len(signs)), (rows @ batch.x)[:, 0])
                on_x.append((sign.per_level(signs), batch.columns, scores))
                if hat.crossing_width:
                    scores = batch.spread(rows @ batch.crossing, hat.crossing_width)
                    on_p = on_p + summing(Factor(signs, count), None) @ scores
            return assembled((count, hat.width), on_x), on_p

        on_x, on_p = zip(*map(summed_by_sign, range(2)), strict=True)
        found = []
        for signs in _drawn_signs(count, random):
            scores, weighted = (signs @ each for each in on_x)
            beta = scores @ hat.root.T @ hat.root
            size = self._flipped + ((beta @ self._xx - 2 * weighted) * beta).sum(axis=1)
            if hat.crossing_width:
                gamma = signs @ on_p[0]
                through = gamma @ self._pp + 2 * (beta @ self._px.T - signs @ on_p[1])
                size += (through * gamma).sum(axis=1)
            with np.errstate(divide="ignore", invalid="ignore"):
                found.append(((scores @ self._aim.weights) ** 2).sum(axis=1) / np.maximum(size, 0))
        return np.concatenate(found)


def _assigned_signs(order: FloatArray, count: int, random: np.random.Generator) -> IntArray:
    """Which of `count` signs each cluster takes: by the data, not by labels or the rows' order."""
    sign_of = np.empty(len(order), np.intp)
    sign_of[np.argsort(order)] = random.permutation(len(order)) % count
    return sign_of


def _drawn_signs(count: int, random: np.random.Generator) -> Iterator[FloatArray]:
    """`FLIPS` rows of `count` signs, a part at a time."""
    for heads in np.array_split(random.integers(2, size=(FLIPS, count), dtype=np.int8), 4):
        yield 2.0 * heads - 1


def flipped_sums(scores: FloatArray) -> FloatArray:
    """Flips x columns: the sums of clusters x columns, with one seeded sign for each cluster."""
    random, count = np.random.default_rng(0), min(len(scores), MOST_SIGNS)
    sign_of = _assigned_signs(scores.sum(axis=1), count, random)
    pooled = summing(Factor(sign_of, count), None) @ scores
    rounds = (_drawn_signs(count, random) for _ in range(_ROUNDS_OF_SUMS))
    return np.vstack([signs @ pooled for each in rounds for signs in each])


def _blind_loads(fit: SmallSample, aim: _Restrictions) -> FloatArray:
    """The sum over blind clusters of scale^2 Z'U U'Z."""
    loads = np.zeros((1, 1))
    for batch in fit.hat.batches:
        if fit.noise and (blind := fit.blind[batch.clusters]).any():
            scaled = batch.periods[blind] * fit.noise.scale[batch.clusters[blind], None, None]
            loads = loads + summed(scaled, aim.projection(batch)[blind] @ scaled)
    return loads


def flip_test(
    fit: SmallSample, tau: FloatArray, null: Matrix, aim: Matrix | None = None
) -> FlipTest:
    """The test of ``null @ tau == 0``.

    `aim` holds combinations of those restrictions, on which the statistic then looks alone.
    """
    restrictions = _Restrictions(fit, null, tau)
    aimed = restrictions if aim is None else _Restrictions(fit, aim, tau)
    flips, explained = _Flips(fit, restrictions, aimed), aimed.observed @ aimed.observed
    if not flips.observed > 1e-20 * explained:
        raise AtePctError("Cannot test: the model leaves no residuals to judge by. Pool cells.")
    statistic = float(explained / flips.observed)
    smaller = np.count_nonzero(flips.statistics(seed=0) < statistic * (1 - 1e-10))
    pvalue = (FLIPS + 1 - int(smaller)) / (FLIPS + 1)
    return FlipTest(statistic, pvalue, flips.unmoved / len(aimed.observed))
