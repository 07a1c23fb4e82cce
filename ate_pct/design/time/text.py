"""Times written as text: 2020Q4, 2020-03, 15mar2020, 2020w5, 2019-20."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd
import pyarrow as pa

from ate_pct.design.time.calendars import Counted
from ate_pct.design.time.codes import PARTS, count_parts
from ate_pct.errors import AtePctError, Notes

_PART = re.compile(r"(\d{4})[-_ ]?([whs])(\d\d?)", re.IGNORECASE)
_NUMBERED = re.compile(r"(\d{4})[-/.]([1-4])")
_SPAN = re.compile(r"(\d{4})[-/](\d\d)?(\d\d)")
_RESPELLED = (
    (re.compile(r"(\d{4})[-/.](0?[1-9]|1[0-2])"), r"\1m\2"),
    (re.compile(r"(0?[1-9]|1[0-2])[-/.](\d{4})"), r"\2m\1"),
    (re.compile(r"(\d{4})[-_ :./]*([qm])(\d\d?)", re.IGNORECASE), r"\1\2\3"),
    (re.compile(r"q([1-4])[-_ /]*(\d{4})", re.IGNORECASE), r"\2q\1"),
    (re.compile(r"([1-4])q[-_ ]?(\d{4})", re.IGNORECASE), r"\2q\1"),
    (re.compile(r"([a-z]{3,9})(\d{4})", re.IGNORECASE), r"\1 \2"),
    (re.compile(r"(\d{4})[- ]([a-z]{3,9})", re.IGNORECASE), r"\2 \1"),
)


def count_labels(time: list[str], cohort: list[str]) -> Counted | None:
    """Labels that name no one date: weeks, half-years, fiscal years, and the likes of 2020-4."""
    texts = [text.strip() for text in (*time, *cohort)]
    spans = [span for text in texts if (span := _SPAN.fullmatch(text))]
    parts = [part for text in texts if (part := _PART.fullmatch(text))]
    numbered = [part for text in texts if (part := _NUMBERED.fullmatch(text))]
    other_unit = None
    if len(spans) == len(texts) and all((int(s[1]) + 1) % 100 == int(s[3]) for s in spans):
        ordinals, unit = np.array([int(span[1]) for span in spans]), "years"
    elif len(parts) == len(texts) and len(letters := {part[2].lower() for part in parts}) == 1:
        per_year = 52 if letters == {"w"} else 2
        year, number = (np.array([int(part[group]) for part in parts]) for group in (1, 3))
        if number.min() < (per_year != 52) or number.max() > per_year + (per_year == 52):
            return None
        ordinals, unit = count_parts(year, number, per_year), PARTS[per_year]
    elif len(numbered) == len(texts):
        year, number = (np.array([int(part[group]) for part in numbered]) for group in (1, 2))
        ordinals, unit = count_parts(year, number, 4), "parts of one year"
        if np.ptp(year):
            unit, other_unit = "quarters", "months"
    else:
        return None
    return Counted(ordinals[: len(time)], ordinals[len(time) :], unit, other_unit=other_unit)


def is_dated_text(text: str) -> bool:
    from ate_pct.reading.dates import is_date

    return is_date(_respelled(text)) or any(p.fullmatch(text.strip()) for p in (_PART, _SPAN))


def _respelled(text: str) -> str:
    """Rewrite a period in a spelling that the reader of files knows."""
    text = text.strip()
    found = ((pattern.fullmatch(text), spelling) for pattern, spelling in _RESPELLED)
    return next((match.expand(spelling) for match, spelling in found if match), text)


def text_dates(texts: list[str], names: str) -> pd.DatetimeIndex:
    """A month or a quarter is its first day. All are read together, so in one order."""
    from ate_pct.reading.column import Column
    from ate_pct.reading.dates import parse_dates

    cells = pa.array(list(map(_respelled, texts)), pa.large_string())
    try:
        dates = parse_dates(Column(names, cells, np.arange(len(texts)), "the data"), None, Notes())
    except AtePctError:  # its remedies are the reader's options
        dates = None
    if dates is None:
        raise AtePctError(
            f"The text in {names}, such as {texts[0]!r}, cannot be read as dates in just one way. "
            "Convert it with pd.to_datetime(column, format=...), or number the periods."
        )
    return pd.DatetimeIndex(dates)
