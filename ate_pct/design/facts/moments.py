"""The controls among the untreated rows, and their means in each cell."""

from __future__ import annotations

from dataclasses import dataclass
from functools import reduce
from operator import add

import numpy as np

from ate_pct.arrays import BoolArray, Factor, FloatArray, IntArray, stretches
from ate_pct.regression.columns import sums_of_squares
from ate_pct.regression.matrices import indicators, sum_mixed, term_products
from ate_pct.regression.model import Mixed
from ate_pct.regression.rank import Factorisation, factorise
from ate_pct.regression.threads import in_threads

# A mean counts as zero below this share of the columns' spread, since a column that was centred
# in single precision is off by nearly that much.
_ROUNDING = 1e-4
_SAMPLED_ROWS = 10_000


@dataclass(frozen=True)
class ControlMoments:
    """Weighted sums. The untreated rows come first, and then each cell."""

    weights: FloatArray
    sums: FloatArray  # a column per control
    untreated_products: FloatArray  # about the untreated rows' means
    treated_squares: FloatArray

    @classmethod
    def of(
        cls, controls: Mixed, cell: Factor, weights: FloatArray, threads: bool = False
    ) -> ControlMoments:
        """`cell` is -1 in untreated rows."""
        pieces = list(stretches(len(weights), controls.shape[1] ** 2))
        each = in_threads if threads else map
        found = each(lambda at: cls._of(controls[at], cell.take(at), weights[at]), pieces)
        return reduce(add, found)

    @classmethod
    def _of(cls, controls: Mixed, cell: Factor, weights: FloatArray) -> ControlMoments:
        group, untreated = Factor(cell.codes + 1, cell.levels + 1), weights * (cell.codes < 0)
        totals, sums = group.totals(weights), sum_mixed(group, weights, controls)
        means, dense, root = sums[0] / (totals[0] or 1), controls.is_dense, np.sqrt(untreated)
        centred = controls.dense - means[dense]
        centred *= root[:, None]
        products, squares = np.empty((len(dense), len(dense))), sums[1:].sum(axis=0)
        products[np.ix_(dense, dense)] = centred.T @ centred
        squares[dense] = sums_of_squares(controls.dense, weights - untreated)
        if terms := controls.terms:
            among = term_products(terms, terms, untreated) - np.outer(
                sums[0, ~dense], means[~dense]
            )
            between = indicators(len(weights), terms).T @ (centred * root[:, None])
            products[np.ix_(~dense, ~dense)] = among
            products[np.ix_(~dense, dense)], products[np.ix_(dense, ~dense)] = between, between.T
        return cls(totals, sums, products, squares)

    def __add__(self, other: ControlMoments) -> ControlMoments:
        products = self.untreated_products + other.untreated_products
        ours, theirs = self.weights[0], other.weights[0]
        if ours and theirs:
            gap = self.means[0] - other.means[0]
            products += np.outer(gap, gap) * (ours * theirs / (ours + theirs))
        return ControlMoments(
            self.weights + other.weights,
            self.sums + other.sums,
            products,
            self.treated_squares + other.treated_squares,
        )

    @property
    def means(self) -> FloatArray:
        return self.sums / np.where(self.weights > 0, self.weights, 1)[:, None]

    @property
    def cell_means(self) -> FloatArray:
        return self.means[1:][self.weights[1:] > 0]

    @property
    def are_one_in_cells(self) -> BoolArray:
        """Which 0/1 controls are 1 in every treated row."""
        return np.asarray((self.cell_means > 1 - 1e-12).all(axis=0))

    def off_the_mean(self, plain: BoolArray, reads_treatment: BoolArray) -> BoolArray:
        """The controls that make a cell's coefficient the effect away from the cell's mean.

        They are those of a combination that is the same in every untreated row, and differs from
        that on average in some cell; and those that read the treatment and are not centred. The
        columns that are not `plain` are the intercepts of a category. A category without untreated
        rows is no fault, just as it is none when absorbed.
        """
        if not self.weights[0]:
            return np.zeros(len(plain), bool)
        order = np.argsort(plain, kind="stable")
        factors = self.untreated_factors(order)
        constant = factors.dependences[plain[order][~factors.kept]][:, np.argsort(order)]
        unexplained = reads_treatment & ~constant.any(axis=0)
        combinations = np.vstack([constant, np.eye(len(plain))[unexplained]])
        gaps = np.abs((self.cell_means - self.means[0]) @ combinations.T).max(axis=0, initial=0)
        rounding = np.abs(combinations) @ (_ROUNDING * self._spread + 1e-9 * np.abs(self.means[0]))
        return np.asarray(combinations[gaps > rounding].any(axis=0)) & plain

    def untreated_factors(self, order: IntArray) -> Factorisation:
        """Its dependences are the combinations that are the same in every untreated row."""
        products = self.untreated_products[np.ix_(order, order)]
        level = self.weights[0] * self.means[0, order] ** 2
        return factorise(products, np.diag(products) + 1e-12 * level)

    @property
    def _spread(self) -> FloatArray:
        """Each column's root mean square about its untreated mean."""
        centre, weight, total = self.means[0], self.weights[1:].sum(), self.sums[1:].sum(axis=0)
        treated = np.maximum(self.treated_squares - 2 * centre * total + weight * centre**2, 0)
        return np.sqrt((np.diag(self.untreated_products) + treated) / self.weights.sum())


def are_unrelated(controls: Mixed, cell: Factor, binary: BoolArray) -> bool:
    """Whether a sample of the rows proves that the moments of all would show nothing.

    In it, no combination of the controls is constant among the untreated, and no `binary` one is 1
    for all the treated.
    """
    sampled = slice(None, None, len(cell.codes) // _SAMPLED_ROWS)
    if sampled.step < 2:
        return False
    cell = cell.take(sampled)
    moments = ControlMoments.of(controls[sampled], cell, np.ones(len(cell.codes)))
    covers = binary & moments.are_one_in_cells
    factors = moments.untreated_factors(np.arange(len(binary)))
    return not (covers.any() or factors.loses_digits) and bool(factors.kept.all())
