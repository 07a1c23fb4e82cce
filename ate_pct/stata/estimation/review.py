"""The groups of ``ate_pct``, checked against the rest of the last model."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import chain

import numpy as np
import pandas as pd

from ate_pct.arrays import Factor, FloatArray, IntArray
from ate_pct.design.names import suggests_time
from ate_pct.design.outcome_source import mistaken_outcome
from ate_pct.design.table import DataTable
from ate_pct.diagnostics import Evidence
from ate_pct.diagnostics.coded_trends import warn_of_trends_in_codes
from ate_pct.diagnostics.split_ids import IN_STATA, warn_of_split_ids
from ate_pct.postestimation.remarks import warn_of_no_constant, with_rows
from ate_pct.postestimation.rows import ModelRows, are_groups
from ate_pct.postestimation.sandwich import Sandwich
from ate_pct.stata.data.dataset import Dataset
from ate_pct.stata.data.values import to_nan
from ate_pct.stata.errors import StataError
from ate_pct.stata.estimation.design import values_of
from ate_pct.stata.estimation.estimates import StoredEstimates
from ate_pct.stata.estimation.request import Estimator
from ate_pct.stata.estimation.sample import groups, offset_of
from ate_pct.stata.estimation.terms import Term, term_label
from ate_pct.stata.expressions.evaluate import weighted_rows
from ate_pct.stata.state import State


def reviewed(
    estimates: StoredEstimates, state: State, names: Sequence[str], rows: IntArray
) -> Evidence:
    """A term whose variables have left the data since the model was fitted is passed over."""
    data, request = state.data, estimates.request
    _warn_of_codings(request, state, rows)
    indicators = np.column_stack([data.numeric(name)[rows] for name in names])
    if not len(rows) or not are_groups(indicators):
        return estimates.evidence

    def factors(terms: Sequence[Term]) -> dict[str, Factor]:
        found = {}
        for term in (term for term in terms if _present(term, data)):
            with suppress(StataError):
                found[term_label(term)] = groups(term, data, rows)
        return found

    categorical = [term for term in request.terms if _only_intercepts(term, names)]
    absorbed = [effect.factors for effect in request.effects if effect.intercept]
    intercepts = {name: each.codes for name, each in factors(categorical + absorbed).items()}
    held = [term for term in categorical + absorbed if term_label(term) in intercepts]
    crossings = [
        {name: each.codes for name, each in factors([(atom,) for atom in term]).items()}
        for term in held
        if max(map(len, held)) > 1
    ]
    others = _other_regressors(estimates, data, names, rows)
    columns = np.column_stack([np.empty((len(rows), 0)), *others.values()])
    sandwich = _sandwich(estimates, state, rows, list(factors(request.clusters).values()))

    def stored(some: IntArray) -> pd.DataFrame:
        return _frame(data, list(data.variables), rows[some])

    outcome = _outcome(request, data, rows)
    model = ModelRows(
        indicators,
        list(others),
        columns,
        intercepts,
        sandwich,
        outcome,
        stored,
        request.family == "poisson",
        None if outcome is None else offset_of(request, data, rows),
        list(map(term_label, request.endogenous)),
        _instruments(request, data, rows),
        crossings,
        {
            name: each.codes
            for name, each in factors([request.panel] * (request.family == "random")).items()
        },
    )
    if not request.constant and not request.effects:
        warn_of_no_constant(model, "remove noconstant", state.notes)
    evidence = estimates.evidence
    if not request.outcome.operators and _present((request.outcome,), data):
        values = to_nan(data.numeric(request.outcome.name)[rows])
        evidence = replace(evidence, mistaken=mistaken_outcome(values, stored, model.poisson))
    return with_rows(evidence, names, model, state.notes)


def _frame(data: Dataset, names: Sequence[str], rows: IntArray) -> pd.DataFrame:
    """Without the warnings that go with reading a variable, since no number comes from these."""
    return pd.DataFrame({name: data.variables[name].values[rows] for name in names})


def _warn_of_codings(request: Estimator, state: State, rows: IntArray) -> None:
    data, absorbed = state.data, (effect.factors for effect in request.effects)
    factors = (atom for term in request.terms for atom in term if atom.is_factor)
    atoms = chain(factors, *absorbed, *request.clusters)
    if names := list(dict.fromkeys(atom.name for atom in atoms if _present((atom,), data))):
        frame = _frame(data, names, rows)
        frame.attrs["value_labels"] = {
            name: data.value_labels.get(data.variables[name].value_label, {}) for name in names
        }
        warn_of_split_ids(DataTable.of(frame), names, state.notes, remedies=IN_STATA)
    slopes = chain(*request.terms, *(effect.slopes for effect in request.effects))
    numbers = (a.name for a in slopes if not a.is_factor and _present((a,), data))
    trends = [name for name in numbers if suggests_time(name) or name in names]
    warn_of_trends_in_codes(_frame(data, trends, rows), trends, state.notes)


def _sandwich(
    estimates: StoredEstimates,
    state: State,
    rows: IntArray,
    clusters: list[Factor],
) -> Sandwich:
    request, line, data = estimates.request, estimates.line, state.data
    weights, counts, unseen = None, None, ""
    with suppress(StataError):
        kept, given = weighted_rows(line, state, rows)
        weights = given if line.weight and len(kept) == len(rows) else None
    if request.family == "poisson" and _present((request.outcome,), data):
        counts = np.nan_to_num(to_nan(values_of(request.outcome, data)[rows]))
    if len(clusters) < len(request.clusters) or (line.weight and weights is None):
        unseen = "the model's cluster variables and weights"
    kind = request.leverage or int(request.robust or bool(request.clusters))
    frequency = weights is not None and line.weight_kind == "fweight"
    return Sandwich(kind, clusters, weights, frequency, counts, unseen)


def _outcome(request: Estimator, data: Dataset, rows: IntArray) -> FloatArray | None:
    slopes = any(effect.slopes for effect in request.effects)
    terms = [(request.outcome,), *request.terms, *(effect.factors for effect in request.effects)]
    terms += [(request.offset,)] if request.offset else []
    known = request.family in ("linear", "instrumented", "poisson")
    if not known or slopes or not all(_present(term, data) for term in terms):
        return None
    return None if request.outcome.operators else to_nan(data.numeric(request.outcome.name)[rows])


def _instruments(request: Estimator, data: Dataset, rows: IntArray) -> FloatArray | None:
    """Where they are plain variables."""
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
) -> dict[str, FloatArray]:
    found: dict[str, FloatArray] = {}
    for expansion, start in zip(estimates.design.expansions, estimates.design.starts, strict=False):
        columns = estimates.columns[start : start + expansion.size]
        if _only_intercepts(expansion.term, names) or not _present(expansion.term, data):
            continue
        with suppress(StataError):  # as for a lag, once the rows are out of order
            cells, scale = expansion.evaluate(data, rows)
            if not np.isnan(scale).any():
                found |= {
                    column.key: (cells == at) * scale
                    for at, column in enumerate(columns)
                    if column.status == "estimated" and column.key not in names
                }
    return found
