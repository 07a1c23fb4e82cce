"""The values of absorbed effects, which the engines remove without computing."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ate_pct.arrays import Factor, FloatArray
from ate_pct.errors import AtePctError
from ate_pct.regression.columns import merged_effects
from ate_pct.regression.engines import project
from ate_pct.regression.model import Coded, Model


def summed_effects(model: Model) -> FloatArray:
    """For each row, the part of the outcome that the absorbed effects alone explain."""
    effects_only = replace(merged_effects(model), regressors={})
    return model.outcome - project(effects_only, "auto")[1]


def each_effect(model: Model, summed: FloatArray) -> list[FloatArray]:
    """Split `summed` into a column per effect, each with mean zero, as reghdfe saves them."""
    factors = [effect.factor for effect in model.absorbed]
    largest = int(np.argmax([factor.levels for factor in factors]))
    others = {
        str(place): Coded(Factor(factor.codes - 1, factor.levels - 1))
        for place, factor in enumerate(factors)
        if place != largest
    }
    split = replace(model, outcome=summed, regressors=others, absorbed=(model.absorbed[largest],))
    slopes = any(effect.slopes for effect in model.absorbed)
    if slopes or not (fitted := project(split, "auto")[0]).kept.all():
        raise AtePctError(
            "Fixed effects are saved one by one only where that split is unique: with no slopes, "
            "and none nested in another or disconnected. Use their sum, from `predict, d`."
        )
    columns = [block @ fitted.coef[split.columns[name]] for name, block in others.items()]
    columns.insert(largest, summed - sum(columns))
    return [each - np.average(each, weights=model.solver_row_weights) for each in columns]
