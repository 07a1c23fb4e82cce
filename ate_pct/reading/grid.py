"""What text files and sheets share: rows of text cells become typed columns."""

from __future__ import annotations

from bisect import bisect_left
from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd
import pyarrow as pa

from ate_pct.errors import AtePctError, Notes, counted
from ate_pct.reading.cells import convert, without_numbers
from ate_pct.reading.column import STORED_NUMBER, Column, byte_at, matches, to_series, trimmed
from ate_pct.reading.layout import (
    FEWEST_ROWS,
    SAMPLE_CELLS,
    SAMPLE_ROWS,
    TOTAL,
    FileLayout,
    FileRow,
    find_footer,
    find_layout,
)
from ate_pct.reading.numbers import DecimalEvidence
from ate_pct.reading.options import ReadOptions
from ate_pct.reading.plain import as_integers, as_text
from ate_pct.reading.source import OpenFile

_BATCH_ROWS = 50_000


@dataclass
class Body:
    """The rows below the header that are not blank, in batches of text or of parsed numbers."""

    positions: list[int]
    tail: deque[FileRow]  # The last rows in full, where a footer may be.
    batches: list[list[pa.Array]] = field(default_factory=list)
    numbers: list[np.ndarray] = field(default_factory=list)
    blank: list[int] = field(default_factory=list)
    ragged: FileRow | None = None  # The first row with the wrong number of fields.
    size: int = 0  # The bytes of the batches.

    def add_batch(self, columns: list[pa.Array], numbers: np.ndarray) -> None:
        batch = [c if pa.types.is_floating(c.type) else as_integers(c) for c in columns]
        self.batches.append(batch)
        self.numbers.append(numbers)
        self.size += numbers.nbytes + sum(cells.nbytes for cells in batch)

    def add_rows(self, rows: Iterable[FileRow], fields: int | None) -> None:
        picked: list[list[str]] = [[] for _ in self.positions]
        numbers: list[int] = []

        def flush() -> None:
            columns = [pa.array(cells, pa.large_string()) for cells in picked]
            self.add_batch(columns, np.array(numbers, dtype=np.int64))
            numbers.clear()
            for gathered in picked:
                gathered.clear()

        for row in rows:
            cells, length = row.cells, len(row.cells)
            if not "".join(cells).strip():
                self.blank.append(row.number)
                continue
            if self.ragged is None and fields not in (None, length):
                self.ragged = row
            for gathered, position in zip(picked, self.positions, strict=True):
                gathered.append(cells[position] if position < length else "")
            numbers.append(row.number)
            self.tail.append(row)
            if len(numbers) == _BATCH_ROWS:
                flush()
        flush()

    def cells(self, position: int, text: bool) -> pa.ChunkedArray:
        """One column. Whole numbers go back to text if `text` is set or other cells are text."""
        index = bisect_left(self.positions, position)
        chunks = [batch[index] for batch in self.batches]
        if text or len({chunk.type for chunk in chunks}) > 1:
            chunks = list(map(as_text, chunks))
        return pa.chunked_array(chunks)


class Grid(OpenFile):
    """A subclass supplies the first rows and reads the `Body`."""

    point_by_default = False

    def __init__(self, where: str, head: list[FileRow], options: ReadOptions, notes: Notes) -> None:
        self.layout: FileLayout = find_layout(head, where, options, notes)
        columns = self.layout.columns
        super().__init__(where, [name for name, _ in columns], options, notes)
        self.positions = dict(columns)

    def read_body(self, positions: list[int]) -> Body:
        raise NotImplementedError

    def empty_body(self, positions: list[int]) -> Body:
        return Body(positions, deque(maxlen=20 + (self.options.footer or 0)))

    def load(self, wanted: list[str]) -> dict[str, pd.Series]:
        leading = self.positions[self.names[0]]
        positions = sorted({leading, *(self.positions[name] for name in wanted)})
        body = self.read_body(positions)
        rows = np.concatenate(body.numbers)
        footer = find_footer(list(body.tail), self.layout, self.where, self.options, self.notes)
        if footer is not None:
            rows = rows[rows < footer]
        if not len(rows):
            raise AtePctError(f"footer={self.options.footer} leaves no row of {self.where}.")
        if body.ragged and body.ragged.number <= rows[-1]:
            raise AtePctError(
                f"In {self.where}, {body.ragged} has {counted(len(body.ragged.cells), 'field')} "
                f"where the table has {self.layout.fields}. Put quotes around text that holds the "
                "separator and fill in lost fields, or check sep=, header= and footer=."
            )

        if gaps := [number for number in body.blank if number < rows[-1]]:
            self.notes.add(
                f"Left out {counted(len(gaps), 'empty row')} of {self.where}, from row {gaps[0]}."
            )

        typed, asked = {}, set(wanted)
        for name in dict.fromkeys([*wanted, self.names[0]]):
            cells = body.cells(self.positions[name], name in self.options.text)[: len(rows)]
            if cells.type != pa.large_string():
                if name in asked or pa.types.is_floating(cells.type):
                    values = to_series(cells)
                    typed[name] = without_numbers(values, self.options.missing_codes(name))
                continue
            column = Column(name, cells.combine_chunks(), rows, self.where)
            if name in asked:
                typed[name] = convert(column, self.options, self._evidence, self.notes)
            if name == self.names[0] and self.options.footer is None:
                self._warn_of_subtotals(column)
        if self.options.footer is None:
            self._refuse_unlabelled_total(typed, next(r for r in body.tail if r.number == rows[-1]))
        return {name: typed[name] for name in wanted}

    @cached_property
    def _evidence(self) -> DecimalEvidence:
        rows, typed = (row.tidied for row in self.layout.sample), self.layout.typed
        sample = (row[at] for row in rows for at in typed if at < len(row))
        written = [c for c in sample if ("." in c or "," in c) and c[0] != STORED_NUMBER]
        return DecimalEvidence.of(written, self.point_by_default)

    def _warn_of_subtotals(self, leading: Column) -> None:
        cells = trimmed(leading.cells)
        totals = byte_at(cells, 0) >= ord("A")
        totals[totals] = matches(cells.filter(pa.array(totals)), TOTAL)
        if totals.any():
            self.notes.warn(
                leading.say(f"has {counted(totals.sum(), 'cell')} like {leading.cite(totals)}. ")
                + "Those rows were read as data. If they are totals of other rows, remove them; "
                "if not, footer=0 says so."
            )

    def _refuse_unlabelled_total(self, typed: dict[str, pd.Series], last: FileRow) -> None:
        summed = [name for name, values in typed.items() if _ends_in_its_sum(values)]
        if len(summed) > 1 or (summed and len(last.filled) < len(self.names)):
            raise AtePctError(
                f"In {self.where}, {last} looks like a total: its {summed[0]!r} is the sum of the "
                "rows above. Give footer=1 to leave it out, or footer=0 to read it as data."
            )


def _ends_in_its_sum(values: pd.Series) -> bool:
    if values.dtype.kind not in "if":
        return False
    ending = values.iloc[-100:].to_numpy(float, na_value=np.nan)
    last = ending[-1]
    if not abs(last) > 0 or (2 * np.abs(ending[:-1][np.isfinite(ending[:-1])]) >= abs(last)).any():
        return False
    numbers = values.to_numpy(float, na_value=np.nan)
    above = numbers[:-1][np.isfinite(numbers[:-1])]
    return bool(
        np.count_nonzero(above) >= 5
        and abs(last) > 2 * np.abs(above).max()
        and np.isclose(last, above.sum(), rtol=1e-4, atol=0)
    )


def first_rows(rows: Iterable[FileRow], options: ReadOptions) -> list[FileRow]:
    """Enough rows that are not blank to see the layout."""
    start = max(options.header or 0, options.first_row or 0)
    head, beyond, cells = [], 0, 0
    for row in rows:
        if filled := len(row.filled):
            head.append(row)
            if row.number >= start:
                beyond, cells = beyond + 1, cells + filled
            if beyond == SAMPLE_ROWS or (beyond >= FEWEST_ROWS and cells > SAMPLE_CELLS):
                break
    return head
