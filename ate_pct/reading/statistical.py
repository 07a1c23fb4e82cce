"""Stata, SPSS and SAS files, through ReadStat."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from ate_pct.errors import AtePctError, Notes
from ate_pct.reading.decoding import Decoder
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
    def __init__(self, file: File, path: Path, options: ReadOptions, notes: Notes) -> None:
        self.kind, self.path, self.encoding = file.kind, path, options.encoding
        self.decoder = Decoder(file.name)
        # These record no encoding that can be trusted, so we take their bytes and decode them.
        self.undeclared = file.kind in ("dta", "xport")
        _, meta = self._read(metadataonly=True)
        names = [self._decode(name) for name in meta.column_names]
        self.stored_names = dict(zip(names, meta.column_names, strict=True))
        self.decoder.judge(names)
        self.rows = meta.number_rows or 0  # Some formats do not record it.
        self.types = meta.readstat_variable_types
        super().__init__(file.name, names, options, notes)

    def _read(self, **arguments: Any) -> tuple[Any, Any]:
        import pyreadstat

        if self.undeclared or self.encoding:
            arguments["encoding"] = "ISO-8859-1" if self.undeclared else self.encoding
        reader = getattr(pyreadstat, f"read_{self.kind}")
        return reader(
            str(self.path), disable_datetime_conversion=True, output_format="dict", **arguments
        )

    def _decode(self, text: str) -> str:
        if not self.undeclared or text.isascii():
            return text
        raw = text.encode("latin-1")
        if self.encoding is None:
            return self.decoder.mend(raw.decode("utf-8", "surrogateescape"))
        try:
            return raw.decode(self.encoding)
        except UnicodeError:
            raise AtePctError(
                f"{self.decoder.where} holds {raw[:40]!r}, which is not valid {self.encoding}. "
                "Give another encoding=."
            ) from None

    def load(self, wanted: list[str]) -> dict[str, pd.Series]:
        usecols = [self.stored_names[name] for name in wanted]
        try:
            self._check_room(usecols)
            data, meta = self._read(usecols=usecols)
        except UnicodeDecodeError:
            if self.kind != "dta":
                raise
            raise AtePctError(
                f"{self.where} has a long string (strL) that is not UTF-8. Leave its column out, "
                "or convert the file with Stata's 'unicode translate'."
            ) from None
        columns, texts = {}, list(wanted)
        for name in wanted:
            stored = self.stored_names[name]
            storage = meta.readstat_variable_types[stored]
            cells = data.pop(stored, [])
            if storage == "string":
                encoded = pa.array(cells, pa.large_string(), from_pandas=True).dictionary_encode()
                labels = encoded.dictionary.to_pylist()
                if meta.variable_storage_width[stored]:  # ReadStat itself decodes a strL, as UTF-8.
                    labels = [self._decode(label) for label in labels]
                texts += labels
                array = pa.array(labels, pa.large_string()).take(encoded.indices)
                columns[name] = self.stored_column(name, array)
            else:
                array = pa.array(np.asarray(cells, dtype=float), from_pandas=True)
                whole = array.cast(pa.int64()) if storage.startswith("int") else array
                display = meta.original_variable_types.get(stored) or ""
                columns[name] = self._dated(name, self.stored_column(name, whole), display)
            self._keep_labels(name, meta, storage)
        texts += self.variable_labels.values()
        texts += [label for labels in self.value_labels.values() for label in labels.values()]
        self.decoder.judge(texts, self.notes)
        return columns

    def first_numbers(self) -> pd.DataFrame:
        names = {n: each for n, each in self.stored_names.items() if self.types[each] != "string"}
        data, _ = self._read(usecols=list(names.values()), row_limit=FIRST_ROWS)
        return pd.DataFrame({name: np.array(data[each], float) for name, each in names.items()})

    def _check_room(self, usecols: list[str]) -> None:
        """ReadStat makes an object of each cell. A string's recorded width is only its longest."""
        width = 32.0 * len(usecols)
        if texts := [name for name in usecols if self.types[name] == "string"]:
            for cells in self._read(usecols=texts, row_limit=FIRST_ROWS)[0].values():
                letters = sum(len(cell) for cell in cells if isinstance(cell, str))
                width += 4 * letters / max(len(cells), 1)
        check_room(self.where, width * self.rows, self.rows)

    def _keep_labels(self, name: str, meta: Any, storage: str) -> None:
        stored = self.stored_names[name]
        if label := meta.column_names_to_labels.get(stored):
            self.variable_labels[name] = self._decode(label)
        labels = {
            int(code) if isinstance(code, float) and code.is_integer() else code: self._decode(text)
            for code, text in meta.variable_value_labels.get(stored, {}).items()
            if storage == "string" or not isinstance(code, str)  # .a to .z are missing by now.
        }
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
