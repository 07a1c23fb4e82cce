"""Which clusters get exact leverages where the rows are too many, and the sums that those need."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from ate_pct.arrays import BoolArray, Factor, FloatArray
from ate_pct.regression.block import Part
from ate_pct.regression.coded import sum_by_both
from ate_pct.regression.columns import merged_effects, with_constant
from ate_pct.regression.leverage.counted import SMALL_LEVERAGE, CountedLeverages
from ate_pct.regression.leverage.small_sample import weight_sums
from ate_pct.regression.leverage.stand_ins import DEPTH, POWERS, AcrossUnits, WithinUnits
from ate_pct.regression.matrices import Sparse
from ate_pct.regression.model import Model, side_by_side
from ate_pct.regression.sparse import BlockBuilder

# A crossing effect with more columns is wide, unless it says who is compared with whom.
_NARROW = 50
LARGE_EFFECT = 2_000  # columns of an effect, beyond which the blocks remove it
_WIDEST = 5_000  # the columns of all other effects, and the regressors
_MOST_ENTRIES = 2e7  # that the exact clusters take together
_SLOTS = (256, 8_192)  # the fewest and the most, as in `AcrossUnits`
_MOST_WRITTEN = 1e8  # entries of the columns, where all rows may form one block


@dataclass(frozen=True)
class Roles:
    """What becomes of each effect. The blocks remove the large ones, and hold others as columns."""

    nested: BoolArray  # per column of the effects: it lies in one cluster, and is partialled out
    crossing: BoolArray  # it joins the hat matrix
    wide: BoolArray
    large: int  # how many effects are large
    across: int | None  # one of those that crosses the clusters, and joins the hat matrix too
    slots: int  # for its levels
    unheld: tuple[int, ...]  # the effects that are no columns of the hat matrix
    left: float  # the share of the noise that the remaining effects leave
    leverages: CountedLeverages  # they say which clusters are exact

    @classmethod
    def of(cls, model: Model, leverages: CountedLeverages, large: int) -> Roles:
        """Choose as many clusters as there is room for."""
        crowding, widths = leverages.crowding, np.array([e.width for e in model.absorbed], int)
        every = range(len(widths))
        nested = np.array([effect.nested for effect in crowding.effects], bool)
        small = np.arange(len(widths)) >= large
        across = max(np.flatnonzero(~nested & ~small).tolist(), key=crowding.division, default=None)
        compares = np.array([crowding.sets_comparisons(at) for at in every], bool)
        wide = small & ~nested & ~compares & (widths > _NARROW)
        held = small & ~nested & ~(wide & (across is not None))
        width = widths[held].sum() + model.width + 2
        slots = int(np.clip(_MOST_ENTRIES / (4 * DEPTH * width * crowding.clusters), *_SLOTS))
        entries = DEPTH * width * (2.0 * width + slots)
        if across is None:
            met = np.multiply([e.pairs for e in crowding.effects], crowding.widths, dtype=float)
            met /= crowding.clusters
            rows = met[small & ~wide].sum() + model.width - leverages.sides.cells
            rows += leverages.most_groups + POWERS + 2
            # Units that pass through the levels of a wide effect join some of them.
            entries = max(rows * width, bool(large) * met[wide].sum() ** 2 / 3)
        paid = [at for at in every if held[at] or at == across]
        return cls(
            nested=np.repeat(nested[large:], widths[large:]),
            crossing=np.repeat(held[large:], widths[large:]),
            wide=np.repeat(wide[large:], widths[large:]),
            large=large,
            across=across,
            slots=slots,
            unheld=tuple(np.flatnonzero(~held).tolist()),
            left=crowding.left_by_effects_but(paid),
            leverages=leverages.with_exact(int(_MOST_ENTRIES // entries) * (width <= _WIDEST)),
        )

    @classmethod
    def in_memory(cls, model: Model, leverages: CountedLeverages) -> Roles:
        model = merged_effects(model)
        large = sum(effect.width > LARGE_EFFECT for effect in model.absorbed)
        if not large and model.absorbed and leverages.crowding.effects[0].nested:
            large = 1
        roles = cls.of(model, leverages, large)
        written = model.rows * (model.width + int(roles.crossing.sum()))
        if large > 1 and roles.across is not None and written > _MOST_WRITTEN:
            return replace(roles, leverages=leverages)
        return roles

    @property
    def has_exact(self) -> bool:
        return self.leverages.largest > self.leverages.exact_above

    @property
    def are_all_exact(self) -> bool:
        return self.across is None and not self.leverages.largest_counted

    @property
    def come_close(self) -> bool:
        """Whether the errors will be next to those of exact leverages for all rows."""
        counted, divided = self.leverages.largest_counted, self.leverages.crowding.dividing_effect
        are_others_light = counted < SMALL_LEVERAGE and divided is None
        return self.are_all_exact or (self.across is None and are_others_light)

    def ones(self, model: Model, builder: BlockBuilder) -> FloatArray:
        """The combination of a block's columns that adds up a small effect's intercepts, if any."""
        ones, small = np.zeros(len(builder.positions)), with_constant(model)[builder.large :]
        for effect, span in zip(small, side_by_side(each.width for each in small), strict=True):
            if effect.intercept:
                ones[builder.positions[span][: effect.factor.levels]] = 1
                break
        return ones


@dataclass(frozen=True)
class ClusterMoments:
    """The tables have a row for each cluster whose leverage is to be exact."""

    products: Any  # as the stand-ins take them
    weights: Sparse  # as `weight_sums`
    counts: Sparse  # of the classes that are counted
    all_weights: FloatArray  # of all clusters together
    are_whole: bool  # no other part has these clusters

    @classmethod
    def of(
        cls, columns: WithinUnits | AcrossUnits, leverages: CountedLeverages, part: Part
    ) -> ClusterMoments:
        model, counts, (intact,) = part.model, part.counted, part.intact_terms
        cluster, exact = leverages.exact_clusters(part)
        weights, chosen = weight_sums(model, cluster), np.flatnonzero(exact)
        counted = sum_by_both(cluster, counts, model.weights) if counts else Sparse((len(exact), 0))
        numbers = Factor(np.where(exact, np.cumsum(exact) - 1, -1), len(chosen))
        return cls(
            columns.products(model, numbers.take(cluster.codes)),
            Sparse(weights.T[chosen]),
            counted[chosen],
            weights.sum(axis=1),
            intact,
        )

    def __add__(self, other: ClusterMoments) -> ClusterMoments:
        def merged(first: Sparse, second: Sparse) -> Sparse:
            return (
                sparse.vstack([first, second], format="csr") if self.are_whole else first + second
            )

        return ClusterMoments(
            merged(self.products, other.products),
            merged(self.weights, other.weights),
            merged(self.counts, other.counts),
            self.all_weights + other.all_weights,
            self.are_whole,
        )
