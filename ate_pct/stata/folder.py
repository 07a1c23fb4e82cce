"""The working folder of a session, and the rules for touching files in it."""

from __future__ import annotations

import os
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import BinaryIO

from ate_pct.files import write_safely
from ate_pct.stata.errors import StataError, UnsupportedError
from ate_pct.stata.language.syntax import unquoted, words


@dataclass
class Folder:
    """``cd`` moves this, never the Python process."""

    moved_to: Path | None = None
    used: bool = False  # data have been read or written, or `cd` has run
    stands_for: str | None = None  # the missing folder whose `cd` was passed over
    withheld: set[Path] = field(default_factory=set)  # files of commands that were passed over

    @property
    def path(self) -> Path:
        return self.moved_to or Path.cwd()

    def resolve(self, text: str, suffix: str = "") -> Path:
        """The path that a command's file name means; `suffix` is added when it has none."""
        if len(words(text)) != 1 or not unquoted(text):
            raise StataError(198, f"invalid file name {text!r}. Quote a name that has blanks.")
        name = unquoted(text).replace("\\", "/")
        if re.match(r"\w\w+://", name):
            raise UnsupportedError(677, f"{name} is not fetched. Download it and use the copy.")
        path = self.path / os.path.expanduser(name)
        return path if path.suffix else Path(f"{path}{suffix}")

    def existing(self, text: str, suffix: str, data: bool = True) -> Path:
        path = self.resolve(text, suffix)
        if path in self.withheld:
            raise UnsupportedError(601, f"the command that writes {path} was passed over.")
        if not path.is_file():
            # On Windows and macOS Stata would find it, so `capture` must not pass it by.
            for other in path.parent.iterdir() if path.parent.is_dir() else ():
                if other.name.lower() == path.name.lower() and other.is_file():
                    raise UnsupportedError(
                        601, f"file {path} not found. Did you mean {other.name}?"
                    )
            raise StataError(601, f"file {path} not found.")
        self.used |= data
        if self.is_displaced(text):
            print(f"note: reading {path}")
        return path

    def is_displaced(self, text: str) -> bool:
        """Whether a file name was meant to be relative to the folder that we could not enter."""
        return self.stands_for is not None and not os.path.isabs(os.path.expanduser(unquoted(text)))

    def write(self, path: Path, replace: bool, content: Callable[[BinaryIO], None]) -> None:
        """Write a file under Stata's rules and error codes. A failure leaves the old one whole."""
        if path.exists() and not replace:
            raise StataError(602, f"file {path} already exists. Add `, replace` to overwrite it.")
        self.used = True
        self.withheld.discard(path)
        if path.exists() and not os.access(path, os.W_OK):
            raise StataError(608, f"file {path} is read-only.")
        try:
            write_safely(path, content)
        except OSError as error:
            raise StataError(603, f"file {path} could not be written: {error.strerror}.") from error
