"""Parquet files and folders, and Feather (Arrow) files."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator
from contextlib import suppress
from copy import copy
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ate_pct.errors import AtePctError, Notes, listing
from ate_pct.reading.arrow_samples import first_batch, is_text, is_version_1, mapped, text_bytes
from ate_pct.reading.cells import convert
from ate_pct.reading.column import Column
from ate_pct.reading.decoding import tidy
from ate_pct.reading.files import File
from ate_pct.reading.limits import check_room
from ate_pct.reading.numbers import DecimalEvidence
from ate_pct.reading.options import ReadOptions
from ate_pct.reading.source import FIRST_ROWS, OpenFile

PIECE_ROWS = 1_000_000
_AT_ONCE = 40  # columns, of each of which a look at the first rows holds a page or a batch


class _Piece(NamedTuple):
    row_groups: list[int]
    # Of the whole table:
    schemas: list[pa.Schema]
    folder_keys: dict[str, list[str]]


class Columnar(OpenFile):
    def __init__(self, file: File, path: Path, options: ReadOptions, notes: Notes) -> None:
        self.kind, self.root = file.kind, path
        self.parts = _parquet_files(path, notes) if path.is_dir() else [path]
        self.stored = {part: self._schema(part).names for part in self.parts}
        self.keys = {part: _partition_keys(part, path) for part in self.parts}
        first = self.stored[self.parts[0]]
        others = {name: None for p in self.parts for name in (*self.stored[p], *self.keys[p])}
        # pandas stores a nameless index under this name.
        stored = [
            name
            for name in (*first, *(name for name in others if name not in first))
            if not re.fullmatch(r"__(index_level_\d+|null_dask_index)__", name)
        ]
        self.stored_name = {tidy(name): name for name in stored}
        super().__init__(file.name, [tidy(name) for name in stored], options, notes)
        self.piece: _Piece | None = None

    def pieces(self) -> Iterator[Columnar]:
        """Runs of a Parquet file's row groups, which get the types that the whole would."""
        import pyarrow.parquet

        schemas: list[pa.Schema] = []
        runs: list[tuple[Path, list[int]]] = []
        for part in self.parts:
            with pyarrow.parquet.ParquetFile(part) as parquet:
                if parquet.schema_arrow not in schemas:
                    schemas.append(parquet.schema_arrow)
                groups, rows = parquet.num_row_groups, max(parquet.metadata.num_rows, 1)
            step = max(round(PIECE_ROWS * groups / rows), 1)
            runs += [(part, list(range(groups)[at : at + step])) for at in range(0, groups, step)]
        keys = list(self.keys.values())
        spellings = {name: sorted({k[name] for k in keys if name in k}) for name in keys[0]}
        for part, groups in runs or [(self.parts[0], [])]:
            piece = copy(self)
            piece.parts, piece.piece = [part], _Piece(groups, schemas, spellings)
            piece.stored, piece.keys = {part: self.stored[part]}, {part: self.keys[part]}
            yield piece

    def _schema(self, part: Path) -> pa.Schema:
        import pyarrow.parquet

        if self.kind == "parquet":
            with pyarrow.parquet.ParquetFile(part) as parquet:
                return parquet.schema_arrow
        with pa.OSFile(str(part)) as stream:
            if self.kind == "arrow_stream":
                return pa.ipc.open_stream(stream).schema
            return mapped(part).schema if is_version_1(part) else pa.ipc.open_file(stream).schema

    def _rows(self, part: Path) -> int:
        import pyarrow.dataset
        import pyarrow.parquet

        if self.kind == "parquet":
            return pyarrow.parquet.read_metadata(part).num_rows
        if self.kind == "arrow_stream":  # which records no total
            with pa.OSFile(str(part)) as stream:
                first = pa.ipc.IpcReadOptions(included_fields=[0])
                return sum(map(len, pa.ipc.open_stream(stream, options=first)))
        if is_version_1(part):
            return mapped(part).num_rows
        return pyarrow.dataset.dataset(part, format="ipc").count_rows()

    def _table(self, part: Path, columns: list[str]) -> pa.Table:
        import pyarrow.feather
        import pyarrow.parquet

        with pa.OSFile(str(part)) as stream:
            if self.piece is not None:
                parquet = pyarrow.parquet.ParquetFile(stream)
                return parquet.read_row_groups(self.piece.row_groups, columns)
            if self.kind == "parquet":
                return pyarrow.parquet.ParquetFile(stream).read(columns)
            if is_version_1(part):
                return pyarrow.feather.read_table(stream, columns)
            return _batches(stream, self.kind, [self.stored[part].index(name) for name in columns])

    def load(self, wanted: list[str]) -> dict[str, pd.Series]:
        stored = [self.stored_name[name] for name in wanted]
        keys = [name for name in stored if name not in self.stored[self.parts[0]]]
        for part in self.parts:
            for name in stored:
                if name not in (self.keys if name in keys else self.stored)[part]:
                    raise AtePctError(
                        f"{part.relative_to(self.root)} in {self.where} has no column {name!r}, "
                        "which other files there have. Keep one table's files in a folder."
                    )
        inside = [name for name in stored if name not in keys]
        if self.piece is None:
            self._check_room(inside)
        tables = [self._table(part, inside) for part in self.parts]
        lengths = [table.num_rows for table in tables]
        columns = {}
        for name, stored_name in zip(wanted, stored, strict=True):
            if stored_name in keys:
                columns[name] = self._folder_key(name, lengths)
            else:
                schemas = self.piece.schemas if self.piece else []
                tables_and_types = [
                    *tables,
                    *(s.empty_table() for s in schemas if stored_name in s.names),
                ]
                columns[name] = self._column(
                    name, [t.select([stored_name]) for t in tables_and_types]
                )
        return columns

    def _folder_key(self, name: str, lengths: list[int]) -> pd.Series:
        stored = self.stored_name[name]
        others = self.piece.folder_keys.get(stored, []) if self.piece else []
        values = pa.array([*(self.keys[p][stored] for p in self.parts), *others], pa.large_string())
        cells = values.take(np.repeat(np.arange(len(values)), [*lengths, *[1] * len(others)]))
        column = Column(name, cells, np.arange(1, len(cells) + 1), self.where)
        evidence = DecimalEvidence(point_by_default=True)
        read = convert(column, self.options, evidence, self.notes)
        guessed = read.dtype.kind == "f" and name not in self.options.numeric
        if guessed and read.nunique() < len(pc.unique(cells.filter(pa.array(read.notna())))):
            # 1.1 and 1.10 are two folders.
            read = convert(column, replace(self.options, text=(name,)), evidence, self.notes)
        return read.iloc[: sum(lengths)]

    def _check_room(self, columns: list[str]) -> None:
        rows = size = 0
        texts: list[str] = []
        for part in self.parts:
            fields = [field for field in self._schema(part) if field.name in columns]
            texts += [f.name for f in fields if is_text(f.type) and f.name not in texts]
            kinds = [field.type for field in fields]
            bits = sum(kind.bit_width if pa.types.is_primitive(kind) else 32 for kind in kinds)
            rows += (length := self._rows(part))
            size += length * bits // 8
        text = text_bytes(self.kind, self.parts, texts, rows) if texts and rows else 0
        # As Arrow holds them, and as pandas does. Text is also joined, and cleared of blanks.
        check_room(self.where, 2 * size + 4 * text, rows)

    def first_numbers(self) -> pd.DataFrame:
        part, found = self.parts[len(self.parts) // 2], {}
        numeric = [
            field.name
            for field in self._schema(part)
            if pa.types.is_integer(field.type) or pa.types.is_floating(field.type)
        ]
        for start in range(0, len(numeric), _AT_ONCE):
            batch = first_batch(self.kind, part, numeric[start : start + _AT_ONCE])
            for name, column in zip(batch.schema.names, batch.columns, strict=True):
                found[tidy(name)] = np.array(column[:FIRST_ROWS])
        return pd.DataFrame(found)

    def _column(self, name: str, pieces: list[pa.Table]) -> pd.Series:
        try:
            table = pa.concat_tables(pieces, promote_options="permissive")
        except (pa.ArrowInvalid, pa.ArrowTypeError):
            types = sorted({str(piece.schema.types[0]) for piece in pieces})
            raise AtePctError(
                f"Column {name!r} has different types in the files of {self.where} "
                f"({listing(types)}). Write them all with one type."
            ) from None
        array, metadata = table.column(0).combine_chunks(), table.field(0).metadata or {}
        if metadata.get(b"ARROW:extension:name") == b"pandas.period":
            # Arrow knows this type only once pandas has itself written or read such a file.
            frequency = json.loads(metadata[b"ARROW:extension:metadata"])["freq"]
            ordinals = array.fill_null(pd.NaT.value).to_numpy()
            return pd.Series(pd.PeriodIndex.from_ordinals(ordinals, freq=frequency))
        if pa.types.is_dictionary(array.type):
            levels = _plain(array.dictionary)  # polars writes string views, which have no take()
            order = levels.drop_null().to_pandas()
            if name in (*self.options.numeric, *self.options.text):
                return self.stored_column(name, levels.take(array.indices))
            # Each label is held once, however many rows have it.
            used = pc.unique(array.indices)
            codes = pc.index_in(array.indices, used).to_numpy()
            first_rows = 1 + np.searchsorted(np.maximum.accumulate(codes), np.arange(len(used)))
            values = self.stored_column(name, levels.take(used), first_rows)
            if values.dtype.kind == "O":
                order = order if self.piece else order[order.isin(values)]
                values = values.astype(pd.CategoricalDtype(order, array.type.ordered))
            return values.take(codes).reset_index(drop=True)
        return self.stored_column(name, _plain(array))


def _batches(stream: pa.NativeFile, kind: str, fields: list[int]) -> pa.Table:
    """Copies of these columns, since a view would keep all of its batch in memory."""
    options = pa.ipc.IpcReadOptions(included_fields=fields)
    if kind == "arrow_stream":
        batches = reader = pa.ipc.open_stream(stream, options=options)
    else:
        reader = pa.ipc.open_file(stream, options=options)
        batches = map(reader.get_batch, range(reader.num_record_batches))
    copies = (
        pa.record_batch([pa.concat_arrays([each]) for each in batch.columns], schema=batch.schema)
        for batch in batches
    )
    return pa.Table.from_batches(copies, reader.schema)


def _plain(array: pa.Array) -> pa.Array:
    kind = array.type
    if pa.types.is_decimal(kind):  # By way of text, which rounds correctly.
        text = array.cast(pa.string())
        if kind.scale == 0:
            with suppress(pa.ArrowInvalid):
                return text.cast(pa.int64())
        numbers = text.cast(pa.float64())
        # Ids that could merge as floats stay decimals.
        merged = kind.precision > 15 and pc.count_distinct(numbers) != pc.count_distinct(text)
        return array if merged or (pc.max(pc.abs(numbers)).as_py() or 0) >= 2**53 else numbers
    if pa.types.is_string(kind) or pa.types.is_string_view(kind):
        try:
            return array.cast(pa.large_string())
        except pa.ArrowNotImplementedError:  # an old pyarrow casts no string views
            return pa.array(array.to_pylist(), pa.large_string())
    return array.cast(pa.float64()) if pa.types.is_null(kind) else array


def _parquet_files(folder: Path, notes: Notes) -> list[Path]:
    """In natural order, so that part.10 follows part.9. Names like _SUCCESS are bookkeeping."""
    found: list[Path] = []
    others: list[Path] = []
    for path in folder.rglob("*"):
        steps = path.relative_to(folder).parts
        if path.is_file() and not any(s.startswith(("_", ".")) and "=" not in s for s in steps):
            with path.open("rb") as stream:
                parquet = path.suffix.lower() == ".parquet" or stream.read(4) == b"PAR1"
            (found if parquet else others).append(path)
    if not found:
        raise AtePctError(
            f"{folder} is a folder with no Parquet files. Give the path of one data file."
        )
    if others:
        names = listing(sorted(path.name for path in others))
        notes.add(f"Files in {folder.name} that are not Parquet were not read: {names}.")
    return sorted(found, key=lambda path: re.sub(r"\d+", lambda n: n[0].zfill(20), str(path)))


def _partition_keys(part: Path, root: Path) -> dict[str, str]:
    """The columns that folder names such as year=2020 stand for."""
    steps = [step.partition("=") for step in part.relative_to(root).parts[:-1] if "=" in step]
    return {
        unquote(key): "" if value == "__HIVE_DEFAULT_PARTITION__" else unquote(value)
        for key, _, value in steps
    }
