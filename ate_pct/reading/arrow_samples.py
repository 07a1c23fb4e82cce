"""A look into Parquet and Arrow files, at a cost that does not grow with them."""

from __future__ import annotations

from pathlib import Path

import pyarrow as pa

from ate_pct.reading.source import FIRST_ROWS

_SAMPLED_GROUPS = 8


def is_version_1(feather: Path) -> bool:
    with feather.open("rb") as stream:
        return stream.read(4) == b"FEA1"


def mapped(feather: Path) -> pa.Table:
    """Version 1 is never compressed, so this reads none of its values."""
    import pyarrow.feather

    return pyarrow.feather.read_table(str(feather), memory_map=True)


def first_batch(
    kind: str, part: Path, columns: list[str], group: int = 0
) -> pa.RecordBatch | pa.Table:
    """Of Parquet, the start of a row group. Arrow unpacks no less than a whole batch."""
    import pyarrow.parquet

    if is_version_1(part):
        return mapped(part).select(columns)
    with pa.OSFile(str(part)) as stream:
        if kind == "parquet":
            parquet = pyarrow.parquet.ParquetFile(stream, buffer_size=1 << 16, pre_buffer=False)
            return next(parquet.iter_batches(FIRST_ROWS, [group], columns))
        opened = pa.ipc.open_stream if kind == "arrow_stream" else pa.ipc.open_file
        fields = list(map(opened(stream).schema.names.index, columns))
        stream.seek(0)
        reader = opened(stream, options=pa.ipc.IpcReadOptions(included_fields=fields))
        return reader.read_next_batch() if kind == "arrow_stream" else reader.get_batch(0)


def is_text(kind: pa.DataType) -> bool:
    return str(kind).removeprefix("large_").removesuffix("_view") in ("string", "binary")


def text_bytes(kind: str, parts: list[Path], columns: list[str], rows: int) -> float:
    """What these columns unpack to. Parquet's metadata counts a repeated text only once."""
    import pyarrow.parquet

    recorded, groups = 0, [] if kind == "parquet" else [(parts[0], 0)]
    for part in parts if kind == "parquet" else ():
        metadata = pyarrow.parquet.read_metadata(part)
        places = [at for at, each in enumerate(metadata.schema) if each.path in columns]
        for number in range(metadata.num_row_groups):
            group = metadata.row_group(number)
            recorded += sum(group.column(at).total_uncompressed_size for at in places)
            groups += [(part, number)] * bool(group.num_rows)
    sampled = groups[:: len(groups) // _SAMPLED_GROUPS + 1]
    batches = (first_batch(kind, part, columns, number) for part, number in sampled)
    widths = [batch.get_total_buffer_size() / max(batch.num_rows, 1) for batch in batches]
    return max(recorded, rows * sum(widths) / len(widths))
