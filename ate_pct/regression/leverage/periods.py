"""The periods across which a cluster's errors are correlated, where no term names them.

An effect's error loads on the shocks that treated rows share. So the periods must tell those rows
from the others in their cluster, which an occupation, however many levels it has, does not.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ate_pct.arrays import BoolArray, Factor, FloatArray, Pairs, are_binary, crossed
from ate_pct.regression.coded import sum_by_both
from ate_pct.regression.leverage.hat import FittedSample
from ate_pct.regression.model import Coded, Mixed, Model

_MOST_PERIODS = 1_000
# Donors that lack more of a borrower's periods show too little of the covariance between those.
_LEAST_SHARED = 0.9


def with_period(sample: FittedSample) -> FittedSample:
    """Borrowing needs one: a donor's residuals show the noise of the same periods."""
    if sample.period is not None or (cluster := sample.cluster) is None:
        return sample
    return replace(sample, period=_period(sample.model, cluster))


@dataclass(frozen=True)
class _Candidate:
    factor: Factor
    cluster: Factor
    cell: Factor
    is_lone: BoolArray  # the clusters that hold all of a cell

    @cached_property
    def slots(self) -> Factor:
        return crossed([self.cluster, self.factor])

    @property
    def divides(self) -> bool:
        """Whether it divides some cluster, and has a level that several clusters share."""
        if self.factor.levels > _MOST_PERIODS:
            return False
        return self.slots.levels > max(self.cluster.levels, self.factor.compact().levels)

    @cached_property
    def unexplained(self) -> float:
        """The variance of the treatment within the slots."""
        treated = self.slots.totals(self.cell.codes >= 0)
        squares = float(treated @ (1 - treated / self.slots.totals()))
        return squares / max(len(self.cell.codes) - self.slots.levels, 1)

    @cached_property
    def rank(self) -> tuple[float, bool, int]:
        """Lower for one that says more of who is treated, and in which cell, with fewer slots."""
        return self.unexplained, not self.slots.determines(self.cell.codes), self.slots.levels

    @property
    def is_shared(self) -> bool:
        """Whether the clusters that have some of a lone one's levels have most of them."""
        if not self.is_lone.any():
            return True
        meets = (sum_by_both(self.cluster, self.factor, None) > 0).astype(float)
        lone, others = meets[self.is_lone].toarray(), meets[~self.is_lone]
        overlaps = lone @ others.sum(axis=0)
        squared_overlaps = ((lone @ (others.T @ others)) * lone).sum(axis=1)
        return bool((squared_overlaps >= _LEAST_SHARED * lone.sum(axis=1) * overlaps).all())

    def coarsened(self) -> Factor:
        """The factor with the levels merged in which the same cells occur, as pre and post."""
        rows = self.is_lone[self.cluster.codes] if self.is_lone.any() else slice(None)
        kind = crossed([self.cluster, Factor(self.cell.codes + 1, self.cell.levels + 1)])
        occurs = sum_by_both(self.factor.take(rows), kind.take(rows), None) > 0
        # Two different sets almost surely have different sums of random numbers.
        tags = np.random.default_rng(0).integers(2**40, size=kind.levels)
        return Factor.of(occurs.astype(np.int64) @ tags).take(self.factor.codes)


def _period(model: Model, cluster: Factor) -> Factor | None:
    cell = model.coded("cells")
    holders = sum_by_both(cluster, cell, None) > 0
    is_lone = np.asarray(holders @ (holders.sum(axis=0) == 1), bool)
    candidate = partial(_Candidate, cluster=cluster, cell=cell, is_lone=is_lone)
    found: list[_Candidate] = []
    absorbed = (effect.factor for effect in model.absorbed)
    for factors in (absorbed, _dummied(model), _clocks(model, cluster)):
        found += [each for f in factors if (each := candidate(f)).divides]
        if any(not each.unexplained for each in found):
            break
    if not found:
        return None
    # Equal candidates are crossed, so that their order in the formula does not matter.
    best = min(each.rank for each in found)
    leading = [each for each in found if each.rank == best]
    if len(leading) == 1 and not leading[0].unexplained and leading[0].is_shared:
        return leading[0].factor.compact()
    # Where none says who is treated, several may together, as the year and an eligible job do.
    helping = found if leading[0].unexplained else leading
    coarse = crossed([each.coarsened() for each in helping])
    fine = crossed([*(each.factor for each in leading), coarse])
    if fine.levels <= _MOST_PERIODS and candidate(fine).is_shared:
        return fine
    return coarse if coarse.levels <= _MOST_PERIODS else leading[0].factor


def _dummied(model: Model) -> Iterator[Factor]:
    """Each category among the controls, and each 0/1 control or slope."""
    controls = [x for name, x in model.regressors.items() if name not in ("cells", "subgroups")]
    for piece in Mixed.of(*controls).pieces:
        if isinstance(piece, Coded) and piece.values is None:
            yield Factor(piece.factor.codes + 1, piece.factor.levels + 1)
    for column in _numbers(model):
        if are_binary(column[:100]) and are_binary(column):
            yield Factor(column.astype(np.int32), 2)


def _clocks(model: Model, cluster: Factor) -> Iterator[Factor]:
    """Controls and slopes, such as a trend in the year, along which each cluster switches once."""
    treated = model.coded("cells").codes >= 0

    def orders(column: FloatArray) -> bool:
        first, last = np.full(cluster.levels, np.inf), np.full(cluster.levels, -np.inf)
        np.minimum.at(first, cluster.codes[treated], column[treated])
        np.maximum.at(last, cluster.codes[~treated], column[~treated])
        return bool((last < first).all() and np.isfinite(first - last).any())

    for column in _numbers(model):
        if orders(column) or orders(-column):
            values, codes = np.unique(column, return_inverse=True)
            yield Factor(codes, len(values))


def _numbers(model: Model) -> list[FloatArray]:
    slopes = (slope for effect in model.absorbed for slope in effect.slopes)
    return [*slopes, *model.controls.dense.T]


def are_periods_dummied(model: Model, cluster: Factor) -> bool:
    """Whether the cluster and the 0/1 columns, such as those of C(year), say who is treated."""
    factors = [each for each in _dummied(model) if not cluster.nested_in(each)]
    # A slope on a 0/1 column splits the levels of its effect, as in year[female].
    factors += [
        effect.factor
        for effect in model.absorbed
        if any(map(are_binary, effect.slopes)) and not effect.factor.nested_in(cluster)
    ]
    if not factors or (period := crossed(factors)).levels > _MOST_PERIODS:
        return False
    return not Pairs(cluster, period, model.coded("cells").codes >= 0).mixed
