"""A Python library's fit, rebuilt and checked as far as its rows are at hand."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ate_pct.arrays import Factor, FloatArray, Spread
from ate_pct.checks.controls import describe_products
from ate_pct.checks.ids import Spellings, check_ids
from ate_pct.checks.missing import check_unused_rows
from ate_pct.checks.outcome import OutcomeFacts, check_outcome
from ate_pct.design.facts.intercepts import Intercepts, order_of
from ate_pct.design.source import open_source
from ate_pct.design.table import DataTable
from ate_pct.errors import AtePctError, Notes, listing
from ate_pct.formula.outcome import read_outcome
from ate_pct.postestimation.matching import numeric
from ate_pct.postestimation.model import FittedModel, UsedRows
from ate_pct.postestimation.rebuilt import (
    Rebuilt,
    are_groups,
    check_constant,
    model_of,
    numbered,
    review_rebuilt,
)
from ate_pct.postestimation.terms import factors_of, is_level, variable_of

_ADD_CONSTANT = 'statsmodels\' arrays need sm.add_constant(), and a formula of linearmodels "1 +"'


def review_fitted(fit: FittedModel, groups: Sequence[str], notes: Notes) -> Rebuilt | None:
    """Gives the rebuilt model, or None if the groups' rows are not known."""
    if not fit.converged:
        notes.warn("The model did not converge, so its coefficients are unreliable. Fit it again.")
    outcome = fit.sample.outcome if isinstance(fit.sample, UsedRows) else None
    spread = None if outcome is None else Spread.of(outcome)
    check_outcome(OutcomeFacts(read_outcome(fit.outcome), spread, fit.log_link), notes)
    check_ids(_ids(fit), notes, refuse=False)
    _check_losses(fit, groups, notes)
    others = [name for name in fit.estimated if name not in groups and name in fit.names]
    indicators = _regressors(fit, groups)
    columns = _regressors(fit, others) if others else np.zeros((fit.nobs, 0))
    if indicators is None or columns is None:
        _check_without_rows(fit, groups, others, notes)
    if indicators is None or not are_groups(indicators):
        return None
    complete = columns is not None and len(groups) + len(others) == len(fit.estimated)
    if columns is None or not others:
        others, columns = [], np.zeros((len(indicators), 0))
    if complete and not fit.absorbed and not fit.two_stage:
        complete = check_constant(np.column_stack([indicators, columns]), _ADD_CONSTANT, notes)
    rebuilt = _rebuild(fit, groups, indicators, others, columns, complete)
    review_rebuilt(rebuilt, notes)
    return rebuilt


def _rebuild(
    fit: FittedModel,
    groups: Sequence[str],
    indicators: FloatArray,
    others: Sequence[str],
    columns: FloatArray,
    complete: bool,
) -> Rebuilt:
    assert isinstance(fit.sample, UsedRows)
    categories = _categories(others, columns)
    absorbed = _intercepts(fit.absorbed, fit.fixed_effects())
    random = {name: each for name, each in fit.random_effects.items() if len(each) == len(columns)}
    held = {key.name for key in categories}
    plain = [at for at, n in enumerate(others) if not is_level(n) or variable_of(n) not in held]
    fixed, outcome = categories | absorbed, fit.sample.outcome
    complete &= len(absorbed) == len(fit.absorbed) and not (fit.random_effects or fit.two_stage)
    complete &= outcome is not None and not (fit.weighted and fit.weights is None)
    clusters = [each for each in fit.clusters.values() if isinstance(each, Factor)]
    complete &= len(clusters) == len(fit.clusters)
    complete &= bool(clusters) or not fit.covariance.startswith("CRV")
    rebuilt = Rebuilt(
        groups,
        model_of(indicators, columns[:, plain], fixed, outcome, fit.weights, fit.frequency),
        [others[at] for at in plain],
        _intercepts(list(random), random) | fixed,
        clusters,
        _kind_of_errors(fit),
        complete,
        fit.log_link,
        fit.offset,
    )
    instruments = fit.instruments() if fit.instrumented else None
    return rebuilt.with_instruments(fit.instrumented, instruments)


def _kind_of_errors(fit: FittedModel) -> int:
    if numbered_kind := re.match(r"(?:hc|crv)(\d)", fit.covariance, re.IGNORECASE):
        return max(int(numbered_kind[1]), 1)
    robust = fit.covariance.lower().startswith(("hetero", "robust", "cluster"))
    return int(robust or bool(fit.clusters))


def _intercepts(names: Sequence[str], values: Mapping[str, Any]) -> dict[Intercepts, Factor]:
    """The intercepts of effects such as ``id`` or ``site^year``, if `values` has their columns."""
    if not values:
        return {}
    table, found = DataTable.of(pd.DataFrame(dict(values))), {}
    for name in names:
        columns = (name,) if name in values else tuple(name.split("^"))
        if set(columns) <= set(values):
            order = order_of(table.columns[column] for column in columns)
            found[Intercepts(name, columns, order)] = table.factor(columns)
    return found


def _categories(names: Sequence[str], columns: FloatArray) -> dict[Intercepts, Factor]:
    """The variables behind dummies such as ``C(year)[T.2005]``, numbered in the model's order."""
    levels = defaultdict(list)
    for position, name in enumerate(names):
        if is_level(name) and columns[:, position].any():
            levels[variable_of(name)].append(position)
    return {
        Intercepts(variable, (variable,), "number"): numbered(columns[:, at]).compact()
        for variable, at in levels.items()
        if are_groups(columns[:, at])
    }


def _regressors(fit: FittedModel, names: Sequence[str]) -> FloatArray | None:
    try:
        return None if isinstance(fit.sample, str) else fit.sample.regressors(names)
    except AtePctError:  # they cannot be built again
        return None


def _check_without_rows(
    fit: FittedModel, groups: Sequence[str], others: Sequence[str], notes: Notes
) -> None:
    """What the formula alone shows."""
    parts = list(map(factors_of, groups))
    if products := [name for name in others if any(part < factors_of(name) for part in parts)]:
        notes.warn(describe_products(products))
    if len({*fit.absorbed, *(variable_of(name) for name in others if is_level(name))}) > 1:
        notes.add(
            f"The model kept no rows, so the timing of {listing(groups)} is not checked. If units "
            "start at different dates, two-way fixed effects can be far off. Pass data=."
        )
        notes.assume("The timing of treatment is assumed not to bias two-way fixed effects")


def _ids(fit: FittedModel) -> dict[str, Spellings]:
    try:
        frame = pd.DataFrame() if isinstance(fit.sample, str) else fit.sample.frame()
    except AtePctError:  # it has changed since the fit
        frame = pd.DataFrame()
    parts = (part for name in fit.names for part in factors_of(name))
    names = sorted({*(variable_of(part) for part in parts if is_level(part)), *fit.clusters})
    source = open_source(frame)
    stored = source.select([name for name in names if name in source.names])
    if not (ids := {name: stored[name].array for name in stored} | dict(fit.fixed_effects())):
        return {}
    table = DataTable.of(pd.DataFrame(ids))
    return {name: Spellings.of(table, name) for name in ids}


def _check_losses(fit: FittedModel, groups: Sequence[str], notes: Notes) -> None:
    sample = fit.sample
    given = None if isinstance(sample, str) else sample.offered
    if isinstance(sample, UsedRows) and given is not None and len(given) == sample.total:
        used = np.zeros(sample.total, bool)
        used[sample.positions] = True
        if used.all():
            return
        columns = [numeric(given[n]) if list(given).count(n) == 1 else None for n in groups]
        if len(known := [each for each in columns if each is not None]) == len(groups):
            return check_unused_rows(groups, np.column_stack(known), used, notes)
    if fit.lost:
        notes.add(
            f"The model left out {fit.lost:,} of its {fit.lost + fit.nobs:,} rows, and does not "
            "show which groups they are from."
        )


def check_group_rows(
    fit: FittedModel, groups: Sequence[str], indicators: FloatArray, notes: Notes
) -> None:
    assert isinstance(fit.sample, UsedRows)
    if (indicators.sum(axis=1) == 1).all():
        notes.warn(
            "Every row is in one of the groups, so no row is a comparison and the coefficients "
            "are levels, not effects. Fit a constant, and leave the control group's dummy out."
        )
    if fit.log_link and (outcome := fit.sample.outcome) is not None:
        reached = (outcome > 1e-12 * outcome.max()) @ (indicators != 0)
        if zero := [name for name, some in zip(groups, reached, strict=True) if not some]:
            raise AtePctError(
                f"The outcome is zero in every row of {listing(zero)}, so the log effect is minus "
                "infinity and the coefficient only shows where the iterations stopped. Pool the "
                "group with another."
            )
