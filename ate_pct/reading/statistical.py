"""Stata, SPSS and SAS files. ReadStat reads all but the values of Stata's."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from ate_pct.errors import AtePctError, Notes
from ate_pct.reading.cells import without_numbers
from ate_pct.reading.decoding import Decoder
from ate_pct.reading.dta import DtaReader, dta_chunks
from ate_pct.reading.files import File
from ate_pct.reading.limits import check_room
from ate_pct.reading.options import ReadOptions
from ate_pct.reading.source import FIRST_ROWS, OpenFile

_DAY = 86_400_000
# Display format -> the day that 0 stands for, and the length of a step in ms or months.
_CALENDARS = {
    "dta": {
        r"%-?t?d.*": ("1960-01-01", _DAY, "ms"),
        r"%-?t[cC].*": ("1960-01-01", 1, "ms"),
        r"%-?tm.*": ("1960-01", 1, "M"),
        r"%-?tq.*": ("1960-01", 3, "M"),
        r"%-?th.*": ("1960-01", 6, "M"),
    },
    "spss": {r"([AEJS]?DATE|DATETIME|YMDHMS|QYR|MOYR|WKYR)[\d.]*": ("1582-10-14", 1000, "ms")},
    "sas": {
        r"(DATETIME|DATEAMPM|MDYAMPM|NLDATM\w*|DT[A-Z]+|[EB]8601D[TNZ]|IS8601D[TNZ])[\d.]*": (
            "1960-01-01",
            1000,
            "ms",
        ),
        r"(DATE|(DDMMYY|MMDDYY|YYMMDD|YYMM|MMYY|YYQR?)[BCDNPS]?|MONYY|YYMON|WEEKDAT[EX]|WORDDAT[EX]"
        r"|JULIAN|YEAR|NLDATE\w*|[EB]8601DA|IS8601DA)[\d.]*": ("1960-01-01", _DAY, "ms"),
    },
}
_FAMILIES = {"dta": "dta", "sav": "spss", "por": "spss", "sas7bdat": "sas", "xport": "sas"}


class Statistical(OpenFile):
    columns_are_writable = True

    def __init__(self, file: File, path: Path, options: ReadOptions, notes: Notes) -> None:
        self.kind, self.path, self.encoding = file.kind, path, options.encoding
        self.decoder = Decoder(file.name, notes)
        # Stata and SAS transport files record no encoding that can be trusted, and ReadStat does
        # not know Python's names for encodings. In both cases we take the bytes and decode them.
        self.as_bytes = file.kind in ("dta", "xport") or self.encoding is not None
        _, self.meta = self._readstat(metadataonly=True)
        self.rows = self.meta.number_rows or 0  # Some formats do not record it.
        self.types = self.meta.readstat_variable_types
        if not "".join(self.meta.column_names).isascii():
            self._choose_code_page([])
        names = [self._decode(name) for name in self.meta.column_names]
        self.stored_names = dict(zip(names, self.meta.column_names, strict=True))
        super().__init__(file.name, names, options, notes)

    def _readstat(self, **arguments: Any) -> tuple[Any, Any]:
        import pyreadstat

        if self.as_bytes:
            arguments["encoding"] = "ISO-8859-1"
        reader = getattr(pyreadstat, f"read_{self.kind}")
        return reader(
            str(self.path), disable_datetime_conversion=True, output_format="dict", **arguments
        )

    def _choose_code_page(self, strings: list[str]) -> None:
        """Choose the encoding from all the file's text, since one name says little of it."""
        if self.as_bytes and self.encoding is None:
            texts = [*self.meta.column_names, *self.meta.column_labels, *strings]
            texts += [text for each in self.meta.value_labels.values() for text in each.values()]
            self.decoder.choose(text.encode("latin-1") for text in texts if text)

    def _decode(self, text: str) -> str:
        if not self.as_bytes or text.isascii():
            return text
        raw = text.encode("latin-1")
        if self.encoding is None:
            return self.decoder.decode(raw)
        try:
            return raw.decode(self.encoding)
        except UnicodeError:
            raise AtePctError(
                f"{self.decoder.where} holds {raw[:40]!r}, which is not valid {self.encoding}. "
                "Give another encoding=."
            ) from None

    def _arrays(self, usecols: list[str]) -> dict[str, Any]:
        """Numbers as NumPy arrays, and text as an Arrow dictionary of labels not yet decoded."""
        if self.kind == "dta":
            chunks: list[Any] = list(dta_chunks(self.path, usecols, self.rows))
        else:
            chunks = [self._readstat(usecols=usecols)[0]]
        arrays = {}
        for name in usecols:
            pieces = [chunk.pop(name) for chunk in chunks if name in chunk]
            if self.types[name] == "string":
                arrays[name] = _labels(pieces)
            elif pieces:
                arrays[name] = _numbers(pieces)
            else:  # The file has no rows.
                arrays[name] = np.empty(0, np.int64 if self._is_whole(name) else float)
        return arrays

    def _is_whole(self, stored: str) -> bool:
        return bool(self.types[stored].startswith("int"))

    def _number_column(self, name: str, numbers: np.ndarray) -> pd.Series:
        if name not in self.options.text:
            return without_numbers(pd.Series(numbers, copy=False), self.options.missing_codes(name))
        array = pa.array(numbers, from_pandas=True)
        if self._is_whole(self.stored_names[name]):
            array = array.cast(pa.int64())
        return self.stored_column(name, array)

    def load(self, wanted: list[str]) -> dict[str, pd.Series]:
        usecols = [self.stored_names[name] for name in wanted]
        self._check_room(usecols)
        arrays = self._arrays(usecols)
        labels = {
            stored: arrays[stored].dictionary.to_pylist()
            for stored in usecols
            if self.types[stored] == "string"
        }
        self._choose_code_page([label for each in labels.values() for label in each])
        columns = {}
        for name, stored in zip(wanted, usecols, strict=True):
            array = arrays.pop(stored)
            if stored in labels:
                decoded = pa.array(map(self._decode, labels[stored]), pa.large_string())
                columns[name] = self.stored_column(name, decoded.take(array.indices))
            else:
                display = self.meta.original_variable_types.get(stored) or ""
                columns[name] = self._dated(name, self._number_column(name, array), display)
            self._keep_labels(name)
        return columns

    def _first_rows(self, usecols: list[str]) -> dict[str, Any]:
        if self.kind != "dta":
            return self._readstat(usecols=usecols, row_limit=FIRST_ROWS)[0]
        with DtaReader(self.path) as reader:
            return reader.read(FIRST_ROWS, columns=usecols).to_dict("list")

    def _check_room(self, usecols: list[str]) -> None:
        """Refuse a file that will not fit in memory.

        The file records only the longest string's width, so we take the mean from the first rows.
        """
        width = 32.0 * len(usecols)
        if texts := [name for name in usecols if self.types[name] == "string"]:
            for cells in self._first_rows(texts).values():
                letters = sum(len(cell) for cell in cells if isinstance(cell, str))
                width += 4 * letters / max(len(cells), 1)
        check_room(self.where, width * self.rows, self.rows)

    def _keep_labels(self, name: str) -> None:
        stored = self.stored_names[name]
        if label := self.meta.column_names_to_labels.get(stored):
            self.variable_labels[name] = self._decode(label)
        labels: dict[object, str] = {}
        for code, text in self.meta.variable_value_labels.get(stored, {}).items():
            if not isinstance(code, str):
                labels[int(code) if float(code).is_integer() else code] = self._decode(text)
            elif self.types[stored] == "string":  # Among numbers, .a to .z are missing by now.
                labels[self._decode(code)] = self._decode(text)
        if labels:
            self.value_labels[name] = labels

    def _dated(self, name: str, values: pd.Series, display: str) -> pd.Series:
        """The column as datetime64 if its display format makes it a date."""
        if name in (*self.options.numeric, *self.options.text):
            return values
        subject = f"Column {name!r} of {self.where}"
        if re.match(r"%-?t[wb]", display):  # As dates, these would not be evenly spaced.
            self.notes.add(f"{subject} ({display}) keeps Stata's count of weeks or business days.")
        if re.match(r"%-?tC", display):
            self.notes.add(f"{subject} ({display}) counts leap seconds, which were not taken out.")
        calendars = _CALENDARS[_FAMILIES[self.kind]]
        calendar = next((calendars[key] for key in calendars if re.fullmatch(key, display)), None)
        if calendar is None:
            return values
        origin, step, unit = calendar
        counts = values.to_numpy(float)
        known = ~np.isnan(counts)
        steps = np.floor(counts[known]) * step if self.kind == "dta" else counts[known] * step
        if (np.abs(steps) > 10_000 * (12 if unit == "M" else 366 * _DAY)).any():
            raise AtePctError(
                f"{subject} has the date format {display}, but holds numbers that are no dates. "
                f"Give numeric=[{name!r}] to read the numbers."
            )
        dates = np.full(len(counts), "NaT", dtype="datetime64[us]")
        dates[known] = np.datetime64(origin) + np.rint(steps).astype(f"timedelta64[{unit}]")
        later = counts[known & (counts != 0)]
        if (counts == 0).any() and len(later) and later.min() > np.ptp(later) + 1:
            self.notes.warn(
                f"{subject} holds 0, which as a date is {origin}, long before its other dates. If "
                f"0 stands for none or never, give na_values=['{name}=0']."
            )
        return pd.Series(dates)


def _labels(pieces: list[Any]) -> pa.DictionaryArray:
    text: list[pa.Array] = []
    for piece in pieces:
        cells = pa.array(piece, pa.large_string(), from_pandas=True)
        text += cells.chunks if isinstance(cells, pa.ChunkedArray) else [cells]
    return pa.chunked_array(text, pa.large_string()).combine_chunks().dictionary_encode()


def _numbers(pieces: list[Any]) -> np.ndarray:
    """Join the pieces: as int64 if they are whole and none is missing, and else as float64."""
    arrays = [np.asarray(each, None if isinstance(each, pd.Series) else float) for each in pieces]
    whole = all(array.dtype.kind == "i" for array in arrays)
    return np.concatenate(arrays, dtype=np.int64 if whole else float)
