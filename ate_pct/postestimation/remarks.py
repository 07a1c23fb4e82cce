"""Whether another library's coefficients can be read as effects in log points."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

from ate_pct.arrays import Factor, FloatArray, distinct_per_level
from ate_pct.design.interactions import Controls, Stored
from ate_pct.design.names import suggests_time
from ate_pct.design.other_columns import rows_of
from ate_pct.design.outcome_source import mistaken_outcome
from ate_pct.design.source import open_source
from ate_pct.design.table import DataTable
from ate_pct.diagnostics import Evidence
from ate_pct.diagnostics.cells import CellSizes
from ate_pct.diagnostics.coded_trends import warn_of_trends_in_codes
from ate_pct.diagnostics.contrasts import (
    remark_on_contrasts,
    remark_on_factors,
)
from ate_pct.diagnostics.regressors import (
    built_from_treatment,
    factors_of,
    is_level,
    named_products,
    variable_of,
)
from ate_pct.diagnostics.split_ids import warn_of_split_ids
from ate_pct.errors import AtePctError, Notes, listing
from ate_pct.postestimation.model import FittedModel, UsedRows
from ate_pct.postestimation.rows import ModelRows, are_groups, numbered
from ate_pct.postestimation.sandwich import UNJUDGED, sandwich_of
from ate_pct.postestimation.timing import note_unseen_timing, remark_on_timing
from ate_pct.regression import Absorbed, Coded, Model
from ate_pct.regression.model import Regressors


def remark_on_groups(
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


def with_design(
    evidence: Evidence, fit: FittedModel, groups: Sequence[str], notes: Notes
) -> Evidence:
    """Check the groups against the rest of the model, as far as its rows are at hand."""
    others = [name for name in fit.estimated if name not in groups and name in fit.names]
    by_name = named_products(groups, others)
    _warn_of_codings(fit, notes)
    indicators = _regressors(fit, groups)
    if indicators is None or not are_groups(indicators):
        if fit.clusters:
            notes.add(UNJUDGED.format("the groups' rows"))
        if indicators is None:
            note_unseen_timing(fit, groups, others, notes)
        remark_on_contrasts(groups, others, fit.absorbed, (), notes)
        return replace(evidence, products=by_name)
    columns = _regressors(fit, others) if others else None
    if columns is None:
        remark_on_contrasts(groups, others, fit.absorbed, (), notes)
        others, columns = [], np.zeros((len(indicators), 0))
    intercepts = {**_categories(others, columns), **fit.fixed_effects()}
    assert isinstance(fit.sample, UsedRows)
    stored, outcome = _stored(fit.sample), fit.sample.outcome
    if outcome is not None:
        evidence = replace(evidence, mistaken=mistaken_outcome(outcome, stored, fit.log_link))
    whole = all(name in intercepts for name in fit.absorbed)
    rows = ModelRows(
        indicators,
        others,
        columns,
        intercepts,
        sandwich_of(fit),
        outcome if whole else None,
        stored,
        fit.log_link,
        fit.offset,
        fit.instrumented,
        fit.instruments() if fit.instrumented else None,
        _crossings(fit.absorbed, intercepts),
        {name: each for name, each in fit.random_effects.items() if len(each) == len(columns)},
    )
    if len(groups) + len(others) == len(fit.estimated) and not fit.absorbed:
        remedy = 'statsmodels\' arrays need sm.add_constant(), and a formula of linearmodels "1 +"'
        warn_of_no_constant(rows, remedy, notes)
    evidence = with_rows(evidence, groups, rows, notes)
    return evidence if others else replace(evidence, products=by_name)


def warn_of_no_constant(rows: ModelRows, remedy: str, notes: Notes) -> None:
    """An outcome around zero, as in first differences, may need none."""
    outcome, indicators, columns = rows.outcome, rows.indicators, rows.columns
    if outcome is None or not (rows.poisson or abs(outcome.mean()) > outcome.std()):
        return
    if (np.ptp(columns, axis=0) == 0)[columns[0] != 0].any():
        return
    regressors, ones = np.column_stack([indicators, columns]), np.ones(len(indicators))
    if np.abs(regressors @ np.linalg.lstsq(regressors, ones, rcond=None)[0] - 1).max() > 1e-3:
        notes.warn(
            "The model has no constant, so the groups' coefficients take up the outcome's level "
            f"and are not effects. Fit it with one: {remedy}."
        )


def with_rows(evidence: Evidence, groups: Sequence[str], rows: ModelRows, notes: Notes) -> Evidence:
    others, columns, clusters = rows.others, rows.columns, rows.sandwich.clusters
    cell = numbered(rows.indicators)
    table = DataTable.of(pd.DataFrame(dict(rows.intercepts))) if rows.intercepts else None
    factors = {name: table.factor([name]) for name in table.columns} if table else {}
    remark_on_timing(groups, cell, _random_as_fixed(rows), notes)
    controls = Controls(columns, others, cell.codes >= 0, cell, factors)
    remark_on_factors(groups, controls, rows.stored, notes)
    counts = [distinct_per_level(cell, cluster) for cluster in clusters]
    sizes = CellSizes(groups, cell.totals(), np.min(counts, axis=0) if counts else None)
    plain_columns = columns[:, [variable_of(name) not in factors for name in others]]
    sandwich, offered = rows.sandwich, cell
    if set(groups) & set(rows.instrumented):
        if (by_instrument := _offered(groups, rows)) is None:
            sandwich = replace(sandwich, unseen="a 0/1 instrument for each group")
        offered = by_instrument or cell
    blocks: dict[str, Regressors] = {"controls": plain_columns, "cells": Coded(offered)}
    model = Model(np.zeros(len(columns)), blocks, tuple(map(Absorbed, factors.values())))
    coverage = sandwich.coverage(model, rows.offset, sizes, notes)
    products = built_from_treatment(groups, controls, rows.stored)
    cluster = min(clusters, key=lambda each: each.levels, default=None)
    return replace(evidence, products=products, cells=sizes, coverage=coverage, cluster=cluster)


def _random_as_fixed(rows: ModelRows) -> ModelRows:
    """Random intercepts too make the treated the comparisons of those who start later."""
    crossings = [*rows.crossings, *[rows.random] * bool(rows.random and rows.crossings)]
    return replace(rows, intercepts={**rows.random, **rows.intercepts}, crossings=crossings)


def _offered(groups: Sequence[str], rows: ModelRows) -> Factor | None:
    """The rows in which each group's own instrument is 1."""
    instruments = rows.instruments
    if set(rows.instrumented) != set(groups) or instruments is None or not are_groups(instruments):
        return None
    own = np.argmax(rows.indicators.T @ instruments / instruments.sum(axis=0), axis=1)
    paired = sorted(own) == list(range(instruments.shape[1]))
    return numbered(instruments[:, own]) if paired else None


def _crossings(absorbed: Sequence[str], intercepts: Mapping[str, Any]) -> list[dict[str, Any]]:
    sets = [name.split("^") for name in absorbed]
    if not (parts := {part for each in sets for part in each}) <= set(intercepts):
        return []
    sets += [[name] for name in intercepts if name not in parts]
    return [{name: intercepts[name] for name in each} for each in sets]


def _frame(sample: UsedRows | str) -> pd.DataFrame:
    try:
        return pd.DataFrame() if isinstance(sample, str) else sample.frame()
    except AtePctError:  # it has changed since the fit
        return pd.DataFrame()


def _stored(sample: UsedRows) -> Stored:
    frame = cache(partial(_frame, sample))
    return lambda rows: rows_of(frame(), rows) if len(frame()) else frame()


def _warn_of_codings(fit: FittedModel, notes: Notes) -> None:
    ids, parts = dict(fit.fixed_effects()), sorted(set().union(*map(factors_of, fit.names)))
    groupings = sorted({*(variable_of(part) for part in parts if is_level(part)), *fit.clusters})
    trends = [part for part in parts if suggests_time(part) or part in ids]
    source = open_source(_frame(fit.sample))
    stored = source.select([name for name in {*groupings, *trends} if name in source.names])
    warn_of_trends_in_codes(stored, trends, notes)
    if ids := {name: stored[name].array for name in groupings if name in stored} | ids:
        warn_of_split_ids(DataTable.of(pd.DataFrame(ids)), list(ids), notes)


def _regressors(fit: FittedModel, names: Sequence[str]) -> FloatArray | None:
    try:
        return None if isinstance(fit.sample, str) else fit.sample.regressors(names)
    except AtePctError:  # they cannot be built again
        return None


def _categories(names: Sequence[str], columns: FloatArray) -> dict[str, FloatArray]:
    """The variables behind dummies such as ``C(year)[T.2005]``, numbered in the model's order."""
    levels = defaultdict(list)
    for position, name in enumerate(names):
        if is_level(name) and columns[:, position].any():
            levels[variable_of(name)].append(position)
    return {
        variable: columns[:, at] @ np.arange(1, len(at) + 1)
        for variable, at in levels.items()
        if are_groups(columns[:, at])
    }
