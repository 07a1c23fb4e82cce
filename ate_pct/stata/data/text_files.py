"""A delimited file as columns of text, split by Stata's rules."""

from __future__ import annotations

import codecs
import csv
import re
from collections.abc import Iterator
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
    content = b"".join(file.blocks(_BLOCK_BYTES))
    first = re.search(rb"[^\n]+", content)
    if not first:
        return []
    outside_quotes = re.sub(r'"[^"]*"', "", first[0].decode())
    delimiter = delimiter or max(",\t;|", key=outside_quotes.count)
    if len(delimiter) != 1:
        raise unsupported(f"The delimiter {delimiter!r}", ["one character", "tab"])
    if columns := _regular_columns(content, delimiter, outside_quotes.count(delimiter) + 1):
        return columns
    with long_cells():
        records = list(_records(content, delimiter, quotes_span_lines))
    return [pa.array(cells, pa.large_string()) for cells in zip_longest(*records, fillvalue="")]


def _regular_columns(content: bytes, delimiter: str, fields: int) -> list[pa.Array] | None:
    """Arrow's fast reading. None unless every line is one full row, with its quotes closed."""
    if not delimiter.isascii():
        return None
    if b'"' in content:  # Arrow passes over a stray quote, which may swallow rows.
        ends = rf"\x{ord(delimiter):02x}\n"
        field = rf'"(?:[^"\n]|"")*"|[^"{ends}][^{ends}]*|'
        if not matches(pa.array([content], pa.large_string()), rf"(?:(?:{field})[{ends}])*")[0]:
            return None
    names = [str(position) for position in range(fields)]
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(content),
            pyarrow.csv.ReadOptions(column_names=names),
            pyarrow.csv.ParseOptions(delimiter=delimiter),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.large_string())),
        )
    except pa.ArrowInvalid:
        return None
    return [column.combine_chunks() for column in table.columns]


def _records(content: bytes, delimiter: str, quotes_span_lines: bool) -> Iterator[list[str]]:
    reader = csv.reader(split_lines([content]), delimiter=delimiter, strict=True)
    try:
        for count, record in enumerate(reader, 1):
            if reader.line_num > count and not quotes_span_lines:
                raise csv.Error("quotes span lines, so use `import delimited, bindquotes(strict)`")
            if record:
                yield record
    except csv.Error as error:
        raise UnsupportedError(5101, f"line {reader.line_num} of the file: {error}.") from error
