"""What `loading` settles from a table in memory, in one pass over a Dask data frame."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from ate_pct.description import Labels
from ate_pct.design.adoption import find_adoption, ignores_time
from ate_pct.design.blanks import with_blanks_kept
from ate_pct.design.build import build_model, with_switching
from ate_pct.design.covariance import check_needs_no_rows
from ate_pct.design.interactions import BuiltControls
from ate_pct.design.losses import Losses, groupings_of, treatment_names
from ate_pct.design.names import names_periods
from ate_pct.design.options import Options
from ate_pct.design.request import Request, resolve
from ate_pct.design.row_sample import RowSample
from ate_pct.design.rows import InMemory
from ate_pct.design.sample import settle
from ate_pct.design.seasons import with_periods
from ate_pct.design.spells import Spells, Switching, find_spells
from ate_pct.design.stand_ins import dummied, marked, plain_controls, stand_ins, with_stand_ins
from ate_pct.design.subset import SubsetExpression
from ate_pct.design.switching import Estimation
from ate_pct.design.table import DataTable
from ate_pct.design.terms.layout import Unsaid
from ate_pct.design.unit_sample import UnitSample
from ate_pct.diagnostics.adoption import remark_on_adoption
from ate_pct.diagnostics.blank_treatment import note_blank_treatment
from ate_pct.diagnostics.coded_trends import (
    note_categories_of_numbers,
    trends_of,
    warn_of_trends_in_codes,
)
from ate_pct.diagnostics.contrasts import remark_on_term
from ate_pct.diagnostics.lost_units import lost_units
from ate_pct.diagnostics.missing import lost_rows, warn_of_uneven_losses
from ate_pct.diagnostics.subsets import SubsetFacts
from ate_pct.diagnostics.switching import remark_on_switching
from ate_pct.distributed.fitting import Previewed
from ate_pct.distributed.limits import check_request, refusal
from ate_pct.distributed.products import (
    complete,
    has_few_levels,
    products_on_dask,
    sampled_controls,
    treatment,
)
from ate_pct.distributed.source import columns_of, partitions_of
from ate_pct.distributed.spellings import Spellings, warn_of_split_spellings
from ate_pct.distributed.summing import added, total
from ate_pct.distributed.survey import MAX_PATTERNS
from ate_pct.errors import AtePctError, Notes
from ate_pct.formula.spec import Specification
from ate_pct.loading import grouping_columns, largest_weight, with_weight_scale


@dataclass(frozen=True)
class _Preview:
    losses: Losses | None  # None past the limit on patterns, which the fit then reports
    largest_weight: float
    samples: tuple[UnitSample, ...]
    rows: RowSample | None  # complete ones, if the model has controls
    spellings: dict[str, Spellings | None] = field(default_factory=dict)  # of the groupings' text

    def __add__(self, other: _Preview) -> _Preview:
        losses = self.losses and other.losses and self.losses + other.losses
        few = losses is not None and len(losses.rows) <= MAX_PATTERNS
        return _Preview(
            losses if few else None,
            max(self.largest_weight, other.largest_weight),
            tuple(ours + theirs for ours, theirs in zip(self.samples, other.samples, strict=True)),
            added(self.rows, other.rows),
            added(self.spellings, other.spellings),
        )


def preview(spec: Specification, options: Options, data: Any, notes: Notes) -> Previewed:
    subset = options.subset
    if isinstance(subset, SubsetExpression) and not subset.row_wise:
        raise refusal(
            "subset= may depend on other rows than its own",
            'Give a plain condition such as "year > 2000", filter the data frame first',
        )
    request = resolve(spec, options, list(data.columns))
    check_needs_no_rows(options)
    check_request(request)
    found = _read(data, request)
    if found is None or found.losses is None:
        return Previewed(spec, options)
    if isinstance(subset, SubsetExpression):
        facts = total(
            partitions_of(data, columns_of(request)),
            partial(_subset_facts, request),
            "Checking the subset",
        )
        facts.remark(request, Labels(), notes)
    warn_of_split_spellings(data, found.spellings, notes)
    seen = found.rows.frame if found.rows else found.losses.patterns
    warn_of_trends_in_codes(seen, trends_of(spec), notes)
    note_categories_of_numbers(seen, spec, notes)
    sample = max(found.samples, key=lambda each: each.units, default=None)
    table = DataTable.of(
        sample.frame if sample and sample.frame is not None else found.losses.patterns
    )
    if not ignores_time(spec.treatment):
        table = _with_blank_groupings(data, request, found.losses) or table
    if blanks := with_blanks_kept(table, request, notes).kept_blank:
        spec = replace(spec, kept_blank=blanks)
        request = resolve(spec, options, list(data.columns))
        found = _read(data, request)
    assert found is not None and found.losses is not None
    _refuse_blank_controls(table, request)
    losses = found.losses
    findings = lost_rows(losses, request.spec.treatment, Labels())
    if not findings and losses.lost.any():
        findings = _lost_units(data, request, found.samples)
    warn_of_uneven_losses(findings, notes)
    note_blank_treatment(losses, treatment_names(request.spec.treatment), notes)
    nonzero = {name: rows.sum() for name, rows in losses.nonzero.items()}
    products = (
        products_on_dask(data, request, found.rows, nonzero) if found.rows else BuiltControls()
    )
    if found.rows and ignores_time(request.spec.treatment):
        _remark_on_term(found.rows, request, notes)
    if sample and sample.frame is not None:
        _remark_on_timing(table, request, data, sample, notes)
    options = with_weight_scale(options, found.largest_weight)
    return Previewed(spec, options, _dummied(found.rows, request), products)


def _with_blank_groupings(data: Any, request: Request, losses: Losses) -> DataTable | None:
    """The patterns, by the groupings that have blanks. Repeats show which of those are no ids."""
    grouped = set(chain(*groupings_of(request))) - set(request.treatment_columns)
    if not (blank := [name for name, n in losses.by_column.items() if name in grouped and n.any()]):
        return None
    columns = [*request.treatment_columns, *treatment_names(request.spec.treatment), *blank]
    count = partial(_count, request, list(dict.fromkeys(columns)))
    found = total(partitions_of(data, columns_of(request)), count, "Looking at the blanks").losses
    if found is None:
        return None
    repeated = np.repeat(np.arange(len(found.rows)), found.rows.clip(max=2).astype(int))
    return DataTable.of(found.patterns.iloc[repeated].reset_index(drop=True))


def _count(request: Request, columns: list[str], partition: pd.DataFrame) -> _Preview | None:
    if not (table := _in_subset(partition, request)).rows:
        return None
    few = table.factor(columns).levels <= MAX_PATTERNS
    return _Preview(Losses.of(table, columns, columns) if few else None, 0, (), None)


def _remark_on_term(sample: RowSample, request: Request, notes: Notes) -> None:
    if has_few_levels(table := DataTable.of(sample.frame), request):
        with suppress(AtePctError):  # the fit will name it, unless these few rows are at fault
            controls = sampled_controls(table, request, sample.among)
            remark_on_term(request.spec, controls, lambda rows: pd.DataFrame(), notes)


def _dummied(sample: RowSample | None, request: Request) -> tuple[str, ...]:
    if sample is None:
        return ()
    controls = plain_controls(DataTable.of(sample.frame), request)
    found = stand_ins(controls, groupings_of(request), lambda rows: sample.frame.iloc[rows])
    return dummied(found, request)


def _read(data: Any, request: Request) -> _Preview | None:
    partitions = partitions_of(data, columns_of(request))
    return total(partitions, partial(_look, request), "Counting missing values")


def _subset_facts(request: Request, partition: pd.DataFrame) -> SubsetFacts | None:
    return SubsetFacts.of(request, DataTable.of(partition)) if len(partition) else None


def _in_subset(partition: pd.DataFrame, request: Request) -> DataTable:
    table, subset = DataTable.of(partition), request.options.subset
    return table.take(subset.rows(table)) if table.rows and subset is not None else table


def _look(request: Request, partition: pd.DataFrame) -> _Preview | None:
    if not (table := _in_subset(partition, request)).rows:
        return None
    usable = table.take(complete(table, request)) if _has_controls(request) else None
    return _Preview(
        Losses.under(request, table, request.control_columns),
        largest_weight(table, request.options),
        tuple(_samples(table, request).values()) if ignores_time(request.spec.treatment) else (),
        RowSample.of(usable) if usable and usable.rows else None,
        {
            name: None if name in request.treatment_columns else Spellings.of(table, name)
            for name in grouping_columns(table, request)
        },
    )


def _has_controls(request: Request) -> bool:
    """Under staggered(), fixed effects that are built from the treatment leave no cell."""
    absorbs = request.spec.fixed_effects and ignores_time(request.spec.treatment)
    slopes = any(effect.slopes for effect in request.spec.fixed_effects)
    return bool(request.control_columns or absorbs or slopes)


def _samples(table: DataTable, request: Request) -> dict[tuple[str, ...], UnitSample]:
    """Of the columns that place no row, these keep only where they are missing."""
    units, plain = groupings_of(request), plain_controls(table, request)
    kept = [name for name in plain if names_periods(name) or _is_dummy(plain[name])]
    columns = list(dict.fromkeys(chain(request.treatment_columns, *units, kept)))
    for name in (name for name in request.required if units and name not in columns):
        table = table.assign(name, pd.Series(np.where(table.missing(name), np.nan, 0)))
    columns = list(dict.fromkeys([*columns, *request.required]))
    return {unit: UnitSample.of(table, unit, columns) for unit in units}


def _is_dummy(column: pd.Series) -> bool:
    return bool(column.iloc[:: 1 + len(column) // 1000].dropna().isin((0, 1)).all())


def _look_at_units(request: Request, partition: pd.DataFrame) -> Any:
    return _samples(table, request) if (table := _in_subset(partition, request)).rows else None


def _lost_units(data: Any, request: Request, samples: Iterable[UnitSample]) -> list[str]:
    """A staggered design needs its units for this alone, and so reads them only now."""
    if len(groupings_of(request)) < 2:
        return []
    if not samples:
        partitions = partitions_of(data, columns_of(request))
        samples = total(partitions, partial(_look_at_units, request), "Sampling the units").values()
    sample = max(samples, key=lambda each: each.units)
    if sample.frame is None:
        return []
    return lost_units(DataTable.of(sample.frame), request, sample.is_partial)


def _refuse_blank_controls(table: DataTable, request: Request) -> None:
    for name in set(request.control_columns) - set(request.required):
        if table.missing(name).any():
            raise refusal(
                f"A control is built from {name!r}, which is blank for the never treated",
                "Absorb it after the |, fill in a code for them",
            )


def _remark_on_timing(
    table: DataTable, request: Request, data: Any, sample: UnitSample, notes: Notes
) -> None:
    if not (table := table.take(complete(table, request))).rows:
        return
    try:
        treated, cell = treatment(table, request)
    except AtePctError:  # the fit will name it, unless these few units are at fault
        return
    found = stand_ins(plain_controls(table, request), groupings_of(request), None)
    table, groupings = with_periods(*with_stand_ins(table, groupings_of(request), found), treated)
    if adoption := marked(find_adoption(table, groupings, treated, cell), found):
        remark_on_adoption(adoption, request.spec, notes)
    spells = (
        None
        if adoption and adoption.pools_cohorts
        else find_spells(table, groupings, treated, adoption)
    )
    if switching := spells and _measured(spells, data, request, sample.unit):
        certain = switching.unidentified and not sample.is_partial
        remark_on_switching(replace(switching, unidentified=certain), notes)


def _measured(
    spells: Spells, data: Any, request: Request, unit: tuple[str, ...]
) -> Switching | None:
    """From the sampled units again, now with their outcomes."""
    partitions = partitions_of(data, columns_of(request))
    sample = total(partitions, partial(_units, request, unit), "Sampling the units")
    if sample is None or sample.frame is None:
        return spells.switching
    try:
        rows = InMemory(DataTable.of(sample.frame), request)
        design, model = build_model(rows, settle(rows, request, Unsaid()))
    except AtePctError:  # the fit will name it, unless these few units are at fault
        return spells.switching
    return with_switching(design, rows, model, Estimation()).switching


def _units(request: Request, unit: tuple[str, ...], partition: pd.DataFrame) -> UnitSample | None:
    table = _in_subset(partition, request)
    return UnitSample.of(table, unit, list(table.columns)) if table.rows else None
