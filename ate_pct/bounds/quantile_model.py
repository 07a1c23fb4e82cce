"""A specification check of the location-scale model behind the bounds given covariates."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
from scipy import special

from ate_pct.arrays import Factor, FloatArray, IntArray
from ate_pct.bounds.bootstrap import Resampling
from ate_pct.bounds.conditional import Within, location_scale, orthonormal
from ate_pct.bounds.sharp import Experiment

_LEVEL = 0.05  # of all score tests together
_MATERIAL_SHIFT = 0.5  # in standard errors. It takes a 95% interval down to 92%
_MOST_STEPS = 6
_HIGHEST_POWER = 4
_SKEWED = 1
_KNOTS = (0.1, 0.25, 0.5, 0.75, 0.9)
_MOST_CROSSED = 10  # covariates, and strata, whose products are tried
_NEGLIGIBLE = 1e-9

# Terms that enter together, by name. The last is tested; those before it keep the model whole.
Terms = dict[str, FloatArray]


@dataclass(frozen=True)
class Misfit:
    """What the model lacks, and the bounds once it has that."""

    terms: tuple[str, ...]
    needs_scale: bool
    bounds: FloatArray


def find_misfit(resampling: Resampling, covariates: dict[str, FloatArray]) -> Misfit | None:
    """Add the terms that the residuals call for, one by one. None unless they move a bound."""
    given = experiment = resampling.experiment
    columns = {name: x for name, x in covariates.items() if np.ptp(x)}
    added: Terms = {}
    for _ in range(_MOST_STEPS):
        terms = _most_needed(replace(resampling, experiment=experiment), columns, given)
        if terms is None:
            break
        if experiment.scaled:
            added |= terms
        richer = orthonormal(_flat((columns | added).values()), len(given.weights))
        experiment = replace(experiment, covariates=richer, scaled=True)
    if experiment is given:
        return None
    logs, se = resampling.plug_in()
    moved = experiment.bounds().means[:2, 0]
    if (np.abs(np.log(moved) - logs) <= _MATERIAL_SHIFT * se + _NEGLIGIBLE).all():
        return None
    return Misfit(tuple(added), not given.scaled, moved - 1)


def _most_needed(resampling: Resampling, columns: Terms, given: Experiment) -> Terms | None:
    """The terms with the largest score, or None if that is not significant after Bonferroni.

    An empty result means that the model needs a scale, not a new term.
    """
    experiment = resampling.experiment
    arms = [_Residuals.of(resampling, rows) for rows in _compared_rows(experiment)]
    scores, best = [0.0], {}
    if not experiment.scaled:
        scores += [arm.spread_score(_standardised(x)) for arm in arms for x in columns.values()]
    for terms in _candidates(given, columns):
        tested = _flat([*terms.values()][-1:])
        own = [score for arm in arms for term in tested for score in arm.scores(term)]
        if max(own, default=0) > max(scores):
            best = terms
        scores += own
    return best if 2 * special.ndtr(-max(scores)) * len(scores) < _LEVEL else None


def _compared_rows(experiment: Experiment) -> list[IntArray]:
    """Each arm's rows, and the untreated."""
    comparisons = list(experiment.comparisons())
    control = np.unique(np.concatenate([each.control for each in comparisons]))
    return [*(each.treated for each in comparisons), control]


def _candidates(experiment: Experiment, covariates: Terms) -> Iterator[Terms]:
    for name, x in covariates.items():
        yield from _curves(name, x)
    columns = {name: _standardised(x) for name, x in covariates.items()}
    everyone = experiment.fitted(np.arange(len(experiment.weights)), experiment.stratum)
    prediction = experiment.covariates @ everyone.slopes(experiment.outcome)
    # Rounded, so that the order of the rows cannot settle a tie.
    relevance = {name: -abs(x @ prediction / len(x)).round(9) for name, x in columns.items()}
    chief = sorted(columns, key=relevance.__getitem__)[:_MOST_CROSSED]
    crossed = [name for name in columns if name in chief]
    for first, second in combinations(crossed, 2):
        yield {f"I({first}*{second})": columns[first] * columns[second]}
    if len(columns) > 2:
        yield {"the square of the covariates' linear prediction of the outcome": prediction**2}
    if 1 < (stratum := experiment.stratum).levels <= _MOST_CROSSED:
        indicators = stratum.codes == np.arange(stratum.levels)[:, None]
        for name in crossed:
            yield {f"{name} times an indicator of each stratum": columns[name] * indicators}


def _curves(name: str, x: FloatArray) -> Iterator[Terms]:
    if (distinct := len(np.unique(x))) < 3:
        return
    power = z = _standardised(x)
    powers: Terms = {}
    for degree in range(2, min(_HIGHEST_POWER + 1, distinct)):
        power = power * z
        powers = powers | {f"I({name}**{degree})": power}
        yield powers
    # The powers of a skewed covariate describe only its few extreme rows.
    if abs(np.mean(z * z * z)) > _SKEWED:
        if x.min() > 0:
            yield {f"log({name})": _standardised(np.log(x))}
        for shift in dict.fromkeys(f"{-knot:+.6g}" for knot in np.quantile(x, _KNOTS)):
            yield {f"I(abs({name}{shift}))": np.abs(x + float(shift)) / x.std()}


def _standardised(x: FloatArray) -> FloatArray:
    return (x - x.mean()) / x.std()


def _flat(terms: Iterable[FloatArray]) -> list[FloatArray]:
    return [column for term in terms for column in np.atleast_2d(term)]


@dataclass(frozen=True)
class _Residuals:
    """One arm's residuals. Under the model, the covariates predict neither them nor their size."""

    rows: IntArray
    fitted: Within
    errors: FloatArray
    scale: FloatArray
    excess: FloatArray  # of the standardised errors' size over its stratum's mean
    copies: FloatArray  # how many observations a row stands for
    inflation: FloatArray  # of a residual, for the parameters that were fitted
    clusters: tuple[Factor, ...]

    @classmethod
    def of(cls, resampling: Resampling, rows: IntArray) -> _Residuals:
        experiment = resampling.experiment
        x, stratum = experiment.covariates[rows], experiment.stratum.compact(rows)
        fitted = Within(x, experiment.weights[rows], stratum)
        model = location_scale(experiment.outcome[rows], fitted, x, stratum, experiment.scaled)
        sizes = np.abs(model.residuals)
        level = fitted.means(sizes)[stratum.codes]
        noisy = level > _NEGLIGIBLE
        copies = experiment.weights[rows] if resampling.frequency else np.ones(len(rows))
        counts = stratum.totals(copies)[stratum.codes]
        free = np.maximum(1 - 1 / counts - x.shape[1] / copies.sum(), 0.1)
        return cls(
            rows,
            fitted,
            model.errors * noisy,
            model.scale,
            (sizes / np.maximum(level, _NEGLIGIBLE) - 1) * noisy,
            copies,
            free**-0.5,
            tuple(cluster.compact(rows) for cluster in resampling.clusters),
        )

    def scores(self, term: FloatArray) -> list[float]:
        """A term's score tests for the location and the spread; none if the model has the term."""
        fitted, new = self.fitted, self._within(term)
        new = new - fitted.x @ fitted.slopes(new)
        if fitted.weights @ new**2 < _NEGLIGIBLE:
            return []
        return [
            self._score(new * self.scale, self.errors / self.scale),
            self._score(new, self.excess),
        ]

    def spread_score(self, covariate: FloatArray) -> float:
        return self._score(self._within(covariate), self.excess)

    def _within(self, term: FloatArray) -> FloatArray:
        own = term[self.rows]
        return own - self.fitted.means(own)[self.fitted.stratum.codes]

    def _score(self, term: FloatArray, residuals: FloatArray) -> float:
        """The absolute z statistic of the weighted sum of `term` times `residuals`.

        The robust variance alone is too small when skewed residuals lack their extremes, so this
        takes the largest of the robust, the classical and the clustered ones.
        """
        weighted, inflated = self.fitted.weights * term, residuals * self.inflation
        squares = weighted**2 / self.copies
        variances = [
            squares @ inflated**2,
            squares.sum() * np.average(inflated**2, weights=self.copies),
            *(np.sum(cluster.totals(weighted * inflated) ** 2) for cluster in self.clusters),
        ]
        return abs(weighted @ residuals) / (np.sqrt(max(variances)) + _NEGLIGIBLE**2)
