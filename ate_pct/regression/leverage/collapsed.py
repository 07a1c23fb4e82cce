"""Exact leverages for large samples in few clusters, from the means by cluster, period and group.

A state's leverage comes from the columns that are constant within those, such as the cells and
the state and year effects. Columns that vary among its people take next to none of it.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ate_pct.arrays import Factor, FloatArray, IntArray, crossed
from ate_pct.regression.columns import merged_effects
from ate_pct.regression.engines import project
from ate_pct.regression.graph import joined_levels
from ate_pct.regression.leverage.hat import FittedSample
from ate_pct.regression.leverage.small_sample import SmallSample
from ate_pct.regression.matrices import sum_by_both, times
from ate_pct.regression.model import Absorbed, Coded, Mixed, Model, Piece

_MOST_MEANS_PER_CLUSTER = 500


@dataclass(frozen=True)
class Collapsed:
    key: Factor  # each row's mean
    means: FittedSample  # a row per mean, with the columns that are constant within it
    finer: tuple[Absorbed, ...]  # the effects within clusters that split the means

    @classmethod
    def of(cls, sample: FittedSample, groups: Factor) -> Collapsed | None:
        """None if some cluster has too many means. The `groups` keep the cells apart."""
        model, cluster = sample.model, sample.cluster
        assert cluster is not None
        parts = [cluster, Factor(groups.codes + 1, groups.levels + 1), sample.period]
        key = crossed([each for each in parts if each is not None])
        nested = [effect for effect in model.absorbed if effect.factor.nested_in(cluster)]
        finer = tuple(
            e for e in nested if not all(map(key.determines, (e.factor.codes, *e.slopes)))
        )
        if _most_per_cluster(key, cluster) > _MOST_MEANS_PER_CLUSTER:
            return None
        if finer:
            key = crossed([key, *(_attendance(effect.factor, key) for effect in finer)])
            if _most_per_cluster(key, cluster) > _MOST_MEANS_PER_CLUSTER:
                return None
        example = key.per_level(np.arange(model.rows))
        others = Mixed.of(*(block for name, block in model.regressors.items() if name != "cells"))
        constant = [kept[example] for piece in others.pieces for kept in _constant(piece, key)]
        regressors = {
            "controls": Mixed((np.empty((key.levels, 0)), *constant)),
            "cells": model.regressors["cells"][example],
        }
        coarse = [_coarsened(effect, key, example) for effect in model.absorbed]
        collapsed = Model(
            np.zeros(key.levels),
            regressors,
            tuple(effect for effect in coarse if effect.width),
            model.constant,
            key.totals(model.solver_weights),
        )
        means = FittedSample(collapsed, collapsed.outcome, np.zeros(0, bool), cluster.take(example))
        return cls(key, replace(means, keeps_rows=True), finer)

    def leverages(self) -> SmallSample:
        model = self.means.model
        omitted = ~project(merged_effects(model), "sparse")[0].kept
        return SmallSample(replace(self.means, omitted=omitted), model.columns["cells"])

    def adjusted(self, sample: FittedSample, leverages: SmallSample) -> FloatArray:
        """The residuals, with their means scaled up as CR2 scales them."""
        model, key = sample.model, self.key
        means = key.totals(times(model.solver_weights, sample.residuals))
        means /= self.means.model.row_weights
        added = (leverages.adjusted(means) - means).take(key.codes)
        if self.finer:  # Scores are summed on the premise that residuals are free of these.
            within = replace(model, outcome=added, regressors={}, absorbed=self.finer)
            added = project(merged_effects(replace(within, constant=False)), "auto")[1]
        return sample.residuals + added


def _most_per_cluster(key: Factor, cluster: Factor) -> int:
    return int(np.bincount(key.per_level(cluster.codes)).max())


def _attendance(unit: Factor, key: Factor) -> Factor:
    """Per row, a kind for the units that take part in the same means, as one wave of a panel."""
    tags = np.random.default_rng(0).integers(2**52, size=key.levels)
    present = (sum_by_both(unit, key, None) > 0).astype(np.int64)
    return Factor.of(present @ tags).take(unit.codes)


def _constant(piece: Piece, key: Factor) -> list[Piece]:
    """The part of it that is constant within each mean."""
    if not isinstance(piece, Coded):
        return [piece[:, at : at + 1] for at, x in enumerate(piece.T) if key.determines(x)]
    columns = [piece.factor.codes] + ([] if piece.values is None else [piece.values])
    return [piece] if all(map(key.determines, columns)) else []


def _coarsened(effect: Absorbed, key: Factor, example: IntArray) -> Absorbed:
    """The effect on the finest sets of rows that split neither its levels nor a mean."""
    factor = effect.factor.take(example)
    if not key.nested_in(effect.factor):
        smaller, sets = joined_levels(key, effect.factor)
        factor = sets.take(smaller.codes[example])
    slopes = tuple(slope[example] for slope in effect.slopes if key.determines(slope))
    return Absorbed(factor, effect.intercept, slopes)
