"""Smoothness: the slope of the violation changes by at most M from one period to the next.

The interval is the shortest of fixed length around a linear estimator, which HonestDiD calls FLCI.
An estimator with bounded bias extends the last step before the reference, and may add any
multiples of the earlier changes of slope. Those lower its variance, and each adds M times its size
to the worst bias, so the best ones solve a lasso.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy  # which loads its slow `optimize` only when that is used
from scipy import special

from ate_pct.arrays import FloatArray
from ate_pct.errors import AtePctError
from ate_pct.estimands.inference import pointwise_critical_value
from ate_pct.pretrends.path import EventPath, sums_to_the_end


class _Estimator(NamedTuple):
    weights: FloatArray  # on the coefficients
    se: float
    bias: float  # at worst, in standard errors
    critical: float


def interval(path: EventPath, bound: float, alpha: float) -> FloatArray:
    best = _shortest(path, bound, alpha)
    return best.weights @ path.coef + best.critical * best.se * np.array([-1, 1])


def extreme_violations(path: EventPath, bound: float, alpha: float) -> FloatArray:
    """The highest and the lowest violation in each later period, if the leads had no noise."""
    ahead = path.periods_ahead
    extrapolated = (path.target - _shortest(path, bound, alpha).weights) @ path.coef
    slope = extrapolated / (path.weights @ ahead)
    return slope * ahead + np.outer([1, -1], bound * ahead * (ahead + 1) / 2)


def _shortest(path: EventPath, bound: float, alpha: float) -> _Estimator:
    earlier, _ = path.steps()
    plain = path.target - path.exposure.sum() * earlier[-1]
    bends = np.diff(earlier, axis=0)
    _check_rank(path, np.vstack([bends, plain]))
    least_bias = np.abs(sums_to_the_end(path.exposure)).sum()
    # In units of the plain estimator's error, the solvers' tolerances suit any outcome.
    unit = float(path.errors(plain))
    on_bends = bends @ path.cov / unit**2
    whitening = np.linalg.inv(np.linalg.cholesky(on_bends @ bends.T))
    with_plain = on_bends @ plain

    def estimator(penalty: float) -> _Estimator:
        """Minimises variance / 2 + penalty * (the multiples' absolute sum), through the dual."""
        dual = np.zeros(len(bends))
        if penalty > 0 and len(bends):
            box = (-penalty, penalty)
            dual = scipy.optimize.lsq_linear(
                whitening, whitening @ with_plain, box, "bvls", 1e-13
            ).x
        multiples = whitening.T @ whitening @ (dual - with_plain)
        weights = plain + multiples @ bends
        se = float(path.errors(weights))
        bias = bound * (least_bias + np.abs(multiples).sum()) / se
        return _Estimator(weights, se, bias, folded_quantile(bias, alpha))

    def excess(penalty: float) -> float:
        """The penalty less the rate at which the interval's length trades bias for variance."""
        _, se, bias, critical = estimator(penalty)
        per_bias = np.tanh(bias * critical)
        return penalty - bound * se / unit**2 * per_bias / (critical - bias * per_bias)

    if bound == 0:
        return estimator(0)
    # That rate is highest where the bias is vast, and the critical value is one-sided.
    highest = bound / unit / -special.ndtri(alpha)
    return estimator(scipy.optimize.brentq(excess, 0, 2 * highest))


def _check_rank(path: EventPath, rows: FloatArray) -> None:
    variances = np.linalg.eigvalsh(rows @ path.cov @ rows.T)
    if variances[0] <= 1e-12 * variances[-1]:
        raise AtePctError(
            "smooth= weights the leads by their covariance, which is singular: too few clusters "
            "carry them. Keep fewer leads with select(event=...), or use relative=."
        )


def folded_quantile(bias: float, alpha: float) -> float:
    """What the absolute value of a N(bias, 1) exceeds with probability `alpha`."""

    def excess(margin: float) -> float:
        return special.ndtr(-margin) + special.ndtr(-margin - 2 * bias) - alpha

    return bias + scipy.optimize.brentq(excess, 0, pointwise_critical_value(alpha) + 1, xtol=1e-13)
