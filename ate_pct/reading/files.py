"""Find a local file, unpack it and tell its format."""

from __future__ import annotations

import bz2
import gzip
import io
import lzma
import os
import re
import shutil
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import pyarrow as pa

from ate_pct.errors import AtePctError, did_you_mean, listing

FORMATS = "Stata, CSV, TSV, Excel, Parquet, Feather, SPSS or SAS"

_PACKING = {
    rb"\x1f\x8b": "gzip",
    rb"BZh\d(1AY&SY|\x17)": "bz2",
    rb"\xfd7zXZ": "xz",
    rb"\x28\xb5\x2f\xfd": "zstd",
    rb"PK(\x03\x04|\x05\x06)": "zip",
}
# A file's first bytes outrank its name: many an ".xls" export is text.
_SIGNATURES = {
    rb"<stata_dta>|[\x66-\x73][\x00-\x02]\x01\x00": "dta",
    rb"\$FL[23]": "sav",
    rb"\x00{12}\xc2\xea\x81\x60": "sas7bdat",
    rb"HEADER RECORD\*{7}LIB": "xport",
    rb"PAR1[\x00-\x1f]": "parquet",
    rb"ARROW1": "feather",
    rb"FEA1": "feather_1",
    rb"\xff\xff\xff\xff": "arrow_stream",
    rb"\xd0\xcf\x11\xe0": "xls",
}
_NEVER_TEXT = {".dta", ".sav", ".zsav", ".sas7bdat", ".xpt", ".parquet", ".feather", ".arrow"}
_FOREIGN = {".rds", ".rdata", ".rda", ".pkl", ".pickle", ".json", ".jsonl", ".ods", ".xlsb", ".h5"}


@dataclass(frozen=True)
class File:
    path: Path
    kind: str
    packing: str | None = None
    member: str = ""

    @property
    def name(self) -> str:
        return self.path.name or str(self.path)

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        """The unpacked bytes."""
        with self.path.open("rb") as packed, self.unpacked(packed) as stream:
            yield stream

    def unpacked(self, packed: IO[bytes]) -> IO[bytes]:
        if self.packing == "zip":
            with zipfile.ZipFile(packed) as archive:
                return archive.open(self.member)
        if self.packing == "zstd":
            return io.BufferedReader(pa.input_stream(packed, compression="zstd"))
        openers: dict[str, Any] = {"gzip": gzip.open, "bz2": bz2.open, "xz": lzma.open}
        return openers[self.packing](packed, "rb") if self.packing else packed

    @contextmanager
    def on_disk(self) -> Iterator[Path]:
        """A path to the unpacked bytes, for libraries that seek."""
        if self.packing is None:
            yield self.path
            return
        with tempfile.TemporaryDirectory() as folder:
            copy = Path(folder, "data")
            with self.open() as source, copy.open("wb") as target:
                shutil.copyfileobj(source, target)
            yield copy


def locate(path: object) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise AtePctError(f"Expected the path of a data file, not {type(path).__name__}.")
    given = os.fsdecode(path)
    if re.match(r"[A-Za-z][A-Za-z0-9+.-]+:[/\\]", given):
        raise AtePctError(
            f"{given!r} is a URL, and only local files are read. Download it and give its path."
        )
    found = Path(os.path.expanduser(given))
    if not given or not os.path.exists(found):
        folder = found.parent
        neighbours = os.listdir(folder) if os.path.isdir(folder) else []
        hint = did_you_mean(found.name, neighbours) or " Check the path."
        raise AtePctError(f"There is no file {given!r}.{hint}")
    if not (found.is_file() or found.is_dir()):
        raise AtePctError(f"{given!r} is a pipe or a device. Save the data to a file first.")
    return found


def identify(path: Path) -> File:
    if path.is_dir():
        return File(path, "parquet")
    with path.open("rb") as stream:
        packing = _match(_PACKING, stream.read(16))
    member, suffix = "", path.suffix.lower()
    if suffix in _FOREIGN:
        raise AtePctError(f"{path.name}: {suffix} files are not read. Save the data as {FORMATS}.")
    if packing == "zip":
        with zipfile.ZipFile(path) as archive:
            if "[Content_Types].xml" in archive.namelist():
                return File(path, "xlsx")
            member = _only_member(archive, path.name)
    if packing:
        suffix = Path(member or path.stem).suffix.lower()
    with File(path, "", packing, member).open() as unpacked:
        start = unpacked.read(64)
    if not start:
        raise AtePctError(f"{path.name} is empty. Export the data again.")
    kind = _match(_SIGNATURES, start)
    if kind is None and suffix in _NEVER_TEXT:
        raise AtePctError(
            f"{path.name} does not start as a {suffix} file does: it is damaged, or it has the "
            "wrong extension. Save or download it again, or rename it."
        )
    if _match(_PACKING, start) == "zip":
        kind = "xlsx"
    return File(path, kind or ("por" if suffix == ".por" else "text"), packing, member)


def _match(patterns: dict[bytes, str], start: bytes) -> str | None:
    return next((kind for pattern, kind in patterns.items() if re.match(pattern, start)), None)


def _only_member(archive: zipfile.ZipFile, name: str) -> str:
    members = [
        item
        for item in archive.namelist()
        if not item.endswith("/") and not Path(item).name.startswith(".")
    ]
    if len(members) != 1:
        held = f"several files ({listing(members)})" if members else "no file"
        raise AtePctError(f"{name} holds {held}. Unpack it and give the path of the data file.")
    return members[0]
