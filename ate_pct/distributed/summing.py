"""Summing a statistic over partitions, on the workers."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from dataclasses import fields
from functools import partial, reduce
from typing import Any, TypeVar

import dask
import pandas as pd
from tqdm.auto import tqdm

from ate_pct.errors import AtePctError, log

Statistic = TypeVar("Statistic")

_FAN_IN = 4


def total(
    partitions: Sequence[Any], statistic: Callable[[pd.DataFrame], Statistic | None], stage: str
) -> Statistic:
    """A partition with nothing to add gives None. Only the sum comes back to the client."""
    log.info(stage)
    task = dask.delayed(partial(_attempt, statistic), name="statistic")
    steps = sums = _merge([task(partition) for partition in partitions])
    while len(sums) > 1:
        sums = _merge(sums)
    result = compute(sums[0], steps, stage)
    if isinstance(result, AtePctError):
        raise result
    return result


def _attempt(statistic: Callable[[pd.DataFrame], Any], partition: pd.DataFrame) -> Any:
    if isinstance(partition, AtePctError):
        return partition
    try:
        return statistic(partition)
    except AtePctError as error:
        # As a value, since Dask would log it as a crash of the worker.
        return AtePctError(f"{error} (Found in one partition; there may be more.)")


def _merge(tasks: list[Any]) -> list[Any]:
    starts = range(0, len(tasks), _FAN_IN)
    return [dask.delayed(_sum)(*tasks[start : start + _FAN_IN]) for start in starts]


def _sum(*statistics: Any) -> Any:
    return reduce(added, statistics)


def added(first: Any, second: Any) -> Any:
    if second is None or isinstance(first, AtePctError):
        return first
    if first is None or isinstance(second, AtePctError):
        return second
    if isinstance(first, dict):
        return {key: added(first.get(key), second.get(key)) for key in first | second}
    if hasattr(first, "__add__"):
        return first + second
    names = [field.name for field in fields(first)]
    return type(first)(*(added(getattr(first, name), getattr(second, name)) for name in names))


def active_client() -> Any:
    try:
        from distributed import get_client

        return get_client()
    except (ImportError, ValueError):
        return None


def compute(result: Any, steps: list[Any], stage: str) -> Any:
    # Threads that overlap in a library's catch_warnings can leave its "ignore" on for good.
    with warnings.catch_warnings():
        return _with_progress(result, steps, stage)


def _with_progress(result: Any, steps: list[Any], stage: str) -> Any:
    bar = partial(tqdm, desc=stage, delay=2, mininterval=1, leave=False)
    if (client := active_client()) is None:
        from tqdm.dask import TqdmCallback

        with TqdmCallback(tqdm_class=bar):
            return result.compute()
    from distributed import as_completed

    final, *pending = client.compute([result, *steps], optimize_graph=False)
    finished = as_completed(pending)
    del pending  # so that Dask can forget each step once it is summed
    for _ in bar(finished, total=len(steps)):
        pass
    return final.result()
