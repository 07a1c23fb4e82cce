"""How much of the clusters' noise a model's controls and fixed effects fit away, by counting."""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ate_pct.arrays import BoolArray, Factor, FloatArray, Pairs
from ate_pct.regression.block import Part
from ate_pct.regression.coded import sum_by_both
from ate_pct.regression.leverage.periods import are_periods_dummied
from ate_pct.regression.leverage.small_levels import RowShares, squared_weights
from ate_pct.regression.matrices import Sparse, sum_mixed
from ate_pct.regression.model import Absorbed, Coded, Mixed

MANY_LEVELS = 100
_SIZEABLE = 0.01  # of the rows, as the number of an effect's levels
_HALVING = 0.5  # an effect that adds more sets of clusters comes near to halving them


@dataclass(frozen=True)
class _Meetings:
    """How the levels of a factor meet the clusters.

    `found` counts the pairs that occur, and those with both treated and untreated rows. Where a
    pair may go on in another part, it is the table that those counts come from.
    """

    found: FloatArray | Sparse
    levels: int
    own_levels: bool  # no other part has them
    # Each level's rows, and the sum of its pairs' squared rows; or `_concentration` of own levels.
    sizes: FloatArray | float = 0.0

    @classmethod
    def of(
        cls, factor: Factor, cluster: Factor, treated: BoolArray, intact: bool, own_levels: bool
    ) -> _Meetings:
        factor = factor.compact() if own_levels else factor
        if not (intact or own_levels):
            arm = Factor(2 * cluster.codes + treated, 2 * cluster.levels)
            return cls(sum_by_both(arm, factor, None), factor.levels, False)
        rows = factor.totals()
        if factor is cluster or factor.levels == 1:  # so the pairs are the clusters
            each, on = cluster.totals(), cluster.totals(treated)
            counts = np.array([np.count_nonzero(each), np.count_nonzero((on > 0) & (on < each))])
            squares = each**2 if factor is cluster else np.array([each @ each])
        else:
            pairs = Pairs(cluster, factor, treated)
            counts, nested = np.array([pairs.count, pairs.mixed]), pairs.count == factor.levels
            squares = rows**2 if own_levels and nested else pairs.squared_sizes()
        sizes = np.array([rows, squares])
        return cls(
            counts, factor.levels, own_levels, _concentration(sizes) if own_levels else sizes
        )

    def __add__(self, other: _Meetings) -> _Meetings:
        levels = self.levels + other.levels if self.own_levels else self.levels
        return _Meetings(
            self.found + other.found, levels, self.own_levels, self.sizes + other.sizes
        )

    @property
    def pairs(self) -> int:
        found = self.found
        return int(found[0] if isinstance(found, np.ndarray) else (found[::2] + found[1::2]).nnz)

    @property
    def fix_treatment(self) -> bool:
        """Whether cluster and level together say if a row is treated."""
        found = self.found
        return not found[1] if isinstance(found, np.ndarray) else found.nnz == self.pairs

    def costly_levels(self, rows: float) -> float:
        """How many levels take noise from the clusters' scores. One within a cluster takes none.

        A level of n rows that has shares p in the clusters takes (1 - sum p^2) / (n - 1) of it.
        """
        sizes = self.sizes
        if not isinstance(self.found, np.ndarray):
            table = self.found[::2] + self.found[1::2]
            sizes = np.array([table.sum(axis=0), table.power(2).sum(axis=0)])
        scatter = self.levels - (_concentration(sizes) if isinstance(sizes, np.ndarray) else sizes)
        free = rows - self.levels
        return min(scatter * free / max(free - scatter, 1), self.levels)

    @property
    def nested(self) -> bool:
        return self.pairs == self.levels


def _concentration(sizes: FloatArray) -> float:
    """The sum, over levels and clusters, of a level's squared share in a cluster."""
    return float((sizes[1] / sizes[0] ** 2).sum())


@dataclass(frozen=True)
class _Variation:
    """The controls' sums of squares, which tell those that are constant within clusters."""

    squares: FloatArray
    between: FloatArray  # the part between clusters; or, by cluster, the sums and then the size

    @classmethod
    def of(cls, controls: Mixed, cluster: Factor, intact: bool) -> _Variation:
        sums = sum_mixed(cluster, np.ones(controls.shape[0]), controls)
        table = np.column_stack([sums, cluster.totals()])
        squares = sums.sum(axis=0)  # as they are for dummies
        squares[controls.is_dense] = np.einsum("ij,ij->j", controls.dense, controls.dense)
        return cls(squares, _between(table) if intact else table)

    def __add__(self, other: _Variation) -> _Variation:
        return _Variation(self.squares + other.squares, self.between + other.between)

    @property
    def constant(self) -> int:
        between = self.between if self.between.ndim == 1 else _between(self.between)
        return int((between >= (1 - 1e-11) * self.squares).sum())


def _between(table: FloatArray) -> FloatArray:
    return (1 / np.maximum(table[:, -1], 1)) @ table[:, :-1] ** 2


@dataclass(frozen=True)
class Crowding:
    """It adds up over parts. Without clusters, only the counts of rows and columns are kept."""

    rows: float
    columns: int  # the regressors other than cells and subgroups' intercepts
    widths: tuple[int, ...]  # each absorbed effect's parameters per level
    effects: tuple[_Meetings, ...]
    # Per effect: it is constant within the groups, so their own leverages have paid for it.
    spanned: BoolArray
    whole: _Meetings | None  # of the factor with one level
    controls: _Variation | None  # only where whole clusters are treated
    shares: tuple[RowShares, ...]  # per effect, if its levels are whole and cross the clusters
    group_sizes: FloatArray  # as `RowShares` counts the rows
    # Per effect of many levels: how many more of them the first effect's levels meet than one each.
    moves: FloatArray
    dummied_periods: bool  # the clusters and the 0/1 controls together say who is treated

    @classmethod
    def of(cls, large: int, part: Part) -> Crowding:
        """The first `large` effects have levels that no other part has."""
        model, (cluster,), (intact,) = part.model, part.terms, part.intact_terms
        rows = float(model.row_weights.sum()) if model.frequency else model.rows
        blocks = model.regressors.values()
        columns = sum(
            b.shape[1] for b in blocks if not isinstance(b, Coded) or b.values is not None
        )
        treated = model.coded("cells").codes >= 0

        def meetings(factor: Factor, own_levels: bool) -> _Meetings:
            if cluster is None:
                levels = factor.compact().levels if own_levels else factor.levels
                return _Meetings(np.array([rows, 0]), levels, own_levels)
            return _Meetings.of(factor, cluster, treated, intact, own_levels)

        effects = tuple(meetings(e.factor, at < large) for at, e in enumerate(model.absorbed))
        widths = tuple(map(_per_level, model.absorbed))
        assert part.groups is not None
        groups = Factor(part.groups.codes + 1, part.groups.levels + 1)
        spanned = np.array([not e.slopes and groups.nested_in(e.factor) for e in model.absorbed])
        shares = tuple(
            RowShares.of(effect.factor.compact(), part)
            if at < large and effect.intercept and not (cluster and effects[at].nested)
            else RowShares()
            for at, effect in enumerate(model.absorbed)
        )
        sizes = part.groups.totals(squared_weights(part))
        moves = np.zeros(len(effects))
        for at in range(1, len(effects) * bool(large)):
            first, other = model.absorbed[0].factor, model.absorbed[at].factor
            if at < large and not part.intact and other.levels < MANY_LEVELS:
                continue
            if cluster is first or cluster is other:
                pairs = effects[at if cluster is first else 0].pairs
            else:
                pairs = Pairs(first, other, treated).count
            moves[at] = pairs - effects[0].levels
        if cluster is None:
            return cls(
                rows, columns, widths, effects, spanned, None, None, shares, sizes, moves, False
            )
        whole = meetings(Factor(np.zeros(model.rows, np.int32), 1), False)
        controls = _Variation.of(model.controls, cluster, intact) if whole.fix_treatment else None
        dummied = whole.fix_treatment or are_periods_dummied(model, cluster)
        return cls(
            rows, columns, widths, effects, spanned, whole, controls, shares, sizes, moves, dummied
        )

    def __add__(self, other: Crowding) -> Crowding:
        return Crowding(
            self.rows + other.rows,
            self.columns,
            self.widths,
            tuple(ours + theirs for ours, theirs in zip(self.effects, other.effects, strict=True)),
            np.logical_and(self.spanned, other.spanned),
            self.whole and other.whole and self.whole + other.whole,
            self.controls and other.controls and self.controls + other.controls,
            tuple(ours + theirs for ours, theirs in zip(self.shares, other.shares, strict=True)),
            self.group_sizes + other.group_sizes,
            self.moves + other.moves,
            self.dummied_periods and other.dummied_periods,
        )

    @property
    def clusters(self) -> float:
        return self.whole.pairs if self.whole else self.rows

    @property
    def has_nested_intercepts(self) -> bool:
        return any(effect.nested for effect in self.effects)

    @property
    def is_panel(self) -> bool:
        """Whether treatment varies within clusters, but only from one period to the next."""
        if self.whole is None or self.whole.fix_treatment:
            return False
        absorbed = any(effect.fix_treatment and not effect.nested for effect in self.effects)
        return absorbed or self.dummied_periods

    @property
    def _constant_controls(self) -> int:
        """How many controls compete with a treatment that is given to whole clusters."""
        if self.whole is None or self.controls is None or not self.whole.fix_treatment:
            return 0
        return self.controls.constant

    @property
    def _divisions(self) -> dict[int, float]:
        """How many more sets than one each effect divides the clusters into, by its position.

        Years, which every cluster meets, add none. Region by year adds all regions but one.
        """
        if self.whole is None:
            return {}
        return {
            at: effect.levels * self.clusters / effect.pairs - 1
            for at, effect in enumerate(self.effects)
            if effect.fix_treatment and not effect.nested and not self.spanned[at]
        }

    @property
    def dividing_effect(self) -> int | None:
        """The effect that most divides the clusters, if one comes near to halving them."""
        divisions = {at: added for at, added in self._divisions.items() if added > _HALVING}
        return max(divisions, key=divisions.__getitem__, default=None)

    @property
    def has_unequal_comparisons(self) -> bool:
        """Whether an effect or a control makes some clusters closer comparisons than others."""
        return self.dividing_effect is not None or self._constant_controls > 0

    @cached_property
    def uneven(self) -> dict[int, float]:
        """The effects whose levels have leverages far from the one that `left_within` counts.

        That one is given for each. It is zero for those that only tell clusters apart.
        """
        found = {}
        for at, (effect, shares) in enumerate(zip(self.effects, self.shares, strict=True)):
            between = self.whole is not None and effect.fix_treatment
            costly = 0 if between else effect.costly_levels(self.rows)
            counted = costly / max(self.rows - effect.levels + costly, costly + 1)
            if not self.spanned[at] and shares.stray_from(counted, self.group_sizes):
                found[at] = counted
        return found

    @property
    def scaled_by_level(self) -> tuple[int, ...]:
        """The `uneven` effects, but for those like years, which the groups' shares allow for."""
        return tuple(
            at for at, within in self.uneven.items() if within or self.division(at) > _HALVING
        )

    @property
    def with_many_levels(self) -> tuple[int, ...]:
        """Those effects, but for ones like days, which the groups' shares allow for."""
        return tuple(
            at
            for at, effect in enumerate(self.effects)
            if effect.levels >= MANY_LEVELS and not 0 <= self.division(at) + 1e-9 <= _HALVING
        )

    def crosses(self, at: int) -> bool:
        return self.whole is None or not self.effects[at].nested

    @cached_property
    def thinly_linked(self) -> tuple[int, ...]:
        """The effects that few of the rows tell from the first, at far more than a counted cost."""
        many = self.with_many_levels
        return tuple(
            at
            for at in many
            if self.moves[at] and 0 in many and (self.crosses(0) or self.crosses(at))
            if self.effects[at].levels
            * (1 / self.moves[at] - 1 / (self.rows - self.effects[0].levels))
            >= 2 * _SIZEABLE
        )

    @property
    def rests_on_movers(self) -> bool:
        """Whether, besides, there are fewer moves than levels of the first effect."""
        return any(self.moves[at] < self.effects[0].levels for at in self.thinly_linked)

    def interact(self, effects: Collection[int], by_level: bool) -> bool:
        """Whether these effects cost what no count can say. One may be scaled `by_level`."""
        if not any(map(self.crosses, effects)):
            return False
        sizeable = sum(self.effects[at].levels >= _SIZEABLE * self.rows for at in effects)
        thin = 0 in effects and any(at in effects for at in self.thinly_linked)
        return thin or (by_level and sizeable > 1)

    def left_between(self, groups: int, paid: Collection[int] = ()) -> float:
        """The share of the clusters' degrees of freedom that is left, beside the groups' means."""
        if self.whole is None:
            return 1.0
        taken = self._constant_controls + sum(
            added for at, added in self._divisions.items() if at not in paid
        )
        return max(1 - taken / max(self.clusters - groups, 1), 1 / self.clusters)

    def division(self, at: int) -> float:
        """An effect's part in who is compared with whom; negative if it has none."""
        return self._divisions.get(at, -1)

    def sets_comparisons(self, at: int) -> bool:
        """Whether an effect holds a panel's periods, or comes near to halving the clusters."""
        return self.division(at) > _HALVING or (at in self._divisions and self.is_panel)

    @property
    def left_within(self) -> float:
        """The share of the rows' degrees of freedom that the other parameters leave."""
        return self.left_within_but(())

    def left_within_but(self, others: Collection[int]) -> float:
        between = [at for at, e in enumerate(self.effects) if self.whole and e.fix_treatment]
        paid = [*others, *between, *np.flatnonzero(self.spanned)]
        return self.left_by_effects_but(paid, self.columns - self._constant_controls)

    @property
    def left_beside_uneven(self) -> float:
        """The same share, once the residuals make up for the `uneven` effects."""
        return min(self.left_within / math.prod(1 - each for each in self.uneven.values()), 1)

    def left_by_effects_but(self, paid: Sequence[int], columns: int = 0) -> float:
        """The same share, of so many `columns` and the effects that are not `paid` for already."""
        taken, rows = float(columns), self.rows
        for at, (effect, width) in enumerate(zip(self.effects, self.widths, strict=True)):
            if self.whole is not None and effect.nested:
                rows -= effect.levels * width
            elif at not in paid:
                costly = effect.costly_levels(self.rows)
                rows -= (effect.levels - costly) * width
                taken += max(costly * width - 1, 0)
        return max(1 - taken / max(rows, 1), 1 / self.rows)


def _per_level(effect: Absorbed) -> int:
    return effect.intercept + len(effect.slopes)
