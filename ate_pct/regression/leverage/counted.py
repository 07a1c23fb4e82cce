"""Leverages from counts: a cluster's leverage is taken to be its share of its group.

That is exact for a difference of means, and needs only sums that add up over parts of the rows.
"""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse

from ate_pct.arrays import BoolArray, Factor, FloatArray, IntArray, crossed
from ate_pct.estimands.degrees import ShareSums
from ate_pct.regression.block import Part
from ate_pct.regression.coded import sum_by_both
from ate_pct.regression.leverage.crowding import Crowding
from ate_pct.regression.leverage.hat import TOLERANCE
from ate_pct.regression.leverage.matching import Matching
from ate_pct.regression.leverage.small_levels import with_levels_scaled
from ate_pct.regression.leverage.unevenness import Total, Unevenness
from ate_pct.regression.matrices import Sparse, times
from ate_pct.wide import Matrix, placed, within_sets

_NEGLIGIBLE, SMALL_LEVERAGE, LARGE_LEVERAGE = 0.005, 0.02, 0.1
_MOST_EXACT = 2_000  # clusters whose leverages can be exact beside counted ones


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
    """Clusters x groups. A row may stand for several `copies` of a cluster."""

    cells: int  # the first groups
    weights: Sparse
    squares: Sparse | None  # of the weights, where there are any
    copies: FloatArray | None = None

    @classmethod
    def of(cls, matching: Matching | None, part: Part) -> _Table:
        model, cluster, group = part.model, _cluster_of(part), part.groups
        assert group is not None
        weights, copies, cells = model.solver_weights, None, model.coded("cells").levels
        if _rows_are_alike(part):
            copies = np.append(0, group.totals())
            entries = sparse.diags_array(
                1.0 * (copies[1:] > 0), offsets=-1, shape=(len(copies), group.levels)
            )
            return cls(cells, Sparse(entries), None, copies)
        per_copy = model.working_weights if model.frequency else weights
        if cluster is None and model.frequency:
            weights, copies = per_copy, model.weights
        squares = None if per_copy is None else weights * per_copy
        if matching is not None:
            counts = matching.of_rows(part)
            weights = counts if weights is None else weights * counts
            squares = weights * counts if squares is None else squares * counts**2

        def summed(values: FloatArray | None) -> Sparse:
            return sum_by_both(cluster, group, values)

        return cls(cells, summed(weights), None if squares is None else summed(squares), copies)

    def __add__(self, other: _Table) -> _Table:
        squares = None if self.squares is None else self.squares + other.squares
        return _Table(self.cells, self.weights + other.weights, squares)

    @cached_property
    def cluster(self) -> Factor:
        """The cluster of each entry in the table."""
        count = self.weights.shape[0]
        return Factor(np.repeat(np.arange(count), np.diff(self.weights.indptr)), count)

    @cached_property
    def group(self) -> Factor:
        return Factor(self.weights.indices, self.weights.shape[1])

    @property
    def entry_copies(self) -> FloatArray | None:
        return None if self.copies is None else self.copies[self.cluster.codes]

    def largest(self, values: FloatArray) -> FloatArray:
        """The largest value among each cluster's entries, or zero if it has none."""
        starts, found = self.weights.indptr, np.zeros(self.weights.shape[0], values.dtype)
        filled = np.flatnonzero(np.diff(starts))
        found[filled] = np.maximum.reduceat(values, starts[filled])
        return found

    @cached_property
    def beside_cells(self) -> BoolArray:
        """The entries of rows in no cell, in clusters that have rows in some cell."""
        in_cell = self.weights.indices < self.cells
        return ~in_cell & np.repeat(self.largest(in_cell), np.diff(self.weights.indptr))


def _rows_are_alike(part: Part) -> bool:
    """Whether each row is a cluster, and all in a group have the same share of it."""
    return part.terms == (None,) and part.model.solver_weights is None


def _cluster_of(part: Part) -> Factor | None:
    """Each row's place in the table, or None where it has its own.

    Clusters are numbered within the part where they are whole, and otherwise as in all parts.
    """
    (cluster,), (intact,) = part.terms, part.intact_terms
    if _rows_are_alike(part):
        assert part.groups is not None
        return Factor(part.groups.codes + 1, part.groups.levels + 1)
    return cluster.compact() if cluster is not None and intact else cluster


def _group_totals(table: _Table) -> FloatArray:
    """Each group's weight in all clusters, and in those that `beside_cells` leaves."""
    weights = times(table.weights.data, table.entry_copies)
    apart = weights * ~table.beside_cells
    return np.array([table.group.totals(weights), table.group.totals(apart)])


@dataclass(frozen=True)
class _Shares:
    """How to turn a table's entries into shares of their groups."""

    totals: FloatArray
    never_treated: BoolArray  # the groups in which only clusters without a cell count

    def counted(self, table: _Table) -> FloatArray:
        """The entries' weights, but zero for those that do not count."""
        if not self.never_treated.any():
            return table.weights.data
        left_out = table.group.per_row(self.never_treated) & table.beside_cells
        return table.weights.data * ~left_out

    def largest_per_cluster(self, table: _Table) -> FloatArray:
        return table.largest(self.counted(table) / table.group.per_row(self.totals))


@dataclass(frozen=True)
class _Summary:
    """What the degrees of freedom need of a table. Unless said, it is per group."""

    sums: tuple[ShareSums, ...]  # under each belief about how noise varies with the weights
    concentration: FloatArray  # the sum of squared shares
    largest: FloatArray
    mixed: int  # the clusters that lie in several families
    home: IntArray  # a cluster that holds the group, named by its first group
    has_comparison: BoolArray  # that cluster holds comparison rows too
    most_groups: int  # in one cluster
    heaviest: FloatArray  # the largest of the clusters' leverages, in descending order

    @classmethod
    def of(cls, sides: Sides, rule: _Shares, table: _Table) -> _Summary:
        group, weights, copies = table.group, rule.counted(table), table.entry_copies
        family = group.per_row((sides.family + 1).astype(np.min_scalar_type(group.levels)))
        family *= weights > 0
        highest = np.repeat(table.largest(family), np.diff(table.weights.indptr))
        mixed = table.largest((family != highest) & (family > 0))
        if table.squares is None and copies is None:
            # Without weights, most entries are the same few counts.
            counts = Factor.of(weights.astype(int))
            alike = sum_by_both(group, counts, None).tocoo()
            group, copies = Factor(alike.row, group.levels), alike.data
            weights = counts.per_level(weights)[alike.col]
        shares = weights / rule.totals[group.codes]
        variances = [shares]
        if table.squares is not None:
            # scipy wants positions that it can write to, and those from a Dask worker are not.
            squares = table.squares[table.cluster.codes, group.codes.copy()]
            variances.append(squares * (shares > 0) / rule.totals[group.codes] ** 2)
        largest = group.largest(shares, 0)
        home, has_comparison = np.zeros(group.levels, int), np.zeros(group.levels, bool)
        if largest.max() > 1 - TOLERANCE:  # or else no group has one cluster for its home
            groups, cluster = table.group, table.cluster
            first = -table.largest(-groups.codes)
            compares = table.largest(sides.is_comparison[groups.codes])
            home, has_comparison = (groups.per_level(of[cluster.codes]) for of in (first, compares))
        return cls(
            tuple(
                ShareSums.of(group, shares, each, 1.0 if copies is None else copies)
                for each in variances
            ),
            group.totals(times(copies, shares**2)),
            largest,
            int(mixed.sum()),
            home,
            has_comparison,
            int(np.diff(table.weights.indptr).max()),
            _heaviest(
                rule.largest_per_cluster(table) if largest.max() > _NEGLIGIBLE else largest[:0]
            ),
        )

    def __add__(self, other: _Summary) -> _Summary:
        return _Summary(
            tuple(ours + theirs for ours, theirs in zip(self.sums, other.sums, strict=True)),
            self.concentration + other.concentration,
            np.maximum(self.largest, other.largest),
            self.mixed + other.mixed,
            np.maximum(self.home, other.home),
            self.has_comparison | other.has_comparison,
            max(self.most_groups, other.most_groups),
            _heaviest(np.concatenate([self.heaviest, other.heaviest])),
        )


def _heaviest(leverages: FloatArray) -> FloatArray:
    return np.sort(leverages[leverages > _NEGLIGIBLE])[::-1][: _MOST_EXACT + 1]


@dataclass(frozen=True)
class CountedLeverages:
    """The clusters' leverages, from counts, under one cluster variable or none."""

    sides: Sides
    unevenness: Unevenness
    _matching: Matching | None
    _shares: _Shares
    _summary: _Summary
    _of_clusters: FloatArray | None  # each one's leverage, unless the parts number their own
    exact_above: float = np.inf  # the clusters with larger leverages are left to `HeavyClusters`

    @classmethod
    def of(cls, total: Total, sides: Sides, large: int, streamed: bool) -> CountedLeverages:
        """The first `large` effects lie whole in a part, and so do the clusters if `streamed`."""
        unevenness = total(partial(Unevenness.of, large))
        crowding, table, matching = unevenness.crowding, None, None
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

        everywhere, apart = over_tables(_group_totals)
        # In a difference in differences, a treated cluster's earlier rows are no comparison.
        never_treated = sides.is_comparison & (apart > 0) & (apart < everywhere) & crowding.is_panel
        shares = _Shares(np.where(never_treated, apart, everywhere), never_treated)
        summary = over_tables(partial(_Summary.of, sides, shares))
        leverages = None if table is None else shares.largest_per_cluster(table)
        return cls(sides, unevenness, matching, shares, summary, leverages)

    @property
    def crowding(self) -> Crowding:
        return self.unevenness.crowding

    @property
    def largest(self) -> float:
        return float(self._summary.largest.max())

    @property
    def are_negligible(self) -> bool:
        """Whether one factor per cell can stand in for scaling the residuals cluster by cluster."""
        uneven = self.unevenness
        if self.largest >= _NEGLIGIBLE or uneven.scaled_by_level or uneven.thinly_linked:
            return False
        return not uneven.interact(uneven.with_many_levels, by_level=False)

    @property
    def are_small(self) -> bool:
        """Whether exact ones would change next to nothing."""
        return self.largest < SMALL_LEVERAGE and not self.are_crowded

    @property
    def are_crowded(self) -> bool:
        """Whether the other parameters take much of the noise."""
        return self.seen < 0.9

    @property
    def most_groups(self) -> int:
        return self._summary.most_groups

    def with_exact(self, room: int) -> CountedLeverages:
        """Leave all clusters to exact leverages, or else up to `room` of the heaviest."""
        room, heaviest = min(room, _MOST_EXACT), self._summary.heaviest
        if not room:
            return self
        if self.crowding.clusters <= room:
            return replace(self, exact_above=-1.0)
        return replace(self, exact_above=heaviest[room] if room < len(heaviest) else _NEGLIGIBLE)

    @property
    def largest_counted(self) -> float:
        """No cluster that is not exact has a larger leverage."""
        return max(min(self.largest, self.exact_above), 0)

    @property
    def may_fall_short(self) -> bool:
        """Whether a heavy cluster that is only counted may carry more than its count says."""
        return self.largest_counted >= LARGE_LEVERAGE and self.crowding.has_unequal_comparisons

    def exact_clusters(self, part: Part) -> tuple[Factor, BoolArray]:
        """The part's clusters, and which of them are exact."""
        cluster = _cluster_of(part)
        assert cluster is not None
        return cluster, self._in_part(part) > self.exact_above

    def _in_part(self, part: Part) -> FloatArray:
        if self._of_clusters is not None:
            return self._of_clusters
        return self._shares.largest_per_cluster(_Table.of(self._matching, part))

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
        return self.crowding.left_between(self._families) * self.crowding.left_within()

    @property
    def _families(self) -> int:
        return 1 if self._summary.mixed else len(np.unique(self.sides.family))

    def counted_cost(self, effects: Collection[int]) -> float:
        """The part that `inflated` takes these effects to leave, besides scaling level by level."""
        paid = (*self.unevenness.scaled_by_level, *effects)
        by_others = self.crowding.left_between(self._families, paid) * self.crowding.left_within(
            paid
        )
        return self._left / by_others

    @property
    def _left(self) -> float:
        """As `seen`, once the residuals are scaled by level."""
        between = self.crowding.left_between(self._families, self.unevenness.scaled_by_level)
        return between * self.unevenness.left_within

    def inflated(self, part: Part) -> Part:
        """The part with each cluster's residuals scaled up for its leverage, or 0 if exact."""
        leverages, cluster = self._in_part(part), _cluster_of(part)
        part = with_levels_scaled(part, self.unevenness.scaled_by_level)
        inflation = (np.where(leverages > 1 - TOLERANCE, 1, 1 - leverages) * self._left) ** -0.5
        inflation *= leverages <= self.exact_above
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
        """Each cell's comparison group. Of several, the one with fewest clusters stands for all."""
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
    def df(self, bread: Matrix, contrasts: Matrix) -> FloatArray:
        """The df of contrasts of cells, whose covariance would be `bread` if errors were alike."""
        cells, comparison = self.sides.cells, self._comparison
        own, other = self._concentrations
        own_part, spread = own / (own + other), np.sqrt(self._inverse_df)
        # What follows is per entry of the contrasts, since with many cells few are not zero.
        rows, cell = contrasts.nonzero()
        contrast, weights = Factor(rows, len(contrasts)), contrasts[rows, cell]
        alone = weights**2 * bread.diagonal()[cell]
        if self._summary.mixed:
            # The groups' variances then rest on the same clusters, and their errors add up.
            per_cell = own_part * spread[:cells] + (1 - own_part) * spread[comparison]
            ratio = contrast.totals(alone) / contrast.totals(alone * per_cell[cell])
            return np.maximum(ratio**2, 1)

        def pooled(labels: IntArray, part: FloatArray, spreads: FloatArray) -> FloatArray:
            """Each contrast's variance and its doubt, summed over sets of cells with one label."""
            scaled = weights * np.sqrt(part)[cell]
            moved = placed(contrasts.shape, rows, cell, scaled) @ within_sets(bread, labels)
            piece = crossed([contrast, Factor(labels[cell], len(spread))])
            variance = piece.totals(scaled * moved[rows, cell])
            mean_spread = np.nan_to_num(piece.totals(alone * spreads[cell]) / piece.totals(alone))
            of_piece = Factor(piece.per_level(rows), contrast.levels)
            return np.array([of_piece.totals(v) for v in (variance, (variance * mean_spread) ** 2)])

        variance, doubt = pooled(self.sides.family[:cells], own_part, spread) + pooled(
            comparison, 1 - own_part, spread[comparison]
        )
        return np.maximum(variance**2 / doubt, 1)


def _of_table(statistic: Callable[[_Table], Any], matching: Matching | None, part: Part) -> Any:
    return statistic(_Table.of(matching, part))
