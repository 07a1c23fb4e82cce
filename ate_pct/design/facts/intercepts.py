"""The sets of intercepts in a model: absorbed, written with C(), or stored as 0/1 columns."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from ate_pct.arrays import BoolArray, Factor, FloatArray, IntArray, are_binary, distinct_per_level
from ate_pct.design.time.text import is_dated_text
from ate_pct.regression.matrices import Sparse
from ate_pct.regression.model import Mixed

# A "label" is text that names periods, such as 2020m3 or Jan, and need not sort as time does.
# A "year" is a number, in a column that holds only numbers of calendar years.
Order = Literal["date", "label", "year", "number", "text", "unknown"]

# Dask does not keep the order of an effect with more levels, so none such is taken for time.
MOST_PERIODS = 2_000


@dataclass(frozen=True)
class Intercepts:
    """A grouping of the rows. Its levels are numbered in the order of their values."""

    name: str
    columns: tuple[str, ...] = ()  # of the data; none for stored dummies
    order: Order = "unknown"
    local: bool = False  # each level lies in one partition, which numbers its own levels
    combined: bool = False  # the model has effects for its columns, but not for their combinations

    @classmethod
    def within(cls, year: Intercepts, month: Intercepts) -> Intercepts:
        """The periods that two sets make together."""
        columns = tuple(dict.fromkeys((*year.columns, *month.columns)))
        order: Order = "label" if month.order == "label" else year.order
        return cls("^".join(columns), columns, order, combined=True)


Pair = tuple[Intercepts, Intercepts]


def order_of(columns: Iterable[pd.Series]) -> Order:
    """What kind of values the levels of these columns have."""
    kinds = set(map(_order_of_column, columns))
    ranked: tuple[Order, ...] = ("date", "label", "year", "number")
    return next((kind for kind in ranked if kind in kinds), "text")


def _order_of_column(column: pd.Series) -> Order:
    values: pd.Series | pd.Index = column
    if isinstance(column.dtype, pd.CategoricalDtype):
        if column.dtype.ordered:
            return "number"
        values = column.dtype.categories
    if values.dtype.kind == "M" or isinstance(values.dtype, pd.PeriodDtype):
        return "date"
    if values.dtype.kind in "iuf" and values.min() >= 1800 and values.max() <= 2100:
        return "year"
    if values.dtype.kind in "biufm":
        return "number"
    # A month or a quarter without its year reads as a period once it is given one.
    are_periods = all(
        isinstance(value, str) and (is_dated_text(value) or is_dated_text(f"{value} 2000"))
        for value in values
    )
    return "label" if are_periods else "text"


@dataclass(frozen=True)
class Overlaps:
    """Which controls are 0/1 columns, and in how many rows each two of those are both 1."""

    binary: BoolArray
    shared: FloatArray

    @classmethod
    def of(cls, controls: Mixed, plain: BoolArray) -> Overlaps:
        binary = plain.copy()
        for some in (controls[:100], controls):
            binary[binary] = are_binary(some.columns(binary))
        shared, dummies = np.zeros((len(plain), len(plain))), controls.columns(binary)
        shared[np.ix_(binary, binary)] = dummies.T @ dummies
        return cls(binary, shared)

    def __add__(self, other: Overlaps) -> Overlaps:
        return Overlaps(self.binary & other.binary, self.shared + other.shared)

    def dummy_sets(self) -> list[IntArray]:
        """The 0/1 controls, in sets whose members share no row, such as the years' dummies."""
        sizes = np.diag(self.shared)
        left = np.flatnonzero(self.binary & (sizes > 0))
        sets: list[IntArray] = []
        while len(left):
            members, clashes = left, (self.shared[np.ix_(left, left)] > 0).sum(axis=0)
            # Take out the column that overlaps with most others, until each meets only itself.
            while clashes.max() > 1:
                worst = np.lexsort((sizes[members], clashes))[-1]
                clashes = np.delete(clashes - (self.shared[members[worst], members] > 0), worst)
                members = np.delete(members, worst)
            sets.append(members)
            left = np.setdiff1d(left, members)
        return sets


def stored_intercepts(
    controls: Mixed, names: Sequence[str], sets: Iterable[IntArray]
) -> dict[Intercepts, Factor]:
    found = {}
    for members in sets:
        codes = (controls.columns(members) @ np.arange(1, len(members) + 1)).astype(np.int32)
        if len(members) == 1:
            key = Intercepts(names[members[0]], order="number")
        else:
            key = Intercepts(f"the dummies {names[members[0]]} to {names[members[-1]]}")
        found[key] = Factor(codes, len(members) + 1)
    return found


@dataclass(frozen=True)
class Nested:
    """Whether each level of one grouping lies within one level of another."""

    holds: bool
    outer: IntArray  # for each inner level, or -1; empty where partitions share no inner level

    @classmethod
    def of(cls, inner: Factor, outer: Factor, local: bool) -> Nested:
        holds = inner.nested_in(outer)
        if local or not holds:
            return cls(holds, np.zeros(0, np.int32))
        return cls(True, inner.per_level(outer.codes, absent=-1))

    def __add__(self, other: Nested) -> Nested:
        if not (self.holds and other.holds):
            return other if self.holds else self
        agree = (self.outer == other.outer) | (np.minimum(self.outer, other.outer) < 0)
        return Nested(bool(agree.all()), np.maximum(self.outer, other.outer))


@dataclass(frozen=True)
class Members:
    """How many levels of a grouping occur in each of some classes of rows."""

    found: IntArray | Sparse  # the counts, or which levels occur where partitions may share them

    @classmethod
    def of(cls, classes: Factor, grouping: Factor, local: bool) -> Members:
        if local:
            return cls(distinct_per_level(classes, grouping))
        entries = (np.ones(len(classes.codes), bool), (classes.codes, grouping.codes))
        return cls(Sparse(entries, shape=(classes.levels, grouping.levels)))

    def __add__(self, other: Members) -> Members:
        return Members(self.found + other.found)

    @property
    def counts(self) -> IntArray:
        return self.found if isinstance(self.found, np.ndarray) else np.diff(self.found.indptr)
