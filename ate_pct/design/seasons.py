"""Time that a model holds as a year and its months, quarters or weeks."""

from __future__ import annotations

import re
from itertools import chain

import pandas as pd

from ate_pct.arrays import BoolArray, crossed
from ate_pct.design.onset import switches
from ate_pct.design.table import DataTable

_YEAR, _SEASON = re.compile("year|yr", re.I), re.compile("month|quarter|qtr|week", re.I)

_Groupings = list[tuple[str, ...]]


def with_periods(
    table: DataTable, groupings: _Groupings, treated: BoolArray
) -> tuple[DataTable, _Groupings]:
    """With one column for both, named as year^month, if treatment starts within the year."""
    held = sorted(set(chain(*groupings)))
    years, seasons = (list(filter(each.fullmatch, held)) for each in (_YEAR, _SEASON))
    if not years or not seasons:
        return table, groupings
    parts = years[0], max(seasons, key=lambda name: table.factor([name]).levels)
    if not (units := [each for each in groupings if not set(each) & set(parts)]):
        return table, groupings
    unit = max(map(table.factor, units), key=lambda each: each.levels)
    year, period = table.factor(parts[:1]), table.factor(parts)
    in_years, in_periods = (crossed([unit, each]).varies(treated).any() for each in (year, period))
    if in_periods or not in_years or table.factor(parts[1:]).nested_in(year):
        return table, groupings
    last_off, first_on = switches(unit, period, treated)
    column = pd.Series(period.codes)
    # The names of months, and those of a fiscal year, do not sort as time does.
    if table.columns[parts[1]].dtype.kind not in "iuf" or (last_off >= first_on).any():
        column = column.astype("category").cat.rename_categories("period {}".format)
    kept = [each for each in groupings if not set(each) <= set(parts)]
    return table.assign(name := "^".join(parts), column), [*kept, (name,)]
