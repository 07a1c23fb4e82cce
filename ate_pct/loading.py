"""From a specification and the user's data to a request that the data can answer."""

from __future__ import annotations

import math
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from ate_pct.arrays import BoolArray
from ate_pct.design.blanks import with_blanks_kept
from ate_pct.design.build import build_model
from ate_pct.design.controls import categorical_controls
from ate_pct.design.losses import Losses, treatment_names
from ate_pct.design.onset import with_cohorts
from ate_pct.design.options import Options
from ate_pct.design.other_columns import OtherColumns
from ate_pct.design.request import Request, resolve
from ate_pct.design.rows import InMemory
from ate_pct.design.sample import settle
from ate_pct.design.source import open_source
from ate_pct.design.subset import SubsetExpression, SubsetMask
from ate_pct.design.table import DataTable
from ate_pct.design.terms.layout import Unsaid
from ate_pct.diagnostics.blank_treatment import note_blank_treatment
from ate_pct.diagnostics.coded_trends import (
    note_categories_of_numbers,
    trends_of,
    warn_of_trends_in_codes,
)
from ate_pct.diagnostics.lost_units import lost_units
from ate_pct.diagnostics.merged_ids import warn_of_merged_ids
from ate_pct.diagnostics.missing import lost_rows, warn_of_uneven_losses
from ate_pct.diagnostics.split_ids import warn_of_split_ids
from ate_pct.diagnostics.subsets import SubsetFacts
from ate_pct.errors import Notes, counted, log
from ate_pct.formula.spec import Specification, Staggered


def load(
    spec: Specification, options: Options, data: Any, notes: Notes
) -> tuple[Request, InMemory]:
    source = open_source(data)
    request = resolve(spec, options, source.names)
    log.info("Reading %s", counted(len(request.columns), "column"))
    frame = source.select(request.columns)
    notes.lines += [note for note in frame.attrs.get("notes", ()) if isinstance(note, str)]
    table = DataTable.of(frame)
    warn_of_merged_ids(
        source, table, [*grouping_columns(table, request), *request.treatment_columns], notes
    )
    if isinstance(spec.treatment, Staggered) and spec.treatment.onset:
        table, term = with_cohorts(table, spec.treatment, notes)
        spec = replace(spec, treatment=term)
    wanted = None
    if request.options.subset is not None:
        wanted = request.options.subset.rows(table)
        options = replace(options, subset=SubsetMask(wanted))
        if wanted.all():
            notes.add("subset= holds in every row, and leaves none out.")
        if isinstance(request.options.subset, SubsetExpression):
            SubsetFacts.of(request, table, whole=True).remark(request, table.labels, notes)
    _warn_of_codings(table, request, wanted, notes)
    options = with_weight_scale(options, largest_weight(table, options))
    request = resolve(spec, options, source.names)
    if options.nonpositive == "drop" or not table.complete(request.required).all():
        rows = table if wanted is None else table.take(wanted)
        request = resolve(with_blanks_kept(rows, request, notes), options, source.names)
        losses = Losses.under(request, rows)
        findings = lost_rows(losses, request.spec.treatment, table.labels)
        warn_of_uneven_losses(findings or lost_units(rows, request), notes)
        note_blank_treatment(losses, treatment_names(request.spec.treatment), notes)
    log.info("Settling the sample of %s", counted(table.rows, "row"))
    if request.options.vcov is None:  # until the solver reads the clusters from the design
        trial = InMemory(table, request)
        request = build_model(trial, settle(trial, request, Unsaid()))[0].request
    others = OtherColumns(source, table.rows, isinstance(data, pd.DataFrame))
    return request, InMemory(table, request, others)


def _warn_of_codings(
    table: DataTable, request: Request, wanted: BoolArray | None, notes: Notes
) -> None:
    note_categories_of_numbers(table.columns, request.spec, notes)
    groupings, trends = grouping_columns(table, request), trends_of(request.spec)
    if columns := {name: table.columns[name] for name in (*groupings, *trends)}:
        rows = table if wanted is None else DataTable(columns, table.labels).take(wanted)
        warn_of_split_ids(rows, groupings, notes, request.treatment_columns)
        warn_of_trends_in_codes(rows.columns, trends, notes)


def grouping_columns(table: DataTable, request: Request) -> list[str]:
    absorbed = (effect.columns for effect in request.spec.fixed_effects)
    names = chain(categorical_controls(table, request), *absorbed, *request.clusters)
    return list(dict.fromkeys(names))


def largest_weight(table: DataTable, options: Options) -> float:
    if (
        options.weights is None
        or options.frequency
        or table.columns[options.weights].dtype.kind not in "iuf"
    ):
        return 0.0
    weights = table.numbers(options.weights, "The weights")
    return float(weights.max(initial=0, where=np.isfinite(weights)))


def with_weight_scale(options: Options, largest: float) -> Options:
    """Squares of very large or very small weights would overflow or vanish."""
    exponent = math.frexp(largest)[1]
    return replace(options, weight_exponent=exponent if abs(exponent) > 10 else 0)
