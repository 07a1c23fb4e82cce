"""Coded columns by pattern: the combination of levels that a row has, such as cohort and period."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import add, iadd
from typing import Any

import numpy as np

from ate_pct.arrays import Factor, FloatArray, IntArray, crossed, stretches
from ate_pct.regression.matrices import Sparse, Term, times

# Patterns are crossed with each other, so they must not far outnumber the factors' levels.
_PATTERNS_PER_LEVEL = 2
_FEW_PATTERNS = 256
_ROWS_PER_PATTERN = 200  # in a piece of work, so that each product is worth its call


@dataclass(frozen=True)
class Patterns:
    """Each coded column is one of a few `values`, in the rows of some patterns.

    Twenty covariates with slopes by cell and by period make over a thousand columns, but their
    cross-products are those of the twenty within each pattern.
    """

    factor: Factor
    example: IntArray  # a row of each pattern
    values: Sequence[FloatArray | None]  # None for ones
    onto: Sparse  # a row for each value and pattern, and a 1 in each column that holds them

    @classmethod
    def of(cls, terms: Sequence[Term], also: Sequence[Factor] = ()) -> Patterns | None:
        """Find the patterns, which `also` keep other factors' levels apart. None if too many."""
        factors = [terms[at][0] for at in sorted(set(_first_equal([f.codes for f, _ in terms])))]
        # The cells lead, so that a unit's highest pattern tells its cohort.
        patterns = crossed([Factor(f.codes + 1, f.levels + 1) for f in [*factors[::-1], *also]])
        count = patterns.levels
        if count > max(_PATTERNS_PER_LEVEL * sum(f.levels for f in factors), _FEW_PATTERNS):
            return None
        example = patterns.per_level(np.arange(len(patterns.codes), dtype=np.int32))
        distinct, value = np.unique(_first_equal([v for _, v in terms]), return_inverse=True)
        starts = np.cumsum([0, *(factor.levels for factor, _ in terms)])
        levels = np.array([factor.codes[example] for factor, _ in terms])
        term, pattern = np.nonzero(levels >= 0)
        places = (value[term] * count + pattern, starts[term] + levels[term, pattern])
        onto = Sparse((np.ones(len(term)), places), shape=(len(distinct) * count, starts[-1]))
        return cls(patterns, example, [terms[at][1] for at in distinct], onto)

    def scaled(self, weights: FloatArray | None) -> Iterator[FloatArray | None]:
        return (times(weights, values) for values in self.values)

    def combine(self, coefficients: FloatArray) -> FloatArray:
        """The columns times `coefficients`."""
        by_value = (self.onto @ coefficients).reshape(len(self.values), -1)
        return reduce(iadd, map(times, self.values, map(self.factor.per_row, by_value)))

    def totals(self, weights: FloatArray | None) -> FloatArray:
        """Each column's weighted sum."""
        return np.hstack([self.factor.totals(each) for each in self.scaled(weights)]) @ self.onto

    def rows(self) -> FloatArray:
        """In how many rows each column may be nonzero."""
        return np.tile(self.factor.totals(), len(self.values)) @ self.onto

    def products(self, weights: FloatArray | None) -> Sparse:
        """The columns' weighted cross-products."""
        count, size = len(self.example), len(self.values)
        if size == 1:
            squares = times(weights, times(self.values[0], self.values[0]))
            within = self.factor.totals(squares)[:, None, None]
        else:
            pieces = stretches(len(self.factor.codes), _ROWS_PER_PATTERN * count)
            within = reduce(add, (self._within(rows, weights) for rows in pieces))
        at = np.arange(count)[:, None] + count * np.arange(size)
        return carried_onto(self.onto, at, within)

    def _within(self, rows: slice, weights: FloatArray | None) -> FloatArray:
        """The values' cross-products in each pattern, from some of the rows."""
        order, spans = self.factor.take(rows).in_order()
        ordered = np.ones((len(self.values), len(order)))
        for row, values in zip(ordered, self.values, strict=True):
            if values is not None:
                values[rows].take(order, out=row, mode="clip")
        if weights is not None:
            ordered *= np.sqrt(weights[rows].take(order))
        return np.array([ordered[:, span] @ ordered[:, span].T for span in spans])


def carried_onto(
    onto: Sparse, places: Sequence[IntArray] | IntArray, squares: Sequence[FloatArray] | FloatArray
) -> Sparse:
    """The sum of ``onto[at].T @ square @ onto[at]`` over some `squares`, each at its `places`."""
    sizes = np.array([len(at) for at in places], np.int32)
    lengths, firsts = np.repeat(sizes, sizes), np.repeat(np.cumsum(sizes) - sizes, sizes)
    ends = np.cumsum(lengths)
    columns = np.arange(lengths.sum()) - np.repeat(ends - lengths - firsts, lengths)
    entries = np.concatenate([square.ravel() for square in squares])
    rows = onto[np.concatenate(list(places))]
    diagonal = Sparse((entries, columns, np.pad(ends, (1, 0))), shape=(len(lengths),) * 2)
    return rows.T.tocsr() @ (diagonal @ rows)


def _first_equal(columns: Sequence[Any]) -> list[int]:
    """For each column, or None, the position of the first that equals it."""

    def same(first: Any, second: Any) -> bool:
        if first is second or first is None or second is None:
            return first is second
        return np.array_equal(first[:64], second[:64]) and np.array_equal(first, second)

    return [next(at for at, other in enumerate(columns) if same(other, each)) for each in columns]
