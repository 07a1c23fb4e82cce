"""Small-sample errors for group-time effects, from their influence functions and counts.

A cell compares two means of changes. A cluster that holds the share h of one of them pulls that
mean towards itself, so its influence is divided by sqrt(1 - h), as CR2 would do.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ate_pct.arrays import BoolArray, Factor, FloatArray
from ate_pct.estimators.influence import GroupNoise, Satterthwaite, believed_powers
from ate_pct.postestimation.libraries.did_fit import GroupTimeEffects
from ate_pct.regression.leverage.counted import inverse_df_of_groups
from ate_pct.regression.matrices import summing

_WHOLE = 1 - 1e-8  # a share that leaves no residual


@dataclass(frozen=True)
class CountedErrors:
    influence: FloatArray  # clusters x cells, adjusted for leverage
    lone_cohort: BoolArray  # per cell: its own side lies in one cluster
    lone_comparison: BoolArray  # or its comparison does, or is fitted exactly by the covariates
    df: Satterthwaite

    @classmethod
    def of(cls, fit: GroupTimeEffects, clusters: Factor) -> CountedErrors:
        own, lone_cohort = _adjusted(fit, clusters, fit.members, covariates=0)
        compared, lone_comparison = _adjusted(fit, clusters, ~fit.members, fit.covariates)
        weights = fit.weight_in_cells
        noises = tuple(_noise(fit, clusters, weights**power) for power in believed_powers(weights))
        return cls(own + compared, lone_cohort, lone_comparison, Satterthwaite(noises))


def _adjusted(
    fit: GroupTimeEffects, clusters: Factor, side: BoolArray, covariates: int
) -> tuple[FloatArray, BoolArray]:
    """One side's influence by cluster, and the cells in which it leaves no residual."""
    weighted = summing(clusters, fit.weight_in_cells)
    periods = [side & fit.in_period, side & fit.in_base]
    # In cross-sections a cluster's shares of the two periods differ, and the larger is taken.
    shares = np.maximum(*(_shares(weighted @ used) for used in periods))
    units = np.minimum(*(used.sum(axis=0) for used in periods))
    lone = (shares.max(axis=0) > _WHOLE) | (units <= covariates + 1)
    left = (1 - shares) * (1 - covariates / np.maximum(units - 1, 1))
    influence = summing(clusters, None) @ (fit.influence * side)
    return influence / np.sqrt(np.where(lone, 1, left)), lone


def _noise(fit: GroupTimeEffects, clusters: Factor, masses: FloatArray) -> GroupNoise:
    """`masses` are the variances of the units' weighted outcomes, up to a common factor."""
    cohorts, cohort = np.unique(fit.unit_cohort, return_inverse=True)
    periods, at = np.unique([*fit.time, *fit.base], return_inverse=True)
    by_cohort, cells = summing(Factor(cohort, len(cohorts)), masses), np.arange(len(fit.tau))
    is_own = cohorts[:, None] == fit.cohort
    loads = np.zeros((len(cohorts), len(periods), len(cells)))
    seen = np.zeros((len(cohort), len(periods)), bool)
    for used, period, sign in zip(
        (fit.in_period, fit.in_base), at.reshape(2, -1), (1, -1), strict=True
    ):
        own, compared = (fit.weight_in_cells @ (used & s) for s in (fit.members, ~fit.members))
        side = np.where(is_own, own, -compared)
        loads[:, period, cells] += sign * np.sqrt(by_cohort @ used) / np.where(side, side, np.inf)
        for cell in cells:
            seen[:, period[cell]] |= used[:, cell]

    inverse_df = np.ones((len(cohorts), len(periods)))
    for code in range(len(cohorts)):
        inside = cohort == code
        shares = _shares(summing(clusters.compact(inside), masses[inside]) @ seen[inside])
        # A lone cluster that only serves as a comparison, beside others, has one df.
        spread = shares.max(axis=0) < _WHOLE
        inverse_df[code, spread] = inverse_df_of_groups(shares[:, spread])
        if not is_own[code].any():  # the covariates' slopes are fitted on the comparisons
            units = np.maximum(seen[inside].sum(axis=0) - 1, 1)
            inverse_df[code] *= units / np.maximum(units - fit.covariates, 1)
    apart = Factor(np.arange(len(cohorts)), len(cohorts))
    return GroupNoise(loads, np.minimum(inverse_df, 1)[..., None], apart)


def _shares(totals: FloatArray) -> FloatArray:
    """Each entry's share of its column. An empty column stays zero."""
    return totals / np.maximum(totals.sum(axis=0), 1e-300)
