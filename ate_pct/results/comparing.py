"""Whether Stata's intervals are too short, judged by the small-sample ones."""

from __future__ import annotations

import numpy as np
from scipy import special

from ate_pct.arrays import BoolArray, FloatArray
from ate_pct.estimands.inference import Sampling, pointwise_critical_value

LEAST_COVERAGE = 0.9
REMEDY = 'Use inference="small-sample".'
DOUBT = (
    "The asymptotic intervals are too short for this design: at 95% they cover under "
    f"{LEAST_COVERAGE:.0%}."
)


def missed(asymptotic: Sampling, valid: Sampling, critical: float | None = None) -> FloatArray:
    """The probability that the valid inference leaves outside each asymptotic 95% interval."""
    z = pointwise_critical_value(0.05) if critical is None else critical
    from_low = valid.test(asymptotic.values - z * asymptotic.se)[0]
    from_high = valid.test(asymptotic.values + z * asymptotic.se)[0]
    outside = special.stdtr(valid.df, -from_low) + special.stdtr(valid.df, from_high)
    # Without a valid interval nothing vouches for Stata's. An exact fit has no error to miss.
    return np.where(np.isnan(valid.se), 1, np.nan_to_num(outside) * (valid.se > 1e-12))


def too_short(asymptotic: Sampling, valid: Sampling | None) -> BoolArray:
    if valid is None:
        return np.zeros(len(asymptotic.values), bool)
    return missed(asymptotic, valid) > 1 - LEAST_COVERAGE


def band_is_too_short(asymptotic: Sampling, valid: Sampling, critical: float) -> bool:
    """A 95% band misses as many times more often as its levels do."""
    excess = missed(asymptotic, valid, critical).mean() / (2 * special.ndtr(-critical))
    return bool(0.95**excess < LEAST_COVERAGE)
