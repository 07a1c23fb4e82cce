"""Read and write .dta files, keeping storage types, extended missing values and ``xtset``.

pandas reads the values, being the faster, and pyreadstat the types and labels. No library writes
all three, so format 118 (Stata 14 and later; ``help dta``) is written here.
"""

from __future__ import annotations

import re
import struct
from collections import defaultdict
from collections.abc import Iterator, Mapping
from itertools import accumulate
from pathlib import Path
from typing import BinaryIO

import numpy as np
import pandas as pd

from ate_pct.reading.dta import DtaReader
from ate_pct.stata.data.dataset import Dataset, PanelSetting, Variable
from ate_pct.stata.data.values import (
    DTYPES,
    FLOAT_MISSING,
    INTEGER_RANGES,
    MISSING,
    MISSING_CODES,
    MISSING_STEP,
    Values,
    from_nan,
    missing_index,
    texts,
)
from ate_pct.stata.errors import UnsupportedError
from ate_pct.stata.language.source import decode

_STORAGE = {"int8": "byte", "int16": "int", "int32": "long", "string": "str"}
_TYPE_CODES = {"double": 65526, "float": 65527, "long": 65528, "int": 65529, "byte": 65530}
_FORMATS = {"double": "%10.0g", "float": "%9.0g", "long": "%12.0g", "int": "%8.0g", "byte": "%8.0g"}
_OF_VARIABLES = {"omit": "omit", "base": "_fv_base", "doubt": "ate_pct_doubt"}  # characteristics
_LONG_STRING, _LONGEST_FIXED = 32768, 2045
_MOST_VARIABLES = 32767
_NO_VARIABLES = re.compile(rb"<stata_dta>.*<K>\0+</K>", re.DOTALL)
_HEADER_BYTES = 2**25  # holds the descriptors of the most variables that a file can have


class _KeepingMissingCodes(DtaReader):
    """Leaves the numbers that stand for ., .a and so on as they are stored."""

    def _do_convert_missing(self, data: pd.DataFrame, convert_missing: bool) -> pd.DataFrame:
        return data


def _decoded(text: str | None) -> str:
    return decode(text.encode("latin-1")) if text and not text.isascii() else text or ""


def read_dta(path: Path) -> Dataset:
    import pyreadstat

    if _NO_VARIABLES.match(_head(path, 100)):
        return Dataset(file=str(path))
    try:
        meta = pyreadstat.read_dta(
            path, metadataonly=True, user_missing=True, encoding="ISO-8859-1"
        )[1]
        with _KeepingMissingCodes(path) as reader:
            frame = reader.read()
    except (pyreadstat.ReadstatError, ValueError, struct.error) as error:
        raise UnsupportedError(
            610, f"file {path} is not a readable Stata file ({error})."
        ) from error
    data = Dataset(rows=len(frame), label=_decoded(meta.file_label), file=str(path))
    owned = characteristics(path)
    data.characteristics = declared = owned["_dta"]
    for name, (_, column) in zip(meta.column_names, frame.items(), strict=True):
        kind = meta.readstat_variable_types[name]
        storage = _STORAGE.get(kind, kind)
        data.variables[_decoded(name)] = Variable(
            texts(map(_decoded, column)) if kind == "string" else _numbers(column, storage),
            storage,
            _decoded(meta.column_names_to_labels.get(name)),
            _decoded(meta.variable_to_label.get(name)),
            meta.original_variable_types.get(name) or "",
            **{field: owned[_decoded(name)].get(key, "") for field, key in _OF_VARIABLES.items()},
        )
    for name, labels in meta.value_labels.items():
        data.value_labels[_decoded(name)] = {
            _labelled(key): _decoded(text) for key, text in labels.items()
        }
    unit, time = (
        declared.pop("_TSpanel", "") or declared.get("iis", ""),
        declared.pop("_TStvar", ""),
    )
    mantissa, _, exponent = declared.pop("_TSdelta", "1").partition("X")
    data.panel = PanelSetting(unit, time, float.fromhex(mantissa) * 2.0 ** int(exponent or "0", 16))
    return data


def _labelled(key: float | str) -> float:
    """pyreadstat gives the extended missing values as letters."""
    return MISSING_CODES[f".{key}"] if isinstance(key, str) else float(key)


def _numbers(column: pd.Series, storage: str) -> Values:
    """Past each type's range lie its missing values. Infinity and NaN count as missing too."""
    values = column.to_numpy(float)
    first, step = {"double": (MISSING, MISSING_STEP), "float": (FLOAT_MISSING, 2.0**115)}.get(
        storage
    ) or (INTEGER_RANGES[storage][1] + 1, 1)
    index = (np.maximum(values, first) - first) / step
    codes = MISSING + MISSING_STEP * np.where(np.isin(index, range(27)), index, 0)
    return np.where(values < first, from_nan(values), codes)


def _head(path: Path, size: int) -> bytes:
    with path.open("rb") as file:
        return file.read(size)


def characteristics(path: Path) -> dict[str, dict[str, str]]:
    """The file's characteristics that we use, by owner and name. pyreadstat omits them."""
    head = _head(path, _HEADER_BYTES).partition(b"</characteristics>")[0]
    width = 129 if re.match(rb"<stata_dta><header><release>1(1[89]|2)", head) else 33
    found: dict[str, dict[str, str]] = defaultdict(dict)
    for match in re.finditer(rb"(omit|_fv_base|iis|_TS[a-z]+|__xi__Vars\w+|ate_pct_\w+)\0", head):
        start, end = match.start() - width, match.start() + width
        owner = head[start : match.start()].partition(b"\0")[0]
        text = head[end : head.find(b"\0", end)]
        # An entry's length comes first, which tells it from the data of an old file.
        size, written = 2 * width + len(text) + 1, head[start - 4 : start]
        if owner == b"_dta" or written in (size.to_bytes(4, "little"), size.to_bytes(4, "big")):
            found[decode(owner)][match[1].decode()] = decode(text)
    return found


def write_dta(file: BinaryIO, data: Dataset, extra: Mapping[str, str]) -> None:
    """Write the data, with `extra` among its characteristics."""
    names, columns = list(data.variables), list(data.variables.values())
    if len(names) > _MOST_VARIABLES:
        raise UnsupportedError(900, f"`save` writes up to {_MOST_VARIABLES:,} variables.")
    order = [names.index(key) + 1 for key in data.sorted_by if data.is_sorted(data.sorted_by)]
    label = _fixed(data.label[:80], 321).rstrip(b"\0")
    head = b"<stata_dta>" + _tag(
        "header",
        _tag("release", b"118"),
        _tag("byteorder", b"LSF"),
        _tag("K", struct.pack("<H", len(names))),
        _tag("N", struct.pack("<Q", data.rows)),
        _tag("label", struct.pack("<H", len(label)), label),
        _tag("timestamp", b"\0"),
    )
    long_strings: list[bytes] = []
    raw = [_raw(column, i + 1, long_strings) for i, column in enumerate(columns)]
    sections = [
        _tag("variable_types", np.array(list(map(_type_code, columns)), "<u2").tobytes()),
        _tag("varnames", *(_fixed(name, 129) for name in names)),
        _tag("sortlist", np.array(order + [0] * (len(names) + 1 - len(order)), "<u2").tobytes()),
        _tag("formats", *(_fixed(display_format(column), 57) for column in columns)),
        _tag("value_label_names", *(_fixed(column.value_label, 129) for column in columns)),
        _tag("variable_labels", *(_fixed(column.label[:80], 321) for column in columns)),
        _tag("characteristics", *_characteristics(data, extra)),
        _tag("data", np.rec.fromarrays(raw).tobytes() if raw else b""),
        _tag("strls", *sorted(long_strings, key=lambda entry: entry[7:15][::-1])),
        _tag("value_labels", *_value_labels(data)),
        b"</stata_dta>",
    ]
    first = len(head) + len(_tag("map", bytes(14 * 8)))
    offsets = [0, len(head), *accumulate(map(len, sections), initial=first)]
    file.writelines([head, _tag("map", struct.pack("<14Q", *offsets)), *sections])


def display_format(column: Variable) -> str:
    return column.format or _FORMATS.get(column.storage) or f"%{min(max(column.width, 9), 244)}s"


def _tag(name: str, *content: bytes) -> bytes:
    return b"".join([f"<{name}>".encode(), *content, f"</{name}>".encode()])


def _fixed(text: str, width: int) -> bytes:
    return text.encode()[: width - 1].decode(errors="ignore").encode().ljust(width, b"\0")


def _type_code(column: Variable) -> int:
    if column.storage != "str":
        return _TYPE_CODES[column.storage]
    return column.width if column.width <= _LONGEST_FIXED else _LONG_STRING


def _raw(column: Variable, number: int, long_strings: list[bytes]) -> Values:
    """A column as the file holds it. Long strings go to `long_strings`."""
    values, storage = column.values, column.storage
    if storage == "str":
        encoded = [text.encode() for text in values]
        if column.width <= _LONGEST_FIXED:
            return np.array(encoded, f"S{column.width}")
        for row, text in enumerate(encoded, 1):
            header = struct.pack("<IQBI", number, row, 130, len(text) + 1)
            long_strings.append(b"GSO" + header + text + b"\0")
        return (number + (np.arange(1, len(values) + 1) << 16)).astype("<u8")
    if storage != "double":
        index = missing_index(np.maximum(values, MISSING))
        if storage == "float":
            codes = FLOAT_MISSING * (1 + index / 4096)
        else:
            codes = INTEGER_RANGES[storage][1] + 1 + index
        values = np.where(values < MISSING, values, codes)
    return values.astype(DTYPES[storage])


def _declared(panel: PanelSetting) -> dict[str, str]:
    if not panel.time:
        return {"iis": panel.unit}
    mantissa, exponent = float(panel.delta).hex().removeprefix("0x").split("p")
    return {
        "iis": panel.unit,
        "tis": panel.time,
        "_TSpanel": panel.unit,
        "_TStvar": panel.time,
        "_TSitrvl": "1",
        "_TSdelta": f"+{mantissa}X{int(exponent):+04x}",
    }


def _characteristics(data: Dataset, extra: Mapping[str, str]) -> Iterator[bytes]:
    own = {**data.characteristics, **_declared(data.panel), **extra}
    entries = [("_dta", name, text) for name, text in own.items()]
    for owner, column in data.variables.items():
        entries += [(owner, key, getattr(column, field)) for field, key in _OF_VARIABLES.items()]
    for owner, name, text in entries:
        if text:
            body = _fixed(owner, 129) + _fixed(name, 129) + text.encode() + b"\0"
            yield _tag("ch", struct.pack("<I", len(body)), body)


def _value_labels(data: Dataset) -> Iterator[bytes]:
    """The value labels to write. As in Stata, only those that a variable uses are saved."""
    used = {column.value_label for column in data.variables.values()}
    for name, labels in (item for item in data.value_labels.items() if item[0] in used):
        keys = sorted(labels)
        words = [labels[key].encode() + b"\0" for key in keys]
        *offsets, length = accumulate(map(len, words), initial=0)
        table = (
            np.array([len(keys), length, *offsets], "<i4").tobytes()
            + _raw(Variable(np.array(keys, float), "long"), 0, []).tobytes()
            + b"".join(words)
        )
        yield _tag("lbl", struct.pack("<I", len(table)), _fixed(name, 132), table)
