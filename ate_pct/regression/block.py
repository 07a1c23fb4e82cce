"""The statistics of a block of rows. They add up over blocks of whole units."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import add
from typing import Protocol

import numpy as np
from scipy import sparse

from ate_pct.arrays import Factor, FloatArray, Rows
from ate_pct.regression import effects
from ate_pct.regression.coded import CodedColumns
from ate_pct.regression.columns import sums_of_squares
from ate_pct.regression.effects import Linked, Units
from ate_pct.regression.matrices import (
    Sparse,
    cross_products,
    sum_dense,
    sum_sparse,
    times,
)
from ate_pct.regression.model import Model
from ate_pct.regression.rank import TOLERANCE
from ate_pct.regression.threads import both
from ate_pct.wide import Matrix, joined


@dataclass(frozen=True)
class Part:
    """Some rows of a model, and the sums that its covariance needs of them."""

    model: Model
    terms: tuple[Factor | None, ...] = ()  # as `Covariance.terms`
    counted: Factor | None = None  # classes of rows whose weighted counts join the sandwich
    intact: tuple[bool, ...] | None = None  # per term, no cluster goes on in another part
    store_residuals: Callable[[FloatArray], None] | None = None
    summed: Sparse | None = None  # in place of `counted`: columns whose weighted sums join it
    inflation: FloatArray | None = None  # of each row's score; constant within its cluster
    groups: Factor | None = None  # for counting leverages
    residuals: FloatArray | None = None  # where they are known already
    # To the residuals, which are then no longer free of the effects. A block can work it out.
    added: FloatArray | Callable[[Part, FloatArray], FloatArray] | None = None

    @property
    def intact_terms(self) -> tuple[bool, ...]:
        return self.intact or (True,) * len(self.terms)

    def take(self, rows: Rows) -> Part:
        terms = tuple(term and term.take(rows) for term in self.terms)
        return Part(
            self.model.take(rows),
            terms,
            self.counted and self.counted.take(rows),
            summed=None if self.summed is None else self.summed[rows],
            inflation=None if self.inflation is None else self.inflation[rows],
            residuals=None if self.residuals is None else self.residuals[rows],
            added=self.added[rows] if isinstance(self.added, np.ndarray) else self.added,
        )

    def scored(self, errors: FloatArray) -> FloatArray:
        """Each row's weighted and adjusted residual."""
        if self.added is not None:
            errors = errors + (self.added(self, errors) if callable(self.added) else self.added)
        return times(self.inflation, times(self.model.solver_weights, errors))

    def moments(
        self, combine: Callable[[FloatArray], FloatArray], residual: FloatArray | None
    ) -> tuple[float, FloatArray]:
        """The residual sum of squares, and the residuals as they are `scored`."""
        if (errors := self.residuals) is None:
            assert residual is not None
            errors = combine(residual)
            if self.store_residuals is not None:
                self.store_residuals(errors)
        rss = np.einsum("i,i", times(self.model.solver_weights, errors), errors)
        return float(rss), self.scored(errors)


def rescored_like(other: Part, part: Part) -> Part:
    """`part` with the residuals, their adjustments and any summed columns of `other`."""
    return replace(
        part,
        residuals=other.residuals,
        inflation=other.inflation,
        added=other.added,
        summed=other.summed,
        counted=part.counted if other.summed is None else None,
    )


@dataclass(frozen=True)
class Products:
    gram: Matrix
    squares: FloatArray  # of each column, before anything is partialled out
    scale: FloatArray  # what the rank check holds each column against: more where rounding is

    def __add__(self, other: Products) -> Products:
        return Products(
            self.gram + other.gram, self.squares + other.squares, self.scale + other.scale
        )


@dataclass(frozen=True)
class ClusterSums:
    """Scores by cluster, kept apart until every part has added to them."""

    coded: Sparse
    dense: FloatArray

    def __add__(self, other: ClusterSums) -> ClusterSums:
        return ClusterSums(self.coded + other.coded, self.dense + other.dense)

    def meat(self) -> Matrix:
        among_coded, between = cross_products(self.coded, self.coded), self.coded.T @ self.dense
        return joined([[among_coded, between], [between.T, self.dense.T @ self.dense]])


@dataclass(frozen=True)
class Scores:
    """Each meat covers the coded columns, the counts, the dense columns and a constant."""

    rss: float
    meats: tuple[Matrix | ClusterSums, ...]

    def __add__(self, other: Scores) -> Scores:
        meats = zip(self.meats, other.meats, strict=True)
        return Scores(self.rss + other.rss, tuple(a + b for a, b in meats))


class Block(Protocol):
    @property
    def part(self) -> Part: ...
    def combine(self, coefficients: FloatArray) -> FloatArray: ...
    def with_part(self, part: Part) -> Block: ...  # the same rows and terms
    def rebased(self, mixing: FloatArray | None) -> Block: ...
    def products(self) -> Products: ...
    def scores(self, residual: FloatArray | None) -> Scores:
        """`residual` combines the columns into the residuals, unless the part has them."""
        ...


@dataclass(frozen=True)
class RowBlock:
    """Columns less their projection on the large effects.

    The dense columns, the outcome last, are stored that way. The coded ones would fill in, so
    they stay raw, and stand for ``coded - basis @ projection`` (a Schur complement), less
    their fitted values on any linked effects.
    """

    part: Part
    coded: CodedColumns
    dense: FloatArray
    dense_squares: FloatArray | None = None  # before any effects were removed
    units: Units | None = None
    linked: Linked | None = None

    def with_part(self, part: Part) -> RowBlock:
        return replace(self, part=part)

    def combine(self, coefficients: FloatArray) -> FloatArray:
        """The columns, coded then dense, times `coefficients`."""
        on_coded, on_dense = np.split(coefficients, [self.coded.width])
        combined = self.dense @ on_dense
        self.coded.add_to(combined, on_coded)
        if (units := self.units) is not None:
            on_units = units.projection @ on_coded
            if self.linked is None:
                units.basis.add_to(combined, -on_units)
            else:
                on_linked = self.linked.coefficients @ on_coded
                self.linked.remove_from(combined, units, on_linked, on_units)
        return combined

    def rebased(self, mixing: FloatArray | None) -> RowBlock:
        """The block with each dense column replaced by a combination of all columns."""
        return self if mixing is None else replace(self, dense=self.combine(mixing))

    def products(self) -> Products:
        weights, units, linked = self.part.model.solver_weights, self.units, self.linked
        dense = self.dense if weights is None else self.dense * weights[:, None]

        def of_coded() -> tuple[Matrix, FloatArray, FloatArray]:
            among = self.coded.products(weights)
            squares = among.diagonal().copy()
            scale = squares * rounding(self.coded.counts())
            if units is not None:
                among -= cross_products(units.projection, units.projection)
            if linked is not None:
                among -= linked.explained
                # A combination is judged with its effects, as if they were columns too.
                scale += sums_of_squares(
                    linked.coefficients, rounding(linked.basis.columns.counts())
                )
            return among, squares, scale

        def of_dense() -> tuple[FloatArray, FloatArray]:
            between = self.coded.products_with(dense)
            if linked is not None:
                between -= linked.coefficients.T @ linked.basis.products_with(dense)
            return between, self.dense.T @ dense

        (among, *of_columns), (between, among_dense) = both(of_coded, of_dense, len(dense))
        raw = among_dense.diagonal() if self.dense_squares is None else self.dense_squares
        squares, scale = (np.concatenate([each, raw]) for each in of_columns)
        return Products(joined([[among, between], [between.T, among_dense]]), squares, scale)

    def scores(self, residual: FloatArray | None) -> Scores:
        rss, moments = self.part.moments(self.combine, residual)
        terms = zip(self.part.terms, self.part.intact_terms, strict=True)
        return Scores(rss, tuple(self._meat(*term, moments) for term in terms))

    def _meat(
        self, cluster: Factor | None, intact: bool, moments: FloatArray
    ) -> Matrix | ClusterSums:
        part, units, linked, rows = self.part, self.units, self.linked, len(moments)
        weights = part.model.weights
        if cluster is None and part.model.frequency:
            # Each of an fweight's identical rows is its own cluster.
            weights = np.sqrt(part.model.row_weights)
            moments = moments / weights
        if cluster is not None and intact:
            cluster = cluster.compact()
        counted = [] if part.counted is None else [(part.counted, weights)]

        def dense_sums() -> FloatArray:
            dense = sum_dense(cluster, moments, self.dense)
            dense[:, -1] = moments if cluster is None else cluster.totals(moments)
            return dense

        def raw_sums() -> ClusterSums:
            coded = [self.coded.summed(cluster, moments)]
            if counted:
                coded.append(CodedColumns(rows, counted).summed(cluster, None))
            if part.summed is not None:
                coded.append(sum_sparse(cluster, weights, part.summed))
            return ClusterSums(sparse.hstack(coded, format="csr"), dense_sums())

        if cluster is None and units is None and part.summed is None:
            scaled = [(factor, times(values, moments)) for factor, values in self.coded.terms]
            scores, dense = CodedColumns(rows, [*scaled, *counted]), dense_sums()
            between = scores.products_with(dense)
            return joined([[scores.products(None), between], [between.T, dense.T @ dense]])

        # Residuals are orthogonal to a level's effects, so whole levels need no correction.
        is_free = part.added is None

        def on_basis(effect: Units | Linked | None) -> Sparse | None:
            if effect is None or (cluster and is_free and effect.basis.lies_within(cluster)):
                return None
            return effect.basis.summed(cluster, moments)

        if units and linked and cluster and intact and linked.are_summed_at_once(cluster):
            fitted = partial(linked.summed_at_once, units, cluster, moments, is_free)
            sums, on_effects = both(raw_sums, fitted, rows)
            piece = _less_fitted(sums, slice(None), on_effects)
            return piece.T @ piece

        sums, (on_units, on_linked) = both(
            raw_sums, lambda: (on_basis(units), on_basis(linked)), rows
        )
        coded, dense = sums.coded, sums.dense
        if units is None or (on_units is None and on_linked is None):
            return sums.meat() if intact else sums
        if linked is not None:
            pieces = _linked_sums(sums, units, linked, on_linked, on_units)
            if intact:
                return reduce(add, (piece.T @ piece for piece in pieces))
            filled = [Sparse(piece[:, : coded.shape[1]]) for piece in pieces]
            return ClusterSums(sparse.vstack(filled, format="csr"), dense)
        assert on_units is not None
        projection = units.projection.copy()
        projection.resize((projection.shape[0], coded.shape[1]))
        if intact and _few_units_each(on_units, projection):
            return _corrected_meat(sums, on_units, projection)
        sums = ClusterSums(coded - on_units @ projection, dense)
        return sums.meat() if intact else sums


def rounding(terms: FloatArray) -> FloatArray:
    """The rounding error of sums of so many terms, in units of the rank check's tolerance.

    Adding equal terms rounds the same way each time.
    """
    return 1 + terms * np.finfo(float).eps / TOLERANCE


def _linked_sums(
    sums: ClusterSums,
    units: Units,
    linked: Linked,
    on_linked: Sparse | None,
    on_units: Sparse | None,
) -> Iterator[FloatArray]:
    """The sums less the effects' part. They are dense, so they come some clusters at a time."""
    clusters, width = sums.coded.shape
    step = max(effects.PIECE // (width + sums.dense.shape[1]), 1)
    for start in range(0, clusters, step):
        some = slice(start, start + step)
        bases = (
            each if each is None or step >= clusters else each[some]
            for each in (on_linked, on_units)
        )
        yield _less_fitted(sums, some, linked.summed(units, *bases))


def _less_fitted(sums: ClusterSums, clusters: slice, fitted: FloatArray) -> FloatArray:
    piece = np.hstack([sums.coded[clusters].toarray(), sums.dense[clusters]])
    piece[:, : fitted.shape[1]] -= fitted
    return piece


def _few_units_each(on_units: Sparse, projection: Sparse) -> bool:
    """Whether the pairs of units within clusters are fewer than the entries of dense sums."""
    units = np.diff(on_units.indptr).astype(float)
    return bool(units @ units <= len(units) * projection.shape[1])


def _corrected_meat(sums: ClusterSums, on_basis: Sparse, projection: Sparse) -> Matrix:
    """The meat of ``sums.coded - on_basis @ projection``.

    Multiplied out, since that product would give every row all the columns of its unit.
    """
    back, coded, dense = on_basis.T.tocsr(), sums.coded, sums.dense
    half = cross_products(projection, 0.5 * (back @ on_basis) @ projection - back @ coded)
    between = coded.T @ dense - projection.T @ (back @ dense)
    among_coded = cross_products(coded, coded) + half + half.T
    return joined([[among_coded, between], [between.T, dense.T @ dense]])
