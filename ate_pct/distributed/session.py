"""A Dask client and a Parquet data set for the command line."""

from __future__ import annotations

import logging
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from multiprocessing import resource_tracker
from pathlib import Path
from typing import Any

import pandas as pd

from ate_pct.errors import AtePctError, log
from ate_pct.reading.parquet import Parquet
from ate_pct.reading.reader import parquet_pieces

# By default Dask's workers hand each freed array back to the system, which slows NumPy down.
_WORKER_ENVIRON = "distributed.nanny.pre-spawn-environ"
_KEEP_FREED_MEMORY = {"MALLOC_MMAP_THRESHOLD_": 2**25, "MALLOC_TRIM_THRESHOLD_": 2**28}


@contextmanager
def parquet_on_dask(path: str | Path, scheduler: str | None = None) -> Iterator[Any]:
    """Join the cluster at `scheduler`, or start one on this machine, and open `path` there."""
    try:
        import dask
        from distributed import Client, LocalCluster
    except ImportError:
        raise AtePctError(
            "Dask is not installed. Install the extra from the package's folder with "
            "pip install '.[dask]', or run pip install 'dask[dataframe,distributed]'."
        ) from None
    if not Path(path).exists():
        raise AtePctError(f"{path} does not exist. Name a Parquet file or a folder of them.")
    data = open_parquet(path)
    with ExitStack() as stack:
        if scheduler is None:
            log.info("Starting a local Dask cluster")
            environ = dask.config.get(_WORKER_ENVIRON) | _KEEP_FREED_MEMORY
            with dask.config.set({_WORKER_ENVIRON: environ}), _interrupt_put_off():
                cluster = LocalCluster(
                    threads_per_worker=1, dashboard_address=None, silence_logs=logging.ERROR
                )
                scheduler = stack.enter_context(cluster).scheduler_address
        try:
            stack.enter_context(Client(scheduler))
        except (OSError, ValueError) as error:
            raise AtePctError(
                f"Cannot join the Dask scheduler at {scheduler}: {error}. Check the address, as "
                "in tcp://127.0.0.1:8786, and that the scheduler is running."
            ) from None
        yield data


@contextmanager
def _interrupt_put_off() -> Iterator[None]:
    """A cluster stopped while it starts prints tracebacks. Its workers inherit the block."""
    if sys.platform == "win32" or threading.current_thread() is not threading.main_thread():
        yield
        return
    resource_tracker.ensure_running()  # Started later, it would lift the block.
    caught: list[int] = []
    handler = signal.signal(signal.SIGINT, lambda number, _: caught.append(number))
    blocked = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, blocked)
        signal.signal(signal.SIGINT, handler)
    if caught:
        signal.raise_signal(signal.SIGINT)


def open_parquet(path: str | Path) -> Any:
    import dask.dataframe

    # Absolute, because workers elsewhere have their own working folder.
    names, pieces = parquet_pieces(Path(path).resolve())
    # The pieces settle their own types, as `read` would, so these stand in for them.
    meta = pd.DataFrame(columns=names, dtype=float)
    return dask.dataframe.from_map(_load, pieces, meta=meta, enforce_metadata=False)


def _load(piece: Parquet, columns: list[str] | None = None) -> pd.DataFrame:
    return pd.DataFrame(piece.load(piece.names if columns is None else columns), copy=False)
