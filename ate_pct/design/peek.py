"""A look at the data's columns, to make sense of a formula in another tool's spelling."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import pandas as pd

from ate_pct.design.source import Source, is_dask, open_source
from ate_pct.design.table import DataTable
from ate_pct.formula.habits.advice import Kind

_MANY_LEVELS = 20


class Peek:
    """Opens the data only when asked, which a sound formula seldom does."""

    def __init__(self, data: Any) -> None:
        self._data = data
        self._kinds: dict[str, Kind | None] = {}

    @cached_property
    def _source(self) -> Source:
        return open_source(self._data)

    def has(self, name: str) -> bool:
        return name in (self._data.columns if is_dask(self._data) else self._source.names)

    def kind(self, name: str) -> Kind | None:
        if name not in self._kinds:
            readable = not is_dask(self._data) and self.has(name)
            self._kinds[name] = self._read_kind(name) if readable else None
        return self._kinds[name]

    def lies_within(self, inner: str, outer: str) -> bool:
        """Whether one dummy is 1 only where the other is."""
        if not self.kind(inner) == self.kind(outer) == "binary":
            return False
        rows = self._source.select([inner, outer]).dropna()
        on = rows[outer][rows[inner] == 1]
        return bool(len(on) and (on == 1).all())

    def _read_kind(self, name: str) -> Kind:
        values = DataTable.of(self._source.select([name])).columns[name].dropna().drop_duplicates()
        labelled = isinstance(values.dtype, pd.CategoricalDtype) and values.cat.ordered
        if values.astype(object).isin([0, 1]).all() or (labelled and len(values) == 2):
            return "binary"
        return "number" if values.dtype.kind in "iuf" and len(values) > _MANY_LEVELS else "levels"
