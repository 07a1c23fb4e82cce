"""The ``ate-pct`` command."""

from __future__ import annotations

import sys
from collections.abc import Sequence

from ate_pct.cli import console, do
from ate_pct.cli.arguments import UsageError, in_flags, parse_arguments
from ate_pct.errors import AtePctError

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command line, and return its exit status."""
    console.tolerate_any_encoding()
    words = list(sys.argv[1:] if argv is None else argv)
    try:
        status = _run(words)
        sys.stdout.flush()
    except BrokenPipeError:
        console.abandon_stdout()
        return 141
    except KeyboardInterrupt:
        console.say("ate-pct: interrupted")
        return 130
    except Exception as error:
        if "--debug" in words:
            raise
        console.say(f"ate-pct: error: {_explain(error)}")
        return 1
    return status


def _run(words: list[str]) -> int:
    """The slow imports happen here, where `main` catches Ctrl-C, and only when they are needed."""
    if words[:1] == ["replicate"]:  # It has its own flags and exit statuses.
        from ate_pct.cli import replicate

        return replicate.main(words[1:])

    arguments = None
    try:
        if (arguments := parse_arguments(words)) is not None:
            from ate_pct.cli import commands

            runners = {"fit": commands.run_fit, "do": do.run, "demo": commands.run_demo}
            for flag in arguments.overridden:
                console.say(f"note: {flag} takes one value, and only the last counts.")
            # A do-file's messages speak of Stata's options, which are not our flags.
            with console.Remarks(str if arguments.command == "do" else in_flags) as remarks:
                runners[arguments.command](arguments, remarks)
    except UsageError as error:
        if arguments is not None and arguments.debug:
            raise
        console.say(f"ate-pct: error: {error}")
        return 2
    return 0


def _explain(error: Exception) -> str:
    if isinstance(error, AtePctError | OSError):
        return str(error)
    if isinstance(error, MemoryError):
        return "Out of memory. Use fewer rows or columns, or fit a Parquet file with --dask."
    return (
        f"Unexpected {type(error).__name__}: {error}. This is a bug; --debug shows where it arose."
    )
