"""One id under two spellings, as after appending files, which makes two units of one."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ate_pct.arrays import Factor, crossed
from ate_pct.design.table import DataTable
from ate_pct.diagnostics.merged_ids import are_rounded, describe_rounding
from ate_pct.errors import Notes, counted

Twins = list[list[Any]]  # the spellings of each id that has several
# What to do where they differ in padding alone, and where in the way to write a number.
IN_PANDAS = (
    'convert the column with .astype("string").str.strip()',
    "convert the column with pd.to_numeric(), or read its file with numeric=[{name!r}]",
)
IN_STATA = ("use `replace {name} = strtrim({name})`", "use `destring {name}, replace`")
_LABELLED = ("give them one code",) * 2


def id_of(spelling: object) -> str:
    """Case may tell ids apart, but padding, the type and the way to write a number hardly do."""
    text = str(spelling).strip()
    whole = text.removesuffix(".0")
    return (whole.lstrip("0") or "0") if whole.isdigit() else text


def twins_among(spellings: Sequence[Any]) -> Twins:
    ids = list(map(id_of, spellings))
    if len(set(ids)) == len(ids):
        return []
    found: dict[str, dict[Any, None]] = defaultdict(dict)
    for key, spelling in zip(ids, spellings, strict=True):
        found[key][spelling] = None
    return [sorted(found[key], key=repr) for key in sorted(found) if len(found[key]) > 1]


def warn_of_split_ids(
    table: DataTable,
    groupings: Sequence[str],
    notes: Notes,
    labelling: Collection[str] = (),
    remedies: Sequence[str] = IN_PANDAS,
) -> None:
    """The columns `labelling` name cells, and have a check of their own."""
    for name in (name for name in groupings if name not in labelling):
        column = table.columns[name]
        if are_rounded(column):
            notes.warn(describe_rounding(name))
        is_text = isinstance(column.dtype, pd.CategoricalDtype)
        labels = {} if is_text else table.labels.values.get(name, {})
        if not twins_among(column.cat.categories.tolist() if is_text else list(labels.values())):
            continue
        values = table.distinct([name])[name].tolist()
        spellings = [labels.get(value, value) for value in values]
        if twins := twins_among(spellings):
            apart = may_be_codes(twins) and stand_side_by_side(table, name, groupings, spellings)
            say = notes.add if apart else notes.warn
            say(describe_twins(name, twins, remedies if is_text else _LABELLED))


def may_be_codes(twins: Twins) -> bool:
    """Whether only leading zeros differ, as between "010" and "10" of a classification."""
    return all(len({str(s).strip().removesuffix(".0") for s in each}) > 1 for each in twins)


def stand_side_by_side(
    table: DataTable, name: str, groupings: Sequence[str], spellings: Sequence[Any]
) -> bool:
    """Whether twins mostly share their periods, as two units would.

    `spellings` are those of the column's levels. Periods are the groupings that vary within one.
    """
    unit = table.factor([name])
    key = Factor.of(pd.factorize(np.array(list(map(id_of, spellings)), object))[0])
    rows = (key.totals() > 1)[key.codes][unit.codes]
    unit, key = unit.compact(rows), key.take(unit.codes).compact(rows)
    others = (table.factor([other]).compact(rows) for other in groupings)
    if not (periods := [other for other in others if not unit.nested_in(other)]):
        return False
    return crossed([unit, *periods]).levels >= 1.5 * crossed([key, *periods]).levels


def describe_twins(
    name: str, twins: Twins, remedies: Sequence[str] = IN_PANDAS, sampled: bool = False
) -> str:
    first, second = twins[0][:2]
    as_numbers = any(len({str(spelling).strip() for spelling in each}) > 1 for each in twins)
    return (
        f"{name} spells {'at least ' * sampled}{counted(len(twins), 'value')} in two ways, such as "
        f"{first!r} and {second!r}, which count as different. If they are one, "
        f"{remedies[as_numbers].format(name=name)}."
    )
