"""A condition that compares a column with text that no row holds."""

from __future__ import annotations

from dataclasses import dataclass

import pandas as pd

from ate_pct.design.subset import SubsetExpression
from ate_pct.design.table import DataTable
from ate_pct.design.time.periods import decoded
from ate_pct.errors import Notes, did_you_mean

_MOST_SUGGESTED = 200  # of a column's values


@dataclass(frozen=True)
class NamedTexts:
    """The texts that a condition compares each column with. They add up over partitions."""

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


def check_texts(texts: NamedTexts, subject: str, notes: Notes) -> None:
    for name, text in (key for key, rows in texts.held.items() if not rows):
        notes.warn(
            f"{subject} compares {name} with {text!r}, which no row holds."
            + did_you_mean(text, texts.near[name, text])
        )
