"""A quicker block for the commonest model: unit intercepts, within any clusters."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ate_pct.arrays import Factor, FloatArray
from ate_pct.regression.block import ClusterSums, Part, Products, Scores, rounding
from ate_pct.regression.coded import sum_by_both
from ate_pct.regression.columns import sums_of_squares
from ate_pct.regression.group_tables import GroupTables
from ate_pct.regression.matrices import Term, indicators, inverses, sum_sparse, times
from ate_pct.regression.patterns import Patterns
from ate_pct.wide import Matrix, joined, matrix


@dataclass(frozen=True)
class PanelBlock:
    """Does what a `RowBlock` does, but sums the coded columns by pattern."""

    part: Part
    patterns: Patterns
    unit: Factor
    inverse_weight: FloatArray  # per unit
    tables: GroupTables  # of the units
    clusters: tuple[tuple[Factor, GroupTables | None], ...]  # no tables where not intact
    dense: FloatArray
    dense_squares: FloatArray

    @classmethod
    def of(cls, part: Part, terms: Sequence[Term], dense: FloatArray) -> PanelBlock | None:
        """None where the model is of another kind. Otherwise `dense` loses its units' means."""
        model, effect = part.model, part.model.absorbed[0]
        if effect.slopes or not model.rows or not any(factor.levels for factor, _ in terms):
            return None
        if not all(term and effect.factor.nested_in(term) for term in part.terms):
            return None
        if (patterns := Patterns.of(terms, [part.counted] if part.counted else [])) is None:
            return None
        unit = effect.factor.compact()
        if (tables := GroupTables.of(unit, patterns.factor)) is None:
            return None
        clusters: list[tuple[Factor, GroupTables | None]] = []
        for term, intact in zip(part.terms, part.intact_terms, strict=True):
            assert term is not None
            if not intact:
                clusters.append((term, None))
            elif np.array_equal(term.codes, effect.factor.codes):
                clusters.append((unit, tables))
            else:
                cluster = term.compact()
                if (own := GroupTables.of(cluster, patterns.factor)) is None:
                    return None
                clusters.append((cluster, own))

        inverse = inverses(unit.totals(model.solver_weights))
        squares = sums_of_squares(dense, model.solver_weights)
        block = cls(part, patterns, unit, inverse, tables, tuple(clusters), dense, squares)
        for column in dense.T:
            block._demean(column)
        return block

    def with_part(self, part: Part) -> PanelBlock:
        return replace(self, part=part)

    def _weighted(self, column: FloatArray) -> FloatArray:
        weights = self.part.model.solver_weights
        return column if weights is None else column * weights

    def _demean(self, column: FloatArray) -> FloatArray:
        column -= self.unit.per_row(self.unit.totals(self._weighted(column)) * self.inverse_weight)
        return column

    def combine(self, coefficients: FloatArray) -> FloatArray:
        if coefficients.ndim > 1:
            return np.transpose([self.combine(column) for column in coefficients.T])
        on_coded, on_dense = np.split(coefficients, [self.patterns.onto.shape[1]])
        return self._demean(self.patterns.combine(on_coded)) + self.dense @ on_dense

    def rebased(self, mixing: FloatArray | None) -> PanelBlock:
        return self if mixing is None else replace(self, dense=self.combine(mixing))

    def products(self) -> Products:
        patterns, weighted = self.patterns, self._weighted(self.dense.T)
        raw = patterns.products(self.part.model.solver_weights)
        on_units = self._weighted(self.unit.per_row(np.sqrt(self.inverse_weight)))
        repeated = [on_units] * len(patterns.values)
        among_coded = raw - self.tables.products(patterns.values, repeated, patterns.onto)
        between = np.column_stack([patterns.totals(each) for each in weighted])
        gram = joined([[matrix(among_coded), between], [between.T, weighted @ self.dense]])
        squares = np.concatenate([raw.diagonal(), self.dense_squares])
        scale = squares.copy()
        scale[: len(between)] *= rounding(patterns.rows())
        return Products(gram, squares, scale)

    def scores(self, residual: FloatArray | None) -> Scores:
        rss, moments = self.part.moments(self.combine, residual)
        if self.part.added is not None:
            means = self.unit.totals(moments) * self.inverse_weight
            moments = moments - self._weighted(self.unit.per_row(means))
        return Scores(rss, tuple(self._meat(*each, moments) for each in self.clusters))

    def _meat(
        self, cluster: Factor, tables: GroupTables | None, moments: FloatArray
    ) -> Matrix | ClusterSums:
        """Residuals are orthogonal to each unit's intercept, so the coded columns can stay raw."""
        part, patterns, count = self.part, self.patterns, len(self.patterns.example)
        scores = [*(column * moments for column in self.dense.T[:-1]), moments]
        dense = np.column_stack([cluster.totals(each) for each in scores])
        values, columns = list(patterns.values), [patterns.onto]
        weights: list[FloatArray | None] = [moments] * len(values)
        if part.counted is not None:
            values.append(None)
            weights.append(part.model.weights)
            columns.append(indicators(count, [(part.counted.take(patterns.example), None)]))
        summed = None
        if part.summed is not None:
            summed = sum_sparse(cluster, part.model.weights, part.summed)
        if tables is None:
            sums = [
                sum_by_both(cluster, patterns.factor, each) for each in map(times, values, weights)
            ]
            coded = sparse.hstack(sums, format="csr") @ sparse.block_diag(columns, format="csr")
            if summed is not None:
                coded = sparse.hstack([coded, summed], format="csr")
            return ClusterSums(coded, dense)
        beside = dense.shape[1] + (0 if summed is None else summed.shape[1])
        onto = sparse.block_diag([*columns, sparse.eye_array(beside)], format="csr")
        return matrix(tables.products(values, weights, onto, summed, dense))
