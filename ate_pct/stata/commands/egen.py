"""``egen``."""

from __future__ import annotations

import re
from collections.abc import Callable
from functools import reduce

import numpy as np
import pandas as pd

from ate_pct.arrays import Factor, IntArray
from ate_pct.checks.ids import IN_STATA, describe_twins
from ate_pct.stata.commands.table import command
from ate_pct.stata.commands.variables import doubt_rounding, fill, new_variable
from ate_pct.stata.data.dataset import first_rows
from ate_pct.stata.data.formats import general
from ate_pct.stata.data.statistics import GroupedValues
from ate_pct.stata.data.values import (
    MISSING,
    Values,
    from_nan,
    is_missing,
    promoted,
    stored_as,
    to_nan,
)
from ate_pct.stata.errors import StataError, UnsupportedError, invalid_syntax, unsupported
from ate_pct.stata.expressions.evaluate import Scope, number, selected_rows
from ate_pct.stata.expressions.operators import numeric
from ate_pct.stata.language.numlist import numlist
from ate_pct.stata.language.syntax import Line, assignment, parse_line
from ate_pct.stata.state import State

_DOWN = ("mean", "min", "max", "median", "count", "total", "sum", "sd", "pctile", "iqr", "std")
# Each ignores missing values, as the pandas method of that name does.
_ACROSS = {f"row{name}": name for name in ("max", "min", "mean", "median")}
_ACROSS |= {f"r{name}": name for name in ("max", "min", "mean", "sum")}
_ACROSS |= {"rowtotal": "sum", "rowsd": "std"}
# Stata fills the others by `replace`, which widens a declared type that is too narrow.
_KEEPING_TYPE = "mean total sum count sd pctile iqr rowmean rmean rowsd rowmedian"
_BY_PLACE = re.compile(r"\b_[nN]\b|\[")
_TAKEN_BY = {
    "missing": ("total", "sum", "rowtotal", "rsum", "group", "tag"),
    "label": ("group", "cut"),
    "p": ("pctile",),
    "values": ("anymatch", "anycount"),
    "strok": ("rownonmiss",),
    **dict.fromkeys(("at", "group", "icodes"), ("cut",)),
    **dict.fromkeys(("from", "to", "block"), ("seq",)),
}

_Filled = tuple[IntArray, Values]  # the rows that get a value, and those values


def _groups(state: State, line: Line, rows: IntArray) -> IntArray:
    if "by" in line.options:
        return state.data.factor(state.data.varlist(line.options["by"]), rows).codes
    return np.zeros(len(rows), int) if state.by is None else state.by.factor.codes[rows]


def _down(state: State, line: Line, name: str, argument: str, rows: IntArray) -> _Filled:
    """A statistic of an expression, within each group."""
    values, groups = Scope(state, rows).column(argument), Factor.of(_groups(state, line, rows))
    values = np.where(is_missing(values), MISSING, 1) if name == "count" else numeric(values)
    values = stored_as(values, line.options["type"]) if name == "std" else values
    grouped = GroupedValues.of(values, np.ones(len(rows)), "", groups)
    if name == "std":
        mean, sd = (to_nan(grouped.statistic(part))[groups.codes] for part in ("mean", "sd"))
        with np.errstate(all="ignore"):
            return rows, from_nan((to_nan(values) - mean) / sd)
    if name == "pctile":
        if not 0 < (percent := number(line.options.get("p", "50"), state)) < 100:
            raise StataError(198, "p() must be between 0 and 100.")
        found = from_nan(grouped.percentile(percent))
    else:
        found = grouped.statistic("rawsum" if name in ("total", "sum") else name)
    if "missing" in line.options:
        found[grouped.total() == 0] = MISSING
    return rows, found[groups.codes]


def _across(state: State, line: Line, name: str, argument: str, rows: IntArray) -> _Filled:
    columns = [to_nan(state.data.numeric(key)[rows]) for key in state.data.varlist(argument)]
    if _ACROSS[name] != "sum":
        return rows, from_nan(pd.DataFrame(np.column_stack(columns)).agg(_ACROSS[name], axis=1))
    kind = "float" if line.options["type"] == "float" else "double"  # rounded after each term
    total = reduce(lambda a, b: stored_as(a + b, kind), np.nan_to_num(columns), np.zeros(len(rows)))
    return rows, np.where(np.isnan(columns).all(0) & ("missing" in line.options), MISSING, total)


def _count_across(state: State, line: Line, name: str, argument: str, rows: IntArray) -> _Filled:
    missing = np.array([is_missing(state.data[key][rows]) for key in state.data.varlist(argument)])
    return rows, (missing == (name == "rowmiss")).sum(axis=0).astype(float)


def _matches(state: State, line: Line, name: str, argument: str, rows: IntArray) -> _Filled:
    """anycount() and anymatch(). As in Stata, they give 0, not missing, outside `rows`."""
    data, wanted = state.data, numlist(line.options.get("values", ""))
    if not wanted or np.any(np.mod(wanted, 1)):
        raise StataError(198, f"{name}() needs values(), with whole numbers.")
    count = np.zeros(data.rows)
    count[rows] = sum(np.isin(data.numeric(key)[rows], wanted) for key in data.varlist(argument))
    return np.arange(data.rows), count if name == "anycount" else np.sign(count)


def _group(state: State, line: Line, name: str, argument: str, rows: IntArray) -> _Filled:
    data, names = state.data, state.data.varlist(argument)
    if "missing" not in line.options:
        rows = rows[data.complete(names)[rows]]
    groups = data.factor(names, rows)
    firsts = rows[first_rows(groups)]
    if "label" in line.options:
        data.value_labels[line.options["label"]] = {
            code: " ".join(data.shown(key, data[key][row]) for key in names)
            for code, row in enumerate(firsts, 1)
        }
    if name == "group":
        for key in (key for key in names if data.variables[key].storage == "str"):
            # Warn of near-identical spellings now, since `ate_pct` will see only the codes.
            state.warn(describe_twins(key, data[key][firsts].tolist(), IN_STATA) or "")
        return rows, groups.codes + 1.0
    return np.arange(data.rows), np.bincount(firsts, minlength=data.rows).astype(float)


def _sequence(state: State, line: Line, name: str, argument: str, rows: IntArray) -> _Filled:
    first, block = (number(line.options.get(key, "1"), state) for key in ("from", "block"))
    if block < 1 or argument.strip():
        raise StataError(198, "seq() takes no argument, and a block() of at least 1.")
    steps = pd.Series(rows).groupby(_groups(state, line, rows)).cumcount().to_numpy() // block
    span = number(line.options.get("to", str(state.data.rows)), state) - first
    return rows, first + np.sign(span) * (steps % (abs(span) + 1))


def _cut(state: State, line: Line, name: str, argument: str, rows: IntArray) -> _Filled:
    """Intervals hold their lower end. Values outside at() become missing. Stata cuts a float."""
    options, values = line.options, state.data.numeric(state.data.varname(argument))[rows]
    values = stored_as(values, state.real_type)
    if ("at" in options) == ("group" in options):
        raise StataError(198, "cut() needs either at() or group().")
    if "at" in options:
        edges = np.array(numlist(options["at"]))
        if len(edges) < 2 or (np.diff(edges) <= 0).any():
            raise StataError(124, "at() needs at least two numbers, in ascending order.")
    else:
        count = number(options["group"], state)
        ordered = GroupedValues.of(values, np.ones(len(rows)))
        inner = [ordered.percentile(100 * i / count)[0] for i in range(1, int(count))]
        edges = stored_as(from_nan([ordered.statistic("min")[0], *inner, MISSING]), state.real_type)
    codes = np.searchsorted(edges, values, "right") - 1
    inside = (codes >= 0) & (codes < len(edges) - 1)
    if "label" in options:
        labels = {float(i): f"{general(edge)}-" for i, edge in enumerate(edges[:-1])}
        state.data.value_labels[options["label"]] = labels
    numbered = {"icodes", "label", "group"} & set(options)
    return rows[inside], codes[inside].astype(float) if numbered else edges[codes[inside]]


_FUNCTIONS: dict[str, Callable[[State, Line, str, str, IntArray], _Filled]] = {
    **dict.fromkeys(_DOWN, _down),
    "seq": _sequence,
    "cut": _cut,
    **dict.fromkeys(_ACROSS, _across),
    **dict.fromkeys(("rowmiss", "rownonmiss"), _count_across),
    **dict.fromkeys(("anymatch", "anycount"), _matches),
    **dict.fromkeys(("group", "tag"), _group),
}
_OPTIONS = "by() Missing Label p() at() Group() ICodes From() To() Block() Values() Strok"


@command("egen", by="groups", raw=True)
def egen(state: State, text: str) -> None:
    if (called := re.search(r"=\s*(\w+)\s*\(", text)) and called[1] not in _FUNCTIONS:
        raise unsupported(f"The egen function {called[1]}()", _FUNCTIONS, 133)  # before its options
    line = parse_line(text, "if in", _OPTIONS)
    target, call = assignment(line.main)
    name, storage = new_variable(state, target)
    match = re.fullmatch(r"\s*(\w+)\s*\((.*)\)", call)
    if not match or not (match[2].strip() or match[1] == "seq"):
        raise invalid_syntax(call, "function(arguments)")
    function, argument = match.groups()
    groupings = (state.by is not None) + ("by" in line.options)
    if groupings > (_FUNCTIONS[function] in (_down, _sequence)):
        raise UnsupportedError(190, f"egen {function}() may not be combined with this `by`.")
    for option in _TAKEN_BY.keys() & line.options:
        if function not in _TAKEN_BY[option]:
            raise unsupported(f"The option {option} with {function}()", _TAKEN_BY[option])
    if "label" in line.options:
        line.options["label"] = name
    if "by" in line.options and _BY_PLACE.search(argument + line.condition):
        raise UnsupportedError(198, "_n, _N and subscripts need the prefix `bysort`, not by().")
    if (line.condition or line.span) and _BY_PLACE.search(argument):
        raise UnsupportedError(
            198,
            "Stata's egen may reorder the rows under `if` or `in`. Generate its argument first.",
        )
    line.options["type"] = storage or state.real_type
    rows, values = _FUNCTIONS[function](state, line, function, argument, selected_rows(line, state))
    if function == "group" and values.max(initial=0) > 2**24:
        storage = storage or "long"  # a float would merge neighbouring groups
    if function not in _KEEPING_TYPE.split():
        small = function in ("tag", "seq", "anymatch", "anycount")
        storage = promoted("byte" if small else storage, values)
    fill(state, name, storage, rows, values)
    state.data.update(name, value_label=line.options.get("label", ""))
    if function == "median":
        doubt_rounding(state.data, name, "egen median()")
    if function in ("tag", "seq") or state.data.depends_on_order(f"{argument} {line.condition}"):
        state.data.positional |= {name}
