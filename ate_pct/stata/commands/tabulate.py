"""``tabulate``."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import special

from ate_pct.arrays import IntArray
from ate_pct.stata.commands.table import command
from ate_pct.stata.data.dataset import factor_of
from ate_pct.stata.data.formats import formatted, general, macro_text, ruled_table
from ate_pct.stata.data.statistics import GroupedValues
from ate_pct.stata.data.values import Values, blank
from ate_pct.stata.errors import StataError
from ate_pct.stata.expressions.evaluate import selected_rows, weighted_rows
from ate_pct.stata.expressions.operators import numeric
from ate_pct.stata.language.syntax import Line
from ate_pct.stata.matrix import Matrix
from ate_pct.stata.state import PartialResults, State

_TESTS = {"chi2", "lrchi2", "v", "exact"}
_MOST_STEPS = 200_000


def _count(value: float) -> str:
    return formatted(value, "%12.0gc").strip()


def rows_with_values(state: State, line: Line, names: list[str]) -> IntArray:
    rows = selected_rows(line, state)
    return rows if "missing" in line.options else rows[state.data.complete(names)[rows]]


def _indicators(state: State, stub: str, name: str, rows: IntArray) -> None:
    data = state.data
    factor, distinct = factor_of(data[name][rows])
    for code in range(factor.levels):
        data.check_new(f"{stub}{code + 1}")
    for code, value in enumerate(distinct):
        column = blank(data.rows)
        column[rows] = factor.codes == code
        data.add(f"{stub}{code + 1}", column, "byte", f"{name}=={data.shown(name, value)}")


def _one_way(name: str, levels: list[str], counts: Values) -> str:
    percents = 100 * counts / counts.sum()
    rows = zip(levels, counts, percents, percents.cumsum(), strict=True)
    body = [[level, _count(n), f"{share:.2f}", f"{up_to:.2f}"] for level, n, share, up_to in rows]
    total = ["Total", _count(counts.sum()), "100.00"]
    return ruled_table([[name, "Freq.", "Percent", "Cum."]], body, [total], width=11)


def _two_way(names: list[str], levels: list[list[str]], counts: Values, line: Line) -> str:
    full = np.column_stack([counts, counts.sum(axis=1)])
    full = np.vstack([full, full.sum(axis=0)])
    shares = {"expected": full[:, -1:] * full[-1] / full[-1, -1], "row": 100 * full / full[:, -1:]}
    shares |= {"column": 100 * full / full[-1], "cell": 100 * full / full[-1, -1]}
    keys = [key for key in shares if key in line.options]
    layers = [] if "nofreq" in line.options else [[list(map(_count, row)) for row in full]]
    layers += [[[f"{x:.2f}" for x in row] for row in shares[key]] for key in keys]
    if not layers:
        return ""
    sections = [
        [["" if depth else title, *layer[i]] for depth, layer in enumerate(layers)]
        for i, title in enumerate([*levels[0], "Total"])
    ]
    if len(layers) == 1:
        sections = [[row for (row,) in sections[:-1]], sections[-1]]
    shown = keys if "nofreq" in line.options else ["frequency", *keys]
    key = f"Key: {', '.join(shown)}\n\n" if keys and "nokey" not in line.options else ""
    return key + ruled_table([["", names[1]], [names[0], *levels[1], "Total"]], *sections)


def _fillings(room: tuple[int, ...], total: int) -> Iterator[tuple[int, ...]]:
    if not room:
        yield ()
        return
    for first in range(max(total - sum(room[1:]), 0), min(room[0], total) + 1):
        yield from ((first, *rest) for rest in _fillings(room[1:], total - first))


def _exact(counts: Values) -> float | None:
    """Fisher's p, if the tables with these margins are few enough to go through."""
    counts = (counts if len(counts) <= len(counts.T) else counts.T).astype(int)
    steps, rows, columns = 0, counts.sum(axis=1), counts.sum(axis=0)
    # Tables so far, by what is left of the rows' totals and by the log of their cells' factorials.
    tables = Counter({(tuple(sorted(rows.tolist())), 0.0): 1})
    for total in sorted(columns.tolist()):
        before, tables = tables, Counter()
        for (room, logged), number in before.items():
            for cells in _fillings(room, total):
                if (steps := steps + 1) > _MOST_STEPS:
                    return None
                left = tuple(sorted(a - b for a, b in zip(room, cells, strict=True)))
                tables[left, round(logged + sum(math.lgamma(n + 1) for n in cells), 10)] += number
    margins = special.gammaln([*rows + 1, *columns + 1]).sum() - math.lgamma(counts.sum() + 1)
    seen = special.gammaln(counts + 1).sum() - 1e-7
    return min(sum(n * math.exp(margins - x) for (_, x), n in tables.items() if x >= seen), 1.0)


def _test(state: State, counts: Values, line: Line) -> None:
    from scipy import stats  # slow to import

    pearson, _, df, _ = stats.chi2_contingency(counts, correction=False)
    for option, end, title in ("chi2", "", "Pearson"), ("lrchi2", "_lr", "Likelihood-ratio"):
        if option in line.options:
            chi2, p, *_ = stats.chi2_contingency(counts, False, 0 if end else 1)
            state.r |= {f"chi2{end}": chi2, f"p{end}": p}
            state.say(f"{title:>17} chi2({df}) = {chi2:8.4f}   Pr = {p:.3f}")
    if "v" in line.options:
        v = np.sqrt(pearson / counts.sum() / (min(counts.shape) - 1))
        state.r["CramersV"] = v = v * np.sign(np.linalg.det(counts)) if df == 1 else v
        state.say(f"{'Cramér':>21}'s V = {v:8.4f}")
    if "exact" not in line.options:
        return
    if df == 1:
        p, *sides = (stats.fisher_exact(counts, h)[1] for h in ("two-sided", "less", "greater"))
        state.r |= {"p_exact": p, "p1_exact": min(sides)}
        state.say(f"{'Fisher':>17}'s exact = {p:8.3f}   1-sided = {min(sides):.3f}")
    elif (p := _exact(counts)) is not None:
        state.r["p_exact"] = p
        state.say(f"{'Fisher':>17}'s exact = {p:8.3f}")
    else:
        state.pass_over("tabulate, exact (of a large table)")
        state.r = PartialResults("tabulate", state.r)


def _means(state: State, line: Line, names: list[str], rows: IntArray, weights: Values) -> str:
    """``summarize()``: a line for each cell."""
    data = state.data
    values, groups = data.numeric(data.varname(line.options["summarize"])), data.factor(names, rows)
    firsts = rows[np.unique(groups.codes, return_index=True)[1]]
    cells = [", ".join(data.shown(name, data[name][row]) for name in names) for row in firsts]
    extra = ["Obs"] if line.weight_kind == "aweight" else []
    sections = [[[", ".join(names), "Mean", "Std. dev.", "Freq.", *extra]]]
    for titles, factor in (cells, groups), (["Total"], None):
        each = GroupedValues.of(values[rows], weights, line.weight_kind, factor)
        columns = [*map(each.statistic, ("mean", "sd")), each.total(each.weights), each.total()]
        texts = [[general(x, 10) for x in column] for column in columns[: 3 + len(extra)]]
        sections.append([list(row) for row in zip(titles, *texts, strict=True)])
    return ruled_table(*sections)


@command(
    "TAbulate",
    "if in weight",
    "Generate() Missing NOLabel NOFreq sort Row COlumn CEll EXPected CHi2 LRchi2 v Exact NOKey "
    "NOLOg Wrap matcell() matrow() matcol() SUmmarize()",
    by="repeat",
)
def tabulate(state: State, line: Line) -> None:
    data, names, options = state.data, state.data.varlist(line.main), line.options
    if not 1 <= len(names) <= (1 if {"generate", "sort"} & set(options) else 2):
        raise StataError(103 if names else 100, "give one variable, or two without generate().")
    if line.weight_kind == "weight":
        line = replace(line, weight_kind="aweight" if "summarize" in options else "fweight")
    analytic = line.weight_kind == "aweight"
    if line.weight_kind == "pweight" or (_TESTS & set(options) and (analytic or len(names) == 1)):
        raise StataError(101, "pweights are not allowed; tests need two variables and no aweights.")
    rows = rows_with_values(state, line, names)
    rows = rows[data.complete(data.varlist(options.get("summarize", "")))[rows]]
    rows, weights = weighted_rows(line, state, rows)
    scaled = weights / weights.mean() if analytic and len(rows) else weights
    factors, distinct = zip(*(factor_of(data[name][rows]) for name in names), strict=True)
    if "generate" in options:
        _indicators(state, options["generate"], names[0], rows)
    state.r = {"N": float(round(scaled.sum()))}
    state.r |= {key: float(factor.levels) for key, factor in zip("rc", factors, strict=False)}
    if not len(rows):
        state.say("no observations")
        return
    counts = np.zeros([factor.levels for factor in factors])
    np.add.at(counts, tuple(factor.codes for factor in factors), scaled)
    if "sort" in options:
        order = np.argsort(-counts, kind="stable")
        counts, distinct = counts[order], (distinct[0][order],)
    saved = {"matcell": counts.reshape(len(counts), -1), "matrow": distinct[0][:, None]}
    for key, values in (saved | {"matcol": distinct[-1]}).items():
        if key in options:
            state.matrices[options[key]] = Matrix.of(numeric(values))
    if not state.quiet:
        levels = [
            [macro_text(v) if "nolabel" in options else data.shown(name, v) for v in values]
            for name, values in zip(names, distinct, strict=True)
        ]
        if "summarize" in options:
            state.say("\n" + _means(state, line, names, rows, weights))
        elif len(names) == 2:
            state.say("\n" + _two_way(names, levels, counts, line))
        elif "nofreq" not in options:
            state.say("\n" + _one_way(names[0], levels[0], counts))
    if _TESTS & set(options) and min(counts.shape) > 1:
        _test(state, counts, line)


@command("tab1", "if in weight", "Missing NOLabel sort", by="repeat")
def tab1(state: State, line: Line) -> None:
    for name in state.data.varlist(line.main):
        tabulate(state, replace(line, main=name))
