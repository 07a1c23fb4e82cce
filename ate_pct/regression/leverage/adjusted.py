"""HC2, HC3, CRV2 and CRV3: sandwiches whose residuals are scaled up for their leverage."""

from __future__ import annotations

from dataclasses import dataclass, replace

from ate_pct.arrays import Factor, FloatArray, IntArray
from ate_pct.errors import AtePctError
from ate_pct.regression.block import Part
from ate_pct.regression.covariance import Clustered, Covariance, Robust, Unscaled
from ate_pct.regression.dof import Counts
from ate_pct.regression.leverage.batches import ClusterBatch, transposed
from ate_pct.regression.leverage.hat import FittedSample, HatMatrix, residual_power
from ate_pct.regression.matrices import Sparse, indicators, narrowed
from ate_pct.regression.solver import LeastSquares
from ate_pct.wide import Matrix, assembled, joined, matrix


class ScoreSums:
    """Adds up the clusters' scores X'e, by themselves and with the sums of other columns."""

    def __init__(self, hat: HatMatrix, summed: Sparse | None) -> None:
        self._counts, self._width = hat.sums(summed), hat.width
        self._meats: list[tuple[IntArray, IntArray, FloatArray]] = []
        self._crosses: list[tuple[IntArray, IntArray, FloatArray]] = []

    def add(self, batch: ClusterBatch, residuals: FloatArray) -> None:
        scores = (transposed(residuals) @ batch.x)[:, 0]
        self.add_meat(batch, scores.T @ scores)
        used, counts = narrowed(self._counts[batch.clusters], 0, len(scores))
        self._crosses.append((used, batch.columns, counts.T @ scores))

    def add_meat(self, batch: ClusterBatch, meat: FloatArray) -> None:
        self._meats.append((batch.columns, batch.columns, meat))

    def sandwich(self, influence: Matrix) -> Matrix:
        """The covariance of the coefficients, and then of the summed columns."""
        counts, width = self._counts, self._width
        own = influence @ assembled((width, width), self._meats) @ influence.T
        between = assembled((counts.shape[1], width), self._crosses) @ influence.T
        return joined([[own, between.T], [between, matrix(counts.T @ counts)]])


def sandwich(
    sample: FittedSample, kind: int, summed: Sparse | None, unweighted_leverage: bool = False
) -> Matrix:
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
