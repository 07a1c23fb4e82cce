"""What the raw lines of a text file show: its separator, its quoting, and whether it is a table."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Iterable, Iterator

from ate_pct.errors import AtePctError
from ate_pct.reading.files import FORMATS
from ate_pct.reading.layout import FileRow

_SNIFFED_CHARACTERS = 50_000


def split_lines(blocks: Iterable[bytes]) -> Iterator[str]:
    for block in blocks:
        yield from map(bytes.decode, io.BytesIO(block))


def records(lines: Iterable[str], sep: str, strict: bool = False) -> Iterator[list[str]]:
    if sep == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    return csv.reader(lines, delimiter=sep, skipinitialspace=True, strict=strict)


def has_loose_quotes(block: bytes, sep: str) -> bool:
    """Arrow takes a quote after a space for text, and lets the last one stay open."""
    last = block[block.rfind(b"\n", 0, -1) + 1 :]
    padded = b' "' in block and re.search(rf'(?m)(?:^|{re.escape(sep)}) +"'.encode(), block)
    return bool(padded) or last.count(b'"') % 2 == 1


def swallows_rows(lines: list[str], sep: str, fields: int) -> bool:
    """Whether a record of several lines is a stray quote, and not text with line breaks."""
    try:
        next(records(lines, sep, strict=True))
    except csv.Error:
        return True
    return fields > 1 and all(line.count(sep) >= fields - 1 for line in lines)


def has_row_names(rows: list[FileRow], opening: list[str]) -> bool:
    """R's write.table starts each row with a quoted name, for which the header has no field."""
    lines = [opening[row.number - 1] for row in rows if row.number <= len(opening)]
    return (
        all(line.startswith('"') for line in lines)
        and len({row.cells[0] for row in rows}) == len(rows)
        and any(row.cells[-1] for row in rows)
    )


def refuse_other_content(text: str, name: str) -> None:
    if len(re.findall(r"[\x01-\x08\x0e-\x19]", text)) > max(len(text) / 100, 1):
        raise AtePctError(f"{name} is not a table in a known format. Save the data as {FORMATS}.")
    if text.startswith("version https://git-lfs"):
        raise AtePctError(f"{name} is a Git LFS pointer, not the data. Run 'git lfs pull'.")
    if re.match(r'(?i)\s*(?:<[!?]|<html|<table|\[?\s*\{\s*")', text):
        raise AtePctError(f"{name} holds HTML, XML or JSON. Save the data as {FORMATS}.")


def find_separator(lines: list[str]) -> str:
    """The field separator. A file with one column has none, and gets a comma."""
    import clevercsv  # slow to import, and only text files need it

    # The last lines, since a title stands first. Of long lines, a few are enough.
    count = max(_SNIFFED_CHARACTERS // max(map(len, lines), default=1), 2)
    sample = "".join(lines[-count:])
    dialect = clevercsv.Detector().detect(sample, delimiters="\t;,| ")
    return (dialect and dialect.delimiter) or ","
