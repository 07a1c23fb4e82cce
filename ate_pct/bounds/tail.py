"""The extreme outcomes, on which the upper bound rests."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ate_pct.arrays import Factor, FloatArray, IntArray
from ate_pct.bounds.conditional import location_scale
from ate_pct.bounds.sharp import Comparison, Experiment

HEAVIEST_TAIL = 0.75  # the largest index that the interval allows for. At 1 the bound is infinite.


@dataclass(frozen=True)
class Tail:
    """How heavy the tail of Y1 / Y0 is when opposite ranks are paired, as in the upper bound."""

    experiment: Experiment
    indices: FloatArray  # Hill's estimate of the tail index, per arm
    rows: FloatArray  # per arm, the effective number of rows on the side that has fewer

    @classmethod
    def of(cls, experiment: Experiment, frequency: bool) -> Tail:
        per_arm = [_of_arm(experiment, each, frequency) for each in experiment.comparisons()]
        return cls(experiment, *np.transpose(per_arm))

    @property
    def index(self) -> float:
        return self.experiment.over_arms(self.indices)

    def unseen(self, chance: float) -> float:
        """The share of the mean that a sample lacks, if it is as unlucky as one in 1 / `chance`.

        Such a sample has no row in the top `missed` of the distribution. Its own maximum stands
        in for that part, so it lacks only the excess of a Pareto tail over that threshold.
        """
        missed, index = 1 - chance ** (1 / self.rows), np.minimum(self.indices, HEAVIEST_TAIL)
        return self.experiment.over_arms(index * missed ** (1 - index))


def effective_rows(weights: FloatArray, frequency: bool = False) -> float:
    """Kish's count: as many equal weights would give a mean the same variance."""
    return float(weights.sum() if frequency else weights.sum() ** 2 / (weights @ weights))


def _of_arm(experiment: Experiment, comparison: Comparison, frequency: bool) -> tuple[float, float]:
    """One arm's tail index, which is that of Y1 plus that of 1 / Y0, and its effective rows."""
    index, fewest = 0.0, np.inf
    for sign, side in ((1, comparison.treated), (-1, comparison.control)):
        values = sign * _residuals(experiment, side, comparison.stratum)
        order = np.argsort(-values)
        values, weights = values[order], experiment.weights[side[order]]
        ends, rows = np.cumsum(weights) / weights.sum(), effective_rows(weights, frequency)
        top = rows**-0.5  # the highest sqrt(n) rows
        mass = np.diff(np.minimum(ends, top), prepend=0)
        threshold = values[min(np.searchsorted(ends, top + 1e-9), len(values) - 1)]
        index, fewest = index + mass @ (values - threshold) / top, min(fewest, rows)
    return index, fewest


def _residuals(experiment: Experiment, rows: IntArray, stratum: Factor) -> FloatArray:
    outcome, weights, own = experiment.outcome[rows], experiment.weights[rows], stratum.take(rows)
    if not experiment.covariates.shape[1]:
        return outcome - (own.totals(weights * outcome) / own.totals(weights))[own.codes]
    fitted, x = experiment.fitted(rows, stratum), experiment.covariates[rows]
    return location_scale(outcome, fitted, x, own, scaled=False).errors
