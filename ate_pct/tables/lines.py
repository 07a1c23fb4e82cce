"""A table's content as printed lines, which the formats draw."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import groupby
from typing import Literal, NamedTuple

from ate_pct.tables.content import (
    COUNT,
    DAGGER,
    Content,
    Entry,
    Heading,
    Number,
    Phrase,
    Row,
    one_line,
)


class Printed(NamedTuple):
    value: str = ""
    marks: str = ""  # raised, after the value
    spread: Number = Number()
    dagger: str = ""

    @property
    def phrase(self) -> Phrase:
        return (self.value, self.marks, " " if self.spread else "", self.spread, self.dagger)


class TableLine(NamedTuple):
    kind: Literal["title", "row", "under", "footer"]
    label: Phrase
    cells: tuple[Printed, ...] = ()
    indent: bool = False
    opens: bool = False  # a panel after the first, or the footer


def lines_of(content: Content) -> list[TableLine]:
    lines: list[TableLine] = []
    for panel in content.panels:
        title = [TableLine("title", panel.title)] if panel.title else []
        rows = [line for row in panel.rows for line in _row(content, row, bool(panel.title))]
        first, *others = title + rows
        lines += [first._replace(opens=bool(lines)), *others]
    for place, row in enumerate(content.footer):
        lines.append(TableLine("footer", row.label, _cells(content, row), opens=not place))
    return lines


def _row(content: Content, row: Row, indent: bool) -> Iterator[TableLine]:
    cells = _cells(content, row)
    if content.stacked and not any(cell.value for cell in cells):  # intervals alone
        yield TableLine("row", row.label, tuple(Printed(c.spread, c.dagger) for c in cells), indent)
    elif content.stacked and any(cell.spread for cell in cells):
        yield TableLine("row", row.label, tuple(Printed(c.value, c.marks) for c in cells), indent)
        yield TableLine("under", (), tuple(Printed(c.spread, c.dagger) for c in cells))
    else:
        yield TableLine("row", row.label, cells, indent)


def _cells(content: Content, row: Row) -> tuple[Printed, ...]:
    return tuple(_printed(content, row.entries.get(column.key)) for column in content.columns)


def _printed(content: Content, entry: Entry | None) -> Printed:
    if entry is None:
        return Printed()
    form = ("", "{}".join(content.brackets), "[{}, {}]")[len(entry.spread)]
    spread = Number(form.format(*map(content.number, entry.spread)))
    dagger = DAGGER if entry.too_short and spread else ""
    return Printed(content.number(entry.value), one_line(entry.stars), spread, dagger)


def head_lines(content: Content) -> list[list[tuple[Phrase, range]]]:
    """Each line's heads, with their columns. Above the last line, equal neighbours share one."""
    lines = list(zip(*(column.lines for column in content.columns), strict=True))
    found = []
    for depth, phrases in enumerate(lines, 1):
        keys = [c.lines[:depth] if depth < len(lines) else c.key for c in content.columns]
        runs = [list(run) for _, run in groupby(range(len(keys)), keys.__getitem__)]
        found.append([(phrases[run[0]], range(run[0], run[-1] + 1)) for run in runs])
    return found


def narrowed(content: Content, fits: Callable[[Content], bool]) -> list[Content]:
    """The table if it fits; else with its spreads stacked; else in parts with fewer columns."""
    if fits(content):
        return [content]
    content = replace(content, stacked=True)
    count = tuple(column for column in content.columns if column == COUNT)
    columns = content.columns[: len(content.columns) - len(count)]
    for parts in range(1, len(columns) + 1):
        size = -(-len(columns) // parts)
        blocks = [columns[start : start + size] for start in range(0, len(columns), size)]
        blocks[-1] += count
        found = [_part(content, block) for block in blocks]
        if all(map(fits, found)):
            break
    return found


def _part(content: Content, columns: tuple[Heading, ...]) -> Content:
    footer = (row for row in content.footer if any(c.key in row.entries for c in columns))
    return replace(content, columns=columns, footer=tuple(footer))
