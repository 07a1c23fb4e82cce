"""What a treatment term makes of its patterns."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
import pandas as pd

from ate_pct.arrays import BoolArray, Factor, FloatArray, IntArray
from ate_pct.errors import AtePctError, Notes, did_you_mean, listing

MAX_CELLS = 5_000


@dataclass(frozen=True)
class Grouping:
    """One way to aggregate the cells."""

    level: IntArray  # per pattern; -1 where the pattern is in no level
    values: pd.Index
    labels: tuple[str, ...]  # how each value is printed
    known_shares: bool = False  # under shares="iid"
    reference: tuple[tuple[int, str], ...] = ()  # the event times left out, and their labels
    edges: tuple[int, ...] | None = None  # the bins that the regression pooled event times into
    written: Mapping[Any, Any] = field(default_factory=dict)  # by a cohort's date, its first period
    one_base: bool = True  # all cohorts are measured from the same event time
    separate_leads: tuple[int, ...] = ()  # event times estimated by a regression of their own


@dataclass(frozen=True)
class Layout:
    """Factors here have a code per pattern."""

    cell: Factor
    keys: pd.DataFrame  # a row per cell
    names: tuple[str, ...]
    in_target: BoolArray  # per cell; the others are leads
    share_class: Factor  # patterns that every grouping keeps together
    remedy: str  # for a cell that is not identified
    groupings: Mapping[str, Grouping | str] = field(default_factory=dict)  # or why there is none
    subgroup: Factor | None = None  # by= subgroups, treated cohorts, or both crossed
    subgroup_names: tuple[str, ...] = ()
    arm: Factor | None = None
    intercepts: bool = False  # the subgroups get their own
    period: Factor | None = None
    period_names: tuple[str, ...] = ()
    anticipating: BoolArray | None = None  # untreated, yet no comparison
    time: IntArray | None = None  # counted in periods
    event: FloatArray | None = None  # periods since the cohort's start; -inf if there is none


class Term(Protocol):
    treated: BoolArray  # per pattern
    excluded: dict[str, BoolArray]  # patterns that leave the sample, by reason

    def layout(self, rows: IntArray, notes: Notes) -> Layout:
        """Given how many rows of the final sample each pattern has."""
        ...


def among(selected: BoolArray, codes: IntArray) -> Factor:
    """Number the distinct `codes` of the selected patterns; the others get -1."""
    numbered = Factor.of(codes[selected])
    result = np.full(len(selected), -1, np.int32)
    result[selected] = numbered.codes
    return Factor(result, numbered.levels)


def examples(factor: Factor) -> IntArray:
    """A pattern of each level."""
    inside = np.flatnonzero(factor.codes >= 0)
    return factor.take(inside).per_level(inside)


def check_cell_count(cells: int, remedy: str) -> None:
    if cells > MAX_CELLS:
        raise AtePctError(
            f"The treatment term makes {cells:,} cells or subgroups; the limit is {MAX_CELLS:,}, "
            f"and each needs many rows. {remedy}"
        )


def find_grouping(groupings: Mapping[str, Grouping | str], by: str) -> Grouping:
    if not groupings:
        raise AtePctError(
            "These cells have no keys to aggregate by. Use effect(d, by=g) or staggered()."
        )
    if not isinstance(by, str) or by not in groupings:
        raise AtePctError(
            f"Cannot aggregate by {by!r}.{did_you_mean(by, groupings)} "
            f"Use one of: {listing(map(repr, groupings), 12)}."
        )
    grouping = groupings[by]
    if isinstance(grouping, str):
        raise AtePctError(f"Cannot aggregate by {by!r}: {grouping}.")
    return grouping
