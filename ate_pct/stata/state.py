"""Everything that a command can read or change."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING

from ate_pct.arrays import BoolArray
from ate_pct.errors import Notes
from ate_pct.stata.data.dataset import Dataset, Groups
from ate_pct.stata.errors import StataError, UnsupportedError
from ate_pct.stata.folder import Folder
from ate_pct.stata.language.source import Statement
from ate_pct.stata.matrix import Matrix, Stored

if TYPE_CHECKING:
    from ate_pct.stata.estimation.estimates import StoredEstimates

Results = dict[str, Stored]


@dataclass
class Frame:
    """What belongs to one do-file or program, and ends with it."""

    locals: dict[str, str] = field(default_factory=dict)
    temporaries: list[str] = field(default_factory=list)
    scratch: TemporaryDirectory[str] | None = None
    preserved: Dataset | None = None
    returned: dict[str, Stored] = field(default_factory=dict)


@dataclass(frozen=True)
class Program:
    body: tuple[Statement, ...]
    rclass: bool


@dataclass
class PostFile:
    """A file that ``postfile`` has opened, and the rows posted to it so far."""

    path: Path
    displaced: bool  # whether it was meant for a folder that `cd` could not enter
    variables: list[tuple[str, str]]  # names and storage types
    rows: list[list[float | str]] = field(default_factory=list)


class PartialResults(dict[str, Stored]):
    """``r()`` after a command of whose results we lack some. Asking for one of those stops."""

    def __init__(
        self, command: str, known: Results | None = None, earlier: Results | None = None
    ) -> None:
        super().__init__(known or {})
        self.command = command
        self.earlier: Results = getattr(earlier, "earlier", {}) | (earlier or {})


@dataclass
class State:
    data: Dataset = field(default_factory=Dataset)
    frame: Frame = field(default_factory=Frame)
    globals: dict[str, str] = field(default_factory=dict)
    scalars: dict[str, float | str] = field(default_factory=dict)
    matrices: dict[str, Matrix] = field(default_factory=dict)
    programs: dict[str, Program] = field(default_factory=dict)
    r: dict[str, Stored] = field(default_factory=dict)
    estimates: StoredEstimates | None = None
    stored_estimates: dict[str, StoredEstimates | None] = field(default_factory=dict)
    post_files: dict[str, PostFile] = field(default_factory=dict)
    folder: Folder = field(default_factory=Folder)
    notes: Notes = field(default_factory=Notes)
    level: float = 95
    version: float = 18
    real_type: str = "float"
    abbreviate: bool = True
    return_code: int = 0
    temporaries_made: int = 0
    strict: bool = False
    passed_over: Counter[str] = field(default_factory=Counter)
    unwritten: list[str] = field(default_factory=list)
    e_withheld_by: str = ""  # the command passed over since the last estimation, if it sets e()
    execute: Callable[[str], object] = field(init=False)  # runs a command; the interpreter sets it
    last_match: re.Match[str] | None = None

    # These hold for the command that is running.
    typed: str = ""  # before its macros are expanded
    quiet: bool = False
    capturing: bool = False
    by: Groups | None = None
    within: BoolArray | None = None  # one group, for commands that `by` repeats
    undefined_globals: list[str] = field(default_factory=list)
    matches: dict[int, re.Match[str] | None] = field(default_factory=dict)  # of regexm(), by row

    def say(self, text: str = "", end: str = "\n") -> None:
        if not self.quiet:
            print(text, end=end)

    def warn(self, message: str) -> None:
        """Show a warning, even under ``quietly``. An empty message is ignored."""
        if message:
            print(f"warning: {message}")
            self.notes.warn(message)

    def remark(self, message: str) -> None:
        """A milder `warn`, for doubts about numbers that are often of no interest."""
        if message:
            print(f"note: {message}")

    def warn_once(self, message: str) -> None:
        if message not in self.notes.lines:
            self.warn(message)

    def pass_over(self, what: str, file: str = "") -> None:
        """Record, for the closing summary, a command or option that changes no number.

        `what` is a short name such as ``twoway`` or ``esttab, wide``; `file` is what it would
        have written.
        """
        if self.strict:
            raise UnsupportedError(
                199, f"`{what}` is not supported. It changes no number: only strict runs stop here."
            )
        self.passed_over[what] += 1
        if file:
            self.leave_unwritten(self.folder.path / file)

    def leave_unwritten(self, path: Path) -> None:
        self.folder.withheld.add(path)
        if str(path) not in self.unwritten:
            self.unwritten.append(str(path))

    def report_passed_over(self) -> None:
        """Print the closing summary, and start a new one."""
        if self.passed_over:
            items = (
                f"{what} ({n} times)" if n > 1 else what for what, n in self.passed_over.items()
            )
            print("\nPassed over, as no other result depends on them:", *items, sep="\n  ")
        if self.unwritten:
            print("Files that were therefore not written:", *self.unwritten, sep="\n  ")
        self.passed_over, self.unwritten = Counter(), []

    def last_estimates(self) -> StoredEstimates:
        if self.estimates is None and self.e_withheld_by:
            raise UnsupportedError(301, f"`{self.e_withheld_by}` leaves no estimates here.")
        if self.estimates is None:
            raise StataError(301, "last estimates not found. Run a regression first.")
        return self.estimates


@contextmanager
def setting(state: State, **values: object) -> Iterator[None]:
    before = {name: getattr(state, name) for name in values}
    vars(state).update(values)
    try:
        yield
    finally:
        vars(state).update(before)
