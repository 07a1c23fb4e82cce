"""Whether missing values take all or most of the rows of many units in one arm or cohort."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain

import numpy as np

from ate_pct.arrays import BoolArray, Factor
from ate_pct.design.adoption import find_adoption, in_time_order, pairings
from ate_pct.design.interactions import beyond_chance
from ate_pct.design.losses import groupings_of, is_most, is_uneven, treated_rows, treatment_names
from ate_pct.design.names import names_periods
from ate_pct.design.onset import switches
from ate_pct.design.request import Request
from ate_pct.design.table import DataTable
from ate_pct.design.terms import read_term
from ate_pct.design.terms.staggered import StaggeredCells
from ate_pct.diagnostics.blank_treatment import blanks_like_untreated
from ate_pct.errors import AtePctError

_FEWEST = 3  # rows, or units: fewer are lost by accident
_CHANCE = 3  # standard errors


@dataclass(frozen=True)
class _PanelRows:
    ids: tuple[str, ...]
    unit: Factor
    time: Factor
    treated: BoolArray
    missing: Mapping[str, BoolArray]
    lost: BoolArray


def lost_units(table: DataTable, request: Request, sampled: bool = False) -> list[str]:
    groupings, columns = groupings_of(request), request.treatment_columns
    if len(groupings) < 2:
        return []
    missing = {name: table.missing(name) for name in request.required if name in table.columns}
    spec, names = request.spec.treatment, treatment_names(request.spec.treatment)
    try:
        treated = treated_rows(table, request)
    except AtePctError:  # the sample stage will name it, unless the rows at fault drop out
        treated = np.ones(table.rows, bool)
    else:
        if found := blanks_like_untreated(table, groupings, treated, names):
            return found
    grouping = {*getattr(spec, "by", ()), *chain(*groupings)} & missing.keys()
    known = table.complete((set(columns) - set(getattr(spec, "by", ()))) & missing.keys())
    known &= placed_rows(table, grouping, treated)
    missing = {name: rows[known] for name, rows in missing.items() if (rows & known).any()}
    if not missing:
        return []
    table = table.take(known)
    try:
        term = read_term(spec, table.distinct(columns), table.labels)
    except AtePctError:  # the sample stage will name it, unless the rows at fault drop out
        return []
    pattern = table.factor(columns).codes
    if not isinstance(term, StaggeredCells):
        return lost_from_panel(table, groupings, term.treated[pattern], missing, sampled)
    cohort, time = columns[:2]
    units = [each for each in groupings if not {cohort, time} & set(each)]
    if not units:
        return []
    ids = max(units, key=lambda each: table.factor(each).levels)
    unit, lost = table.factor(ids), np.any(list(missing.values()), axis=0)
    rows = _PanelRows(ids, unit, table.factor([time]), term.treated[pattern], missing, lost)
    starts = term.timing.cohort[unit.per_level(pattern)]
    dates = np.unique(starts[np.isfinite(starts) & (starts > term.timing.time.min())])
    texts = term.timing.texts(dates)
    cohorts = {f"in cohort {text}": starts == g for g, text in zip(dates, texts, strict=True)}
    return list(_findings(rows, cohorts, sampled))


def placed_rows(table: DataTable, groupings: Iterable[str], treated: BoolArray) -> BoolArray:
    """Those with a level in each. Blanks on untreated rows alone are one, as a cohort's are."""

    def marks_untreated(name: str) -> bool:
        blank = table.missing(name)
        certain = not treated[blank].any() and beyond_chance(blank.sum(), 1 - treated.mean())
        return certain and not names_periods(name)

    return table.complete(name for name in groupings if not marks_untreated(name))


def lost_from_panel(
    table: DataTable,
    groupings: Sequence[tuple[str, ...]],
    treated: BoolArray,
    missing: Mapping[str, BoolArray],
    sampled: bool = False,
) -> list[str]:
    """Where no term names the cohorts. `table` holds the `placed_rows`."""
    everyone = Factor(np.zeros(table.rows, np.int32), 1)
    adoption = find_adoption(table, groupings, treated, everyone)
    pairs = [(adoption.unit, adoption.time)] if adoption else list(pairings(table, groupings))
    if not pairs:
        return []
    ids, name = max(pairs, key=lambda pair: table.factor(pair[0]).levels)
    unit, time, cohorts = table.factor(ids), table.factor([name]), {}
    if adoption and not adoption.ending and not adoption.unordered:
        time = in_time_order(table, name) or time
        first_on, example = switches(unit, time, treated)[1], time.per_level(np.arange(table.rows))
        for start in np.unique(first_on[(first_on > 0) & (first_on < time.levels)]):
            when = table.describe([name], int(example[start]))
            cohorts[f"that start at {when}"] = first_on == start
    rows = _PanelRows(ids, unit, time, treated, missing, np.any(list(missing.values()), axis=0))
    return list(_findings(rows, cohorts, sampled))


def _findings(rows: _PanelRows, cohorts: Mapping[str, BoolArray], sampled: bool) -> Iterator[str]:
    """`cohorts` mark units. The widest group is named first, and none within it after that."""
    unit, lost = rows.unit, rows.lost
    size, on = unit.totals(), unit.take(rows.treated).totals()
    gone, gone_on = unit.take(lost).totals(), unit.take(lost & rows.treated).totals()
    kinds = {
        "": gone == size,
        "most of the rows of ": 2 * gone > size,
        # Such a unit no longer compares its treated periods with its others.
        "every untreated row of ": (on > 0) & (on < size) & (gone - gone_on == size - on),
        "every treated row of ": (on > 0) & (gone_on == on),
    }
    groups = {"that are never treated": on == 0, **cohorts, "that are ever treated": on > 0}
    named = np.zeros(unit.levels, bool)
    for name, group in groups.items():
        if group.all() or not group.any() or (named & group).any():
            continue
        for kind, hit in kinds.items():
            if _are_many(hit, group) and _exceed_their_periods(rows, inside := group[unit.codes]):
                column = max(rows.missing, key=lambda each: (rows.missing[each] & inside).sum())
                yield (
                    f"{kind}{(hit & group).sum():,} of the {group.sum():,} {'sampled ' * sampled}"
                    f"values of {'^'.join(rows.ids)} {name} (missing {column})"
                )
                named |= group
                break


def _are_many(hit: BoolArray, group: BoolArray) -> bool:
    ours, hits, size = (int(np.count_nonzero(each)) for each in (hit & group, hit, group))
    rest, pooled = len(group) - size, hits / len(group)
    inside, outside = ours / size, (hits - ours) / rest
    noise = np.sqrt(pooled * (1 - pooled) * (1 / size + 1 / rest))
    many = ours >= _FEWEST and is_uneven(inside, outside, noise)
    return bool(many or is_most(inside, outside, size, rest))


def _exceed_their_periods(rows: _PanelRows, inside: BoolArray) -> bool:
    """Whether these rows are lost more often than others of the same periods."""
    time, lost = rows.time, rows.lost
    size, ours, rate = time.totals(), time.take(inside).totals(), time.take(lost).totals()
    rate, count = rate / size, (inside & lost).sum()
    variance = ours * (size - ours) / np.maximum(size - 1, 1) @ (rate * (1 - rate))
    return bool(count >= _FEWEST and count - ours @ rate > _CHANCE * np.sqrt(variance))
