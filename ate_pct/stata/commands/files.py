"""Loading and saving data, and the working folder."""

from __future__ import annotations

import os
from pathlib import Path

from ate_pct.stata.commands.table import command
from ate_pct.stata.data.dataset import Dataset
from ate_pct.stata.data.dta import characteristics, read_dta, write_dta
from ate_pct.stata.errors import StataError, UnsupportedError, unsupported
from ate_pct.stata.expressions.evaluate import selected_rows
from ate_pct.stata.language.syntax import Line, choose, unquoted
from ate_pct.stata.state import State

_MEANT_FOR = "ate_pct_meant_for"


def check_clear(state: State, line: Line) -> None:
    if state.data.changed and not {"clear", "replace"} & set(line.options):
        raise StataError(4, "the data in memory have changed and would be lost. Add `, clear`.")


@command("Use", "if in using", "clear replace NOLabel")
def use(state: State, line: Line) -> None:
    check_clear(state, line)
    before, state.data = (
        state.data,
        read_dta(state.folder.existing(line.using or line.main, ".dta")),
    )
    try:
        if line.condition or line.span:
            state.data.take(selected_rows(line, state))
        if line.using and line.main:
            wanted = set(state.data.varlist(line.main))
            state.data.select([name for name in state.data.variables if name in wanted])
    except StataError:
        state.data = before
        raise
    state.data.changed = False
    if "nolabel" in line.options:
        state.data.value_labels.clear()
    if state.data.label:
        state.say(f"({state.data.label})")


@command("sysuse webuse", options="clear replace")
def sysuse(state: State, line: Line) -> None:
    if line.main.startswith("set "):
        raise UnsupportedError(
            677, "`webuse set` fetches nothing. Download the files, and remove it."
        )
    path = state.folder.resolve(line.main, ".dta")
    if not path.is_file():
        raise UnsupportedError(601, f"Stata's example data are not included. Put a copy at {path}.")
    use(state, line)


def check_ours(state: State, path: Path) -> None:
    """Refuse to overwrite a file that the do-file did not mean.

    After a `cd` to a missing folder, files are saved in the current folder instead. We overwrite
    only those that an earlier run saved there for the same missing folder.
    """
    folder = state.folder
    if path.is_file() and characteristics(path)["_dta"].get(_MEANT_FOR) != repr(folder.stands_for):
        raise UnsupportedError(
            602,
            f"{path} is left as it is: the do-file meant a file in {folder.stands_for!r}, which "
            "does not exist. Move this file away, or correct the `cd`.",
        )


def write_data(state: State, data: Dataset, path: Path, replace: bool, displaced: bool) -> None:
    """A `displaced` file is marked, so that a later run of the same do-file may overwrite it."""
    if displaced and replace:
        check_ours(state, path)
    mark = {_MEANT_FOR: repr(state.folder.stands_for) if displaced else ""}
    state.folder.write(path, replace, lambda file: write_dta(file, data, mark))


@command("SAve", options="replace emptyok")
@command("saveold", options="replace emptyok Version()")
def save(state: State, line: Line) -> None:
    data, folder = state.data, state.folder
    if not data.variables and "emptyok" not in line.options:
        raise StataError(111, "no variables defined, so there is nothing to save.")
    name = line.main or f'`"{data.file}"\''
    path = folder.resolve(name, ".dta")
    displaced = folder.is_displaced(name) or (not line.main and folder.stands_for is not None)
    write_data(state, data, path, "replace" in line.options, displaced)
    data.file, data.changed = str(path), False
    (print if displaced else state.say)(f"file {path} saved")


@command("erase rm", raw=True)
def erase(state: State, text: str) -> None:
    if (path := state.folder.resolve(text)) in state.folder.withheld:
        state.folder.withheld.remove(path)
        state.unwritten = [file for file in state.unwritten if file != str(path)]
        return
    path = state.folder.existing(text, "")
    if state.folder.is_displaced(text):
        check_ours(state, path)
    path.unlink()


@command("mkdir", raw=True)
def mkdir(state: State, text: str) -> None:
    path = state.folder.resolve(text)
    try:
        path.mkdir()
    except OSError as error:
        raise StataError(693, f"could not create directory {path}: {error.strerror}.") from error


@command("cd", raw=True)
def cd(state: State, text: str) -> None:
    folder, name = state.folder, unquoted(text).replace("\\", "/")
    target = folder.path / os.path.expanduser(name)
    if name and target.is_dir():
        folder.stands_for = folder.stands_for if folder.is_displaced(text) else None
        folder.moved_to, folder.used = target.resolve(), True
        state.say(str(folder.path))
    elif name == folder.stands_for:
        state.say(str(folder.path))
    elif state.undefined_globals and not folder.used and not state.capturing:
        # The do-file starts from a folder that its author's profile.do defines.
        folder.stands_for, folder.used = name, True
        state.warn(
            f"${state.undefined_globals[0]} is not defined, and there is no folder {name!r}. "
            f"Staying in {folder.path}: each file read or saved there is named, and none that "
            "came from elsewhere is overwritten."
        )
    else:
        raise StataError(170, f"unable to change to {name!r}: there is no such folder.")


@command("pwd", raw=True)
def pwd(state: State, text: str) -> None:
    state.say(str(state.folder.path))


@command("clear", raw=True)
def clear(state: State, text: str) -> None:
    kinds = ["all", "MATrix", "mata", "PROgrams", "results"]
    kind = "all" if text in ("*", "_all") else choose(text, kinds)
    if text and not kind:
        raise unsupported(f"`clear {text}`", [f"clear {kind.lower()}" for kind in kinds])
    if kind in (None, "all"):
        state.data = Dataset()
    if kind in ("matrix", "all"):
        state.matrices.clear()
    if kind in ("programs", "all"):
        state.programs.clear()
    if kind in ("results", "all"):
        state.r, state.estimates, state.stored_estimates = {}, None, {}
    if kind == "all":
        state.scalars.clear()
        state.execute("postutil clear")


@command("preserve")
def preserve(state: State, line: Line) -> None:
    line.expect_nothing()
    if state.frame.preserved is not None:
        raise StataError(621, "already preserved. Run `restore` first.")
    state.frame.preserved = state.data.copy()


@command("restore", options="not PREServe")
def restore(state: State, line: Line) -> None:
    line.expect_nothing()
    if state.frame.preserved is None:
        raise StataError(622, "nothing to restore. Run `preserve` first.")
    if "not" not in line.options:
        state.data = state.frame.preserved.copy()
    if "preserve" not in line.options:
        state.frame.preserved = None
