"""Choose the reader for a file and hand it the wanted columns."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import pandas as pd
import pyarrow as pa

from ate_pct.errors import AtePctError, Notes, QuietNotes, did_you_mean, listing, warn
from ate_pct.reading.delimited import Delimited
from ate_pct.reading.excel import Sheet
from ate_pct.reading.feather import Feather
from ate_pct.reading.files import File, identify, locate
from ate_pct.reading.limits import long_cells
from ate_pct.reading.options import ReadOptions, as_strings
from ate_pct.reading.parquet import Parquet
from ate_pct.reading.source import OpenFile
from ate_pct.reading.statistical import Statistical
from ate_pct.reading.workbooks import Xls, Xlsx

_ANY_FORMAT = ("na_values", "text", "numeric", "decimal", "thousands")
_GRID = (*_ANY_FORMAT, "header", "first_row", "footer", "date_order")
# Copying joins the columns into blocks. pandas warns of a fragmented frame from 100 blocks on.
_MOST_SEPARATE_COLUMNS = 30


def read(
    path: str | os.PathLike[str],
    columns: str | Sequence[str] | None = None,
    *,
    encoding: str | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    thousands: str | None = None,
    header: int | None = None,
    first_row: int | None = None,
    footer: int | None = None,
    sheet: str | int | None = None,
    date_order: str | None = None,
    na_values: str | Sequence[str] | None = None,
    text: str | Sequence[str] | None = None,
    numeric: str | Sequence[str] | None = None,
) -> pd.DataFrame:
    """Read a Stata, CSV, TSV, Excel, Parquet, Feather, SPSS or SAS file.

    The options are needed only where a file is ambiguous, and then the error names the one
    to give. Rows and sheets count from 1, as in an editor or a spreadsheet.

    Parameters
    ----------
    path : str or path
        A local file, which may be compressed, or a folder of Parquet files.
    columns : list of str, optional
        The columns to read and check, in this order. By default, all.
    encoding : str, optional
        The encoding of the text, such as ``"cp1251"`` or ``"gbk"``.
    sep : str, optional
        The field separator: one character, ``"tab"``, or ``"space"`` for runs of blanks.
    decimal : {".", ","}, optional
        The decimal mark.
    thousands : {",", ".", " ", "'"}, optional
        The mark between thousands.
    header : int, optional
        The row that holds the column names.
    first_row : int, optional
        The first row of data.
    footer : int, optional
        How many rows to leave out at the end, blank ones not counted. 0 keeps them all.
    sheet : str or int, optional
        A sheet's name or number.
    date_order : {"dmy", "mdy", "ymd"}, optional
        The order of the numbers in dates such as 01/02/2024.
    na_values : list of str, optional
        More spellings of missing: ``"-99"`` in every column, ``"cohort=never"`` in one.
    text : list of str, optional
        Columns to keep as text.
    numeric : list of str, optional
        Columns to read as numbers, in spite of leading zeros, percent signs, a text
        storage type or a Stata, SPSS or SAS date format.

    Returns
    -------
    pandas.DataFrame
        Its ``attrs`` hold ``"value_labels"`` (``{column: {code: label}}``; the column keeps its
        codes), ``"variable_labels"`` (``{column: label}``) and ``"notes"``, the reader's remarks.

    Raises
    ------
    AtePctError
        If the file cannot be read, lacks a column, is ambiguous, or has a word among numbers.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> from ate_pct.reading import read
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "wages.csv")
    ...     _ = path.write_text("id;wage\\n007;1.234,5\\n012;980,25\\n")
    ...     read(path).to_dict("list")
    {'id': ['007', '012'], 'wage': [1234.5, 980.25]}
    """
    options = {
        "encoding": encoding,
        "sep": sep,
        "decimal": decimal,
        "thousands": thousands,
        "header": header,
        "first_row": first_row,
        "footer": footer,
        "sheet": sheet,
        "date_order": date_order,
        "na_values": na_values,
        "text": text,
        "numeric": numeric,
    }
    notes = Notes()
    with _opened(path, ReadOptions.checked(options), notes) as source:
        wanted = _wanted(source, columns)
        loaded = source.load(wanted or source.names[:1])
        # Free Arrow's working memory first, or the data would be held three times.
        pa.default_memory_pool().release_unused()
        must_copy = not source.columns_are_writable or len(loaded) > _MOST_SEPARATE_COLUMNS
        frame = pd.DataFrame(loaded, copy=must_copy)
    if not wanted:
        frame = frame[[]]
    frame.attrs = {
        "value_labels": source.value_labels,
        "variable_labels": source.variable_labels,
        "notes": notes.lines,
    }
    return frame


def column_names(path: str | os.PathLike[str], **options: Any) -> list[str]:
    """The names that `read` would give with these options, from the start of the file alone."""
    with _opened(path, ReadOptions.checked(options), QuietNotes()) as source:
        return source.names


def parquet_pieces(path: str | os.PathLike[str]) -> tuple[list[str], list[Parquet]]:
    """The column names, and parts of the table that can each be loaded by itself."""
    file = identify(locate(path))
    if file.kind != "parquet" or file.packing:
        raise AtePctError(
            f"Cannot open {path} as Parquet. Dask needs a Parquet file or a folder of them; "
            "convert the data, or fit it in memory."
        )
    with _opened(path, ReadOptions.checked({}), notes := QuietNotes()) as source:
        assert isinstance(source, Parquet)
        for line in notes.lines:
            warn(line)
        return source.names, list(source.pieces())


@contextmanager
def _opened(path: object, options: ReadOptions, notes: Notes) -> Iterator[OpenFile]:
    try:
        with ExitStack() as stack:
            yield _source(identify(locate(path)), options, notes, stack)
    except (AtePctError, Warning, MemoryError, ImportError):
        raise
    except PermissionError as error:
        raise AtePctError(
            f"{path} may not be opened. Check its permissions, and close programs that hold it."
        ) from error
    except Exception as error:  # Each library fails on a damaged file in its own ways.
        cause = str(error).strip() or type(error).__name__
        remedy = (
            "Name its encoding with encoding=."
            if isinstance(error, UnicodeError) or "encoding" in cause or "character set" in cause
            else "If it is damaged or cut short, save or download it again."
        )
        raise AtePctError(f"{path} could not be read ({cause}). {remedy}") from error


def _source(file: File, options: ReadOptions, notes: Notes, stack: ExitStack) -> OpenFile:
    if file.kind == "text":
        options.refuse_all_but((*_GRID, "encoding", "sep"), "a text file")
        stack.enter_context(long_cells())
        return Delimited(file, options, notes)
    path = stack.enter_context(file.on_disk())
    if file.kind in ("xlsx", "xls"):
        options.refuse_all_but((*_GRID, "sheet"), "an Excel workbook")
        book = Xlsx(path, file.name, stack) if file.kind == "xlsx" else Xls(path, stack)
        return Sheet(book, file.name, options, notes)
    if file.kind == "parquet":
        options.refuse_all_but(_ANY_FORMAT, "Parquet or Feather")
        return Parquet(file.name, path, options, notes)
    if file.kind in ("feather", "feather_1", "arrow_stream"):
        options.refuse_all_but(_ANY_FORMAT, "Parquet or Feather")
        return Feather(file, path, options, notes)
    encoded = () if file.kind == "por" else ("encoding",)
    options.refuse_all_but((*_ANY_FORMAT, *encoded), f"a file of type {file.kind}")
    return Statistical(file, path, options, notes)


def _wanted(source: OpenFile, columns: object) -> list[str]:
    counts = Counter(source.names)
    wanted = list(dict.fromkeys(counts if columns is None else as_strings("columns", columns)))
    for name in (*wanted, *source.options.named_columns()):
        if name not in counts:
            raise AtePctError(
                f"There is no column {name!r} in {source.where}.{did_you_mean(name, counts)} "
                f"Its columns are: {listing(counts, limit=12)}."
            )
    for name in wanted:
        if counts[name] > 1:
            raise AtePctError(
                f"There are {counts[name]} columns named {name!r} in {source.where}. Rename them "
                "in the file, or leave that name out of columns=."
            )
    return wanted
