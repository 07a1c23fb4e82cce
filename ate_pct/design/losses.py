"""Which rows the missing values would take, by the values of the treatment term's columns."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ate_pct.arrays import BoolArray, FloatArray
from ate_pct.design.request import Request
from ate_pct.design.screening import outcome_of
from ate_pct.design.table import DataTable, stacked
from ate_pct.design.terms import read_term
from ate_pct.errors import AtePctError
from ate_pct.formula.spec import Staggered, Treatment


@dataclass(frozen=True)
class Losses:
    """Counts of rows per pattern."""

    patterns: pd.DataFrame
    rows: FloatArray
    lost: FloatArray
    by_column: dict[str, FloatArray]  # a row may lack several

    @classmethod
    def of(cls, table: DataTable, columns: Sequence[str], required: Sequence[str]) -> Losses:
        pattern, missing = table.factor(columns), {name: table.missing(name) for name in required}
        return cls(
            table.distinct(columns),
            pattern.totals(),
            pattern.take(np.any(list(missing.values()), axis=0)).totals(),
            {name: pattern.take(rows).totals() for name, rows in missing.items()},
        )

    @classmethod
    def under(cls, request: Request, table: DataTable) -> Losses:
        """A log that does not exist counts as missing, where such rows are dropped."""
        required, name = list(request.required), request.spec.outcome.text
        if request.options.nonpositive == "drop" and request.spec.outcome.logged:
            logs, known = np.zeros(table.rows), table.complete(request.outcome_columns)
            with suppress(AtePctError):  # the sample stage will name it
                logs[known] = outcome_of(table.take(known), request)
            table = table.assign(name, pd.Series(np.where(logs == -np.inf, np.nan, 0)))
            required.append(name)
        return cls.of(table, request.treatment_columns, required)

    def __add__(self, other: Losses) -> Losses:
        table, names = stacked(self.patterns, other.patterns), list(self.patterns)
        pattern = table.factor(names)

        def added(first: FloatArray, second: FloatArray) -> FloatArray:
            return pattern.totals(np.concatenate([first, second]))

        return Losses(
            table.distinct(names),
            added(self.rows, other.rows),
            added(self.lost, other.lost),
            {name: added(rows, other.by_column[name]) for name, rows in self.by_column.items()},
        )

    def take(self, patterns: BoolArray) -> Losses:
        return Losses(
            self.patterns[patterns].reset_index(drop=True),
            self.rows[patterns],
            self.lost[patterns],
            {name: rows[patterns] for name, rows in self.by_column.items()},
        )


def placed_patterns(patterns: pd.DataFrame, term: Treatment) -> BoolArray:
    """Which patterns have enough values to tell whether they are treated."""
    optional = [*getattr(term, "by", ()), *([term.cohort] if isinstance(term, Staggered) else [])]
    return patterns.drop(columns=optional).notna().all(axis=1).to_numpy()


def treated_rows(table: DataTable, request: Request) -> BoolArray:
    """Which rows are treated, in a table that may still have missing values."""
    term, columns = request.spec.treatment, request.treatment_columns
    known = placed_patterns(patterns := table.distinct(columns), term)
    treated = np.zeros(len(patterns), bool)
    treated[known] = read_term(term, patterns[known].reset_index(drop=True), table.labels).treated
    return treated[table.factor(columns).codes]
