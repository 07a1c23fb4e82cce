"""Small-sample tests and intervals: t pivots on the log scale, centred for the push of noise."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ate_pct.arrays import FloatArray, IntArray
from ate_pct.estimands.averages import Averages, variances_by_level
from ate_pct.estimands.delta import estimate_by_level
from ate_pct.estimands.inference import Pivot, Sampling, two_sided
from ate_pct.estimands.instruments import AndersonRubin, FirstStageNoise
from ate_pct.estimands.sampled_cells import between_clusters
from ate_pct.wide import Matrix, by_level, identity, row_products, with_diagonal

PerContrast = Callable[[Matrix], FloatArray]  # of rows of weights on the cells


@dataclass(frozen=True)
class Refinements:
    """What some designs add to a covariance and its degrees of freedom. Arrays are per cell."""

    doubt_of_scales: PerContrast | None = None  # added to 1 / df, where noise is borrowed
    bias: FloatArray | None = None  # of Poisson's effects
    cluster: IntArray | None = None  # where the cells are the clusters
    first_stage: FirstStageNoise | None = None

    def df_at(self, df: FloatArray, contrasts: Matrix) -> FloatArray:
        if self.doubt_of_scales is None:
            return df
        return 1 / (1 / df + self.doubt_of_scales(contrasts))


class Inferred(NamedTuple):
    sampling: Sampling  # level by level, the three estimands
    cov: list[Matrix]  # each estimand's, across levels
    rho_c: FloatArray


def of_cells(
    tau: FloatArray, se: FloatArray, df: PerContrast, refinements: Refinements
) -> Sampling:
    each = identity(len(tau))
    centre = tau if refinements.bias is None else tau - refinements.bias
    pivot = Pivot(centre, se, refinements.df_at(df(each), each), np.zeros(len(tau), bool))
    if refinements.first_stage is not None:
        pivot = AndersonRubin.of_cells(pivot, refinements.first_stage)
    return Sampling(tau, se, pivot)


@np.errstate(over="ignore", invalid="ignore", divide="ignore")
def of_averages(
    candidates: Sequence[Averages],
    effects: FloatArray,
    df_of: PerContrast,
    refinements: Refinements,
) -> Inferred:
    """The `candidates` differ in their covariances, and each estimate takes its largest.

    `effects` are those of all cells.
    """
    averages, count = candidates[0], len(effects)
    tau, shares = averages.parameters.tau, averages.parameters.shares
    cell, level = averages.cell, averages.level
    on_cells = averages.contrasts(count)
    df = df_of(on_cells)
    variances = np.max([each.parameters.tau_cov.diagonal() for each in candidates], axis=0)
    if refinements.cluster is not None:
        averages, between_df = between_clusters(averages, refinements.cluster[cell])
        candidates, df = [averages], np.where(np.isnan(between_df), df, between_df)

    found = [estimate_by_level(each.parameters, level) for each in candidates]
    values, cov = found[0][0], list(map(_largest, zip(*(covs for _, covs in found), strict=True)))
    sampling = Sampling.of(values.ravel(), variances_by_level(cov))
    se = sampling.se.reshape(-1, 3)

    # ln(1 + rho_b) moves with each effect in proportion to that cell's part in it.
    plain, parts = averages.log_ratio(tau)
    scale = se[:, 2] / np.exp(plain)
    moving = by_level(level, parts)
    noise = np.max([row_products(moving @ c.parameters.tau_cov, moving) for c in candidates], 0)
    at_parts = averages.on_cells(parts, count)
    df_taubar, df_rho_b = refinements.df_at(df, on_cells), refinements.df_at(df, at_parts)
    if refinements.cluster is not None:
        noise = scale**2
        df_taubar, df_rho_b = (np.where(np.isnan(between_df), d, df) for d in (df_taubar, df_rho_b))

    bias = np.zeros(len(tau)) if refinements.bias is None else refinements.bias[cell]
    corrected = averages.log_ratio(tau - bias - variances / 2)[0]
    mean_bias = level.totals(shares * bias)
    taubar = values[:, 0] - mean_bias
    # Noise pushes each exp(tau) up, and the log of their average down. These corrections are for
    # moderate noise, and overshoot if it is huge; but ln(1 + rho_b) is never below taubar.
    centre = np.maximum(corrected + noise / 2, taubar - se[:, 0])
    centre = np.minimum(centre, plain - mean_bias + scale)
    if refinements.bias is not None:
        # Poisson's correction leaves a bias of about its own square, which skewed outcomes make
        # matter where many cells have few comparisons.
        scale = np.hypot(scale, 2 * level.totals(parts * (bias + variances / 2) ** 2))
    pivot = Pivot(
        np.column_stack([taubar, taubar, centre]).ravel(),
        np.column_stack([se[:, 0], se[:, 0], scale]).ravel(),
        np.column_stack([df_taubar, df_taubar, df_rho_b]).ravel(),
        np.tile([False, True, True], len(df)),
    )
    if (first := refinements.first_stage) is not None:
        pvalues = two_sided(first.coef / np.sqrt(np.diag(first.cov)), df_of(identity(count)))
        pivot = AndersonRubin.of(pivot, plain, np.asarray(on_cells), effects, first, pvalues)
    return Inferred(replace(sampling, pivot=pivot), cov, np.expm1(corrected))


def _largest(covs: Sequence[Matrix]) -> Matrix:
    """The first covariance, with each variance raised to the largest of all."""
    if len(covs) == 1:
        return covs[0]
    return with_variances(covs[0], np.max([cov.diagonal() for cov in covs], axis=0))


@np.errstate(invalid="ignore", divide="ignore")
def with_variances(cov: Matrix, variances: FloatArray) -> Matrix:
    """The covariance with these variances, and the same correlations."""
    own = cov.diagonal()
    stretch = np.where(own > 0, np.sqrt(variances / own), 0)
    return with_diagonal(cov * stretch * stretch[:, None], variances)
