"""From the final sample to its regression."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ate_pct.arrays import BoolArray, Factor, FloatArray, distinct_per_level, picked
from ate_pct.design.clusters import with_default_cluster, with_named_unit
from ate_pct.design.controls import build_controls, categorical_controls, control_frame
from ate_pct.design.covariance import Coding
from ate_pct.design.facts import LabelledModel, ModelFacts
from ate_pct.design.facts.intercepts import Intercepts, order_of
from ate_pct.design.labelling import labelled_model
from ate_pct.design.request import Request
from ate_pct.design.rows import InMemory
from ate_pct.design.sample import Design
from ate_pct.design.screening import check_finite, weights_of
from ate_pct.design.table import DataTable
from ate_pct.design.terms.binary import as_binary
from ate_pct.design.terms.layout import Layout
from ate_pct.errors import Notes
from ate_pct.formula.spec import Dummies, Staggered
from ate_pct.regression import Absorbed, Coded, Model
from ate_pct.regression.model import Regressors


def build_model(rows: InMemory, design: Design) -> tuple[Design, Model]:
    """The design gains the model's facts, and its default cluster if the user named none."""
    table, request, layout = rows.table, with_named_unit(design.request), design.layout
    controls, names = build_controls(control_frame(table, request), request)
    model = assemble(table, request, layout, rows.pattern, rows.outcome, controls, table.factor)
    design = replace(design, request=request, control_names=tuple(names))
    facts = ModelFacts.of(_labelled(rows, design, model))
    request = with_default_cluster(request, facts)
    clusters = [distinct_per_level(model.coded("cells"), table.factor(k)) for k in request.clusters]
    fewest = np.min(clusters, axis=0) if clusters else None
    design = replace(design, request=request, facts=facts, cell_clusters=fewest)
    untreated = picked(~design.treated, rows.pattern.codes)
    mean = _mean_in_levels(model, untreated, request.options.poisson)
    return replace(design, untreated_mean=mean), model


def _mean_in_levels(model: Model, chosen: BoolArray, in_levels: bool) -> float | None:
    if not chosen.any():
        return None
    rows = np.flatnonzero(chosen)
    outcome, weights = model.outcome.take(rows), model.weights
    # An outcome that is not in logs may overflow here. The fit warns of that itself.
    with np.errstate(over="ignore"):
        levels = outcome if in_levels else np.exp(outcome)
        return float(np.average(levels, weights=None if weights is None else weights[rows]))


def _labelled(rows: InMemory, design: Design, model: Model) -> LabelledModel:
    table, request, instrument = rows.table, design.request, None

    def describe(columns: tuple[str, ...]) -> tuple[Intercepts, Factor]:
        order = order_of(table.columns[name] for name in columns)
        return Intercepts("^".join(columns), columns, order), table.factor(columns)

    if name := request.spec.instrument:
        on = as_binary(table.distinct([name])[name], name, "Recode it.", Notes(), "instrument")
        instrument = on[table.factor([name]).codes]
    categorical = categorical_controls(table, request)
    return labelled_model(design, model, rows.pattern, categorical, describe, instrument)


def subgroup_intercepts(layout: Layout, request: Request) -> Factor:
    """Which subgroup's intercept each pattern has. There are no levels if the model needs none."""
    spec = request.spec
    term = spec.treatment
    by = set() if isinstance(term, Dummies) else set(term.by)
    by |= {term.cohort} if isinstance(term, Staggered) else set()
    held = [set(effect.columns) for effect in spec.fixed_effects if effect.intercept]
    if layout.subgroup is None or not layout.intercepts or any(by <= columns for columns in held):
        return Factor(np.full(len(layout.cell.codes), -1, np.int32), 0)
    base = int(spec.constant or bool(held))
    return Factor(np.maximum(layout.subgroup.codes - base, -1), layout.subgroup.levels - base)


def assemble(
    table: DataTable,
    request: Request,
    layout: Layout,
    pattern: Factor,
    outcome: FloatArray,
    controls: Regressors,
    factor: Coding,
) -> Model:
    """The cells come last, so that a dependence costs a cell, loudly, and never a control."""
    spec, options = request.spec, request.options
    intercepts = subgroup_intercepts(layout, request)
    blocks = {"subgroups": Coded(intercepts.take(pattern.codes))} if intercepts.levels else {}

    def slope(name: str) -> FloatArray:
        return check_finite(table.numbers(name, "A slope"), f"The slope variable {name!r}").copy()

    return Model(
        outcome=outcome,
        regressors={
            **blocks,
            "controls": controls,
            "cells": Coded(layout.cell.take(pattern.codes)),
        },
        absorbed=tuple(
            Absorbed(factor(effect.columns), effect.intercept, tuple(map(slope, effect.slopes)))
            for effect in spec.fixed_effects
        ),
        constant=spec.constant,
        weights=weights_of(table, request),
        frequency=options.frequency,
    )
