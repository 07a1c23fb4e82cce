"""How far parallel trends may fail before the conclusion about rho_b changes."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from itertools import compress
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from pandas.api.types import is_bool, is_list_like, is_number

from ate_pct.arrays import BoolArray, FloatArray
from ate_pct.description import Breakdown, Description, FitFacts, interval_names
from ate_pct.design.terms.layout import Grouping
from ate_pct.errors import AtePctError, Notes, counted, listing
from ate_pct.estimands.averages import Averages
from ate_pct.estimands.inference import Sampling
from ate_pct.pretrends.percent import EventStudy, RobustIntervals
from ate_pct.pretrends.window import Window
from ate_pct.results.cells import CellEffects
from ate_pct.results.comparing import REMEDY, too_short
from ate_pct.results.estimates import UNITS, Described
from ate_pct.tables.summary import Summary, summarise

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NAMES = {"relative": "Relative magnitudes", "smooth": "Smoothness"}
_MEANINGS = {
    "relative": "After the reference period, the violation of parallel trends changes by at most M "
    "times its largest change between two earlier periods",
    "smooth": "The slope of the violation of parallel trends changes by at most M log points a "
    "period, so M = 0 allows a linear trend",
}
_LOWER_BOUND = (
    "rho_b is a lower bound on the average percentage effect, so the upper ends do not bound that."
)
_LARGEST_M = 1e6


@dataclass(frozen=True, eq=False, repr=False)
class PretrendSensitivity(Described):
    """An interval for rho_b at each M. Made by `Result.pretrend_sensitivity`.

    Every method's `alpha` is by default the one given there.
    """

    restriction: str
    event: float | None
    alpha: float
    _intervals: RobustIntervals
    _parallel: Sampling  # of rho_b under parallel trends
    _described: dict[float, Description] = field(default_factory=dict)  # by alpha

    def confint(self, alpha: float | None = None) -> pd.DataFrame:
        """1 - `alpha` intervals in natural units, with a row per M."""
        alpha, levels = self._level(alpha), self._outline.breakdown
        assert levels is not None
        ends = [self._intervals.at(bound, alpha) for bound in levels.values]
        return pd.DataFrame(ends, levels.values.rename("M"), interval_names(alpha))

    def tidy(self, alpha: float | None = None) -> pd.DataFrame:
        """The same as `confint`: the effect is only bounded, so there is no estimate or test."""
        return self.confint(alpha)

    def breakdown(self, value: float = 0, alpha: float | None = None) -> float:
        """The least M whose interval holds `value`, which is 0 if that at M = 0 does."""
        if not is_number(value) or not -1 < value < np.inf:
            raise AtePctError(f"value={value!r} is not a number above -1. Give 0.1 for 10%.")
        return self._intervals.breakdown(value, self._level(alpha))

    def summary(self, alpha: float | None = None) -> Summary:
        """The text for people, with the breakdown value."""
        described = self.describe(alpha)
        return summarise(described, pd.Index([f"M = {row.label}" for row in described.estimates]))

    def plot(self, ax: Axes | None = None, **options: Any) -> Axes:
        """Draw the intervals against M, and return the axes. See the page on figures."""
        from ate_pct.plots import plot_pretrends

        return plot_pretrends(self, ax, **options)

    def under_parallel_trends(self, alpha: float | None = None) -> pd.Series:
        """The result's own estimate of this rho_b and its interval, to compare with."""
        alpha = self._level(alpha)
        numbers = [self._parallel.values[0], *self._parallel.interval(alpha)[0]]
        return pd.Series(numbers, ["Estimate", *interval_names(alpha)], name="rho_b")

    def describe(self, alpha: float | None = None, joint: bool = False) -> Description:
        alpha = self._level(alpha)
        if alpha not in self._described:
            self._described[alpha] = self._describe(alpha)
        return self._described[alpha]

    def _printed(self) -> Summary:
        return self.summary()

    def _describe(self, alpha: float) -> Description:
        outline, ends = self._outline, self.confint(alpha).to_numpy()
        none = np.full(len(ends), np.nan)
        estimate, low, high = self.under_parallel_trends(alpha)
        parallel = (
            f"Under parallel trends rho_b is {estimate:.1%}, with a {100 - 100 * alpha:.10g}% "
            f"interval from {low:.1%} to {high:.1%}."
        )
        if (breakdown := self.breakdown(0, alpha)) == 0:
            verdict = "The interval holds zero even at M = 0"
        else:
            verdict = f"The breakdown value, the least M whose interval holds 0, is {breakdown:.3g}"
        explanation = (f"{outline.assumption}.", *outline.reading)
        return replace(
            outline,
            estimates=outline.rows(none, none, none, none, *ends.T),
            alpha=alpha,
            reading=(f"{verdict}.", parallel, *explanation, UNITS, _LOWER_BOUND),
            findings=(*outline.findings, ("Breakdown value", f"{breakdown:.3g}")),
        )

    def _level(self, alpha: float | None) -> float:
        return self.alpha if alpha is None else _checked_alpha(alpha)


def pretrend_sensitivity(
    effects: CellEffects, of: Description, relative: Any, smooth: Any, event: Any, alpha: float
) -> PretrendSensitivity:
    facts, notes = of.facts, Notes()
    restriction, bounds = _restriction(relative, smooth)
    _checked_alpha(alpha)
    events = _events(effects, facts)
    window = Window.of(events)
    averaged = window.averaged(event)

    def by_event(cells: CellEffects) -> Averages:
        return cells.by_level(events, facts.shares == "fixed")

    each = effects.infer(by_event).sampling
    short = too_short(each, effects.second_opinion(by_event)).reshape(-1, 3)
    if event is None:
        parallel = effects.infer(CellEffects.overall).sampling.rho_b
        target_is_short = any(of.too_short[2:])
    else:
        row = int(averaged.argmax())
        parallel, target_is_short = each.rho_b[row : row + 1], bool(short[row, 2])
    if not 0 < parallel.se[0] < np.inf:
        raise AtePctError("rho_b has no finite, positive error to build on. Check the outcome.")

    studies = [
        _event_study(cells, events, window, averaged, facts.shares == "fixed")
        for cells in (effects, *effects.rivals)
    ]
    intervals = _following(parallel, each, RobustIntervals(restriction, studies), window)
    doubted = short[:, 0] & (window.times < window.reference) | short[:, 2] & averaged
    if doubted.any() and not any(of.too_short):
        notes.warn(
            "The asymptotic intervals are too short at event time "
            f"{listing(compress(events.labels, doubted), 12)}, and these rest on them. {REMEDY}"
        )
    _remark_on_window(effects, window, restriction, notes)

    target = "overall" if event is None else f"event time {event:g}"
    outline = Description(
        f"Sensitivity of rho_b to pre-trends: {_NAMES[restriction].lower()}, {target}",
        facts,
        ("rho_b",),
        (f"Event times {window} are used, and the reference is {window.reference:g}.",),
        (*notes.lines, *of.notes),
        Breakdown("M", pd.Index(bounds), tuple(f"{bound:.10g}" for bound in bounds)),
        method="pretrends",
        heading=f"{_NAMES[restriction]}, {target}",
        assumption=f"{_MEANINGS[restriction]} (Rambachan and Roth 2023)",
        findings=(("Event times used", str(window)),),
        doubt=of.doubt,
        too_short=(target_is_short,) * len(bounds),
    )
    return PretrendSensitivity(outline, restriction, event, alpha, intervals, parallel)


def _restriction(relative: Any, smooth: Any) -> tuple[str, FloatArray]:
    if (relative is None) == (smooth is None):
        raise AtePctError(
            "Give one of relative= and smooth=, with the values of M: relative=[0.5, 1, 2] for "
            "multiples of the largest step before treatment, or smooth=[0, 0.01] for changes of "
            "slope in log points."
        )
    name, given = ("relative", relative) if smooth is None else ("smooth", smooth)
    bounds = list(given) if is_list_like(given) else [given]
    if not bounds or not all(
        is_number(bound) and not is_bool(bound) and 0 <= bound <= _LARGEST_M for bound in bounds
    ):
        raise AtePctError(
            f"{name}={given!r} does not hold values of M. Give numbers from 0 to {_LARGEST_M:,.0f}."
        )
    return name, pd.unique(np.array(bounds, float))


def _checked_alpha(alpha: float) -> float:
    interval_names(alpha)
    if alpha >= 0.5:
        raise AtePctError(f"alpha={alpha!r} is not below 0.5. Use 0.05 for a 95% interval.")
    return alpha


def _events(effects: CellEffects, facts: FitFacts) -> Grouping:
    if not facts.is_time("event"):
        raise AtePctError(
            "pretrend_sensitivity() needs an event study, and these cells have no event times. "
            "Fit with staggered(), which also takes a single date of treatment, or use from_did()."
        )
    if facts.no_interval:
        raise AtePctError(f"pretrend_sensitivity() needs standard errors. {facts.no_interval}")
    if effects.refinements.cluster is not None:
        raise AtePctError(
            "pretrend_sensitivity() is not built for cells that are the clusters. Fit without "
            "the cluster variable in by=."
        )
    return effects.grouping("event")


def _event_study(
    effects: CellEffects, events: Grouping, window: Window, averaged: BoolArray, known_shares: bool
) -> EventStudy:
    inside = events.level >= 0
    together = effects.by_level(replace(events, level=np.where(inside, 0, -1)), known_shares)
    member = events.level[inside] == np.arange(len(window.times))[:, None]
    return EventStudy.of(together.parameters, member, window.treated, window.leads, averaged)


def _following(
    parallel: Sampling, each: Sampling, intervals: RobustIntervals, window: Window
) -> RobustIntervals:
    """Give the intervals the centre, scale and df of rho_b's small-sample interval, if any.

    `each` holds the estimates at every event time.
    """
    if (pivot := parallel.pivot) is None or each.pivot is None:
        return intervals
    df, fitted = float(pivot.df[0]), intervals.fitted_weights
    if fitted and df <= fitted + 1:
        raise AtePctError(
            f"smooth= fits weights to {counted(window.leads, 'lead')}, too many for a covariance "
            f"on {df:.1f} degrees of freedom. Keep fewer with select(event=range(...)), or use "
            "relative=."
        )
    # Poisson's leads have a bias, which their own intervals take out too.
    centred = np.where(window.treated, intervals.studies[0].coef, each.pivot.centre[::3])
    paths = [study.tangent()[0] for study in intervals.studies]
    return replace(
        intervals,
        studies=[replace(study, coef=centred) for study in intervals.studies],
        df=df,
        shift=pivot.centre[0] - np.log1p(parallel.values[0]),
        inflation=(pivot.scale[0] / max(float(path.errors(path.target)) for path in paths)) ** 2,
    )


def _remark_on_window(effects: CellEffects, window: Window, restriction: str, notes: Notes) -> None:
    cells = effects.keys[["cohort", "event"]].assign(clusters=effects.clusters)
    by_event = cells[effects.in_target | effects.leads].groupby("event")
    if len(set(map(frozenset, by_event["cohort"].unique()))) > 1:
        notes.add(
            "The cohorts change along the event times, so the violation is taken to be the same "
            "in all cohorts. To hold them fixed, narrow the window with select(event=...), or "
            "use select(cohort=...)."
        )
    alone = by_event["clusters"].sum() == 1
    thin = alone.index[alone & (alone.index < window.reference)]
    if restriction == "relative" and len(thin) and not alone.all():
        notes.warn(
            f"One treated cluster carries the lead at event time {listing(thin, 12)}. Its noise "
            "can set the largest step, and so the width of every interval. Start the window "
            "later with select(event=range(...))."
        )
