"""Joining the leads of a separate regression to a result, as its last cells."""

from __future__ import annotations

from dataclasses import fields, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from ate_pct.arrays import FloatArray, symmetric_root
from ate_pct.design.fitted import FittedRows
from ate_pct.design.leads import RowsWithLeads
from ate_pct.design.terms.layout import Grouping
from ate_pct.errors import AtePctError
from ate_pct.estimands.shares import Population
from ate_pct.estimands.small_sample import PerContrast, Refinements
from ate_pct.regression.engines import loadings as loadings_of
from ate_pct.regression.matrices import Sparse
from ate_pct.results.cells import CellEffects
from ate_pct.results.on_request import FitTests
from ate_pct.results.result import Result


def with_leads(result: Result, leads: Result) -> Result:
    """The estimates and their errors stay as they are."""
    rows, outline, facts = result._rows, result._outline, leads._outline.facts
    assert rows is not None and leads._rows is not None
    if facts.no_interval and not outline.facts.no_interval:
        raise AtePctError(f"The leads have no standard errors. {facts.no_interval} Remove leads=.")
    effects = _joined(
        result._effects, leads._effects, _loadings(rows, leads._rows, facts.no_interval)
    )
    kept = {each.name: getattr(rows, each.name) for each in fields(rows)}
    both = RowsWithLeads(**kept, leads=leads._rows)
    tests = FitTests(effects, replace(outline.facts, tests=None), both)
    facts = replace(outline.facts, tests=tests)
    outline = replace(outline, facts=facts, leads=int(effects.leads.sum()))
    return replace(result, _outline=outline, _effects=effects, _rows=both)


def _loadings(rows: FittedRows, leads: FittedRows, no_interval: str) -> FloatArray:
    """How the cells, and then the classes' counts, covary with the standardised leads."""
    model, lead, layout = leads.model, leads.model.coded("cells"), rows.layout
    if rows.kind == 0 or no_interval:  # with iid errors, the leads are independent of the effects
        return np.zeros((layout.cell.levels + layout.share_class.levels, lead.levels))
    scores = leads.residuals * model.solver_row_weights / model.row_weights
    influence = np.zeros((len(rows.mask), lead.levels))
    influence[leads.mask] = loadings_of(model) * scores[:, None]
    summed = Sparse(influence[rows.mask])
    if rows.small_sample:
        joint = rows.small_sample_sandwiches(summed, counts=True)[-1]
    else:
        joint = rows.asymptotic_sandwich(summed, lead.levels, counts=True)
    own = slice(len(rows.coef), len(rows.coef) + lead.levels)
    wanted = np.r_[rows.model.columns["cells"], own.stop : len(joint)]
    return joint[wanted, own] @ np.linalg.pinv(_root(joint[own, own]), 1e-6)


def _root(cov: FloatArray) -> FloatArray:
    return symmetric_root(np.nan_to_num(cov))


def _joined(main: CellEffects, leads: CellEffects, loadings: FloatArray) -> CellEffects:
    cells, count = len(main.tau), len(leads.tau)
    between, with_counts = np.split(loadings @ _root(leads.tau_cov), [cells])
    keys = pd.DataFrame(
        {name: [*main.keys[name], *[None] * count] for name in main.keys}, dtype=object
    )
    keys["event"] = np.append(main.keys["event"], leads.keys["event"])
    rivals = [(each, leads) for each in main.rivals] + [(main, each) for each in leads.rivals]
    second = None
    if main.small_sample and leads.small_sample:
        second = _joined(main.small_sample, leads.small_sample, loadings)
    return replace(
        main,
        names=main.names + leads.names,
        keys=keys,
        sizes=np.append(main.sizes, leads.sizes),
        clusters=np.append(main.clusters, leads.clusters),
        tau=np.append(main.tau, leads.tau),
        tau_cov=np.block([[main.tau_cov, between], [between.T, leads.tau_cov]]),
        in_target=np.append(main.in_target, np.zeros(count, bool)),
        population=_population(main, leads, with_counts),
        groupings={by: _grouping(by, each, leads) for by, each in main.groupings.items()},
        df=main.df and partial(_of_both, np.fmin, cells, main.df, leads.df),
        refinements=_refinements(main, leads),
        rivals=tuple(_joined(*pair, loadings) for pair in rivals),
        small_sample=second,
    )


def _population(main: CellEffects, leads: CellEffects, with_counts: FloatArray) -> Population:
    first, second = main.population, leads.population
    assert first is not None and second is not None
    moments = cross = None
    if first.moments is not None:
        moments = block_diag(first.moments, second.moments)
    if first.cross is not None:
        cross = block_diag(first.cross, second.cross)
        cross[: len(first.cell), len(main.tau) :] = with_counts
    cell = np.append(first.cell, second.cell + len(main.tau))
    return Population(cell, np.append(first.sizes, second.sizes), moments, cross)


def _grouping(by: str, grouping: Grouping | str, leads: CellEffects) -> Grouping | str:
    """The leads pool all cohorts and subgroups, so they have a level of event time only."""
    if isinstance(grouping, str):
        return grouping
    events = leads.keys["event"].to_numpy()
    if by != "event":
        return replace(grouping, level=np.append(grouping.level, np.full(len(events), -1)))
    shifted = np.where(grouping.level < 0, -1, grouping.level + len(events))
    return replace(
        grouping,
        level=np.append(shifted, np.arange(len(events))),
        values=pd.Index(np.append(events, grouping.values)),
        labels=(*map(str, events), *grouping.labels),
        separate_leads=tuple(events.tolist()),
    )


def _refinements(main: CellEffects, leads: CellEffects) -> Refinements:
    first, second = main.refinements, leads.refinements
    doubts = (first.doubt_of_scales, second.doubt_of_scales)
    if any(doubts):
        first = replace(first, doubt_of_scales=partial(_of_both, np.fmax, len(main.tau), *doubts))
    if first.bias is not None and second.bias is not None:
        first = replace(first, bias=np.append(first.bias, second.bias))
    if first.cluster is not None:
        first = replace(first, cluster=np.append(first.cluster, np.full(len(leads.tau), -1)))
    return first


def _of_both(
    worse: Any,
    cells: int,
    of_main: PerContrast | None,
    of_leads: PerContrast | None,
    contrasts: FloatArray,
) -> FloatArray:
    """Each regression judges its own part of a contrast, and the `worse` of the two counts."""
    found = np.full(len(contrasts), np.nan)
    for measure, part in zip(
        (of_main, of_leads), np.hsplit(np.asarray(contrasts), [cells]), strict=True
    ):
        if (used := part.any(axis=1)).any():
            found[used] = worse(found[used], measure(part[used]) if measure else 0)
    return found
