"""The cells of Excel workbooks, for `read` and for a do-file's ``import excel``."""

from __future__ import annotations

import io
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

from ate_pct.errors import AtePctError
from ate_pct.reading.cells import UNCALCULATED
from ate_pct.reading.limits import check_workbook

# The first and last row, and the column, of cells merged downwards; all counted from 1.
Merge = tuple[int, int, int]


class SheetCell(NamedTuple):
    value: Any  # text, a number, a boolean, a date or a time; None or "" if empty
    number_format: str | None = None
    is_error: bool = False  # `value` is then a text such as #DIV/0!


class Xlsx:
    def __init__(self, path: Path, name: str, stack: ExitStack, *, merges: bool = True) -> None:
        self.path, self.stack = path, stack
        check_workbook(path, name)
        self.streamed = not (merges and _has_merged_cells(path))  # Streaming hides merges.
        if not self.streamed:
            check_workbook(path, name, streamed=False)
        stack.enter_context(warnings.catch_warnings())
        warnings.filterwarnings("ignore", module="openpyxl")  # About styles, not values.
        self.book = self._open(results=False)
        self.results: Any = None
        self.visible = {s.title: s.sheet_state == "visible" for s in self.book.worksheets}

    def _open(self, results: bool) -> Any:
        import openpyxl

        stream = self.stack.enter_context(self.path.open("rb"))
        return openpyxl.load_workbook(stream, read_only=self.streamed, data_only=results)

    def _cells(self, book: Any, name: str, start: int) -> Iterator[Any]:
        if self.streamed:
            book[name].reset_dimensions()  # Some programs record a range that is too small.
        return book[name].iter_rows(min_row=start, min_col=1)

    def rows(self, name: str) -> Iterator[list[SheetCell]]:
        results = None
        for number, cells in enumerate(self._cells(self.book, name, 1), 1):
            if results is None and any(cell.data_type == "f" for cell in cells):
                self.results = self.results or self._open(results=True)
                results = self._cells(self.results, name, number)
            shown = next(results, ()) if results else cells
            yield [_xlsx_cell(cell, result) for cell, result in zip(cells, shown, strict=True)]

    def merges(self, name: str) -> list[Merge]:
        ranges = [] if self.streamed else self.book[name].merged_cells.ranges
        return [(area.min_row, area.max_row, area.min_col) for area in ranges]


def _xlsx_cell(cell: Any, result: Any) -> SheetCell:
    if cell.data_type == "f" and result.value is None and result.data_type == "n":
        return SheetCell(UNCALCULATED, is_error=True)
    return SheetCell(result.value, result.number_format, result.data_type == "e")


class Xls:
    def __init__(self, path: Path, stack: ExitStack) -> None:
        import xlrd

        contents = path.read_bytes()
        if "EncryptedPackage".encode("utf-16-le") in contents:
            raise AtePctError(f"{path.name} is protected by a password. Save a copy without one.")
        self.book = stack.enter_context(
            xlrd.open_workbook(file_contents=contents, formatting_info=True, logfile=io.StringIO())
        )
        self.visible = {sheet.name: not sheet.visibility for sheet in self.book.sheets()}

    def rows(self, name: str) -> Iterator[list[SheetCell]]:
        for cells in self.book.sheet_by_name(name).get_rows():
            yield [self._cell(cell) for cell in cells]

    def _cell(self, cell: Any) -> SheetCell:
        import xlrd

        if cell.ctype == xlrd.XL_CELL_ERROR:
            return SheetCell(xlrd.error_text_from_code[cell.value], is_error=True)
        if cell.ctype == xlrd.XL_CELL_DATE:
            return SheetCell(xlrd.xldate_as_datetime(cell.value, self.book.datemode))
        style = self.book.format_map.get(self.book.xf_list[cell.xf_index].format_key)
        value = bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value
        return SheetCell(value, style.format_str if style else None)

    def merges(self, name: str) -> list[Merge]:
        ranges = self.book.sheet_by_name(name).merged_cells
        return [(top + 1, bottom, left + 1) for top, bottom, left, _ in ranges]


def _has_merged_cells(path: Path) -> bool:
    with zipfile.ZipFile(path) as archive:
        for member in archive.namelist():
            if "worksheets/" in member:
                with archive.open(member) as stream:
                    block = b""
                    while more := stream.read(1 << 20):
                        block = block[-10:] + more
                        if b"mergeCell " in block:
                            return True
    return False
