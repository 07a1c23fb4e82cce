"""The package's one exception and one warning, and the phrasing their messages share."""

from __future__ import annotations

import difflib
import logging
import os
import sys
import warnings
from collections.abc import Iterable, Sequence
from types import FrameType

# Long work reports its stages here, at INFO.
log = logging.getLogger("ate_pct")
# Importing pyfixest sets the root logger to INFO, which would print them all unasked.
log.setLevel(log.level or logging.WARNING)


class AtePctError(ValueError):
    """A refusal. The message names the cause and the remedy."""


class AtePctWarning(UserWarning):
    """A reason to doubt a result. The same text stands in the result's ``notes``."""


def warn(message: str) -> None:
    """Issue an `AtePctWarning` that points at the caller's line, not at ours."""
    package = os.path.dirname(__file__) + os.sep
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, AtePctWarning, stacklevel=level)


class Notes:
    """The remarks gathered on the way to a result."""

    def __init__(self) -> None:
        self.lines: list[str] = []
        self.warned: set[str] = set()
        self.assumptions: list[str] = []

    def add(self, message: str) -> None:
        self.lines.append(message)

    def warn(self, message: str) -> None:
        self.add(message)
        self.warned.add(message)
        warn(message)

    def assume(self, assumption: str) -> None:
        """What the estimates rest on, in one clause. Unlike a note, it goes into tables."""
        self.assumptions.append(assumption)


class QuietNotes(Notes):
    """Notes that issue no warning: for a preliminary step whose remarks a later step repeats."""

    def warn(self, message: str) -> None:
        self.add(message)


def did_you_mean(name: object, known: Iterable[object]) -> str:
    """A sentence to append to a message, or nothing when no known name is close."""
    by_lower = {str(item).lower(): str(item) for item in known}
    close = difflib.get_close_matches(str(name).lower(), by_lower, n=1)
    return f" Did you mean {by_lower[close[0]]!r}?" if close else ""


def check_choice(option: str, value: object, choices: Sequence[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        # Suggest nothing when two choices are equally close, as HC1 and HC3 are to HC0.
        pairs = ((str(value).lower(), choice.lower()) for choice in choices)
        nearness = [difflib.SequenceMatcher(None, *pair).ratio() for pair in pairs]
        one_is_closest = nearness.count(max(nearness, default=0)) == 1
        hint = did_you_mean(value, choices) if one_is_closest else ""
        raise AtePctError(
            f"{option}={value!r} is not known.{hint} Use one of: {', '.join(map(repr, choices))}."
        )


def listing(items: Iterable[object], limit: int = 6, separator: str = ", ") -> str:
    """The first few items, and how many more there are."""
    texts = [str(item) for item in items]
    more = f" and {len(texts) - limit:,} more" if len(texts) > limit else ""
    return separator.join(texts[:limit]) + more


def counted(count: float, noun: str) -> str:
    """A number with its noun, as in '1 row' and '2,438 rows'."""
    return f"{count:,.0f} {noun}{'' if count == 1 else 's'}"
