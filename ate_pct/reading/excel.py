"""A sheet of an Excel workbook, as a table.

Cells become text, so that a sheet passes the same checks as a CSV file. Error cells and
formulas without a result stay visible: as blanks they would pass for missing values.
"""

from __future__ import annotations

import datetime
import re
from collections.abc import Iterator

from ate_pct.errors import AtePctError, Notes, did_you_mean, listing
from ate_pct.reading.cells import is_value
from ate_pct.reading.column import STORED_NUMBER
from ate_pct.reading.grid import Body, Grid, first_rows
from ate_pct.reading.layout import FileRow
from ate_pct.reading.options import ReadOptions
from ate_pct.reading.workbooks import Xls, Xlsx


class Sheet(Grid):
    def __init__(self, book: Xlsx | Xls, file: str, options: ReadOptions, notes: Notes) -> None:
        self.book = book
        self.sheet = _choose_sheet(book, file, options, notes)
        where = f"sheet {self.sheet!r} of {file}" if len(book.visible) > 1 else file
        head = first_rows(_text_rows(book, self.sheet), options)
        width = max((len(row.cells) for row in head), default=0)
        padded = [FileRow(n, [*cells, *[""] * (width - len(cells))]) for n, cells in head]
        super().__init__(where, padded, options, notes)

    def read_body(self, positions: list[int]) -> Body:
        body = self.empty_body(positions)
        body.add_rows(self._data_rows(positions), fields=None)
        return body

    def _data_rows(self, positions: list[int]) -> Iterator[FileRow]:
        """A cell merged down several rows holds for each of them."""
        continued: dict[int, list[int]] = {}
        for top, bottom, column in self.book.merges(self.sheet):
            if top >= self.layout.first_row and column - 1 in positions:
                for number in range(top + 1, bottom + 1):
                    continued.setdefault(number, []).append(column - 1)
        if continued:
            self.notes.add(
                f"Merged cells of {self.where}, from row {min(continued) - 1} on, were repeated in "
                "each row that they cover."
            )
        above = FileRow(0, [])
        for row in _text_rows(self.book, self.sheet):
            if row.number in continued:
                cells = list(row.cells)
                for position in continued[row.number]:
                    cells[position] = above.cells[position]
                row = FileRow(row.number, cells)
            above = row
            if row.number >= self.layout.first_row:
                yield row


def _text_rows(book: Xlsx | Xls, sheet: str) -> Iterator[FileRow]:
    for number, cells in enumerate(book.rows(sheet), 1):
        yield FileRow(number, [_as_text(cell.value, cell.number_format) for cell in cells])


def _as_text(value: object, number_format: str | None) -> str:
    if value is None:
        return ""
    if isinstance(value, float) and not (value.is_integer() and abs(value) < 2**53):
        return STORED_NUMBER + repr(value)
    if isinstance(value, int | float) and not isinstance(value, bool):
        # The format 00000 is how a sheet shows ids with leading zeros.
        padded = number_format and value >= 0 and re.fullmatch("00+", number_format)
        return str(int(value)).zfill(len(padded[0]) if padded else 0)
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date().isoformat()
    return str(value)


def _choose_sheet(book: Xlsx | Xls, file: str, options: ReadOptions, notes: Notes) -> str:
    names, sheet = list(book.visible), options.sheet
    if sheet is not None:
        if isinstance(sheet, str) and sheet in names:
            return sheet
        if str(sheet).isdecimal() and 1 <= int(sheet) <= len(names):
            return names[int(sheet) - 1]
        if str(sheet) in names:
            return str(sheet)
        raise AtePctError(
            f"{file} has no sheet {sheet!r}.{did_you_mean(sheet, names)} Give sheet= a number "
            f"from 1 to {len(names)}, or one of: {listing(map(repr, names), limit=12)}."
        )
    if len(names) == 1:
        return names[0]
    heads = {
        name: first_rows(_text_rows(book, name), options) for name in names if book.visible[name]
    }
    used = [name for name in heads if heads[name]]
    tables = [name for name in used if _holds_table(heads[name])] or used or names[:1]
    if len(tables) > 1:
        raise AtePctError(
            f"{file} has data on several sheets: {listing(map(repr, tables), limit=12)}. "
            "Choose one with sheet=."
        )
    if len(used) > 1 or len(heads) < len(names):
        notes.add(f"Read sheet {tables[0]!r} of {file}. To read another, give sheet=.")
    return tables[0]


def _holds_table(rows: list[FileRow]) -> bool:
    return sum(len(row.filled) > 1 and any(map(is_value, row.filled)) for row in rows) > 1
