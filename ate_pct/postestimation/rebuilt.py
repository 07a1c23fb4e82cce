"""Another program's regression as one of our models."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ate_pct.arrays import Factor, FloatArray
from ate_pct.checks.review import review
from ate_pct.design.facts import LabelledModel, ModelFacts
from ate_pct.design.facts.intercepts import Intercepts
from ate_pct.errors import Notes
from ate_pct.regression import Absorbed, Coded, Model


@dataclass(frozen=True)
class Rebuilt:
    """The regression on the rows that it used, with the user's groups as its cells."""

    groups: Sequence[str]
    # Its categories are absorbed, and its other regressors are the "controls". An outcome that is
    # not known is 0.
    model: Model
    control_names: Sequence[str]
    intercepts: Mapping[Intercepts, Factor]  # the model's, and any that are random
    clusters: Sequence[Factor]
    kind: int  # of its errors: 1, 2 or 3, as in HC1 to HC3, and 0 for any other
    # Every cluster variable is known, and solving `model` gives the program's coefficients.
    complete: bool
    log_link: bool = False
    offset: FloatArray | None = None
    instrumented: bool = False  # the groups are
    offered: Factor | None = None  # where each group's own 0/1 instrument is 1, if it has one

    def with_instruments(self, endogenous: Sequence[str], columns: FloatArray | None) -> Rebuilt:
        """`columns` are the excluded instruments, if they are known."""
        if not endogenous:
            return self
        rebuilt = replace(self, complete=False, instrumented=bool({*endogenous} & {*self.groups}))
        if set(endogenous) != set(self.groups) or columns is None or not are_groups(columns):
            return rebuilt
        cell = self.model.coded("cells")
        own = np.argmax([cell.totals(each) / each.sum() for each in columns.T], axis=0)
        paired = sorted(own) == list(range(columns.shape[1]))
        return replace(rebuilt, offered=numbered(columns[:, own]) if paired else None)


def are_groups(indicators: FloatArray) -> bool:
    binary = ((indicators == 0) | (indicators == 1)).all()
    return bool(binary and indicators.sum(axis=1).max() == 1 and indicators.any(axis=0).all())


def numbered(indicators: FloatArray) -> Factor:
    count = indicators.shape[1]
    return Factor((indicators @ np.arange(1, count + 1)).astype(np.int32) - 1, count)


def model_of(
    indicators: FloatArray,
    controls: FloatArray,
    intercepts: Mapping[Intercepts, Factor],
    outcome: FloatArray | None,
    weights: FloatArray | None,
    frequency: bool,
) -> Model:
    if weights is not None and not frequency:
        weights = weights / weights.max()
    return Model(
        np.zeros(len(indicators)) if outcome is None else outcome,
        {"controls": controls, "cells": Coded(numbered(indicators))},
        tuple(map(Absorbed, intercepts.values())),
        weights=weights,
        frequency=frequency and weights is not None,
    )


def review_rebuilt(rebuilt: Rebuilt, notes: Notes) -> None:
    model, names = rebuilt.model, rebuilt.control_names
    treated, plain = model.coded("cells").codes >= 0, np.ones(len(names), bool)
    labelled = LabelledModel(model, treated, names, plain, rebuilt.intercepts, rebuilt.offered)
    review(ModelFacts.of(labelled), notes)


def check_constant(regressors: FloatArray, remedy: str, notes: Notes) -> bool:
    """Whether the columns of a model with no absorbed effects span a constant. Warns if not."""
    if (np.ptp(regressors, axis=0) == 0)[regressors[0] != 0].any():
        return True
    nearest = regressors @ np.linalg.lstsq(regressors, np.ones(len(regressors)), rcond=None)[0]
    if np.abs(nearest - 1).max() < 1e-6:
        return True
    notes.warn(
        "The model has no constant, so the groups' coefficients take up the outcome's level "
        f"and are not effects. Fit it with one: {remedy}."
    )
    return False
