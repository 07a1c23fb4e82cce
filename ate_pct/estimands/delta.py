"""taubar, rho_a and rho_b, and the delta method. Leading axes hold batches of problems."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ate_pct.arrays import Factor, FloatArray
from ate_pct.wide import Matrix, by_level


@dataclass(frozen=True)
class Parameters:
    """Cell effects and shares with their sampling covariances."""

    tau: FloatArray
    tau_cov: Matrix
    shares: FloatArray
    share_cov: Matrix | None = None
    cross_cov: Matrix | None = None  # rows are shares, columns effects


def values(tau: FloatArray, shares: FloatArray) -> FloatArray:
    """The three estimands, along a new last axis."""
    taubar = (shares * tau).sum(axis=-1)
    return np.stack([taubar, np.expm1(taubar), (shares * np.expm1(tau)).sum(axis=-1)], axis=-1)


def gradients(
    tau: FloatArray, shares: FloatArray, taubar: FloatArray | None = None
) -> tuple[FloatArray, FloatArray]:
    """The gradients of the estimands (rows) with respect to the shares, and to the effects."""
    tau, shares = np.broadcast_arrays(tau, shares)
    if taubar is None:
        taubar = (shares * tau).sum(axis=-1, keepdims=True)
    growth, ratio = np.exp(taubar), np.exp(tau)
    return (
        np.stack([tau, growth * tau, ratio], axis=-2),
        np.stack([shares, growth * shares, ratio * shares], axis=-2),
    )


def delta_covariance(parameters: Parameters, by_share: Matrix, by_tau: Matrix) -> Matrix:
    """The covariance of functions whose gradients are the rows of `by_share` and `by_tau`."""
    cov = by_tau @ parameters.tau_cov @ by_tau.swapaxes(-1, -2)
    if parameters.share_cov is not None:
        cov += by_share @ parameters.share_cov @ by_share.swapaxes(-1, -2)
    if parameters.cross_cov is not None:
        between = by_share @ parameters.cross_cov @ by_tau.swapaxes(-1, -2)
        cov += between + between.swapaxes(-1, -2)
    return cov


@np.errstate(over="ignore", invalid="ignore")
def estimate(parameters: Parameters) -> tuple[FloatArray, FloatArray]:
    """The estimands and their 3 x 3 covariance."""
    tau, shares = parameters.tau, parameters.shares
    return values(tau, shares), delta_covariance(parameters, *gradients(tau, shares))


@np.errstate(over="ignore", invalid="ignore")
def estimate_by_level(parameters: Parameters, level: Factor) -> tuple[FloatArray, list[Matrix]]:
    """The estimands (levels x 3), and each one's covariance across levels.

    `level` is per cell, and the shares sum to one within each level.
    """
    tau, shares = parameters.tau, parameters.shares
    taubar = level.totals(shares * tau)
    covs = [
        delta_covariance(parameters, by_level(level, by_share), by_level(level, by_tau))
        for by_share, by_tau in zip(*gradients(tau, shares, taubar[level.codes]), strict=True)
    ]
    return np.column_stack([taubar, np.expm1(taubar), level.totals(shares * np.expm1(tau))]), covs
