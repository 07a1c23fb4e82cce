"""leads=K: Borusyak, Jaravel and Spiess's regression of the untreated rows on K pooled leads."""

from __future__ import annotations

from copy import copy
from dataclasses import replace

import numpy as np
import pandas as pd

from ate_pct.arrays import Factor, distinct_per_level
from ate_pct.design.rows import InMemory
from ate_pct.design.sample import Design
from ate_pct.errors import AtePctError, Notes, QuietNotes
from ate_pct.estimators.regression import regress
from ate_pct.formula.spec import Staggered
from ate_pct.regression import Coded, Model, separated_rows
from ate_pct.results.fitted import fitted_result
from ate_pct.results.result import Result


def fit_leads(rows: InMemory, design: Design, model: Model, notes: Notes) -> Result | None:
    """A result whose cells are the leads, with the model's effects, controls and inference."""
    request, term = design.request, design.request.spec.treatment
    if not isinstance(term, Staggered) or not term.leads:
        return None
    event, last = design.layout.event, -1 - term.anticipation
    assert event is not None
    untreated = copy(rows)
    untreated.mask, untreated.dropped = rows.mask.copy(), {}
    untreated.drop_patterns("treated", event > last)
    if request.options.singletons == "drop" and request.spec.fixed_effects:
        untreated.drop_singletons()
    if request.options.poisson:
        others = {name: block for name, block in model.regressors.items() if name != "cells"}
        plain = replace(model, regressors=others).restricted(untreated.mask[rows.mask])
        untreated.remove("separated", separated_rows(plain, request.options.engine))
    # Waves may skip event times, so the leads are the latest ones that occur.
    seen = event[(untreated.pattern.totals() > 0) & np.isfinite(event)]
    events = np.unique(seen)[-term.leads :].astype(int)
    if len(events) < term.leads:
        raise _unidentified(term)

    first, is_lead, summary = events[0], np.isin(event, events), untreated.summarise()
    assert summary is not None
    lead = Factor(np.where(is_lead, np.searchsorted(events, event), -1), term.leads)
    layout = replace(
        design.layout,
        cell=lead,
        keys=pd.DataFrame({"event": events}),
        names=tuple(f"event={each}" for each in events),
        in_target=np.ones(term.leads, bool),
        share_class=lead,
        groupings={},
        anticipating=None,
    )
    cells = lead.take(untreated.pattern.codes)
    clusters = [distinct_per_level(cells, untreated.table.factor(k)) for k in request.clusters]
    design = replace(
        design,
        request=replace(request, spec=replace(request.spec, treatment=replace(term, bins=None))),
        treated=is_lead,
        layout=layout,
        sums=summary[0],
        cell_clusters=np.min(clusters, axis=0) if clusters else None,
    )
    model = model.restricted(untreated.mask[rows.mask])
    model = replace(model, regressors={**model.regressors, "cells": Coded(cells)})
    design, solution, fitted = regress(untreated, design, model, QuietNotes())
    if solution.omitted[solution.columns["cells"]].any():
        raise _unidentified(term)
    notes.assume("Leads are fitted separately")
    notes.add(
        f"The leads are measured from the periods before event time {first}, on "
        f"{solution.nobs:,} untreated rows. The effects are measured from all untreated periods, "
        "so the two do not form one path."
    )
    return fitted_result(design, solution, QuietNotes(), fitted, fitted.mask)


def _unidentified(term: Staggered) -> AtePctError:
    remedy = "Ask for fewer leads" if term.leads > 1 else "Add earlier periods, or remove leads="
    return AtePctError(
        f"leads={term.leads} is not identified. Each lead needs untreated rows at its event time, "
        f"and earlier periods of those units to be measured from. {remedy}."
    )
