"""Least squares from statistics summed over blocks. Every engine ends here."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Protocol, TypeVar

import numpy as np

from ate_pct.arrays import BoolArray, FloatArray, IntArray
from ate_pct.regression.block import Block, ClusterSums, Products, Scores
from ate_pct.regression.columns import Totals
from ate_pct.regression.rank import factorise

Statistic = TypeVar("Statistic", Products, Scores)

# Past this condition number one solve keeps fewer than about ten digits.
_REFINE_ABOVE = 1e5


class Blocks(Protocol):
    """An engine's view of the rows."""

    totals: Totals
    # Where a block holds each column: effects kept as columns, the regressors, the outcome.
    positions: IntArray
    coded: int  # how many of a block's columns are sparse

    def total(self, statistic: Callable[[Block], Statistic]) -> Statistic: ...


Sandwiches = Callable[[Blocks], tuple[FloatArray, ...]]


@dataclass(frozen=True)
class LeastSquares:
    """The regressors, and last the outcome's mean, before any small-sample factor."""

    coef: FloatArray
    kept: BoolArray
    dependences: FloatArray  # among the regressors, one for each that is not kept
    bread: FloatArray
    sandwiches: tuple[FloatArray, ...]  # per cluster term; the counts follow the coefficients
    totals: Totals
    variation: FloatArray  # centred sums of squares of the regressors, then of the outcome
    tss_within: float
    rss: float
    sandwiches_of: Sandwiches  # the same blocks, if their parts ask for other sums


def least_squares(blocks: Blocks, has_constant: bool) -> LeastSquares:
    positions, totals = blocks.positions, blocks.totals
    size = len(positions)
    effects = size - len(totals.columns)
    ordered = np.ix_(positions, positions)
    dense = positions >= blocks.coded

    products = blocks.total(partial(_products, None))
    gram, squares = products.gram[ordered], products.squares[positions]
    level = np.concatenate([np.zeros(effects), totals.weight * totals.means**2]) * has_constant
    # Variation in a column's last digits is rounding, not information.
    scale = products.scale[positions] + 1e-12 * level
    factors = factorise(gram[:-1, :-1], scale[:-1])
    root, kept = factors.root, factors.kept
    explained = root @ gram[:-1, -1]
    tss_within = gram[-1, -1] - explained[:effects] @ explained[:effects]

    # The columns of `change` express the columns we solve on in terms of the model's.
    change = np.eye(size)
    mixing = None
    if factors.condition > _REFINE_ABOVE:
        # Replace each dense column by its residual on the earlier ones, and start again.
        redo = np.flatnonzero(dense[:-1] & kept)
        change[:-1, redo] = root[redo].T / root[redo, redo]
        change[:-1, -1] = -root.T @ explained
        mixing = change[np.argsort(positions)][:, dense]
        gram = blocks.total(partial(_products, mixing)).gram[ordered]
        root = factorise(gram[:-1, :-1], np.diag(gram)[:-1] * kept).root
        explained = root @ gram[:-1, -1]

    residual = np.append(-root.T @ explained, 1.0)
    scores_of = partial(_scores, mixing, residual[np.argsort(positions)])
    scores = blocks.total(scores_of)

    regressors = root[:, effects:].T if mixing is None else change[effects:-1, :-1] @ root.T
    influence, bread = np.zeros((size - effects, size)), np.zeros((size - effects,) * 2)
    influence[:-1, positions[:-1]] = regressors @ root
    bread[:-1, :-1] = regressors @ regressors.T
    influence[-1, -1] = bread[-1, -1] = 1 / totals.weight
    return LeastSquares(
        coef=np.append(-(change @ residual)[effects:-1], totals.means[-1]),
        kept=kept[effects:],
        dependences=factors.dependences[(~kept[:effects]).sum() :, effects:],
        bread=bread,
        sandwiches=tuple(_sandwich(meat, influence, blocks.coded) for meat in scores.meats),
        totals=totals,
        variation=np.maximum(squares - level * ~dense, 0)[effects:],
        tss_within=float(tss_within),
        rss=scores.rss,
        sandwiches_of=partial(_sandwiches_of, scores_of, influence),
    )


def _sandwiches_of(
    scores_of: Callable[[Block], Scores], influence: FloatArray, blocks: Blocks
) -> tuple[FloatArray, ...]:
    return tuple(_sandwich(meat, influence, blocks.coded) for meat in blocks.total(scores_of).meats)


def _products(mixing: FloatArray | None, block: Block) -> Products:
    return block.rebased(mixing).products()


def _scores(mixing: FloatArray | None, residual: FloatArray, block: Block) -> Scores:
    return block.rebased(mixing).scores(residual)


def _sandwich(meat: FloatArray | ClusterSums, influence: FloatArray, coded: int) -> FloatArray:
    meat = meat.meat() if isinstance(meat, ClusterSums) else meat
    counts = np.arange(coded, coded + len(meat) - influence.shape[1])
    scores = np.delete(np.arange(len(meat)), counts)
    between = influence @ meat[np.ix_(scores, counts)]
    own = influence @ meat[np.ix_(scores, scores)] @ influence.T
    return np.block([[own, between], [between.T, meat[np.ix_(counts, counts)]]])
