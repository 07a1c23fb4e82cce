"""Reading a statsmodels fit."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.discrete import discrete_model as discrete
from statsmodels.genmod.families import links
from statsmodels.genmod.generalized_linear_model import GLM
from statsmodels.regression import linear_model as linear
from statsmodels.regression.mixed_linear_model import MixedLM
from statsmodels.robust.robust_linear_model import RLM

from ate_pct.arrays import FloatArray, IntArray
from ate_pct.errors import AtePctError, Notes, counted
from ate_pct.postestimation.libraries import not_fitted
from ate_pct.postestimation.matching import Kept, numeric, other_data, positions_of, wrong_length
from ate_pct.postestimation.model import (
    FittedModel,
    UsedRows,
    entangled_among,
    named_clusters,
    not_in_logs,
    unsupported,
)

_LINEAR = (linear.WLS, linear.GLS, RLM, MixedLM)
_COUNT = (
    discrete.Poisson,
    discrete.NegativeBinomial,
    discrete.NegativeBinomialP,
    discrete.GeneralizedPoisson,
)
_REMOVED = "remove_data() has emptied this fit, so its groups cannot be counted. Pass "
_NO_NAMES = " remove_data() has wiped their names: give positions, and the sizes with groupsize=."


def read(results: Any, data: pd.DataFrame | None, notes: Notes) -> FittedModel:
    if not (hasattr(results, "model") and hasattr(results, "params")):
        raise not_fitted(results)
    model = results.model
    log_link = _has_log_link(model)
    coef = np.asarray(results.params, float)
    if coef.ndim > 1:
        raise AtePctError("This model has several outcomes. Fit one at a time.")
    # A formula fit keeps its design matrices through remove_data().
    exog = model.data.orig_exog if model.exog is None else model.exog
    endog = model.data.orig_endog if model.endog is None else model.endog
    names = _names(results, len(coef) if exog is None else exog.shape[1])
    known = model.exog_names is not None
    weighted, weights = _weights(model)
    outcome = "y" if endog is None else str(model.endog_names)
    remembered = getattr(model.data, "frame", None)
    nobs = len(endog) if endog is not None else _removed_rows(results)
    positions, total, placed = _rows(model, nobs, remembered)
    clusters = _cluster_columns(results, nobs)

    sample: UsedRows | str
    columns = None if exog is None else np.asarray(exog, float)
    if weighted and weights is None:
        sample = f"{_REMOVED}the sizes with groupsize=."
    elif columns is not None:
        labels = model.data.row_labels
        labels = labels if isinstance(labels, pd.Index) else None
        values = np.asarray(endog, float).reshape(nobs, -1)[:, 0]
        if weights is not None and not (positive := weights > 0).all():
            notes.add(f"Not counted, for a weight of zero: {counted((~positive).sum(), 'row')}.")
            values, columns, positions = values[positive], columns[positive], positions[positive]
            labels, nobs = None if labels is None else labels[positive], len(values)
            clusters = None if clusters is None else clusters[positive]
        named = isinstance(model.data.orig_exog, pd.DataFrame | pd.Series)
        kept = Kept(outcome, values, names, columns, positions, total, labels, named)
        sample = replace(kept.sample(data, remembered), is_split=not placed and data is None)
        if sample.is_split:
            notes.add(
                "This model does not record which rows it dropped for missing values. For sample "
                "and dropped, pass the table it was fitted on with data=."
            )
    elif not (isinstance(model, linear.OLS) and isinstance(results.params, pd.Series) and known):
        sample = f"{_REMOVED}the sizes with groupsize=."
    elif data is None:
        sample = f"{_REMOVED}the table it was fitted on with data=, or the sizes with groupsize=."
    else:
        sample = _rebuilt(results, names, data, positions, total)
        columns = sample.regressors(names)
    frequency = getattr(model, "_has_freq_weights", False)
    if weights is not None and frequency:
        nobs = round(float(model.freq_weights[weights > 0].sum()))
    return FittedModel(
        names=names,
        estimated=names,
        coef=coef,
        cov=_covariance(results),
        covariance=str(getattr(results, "cov_type", "the default")),
        nobs=nobs,
        outcome=outcome,
        sample=sample,
        entangled=lambda groups: _entangled(results, groups, names, columns),
        weighted=weighted,
        weights=None if weights is None else weights[weights > 0],
        frequency=frequency and weights is not None,
        log_link=log_link,
        converged=_converged(results),
        lost_names="" if known else _NO_NAMES,
        data_order=list(map(str, getattr(remembered if data is None else data, "columns", ()))),
        random_effects=_random_effects(model, remembered),
        clusters={} if clusters is None else named_clusters(clusters, {}),
        instrumented=_instrumented(model, names),
        lost=len(getattr(model.data, "missing_row_idx", ())),
        instruments=lambda: _excluded_instruments(model),
        offset=_offset(model, weights),
    )


def _rows(model: Any, nobs: int, remembered: Any) -> tuple[IntArray, int, bool]:
    """The used rows' positions among how many, and whether those are the data's own.

    GEE and MixedLM drop missing values without recording where.
    """
    dropped = getattr(model.data, "missing_row_idx", [])
    positions, total = np.delete(np.arange(nobs + len(dropped)), dropped), nobs + len(dropped)
    forgets = isinstance(model, MixedLM) or hasattr(model, "cov_struct")
    labels = model.data.row_labels if forgets and model.exog is not None else None
    if len(dropped) or not isinstance(labels, pd.Index):
        return positions, total, True
    if isinstance(remembered, pd.DataFrame) and not isinstance(model, MixedLM):
        if len(remembered) == nobs:
            return positions, total, True
        if (found := positions_of(labels, remembered.index)) is not None:
            return found, len(remembered), True
        return positions, total, False
    return positions, total, labels.equals(pd.RangeIndex(nobs)) and not _was_cut(model, remembered)


def _was_cut(model: Any, remembered: Any) -> bool:
    """Under missing="drop", MixedLM keeps only its formulas' columns, sorted, in complete rows.

    The index shows no gap where the last rows went.
    """
    if not isinstance(remembered, pd.DataFrame):
        return False
    terms = [model.formula, *model.data.exog_re_names, *np.ravel(model.exog_vc.names)]
    names = list(map(str, remembered.columns))
    in_formulas = set(names) <= set(re.findall(r"\w+", " ".join(terms)))
    return names == sorted(names) and (in_formulas or model.k_vc > 0)


def _random_effects(model: Any, frame: Any) -> dict[str, Any]:
    """MixedLM forgets the name of its groups, but a column of the data may show it."""
    if not isinstance(model, MixedLM):
        return {}
    groups = np.asarray(model.groups)
    columns = frame.items() if isinstance(frame, pd.DataFrame) else ()
    alike = (
        name for name, column in columns if column.notna().all() and np.array_equal(column, groups)
    )
    return {str(next(alike, "id")): groups}


def _cluster_columns(results: Any, nobs: int) -> pd.DataFrame | None:
    model, kind = results.model, getattr(results, "cov_type", None)
    if hasattr(model, "cov_struct") and kind != "naive" and model.groups is not None:
        name = getattr(model, "_groups_name", None)
        given = pd.DataFrame({0 if name in (None, "Groups") else name: model.groups})
    elif kind == "cluster":
        groups = results.cov_kwds["groups"]
        given = pd.DataFrame(np.column_stack(groups) if isinstance(groups, tuple) else groups)
    else:
        return None
    return given if len(given) == nobs else None


def _instrumented(model: Any, names: list[str]) -> list[str]:
    if getattr(model, "instrument", None) is None or model.exog is None:
        return []
    return list(compress(names, _not_among(model.exog, _instruments(model))))


def _instruments(model: Any) -> FloatArray:
    return np.asarray(model.instrument, float).reshape(len(model.exog), -1)


def _excluded_instruments(model: Any) -> FloatArray:
    return _instruments(model)[:, _not_among(_instruments(model), model.exog)]


def _not_among(columns: FloatArray, others: FloatArray) -> list[bool]:
    return [not (column == others.T).all(axis=1).any() for column in columns.T]


def _offset(model: Any, weights: FloatArray | None) -> FloatArray | None:
    """statsmodels keeps the exposure as its log."""
    parts = (getattr(model, name, 0) for name in ("offset", "exposure"))
    if not (given := [np.asarray(part, float) for part in parts if np.ndim(part)]):
        return None
    return np.sum(given, axis=0)[slice(None) if weights is None else weights > 0]


def _has_log_link(model: Any) -> bool:
    kind = type(model).__name__
    if isinstance(model, GLM):
        link = model.family.link
        if isinstance(link, links.Log) or (isinstance(link, links.Power) and link.power == 1):
            return isinstance(link, links.Log)
        raise not_in_logs(f"a {kind} with the {type(link).__name__} link")
    if isinstance(model, discrete.BinaryModel) or "Logit" in kind or kind == "OrderedModel":
        raise not_in_logs(f"a {kind} model")
    # statsmodels.sandbox is not imported for the sake of one isinstance().
    readable = isinstance(model, _LINEAR + _COUNT) or kind == "IV2SLS"
    if not readable or isinstance(model, linear.GLSAR):
        raise unsupported(f"statsmodels' {kind}")
    return isinstance(model, _COUNT)


def _names(results: Any, count: int) -> list[str]:
    names = getattr(results.params, "index", None)
    names = results.model.exog_names if names is None else names
    return [str(name) for name in (range(count) if names is None else names)][:count]


def _weights(model: Any) -> tuple[bool, FloatArray | None]:
    """Whether the user weighted the rows, and by what unless remove_data() has wiped that."""
    if isinstance(model, GLM):
        # GEE has case weights, where a plain GLM keeps those of its last iteration.
        if hasattr(model, "cov_struct"):
            weights = model.weights
        elif not (model._has_freq_weights or model._has_var_weights):
            weights = None
        elif model.freq_weights is None:
            return True, None
        else:
            weights = model.freq_weights * model.var_weights
    elif isinstance(model, linear.WLS) and not isinstance(model, linear.OLS):
        if (weights := model.weights) is None:
            return True, None
    else:
        weights = None
    if weights is None or (np.asarray(weights) == 1).all():
        return False, None
    return True, np.asarray(weights, float)


def _removed_rows(results: Any) -> int:
    return round(getattr(results.model, "nobs", None) or results.nobs)


def _covariance(results: Any) -> FloatArray | None:
    try:
        return np.asarray(results.cov_params(), float)
    except (AttributeError, TypeError, ValueError):  # regularised, singular or emptied
        return None


def _converged(results: Any) -> bool:
    results = getattr(results, "results_constrained", results)
    report = getattr(results, "mle_retvals", None) or {}
    return bool(report.get("converged", getattr(results, "converged", True)))


def _rebuilt(
    results: Any, names: list[str], data: pd.DataFrame, positions: IntArray, total: int
) -> UsedRows:
    """An emptied OLS fit still holds the inverse of its regressors' cross-products."""
    if len(data) not in (total, len(positions)):
        raise other_data(wrong_length(len(data), total, len(positions)))
    at = positions if len(data) == total else np.arange(len(data))
    rows, columns = data.iloc[at], np.ones((len(at), len(names)))
    for j, name in enumerate(names):
        if name in rows.columns or j != results.model.data.const_idx:
            values = numeric(rows[name]) if name in rows.columns else None
            if values is None or not np.isfinite(values).all():
                raise other_data(f"it has no complete numeric column {name!r}")
            columns[:, j] = values
    gram, inverse = columns.T @ columns, np.asarray(results.normalized_cov_params)
    size = np.sqrt(np.diag(gram))
    if (np.abs(gram @ inverse @ gram - gram) > 1e-7 * np.outer(size, size)).any():
        raise other_data("its regressors differ from the model's")

    def regressors(wanted: Sequence[str]) -> FloatArray:
        return columns[:, [names.index(name) for name in wanted]]

    return UsedRows(regressors, None, lambda: rows, at, len(data), rows.index)


def _entangled(
    results: Any, groups: Sequence[str], names: list[str], columns: FloatArray | None
) -> list[str] | None:
    """A pseudo-inverse gives every collinear column a coefficient, and a standard error."""
    model = results.model
    if columns is None:
        return [] if results.df_model + model.k_constant >= len(results.params) else None
    size = np.linalg.norm(columns, axis=0)
    deficient = np.linalg.matrix_rank(columns / np.where(size > 0, size, 1)) < len(names)
    if deficient and (found := entangled_among(groups, names, columns)):
        return found
    if isinstance(model, linear.WLS) and getattr(model, "pinv_wexog", None) is not None:
        at = [names.index(name) for name in groups]
        recovered = model.pinv_wexog[at] @ model.whiten(model.exog[:, at])
        if not np.allclose(recovered, np.eye(len(at)), rtol=0, atol=1e-6):
            raise AtePctError(
                "The groups' columns do not agree with this fit: the array that it shares with "
                "you has changed since, or the regressors differ too much in scale for "
                "statsmodels. Fit the model again, on rescaled regressors if need be."
            )
    return []
