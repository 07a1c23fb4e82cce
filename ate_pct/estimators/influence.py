"""What cells that come with influence functions share, whether `fit` or `from_did` has them."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ate_pct.arrays import Factor, FloatArray
from ate_pct.regression.matrices import summing
from ate_pct.results.cells import CellEffects


@dataclass(frozen=True)
class GroupNoise:
    """How the means of groups of units, period by period, enter the cells.

    Each array is groups x periods x cells.
    """

    loads: FloatArray  # in standard deviations
    inverse_df: FloatArray  # of the variance of that mean
    family: Factor  # per group; those that share clusters

    def moments(self, contrasts: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Each contrast's variance, and its square over its degrees of freedom."""
        variances = ((self.loads @ contrasts.T) ** 2).sum(axis=(0, 1))
        # The same clusters make a group's mean in every period, so its periods add no df.
        doubts = (((self.loads * self.inverse_df**0.25) @ contrasts.T) ** 2).sum(axis=1)
        return variances, ((summing(self.family, None) @ doubts) ** 2).sum(axis=0)


@dataclass(frozen=True)
class Satterthwaite:
    """Variances may be inverse to the weights, or equal. The fewer df hold under both beliefs."""

    beliefs: tuple[GroupNoise, ...]
    borrowed: tuple[FloatArray, ...] = ()  # under each, the cells' covariance from blind clusters
    donor_df: float = np.inf

    def __call__(self, contrasts: FloatArray) -> FloatArray:
        """The degrees of freedom of each row of weights on the cells."""
        found, contrasts = [], np.asarray(contrasts)
        for at, noise in enumerate(self.beliefs):
            own, square = noise.moments(contrasts)
            lent = ((contrasts @ self.borrowed[at]) * contrasts).sum(axis=1) if self.borrowed else 0
            found.append((own + lent) ** 2 / (square + lent * (lent + 2 * own) / self.donor_df))
        return np.min(found, axis=0)


def believed_powers(weights: FloatArray) -> tuple[int, ...]:
    """Under each belief, a weighted outcome's variance is this power of its weight."""
    return (1, 2) if np.ptp(weights) else (1,)


def held_against(asymptotic: CellEffects, small_sample: CellEffects, unseen: str) -> CellEffects:
    """`unseen` says why there are no small-sample errors, if there are none."""
    if unseen:
        return asymptotic.held_against_none(unseen)
    return replace(asymptotic, small_sample=small_sample)
