"""An event study in log points, and the weighted sum of its effects that is to be bounded."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ate_pct.arrays import FloatArray


@dataclass(frozen=True)
class EventPath:
    """Coefficients one period apart: the leads, then the periods after the reference.

    The reference period has no entry. `weights` has one for each period after it.
    """

    coef: FloatArray
    cov: FloatArray
    weights: FloatArray

    @property
    def leads(self) -> int:
        return len(self.coef) - len(self.weights)

    @property
    def target(self) -> FloatArray:
        """The weights on all coefficients."""
        return np.concatenate([np.zeros(self.leads), self.weights])

    @property
    def periods_ahead(self) -> FloatArray:
        """Each later period's distance from the reference."""
        return np.arange(1.0, len(self.weights) + 1)

    @property
    def exposure(self) -> FloatArray:
        """How far the target moves with each later step of the violation, which never reverts."""
        return sums_to_the_end(self.weights)

    def steps(self) -> tuple[FloatArray, FloatArray]:
        """Changes from one period to the next, as rows of weights on the coefficients.

        First come those up to the reference, and then those after it.
        """
        with_reference = np.insert(np.eye(len(self.coef)), self.leads, 0, axis=0)
        changes = np.diff(with_reference, axis=0)
        return changes[: self.leads], changes[self.leads :]

    def errors(self, rows: FloatArray) -> FloatArray:
        """The standard errors of combinations of the coefficients."""
        return np.sqrt(np.maximum(((rows @ self.cov) * rows).sum(axis=-1), 0))


def sums_to_the_end(values: FloatArray) -> FloatArray:
    return np.cumsum(values[::-1])[::-1]
