"""The checks of a formula's fit, in memory and on Dask: of its data, and then of its design."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import chain

import pandas as pd

from ate_pct.checks.ids import Spellings, check_ids
from ate_pct.checks.missing import check_missing_values, check_singletons
from ate_pct.checks.outcome import OutcomeFacts, check_outcome
from ate_pct.checks.review import review
from ate_pct.description import Labels
from ate_pct.design.controls import categorical_controls
from ate_pct.design.losses import Losses
from ate_pct.design.panel import quoted
from ate_pct.design.request import Request
from ate_pct.design.sample import Design
from ate_pct.design.table import DataTable
from ate_pct.errors import Notes, counted, listing
from ate_pct.formula.spec import Staggered


@dataclass(frozen=True)
class DataFacts:
    """What the rows in the subset hold, before any is dropped. Each field adds up."""

    losses: Losses | None  # None if no row is lost
    ids: dict[str, Spellings]
    number_categories: dict[str, bool]  # bare controls that are categories of numbers

    @classmethod
    def of(cls, table: DataTable, request: Request, losses: Losses | None) -> DataFacts:
        term = request.spec.treatment
        groupings = [effect.columns for effect in request.spec.fixed_effects]
        groupings += request.clusters
        if isinstance(term, Staggered) and term.onset:
            groupings.append(term.onset.unit)
        names = dict.fromkeys(chain(categorical_controls(table, request), *groupings))
        # The treatment term's columns name cells, and the term checks their labels.
        ids = {n: Spellings.of(table, n) for n in names if n not in request.treatment_columns}
        controls = request.spec.control_names.columns
        return cls(losses, ids, {n: True for n in controls if _holds_numbers(table.columns[n])})


def _holds_numbers(column: pd.Series) -> bool:
    dtype = column.dtype
    if not isinstance(dtype, pd.CategoricalDtype) or dtype.ordered:
        return False
    return dtype.categories.dtype.kind in "iuf" and len(dtype.categories) > 2


def check_data(facts: DataFacts, request: Request, labels: Labels, notes: Notes) -> None:
    check_ids(facts.ids, notes, refuse=True)
    if facts.losses is not None:
        check_missing_values(facts.losses, request.spec.treatment, labels, notes)
    for name in facts.number_categories:  # pandas makes one of a folder such as year=2020/
        notes.add(
            f"{name} is a category of numbers, and gets an effect per value. For a slope, "
            f"convert it with .astype(float); if this is meant, write C({name})."
        )


def review_design(design: Design, notes: Notes, imputing: bool = False) -> None:
    """Run once the model is built, and before it is solved."""
    request, term = design.request, design.request.spec.treatment
    assert design.facts is not None
    review(design.facts, notes, request, imputing)
    outcome = OutcomeFacts(request.spec.outcome, design.outcome, request.options.poisson)
    check_outcome(outcome, notes)
    if design.singletons:
        check_singletons(design.singletons, term, design.labels, notes)
    if isinstance(term, Staggered):
        _check_period_effects_by_subgroup(design, term, notes)
        if not imputing:  # which has its own rule for rows without a comparison
            _check_pooled_rows(design, term, notes)


def _check_period_effects_by_subgroup(design: Design, term: Staggered, notes: Notes) -> None:
    assert design.facts is not None
    wanted = (*term.by, term.time)
    absorbed = any(set(wanted) <= set(each.columns) for each in design.facts.levels)
    if term.by and not absorbed and not term.method:  # a method compares within each subgroup
        notes.add(
            f"The subgroups of {listing(term.by)} share their period effects, so each is compared "
            "with the comparison units of all subgroups. If their trends may differ, absorb "
            f"{'^'.join(map(quoted, wanted))}, which compares within each."
        )


def _check_pooled_rows(design: Design, term: Staggered, notes: Notes) -> None:
    if term.bins is not None:
        notes.add("bins= assumes that a cohort's effect is the same throughout each bin.")
    units = [n for n in design.nestings if not n.mixed_cohorts and term.time not in n.columns]
    if units and (unit := max(units, key=lambda each: each.levels)).only_treated:
        notes.add(
            f"{counted(unit.only_treated, 'unit')} ({'^'.join(unit.columns)}) with post-treatment "
            "rows only: kept, and counted in the shares."
        )
