"""The table of commands. To add one, write a function and decorate it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, TypeVar

from ate_pct.stata.state import State

Handler = TypeVar("Handler", bound=Callable[[State, Any], None])
By = Literal["", "groups", "repeat"]


@dataclass(frozen=True)
class Command:
    spec: str
    run: Callable[[State, Any], None]
    clauses: str
    options: str
    by: By
    raw: bool


COMMANDS: dict[str, Command] = {}

# These leave r() alone in Stata. After any other, only what it stored here can be read.
KEEPING_R = """generate replace sort expand encode decode order rename label format char compress
    list display assert confirm local global macro tokenize gettoken args unab syntax marksample
    markout tempvar tempname tempfile scalar matrix matlist return ereturn estadd use save
    clear preserve restore keep drop set cd pwd mkdir erase rm cls more pause sleep beep log file
    putexcel putdocx putpdf postfile post postclose"""


def command(
    specs: str, clauses: str = "", options: str = "", *, by: By = "", raw: bool = False
) -> Callable[[Handler], Handler]:
    """Enter a function in the table.

    Parameters
    ----------
    specs
        Its names. Capitals mark the shortest abbreviation, here and in `options`.
    clauses
        Which of ``if``, ``in``, ``using`` and ``weight`` it takes.
    options
        Its options, as `parse_options` reads them. Any other is refused.
    by
        Under ``by``, the function reads the groups itself, or is run for each.
    raw
        The function gets the text after the name, rather than a parsed `Line`.
    """

    def enter(run: Handler) -> Handler:
        for spec in specs.split():
            COMMANDS[spec.lower()] = Command(spec, run, clauses, options, by, raw)
        return run

    return enter
