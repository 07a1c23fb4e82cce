"""Dates as Stata numbers them, from text and to text."""

from __future__ import annotations

import re
from datetime import datetime, timedelta

import pandas as pd

from ate_pct.stata.data.values import MISSING
from ate_pct.stata.errors import unsupported

MONTHS = list(pd.date_range("1960", periods=12, freq="MS").month_name())
EPOCH = datetime(1960, 1, 1)
_PER_YEAR = {"M": 12, "Q": 4, "H": 2, "W": 52}
_DEFAULTS = {
    "d": "DDmonCCYY",
    "c": "DDmonCCYY_HH:MM:SS",
    "w": "CCYY!www",
    "m": "CCYY!mnn",
    "q": "CCYY!qq",
    "h": "CCYY!hh",
    "y": "CCYY",
}
_MONTH_NUMBERS = {name.lower()[:n]: i for i, name in enumerate(MONTHS, 1) for n in (3, None)}
_NUMBER = r"\d\d|(?<!\d)\d(?!\d)"  # two digits where numbers run together
_ELEMENTS = {"M": rf"{_NUMBER}|[a-z]+", "#": r"\d+(?!\d)|[a-z]+(?![a-z])"}


def _parts(text: str, mask: str) -> dict[str, str]:
    """The text of each code of the mask, by the rules of [D] Datetime conversion."""
    codes = re.findall(r"[^\d ]", mask)
    year = r"\d{4}|\d\d" if re.search(r"\d{6}", text) else r"(?<!\d)\d{1,4}(?!\d)"
    groups = [f"({year if code == 'Y' else _ELEMENTS.get(code, _NUMBER)})" for code in codes]
    if "s" in codes:
        groups[codes.index("s")] += r"(?:\.\d+)?"
    if "h" in codes:
        text = re.sub(r"(?<=\d)\s*[ap]\.?m\b", " ", text)
    if codes[-1] == "#":  # the rest, if there is any
        groups[-1] = r"((?<!\d).*|(?!\d).*)"
    match = re.fullmatch(r"[\W_]*".join(["", *groups, ""]), text)
    return dict(zip(codes, match.groups(), strict=True)) if match else {}


def read_date(text: str, mask: str, top_year: float = MISSING, unit: str = "D") -> float:
    """Days, or periods of `unit`, since 1960; missing if the text does not fit the mask."""
    if re.fullmatch(r"[dmyq\d]+", mask):  # as before Stata 10
        mask = mask.upper()
    if not re.fullmatch(r" *((\d\dY|[YMDQHWhms#]) *)+", mask):
        raise unsupported(f"The date mask {mask!r}", [*"YMDQHWhms#", "19Y", "20Y"])
    text = text.lower() if unit == "D" else re.sub(r"(?<![a-z])[mqhw](?![a-z])", " ", text.lower())
    if not (found := _parts(text, mask)):
        return MISSING
    found.pop("#", "")
    if (name := found.get("M", "")) not in _MONTH_NUMBERS and name[:3] in _MONTH_NUMBERS:
        raise unsupported(f"The month {name!r}", ["its whole name", "its first three letters"])
    try:
        parts = {code: _MONTH_NUMBERS.get(item) or int(item) for code, item in found.items()}
        year, month, day = parts.get("Y", 1960), parts.get("M", 1), parts.get("D", 1)
        if year < 100 and (century := re.search(r"\d\d", mask)):
            year += 100 * int(century[0])
        elif year < 100 and top_year < MISSING:
            year = int(top_year - (top_year - year) % 100)
        moment = datetime(year, month, day, parts.get("h", 0), parts.get("m", 0), parts.get("s", 0))
    except ValueError:
        return MISSING
    if year < 100 or (unit != "D" and not 1 <= parts.get(unit, 0) <= _PER_YEAR[unit]):
        return MISSING
    if unit != "D" and text.strip().isdigit():
        raise unsupported(f"The run-together period {text}", ["date() with such a text"])
    return (
        (moment - EPOCH).days if unit == "D" else (year - 1960) * _PER_YEAR[unit] + parts[unit] - 1
    )


def date_text(value: float, form: str) -> str | None:
    """A value under a format such as ``%td`` or ``%tmCCYY-NN``; None for any other format."""
    match = re.fullmatch(r"%-?(?:t([dcwmqhy])|d)(.*)", form)
    if not match or value >= MISSING:
        return "." if match else None
    unit = match[1] or "d"
    try:
        if unit in "dc":
            day = EPOCH + timedelta(milliseconds=value * (86_400_000 if unit == "d" else 1))
        elif unit == "w":
            day = datetime(1960 + int(value // 52), 1, 1) + timedelta(weeks=value % 52)
        else:
            since_1960 = value - 1960 if unit == "y" else value
            months = int(since_1960) * 12 // _PER_YEAR.get(unit.upper(), 1)
            day = datetime(1960 + months // 12, months % 12 + 1, 1)
    except (ValueError, OverflowError):
        return f"{value:g}"
    month, week = MONTHS[day.month - 1], min((day.timetuple().tm_yday - 1) // 7 + 1, 52)
    numbers = {"CC": day.year // 100, "YY": day.year % 100, "NN": day.month, "DD": day.day}
    numbers |= {"WW": week, "HH": day.hour, "MM": day.minute, "SS": day.second}
    codes = {"Month": month, "Mon": month[:3], "month": month.lower(), "mon": month[:3].lower()}
    codes |= {code: f"{number:02}" for code, number in numbers.items()}
    codes |= {code.lower(): str(number) for code, number in numbers.items()}
    codes["hh"] = str(day.hour % 12 or 12)
    codes |= {code[0]: codes[code] for code in ("CC", "YY", "NN", "DD")}
    codes |= {"q": str((day.month + 2) // 3), "h": str((day.month + 5) // 6), "_": " "}
    codes |= {"m": month[:3], "l": month[:3].lower(), "M": month}

    def part(code: re.Match[str]) -> str:
        if code[0].isalpha() and code[0] not in codes:
            raise unsupported(f"The code {code[0]} in the format {form}", codes, 120)
        return codes.get(code[0], code[0][-1])

    return re.sub("|".join(["!.", *codes, "."]), part, match[2] or _DEFAULTS[unit])
