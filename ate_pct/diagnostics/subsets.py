"""A condition in subset= that keeps other rows than it seems to."""

from __future__ import annotations

from dataclasses import dataclass

import pandas as pd

from ate_pct.description import Labels
from ate_pct.design.losses import Losses
from ate_pct.design.panel import quoted
from ate_pct.design.request import Request
from ate_pct.design.subset import SubsetExpression
from ate_pct.design.table import DataTable
from ate_pct.design.terms.periods import decoded
from ate_pct.diagnostics.missing import lost_rows
from ate_pct.errors import Notes, did_you_mean, listing

_MOST_SUGGESTED = 200  # of a column's values


@dataclass(frozen=True)
class NamedTexts:
    """By column, and text that a condition compares it with."""

    held: dict[tuple[str, str], int]  # above 0 if some row holds it
    near: dict[tuple[str, str], list[str]]  # some of the column's values

    @classmethod
    def of(cls, condition: SubsetExpression, table: DataTable) -> NamedTexts:
        held, near = {}, {}
        for name, text in condition.texts:
            if isinstance((column := decoded(table.columns[name])).dtype, pd.CategoricalDtype):
                held[name, text] = int((column == text).any())
                near[name, text] = column.cat.categories[:_MOST_SUGGESTED].tolist()
        return cls(held, near)

    def remark(self, subject: str, notes: Notes) -> None:
        for name, text in (key for key, rows in self.held.items() if not rows):
            notes.warn(
                f"{subject} compares {name} with {text!r}, which no row holds."
                + did_you_mean(text, self.near[name, text])
            )


@dataclass(frozen=True)
class SubsetFacts:
    """They add up over partitions."""

    texts: NamedTexts
    blanks: Losses | None  # those that fail for a blank alone, of all that meet the other terms

    @classmethod
    def of(cls, request: Request, table: DataTable, whole: bool = False) -> SubsetFacts:
        subset = request.options.subset
        assert isinstance(subset, SubsetExpression)
        texts = NamedTexts.of(subset, table)
        if not subset.ranked or (whole and table.complete(subset.ranked).all()):
            return cls(texts, None)
        kept = subset.rows(table)
        failed = subset.passing(table, "isna") & ~kept
        among = subset.passing(table, "isna", "notna") | kept | failed
        if not (table := table.take(among)).rows:
            return cls(texts, None)
        pattern, failed = table.factor(request.treatment_columns), failed[among]
        losses = Losses(
            table.distinct(request.treatment_columns),
            pattern.totals(),
            pattern.take(failed).totals(),
            {name: pattern.take(failed & table.missing(name)).totals() for name in subset.ranked},
            {},
        )
        return cls(texts, losses)

    def remark(self, request: Request, labels: Labels, notes: Notes) -> None:
        self.texts.remark("The subset", notes)
        if (blanks := self.blanks) is None or not blanks.lost.any():
            return
        if findings := lost_rows(blanks, request.spec.treatment, labels):
            name = quoted(max(blanks.by_column, key=lambda each: blanks.by_column[each].sum()))
            found = listing(findings, separator="; ")
            notes.warn(
                f"A blank fails a comparison, so the subset drops {found}. To keep them, write "
                f'that comparison as "(... or {name}.isna())"; if the loss is meant, add '
                f'"and {name}.notna()".'
            )
