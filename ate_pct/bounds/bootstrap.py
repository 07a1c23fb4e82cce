"""The bounds' interval: a studentised bootstrap, widened for the bias that it cannot see."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from math import ceil

import numpy as np
from tqdm import tqdm

from ate_pct.arrays import BoolArray, Factor, FloatArray, IntArray
from ate_pct.bounds.sharp import Experiment
from ate_pct.bounds.tail import Tail
from ate_pct.bounds.units import StratumUnits

_BATCH_ROWS = 20_000
_QUIET_SECONDS = 2  # before the progress bar appears
# In strata of 3 to 20 rows per arm, the bias is 1.2 to 2 times what resampling shows.
_MOST_BIAS = 2
# With unequal weights it is more: that multiple grows by up to this much times their unevenness.
_BIAS_PER_UNEVENNESS = 20
# A resample of a few units can have almost no spread, which would make the interval endless.
_MOST_STRETCH = 2
# The upper bound is the mean of a skewed ratio. Its upper end misses about twice as often as asked.
_UPPER_END_CAUTION = 2
_NO_SPREAD = 1e-12


@dataclass(frozen=True)
class Resampling:
    """How the rows were sampled, and so how they are drawn again."""

    experiment: Experiment
    clusters: tuple[Factor, ...]
    frequency: bool  # the weights count rows

    @cached_property
    def tail(self) -> Tail:
        return Tail.of(self.experiment, self.frequency)

    @cached_property
    def stratum_units(self) -> list[StratumUnits]:
        """The units in the strata, for each arm's comparison."""
        weights, comparisons = self.experiment.weights, self.experiment.comparisons()
        return [StratumUnits.of(c, weights, self.frequency, self.clusters) for c in comparisons]

    def _enclosed(self) -> BoolArray:
        """The rows whose stratum lies within one cluster. Resampling clusters never splits it."""
        stratum = self.experiment.stratum
        whole = [~stratum.varies(cluster.codes) for cluster in self.clusters]
        return np.all(whole, axis=0)[stratum.codes] if whole else np.zeros(len(stratum.codes), bool)

    def _each_row(self) -> tuple[Factor]:
        rows = len(self.experiment.weights)
        return (Factor(np.arange(rows), rows),)

    def plug_in(self) -> FloatArray:
        """The sample's ln(1 + bound), and its standard error by the influence function."""
        units = self.clusters or self._each_row()
        return self._evaluate(units, [np.ones((1, unit.levels)) for unit in units])[:, 0]

    def draws(self, reps: int, seed: int) -> BoundDraws | None:
        """Run the bootstrap. None if too many resamples leave an arm with nothing to compare."""
        random, experiment = np.random.default_rng(seed), self.experiment
        ones, enclosed = np.ones(len(experiment.weights)), self._enclosed()

        def rows() -> list[FloatArray]:
            if not self.frequency:
                return [_picks(random, len(ones))]
            weights = experiment.weights
            return [random.multinomial(round(weights.sum()), weights / weights.sum()) / weights]

        def clusters() -> list[FloatArray]:
            return [_picks(random, cluster.levels) for cluster in self.clusters]

        def enclosed_rows() -> list[FloatArray]:
            return [np.where(enclosed, rows()[0], 1)]

        each_row, (logs, se) = self._each_row(), self.plug_in()
        units = self.clusters or each_row
        drawn = self._repeat(units, clusters if self.clusters else rows, reps)
        inner = self._repeat(each_row, enclosed_rows, reps) if enclosed.any() else [logs[None]]
        if drawn is None or inner is None:
            return None
        inner_bias = inner[0].mean(axis=0) - logs
        unevenness = experiment.over_arms([each.unevenness for each in self.stratum_units])
        most_bias = _MOST_BIAS + _BIAS_PER_UNEVENNESS * unevenness
        return BoundDraws(logs, se, drawn[0], drawn[1], inner_bias, most_bias, self.tail)

    def _repeat(
        self, units: tuple[Factor, ...], draw: Callable[[], list[FloatArray]], reps: int
    ) -> FloatArray | None:
        """`_evaluate` on `reps` resamples. One in which an arm has no match is redrawn."""
        rows, covariates = self.experiment.covariates.shape
        batch = 1 if covariates else max(1, _BATCH_ROWS // rows)
        found, lacking, tries = [], reps, 5 * reps
        bar = tqdm(desc="Resampling", total=reps, delay=_QUIET_SECONDS, mininterval=1, leave=False)
        with bar:
            while size := min(batch, lacking, tries):
                resamples = [draw() for _ in range(size)]
                times = [np.array(each) for each in zip(*resamples, strict=True)]
                found.append(self._evaluate(units, times))
                usable = found[-1].shape[1]
                lacking, tries = lacking - usable, tries - size
                bar.update(usable)
        return None if lacking else np.concatenate(found, axis=1)

    def _evaluate(self, units: tuple[Factor, ...], times: list[FloatArray]) -> FloatArray:
        """ln(1 + bound) and its standard error, by resample and bound.

        `times` says, for each kind of unit, how often each resample holds each unit.
        """
        weights = self.experiment.weights
        for unit, drawn in zip(units, times, strict=True):
            weights = weights * drawn[:, unit.codes]
        means, influence, matched = self.experiment.resampled(weights).bounds()
        samples, rows = np.nonzero(weights)
        variance = np.zeros((2, len(weights)))
        for unit, drawn in zip(units, times, strict=True):
            copies = weights if self.frequency and not self.clusters else drawn
            codes = samples * unit.levels + unit.codes[rows]
            for total, each in zip(variance, influence, strict=True):
                sums = np.bincount(codes, each, drawn.size).reshape(drawn.shape)
                total += (sums**2 / np.maximum(copies, 1)).sum(axis=1)
        means, variance = means[:2, matched].T, variance[:, matched].T
        return np.array([np.log(means), np.sqrt(variance) / means])


def _picks(random: np.random.Generator, units: int) -> FloatArray:
    return np.bincount(random.integers(units, size=units), minlength=units)


@dataclass(frozen=True)
class BoundDraws:
    """ln(1 + bound) and its standard error, for the lower and the upper bound."""

    logs: FloatArray
    se: FloatArray
    drawn_logs: FloatArray  # a row per resample
    drawn_se: FloatArray
    inner_bias: FloatArray  # what resampling rows adds, in the strata that lie within a cluster
    most_bias: float  # as a multiple of what resampling shows
    tail: Tail

    def standard_errors(self) -> FloatArray:
        return np.exp(self.drawn_logs).std(axis=0, ddof=1)

    def intervals(self, alpha: float) -> FloatArray:
        """A bootstrap-t interval for each bound, in a row each.

        That interval corrects for the bias that the resamples show. The true bias can be
        `most_bias` times as large, so one end is moved further by the difference.
        """
        errors = self.drawn_logs - self.logs
        floor = np.maximum(self.drawn_se, self.se / _MOST_STRETCH)
        stretch = np.divide(self.se, floor, out=np.ones_like(floor), where=floor > _NO_SPREAD)
        cautious = alpha / 2 / _UPPER_END_CAUTION
        levels = ([1 - alpha / 2, alpha / 2], [1 - alpha / 2, cautious])
        pivots = zip((errors * stretch).T, levels, strict=True)
        quantiles = np.column_stack([np.quantile(*each, method="weibull") for each in pivots])
        unseen = (self.most_bias - 1) * (errors.mean(axis=0) + self.inner_bias)
        margins = np.array([np.maximum(unseen, 0), np.minimum(unseen, 0)])
        margins[1, 1] += np.log1p(-self.tail.unseen(cautious))
        return np.expm1(self.logs - self.inner_bias - quantiles - margins).T


def fewest_reps(alpha: float) -> int:
    """The fewest resamples for which the upper end's quantile lies among the resamples."""
    return ceil(2 * _UPPER_END_CAUTION / alpha - 1 - 1e-9)


def resampled_units(clusters: tuple[Factor, ...], order: IntArray) -> tuple[Factor, ...]:
    """The cluster variables, less those that lie within another."""
    kept: list[Factor] = []
    for cluster in sorted(clusters, key=lambda factor: factor.levels):
        if not any(cluster.nested_in(coarser) for coarser in kept):
            kept.append(cluster)
    return tuple(cluster.take(order) for cluster in kept)
