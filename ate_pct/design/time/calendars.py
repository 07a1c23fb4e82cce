"""Dates counted in periods. A cohort starts with the first period not dated before it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ate_pct.arrays import BoolArray, FloatArray, IntArray

_MONTHS = {"Y": 12, "Q": 3, "M": 1}
_UNITS = {"Y": "years", "Q": "quarters", "M": "months"}
_DAY = 86_400e6  # in microseconds


@dataclass(frozen=True)
class Counted:
    """An ordinal for each time and each cohort."""

    time: IntArray
    cohort: IntArray
    unit: str  # of event time, in words
    frequency: str | None = None  # where the ordinals are those of pandas periods
    between: int = 0  # if a cohort's date is no row's, how far back in event time the row before is
    other_unit: str | None = None  # where the same labels could as well count another unit


def count_dates(time: pd.DatetimeIndex, cohort: pd.DatetimeIndex) -> Counted:
    time, cohort = time.as_unit("us"), cohort.as_unit("us")
    dates = time.unique().sort_values()
    if dates.normalize().is_unique:  # the hour then says nothing
        time, cohort, dates = time.normalize(), cohort.normalize(), dates.normalize()
    frequency = calendar_frequency(dates)
    if frequency is None:
        ordinals, starts, unit = _in_waves(dates, cohort)
    else:
        (ordinals, starts), unit = _in_calendar(dates, cohort, frequency), _UNITS[frequency]
    between = ~cohort.isin(dates) & (cohort > dates[0]) & (cohort < dates[-1])
    back = starts[between] - ordinals[dates.searchsorted(cohort[between]) - 1]
    return Counted(ordinals[dates.get_indexer(time)], starts, unit, frequency, back.max(initial=0))


def calendar_frequency(dates: pd.DatetimeIndex) -> str | None:
    """Years, quarters or months, if the distinct `dates` keep their place in the month."""
    months = np.unique(dates.year * 12 + dates.month)
    same_day = dates.day.nunique() == 1 or dates.day.min() >= 26 or dates.day.max() <= 4
    if len(months) < len(dates) or not same_day:
        return None
    step = np.gcd.reduce(np.diff(months), initial=0)
    return next(name for name, length in _MONTHS.items() if step % length == 0)


def _in_calendar(
    dates: pd.DatetimeIndex, cohort: pd.DatetimeIndex, frequency: str
) -> tuple[IntArray, IntArray]:
    def place(days: pd.DatetimeIndex) -> tuple[IntArray, IntArray]:
        within = (days.month - 1) % _MONTHS[frequency] * 31 + np.where(
            days.is_month_end, 31, days.day
        )
        return days.to_period(frequency).asi8, np.asarray(within)

    (ordinals, places), (holding, cohort_places) = place(dates), place(cohort)
    at = np.searchsorted(ordinals, holding).clip(max=len(dates) - 1)
    passed = np.where(ordinals[at] == holding, dates[at] < cohort, places.max() < cohort_places)
    # A date far beyond the data, such as 9999-12-31, keeps its own period.
    near = (holding >= ordinals[0]) & (holding <= ordinals[-1] + len(dates))
    return ordinals, holding + (passed & near)


def _in_waves(dates: pd.DatetimeIndex, cohort: pd.DatetimeIndex) -> tuple[IntArray, IntArray, str]:
    """Count time in the usual step between dates, so a missing week counts; else date by date."""
    at, starts = dates.asi8.astype(float), cohort.asi8.astype(float)
    gaps = np.diff(at)
    usual = float(np.sort(gaps)[(len(gaps) - 1) // 2])
    steps = np.round(gaps / usual)
    if usual == _DAY and _skips_weekdays(dates):
        steps, unit = np.ones(len(gaps)), "the working days that occur"
    elif usual < _DAY or (steps < 1).any() or (np.abs(gaps / usual - steps) > 0.35).any():
        steps, unit = np.ones(len(gaps)), "the dates that occur, however far apart"
    else:
        days = round(usual / _DAY)
        unit = {1: "days", 7: "weeks"}.get(days, f"steps of about {days} days")
    ordinals = np.concatenate([[0], np.cumsum(steps)]).astype(np.int64)
    outside = (starts - starts.clip(at[0], at[-1])) / usual
    position: FloatArray = np.interp(starts, at, ordinals) + outside
    # Rounding must not move a cohort past a row that is dated on or after it, nor before one.
    later = np.searchsorted(at, starts)
    low, high = np.append(-np.inf, ordinals + 1)[later], np.append(ordinals, np.inf)[later]
    return ordinals, np.ceil(position - 1e-9).clip(low, high).astype(np.int64), unit


def _skips_weekdays(dates: pd.DatetimeIndex) -> bool:
    every_day = pd.date_range(dates[0], dates[-1])
    return dates.day_of_week.nunique() < every_day.day_of_week.nunique()


def are_interview_dates(time: pd.DatetimeIndex, cohort: IntArray) -> bool:
    """Whether dates differ from unit to unit within a wave, given each pattern's cohort code."""
    dates = time.normalize().unique().sort_values()
    if len(dates) < 3 or calendar_frequency(dates) is not None:
        return False
    gaps = np.diff(dates.as_unit("us").asi8) / _DAY
    breaks: BoolArray = gaps > max(20 * np.median(gaps), 45)
    pairs = len(pd.MultiIndex.from_arrays([time.normalize(), cohort]).unique())
    seldom_shared = pairs < 1.5 * len(dates) and 1 < len(np.unique(cohort)) < len(dates)
    return bool(breaks.sum() > 1 or seldom_shared)
