"""The rows of a table in memory, on their way to the final sample and after the fit."""

from __future__ import annotations

import pandas as pd

from ate_pct.arrays import BoolArray, FloatArray, Spread
from ate_pct.design import panel
from ate_pct.design.controls import categorical_controls
from ate_pct.design.request import Request
from ate_pct.design.sample import PatternSums
from ate_pct.design.screening import Sample, screen, weights_of
from ate_pct.design.table import DataTable
from ate_pct.design.terms.layout import Term
from ate_pct.design.terms.staggered import StaggeredCells
from ate_pct.regression import singleton_rows


class InMemory(Sample):
    """`Candidates` from one table."""

    def __init__(self, table: DataTable, request: Request) -> None:
        super().__init__(table)
        self._request, self.labels = request, table.labels
        self._nestings: list[panel.Nesting] | None = None
        screened = screen(self, request)
        self.outcome, self._nonpositive = screened.outcome, screened.nonpositive
        self.pattern = self.table.factor(request.treatment_columns)
        self._patterns = self.table.distinct(request.treatment_columns) if self.table.rows else None

    def patterns(self) -> pd.DataFrame | None:
        return self._patterns

    def nonpositive(self) -> FloatArray | None:
        return self.pattern.take(self._nonpositive).totals() if self._nonpositive.any() else None

    def nestings(self, term: Term) -> list[panel.Nesting]:
        assert isinstance(term, StaggeredCells)
        if self._nestings is None:
            table, request = self.table, self._request
            groupings = panel.intercept_columns(categorical_controls(table, request), request)
            self._nestings = [
                panel.nesting(key, absorbed, table.factor(key), self.pattern.codes, term, table)
                for key, absorbed in groupings.items()
            ]
        return self._nestings

    def drop_patterns(self, reason: str, patterns: BoolArray) -> None:
        self.remove(reason, patterns[self.pattern.codes])

    def drop_singletons(self) -> FloatArray | None:
        table, request = self.table, self._request
        factors = [table.factor(effect.columns) for effect in request.spec.fixed_effects]
        frequency = weights_of(table, request) if request.options.frequency else None
        lone = singleton_rows(factors, frequency)
        before = self.pattern.totals(frequency) if lone.any() else None
        self.remove("singleton", lone)
        return before

    def summarise(self) -> tuple[PatternSums, Spread] | None:
        if not self.table.rows:
            return None
        weights, frequency = weights_of(self.table, self._request), self._request.options.frequency
        return PatternSums.of(self.pattern, weights, frequency), Spread.of(self.outcome)

    def remove(self, reason: str, rows: BoolArray) -> None:
        if rows.any():
            keep = self.drop({reason: rows})
            self.outcome, self.pattern = self.outcome[keep], self.pattern.take(keep)
            self._nestings = None
