"""Indicator columns, multiplied in whichever way is quickest for their shape."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ate_pct.arrays import Factor, FloatArray, pair_keys, stretches
from ate_pct.regression.matrices import (
    FEW_COLUMNS,
    Sparse,
    Term,
    from_dense,
    indicators,
    scale_rows,
    sum_dense,
    sum_sparse,
    term_products,
    times,
)
from ate_pct.regression.model import side_by_side
from ate_pct.regression.patterns import Patterns
from ate_pct.wide import Matrix, is_wide, matrix, thinned

# Beyond this many terms, a table for each two of them is slow.
_MANY_TERMS = 8


@dataclass(frozen=True)
class CodedColumns:
    """The `indicators` of some terms. The sparse matrix is made only if something needs it."""

    rows: int
    terms: Sequence[Term] = ()

    @property
    def width(self) -> int:
        return sum(factor.levels for factor, _ in self.terms)

    @cached_property
    def sparse(self) -> Sparse:
        return indicators(self.rows, self.terms)

    def counts(self) -> FloatArray:
        """In how many rows each column is not zero."""
        counts = (f.totals(None if values is None else values != 0) for f, values in self.terms)
        return np.concatenate([np.zeros(0), *counts])

    def squares(self, weights: FloatArray | None) -> FloatArray:
        sums = (f.totals(times(weights, times(values, values))) for f, values in self.terms)
        return np.concatenate([np.zeros(0), *sums])

    def add_to(self, columns: FloatArray, coefficients: FloatArray) -> None:
        """Add ``self @ coefficients`` in place."""
        if coefficients.ndim > 1 and coefficients.shape[1] > FEW_COLUMNS:
            columns += self.sparse @ coefficients
            return
        spans = side_by_side(factor.levels for factor, _ in self.terms)
        for (factor, values), span in zip(self.terms, spans, strict=True):
            # A row without a level takes the zero in front.
            tables = [np.append(0.0, each) for each in np.atleast_2d(coefficients[span].T)]
            for rows in stretches(self.rows):
                codes = factor.from_one(rows)
                for column, table in zip(np.atleast_2d(columns.T), tables, strict=True):
                    picked = table.take(codes)
                    column[rows] += picked if values is None else picked * values[rows]

    def products_with(self, dense: FloatArray) -> FloatArray:
        sums = [sum_dense(factor, values, dense) for factor, values in self.terms]
        return np.vstack([np.zeros((0, dense.shape[1])), *sums])

    def products(self, weights: FloatArray | None) -> Matrix:
        """The columns' weighted cross-products."""
        terms = self.terms
        if len(terms) > _MANY_TERMS and (patterns := Patterns.of(terms)):
            return matrix(patterns.products(weights))
        if is_wide(self.width) and self.width**2 > self.rows * len(terms):
            weighted = self.sparse if weights is None else scale_rows(self.sparse, weights)
            return matrix(self.sparse.T.tocsr() @ weighted)
        return thinned(term_products(terms, terms, weights))

    def summed(self, factor: Factor | None, values: FloatArray | None) -> Sparse:
        """The columns times `values`, summed by the levels of `factor`, or row by row."""
        if factor is None or factor.levels * self.width > self.rows * len(self.terms):
            return sum_sparse(factor, values, self.sparse)
        return from_dense(term_products([(factor, values)], self.terms, None))


def sum_by_both(down: Factor | None, across: Factor, values: FloatArray | None) -> Sparse:
    """The table of sums by two factors. Without the first, each row stands alone."""
    rows = len(across.codes)
    if values is not None or down is None or down.levels * across.levels <= rows:
        return CodedColumns(rows, [(across, values)]).summed(down, None)
    # Counts need no values moved, and numpy sorts bare numbers very quickly.
    keys = pair_keys(down, across)
    keys = keys if across.codes.min(initial=0) >= 0 else keys[across.codes >= 0]
    keys.sort()
    starts = keys.searchsorted(np.arange(down.levels + 1, dtype=keys.dtype) * across.levels)
    keys -= keys // across.levels * across.levels
    entries = (np.ones(len(keys)), keys, starts.astype(keys.dtype))
    table = Sparse(entries, shape=(down.levels, across.levels))
    table.sum_duplicates()
    return table
