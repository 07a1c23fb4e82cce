"""How much of an estimate's noise several large effects fit away together.

Counts cannot say. If only the workers who change firms tell a treatment from the firms' effects,
those effects take much of the movers' noise and none of the others'. So it is measured: the
estimate's weights on the rows get a seeded random sign in each cluster, and are regressed on the
effects. On average that leaves the share of the variance which the clusters' scores keep.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.linalg import hadamard

from ate_pct.arrays import Factor, FloatArray
from ate_pct.regression.block import Part
from ate_pct.regression.columns import merged_effects, sums_of_squares
from ate_pct.regression.effects import RoughFit
from ate_pct.regression.engines import Regression
from ate_pct.regression.leverage.borrowing import NoHonestInterval
from ate_pct.regression.leverage.counted import CountedLeverages
from ate_pct.regression.leverage.crowding import Crowding
from ate_pct.regression.leverage.hat import FittedSample
from ate_pct.regression.leverage.moments import Roles
from ate_pct.regression.leverage.small_levels import LevelScaling
from ate_pct.regression.matrices import times
from ate_pct.regression.model import Absorbed, Coded, Model
from ate_pct.regression.solution import Rescoring
from ate_pct.regression.threads import mapped

_MOST_SETS = 6  # of cells, and of other regressors. Beyond that, some share their measure.
_DRAWS, _MOST_DRAWS = 4, 16  # the first are the fewest for a regressor that is measured alone
_SIGNS = 400  # in all draws together, were the clusters equal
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
        uneven = leverages.unevenness
        effects = tuple(at for at in uneven.with_many_levels if at not in exact)
        scaled = tuple(at for at in uneven.scaled_by_level if at in effects)
        if not uneven.interact(effects, bool(scaled)):
            return None
        return cls(effects, scaled, leverages.counted_cost(effects))

    @classmethod
    def of_heavy(cls, roles: Roles) -> Interplay | None:
        uneven = roles.leverages.unevenness
        effects = tuple(at for at in uneven.with_many_levels if at in roles.unheld)
        if roles.across not in effects or not uneven.interact(effects, by_level=True):
            return None
        return cls(effects, (roles.across,), roles.left, with_slopes=True)

    def scales(
        self, sample: FittedSample, crowding: Crowding, rescoring: Rescoring | None
    ) -> FloatArray:
        """The factor on each regressor's error, and last on the constant's. Any outcome has it."""
        if self._scales is None:
            model = merged_effects(sample.model)
            on_rows = (rescoring or Regression.of(Part(model), "auto")).influence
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
        model, weights = sample.model, sample.model.solver_weights
        main = (*self.scaled, *filter(crowding.crosses, self.effects))[0]
        alone, part = model.absorbed[main], Part(model, (sample.cluster,))
        scalings = {each: LevelScaling(each, part) for each in {self.scaled, (main,)}}
        # One effect alone, once it is scaled for, leaves all on average. The same draws show by how
        # much they stray from that.
        fits = [
            (self.scaled, RoughFit([model.absorbed[at] for at in self.effects], weights)),
            ((main,), RoughFit([alone if self.with_slopes else Absorbed(alone.factor)], weights)),
        ]
        variances = np.where(sample.omitted, np.inf, sample.bread.diagonal())
        sets = _sets(model, variances)

        def left(at: int) -> float:
            random, members = np.random.default_rng(at), (sets.codes == at) & ~sample.omitted
            loadings = on_rows(members / np.sqrt(variances))
            columns = {key: each.scaled(loadings) for key, each in scalings.items()}
            whole = np.array([times(weights, columns[key]) @ columns[key] for key, _ in fits])
            explained = [
                [fit.explained(signs * columns[key]) for key, fit in fits]
                for signs in _signs(sample, random, _DRAWS if members.sum() == 1 else 1)
            ]
            together, reference = whole - np.mean(explained, axis=0)
            return float(together / reference) if reference > 0 else 1.0

        return np.array(list(mapped(left, range(sets.levels), model.rows)))[sets.codes]


def _signs(sample: FittedSample, random: np.random.Generator, fewest: int) -> Iterator[FloatArray]:
    """A sign per row, for each of some draws. Over those, the heaviest clusters' are orthogonal."""
    model, cluster = sample.model, sample.cluster
    if cluster is None:
        # Each of an fweight's identical rows has its own sign.
        copies = np.sqrt(model.row_weights) if model.frequency else 1
        yield from (random.choice([-1, 1], model.rows) / copies for _ in range(fewest))
        return
    sizes = cluster.totals(model.solver_weights)
    wanted = min(
        max(_SIGNS * (sizes @ sizes) / sizes.sum() ** 2, fewest), cluster.levels, _MOST_DRAWS
    )
    draws = 2 ** int(np.ceil(np.log2(wanted)))
    place = np.argsort(np.argsort(-sizes, kind="stable")) % draws
    own = random.choice([-1.0, 1.0], cluster.levels)
    yield from (cluster.per_row(own * row[place]) for row in hadamard(draws))


def _sets(model: Model, variances: FloatArray) -> Factor:
    """Regressors share a set if the others and the effects leave about as much of each."""
    squares = [
        piece.totals(times(model.solver_weights, piece.values))
        if isinstance(piece, Coded)
        else sums_of_squares(piece - piece.mean(axis=0), model.solver_weights)
        for piece in model.pieces
    ]
    kept = np.isfinite(variances)
    doublings = np.log2(np.where(kept, variances, 1) * np.maximum(np.concatenate(squares), 1e-300))
    is_cell, keys = np.zeros(model.width, bool), np.zeros(model.width, int)
    is_cell[model.columns["cells"]] = True
    for members, first in ((is_cell & kept, 0), (~is_cell & kept, _MOST_SETS)):
        own = doublings[members]
        if len(own) <= _MOST_SETS:
            keys[members] = first + np.arange(len(own))
        else:
            keys[members] = first + (own - own.min()) // max(1, np.ptp(own) / (_MOST_SETS - 1))
    return Factor.of(keys)
