"""Exact leverages for large samples in few clusters, from the means by cluster, period and group.

A state's leverage comes from its means: those of the cells, of the state and year effects, and of
the controls. What varies among its people adds to the cross-products, and takes next to none.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ate_pct.arrays import BoolArray, Factor, FloatArray, IntArray, Rows, crossed
from ate_pct.regression.block import Part
from ate_pct.regression.coded import CodedColumns
from ate_pct.regression.columns import merged_effects, sums_of_squares
from ate_pct.regression.effects import remove_effects
from ate_pct.regression.graph import joined_levels
from ate_pct.regression.leverage.hat import FittedSample
from ate_pct.regression.leverage.small_levels import LevelScaling
from ate_pct.regression.leverage.small_sample import SmallSample
from ate_pct.regression.leverage.unevenness import Unevenness
from ate_pct.regression.matrices import sum_mixed, times
from ate_pct.regression.model import Absorbed, Coded, Mixed, Model, Piece
from ate_pct.regression.threads import both

_MOST_MEANS_PER_CLUSTER = 500
_MOST_COLUMNS = 1_000


@dataclass(frozen=True)
class Collapsed:
    key: Factor  # each row's mean
    means: FittedSample  # a row per mean
    finer: tuple[Absorbed, ...]  # the effects within clusters that split the means
    borrows: bool  # some cluster does, and needs the noise within the means

    @classmethod
    def of(cls, sample: FittedSample, groups: Factor, borrows: bool) -> Collapsed | None:
        """None if there are too many means or columns. The `groups` keep the cells apart."""
        model, cluster = sample.model, sample.cluster
        if cluster is None or model.width > _MOST_COLUMNS:
            return None
        parts = [cluster, Factor(groups.codes + 1, groups.levels + 1), sample.period]
        key = crossed([each for each in parts if each is not None])
        nested = [effect for effect in model.absorbed if effect.factor.nested_in(cluster)]
        finer = tuple(
            e for e in nested if not all(map(key.determines, (e.factor.codes, *e.slopes)))
        )
        if not _is_short(key, cluster):
            return None
        example, weights = key.per_level(np.arange(model.rows)), key.totals(model.solver_weights)

        def mean(piece: Piece) -> Piece:
            if isinstance(piece, Coded) and key.nested_in(piece.factor):
                if piece.values is None:
                    return piece[example]
                values = key.totals(times(model.solver_weights, piece.values)) / weights
                return Coded(piece.factor.take(example), values)
            return sum_mixed(key, model.solver_weights, Mixed.of(piece)) / weights[:, None]

        means, (coarse, varying) = both(
            lambda: {
                name: Mixed(tuple(map(mean, Mixed.of(block).pieces)))
                for name, block in model.regressors.items()
                if name != "cells"
            },
            lambda: (
                [_coarsened(effect, key, example) for effect in model.absorbed],
                np.concatenate([_varying(piece, key) for piece in model.pieces]),
            ),
            model.rows,
        )
        collapsed = Model(
            np.zeros(key.levels),
            {**means, "cells": model.regressors["cells"][example]},
            tuple(effect for effect in coarse if effect.width),
            model.constant,
            weights,
        )
        of_means = FittedSample(
            collapsed,
            collapsed.outcome,
            sample.omitted,
            cluster.take(example),
            sample.period and sample.period.take(example),
            bread=sample.bread,
            varying=varying,
        )
        found = cls(key, of_means, finer, borrows).with_residuals(sample)
        history = sample.history and sample.history.take(example)
        return replace(found, means=replace(found.means, history=history))

    def with_residuals(self, sample: FittedSample) -> Collapsed:
        """The means with those of the sample's residuals, and with what these leave."""
        weighted, means = times(sample.model.solver_weights, sample.residuals), self.means
        weights = means.model.row_weights
        residuals = self.key.totals(weighted) / weights
        if not self.borrows:
            return replace(self, means=means.with_residuals(residuals))
        squares = self.key.totals(weighted * sample.residuals) - weights * residuals**2
        assert means.cluster is not None and sample.cluster is not None
        copies = sample.model.weights if sample.model.frequency else None
        df = sample.cluster.totals(copies) - means.cluster.totals()
        for effect in self.finer:
            clusters = Factor(effect.factor.per_level(sample.cluster.codes), len(df))
            df -= (clusters.totals() - 1) * effect.width / effect.factor.levels
        within = np.array([means.cluster.totals(squares) / weights.mean(), np.maximum(df, 0)])
        return replace(self, means=replace(means.with_residuals(residuals), within=within))

    @property
    def shares(self) -> FloatArray:
        assert self.means.cluster is not None
        weights = self.means.cluster.totals(self.means.model.weights)
        return weights / weights.sum()

    def held(self, sample: FittedSample, uneven: Unevenness) -> set[int]:
        """The crossing effects for which counts may not serve, but which the means hold whole."""
        effects = merged_effects(sample.model).absorbed
        doubtful = filter(uneven.crowding.crosses, {*uneven.straying, *uneven.with_many_levels})
        return {at for at in doubtful if self.key.nested_in(effects[at].factor)}

    def with_levels_scaled(self, part: Part, effects: Sequence[int]) -> Part:
        """Scale by these effects' levels, beyond what the means hold of them."""
        if not effects:
            return part
        factors = (part.model.absorbed[at].factor for at in effects)
        coarse = tuple(Absorbed(_joined(each, self.key, slice(None))) for each in factors)
        of_means = replace(part, model=replace(part.model, absorbed=coarse))
        own, held = LevelScaling(effects, part), LevelScaling(range(len(coarse)), of_means)
        assert part.residuals is not None
        return replace(part, added=own.scaled(part.residuals) - held.scaled(part.residuals))

    def hides_slopes(self, sample: FittedSample, blind: BoolArray) -> bool:
        """Whether the `blind` clusters may have slopes of their own, which fit noise within."""
        assert sample.cluster is not None and self.means.varying is not None
        columns = Mixed(sample.model.pieces)
        if any(values is not None for _, values in columns.terms):
            return True
        elsewhere = ~blind[sample.cluster.codes]
        varying = np.flatnonzero(self.means.varying & columns.is_dense)
        return not all(np.any(columns.columns(at), where=elsewhere) for at in varying.tolist())

    def adjusted(self, sample: FittedSample, leverages: SmallSample) -> FloatArray:
        """The residuals, with their means scaled up as CR2 scales them.

        On a control that varies within the means, a cluster's leverage is its share of the sample.
        """
        model, means, codes = sample.model, self.means, self.key.codes
        assert means.cluster is not None
        gain = ((1 - self.shares) ** -0.5 - 1)[means.cluster.codes]
        added = (leverages.adjusted() - (1 + gain) * means.residuals).take(codes)
        added += gain.take(codes) * sample.residuals
        if self.finer:  # Scores are summed on the premise that residuals are free of these.
            within = merged_effects(replace(model, absorbed=self.finer)).absorbed
            weights, column = model.solver_weights, added[:, None]
            squares = sums_of_squares(column, weights)
            remove_effects(within, weights, CodedColumns(model.rows), column, squares, False)
        return sample.residuals + added


def _varying(piece: Piece, key: Factor) -> BoolArray:
    """Which of the columns vary within the means."""
    if isinstance(piece, Coded):
        return np.full(piece.shape[1], piece.values is not None or not key.nested_in(piece.factor))
    return np.array([not key.determines(column) for column in piece.T], bool)


def _is_short(key: Factor, cluster: Factor) -> bool:
    """Whether there are far fewer means than rows, and few in each cluster."""
    most = np.bincount(key.per_level(cluster.codes)).max()
    return 2 * key.levels <= len(key.codes) and most <= _MOST_MEANS_PER_CLUSTER


def _coarsened(effect: Absorbed, key: Factor, example: IntArray) -> Absorbed:
    slopes = tuple(slope[example] for slope in effect.slopes if key.determines(slope))
    return Absorbed(_joined(effect.factor, key, example), effect.intercept, slopes)


def _joined(factor: Factor, key: Factor, rows: Rows) -> Factor:
    """For some rows, the finest sets that split neither a level nor a mean."""
    if key.nested_in(factor):
        return factor.take(rows)
    smaller, sets = joined_levels(key, factor)
    return sets.take(smaller.codes[rows])
