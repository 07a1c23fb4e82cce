"""The groups of ``ate_pct``, checked against the rest of the last model."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import chain

import numpy as np
import pandas as pd

from ate_pct.arrays import Factor, FloatArray, IntArray
from ate_pct.checks.ids import IN_STATA, Spellings, check_ids
from ate_pct.checks.missing import check_unused_rows
from ate_pct.checks.outcome import check_outcome
from ate_pct.design.facts.intercepts import Intercepts
from ate_pct.design.table import DataTable
from ate_pct.postestimation.rebuilt import (
    Rebuilt,
    are_groups,
    check_constant,
    model_of,
    review_rebuilt,
)
from ate_pct.regression import Absorbed
from ate_pct.stata.data.dataset import Dataset
from ate_pct.stata.data.values import to_nan
from ate_pct.stata.errors import StataError
from ate_pct.stata.estimation.design import values_of
from ate_pct.stata.estimation.estimates import StoredEstimates
from ate_pct.stata.estimation.request import Estimator
from ate_pct.stata.estimation.sample import groups, offset_of
from ate_pct.stata.estimation.terms import Term, term_label
from ate_pct.stata.expressions.evaluate import selected_rows, weighted_rows
from ate_pct.stata.state import State


def review_estimates(
    estimates: StoredEstimates, state: State, names: Sequence[str], rows: IntArray
) -> Rebuilt | None:
    """Check a model before ``ate_pct`` uses it, and return the model rebuilt from the data.

    Returns None if the variables `names` are not indicators of groups in these rows.
    """
    data, notes = state.data, state.notes
    if estimates.evidence is not None:
        check_outcome(estimates.evidence, notes)
    check_ids(_ids(estimates.request, data, rows), notes, refuse=False, remedies=IN_STATA)
    _check_losses(estimates, state, names)
    indicators = np.column_stack([data.numeric(name)[rows] for name in names])
    if not len(rows) or not are_groups(indicators):
        return None
    rebuilt, request = _rebuild(estimates, state, names, indicators, rows), estimates.request
    if not request.constant and not rebuilt.intercepts:
        regressors = np.column_stack([indicators, rebuilt.model.dense("controls")])
        if not check_constant(regressors, "remove noconstant", notes):
            rebuilt = replace(rebuilt, complete=False)
    review_rebuilt(rebuilt, notes)
    return rebuilt


def _rebuild(
    estimates: StoredEstimates,
    state: State,
    names: Sequence[str],
    indicators: FloatArray,
    rows: IntArray,
) -> Rebuilt:
    """Rebuild the model from the data, without terms whose variables have been dropped."""
    data, request, line = state.data, estimates.request, estimates.line
    terms = [term for term in request.terms if _only_intercepts(term, names)]
    terms += [effect.factors for effect in request.effects if effect.intercept]
    fixed, clusters = _groupings(terms, data, rows), _groupings(request.clusters, data, rows)
    random = _groupings([request.panel], data, rows) if request.family == "random" else {}
    others, all_found = _other_regressors(estimates, data, names, rows)
    controls = np.column_stack([np.empty((len(rows), 0)), *others.values()])
    outcome, weights, offset = _outcome(request, data, rows), None, None
    with suppress(StataError):
        kept, given = weighted_rows(line, state, rows)
        weights = given if line.weight and len(kept) == len(rows) else None
    if request.offset is not None and _present((request.offset,), data):
        offset = offset_of(request, data, rows)
    model = model_of(indicators, controls, fixed, outcome, weights, line.weight_kind == "fweight")
    slopes = _absorbed_slopes(request, data, rows)
    complete = (
        request.family in ("linear", "poisson")
        and slopes is not None
        and all_found
        and len(fixed) == len(set(map(term_label, terms)))
        and len(clusters) == len(request.clusters)
        and outcome is not None
        and bool(line.weight) == (weights is not None)
        and (request.offset is None) == (offset is None)
        and (model.row_weights.sum() if model.frequency else model.rows) == estimates.nobs
    )
    rebuilt = Rebuilt(
        names,
        replace(model, absorbed=(*model.absorbed, *(slopes or ()))),
        list(others),
        random | fixed,
        list(clusters.values()),
        request.leverage or int(request.robust or bool(request.clusters)),
        complete,
        request.family == "poisson",
        offset,
    )
    endogenous = list(map(term_label, request.endogenous))
    return rebuilt.with_instruments(endogenous, _instruments(request, data, rows))


def _absorbed_slopes(request: Estimator, data: Dataset, rows: IntArray) -> list[Absorbed] | None:
    """The model's absorbed slopes; None if the data no longer give their values."""
    found = []
    for effect in (effect for effect in request.effects if effect.slopes):
        if not _present((*effect.factors, *effect.slopes), data):
            return None
        try:
            slopes = tuple(to_nan(values_of(atom, data)[rows]) for atom in effect.slopes)
            found.append(Absorbed(groups(effect.factors, data, rows), False, slopes))
        except StataError:  # as for a lag, once the rows are out of order
            return None
    return None if any(np.isnan(each.slopes).any() for each in found) else found


def _groupings(terms: Sequence[Term], data: Dataset, rows: IntArray) -> dict[Intercepts, Factor]:
    found = {}
    for term in (term for term in terms if _present(term, data)):
        columns = tuple(atom.name for atom in term)
        is_text = all(data.variables[name].storage == "str" for name in columns)
        key = Intercepts("#".join(columns), columns, "text" if is_text else "number")
        with suppress(StataError):  # as for a lag, once the rows are out of order
            found[key] = groups(term, data, rows)
    return found


def _check_losses(estimates: StoredEstimates, state: State, names: Sequence[str]) -> None:
    used = state.data.samples.get(estimates)
    if used is None or used.all():
        return
    with suppress(StataError):  # the variables of its `if` have gone
        rows = selected_rows(estimates.line, state)
        if used[rows].sum() == used.sum():  # or else the data has changed
            indicators = np.column_stack([state.data.numeric(name)[rows] for name in names])
            check_unused_rows(names, indicators, used[rows], state.notes)


def _ids(request: Estimator, data: Dataset, rows: IntArray) -> dict[str, Spellings]:
    factors = (atom for term in request.terms for atom in term if atom.is_factor)
    atoms = chain(factors, *(effect.factors for effect in request.effects), *request.clusters)
    if not (names := list(dict.fromkeys(atom.name for atom in atoms if _present((atom,), data)))):
        return {}
    # Read without the warnings that go with using a variable, since no number comes from these.
    frame = pd.DataFrame({name: data.variables[name].values[rows] for name in names})
    frame = frame.apply(lambda column: to_nan(column.values) if column.dtype == float else column)
    frame.attrs["value_labels"] = {
        name: data.value_labels.get(data.variables[name].value_label, {}) for name in names
    }
    table = DataTable.of(frame)
    return {name: Spellings.of(table, name) for name in names}


def _outcome(request: Estimator, data: Dataset, rows: IntArray) -> FloatArray | None:
    if _present((request.outcome,), data):
        with suppress(StataError):  # as for a lag, once the rows are out of order
            values = to_nan(values_of(request.outcome, data)[rows])
            return None if np.isnan(values).any() else values
    return None


def _instruments(request: Estimator, data: Dataset, rows: IntArray) -> FloatArray | None:
    """The instruments' values; None unless they are all plain variables in the data."""
    terms = request.instruments
    if not terms or any(len(t) > 1 or t[0].operators or not _present(t, data) for t in terms):
        return None
    return np.column_stack([data.numeric(term[0].name)[rows] for term in terms])


def _present(term: Term, data: Dataset) -> bool:
    return all(atom.name in data.variables for atom in term)


def _only_intercepts(term: Term, names: Sequence[str]) -> bool:
    whole = len(term) == 1 or not any(atom.levels for atom in term)
    return whole and all(atom.is_factor and atom.name not in names for atom in term)


def _other_regressors(
    estimates: StoredEstimates, data: Dataset, names: Sequence[str], rows: IntArray
) -> tuple[dict[str, FloatArray], bool]:
    """The regressors other than groups and intercepts, and whether the data have them all."""
    found: dict[str, FloatArray] = {}
    wanted = 0
    for expansion, start in zip(estimates.design.expansions, estimates.design.starts, strict=False):
        if _only_intercepts(expansion.term, names):
            continue
        columns = {
            at: column.key
            for at, column in enumerate(estimates.columns[start : start + expansion.size])
            if column.status == "estimated" and column.key not in names
        }
        wanted += len(columns)
        if _present(expansion.term, data):
            with suppress(StataError):  # as for a lag, once the rows are out of order
                cells, scale = expansion.evaluate(data, rows)
                if not np.isnan(scale).any():
                    found |= {key: (cells == at) * scale for at, key in columns.items()}
    return found, len(found) == wanted
