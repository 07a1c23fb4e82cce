"""The numbers in a file's first rows, at a cost that does not grow with the file."""

from __future__ import annotations

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from ate_pct.reading.column import STORED_NUMBER
from ate_pct.reading.columnar import Columnar, _is_version_1, _mapped
from ate_pct.reading.grid import Grid
from ate_pct.reading.options import ReadOptions
from ate_pct.reading.reader import _opened, _Unspoken
from ate_pct.reading.source import OpenFile
from ate_pct.reading.statistical import Statistical

_ROWS = 1_000
_AT_ONCE = 40  # columns, of each of which Arrow holds a page or a batch


def first_numbers(path: str | os.PathLike[str], **options: Any) -> pd.DataFrame:
    """A clue, not data: they pass none of the reader's checks."""
    with _opened(path, ReadOptions.checked(options), _Unspoken()) as source:
        return _of_file(source)


def _of_file(source: OpenFile) -> pd.DataFrame:
    if isinstance(source, Grid):
        return _of_cells(source)
    if isinstance(source, Statistical):
        data = source._read(row_limit=_ROWS)[0]
        return pd.DataFrame({name: data[stored] for name, stored in source.stored_names.items()})
    assert isinstance(source, Columnar)
    names = {stored: name for name, stored in source.stored_name.items()}
    return pd.DataFrame(dict(_of_arrow(source))).rename(columns=names)


def _of_cells(source: Grid) -> pd.DataFrame:
    rows, typed = source.layout.sample, set(source.layout.typed)
    return pd.DataFrame(
        {
            name: pd.to_numeric([_digits(row.cell(at)) for row in rows], errors="coerce")
            for name, at in source.positions.items()
            if at in typed
        }
    )


def _digits(cell: str) -> str:
    """With the later of a point and a comma as the decimal mark."""
    thousands = "." if cell.rfind(",") > cell.rfind(".") else ","
    return cell.removeprefix(STORED_NUMBER).replace(thousands, "").replace(",", ".")


def _of_arrow(source: Columnar) -> Iterator[tuple[str, pd.Series]]:
    part = source.parts[len(source.parts) // 2]
    schema = source._schema(part)
    numeric = [
        field.name
        for field in schema
        if pa.types.is_integer(field.type) or pa.types.is_floating(field.type)
    ]
    for start in range(0, len(numeric), _AT_ONCE):
        batch = _first_batch(source, part, numeric[start : start + _AT_ONCE])
        yield from batch.slice(0, _ROWS).to_pandas(ignore_metadata=True).copy().items()


def _first_batch(source: Columnar, part: Path, columns: list[str]) -> pa.RecordBatch | pa.Table:
    import pyarrow.parquet

    if _is_version_1(part):
        return _mapped(part).select(columns)
    with pa.OSFile(str(part)) as stream:
        if source.kind == "parquet":
            parquet = pyarrow.parquet.ParquetFile(stream, buffer_size=1 << 16, pre_buffer=False)
            return next(parquet.iter_batches(_ROWS, columns=columns))
        options = pa.ipc.IpcReadOptions(
            included_fields=list(map(source.stored[part].index, columns))
        )
        if source.kind == "arrow_stream":
            return pa.ipc.open_stream(stream, options=options).read_next_batch()
        return pa.ipc.open_file(stream, options=options).get_batch(0)
