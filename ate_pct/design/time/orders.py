"""Codes that put the year last or cut it short, and so need not sort as time does."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from ate_pct.arrays import FloatArray
from ate_pct.design.time.calendars import Counted
from ate_pct.design.time.codes import Reading, as_dates, read_codes, read_spans
from ate_pct.errors import AtePctError

_YEARS = (1900, 2100)
_PIVOT = 50  # a year of two digits from here on is in the 1900s

Recode = Callable[[FloatArray], FloatArray]


def read_any_codes(time: FloatArray, cohort: FloatArray, name: str) -> Reading | None:
    distinct, both = np.unique(time), np.append(time, cohort)
    if len(distinct) < 3 or not np.isfinite(both).all() or (both != np.round(both)).any():
        return read_codes(time, cohort, name)
    if _wraps(distinct):
        full = (_in_full(each, 1).astype(np.int64) for each in (time, cohort))
        return Counted(next(full), next(full), "years"), "years of two digits, across 2000"
    if found := read_spans(time, cohort):
        return found
    for recode, form in _spellings(distinct, name):
        if found := read_codes(recode(time), recode(cohort), name):
            return found[0], f"dates coded {form}"
    return read_codes(time, cohort, name)


def _wraps(distinct: FloatArray) -> bool:
    """Whether two-digit years cross a century in even steps, as 97, 98, 99, 0, 1 do."""
    if distinct[0] < 0 or distinct[-1] > 99:
        return False
    steps = np.diff(np.sort(_in_full(distinct, 1)))
    # A lone 0 or 99 could be a code for something else, unless it keeps step.
    alike = 1 < (distinct < _PIVOT).sum() < len(distinct) - 1 or not np.ptp(steps)
    return bool(alike and steps.max() <= 5 and np.diff(distinct).max() >= 40)


def _in_full(codes: FloatArray, scale: int) -> FloatArray:
    """The year is `codes // scale`. A longer code, as for the never treated, stays late."""
    century = np.where(codes // scale >= _PIVOT, 1900, 2000)
    return np.where(
        (codes < 100 * scale) & (codes != 9999), codes + century * scale, codes + 3000 * scale
    )


def _spellings(distinct: FloatArray, name: str) -> Iterator[tuple[Recode, str]]:
    """Each way to put the year first and in full, if every time fits it."""
    for scale, form in ((100, "yymm"), (10_000, "yymmdd")):
        dates = as_dates(_in_full(distinct, scale), f"yy{form}")
        months = np.unique(dates.year * 12 + dates.month)
        # Years such as 2001 to 2012 fit too, but never pass from a December to a January.
        turns = not dates.hasnans and np.isin(months[months % 12 == 0] + 1, months).any()
        if turns and len(months) >= 0.6 * (np.ptp(months) + 1):
            yield partial(_in_full, scale=scale), form
    if distinct[0] < 10**5 <= distinct[-1]:  # 20199, 201910: the year and the month, run together
        yield _padded, "yyyym or yyyyw, with no leading zero"
    front, year = np.divmod(distinct, 10_000)
    if front.min() < 1 or year.min() < _YEARS[0] or year.max() > _YEARS[1] or not np.ptp(front):
        return
    if front.max() <= 12 and np.ptp(year):
        yield (lambda codes: _year_first(codes, 100, codes // 10_000)), "mmyyyy or qyyyy"
    forms: dict[str, Recode] = {
        "mmddyyyy": lambda codes: _year_first(codes, 10_000, codes // 10_000),
        "ddmmyyyy": lambda codes: _year_first(
            codes, 10_000, codes // 10_000 % 100 * 100 + codes // 10**6
        ),
    }
    fitting = [form for form in forms if not as_dates(forms[form](distinct), "yyyymmdd").hasnans]
    if len(fitting) > 1:
        raise AtePctError(
            f"{name!r} holds dates such as {distinct[0]:08.0f}, whose day and month could be "
            "swapped. Convert it and the cohort with pd.to_datetime(column.map("
            """'{:08.0f}'.format), format="%d%m%Y", errors="coerce"), or with "%m%d%Y"."""
        )
    yield from ((forms[form], form) for form in fitting)


def _padded(codes: FloatArray) -> FloatArray:
    return np.where(codes < 10**5, codes // 10 * 100 + codes % 10, codes)


def _year_first(codes: FloatArray, scale: int, rest: FloatArray) -> FloatArray:
    return codes % 10_000 * scale + rest
