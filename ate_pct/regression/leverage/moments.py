"""Exact leverages from each cluster's cross-products, which add up over any parts of the rows.

CR2 needs no more of a cluster than those. So a few made-up rows that have the same weight, means
and cross-products stand in for all of its own.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import sparse
from scipy.linalg import helmert, solve_triangular

from ate_pct.arrays import BoolArray, Factor, FloatArray, IntArray
from ate_pct.regression.block import Block, Scores
from ate_pct.regression.coded import sum_by_both
from ate_pct.regression.leverage.batches import each_times, square_root, transposed
from ate_pct.regression.leverage.crowding import Crowding
from ate_pct.regression.leverage.hat import FittedSample
from ate_pct.regression.leverage.small_sample import SmallSample
from ate_pct.regression.matrices import Sparse
from ate_pct.regression.model import Model, side_by_side
from ate_pct.regression.rank import factorise
from ate_pct.regression.solver import Blocks, LeastSquares, Solved

# A crossing effect with more columns is only counted, unless it says who is compared with whom.
_NARROW = 50
_MOST_ENTRIES = 1.5e7  # in the cross-products of all clusters


@dataclass(frozen=True)
class Roles:
    """What becomes of each effect. The blocks remove the large ones, and hold others as columns."""

    nested: BoolArray  # per column of the effects: it lies in one cluster, and is partialled out
    crossing: BoolArray  # it joins the hat matrix
    left: float  # the share of the noise that the remaining effects leave

    @classmethod
    def of(cls, model: Model, crowding: Crowding, large: int) -> Roles | None:
        """None where the cross-products would be too large, or lack an effect that matters."""
        small = range(large, len(model.absorbed))
        if any(map(crowding.sets_comparisons, range(large))):
            return None
        nested = [crowding.effects[at].nested for at in small]
        widths = [model.absorbed[at].width for at in small]
        crossing = [
            not inside and (width <= _NARROW or crowding.sets_comparisons(at))
            for at, inside, width in zip(small, nested, widths, strict=True)
        ]
        held = [at for at, joins in zip(small, crossing, strict=True) if joins]
        roles = cls(
            np.repeat(np.array(nested, bool), widths),
            np.repeat(np.array(crossing, bool), widths),
            crowding.left_by_effects_but(held),
        )
        return roles if crowding.clusters * roles.width(model) ** 2 <= _MOST_ENTRIES else None

    def width(self, model: Model) -> int:
        """Of the cross-products: ones, the crossing effects, the regressors and the residuals."""
        return int(self.crossing.sum()) + model.width + 2


@dataclass(frozen=True)
class ClusterMoments:
    products: FloatArray  # clusters x columns x columns, under the weights; ones come first
    squared_weights: FloatArray  # per cluster, with each of an fweight's rows by itself
    counts: Sparse  # clusters x the classes that are counted

    @classmethod
    def of(cls, mixing: FloatArray | None, onto: FloatArray, block: Block) -> ClusterMoments:
        """The moments of the block's columns times `onto`."""
        model, (cluster,), counted = block.part.model, block.part.terms, block.part.counted
        assert cluster is not None
        order, weights = np.argsort(cluster.codes, kind="stable"), model.row_weights
        columns = np.ones((model.rows, 1 + onto.shape[1]))
        columns[:, 1:] = block.rebased(mixing).combine(onto)[order]
        if model.weights is not None:
            columns *= np.sqrt(weights[order, None])
        spans = side_by_side(cluster.totals().astype(int))
        return cls(
            np.array([columns[span].T @ columns[span] for span in spans]),
            cluster.totals(weights if model.frequency else weights**2),
            sum_by_both(cluster, counted, model.weights) if counted else Sparse((len(spans), 0)),
        )

    def __add__(self, other: ClusterMoments) -> ClusterMoments:
        return ClusterMoments(
            self.products + other.products,
            self.squared_weights + other.squared_weights,
            self.counts + other.counts,
        )

    def rows(self) -> FloatArray:
        """Clusters x rows x columns, without the ones. A cluster's rows share its weight evenly."""
        weight = self.products[:, :1, :1]
        means, squares = self.products[:, :1, 1:] / weight, self.products[:, 1:, 1:] / weight
        # Where a column is constant in a cluster, what is left of it is rounding.
        roots = square_root(squares - transposed(means) @ means, np.einsum("gii->gi", squares))
        count = roots.shape[1] + 1
        return means + np.sqrt(count) * (helmert(count).T @ roots)


@dataclass(frozen=True)
class StandIn:
    """The leverages of the made-up rows, whose last regressors are the model's."""

    leverages: SmallSample
    heaviness: FloatArray  # as `heaviness_of` the model's own rows
    means: FloatArray  # of the model's regressors

    def df(self, contrasts: FloatArray) -> FloatArray:
        """The df of rows of weights on the model's regressors, and then on the outcome's mean."""
        before = len(self.leverages.influence) - contrasts.shape[1]
        return self.leverages.df(np.pad(contrasts, ((0, 0), (before, 0))), self.heaviness)

    def df_of_coefficients(self, shown: BoolArray) -> FloatArray:
        contrasts = np.eye(len(shown))
        contrasts[-1, :-1] = -self.means
        return self.df(contrasts[shown])


def fit_by_moments(
    blocks: Blocks, solved: Solved, model: Model, roles: Roles
) -> tuple[LeastSquares, StandIn] | None:
    """The fit with a CR2 sandwich, in one pass. None if some cluster would have to borrow.

    `model` supplies the layout of the columns only.
    """
    # The columns are made about orthonormal, so that their cross-products lose no digits.
    kept = np.flatnonzero(solved.kept)
    lower = np.linalg.cholesky(np.asarray(solved.bread)[np.ix_(kept, kept)])
    regressors = solve_triangular(lower, np.asarray(solved.influence)[kept], lower=True)
    effects = _crossing_effects(solved, roles, blocks.positions)
    onto = np.hstack([effects, regressors.T, solved.residuals])
    moments = blocks.total(partial(ClusterMoments.of, solved.mixing, onto))

    rows, weight = moments.rows(), moments.products[:, 0, 0]
    columns = np.zeros((*rows.shape[:2], model.width))
    back = solve_triangular(lower, np.eye(len(kept)), lower=True)
    columns[..., kept] = each_times(rows[..., effects.shape[1] : -1], back)
    sample = _made_up(
        [rows[..., : effects.shape[1]], columns, rows[..., -1:] / np.sqrt(roles.left)],
        weight,
        ~solved.kept,
        model.has_constant,
    )
    start, cells = sample.model.columns["model"].start, model.columns["cells"]
    leverages = SmallSample(sample, slice(start + cells.start, start + cells.stop))
    if leverages.blind.any():
        return None
    each_row = Sparse(sparse.diags_array(1 / weight) @ moments.counts)
    joint = leverages.sandwich(each_row[leverages.hat.cluster.codes])[start:, start:]
    scores = Scores(float(moments.products[:, -1, -1].sum()), ())
    fitted = replace(solved.fitted(np.ones(1), scores, blocks.coded), sandwiches=(joint,))
    heaviness = moments.squared_weights / weight
    return fitted, StandIn(leverages, heaviness / heaviness.max(), solved.totals.means[:-1])


def _crossing_effects(solved: Solved, roles: Roles, positions: IntArray) -> FloatArray:
    """A block's columns x combinations that span the crossing effects, less the nested ones."""
    order = np.concatenate([np.flatnonzero(roles.nested), np.flatnonzero(roles.crossing)])
    at, nested = positions[order], int(roles.nested.sum())
    gram, scale = np.asarray(solved.products.gram)[np.ix_(at, at)], solved.products.scale[at]
    factors = factorise(gram, scale)
    onto = np.zeros((len(positions), factors.kept[nested:].sum()))
    onto[at] = factors.root[nested:][factors.kept[nested:]].T
    return onto


def _made_up(
    stacks: Sequence[FloatArray], weight: FloatArray, omitted: BoolArray, constant: bool
) -> FittedSample:
    """The sample of the effects', the regressors' and the residuals' rows in each cluster."""
    clusters, count = stacks[0].shape[:2]
    effects, regressors, residuals = (each.reshape(clusters * count, -1) for each in stacks)
    weights = np.repeat(weight / count, count)
    if constant:  # which the effects may span
        effects, regressors = (x - weights @ x / weights.sum() for x in (effects, regressors))
        factors = factorise(effects.T * weights @ effects, np.ones(effects.shape[1]))
        effects = effects[:, factors.kept]
    blocks = {"effects": effects, "model": regressors}
    return FittedSample(
        Model(residuals[:, 0], blocks, constant=constant, weights=weights),
        residuals[:, 0],
        np.pad(omitted, (effects.shape[1], 0)),
        Factor(np.repeat(np.arange(clusters), count), clusters),
    )
