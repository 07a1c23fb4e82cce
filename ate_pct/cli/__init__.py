"""The ``ate-pct`` command."""

from __future__ import annotations

import sys
from collections.abc import Sequence

from ate_pct.cli import commands, console, do
from ate_pct.cli.arguments import UsageError, in_flags, parse_arguments
from ate_pct.errors import AtePctError

__all__ = ["main"]

_COMMANDS = {"fit": commands.run_fit, "do": do.run, "demo": commands.run_demo}


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command line, and return its exit status."""
    console.tolerate_any_encoding()
    debug = False
    words = list(sys.argv[1:] if argv is None else argv)
    try:
        if words[:1] == ["replicate"]:
            # It has its own flags and exit statuses, and its imports would slow the others.
            from ate_pct.cli import replicate

            debug = "--debug" in words
            return replicate.main(words[1:])
        arguments = parse_arguments(words)
        if arguments is not None:
            debug = arguments.debug
            for flag in arguments.overridden:
                console.say(f"note: {flag} takes one value, and only the last counts.")
            # A do-file's messages speak of Stata's options, which are not our flags.
            with console.Remarks(str if arguments.command == "do" else in_flags) as remarks:
                _COMMANDS[arguments.command](arguments, remarks)
        sys.stdout.flush()
    except BrokenPipeError:
        console.abandon_stdout()
        return 141
    except KeyboardInterrupt:
        console.say("ate-pct: interrupted")
        return 130
    except Exception as error:
        if debug:
            raise
        console.say(f"ate-pct: error: {_explain(error)}")
        return 2 if isinstance(error, UsageError) else 1
    return 0


def _explain(error: Exception) -> str:
    if isinstance(error, AtePctError | OSError):
        return str(error)
    if isinstance(error, MemoryError):
        return "Out of memory. Use fewer rows or columns, or fit a Parquet file with --dask."
    return (
        f"Unexpected {type(error).__name__}: {error}. This is a bug; --debug shows where it arose."
    )
