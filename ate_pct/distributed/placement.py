"""Bringing the rows of each level into one partition, and keeping them between passes."""

from __future__ import annotations

import math
import pickle
import tempfile
from bisect import bisect_right
from collections.abc import Sequence
from contextlib import ExitStack
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any

import dask
import dask.dataframe
import numpy as np
import pandas as pd

from ate_pct.distributed.keys import Span
from ate_pct.distributed.summing import active_client, compute
from ate_pct.errors import AtePctError

PARTITION_ROWS = 1_000_000
# Up to here a task per piece beats Dask's shuffle, which goes through the disk.
_MOST_PIECES = 400


def partition_count(rows: int, partitions: int) -> int:
    return max(math.ceil(rows / PARTITION_ROWS), min(partitions, 8))


def regroup(
    partitions: Sequence[Any],
    meta: pd.DataFrame,
    keys: list[str],
    spans: Sequence[Span | None] | None,
    count: int,
) -> list[Any]:
    """About `count` partitions. `spans` are those of the first key, and None where empty."""
    if spans is not None and (sources := _neighbours(spans, count)):
        take, join = dask.delayed(_between), dask.delayed(_joined)
        return [
            join(*(take(partitions[number], keys[0], *bounds) for number in numbers))
            for bounds, numbers in sources.items()
        ]
    if active_client() and len(partitions) * count <= _MOST_PIECES:
        split = dask.delayed(partial(_split, keys, count), name="split", nout=count)
        pieces = [split(partition) for partition in partitions]
        return [dask.delayed(_joined)(*bound) for bound in zip(*pieces, strict=True)]
    frame = dask.dataframe.from_delayed(list(partitions), meta, verify_meta=False)
    return frame.shuffle(keys, npartitions=count, ignore_index=True).to_delayed()


def _neighbours(spans: Sequence[Span | None], count: int) -> dict[Span, list[int]] | None:
    """Ranges of the key and the partitions that reach into each, if the rows are in its order."""
    known = sorted((span, number) for number, span in enumerate(spans) if span)
    if any(first[1] > second[0] for (first, _), (second, _) in pairwise(known)):
        return None
    starts = sorted({span[0] for span, _ in known[:: max(len(known) // count, 1)]})
    ends = [*(start - 1 for start in starts[1:]), known[-1][0][1]]
    sources: dict[Span, list[int]] = {bounds: [] for bounds in zip(starts, ends, strict=True)}
    for span, number in known:
        first, last = (bisect_right(starts, end) - 1 for end in span)
        for at in range(first, last + 1):
            sources[starts[at], ends[at]].append(number)
    return sources


def _split(keys: list[str], count: int, partition: pd.DataFrame) -> list[pd.DataFrame]:
    hashes = pd.util.hash_pandas_object(partition[keys], index=False).to_numpy()
    target = (hashes % np.uint64(count)).astype(np.uint16)  # Sixteen bits get the radix sort.
    ends = np.cumsum(np.bincount(target, minlength=count))
    rows = np.split(np.argsort(target, kind="stable"), ends[:-1])
    return [partition.take(some).reset_index(drop=True) for some in rows]


def _between(partition: pd.DataFrame, key: str, low: int, high: int) -> pd.DataFrame:
    inside = partition[key].between(low, high)
    return partition if inside.all() else partition[inside]


def _joined(*pieces: pd.DataFrame) -> pd.DataFrame:
    filled = [piece for piece in pieces if len(piece)] or pieces[:1]
    return filled[0] if len(filled) == 1 else pd.concat(filled, ignore_index=True)


def hold(partitions: Sequence[Any], cleanup: ExitStack) -> list[Any]:
    """A cluster spills what it cannot keep. Dask's own threads do not, so they use the disk."""
    if client := active_client():
        return client.persist(list(partitions))
    parent = dask.config.get("temporary-directory", None)
    folder = cleanup.enter_context(
        tempfile.TemporaryDirectory(prefix="ate_pct-", dir=parent, ignore_cleanup_errors=True)
    )
    paths = [Path(folder, str(number)) for number in range(len(partitions))]
    saved = list(map(dask.delayed(_save), partitions, paths))
    compute(dask.delayed(len)(saved), saved, "Storing the rows")
    return list(map(dask.delayed(_load), paths))


def _save(partition: pd.DataFrame, path: Path) -> None:
    try:
        with path.open("wb") as stream:
            pickle.dump(partition, stream, protocol=5)
    except OSError as error:
        raise AtePctError(
            f"The rows could not be stored in {path.parent} ({error.strerror}). Set "
            "DASK_TEMPORARY_DIRECTORY to a folder with more room."
        ) from None


def _load(path: Path) -> pd.DataFrame:
    with path.open("rb") as stream:
        return pickle.load(stream)
