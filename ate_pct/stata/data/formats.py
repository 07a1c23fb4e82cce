"""Stata's display formats, and plain tables."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Sequence
from decimal import Decimal

from ate_pct.stata.data.dates import date_text
from ate_pct.stata.data.values import MISSING, MISSING_NAMES, missing_index
from ate_pct.stata.errors import UnsupportedError, type_mismatch, unsupported

_FORMAT = re.compile(r"%([-~]?)(0?)(\d+)(?:\.(\d+)([efg])(c?)|s)")


def general(value: float, width: int = 9) -> str:
    """``%#.0g`` without padding: as many digits as fit, and no zero before the point."""
    if not abs(value) < MISSING:
        return MISSING_NAMES[int(missing_index(value))] if MISSING <= value < 1e308 else "."
    if value == 0:
        return "0"
    digits = width - 2
    whole = len(f"{abs(value):.0f}") if abs(value) >= 1 else 0
    if whole > digits or abs(value) < 1e-5:
        return f"{value:.{max(width - 7, 1)}e}"
    whole = len(str(int(abs(value)))) if whole else 0
    text = f"{value:.{digits - whole}f}"
    text = text.rstrip("0").rstrip(".") if "." in text else text
    return re.sub(r"^(-?)0\.", r"\1.", text)


def macro_text(value: float | str) -> str:
    """A value as a macro holds it."""
    return value if isinstance(value, str) else general(value, 18)


def formatted(value: float | str, form: str) -> str:
    if not isinstance(value, str) and (date := date_text(value, form)):
        return date
    match = _FORMAT.fullmatch(form)
    if not match:
        raise unsupported(
            f"The format {form}", ["%#.#f", "%#.#g", "%#.#e", "%#.#fc", "%#s", "%td"], 120
        )
    align, zeros, width, decimals, kind, commas = match.groups()
    if isinstance(value, str):
        text = value
    elif not kind:
        raise type_mismatch(f"{form} formats strings")
    elif value >= MISSING:
        text = general(value)
    elif kind == "g":
        rounded = float(f"{value:.{int(decimals)}g}") if int(decimals) else value
        text = general(rounded, int(width))
        if commas:
            text = re.sub(r"^-?\d{4,}", lambda whole: f"{int(whole[0]):,}", text)
    else:
        text = f"{value + 0.0:{',' if commas else ''}.{decimals}{kind}}"
    if zeros and text[0] != ".":
        return text.zfill(int(width))
    return f"{text:{ {'-': '<', '~': '^', '': '>'}[align] }{width}}"


def as_string(value: float, form: str = "%9.0g") -> str:
    """Format a number for ``string()`` and ``tostring``, whose text often identifies a row."""
    text, match = formatted(value, form).strip(), _FORMAT.fullmatch(form)
    if match and match[5] == "f" and len(text.partition(".")[0]) > max(int(match[3]), 8):
        raise UnsupportedError(120, f"{text} is too wide for {form}: Stata may round it. Widen it.")
    return text


def doubtful_half(values: Iterable[float], form: str = "%9.0g") -> str:
    """A warning if an exact half was rounded down, to the even digit."""
    for x in map(abs, map(float, set(values))):
        if x % 1 and Decimal(x) == Decimal(repr(x)) and not date_text(x, form):
            text, above = formatted(x, form), formatted(math.nextafter(x, MISSING), form)
            if text != above and float(text.replace(",", "")) < x:
                return f"{x} under {form} is {text.strip()} here, but Stata may round a half up."
    return ""


def ruled_table(*sections: Sequence[Sequence[str]], width: int = 10) -> str:
    """Rows of right-aligned cells: a bar after the first column, a rule between sections."""
    rows = [row for section in sections for row in section]
    widths = [
        max([width if i else 12] + [len(row[i]) for row in rows if i < len(row)])
        for i in range(max(map(len, rows)))
    ]
    rule = "-" * (widths[0] + 1) + "+" + "-" * sum(size + 1 for size in widths[1:])

    def line(row: Sequence[str]) -> str:
        first, *rest = (cell.rjust(size) for cell, size in zip(row, widths, strict=False))
        return " ".join([first, "|", *rest]).rstrip()

    return f"\n{rule}\n".join("\n".join(map(line, section)) for section in sections)
