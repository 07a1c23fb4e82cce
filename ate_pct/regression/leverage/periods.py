"""The periods across which a cluster's errors are correlated, where no term names them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ate_pct.arrays import Factor, are_binary, crossed, distinct_per_level
from ate_pct.regression.leverage.hat import FittedSample
from ate_pct.regression.model import Model

_MOST_PERIODS = 1_000


def with_period(sample: FittedSample) -> FittedSample:
    """Borrowing needs one: a donor's residuals show the noise of the same periods."""
    if sample.period is not None or (cluster := sample.cluster) is None:
        return sample
    period = _absorbed_period(sample.model, cluster) or dummied_period(sample.model, cluster)
    return replace(sample, period=period)


def _absorbed_period(model: Model, cluster: Factor) -> Factor | None:
    """The absorbed effect that most divides the clusters."""
    factors = [effect.factor for effect in model.absorbed]
    factors = [f for f in factors if f.levels <= _MOST_PERIODS and not f.nested_in(cluster)]
    spans = [distinct_per_level(cluster, factor).mean() for factor in factors]
    if max(spans, default=1) == 1:
        return None
    widest = [factor for factor, span in zip(factors, spans, strict=True) if span == max(spans)]
    # Equal candidates are crossed, so that their order in the formula does not matter.
    both = crossed(widest)
    return both if both.levels <= _MOST_PERIODS else widest[0]


def dummied_period(model: Model, cluster: Factor) -> Factor | None:
    """The combinations of the 0/1 controls that vary within clusters, such as `post` or C(year)."""
    controls, varying = model.controls.dense, []
    binary = np.flatnonzero(are_binary(controls[:100]))
    for column in (controls[:, at] for at in binary):
        if are_binary(column) and cluster.varies(column).any():
            varying.append(Factor(column.astype(np.int32), 2))
    for category, _ in model.controls.terms:
        mixed = category.take(cluster.varies(category.codes)[cluster.codes]).totals() > 0
        if mixed.any():
            own = np.append(mixed, False)[category.codes]
            varying.append(Factor(own * (category.codes + 1), category.levels + 1))
    if not varying:
        return None
    period = crossed(varying)
    return period if period.levels <= _MOST_PERIODS else None
