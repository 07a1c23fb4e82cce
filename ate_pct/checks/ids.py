"""One id under two spellings, as after appending files, and two ids that became one float."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ate_pct.checks.review import report
from ate_pct.design.table import DataTable
from ate_pct.errors import Notes, counted

# What to do where spellings differ in spaces alone, and where in the way to write a number.
IN_PANDAS = (
    'convert the column with .astype("string").str.strip()',
    "convert the column with pd.to_numeric(), or read its file with numeric=[{name!r}]",
)
IN_STATA = ("use `replace {name} = strtrim({name})`", "use `destring {name}, replace`")


@dataclass(frozen=True)
class Spellings:
    """The values of a column that groups rows. They add up over partitions."""

    values: frozenset[Any]  # text, or the labels of numbers
    has_numbers: bool = False  # which are not among the values
    rounded: bool = False  # floats too large for every whole number to have its own

    @classmethod
    def of(cls, table: DataTable, name: str, numbers: bool = False) -> Spellings:
        column, labels = table.columns[name], table.labels.values.get(name, {})
        is_text = isinstance(column.dtype, pd.CategoricalDtype)
        values = []
        if is_text or labels or numbers:
            values = table.distinct([name])[name].dropna().tolist()
        rounded = False
        if column.dtype.kind == "f":
            sizes = np.abs(column.to_numpy())
            exact = 2.0 ** (np.finfo(sizes.dtype).nmant + 1)
            rounded = bool(sizes.max(initial=0, where=np.isfinite(sizes)) >= exact)
        return cls(frozenset(labels.get(each, each) for each in values), not is_text, rounded)

    def __add__(self, other: Spellings) -> Spellings:
        return Spellings(
            self.values | other.values,
            self.has_numbers or other.has_numbers,
            self.rounded or other.rounded,
        )


def check_ids(
    ids: Mapping[str, Spellings], notes: Notes, refuse: bool, remedies: Sequence[str] = IN_PANDAS
) -> None:
    for name, found in ids.items():
        report(
            [_rounding(name, found), describe_twins(name, found.values, remedies)], notes, refuse
        )
        if twins := _twins(found.values, lambda value: str(value).casefold(), str):
            notes.warn(
                f"{name} has {counted(len(twins), 'value')} in both upper and lower case, such as "
                f"{twins[0][0]!r} and {twins[0][1]!r}, which count as different. If they are one, "
                "put the column in one case."
            )


def _rounding(name: str, found: Spellings) -> str | None:
    if not found.rounded:
        return None
    return (
        f"{name} holds floats too long to be exact, so distinct ids may have become one. Read it "
        'as text: with dtype="string" in pandas, or with stringcols() in a do-file.'
    )


def describe_twins(name: str, values: Iterable[Any], remedies: Sequence[str]) -> str | None:
    """The fault, if some values differ only in padding, in type or in a final ``.0``."""
    if not (twins := _twins(values, _bare, repr)):
        return None
    as_numbers = any(len({str(spelling).strip() for spelling in each}) > 1 for each in twins)
    return (
        f"{name} spells {counted(len(twins), 'value')} in two ways, such as {twins[0][0]!r} and "
        f"{twins[0][1]!r}, which would count as different. If they are one, "
        f"{remedies[as_numbers].format(name=name)}. If they differ, number the distinct values."
    )


def _bare(spelling: object) -> str:
    text = str(spelling).strip()
    whole = text.removesuffix(".0")
    return (whole.lstrip("0") or "0") if whole.isdigit() else text


def _twins(
    values: Iterable[Any], key: Callable[[Any], str], spelling: Callable[[Any], str]
) -> list[list[Any]]:
    """The sets of values that have one `key` and several spellings."""
    found: dict[str, dict[str, Any]] = defaultdict(dict)
    for value in values:
        found[key(value)][spelling(value)] = value
    shared = sorted(common for common, each in found.items() if len(each) > 1)
    return [sorted(found[common].values(), key=repr) for common in shared]
