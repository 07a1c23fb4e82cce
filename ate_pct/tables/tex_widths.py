"""How a table is made to fit the text. Lengths are in ems, so that they hold at any font size."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass, replace

from ate_pct.tables.content import COUNT, Content, Number, Phrase
from ate_pct.tables.lines import Printed, head_lines, lines_of, narrowed
from ate_pct.tables.tex_text import ems

ARTICLE_INCHES = 4.98  # of text, at 11pt
INDENT = 1.0
_LEAST_HEAD = 4.5


@dataclass(frozen=True)
class Style:
    size: str
    width: float  # the least that the standard article holds, of its 10, 11 and 12pt forms
    lines: int  # that a float holds beside its rules
    gap: float = 1.0  # between columns, and half of it at either edge
    label: float = 9.0  # longer labels may wrap
    word: float = 7.0  # longer heads and texts may wrap, even within a word
    split: bool = False  # an interval may take two lines


STYLES = (Style("", 32.7, 36), Style(r"\small", 35.4, 38), Style(r"\footnotesize", 38.7, 43))
# These are used only where they keep a table in one piece.
TIGHT_STYLES = (
    Style(r"\footnotesize", 38.7, 43, gap=0.5),
    Style(r"\scriptsize", 42.3, 56, gap=0.5),
    Style(r"\scriptsize", 42.3, 56, gap=0.4, label=6.0),
    Style(r"\scriptsize", 42.3, 56, gap=0.4, label=6.0, word=4.5),
    Style(r"\scriptsize", 42.3, 56, gap=0.5, label=6.0, word=5.0, split=True),
)


@dataclass(frozen=True)
class Measured:
    content: Content
    style: Style
    columns: tuple[float, ...]
    marks: float  # the room for stars after a stacked column
    label: float

    def across(self, places: range) -> float:
        """The room for a head over these columns."""
        return sum(self.columns[place] for place in places) + self.style.gap * (len(places) - 1)

    @property
    def total(self) -> float:
        gap = self.style.gap
        return self.label + gap + sum(width + gap + self.marks for width in self.columns)


def fitted(
    content: Content, inches: float, on_a_page: Callable[[Measured], bool]
) -> list[Measured]:
    """The parts of the table: one on one page if any style allows it, in the largest type."""

    def fits(part: Content, style: Style = STYLES[-1]) -> bool:
        return _measured(part, style, inches).total <= _room(style, inches) + 1e-9

    parts = narrowed(content, fits)
    whole = parts[0] if len(parts) == 1 else replace(content, stacked=True)
    narrow_enough = [style for style in (*STYLES, *TIGHT_STYLES) if fits(whole, style)]
    candidates = [_measured(whole, style, inches) for style in narrow_enough]
    if candidates:
        return [next(filter(on_a_page, candidates), candidates[0])]
    style = next((each for each in STYLES if all(fits(part, each) for part in parts)), STYLES[-1])
    return [_measured(part, style, inches) for part in parts]


def _room(style: Style, inches: float) -> float:
    return style.width * inches / ARTICLE_INCHES


def _measured(content: Content, style: Style, inches: float) -> Measured:
    lines, gap = [line for line in lines_of(content) if line.cells], style.gap
    by_column = zip(content.columns, zip(*(line.cells for line in lines), strict=True), strict=True)
    widths = [
        _cells(cells, style) if content.stacked or column == COUNT else _beside(cells)
        for column, cells in by_column
    ]
    for phrase, places in (head for line in head_lines(content)[::-1] for head in line):
        lacking = _wrapped(phrase, style) - sum(widths[i] + gap for i in places) + gap
        for place in places:
            widths[place] += max(lacking, 0) / len(places)
    # Stars hang to the right of a centred number, and may reach halfway into the gap.
    overhang = max(
        0.85 * ems((cell.marks,)) - max(width - ems((cell.value,)), 0) / 2
        for line in lines
        for cell, width in zip(line.cells, widths, strict=True)
    )
    marks = max(overhang - gap / 2, 0) if content.stacked else 0
    unlabelled = Measured(content, style, tuple(widths), marks, 0)
    natural = max(ems(line.label) + INDENT * line.indent for line in lines)
    left = _room(style, inches) - unlabelled.total
    return replace(unlabelled, label=min(natural, max(left, style.label)))


def _cells(cells: tuple[Printed, ...], style: Style) -> float:
    """Numbers stay whole, and texts may wrap."""

    def width(value: str) -> float:
        if not isinstance(value, Number):
            return _wrapped((value,), style)
        pieces = value.split(" ") if style.split else [value]
        return max(ems((Number(piece),)) for piece in pieces)

    return max(width(cell.value) for cell in cells)


def _beside(cells: tuple[Printed, ...]) -> float:
    """The width of a column that has the spreads beside the estimates."""
    return max(ems((cell.value,)) for cell in cells) + max(ems(cell.phrase[1:]) for cell in cells)


def _wrapped(phrase: Phrase, style: Style) -> float:
    """The width at which a text takes about three lines, with its words whole if they can be."""
    whole = ems(phrase)
    words = [ems((word,)) for word in re.split(r"\s|(?<=-)", "".join(phrase))]
    return min(whole, style.word, max([whole / 2.5, _LEAST_HEAD, *words]))
