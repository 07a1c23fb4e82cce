"""The rows that the last model lost to missing values, by the groups of ``ate_pct``."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import pandas as pd

from ate_pct.arrays import BoolArray
from ate_pct.design.table import DataTable
from ate_pct.diagnostics.missing import remark_on_other_losses
from ate_pct.stata.data.dataset import Dataset
from ate_pct.stata.data.values import is_missing, to_nan
from ate_pct.stata.errors import StataError
from ate_pct.stata.estimation.design import values_of
from ate_pct.stata.estimation.estimates import StoredEstimates
from ate_pct.stata.estimation.terms import Atom, term_label
from ate_pct.stata.expressions.evaluate import Scope, selected_rows
from ate_pct.stata.state import State


def remark_on_lost_rows(estimates: StoredEstimates, state: State, groups: Sequence[str]) -> None:
    data, request = state.data, estimates.request
    effects = [effect.factors for effect in request.effects]
    terms = [*request.terms, *request.endogenous, *request.instruments, *request.clusters, *effects]
    atoms = [request.outcome, *(atom for term in terms for atom in term)]
    names = [*groups, *(atom.name for atom in atoms if not atom.operators)]
    names = [name for name in dict.fromkeys(names) if name in data.variables]
    used = data.samples.get(estimates)
    if used is None or used.all():
        return
    try:
        rows = selected_rows(estimates.line, state)
    except StataError:  # its variables have gone
        return
    if used[rows].sum() < used.sum():  # the data has changed
        return
    columns, placed = {name: data[name][rows] for name in names}, np.ones(len(rows), bool)
    for atom in (atom for atom in atoms if atom.operators and atom.name in data.variables):
        with suppress(StataError):  # as for a lag, once the rows are out of order
            columns[term_label((atom,))] = values_of(atom, data)[rows]
            placed &= ~_at_the_panels_edge(atom, data)[rows]
    if weight := estimates.line.weight:
        with suppress(StataError):
            columns.setdefault(weight, Scope(state, rows).column(weight))
    frame = pd.DataFrame({n: to_nan(c) if c.dtype == np.float64 else c for n, c in columns.items()})
    complete = DataTable.of(frame).complete(frame)
    if not (lost := ~used[rows] & ~complete & placed).any():
        return
    frame = frame[used[rows] | lost].reset_index(drop=True)
    factors = [term for term in request.terms if len(term) == 1 and term[0].is_factor]
    intercepts = {atom.name: None for term in (*factors, *effects) for atom in term}
    held = [name for name in intercepts if name in names and name not in groups]
    remark_on_other_losses(
        frame, groups, held, state.notes, "state it in the `if` of the regression"
    )


def _at_the_panels_edge(atom: Atom, data: Dataset) -> BoolArray:
    """The periods in which no unit has this lag or lead, which lose no group more than another."""
    time = data.factor([data.panel.time])
    return (time.take(~is_missing(values_of(atom, data))).totals() == 0)[time.codes]
