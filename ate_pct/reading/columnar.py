"""What Parquet and Feather share: Arrow's types, as ones that a formula can use."""

from __future__ import annotations

import json
import re
from contextlib import suppress

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ate_pct.errors import Notes
from ate_pct.reading.decoding import tidy
from ate_pct.reading.limits import check_room
from ate_pct.reading.options import ReadOptions
from ate_pct.reading.source import OpenFile

_NAMELESS_INDEX = re.compile(
    r"__(index_level_\d+|null_dask_index)__"
)  # as pandas and Dask store it


class Columnar(OpenFile):
    def __init__(self, where: str, stored: list[str], options: ReadOptions, notes: Notes) -> None:
        stored = [name for name in stored if not _NAMELESS_INDEX.fullmatch(name)]
        self.stored_name = {tidy(name): name for name in stored}
        super().__init__(where, [tidy(name) for name in stored], options, notes)

    def text_bytes(self, columns: list[str], rows: int) -> float:
        """An estimate of what these text columns unpack to."""
        raise NotImplementedError

    def check_room(self, fields: list[pa.Field], rows: int) -> None:
        bits = sum(f.type.bit_width if pa.types.is_primitive(f.type) else 32 for f in fields)
        texts = [field.name for field in fields if _is_text(field.type)]
        text = self.text_bytes(texts, rows) if texts and rows else 0
        # Arrow and pandas each hold a copy. Text is also joined, and cleared of blanks.
        check_room(self.where, 2 * rows * bits / 8 + 4 * text, rows)

    def arrow_column(self, name: str, table: pa.Table, all_categories: bool = False) -> pd.Series:
        """The table's only column. Categories that no row has stay only with `all_categories`."""
        field, chunks = table.field(0), table.column(0)
        metadata = field.metadata or {}
        if metadata.get(b"ARROW:extension:name") == b"pandas.period":
            # Arrow knows this type only once pandas has itself written or read such a file.
            frequency = json.loads(metadata[b"ARROW:extension:metadata"])["freq"]
            ordinals = chunks.fill_null(pd.NaT.value).to_numpy()
            return pd.Series(pd.PeriodIndex.from_ordinals(ordinals, freq=frequency))
        if _is_number(field.type) and name not in self.options.text:
            return self.stored_column(name, chunks)
        array = chunks.combine_chunks()
        if pa.types.is_dictionary(array.type):
            return self._categories(name, array, all_categories)
        return self.stored_column(name, _plain(array))

    def _categories(self, name: str, array: pa.DictionaryArray, keep_unused: bool) -> pd.Series:
        levels = _plain(array.dictionary)  # polars writes string views, which have no take()
        if name in (*self.options.numeric, *self.options.text):
            return self.stored_column(name, levels.take(array.indices))
        # Each label is held once, however many rows have it.
        used = pc.unique(array.indices)
        codes = pc.index_in(array.indices, used).to_numpy()
        first_rows = 1 + np.searchsorted(np.maximum.accumulate(codes), np.arange(len(used)))
        values = self.stored_column(name, levels.take(used), first_rows)
        if values.dtype.kind == "O":
            order = levels.drop_null().to_pandas()
            order = order if keep_unused else order[order.isin(values)]
            values = values.astype(pd.CategoricalDtype(order, array.type.ordered))
        return values.take(codes).reset_index(drop=True)


def range_index(schema: pa.Schema, rows: int) -> dict[str, range]:
    """A named index such as 1, 2, 3, of which pandas stores only the ends and the step.

    As in pandas, it does not count once another program has changed the number of rows.
    """
    for index in (schema.pandas_metadata or {}).get("index_columns", []):
        if isinstance(index, dict) and index["kind"] == "range" and index["name"] is not None:
            name, span = str(index["name"]), range(index["start"], index["stop"], index["step"])
            if len(span) == rows and name not in schema.names:
                return {name: span}
    return {}


def _is_number(kind: pa.DataType) -> bool:
    return pa.types.is_integer(kind) or pa.types.is_floating(kind)


def _is_text(kind: pa.DataType) -> bool:
    return str(kind).removeprefix("large_").removesuffix("_view") in ("string", "binary")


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
        return array.cast(pa.large_string())
    return array.cast(pa.float64()) if pa.types.is_null(kind) else array
