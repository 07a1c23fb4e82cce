"""The commands and what they are for."""

from __future__ import annotations

from argparse import ArgumentParser, RawDescriptionHelpFormatter
from functools import partial

from ate_pct import __version__

_EXAMPLES = """\
examples:
  ate-pct demo --save-data wages.csv
  ate-pct fit "log(wage) ~ effect(trained, by=site) + age" wages.csv --cluster firm
  ate-pct fit "log(sales) ~ staggered(cohort, year) | id + year" stores.dta \\
      --by event --output table.tex --plot event.pdf
"""
_TERMS = """\
FORMULA is  outcome ~ treatment term + controls | fixed effects,  with one of:
  effect(d)                  a 0/1 treatment
  effect(d, by=g)            an effect for each subgroup
  effect(arm, ref='control') an effect for each arm
  dummies(gr1, gr2)          ready-made 0/1 columns
  staggered(cohort, time)    an effect for each cohort and event time
staggered() also takes control='notyet', leads=3, covariates=[x], method='dr', reversal='drop'.
Several outcomes are written  log(a) + log(b) ~ ...
Put it in quotes. It is Python code: trust it like a script.
"""


def command_parsers(
    parser_class: type[ArgumentParser],
) -> tuple[ArgumentParser, dict[str, ArgumentParser]]:
    """The parser of ``ate-pct``, and that of each command, still without its flags."""
    # An abbreviation that works today would break when a flag is added.
    parser = parser_class(
        prog="ate-pct",
        description="Average treatment effects in percent from log outcomes, when effects differ.",
        epilog=f"{_EXAMPLES}  ate-pct do analysis.do\n\nEach command has its own --help.",
        allow_abbrev=False,
        formatter_class=RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"ate-pct {__version__}")
    commands = parser.add_subparsers(dest="command", title="commands", metavar="COMMAND")
    add = partial(
        commands.add_parser, allow_abbrev=False, formatter_class=RawDescriptionHelpFormatter
    )
    add(
        "fit",
        help="estimate from a formula and a data file",
        usage="%(prog)s FORMULA FILE [options]",
        description=_TERMS,
        epilog=_EXAMPLES,
    )
    add(
        "do",
        help="run a Stata do-file, without Stata",
        usage="%(prog)s [--check] [--strict] [--debug] FILE [ARG ...]",
        description="Run a Stata do-file that uses ate_pct, and print its log.",
        epilog="example:\n  ate-pct do analysis.do 2019 > analysis.log",
    )
    add(
        "demo",
        help="see it work on simulated data",
        usage="%(prog)s [training|rollout] [options]",
        description="Fit a simulated example.",
        epilog="examples:\n  ate-pct demo\n  ate-pct demo rollout --by event --plot event.png",
    )
    # Listed only: it has a parser of its own.
    add("replicate", help="compute a table of the paper, beside the published one")
    return parser, commands.choices
