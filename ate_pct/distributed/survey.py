"""The first pass: which rows drop out, and which levels the others take."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ate_pct.arrays import Factor
from ate_pct.description import Labels
from ate_pct.design.controls import categorical_controls
from ate_pct.design.request import Request
from ate_pct.design.screening import Sample, Screened, screen
from ate_pct.design.table import DataTable, stacked
from ate_pct.distributed.keys import Span, span

Columns = tuple[str, ...]

MAX_PATTERNS = 50_000


@dataclass(frozen=True)
class KeyLevels:
    """The distinct combinations of some columns, sorted; None once they pass the limit."""

    frame: pd.DataFrame | None
    limit: int

    @classmethod
    def of(cls, table: DataTable, columns: Columns, limit: int) -> KeyLevels:
        few = table.factor(columns).levels <= limit
        return cls(table.distinct(columns) if few else None, limit)

    def __add__(self, other: KeyLevels) -> KeyLevels:
        if self.frame is None or other.frame is None:
            return KeyLevels(None, self.limit)
        both = {
            name: stacked(self.frame[[name]], other.frame[[name]]).columns[name]
            for name in self.frame
        }
        return KeyLevels.of(DataTable(both, Labels()), tuple(both), self.limit)

    def factor(self, table: DataTable) -> Factor:
        """The rows of any partition in this numbering."""
        assert self.frame is not None
        columns = tuple(self.frame)
        code = {key: position for position, key in enumerate(_keys(self.frame))}
        known = np.array([code[key] for key in _keys(table.distinct(columns))], np.int32)
        return Factor(known[table.factor(columns).codes], len(code))


def _keys(frame: pd.DataFrame) -> list[tuple[Any, ...]]:
    values = frame.astype(object).where(frame.notna(), None)
    return list(values.itertuples(index=False, name=None))


@dataclass(frozen=True)
class Survey:
    rows: int
    dropped: dict[str, int]
    spans: tuple[dict[str, Span | None], ...]  # for each partition, of the groupings' columns
    patterns: KeyLevels | None = None
    groupings: dict[Columns, KeyLevels] | None = None
    categorical: dict[str, int] | None = None  # controls, and the rows in which each was one
    nonpositive: int = 0


def screened(partition: pd.DataFrame, request: Request) -> tuple[Sample, Screened | None]:
    """A partition's sample and its screened outcome, which is None if no row is left."""
    sample = Sample(DataTable.of(partition))
    rows = screen(sample, request) if len(partition) else None
    return sample, rows if sample.table.rows else None


def values_of(partition: pd.DataFrame, name: str, sample: Sample) -> Any:
    """A column's values in the sample, from the partition, since the table may hold floats."""
    values = partition[name].array
    return values if sample.table.rows == len(partition) else values[sample.mask]


def survey(request: Request, limit: int, partition: pd.DataFrame) -> Survey:
    sample, rows = screened(partition, request)
    if rows is None:
        return Survey(0, sample.dropped, ({},))
    table = sample.table
    categorical = categorical_controls(table, request)
    groupings = [effect.columns for effect in request.spec.fixed_effects]
    groupings += [*request.clusters, *((name,) for name in categorical)]
    names = {name for columns in groupings for name in columns}
    return Survey(
        table.rows,
        sample.dropped,
        ({name: span(values_of(partition, name, sample)) for name in names},),
        KeyLevels.of(table, request.treatment_columns, MAX_PATTERNS),
        {columns: KeyLevels.of(table, columns, limit) for columns in groupings},
        dict.fromkeys(categorical, table.rows),
        int(rows.nonpositive.sum()),
    )
