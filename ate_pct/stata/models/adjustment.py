"""Mean potential outcomes by regression adjustment, inverse-probability weights, or both."""

from __future__ import annotations

import numpy as np

from ate_pct.arrays import BoolArray, Factor, FloatArray
from ate_pct.errors import AtePctError
from ate_pct.regression.covariance import Classical
from ate_pct.regression.engines import solve
from ate_pct.regression.model import Model
from ate_pct.stata.models.binary import PROBABILITY, derivatives, solve_binary
from ate_pct.stata.models.transformed import design_matrix

OVERLAP = 1e-5  # the least probability of either arm that Stata's teffects accepts


def potential_means(
    outcome: Model,
    treatment: Model,
    link: str | None,
    on_treated: bool = False,
    clusters: Factor | None = None,
) -> tuple[FloatArray, FloatArray]:
    """The two means, each arm's coefficients and the treatment's, with their covariance.

    The untreated come first, and each model ends with its constant ([CAUSAL] teffects).
    `outcome` is fitted in each arm. With a `link`, its rows are weighted by the fit of
    `treatment`, whose outcome is 0 or 1. The sandwich covers every step, and has no factor.
    """
    treated = treatment.outcome == 1
    target = treated / treated.sum() if on_treated else np.full(outcome.rows, 1 / outcome.rows)
    columns, back = _basis(design_matrix(outcome, solve(outcome, Classical())))
    if link:
        weights, gradient, first_step, last = _weights(treatment, treated, link, on_treated)
    else:
        weights, last = np.ones(outcome.rows), (np.empty(0), np.empty((outcome.rows, 0)))
        gradient = first_step = last[1]
    means, arms = [], []  # estimates, each with every row's influence on it
    for arm in (0, 1):
        weighted = columns * (weights * (treated == arm))[:, None]
        gram = weighted.T @ columns
        if np.linalg.cond(gram) > 1e12:
            group = "treated" if arm else "untreated"
            raise AtePctError(
                f"The outcome's regressors are collinear among the {group}, so "
                "that arm cannot predict for the other. Remove a regressor that is constant there."
            )
        coef = np.linalg.solve(gram, weighted.T @ outcome.outcome)
        mean = target @ (predicted := columns @ coef)
        noise = np.linalg.solve(gram, weighted.T * (outcome.outcome - predicted)).T
        noise += first_step @ (gradient.T @ noise)
        means.append((mean, target * (predicted - mean) + noise @ (target @ columns)))
        arms.append((back @ coef, noise @ back.T))
    estimates, influences = zip(*means, *arms, last, strict=True)
    influence = np.column_stack(influences)
    if clusters is not None:
        influence = np.column_stack([clusters.totals(each) for each in influence.T])
    return np.hstack(estimates), influence.T @ influence


def _basis(columns: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Orthonormal, so that powers of a regressor cost no digits; and the way back to `columns`."""
    kept = np.flatnonzero(columns.any(axis=0))
    basis, triangle = np.linalg.qr(columns[:, kept])
    return basis, np.eye(columns.shape[1])[:, kept] @ np.linalg.inv(triangle)


def _weights(
    treatment: Model, treated: BoolArray, link: str, on_treated: bool
) -> tuple[FloatArray, FloatArray, FloatArray, tuple[FloatArray, FloatArray]]:
    """Each row's weight, its log's gradient in the coefficients, and its influence on them.

    Those are on an orthonormal basis. Last come the model's own coefficients, and the influence.
    """
    fit, sign = solve_binary(treatment, Classical(), link), np.where(treated, 1.0, -1.0)
    if (poor := int(np.sum(PROBABILITY[link](-np.abs(fit.index)) < OVERLAP))) > 0:
        raise AtePctError(
            f"The overlap assumption fails: {poor:,} rows have a propensity score within "
            f"{OVERLAP:g} of 0 or 1. Trim the sample, or simplify the treatment model."
        )
    own, slope, curvature = derivatives(link, sign, fit.index)
    top, top_slope, _ = derivatives(link, np.abs(sign), fit.index) if on_treated else (0, 0, 0)
    columns, back = _basis(design_matrix(treatment, fit.solution))
    hessian = columns.T @ (columns * curvature[:, None])
    influence = np.linalg.solve(hessian, columns.T * slope).T
    gradient = columns * (top_slope - slope)[:, None]
    return np.exp(top - own), gradient, influence, (fit.solution.coef, influence @ back.T)
