"""Numbers that stand for dates. Each reading must fit every value, so that counts stay counts."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from ate_pct.arrays import BoolArray, FloatArray, IntArray
from ate_pct.design.time.calendars import Counted, calendar_frequency, count_dates
from ate_pct.errors import AtePctError

_YEARS = (1700, 2200)
ORIGINS = {
    "Excel's serial dates": "1899-12-30",
    "days since 1960": "1960",
    "days since 1970": "1970",
}
_PER_DAY = {86_400_000: "milliseconds", 86_400: "seconds"}
_WORKING_EDGES = (pd.offsets.BMonthBegin(), pd.offsets.BMonthEnd())
_STATA_MONTHS = {"%tm": 1, "%tq": 3, "%th": 6}
_QUARTER_CODES = {"yyyyq": 10, "yyyyqq": 100}
PARTS = {2: "half-years", 4: "quarters", 12: "months", 52: "weeks"}
FAR = 10**7  # periods; where a cohort such as 999999, which is no date, is put

Reading = tuple[Counted, str]  # and what the values were taken for


def read_codes(time: FloatArray, cohort: FloatArray, name: str) -> Reading | None:
    """None for years, and for other plain counts. `name` serves only in a refusal."""
    distinct = np.unique(time)
    if len(distinct) < 2 or not np.isfinite(distinct).all():
        return None
    if (distinct != np.round(distinct)).any():
        return _decimal_years(time, cohort, name)
    if (cohort != np.round(cohort)).any():
        return None
    for form in ("yyyymmdd", "yyyyddd"):
        if not (dates := as_dates(time, form)).hasnans and (form == "yyyymmdd" or _uneven(time)):
            return _of_dates(dates, as_dates(cohort, form), time, cohort, f"dates coded {form}")
    if _uneven(time) or (len(distinct) == 2 and np.ptp(distinct) == 89):
        return _year_and_part(time, cohort, name) or _serial(time, cohort)
    return _serial(time, cohort) if len(distinct) > 2 else None


def _uneven(time: FloatArray) -> bool:
    """Whether the steps differ. If not, time - cohort is an event time, whatever the codes mean."""
    return len(np.unique(np.diff(np.unique(time)))) > 1


def _is_year(values: FloatArray) -> BoolArray:
    return (values >= _YEARS[0]) & (values <= _YEARS[1])


def _day_of(year: IntArray | int, month: IntArray | int, day: IntArray | int) -> np.ndarray:
    """A month past the end of its year, or a day past the end of its month, runs on."""
    start = np.asarray((year - 1970) * 12 + month - 1).astype("datetime64[M]")
    return start.astype("datetime64[D]") + np.asarray(day - 1).astype("timedelta64[D]")


def as_dates(values: FloatArray, form: str) -> pd.DatetimeIndex:
    """NaT where a value is no date in that form."""
    valid = (np.abs(values) < 1e9) & (values == np.round(values))
    whole = np.where(valid, values, 0).astype(np.int64)
    days: np.ndarray
    if form in ORIGINS:
        days = np.datetime64(ORIGINS[form], "D") + whole.astype("timedelta64[D]")
    elif form in _STATA_MONTHS:
        days = _day_of(1960, whole * _STATA_MONTHS[form] + 1, 1)
    elif form == "yyyyddd":
        years, day = np.divmod(whole, 1000)
        days = _day_of(years, 1, day)
        valid &= (day >= 1) & (days < _day_of(years + 1, 1, 1))
    elif form in _QUARTER_CODES:
        years, quarter = np.divmod(whole, _QUARTER_CODES[form])
        days = _day_of(years, quarter * 3 - 2, 1)
        valid &= (quarter >= 1) & (quarter <= 4)
    else:
        whole = whole * 100 + 1 if form == "yyyymm" else whole
        years, month, day = whole // 10_000, whole // 100 % 100, whole % 100
        days = _day_of(years, month, day)
        valid &= (month >= 1) & (month <= 12) & (day >= 1) & (days < _day_of(years, month + 1, 1))
    valid &= _is_year(days.astype("datetime64[Y]").astype(float) + 1970)
    return pd.DatetimeIndex(
        np.where(valid, days, np.datetime64("NaT", "D")).astype("datetime64[us]")
    )


def _of_dates(
    dates: pd.DatetimeIndex,
    starts: pd.DatetimeIndex,
    time: FloatArray,
    cohort: FloatArray,
    what: str,
) -> Reading | None:
    return _placed(count_dates(dates, starts.fillna(dates[0])), ~starts.isna(), time, cohort, what)


def _placed(
    counted: Counted, valid: BoolArray, time: FloatArray, cohort: FloatArray, what: str
) -> Reading | None:
    """A cohort that is no code may only lie before all times, or after them."""
    if (~valid & (cohort > time.min()) & (cohort < time.max())).any():
        return None
    rank = np.unique(cohort, return_inverse=True)[1]
    far = np.where(cohort < time.min(), -FAR, FAR) + rank
    return replace(counted, cohort=np.where(valid, counted.cohort, far), frequency=None), what


def count_parts(year: IntArray, part: IntArray, per_year: int) -> IntArray:
    """A week 53 that occurs lengthens its year, and a week 0 the year before."""
    longer = np.sort(np.append(np.unique(year[part == 53]), np.unique(year[part == 0]) - 1))
    return year * per_year + part - 1 + np.searchsorted(longer, year)


def two_readings(name: str, unit: str, other_unit: str) -> AtePctError:
    """The readings differ in every event time that crosses a new year."""
    examples = {"half-years": "2020h2", "quarters": "2020q2", "months": "2020m2"}
    per_year = {part: number for number, part in PARTS.items()}[unit]
    return AtePctError(
        f"{name!r} could count {unit}, or only the first few {other_unit} of each year, and event "
        f"times differ between the two. Say which by writing it and the cohort as text such as "
        f"{examples[unit]} or {examples[other_unit]}, or as dates. Or number the periods, as "
        f"{per_year} * year + part does for {unit}."
    )


def _year_and_part(time: FloatArray, cohort: FloatArray, name: str) -> Reading | None:
    """Codes such as 20204, 202012 and 202053. Refuses those that read in two ways."""
    base = 10 if time.max() < 10**5 else 100
    (year, part), (start_year, start_part) = np.divmod(time, base), np.divmod(cohort, base)
    if not _is_year(year).all() or not np.ptp(year) or not (part.all() or part.max() > 12):
        return None
    # A cohort that starts later in its year than any row can settle what the parts are.
    plausible = _is_year(start_year) & (start_part <= (4 if base == 10 else 12))
    latest = start_part[plausible].max(initial=part.max())
    per_year: int
    if base == 10:
        per_year, form = (2, "yyyyh") if latest <= 2 else (4, "yyyyq")
    elif latest <= 4:
        raise two_readings(name, "quarters", "months")
    elif part.max() > 12:
        per_year, form = 52, "yyyyww"
    else:
        dates, starts = as_dates(time, "yyyymm"), as_dates(cohort, "yyyymm")
        return _of_dates(dates, starts, time, cohort, "months coded yyyymm")
    last = per_year + (per_year == 52)
    valid = _is_year(start_year) & (start_part >= (per_year != 52)) & (start_part <= last)
    years, parts = np.append(year, start_year[valid]), np.append(part, start_part[valid])
    ordinals, starts = np.split(
        count_parts(years.astype(int), parts.astype(int), per_year), [len(time)]
    )
    # A few scattered counts can end in 1 to 4 by chance.
    scattered = len(np.unique(ordinals)) < 0.6 * (np.ptp(ordinals) + 1)
    if part.max() > last or (scattered and (base == 100 or _serial(time, cohort))):
        return None
    if scattered:
        raise AtePctError(
            f"{name!r} could be a plain count, or a year followed by a quarter, and event times "
            "differ between the two. For quarters, write it and the cohort as text such as "
            "2020q2. For a count, subtract the same number from both, so that they start at 1."
        )
    if per_year == 2:
        raise two_readings(name, "half-years", "quarters")
    placed = np.zeros(len(cohort), int)
    placed[valid] = starts
    counted = Counted(ordinals, placed, PARTS[per_year])
    return _placed(counted, valid, time, cohort, f"{counted.unit} coded {form}")


def read_spans(time: FloatArray, cohort: FloatArray) -> Reading | None:
    """Fiscal or school years: 201920, 20192020 or 1920, which pass from 9900 to 0001."""
    for scale in (100, 10_000):
        (first, second), (start, end) = np.divmod(time, scale), np.divmod(cohort, scale)
        if ((first + 1) % scale == second).all() and (first.max() < 100 or _is_year(first).all()):
            years = (np.where(each < 50, each + 100, each).astype(int) for each in (first, start))
            counted = Counted(next(years), next(years), "years")
            return _placed(counted, (start + 1) % scale == end, time, cohort, "spans of two years")
    return None


def _decimal_years(time: FloatArray, cohort: FloatArray, name: str) -> Reading | None:
    """2020.25 as R counts quarters, or 2020.1 and 2020.01 for the first quarter and month."""
    if not _is_year(time).all():
        return None

    def scaled(values: FloatArray, by: int, slack: float) -> tuple[FloatArray, BoolArray]:
        return np.round(values * by), np.abs(values * by - np.round(values * by)) < slack

    for by in (2, 4, 12):
        slack = 0.045 if by == 12 else 1e-3  # twelfths come rounded, to as few as two decimals
        (times, fit), (starts, valid) = scaled(time, by, slack), scaled(cohort, by, slack)
        if fit.all() and len(np.unique(times)) == len(np.unique(time)):
            valid &= _is_year(cohort)
            counted = Counted(times.astype(int), np.where(valid, starts, 0).astype(int), PARTS[by])
            return _placed(counted, valid, time, cohort, "years with a fraction")
    for by, parts in ((10, 4), (100, 12)):
        (times, fit), (starts, valid) = scaled(time, by, 0.02), scaled(cohort, by, 0.02)
        if fit.all() and valid.all() and (times % by <= parts).all():
            found = _year_and_part(times, starts, name)
            return found and (found[0], "a year, a point and the part of the year")
    return None


def _serial(time: FloatArray, cohort: FloatArray) -> Reading | None:
    """Counts of days, known by their place in the month, or by skipping the weekends."""
    distinct = np.unique(time)
    if len(distinct) < 3 or distinct[0] < 3000:
        return None
    for per_day, unit in _PER_DAY.items():
        if not (distinct % per_day).any():
            found = _serial(time / per_day, cohort / per_day)
            return found and (found[0], f"{unit} that count {found[1]}")
    readings = []
    for form in ORIGINS:
        dates = as_dates(distinct, form)
        if dates.hasnans or dates.year.max() > 2070:
            continue
        if _are_working_days(dates):
            return _of_dates(as_dates(time, form), as_dates(cohort, form), time, cohort, form)
        if calendar_frequency(dates) is None:
            continue
        at_edge = bool(dates.is_month_start.all() or dates.is_month_end.all())
        at_edge |= len(dates) > 4 and any(
            all(map(edge.is_on_offset, dates)) for edge in _WORKING_EDGES
        )
        months = np.diff(dates.year * 12 + dates.month)
        if months.min() in (1, 3, 6, 12) and (
            at_edge or (dates.day.nunique() == 1 and len(dates) > 3)
        ):
            readings.append((not at_edge, dates.year.min() < 1960, form))
    if not readings or (not _uneven(time) and np.diff(distinct)[0] != 365):
        return None
    form = min(readings)[-1]
    return _of_dates(as_dates(time, form), as_dates(cohort, form), time, cohort, form)


def _are_working_days(dates: pd.DatetimeIndex) -> bool:
    weekdays = len(pd.bdate_range(dates[0], dates[-1]))
    weekends = np.count_nonzero(np.diff(dates.day_of_week) < 0)
    return bool(
        dates.day_of_week.max() < 5 and weekends > 1 and len(dates) >= max(10, 0.8 * weekdays)
    )


def dates_beside(
    values: FloatArray, dates: pd.DatetimeIndex, is_time: bool
) -> tuple[pd.DatetimeIndex, str] | None:
    """Numbers read on the scale of another column's `dates`, if just one reading meets them.

    Stata's egen leaves a cohort without its time's format, and a spreadsheet a date without its.
    """
    known = np.isfinite(values)
    if not known.any() or _is_year(values[known]).all():
        return None
    found = []
    quarters = _QUARTER_CODES if is_time or calendar_frequency(dates.unique()) == "Q" else {}
    for form in (*_STATA_MONTHS, *ORIGINS, "yyyymm", "yyyymmdd", *quarters):
        read = as_dates(values, form)
        if form in _STATA_MONTHS:
            on_grid = dates.is_month_start & ((dates.month - 1) % _STATA_MONTHS[form] == 0)
            if not on_grid.all():
                continue
        meets = read.min() <= dates.max() and read.max() >= dates.min()
        if not read[known].hasnans and meets and form != "days since 1970":
            names = {"days since 1960": "%td"}
            name = names.get(form, form)
            found.append((read, f"Stata's {name} counts" if name.startswith("%") else name))
    return found[0] if found and all(read.equals(found[0][0]) for read, _ in found) else None
