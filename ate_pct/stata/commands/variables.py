"""Creating, changing, renaming and ordering variables."""

from __future__ import annotations

import re
from dataclasses import replace as with_changes

import numpy as np

from ate_pct.arrays import IntArray
from ate_pct.errors import counted
from ate_pct.stata.commands.table import command
from ate_pct.stata.data.dataset import OLDER_ORDER, Dataset
from ate_pct.stata.data.values import (
    STORAGE,
    Values,
    blank,
    is_missing,
    is_text,
    promoted,
    stored_as,
)
from ate_pct.stata.errors import StataError, UnsupportedError, invalid_syntax, type_mismatch
from ate_pct.stata.expressions.evaluate import (
    Rewrite,
    Scope,
    rows_in_span,
    rows_where,
    selected_rows,
)
from ate_pct.stata.expressions.row_by_row import replace_row_by_row
from ate_pct.stata.language.syntax import Line, assignment, words
from ate_pct.stata.state import State

# How often `replace` computes the whole column before it goes row by row instead.
_USUAL_PASSES = 8
_MOST_PASSES_IN_GROUPS = 60
_MOST_PASSES_WITH_SUM = 2000  # sum() needs the whole column


def new_variable(state: State, text: str) -> tuple[str, str]:
    """The name in ``[type] name``, and the type or nothing."""
    match = re.fullmatch(rf"(?:({STORAGE})\s+)?([^\s:]+)", text.strip())
    if not match:
        raise invalid_syntax(text, "[type] newvar")
    state.data.check_new(match[2])
    return match[2], match[1] or ""


def fill(state: State, name: str, storage: str, rows: IntArray, values: Values) -> None:
    """Add a variable that is missing outside `rows`."""
    if storage and storage.startswith("str") != is_text(values):
        raise type_mismatch(f"{name} is declared {storage}")
    column = blank(state.data.rows, is_text(values))
    column[rows] = values
    if width := re.fullmatch(r"str(\d+)", storage):
        column[:] = [text.encode()[: int(width[1])].decode(errors="ignore") for text in column]
    state.data.add(name, column, "str" if is_text(values) else storage or state.real_type)
    if missing := is_missing(state.data[name]).sum():
        state.say(f"({counted(missing, 'missing value')} generated)")


def doubt_rounding(data: Dataset, name: str, command: str) -> None:
    """Mark a variable that some versions of Stata round to a float, so that using it warns."""
    if (stored_as(data[name], "float") != data[name]).any():
        data.update(
            name, doubt=f"keeps every digit here, but `{command}` may round it to a float in Stata."
        )


def move(data: Dataset, names: list[str], options: dict[str, str]) -> None:
    def moved(order: list[str]) -> list[str]:
        others = [name for name in order if name not in names]
        at = len(others) if "last" in options else 0
        for side in {"before", "after"} & set(options):
            anchor = data.varname(options[side])
            if anchor in names:
                raise StataError(198, f"{anchor} may not be both moved and named in {side}().")
            at = others.index(anchor) + (side == "after")
        return [*others[:at], *dict.fromkeys(names), *others[at:]]

    if OLDER_ORDER in data.characteristics:
        data.characteristics[OLDER_ORDER] = " ".join(moved(data.older_order()))
    data.select(moved(list(data.variables)))


@command("Generate", "if in", "before() after()", by="groups")
def generate(state: State, line: Line) -> None:
    target, expression = assignment(line.main)
    name, storage = new_variable(state, target)
    rows = selected_rows(line, state)
    anchors = {side: state.data.varname(anchor) for side, anchor in line.options.items()}
    fill(state, name, storage, rows, Scope(state, rows).column(expression))
    if anchors:
        move(state.data, [name], anchors)
    if state.data.depends_on_order(f"{expression} {line.condition}", line.span):
        state.data.positional |= {name}


@command("order", options="first last Before() After() ALPHAbetic SEQuential")
def order(state: State, line: Line) -> None:
    names = state.data.varlist(line.main)
    if {"alphabetic", "sequential"} & set(line.options):
        width = 32 if "sequential" in line.options else 0
        names.sort(key=lambda name: re.sub(r"\d+", lambda digits: digits[0].zfill(width), name))
    move(state.data, names, line.options)


@command("replace", "if in", by="groups")
def replace(state: State, line: Line) -> None:
    """Stata goes row by row, so ``x[_n-1]`` is already replaced.

    Computing the whole column again and again gives the same values, once a pass changes nothing.
    That is quickest if each row depends on few earlier ones. Otherwise we too go row by row.
    """
    data = state.data
    target, expression = assignment(line.main)
    name = data.varname(target)
    old, storage = data[name], data.variables[name].storage
    rewrite = Rewrite(name, old)

    def replaced(rows: IntArray) -> tuple[IntArray, Values]:
        rows = rows_where(line.condition, Scope(state, rows, rewrite))
        values = Scope(state, rows, rewrite).column(expression)
        if is_text(values) != is_text(old):
            raise type_mismatch()
        return rows, stored_as(values, "float") if storage == "float" else values

    span = rows_in_span(line.span, state)
    passes, most_passes = 0, 1
    while passes < most_passes:
        before, new = rewrite.values, old.copy()
        rows, values = replaced(span)
        new[rows] = values
        rewrite.values = new
        if not rewrite.read or (new == before).all():
            break
        if passes == 0:
            most_passes = _most_passes(state, rewrite)
        passes += 1
    else:
        if rewrite.summed:
            raise UnsupportedError(198, f"sum() cannot be combined with earlier rows of {name}.")
        unsettled = span[span >= np.argmax(new != before)]
        replace_row_by_row(state, rewrite, unsettled, expression, line.condition)
    store(state, name, new)
    if data.depends_on_order(f"{expression} {line.condition}", line.span):
        data.positional |= {name}
    changed = data[name] != old
    lost = (changed & is_missing(data[name])).sum()
    ending = f", {lost:,} to missing" if lost else ""
    state.say(f"({counted(changed.sum(), 'real change')} made{ending})")


def _most_passes(state: State, rewrite: Rewrite) -> int:
    """Each pass settles at least one more row of every ``by`` group, or of every panel unit."""
    if rewrite.summed:
        return _MOST_PASSES_WITH_SUM
    data, longest = state.data, state.data.rows
    if state.by is not None:
        longest = state.by.size.max()
    elif rewrite.lags and data.panel.unit:
        longest = int(data.factor([data.panel.unit]).totals().max())
    if longest < _MOST_PASSES_IN_GROUPS:
        return max(longest + 1, _USUAL_PASSES)
    return _USUAL_PASSES


def store(state: State, name: str, values: Values) -> None:
    """Give a variable new values, widening its type if they need it."""
    column = state.data.variables[name]
    storage = promoted(column.storage, values, state.real_type)
    if storage != column.storage:
        state.say(f"variable {name} was {column.storage} now {storage}")
    if (values != column.values).any():
        state.data.update(name, values=stored_as(values, storage), storage=storage)


def _renamed(data: Dataset, old: str, new: str) -> dict[str, str]:
    if "*" in new and old.count("*") == new.count("*") and re.fullmatch(r"[\w*]+", old + new):
        pattern, template = old.replace("*", "(.*)"), new.replace("*", "{}")
        matches = [re.fullmatch(pattern, name) for name in data.varlist(old)]
        return {match[0]: template.format(*match.groups()) for match in matches if match}
    if not re.fullmatch(r"[\w\s]+|\([\w\s]+\)", new):
        raise invalid_syntax(new, "new names, or a pattern with as many * as the old one")
    olds, news = data.varlist(old.strip("()")), new.strip("()").split()
    if len(olds) != len(news):
        raise StataError(198, f"{counted(len(olds), 'old name')}, but {len(news)} new.")
    return dict(zip(olds, news, strict=True))


@command("REName", options="lower upper")
def rename(state: State, line: Line) -> None:
    data, parts = state.data, words(line.main, brackets=True)
    if line.options:
        case = str.lower if "lower" in line.options else str.upper
        names = {name: case(name) for name in data.varlist(line.main.strip("()"))}
    elif len(parts) == 2:
        names = _renamed(data, *parts)
    else:
        raise invalid_syntax(line.main, "rename old new, or rename (olds) (news)")
    renamed = Dataset()
    for name, column in data.variables.items():
        renamed.check_new(names.get(name, name))
        renamed.variables[names.get(name, name)] = column
    if OLDER_ORDER in data.characteristics:
        data.characteristics[OLDER_ORDER] = " ".join(names.get(n, n) for n in data.older_order())
    data.variables, data.changed = renamed.variables, True
    data.sorted_by = tuple(names.get(name, name) for name in data.sorted_by)
    data.positional = frozenset(names.get(name, name) for name in data.positional)
    unit, time = (names.get(name, name) for name in (data.panel.unit, data.panel.time))
    data.panel = with_changes(data.panel, unit=unit, time=time)


@command("clonevar", "if in")
def clonevar(state: State, line: Line) -> None:
    name, source = assignment(line.main)
    column, rows = state.data.variables[state.data.varname(source)], selected_rows(line, state)
    fill(state, name, column.storage, rows, column.values[rows])
    state.data.variables[name] = with_changes(column, values=state.data[name])
