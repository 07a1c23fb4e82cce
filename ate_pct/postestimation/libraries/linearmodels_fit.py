"""Reading a linearmodels fit."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from linearmodels.iv import IV2SLS, IVGMM, IVGMMCUE, IVLIML, AbsorbingLS
from linearmodels.panel import PanelOLS, PooledOLS, RandomEffects

from ate_pct.arrays import Factor, FloatArray, crossed
from ate_pct.errors import Notes
from ate_pct.postestimation.libraries import not_fitted
from ate_pct.postestimation.matching import Kept
from ate_pct.postestimation.model import (
    FittedModel,
    codes,
    entangled_among,
    named_clusters,
    unsupported,
)
from ate_pct.regression import Absorbed

_PANEL = (PanelOLS, PooledOLS, RandomEffects)
_INSTRUMENTED = (IV2SLS, IVLIML, IVGMM, IVGMMCUE)


def read(results: Any, data: pd.DataFrame | None, notes: Notes) -> FittedModel:
    if not (hasattr(results, "model") and hasattr(results, "params")):
        raise not_fitted(results)
    model = results.model
    if isinstance(model, _PANEL):
        kept, weights = _panel(model), model.weights.values2d
    elif isinstance(model, (*_INSTRUMENTED, AbsorbingLS)):
        kept, weights = _cross_section(model), model.weights.ndarray
    else:
        raise unsupported(f"linearmodels' {type(model).__name__}")
    nameless = _nameless(model, kept) if isinstance(model, PanelOLS) else None

    def entangled(groups: Sequence[str]) -> list[str]:
        effects: list[Absorbed] = []
        columns = kept.columns if nameless is None else np.hstack([kept.columns, nameless])
        if isinstance(model, AbsorbingLS):
            effects = _absorbed(model)
        elif nameless is None and getattr(model, "_check_rank", True):
            return []
        elif isinstance(model, PanelOLS):
            effects = [Absorbed(codes(column)) for column in model._collect_effects().T]
        return entangled_among(groups, kept.names, columns, effects)

    fixed_effects, sample = _fixed_effects(model), kept.sample(data)
    lost = kept.total - len(kept.positions)
    if lost and sample.offered is None:
        sample = replace(sample, offered=_offered(model, kept))
    return FittedModel(
        names=kept.names,
        estimated=list(map(str, results.params.index)),
        coef=results.params.to_numpy(float),
        cov=results.cov.to_numpy(float),
        covariance=str(getattr(results, "cov_type", None) or results._cov_type).lower(),
        nobs=int(results.nobs),
        outcome=kept.outcome_name,
        sample=sample,
        entangled=entangled,
        weighted=bool(np.ptp(weights)),
        weights=np.ravel(weights),
        data_order=() if data is None else list(map(str, data.columns)),
        lost_names="" if nameless is None else " Others were dropped as absorbed.",
        nameless=nameless,
        absorbed=tuple(fixed_effects),
        fixed_effects=lambda: fixed_effects,
        random_effects=dict([*_panel_index(model).items()][:1])
        if isinstance(model, RandomEffects)
        else {},
        clusters=_clusters(results, fixed_effects),
        instrumented=list(map(str, model.endog.cols)) if isinstance(model, _INSTRUMENTED) else (),
        lost=lost,
        instruments=lambda: model.instruments.ndarray,
    )


def _panel(model: Any) -> Kept:
    positions = np.flatnonzero(model.not_null)
    if model._singleton_index is not None:
        positions = positions[~model._singleton_index]
    labelled = not isinstance(model.dependent._original, np.ndarray)
    return Kept(
        str(model.dependent.vars[0]),
        model.dependent.values2d[:, 0],
        list(map(str, model.exog.vars)),
        model.exog.values2d,
        positions,
        len(model.not_null),
        model.dependent.index if labelled else None,
        labelled,
    )


def _cross_section(model: Any) -> Kept:
    parts = [model.exog] if isinstance(model, AbsorbingLS) else [model.exog, model.endog]
    labelled = isinstance(model.dependent.original, pd.Series | pd.DataFrame)
    return Kept(
        str(model.dependent.cols[0]),
        model.dependent.ndarray[:, 0],
        [str(name) for part in parts for name in part.cols],
        np.hstack([part.ndarray for part in parts]),
        np.flatnonzero(~np.asarray(model._drop_locs)),
        len(model._drop_locs),
        model.dependent.pandas.index if labelled else None,
        labelled,
    )


def _offered(model: Any, kept: Kept) -> pd.DataFrame | None:
    """The outcome and regressors as they were given, which it keeps with their missing values."""
    frames = []
    for part in (model.dependent, model.exog, getattr(model, "endog", None)):
        if part is None or not (names := getattr(part, "cols", None) or getattr(part, "vars", ())):
            continue
        given = getattr(part, "_original" if isinstance(model, _PANEL) else "original", None)
        if not isinstance(given, pd.DataFrame | pd.Series | np.ndarray) or given.ndim > 2:
            return None
        if len(frame := pd.DataFrame(given)) != kept.total:
            return None
        if isinstance(given, np.ndarray) or given.ndim == 1:
            frame = frame.set_axis(names, axis=1)
        frames.append(frame.reset_index(drop=True).rename(columns=str))
    offered = pd.concat(frames, axis=1)
    if isinstance(model, AbsorbingLS) and isinstance(model._absorb, pd.DataFrame):
        absorbed = model._absorb.reset_index(drop=True).rename(columns=str)
        return offered.assign(**absorbed)
    return offered.set_axis(model._original_index) if isinstance(model, _PANEL) else offered


def _nameless(model: Any, kept: Kept) -> FloatArray | None:
    """drop_absorbed=True takes columns out of `exog`, and leaves only their values in `_x`."""
    if model._x.shape[1] == len(kept.names):
        return None
    dropped, found = [], 0
    for column in model._x[kept.positions].T:
        if found < len(kept.names) and np.array_equal(column, kept.columns[:, found]):
            found += 1
        else:
            dropped.append(column)
    return np.column_stack(dropped)


def _fixed_effects(model: Any) -> dict[str, Any]:
    if isinstance(model, AbsorbingLS):
        return {str(name): column.array for name, column in model._absorb_inter.cat.items()}
    if not isinstance(model, PanelOLS):
        return {}
    chosen = zip(
        _panel_index(model).items(), (model.entity_effects, model.time_effects), strict=True
    )
    effects = dict(pair for pair, absorbed in chosen if absorbed)
    if model._other_effect_cats is not None:
        effects |= {str(n): c.array for n, c in model._other_effect_cats.dataframe.items()}
    return effects


def _panel_index(model: Any) -> dict[str, Any]:
    index = model.dependent.index
    return {
        str(index.names[level] or default): index.get_level_values(level).array
        for level, default in enumerate(("entity", "time"))
    }


def _clusters(results: Any, known: Mapping[str, Any]) -> dict[str, Factor | int]:
    if isinstance(results.model, _PANEL):
        given = getattr(results._deferred_cov.__self__, "_clusters", None)
        known = {**_panel_index(results.model), **known}
    else:
        given = results.cov_config.get("clusters")
    clusters = {} if given is None else named_clusters(given, known)
    # Without clusters= it makes each row its own.
    return {n: c for n, c in clusters.items() if isinstance(c, Factor) and c.levels < results.nobs}


def _absorbed(model: Any) -> list[Absorbed]:
    everyone = Factor(np.zeros(model.dependent.shape[0], np.int32), 1)

    def interacted(categories: pd.DataFrame, continuous: pd.DataFrame) -> Absorbed:
        factor = crossed([everyone, *(codes(column) for _, column in categories.items())])
        slopes = tuple(column.to_numpy(float) for _, column in continuous.items())
        return Absorbed(factor, not slopes, slopes)

    plain = model._absorb_inter
    effects = [Absorbed(codes(column)) for _, column in plain.cat.items()]
    if plain.cont.shape[1]:
        effects.append(interacted(pd.DataFrame(), plain.cont))
    return effects + [interacted(each.cat, each.cont) for each in model._interaction_list]
