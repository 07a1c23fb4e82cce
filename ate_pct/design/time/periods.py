"""Cohorts and times as whole numbers of periods."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ate_pct.arrays import BoolArray, FloatArray, IntArray
from ate_pct.design.table import numbers
from ate_pct.design.time.calendars import (
    Counted,
    are_interview_dates,
    calendar_frequency,
    count_dates,
)
from ate_pct.design.time.codes import dates_beside, two_readings
from ate_pct.design.time.orders import read_any_codes
from ate_pct.design.time.text import count_labels, is_dated_text, text_dates
from ate_pct.errors import AtePctError, listing
from ate_pct.formula.spec import Staggered

_UNREAD = (
    "Convert it to numbers in the order of time, or to dates, as with "
    'pd.to_datetime(column, format="%b-%y") for Jan-20.'
)
_YEAR_FIRST = re.compile(r"(19|20)\d\d(\d\d){0,2}")
# What 0 or a blank becomes in Excel, SQL Server, Stata and Unix time.
_DAYS_ZERO = ["1899-12-30", "1899-12-31", "1900-01-01", "1960-01-01", "1970-01-01"]


@dataclass(frozen=True)
class Timing:
    """Each pattern's cohort and time, counted in periods."""

    cohort: FloatArray  # infinite where never treated
    time: IntArray
    frequency: Any  # of periods; None for plain numbers
    remarks: tuple[str, ...] = ()
    labels: pd.Series | None = None  # the user's value by ordinal, where it is neither of those
    doubts: tuple[str, ...] = ()  # of the reading, to be warned of

    def values(self, ordinals: Any) -> pd.Index:
        """Back in the user's terms."""
        whole = np.asarray(ordinals).astype(np.int64)
        if self.labels is not None:
            at = self.labels.index.searchsorted(whole).clip(max=len(self.labels) - 1)
            return pd.Index(self.labels.array[at])
        if self.frequency is None:
            return pd.Index(whole)
        return pd.PeriodIndex.from_ordinals(whole, freq=self.frequency)

    def texts(self, ordinals: Any) -> list[str]:
        return list(map(str, self.values(ordinals)))


def read_timing(term: Staggered, patterns: pd.DataFrame) -> Timing:
    cohort, time = decoded(patterns[term.cohort]), decoded(patterns[term.time])
    if _spells_years(time):
        time, cohort = _as_numbers(time), _as_numbers(cohort)
        term = replace(term, never=term.never and tuple(_as_numbers(pd.Series(term.never))))
    if _is_text(time) or _is_text(cohort):
        timing = _written(term, cohort, time)
    elif is_dated(time) or is_dated(cohort):
        timing = _dated(term, cohort, time)
    else:
        times = numbers(time, term.time, "Time", _UNREAD)
        timing = _numbered(term, numbers(cohort, term.cohort, "The cohort", _UNREAD), times)
    return _with_idle_options(term, timing)


def _with_idle_options(term: Staggered, timing: Timing) -> Timing:
    """anticipation= and ref= count event time, of which waves may skip some."""
    events = timing.time - timing.cohort
    leads, remarks, doubts = events[np.isfinite(events) & (events < 0)], [], []
    if term.anticipation and len(leads) and (nearest := int(-leads.max())) > term.anticipation:
        ref = ' and ref="last"' if term.control != "notyet" and term.ref != "last" else ""
        doubts.append(
            f"anticipation={term.anticipation} marks no row: it counts event time, and the last "
            f"rows before treatment are at {-nearest}. To mark them: anticipation={nearest}{ref}."
        )
    several = term.ref if term.ref != "last" and len(term.ref) > 1 and not term.bins else ()
    if unseen := [event for event in several if event not in leads]:
        remarks.append(f"No row is at event time {listing(unseen)}, which ref= lists.")
    return replace(timing, remarks=(*timing.remarks, *remarks), doubts=(*timing.doubts, *doubts))


def decoded(column: pd.Series) -> pd.Series:
    """Dates out of a categorical."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = pd.Series(column.cat.categories)
        if pd.api.types.infer_dtype(levels) == "date":
            levels = pd.to_datetime(levels)
        if is_dated(levels):
            column = pd.Series(levels.array.take(column.cat.codes.to_numpy(), allow_fill=True))
    return column


def _spells_years(column: pd.Series) -> bool:
    """Whether the texts start with a year, as "201903" does. "0919" need not sort as time does."""
    values = column.dropna().unique() if column.dtype.kind == "O" else ()
    return bool(len(values)) and all(
        isinstance(v, str) and _YEAR_FIRST.fullmatch(v) for v in values
    )


def _as_numbers(column: pd.Series) -> pd.Series:
    """Unchanged if it holds a word."""
    try:
        return pd.to_numeric(column.astype(object)) if column.dtype.kind == "O" else column
    except (TypeError, ValueError):
        return column


def is_dated(column: pd.Series) -> bool:
    return column.dtype.kind == "M" or isinstance(column.dtype, pd.PeriodDtype)


def _is_text(column: pd.Series) -> bool:
    values = column.dropna().unique() if column.dtype.kind == "O" else ()
    return any(isinstance(value, str) and is_dated_text(value) for value in values)


def _timing(
    counted: Counted, never: BoolArray, cohort: Any, time: Any, remarks: list[str]
) -> Timing:
    """`cohort`, like `counted`, leaves out the never treated."""
    starts = np.full(len(never), np.inf)
    starts[~never] = counted.cohort
    labels = None
    if counted.frequency is None:
        both = pd.concat([pd.Series(time, counted.time), pd.Series(cohort, counted.cohort)])
        labels = both[~both.index.duplicated()].sort_index()
    return Timing(starts, counted.time.astype(np.int64), counted.frequency, tuple(remarks), labels)


def _between(term: Staggered, counted: Counted) -> list[str]:
    if not counted.between:
        return []
    return [
        f"Some dates in {term.cohort} fall between those of {term.time}. Such a cohort starts with "
        "the first row dated on or after its date. If a row covers the days that follow its date, "
        f"the one before is partly treated: anticipation={counted.between} keeps it out of the "
        "comparison."
    ]


def _unlikely_cohort(term: Staggered, never: BoolArray, codes: list[str]) -> tuple[str, ...]:
    """`codes` are the cohorts before all times that look like no date, as never= takes them."""
    if term.never is not None or never.any() or len(codes) != 1:
        return ()
    return (
        f"Cohort {codes[0]} is dropped as always treated, and no unit is never treated. If it is "
        f"their code, write never={codes[0]}; if not, never=inf.",
    )


def _unlikely_numbers(starts: FloatArray, times: FloatArray) -> list[str]:
    """A negative cohort, one such as 99 beside years, or 9999 beside longer codes."""
    early = np.unique(starts[starts < times.min()]) if times.min() >= 0 else starts[:0]
    odd = (early < (1000 if times.min() > 1500 else 0)) | np.isin(early, [9999, 99_999, 999_999])
    return [f"{code:g}" for code in early[odd]]


def _never_among_numbers(
    term: Staggered, starts: FloatArray, zero_is_observed: bool
) -> tuple[BoolArray, list[str]]:
    never = ~np.isfinite(starts)
    if term.never is not None:
        if not all(map(pd.api.types.is_number, term.never)):
            raise AtePctError(f"never={list(term.never)} must be numbers, as the cohorts are.")
        never |= np.isin(starts, term.never)
    if (zero := (starts == 0) & ~never).any() and np.inf not in (term.never or ()):
        if not zero_is_observed:
            return never | zero, ["Cohort 0 is read as never treated; never=inf makes it a period."]
        if term.never is None:
            raise AtePctError(
                f"{term.cohort!r} is 0 for some rows, and 0 is also within the observed periods. "
                "Write never=0 if those are never treated, or never=inf if they are treated from "
                "period 0."
            )
    return never, []


def _numbered(term: Staggered, starts: FloatArray, times: FloatArray) -> Timing:
    never, remarks = _never_among_numbers(term, starts, times.min() <= 0 <= times.max())
    doubts = _unlikely_cohort(term, never, _unlikely_numbers(starts, times))
    steps = np.unique(np.diff(np.unique(times)))
    moves = (
        f"{term.time} moves in steps of {steps.min(initial=np.inf):g} to {steps.max(initial=0):g}"
    )
    if reading := read_any_codes(times, starts[~never], term.time):
        counted, what = reading
        subject = f"{moves}, and" if steps[0] >= 1 and len(steps) > 1 else term.time
        remarks += [f"{subject} is read as {what}. Event time counts {counted.unit}."]
        shown = np.round(np.append(times, starts[~never]), 3)
        if (shown == np.round(shown)).all() and np.abs(shown).max() <= 2**53:
            shown = shown.astype(np.int64)
        cohort, time = shown[len(times) :], shown[: len(times)]
        timing = _timing(counted, never, cohort, time, remarks + _between(term, counted))
        return replace(timing, doubts=doubts)
    for name, values in ((term.time, times), (term.cohort, starts[~never])):
        if (odd := (values != np.round(values)) | (np.abs(values) > 2**53)).any():
            raise AtePctError(
                f"{name!r} holds {values[odd][0]:g}, but periods must be whole numbers or dates. "
                "Number the periods consecutively."
            )
    if len(steps) > 1:
        remarks.append(
            f"{moves}, and event time is {term.time} - {term.cohort}. If its values are codes for "
            "dates, convert both to dates."
        )
    starts = np.where(never, np.inf, starts)
    return Timing(starts, times.astype(np.int64), None, tuple(remarks), doubts=doubts)


def _written(term: Staggered, cohort: pd.Series, time: pd.Series) -> Timing:
    columns = {term.cohort: cohort, term.time: time}
    texts = {name: c.astype(object) for name, c in columns.items() if _is_text(c)}
    if term.cohort in texts:
        given, codes = texts[term.cohort], term.never or ()
        texts[term.cohort] = given.mask(given.isin([*codes, *map(str, codes)]))
        term = replace(term, never=term.never and (np.inf,))
    for name, column in texts.items():
        for stray in (v for v in column.dropna().unique() if not is_dated_text(str(v))):
            remedy = f"If it marks the never treated, write never={stray!r}."
            raise AtePctError(
                f"{name!r} holds dates or periods, but also {stray!r}. "
                + (remedy if name == term.cohort else "Correct those rows, or drop them.")
            )
    known = {name: column.dropna().map(str).tolist() for name, column in texts.items()}
    if any(re.match(r"period\[[QY]-(?!DEC)", str(c.dtype)) for c in columns.values()):
        raise _mixed_kinds(term)  # text does not say whether its years are fiscal too
    if len(texts) == 2 and (counted := count_labels(known[term.time], known[term.cohort])):
        if counted.other_unit:
            raise two_readings(term.time, counted.unit, counted.other_unit)
        never = texts[term.cohort].isna().to_numpy()
        remark = f"{term.time} is read as {counted.unit}."
        return _timing(counted, never, known[term.cohort], known[term.time], [remark])
    distinct = list(dict.fromkeys(text for each in known.values() for text in each))
    dates = pd.Series(text_dates(distinct, " and ".join(map(repr, texts))), distinct)
    for name, column in texts.items():
        columns[name] = pd.Series(dates.reindex(column.map(str, na_action="ignore")).array)
    timing = _dated(term, columns[term.cohort], columns[term.time])
    remark = f"Text such as {distinct[-1]!r} is read as a date, here {dates.iloc[-1]:%Y-%m-%d}."
    return replace(timing, remarks=(remark, *timing.remarks))


def _mixed_kinds(term: Staggered) -> AtePctError:
    return AtePctError(
        f"{term.cohort!r} and {term.time!r} are not on one scale. Make both numbers, both dates, "
        "or both periods of one frequency. For years, take column.dt.year of the dates. In a "
        "Stata file, give both one format, such as %tm."
    )


def _dated(term: Staggered, cohort: pd.Series, time: pd.Series) -> Timing:
    if not (is_dated(cohort) and is_dated(time)):
        return _half_dated(term, cohort, time)
    if cohort.dtype.kind != "M" or time.dtype.kind != "M":
        return _in_periods(term, cohort, time)
    times, starts = pd.DatetimeIndex(time), pd.DatetimeIndex(cohort)
    if are_interview_dates(times, pd.factorize(starts)[0]):
        raise AtePctError(
            f"The dates in {term.time!r} differ from unit to unit, so they are no common periods. "
            'Convert them to the waves\' periods, as in column.dt.to_period("Y"), and make the '
            "cohort each unit's first treated wave. If all units do share them, as days in several "
            'seasons, convert both columns with .dt.to_period("D").'
        )
    never = _never_among_dates(term, cohort, times)
    counted = count_dates(times, starts[~never])
    remarks = [f"Event time counts {counted.unit}."] if counted.frequency is None else []
    early = starts[starts < times.min()].unique().strftime("%Y-%m-%d")
    doubts = _unlikely_cohort(term, never, [f"'{day}'" for day in early if day in _DAYS_ZERO])
    if (widened := never & ~_never_among_dates(term, cohort)).any():
        doubts += (
            f"No cohort has the date in never=, so {starts[widened][0]:%Y-%m-%d}, of the same "
            "period, is taken for it. If those units are never treated, name that date.",
        )
    resolution = "D" if times.normalize().nunique() == times.nunique() else "s"
    shown = (each.to_period(resolution) for each in (starts[~never], times))
    timing = _timing(counted, never, next(shown), next(shown), remarks + _between(term, counted))
    return replace(timing, doubts=doubts)


def _half_dated(term: Staggered, cohort: pd.Series, time: pd.Series) -> Timing:
    """One column holds numbers, which may be the other's dates without their format."""
    name, plain, dated = (
        (term.cohort, cohort, time) if is_dated(time) else (term.time, time, cohort)
    )
    dates = pd.DatetimeIndex(dated if dated.dtype.kind == "M" else dated.dt.start_time).dropna()
    values = numbers(plain, name, "Time" if name == term.time else "The cohort")
    remarks: list[str] = []
    if name == term.cohort:
        zero_is_observed = dates.min() <= pd.Timestamp(1960, 1, 1) <= dates.max()
        never, remarks = _never_among_numbers(term, values, zero_is_observed)
        values, term = np.where(never, np.nan, values), replace(term, never=(np.inf,))
    if (reading := dates_beside(values, dates, name == term.time)) is None:
        raise _mixed_kinds(term)
    read = pd.Series(reading[0])
    timing = _dated(term, read, time) if name == term.cohort else _dated(term, cohort, read)
    remarks.append(f"{name} has no date format, and is read as {reading[1]}.")
    return replace(timing, remarks=(*remarks, *timing.remarks))


def _in_periods(term: Staggered, cohort: pd.Series, time: pd.Series) -> Timing:
    periods = time if time.dtype.kind != "M" else time.dt.to_period(cohort.array.freqstr)
    starts = cohort.dt.to_period(periods.array.freqstr) if cohort.dtype.kind == "M" else cohort
    if starts.dtype != periods.dtype or periods.nunique() < time.nunique():
        raise _mixed_kinds(term)
    never = _never_among_dates(term, cohort)
    remarks = []
    if cohort.dtype.kind == "M":
        inside = starts.isin(periods) & ~never
        if (cohort[inside] != starts[inside].dt.start_time).any():
            remarks.append(f"Each date in {term.cohort} counts as the period that holds it.")
    ordinals = np.where(never, np.inf, starts.array.asi8)
    return Timing(ordinals, periods.array.asi8, periods.dt.freq, tuple(remarks))


def _never_among_dates(term: Staggered, cohort: pd.Series, time: Any = ()) -> BoolArray:
    """Beside dates, "2020" marks a whole year and "2020-12-31" only that day.

    A day that is no cohort's marks its period among the dates of `time`.
    """
    never, frequency = cohort.isna(), None if cohort.dtype.kind == "M" else cohort.dt.freq
    for code in (code for code in term.never or () if code != np.inf):
        try:
            period = pd.Period(str(code), frequency)
        except (ValueError, TypeError):
            raise AtePctError(
                f"never= must be a date in quotes, as {term.cohort!r} holds dates."
            ) from None
        marked = (cohort if frequency else cohort.dt.to_period(period.freq)) == period
        if not (marked.any() or frequency) and (days := pd.DatetimeIndex(time).unique()).size:
            held = calendar_frequency(days) or "D"
            marked = cohort.dt.to_period(held) == period.asfreq(held, "start")
        never |= marked
    return never.to_numpy()
