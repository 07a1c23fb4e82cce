"""Ids that have several spellings, which may lie in different partitions."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ate_pct.design.table import DataTable
from ate_pct.diagnostics.merged_ids import are_rounded, describe_rounding
from ate_pct.diagnostics.split_ids import (
    Twins,
    describe_twins,
    id_of,
    may_be_codes,
    stand_side_by_side,
    twins_among,
)
from ate_pct.distributed.source import partitions_of
from ate_pct.distributed.summing import total
from ate_pct.distributed.survey import MAX_PATTERNS, Levels
from ate_pct.errors import Notes

MOST_SPELLINGS = 20_000
_FOLLOWED = 20  # ids whose periods are compared
_STAGE = "Comparing the spellings of ids"


@dataclass(frozen=True)
class Spellings:
    """Those of the ids with the lowest hashes, so that partitions keep the same ids."""

    hashes: dict[Any, int]
    lacks_numbers: bool = False  # of partitions that hold no text
    rounded: bool = False

    @classmethod
    def of(cls, table: DataTable, name: str, numbers: bool = False) -> Spellings:
        if not (numbers or isinstance(table.columns[name].dtype, pd.CategoricalDtype)):
            return cls({}, True, are_rounded(table.columns[name]))
        spellings = table.distinct([name])[name].dropna().to_numpy(object)
        ids = np.array(list(map(id_of, spellings)), object)
        return cls(_lowest(spellings, pd.util.hash_array(ids, categorize=False)))

    def __add__(self, other: Spellings) -> Spellings:
        both = self.hashes | other.hashes
        kept = _lowest(np.fromiter(both, object), np.fromiter(both.values(), np.uint64))
        return Spellings(
            kept, self.lacks_numbers or other.lacks_numbers, self.rounded or other.rounded
        )


def _lowest(spellings: Any, hashes: Any) -> dict[Any, int]:
    kept = np.argsort(hashes)[:MOST_SPELLINGS]
    return dict(zip(spellings[kept], hashes[kept].tolist(), strict=True))


def warn_of_split_spellings(
    data: Any, groupings: Mapping[str, Spellings | None], notes: Notes
) -> None:
    for name, each in groupings.items():
        if each and each.rounded:
            notes.warn(describe_rounding(name))
        if each and each.hashes and each.lacks_numbers:
            each = total(partitions_of(data, [name]), partial(_all_spellings, name), _STAGE)
        if each and (twins := twins_among(list(each.hashes))):
            apart = may_be_codes(twins) and _side_by_side(data, name, list(groupings), twins)
            say = notes.add if apart else notes.warn
            say(describe_twins(name, twins, sampled=len(each.hashes) == MOST_SPELLINGS))


def _all_spellings(name: str, partition: pd.DataFrame) -> Spellings | None:
    return Spellings.of(DataTable.of(partition), name, numbers=True) if len(partition) else None


def _side_by_side(data: Any, name: str, groupings: Sequence[str], twins: Twins) -> bool:
    followed = [spelling for each in twins[:_FOLLOWED] for spelling in each]
    rows = partial(_rows_of, name, followed)
    found = total(partitions_of(data, groupings), rows, _STAGE)
    if found.frame is None:
        return False
    table = DataTable.of(found.frame)
    return stand_side_by_side(table, name, groupings, table.distinct([name])[name].tolist())


def _rows_of(name: str, spellings: Collection[Any], partition: pd.DataFrame) -> Levels | None:
    rows = partition[partition[name].isin(spellings)]
    return Levels.of(DataTable.of(rows), tuple(rows), MAX_PATTERNS) if len(rows) else None
