"""How much of the clusters' noise a model's controls and fixed effects fit away, by counting."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from ate_pct.arrays import BoolArray, Factor, FloatArray, Pairs
from ate_pct.regression.block import Part
from ate_pct.regression.coded import sum_by_both
from ate_pct.regression.leverage.periods import are_periods_dummied
from ate_pct.regression.matrices import Sparse, sum_mixed
from ate_pct.regression.model import Absorbed, Coded, Mixed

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
        if cluster is None:
            return cls(rows, columns, widths, effects, spanned, None, None, False)
        whole = meetings(Factor(np.zeros(model.rows, np.int32), 1), False)
        controls = _Variation.of(model.controls, cluster, intact) if whole.fix_treatment else None
        dummied = whole.fix_treatment or are_periods_dummied(model, cluster)
        return cls(rows, columns, widths, effects, spanned, whole, controls, dummied)

    def __add__(self, other: Crowding) -> Crowding:
        return Crowding(
            self.rows + other.rows,
            self.columns,
            self.widths,
            tuple(ours + theirs for ours, theirs in zip(self.effects, other.effects, strict=True)),
            np.logical_and(self.spanned, other.spanned),
            self.whole and other.whole and self.whole + other.whole,
            self.controls and other.controls and self.controls + other.controls,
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

    def crosses(self, at: int) -> bool:
        return self.whole is None or not self.effects[at].nested

    def is_in_shares(self, at: int) -> bool:
        """Whether the clusters' shares of their groups allow for an effect, as for the years."""
        return self.spanned[at] or self._divisions.get(at, 1) <= _HALVING

    def left_between(self, groups: int, paid: Collection[int] = ()) -> float:
        """The share of the clusters' degrees of freedom that is left, beside the groups' means."""
        if self.whole is None:
            return 1.0
        taken = sum(added for at, added in self._divisions.items() if at not in paid)
        taken += self._constant_controls
        return max(1 - taken / max(self.clusters - groups, 1), 1 / self.clusters)

    def division(self, at: int) -> float:
        """An effect's part in who is compared with whom; negative if it has none."""
        return self._divisions.get(at, -1)

    def sets_comparisons(self, at: int) -> bool:
        """Whether an effect holds a panel's periods, or comes near to halving the clusters."""
        return self.division(at) > _HALVING or (at in self._divisions and self.is_panel)

    def _is_between(self, at: int) -> bool:
        return self.whole is not None and self.effects[at].fix_treatment

    def left_within(self, paid: Collection[int] = ()) -> float:
        """The share of the rows' degrees of freedom that the other parameters leave."""
        between = filter(self._is_between, range(len(self.effects)))
        paid = [*paid, *between, *np.flatnonzero(self.spanned)]
        return self.left_by_effects_but(paid, self.columns - self._constant_controls)

    def leverage_within(self, at: int) -> float:
        """What `left_within` would count for this effect's intercepts alone."""
        effect = self.effects[at]
        costly = 0 if self._is_between(at) else effect.costly_levels(self.rows)
        return costly / max(self.rows - effect.levels + costly, costly + 1)

    def left_by_effects_but(self, paid: Collection[int], columns: int = 0) -> float:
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
