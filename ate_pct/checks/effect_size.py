"""Whether effects that come without their outcome can be log points."""

from __future__ import annotations

import numpy as np

from ate_pct.arrays import FloatArray
from ate_pct.errors import Notes

_LARGEST_EFFECT = 5


def check_effect_size(tau: FloatArray, notes: Notes) -> None:
    if abs(largest := max(tau, key=abs)) > _LARGEST_EFFECT:
        notes.warn(
            f"tau holds {largest:g}, which in log points is a factor of over "
            f"{np.exp(_LARGEST_EFFECT):.0f}. If it is 100 times a log, divide it by 100, and its "
            "covariance by 10,000. Effects on an outcome in levels give no percentages."
        )
