"""``postfile``, ``post`` and ``postclose``, which gather results row by row in a data file."""

from __future__ import annotations

import re

import numpy as np

from ate_pct.errors import counted
from ate_pct.stata.commands.files import write_data
from ate_pct.stata.commands.rows import declared_variables, fitted_texts
from ate_pct.stata.commands.table import command
from ate_pct.stata.data.dataset import Dataset, is_name
from ate_pct.stata.errors import StataError, invalid_syntax, type_mismatch
from ate_pct.stata.expressions.evaluate import scalar
from ate_pct.stata.language.syntax import Line, bracketed, first_word, masked, subcommand
from ate_pct.stata.state import PostFile, State


def _write(state: State, file: PostFile, replace: bool) -> None:
    data = Dataset(rows=len(file.rows))
    for at, (name, storage) in enumerate(file.variables):
        values = [row[at] for row in file.rows]
        if storage.startswith("str"):
            data.add(name, fitted_texts(map(str, values), storage), "str")
        else:
            data.add(name, np.array(values, float), storage)
    write_data(state, data, file.path, replace, file.displaced)


def _open_file(state: State, handle: str) -> PostFile:
    if handle not in state.post_files:
        raise StataError(111, f"post {handle} not found. Open it with `postfile` first.")
    return state.post_files[handle]


@command("postfile", "using", "replace EVery()")
def postfile(state: State, line: Line) -> None:
    handle, declaration = first_word(line.main)
    if not (is_name(handle) and declaration and line.using):
        raise invalid_syntax(line.text, "postfile name newvarlist using filename")
    if handle in state.post_files:
        raise StataError(110, f"post {handle} already exists. Run `postclose {handle}` first.")
    file = PostFile(
        state.folder.resolve(line.using, ".dta"),
        state.folder.is_displaced(line.using),
        declared_variables(declaration, state.real_type),
    )
    # It starts without rows, so that nothing reads the results of an earlier run.
    _write(state, file, "replace" in line.options)
    state.post_files[handle] = file


@command("post", raw=True)
def post(state: State, text: str) -> None:
    handle, expressions = first_word(text)
    if not re.fullmatch(r"(\s*\(_*\))+\s*", masked(expressions)):
        raise invalid_syntax(text, "post name (exp) (exp) ...")
    file = _open_file(state, handle)
    row = [scalar(expression, state) for expression in bracketed(expressions)]
    if len(row) != len(file.variables):
        expected = counted(len(file.variables), "expression")
        raise StataError(198, f"post {handle}: {expected} expected and {len(row)} found.")
    for value, (name, storage) in zip(row, file.variables, strict=True):
        if isinstance(value, str) != storage.startswith("str"):
            raise type_mismatch(f"{name} is of type {storage}, and cannot hold {value!r}")
    file.rows.append(row)


@command("postclose", raw=True)
def postclose(state: State, handle: str) -> None:
    file = _open_file(state, handle)
    _write(state, file, replace=True)
    del state.post_files[handle]
    if file.displaced:
        print(f"file {file.path} saved")


@command("postutil", raw=True)
def postutil(state: State, text: str) -> None:
    action, _ = subcommand(text, "postutil", "clear dir")
    for handle, file in list(state.post_files.items()):
        if action == "clear":
            postclose(state, handle)
        else:
            state.say(f"{handle}: {file.path}")
