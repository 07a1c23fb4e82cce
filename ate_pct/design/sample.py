"""The sample rules in their order, for rows in memory and on Dask alike."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np
import pandas as pd

from ate_pct.arrays import BoolArray, Factor, FloatArray, IntArray, Spread
from ate_pct.description import Labels, describe_dropped
from ate_pct.design.facts import ModelFacts
from ate_pct.design.losses import Losses
from ate_pct.design.panel import Nesting, check_cohorts
from ate_pct.design.request import Request
from ate_pct.design.screening import empty_sample, nonpositive_outcome
from ate_pct.design.terms import read_term
from ate_pct.design.terms.layout import Layout, Term
from ate_pct.design.terms.staggered import StaggeredCells
from ate_pct.errors import AtePctError, Notes
from ate_pct.formula.spec import Staggered


@dataclass(frozen=True)
class PatternSums:
    """The final sample's counts and weights, per pattern."""

    nobs: FloatArray
    weight: FloatArray
    squared_weight: FloatArray  # summed over observations, of which an fweight counts several

    @classmethod
    def of(cls, pattern: Factor, weights: FloatArray | None, frequency: bool) -> PatternSums:
        weight = pattern.totals(weights)
        if weights is None or frequency:
            return cls(weight, weight, weight)
        return cls(pattern.totals(), weight, pattern.totals(weights**2))

    def __add__(self, other: PatternSums) -> PatternSums:
        return PatternSums(
            self.nobs + other.nobs,
            self.weight + other.weight,
            self.squared_weight + other.squared_weight,
        )


class Candidates(Protocol):
    """The rows that `screen` has left in, wherever they are."""

    labels: Labels

    @property
    def dropped(self) -> dict[str, int]: ...
    def patterns(self) -> pd.DataFrame | None: ...  # None if no row is left
    def nonpositive(self) -> FloatArray | None: ...  # outcomes with no log, per pattern
    def nestings(self, term: Term) -> list[Nesting]: ...
    def drop_patterns(self, reason: str, patterns: BoolArray) -> None: ...
    def drop_singletons(self) -> FloatArray | None: ...  # if any go, the nobs before, per pattern
    def summarise(self) -> tuple[PatternSums, Spread] | None: ...


@dataclass(frozen=True)
class Design:
    """What is known of the final sample, apart from its rows."""

    request: Request
    treated: BoolArray  # per pattern
    layout: Layout
    sums: PatternSums
    outcome: Spread
    nestings: list[Nesting]
    dropped: dict[str, int]
    labels: Labels
    singletons: Losses | None = None
    cohort: Factor | None = None  # of each pattern, under staggered()
    # Known once the model's columns are built:
    control_names: tuple[str, ...] = ()
    # Of the covariates' blocks.
    slope_names: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    cell_clusters: IntArray | None = None
    facts: ModelFacts | None = None
    untreated_mean: float | None = None  # of the outcome in levels


def settle(rows: Candidates, request: Request, notes: Notes) -> Design:
    treatment = request.spec.treatment
    if (patterns := rows.patterns()) is None:
        raise empty_sample(rows.dropped)
    term = read_term(treatment, patterns, rows.labels)
    if (counts := rows.nonpositive()) is not None:
        raise nonpositive_outcome(request, int(counts @ term.treated), int(counts @ ~term.treated))
    if isinstance(treatment, Staggered):
        assert isinstance(term, StaggeredCells)
        check_cohorts(rows.nestings(term), treatment, term.timing)
    for reason, excluded in term.excluded.items():
        if excluded.any():
            rows.drop_patterns(reason, excluded)
    before = None
    if request.options.singletons == "drop" and request.spec.fixed_effects:
        before = rows.drop_singletons()
    if (summary := rows.summarise()) is None:
        raise empty_sample(rows.dropped)
    (sums, spread), dropped = summary, rows.dropped
    try:
        layout = term.layout(sums.nobs.astype(np.int64), notes)
    except AtePctError as error:
        if not dropped:
            raise
        raise AtePctError(f"{error} (Rows dropped: {describe_dropped(dropped)}.)") from None
    nestings = rows.nestings(term) if isinstance(treatment, Staggered) else []
    design = Design(request, term.treated, layout, sums, spread, nestings, dropped, rows.labels)
    if isinstance(term, StaggeredCells):
        # A start after the last period is no start.
        starts = np.minimum(term.timing.cohort, term.timing.time.max() + 1)
        design = replace(design, cohort=Factor.of(starts.astype(np.int64)))
    if before is None:
        return design
    lone = before - sums.nobs
    return replace(design, singletons=Losses(patterns, before, lone, {}).take(before > 0))
