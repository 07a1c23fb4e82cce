"""HC2, HC3, CRV2 and CRV3: sandwiches whose residuals are scaled up for their leverage."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ate_pct.arrays import Factor, FloatArray
from ate_pct.errors import AtePctError
from ate_pct.regression.block import Part
from ate_pct.regression.covariance import Clustered, Covariance, Robust, Unscaled
from ate_pct.regression.dof import Counts
from ate_pct.regression.leverage.batches import ClusterBatch, transposed
from ate_pct.regression.leverage.hat import FittedSample, HatMatrix, residual_power
from ate_pct.regression.matrices import Sparse, indicators
from ate_pct.regression.solver import LeastSquares


class ScoreSums:
    """Adds up the clusters' scores X'e, by themselves and with the sums of other columns."""

    def __init__(self, hat: HatMatrix, summed: Sparse | None) -> None:
        self._counts = hat.sums(summed)
        self.meat = np.zeros((hat.width, hat.width))
        self._cross = np.zeros((self._counts.shape[1], hat.width))

    def add(self, batch: ClusterBatch, residuals: FloatArray) -> None:
        scores = (transposed(residuals) @ batch.x)[:, 0]
        self.meat[np.ix_(batch.columns, batch.columns)] += scores.T @ scores
        self._cross[:, batch.columns] += self._counts[batch.clusters].T @ scores

    def sandwich(self, influence: FloatArray) -> FloatArray:
        """The covariance of the coefficients, and then of the summed columns."""
        between, moments = self._cross @ influence.T, (self._counts.T @ self._counts).toarray()
        return np.block([[influence @ self.meat @ influence.T, between.T], [between, moments]])


def sandwich(
    sample: FittedSample, kind: int, summed: Sparse | None, unweighted_leverage: bool = False
) -> FloatArray:
    """HC2 or CRV2 for `kind` 2, and HC3 or CRV3 for 3, with no small-sample factor."""
    hat = HatMatrix(sample)
    sums, weights = ScoreSums(hat, summed), hat.sample.model.row_weights
    weights = weights / weights.mean()

    def adjusted(batch: ClusterBatch) -> FloatArray:
        block = hat.block(batch)
        if unweighted_leverage:
            block /= weights[batch.clusters, None, None]
        return residual_power(block, (1 - kind) / 2)[0] @ batch.residuals

    for batch, scaled in hat.each(adjusted):
        sums.add(batch, scaled)
    return sums.sandwich(hat.influence)


@dataclass(frozen=True)
class LeverageAdjusted(Covariance):
    """A direction with leverage 1 has no residual, and adds nothing.

    Only CRV3 has a small-sample factor: that of CRV1, as in pyfixest.
    """

    kind: int  # 2 or 3
    clusters: tuple[Factor, ...] = ()
    # Stata's rule for HC2 and HC3 under aweights: a row's leverage leaves out its own weight.
    unweighted_leverage: bool = False

    def __post_init__(self) -> None:
        if len(self.clusters) > 1:
            raise AtePctError(
                f"CRV{self.kind} is not built for multiway clustering. Cluster on one variable, "
                "or use CRV1."
            )

    def refine(self, part: Part, fitted: LeastSquares, residuals: FloatArray) -> LeastSquares:
        cluster, counted = next(iter(self.clusters), None), part.counted
        classes = counted and indicators(part.model.rows, [(counted, None)])
        sample = FittedSample(part.model, residuals, ~fitted.kept, cluster)
        joint = sandwich(sample, self.kind, classes, self.unweighted_leverage)
        return replace(fitted, sandwiches=(joint,))

    def estimate(self, fitted: LeastSquares, counts: Counts, df: int) -> Unscaled:
        plain = Clustered(self.clusters) if self.clusters else Robust()
        unscaled = plain.estimate(fitted, counts, df)
        return (
            unscaled
            if self.clusters and self.kind == 3
            else unscaled._replace(on_coef=1.0, on_counts=1.0)
        )
