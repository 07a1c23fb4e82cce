"""Bell and McCaffrey's degrees of freedom for a weighted mean of clusters, from their shares."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ate_pct.arrays import Factor, FloatArray


@dataclass(frozen=True)
class ShareSums:
    """Per group, sums over its clusters. They add up over sets of clusters."""

    powers: FloatArray

    @classmethod
    def of(
        cls,
        group: Factor,
        shares: FloatArray,
        variances: FloatArray,
        copies: FloatArray | float = 1.0,
    ) -> ShareSums:
        """Each entry is a cluster's share of a group, and its part in the variance of the mean."""
        odds = variances * shares / np.maximum(1 - shares, 1e-8)
        terms = (variances, variances**2, odds, odds**2)
        return cls(np.array([group.totals(copies * term) for term in terms]))

    def __add__(self, other: ShareSums) -> ShareSums:
        return ShareSums(self.powers + other.powers)

    @property
    def inverse_df(self) -> FloatArray:
        total, squares, odds, squared_odds = self.powers
        inverse = (squares + odds**2 - squared_odds) / np.maximum(total**2, 1e-300)
        return np.minimum(inverse, 1)
