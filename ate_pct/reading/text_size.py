"""How many bytes the text columns of Parquet and Arrow files unpack to, without reading them."""

from __future__ import annotations

import struct
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import IO

import pyarrow as pa

_SAMPLED_GROUPS, _SAMPLED_ROWS = 8, 1000
_RECORD_BATCH = 3  # among the kinds of Arrow's messages


def is_text(kind: pa.DataType) -> bool:
    return str(kind).removeprefix("large_").removesuffix("_view") in ("string", "binary")


def in_parquet(parts: list[Path], columns: list[str]) -> float:
    """The metadata counts a repeated text once, so the start of a few row groups is read too."""
    import pyarrow.parquet

    recorded, rows, groups = 0, 0, []
    for part in parts:
        metadata = pyarrow.parquet.read_metadata(part)
        rows += metadata.num_rows
        places = [at for at, each in enumerate(metadata.schema) if each.path in columns]
        for number in range(metadata.num_row_groups):
            group = metadata.row_group(number)
            recorded += sum(group.column(at).total_uncompressed_size for at in places)
            groups += [(part, number)] * bool(group.num_rows)
    widths = []
    for part, number in groups[:: len(groups) // _SAMPLED_GROUPS + 1]:
        with pyarrow.parquet.ParquetFile(part, buffer_size=1 << 20, pre_buffer=False) as parquet:
            start = next(parquet.iter_batches(_SAMPLED_ROWS, [number], columns))
            widths.append(start.nbytes / start.num_rows)
    return max(recorded, rows * sum(widths) / max(len(widths), 1))


def in_arrow(path: Path, schema: pa.Schema, columns: Collection[str]) -> int:
    """Each batch's header lists its buffers, which pyarrow shows only after unpacking them.

    The numbers of the fields are those of the format's Message.fbs and File.fbs.
    """
    size = 0
    with path.open("rb") as stream:
        for batch, body in _batches(stream):
            variadic = (count for (count,) in batch.vector(4, "<q"))
            owners = [field.name for field in schema for _ in range(_buffers(field.type, variadic))]
            for name, (offset, length) in zip(owners, batch.vector(2, "<qq"), strict=False):
                if name in columns and length and batch.place(3):  # compressed, unless it says -1
                    length = max(length, _number(stream, body + offset, "<q"))
                size += length * (name in columns)
    return size


def _buffers(kind: pa.DataType, variadic: Iterator[int]) -> int:
    kind = getattr(kind, "storage_type", kind)
    no_bitmap = str(kind).startswith(("null", "dense_union", "sparse_union", "run_end"))
    own = kind.num_buffers - no_bitmap
    if str(kind) in ("string_view", "binary_view"):
        own += next(variadic, 0)
    return own + sum(_buffers(kind.field(at).type, variadic) for at in range(kind.num_fields))


def _batches(stream: IO[bytes]) -> Iterator[tuple[_FlatTable, int]]:
    """The header of each record batch, and where its body starts."""
    at, is_file, end = 0, stream.read(6) == b"ARROW1", stream.seek(0, 2)
    if is_file:
        footer = _FlatTable(stream, end - 10 - _number(stream, end - 10, "<i"))
        at = next((offset for offset, _, _ in footer.vector(3, "<qi4xq")), end)
        end = footer.pointer
    while at + 8 < end:
        at += 4 * (_number(stream, at, "<i") == -1)
        if not (length := _number(stream, at, "<i")):
            return
        message, body = _FlatTable(stream, at + 4), at + 4 + length
        if message.number(1, "<B") == _RECORD_BATCH:
            yield _FlatTable(stream, message.place(2)), body
        at = max(body + message.number(3, "<q"), at + 8)


def _number(stream: IO[bytes], at: int, layout: str) -> int:
    stream.seek(at)
    return struct.unpack(layout, stream.read(struct.calcsize(layout)))[0]


class _FlatTable:
    """A table of FlatBuffers, found by the place of the offset that points to it."""

    def __init__(self, stream: IO[bytes], pointer: int) -> None:
        self.stream, self.pointer = stream, pointer
        self.start = pointer + _number(stream, pointer, "<I")
        self.index = self.start - _number(stream, self.start, "<i")

    def place(self, field: int) -> int:
        """0 if the field is absent."""
        listed = 4 + 2 * field < _number(self.stream, self.index, "<H")
        offset = listed and _number(self.stream, self.index + 4 + 2 * field, "<H")
        return offset and self.start + offset

    def number(self, field: int, layout: str) -> int:
        return (at := self.place(field)) and _number(self.stream, at, layout)

    def vector(self, field: int, layout: str) -> list[tuple[int, ...]]:
        if not (at := self.place(field)):
            return []
        count = _number(self.stream, at + _number(self.stream, at, "<I"), "<I")
        return list(struct.iter_unpack(layout, self.stream.read(count * struct.calcsize(layout))))
