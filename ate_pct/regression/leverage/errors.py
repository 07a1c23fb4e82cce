"""Small-sample errors under any number of cluster variables."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property, reduce
from itertools import combinations
from operator import add
from typing import Any

import numpy as np

from ate_pct.arrays import Factor, FloatArray, IntArray, crossed
from ate_pct.regression.leverage.borrowing import NoHonestInterval, OutOfReach
from ate_pct.regression.leverage.counted import CountedLeverages, Sides
from ate_pct.regression.leverage.hat import FittedSample
from ate_pct.regression.leverage.scoring import CountedWay, Scored, Unadjusted, Way
from ate_pct.regression.leverage.ways import choose_way, count_leverages
from ate_pct.regression.model import Model
from ate_pct.regression.solution import Rescoring
from ate_pct.wide import Matrix

Variables = tuple[int, ...]  # positions among the cluster variables; none if rows stand alone
Counted = dict[Variables, CountedLeverages]


def count_each(model: Model, clusters: Sequence[Factor], groups: Factor, sides: Sides) -> Counted:
    """Count the leverages under each cluster variable alone."""
    alone: dict[Variables, Factor | None] = {(at,): each for at, each in enumerate(clusters)}
    return {
        variables: count_leverages(model, cluster, groups, sides)
        for variables, cluster in (alone or {(): None}).items()
    }


@dataclass(frozen=True)
class SmallSampleErrors:
    """`sample` has its bread, no cluster, and a period only if the treatment term names one."""

    sample: FittedSample
    clusters: tuple[Factor, ...]
    groups: Factor
    sides: Sides
    asked: bool  # or only wanted as a check on other errors
    counted: Counted | None = None  # if that was done while the model was being solved

    def __getstate__(self) -> dict[str, Any]:
        """Leave the leverages out of a pickle. They are large, and can be computed again."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def clustered(self, variables: Variables) -> FittedSample:
        if not variables:
            return self.sample
        factors = [self.clusters[at] for at in variables]
        cluster = factors[0] if len(factors) == 1 else crossed(factors)
        return replace(self.sample, cluster=cluster)

    @cached_property
    def _counted(self) -> Counted:
        return self.counted or count_each(self.sample.model, self.clusters, self.groups, self.sides)

    @cached_property
    def cluster_of_cells(self) -> IntArray | None:
        """Set where the cells are the clusters. Each cell's own variance is then that of rows."""
        found = (each.cluster_of_cells for variables, each in self._counted.items() if variables)
        return next((cluster for cluster in found if cluster is not None), None)

    @cached_property
    def ways(self) -> dict[Variables, Way]:
        """One for each cluster variable that shows some noise."""
        counted = self._counted
        if self.cluster_of_cells is not None:
            counted = {(): count_leverages(self.sample.model, None, self.groups, self.sides)}
        ways, reasons = {}, []
        for variables, leverages in counted.items():
            sample = self.clustered(variables)
            if len(counted) > 1 and leverages.blind.any() and _are_periods(sample):
                continue
            try:
                ways[variables] = choose_way(sample, self.groups, leverages, self.asked)
            except OutOfReach:  # The other variables cannot speak for this one.
                raise
            except NoHonestInterval as reason:
                reasons.append(reason)
        if not ways:
            raise next(iter(reasons), NoHonestInterval(_ONLY_PERIODS))
        return ways

    def candidates(
        self, joint: Callable[[Scored, Variables], Matrix], rescoring: Rescoring | None = None
    ) -> list[Matrix]:
        """Each way's covariance, and then their multiway sum. The largest variance counts.

        `rescoring` is that of the regression, under all its cluster variables.
        """
        found = []
        for variables, way in self.ways.items():
            if isinstance(way, CountedWay) and len(variables) == len(self.clusters):
                way = replace(way, rescoring=rescoring)
            found.append(joint(way, variables))
        if len(found) == 1:
            return found
        used, multiway = [variables[0] for variables in self.ways], reduce(add, found)
        for size in range(2, len(used) + 1):
            for variables in combinations(used, size):
                overlap = joint(Unadjusted(self.clustered(variables)), variables)
                multiway = multiway - (-1) ** size * overlap
        return [*found, multiway]

    def df(self, contrasts: FloatArray) -> FloatArray:
        """The df of rows of weights on all coefficients and the constant."""
        return np.min([way.df(contrasts) for way in self.ways.values()], axis=0)

    def doubt_of_scales(self, contrasts: FloatArray) -> FloatArray:
        return np.max([way.doubt_of_scales(contrasts) for way in self.ways.values()], axis=0)


_ONLY_PERIODS = "Each cluster is a period, whose noise its own cells absorb. Cluster on the units."


def _are_periods(sample: FittedSample) -> bool:
    period, cluster = sample.period, sample.cluster
    return period is not None and cluster is not None and period.nested_in(cluster)
