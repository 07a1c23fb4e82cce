"""Writing a file so that a failure leaves the old one whole."""

from __future__ import annotations

import errno
import os
import stat
import sys
import uuid
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

from ate_pct.errors import AtePctError


def write_file(path: str | os.PathLike[str], content: str | bytes) -> None:
    """Write a finished document. Text is written as UTF-8."""
    data = content.encode(errors="backslashreplace") if isinstance(content, str) else content
    try:
        write_safely(Path(os.path.expanduser(path)), lambda file: file.writelines([data]))
    except BrokenPipeError:
        raise
    except OSError as error:
        raise AtePctError(
            f"{os.fspath(path)} could not be written ({error.strerror}). Check that its folder "
            "exists, has room and may be written in, and close programs that hold the file."
        ) from error


def write_safely(path: Path, write: Callable[[BinaryIO], None]) -> None:
    """Let `write` fill a draft beside the target, then rename it. Failures raise OSError.

    A symbolic link stays, and the file behind it is replaced. A pipe, a device or the program's
    own output cannot be replaced, and is written to directly.
    """
    if is_stream(path):
        _write_stream(path, write)
        return
    target = Path(os.path.realpath(path))
    old = target.stat() if os.path.lexists(target) else None
    # Renaming needs only the folder's permission, and would replace a read-only file.
    if old is not None and not os.access(target, os.W_OK):
        raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("xb") as file:
            if old is not None:
                _copy_access(old, draft)
            write(file)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def is_stream(path: Path) -> bool:
    return path.exists() and (not path.is_file() or _open_descriptor(path) is not None)


def _open_descriptor(path: Path) -> int | None:
    """1 for /dev/stdout and 3 for /dev/fd/3, even where the shell has sent them to a file."""
    if path.parent in (Path("/dev/fd"), Path("/proc/self/fd")):
        return int(path.name)
    for descriptor in (1, 2):
        with suppress(OSError):  # the descriptor is closed
            if path.is_symlink() and os.path.samestat(path.stat(), os.fstat(descriptor)):
                return descriptor
    return None


def _write_stream(path: Path, write: Callable[[BinaryIO], None]) -> None:
    # Opening /dev/stdout anew would empty a file that the shell is appending to.
    descriptor = _open_descriptor(path)
    if descriptor == 1:
        sys.stdout.flush()
    with open(path if descriptor is None else os.dup(descriptor), "wb") as stream:
        write(stream)


def _copy_access(old: os.stat_result, draft: Path) -> None:
    """Done before any content is written, so that a private file is never open to others."""
    # Windows has no owners, only root may give a file away, and some drives keep no permissions.
    if sys.platform != "win32":
        for owner, group in ((-1, old.st_gid), (old.st_uid, -1)):
            with suppress(OSError):
                os.chown(draft, owner, group)
    with suppress(OSError):
        draft.chmod(stat.S_IMODE(old.st_mode))
