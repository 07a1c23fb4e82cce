"""``count``, ``summarize``, ``tabstat``, ``levelsof`` and quantiles."""

from __future__ import annotations

import re

import numpy as np

from ate_pct.arrays import Factor, IntArray
from ate_pct.stata.commands.table import command
from ate_pct.stata.commands.tabulate import rows_with_values
from ate_pct.stata.commands.variables import fill, new_variable
from ate_pct.stata.data.dataset import factor_of
from ate_pct.stata.data.formats import formatted, general, macro_text, ruled_table
from ate_pct.stata.data.statistics import GroupedValues
from ate_pct.stata.data.timeseries import operated
from ate_pct.stata.data.values import MISSING, Values, blank, from_nan, is_text, promoted
from ate_pct.stata.errors import StataError, UnsupportedError, unsupported
from ate_pct.stata.estimation.terms import parse_terms
from ate_pct.stata.expressions.evaluate import Scope, number, selected_rows, weighted_rows
from ate_pct.stata.expressions.operators import numeric
from ate_pct.stata.language.numlist import numlist
from ate_pct.stata.language.syntax import Line, assignment, choose, unquoted
from ate_pct.stata.matrix import Matrix
from ate_pct.stata.state import State

_TABSTAT = "MEan COunt n SUm MAx MIn Range sd Variance cv SEMean SKewness Kurtosis MEDian iqr"
_PERCENTS = (1, 5, 10, 25, 50, 75, 90, 95, 99)


@command("COUnt", "if in", by="repeat")
def count(state: State, line: Line) -> None:
    line.expect_nothing()
    state.r = {"N": float(len(selected_rows(line, state)))}
    state.say(f"  {state.r['N']:,.0f}")


def _summary(values: Values, weights: Values, line: Line) -> dict[str, float]:
    values = blank(len(values)) if is_text(values) else values
    present = GroupedValues.of(values, weights, line.weight_kind)
    found = {"N": float(present.statistic("n")[0]), "sum_w": float(present.weights.sum())}
    found["sum"] = float(from_nan((present.weights * present.values).sum()))
    names = ["mean", "min", "max"]
    if "meanonly" not in line.options:
        names += ["Var", "sd"]
        if "detail" in line.options:
            names += ["skewness", "kurtosis", *(f"p{percent}" for percent in _PERCENTS)]
    for name in names if found["N"] else ():
        found[name] = float(present.statistic(name.replace("Var", "variance"))[0])
    return found


def summarized(state: State, text: str) -> list[tuple[str, Values]]:
    data = state.data
    if "." not in text:
        return [(name, data[name]) for name in data.varlist(text or "_all")]
    terms = parse_terms(text, data)
    if any(len(term) > 1 or term[0].is_factor for term in terms):
        raise UnsupportedError(101, "`summarize` does not take factor variables. Use `tabulate`.")
    return [(atom.label, operated(data, atom.operators, atom.name)) for (atom,) in terms]


@command(
    "SUmmarize", "if in weight", "Detail MEANonly SEParator() Format vsquish NOLABel", by="repeat"
)
def summarize(state: State, line: Line) -> None:
    if line.weight_kind == "pweight":
        raise StataError(101, "pweights not allowed. Use aweights.")
    rows, weights = weighted_rows(line, state, selected_rows(line, state))
    table = []
    for name, values in summarized(state, line.main):
        found = _summary(values[rows], weights, line)
        state.r = dict(found)
        column = state.data.variables.get(name) if "format" in line.options else None
        form = column.format if column and column.format and column.storage != "str" else "%9.0g"
        cells = [
            formatted(found[key], form).strip()
            for key in ("mean", "sd", "min", "max")
            if key in found
        ]
        table.append([name, f"{found['N']:,.0f}", *cells])
        if "detail" in line.options:
            listed = [[key, general(value)] for key, value in found.items()]
            state.say("\n" + ruled_table([["", name]], listed))
    if not {"detail", "meanonly"} & set(line.options):
        heading = ["Variable", "Obs", "Mean", "Std. dev.", "Min", "Max"]
        state.say("\n" + ruled_table([heading], table, width=11))


@command("levelsof", "if in", "Local() Clean MISSing Separate()")
def levelsof(state: State, line: Line) -> None:
    name = state.data.varname(line.main)
    rows = rows_with_values(state, line, [name])
    distinct = factor_of(state.data[name][rows])[1]
    quote = is_text(distinct) and "clean" not in line.options
    items = [f'`"{value}"\'' if quote else macro_text(value) for value in distinct]
    levels = unquoted(line.options.get("separate", '" "')).join(items)
    state.r = {"N": float(len(rows)), "r": float(len(items)), "levels": levels}
    if "local" in line.options:
        state.frame.locals[line.options["local"]] = levels
    state.say(levels)


def _tabstat_statistics(text: str) -> list[str]:
    names, known = [], _TABSTAT.split()
    for word in re.sub(r"\bq\b", "p25 p50 p75", text.lower().replace(",", " ")).split():
        name = word if word in [f"p{percent}" for percent in _PERCENTS] else choose(word, known)
        if not name:
            raise unsupported(f"The statistic {word}", [*map(str.lower, known), "p#", "q"])
        names.append({"count": "n", "median": "p50"}.get(name, name))
    return names


@command(
    "tabstat",
    "if in weight",
    "Statistics() STATS() by() Columns() Format[] NOTotal Missing CASEwise save LOngstub"
    " NOSEParator LAbelwidth() VArwidth()",
    by="repeat",
)
def tabstat(state: State, line: Line) -> None:
    data, options, names = state.data, line.options, state.data.varlist(line.main)
    statistics = _tabstat_statistics(options.get("statistics", options.get("stats", "mean")))
    if line.weight_kind == "pweight" or not names:
        raise StataError(101, "`tabstat` takes a varlist, and aweights or fweights.")
    if "sum" in statistics and line.weight_kind in ("aweight", "weight"):
        raise UnsupportedError(101, "a sum with aweights is not supported. Use `summarize`.")
    keys = [data.varname(options["by"])] if "by" in options else []
    rows = rows_with_values(state, line, keys)
    rows = rows[data.complete(names)[rows]] if "casewise" in options else rows
    rows, weights = weighted_rows(line, state, rows)
    if not len(rows):
        raise StataError(2000, "no observations.")

    def tables(groups: Factor | None) -> Values:
        """The values, indexed by group, statistic and variable."""
        each = [
            GroupedValues.of(data.numeric(n)[rows], weights, line.weight_kind, groups)
            for n in names
        ]
        return np.array([[values.statistic(s) for s in statistics] for values in each]).T

    labels = [{"n": "N", "sd": "SD", "mean": "Mean"}.get(name, name) for name in statistics]
    found: list[tuple[str, Values]] = []
    for key in keys:
        groups, levels = factor_of(data[key][rows])
        found += zip((data.shown(key, level) for level in levels), tables(groups), strict=True)
    state.r = {}
    for i, (level, table) in enumerate(found if "save" in options else [], 1):
        state.r |= {f"name{i}": level, f"Stat{i}": Matrix(table, tuple(labels), tuple(names))}
    if not keys or "nototal" not in options:
        found.append(("Total" if keys else "", tables(None)[0]))
        if "save" in options:
            state.r["StatTotal"] = Matrix(found[-1][1], tuple(labels), tuple(names))
    across = options.get("columns", "s" if len(names) == 1 else "v").startswith("s")
    down, heading = (names, labels) if across else (labels, names)
    sections = [
        [
            [
                f"{level} {title}".strip(),
                *(formatted(x, options.get("format") or "%9.0g") for x in row),
            ]
            for title, row in zip(down, table.T if across else table, strict=True)
        ]
        for level, table in found
    ]
    state.say("\n" + ruled_table([["".join(keys), *heading]], *sections))


def _quantiles(state: State, line: Line, text: str) -> tuple[IntArray, Values, Values]:
    """The rows with a value, the values, and the quantiles that the options ask for."""
    rows, weights = weighted_rows(line, state, selected_rows(line, state))
    values = numeric(Scope(state, rows).column(text))
    count = number(line.options.get("nquantiles", "2"), state)
    if count % 1 or not 2 <= count <= len(rows) + 1:
        raise StataError(198, "nquantiles() must be from 2 to the number of observations plus 1.")
    percents = numlist(line.options.get("percentiles", "")) or 100 * np.arange(1, count) / count
    ordered, present = GroupedValues.of(values, weights), values < MISSING
    cuts = from_nan([ordered.percentile(percent)[0] for percent in percents])
    return rows[present], values[present], cuts


@command("_pctile", "if in weight", "Nquantiles() Percentiles()")
def pctile(state: State, line: Line) -> None:
    state.r = {f"r{i}": cut for i, cut in enumerate(_quantiles(state, line, line.main)[2], 1)}


@command("xtile fastxtile", "if in weight", "Nquantiles() Cutpoints()")
def xtile(state: State, line: Line) -> None:
    target, expression = assignment(line.main)
    name, storage = new_variable(state, target)
    rows, values, cuts = _quantiles(state, line, expression)
    if "cutpoints" in line.options:
        cuts = np.sort(state.data.numeric(state.data.varname(line.options["cutpoints"])))
    groups = np.searchsorted(cuts, values) + 1.0
    fill(state, name, storage or promoted("byte", groups), rows, groups)
