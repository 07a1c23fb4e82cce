"""staggered(d, time, unit=id): each unit's cohort, from the few rows that decide it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import dask
import dask.dataframe
import numpy as np
import pandas as pd

from ate_pct.arrays import Factor, IntArray
from ate_pct.design.onset import with_cohorts
from ate_pct.design.options import Options
from ate_pct.design.request import resolve
from ate_pct.design.table import DataTable
from ate_pct.design.time.periods import read_timing
from ate_pct.distributed.keys import TEXT, WHOLE, as_keys, span
from ate_pct.distributed.limits import check_request, refusal
from ate_pct.distributed.source import partitions_of
from ate_pct.distributed.summing import total
from ate_pct.distributed.survey import MAX_PATTERNS, KeyLevels
from ate_pct.errors import AtePctError, Notes, QuietNotes
from ate_pct.formula.spec import Specification, Staggered


def with_cohort_column(
    spec: Specification, options: Options, data: Any, notes: Notes
) -> tuple[Specification, Any]:
    """The specification and the data, unchanged unless the cohorts must be derived."""
    term = spec.treatment
    if not isinstance(term, Staggered) or term.onset is None:
        return spec, data
    request = resolve(spec, options, list(data.columns))
    check_request(request)
    units, states = term.onset.unit, (term.time, term.onset.treatment)
    needed = partitions_of(data, list(dict.fromkeys((*states, *units))))
    found = total(needed, partial(_look, states, units), "Reading the periods")
    cohorts = None
    if found is not None:
        if (patterns := found.levels.frame) is None:
            raise refusal(
                f"{' and '.join(states)} take over {MAX_PATTERNS:,} combinations of values",
                "Check that the treatment is 0/1, use coarser periods",
            )
        # Refuses a treatment that is not binary, for which every row would be kept.
        each_alone = patterns.assign(**dict.fromkeys(units, np.arange(len(patterns))))
        _, term, _ = with_cohorts(DataTable.of(each_alone), term, QuietNotes())
        dates = patterns[term.time]
        order = Factor.of(
            read_timing(term, pd.DataFrame({term.cohort: dates, term.time: dates})).time
        )
        types = {name: TEXT if found.not_whole[name] else WHOLE for name in units}
        rule = _Rule(
            found.levels, types, order.codes, DataTable.of(patterns).factor(states[1:]).codes
        )
        ends = total(needed, rule.ends, "Finding the start of treatment")
        rows = patterns.iloc[ends.pattern].reset_index(drop=True)
        deciding = DataTable.of(pd.concat([rows, ends.units], axis=1))
        table, term, _ = with_cohorts(deciding, term, notes)
        first = table.factor(units).per_level(np.arange(table.rows))
        cohorts = _Cohorts(rule, ends.units.iloc[first], table.columns[term.cohort].array[first])
    shared, attach = dask.delayed(cohorts, traverse=False), dask.delayed(partial(_attach, term))
    partitions = [attach(shared, part) for part in partitions_of(data, request.columns)]
    # The partitions have their own types, for which these stand in.
    meta = pd.DataFrame(columns=[*request.columns, term.cohort], dtype=float)
    data = dask.dataframe.from_delayed(partitions, meta, verify_meta=False)
    return replace(spec, treatment=term), data


@dataclass(frozen=True)
class _Periods:
    levels: KeyLevels  # of the time and the treatment
    not_whole: dict[str, int]  # for each of the unit's columns, in how many partitions


def _complete(partition: pd.DataFrame, names: list[str]) -> tuple[DataTable, Any]:
    table = DataTable.of(partition[names])
    complete = table.complete(names)
    return table.take(complete), complete


def _look(
    states: tuple[str, str], units: tuple[str, ...], partition: pd.DataFrame
) -> _Periods | None:
    table, complete = _complete(partition, list(partition.columns))
    if not table.rows:
        return None
    not_whole = {name: int(span(partition[name].array[complete]) is None) for name in units}
    return _Periods(KeyLevels.of(table, states, MAX_PATTERNS), not_whole)


@dataclass(frozen=True)
class _Rule:
    levels: KeyLevels
    key_types: dict[str, str]
    period: IntArray  # of each level, in the order of time
    state: IntArray

    def read(self, partition: pd.DataFrame, *also: str) -> tuple[DataTable, Any, pd.DataFrame]:
        """The rows that have a unit and `also` these columns, where they are, and their units."""
        table, complete = _complete(partition, list(dict.fromkeys([*also, *self.key_types])))
        types = self.key_types.items()
        keys = {name: as_keys(partition[name].array[complete], dtype) for name, dtype in types}
        return table, complete, pd.DataFrame(keys)

    def ends(self, partition: pd.DataFrame) -> _Ends | None:
        assert self.levels.frame is not None
        table, _, units = self.read(partition, *self.levels.frame)
        return self.reduced(units, self.levels.factor(table).codes) if table.rows else None

    def reduced(self, units: pd.DataFrame, pattern: IntArray) -> _Ends:
        """A unit's first and last row in each state, and a row of every period."""
        unit = DataTable.of(units).factor(list(units))
        spell = 2 * unit.codes.astype(np.int64) + self.state[pattern]
        order = np.argsort(spell * len(self.period) + self.period[pattern])
        edge = np.flatnonzero(np.diff(spell[order]))
        examples = Factor.of(pattern).per_level(np.arange(len(pattern)))
        kept = np.union1d(order[np.concatenate([[0, -1], edge, edge + 1])], examples)
        return _Ends(self, units.iloc[kept].reset_index(drop=True), pattern[kept])


@dataclass(frozen=True)
class _Ends:
    rule: _Rule
    units: pd.DataFrame
    pattern: IntArray

    def __add__(self, other: _Ends) -> _Ends:
        units = pd.concat([self.units, other.units], ignore_index=True)
        return self.rule.reduced(units, np.concatenate([self.pattern, other.pattern]))


@dataclass(frozen=True)
class _Cohorts:
    rule: _Rule
    units: pd.DataFrame
    values: Any


def _attach(term: Staggered, cohorts: _Cohorts | None, partition: pd.DataFrame) -> pd.DataFrame:
    if isinstance(partition, AtePctError):
        raise partition
    if cohorts is None:  # no row is complete, and the fit will say so
        return partition.assign(**{term.cohort: partition[term.time]})
    table, complete, units = cohorts.rule.read(partition)
    position = np.full(len(partition), -1)
    if table.rows:
        known = cohorts.units.assign(**{term.cohort: np.arange(len(cohorts.units))})
        position[complete] = units.merge(known, how="left")[term.cohort].fillna(-1)
    values = cohorts.values
    values = values.to_numpy() if values.dtype.kind in "biuf" else values
    cohort = pd.api.extensions.take(values, position, allow_fill=True)
    return partition.assign(**{term.cohort: cohort})
