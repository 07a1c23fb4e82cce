"""What a stored outcome was made from, as one partition shows it."""

from __future__ import annotations

from contextlib import suppress
from functools import partial
from typing import Any

import pandas as pd

from ate_pct.design.other_columns import MOST_COLUMNS
from ate_pct.design.outcome_source import FEWEST_VALUES, Origin, mistaken_in
from ate_pct.design.request import Request
from ate_pct.distributed.source import partitions_of
from ate_pct.distributed.summing import total

_PLACES = (0.5, 0, 1, 0.75, 0.25)


def mistaken_on_dask(data: Any, request: Request) -> Origin | None:
    own = list(request.outcome_columns)
    others = [n for n, dtype in data.dtypes.items() if dtype.kind in "iuf" and n not in own]
    if len(own) != 1 or not 0 < len(others) <= MOST_COLUMNS:
        return None
    at_once = max(8, len(others) // 10)  # a partition may fit in memory only without the others
    # A filter, or an outcome that is blank in some years, may leave partitions with nothing.
    for place in _PLACES[: data.npartitions]:
        found = None
        for start in range(0, len(others), at_once):
            # Dask fuses small files, so that their number depends on the columns.
            partitions = partitions_of(data, [*own, *others[start : start + at_once]])
            partition = partitions[min(int(place * len(partitions)), len(partitions) - 1)]
            # Faults in columns that the model does not use are none of its business.
            with suppress(Exception):
                if not (
                    found := total([partition], partial(_look, request), "Checking the outcome")
                ):
                    break
                if found[0]:
                    return found[0]
        if found:
            break
    return None


def _look(request: Request, partition: pd.DataFrame) -> tuple[Origin | None] | None:
    """None if it has too few outcomes to tell."""
    enough = partition[request.outcome_columns[0]].nunique() >= FEWEST_VALUES
    return (mistaken_in(partition, request),) if enough else None
