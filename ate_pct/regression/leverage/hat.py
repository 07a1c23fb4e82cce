"""The hat matrix H of a fitted model, one cluster's block at a time."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import nullcontext
from dataclasses import dataclass, replace

import numpy as np

from ate_pct import memory
from ate_pct.arrays import BoolArray, Factor, FloatArray, IntArray, symmetric_root
from ate_pct.errors import AtePctError
from ate_pct.regression.leverage.batches import (
    ClusterBatch,
    each_times,
    make_batches,
    summed,
    transposed,
)
from ate_pct.regression.leverage.columns import EffectRoles, PartialledColumns
from ate_pct.regression.matrices import Sparse, summing
from ate_pct.regression.model import Model
from ate_pct.regression.rank import factorise
from ate_pct.regression.threads import Found, mapped, one_blas_thread
from ate_pct.wide import Matrix, assembled, identity_but, joined, row_products

TOLERANCE = 1e-8  # an eigenvalue of I - H below this is zero
MAX_EFFECT_COLUMNS = 3_000
SECONDS_PER_ROW = 1e-6  # that leverages take at the least
_MAX_EXPANDED_ROWS = 20_000_000


@dataclass(frozen=True)
class History:
    """What shows a treated cluster's own noise."""

    exposed: BoolArray  # per row: to the treatment or its anticipation
    on_leads: FloatArray  # per cell; the fitted leads hold noise that the residuals lack
    on_controls: FloatArray  # the coefficients of controls, which may be leads too

    @classmethod
    def of(
        cls, model: Model, coef: FloatArray, exposed: BoolArray, is_lead: BoolArray | bool = False
    ) -> History:
        """`is_lead` is per cell."""
        return cls(exposed, coef[model.columns["cells"]] * is_lead, coef[model.columns["controls"]])

    def take(self, rows: IntArray) -> History:
        return replace(self, exposed=self.exposed[rows])


@dataclass(frozen=True)
class FittedSample:
    model: Model
    residuals: FloatArray
    omitted: BoolArray  # per regressor
    cluster: Factor | None = None
    period: Factor | None = None
    history: History | None = None
    copied: IntArray | None = None  # after `expanded`, the row that each one repeats
    bread: Matrix = None  # of the regressors, as in a `Solution`
    # Set where each row is a mean of many, from all of which `bread` then comes.
    varying: BoolArray | None = None  # the regressors that vary within the means
    within: FloatArray | None = None  # per cluster, the residuals' squares about them, and the df

    @property
    def are_means(self) -> bool:
        return self.varying is not None

    def with_residuals(self, residuals: FloatArray) -> FittedSample:
        """The sample for another outcome on the same regressors."""
        model = replace(self.model, outcome=residuals)
        return replace(self, model=model, residuals=residuals, history=None)

    def expanded(self) -> FittedSample:
        """Without clusters, each of an fweight's identical rows is a cluster of its own."""
        model = self.model
        if self.cluster is not None or not model.frequency:
            return self
        if (total := model.row_weights.sum()) > _MAX_EXPANDED_ROWS:
            raise AtePctError(
                f"The fweights stand for {total:,.0f} rows, too many to take each one's leverage. "
                "With so many, HC1 errors serve."
            )
        rows = np.repeat(np.arange(model.rows), model.row_weights.astype(np.intp))
        return FittedSample(
            replace(model.take(rows), weights=None, frequency=False),
            self.residuals[rows],
            self.omitted,
            period=self.period and self.period.take(rows),
            copied=rows,
        )


class HatMatrix:
    """A coefficient is ``influence @ X'y``, where X is the batches' `x`."""

    held: FloatArray  # if the rows are means, their part in each coefficient's variance

    def __init__(self, sample: FittedSample) -> None:
        self.sample = sample = sample.expanded()
        model = sample.model
        self.cluster = sample.cluster or Factor(np.arange(model.rows, dtype=np.int32), model.rows)
        roles = EffectRoles.of(model, sample.cluster)
        if roles.width > MAX_EFFECT_COLUMNS:
            raise AtePctError(
                "Leverages are not built for two large fixed effects of which one crosses the "
                f"clusters: the smaller has {roles.width:,} levels, and the limit is "
                f"{MAX_EFFECT_COLUMNS:,}. Use clusters that hold both."
            )
        if (
            sample.cluster
            and (most := roles.local_widths(sample.cluster).max()) > MAX_EFFECT_COLUMNS
        ):
            raise AtePctError(
                f"Leverages are not built where one cluster meets {most:,.0f} levels of a fixed "
                f"effect that it shares with others, or of a second large one; the limit is "
                f"{MAX_EFFECT_COLUMNS:,}. Cluster on that effect."
            )
        columns = PartialledColumns(model, sample.residuals, roles, self.cluster, sample.period)
        self.width = columns.ones + 1
        self.crossing_width = columns.local.levels if roles.crossing else 0
        self.batches: list[ClusterBatch] = []
        for batch in make_batches(columns, self.cluster, roles.crossing, sample.are_means):
            if not self.batches:
                _check_memory(batch, self.cluster)
            self.batches.append(batch)

        # The trace of I - H in each cluster, but for the part that `block` gives.
        self.free = self.cluster.totals(model.weights if model.frequency else None)
        if not roles.crossing:
            self.free -= self.cluster.totals(columns.basis.power(2).sum(axis=1))
        for batch in self.batches:
            self.free[batch.clusters] -= batch.nested_rank

        columns.squares[columns.regressors] *= ~sample.omitted
        self.root, regressors = (self._from_bread if sample.are_means else self._factorise)(columns)
        self.bread = regressors @ regressors.T
        # The last row is the outcome's mean, as in `LeastSquares`.
        of_mean = np.eye(1, self.width, self.width - 1) / model.rows
        self.influence = joined([[regressors @ self.root], [of_mean]])
        self.root_by_column = self.root.T
        self._roots = {
            batch: compressed(self.root_by_column[batch.columns]) for batch in self.batches
        }

    def _factorise(self, columns: PartialledColumns) -> tuple[Matrix, Matrix]:
        """R, where R'R inverts X'X, and the regressors' coefficients in terms of R X'y."""
        factors = factorise(self._gram(), columns.squares)
        if (factors.kept[columns.regressors] == self.sample.omitted).any():
            raise AtePctError(
                "The regressors are too nearly collinear to take leverages. Remove a control."
            )
        root, dense = factors.root, columns.dense_at[:-2]
        dense = dense[factors.kept[dense]]
        if not factors.loses_digits or not len(dense):
            return root, root.T[columns.regressors]
        # Replace each dense column by its residual on the earlier ones, and start again.
        residuals = factors.residuals(dense)
        for batch in self.batches:
            at = np.searchsorted(batch.columns, dense)
            batch.x[..., at] = each_times(batch.x, residuals[batch.columns])
        gram = self._gram()
        squares = columns.squares * factors.kept
        squares[dense] = gram[dense, dense]
        root = factorise(gram, squares).root
        return root, identity_but(dense, residuals)[columns.regressors] @ root.T

    def _from_bread(self, columns: PartialledColumns) -> tuple[Matrix, Matrix]:
        """The same for means. They lack some regressors' variation within, which the bread has."""
        gram, sample, at = np.asarray(self._gram()), self.sample, columns.regressors
        assert sample.varying is not None
        effects, regressors = np.arange(at.start), np.arange(at.start, at.stop)
        varying, steady = regressors[sample.varying], np.r_[effects, regressors[~sample.varying]]
        bread = np.asarray(sample.bread) * sample.model.solver_row_weights.mean()
        variances = np.where(sample.omitted, 1, np.diag(bread))

        def partialled(wanted: IntArray, given: IntArray) -> tuple[FloatArray, ...]:
            root = factorise(gram[np.ix_(given, given)], columns.squares[given]).root
            explained = root @ gram[np.ix_(given, wanted)]
            return root, explained, gram[np.ix_(wanted, wanted)] - explained.T @ explained

        self.held = row_products(bread @ partialled(regressors, effects)[2], bread) / variances
        of_steady, explained, between = partialled(varying, steady)
        spread = np.sqrt(variances[sample.varying, None])
        side = symmetric_root(bread[sample.varying][:, sample.varying] / spread / spread.T) * spread
        # The means hold at most all of a regressor's variation. They seem to hold more where an
        # effect that they lack takes some of it.
        shares, axes = np.linalg.eigh(side.T @ between @ side)
        side = side @ axes / np.sqrt(np.maximum(shares, 1))
        root = np.zeros_like(gram)
        root[np.ix_(steady, steady)], root[np.ix_(varying, varying)] = of_steady, side.T
        root[np.ix_(varying, steady)] = -(explained @ side).T @ of_steady
        return root, root.T[at]

    def _gram(self) -> Matrix:
        parts = self.each(lambda batch: summed(batch.x, batch.x))
        return assembled((self.width,) * 2, ((b.columns, b.columns, part) for b, part in parts))

    def each(self, work: Callable[[ClusterBatch], Found]) -> Iterator[tuple[ClusterBatch, Found]]:
        return zip(self.batches, mapped(work, self.batches, len(self.cluster.codes)), strict=True)

    def local_root(self, batch: ClusterBatch) -> FloatArray:
        """S, where S S' is the inverse of X'X on the batch's columns."""
        return self._roots[batch]

    def factor(self, batch: ClusterBatch) -> FloatArray:
        """F, where F F' is each cluster's block of H."""
        own = each_times(batch.x, self.local_root(batch))
        return np.concatenate([own, batch.crossing], axis=2) if self.crossing_width else own

    def block(self, batch: ClusterBatch) -> FloatArray:
        factor = self.factor(batch)
        return factor @ transposed(factor)

    def sums(self, summed: Sparse | None) -> Sparse:
        """The columns' weighted sums by cluster."""
        sample = self.sample
        if summed is None:
            return Sparse((self.cluster.levels, 0))
        if sample.copied is not None:
            summed = summed[sample.copied]
        return summing(self.cluster, sample.model.weights) @ summed


def expected_seconds(sample: FittedSample) -> float:
    """A rough time for the leverages, from the design alone, so the same on every machine."""
    model, cluster = sample.model, sample.cluster
    roles = EffectRoles.of(model, cluster)
    width, rows, blocks = model.width + roles.width, float(model.rows), 0.0
    if cluster is not None:
        sides = np.minimum(cluster.totals(), width + roles.local_widths(cluster))
        blocks = float((sides**2 * (sides + width)).sum())
    elif model.frequency:
        rows = float(model.row_weights.sum())
    return rows * (SECONDS_PER_ROW + 1e-8 * width) + 3e-10 * blocks + 1e-9 * width**3


def seconds_for_df(sample: FittedSample) -> float:
    """A rough time for the degrees of freedom of every cell, each of which takes a pass."""
    model, cluster = sample.model, sample.cluster
    width = model.width + EffectRoles.of(model, cluster).width
    rows = model.row_weights.sum() if model.frequency else model.rows
    side = min(cluster.levels if cluster else rows, 2 * width)
    return float(1e-10 * model.coded("cells").levels * side * width**2)


def compressed(rows: Matrix) -> FloatArray:
    """Rows with the same inner products, and no more columns than there are rows."""
    rows = np.asarray(rows)
    rows = rows[:, rows.any(axis=0)]
    return rows if rows.shape[1] <= len(rows) else np.transpose(np.linalg.qr(rows.T, mode="r"))


def residual_power(block: FloatArray, exponent: float) -> tuple[FloatArray, FloatArray | None]:
    """The Moore-Penrose power of I - `block`, and its null directions if it has any."""
    bound = np.sqrt(np.einsum("gij,gij->g", block, block).max())
    if bound < 0.02:
        # The binomial series, which at such leverages is exact after a few terms.
        term, order = -exponent * block, 1
        power = np.eye(block.shape[1]) + term
        while bound ** (order + 1) > 1e-14:
            term = term @ block
            term *= (order - exponent) / (order + 1)
            power += term
            order += 1
        return power, None
    # On many small matrices, BLAS's threads mostly wait for each other.
    with one_blas_thread() if len(block) > 1 else nullcontext():
        values, vectors = np.linalg.eigh(np.eye(block.shape[1]) - block)
    real = values > TOLERANCE
    powers = np.where(real, np.where(real, values, 1) ** exponent, 0)
    null = None if real.all() else (vectors * ~real[:, None])[..., ~real.all(axis=0)]
    return (vectors * powers[:, None]) @ transposed(vectors), null


def _check_memory(first: ClusterBatch, cluster: Factor) -> None:
    """Refuse leverages that will not fit, going by the first batch, of the smallest clusters."""
    rows, width = first.x.shape[1], first.x.shape[2] + first.periods.shape[2]
    width += first.crossing.shape[2]
    size = 10 * np.minimum(cluster.totals(), 2 * width).sum() * (width + rows)
    memory.require(size, "The leverages need", "Use fewer cells.")
