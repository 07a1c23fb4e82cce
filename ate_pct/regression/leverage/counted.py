"""Leverages from counts: a cluster's leverage is taken to be its share of its group.

That is exact for a difference of means, and needs only sums that add up over parts of the rows.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ate_pct.arrays import BoolArray, Factor, FloatArray, IntArray
from ate_pct.estimands.degrees import ShareSums
from ate_pct.regression.block import Part
from ate_pct.regression.leverage.crowding import Crowding
from ate_pct.regression.leverage.hat import TOLERANCE
from ate_pct.regression.leverage.matching import Matching
from ate_pct.regression.matrices import Sparse, indicators, sum_sparse

Total = Callable[[Callable[[Part], Any]], Any]  # sums a statistic over the parts of the sample


@dataclass(frozen=True)
class Sides:
    """The groups of rows whose means are compared: the cells, and then those in no cell."""

    family: IntArray  # per group; those of one cohort share their clusters
    comparison: IntArray  # per cell: a group, or -1 for all whose family has no cell

    @property
    def cells(self) -> int:
        return len(self.comparison)

    @property
    def is_comparison(self) -> BoolArray:
        return ~np.isin(self.family, self.family[: self.cells])


def inverse_df_of_groups(shares: FloatArray) -> FloatArray:
    """1 / df of each group's mean. `shares` is clusters x groups, and each column sums to one."""
    clusters, groups = np.nonzero(shares)
    entries = shares[clusters, groups]
    return ShareSums.of(Factor(groups, shares.shape[1]), entries, entries).inverse_df


@dataclass(frozen=True)
class _Table:
    """Clusters x groups. Without clusters, each row is one, or `copies` of one under fweights."""

    weights: Sparse
    squares: Sparse | None  # of the weights, where there are any
    copies: FloatArray | None = None

    @classmethod
    def of(cls, matching: Matching | None, part: Part) -> _Table:
        model, cluster, group = part.model, _cluster_of(part), part.groups
        assert group is not None
        weights, copies = model.solver_weights, None
        per_copy = model.working_weights if model.frequency else weights
        if cluster is None and model.frequency:
            weights, copies = per_copy, model.weights
        squares = None if per_copy is None else weights * per_copy
        if matching is not None:
            counts = matching.of_rows(part)
            weights = counts if weights is None else weights * counts
            squares = weights * counts if squares is None else squares * counts**2

        def summed(values: FloatArray | None) -> Sparse:
            return sum_sparse(cluster, None, indicators(model.rows, [(group, values)]))

        return cls(summed(weights), None if squares is None else summed(squares), copies)

    def __add__(self, other: _Table) -> _Table:
        squares = None if self.squares is None else self.squares + other.squares
        return _Table(self.weights + other.weights, squares)

    @cached_property
    def cluster(self) -> Factor:
        """Of each entry."""
        count = self.weights.shape[0]
        return Factor(np.repeat(np.arange(count), np.diff(self.weights.indptr)), count)

    @property
    def group(self) -> Factor:
        return Factor(self.weights.indices, self.weights.shape[1])

    @property
    def entry_copies(self) -> FloatArray | float:
        return 1.0 if self.copies is None else self.copies[self.cluster.codes]

    def beside_cells(self, cells: int) -> BoolArray:
        """The entries of rows in no cell, in clusters that have rows in some cell."""
        in_cell = self.group.codes < cells
        return ~in_cell & (self.cluster.take(in_cell).totals() > 0)[self.cluster.codes]


def _cluster_of(part: Part) -> Factor | None:
    """Numbered within the part where its clusters are whole, and otherwise as in all parts."""
    (cluster,), (intact,) = part.terms, part.intact_terms
    return cluster.compact() if cluster is not None and intact else cluster


def _group_totals(cells: int, table: _Table) -> FloatArray:
    """Over all clusters, and over those that `beside_cells` leaves."""
    weights = table.weights.data * table.entry_copies
    apart = weights * ~table.beside_cells(cells)
    return np.array([table.group.totals(weights), table.group.totals(apart)])


@dataclass(frozen=True)
class _Shares:
    """How to turn a table's entries into shares of their groups."""

    cells: int
    totals: FloatArray
    never_treated: BoolArray  # the groups in which only clusters without a cell count

    def of(self, table: _Table) -> FloatArray:
        group = table.group.codes
        shares = table.weights.data / self.totals[group]
        if self.never_treated.any():
            shares[self.never_treated[group] & table.beside_cells(self.cells)] = 0
        return shares

    def largest_per_cluster(self, table: _Table) -> FloatArray:
        largest = np.zeros(table.cluster.levels)
        np.maximum.at(largest, table.cluster.codes, self.of(table))
        return largest


@dataclass(frozen=True)
class _Summary:
    """Per group, but for `mixed`."""

    sums: tuple[ShareSums, ...]  # under each belief about how noise varies with the weights
    concentration: FloatArray  # the sum of squared shares
    largest: FloatArray
    mixed: int  # the clusters that lie in several families
    home: IntArray  # a cluster that holds the group, named by its first group
    has_comparison: BoolArray  # that cluster holds comparison rows too

    @classmethod
    def of(cls, sides: Sides, rule: _Shares, table: _Table) -> _Summary:
        group, cluster, copies = table.group, table.cluster, table.entry_copies
        shares = rule.of(table)
        variances = [shares]
        if table.squares is not None:
            squares = table.squares[cluster.codes, group.codes]
            variances.append(squares * (shares > 0) / rule.totals[group.codes] ** 2)
        largest = np.zeros(group.levels)
        np.maximum.at(largest, group.codes, shares)
        counted = shares > 0
        mixed = cluster.take(counted).varies(sides.family[group.codes[counted]])
        home, has_comparison = np.zeros(group.levels, int), np.zeros(group.levels, bool)
        if largest.max() > 1 - TOLERANCE:  # or else no group has one cluster for its home
            first = np.full(cluster.levels, group.levels)
            np.minimum.at(first, cluster.codes, group.codes)
            compares = cluster.take(sides.is_comparison[group.codes]).totals() > 0
            home, has_comparison = (group.per_level(of[cluster.codes]) for of in (first, compares))
        return cls(
            tuple(ShareSums.of(group, shares, each, copies) for each in variances),
            group.totals(copies * shares**2),
            largest,
            int(mixed.sum()),
            home,
            has_comparison,
        )

    def __add__(self, other: _Summary) -> _Summary:
        return _Summary(
            tuple(ours + theirs for ours, theirs in zip(self.sums, other.sums, strict=True)),
            self.concentration + other.concentration,
            np.maximum(self.largest, other.largest),
            self.mixed + other.mixed,
            np.maximum(self.home, other.home),
            self.has_comparison | other.has_comparison,
        )


@dataclass(frozen=True)
class CountedLeverages:
    """Under one cluster variable, or none."""

    sides: Sides
    crowding: Crowding
    _matching: Matching | None
    _shares: _Shares
    _summary: _Summary
    _of_clusters: FloatArray | None  # each one's leverage, unless the parts number their own

    @classmethod
    def of(cls, total: Total, sides: Sides, large: int, streamed: bool) -> CountedLeverages:
        """The first `large` effects lie whole in a part, and so do the clusters if `streamed`."""
        crowding, table = total(partial(Crowding.of, large)), None
        matching = None
        if (effect := crowding.dividing_effect) is not None:
            matching = Matching(effect, sides.is_comparison)
            if effect >= large:
                matching = replace(matching, totals=total(matching.level_totals))
        if not streamed:
            table = total(partial(_Table.of, matching))

        def over_tables(statistic: Callable[[_Table], Any]) -> Any:
            if table is not None:
                return statistic(table)
            return total(partial(_of_table, statistic, matching))

        everywhere, apart = over_tables(partial(_group_totals, sides.cells))
        # In a difference in differences, a treated cluster's earlier rows are no comparison.
        never_treated = sides.is_comparison & (apart > 0) & (apart < everywhere) & crowding.is_panel
        shares = _Shares(sides.cells, np.where(never_treated, apart, everywhere), never_treated)
        summary = over_tables(partial(_Summary.of, sides, shares))
        leverages = None if table is None else shares.largest_per_cluster(table)
        return cls(sides, crowding, matching, shares, summary, leverages)

    @property
    def largest(self) -> float:
        return float(self._summary.largest.max())

    @property
    def blind(self) -> BoolArray:
        """The groups that lie in one cluster, whose noise no residual shows."""
        return self._summary.largest > 1 - TOLERANCE

    @property
    def cluster_of_cells(self) -> IntArray | None:
        """Where each cell is compared with rows of its own cluster alone, as by= that cluster."""
        cells, summary = slice(self.sides.cells), self._summary
        alone = self.blind[cells].all() and summary.has_comparison[cells].all()
        if not alone or self.crowding.is_panel or not np.ptp(summary.home[cells]):
            return None
        own_intercepts = self.crowding.has_nested_intercepts or self.blind[self._comparison].all()
        return summary.home[cells] if own_intercepts else None

    @cached_property
    def seen(self) -> float:
        """The part of the noise that the other parameters leave in the residuals."""
        families = 1 if self._summary.mixed else len(np.unique(self.sides.family))
        return self.crowding.left_between(families) * self.crowding.left_within

    def inflated(self, part: Part) -> Part:
        """With each cluster's residuals scaled up for its leverage."""
        leverages, cluster = self._of_clusters, _cluster_of(part)
        if leverages is None:
            leverages = self._shares.largest_per_cluster(_Table.of(self._matching, part))
        inflation = (np.where(leverages > 1 - TOLERANCE, 1, 1 - leverages) * self.seen) ** -0.5
        return replace(part, inflation=inflation if cluster is None else inflation[cluster.codes])

    @property
    def cell_inflation(self) -> FloatArray:
        """What `inflated` does to each cell's standard error, on average."""
        own, other = self._concentrations
        mean_leverage = (own**2 + other**2) / (own + other)
        return (np.maximum(1 - mean_leverage, TOLERANCE) * self.seen) ** -0.5

    @cached_property
    def _inverse_df(self) -> FloatArray:
        return np.max([each.inverse_df for each in self._summary.sums], axis=0) / self.seen

    @cached_property
    def _comparison(self) -> IntArray:
        """Per cell. Where several groups serve, the one with the fewest clusters stands for all."""
        sides = self.sides
        serving = sides.is_comparison & (self._shares.totals > 0)
        if not serving.any():
            serving = np.arange(len(serving)) >= sides.cells
        thinnest = np.argmax(np.where(serving, self._summary.concentration, -1))
        return np.where(sides.comparison < 0, thinnest, sides.comparison)

    @property
    def _concentrations(self) -> tuple[FloatArray, FloatArray]:
        concentration = self._summary.concentration
        return concentration[: self.sides.cells], concentration[self._comparison]

    @np.errstate(divide="ignore", invalid="ignore")
    def df(self, bread: FloatArray, contrasts: FloatArray) -> FloatArray:
        """For weights on the cells, whose covariance would be `bread` if errors were alike."""
        cells, comparison = self.sides.cells, self._comparison
        own, other = self._concentrations
        own_part, spread = own / (own + other), np.sqrt(self._inverse_df)
        alone = contrasts**2 * np.diag(bread)
        if self._summary.mixed:
            # The groups' variances then rest on the same clusters, and their errors add up.
            per_cell = own_part * spread[:cells] + (1 - own_part) * spread[comparison]
            return np.maximum((alone.sum(axis=1) / (alone @ per_cell)) ** 2, 1)

        def pooled(labels: IntArray, weights: FloatArray) -> FloatArray:
            """The variance of the contrast's part in each set of cells with one label."""
            terms = weights * (weights @ (bread * (labels[:, None] == labels)))
            return terms @ indicators(cells, [(Factor(labels, len(spread)), None)])

        family = self.sides.family[:cells]
        in_family = pooled(family, contrasts * np.sqrt(own_part))
        in_comparison = pooled(comparison, contrasts * np.sqrt(1 - own_part))
        of_family = indicators(cells, [(Factor(family, len(spread)), None)])
        family_spread = np.nan_to_num((alone * spread[:cells]) @ of_family / (alone @ of_family))
        doubt = ((in_family * family_spread) ** 2 + (in_comparison * spread) ** 2).sum(axis=1)
        return np.maximum((in_family + in_comparison).sum(axis=1) ** 2 / doubt, 1)


def _of_table(statistic: Callable[[_Table], Any], matching: Matching | None, part: Part) -> Any:
    return statistic(_Table.of(matching, part))
