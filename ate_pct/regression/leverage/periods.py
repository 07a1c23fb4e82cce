"""The periods across which a cluster's errors are correlated, where no term names them."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations

import numpy as np

from ate_pct.arrays import BoolArray, Factor, FloatArray, are_binary, crossed
from ate_pct.regression.leverage.hat import FittedSample
from ate_pct.regression.model import Model

_MOST_PERIODS = 1_000


def with_period(sample: FittedSample) -> FittedSample:
    """Borrowing needs one: a donor's residuals show the noise of the same periods."""
    if sample.period is not None or (cluster := sample.cluster) is None:
        return sample
    return replace(sample, period=_period(sample.model, cluster))


@dataclass(frozen=True)
class _Candidate:
    factor: Factor
    slots: Factor  # the clusters crossed with it
    unexplained: float  # the treatment's variance within the slots

    @classmethod
    def each(
        cls, cluster: Factor, treated: BoolArray, factors: Iterable[Factor]
    ) -> list[_Candidate]:
        """The factors that divide some cluster, and have a level that several clusters share."""
        found = []
        for factor in factors:
            if factor.levels > _MOST_PERIODS or factor.nested_in(cluster):
                continue
            slots = crossed([cluster, factor])
            if slots.levels > cluster.levels:
                on = slots.totals(treated)
                squares = float(on @ (1 - on / slots.totals()))
                found.append(cls(factor, slots, squares / max(len(treated) - slots.levels, 1)))
        return found


def _period(model: Model, cluster: Factor) -> Factor | None:
    """What says, together with the cluster, who is treated; or else what comes closest.

    An effect's error loads on the shocks that treated rows share. An occupation, however many
    levels it has, would hide those.
    """
    treated = model.coded("cells").codes >= 0
    judged = partial(_Candidate.each, cluster, treated)
    singles = judged(effect.factor for effect in model.absorbed)
    if period := _deciding(singles):
        return period
    singles += judged(_dummied(model, cluster))
    pairs = (crossed([first.factor, second.factor]) for first, second in combinations(singles, 2))
    period = _deciding(singles) or _deciding(judged(pairs))
    period = period or _deciding(judged(_clocks(model, cluster, treated)))
    closest = min(singles, key=lambda each: each.unexplained, default=None)
    return period or (closest.factor if closest else None)


def _deciding(candidates: list[_Candidate]) -> Factor | None:
    """The simplest factor that leaves nothing unexplained, as finely as another one divides it."""
    deciding = [each for each in candidates if not each.unexplained]
    if not deciding:
        return None
    simplest = min(deciding, key=lambda each: (each.slots.levels, each.factor.levels))
    finer = [each for each in deciding if each.slots.nested_in(simplest.slots)]
    most = max(each.slots.levels for each in finer)
    finest = [each.factor for each in finer if each.slots.levels == most]
    # Equal candidates are crossed, so that their order in the formula does not matter.
    both = crossed(finest)
    return both if both.levels <= _MOST_PERIODS else finest[0]


def _clocks(model: Model, cluster: Factor, treated: BoolArray) -> Iterator[Factor]:
    """Controls and slopes, such as a trend in the year, along which each cluster turns treated."""

    def orders(column: FloatArray) -> bool:
        first, last = np.full(cluster.levels, np.inf), np.full(cluster.levels, -np.inf)
        np.minimum.at(first, cluster.codes[treated], column[treated])
        np.maximum.at(last, cluster.codes[~treated], column[~treated])
        return bool((last < first).all() and np.isfinite(first - last).any())

    slopes = [slope for effect in model.absorbed for slope in effect.slopes]
    for column in filter(orders, [*slopes, *model.controls.dense.T]):
        values, codes = np.unique(column, return_inverse=True)
        yield Factor(codes, len(values))


def _dummied(model: Model, cluster: Factor) -> list[Factor]:
    """Each C(), and the combinations of the other 0/1 controls that vary within clusters."""
    controls = model.controls.dense
    columns = (controls[:, at] for at in np.flatnonzero(are_binary(controls[:100])))
    varying = [each for each in columns if are_binary(each) and cluster.varies(each).any()]
    dummies = [crossed([Factor(each.astype(np.int32), 2) for each in varying])] if varying else []
    return [Factor(each.codes + 1, each.levels + 1) for each, _ in model.controls.terms] + dummies


def are_periods_dummied(model: Model, cluster: Factor, treated: BoolArray) -> bool:
    """Whether the cluster and some 0/1 controls, such as C(year), say who is treated."""
    return _deciding(_Candidate.each(cluster, treated, _dummied(model, cluster))) is not None
