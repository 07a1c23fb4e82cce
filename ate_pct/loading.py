"""From a specification and the user's data to a request that the data can answer."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from ate_pct.checks.formulas import DataFacts, check_data
from ate_pct.checks.subsets import NamedTexts, check_texts
from ate_pct.design.blanks import with_blanks_kept
from ate_pct.design.losses import Losses
from ate_pct.design.onset import with_cohorts
from ate_pct.design.options import Options
from ate_pct.design.request import Request, resolve
from ate_pct.design.rows import InMemory
from ate_pct.design.screening import largest_weight, with_weight_scale
from ate_pct.design.source import open_source
from ate_pct.design.subset import SubsetExpression, SubsetMask
from ate_pct.design.table import DataTable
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
    if isinstance(spec.treatment, Staggered) and spec.treatment.onset:
        table, term = with_cohorts(table, spec.treatment, notes)
        spec = replace(spec, treatment=term)
    in_subset = table
    if (subset := request.options.subset) is not None:
        wanted = subset.rows(table)
        options, in_subset = replace(options, subset=SubsetMask(wanted)), table.take(wanted)
        if wanted.all():
            notes.add("subset= holds in every row, and leaves none out.")
        if isinstance(subset, SubsetExpression):
            check_texts(NamedTexts.of(subset, table), "The subset", notes)
    options = with_weight_scale(options, largest_weight(table, options))
    request, losses = resolve(spec, options, source.names), None
    blank = [name for name in request.required if in_subset.missing(name).any()]
    if blank or options.nonpositive == "drop":
        spec = with_blanks_kept(request, blank, lambda columns: in_subset, notes)
        request = resolve(spec, options, source.names)
        losses = Losses.under(request, in_subset)
    check_data(DataFacts.of(in_subset, request, losses), request, table.labels, notes)
    log.info("Settling the sample of %s", counted(table.rows, "row"))
    return request, InMemory(table, request)
