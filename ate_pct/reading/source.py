"""What every format offers the reader."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ate_pct.errors import Notes
from ate_pct.reading.cells import convert, without_numbers
from ate_pct.reading.column import (
    Column,
    among,
    byte_at,
    bytes_of,
    mask,
    matches,
    to_series,
    trimmed,
)
from ate_pct.reading.numbers import DecimalEvidence
from ate_pct.reading.options import ReadOptions

FIRST_ROWS = 1_000
_BLANK_STARTS = bytes(range(33)) + b"\xc2\xe1\xe2\xe3"  # of an empty cell, or of a space in UTF-8


class OpenFile:
    """An open file: its column names are known, and its data are not yet read."""

    columns_are_writable = False  # Those that Arrow hands to pandas are read-only.

    def __init__(self, where: str, names: list[str], options: ReadOptions, notes: Notes) -> None:
        self.where = where
        self.names = names
        self.options = options
        self.notes = notes
        self.value_labels: dict[str, dict[object, str]] = {}
        self.variable_labels: dict[str, str] = {}

    def load(self, wanted: list[str]) -> dict[str, pd.Series]:
        raise NotImplementedError

    def stored_column(
        self, name: str, array: pa.Array, rows: np.ndarray | None = None
    ) -> pd.Series:
        """A column whose type the file records. Its text stays as it is, unless it is blank."""
        codes = self.options.missing_codes(name)
        if name in self.options.text:
            array = array.cast(pa.large_string())
        if pa.types.is_integer(array.type) or pa.types.is_floating(array.type):
            return without_numbers(to_series(array), codes)
        if not pa.types.is_large_string(array.type):
            return to_series(array)
        if not codes and name not in self.options.numeric and _are_plain_labels(array):
            return to_series(array)
        rows = np.arange(1, len(array) + 1) if rows is None else rows
        column = Column(name, array, rows, self.where)
        if name in self.options.numeric:
            return convert(column, self.options, DecimalEvidence(point_by_default=True), self.notes)

        def without_blanks(cells: pa.Array) -> pa.Array:
            return replace(column, cells=trimmed(cells)).without(["", *codes]).cells

        # Labels repeat, so we look at the distinct ones, and at every row only if need be.
        distinct = pc.unique(array)
        labels = without_blanks(distinct)
        fractions = matches(pc.unique(labels).drop_null(), r"-?\d*[.,]\d+")
        if name not in self.options.text and fractions.sum() > max(len(fractions) / 2, 10):
            example = column.cite(mask(without_blanks(array).is_valid()))
            self.notes.warn(
                column.say(f"is stored as text but holds numbers ({example}). Give numeric=")
                + f"[{name!r}] to convert it, or text=[{name!r}] if these are labels."
            )
        if labels.null_count > distinct.null_count:
            array = pc.if_else(without_blanks(array).is_null(), None, array)
        return to_series(array)


def _are_plain_labels(cells: pa.Array) -> bool:
    """Whether the first bytes show that no cell is blank or a number with decimals."""
    text, firsts = bytes_of(cells), byte_at(cells, 0)
    has_marks = any((text == mark).any() for mark in b".,")
    doubtful = among(firsts, _BLANK_STARTS + b"-.,0123456789" * has_marks)
    return not (doubtful & mask(cells.is_valid())).any()
