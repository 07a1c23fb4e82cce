"""Conditional quantiles of a log outcome from a location-scale model.

Within one arm, Q(u | x, stratum) = intercept[stratum] + x'b + exp(x'c) q[stratum](u), where q is
the empirical quantile function of the standardised residuals.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ate_pct.arrays import BoolArray, Factor, FloatArray

_SCALE_STEPS = 50
_RANK_TOLERANCE = 1e-10


def orthonormal(columns: list[FloatArray], rows: int) -> FloatArray:
    varying = [(column - column.mean()) / column.std() for column in columns if np.ptp(column)]
    if not varying:
        return np.zeros((rows, 0))
    basis, lengths, _ = np.linalg.svd(np.column_stack(varying), full_matrices=False)
    return basis[:, lengths > 1e-9 * lengths[0]] * np.sqrt(rows)


class Within:
    """Weighted least squares on covariates of order one, with an intercept per stratum."""

    def __init__(self, x: FloatArray, weights: FloatArray, stratum: Factor) -> None:
        self.weights, self.stratum = weights / weights.sum(), stratum
        self._totals = stratum.totals(self.weights)
        self._x_means = np.column_stack([self.means(column) for column in x.T])
        self.x = self.centred(x, stratum)
        variances, directions = np.linalg.eigh((self.x.T * self.weights) @ self.x)
        real = variances > _RANK_TOLERANCE
        self._inverse = (directions[:, real] / variances[real]) @ directions[:, real].T
        self._constant = directions[:, ~real]

    def means(self, values: FloatArray) -> FloatArray:
        return self.stratum.totals(self.weights * values) / self._totals

    def centred(self, x: FloatArray, stratum: Factor) -> FloatArray:
        return x - self._x_means[stratum.codes]

    def slopes(self, values: FloatArray) -> FloatArray:
        return self._inverse @ ((self.weights * values) @ self.x)

    def leverages(self, x: FloatArray) -> FloatArray:
        """How far each fitted row's value moves `x` times the slopes."""
        return self.weights * (x @ self._inverse @ self.x.T)

    def identifies(self, x: FloatArray, stratum: Factor) -> BoolArray:
        """Whether the fitted rows determine the prediction at each of these."""
        return (np.abs(self.centred(x, stratum) @ self._constant) < 1e-3).all(axis=1)


@dataclass(frozen=True)
class LocationScale:
    residuals: FloatArray  # standardised, of the fitted rows
    location: FloatArray  # at the rows asked for
    scale: FloatArray
    errors: FloatArray  # the residuals in log points
    fitted: Within
    centred: FloatArray  # the covariates of the rows asked for

    def through_location(self, stakes: FloatArray) -> FloatArray:
        """Each fitted row's influence, through the slopes, on the sum of `stakes` x location."""
        return self.fitted.leverages(stakes @ self.centred) * self.errors

    def through_scale(self, stakes: FloatArray) -> FloatArray:
        """Each fitted row's influence, through the slopes, on the sum of `stakes` x ln(scale)."""
        sizes = np.abs(self.residuals)
        level = np.maximum(self.fitted.means(sizes), 1e-12)[self.fitted.stratum.codes]
        return self.fitted.leverages(stakes @ self.centred) * (sizes / level - 1)


def location_scale(
    outcome: FloatArray, fitted: Within, x: FloatArray, stratum: Factor, scaled: bool
) -> LocationScale:
    """Fit one arm, and evaluate it at the rows `x` and `stratum`."""
    intercepts, slopes = fitted.means(outcome), fitted.slopes(outcome)
    residuals = outcome - intercepts[fitted.stratum.codes] - fitted.x @ slopes
    centred = fitted.centred(x, stratum)
    location = intercepts[stratum.codes] + centred @ slopes
    if not scaled:
        return LocationScale(residuals, location, np.ones(len(x)), residuals, fitted, centred)
    spread = _scale_slopes(np.abs(residuals), fitted)
    index = fitted.x @ spread
    # exp() would turn an extrapolated scale into an enormous ratio.
    scale = np.exp(np.clip(centred @ spread, index.min(), index.max()))
    return LocationScale(residuals * np.exp(-index), location, scale, residuals, fitted, centred)


def _scale_slopes(sizes: FloatArray, fitted: Within) -> FloatArray:
    """A gamma regression with a log link and an intercept per stratum, by Fisher scoring."""
    # The floor gives rows that are fitted exactly a finite log scale.
    sizes = np.maximum(sizes, max(1e-3 * (fitted.weights @ sizes), 1e-12))
    slopes = np.zeros(fitted.x.shape[1])

    def relative(slopes: FloatArray) -> tuple[FloatArray, float]:
        standardised = sizes * np.exp(-fitted.x @ slopes)
        level = fitted.means(standardised)[fitted.stratum.codes]
        return standardised / level, float(fitted.weights @ np.log(level))

    ratio, loss = relative(slopes)
    for _ in range(_SCALE_STEPS):
        step = fitted.slopes(ratio)
        while np.abs(step).max() > 1e-8 and not (tried := relative(slopes + step))[1] < loss:
            step /= 2
        if np.abs(step).max() <= 1e-8:
            break
        slopes, (ratio, loss) = slopes + step, tried
    return slopes
