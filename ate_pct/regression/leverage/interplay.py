"""How much of an estimate's noise several large effects fit away together.

Counts cannot say. If only the workers who change firms tell a treatment from the firms' effects,
those effects take much of the movers' noise and none of the others'. So it is measured: the
estimate's weights on the rows get a seeded random sign in each cluster, and are regressed on the
effects. On average that leaves the share of the variance which the clusters' scores keep.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import hadamard

from ate_pct.arrays import FloatArray, IntArray
from ate_pct.regression.block import Part
from ate_pct.regression.columns import merged_effects, sums_of_squares
from ate_pct.regression.effects import RoughFit
from ate_pct.regression.engines import Regression
from ate_pct.regression.leverage.borrowing import NoHonestInterval
from ate_pct.regression.leverage.counted import CountedLeverages
from ate_pct.regression.leverage.hat import FittedSample
from ate_pct.regression.leverage.moments import Roles
from ate_pct.regression.leverage.noise import NoiseByWeight
from ate_pct.regression.leverage.small_levels import LevelScaling
from ate_pct.regression.matrices import times
from ate_pct.regression.model import Absorbed, Coded, Model
from ate_pct.regression.solution import Rescoring
from ate_pct.regression.threads import mapped

_MOST_SETS = 6  # of cells, and of other regressors, that are first measured together
# If the effects leave less of a set, or it is thinner, so many members are measured one by one.
_COSTLY, _THIN, _MOST_ALONE = 0.9, 1.5, 100
_DRAWS = (4, 16)  # the fewest for a closer look, and the most
_SIGNS = 400  # in all draws together, were the clusters equal
_NOTHING_LEFT = 1e-6
_FOR_NOISE = (0.25, 4)  # beyond these factors, the draws' own noise would decide


class Measure(NamedTuple):
    scales: FloatArray  # on each regressor's error, and last on the constant's
    thinness: FloatArray  # per cell, how many times fewer clusters carry it than counts say


@dataclass
class Interplay:
    """What a route's errors lack. Effects go by their positions.

    It is measured once, so that an instrument's two stages have a proper covariance.
    """

    effects: tuple[int, ...]
    scaled: tuple[int, ...]  # those for which the route scales residuals level by level
    counted: float  # the share that it takes `effects` to leave besides
    is_heavy: bool = False  # so it is exact on their slopes too, and on the regressors
    _measure: Measure | None = field(default=None, init=False)

    @classmethod
    def of(
        cls,
        leverages: CountedLeverages,
        scaled: Collection[int] | None = None,
        exact: Collection[int] = (),
    ) -> Interplay | None:
        """None where counts serve. The clusters' means change what is `scaled`, and `exact`."""
        uneven = leverages.unevenness
        effects = tuple(at for at in uneven.with_many_levels if at not in exact)
        scaled = uneven.scaled_by_level if scaled is None else scaled
        scaled = tuple(at for at in effects if at in scaled)
        if not uneven.interact(effects, bool(scaled)):
            return None
        return cls(effects, scaled, leverages.counted_cost(effects))

    @classmethod
    def of_heavy(cls, roles: Roles) -> Interplay | None:
        uneven = roles.leverages.unevenness
        effects = tuple(at for at in uneven.with_many_levels if at in roles.unheld)
        if roles.across not in effects or not uneven.interact(effects, by_level=True):
            return None
        return cls(effects, (roles.across,), roles.left, is_heavy=True)

    def measure(
        self, sample: FittedSample, leverages: CountedLeverages, rescoring: Rescoring | None
    ) -> Measure:
        if self._measure is None:
            model = merged_effects(sample.model)
            on_rows = (rescoring or Regression.of(Part(model), "auto")).influence
            probe = _Probe(self, replace(sample, model=model), leverages, on_rows)
            left, thinness, for_noise = probe.of_all()
            if left[model.columns["cells"]].min() < _NOTHING_LEFT:
                raise NoHonestInterval(
                    "The fixed effects fit the few rows that identify a cell exactly, so no "
                    "residual shows its noise. Pool cells, or absorb fewer effects."
                )
            scales = np.sqrt(self.counted / np.maximum(left * for_noise, _NOTHING_LEFT))
            self._measure = Measure(np.append(scales, 1), thinness[model.columns["cells"]])
        return self._measure


class _Probe:
    """Measures the sum of some regressors, each over its standard error."""

    def __init__(
        self,
        interplay: Interplay,
        sample: FittedSample,
        leverages: CountedLeverages,
        on_rows: Callable[[FloatArray], FloatArray],
    ) -> None:
        self._sample, self._leverages, self._on_rows = sample, leverages, on_rows
        self._is_heavy = interplay.is_heavy
        self._variances = np.where(sample.omitted, np.inf, sample.bread.diagonal())
        model, effects, scaled = sample.model, interplay.effects, interplay.scaled
        main = (*scaled, *filter(leverages.crowding.crosses, effects))[0]
        alone, part = model.absorbed[main], Part(model, (sample.cluster,))
        alone = alone if interplay.is_heavy else Absorbed(alone.factor)
        self._scalings = {each: LevelScaling(each, part) for each in {scaled, (main,)}}
        # One effect alone, once it is scaled for, leaves all on average. The same draws show by how
        # much they stray from that.
        self._fits = [
            (scaled, RoughFit([model.absorbed[at] for at in effects], model.solver_weights)),
            ((main,), RoughFit([alone], model.solver_weights)),
        ]
        self._noise: NoiseByWeight | None = None
        if leverages.unevenness.has_uneven_weights:
            cells = np.arange(model.width)[model.columns["cells"]]
            self._noise = NoiseByWeight(
                part,
                effects,
                on_rows(self._contrast(cells)),
                self._scalings[scaled].scaled(sample.residuals),
                partial(self._left, seed=0, draws=1),
            )

    def of_all(self) -> FloatArray:
        """Per regressor: the share of noise left, its thinness, and a factor for uneven noise."""
        model, (fewest, most) = self._sample.model, _DRAWS
        cells = model.columns["cells"]
        found, sets = np.ones((3, model.width)), _sets(model, self._variances)

        def first_look(members: IntArray) -> FloatArray:
            measured = self._of(members, 2 if len(members) == 1 else 1)
            if len(members) > 1 and cells.start <= members[0] < cells.stop:
                # Many clusters carry a sum of cells, however few carry each.
                measured[1] = self._of(members[:1], 1)[1]
            return measured

        for members, measured in zip(sets, mapped(first_look, sets, model.rows), strict=True):
            found[:, members] = measured[:, None]
        on_movers = (found[0] < _COSTLY) | (found[1] > _THIN)
        alone = [at for each in sets if len(each) <= _MOST_ALONE for at in each if on_movers[at]]
        draws = most if len(alone) <= most else fewest
        closer = mapped(lambda at: self._of(np.array([at]), draws), alone, model.rows)
        for at, measured in zip(alone, closer, strict=True):
            found[:, at] = measured
        return found

    def _contrast(self, members: IntArray) -> FloatArray:
        contrast = np.zeros(len(self._variances))
        contrast[members] = self._variances[members] ** -0.5
        return contrast

    def _of(self, members: IntArray, draws: int) -> FloatArray:
        contrast = self._contrast(members)
        loadings = self._on_rows(contrast)
        if (left := self._left(loadings, members[0], draws)) is None:
            return np.ones(3)
        for_noise = 1.0
        if self._noise and (noisy := self._left(self._noise.times(loadings), members[0], draws)):
            for_noise = np.clip(noisy / max(left, _NOTHING_LEFT), *_FOR_NOISE)
        return np.append(self._beside_own(contrast, loadings, left), for_noise)

    def _left(self, loadings: FloatArray, seed: int, draws: int) -> float | None:
        """The share of these loadings' variance that the effects leave, if one alone leaves any."""
        weights = self._sample.model.solver_weights
        columns = {key: each.scaled(loadings) for key, each in self._scalings.items()}
        whole = np.array([times(weights, columns[key]) @ columns[key] for key, _ in self._fits])
        explained = [
            [fit.explained(signs * columns[key]) for key, fit in self._fits]
            for signs in _signs(self._sample, np.random.default_rng(seed), draws)
        ]
        together, reference = whole - np.mean(explained, axis=0)
        return together / reference if reference > 0 else None

    def _beside_own(self, contrast: FloatArray, loadings: FloatArray, left: float) -> FloatArray:
        """What is `left` once the estimate's own leverage is allowed for, and its thinness."""
        cells = self._sample.model.columns["cells"]
        own = self._concentration(loadings, self._scalings[self._fits[0][0]].scaled(loadings))
        # The effects' cost adds to an estimate's own leverage, which routes only multiply by. The
        # floor keeps the draws' noise from mattering where that leverage is nearly 1.
        beside_own = max((left - own) / max(1 - own, _NOTHING_LEFT), left / 4)
        if self._is_heavy:
            return np.array([beside_own, 1])
        if not contrast[cells].any() or self._leverages.blind.any():
            return np.array([left, 1])
        # Counts know only a part of that leverage.
        df = self._leverages.df(self._sample.bread[cells, cells], contrast[None, cells])[0]
        left = beside_own * max(1 - own, 0) / max(1 - min(own, 1 / df), _NOTHING_LEFT)
        thinness = df * self._concentration(loadings, loadings) / max(left, _NOTHING_LEFT)
        return np.array([left, max(thinness, 1)])

    def _concentration(self, loadings: FloatArray, scaled: FloatArray) -> float:
        """The sum of the clusters' squared parts in the variance, once `scaled`."""
        model, cluster = self._sample.model, self._sample.cluster
        weighted = times(model.solver_weights, loadings)
        parts = weighted * scaled if cluster is None else cluster.totals(weighted * scaled)
        copies = model.row_weights if model.frequency and cluster is None else 1
        return float(parts @ (parts / copies) / (weighted @ loadings) ** 2)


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
        max(_SIGNS * (sizes @ sizes) / sizes.sum() ** 2, fewest), cluster.levels, _DRAWS[1]
    )
    draws = 2 ** int(np.ceil(np.log2(wanted)))
    place = np.argsort(np.argsort(-sizes, kind="stable")) % draws
    own = random.choice([-1.0, 1.0], cluster.levels)
    yield from (cluster.per_row(own * row[place]) for row in hadamard(draws))


def _sets(model: Model, variances: FloatArray) -> list[IntArray]:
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
    return [np.flatnonzero(kept & (keys == key)) for key in np.unique(keys[kept])]
