"""CSV, TSV and their kin.

Arrow parses a file in which every line is one full row. Any other file goes through the csv
module, which is slower but can say which line is at fault.
"""

from __future__ import annotations

import csv
import re
from collections import deque
from collections.abc import Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing
from dataclasses import replace
from itertools import chain, islice
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.csv

from ate_pct.errors import AtePctError, Notes
from ate_pct.reading.blocks import TextFile
from ate_pct.reading.column import MISSING_VALUES, byte_at, mask, trimmed
from ate_pct.reading.decoding import Decoder
from ate_pct.reading.dialect import (
    find_separator,
    has_loose_quotes,
    has_row_names,
    records,
    refuse_other_content,
    split_lines,
    swallows_rows,
)
from ate_pct.reading.files import File
from ate_pct.reading.grid import Body, Grid, first_rows
from ate_pct.reading.layout import FEWEST_ROWS, SAMPLE_CELLS, SAMPLE_ROWS, FileRow
from ate_pct.reading.limits import check_room
from ate_pct.reading.numbers import is_fraction
from ate_pct.reading.options import ReadOptions

_BLOCK_BYTES = 1 << 22
_TELLING_BYTES = 30e6  # Of cells read, from which the size of the whole is projected.
_AHEAD = 2


class _Lines(NamedTuple):
    first: int  # the number of the first line
    lines: int
    text: bytes
    columns: Future[list[pa.Array] | None]


class Delimited(Grid):
    def __init__(self, file: File, options: ReadOptions, notes: Notes) -> None:
        self.file, self.text = file, TextFile(file, options.encoding, Decoder(file.name, notes))
        with closing(self.text.blocks(1 << 20)) as blocks:
            lines = split_lines(blocks)
            start = max(options.header or 0, options.first_row or 0)
            opening = _opening(lines, start)
            refuse_other_content("".join(opening), file.name)
            declared = re.fullmatch(r'"?sep=(.)"?\W*', opening[0]) if opening else None
            if declared:
                opening[0] = "\n"
            self.sep = options.sep or (declared[1] if declared else find_separator(opening))
            head = first_rows(self._rows(chain(opening, lines), 1), options)
        self.point_by_default = self.sep in ", "
        super().__init__(file.name, head, options, notes)
        self._fit_names_to_fields(opening)
        commas = any(is_fraction(cell, ",") for cell in self.layout.sample[0].cells if "," in cell)
        self.mark = options.decimal_mark or ("," if commas else ".")

    def _fit_names_to_fields(self, opening: list[str]) -> None:
        header, sample, fields = self.layout.header, self.layout.sample, self.layout.fields
        regular = [row for row in sample if len(row.cells) == fields]
        if fields == len(header.cells) + 1 and has_row_names(regular, opening):
            header = FileRow(header.number, ["", *header.cells])
        self.layout = replace(self.layout, header=header, sample=regular or sample)
        columns = self.layout.columns
        self.names, self.positions = [name for name, _ in columns], dict(columns)
        if regular and columns[-1][1] >= min(fields, len(header.cells)):
            raise AtePctError(
                f"In {self.where}, the names in {header} fill {len(header.cells)} fields, but "
                f"{regular[0]} has {fields}. Put quotes around text or numbers that hold the "
                "separator, or check sep= and header=."
            )

    def _rows(self, lines: Iterable[str], number: int) -> Iterator[FileRow]:
        taken: list[str] = []

        def recorded() -> Iterator[str]:
            for line in lines:
                taken.append(line)
                yield line

        try:
            for cells in records(recorded(), self.sep):
                if len(taken) > 1 and swallows_rows(taken, self.sep, len(cells)):
                    raise csv.Error
                yield FileRow(number, cells)
                number += len(taken)
                taken.clear()
        except csv.Error:
            raise AtePctError(
                f"In {self.file.name}, a quote opens in row {number} and does not close there, so "
                'the rows after it would be lost. Remove it, or write it twice ("") inside quotes.'
            ) from None

    def read_body(self, positions: list[int]) -> Body:
        body = self.empty_body(positions)
        floats = self._plain_floats(positions)
        if not self._fill(body, floats):
            body = self.empty_body(positions)
            self._fill(body, set())
        return body

    def _plain_floats(self, positions: list[int]) -> set[int]:
        """The columns that can be parsed as floats at once, as their first cells show."""
        as_text = {self.positions[name] for name in self.options.text}
        return {
            position
            for position in set(positions).intersection(self.layout.typed) - as_text
            if any(is_fraction(row.cell(position), self.mark) for row in self.layout.sample)
        }

    def _fill(self, body: Body, floats: set[int]) -> bool:
        """Read the rows into `body`. False if the columns `floats` must be read again as text."""
        last: deque[tuple[int, bytes]] = deque(maxlen=body.tail.maxlen)
        with closing(self._parsed_blocks(body, floats)) as blocks:
            rest = None
            for number, count, block, parsing in blocks:
                columns = parsing.result()
                if columns is not None and len(columns[0]) == count:
                    kept = self._add_block(body, columns, block, number)
                    last += _last_lines(block, number + count, kept[-(last.maxlen or 0) :])
                elif floats:
                    return False
                else:
                    rest = self._rows(split_lines(chain([block], (b.text for b in blocks))), number)
                    break
            for at, line in last:
                body.tail.extend(self._rows([line.decode()], at))
            if rest is not None:
                body.add_rows(rest, self.layout.fields)
        return True

    def _parsed_blocks(self, body: Body, floats: set[int]) -> Generator[_Lines, None, None]:
        """The body's lines. Arrow parses the next blocks while the caller works on this one."""
        ahead: deque[_Lines] = deque()
        with closing(self._blocks_that_fit(body)) as blocks, ThreadPoolExecutor(_AHEAD) as pool:
            number = 1
            for block in blocks:
                count = int(np.count_nonzero(np.frombuffer(block, np.uint8) == ord("\n")))
                if skipped := min(max(self.layout.first_row - number, 0), count):
                    block = block.split(b"\n", skipped)[-1]
                    number, count = number + skipped, count - skipped
                if count:
                    parsing = pool.submit(self._parse_block, block, body.positions, floats)
                    ahead.append(_Lines(number, count, block, parsing))
                    number += count
                if len(ahead) > _AHEAD:
                    yield ahead.popleft()
            yield from ahead

    def _blocks_that_fit(self, body: Body) -> Generator[bytes, None, None]:
        """Stops as soon as the share read so far shows that the whole will not fit in memory."""
        with closing(self.text.blocks(_BLOCK_BYTES)) as blocks:
            shares = deque([0.0], _AHEAD + 1)  # the body lacks the blocks that are being parsed
            for block in blocks:
                if body.size > _TELLING_BYTES:
                    rows, share = sum(map(len, body.numbers)), shares[0]
                    # The columns in their final types, and the rows' numbers, take as much again.
                    check_room(self.where, 2 * body.size / share, rows / share, body.size)
                shares.append(self.text.share_read)
                yield block

    def _parse_block(
        self, block: bytes, positions: list[int], floats: set[int]
    ) -> list[pa.Array] | None:
        sep, quoted = self.sep, b'"' in block
        if sep == " " or not sep.isascii() or (quoted and has_loose_quotes(block, sep)):
            return None
        names = [str(position) for position in range(self.layout.fields)]
        types = {str(at): pa.float64() if at in floats else pa.large_string() for at in positions}
        try:
            table = pyarrow.csv.read_csv(
                pa.BufferReader(block),
                pyarrow.csv.ReadOptions(
                    column_names=names, block_size=len(block) + 1, use_threads=False
                ),
                pyarrow.csv.ParseOptions(
                    delimiter=sep, newlines_in_values=quoted, ignore_empty_lines=False
                ),
                pyarrow.csv.ConvertOptions(
                    include_columns=list(types),
                    column_types=types,
                    null_values=list(MISSING_VALUES),
                    decimal_point=self.mark,
                    check_utf8=False,
                ),
            )
        except (pa.ArrowInvalid, pa.ArrowKeyError):
            return None
        return [c.chunk(0) if c.num_chunks == 1 else c.combine_chunks() for c in table.columns]

    def _add_block(
        self, body: Body, columns: list[pa.Array], block: bytes, number: int
    ) -> np.ndarray:
        """Add a block's rows to `body`, and return the numbers of those that are not blank."""
        kept = np.zeros(len(columns[0]), dtype=bool)
        for cells in sorted(columns, key=lambda cells: not pa.types.is_floating(cells.type)):
            if kept.all():
                break
            floating = pa.types.is_floating(cells.type)
            kept |= mask(cells.is_valid()) if floating else byte_at(trimmed(cells), 0) != 0
        if not kept.all():  # Such a row is blank only if the columns that we skip are too.
            lines = block.decode().split("\n")
            for index in np.flatnonzero(~kept):
                kept[index] = bool(lines[index].replace(self.sep, "").replace('""', "").strip())
            body.blank += (np.flatnonzero(~kept) + number).tolist()
            columns = [cells.filter(pa.array(kept)) for cells in columns]
        numbers = np.flatnonzero(kept) + number
        body.add_batch(columns, numbers)
        return numbers


def _opening(lines: Iterator[str], start: int) -> list[str]:
    """The lines up to `start`, and enough after it to show the separator."""
    opening, characters = list(islice(lines, start)), 0
    for count, line in enumerate(islice(lines, SAMPLE_ROWS), 1):
        opening.append(line)
        characters += len(line)
        if count >= FEWEST_ROWS and characters > 10 * SAMPLE_CELLS:
            break
    return opening


def _last_lines(block: bytes, after: int, numbers: np.ndarray) -> list[tuple[int, bytes]]:
    """The lines with these `numbers`, of a block that ends before line `after`."""
    found, wanted, end = [], set(numbers.tolist()), len(block) - 1
    for number in range(after - 1, min(wanted, default=after) - 1, -1):
        start = block.rfind(b"\n", 0, end) + 1
        if number in wanted:
            found.append((number, block[start:end]))
        end = start - 1
    return found[::-1]
