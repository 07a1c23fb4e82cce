"""``estpost summarize`` and ``estpost tabstat``: summary statistics for ``esttab``."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ate_pct.stata.commands.regressions import activate
from ate_pct.stata.commands.summaries import summarize, tabstat
from ate_pct.stata.commands.table import command
from ate_pct.stata.data.formats import general, ruled_table
from ate_pct.stata.data.values import MISSING
from ate_pct.stata.errors import StataError
from ate_pct.stata.estimation.estimates import StoredEstimates
from ate_pct.stata.estimation.request import Estimator
from ate_pct.stata.estimation.terms import Atom
from ate_pct.stata.expressions.evaluate import selected_rows, weighted_rows
from ate_pct.stata.language.syntax import Line, parse_line, subcommand
from ate_pct.stata.matrix import Matrix, Stored
from ate_pct.stata.state import PartialResults, State, setting

_OPTIONS = {
    "summarize": "Detail MEANonly",
    "tabstat": "Statistics() STATS() Columns() by() NOTotal Missing",
}
Vectors = dict[str, dict[str, float]]  # by the name in e(), and then by the table's row


def _summaries(state: State, line: Line) -> Vectors:
    found = {}
    for name in line.main.split():
        summarize(state, replace(line, main=name))
        found[name] = {"count" if k == "N" else k: float(np.array(x)) for k, x in state.r.items()}
    keys = dict.fromkeys(key for each in found.values() for key in each)
    return {key: {name: each.get(key, MISSING) for name, each in found.items()} for key in keys}


def _tabstats(state: State, line: Line) -> Vectors:
    tabstat(state, replace(line, options=line.options | {"save": ""}))
    across = line.options.get("columns", "v" if " " in line.main else "s").startswith("s")
    vectors: Vectors = {}
    for key, table in state.r.items():
        if isinstance(table, Matrix):
            level = state.r.get(f"name{key[4:]}", "Total")
            group = f"{level}:" if "by" in line.options else ""
            for (i, j), value in np.ndenumerate(table.values):
                pair = "count" if table.rows[i] == "N" else table.rows[i].lower(), table.columns[j]
                vector, row = pair if across else pair[::-1]
                vectors.setdefault(vector, {})[group + row] = float(value)
    return vectors


@command("estpost", by="repeat", raw=True)
def estpost(state: State, text: str) -> None:
    kind, rest = subcommand(text, "estpost", "SUmmarize tabstat ttest prtest TAbulate CORrelate ci")
    state.estimates, state.e_withheld_by = None, "estpost"
    if kind not in _OPTIONS:
        state.pass_over(f"estpost {kind}")
        state.r = PartialResults("estpost")
        return
    line = parse_line(rest, "if in weight", f"{_OPTIONS[kind]} LISTwise CASEwise Quietly ESample")
    data, names = state.data, state.data.varlist(line.main or "_all")
    rows = selected_rows(line, state)
    present = [data.complete([name]) for name in names]
    enough = np.all if {"listwise", "casewise"} & set(line.options) else np.any
    keys = [] if "missing" in line.options else data.varlist(line.options.get("by", ""))
    rows, _ = weighted_rows(
        line, state, rows[(enough(present, axis=0) & data.complete(keys))[rows]]
    )
    if not len(rows):
        raise StataError(2000, "no observations.")
    whole = replace(line, main=" ".join(names), condition="", span="")
    with setting(state, quiet=True, within=np.bincount(rows, minlength=data.rows) > 0):
        vectors = (_summaries if kind == "summarize" else _tabstats)(state, whole)
    results: dict[str, Stored] = {"N": float(len(rows)), "cmd": "estpost", "subcmd": kind}
    for key, vector in vectors.items():
        results[key] = Matrix.of(list(vector.values()), (key,), tuple(vector))
    request = Estimator("estpost", "linear", Atom(names[0]), ())
    posted = StoredEstimates.of((), np.empty(0), np.empty((0, 0)), results, request, line)
    activate(state, posted, rows[: None if "esample" in line.options else 0])
    state.r = PartialResults("estpost")
    if "quietly" not in line.options:
        labels = next(iter(vectors.values()))
        body = [[row, *(general(each[row]) for each in vectors.values())] for row in labels]
        state.say("\n" + ruled_table([["", *(f"e({key})" for key in vectors)]], body))
