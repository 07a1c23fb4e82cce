"""Checks of a staggered design against the units and periods that the model holds fixed."""

from __future__ import annotations

import keyword
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ate_pct.arrays import Factor, IntArray, crossed, picked, table_of
from ate_pct.design.request import Request
from ate_pct.design.table import DataTable
from ate_pct.design.terms.staggered import StaggeredCells
from ate_pct.design.time.periods import Timing
from ate_pct.errors import AtePctError, counted
from ate_pct.formula.spec import Staggered


@dataclass(frozen=True)
class Nesting:
    """How cohorts and periods lie in one set of intercepts."""

    columns: tuple[str, ...]
    absorbed: bool
    levels: int
    mixed_cohorts: int  # levels that hold several cohorts
    mixed_times: int
    only_treated: int  # levels with no untreated row
    side_by_side: int  # levels that hold several cohorts in one period, as no unit does
    example: str = ""  # of a level with several cohorts

    def __add__(self, other: Nesting) -> Nesting:
        """Join the counts of two sets of rows that share no level."""
        return replace(
            self,
            levels=self.levels + other.levels,
            mixed_cohorts=self.mixed_cohorts + other.mixed_cohorts,
            mixed_times=self.mixed_times + other.mixed_times,
            only_treated=self.only_treated + other.only_treated,
            side_by_side=self.side_by_side + other.side_by_side,
        )


def intercept_columns(categorical: Iterable[str], request: Request) -> dict[tuple[str, ...], bool]:
    """The groupings that have their own intercepts, and whether each is absorbed."""
    controls: dict[tuple[str, ...], bool] = {(name,): False for name in categorical}
    return controls | {e.columns: True for e in request.spec.fixed_effects if e.intercept}


def nesting(
    columns: tuple[str, ...],
    absorbed: bool,
    factor: Factor,
    pattern: IntArray,
    term: StaggeredCells,
    table: DataTable | None = None,
) -> Nesting:
    """`pattern` gives each row's pattern in `term`, and `table` the values for an example."""
    cohort = np.unique(term.timing.cohort, return_inverse=True)[1]
    time, level = Factor.of(term.timing.time), factor
    if factor.levels * len(cohort) < len(pattern):
        codes, pattern = np.nonzero(table_of(factor, Factor(pattern, len(cohort))))
        level = Factor(codes, factor.levels)

    # Sorted by cohort and time, the two ends of a level tell all about one with a single cohort.
    order = np.lexsort((time.codes, cohort))
    rank = picked(np.argsort(order).astype(np.int32), pattern)
    first, last = order[-level.largest(-rank, 1 - len(order))], order[level.largest(rank, 0)]
    mixed = cohort[first] != cohort[last]
    mixed_times, untreated = time.codes[first] != time.codes[last], ~term.treated[first]
    side_by_side, example = 0, ""
    if mixed.any():
        rows = mixed[level.codes]
        level, pattern = level.take(rows), pattern[rows]
        mixed_times |= level.varies(time.codes[pattern])
        untreated[level.codes[~term.treated[pattern]]] = True
        visit = crossed([level, time.take(pattern)])
        shared = visit.varies(cohort[pattern])
        side_by_side = len(np.unique(visit.per_level(level.codes)[shared]))
        if table is not None:
            example = table.describe(columns, int(np.argmax(factor.codes == np.argmax(mixed))))
    cohorts, times, treated = (int(each.sum()) for each in (mixed, mixed_times, ~untreated))
    return Nesting(columns, absorbed, factor.levels, cohorts, times, treated, side_by_side, example)


def check_cohorts(nestings: Sequence[Nesting], spec: Staggered, timing: Timing) -> None:
    """Run before cohorts are dropped, which could hide a unit that changes cohort."""
    if spec.onset is not None:
        return
    candidates = [each for each in nestings if each.mixed_times and spec.time not in each.columns]
    if not any(not each.mixed_cohorts and spec.cohort not in each.columns for each in candidates):
        _check_order(nestings, spec, timing)
    units = [each for each in candidates if each.absorbed or not each.side_by_side]
    unit = max(units, key=lambda each: each.levels, default=None)
    if unit is None or not unit.mixed_cohorts:
        return
    # Cohort effects excuse a region that holds several cohorts, but not a unit that changes.
    if not unit.side_by_side or all(each.mixed_cohorts for each in candidates):
        name, example = "^".join(unit.columns), unit.example and f", such as {unit.example}"
        values = set(timing.cohort.tolist())
        remedy = (
            f"If it is a 0/1 treatment, write {onset_call(spec.cohort, spec.time, unit.columns)}."
            if values <= {0, 1, np.inf}
            else "Give all rows of a unit its first treated period."
        )
        if unit.side_by_side:
            remedy += f" If {name} is not the unit, absorb the unit or the cohort."
        raise AtePctError(
            f"The cohort changes within a unit: {spec.cohort!r} takes several values in "
            f"{counted(unit.mixed_cohorts, 'level')} of {name}{example}. {remedy}"
        )


def _check_order(nestings: Sequence[Nesting], spec: Staggered, timing: Timing) -> None:
    """Whether cohort and time are swapped, given that no absorbed unit shows otherwise."""
    cohorts, times = np.unique(timing.cohort), np.unique(timing.time)
    # Periods are never blank, though those that count from 0 may have had 0 read as never.
    if np.isinf(cohorts).any() and 1 not in cohorts:
        return
    remedy = f"The cohort comes first: staggered({quoted(spec.time)}, {quoted(spec.cohort)})."
    for each in nestings:
        fixed_time = each.mixed_cohorts and not each.mixed_times
        if fixed_time and spec.time not in each.columns and each.levels > len(times):
            raise AtePctError(
                f"The arguments of staggered() are swapped: within {'^'.join(each.columns)}, the "
                f"time {spec.time!r} never changes, and the cohort {spec.cohort!r} does. {remedy}"
            )


def onset_call(treatment: str, time: str, unit: Sequence[str], *options: str) -> str:
    arguments = [quoted(treatment), quoted(time), f"unit={quoted_list(unit)}", *options]
    return f"staggered({', '.join(arguments)})"


def quoted(name: str) -> str:
    """A column's name as a formula spells it, in backticks if it needs them."""
    return name if name.isidentifier() and not keyword.iskeyword(name) else f"`{name}`"


def quoted_list(names: Sequence[str]) -> str:
    return quoted(names[0]) if len(names) == 1 else f"[{', '.join(map(quoted, names))}]"
