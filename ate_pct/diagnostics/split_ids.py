"""One id under two spellings, as after appending files; or two ids that are read as one number."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ate_pct.arrays import Factor, crossed
from ate_pct.design.other_columns import if_readable
from ate_pct.design.table import DataTable, Source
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


def are_rounded(ids: pd.Series) -> bool:
    """Whether they are floats too large for every whole number to have its own."""
    if ids.dtype.kind != "f":
        return False
    values = ids.to_numpy()
    largest = values.max(initial=0, where=np.isfinite(values))
    if largest < 2.0 ** (np.finfo(values.dtype).nmant + 1):
        return False
    # Times in nanoseconds are as long, but few and far apart.
    distinct = np.unique(values[np.isfinite(values)])
    return bool(np.diff(distinct).min(initial=np.inf) < 1e6 * np.spacing(largest))


def describe_rounding(name: str) -> str:
    return (
        f"{name} holds floats too long to be exact, so distinct ids may have become one. Read it "
        'as text: with dtype="string" in pandas, or with stringcols() in a do-file.'
    )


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


def warn_of_merged_ids(
    source: Source, table: DataTable, names: Sequence[str], notes: Notes
) -> None:
    """Household 1's members 1.1 and 1.10, or January and October as 2020.1 and 2020.10."""
    for name in dict.fromkeys(name for name in names if name in table.columns):
        if not source.as_text or table.columns[name].dtype.kind != "f":
            continue
        if not (np.floor(values := table.columns[name].to_numpy()) < values).any():
            continue
        written = if_readable(partial(source.as_text, name), 0).get(name, [])
        if len(written) != len(values):
            continue
        pairs = pd.DataFrame({"read": values, "written": written}).dropna().drop_duplicates()
        pairs = pairs[np.floor(pairs.read) < pairs.read]
        if (again := pairs.read.duplicated()).any():
            first, second = pairs.written[pairs.read == pairs.read[again].iloc[0]].iloc[:2]
            notes.warn(
                f"The file has both {first} and {second} in {name}, which are read as one number. "
                f"If they differ, read it with text=[{name!r}]."
            )
