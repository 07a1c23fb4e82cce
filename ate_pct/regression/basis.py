"""Columns that span large effects, and are orthonormal within each effect."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ate_pct.arrays import Factor, FloatArray
from ate_pct.regression.coded import CodedColumns
from ate_pct.regression.matrices import Sparse, Term, inverse_roots, orthonormal_terms, times
from ate_pct.regression.model import Absorbed, side_by_side


@dataclass(frozen=True)
class Basis:
    """The `columns` times their `scales`. An intercept so needs no value for each row."""

    columns: CodedColumns
    scales: FloatArray

    @classmethod
    def of(cls, effects: Sequence[Absorbed], weights: FloatArray | None) -> Basis:
        terms: list[Term] = []
        scales = []
        for effect in effects:
            if effect.slopes:
                terms += orthonormal_terms(effect, weights)
                scales.append(np.ones(effect.width))
            else:
                terms.append((effect.factor, None))
                scales.append(inverse_roots(effect.factor.totals(weights)))
        return cls(CodedColumns(len(effects[0].factor.codes), terms), np.concatenate(scales))

    def lies_within(self, cluster: Factor) -> bool:
        return all(factor.nested_in(cluster) for factor, _ in self.columns.terms)

    def scaled(self, by_column: FloatArray) -> FloatArray:
        """Coefficients on the basis as those on `columns`, or sums of `columns` as its own."""
        return (by_column.T * self.scales).T

    def add_to(self, columns: FloatArray, coefficients: FloatArray) -> None:
        self.columns.add_to(columns, self.scaled(coefficients))

    def products_with(self, dense: FloatArray) -> FloatArray:
        return self.scaled(self.columns.products_with(dense))

    def summed(self, factor: Factor | None, values: FloatArray | None) -> Sparse:
        sums = self.columns.summed(factor, values)
        data = self.scales.take(sums.indices)
        data *= sums.data
        return Sparse((data, sums.indices, sums.indptr), sums.shape)

    def cross(self, other: CodedColumns | Basis, weights: FloatArray | None) -> Sparse:
        """The weighted cross-products, with a row for each column of this basis."""
        pieces = [other.summed(f, times(weights, values)) for f, values in self.columns.terms]
        found = pieces[0] if len(pieces) == 1 else sparse.vstack(pieces, format="csr")
        data = np.repeat(self.scales, np.diff(found.indptr))
        data *= found.data
        return Sparse((data, found.indices, found.indptr), found.shape)

    def sums_of_fitted(
        self, factor: Factor, values: FloatArray, coefficients: FloatArray
    ) -> FloatArray:
        """``self.summed(factor, values) @ coefficients``, without sorting the rows."""
        sums, terms = np.zeros((factor.levels, coefficients.shape[1])), self.columns.terms
        spans = side_by_side(term.levels for term, _ in terms)
        for (term, own), levels in zip(terms, spans, strict=True):
            entries = (times(values, own), (factor.codes, term.codes))
            by_row = sparse.coo_array(entries, (factor.levels, term.levels))
            sums += by_row @ (coefficients[levels] * self.scales[levels, None])
        return sums
