"""A quicker block for the commonest model: unit intercepts, within any clusters."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ate_pct.arrays import Factor, FloatArray, IntArray, crossed
from ate_pct.regression.block import ClusterSums, Part, Products, Scores, rounding
from ate_pct.regression.columns import sums_of_squares
from ate_pct.regression.group_tables import GroupTables
from ate_pct.regression.matrices import Sparse, Term, indicators

# Patterns are crossed with each other, so they must not far outnumber the columns.
_PATTERNS_PER_COLUMN = 2
_FEW_PATTERNS = 256


@dataclass(frozen=True)
class PanelBlock:
    """As a `RowBlock`. The coded columns depend on a row's pattern alone, so sums go by pattern."""

    part: Part
    pattern: IntArray
    coded: Sparse  # a row per pattern
    counted: Sparse  # likewise
    unit: IntArray
    inverse_weight: FloatArray  # per unit
    tables: GroupTables  # of the units
    clusters: tuple[tuple[IntArray, GroupTables | None], ...]  # no tables where not intact
    dense: FloatArray
    dense_squares: FloatArray

    @classmethod
    def of(cls, part: Part, terms: Sequence[Term], dense: FloatArray) -> PanelBlock | None:
        """None where the model is of another kind. Otherwise `dense` loses its units' means."""
        model, effect = part.model, part.model.absorbed[0]
        if effect.slopes or not model.rows or {values is None for _, values in terms} != {True}:
            return None
        if part.summed is not None:
            return None
        if not all(term and effect.factor.nested_in(term) for term in part.terms):
            return None
        counted = [] if part.counted is None else [part.counted]
        factors = [factor for factor, _ in terms]
        # The cells lead, so that a unit's highest pattern tells its cohort.
        patterns = crossed([Factor(f.codes + 1, f.levels + 1) for f in factors[::-1] + counted])
        width = sum(factor.levels for factor in factors)
        if patterns.levels > max(_PATTERNS_PER_COLUMN * width, _FEW_PATTERNS):
            return None
        pattern, unit = patterns.codes.astype(np.intp), _indices(effect.factor)
        if (tables := GroupTables.of(unit, pattern)) is None:
            return None
        clusters: list[tuple[IntArray, GroupTables | None]] = []
        for term, intact in zip(part.terms, part.intact_terms, strict=True):
            assert term is not None
            if not intact:
                clusters.append((term.codes.astype(np.intp), None))
            elif np.array_equal(term.codes, effect.factor.codes):
                clusters.append((unit, tables))
            elif own := GroupTables.of(codes := _indices(term), pattern):
                clusters.append((codes, own))
            else:
                return None

        example = np.empty(patterns.levels, np.intp)
        example[pattern] = np.arange(model.rows)
        coded, classes = (
            indicators(len(example), [(factor.take(example), None) for factor in some])
            for some in (factors, counted)
        )
        weight = np.bincount(unit, model.solver_weights)
        inverse = np.divide(1, weight, out=np.zeros(len(weight)), where=weight > 0)
        squares = sums_of_squares(dense, model.solver_weights)
        block = cls(
            part, pattern, coded, classes, unit, inverse, tables, tuple(clusters), dense, squares
        )
        for column in dense.T:
            block._demean(column)
        return block

    def with_part(self, part: Part) -> PanelBlock:
        assert part.summed is None
        return replace(self, part=part)

    def _weighted(self, column: FloatArray) -> FloatArray:
        weights = self.part.model.solver_weights
        return column if weights is None else column * weights

    def _demean(self, column: FloatArray) -> FloatArray:
        means = np.bincount(self.unit, self._weighted(column)) * self.inverse_weight
        column -= means.take(self.unit)
        return column

    def combine(self, coefficients: FloatArray) -> FloatArray:
        on_coded, on_dense = np.split(coefficients, [self.coded.shape[1]])
        return self._demean((self.coded @ on_coded).take(self.pattern)) + self.dense @ on_dense

    def rebased(self, mixing: FloatArray | None) -> PanelBlock:
        if mixing is None:
            return self
        return replace(self, dense=np.transpose([self.combine(column) for column in mixing.T]))

    def products(self) -> Products:
        weights, onto = self.part.model.solver_weights, self.coded.T
        rows = np.bincount(self.pattern)
        sizes = rows if weights is None else np.bincount(self.pattern, weights)
        on_units = self._weighted(np.sqrt(self.inverse_weight).take(self.unit))
        nothing = np.zeros((len(self.inverse_weight), 0))
        within = sparse.diags_array(sizes * 1.0) - self.tables.products([on_units], nothing)
        weighted = self._weighted(self.dense.T)
        between = onto @ np.column_stack([np.bincount(self.pattern, each) for each in weighted])
        among_coded = (onto @ (within @ self.coded)).toarray()
        gram = np.block([[among_coded, between], [between.T, weighted @ self.dense]])
        squares = np.concatenate([onto @ sizes, self.dense_squares])
        scale = squares.copy()
        scale[: len(between)] *= rounding(onto @ rows)
        return Products(gram, squares, scale)

    def scores(self, residual: FloatArray) -> Scores:
        errors = self.combine(residual)
        if self.part.store_residuals is not None:
            self.part.store_residuals(errors)
        moments = self._weighted(errors)
        meats = (
            self._meat(term.levels, *cluster, self.part.inflate(moments))
            for term, cluster in zip(filter(None, self.part.terms), self.clusters, strict=True)
        )
        return Scores(float(np.einsum("i,i", moments, errors)), tuple(meats))

    def _meat(
        self, levels: int, cluster: IntArray, tables: GroupTables | None, moments: FloatArray
    ) -> FloatArray | ClusterSums:
        """Residuals are orthogonal to each unit's intercept, so the coded columns can stay raw."""
        least = levels if tables is None else 0
        scores = [*(column * moments for column in self.dense.T[:-1]), moments]
        dense = np.column_stack([np.bincount(cluster, each, least) for each in scores])
        values, columns = [moments], [self.coded]
        if self.part.counted is not None:
            values.append(self.part.model.row_weights)
            columns.append(self.counted)
        if tables is None:
            shape = (levels, self.coded.shape[0])
            sums = [
                _summed(cluster, self.pattern, each, shape) @ onto
                for each, onto in zip(values, columns, strict=True)
            ]
            return ClusterSums(sparse.hstack(sums, format="csr"), dense)
        onto = sparse.block_diag([*columns, sparse.eye_array(dense.shape[1])], format="csr")
        return (onto.T @ (tables.products(values, dense) @ onto)).toarray()


def _indices(factor: Factor) -> IntArray:
    """Renumbered so that every level occurs, in the type that numpy indexes with."""
    return factor.compact().codes.astype(np.intp)


def _summed(down: IntArray, across: IntArray, values: FloatArray, shape: tuple[int, int]) -> Sparse:
    if shape[0] * shape[1] > len(values):
        return Sparse((values, (down, across)), shape=shape)
    return Sparse(np.bincount(down * shape[1] + across, values, shape[0] * shape[1]).reshape(shape))
