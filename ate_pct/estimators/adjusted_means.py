"""One group's mean outcome, adjusted to the covariates of a target group.

The adjustment is by a regression ("reg"), by a logit's normalised weights ("ipw"), or by both
("dr"), as in Sant'Anna and Zhao (2020). In every array the last axis runs over units.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from ate_pct.arrays import BoolArray, FloatArray
from ate_pct.errors import AtePctError
from ate_pct.regression.rank import factorise

# R's did gives no estimate above the first propensity, and trims comparisons above the second.
_HIGHEST, _HIGHEST_COMPARED = 0.999, 0.995
_MOST_STEPS = 100


class PoorOverlap(AtePctError):
    """Says what was found. The caller knows in which cell."""


@dataclass(frozen=True)
class LinearEstimate:
    """Given the covariates, an estimate is ``y @ weights``.

    The units' influence is ``y * weights + (y @ fits.T) @ loads``. Each row of `fits` estimates
    a mean or a coefficient, and that row of `loads` says how it enters.
    """

    weights: FloatArray
    fits: FloatArray
    loads: FloatArray

    def __sub__(self, other: LinearEstimate) -> LinearEstimate:
        return LinearEstimate(
            self.weights - other.weights,
            np.vstack([self.fits, other.fits]),
            np.vstack([self.loads, -other.loads]),
        )

    def influence(self, y: FloatArray) -> FloatArray:
        return y * self.weights + (y @ self.fits.T) @ self.loads


def orthonormal(covariates: FloatArray, weight: FloatArray) -> FloatArray:
    """A constant and the covariates, as an orthonormal basis of what they span in these units."""
    x = np.vstack([np.ones(len(weight)), covariates])
    gram = (x * weight) @ x.T
    factors = factorise(gram, np.diag(gram))
    return factors.root[factors.kept] @ x


def adjusted_mean(
    method: str, x: FloatArray, weight: FloatArray, observed: BoolArray, target: BoolArray
) -> LinearEstimate:
    """The mean that the `target` units would have with the outcomes of the `observed` ones."""
    if len(x) == 1 or (observed == target).all():
        share = _normalised(weight * observed)
        return LinearEstimate(share, share[None], -share[None])

    fits, loads = [], []
    weights = reweighted = np.zeros(len(weight))
    if method != "reg":
        chance, curvature = _propensity(x, weight, ~observed)
        odds = observed * chance / (1 - chance)
        # A target that holds the observed units too gives them 1 / (1 - chance), or 1 + odds.
        inverse = weight * (odds + (observed & target))
        weights = reweighted = _normalised(inverse)
        moved = x * (weight * odds / inverse.sum())
        fits += [reweighted[None], moved - moved.sum(axis=1, keepdims=True) * reweighted]
        loads += [-reweighted[None], curvature @ x * (weight * (~observed - chance))]
    if method != "ipw":
        share, slopes = _normalised(weight * target), _least_squares(x, weight * observed)
        means = x @ share
        weights = reweighted + (means - x @ reweighted) @ slopes
        # The weights now apply to the regression's residuals.
        fits = [*(each - (each @ x.T) @ slopes for each in fits), slopes]
        loads.append((x - means[:, None]) * share - x * weights)
    return LinearEstimate(weights, np.vstack(fits), np.vstack(loads))


def _normalised(weight: FloatArray) -> FloatArray:
    return weight / weight.sum()


def _least_squares(x: FloatArray, weight: FloatArray) -> FloatArray:
    """The matrix that takes outcomes to coefficients."""
    weighted = x * weight
    factors = factorise(weighted @ x.T, np.ones(len(x)))
    if not factors.kept.all():
        raise PoorOverlap(
            "one side has too few units for the covariates, or lacks a category or a variation "
            "that the other side has. Merge categories, or use fewer covariates"
        )
    return factors.root.T @ factors.root @ weighted


def _propensity(x: FloatArray, weight: FloatArray, other: BoolArray) -> tuple[FloatArray, ...]:
    """A logit's chances of being among the `other` units, and its inverse information.

    Some chances may tend to zero, as in a category that holds none of those units. That does no
    harm, so the steps stop when the likelihood has settled, even if a coefficient has not.
    """
    base = float(weight @ other / weight.sum())
    index, sign = np.full(len(weight), special.logit(base)), 2.0 * other - 1
    settled = 1e-12 * weight.sum() * min(base, 1 - base)
    chance, gain = np.full(len(weight), base), np.inf
    for _ in range(_MOST_STEPS):
        inverse = np.linalg.pinv((x * (weight * chance * (1 - chance))) @ x.T, hermitian=True)
        if gain < settled:
            break
        score = x @ (weight * (other - chance))
        step, gain = (inverse @ score) @ x, score @ inverse @ score
        if np.abs(step).max() > 2:  # such a step may overshoot
            floor = (1 + 1e-10) * (weight @ special.log_expit(sign * index))
            while weight @ special.log_expit(sign * (index + step)) < floor:
                step /= 2
        index += step
        chance = special.expit(index)
    # Where one side is far the larger, a high chance by itself says nothing about overlap.
    limit = np.where(other, _HIGHEST, _HIGHEST_COMPARED)
    extreme = (chance >= limit) & (index > special.logit(base) + np.log(10))
    if extreme.any() or gain >= settled:
        raise PoorOverlap(
            f"the covariates all but determine the treatment of {extreme.sum():,} of its "
            f"{len(weight):,} units (a propensity of {chance.max():.4f}), so the other side has "
            "nobody like them. Use fewer or coarser covariates, leave such units out with "
            'subset=, or extrapolate with method="reg"'
        )
    return chance, inverse
