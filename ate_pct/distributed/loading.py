"""What `fitting.load` settles from a table in memory, from passes over a Dask data frame."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ate_pct.checks.formulas import DataFacts, check_data
from ate_pct.checks.ids import Spellings
from ate_pct.checks.subsets import NamedTexts, check_texts
from ate_pct.description import Labels
from ate_pct.design.blanks import with_blanks_kept
from ate_pct.design.losses import Losses
from ate_pct.design.options import Options
from ate_pct.design.request import Request, resolve
from ate_pct.design.screening import largest_weight, with_weight_scale
from ate_pct.design.subset import SubsetExpression
from ate_pct.design.table import DataTable
from ate_pct.distributed.limits import check_request, refusal
from ate_pct.distributed.source import columns_of, partitions_of
from ate_pct.distributed.summing import added, total
from ate_pct.distributed.survey import MAX_PATTERNS
from ate_pct.errors import Notes
from ate_pct.formula.spec import Specification


@dataclass(frozen=True)
class _Patterns:
    """Rows per pattern, or None once there are too many patterns to list."""

    losses: Losses | None

    def __add__(self, other: _Patterns) -> _Patterns:
        losses = self.losses and other.losses and self.losses + other.losses
        return _Patterns(losses if losses and len(losses.rows) <= MAX_PATTERNS else None)


@dataclass(frozen=True)
class _FirstLook:
    facts: DataFacts
    patterns: _Patterns
    largest_weight: float

    @classmethod
    def of(cls, request: Request, table: DataTable) -> _FirstLook:
        patterns = _Patterns(Losses.under(request, table))
        facts = DataFacts.of(table, request, None)
        return cls(facts, patterns, largest_weight(table, request.options))

    def __add__(self, other: _FirstLook) -> _FirstLook:
        largest = max(self.largest_weight, other.largest_weight)
        return _FirstLook(added(self.facts, other.facts), self.patterns + other.patterns, largest)


def load_distributed(spec: Specification, options: Options, data: Any, notes: Notes) -> Request:
    request = resolve(spec, options, list(data.columns))
    check_request(request)
    if isinstance(subset := request.options.subset, SubsetExpression):
        _check_subset(subset, data, notes)
    found = _over_subset(data, request, partial(_FirstLook.of, request), "Counting missing values")
    if found is None or found.patterns.losses is None:  # the sample stage says why
        return request
    blank = [name for name, rows in found.patterns.losses.by_column.items() if rows.any()]
    spec = with_blanks_kept(request, blank, partial(_distinct_rows, data, request), notes)
    request = resolve(spec, with_weight_scale(options, found.largest_weight), list(data.columns))
    if spec.kept_blank:
        found = _over_subset(data, request, partial(_FirstLook.of, request), "Counting again")
    _check_blank_controls(request, found.patterns.losses)
    ids = {
        name: _over_subset(data, request, partial(Spellings.of, name=name, numbers=True), "Ids")
        if each.values and each.has_numbers  # text in some partitions, and numbers in others
        else each
        for name, each in found.facts.ids.items()
    }
    facts = replace(found.facts, losses=found.patterns.losses, ids=ids)
    check_data(facts, request, Labels(), notes)
    return request


def _over_subset(
    data: Any, request: Request, statistic: Callable[[DataTable], Any], stage: str
) -> Any:
    in_subset = partial(_in_subset, request, statistic)
    return total(partitions_of(data, columns_of(request)), in_subset, stage)


def _in_subset(
    request: Request, statistic: Callable[[DataTable], Any], partition: pd.DataFrame
) -> Any:
    table, subset = DataTable.of(partition), request.options.subset
    if table.rows and subset is not None:
        table = table.take(subset.rows(table))
    return statistic(table) if table.rows else None


def _check_subset(subset: SubsetExpression, data: Any, notes: Notes) -> None:
    if not subset.row_wise:
        raise refusal(
            "subset= may depend on other rows than its own",
            'Give a plain condition such as "year > 2000", filter the data frame first',
        )
    if subset.texts:
        partitions = partitions_of(data, subset.columns)
        if texts := total(partitions, partial(_texts, subset), "Checking the subset"):
            check_texts(texts, "The subset", notes)


def _texts(subset: SubsetExpression, partition: pd.DataFrame) -> NamedTexts | None:
    return NamedTexts.of(subset, DataTable.of(partition)) if len(partition) else None


def _distinct_rows(data: Any, request: Request, columns: list[str]) -> DataTable | None:
    """Each combination of these columns, twice if several rows have it."""
    found = _over_subset(data, request, partial(_count, columns), "Looking at the blanks").losses
    if found is None:
        return None
    repeated = np.repeat(np.arange(len(found.rows)), found.rows.clip(max=2).astype(int))
    return DataTable.of(found.patterns.iloc[repeated].reset_index(drop=True))


def _count(columns: list[str], table: DataTable) -> _Patterns:
    few = table.factor(columns).levels <= MAX_PATTERNS
    return _Patterns(Losses.of(table, columns, columns) if few else None)


def _check_blank_controls(request: Request, losses: Losses) -> None:
    for name in request.control_columns:
        blank_cohort = name in losses.patterns and losses.patterns[name].hasnans
        if name in request.spec.kept_blank or (name not in request.required and blank_cohort):
            raise refusal(
                f"A control is built from {name!r}, which is blank for the never treated",
                "Absorb it after the |, fill in a code for them",
            )
