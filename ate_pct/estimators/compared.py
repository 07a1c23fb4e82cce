"""The effects and influence functions of the cells in one comparison."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ate_pct.arrays import BoolArray, Factor, FloatArray, IntArray
from ate_pct.estimators.adjusted_means import LinearEstimate, adjusted_mean, orthonormal
from ate_pct.estimators.units import GroupComparison, UnitTable
from ate_pct.regression.matrices import Sparse

_CLUSTERS_AT_ONCE = 2_048


@dataclass(frozen=True)
class Compared:
    comparison: GroupComparison
    tau: FloatArray
    members: IntArray  # the units that take part
    treated: BoolArray  # per member
    weights: FloatArray  # on each member's outcome, or on its change
    slopes: int
    clusters: IntArray  # those of the members
    influence: FloatArray  # cells x clusters
    inflation: FloatArray  # per cluster; undoes the pull of its noise on the fitted values
    blind: BoolArray  # per cluster; no residual shows its noise


def compare(units: UnitTable, comparison: GroupComparison, method: str) -> Compared:
    members = units.of_groups({comparison.treated, *comparison.compared, *comparison.target})
    group, weight = units.group.codes[members], units.weight[members]
    sides = group == comparison.treated, np.isin(group, comparison.compared)
    target = np.isin(group, comparison.target)
    x = orthonormal(units.covariates[comparison.covariate_period].take(members, axis=1), weight)
    with_treatment, without = (adjusted_mean(method, x, weight, side, target) for side in sides)
    estimate = with_treatment - without

    y = np.array([units.outcome[period].take(members) for period in comparison.periods])
    if comparison.base is not None:
        y -= units.outcome[comparison.base].take(members)
    cluster = units.cluster.compact(members)
    seen = _seen_share(estimate, weight, cluster)
    blind = seen < 1e-8
    for side in sides:
        if np.ptp(holders := cluster.codes[side]) == 0:
            blind[holders[0]] = True
    return Compared(
        comparison,
        y @ estimate.weights,
        members,
        sides[0],
        estimate.weights,
        len(x) - 1,
        cluster.per_level(units.cluster.codes[members]),
        _summed(cluster, estimate.influence(y)),
        np.clip(seen, 1e-8, 1) ** -0.5,
        blind,
    )


def cluster_products(
    found: Sequence[Compared], influences: Sequence[FloatArray], sizes: Sparse
) -> tuple[FloatArray, FloatArray]:
    """The sums over clusters of the cells' influences times each other, and times the `sizes`."""
    cells = np.concatenate([each.comparison.cells for each in found])
    count, clusters = len(cells), sizes.shape[1]
    if 20 * sum(each.size for each in influences) <= count * clusters:  # as in many subgroups
        places = [each.clusters for each in found for _ in each.comparison.cells]
        starts = np.cumsum([0, *map(len, places)])
        entries = (np.concatenate([each.ravel() for each in influences]), np.concatenate(places))
        table = Sparse((*entries, starts), (count, clusters))[np.argsort(cells)]
        return (table @ table.T).toarray(), (table @ sizes.T).toarray()

    # Neighbouring clusters tend to share a cohort, and so to enter the same few comparisons.
    cov, with_sizes = np.zeros((count, count)), np.zeros((count, sizes.shape[0]))
    for start in range(0, clusters, _CLUSTERS_AT_ONCE):
        stop, met, rows = min(start + _CLUSTERS_AT_ONCE, clusters), [], []
        for each, influence in zip(found, influences, strict=True):
            own = slice(*each.clusters.searchsorted([start, stop]))
            if own.stop > own.start:
                met.append(each.comparison.cells)
                rows.append(_spread(influence[:, own], each.clusters[own] - start, stop - start))
        if met:
            at, table = np.concatenate(met), np.vstack(rows)
            cov[np.ix_(at, at)] += table @ table.T
            with_sizes[at] += table @ sizes[:, start:stop].T.toarray()
    return cov, with_sizes


def _spread(values: FloatArray, places: IntArray, width: int) -> FloatArray:
    if len(places) == width:
        return values
    spread = np.zeros((len(values), width))
    spread[:, places] = values
    return spread


def _seen_share(estimate: LinearEstimate, weight: FloatArray, cluster: Factor) -> FloatArray:
    """The variance of each cluster's influence, over that of its part in the estimate's error.

    Both are taken as if the units' variances were inverse to their weights. For a cluster with
    the share h of a plain mean this is 1 - h, so dividing by its root gives CR2.
    """
    fits = estimate.fits / weight
    true = cluster.totals(estimate.weights**2 / weight)
    loads, own = _summed(cluster, estimate.loads), _summed(cluster, fits * estimate.weights)
    change = np.einsum("kg,kg->g", loads, 2 * own + (fits @ estimate.fits.T) @ loads)
    return 1 + np.divide(change, true, out=np.zeros(len(true)), where=true > 1e-12 * true.max())


def _summed(cluster: Factor, rows: FloatArray) -> FloatArray:
    if cluster.levels == len(cluster.codes) and cluster.is_sorted:
        return rows
    return np.array([cluster.totals(row) for row in rows])
