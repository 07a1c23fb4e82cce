"""Units and periods that a model holds through stored dummies or a trend, and not by name."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np
import pandas as pd

from ate_pct.arrays import Factor
from ate_pct.design.adoption import Adoption
from ate_pct.design.interactions import Stored, levels_of
from ate_pct.design.names import names_periods, stem
from ate_pct.design.request import Request
from ate_pct.design.table import DataTable

_LOOK = 2_000  # rows


@dataclass(frozen=True)
class StandIns:
    columns: dict[str, pd.Series]
    unnamed: frozenset[str]  # made from dummies, with no such column in the data
    partial: frozenset[str] = frozenset()  # of periods, several of which lack a dummy


def may_stand_in(names: Iterable[str]) -> list[str]:
    names = list(names)
    dummies = (name for family in _families(names).values() for name in family)
    return list(dict.fromkeys([*filter(names_periods, names), *dummies]))


def stand_ins(
    controls: Mapping[str, pd.Series], groupings: Collection[tuple[str, ...]], stored: Stored | None
) -> StandIns:
    """A trend is its own column. Dummies such as yr2 to yr9 give the column they were made from."""
    columns = {name: column for name, column in controls.items() if names_periods(name)}
    families, unnamed, partial = _families(controls), set(), set()
    has_panel = len(groupings) > 1 and any(map(names_periods, chain(*groupings)))
    if has_panel or len(groupings) + len(columns) + len(families) < 2:
        return StandIns({}, frozenset())
    for shared, family in families.items():
        if (factor := _exclusive([controls[name] for name in family])) is None:
            continue
        if source := stored and _source(factor, stored):
            columns[source[0]] = source[1]
            if source[1].nunique() > factor.levels:
                partial.add(source[0])
        else:
            unnamed.add(name := f"{shared}_number")
            columns[name] = pd.Series(factor.codes)
    return StandIns(columns, frozenset(unnamed), frozenset(partial))


def _families(names: Iterable[str]) -> dict[str, list[str]]:
    found = defaultdict(list)
    for name in names:
        if shared := stem(name):
            found[shared].append(name)
    return {shared: family for shared, family in found.items() if len(family) > 1}


def _exclusive(dummies: list[pd.Series]) -> Factor | None:
    if any(dummy.dtype.kind not in "biuf" for dummy in dummies):
        return None
    for rows in (slice(None, None, 1 + len(dummies[0]) // _LOOK), slice(None)):
        codes = np.zeros(len(dummies[0].to_numpy()[rows]), np.int32)
        for level, dummy in enumerate((each.to_numpy()[rows] for each in dummies), 1):
            if (dummy[on := dummy != 0] != 1).any() or codes[on].any():
                return None
            codes[on] = level
    return Factor.of(codes)


def _source(factor: Factor, stored: Stored) -> tuple[str, pd.Series] | None:
    """The column that has one value per dummy, or the periods of which some have one."""
    size = len(factor.codes)
    rows = np.append(factor.per_level(np.arange(size)), np.arange(0, size, 1 + size // _LOOK))
    level, frame = factor.take(rows), stored(rows)
    for name in sorted(frame.columns.unique(), key=lambda name: not names_periods(str(name))):
        if (column := frame[name]).ndim > 1 or not isinstance(name, str):
            continue
        if (values := levels_of(column)) is None:
            continue
        if values.levels == factor.levels and level.nested_in(values) and column.notna().all():
            return name, pd.Series(column.array[factor.codes])
        finer = names_periods(name) and values.levels < 2 * factor.levels
        if finer and values.nested_in(level) and column.notna().all():
            return name, stored(np.arange(size))[name].reset_index(drop=True)
    return None


def with_stand_ins(
    table: DataTable, groupings: Iterable[tuple[str, ...]], found: StandIns
) -> tuple[DataTable, list[tuple[str, ...]]]:
    groupings = list(groupings)
    held = {name for columns in groupings for name in columns}
    for name in (name for name in found.columns if name not in held):
        plain = DataTable.of(found.columns[name].to_frame(name)).columns[name]
        table = table.assign(name, plain)
        groupings.append((name,))
    return table, groupings


def marked(adoption: Adoption | None, found: StandIns) -> Adoption | None:
    """With the columns that the user must make first."""
    if adoption is None:
        return None
    needed = tuple(name for name in (*adoption.unit, adoption.time) if name in found.unnamed)
    return replace(adoption, unmade=needed)


def dummied(found: StandIns, request: Request) -> tuple[str, ...]:
    """The columns that the model holds as stored dummies, and not as a trend."""
    slopes = {name for effect in request.spec.fixed_effects for name in effect.slopes}
    return tuple(found.columns.keys() - {*request.control_columns, *slopes, *found.partial})


def plain_controls(table: DataTable, request: Request) -> dict[str, pd.Series]:
    slopes = (name for effect in request.spec.fixed_effects for name in effect.slopes)
    return {name: table.columns[name] for name in may_stand_in([*request.control_columns, *slopes])}
