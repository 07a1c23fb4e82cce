"""The heaviest clusters' cross-products, which add up over any parts of the rows.

CR2 needs no more of a cluster than those.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from scipy import sparse

from ate_pct import memory
from ate_pct.arrays import BoolArray, Factor, FloatArray, IntArray, crossed
from ate_pct.regression.block import Block, Part
from ate_pct.regression.coded import sum_by_both
from ate_pct.regression.columns import merged_effects, with_constant
from ate_pct.regression.graph import connected_sets
from ate_pct.regression.leverage.counted import SMALL_LEVERAGE, CountedLeverages
from ate_pct.regression.leverage.hat import MAX_EFFECT_COLUMNS
from ate_pct.regression.leverage.small_sample import weight_sums
from ate_pct.regression.matrices import Sparse, from_dense, orthonormal_terms, sum_dense
from ate_pct.regression.model import Model, side_by_side
from ate_pct.regression.sparse import BlockBuilder

# A crossing effect with more columns is only counted, unless it says who is compared with whom.
_NARROW = 50
_MOST_COLUMNS = 2_000  # of an effect that is not large
_MOST_ENTRIES = 2e7  # in the cross-products of all clusters
# A large effect's leverages differ by level. So many of their powers, times the residuals, follow
# the other columns, and tell the levels apart.
_POWERS = 4
_DENSE_ENTRIES = 8_000_000  # in a block whose columns are written out


@dataclass(frozen=True)
class Roles:
    """What becomes of each effect. The blocks remove the large ones, and hold others as columns."""

    nested: BoolArray  # per column of the effects: it lies in one cluster, and is partialled out
    crossing: BoolArray  # it joins the hat matrix
    large: int  # how many effects are large
    across: int | None  # one of those that crosses the clusters, and joins the hat matrix too
    left: float  # the share of the noise that the remaining effects leave
    leverages: CountedLeverages  # they say which clusters are exact

    @classmethod
    def of(cls, model: Model, leverages: CountedLeverages, large: int) -> Roles:
        """Choose as many clusters as there is room for."""
        crowding, widths = leverages.crowding, [effect.width for effect in model.absorbed]
        nested, small = [effect.nested for effect in crowding.effects], range(large, len(widths))
        outer = [at for at in range(len(widths)) if not nested[at]]
        across = max((at for at in outer if at < large), key=crowding.division, default=None)
        held = [
            at
            for at in outer
            if at >= large and (widths[at] <= _NARROW or crowding.sets_comparisons(at))
        ]
        width = rank = sum(widths[at] for at in held) + model.width + 2
        if outer == held:  # Nothing mixes the columns, so a cluster has only its own.
            met = (crowding.effects[at].pairs * crowding.widths[at] for at in held)
            rank = int(sum(met) / crowding.clusters) + leverages.most_groups + 2
            rank += model.width - leverages.sides.cells
        room = int(_MOST_ENTRIES // (rank * width)) * (width <= MAX_EFFECT_COLUMNS)
        return cls(
            np.repeat(np.array(nested[large:], bool), widths[large:]),
            np.repeat(np.array([at in held for at in small], bool), widths[large:]),
            large,
            across,
            crowding.left_by_effects_but([at for at in outer if at in held or at == across]),
            leverages.with_exact(room),
        )

    @classmethod
    def in_memory(cls, model: Model, leverages: CountedLeverages) -> Roles:
        model = merged_effects(model)
        large = sum(effect.width > _MOST_COLUMNS for effect in model.absorbed)
        if not large and model.absorbed and leverages.crowding.effects[0].nested:
            large = 1
        roles = cls.of(model, leverages, large)
        # Several large effects may join all rows in one block, whose columns are written out.
        width = model.width + int(roles.crossing.sum())
        if large > 1 and roles.across is not None and not memory.fits(32.0 * model.rows * width):
            return replace(roles, leverages=leverages)
        return roles

    @property
    def has_exact(self) -> bool:
        return self.leverages.largest > self.leverages.exact_above

    @property
    def are_columns_apart(self) -> bool:
        """Whether a cluster meets few columns, as no crossing effect is partialled out."""
        return self.across is None and bool((self.nested | self.crossing).all())

    @property
    def come_close(self) -> bool:
        """Whether the errors will be next to those of exact leverages for all rows."""
        counted, divided = self.leverages.largest_counted, self.leverages.crowding.dividing_effect
        return self.left == 1 and (not counted or (counted < SMALL_LEVERAGE and divided is None))

    def ones(self, model: Model, builder: BlockBuilder) -> FloatArray:
        """The combination of a block's columns that adds up a small effect's intercepts, if any."""
        ones, small = np.zeros(len(builder.positions)), with_constant(model)[builder.large :]
        for effect, span in zip(small, side_by_side(each.width for each in small), strict=True):
            if effect.intercept:
                ones[builder.positions[span][: effect.factor.levels]] = 1
                break
        return ones


@dataclass(frozen=True)
class Combinations:
    """How a block's columns combine into those of the cross-products."""

    builder: BlockBuilder
    mixing: FloatArray | None
    onto: FloatArray  # the first gives ones, less any large effects, and the last the residuals
    roles: Roles

    @property
    def width(self) -> int:
        """Of the cross-products as they are added up: by a block's own columns if few meet."""
        if self.roles.are_columns_apart:
            return len(self.onto)
        return self.onto.shape[1] + _POWERS * (self.roles.across is not None)

    def products(self, model: Model, cluster: Factor) -> tuple[Sparse, Sparse]:
        """Each cluster's cross-products, flattened, and their part that a large effect explains.

        The model holds whole levels of the large effects. Rows in no cluster are passed over.
        """
        if (across := self.roles.across) is not None:
            return self._by_runs(model, cluster, across)
        found, size = [Sparse((1, self.width**2))] * cluster.levels, self.width**2
        for at, rows in _rows_by_level(cluster):
            products = self._block(model.take(rows)).products()
            used = np.flatnonzero(products.squares)
            gram = np.asarray(products.gram[np.ix_(used, used)])
            if self.roles.are_columns_apart:
                places = (used[:, None] * self.width + used).ravel()
                found[at] = Sparse((gram.ravel(), places, [0, gram.size]), (1, size))
            else:
                found[at] = from_dense((self.onto[used].T @ gram @ self.onto[used]).reshape(1, -1))
        return sparse.vstack([Sparse((0, size)), *found], format="csr"), Sparse((len(found), size))

    def _by_runs(self, model: Model, cluster: Factor, across: int) -> tuple[Sparse, Sparse]:
        """The same from the columns themselves, for some connected sets of rows at a time."""
        large = [effect.factor.compact() for effect in model.absorbed[: self.roles.large]]
        sets, width = connected_sets(large), self.width
        products, explained = np.zeros((2, cluster.levels, width, width))
        runs = (np.cumsum(sets.totals()) * width // _DENSE_ENTRIES).astype(int)
        for _, rows in _rows_by_level(Factor.of(runs).take(sets.codes)):
            some, of_rows = model.take(rows), cluster.take(rows)
            effect, weights, known = (
                some.absorbed[across],
                some.solver_row_weights,
                self.onto.shape[1],
            )
            columns = self._block(some).combine(np.pad(self.onto, ((0, 0), (0, _POWERS))))
            columns[:, 0], basis = 1, [values for _, values in orthonormal_terms(effect, weights)]
            pairs = crossed([effect.factor, Factor(of_rows.codes + 1, of_rows.levels + 1)])
            of_pairs = Factor(pairs.per_level(of_rows.codes), cluster.levels)
            for at, values in product(range(known, width), basis):
                on_pairs = pairs.totals(weights * values * columns[:, at - 1])
                columns[:, at] += values * on_pairs.take(pairs.codes)
            for values in basis:
                _add_products(explained, sum_dense(pairs, weights * values, columns), of_pairs)
            columns *= np.sqrt(weights[:, None])
            _add_products(products, columns, of_rows)
        shape = (cluster.levels, width**2)
        return from_dense(products.reshape(shape)), from_dense(explained.reshape(shape))

    def unflattened(self, products: Sparse, at: int) -> FloatArray:
        """One cluster's cross-products of the combinations."""
        own = slice(*products.indptr[at : at + 2])
        down, across = np.divmod(products.indices[own], self.width)
        gram = Sparse((products.data[own], (down, across)), (self.width,) * 2)
        if not self.roles.are_columns_apart:
            return gram.toarray()
        used = np.unique(down)
        return self.onto[used].T @ (gram[used] @ self.onto)

    def _block(self, model: Model) -> Block:
        builder = replace(self.builder, connected=False)
        return builder.block(Part(model)).rebased(self.mixing)


def _add_products(products: FloatArray, columns: FloatArray, cluster: Factor) -> None:
    for at, rows in _rows_by_level(cluster):
        own = columns[rows]
        products[at] += own.T @ own


def _rows_by_level(factor: Factor) -> Iterator[tuple[int, IntArray]]:
    rows = np.flatnonzero(factor.codes >= 0)
    codes = factor.codes[rows].astype(np.min_scalar_type(factor.levels))
    order = rows[np.argsort(codes, kind="stable")]
    spans = enumerate(side_by_side(factor.totals().astype(int)))
    return ((at, order[span]) for at, span in spans if span.stop > span.start)


@dataclass(frozen=True)
class ClusterMoments:
    """The tables have a row for each cluster whose leverage is to be exact."""

    products: Sparse  # under the weights
    explained: Sparse  # by a large effect that crosses the clusters
    weights: Sparse  # as `weight_sums`
    counts: Sparse  # of the classes that are counted
    all_weights: FloatArray  # of all clusters together
    are_whole: bool  # no other part has these clusters

    @classmethod
    def of(cls, columns: Combinations, part: Part) -> ClusterMoments:
        model, counts, (intact,) = part.model, part.counted, part.intact_terms
        cluster, exact = columns.roles.leverages.exact_clusters(part)
        weights, chosen = weight_sums(model, cluster), np.flatnonzero(exact)
        counted = sum_by_both(cluster, counts, model.weights) if counts else Sparse((len(exact), 0))
        numbers = Factor(np.where(exact, np.cumsum(exact) - 1, -1), len(chosen))
        return cls(
            *columns.products(model, numbers.take(cluster.codes)),
            Sparse(weights.T[chosen]),
            counted[chosen],
            weights.sum(axis=1),
            intact,
        )

    def __add__(self, other: ClusterMoments) -> ClusterMoments:
        def merged(first: Sparse, second: Sparse) -> Sparse:
            return (
                sparse.vstack([first, second], format="csr") if self.are_whole else first + second
            )

        return ClusterMoments(
            merged(self.products, other.products),
            merged(self.explained, other.explained),
            merged(self.weights, other.weights),
            merged(self.counts, other.counts),
            self.all_weights + other.all_weights,
            self.are_whole,
        )
