"""Running the same work on several threads."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache
from threading import Lock
from typing import Any, TypeVar

from joblib import cpu_count
from threadpoolctl import ThreadpoolController

MAX_THREADS = 8
_ROWS_FOR_THREADS = 32_768
# With fewer rows, a task is not worth a thread, or other blocks of rows keep the cores busy.
_ROWS_TO_SHARE = 300_000

_LOCK = Lock()
_LIMITS: list[Any] = []  # the one limit on BLAS, once for each holder

Item = TypeVar("Item")
Found = TypeVar("Found")
Other = TypeVar("Other")


@cache
def thread_count() -> int:
    return int(min(cpu_count(), MAX_THREADS))


def in_threads(work: Callable[[Item], Found], items: Sequence[Item]) -> Iterator[Found]:
    """The results in order. BLAS keeps to one thread meanwhile."""
    if len(items) < 2:
        yield from map(work, items)
        return
    with one_blas_thread(), ThreadPoolExecutor(thread_count()) as pool:
        yield from pool.map(work, items)


def mapped(work: Callable[[Item], Found], items: Sequence[Item], rows: int) -> Iterator[Found]:
    """Like `map`, but on several threads if the sample has the `rows` to repay them."""
    return in_threads(work, items) if rows > _ROWS_FOR_THREADS else map(work, items)


def both(first: Callable[[], Found], second: Callable[[], Other], rows: int) -> tuple[Found, Other]:
    """The results of two tasks, which run side by side if each passes over many `rows`."""
    if rows < _ROWS_TO_SHARE:
        return first(), second()
    with ThreadPoolExecutor(1) as pool:
        other = pool.submit(second)
        return first(), other.result()


def sharing_cores(rows: int) -> AbstractContextManager[object]:
    """For work that our own threads share. BLAS's idle threads would spin on the cores it needs."""
    return nullcontext() if rows < _ROWS_TO_SHARE else one_blas_thread()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """The limit is the whole process's, so only the last thread to leave may lift it."""
    with _LOCK:
        _LIMITS.append(_LIMITS[0] if _LIMITS else _pools().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _LOCK:
            limit = _LIMITS.pop()
            if not _LIMITS:
                limit.restore_original_limits()


@cache
def _pools() -> ThreadpoolController:
    return ThreadpoolController()
