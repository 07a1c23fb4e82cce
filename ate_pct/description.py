"""A result in plain values. Summaries, tables, figures and the command line read only this."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from math import inf, nan
from numbers import Real
from typing import Any, Literal, NamedTuple, Protocol, runtime_checkable

import pandas as pd

from ate_pct.errors import AtePctError

NATURAL_LOGS = "The outcome is taken to be in natural logs"
_TAKES_LOG = re.compile(r"((np|numpy|math)\.)?(log|ln)\(")
_PERIODS = {"event": "event time", "cohort": "cohort", "calendar": "calendar time"}


@dataclass(frozen=True)
class Labels:
    """What a Stata or SPSS file calls its columns and their values."""

    variables: Mapping[str, str] = field(default_factory=dict)
    values: Mapping[str, Mapping[Any, str]] = field(default_factory=dict)


class GroupEffect(NamedTuple):
    """An intercept for each group of these columns, or a slope for each."""

    columns: tuple[str, ...]
    slope: str | None = None
    absorbed: bool = True  # written after the formula's bar

    def spans(self, other: GroupEffect) -> bool:
        """A model with region-by-year effects has year effects too."""
        return self.slope == other.slope and set(other.columns) <= set(self.columns)


class Tests(Protocol):
    """P-values, computed when a table asks. None where the model has nothing to test."""

    def pretrend(self) -> float | None: ...

    def heterogeneity(self) -> float | None: ...


@dataclass(frozen=True)
class FitFacts:
    """How the estimates came about."""

    shares: str  # "iid", "fixed", "clustered" or "supplied"
    formula: str | None = None
    outcome: str | None = None  # as written in the formula
    outcome_label: str | None = None  # from the data file
    term: str | None = None  # "effect", "dummies" or "staggered"
    target: str = "treated"
    vcov: str | None = None  # as `fit` names it; None if it has no name for it
    covariance: str = "supplied"  # in words
    inference: str = "asymptotic"
    borrowed: tuple[str, ...] = ()  # the clusters whose variance is taken from the others
    no_interval: str = ""  # why the estimates come without errors and intervals, if they do
    clusters: Mapping[str, int] = field(default_factory=dict)
    weights: str | None = None
    fixed_effects: tuple[str, ...] = ()
    nobs: int | None = None
    treated: float | None = None
    parameters: int | None = None
    engine: str | None = None
    dropped: Mapping[str, int] = field(default_factory=dict)
    labels: Labels = field(default_factory=Labels)
    log_link: bool = False  # effects are on the log of a cell's mean, not on the mean of its logs
    covariates: tuple[str, ...] = ()  # that the effects may vary with
    selection: str = ""  # the cells that `select` chose
    assumptions: tuple[str, ...] = ()  # that this design needs, and its data cannot settle
    estimator: str = ""  # such as "Doubly robust"; empty for a regression
    comparison: str = ""  # under staggered(), such as "Never treated"
    anticipation: int = 0  # periods before treatment in which units may react already
    controls: tuple[str, ...] | None = None  # None for a model that another library fitted
    group_effects: tuple[GroupEffect, ...] | None = None  # likewise
    untreated_mean: float | None = None  # of the outcome in levels
    tests: Tests | None = field(default=None, compare=False, repr=False)

    @property
    def small_sample(self) -> bool:
        return self.inference == "small-sample"

    @property
    def test_names(self) -> tuple[str, str]:
        return ("t value", "Pr(>|t|)") if self.small_sample else ("z value", "Pr(>|z|)")

    @property
    def outcome_name(self) -> str | None:
        return self.outcome_label or self.outcome

    @property
    def on_trust(self) -> tuple[str, ...]:
        """The assumptions, and before them the base of a log that the model did not take itself."""
        known = self.log_link or _TAKES_LOG.match(self.outcome or "")
        return self.assumptions if known else (NATURAL_LOGS, *self.assumptions)

    def column_name(self, name: str) -> str:
        return self.labels.variables.get(name, name)

    def is_time(self, by: str) -> bool:
        return self.term == "staggered" and by in _PERIODS

    def grouping_name(self, by: str) -> str:
        return _PERIODS[by] if self.is_time(by) else self.column_name(by)


@dataclass(frozen=True)
class Breakdown:
    """The levels at which the estimands are reported."""

    by: str | None  # None for a grid of correlations
    values: pd.Index
    labels: tuple[str, ...]
    reference: tuple[tuple[int, str], ...] = ()  # the event times left out, and their labels
    separate_leads: tuple[int, ...] = ()  # event times whose leads have their own regression
    versus: str | None = None  # of a contrast: the level that each label ends in, after " vs "


class Estimate(NamedTuple):
    estimand: str
    level: Any
    label: str  # of the level
    value: float
    se: float = nan
    statistic: float = nan
    pvalue: float = nan
    low: float = nan
    high: float = nan
    df: float = inf  # of the t distribution behind the test and the interval
    too_short: bool = False  # the interval covers too seldom; `Description.doubt` says why


class Cell(NamedTuple):
    labels: tuple[str, ...]  # one for each of `Description.cell_keys`, or else its name
    share: float
    tau: float
    low: float
    high: float
    too_short: bool = False


@dataclass(frozen=True)
class Description:
    title: str
    facts: FitFacts
    estimands: tuple[str, ...]
    reading: tuple[str, ...]  # how to read the numbers
    notes: tuple[str, ...]
    breakdown: Breakdown | None = None
    method: Literal["delta", "bootstrap", "imputation", "pretrends"] = "delta"
    heading: str | None = None  # in a table, where the title or the outcome's name will not do
    assumption: str = ""  # what a table must say of it, such as the correlation assumed
    findings: tuple[tuple[str, str], ...] = ()  # a table's further rows: a label and a short text
    estimates: tuple[Estimate, ...] = ()  # level by level
    alpha: float | None = None  # of the intervals; None where there is no inference
    joint: bool = False  # they cover all levels at once
    cells: Sequence[Cell] = ()  # those in the target
    cell_keys: tuple[str, ...] = ()
    leads: int = 0
    rho_c: tuple[float, ...] = ()  # per level, under small-sample inference
    doubt: str = ""  # a sentence on the intervals that are `too_short`, and the remedy
    too_short: tuple[bool, ...] = ()  # per estimate; empty where none is
    second_opinion: str = ""  # the small-sample interval, where the default is in doubt

    @property
    def no_interval(self) -> str:
        return self.facts.no_interval

    @property
    def only_intervals(self) -> bool:
        """A sensitivity to pre-trends has no estimates, errors or tests."""
        return self.method == "pretrends"

    @property
    def by_event(self) -> bool:
        by = self.breakdown and self.breakdown.by
        return by == "event" and self.facts.is_time("event")

    def rows(self, *columns: Any) -> tuple[Estimate, ...]:
        """`columns` are the numbers of `Estimate`, in its order."""
        at = self.breakdown
        levels = zip(at.values, at.labels, strict=True) if at else [(None, "")]
        keys = [(name, *level) for level in levels for name in self.estimands]
        short = self.too_short or [False] * len(keys)
        return tuple(
            Estimate(*key, *numbers)._replace(too_short=is_short)
            for key, is_short, *numbers in zip(keys, short, *columns, strict=True)
        )

    def index(self, printed: bool = False) -> pd.Index:
        if (at := self.breakdown) is None:
            return pd.Index(self.estimands, name="estimand")
        levels = pd.Index(at.labels) if printed else at.values
        if at.by is None:
            return levels.rename("r")
        if self.only_intervals:
            return levels.rename(at.by)
        return pd.MultiIndex.from_product([levels, self.estimands], names=["level", "estimand"])

    def tidy(self, printed: bool = False) -> pd.DataFrame:
        names = {} if self.only_intervals else {"value": "Estimate"}
        if self.alpha is not None:
            if not self.only_intervals:
                names["se"] = "Std. Error"
            if self.method == "delta":
                names |= dict(zip(("statistic", "pvalue"), self.facts.test_names, strict=True))
            names.update(zip(("low", "high"), interval_names(self.alpha), strict=True))
            if self.method == "delta" and self.facts.small_sample:
                names["df"] = "df"
        columns = {name: [getattr(e, key) for e in self.estimates] for key, name in names.items()}
        return pd.DataFrame(columns, self.index(printed))


@runtime_checkable
class Describable(Protocol):
    def describe(self, alpha: float = 0.05, joint: bool = False) -> Description: ...


def interval_names(alpha: float) -> list[str]:
    if not isinstance(alpha, Real) or not 0 < alpha < 1:
        raise AtePctError(f"alpha={alpha!r} is not between 0 and 1. Use 0.05 for a 95% interval.")
    return [f"{100 * alpha / 2:.10g}%", f"{100 - 100 * alpha / 2:.10g}%"]


def describe_dropped(dropped: Mapping[str, int]) -> str:
    return "; ".join(f"{count:,} {reason}" for reason, count in dropped.items())
