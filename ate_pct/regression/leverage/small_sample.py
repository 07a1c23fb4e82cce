"""CR2 with Satterthwaite degrees of freedom, borrowing for clusters that fit their own cells."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from itertools import compress

import numpy as np
from scipy import sparse

from ate_pct.arrays import BoolArray, Factor, FloatArray, IntArray
from ate_pct.regression.columns import Totals
from ate_pct.regression.leverage.adjusted import ScoreSums
from ate_pct.regression.leverage.batches import (
    ClusterBatch,
    each_times,
    squares,
    summed,
    transposed,
)
from ate_pct.regression.leverage.borrowing import BorrowedNoise
from ate_pct.regression.leverage.hat import (
    TOLERANCE,
    FittedSample,
    HatMatrix,
    compressed,
    residual_power,
)
from ate_pct.regression.matrices import Sparse
from ate_pct.regression.model import Model, side_by_side
from ate_pct.wide import Matrix, Wide, assembled, is_wide, joined, row_products, tidied

# Periods are needed only for borrowing, so a larger sample is first tried without them.
_CHEAP_ROWS = 100_000
_CHUNK_ENTRIES = 2e7
# Among so many contrasts, each one's df leave out the clusters that together carry next to none of
# its variance, as other sites do for one site's effect. The contrasts then go a few at a time.
_MANY_CONTRASTS, _SLIGHT, _AT_A_TIME = 150, 0.01, 16


def weight_sums(model: Model, cluster: Factor) -> FloatArray:
    """Each cluster's sum of weights, and of their squares. An fweight's rows count one by one."""
    weights = model.solver_row_weights
    per_copy = weights / model.row_weights if model.frequency else weights
    return np.array([cluster.totals(weights), cluster.totals(weights * per_copy)])


def heaviness_of(model: Model, cluster: Factor) -> FloatArray:
    """The variance of each cluster's scaled errors, if the errors themselves are alike."""
    if model.solver_weights is None:
        return np.ones(cluster.levels)
    sums, squared = weight_sums(model, cluster)
    heaviness = squared / np.maximum(sums, 1e-300)
    return heaviness / heaviness.max()


class SmallSample:
    """Exact errors for the regressors and then the constant. Contrasts are rows of weights.

    A cluster is blind if it has leverage 1 on one of the `cells`: no residual shows its noise.
    """

    def __init__(
        self,
        sample: FittedSample,
        cells: slice,
        scaled_like: BorrowedNoise | None = None,
        borrows: bool = False,  # some cluster is known to be blind
    ) -> None:
        one = Factor(np.zeros(sample.model.rows, np.int32), 1)
        timed = replace(sample, period=sample.period or one)
        large = len(one.codes) > _CHEAP_ROWS and not borrows and scaled_like is None
        self.cells, self._sample, self._scaled_like = cells, sample, scaled_like
        self._adjust(replace(sample, period=None) if large else timed)
        if large and self.blind.any():
            self._adjust(timed)
        # Stata's constant is the outcome's mean, less the regressors' means times their effects.
        means, influence = Totals.of(sample.model).means[:-1], self.hat.influence
        constant = influence[-1] - means @ influence[:-1]
        self.influence = joined([[influence[:-1]], [constant[None]]])

    def _adjust(self, sample: FittedSample) -> None:
        self.__dict__.pop("hat", None)  # frees the first attempt
        self._adjustments: dict[ClusterBatch, FloatArray] = {}  # (I - H)^(-1/2)
        self.hat = hat = HatMatrix(sample)
        self.blind: BoolArray = np.zeros(hat.cluster.levels, bool)
        self._free = hat.free.copy()

        def adjust(batch: ClusterBatch) -> FloatArray:
            block = hat.block(batch)
            self._free[batch.clusters] -= np.einsum("gii->g", block)
            adjustment, null = residual_power(block, -0.5)
            if null is not None:
                on_cells = np.asarray(hat.influence[self.cells, batch.columns]).T
                unseen = squares(each_times(transposed(null) @ batch.x, on_cells))
                share = unseen / hat.bread.diagonal()[self.cells]
                self.blind[batch.clusters] = share.max(axis=1) > TOLERANCE
            return adjustment

        self._adjustments.update(hat.each(adjust))

    @cached_property
    def noise(self) -> BorrowedNoise | None:
        if not self.blind.any():
            return None
        return BorrowedNoise(self.hat, self.blind, self._free, self._scaled_like)

    def with_noise(self) -> SmallSample:
        """Borrows now, so that a sample with nothing to lend is refused here and not later."""
        _ = self.noise
        return self

    def with_residuals(self, residuals: FloatArray) -> SmallSample:
        return self.on(self._sample.with_residuals(residuals))

    def on(self, sample: FittedSample) -> SmallSample:
        """For another outcome on the same regressors, whose borrowers are scaled as these are."""
        return SmallSample(sample, self.cells, self.noise)

    def own(self, batch: ClusterBatch) -> FloatArray:
        """(I - H)^(-1/2), but zero for blind clusters."""
        adjustment, blind = self._adjustments[batch], self.blind[batch.clusters]
        return adjustment * ~blind[:, None, None] if blind.any() else adjustment

    def sandwich(self, summed: Sparse | None = None) -> Matrix:
        """The covariance of the coefficients, and then of the columns' weighted sums."""
        sums = ScoreSums(self.hat, summed)
        for batch in self.hat.batches:
            sums.add(batch, self.own(batch) @ batch.residuals)
        for batch, meat in self._borrowed_meats():
            sums.add_meat(batch, meat)
        return tidied(sums.sandwich(self.influence))

    def cell_scores(self) -> FloatArray:
        """Clusters x cells: each one's part in the estimates' errors. Blind clusters have none."""
        scores = np.zeros((self.hat.cluster.levels, self.cells.stop - self.cells.start))
        for batch in self.hat.batches:
            on_columns = (transposed(self.own(batch) @ batch.residuals) @ batch.x)[:, 0]
            scores[batch.clusters] = on_columns @ self.influence[self.cells, batch.columns].T
        return scores

    def borrowed(self) -> Matrix:
        """The blind clusters' part in the coefficients' covariance."""
        meats = [(batch.columns, batch.columns, meat) for batch, meat in self._borrowed_meats()]
        return self.influence @ assembled((self.hat.width,) * 2, meats) @ self.influence.T

    def _borrowed_meats(self) -> Iterator[tuple[ClusterBatch, FloatArray]]:
        for batch in self.hat.batches:
            if self.noise and (blind := self.blind[batch.clusters]).any():
                yield batch, self.noise.meat(batch, blind)

    def adjusted(self) -> FloatArray:
        """The residuals, scaled up as in CR2, but zero in blind clusters. Rows must be means."""
        hat, weights = self.hat, self.hat.sample.model.solver_row_weights
        adjusted, sizes = np.empty(len(weights)), hat.cluster.totals()
        for batch in hat.batches:
            filled = np.arange(batch.residuals.shape[1]) < sizes[batch.clusters, None]
            adjusted[batch.rows] = (self.own(batch) @ batch.residuals)[filled, 0]
        return adjusted / np.sqrt(weights / weights.mean())

    def df(self, contrasts: Matrix, heaviness: FloatArray | None = None) -> FloatArray:
        """Bell and McCaffrey's on the clusters that are not blind, combined with the donors'.

        Under weights it is the smaller of two: for errors whose variance is inverse to the
        weights, and for errors of equal variance. Means bring the `heaviness` of their rows.
        """
        beliefs = [np.ones(self.hat.cluster.levels)]
        heaviness = self._heaviness if heaviness is None else heaviness
        if np.ptp(heaviness) > TOLERANCE:
            beliefs.append(heaviness)
        weights = np.asarray(contrasts @ self.influence)
        found = [
            np.min([self._df(some, batches, each) for each in beliefs], axis=0)
            for some, batches in self._with_their_batches(weights)
        ]
        return np.concatenate(found)

    def doubt_of_scales(self, contrasts: Matrix) -> FloatArray:
        """What 1 / df gains because each borrower's own noise is estimated from few periods."""
        if self.noise is None or np.isinf(self.noise.own.df).all():
            return np.zeros(len(contrasts))
        contrasts = np.asarray(contrasts)
        weights, doubt = (contrasts @ self.influence).T, np.zeros(len(contrasts))
        for batch in self.hat.batches:
            if (blind := self.blind[batch.clusters]).any():
                borrowed = self.noise.variances(batch, blind, weights)
                doubt += (1 / self.noise.own.df[batch.clusters[blind]]) @ borrowed**2
        total = ((contrasts @ self._cov) * contrasts).sum(axis=1)
        return np.divide(doubt, total**2, out=np.zeros(len(total)), where=total**2 > 0)

    @cached_property
    def _cov(self) -> Matrix:
        return self.sandwich()

    @cached_property
    def _heaviness(self) -> FloatArray:
        return heaviness_of(self.hat.sample.model, self.hat.cluster)

    def _with_their_batches(
        self, weights: FloatArray
    ) -> Iterator[tuple[FloatArray, list[ClusterBatch]]]:
        """Some contrasts at a time, as weights on the columns, and the batches that carry them."""
        batches = self.hat.batches
        if len(weights) <= _MANY_CONTRASTS:
            yield weights, batches
            return
        parts = np.array(
            [
                row_products(weights[:, b.columns] @ summed(b.x, b.x), weights[:, b.columns])
                for b in batches
            ]
        )
        limit = _SLIGHT * parts.sum(axis=0)
        slight = parts < limit
        slight &= (parts * slight).sum(axis=0) < limit
        for start in range(0, len(weights), _AT_A_TIME):
            some = slice(start, start + _AT_A_TIME)
            yield weights[some], list(compress(batches, ~slight[:, some].all(axis=1)))

    def _df(
        self, weights: FloatArray, batches: list[ClusterBatch], noise: FloatArray
    ) -> FloatArray:
        used = np.unique(np.concatenate([batch.columns for batch in batches]))
        rows, clusters = self.hat.root_by_column[used], sum(len(b.clusters) for b in batches)
        root = rows.T if isinstance(rows, Wide) and is_wide(len(used)) else compressed(rows).T
        each = len(used) * (min(clusters, 2 * len(used)) + self.hat.crossing_width)
        each += sum(len(batch.columns) ** 2 for batch in batches)
        chunks = np.array_split(
            weights, min(1 + int(len(weights) * each / _CHUNK_ENTRIES), len(weights))
        )
        own, square, borrowed = np.hstack(
            [self._moments(chunk.T, noise, batches, used, root) for chunk in chunks]
        )
        if self.noise:
            square += borrowed * (borrowed + 2 * own) / self.noise.df
        with np.errstate(divide="ignore", invalid="ignore"):
            return (own + borrowed) ** 2 / square

    def _moments(
        self,
        weights: FloatArray,
        noise: FloatArray,
        batches: list[ClusterBatch],
        used: IntArray,
        root: Matrix,
    ) -> FloatArray:
        """The trace and squared norm of Gamma = diag(d) - z z', and the blind clusters' part.

        The `batches` have the columns `used`, on which ``root.T @ root`` inverts X'X.
        """
        hat, count = self.hat, weights.shape[1]
        spans = side_by_side(len(batch.clusters) for batch in batches)
        few = spans[-1].stop <= 2 * len(used)  # then z z' is smaller than z'z
        z_of_all = np.zeros((count, spans[-1].stop * few, len(root)))
        products = []
        mixed = np.zeros((count, hat.crossing_width, len(used)))
        outer: list[list[sparse.csr_array]] = [[] for _ in range(count * bool(hat.crossing_width))]
        own, square, borrowed = moments = np.zeros((3, count))
        for batch, span in zip(batches, spans, strict=True):
            columns = used.searchsorted(batch.columns)
            c = each_times(batch.x, weights[batch.columns])
            c *= np.sqrt(noise[batch.clusters, None, None])
            borrowed += squares(c[self.blind[batch.clusters]]).sum(axis=0)
            q = self.own(batch) @ c
            scores, on_crossing = transposed(q) @ batch.x, transposed(q) @ batch.crossing
            if q.shape[1] < count:  # a cluster has fewer rows than there are contrasts
                zz = np.einsum("gic,gic->gc", q, hat.block(batch) @ q)
            else:
                z = each_times(scores, hat.local_root(batch))
                zz = squares(transposed(z)) + squares(transposed(on_crossing))
            d = squares(q)
            own += (d - zz).sum(axis=0)
            square += (d * (d - 2 * zz)).sum(axis=0)
            by_contrast = scores.swapaxes(0, 1)
            if few:
                z_of_all[:, span] = each_times(by_contrast, np.asarray(root[:, columns]).T)
            else:
                products.append((columns, transposed(by_contrast) @ by_contrast))
            for contrast, pieces in enumerate(outer):
                pieces.append(batch.spread(on_crossing[:, contrast, None], hat.crossing_width))
                mixed[contrast][:, columns] += pieces[-1].T @ by_contrast[contrast]
        if few:
            square += ((z_of_all @ transposed(z_of_all)) ** 2).sum(axis=(1, 2))
        for contrast in range(0 if few else count):
            own_products = ((at, at, each[contrast]) for at, each in products)
            gram = root @ assembled((len(used), len(used)), own_products) @ root.T
            square[contrast] += row_products(gram, gram).sum()
        square += 2 * (each_times(mixed, root.T) ** 2).sum(axis=(1, 2))
        for contrast, pieces in enumerate(outer):
            stacked = sparse.vstack(pieces, format="csr")
            square[contrast] += ((stacked.T @ stacked).data ** 2).sum()
        return moments
