"""CR2 and its degrees of freedom from the heaviest clusters' cross-products.

The model's columns are made orthonormal. A few rows with a cluster's cross-products then stand in
for all of its own, and can be turned so that its block of the hat matrix is diagonal.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.linalg import solve_triangular

from ate_pct.arrays import Factor, FloatArray, IntArray
from ate_pct.regression.block import Part
from ate_pct.regression.columns import merged_effects
from ate_pct.regression.leverage.batches import transposed
from ate_pct.regression.leverage.counted import SMALL_LEVERAGE
from ate_pct.regression.leverage.hat import TOLERANCE, FittedSample
from ate_pct.regression.leverage.moments import ClusterMoments, Roles
from ate_pct.regression.leverage.stand_ins import AcrossUnits, StandIn, WithinUnits
from ate_pct.regression.leverage.unevenness import Total
from ate_pct.regression.model import Model
from ate_pct.regression.rank import factorise
from ate_pct.regression.solver import Solved
from ate_pct.regression.sparse import BlockBuilder, SparseBlocks
from ate_pct.wide import Matrix

_CHUNK_ENTRIES = 1e7
# Through a large effect, a leverage of 1 is only approached: with this gain, on so much of a cell.
_NEARLY_BLIND = (10.0, 0.01)


@dataclass(frozen=True)
class _HeavyCluster:
    columns: FloatArray  # ones, and then the orthonormal ones
    gains: FloatArray  # (1 - leverage)^(-1/2) of each row, or zero where it has no residual
    links: FloatArray  # as in `StandIn`

    @classmethod
    def of(cls, stand_in: StandIn) -> tuple[_HeavyCluster, FloatArray]:
        """The cluster and its adjusted scores."""
        rows, hat, links = stand_in
        leverages, axes = np.linalg.eigh(hat + rows[:, 1:-1] @ rows[:, 1:-1].T)
        rows, free = axes.T @ rows, 1 - leverages
        gains = (free > TOLERANCE) / np.sqrt(np.maximum(free, TOLERANCE))
        return cls(rows[:, :-1], gains, axes.T @ links), (gains * rows[:, -1]) @ rows[:, :-1]


@dataclass(frozen=True)
class HeavyClusters:
    """Contrasts are rows of weights on the regressors, and then on the outcome's mean."""

    clusters: list[_HeavyCluster]
    influence: FloatArray  # on those estimates, of each column's sum with the errors
    heaviness: FloatArray  # as `heaviness_of`; the last is that of the other clusters
    roles: Roles  # with the leverages of those others
    scores: FloatArray  # each heavy cluster's adjusted part in the estimates' errors
    counts: FloatArray  # its sums of the classes that are counted
    is_blind: bool  # some cluster has leverage 1 on a cell
    means: FloatArray  # of the regressors
    cells: slice

    @classmethod
    def of(
        cls, total: Total, builder: BlockBuilder, solved: Solved, model: Model, roles: Roles
    ) -> HeavyClusters:
        """`model` supplies the layout of the columns."""
        leverages = roles.leverages
        kept, weight = np.flatnonzero(solved.kept), solved.totals.weight
        lower = np.linalg.cholesky(np.asarray(solved.bread)[np.ix_(kept, kept)])
        regressors = solve_triangular(lower, np.asarray(solved.influence)[kept], lower=True)
        ones = roles.ones(model, builder)
        effects = _crossing_effects(solved, roles, builder.positions, ones)
        onto = np.column_stack([ones, effects, regressors.T, solved.residuals])
        influence = np.zeros((model.width + 1, onto.shape[1] - 1))
        influence[kept, 1 + effects.shape[1] :], influence[-1, 0] = lower, 1 / weight

        columns, clusters, scores = _stand_ins(builder, solved, roles, onto), [], []
        moments = total(partial(ClusterMoments.of, columns, leverages))
        for at in range(moments.products.shape[0]):
            cluster, adjusted = _HeavyCluster.of(columns.rows(moments.products, at))
            clusters.append(cluster)
            scores.append(influence @ adjusted / np.sqrt(roles.left))

        cells = influence[model.columns["cells"]]
        gain, share = (np.inf, TOLERANCE) if roles.across is None else _NEARLY_BLIND
        unseen = (each.columns[(each.gains == 0) | (each.gains > gain)] for each in clusters)
        limits = share * (cells**2).sum(axis=1)
        is_blind = any((((cells @ rows.T) ** 2).sum(axis=1) > limits).any() for rows in unseen)
        weights = moments.weights.toarray()
        others = (
            moments.all_weights - weights.sum(axis=0) if leverages.largest_counted else weights[0]
        )
        sums, squares = np.vstack([weights, others]).T
        return cls(
            clusters,
            influence,
            squares / sums,
            roles,
            np.array(scores),
            moments.counts.toarray(),
            is_blind,
            solved.totals.means[:-1],
            model.columns["cells"],
        )

    @classmethod
    def in_memory(cls, sample: FittedSample, groups: Factor, roles: Roles) -> HeavyClusters | None:
        """None if rounding omits other columns than it did in the fit."""
        model = merged_effects(replace(sample.model, outcome=sample.residuals))
        part = Part(model, (sample.cluster,), groups=groups)
        blocks = SparseBlocks(Part(model), np.empty(model.rows), roles.large)
        solved = Solved.of(blocks, model.has_constant)
        if (solved.kept == sample.omitted).any():
            return None
        return cls.of(lambda statistic: statistic(part), blocks.builder, solved, model, roles)

    @property
    def on_coefficients(self) -> FloatArray:
        """The contrasts that give the regressors' coefficients, and then the constant."""
        contrasts = np.eye(len(self.influence))
        contrasts[-1, :-1] = -self.means
        return contrasts

    def df(self, contrasts: FloatArray) -> FloatArray:
        """As `SmallSample.df`."""
        beliefs = [np.ones(len(self.heaviness))]
        if np.ptp(self.heaviness) > TOLERANCE * self.heaviness.max():
            beliefs.append(self.heaviness)
        weights = np.asarray(contrasts) @ self.influence
        entries = len(weights) * self._width * len(self.clusters)
        count = min(1 + int(entries / _CHUNK_ENTRIES), len(weights))
        df = np.concatenate([self._df(some, beliefs) for some in np.array_split(weights, count)])
        # A few of the other clusters may carry a cell.
        if self.roles.leverages.largest_counted >= SMALL_LEVERAGE:
            cells, on_cells = self.influence[self.cells], np.asarray(contrasts)[:, self.cells]
            if (used := on_cells.any(axis=1)).any():
                df[used] = np.fmin(
                    df[used], self.roles.leverages.df(cells @ cells.T, on_cells[used])
                )
        return np.maximum(df, 1)

    @property
    def _width(self) -> int:
        return self.influence.shape[1] - 1 + self.clusters[0].links.shape[1]

    @np.errstate(divide="ignore", invalid="ignore")
    def _df(self, weights: FloatArray, beliefs: list[FloatArray]) -> FloatArray:
        """The variance's parts have the covariance Gamma, which is -z z' off its diagonal."""
        own = np.empty((len(weights), len(self.clusters)))
        z = np.empty((*own.shape, self._width))
        for at, cluster in enumerate(self.clusters):
            loadings = weights @ cluster.columns.T
            own[:, at] = loadings**2 @ (cluster.gains > 0)
            linking = np.hstack([cluster.columns[:, 1:], cluster.links])
            z[:, at] = (loadings * cluster.gains) @ linking
        others = np.maximum((weights[:, 1:] ** 2).sum(axis=1) - own.sum(axis=1), 0)
        others *= self.roles.leverages.largest_counted > 0
        found = []
        for noise in beliefs:
            diagonal, rest = own * noise[:-1], others * noise[-1]
            scaled = z * np.sqrt(noise[:-1, None])
            narrow = scaled if scaled.shape[1] <= scaled.shape[2] else transposed(scaled)
            square = ((narrow @ transposed(narrow)) ** 2).sum(axis=(1, 2))
            square += (diagonal**2 - (scaled**2).sum(axis=2) ** 2).sum(axis=1)
            # The other clusters range from next to nothing to the largest of them.
            square += rest**2 * self.roles.leverages.largest_counted / 2
            found.append((diagonal.sum(axis=1) + rest) ** 2 / square)
        return np.min(found, axis=0)


def with_scores(joint: Matrix, scores: FloatArray, sums: FloatArray) -> FloatArray:
    """Add some clusters to a sandwich that lacks their `scores`, but has their other `sums`."""
    both = np.hstack([scores, sums])
    added = both.T @ both
    added[scores.shape[1] :, scores.shape[1] :] = 0
    return np.asarray(joint) + added


def _stand_ins(
    builder: BlockBuilder, solved: Solved, roles: Roles, onto: FloatArray
) -> WithinUnits | AcrossUnits:
    if roles.across is None:
        is_wide = np.zeros(len(onto), bool)
        is_wide[builder.positions[: len(roles.wide)]] = roles.wide
        return WithinUnits(builder, solved.mixing, onto, is_wide)
    sizes = np.ones(onto.shape[1])
    sizes[0], sizes[-1] = solved.totals.weight, abs(solved.unexplained[0]) or 1
    return AcrossUnits(builder, solved.mixing, onto, roles.across, roles.slots, sizes)


def _crossing_effects(
    solved: Solved, roles: Roles, positions: IntArray, ones: FloatArray
) -> FloatArray:
    """A block's columns x orthonormal combinations that span the constant and the crossing effects.

    The nested effects are partialled out of them.
    """
    order = np.concatenate([np.flatnonzero(roles.nested), np.flatnonzero(roles.crossing)])
    at, nested = positions[order], int(roles.nested.sum())
    gram, scale = np.asarray(solved.products.gram), solved.products.scale
    with_ones = gram @ ones
    gram = np.block(
        [[gram[np.ix_(at, at)], with_ones[at, None]], [with_ones[at], with_ones @ ones]]
    )
    factors = factorise(gram, np.append(scale[at], scale @ ones))
    root = factors.root[nested:][factors.kept[nested:]]
    onto = np.outer(ones, root[:, -1])
    onto[at] += root[:, :-1].T
    return onto
