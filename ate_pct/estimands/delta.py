"""taubar, rho_a and rho_b, and the delta method. Leading axes hold batches of problems."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ate_pct.arrays import BoolArray, FloatArray


@dataclass(frozen=True)
class Parameters:
    """Cell effects and shares with their sampling covariances."""

    tau: FloatArray
    tau_cov: FloatArray
    shares: FloatArray
    share_cov: FloatArray | None = None
    cross_cov: FloatArray | None = None  # rows are shares, columns effects


def values(tau: FloatArray, shares: FloatArray) -> FloatArray:
    """The three estimands, along a new last axis."""
    taubar = (shares * tau).sum(axis=-1)
    return np.stack([taubar, np.expm1(taubar), (shares * np.expm1(tau)).sum(axis=-1)], axis=-1)


def gradients(tau: FloatArray, shares: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Of the estimands (rows) with respect to the shares, and to the effects."""
    tau, shares = np.broadcast_arrays(tau, shares)
    growth, ratio = np.exp((shares * tau).sum(axis=-1, keepdims=True)), np.exp(tau)
    return (
        np.stack([tau, growth * tau, ratio], axis=-2),
        np.stack([shares, growth * shares, ratio * shares], axis=-2),
    )


def delta_covariance(
    parameters: Parameters, by_share: FloatArray, by_tau: FloatArray
) -> FloatArray:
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
def estimate_by_level(parameters: Parameters, member: BoolArray) -> tuple[FloatArray, FloatArray]:
    """The estimands (levels x 3), and each one's covariance across levels (3 x levels x levels).

    `member` is levels x cells, and the shares sum to one within each level.
    """
    tau, shares = parameters.tau * member, parameters.shares * member
    by_share, by_tau = gradients(tau, shares)
    by_share *= member[:, None, :]
    cov = delta_covariance(parameters, by_share.swapaxes(0, 1), by_tau.swapaxes(0, 1))
    return values(tau, shares), cov
