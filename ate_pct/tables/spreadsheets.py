"""CSV and Excel, where each number has a cell of its own."""

from __future__ import annotations

import csv as csv_module
import io
import math
import re
from collections.abc import Iterable
from itertools import chain
from typing import Any

from ate_pct.tables.content import COUNT, DAGGER, Content, Entry, Heading, Panel, Row, one_line


def csv_text(rows: Iterable[Iterable[object]]) -> str:
    """An apostrophe goes before text that a spreadsheet would take for a formula."""

    def field(value: object) -> object:
        if isinstance(value, float) and math.isnan(value):
            return ""
        if isinstance(value, str) and re.match(
            r"\s*([=+@]|-(?!(\d+\.?\d*(e[+-]\d+)?|inf)$))", value
        ):
            return "'" + value
        return value

    text = io.StringIO()
    csv_module.writer(text, lineterminator="\n").writerows(map(field, row) for row in rows)
    return text.getvalue()


def _numbers(content: Content, column: Heading, row: Row) -> list[float | str]:
    entry = row.entries.get(column.key)
    known = [entry.value, *entry.spread] if entry else []
    size = 1 if column == COUNT else 1 + len(content.spread_names)
    return known + [math.nan] * (size - len(known))


def _is_blank(value: float | str) -> bool:
    return not isinstance(value, str) and math.isnan(value)


def csv(content: Content) -> str:
    """Spreads have fields of their own, or if stacked, lines of their own."""
    unit = " x100" if content.times_100 else ""
    flags = {
        "stars": lambda entry: entry.stars,
        "too short": lambda entry: "yes" if entry.too_short else "",
    }
    flags = {name: flag for name, flag in flags.items() if any(map(flag, content.entries))}
    names = [*(name + unit for name in ("estimate", *content.spread_names)), *flags]

    def fields(column: Heading, row: Row) -> list[str]:
        entry = row.entries.get(column.key, Entry(""))
        numbers = [
            "" if _is_blank(x) else x if isinstance(x, str) else content.number(x).replace(",", "")
            for x in _numbers(content, column, row)
        ]
        return numbers if column == COUNT else numbers + [flag(entry) for flag in flags.values()]

    if content.stacked:
        heads = ["statistic", *(column.text for column in content.columns)]
    else:
        ends = [unit, *(f" {name}" for name in names[1:])]
        heads = [c.text + end for c in content.columns for end in ([""] if c == COUNT else ends)]
    lines = [["panel", "label", *heads]]
    for panel in (*content.panels, footer := Panel((), content.footer)):
        for row in panel.rows:
            start = ["".join(panel.title), "".join(row.label)]
            cells = [fields(column, row) for column in content.columns]
            if content.stacked:
                stack = zip([""] if panel is footer else names, *cells, strict=False)
                lines += [[*start, *each] for each in stack]
            else:
                lines.append(start + [text for cell in cells for text in cell])
    return csv_text(lines)


def _cells(content: Content, column: Heading, row: Row) -> list[tuple[float | str, str]]:
    """An entry's numbers, each with the format that shows it as the table does."""
    entry, numbers = row.entries.get(column.key, Entry("")), _numbers(content, column, row)
    left, right = tuple(content.brackets) if len(numbers) == 2 else ("", "")
    around = [("", one_line(entry.stars)), *[(left, right)] * (len(numbers) - 1)]
    if entry.too_short:
        around[-1] = (around[-1][0], around[-1][1] + DAGGER)

    def form(value: float | str, *texts: str) -> str:
        decimals = re.search(r"\.(\d+)", text := content.number(value))
        digits = f"{0:.{len(decimals[1]) if decimals else 0}f}"
        if "," in text:
            digits = f"#,##{digits}"
        if "e" in text:
            digits += "E+00"
        before, after = (each and '"{}"'.format(each.replace('"', "")) for each in texts)
        shown = before + digits + after
        return f"{shown};{before}-{shown[len(before) :]}" if before else shown

    return [(value, form(value, *texts)) for value, texts in zip(numbers, around, strict=True)]


def xlsx(content: Content) -> bytes:
    from openpyxl import Workbook
    from openpyxl.styles import Alignment, Border, Font, Side

    book = Workbook()
    book.properties.creator = None
    sheet = book.active
    sheet.title, sheet.sheet_view.showGridLines = "Effects", False
    beside = () if content.stacked else content.spread_names
    heads = [
        text for c in content.columns for text in ([c.text] if c == COUNT else [c.text, *beside])
    ]
    line = 0

    def add_line(label: str, **style: Any) -> Any:
        nonlocal line
        line += 1
        cell = _put_text(sheet.cell(line, 1), label)
        cell.font = Font(name="Calibri", size=11, **style)
        return cell

    def add_row(row: Row, indent: bool) -> None:
        cells = [_cells(content, column, row) for column in content.columns]
        stack = zip(*cells, strict=True) if content.stacked else [tuple(chain(*cells))]
        for depth, numbers in enumerate(stack):
            if depth and all(_is_blank(value) for value, _ in numbers):
                continue
            label = "" if depth else "".join(row.label)
            add_line(label).alignment = Alignment("left", indent=indent)
            for column, (value, form) in enumerate(numbers, 2):
                if isinstance(value, str) or math.isinf(value):
                    cell = _put_text(sheet.cell(line, column), one_line(value))
                    cell.alignment = Alignment("right")
                elif not math.isnan(value):
                    sheet.cell(line, column, float(value)).number_format = form

    def rule(**sides: str) -> None:
        for column in range(1, len(heads) + 2):
            sheet.cell(line, column).border = Border(**{k: Side(v) for k, v in sides.items()})

    if content.title:
        add_line(content.title, bold=True)
    add_line("Multiplied by 100" if content.times_100 else "")
    for column, head in enumerate(heads, 2):
        cell = _put_text(sheet.cell(line, column), head)
        cell.alignment = Alignment("right", wrap_text=True)
        sheet.column_dimensions[cell.column_letter].width = min(max(len(head), 9), 16) + 2
    rule(top="medium", bottom="thin")
    for panel in content.panels:
        if panel.title:
            add_line("".join(panel.title), italic=True)
        for row in panel.rows:
            add_row(row, bool(panel.title))
    rule(bottom="thin")
    for row in content.footer:
        add_row(row, False)
    rule(bottom="medium")
    for note in content.notes:
        add_line("".join(note))
    longest = max(len("".join(row.label)) for row in (*content.rows, *content.footer))
    sheet.column_dimensions["A"].width = min(max(longest, 16), 60) + 4
    sheet.sheet_properties.pageSetUpPr.fitToPage, sheet.page_setup.fitToHeight = True, 0
    file = io.BytesIO()
    book.save(file)
    return file.getvalue()


def _put_text(cell: Any, text: str) -> Any:
    cell.value = str(text)
    # openpyxl takes a leading = for a formula; the prefix keeps it text when it is edited, too.
    cell.data_type, cell.quotePrefix = "s", True
    return cell
