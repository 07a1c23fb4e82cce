"""``ate-pct do``."""

from __future__ import annotations

import argparse
import re

from ate_pct.cli.console import Remarks
from ate_pct.errors import AtePctError, counted


def add_arguments(do: argparse.ArgumentParser) -> None:
    do.add_argument(
        "--check", action="store_true", help="list every unsupported line, and run nothing"
    )
    do.add_argument(
        "--strict",
        action="store_true",
        help="stop at graphs and other presentation, rather than pass over them",
    )
    do.add_argument("file", metavar="FILE", help="the do-file")
    do.add_argument(
        "args", metavar="ARG", nargs=argparse.REMAINDER, help="its local macros 1, 2 and so on"
    ).required = False


def run(arguments: argparse.Namespace, remarks: Remarks) -> None:
    from ate_pct.stata import Stata

    args = [arg for arg in arguments.args if arg not in ("--check", "--strict")]
    strict = arguments.strict or "--strict" in arguments.args
    if arguments.check or "--check" in arguments.args:
        _check(arguments.file, strict)
    else:
        Stata(strict=strict).do(arguments.file, *args)


def _check(file: str, strict: bool) -> None:
    from ate_pct.stata.language.checking import Checker

    checker = Checker(strict)
    errors = list(checker.file(checker.folder.existing(f'`"{file}"\'', ".do")))
    for error in errors:
        brief = re.sub(r" Supported: [^.]{200,}[.]", "", error.message)
        print(f"{error.file}, line {error.line}: {brief}")
    for statement in checker.unchecked:
        print(f"{statement.file}, line {statement.line}: only a run can check `{statement.text}`.")
    if errors:
        raise AtePctError(f"{counted(len(errors), 'line')} would stop the run.")
    print("No unsupported line was found.")
