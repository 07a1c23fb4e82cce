"""Which rows the missing values would take, by the values of the treatment term's columns."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ate_pct.arrays import BoolArray, FloatArray
from ate_pct.design.panel import intercept_columns
from ate_pct.design.request import Request
from ate_pct.design.screening import outcome_of
from ate_pct.design.table import DataTable, stacked
from ate_pct.design.terms import read_term
from ate_pct.errors import AtePctError
from ate_pct.formula.spec import Effect, Staggered, Treatment

_MOST = 0.5
_UNEVEN = 0.25  # beyond the share that the others lose
_CHANCE = 3  # standard errors


@dataclass(frozen=True)
class Losses:
    """Counts of rows per pattern."""

    patterns: pd.DataFrame
    rows: FloatArray
    lost: FloatArray
    by_column: dict[str, FloatArray]  # a row may lack several
    nonzero: dict[str, FloatArray]  # of the columns that were asked for

    @classmethod
    def of(
        cls,
        table: DataTable,
        columns: Sequence[str],
        required: Sequence[str],
        nonzero: Sequence[str] = (),
    ) -> Losses:
        pattern, missing = table.factor(columns), {name: table.missing(name) for name in required}
        return cls(
            table.distinct(columns),
            pattern.totals(),
            pattern.take(np.any(list(missing.values()), axis=0)).totals(),
            {name: pattern.take(rows).totals() for name, rows in missing.items()},
            {name: pattern.take(is_nonzero(table.columns[name])).totals() for name in nonzero},
        )

    @classmethod
    def under(cls, request: Request, table: DataTable, nonzero: Sequence[str] = ()) -> Losses:
        """A log that does not exist counts as missing, where such rows are dropped."""
        required, name = list(request.required), request.spec.outcome.text
        if request.options.nonpositive == "drop" and request.spec.outcome.logged:
            logs, known = np.zeros(table.rows), table.complete(request.outcome_columns)
            with suppress(AtePctError):  # the sample stage will name it
                logs[known] = outcome_of(table.take(known), request)
            table = table.assign(name, pd.Series(np.where(logs == -np.inf, np.nan, 0)))
            required.append(name)
        return cls.of(table, request.treatment_columns, required, nonzero)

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
            {name: added(rows, other.nonzero[name]) for name, rows in self.nonzero.items()},
        )

    def take(self, patterns: BoolArray) -> Losses:
        return Losses(
            self.patterns[patterns].reset_index(drop=True),
            self.rows[patterns],
            self.lost[patterns],
            {name: rows[patterns] for name, rows in self.by_column.items()},
            {name: rows[patterns] for name, rows in self.nonzero.items()},
        )


def treatment_names(term: Treatment) -> tuple[str, ...]:
    """The columns in which a blank leaves a row's treatment unknown."""
    if isinstance(term, Staggered):
        return (term.onset.treatment,) if term.onset else ()
    return (term.treatment,) if isinstance(term, Effect) else (*term.targets, *term.pre)


def placed_patterns(patterns: pd.DataFrame, term: Treatment) -> BoolArray:
    """Those that say whether they are treated."""
    optional = [*getattr(term, "by", ()), *([term.cohort] if isinstance(term, Staggered) else [])]
    return patterns.drop(columns=optional).notna().all(axis=1).to_numpy()


def treated_rows(table: DataTable, request: Request) -> BoolArray:
    """Of rows that may have missing values."""
    term, columns = request.spec.treatment, request.treatment_columns
    known = placed_patterns(patterns := table.distinct(columns), term)
    treated = np.zeros(len(patterns), bool)
    treated[known] = read_term(term, patterns[known].reset_index(drop=True), table.labels).treated
    return treated[table.factor(columns).codes]


def is_nonzero(column: pd.Series) -> BoolArray:
    return (column.notna() & (column != 0)).to_numpy()


def groupings_of(request: Request) -> list[tuple[str, ...]]:
    return list(intercept_columns(sorted(request.spec.control_names.categorical), request))


def is_uneven(share: float, others: float, noise: float) -> bool:
    return share - others > max(_UNEVEN, _CHANCE * noise)


def is_most(share: float, others: float, size: float, rest: float) -> bool:
    """Whether a group of this `size` loses all, or over half and well beyond the `others`."""
    noise = np.sqrt(others * (1 - others) * (1 / size + 1 / rest))
    # Where all lose much, keeping under half as much as the others is well beyond them.
    beyond = max(min(_UNEVEN, (1 - others) / 2), _CHANCE * noise)
    return bool(share == 1 or (share > _MOST and share - others > beyond))
