"""From the words of a command line to its arguments, and from Python's keywords to flags."""

from __future__ import annotations

import argparse
import os
import re
import shlex
from collections.abc import Sequence
from typing import Any, NoReturn

from ate_pct.cli import do
from ate_pct.cli.flags import (
    ANALYSIS_OPTIONS,
    DASK_OPTIONS,
    FIT_OPTIONS,
    OUTPUT_OPTIONS,
    PRESENTATION_OPTIONS,
    READ_OPTIONS,
)
from ate_pct.cli.overview import command_parsers
from ate_pct.errors import AtePctError, did_you_mean


class UsageError(AtePctError):
    """The command line itself is wrong."""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message.rstrip('.')}. See '{self.prog} --help'.".replace("?.", "?"))


def flag(option: str) -> str:
    return "--" + option.replace("_", "-")


def given(arguments: argparse.Namespace, options: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name in options if (value := getattr(arguments, name)) is not None}


_NO_CLUSTER = {"no_cluster": {"action": "store_true", "help": "take rows as independent"}}
_KEYWORD = re.compile(
    rf"(?<![\w:'\"=-])({'|'.join([*FIT_OPTIONS, *READ_OPTIONS])})="
    r"""(?:\[('[^']*'|"[^"]*")\]|('[^']*'|"[^"]*"|\d+\b)|(?![\w\[{-]))"""
)

_CALLS: dict[str, Any] = {
    r"\bcluster=\[\]": "--no-cluster",
    r"(?<![\w-])(relative|smooth)=(?=[ .,])": r"--pretrend-\1",
    r"select\(event=(range\(\.\.\.\)|\.\.\.)\)": "--select event=FIRST..LAST",
    r"select\(cohort=\.\.\.\)": "--select cohort=VALUES",
    r"pretrend_sensitivity\(\)": "the analysis of pre-trends",
    r'\badjust="([\w-]+)"': r"--adjust \1",
    r'\bmethod="(flip|wald)"': r"--test-method \1",
    r'\bleads="(\w+)"': r"--leads \1",
    r'aggregate\("event", bins=\[?([^])]*)\]?\)': lambda call: (
        f"--by event --bins={call[1].replace(' ', '')}".removesuffix("=")
    ),
    r'(?:call )?aggregate\("(\w+)"\)': r"--by \1",
    r"aggregate\(\)": "--by",
    r"call select\(\) on the result": "add --select",
    r"ratio_of_totals\(\)": "ratio_of_totals",
    r"only ap\.fit\(\) in memory": "only a fit without --dask",
    r"ap\.fit\(\) in memory": "a fit without --dask",
    r"See \.cells": "See the cells of --format json",
    r"First run: ": "First add this column to the file, in pandas or your own tool: ",
}
# Other tools' options, whose nearest flag would be another model.
_HABITS = {
    "data|file|formula|fml": "The formula and the file take no flag: ate-pct fit FORMULA FILE.",
    "if|keep": "Write --subset CONDITION.",
    "robust|se|vce": "Errors are robust by default; see --cluster and --vcov.",
    "[afp]w(eights?)?": "Write --weights COLUMN --weights-type {word[0]}weights.",
    "alpha": "Write --level 90 for 90% intervals.",
    "absorb|fe|fixef|controls|covariates": "The formula is 'y ~ effect(d) + controls | id + year'.",
    "notyet|never|control(.group)?|ref|anticipation|time|[gti](var|name)|split": (
        "That goes inside the treatment term, as in staggered(g, year, control='notyet', by=sex)."
    ),
}


def in_flags(message: str) -> str:
    """Turn the Python keywords that a message names, such as ``sep=';'``, into flags."""

    def translate(match: re.Match[str]) -> str:
        option, value = match[1], match[2] or match[3] or ""
        if value.isdigit() and READ_OPTIONS.get(option, {}).get("type") is None:
            return match[0]  # a cell, such as cluster=3
        bare = value.strip("'\"")
        is_word = re.fullmatch(r"[\w=][\w=-]*", bare, re.ASCII)
        return f"{flag(option)} {bare if is_word else value}".strip()

    message = _KEYWORD.sub(translate, message)
    for python, shell in _CALLS.items():
        message = re.sub(python, shell, message)
    return message


def _add(parser: argparse.ArgumentParser, title: str, options: dict[str, Any]) -> None:
    group = parser.add_argument_group(title)
    for name, settings in options.items():
        short = ["-o"] if name == "output" else []
        group.add_argument(*short, flag(name), **settings)


def _parsers() -> tuple[argparse.ArgumentParser, dict[str, argparse.ArgumentParser]]:
    parser, commands = command_parsers(_Parser)

    fit = commands["fit"]
    fit.add_argument("formula", metavar="FORMULA")
    fit.add_argument(
        "file", metavar="FILE", help="Stata, CSV, TSV, Excel, Parquet, Feather, SPSS or SAS"
    )
    _add(fit, "estimation", FIT_OPTIONS | _NO_CLUSTER)
    _add(fit, "after the fit", ANALYSIS_OPTIONS)
    _add(fit, "output (results go to stdout, notes to stderr)", OUTPUT_OPTIONS)
    _add(fit, "tables and figures", PRESENTATION_OPTIONS)
    _add(fit, "reading (needed only where an error asks)", READ_OPTIONS)
    _add(fit, "data larger than memory", DASK_OPTIONS)

    do.add_arguments(commands["do"])

    demo = commands["demo"]
    demo.add_argument(
        "example",
        nargs="?",
        default="training",
        choices=("training", "rollout"),
        help="an experiment (default), or staggered adoption",
    )
    demo.add_argument("--save-data", metavar="FILE", help="write its data as CSV, to try fit on")
    _add(demo, "after the fit", ANALYSIS_OPTIONS)
    _add(demo, "output", OUTPUT_OPTIONS)
    _add(demo, "tables and figures", PRESENTATION_OPTIONS)

    for command in (fit, commands["do"], demo):
        command.add_argument("--debug", action="store_true", help="show an error's traceback")
    return parser, commands


def parse_arguments(argv: Sequence[str]) -> argparse.Namespace | None:
    """None if the help or the version was all that was wanted."""
    parser, commands = _parsers()
    words = list(argv)
    if "--bins" in words[:-1]:  # argparse takes -3,0,2 for a flag
        at = words.index("--bins")
        words[at : at + 2] = ["=".join(words[at : at + 2])]
    try:
        arguments, extra = parser.parse_known_args(words)
    except SystemExit:
        return None
    if extra:
        word = extra[0]
        if word.startswith("--"):
            known = [*ANALYSIS_OPTIONS, *OUTPUT_OPTIONS, *PRESENTATION_OPTIONS]
            if arguments.command == "fit":
                known += [*FIT_OPTIONS, *_NO_CLUSTER, *READ_OPTIONS, *DASK_OPTIONS]
            name = word[2:].partition("=")[0]
            habits = (f" {text}" for key, text in _HABITS.items() if re.fullmatch(key, name))
            hint = next(habits, "").format(word=name) or did_you_mean(name, known)
            hint = re.sub(r"(?<=mean ')\w+", lambda option: flag(option[0]), hint)
        else:
            hint = " Put the formula in quotes, and repeat a flag to give it several values."
        commands.get(arguments.command, parser).error(f"{word!r} is not expected.{hint}")
    if arguments.command is None:
        parser.print_help()
        return None
    if arguments.command == "fit" and _is_swapped(arguments.formula, arguments.file):
        swap = {arguments.formula: arguments.file, arguments.file: arguments.formula}
        mended = shlex.join(["ate-pct", *(swap.get(word, word) for word in words)])
        raise UsageError(f"The formula comes before the file. Write: {mended}")
    arguments.overridden = _overridden(commands[arguments.command], words)
    return arguments


def _overridden(command: argparse.ArgumentParser, words: Sequence[str]) -> list[str]:
    """The flags that take one value, and are given several times."""
    named = [word.partition("=")[0] for word in words]
    return [
        action.option_strings[-1]
        for action in command._actions
        if isinstance(action, argparse._StoreAction)
        and sum(map(named.count, action.option_strings)) > 1
    ]


def _is_swapped(formula: str, file: str) -> bool:
    if os.path.exists(file):
        return False
    return os.path.exists(formula) or ("~" in file[1:] and "~" not in formula[1:])
