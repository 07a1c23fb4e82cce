"""Whether the timing of treatment biases another program's fixed effects."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ate_pct.arrays import Factor, FloatArray
from ate_pct.design.adoption import find_adoption
from ate_pct.design.interactions import Stored
from ate_pct.design.names import stem, suggests_time
from ate_pct.design.panel import onset_call
from ate_pct.design.seasons import with_periods
from ate_pct.design.spells import Spells, Switching, find_spells
from ate_pct.design.stand_ins import marked, may_stand_in, stand_ins
from ate_pct.design.switching import Estimation, measured
from ate_pct.design.table import DataTable
from ate_pct.design.terms.layout import MAX_CELLS
from ate_pct.diagnostics.adoption import NO_INSTRUMENT, preparation, remark_on_two_way_effects
from ate_pct.diagnostics.regressors import is_level, variable_of
from ate_pct.diagnostics.switching import remark_on_switching
from ate_pct.errors import Notes, listing
from ate_pct.postestimation.model import FittedModel
from ate_pct.postestimation.rows import ModelRows, are_groups, numbered
from ate_pct.regression import Absorbed, Coded, Model

_NAMELESS = re.compile(r"x?[\d.]+")
_PLACES = ("first", "second", "third", "fourth", "fifth", "sixth")


def note_unseen_timing(
    fit: FittedModel, groups: Sequence[str], others: Sequence[str], notes: Notes
) -> None:
    held = {*fit.absorbed, *(variable_of(name) for name in others if is_level(name))}
    if len(held) > 1 and any(map(suggests_time, held)):
        notes.add(
            f"The model kept no rows, so the timing of {listing(groups)} is not checked. If units "
            "start at different dates, two-way fixed effects can be far off. Pass data=."
        )
        notes.assume("The timing of treatment is assumed not to bias two-way fixed effects")


def remark_on_timing(groups: Sequence[str], cell: Factor, rows: ModelRows, notes: Notes) -> None:
    names = may_stand_in(name for name in rows.others if not is_level(name))
    plain = {name: pd.Series(rows.columns[:, rows.others.index(name)]) for name in names}
    if runs := _unprefixed_dummies(rows) if len(rows.intercepts) < 2 else {}:
        plain = {name: each for name, each in plain.items() if not _NAMELESS.fullmatch(name)} | runs
    groupings = [tuple(each) for each in rows.crossings] or [(name,) for name in rows.intercepts]
    unheld = stand_ins(plain, groupings, rows.stored)
    groupings = list(dict.fromkeys([*((name,) for name in unheld.columns), *groupings]))
    if len(groupings) < 2:
        return
    parts = {name: column for each in rows.crossings for name, column in each.items()}
    held = {name: each.array for name, each in unheld.columns.items()}
    held |= {
        name: _values(name, each, rows.stored)
        for name, each in {**parts, **rows.intercepts}.items()
    }
    table, treated = DataTable.of(pd.DataFrame(held)), cell.codes >= 0
    table, groupings = with_periods(table, groupings, treated)
    found = marked(find_adoption(table, groupings, treated, cell), unheld)
    if found and found.partial and runs:
        made = stand_ins(runs, [(found.time,)], rows.stored).columns
        if made.keys() & set(found.unit):  # those dummies are regions, say, and not the units
            return
    if found:
        name = groups[0] if len(groups) == 1 and groups[0].isidentifier() else "d"
        call = onset_call("ended" if found.ending else name, found.time, found.unit, *found.options)
        advice = f"Use ap.fit() with {call}.{preparation(found)}"
        advice = NO_INSTRUMENT if set(groups) & set(rows.instrumented) else advice
        advice = "Random effects share that fault. " * bool(rows.random) + advice
        remark_on_two_way_effects(found, f"Treatment ({listing(groups)})", advice, notes)
    spells = (
        None if found and found.pools_cohorts else find_spells(table, groupings, treated, found)
    )
    if switching := spells and _measured(spells, table, groups, cell, rows):
        remark_on_switching(switching, notes)


def _unprefixed_dummies(rows: ModelRows) -> dict[str, pd.Series]:
    """Neighbours that share no row, as get_dummies() or an array has them, under common stems."""
    runs: list[dict[str, FloatArray]] = []
    taken = np.ones(len(rows.columns), bool)
    for name, column in zip(rows.others, rows.columns.T, strict=True):
        if is_level(name) or (stem(name) and not _NAMELESS.fullmatch(name)):
            continue
        if not ((on := column == 1) | (column == 0)).all() or on.all() or not on.any():
            continue
        if (taken & on).any():
            runs.append({})
            taken = np.zeros(len(on), bool)
        runs[-1][name] = column
        taken |= on
    # With no time in sight, a few named ones are traits, such as young and old.
    nameless = any(len(run) > 1 and all(map(_NAMELESS.fullmatch, run)) for run in runs)
    timed = nameless or any(map(suggests_time, rows.intercepts))
    sets = [run for run in runs if len(run) > (1 if timed else 5)]
    return {
        f"{place}_set_{at}": pd.Series(column)
        for place, run in zip(_PLACES, sets, strict=False)
        for at, column in enumerate(run.values())
    }


def _measured(
    spells: Spells, table: DataTable, groups: Sequence[str], cell: Factor, rows: ModelRows
) -> Switching | None:
    offered = None
    if set(rows.instrumented) == set(groups) and rows.instruments is not None:
        offered = numbered(rows.instruments) if are_groups(rows.instruments) else None
    unknown = rows.outcome is None or not np.isfinite(rows.outcome).all()
    if unknown or (rows.instrumented and offered is None):
        return replace(spells.switching, instrumented=bool(set(rows.instrumented) & set(groups)))
    kept = [not is_level(name) or variable_of(name) not in rows.intercepts for name in rows.others]
    controls = rows.columns[:, np.array(kept, bool)]
    absorbed = tuple(Absorbed(table.factor([name])) for name in rows.intercepts)
    assert rows.outcome is not None
    model = Model(rows.outcome, {"controls": controls, "cells": Coded(cell)}, absorbed)
    how = Estimation(rows.poisson, rows.offset, offered)
    return measured(spells, model, cell.codes >= 0, next(iter(rows.sandwich.clusters), None), how)


def _values(name: str, column: Any, stored: Stored) -> Any:
    """The data's own, since a model's codes hide the gaps between periods and the order of text."""
    if not isinstance(column, np.ndarray):
        return column
    codes, levels = pd.factorize(column, use_na_sentinel=False)
    if len(levels) > MAX_CELLS:
        return column
    values = stored(Factor(codes, len(levels)).per_level(np.arange(len(codes)))).get(name)
    if not isinstance(values, pd.Series) or values.hasnans:
        return column
    plain = pd.api.types.infer_dtype(values) in ("string", "integer", "floating")
    return values.to_numpy()[codes] if plain and values.is_unique else column
