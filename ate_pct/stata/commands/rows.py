"""Keeping, dropping, adding and sorting rows, and declaring a panel."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable
from functools import partial

import numpy as np
import pandas as pd

from ate_pct import memory
from ate_pct.arrays import Factor, IntArray, crossed
from ate_pct.errors import counted
from ate_pct.stata.commands.presentation import pass_over
from ate_pct.stata.commands.table import command
from ate_pct.stata.data.dataset import Dataset, PanelSetting, factor_of, first_rows
from ate_pct.stata.data.formats import general
from ate_pct.stata.data.values import MISSING, STORAGE, Values, promoted, read_number, texts
from ate_pct.stata.errors import StataError, UnsupportedError, invalid_syntax, type_mismatch
from ate_pct.stata.expressions.evaluate import Scope, number, selected_rows
from ate_pct.stata.expressions.operators import numeric
from ate_pct.stata.language.syntax import Line, parse_line, subcommand, unquoted, words
from ate_pct.stata.state import PartialResults, Results, State

MAX_ROWS = 2_147_483_619


def _keep_rows(state: State, rows: IntArray) -> None:
    state.say(f"({counted(state.data.rows - len(rows), 'observation')} deleted)")
    state.data.take(rows)


def _subset(state: State, line: Line, keep: bool) -> None:
    data, before = state.data, state.data.copy()
    if bool(line.main) == bool(line.condition or line.span):
        raise StataError(198, "give either a varlist, or `if` and `in`.")
    if line.main:
        named = set(data.varlist(line.main))
        data.select([name for name in data.variables if (name in named) == keep])
    else:
        rows = selected_rows(line, state)
        rows = rows if keep else np.delete(np.arange(data.rows), rows)
        if data.depends_on_order(line.condition, line.span):
            data.doubt_choice(rows)
        _keep_rows(state, rows)
    gone: Results = {"N_drop": float(before.rows - data.rows)}
    gone["k_drop"] = float(len(before.variables) - len(data.variables))
    readable = state.r if getattr(state.r, "command", "drop") == "drop" else dict(state.r)
    state.r = PartialResults("drop", gone, readable)


command("keep", "if in", by="groups")(partial(_subset, keep=True))
command("drop", "if in", by="groups")(partial(_subset, keep=False))


@command("duplicates", raw=True)
def duplicates(state: State, text: str) -> None:
    action, rest = subcommand(text, "duplicates", "drop Tag Report List Examples")
    if action not in ("drop", "tag"):
        pass_over(f"duplicates {action}", state, rest)
        return
    line = parse_line(rest, "", "force" if action == "drop" else "Generate()")
    groups = state.data.factor(_required(state, line.main or "_all"))
    state.r = PartialResults("duplicates", {"N": float(state.data.rows)})
    if action == "tag":
        copies = groups.totals()[groups.codes] - 1
        state.data.add(line.options.get("generate", ""), copies, promoted("byte", copies))
        return
    if line.main and "force" not in line.options:
        raise StataError(198, "`duplicates drop` with a varlist loses data, so it needs `, force`.")
    rows = np.sort(first_rows(groups))
    state.data.doubt_choice(rows, groups)
    _keep_rows(state, rows)


def _required(state: State, text: str) -> list[str]:
    names = state.data.varlist(text)
    if not names:
        raise StataError(100, "varlist required.")
    return names


@command("SOrt", options="stable")
def sort(state: State, line: Line) -> None:
    state.data.sort(_required(state, line.main), "stable" in line.options)


@command("gsort")
def gsort(state: State, line: Line) -> None:
    """Sort the rows. Missing numbers come last, in descending order too."""
    keys = []
    for sign, name in re.findall(r"([-+]?)\s*([^\s+-]+)", line.main) or [("", "")]:
        factor, distinct = factor_of(state.data[state.data.varname(name)])
        if sign == "-":
            present = len(distinct) if distinct.dtype == object else (distinct < MISSING).sum()
            factor = Factor((present - 1 - factor.codes) % max(factor.levels, 1), factor.levels)
        keys.append(factor)
    state.data.arrange(crossed(keys))


def check_size(rows: float, columns: int) -> None:
    """Refuse to make data of this size if they would not fit in memory."""
    if rows > MAX_ROWS:
        raise StataError(901, f"no room for more than {MAX_ROWS:,} observations.")
    if not memory.fits(size := 8 * rows * (columns + 2)):
        raise UnsupportedError(
            909,
            f"{rows:,.0f} observations of {columns:,} variables need {memory.gigabytes(size)}, "
            "which is more than is free. Keep fewer of either first.",
        )


@command("expand", "if in", "Generate()")
def expand(state: State, line: Line) -> None:
    data, rows = state.data, selected_rows(line, state)
    counts = numeric(Scope(state, rows).column(line.main.removeprefix("=")))
    extra = np.where(counts < MISSING, np.maximum(np.floor(counts + 0.5) - 1, 0), 0)
    check_size(data.rows + extra.sum(), len(data.variables))
    if marker := line.options.get("generate"):
        data.check_new(marker)
    originals = data.rows
    data.take(np.concatenate([np.arange(originals), np.repeat(rows, extra.astype(int))]))
    if marker:
        data.add(marker, (np.arange(data.rows) >= originals).astype(float), "byte")
    state.say(f"({counted(data.rows - originals, 'observation')} created)")


def _fill(data: Dataset, grid: dict[str, Values]) -> Values:
    """Add the rows of a grid that the data lack, and sort by it. Returns which are new."""
    old, names = data.rows, list(grid)
    data.lengthen(old + len(grid[names[0]]))
    for name in names:
        data.update(name, values=np.concatenate([data[name][:old], grid[name]]))
    codes, new = data.factor(names).codes, np.arange(data.rows) >= old
    kept = np.flatnonzero(~new | ~np.isin(codes, codes[:old]))
    data.take(kept)
    data.sort(names)
    return new[kept][np.argsort(codes[kept], kind="stable")].astype(float)


@command("fillin")
def fillin(state: State, line: Line) -> None:
    data = state.data
    levels = {name: factor_of(data[name])[1] for name in _required(state, line.main)}
    data.check_new("_fillin")
    check_size(data.rows + math.prod(map(len, levels.values())), len(data.variables))
    grid = map(np.ravel, np.meshgrid(*levels.values()))
    data.add("_fillin", _fill(data, dict(zip(levels, grid, strict=True))), "byte")


@command("tsfill", options="Full")
def tsfill(state: State, line: Line) -> None:
    line.expect_nothing()
    data, panel = state.data, state.data.panel
    if not panel.time:
        raise StataError(111, "time variable not set. Run `tsset` or `xtset` first.")
    *units, time = names = [data.varname(name) for name in (panel.unit, panel.time) if name]
    if not (data.rows and data.complete(names).all()):
        raise UnsupportedError(2000, "`tsfill` needs rows, each with a panel and a time.")
    groups = data.factor(units)
    # With `full`, every panel gets the time span of the whole data set.
    span_groups = np.zeros_like(groups.codes) if "full" in line.options else groups.codes
    spans = pd.Series(data[time]).groupby(span_groups)
    firsts = first_rows(groups)
    low, high = (spans.transform(end).to_numpy()[firsts] for end in ("min", "max"))
    check_size(data.rows + (sizes := (high - low) // panel.delta + 1).sum(), len(data.variables))
    times = [start + panel.delta * np.arange(size) for start, size in zip(low, sizes, strict=True)]
    grid = {unit: data[unit][firsts].repeat(sizes.astype(int)) for unit in units}
    _fill(data, grid | {time: np.concatenate(times)})


def declared_variables(declaration: str, default_type: str) -> list[tuple[str, str]]:
    """The names and storage types in a list such as ``str8 name double(b se) x1-x3``."""
    variables = []
    declaration = re.sub(r"\s*-\s*", "-", declaration)
    pattern = rf"(?:({STORAGE})\b\s*)?(?:\(([^)]*)\)|(\S+))"
    for storage, group, single in re.findall(pattern, declaration):
        for word in (group or single).split():
            names = [word]
            if span := re.fullmatch(r"(\w+?)(\d{1,5})-\1(\d{1,5})", word):
                names = [f"{span[1]}{at}" for at in range(int(span[2]), int(span[3]) + 1)] or names
            variables += [(name, storage or default_type) for name in names]
    return variables


def fitted_texts(cells: Iterable[str], storage: str) -> Values:
    """The cells, cut to the width of a type such as ``str8``."""
    width = int(storage[3:]) if storage[3:].isdigit() else None
    return texts(cell[:width] for cell in cells)


def input_rows(state: State, declaration: str, lines: list[str]) -> None:
    """``input``, into an empty data set."""
    if state.data.variables or state.data.rows:
        raise UnsupportedError(198, "`input` is supported only without data. Run `clear` first.")
    columns = declared_variables(declaration, state.real_type)
    records = [words(line) for line in lines if not line.startswith("*")]
    for record in records:
        if len(record) != len(columns):
            raise invalid_syntax(" ".join(record), counted(len(columns), "value"))
    data = state.data.copy()
    data.rows = len(records)
    for i, (name, storage) in enumerate(columns):
        cells = [record[i] for record in records]
        if storage.startswith("str"):
            data.add(name, fitted_texts(map(unquoted, cells), storage), "str")
        elif None in (numbers := [read_number(cell) for cell in cells]):
            raise type_mismatch(f"{cells[numbers.index(None)]} is not a number")
        else:
            data.add(name, np.array(numbers, float), storage)
    state.data = data


@command("isid", options="Missok")
def isid(state: State, line: Line) -> None:
    data, names = state.data, _required(state, line.main)
    if "missok" not in line.options and not data.complete(names).all():
        raise StataError(459, f"{line.main} should never be missing.")
    if data.factor(names).levels < data.rows:
        raise StataError(459, f"{line.main} does not uniquely identify the observations.")


_UNITS = "Yearly Quarterly Monthly Weekly Daily Generic Format() DELta() clear"


def _check_spacing(data: Dataset, panel: PanelSetting, rows: IntArray) -> None:
    """Within a panel, no two times may be closer than delta()."""
    time = data[panel.time][rows]
    unit = data[panel.unit][rows] if panel.unit else np.zeros(len(rows))
    order = np.lexsort((time, unit))
    steps = np.diff(time[order])[np.diff(unit[order]) == 0]
    if (steps < panel.delta).any():
        raise StataError(
            451,
            f"time values with period less than delta() found: {panel.time} has steps of "
            f"{general(steps.min(), 12)}. Correct delta(), or keep only the rows that it spaces.",
        )


def _declare_panel(state: State, line: Line, alone: str) -> None:
    data, names = state.data, state.data.varlist(line.main)
    if "clear" in line.options:
        data.panel = PanelSetting()
        return
    if len(names) > 2:
        raise StataError(103, "too many variables: give a panel variable and a time variable.")
    panel = data.panel
    if names:
        unit, time = names if len(names) == 2 else (*names, "") if alone == "unit" else ("", *names)
        panel = PanelSetting(unit, time, number(line.options.get("delta", "1"), state))
    names = [data.varname(name) for name in (panel.unit, panel.time) if name]
    if not names:
        raise StataError(459, "panel variable not set. Run `xtset panelvar [timevar]`.")
    rows = np.flatnonzero(data.complete(names))
    for name in names:
        if (data.numeric(name)[rows] % 1 != 0).any():
            raise StataError(451, f"{name} must contain only integer values.")
    if panel.time:
        if data.factor(names, rows).levels < len(rows):
            raise StataError(451, "repeated time values within panel.")
        if panel.delta <= 0:
            raise StataError(198, "delta() must be positive.")
        _check_spacing(data, panel, rows)
        data.sort(names)
        for option in line.options.keys() - {"delta"}:
            data.update(panel.time, format=line.options[option] or f"%t{option[0]}")
    data.panel, state.r = panel, PartialResults("xtset")
    for role, prefix, name in (("Panel", "i", panel.unit), ("Time", "t", panel.time)):
        if name:
            present = data[name][data[name] < MISSING]
            low, high = (present.min(), present.max()) if len(present) else (MISSING, MISSING)
            state.r |= {f"{role.lower()}var": name, f"{prefix}min": low, f"{prefix}max": high}
            state.say(f"{role} variable: {name}, {general(low, 12)} to {general(high, 12)}")


command("xtset", options=_UNITS)(partial(_declare_panel, alone="unit"))
command("tsset", options=_UNITS)(partial(_declare_panel, alone="time"))
