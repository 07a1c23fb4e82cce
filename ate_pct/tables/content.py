"""What a table says, before any format says it."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Integral

STARS = {"***": 0.01, "**": 0.05, "*": 0.1}
DAGGER = "\N{DAGGER}"  # marks an interval that is too short


class Symbol(str):
    """An estimand's name, or N, which a format may typeset."""

    @property
    def letters(self) -> tuple[str, str]:
        return _LETTERS[self]


class Number(str):
    """Our own ASCII for numbers and ranges, which a format may typeset."""

    def typeset(self) -> str:
        signs = {"-": "\N{MINUS SIGN}", "<=": "\u2264", ">=": "\u2265"}
        return re.sub("-|<=|>=", lambda match: signs[match[0]], self)


# Any other string in a phrase is the user's text or our prose, and every format escapes it.
Phrase = tuple[str, ...]

# A letter and its subscript.
UNICODE_SYMBOLS = {
    "taubar": ("\N{GREEK SMALL LETTER TAU}\N{COMBINING MACRON}", ""),
    "rho_a": ("\N{GREEK SMALL LETTER RHO}", "a"),
    "rho_b": ("\N{GREEK SMALL LETTER RHO}", "b"),
    "rho_c": ("\N{GREEK SMALL LETTER RHO}", "c"),
    "rho_b_plus": ("\N{GREEK SMALL LETTER RHO}\N{SUPERSCRIPT PLUS SIGN}", "b"),
    "rho_L": ("\N{GREEK SMALL LETTER RHO}", "L"),
    "rho_U": ("\N{GREEK SMALL LETTER RHO}", "U"),
    "ratio_of_totals": ("\N{GREEK SMALL LETTER RHO}", "T"),
}
_LETTERS = {**UNICODE_SYMBOLS, "N": ("N", "")}


def one_line(label: object) -> str:
    """The label without line breaks, or the control characters that XML cannot hold."""
    return " ".join(
        re.sub("[\x00-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]", " ", str(label)).split()
    )


def spell(phrase: Phrase, escape: Callable[[str], str], symbol: Callable[[Symbol], str]) -> str:
    """Write a phrase out for a format that typesets."""
    return "".join(
        symbol(part)
        if isinstance(part, Symbol)
        else escape(part.typeset() if isinstance(part, Number) else part)
        for part in phrase
    )


def stars_for(pvalue: float, levels: Mapping[str, float] = STARS) -> str:
    return min(((size, mark) for mark, size in levels.items() if pvalue < size), default=(0, ""))[1]


class Written(float):
    """A number that brings its own text, in place of the table's decimals."""

    text: str

    def __new__(cls, value: float, text: str) -> Written:
        number = super().__new__(cls, value)
        number.text = one_line(text)
        return number


@dataclass(frozen=True)
class Entry:
    value: float | str  # an int is a count
    spread: tuple[float, ...] = ()  # its standard error, or the ends of its interval
    stars: str = ""
    too_short: bool = False


@dataclass(frozen=True)
class Row:
    label: Phrase
    entries: Mapping[str, Entry]  # by their columns' keys


@dataclass(frozen=True)
class Panel:
    title: Phrase
    rows: tuple[Row, ...]


@dataclass(frozen=True)
class Heading:
    key: str
    lines: tuple[Phrase, ...]  # every column has as many

    @property
    def text(self) -> str:
        return " ".join(filter(None, map("".join, self.lines)))


COUNT = Heading("N", ((Symbol("N"),),))


@dataclass(frozen=True)
class Content:
    title: str
    columns: tuple[Heading, ...]
    panels: tuple[Panel, ...]
    notes: tuple[Phrase, ...]
    digits: int
    spread_names: tuple[str, ...]  # of the numbers in an entry's spread
    footer: tuple[Row, ...] = ()
    stacked: bool = False  # spreads stand under their estimates
    times_100: bool = True
    brackets: str = "()"  # around a spread of one number

    def number(self, value: float | str) -> str:
        """Text stays the user's text."""
        if isinstance(value, str):
            return value if isinstance(value, Number) else one_line(value)
        if isinstance(value, Written):
            return Number(value.text)
        if isinstance(value, Integral):
            return Number(f"{value:,}")
        if not math.isfinite(value):
            return Number("." if math.isnan(value) else value)
        text = f"{value:.{self.digits}{'e' if abs(value) >= 1e9 else 'f'}}"
        return Number(text.lstrip("-") if float(text) == 0 else text)

    @property
    def rows(self) -> list[Row]:
        return [row for panel in self.panels for row in panel.rows]

    @property
    def entries(self) -> list[Entry]:
        """The estimates that are shown."""
        keys = [column.key for column in self.columns]
        return [row.entries[key] for row in self.rows for key in keys if key in row.entries]

    @property
    def note(self) -> Phrase:
        """All notes as one paragraph."""
        parts = [part for note in self.notes for part in (" ", *note)]
        return ("Notes:", *parts) if parts else ()
