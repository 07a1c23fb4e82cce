"""The rows of a Dask data frame, on their way to the final sample."""

from __future__ import annotations

from contextlib import ExitStack
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import pandas as pd

from ate_pct.arrays import BoolArray, FloatArray, Spread
from ate_pct.description import Labels
from ate_pct.design.panel import Nesting
from ate_pct.design.request import Request
from ate_pct.design.sample import PatternSums
from ate_pct.design.terms.layout import Term
from ate_pct.distributed import limits
from ate_pct.distributed.census import Census, Drop, Rules, nestings, take_census
from ate_pct.distributed.encoding import Encoding
from ate_pct.distributed.source import columns_of, partitions_of
from ate_pct.distributed.summing import total
from ate_pct.distributed.survey import screened, survey


class OnDask:
    """`Candidates` in partitions. A drop is recorded, and each later pass repeats it."""

    labels = Labels()

    def __init__(self, data: Any, request: Request, cleanup: ExitStack) -> None:
        self._request, self._cleanup = request, cleanup
        self._raw = partitions_of(data, columns_of(request))
        first_pass = partial(survey, request, limits.MAX_LEVELS)
        self._survey = total(self._raw, first_pass, "Reading the levels")
        self._term: Term | None = None

    @cached_property
    def rules(self) -> Rules:
        return Rules(Encoding.of(self._request, self._survey))

    @cached_property
    def partitions(self) -> Any:
        return self.rules.encoding.distribute(self._raw, self._survey, self._cleanup)

    @cached_property
    def census(self) -> Census:
        count = partial(take_census, self.rules, self._term)
        return total(self.partitions, count, "Settling the sample")

    @property
    def dropped(self) -> dict[str, int]:
        later = self.census.dropped if self._survey.rows else {}
        return {why: count for why, count in (self._survey.dropped | later).items() if count}

    def patterns(self) -> pd.DataFrame | None:
        return self.rules.encoding.patterns.frame if self._survey.rows else None

    def nonpositive(self) -> FloatArray | None:
        if not self._survey.nonpositive:
            return None
        count = partial(_nonpositive, self.rules.encoding)
        return total(self._raw, count, "Counting outcomes with no log")

    def nestings(self, term: Term) -> list[Nesting]:
        self._term = term
        return nestings(self.rules.encoding, term, self.census.panel)

    def drop_patterns(self, reason: str, patterns: BoolArray) -> None:
        self._record(Drop(reason, patterns))

    def drop_singletons(self) -> FloatArray | None:
        """A pass for each round, since dropping one can strand another."""
        encoding, before = self.rules.encoding, self.census.sums
        small = [e.columns for e in self._request.spec.fixed_effects if e.columns in encoding.small]
        while sizes := self.census.sizes:
            drops = [Drop("singleton", sizes[k] == 1, k) for k in small if (sizes[k] == 1).any()]
            if not drops and not self.census.lone_units:
                break
            if encoding.units:
                drops.append(Drop("singleton", None))
            self._record(*drops)
        return before.nobs if before and self.census.dropped.get("singleton") else None

    def summarise(self) -> tuple[PatternSums, Spread] | None:
        census = self.census
        return (census.sums, census.spread) if census.sums and census.spread else None

    def adopt(self, request: Request) -> None:
        """Take on a request that differs at most by clustering on one of the model's effects."""
        if request.clusters != self._request.clusters:
            self.__dict__.pop("census", None)
        self._request = request
        self.rules = replace(self.rules, encoding=replace(self.rules.encoding, request=request))

    def _record(self, *drops: Drop) -> None:
        self.rules = replace(self.rules, drops=(*self.rules.drops, *drops))
        self.__dict__.pop("census", None)


def _nonpositive(encoding: Encoding, partition: pd.DataFrame) -> FloatArray | None:
    sample, rows = screened(partition, encoding.request)
    if rows is None:
        return None
    return encoding.patterns.factor(sample.table).take(rows.nonpositive).totals()
