"""A delimited file as columns of text, split by Stata's rules."""

from __future__ import annotations

import codecs
import csv
import re
from collections.abc import Iterator
from contextlib import closing
from itertools import zip_longest
from pathlib import Path

import pyarrow as pa
import pyarrow.csv

from ate_pct.reading.blocks import TextFile
from ate_pct.reading.column import matches
from ate_pct.reading.dialect import split_lines
from ate_pct.reading.files import File
from ate_pct.reading.limits import long_cells
from ate_pct.stata.errors import UnsupportedError, unsupported
from ate_pct.stata.language.source import stata_decoder

_BLOCK_BYTES = 1 << 22


def text_columns(
    path: Path, encoding: str, delimiter: str, quotes_span_lines: bool
) -> list[pa.Array]:
    """Every row, that of the names too. Empty lines go, and short rows end in empty cells."""
    try:
        codecs.lookup(encoding or "utf-8")
    except LookupError:
        raise UnsupportedError(198, f"encoding({encoding}) is not known.") from None
    file = TextFile(File(path, "text"), encoding or None, stata_decoder())
    with closing(file.blocks(_BLOCK_BYTES)) as blocks:
        first = next(filter(None, map(re.compile(rb"[^\n]+").search, blocks)), None)
    if not first:
        return []
    outside_quotes = re.sub(r'"[^"]*"', "", first[0].decode())
    delimiter = delimiter or max(",\t;|", key=outside_quotes.count)
    if len(delimiter) != 1:
        raise unsupported(f"The delimiter {delimiter!r}", ["one character", "tab"])
    if columns := _regular_columns(file, delimiter, outside_quotes.count(delimiter) + 1):
        return columns
    with long_cells():
        records = list(_records(file, delimiter, quotes_span_lines))
    return [pa.array(cells, pa.large_string()) for cells in zip_longest(*records, fillvalue="")]


def _regular_columns(file: TextFile, delimiter: str, fields: int) -> list[pa.Array] | None:
    """Arrow's fast reading. None unless every line is one full row, with its quotes closed."""
    if not delimiter.isascii():
        return None
    tables = []
    with closing(file.blocks(_BLOCK_BYTES)) as blocks:
        for block in blocks:
            if (table := _regular_rows(block, delimiter, fields)) is None:
                return None
            tables.append(table)
    return [column.combine_chunks() for column in pa.concat_tables(tables).columns]


def _regular_rows(block: bytes, delimiter: str, fields: int) -> pa.Table | None:
    if b'"' in block:  # Arrow passes over a stray quote, which may swallow rows.
        ends = rf"\x{ord(delimiter):02x}\n"
        field = rf'"(?:[^"\n]|"")*"|[^"{ends}][^{ends}]*|'
        if not matches(pa.array([block], pa.large_string()), rf"(?:(?:{field})[{ends}])*")[0]:
            return None
    names = [str(position) for position in range(fields)]
    try:
        return pyarrow.csv.read_csv(
            pa.BufferReader(block),
            pyarrow.csv.ReadOptions(column_names=names),
            pyarrow.csv.ParseOptions(delimiter=delimiter),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.large_string())),
        )
    except pa.ArrowInvalid:
        return None


def _records(file: TextFile, delimiter: str, quotes_span_lines: bool) -> Iterator[list[str]]:
    reader = csv.reader(split_lines(file.blocks(_BLOCK_BYTES)), delimiter=delimiter, strict=True)
    try:
        for count, record in enumerate(reader, 1):
            if reader.line_num > count and not quotes_span_lines:
                raise csv.Error("quotes span lines, so use `import delimited, bindquotes(strict)`")
            if record:
                yield record
    except csv.Error as error:
        raise UnsupportedError(5101, f"line {reader.line_num} of the file: {error}.") from error
