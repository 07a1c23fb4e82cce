"""Sharp bounds on the average percentage effect, and each row's influence on them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ate_pct.arrays import BoolArray, Factor, FloatArray, IntArray
from ate_pct.bounds.conditional import Within, location_scale
from ate_pct.bounds.coupling import Coupling, Quantiles


@dataclass(frozen=True)
class Comparison:
    """The rows that one arm's bounds use: strata that have treated, control and target rows."""

    treated: IntArray
    control: IntArray
    target: IntArray
    stratum: Factor  # over all rows


class PlugIn(NamedTuple):
    """The bounds of the empirical distributions."""

    # A column per sample: the least and the greatest mean of Y1 / Y0, and the mean of its log.
    means: FloatArray
    influence: FloatArray  # a column per row: d (the first two) / d ln(its weight)
    matched: BoolArray  # per sample, whether every arm has a match; the rest are not to be used


@dataclass(frozen=True)
class Experiment:
    """Rows whose treatment is as good as random, given their stratum and covariates."""

    outcome: FloatArray  # in logs
    weights: FloatArray
    arm: Factor  # -1 for the untreated
    stratum: Factor
    covariates: FloatArray  # standardised; may have no columns
    scaled: bool  # covariates move the spread as well as the location
    population: BoolArray | None  # averaged over for every arm; None for each arm's rows
    held: Factor | None  # groups of rows whose total weights are known
    counted: FloatArray  # the weights, brought to those totals
    sample: Factor  # several resamples are worked out at once, with strata of their own

    def resampled(self, weights: FloatArray) -> Experiment:
        """One sample for each row of `weights`. Covariates allow only one at a time."""
        samples, rows = np.nonzero(weights)
        counted = drawn = weights[samples, rows]

        def apart(factor: Factor) -> Factor:
            return Factor(
                samples * factor.levels + factor.codes[rows], len(weights) * factor.levels
            )

        held = None
        if self.held is not None:
            held, known = apart(self.held), self.held.totals(self.weights)[self.held.codes[rows]]
            counted = drawn * known / held.totals(drawn)[held.codes]
        return Experiment(
            self.outcome[rows],
            drawn,
            self.arm.take(rows),
            apart(self.stratum),
            self.covariates[rows],
            self.scaled,
            None if self.population is None else self.population[rows],
            held,
            counted,
            Factor(samples, len(weights)),
        )

    def comparisons(self) -> Iterator[Comparison]:
        """Each arm's comparison with the untreated rows."""
        present = self.weights > 0
        control = np.flatnonzero(present & (self.arm.codes < 0))
        for arm in range(self.arm.levels):
            treated = target = np.flatnonzero(present & (self.arm.codes == arm))
            if self.population is not None:
                target = np.flatnonzero(present & self.population)
            kinds = (treated, control, target)
            complete = np.all([self.stratum.take(rows).totals() > 0 for rows in kinds], axis=0)
            codes = np.where(complete, np.cumsum(complete) - 1, -1)[self.stratum.codes]
            treated, matched, target = (rows[codes[rows] >= 0] for rows in kinds)
            yield Comparison(treated, matched, target, Factor(codes, int(complete.sum())))

    def over_arms(self, values: Sequence[float] | FloatArray) -> float:
        """The mean of a value per arm, by the arms' weights."""
        return float(np.average(values, weights=self.arm.totals(self.weights)))

    def fitted(self, rows: IntArray, stratum: Factor) -> Within:
        return Within(self.covariates[rows], self.weights[rows], stratum.take(rows))

    @np.errstate(over="ignore", invalid="ignore", divide="ignore")
    def bounds(self) -> PlugIn:
        sample, rows = self.sample, len(self.weights)
        share = self.counted * (self.arm.codes >= 0)
        share /= sample.totals(share)[sample.codes]
        means, matched = np.zeros((3, sample.levels)), np.ones(sample.levels, bool)
        by_shares, by_outcomes = np.zeros((2, 2, rows))
        for arm, comparison in enumerate(self.comparisons()):
            own, target = np.flatnonzero(self.arm.codes == arm), comparison.target
            at, weights = sample.take(target), self.counted[target]
            matched &= at.totals() > 0
            if not matched.any():
                break
            weights = weights / at.totals(weights)[at.codes]
            size = sample.take(own).totals(share[own])
            parts = size[at.codes] * weights
            per_row, influence = self._per_target_row(comparison, parts)
            mean = np.array([at.totals(weights * each) for each in per_row])
            means += size * mean
            by_outcomes += influence
            by_shares[:, target] += parts * (per_row[:2] - mean[:2, at.codes])
            by_shares[:, own] += share[own] * mean[:2, sample.codes[own]]
        by_shares -= share * means[:2, sample.codes]
        if (held := self.held) is not None:
            within = self.counted / held.totals(self.counted)[held.codes]
            by_shares -= [within * held.totals(each)[held.codes] for each in by_shares]
        return PlugIn(means, by_shares + by_outcomes, matched)

    def _per_target_row(
        self, comparison: Comparison, parts: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """The three means at each target row, and all rows' influence on their sum by `parts`.

        With covariates that influence is approximate: it takes the residuals as independent of
        them, and ranks at the stratum's mean scale.
        """
        stratum, target = comparison.stratum, comparison.stratum.take(comparison.target)
        arms = (comparison.treated, comparison.control)
        values = [self.outcome[rows] for rows in arms]
        shift, scales = np.zeros(len(parts)), [np.ones(len(parts))] * 2
        x, models = self.covariates[comparison.target], []
        if x.shape[1]:
            models = [
                location_scale(y, self.fitted(rows, stratum), x, target, self.scaled)
                for y, rows in zip(values, arms, strict=True)
            ]
            values, scales = [m.residuals for m in models], [m.scale for m in models]
            shift = models[0].location - models[1].location

        def quantiles(arm: int, sign: int) -> Quantiles:
            rows = arms[arm]
            return Quantiles.of(sign * values[arm], self.weights[rows], stratum.take(rows))

        treated = quantiles(0, 1)
        alike = Coupling.by_rank(treated, quantiles(1, 1).negated())
        opposite = Coupling.by_rank(treated, quantiles(1, -1))
        if rescaled := bool(models) and self.scaled:
            means = [c.scaled_mean_exp(scales[0], scales[1], target) for c in (alike, opposite)]
        else:
            means = [c.mean_exp()[target.codes] for c in (alike, opposite)]
        ratios = np.exp(shift) * means
        mean_log = shift + sum(
            scale * np.bincount(alike.stratum, alike.mass * side)[target.codes]
            for scale, side in zip(scales, (alike.first, alike.second), strict=True)
        )

        influence = np.zeros((2, len(self.weights)))
        typical = [target.totals(parts * scale) / target.totals(parts) for scale in scales]
        for own, stakes, pairs in zip(influence, parts * ratios, (alike, opposite), strict=True):
            pairs = pairs.rescaled(*typical) if rescaled else pairs
            stratum_stakes = target.totals(stakes)
            scale_elasticities = pairs.scale_elasticities() if rescaled else []
            elasticities = pairs.elasticities([len(rows) for rows in arms])
            for rows, elasticity in zip(arms, elasticities, strict=True):
                own[rows] = stratum_stakes[stratum.codes[rows]] * elasticity
            for side, model in enumerate(models):
                own[arms[side]] += model.through_location(-stakes if side else stakes)
                if rescaled:
                    elasticity = scale_elasticities[side][target.codes]
                    own[arms[side]] += model.through_scale(stakes * elasticity)
        return np.vstack([ratios, mean_log]), influence
