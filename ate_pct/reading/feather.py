"""Feather files, and Arrow's files and streams."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.feather

from ate_pct.errors import Notes
from ate_pct.reading.columnar import Columnar, range_index
from ate_pct.reading.files import File
from ate_pct.reading.options import ReadOptions


class Feather(Columnar):
    def __init__(self, file: File, path: Path, options: ReadOptions, notes: Notes) -> None:
        self.kind, self.path = file.kind, path
        with pa.OSFile(str(path)) as stream:
            if self.kind == "feather_1":
                self.schema = self._mapped().schema
            elif self.kind == "arrow_stream":
                self.schema = pa.ipc.open_stream(stream).schema
            else:
                self.schema = pa.ipc.open_file(stream).schema
        self.rows = self._count_rows()
        self.index = range_index(self.schema, self.rows)
        super().__init__(file.name, [*self.schema.names, *self.index], options, notes)

    def _mapped(self) -> pa.Table:
        """Version 1 of Feather is never compressed, so this reads none of its values."""
        return pyarrow.feather.read_table(str(self.path), memory_map=True)

    def _count_rows(self) -> int:
        if self.kind == "feather":
            return ds.dataset(self.path, format="ipc").count_rows()
        return sum(map(len, self._batches(self.schema.names[:1])))

    def _batches(self, columns: list[str]) -> Iterator[pa.RecordBatch]:
        if self.kind == "feather_1":
            yield from self._mapped().select(columns).to_batches()
            return
        options = pa.ipc.IpcReadOptions(included_fields=list(map(self.schema.names.index, columns)))
        with pa.OSFile(str(self.path)) as stream:
            if self.kind == "arrow_stream":
                yield from pa.ipc.open_stream(stream, options=options)
            else:
                reader = pa.ipc.open_file(stream, options=options)
                yield from map(reader.get_batch, range(reader.num_record_batches))

    def load(self, wanted: list[str]) -> dict[str, pd.Series]:
        stored = {self.stored_name[name] for name in wanted}
        fields = [field for field in self.schema if field.name in stored]
        self.check_room(fields, self.rows)
        chunks: dict[str, list[pa.Array]] = {field.name: [] for field in fields}
        for batch in self._batches(list(chunks)) if chunks else ():
            for name, array in zip(batch.schema.names, batch.columns, strict=True):
                # A copy, since a view would keep all of its batch in memory.
                chunks[name].append(pa.concat_arrays([array]))
        columns = {}
        for name in wanted:
            stored_name = self.stored_name[name]
            if stored_name in self.index:
                span = self.index[stored_name]
                table = pa.table({name: np.arange(span.start, span.stop, span.step)})
            else:
                field = self.schema.field(stored_name)
                array = pa.chunked_array(chunks.pop(stored_name), field.type)
                table = pa.table([array], schema=pa.schema([field]))
            columns[name] = self.arrow_column(name, table)
        return columns

    def text_bytes(self, columns: list[str], rows: int) -> float:
        first = next(self._batches(columns))
        return rows * first.get_total_buffer_size() / max(first.num_rows, 1)
