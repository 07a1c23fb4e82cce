"""How much of an estimate's noise several large effects fit away together.

Counts cannot say. If only the workers who change firms tell a treatment from the firms' effects,
those effects take much of the movers' noise and none of the others'. So it is measured: the
estimate's weights on the rows get a seeded random sign in each cluster, and are regressed on the
effects. On average that leaves the share of the variance which the clusters' scores keep.
"""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import dataclass, field, replace

import numpy as np

from ate_pct.arrays import Factor, FloatArray, IntArray, crossed
from ate_pct.regression.block import Part
from ate_pct.regression.columns import merged_effects, sums_of_squares
from ate_pct.regression.engines import Regression, unexplained
from ate_pct.regression.leverage.borrowing import NoHonestInterval
from ate_pct.regression.leverage.counted import CountedLeverages
from ate_pct.regression.leverage.crowding import MANY_LEVELS, Crowding
from ate_pct.regression.leverage.hat import FittedSample
from ate_pct.regression.leverage.moments import Roles
from ate_pct.regression.leverage.small_levels import added_by_levels
from ate_pct.regression.model import Absorbed, Model
from ate_pct.regression.solution import Rescoring

# Beyond so many cells, and so many other regressors, neighbours share their measure.
_SETS = (6, 2)
_DRAWS = 8  # in all
_NOTHING_LEFT = 1e-6


@dataclass
class Interplay:
    """What a route's errors lack. Effects go by their positions."""

    effects: tuple[int, ...]
    scaled: tuple[int, ...]  # those for which the route scales residuals level by level
    counted: float  # the share that it takes `effects` to leave besides
    with_slopes: bool = False  # it allows for the slopes of those that it scales, too
    _scales: FloatArray | None = field(default=None, init=False)

    @classmethod
    def of_counts(
        cls, leverages: CountedLeverages, exact: Collection[int] = ()
    ) -> Interplay | None:
        """None where counts serve. The clusters' means may give some effects `exact` leverages."""
        crowding = leverages.crowding
        effects = tuple(at for at in crowding.with_many_levels if at not in exact)
        scaled = tuple(at for at in crowding.scaled_by_level if at in effects)
        if not crowding.interact(effects, bool(scaled)):
            return None
        return cls(effects, scaled, leverages.counted_cost(effects))

    @classmethod
    def of_heavy(cls, roles: Roles) -> Interplay | None:
        crowding = roles.leverages.crowding
        effects = tuple(at for at in crowding.with_many_levels if at in roles.unheld)
        if roles.across not in effects or not crowding.interact(effects, by_level=True):
            return None
        return cls(effects, (roles.across,), roles.left, with_slopes=True)

    def scales(
        self, sample: FittedSample, crowding: Crowding, rescoring: Rescoring | None
    ) -> FloatArray:
        """The factor on each regressor's error, and last on the constant's. Any outcome has it."""
        if self._scales is None:
            model = merged_effects(sample.model)
            on_rows = (rescoring or Regression.of(Part(model), "auto")).influences
            left = self._left(replace(sample, model=model), crowding, on_rows)
            if left[model.columns["cells"]].min() < _NOTHING_LEFT:
                raise NoHonestInterval(
                    "The fixed effects fit the few rows that identify a cell exactly, so no "
                    "residual shows its noise. Pool cells, or absorb fewer effects."
                )
            self._scales = np.append(np.sqrt(self.counted / np.maximum(left, _NOTHING_LEFT)), 1)
        return self._scales

    def _left(
        self, sample: FittedSample, crowding: Crowding, on_rows: Callable[[FloatArray], FloatArray]
    ) -> FloatArray:
        model, random = sample.model, np.random.default_rng(0)
        sets, spread = _sets(model), np.sqrt(np.asarray(sample.bread.diagonal()))
        of_draw = np.resize(np.arange(sets.levels), max(_DRAWS, sets.levels))
        contrasts = random.choice([-1.0, 1.0], (model.width, len(of_draw)))
        contrasts *= (sets.codes[:, None] == of_draw) * ~sample.omitted[:, None]
        loadings = on_rows(contrasts / np.where(sample.omitted, 1, spread)[:, None])

        nested = [at for at in self.effects if sample.cluster and crowding.effects[at].nested]
        main = next(
            at for at in (*self.scaled, *self.effects) if at in set(self.effects) - {*nested}
        )
        unit = model.absorbed[nested[0]].factor if nested else sample.cluster
        if unit is not None and unit.levels < MANY_LEVELS:  # too few signs to average out
            unit = crossed([unit, model.absorbed[main].factor])
        signs = (
            2
            * random.integers(
                2, size=(len(of_draw), unit.levels if unit else model.rows), dtype=np.int8
            )
            - 1
        )
        part = Part(model, (unit,))

        def kept(scaled: tuple[int, ...], effects: list[Absorbed]) -> FloatArray:
            columns = np.array(loadings, order="F")
            if scaled:
                columns += added_by_levels(scaled, part, loadings)
            whole = sums_of_squares(columns, model.solver_weights)
            for column, own in zip(columns.T, signs, strict=True):
                column *= unit.per_row(own) if unit else own
            if unit is None and model.frequency:  # Each of the identical rows has its own sign.
                columns /= np.sqrt(model.row_weights)[:, None]
            whole -= sums_of_squares(columns, model.solver_weights)
            rest = unexplained(replace(model, absorbed=tuple(effects)), columns)
            return Factor(of_draw, sets.levels).totals(whole + rest)

        # One effect alone, once it is scaled for, leaves all on average. The same draws show by how
        # much they stray from that.
        alone = model.absorbed[main]
        alone = alone if self.with_slopes else Absorbed(alone.factor)
        together = kept(self.scaled, [model.absorbed[at] for at in self.effects])
        reference = kept((main,), [alone])
        return np.divide(together, reference, out=np.ones(sets.levels), where=reference > 0)[
            sets.codes
        ]


def _sets(model: Model) -> Factor:
    """The regressors' sets. The cells come first."""
    keys: IntArray = np.zeros(model.width, int)
    is_cell = np.zeros(model.width, bool)
    is_cell[model.columns["cells"]] = True
    for members, most, first in zip((is_cell, ~is_cell), _SETS, (0, _SETS[0]), strict=True):
        count = int(members.sum())
        keys[members] = first + np.arange(count) * most // max(count, 1)
    return Factor.of(keys)
