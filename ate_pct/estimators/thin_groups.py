"""Small-sample errors of compared cells: their degrees of freedom, and borrowed noise."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import connected_components

from ate_pct.arrays import BoolArray, Factor, FloatArray, crossed
from ate_pct.design.sample import Design
from ate_pct.errors import AtePctError
from ate_pct.estimands.degrees import ShareSums
from ate_pct.estimators.compared import Compared
from ate_pct.estimators.influence import GroupNoise, believed_powers
from ate_pct.estimators.units import GroupComparison, UnitTable
from ate_pct.regression import Absorbed, Coded, Model, Robust, solve
from ate_pct.regression.leverage import FittedSample, History, NoHonestInterval, SmallSample

_NO_DONOR = (
    "Some units fit their own cells or slopes exactly, so no residual shows their noise. Add "
    "comparison units, pool subgroups, or use fewer covariates."
)


def group_noises(
    units: UnitTable, found: Sequence[Compared], blind: BoolArray, cells: int
) -> tuple[GroupNoise, ...]:
    """Each group's noise from clusters that are not blind, under each belief about weights."""
    powers, groups = believed_powers(units.weight), units.group.levels
    loads, inverse_df = np.zeros((2, len(powers), groups, len(units.outcome), cells))
    pieces = crossed([units.group, units.cluster])  # a cluster's part in a group
    for each in found:
        piece, weight = pieces.compact(each.members), units.weight[each.members]
        group = Factor(piece.per_level(units.group.codes[each.members]), groups)
        side = Factor(piece.per_level(each.treated).astype(np.int32), 2)
        mass = piece.totals(np.abs(each.weights))
        shares = mass / side.totals(mass)[side.codes]
        seen = each.weights * ~blind[units.cluster.codes[each.members]]
        sign = np.where(np.arange(groups) == each.comparison.treated, 1, -1)
        for at, power in enumerate(powers):
            variances = piece.totals(seen**2 * weight ** (power - 2.0))
            doubt = ShareSums.of(group, shares, variances).inverse_df * _slopes_cost(each, groups)
            _place(loads[at], each.comparison, sign * np.sqrt(group.totals(variances)))
            _place(inverse_df[at], each.comparison, np.minimum(doubt, 1), on_base=1)
    count, family = connected_components(units.sizes @ units.sizes.T, directed=False)
    return tuple(
        GroupNoise(*pair, Factor(family, count)) for pair in zip(loads, inverse_df, strict=True)
    )


def _slopes_cost(each: Compared, groups: int) -> FloatArray:
    """Per group, the factor on 1 / df for the slopes that were fitted on its side."""
    comparison, cost = each.comparison, np.ones(groups)
    for side, size in (
        ((comparison.treated,), each.treated.sum()),
        (comparison.compared, (~each.treated).sum()),
    ):
        if side != comparison.target:
            cost[list(side)] = max(size - 1, 1) / max(size - 1 - each.slopes, 1)
    return cost


def _place(
    table: FloatArray, comparison: GroupComparison, values: FloatArray, on_base: int = -1
) -> None:
    """Enter `values` at each cell's period, and at its base. `table` ends in periods x cells."""
    table[:, comparison.periods, comparison.cells] = values[:, None]
    if comparison.base is not None:
        table[:, comparison.base, comparison.cells] = on_base * values[:, None]


@dataclass(frozen=True)
class Borrowing:
    """The noise of the blind clusters, as the regression on the same rows would borrow it."""

    blind: BoolArray
    roots: tuple[FloatArray, ...]  # per blind cluster; root.T @ root is its part in the covariance
    own_df: FloatArray  # per blind cluster, behind its scale
    donor_df: float
    believed: tuple[FloatArray, ...]  # the cells' covariance under each belief about the weights

    @classmethod
    def of(
        cls, units: UnitTable, design: Design, found: Sequence[Compared], blind: BoolArray
    ) -> Borrowing:
        regression = _regression(units, design)
        regression.blind |= blind
        blind, noise = regression.blind, regression.noise
        assert noise is not None
        if (noise.donor & blind).any():
            raise NoHonestInterval(_NO_DONOR)
        values, vectors = np.linalg.eigh(noise.omega)
        across_periods = (vectors * np.sqrt(values.clip(0))).T
        cells, powers = design.layout.cell.levels, believed_powers(units.weight)
        # The regression's noise is that of a row with the mean weight.
        mean_weight = regression.hat.sample.model.row_weights.mean()
        roots, believed = [], np.zeros((len(powers), cells, cells))
        for cluster in np.flatnonzero(blind):
            inside = units.cluster.codes == cluster
            weight, on_rows = units.weight[inside], _row_weights(units, found, inside, cells)
            scaled = on_rows / np.sqrt(weight)[:, None, None]
            share = np.sqrt(weight / weight.sum())
            common = np.tensordot(share, scaled, 1)  # periods x cells
            rest = (scaled - share[:, None, None] * common).reshape(-1, cells)
            root = noise.scale[cluster] * across_periods @ common
            if len(weight) > 1:
                root = np.vstack([root, np.sqrt(max(noise.within, 0)) * np.linalg.qr(rest, "r")])
            roots.append(np.sqrt(noise.own.multiplier[cluster] * mean_weight) * root)
            for at, power in enumerate(powers):
                rows = (scaled * weight[:, None, None] ** ((power - 1) / 2)).reshape(-1, cells)
                believed[at] += rows.T @ rows
        return cls(blind, tuple(roots), noise.own.df[blind], noise.df, tuple(believed))

    @property
    def cov(self) -> FloatArray:
        root = np.vstack(self.roots)
        return root.T @ root

    def doubt_of_scales(self, cov: FloatArray, contrasts: FloatArray) -> FloatArray:
        """What the estimated scales add to 1 / df. `cov` is the cells' whole covariance."""
        contrasts = np.asarray(contrasts)
        parts = np.array([((root @ contrasts.T) ** 2).sum(axis=0) for root in self.roots])
        total = ((contrasts @ cov) * contrasts).sum(axis=1) ** 2
        doubt = (1 / self.own_df) @ parts**2
        return np.divide(doubt, total, out=np.zeros(len(total)), where=total > 0)


def _row_weights(
    units: UnitTable, found: Sequence[Compared], chosen: BoolArray, cells: int
) -> FloatArray:
    """Chosen units x periods x cells: the weight of each outcome in each effect."""
    table, place = np.zeros((chosen.sum(), len(units.outcome), cells)), np.cumsum(chosen) - 1
    for each in found:
        inside, weights = chosen[each.members], np.zeros(len(table))
        weights[place[each.members[inside]]] = each.weights[inside]
        _place(table, each.comparison, weights)
    return table


def _regression(units: UnitTable, design: Design) -> SmallSample:
    """The outcome on the cells, with intercepts and slopes for each subgroup and period."""
    layout, periods = design.layout, len(units.outcome)
    unit, time = np.nonzero(units.pattern[units.group.codes] >= 0)
    group = units.group.codes[unit]
    pattern, period = units.pattern[group, time], Factor(time, periods)
    occasion = crossed([Factor.of(units.stratum[group]), period])
    slopes = {f"slope {k}": Coded(occasion, x[unit]) for k, x in enumerate(units.covariates[0])}
    cell = layout.cell.take(pattern)
    absorbed = [Absorbed(occasion)]
    if periods > 1:
        absorbed.insert(0, Absorbed(Factor(unit, len(units.weight))))
    model = Model(
        units.outcome[time, unit],
        {"controls": np.zeros((len(unit), 0)), "cells": Coded(cell), **slopes},
        tuple(absorbed),
        weights=units.weight[unit],
    )
    try:
        solution = solve(model, Robust(), "sparse")
    except AtePctError:  # it has no residual degrees of freedom
        raise NoHonestInterval(_NO_DONOR) from None
    exposed = (
        design.treated if layout.anticipating is None else design.treated | layout.anticipating
    )
    history = History.of(model, solution.coef, exposed[pattern], ~layout.in_target)
    assert solution.residuals is not None
    sample = FittedSample(
        model, solution.residuals, solution.omitted[:-1], units.cluster.take(unit), period, history
    )
    return SmallSample(sample, model.columns["cells"])
