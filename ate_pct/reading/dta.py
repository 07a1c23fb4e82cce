"""The values of a Stata file, through pandas, which reads them far faster than ReadStat."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

import pandas as pd

_CHUNK_BYTES = 1 << 26


class DtaReader(pd.io.stata.StataReader):  # type: ignore[misc]
    """Gives numbers as they are stored, and text as Latin-1, which keeps its bytes."""

    def __init__(self, path: Path) -> None:
        super().__init__(path, convert_dates=False, convert_categoricals=False, compression=None)

    def _set_encoding(self) -> None:
        self._encoding = "latin-1"


def dta_chunks(path: Path, columns: list[str], rows: int) -> Iterator[pd.DataFrame]:
    """Read some rows at a time, since pandas also loads the unwanted columns of each row."""
    step = max(rows * _CHUNK_BYTES // path.stat().st_size, 1)
    with DtaReader(path) as reader:
        for _ in range(0, rows, step):
            yield reader.read(step, columns=columns)
