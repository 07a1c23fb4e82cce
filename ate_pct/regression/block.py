"""The statistics of a block of rows. They add up over blocks of whole units."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import add
from typing import Protocol

import numpy as np
from scipy import sparse

from ate_pct.arrays import Factor, FloatArray, Rows
from ate_pct.regression import effects
from ate_pct.regression.columns import sums_of_squares
from ate_pct.regression.effects import Linked, Units
from ate_pct.regression.matrices import (
    Sparse,
    Term,
    cross,
    indicators,
    own_products,
    scale_rows,
    sum_by_both,
    sum_dense,
    sum_sparse,
    sum_terms,
    term_products,
    times,
)
from ate_pct.regression.model import Model
from ate_pct.regression.patterns import Patterns
from ate_pct.regression.rank import TOLERANCE
from ate_pct.wide import Matrix, is_wide, joined, matrix, thinned

# Beyond this many terms, a table for each two of them is slow.
_MANY_TERMS = 8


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
        )

    def inflate(self, moments: FloatArray) -> FloatArray:
        return moments if self.inflation is None else moments * self.inflation

    def moments(
        self, combine: Callable[[FloatArray], FloatArray], residual: FloatArray | None
    ) -> tuple[float, FloatArray]:
        """The residual sum of squares, and each row's weighted and inflated residual."""
        errors = self.residuals if residual is None else combine(residual)
        assert errors is not None
        if self.store_residuals is not None and residual is not None:
            self.store_residuals(errors)
        moments = times(self.model.solver_weights, errors)
        return float(np.einsum("i,i", moments, errors)), self.inflate(moments)


@dataclass(frozen=True)
class Rescored:
    """What a part's sandwich is taken with once more, as in `Part`."""

    residuals: FloatArray
    inflation: FloatArray | None
    summed: Sparse | None

    def of(self, part: Part, rows: Rows | None = None) -> Part:
        """`part` holds these `rows`, or all."""
        residuals, inflation, summed = (
            each if each is None or rows is None else each[rows]
            for each in (self.residuals, self.inflation, self.summed)
        )
        counted = part.counted if summed is None else None
        return replace(
            part, residuals=residuals, inflation=inflation, summed=summed, counted=counted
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

    def meat(self, among_coded: Matrix | None = None) -> Matrix:
        among_coded = own_products(self.coded) if among_coded is None else among_coded
        between = self.coded.T @ self.dense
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
    coded: Sparse
    dense: FloatArray
    dense_squares: FloatArray
    terms: Sequence[Term] = ()  # that make `coded`
    units: Units | None = None
    linked: Linked | None = None

    def with_part(self, part: Part) -> RowBlock:
        return replace(self, part=part)

    def combine(self, coefficients: FloatArray) -> FloatArray:
        """The columns, coded then dense, times `coefficients`."""
        on_coded, on_dense = np.split(coefficients, [self.coded.shape[1]])
        combined = self.dense @ on_dense + self.coded @ on_coded
        if self.units is not None:
            combined -= self.units.basis @ (self.units.projection @ on_coded)
            if self.linked is not None:
                combined -= self.linked.fitted(self.units, self.linked.coefficients @ on_coded)
        return combined

    def rebased(self, mixing: FloatArray | None) -> RowBlock:
        """With each dense column replaced by a combination of all columns."""
        return self if mixing is None else replace(self, dense=self.combine(mixing))

    def products(self) -> Products:
        weights = self.part.model.solver_weights
        dense = self.dense if weights is None else self.dense * weights[:, None]
        among_coded = _among(self.terms, self.coded, weights)
        squares = np.concatenate([among_coded.diagonal(), self.dense_squares])
        if self.units is not None:
            among_coded -= own_products(self.units.projection)
        between = self.coded.T @ dense
        scale = squares.copy()
        scale[: len(between)] *= _rounding(self.coded)
        if (linked := self.linked) is not None:
            among_coded -= linked.explained
            between -= linked.coefficients.T @ (linked.basis.T @ dense)
            # A combination is judged with its effects, as if they were columns too.
            scale[: len(between)] += sums_of_squares(linked.coefficients, _rounding(linked.basis))
        gram = joined([[among_coded, between], [between.T, self.dense.T @ dense]])
        return Products(gram, squares, scale)

    def scores(self, residual: FloatArray | None) -> Scores:
        rss, moments = self.part.moments(self.combine, residual)
        terms = zip(self.part.terms, self.part.intact_terms, strict=True)
        return Scores(rss, tuple(self._meat(*term, moments) for term in terms))

    def _meat(
        self, cluster: Factor | None, intact: bool, moments: FloatArray
    ) -> Matrix | ClusterSums:
        part, units = self.part, self.units
        weights = part.model.weights
        if cluster is None and part.model.frequency:
            # Each of an fweight's identical rows is its own cluster.
            weights = np.sqrt(part.model.row_weights)
            moments = moments / weights
        if cluster is not None and intact:
            cluster = cluster.compact()
        dense = sum_dense(cluster, moments, self.dense)
        dense[:, -1] = moments if cluster is None else cluster.totals(moments)
        counted = [] if part.counted is None else [(part.counted, weights)]
        if cluster is None:
            terms = [*((factor, times(values, moments)) for factor, values in self.terms), *counted]
            coded = indicators(len(moments), terms)
            if units is None and part.summed is None:
                return ClusterSums(coded, dense).meat(_among(terms, coded, None))
        else:
            coded = sum_terms(cluster, moments, self.terms, self.coded)
            if counted:
                counts = sum_by_both(cluster, *counted[0])
                coded = sparse.hstack([coded, counts], format="csr")
        if part.summed is not None:
            coded = sparse.hstack([coded, sum_sparse(cluster, weights, part.summed)], format="csr")
        sums = ClusterSums(coded, dense)
        if units is None:
            return sums.meat() if intact else sums

        def on_basis(factors: Sequence[Factor], basis: Sparse) -> Sparse | None:
            # Residuals are orthogonal to a level's effects, so whole levels need no correction.
            whole = cluster is not None and all(factor.nested_in(cluster) for factor in factors)
            return None if whole else sum_sparse(cluster, moments, basis)

        on_units = on_basis([units.factor], units.basis)
        on_linked = self.linked and on_basis(self.linked.factors, self.linked.basis)
        if on_units is None and on_linked is None:
            return sums.meat() if intact else sums
        if self.linked is not None:
            pieces = _linked_sums(sums, units, self.linked, on_linked, on_units)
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


def _among(terms: Sequence[Term], coded: Sparse, weights: FloatArray | None) -> Matrix:
    """The weighted cross-products of the columns `coded`, which the `terms` make."""
    rows, width = coded.shape
    if len(terms) > _MANY_TERMS and (patterns := Patterns.of(terms)):
        return matrix(patterns.products(weights))
    if is_wide(width) and width**2 > rows * len(terms):
        return matrix(coded.T.tocsr() @ (coded if weights is None else scale_rows(coded, weights)))
    return thinned(term_products(terms, terms, weights))


def rounding(terms: FloatArray) -> FloatArray:
    """Of sums of so many terms, in units of the rank check's tolerance.

    Adding equal terms rounds the same way each time.
    """
    return 1 + terms * np.finfo(float).eps / TOLERANCE


def _rounding(columns: Sparse) -> FloatArray:
    return rounding(Factor(columns.indices, columns.shape[1]).totals())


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
        piece = np.hstack([sums.coded[some].toarray(), sums.dense[some]])
        bases = (
            each if each is None or step >= clusters else each[some]
            for each in (on_linked, on_units)
        )
        fitted = linked.summed(units, *bases)
        piece[:, : fitted.shape[1]] -= fitted
        yield piece


def _few_units_each(on_units: Sparse, projection: Sparse) -> bool:
    """Whether the pairs of units within clusters are fewer than the entries of dense sums."""
    units = np.diff(on_units.indptr).astype(float)
    return bool(units @ units <= len(units) * projection.shape[1])


def _corrected_meat(sums: ClusterSums, on_basis: Sparse, projection: Sparse) -> Matrix:
    """The meat of ``sums.coded - on_basis @ projection``.

    Multiplied out, since that product would give every row all the columns of its unit.
    """
    width = projection.shape[1]
    back = on_basis.T.tocsr()
    half = cross(projection, 0.5 * (back @ on_basis) @ projection - back @ sums.coded)
    between = projection.T @ (back @ sums.dense)
    meat = np.asarray(sums.meat())
    meat[:width, :width] += half + half.T
    meat[:width, width:] -= between
    meat[width:, :width] -= between.T
    return thinned(meat)
