"""Refusing work that cannot fit in memory, before it is allocated."""

from __future__ import annotations

import re
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

import psutil

from ate_pct.errors import AtePctError

_CGROUPS = Path("/sys/fs/cgroup")
_MEMBERSHIP = Path("/proc/self/cgroup")
# For cgroups v2 and v1: the controller, the files of limit and use, and the prefix in memory.stat.
_VERSIONS = (
    ("", "memory.max", "memory.current", ""),
    ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
)
# Work this small is never refused, so ordinary fits do not query the system.
_ALWAYS_FITS = 200e6


def available() -> float:
    """Bytes that this process can still allocate."""
    return float(max(0, min([psutil.virtual_memory().available, *_in_cgroups(), *_in_ulimits()])))


def _in_cgroups() -> Iterator[int]:
    """What our group and each one above it leave. Slurm limits the job, not the task within it."""
    for controller, limit, use, prefix in _VERSIONS:
        own = re.search(rf"(?m)^\d+:(?:\w+,)*{controller}(?:,\w+)*:/(.*)", _text(_MEMBERSHIP))
        group = PurePosixPath(own[1] if own else "")
        for folder in (_CGROUPS / controller / name for name in (group, *group.parents)):
            with suppress(ValueError):  # no such file, or no limit
                allowed = int(_text(folder / limit))
                used = int(_text(folder / use) or psutil.Process().memory_info().rss)
                # Cached files count as used, but give way.
                cache = rf"(?m)^{prefix}(?:in)?active_file (\d+)"
                cached = sum(map(int, re.findall(cache, _text(folder / "memory.stat"))))
                yield allowed - max(used - cached, 0)


def _in_ulimits() -> Iterator[int]:
    """``ulimit -v`` and ``ulimit -d``, which only Linux enforces."""
    if sys.platform == "linux":
        import resource

        held = psutil.Process().memory_info()
        for kind, used in ((resource.RLIMIT_AS, held.vms), (resource.RLIMIT_DATA, held.data)):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                yield limit - used


def _text(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""


def fits(size: float) -> bool:
    return size <= _ALWAYS_FITS or size <= available()


def require(size: float, what: str, remedy: str, error: type[AtePctError] = AtePctError) -> None:
    """Refuse `size` bytes that do not fit. `what` ends in its verb: "The leverages need"."""
    if not fits(size):
        raise error(
            f"{what} about {gigabytes(size)}, but {gigabytes(available())} of memory is free. "
            f"{remedy}"
        )


def gigabytes(size: float) -> str:
    return f"{size / 1e9:,.1f} GB"
