"""Preparing a model's columns for an engine."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ate_pct.arrays import Factor, FloatArray
from ate_pct.regression.matrices import times
from ate_pct.regression.model import Absorbed, Mixed, Model


@dataclass(frozen=True)
class Totals:
    """Weighted sums: of the regressors and then the outcome, and of each effect's slopes."""

    weight: float
    columns: FloatArray
    slopes: FloatArray

    def __add__(self, other: Totals) -> Totals:
        return Totals(
            self.weight + other.weight, self.columns + other.columns, self.slopes + other.slopes
        )

    @classmethod
    def of(cls, model: Model) -> Totals:
        weights = model.solver_weights
        columns = Mixed((*model.pieces, model.outcome[:, None])).totals(weights)
        slopes = [
            times(weights, slope).sum() for effect in model.absorbed for slope in effect.slopes
        ]
        return cls(
            float(model.rows if weights is None else weights.sum()), columns, np.array(slopes)
        )

    @property
    def means(self) -> FloatArray:
        return self.columns / self.weight


def merged_effects(model: Model) -> Model:
    """One effect per grouping of the rows, the one with most parameters first."""
    effects: list[Absorbed] = []
    for effect in model.absorbed:
        for position, other in enumerate(effects):
            same_size = other.factor.levels == effect.factor.levels
            if same_size and effect.factor.nested_in(other.factor):
                effects[position] = Absorbed.merged([other, effect])
                break
        else:
            effects.append(effect)
    return replace(model, absorbed=tuple(sorted(effects, key=lambda effect: -effect.width)))


def with_constant(model: Model) -> tuple[Absorbed, ...]:
    """The absorbed effects, with the constant as one of them unless they span it."""
    if not model.constant or any(effect.intercept for effect in model.absorbed):
        return model.absorbed
    return (*model.absorbed, Absorbed(Factor(np.zeros(model.rows, np.int32), 1)))


def sums_of_squares(columns: FloatArray, weights: FloatArray | None) -> FloatArray:
    if weights is None:
        return np.einsum("ij,ij->j", columns, columns)
    return weights @ np.square(columns)
