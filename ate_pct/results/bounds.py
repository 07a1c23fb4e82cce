"""The sharp bounds on the average percentage effect."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Integral

import numpy as np
import pandas as pd

from ate_pct.arrays import BoolArray, Factor, distinct_per_level
from ate_pct.bounds.bootstrap import BoundDraws, Resampling, fewest_reps, resampled_units
from ate_pct.bounds.conditioning import Conditioning, state_assumptions
from ate_pct.bounds.experiment import as_experiment, canonical_order
from ate_pct.bounds.interval_checks import review_interval
from ate_pct.bounds.overlap import check_comparable, compare_with_regression
from ate_pct.description import Description, interval_names
from ate_pct.design.fitted import FittedRows
from ate_pct.errors import AtePctError, Notes, check_choice, warn
from ate_pct.results.estimates import UNITS, Described
from ate_pct.tables.summary import Summary, summarise

_TITLE = "Sharp bounds on the average treatment effect in percent"
_FEWEST_REPS = 20
_READING = (
    "The average percentage effect lies between the bounds. It is at the lower one if units keep "
    "their rank under treatment, and at the upper one if ranks are reversed."
)


@dataclass(frozen=True, eq=False, repr=False)
class Bounds(Described):
    """The identified set, in natural units (0.155, not 15.5). Made by `Result.bounds`."""

    lower: float
    upper: float
    method: str  # "unconditional", "strata" or "covariates"
    _resampling: Resampling
    _doubts: tuple[str, ...]  # why the interval can be too short
    _reps: int
    _seed: int

    def coef(self) -> pd.Series:
        """The two bounds."""
        index = pd.Index(["lower", "upper"], name="bound")
        return pd.Series([self.lower, self.upper], index, name="Estimate")

    def se(self) -> pd.Series:
        """Their bootstrap standard errors."""
        return pd.Series(self._draws.standard_errors(), self.coef().index, name="Std. Error")

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """Each bound with its standard error and its own 1 - `alpha` interval."""
        return self.describe(alpha).tidy().set_axis(self.coef().index)

    def confint(self, alpha: float = 0.05) -> pd.DataFrame:
        """One row: the 1 - `alpha` bootstrap interval for the whole set."""
        ends = self.tidy(alpha).iloc[:, 2:]
        return pd.DataFrame([np.diag(ends)], ["identified set"], ends.columns)

    def summary(self, alpha: float = 0.05) -> Summary:
        """The text for people, with the bootstrap interval."""
        return summarise(self.describe(alpha), self.coef().index)

    def describe(self, alpha: float = 0.05, joint: bool = False) -> Description:
        interval_names(alpha)
        values, none = self.coef().to_numpy(), [np.nan] * 2
        ends = self._draws.intervals(alpha)
        low, high = np.diag(ends)
        units = "clusters" if self._resampling.clusters else "rows"
        interval = (
            f"The {100 * (1 - alpha):g}% interval for the whole set is [{low:.4f}, {high:.4f}], "
            f"from {self._reps:,} resamples of the {units} (seed {self._seed})."
        )
        doubts = self._doubts
        if self._reps < (needed := fewest_reps(alpha)):
            doubts += (f"it needs reps={needed} or more",)
            warn(_too_short(doubts[-1:]))
        rows = self._outline.rows(values, self.se(), none, none, *ends.T)
        return replace(
            self._outline,
            estimates=tuple(row._replace(too_short=bool(doubts)) for row in rows),
            alpha=alpha,
            reading=(UNITS, _READING, interval),
            doubt=_too_short(doubts) if doubts else "",
        )

    def _printed(self) -> Summary:
        return summarise(self._outline, self.coef().index)

    @cached_property
    def _draws(self) -> BoundDraws:
        arm, clusters = self._resampling.experiment.arm, self._resampling.clusters
        with_controls = Factor(arm.codes + 1, arm.levels + 1)
        if any(distinct_per_level(with_controls, each).min() < 2 for each in clusters):
            raise AtePctError(
                "The bounds have no interval: an arm or the control group lies in one cluster, so "
                "resampling clusters cannot show its variance. Pool arms."
            )
        if (draws := self._resampling.draws(self._reps, self._seed)) is None:
            raise AtePctError(
                "The bounds have no interval: most resamples leave an arm with nothing to compare. "
                "Pool arms or strata."
            )
        return draws


def _too_short(causes: tuple[str, ...]) -> str:
    return f"The bounds' interval can be too short: {'; '.join(causes)}."


def sharp_bounds(
    rows: FittedRows,
    of: Description,
    mask: BoolArray,
    taubar: tuple[float, float],
    given: Conditioning,
    quantiles: str,
    reps: int,
    seed: int,
) -> Bounds:
    """Compute and check the bounds. `taubar` is the regression's estimate and its error."""
    check_choice("quantiles", quantiles, ("location-scale", "location"))
    for option, value, least in (("reps", reps, _FEWEST_REPS), ("seed", seed, 0)):
        if not isinstance(value, Integral) or value < least:
            raise AtePctError(f"{option}={value!r} is not allowed. Give a whole number >= {least}.")
    model, notes = rows.model, Notes()
    order = canonical_order(rows, given)
    experiment = as_experiment(rows, of.facts, given, quantiles == "location-scale", order)
    state_assumptions(given, quantiles, notes)
    if quantiles == "location" and not given.columns:
        notes.add('quantiles="location" has no effect: these bounds use no covariates.')
    check_comparable(experiment, np.flatnonzero(mask)[order], model.frequency, notes)
    found = experiment.bounds().means[:, 0] - [1, 1, 0]
    if not np.isfinite(found).all():
        raise AtePctError("exp() overflows in the bounds. The outcome must be in natural logs.")
    lower, upper, mean_log = map(float, found)
    compare_with_regression(mean_log, *taubar, notes)
    clusters = resampled_units(rows.clusters, order)
    if len(clusters) > 1:
        notes.add("The bootstrap resamples each cluster variable on its own, which errs wide.")
    resampling = Resampling(experiment, clusters, model.frequency)
    covariates = {name: column[order] for name, column in given.columns.items()}
    doubts = tuple(review_interval(resampling, covariates, notes))
    reading = (UNITS, _READING, "summary() adds a bootstrap interval.")
    lines = (*notes.lines, *of.notes)
    facts = replace(of.facts, assumptions=(*of.facts.assumptions, *notes.assumptions))
    outline = Description(_TITLE, facts, ("rho_L", "rho_U"), reading, lines, method="bootstrap")
    outline = replace(outline, estimates=outline.rows([lower, upper]))
    return Bounds(outline, lower, upper, given.method, resampling, doubts, reps, seed)
