"""A Parquet file, or a folder of them, through ``pyarrow.dataset``."""

from __future__ import annotations

import re
from collections.abc import Iterator
from copy import copy
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.dataset as ds
import pyarrow.parquet as pq

from ate_pct.errors import AtePctError, Notes, listing
from ate_pct.reading.cells import convert
from ate_pct.reading.column import Column
from ate_pct.reading.columnar import Columnar, range_index
from ate_pct.reading.numbers import DecimalEvidence
from ate_pct.reading.options import ReadOptions
from ate_pct.reading.source import FIRST_ROWS

PIECE_ROWS = 1_000_000
_SAMPLED_GROUPS = 8
# These formats keep deleted and rewritten rows among their files, and a log of which ones count.
_TABLE_LOGS = {"Delta": "_delta_log", "Hudi": ".hoodie", "Iceberg": "metadata/*.metadata.json"}


class _Part(NamedTuple):
    """A file, or a run of its row groups."""

    path: Path
    schema: pa.Schema
    rows: int
    row_groups: range
    keys: dict[str, str]  # what its folders say, such as year=2020
    ranges: dict[str, range]  # a named pandas index that is stored by its ends


class Parquet(Columnar):
    def __init__(self, where: str, path: Path, options: ReadOptions, notes: Notes) -> None:
        self.root = path
        self.parts = _parts(path, _parquet_files(path, notes) if path.is_dir() else [path])
        self.is_piece = False
        # A piece keeps these two, so that its columns get the types of the whole table.
        self.schemas: list[pa.Schema] = []
        self.key_spellings: dict[str, set[str]] = {}
        stored: dict[str, None] = {}
        for part in self.parts:
            stored |= dict.fromkeys([*part.schema.names, *part.ranges, *part.keys])
            if part.schema not in self.schemas:
                self.schemas.append(part.schema)
            for name, value in part.keys.items():
                self.key_spellings.setdefault(name, set()).add(value)
        super().__init__(where, list(stored), options, notes)

    def pieces(self) -> Iterator[Parquet]:
        """Runs of row groups, each of which can be loaded by itself."""
        runs = [run for part in self.parts for run in _runs(part)]
        for run in runs or self.parts[:1]:
            piece = copy(self)
            piece.parts, piece.is_piece = [run], True
            yield piece

    def load(self, wanted: list[str]) -> dict[str, pd.Series]:
        stored, first = [self.stored_name[name] for name in wanted], self.parts[0]
        keys = [name for name in stored if name in first.keys and name not in first.schema.names]
        inside = [name for name in stored if name not in keys]
        for part in self.parts:
            in_file = {*part.schema.names, *part.ranges}
            for name in stored:
                if name not in (part.keys if name in keys else in_file):
                    raise AtePctError(
                        f"{part.path.relative_to(self.root)} in {self.where} has no column "
                        f"{name!r}, which other files there have. Keep one table's files in a "
                        "folder."
                    )
        if not self.is_piece:
            self._check_room(inside)
        tables = [_read(part, inside) for part in self.parts] if inside else []
        columns = {}
        for name, stored_name in zip(wanted, stored, strict=True):
            if stored_name in keys:
                columns[name] = self._folder_key(name)
            else:
                joined = self._joined(stored_name, tables)
                columns[name] = self.arrow_column(name, joined, self.is_piece)
        return columns

    def _joined(self, name: str, tables: list[pa.Table]) -> pa.Table:
        """One column of all the files, in a type that holds the values of each."""
        parts = [table.select([name]) for table in tables]
        if len(self.schemas) > 1:
            fields = [schema.field(name) for schema in self.schemas if name in schema.names]
            parts += [pa.schema([field]).empty_table() for field in fields]
        try:
            return pa.concat_tables(map(_with_wide_codes, parts), promote_options="permissive")
        except (pa.ArrowInvalid, pa.ArrowTypeError):
            types = sorted({str(part.schema.types[0]) for part in parts})
            raise AtePctError(
                f"Column {name!r} has different types in the files of {self.where} "
                f"({listing(types)}). Write them all with one type."
            ) from None

    def _folder_key(self, name: str) -> pd.Series:
        """The spellings in all folders decide the type, as the cells of a CSV column would."""
        stored, lengths = self.stored_name[name], [part.rows for part in self.parts]
        own = [part.keys[stored] for part in self.parts]
        others = sorted(self.key_spellings[stored].difference(own))
        values = pa.array([*own, *others], pa.large_string())
        cells = values.take(np.repeat(np.arange(len(values)), lengths + [1] * len(others)))
        column = Column(name, cells, np.arange(1, len(cells) + 1), self.where)
        evidence = DecimalEvidence(point_by_default=True)
        read = convert(column, self.options, evidence, self.notes)
        guessed = read.dtype.kind == "f" and name not in self.options.numeric
        if guessed and read.nunique() < len(pc.unique(cells.filter(pa.array(read.notna())))):
            # 1.1 and 1.10 are two folders.
            read = convert(column, replace(self.options, text=(name,)), evidence, self.notes)
        return read.iloc[: sum(lengths)]

    def _check_room(self, columns: list[str]) -> None:
        fields = [field for field in self.parts[0].schema if field.name in columns]
        self.check_room(fields, sum(part.rows for part in self.parts))

    def text_bytes(self, columns: list[str], rows: int) -> float:
        """The metadata count a repeated text only once, so some row groups are sampled too."""
        recorded, groups = 0, []
        for part in self.parts:
            metadata = pq.read_metadata(part.path)
            places = [at for at, each in enumerate(metadata.schema) if each.path in columns]
            for number in part.row_groups:
                group = metadata.row_group(number)
                recorded += sum(group.column(at).total_uncompressed_size for at in places)
                if group.num_rows:
                    groups.append((part.path, number))
        sampled = groups[:: len(groups) // _SAMPLED_GROUPS + 1]
        batches = (_first_rows(path, number, columns) for path, number in sampled)
        widths = [batch.get_total_buffer_size() / batch.num_rows for batch in batches]
        return max(recorded, rows * sum(widths) / len(widths))


def _first_rows(path: Path, row_group: int, columns: list[str]) -> pa.RecordBatch:
    with pq.ParquetFile(path, buffer_size=1 << 16, pre_buffer=False) as file:
        return next(file.iter_batches(FIRST_ROWS, [row_group], columns))


def _read(part: _Part, columns: list[str]) -> pa.Table:
    stored = [name for name in columns if name not in part.ranges]
    with pq.ParquetFile(part.path) as file:
        table = file.read_row_groups(part.row_groups, stored)
    arrays, fields = table.columns, list(table.schema)
    for name, span in part.ranges.items():
        arrays.append(pa.array(np.arange(span.start, span.stop, span.step)))
        fields.append(pa.field(name, pa.int64()))
    return pa.table(arrays, schema=pa.schema(fields))


def _with_wide_codes(column: pa.Table) -> pa.Table:
    """pandas codes a file's categories in 8 bits where it can, too few for those of all files."""
    field = column.field(0)
    if not pa.types.is_dictionary(field.type):
        return column
    wide = pa.dictionary(pa.int32(), field.type.value_type, field.type.ordered)
    return column.cast(pa.schema([field.with_type(wide)]))


def _runs(part: _Part) -> Iterator[_Part]:
    """The file in runs of about `PIECE_ROWS` rows."""
    metadata, start = pq.read_metadata(part.path), 0
    step = max(round(PIECE_ROWS * len(part.row_groups) / max(part.rows, 1)), 1)
    for first in part.row_groups[::step]:
        groups = part.row_groups[first : first + step]
        rows = sum(metadata.row_group(number).num_rows for number in groups)
        ranges = {name: span[start : start + rows] for name, span in part.ranges.items()}
        yield part._replace(rows=rows, row_groups=groups, ranges=ranges)
        start += rows


def _parts(root: Path, files: list[Path]) -> list[_Part]:
    # Keys are declared as text, or Arrow would read the folder id=007 as 7.
    folders = {folder for file in files for folder in file.relative_to(root).parts[:-1]}
    names = sorted({unquote(folder.partition("=")[0]) for folder in folders if "=" in folder})
    hive = ds.HivePartitioning(pa.schema([(name, pa.string()) for name in names]))
    dataset = ds.dataset(
        [file.as_posix() for file in files],
        format="parquet",
        schema=pa.schema([]),
        partitioning=hive,
        partition_base_dir=root.as_posix(),
    )
    parts = []
    for path, fragment in zip(files, dataset.get_fragments(), strict=True):
        schema, rows = fragment.physical_schema, fragment.metadata.num_rows
        keys = ds.get_partition_keys(fragment.partition_expression)
        in_order = sorted(keys, key=lambda name: unquote(fragment.path).rfind(f"{name}="))
        keys = {name: keys[name] or "" for name in in_order}
        groups = range(fragment.num_row_groups)
        parts.append(_Part(path, schema, rows, groups, keys, range_index(schema, rows)))
    return parts


def _parquet_files(folder: Path, notes: Notes) -> list[Path]:
    """List the files so that part.10 follows part.9. Names like _SUCCESS are bookkeeping."""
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
    _refuse_logged_tables(found)
    if others:
        names = listing(sorted(path.name for path in others))
        notes.add(f"Files in {folder.name} that are not Parquet were not read: {names}.")
    return sorted(found, key=lambda path: re.sub(r"\d+", lambda n: n[0].zfill(20), str(path)))


def _refuse_logged_tables(files: list[Path]) -> None:
    for folder in {folder for file in files for folder in file.absolute().parents}:
        for kind, log in _TABLE_LOGS.items():
            if any(folder.glob(log)):
                raise AtePctError(
                    f"{folder} is a table in {kind} format, whose files may hold deleted or "
                    "outdated rows. Export the table to plain Parquet, or load it with that "
                    "format's own library and pass the data frame."
                )
