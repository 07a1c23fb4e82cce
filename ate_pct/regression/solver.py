"""Least squares from statistics summed over blocks. Every engine ends here."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol, TypeVar

import numpy as np

from ate_pct.arrays import BoolArray, FloatArray, IntArray
from ate_pct.regression.block import Block, ClusterSums, Products, Scores
from ate_pct.regression.columns import Totals
from ate_pct.regression.rank import factorise
from ate_pct.wide import Matrix, identity, identity_but, joined

Statistic = TypeVar("Statistic", Products, Scores)


class Blocks(Protocol):
    """An engine's view of the rows."""

    totals: Totals
    # Where a block holds each column: effects kept as columns, the regressors, the outcome.
    positions: IntArray
    coded: int  # how many of a block's columns are sparse

    def total(self, statistic: Callable[[Block], Statistic]) -> Statistic: ...


@dataclass(frozen=True)
class LeastSquares:
    """The regressors, and last the outcome's mean, before any small-sample factor."""

    coef: FloatArray
    kept: BoolArray
    dependences: FloatArray  # among the regressors, one for each that is not kept
    bread: Matrix
    influence: Matrix  # on `coef`, of the sum of each of a block's columns times the errors
    sandwiches: tuple[Matrix, ...]  # per cluster term; the counts follow the coefficients
    totals: Totals
    variation: FloatArray  # centred sums of squares of the regressors, then of the outcome
    tss_within: float
    rss: float


@dataclass(frozen=True)
class Solved:
    """The regressions of a model's last columns, its outcomes, on the others.

    Matrices that are "by a block's columns" apply to ``block.rebased(mixing)``.
    """

    totals: Totals
    products: Products  # of a block's columns, before any mixing
    coef: FloatArray  # regressors x outcomes
    kept: BoolArray
    dependences: FloatArray
    bread: Matrix
    influence: Matrix  # regressors, by a block's columns
    residuals: FloatArray  # a block's columns x outcomes: the combinations that leave them
    mixing: FloatArray | None
    variation: FloatArray  # of the regressors and the outcomes
    tss_within: float  # of the last outcome
    unexplained: FloatArray  # each outcome's sum of squared residuals

    @classmethod
    def of(cls, blocks: Blocks, has_constant: bool, outcomes: int = 1) -> Solved:
        positions, totals = blocks.positions, blocks.totals
        size = len(positions) - outcomes
        effects = len(positions) - len(totals.columns)
        ordered, back = np.ix_(positions, positions), np.argsort(positions)
        dense = positions >= blocks.coded

        products = blocks.total(partial(_products, None))
        gram, squares = products.gram[ordered], products.squares[positions]
        level = np.concatenate([np.zeros(effects), totals.weight * totals.means**2]) * has_constant
        # Variation in a column's last digits is rounding, not information.
        scale = products.scale[positions] + 1e-12 * level
        factors = factorise(gram[:size, :size], scale[:size])
        root, kept = factors.root, factors.kept
        of_effects = root[:effects, :effects]
        if not factors.is_triangular:
            of_effects = factorise(gram[:effects, :effects], scale[:effects]).root
        explained = of_effects @ gram[:effects, -1]
        tss_within = gram[-1, -1] - explained @ explained

        def residuals() -> FloatArray:
            coef = root.T @ (root @ np.asarray(gram[:size, size:]))
            return np.vstack([-coef, np.eye(outcomes)])

        # The columns of `change` express the columns we solve on in terms of the model's.
        change, mixing = identity(len(positions)), None
        if factors.loses_digits:
            # Replace each dense column by its residual on the earlier ones, and start again.
            redo = np.flatnonzero(dense & np.pad(kept, (0, outcomes), constant_values=True))
            of_regressors = np.pad(factors.residuals(redo[redo < size]), ((0, outcomes), (0, 0)))
            change = identity_but(redo, np.hstack([of_regressors, residuals()[:, dense[size:]]]))
            mixing = np.asarray(change[back][:, dense])
            gram = blocks.total(partial(_products, mixing)).gram[ordered]
            root = factorise(gram[:size, :size], gram.diagonal()[:size] * kept).root

        regressors = root.T[effects:] if mixing is None else change[effects:size, :size] @ root.T
        influence = joined([[regressors @ root, np.zeros((size - effects, outcomes))]])
        combinations = residuals()
        return cls(
            totals=totals,
            products=products,
            coef=-(change @ combinations)[effects:size],
            kept=kept[effects:],
            dependences=factors.dependences[(~kept[:effects]).sum() :, effects:],
            bread=regressors @ regressors.T,
            influence=influence[:, back],
            residuals=combinations[back],
            mixing=mixing,
            variation=np.maximum(squares - level * ~dense, 0)[effects:],
            tss_within=float(tss_within),
            unexplained=np.einsum("ij,ij->j", combinations, gram @ combinations),
        )

    def scored(self, blocks: Blocks, mix: FloatArray) -> LeastSquares:
        """The fit, with its sandwiches, of the sum of the outcomes times `mix`."""
        return self.fitted(
            mix, blocks.total(partial(_scores, self.mixing, self.residuals @ mix)), blocks.coded
        )

    def fitted(self, mix: FloatArray, scores: Scores, coded: int) -> LeastSquares:
        """The same fit from `scores` that are known. A block has so many `coded` columns."""
        size, totals = len(self.coef), self.totals
        influence, bread = (
            _with_mean(each, 1 / totals.weight) for each in (self.influence[:, :-1], self.bread)
        )
        sums = np.append(totals.columns[:size], totals.columns[size:] @ mix)
        return LeastSquares(
            coef=np.append(self.coef @ mix, sums[-1] / totals.weight),
            kept=self.kept,
            dependences=self.dependences,
            bread=bread,
            influence=influence,
            sandwiches=tuple(_sandwich(meat, influence, coded) for meat in scores.meats),
            totals=replace(totals, columns=sums),
            variation=np.append(self.variation[:size], self.variation[-1]),
            tss_within=self.tss_within,
            rss=scores.rss,
        )

    def rescored(self, blocks: Blocks, influence: Matrix) -> Matrix:
        """The sandwich of the same blocks, whose parts now bring the residuals and other sums."""
        (meat,) = blocks.total(partial(_scores, self.mixing, None)).meats
        return _sandwich(meat, influence, blocks.coded)


def _with_mean(of_regressors: Matrix, of_mean: float) -> Matrix:
    down, across = of_regressors.shape
    corner = np.full((1, 1), of_mean)
    return joined([[of_regressors, np.zeros((down, 1))], [np.zeros((1, across)), corner]])


def _products(mixing: FloatArray | None, block: Block) -> Products:
    return block.rebased(mixing).products()


def _scores(mixing: FloatArray | None, residual: FloatArray | None, block: Block) -> Scores:
    return block.rebased(mixing).scores(residual)


def _sandwich(meat: Matrix | ClusterSums, influence: Matrix, coded: int) -> Matrix:
    meat = meat.meat() if isinstance(meat, ClusterSums) else meat
    counts = np.arange(coded, coded + len(meat) - influence.shape[1])
    scores = np.delete(np.arange(len(meat)), counts)
    between = influence @ meat[np.ix_(scores, counts)]
    own = influence @ meat[np.ix_(scores, scores)] @ influence.T
    return joined([[own, between], [between.T, meat[np.ix_(counts, counts)]]])
