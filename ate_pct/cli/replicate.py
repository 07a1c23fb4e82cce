"""``ate-pct replicate TABLE``: print our table beside the published one."""

from __future__ import annotations

import argparse
import os
import sys
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path

import joblib

import ate_pct as ap
from ate_pct.files import write_file
from ate_pct.replication import (
    atkin,
    calibrated,
    imputation,
    montecarlo,
    render,
    sources,
    watersheds,
)
from ate_pct.replication.comparison import PairedTable
from ate_pct.replication.runner import Simulator
from ate_pct.replication.simulation_error import PAPER_DRAWS

AGREES, DISAGREES, NOT_MADE, INTERRUPTED = 0, 1, 2, 130
TABLES = ("watersheds", "imputation", "atkin", "montecarlo", "calibrated")
# The tables that each option has an effect on.
_APPLIES_TO = {
    **dict.fromkeys(("data", "mirror"), ("watersheds", "imputation", "atkin", "calibrated")),
    **dict.fromkeys(("full", "draws", "seed", "jobs"), ("montecarlo", "calibrated")),
    "largest": ("montecarlo",),
}


def main(arguments: Sequence[str]) -> int:
    try:
        options = _parse(arguments)
    except SystemExit as stop:
        return int(stop.code or 0)
    # After Ctrl-C, joblib would lecture the user on the tasks that were cut short.
    warnings.filterwarnings("ignore", r"\d+ tasks ", module="joblib")
    status, closing = AGREES, []
    try:
        for table in TABLES if options.table == "all" else [options.table]:
            try:
                for comparison in _make(table, options):
                    print(render.as_text(comparison), end="\n\n", flush=True)
                    _write(comparison, options.out)
                    closing.append(f"{comparison.name}: {comparison.verdict}")
                    status = max(status, AGREES if comparison.agrees else DISAGREES)
            except BrokenPipeError:
                raise
            except (ap.AtePctError, OSError) as error:
                print(f"{table} could not be made: {error}", file=sys.stderr, flush=True)
                closing.append(f"{table}: NOT MADE. {error}")
                status = NOT_MADE
    except KeyboardInterrupt:
        resume = " Run the same command again to resume." if options.full else ""
        print(f"Interrupted.{resume}", file=sys.stderr)
        return INTERRUPTED
    if len(closing) > 1:
        print(*closing, sep="\n")
    return status


def _make(table: str, options: argparse.Namespace) -> list[PairedTable]:
    address = options.mirror or sources.REPOSITORY
    locator = sources.Locator(options.data or [], options.cache, address, options.table == "all")
    checkpoints = options.cache / "checkpoints" if options.full else None
    runner = Simulator(options.seed or 0, options.jobs or joblib.cpu_count(), checkpoints)
    draws = options.draws or PAPER_DRAWS
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ap.AtePctWarning)  # a table's notes hold them
        if table == "montecarlo":
            largest = options.largest or montecarlo.SIZES[-1]
            return montecarlo.run(runner, montecarlo.plan(draws, largest, bool(options.full)))
        if table == "calibrated":
            return [calibrated.run(locator, runner, draws)]
        script = {"watersheds": watersheds.run, "imputation": imputation.run, "atkin": atkin.run}
        return [script[table](locator)]


def _write(comparison: PairedTable, folder: Path | None) -> None:
    if folder is not None:
        # Another file's numbers never take the place of the replication's.
        name = comparison.name + ("" if comparison.pinned else "_other_data")
        write_file(folder / f"{name}.tex", render.as_latex(comparison))
        write_file(folder / f"{name}.csv", render.as_csv(comparison))


def _parse(arguments: Sequence[str]) -> argparse.Namespace:
    parser = _parser()
    options = parser.parse_args(arguments)
    for option, tables in _APPLIES_TO.items():
        if getattr(options, option) is not None and options.table not in (*tables, "all"):
            parser.error(f"--{option} has no effect on {options.table}. Leave it out.")
    known = (sources.WATERSHEDS, sources.ATKIN)
    try:
        for path in options.data or []:
            if not path.exists():
                parser.error(f"--data {path} does not exist.")
            if options.table == "all" and path.is_file() and not any(s.claims(path) for s in known):
                names = " or ".join(source.name for source in known)
                parser.error(f"--data {path} is not recognised. Name it {names}, or run one table.")
        if options.out is not None:
            options.out.mkdir(parents=True, exist_ok=True)  # fails now, not after hours of work
    except OSError as error:
        parser.error(str(error))
    return options


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="ate-pct replicate",
        description="Compute a table of Zeng's paper, and compare it with the published one.",
        epilog="Exit status: 0 if all numbers agree, 1 if some do not, 2 if a table was not made.",
    )
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "ate_pct")
    add = parser.add_argument
    add("table", choices=[*TABLES, "all"])
    add(
        "--data",
        type=_path,
        action="append",
        metavar="PATH",
        help="a data file, the Dataverse zip, or a folder of them; may be repeated. "
        "With it, nothing is downloaded",
    )
    add("--out", type=_path, metavar="FOLDER", help="write each table there as LaTeX and CSV")
    add("--cache", type=_path, default=cache, metavar="FOLDER", help="default: %(default)s")
    add("--mirror", metavar="URL", help="download from this folder, not the author's repository")
    add("--debug", action="store_true", help="show an unexpected error's traceback")
    add = parser.add_argument_group("simulations").add_argument
    add(
        "--full",
        action="store_const",
        const=True,
        help="all draws at every N; takes hours, resumes",
    )
    add("--draws", type=_at_least(montecarlo.FEWEST_DRAWS), help=f"default: {PAPER_DRAWS}")
    add("--largest", type=_at_least(montecarlo.SIZES[0]), metavar="N", help="leave out larger N")
    add("--seed", type=_at_least(0), help="default: 0")
    add("--jobs", type=_at_least(1), help="worker processes; default: one per core")
    return parser


def _path(text: str) -> Path:
    return Path(os.path.expanduser(text))


def _at_least(least: int) -> Callable[[str], int]:
    def integer(text: str) -> int:
        if int(text) < least:
            raise argparse.ArgumentTypeError(f"give {least} or more")
        return int(text)

    return integer
