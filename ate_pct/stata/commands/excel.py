"""``import excel``."""

from __future__ import annotations

import re
from contextlib import ExitStack
from datetime import datetime, time, timedelta
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ate_pct.errors import AtePctError, listing
from ate_pct.reading.workbooks import Xls, Xlsx
from ate_pct.stata.commands.rows import check_size
from ate_pct.stata.data.dataset import Dataset, Variable
from ate_pct.stata.data.dates import EPOCH
from ate_pct.stata.data.values import from_nan, promoted, texts
from ate_pct.stata.errors import StataError, UnsupportedError, invalid_syntax
from ate_pct.stata.language.syntax import Line, subcommand, unquoted
from ate_pct.stata.state import State

EXCEL_OPTIONS = "clear SHeet() CELLRAnge() FIRSTrow case() ALLstring"


def _text(cell: Any) -> str:
    if isinstance(cell, datetime):
        return f"{cell.month}/{cell.day}/{cell.year}"
    whole = isinstance(cell, bool | float) and cell % 1 == 0
    return "" if pd.isna(cell) else str(int(cell) if whole else cell)


def _days(cell: Any) -> float:
    """A cell's date in days since 1960. Excel's own numbers count from the end of 1899."""
    if isinstance(cell, time):
        cell = datetime.combine(datetime(1899, 12, 31), cell)
    return (cell - EPOCH) / timedelta(days=1) if isinstance(cell, datetime) else cell - 21_916


def _variable(cells: pd.Series, as_text: bool, label: str) -> Variable:
    """One cell of text makes the column a string; else one date makes it a date."""
    dates = [cell for cell in cells if isinstance(cell, datetime | time)]
    if as_text or not all(isinstance(cell, int | float | datetime | time) for cell in cells):
        doubt = "holds dates as month/day/year, but Stata follows each cell's format."
        return Variable(texts(map(_text, cells)), "str", label, doubt=doubt if dates else "")
    numbers = (cells.map(_days) if dates else cells).to_numpy(float)
    if any(_days(cell) % 1 for cell in dates):
        return Variable(from_nan((numbers * 86_400_000).round()), "double", label, format="%tc")
    values = from_nan(numbers)
    return Variable(
        values, promoted("byte", values, "double"), label, format="%td" if dates else ""
    )


def _chosen(name: str, sheets: list[str]) -> str:
    if name and name not in sheets:
        raise StataError(601, f"worksheet {name} not found. There are {listing(sheets)}.")
    return name or sheets[0]


def _rows(path: Path, name: str) -> list[list[Any]]:
    """As in Stata, cells with an error are empty, and merged cells count only once."""
    with ExitStack() as stack:
        is_zip = stack.enter_context(path.open("rb")).read(2) == b"PK"
        book = Xlsx(path, path.name, stack, merges=False) if is_zip else Xls(path, stack)
        sheet = book.rows(_chosen(name, list(book.visible)))
        rows = [[None if cell.is_error else cell.value for cell in row] for row in sheet]
    while rows and not rows[-1]:
        rows.pop()
    return rows


def _grid(path: Path, name: str) -> pd.DataFrame:
    """As in Stata, empty cells that have a format count as rows and columns."""
    try:
        rows = _rows(path, name)
    except AtePctError:
        raise
    except Exception as error:  # each reader has its own for a damaged file
        raise UnsupportedError(603, f"file {path} is not a readable workbook ({error}).") from error
    check_size(len(rows), width := max(map(len, rows), default=0))
    padded = (row + [None] * (width - len(row)) for row in rows)
    return pd.DataFrame(
        [[np.nan if cell in (None, "") else cell for cell in row] for row in padded], dtype=object
    )


def _within(grid: pd.DataFrame, cells: str) -> pd.DataFrame:
    """The range that is named, or else the one that holds every cell in use."""
    from openpyxl.utils import column_index_from_string

    if not cells:
        used = grid.notna()
        return grid.iloc[used.any(axis=1).argmax() :, used.any().argmax() :] if grid.size else grid
    match = re.fullmatch(r"(?:([A-Z]{1,3})([1-9]\d*))?(?::([A-Z]{1,3})(\d+))?", cells.upper())
    if not match:
        raise invalid_syntax(cells, "a range such as A2:D50, A2 or :D50")
    left, right = (column_index_from_string(match[i]) if match[i] else None for i in (1, 3))
    return grid.iloc[int(match[2] or 1) - 1 : int(match[4] or len(grid)), (left or 1) - 1 : right]


def read_sheet(state: State, line: Line) -> Dataset:
    from openpyxl.utils import get_column_letter

    options, file = line.options, line.using or line.main
    if line.using:
        line.expect_nothing()
    case, _ = subcommand(options.get("case", "preserve"), "case", "Lower Upper PREserve")
    suffix = ".xls" if state.folder.resolve(file, ".xls").is_file() else ".xlsx"
    path = state.folder.existing(file, suffix)
    grid = _grid(path, unquoted(options.get("sheet", "")))
    grid, skipped = _within(grid, unquoted(options.get("cellrange", ""))), "firstrow" in options
    data = Dataset(rows=max(len(grid) - skipped, 0), changed=True)
    for position, cells in grid.items():
        heading = _text(cells.iloc[0]) if skipped and len(cells) else ""
        name = data.name_from(heading, case) or get_column_letter(position + 1)
        data.check_new(name)
        data.variables[name] = _variable(
            cells.iloc[int(skipped) :], "allstring" in options, heading
        )
    return data
