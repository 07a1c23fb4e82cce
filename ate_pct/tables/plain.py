"""Text and Markdown."""

from __future__ import annotations

import re
import textwrap
import unicodedata

from ate_pct.tables.content import COUNT, Content, Heading, Number, Phrase, Symbol
from ate_pct.tables.lines import Printed, lines_of

_GAP = "   "
_HEAD_LETTERS = 16  # a longer head wraps


def _width(text: str) -> int:
    """The width of a text in a terminal's columns."""
    wide = sum(unicodedata.east_asian_width(letter) in "WF" for letter in text)
    return len(text) + wide - sum(map(bool, map(unicodedata.combining, text)))


def _pad(text: str, width: int, align: str = "<") -> str:
    width += len(text) - _width(text)
    return text.center(width) if align == "^" else f"{text:{align}{width}}"


def _aligned(cells: tuple[Printed, ...]) -> list[str]:
    """A column in which the decimal points line up."""
    parts = []
    for value, marks, spread, dagger in cells:
        digits = value.rstrip(")]") if isinstance(value, Number) else value
        parts.append((digits, value[len(digits) :] + marks, spread and f" {spread}", dagger))
    widths = [max(map(_width, texts)) for texts in zip(*parts, strict=True)]
    return ["".join(map(_pad, texts, widths, "><><")) for texts in parts]


def _heads(columns: tuple[Heading, ...], widths: list[int]) -> list[list[str]]:
    """Each column's lines."""
    heads: list[list[str]] = [[] for _ in columns]
    for phrases in zip(*(column.lines for column in columns), strict=True):
        wrapped = [
            textwrap.wrap("".join(phrase), max(width, _HEAD_LETTERS), break_long_words=False)
            for phrase, width in zip(phrases, widths, strict=True)
        ]
        for head, texts in zip(heads, wrapped, strict=True):
            head += texts + [""] * (max(map(len, wrapped)) - len(texts))
    return heads


def text(content: Content) -> str:
    lines = lines_of(content)
    filled = [line for line in lines if line.cells]
    bodies = list(map(_aligned, zip(*(line.cells for line in filled), strict=True)))
    heads = _heads(content.columns, [_width(cells[0]) for cells in bodies])
    labels = [""] * len(heads[0])
    labels += [("  " if line.indent else "") + "".join(line.label) for line in filled]
    columns = [[_pad(label, max(map(_width, labels))) for label in labels]]
    for column, head, cells in zip(content.columns, heads, bodies, strict=True):
        width = max(map(_width, head + cells))
        above, below = ">>" if column == COUNT else "^^" if content.stacked else "^>"
        columns.append(
            [_pad(t, width, above) for t in head] + [_pad(t, width, below) for t in cells]
        )
    printed = (_GAP.join(cells) for cells in zip(*columns, strict=True))
    top = [next(printed) for _ in heads[0]]
    texts = [next(printed) if line.cells else "".join(line.label) for line in lines]
    width = max(map(_width, top + texts))
    page = [content.title] if content.title else []
    page.append("=" * width)
    if top:
        page += [*top, "-" * width]
    for line, each in zip(lines, texts, strict=True):
        if line.opens:
            page.append("-" * width if line.kind == "footer" else "")
        page.append(each)
    page.append("=" * width)
    page += textwrap.wrap("".join(content.note), max(width, 60), break_on_hyphens=False)
    return "\n".join(line.rstrip() for line in page) + "\n"


def _escape(text: str) -> str:
    # Entities, unlike a backslash before these three, are understood by every Markdown.
    entities = {"&": "&amp;", "<": "&lt;", ">": "&gt;"}
    return re.sub(r"[\\`*_\[\]|$~^@&<>]", lambda m: entities.get(m[0], "\\" + m[0]), text)


def _marked(phrase: Phrase) -> str:
    return "".join(part if isinstance(part, Symbol) else _escape(part) for part in phrase)


def _cell(cell: Printed) -> str:
    return "".join(part if isinstance(part, Number) else _escape(part) for part in cell.phrase)


def markdown(content: Content) -> str:
    grid = [["", *(" ".join(map(_marked, column.lines)).strip() for column in content.columns)]]
    blank = [""] * len(content.columns)
    for line in lines_of(content):
        if line.kind == "title":
            grid.append([f"*{_marked(line.label)}*", *blank])
        else:
            # An empty row keeps rows with no title out of the panel above.
            if line.opens:
                grid.append(["", *blank])
            grid.append([_marked(line.label), *map(_cell, line.cells)])
    first, *widths = (max(3, *map(_width, column)) for column in zip(*grid, strict=True))
    left = ":" if content.stacked else "-"
    grid.insert(1, [":".ljust(first, "-"), *(left.ljust(width - 1, "-") + ":" for width in widths)])
    lines = [
        f"| {' | '.join([_pad(label, first), *map(str.rjust, cells, widths)])} |"
        for label, *cells in grid
    ]
    title = content.title and f"**{_escape(content.title)}**"
    return "\n\n".join(filter(None, [title, "\n".join(lines), _marked(content.note)])) + "\n"
