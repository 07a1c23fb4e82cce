"""Refusing a file that is too large, before most of it is read."""

from __future__ import annotations

import csv
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ate_pct import memory
from ate_pct.errors import AtePctError, log

LONGEST_ROW = 64_000_000  # bytes
LARGEST_WORKBOOK = 1e9  # bytes of XML, which take minutes to parse
# Bytes of memory per byte of XML, where openpyxl holds every cell or every string.
_PER_CELL_BYTE, _PER_STRING_BYTE = 8, 2


def check_room(where: str, size: float, rows: float, held: float = 0) -> None:
    """Refuse to read what will not fit in memory: `size` bytes, of which `held` are in use."""
    if not memory.fits(size - held):
        raise AtePctError(
            f"{where} has about {float(f'{rows:.2g}'):,.0f} rows, and reading the wanted columns "
            f"needs about {memory.gigabytes(size)}, but "
            f"{memory.gigabytes(memory.available() + held)} of memory is free. Read fewer columns, "
            "ask for more memory, or fit from Parquet files with Dask."
        )


def check_workbook(path: Path, name: str, *, streamed: bool = True) -> None:
    """Refuse a workbook that is too large, by the sizes that its zip archive lists."""
    with zipfile.ZipFile(path) as archive:
        sizes = {
            part.filename: part.file_size
            for part in archive.infolist()
            if not any(unread in part.filename for unread in ("/media/", "/pivotCache/", "/model/"))
        }
    size = sum(sizes.values())
    remedy = "Save the sheet as CSV, which is read far faster and in less memory."
    if size > LARGEST_WORKBOOK:
        raise AtePctError(
            f"{name} unpacks to {memory.gigabytes(size)}, and workbooks are read up to "
            f"{memory.gigabytes(LARGEST_WORKBOOK)}. {remedy}"
        )
    strings = sum(length for part, length in sizes.items() if "sharedStrings" in part)
    needed = _PER_STRING_BYTE * strings + (0 if streamed else _PER_CELL_BYTE * (size - strings))
    if not memory.fits(needed):
        cause = "its text" if streamed else "its merged cells"
        raise AtePctError(
            f"{name} needs about {memory.gigabytes(needed)} because of {cause}, but "
            f"{memory.gigabytes(memory.available())} of memory is free. {remedy}"
        )
    if streamed:
        log.info("Opening %s, which unpacks to %.0f MB", name, size / 1e6)


@contextmanager
def long_cells() -> Iterator[None]:
    """Raise the csv module's small limit on a cell for a while. It holds for the whole process."""
    before = csv.field_size_limit(max(LONGEST_ROW, csv.field_size_limit()))
    try:
        yield
    finally:
        csv.field_size_limit(before)
