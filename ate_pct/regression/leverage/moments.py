"""Exact leverages from each cluster's cross-products, which add up over any parts of the rows.

CR2 needs no more of a cluster than those. So a few made-up rows that have the same weight, means
and cross-products stand in for all of its own.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import sparse
from scipy.linalg import helmert, solve_triangular

from ate_pct.arrays import BoolArray, Factor, FloatArray, IntArray
from ate_pct.regression.block import Block, Part, Scores
from ate_pct.regression.coded import sum_by_both
from ate_pct.regression.columns import with_constant
from ate_pct.regression.leverage.batches import each_times, square_root, transposed
from ate_pct.regression.leverage.counted import Total
from ate_pct.regression.leverage.crowding import Crowding
from ate_pct.regression.leverage.hat import FittedSample
from ate_pct.regression.leverage.small_sample import SmallSample
from ate_pct.regression.matrices import Sparse
from ate_pct.regression.model import Model, side_by_side
from ate_pct.regression.rank import factorise
from ate_pct.regression.solver import LeastSquares, Solved
from ate_pct.regression.sparse import BlockBuilder

# A crossing effect with more columns is only counted, unless it says who is compared with whom.
_NARROW = 50
_MOST_ENTRIES = 1.5e7  # in the cross-products of all clusters
_DENSE_ENTRIES = 8_000_000  # in a block whose columns are written out


@dataclass(frozen=True)
class Roles:
    """What becomes of each effect. The blocks remove the large ones, and hold others as columns."""

    nested: BoolArray  # per column of the effects: it lies in one cluster, and is partialled out
    crossing: BoolArray  # it joins the hat matrix
    left: float  # the share of the noise that the remaining effects leave
    are_large_nested: bool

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
            all(effect.nested for effect in crowding.effects[:large]),
        )
        return roles if crowding.clusters * roles.width(model) ** 2 <= _MOST_ENTRIES else None

    def width(self, model: Model) -> int:
        """Of the cross-products: ones, the crossing effects, the regressors and the residuals."""
        return int(self.crossing.sum()) + model.width + 2


@dataclass(frozen=True)
class _Combinations:
    """How a block's columns combine into those of the cross-products."""

    builder: BlockBuilder
    mixing: FloatArray | None
    onto: FloatArray  # the first combination gives ones, less any large effects
    by_cluster: bool  # the clusters split no level of a large effect

    def products(self, part: Part) -> FloatArray:
        """Clusters x columns x columns. The part holds whole levels of the large effects."""
        model, (cluster,), width = part.model, part.terms, self.onto.shape[1]
        assert cluster is not None
        products = np.zeros((cluster.levels, width, width))
        if self.by_cluster:
            for at, rows in _rows_by_level(cluster):
                gram = self._block(model.take(rows)).products().gram
                products[at] = self.onto.T @ (gram @ self.onto)
        else:
            unit = model.absorbed[0].factor
            runs = (np.cumsum(unit.totals()) * width // _DENSE_ENTRIES).astype(int)
            for _, rows in _rows_by_level(Factor.of(runs).take(unit.codes)):
                columns = self._block(some := model.take(rows)).combine(self.onto)
                columns[:, 0] = 1
                columns *= np.sqrt(some.row_weights[:, None])
                for at, own in _rows_by_level(cluster.take(rows)):
                    products[at] += columns[own].T @ columns[own]
        products[:, 0, 0] = cluster.totals(model.weights)
        return products

    def _block(self, model: Model) -> Block:
        return self.builder.block(Part(model)).rebased(self.mixing)


def _rows_by_level(factor: Factor) -> Iterator[tuple[int, IntArray]]:
    order = np.argsort(factor.codes.astype(np.min_scalar_type(factor.levels)), kind="stable")
    spans = enumerate(side_by_side(factor.totals().astype(int)))
    return ((at, order[span]) for at, span in spans if span.stop > span.start)


@dataclass(frozen=True)
class ClusterMoments:
    products: FloatArray  # clusters x columns x columns, under the weights; ones come first
    squared_weights: FloatArray  # per cluster, with each of an fweight's rows by itself
    counts: Sparse  # clusters x the classes that are counted

    @classmethod
    def of(cls, columns: _Combinations, part: Part) -> ClusterMoments:
        model, (cluster,), counts = part.model, part.terms, part.counted
        assert cluster is not None
        return cls(
            columns.products(part),
            cluster.totals(model.row_weights ** (1 if model.frequency else 2)),
            sum_by_both(cluster, counts, model.weights) if counts else Sparse((cluster.levels, 0)),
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
        scale = np.maximum(np.einsum("gii->i", self.products)[1:], 0) / weight[:, 0]
        roots = square_root(squares - transposed(means) @ means, scale)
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
    total: Total, builder: BlockBuilder, solved: Solved, model: Model, roles: Roles
) -> tuple[LeastSquares, StandIn] | None:
    """The fit with a CR2 sandwich, in one pass. None if some cluster would have to borrow.

    `model` supplies the layout of the columns only.
    """
    # The columns are made about orthonormal, so that their cross-products lose no digits.
    kept = np.flatnonzero(solved.kept)
    lower = np.linalg.cholesky(np.asarray(solved.bread)[np.ix_(kept, kept)])
    regressors = solve_triangular(lower, np.asarray(solved.influence)[kept], lower=True)
    effects = _crossing_effects(solved, roles, builder.positions)
    onto = np.column_stack([_ones(model, builder), effects, regressors.T, solved.residuals])
    combined = _Combinations(builder, solved.mixing, onto, roles.are_large_nested)
    moments = total(partial(ClusterMoments.of, combined))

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
    fitted = replace(solved.fitted(np.ones(1), scores, builder.coded), sandwiches=(joint,))
    heaviness = moments.squared_weights / weight
    return fitted, StandIn(leverages, heaviness / heaviness.max(), solved.totals.means[:-1])


def _ones(model: Model, builder: BlockBuilder) -> FloatArray:
    """The combination of a block's columns that adds up one small effect's intercepts, if any."""
    ones, small = np.zeros(len(builder.positions)), with_constant(model)[builder.large :]
    for effect, span in zip(small, side_by_side(each.width for each in small), strict=True):
        if effect.intercept:
            ones[builder.positions[span][: effect.factor.levels]] = 1
            break
    return ones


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
