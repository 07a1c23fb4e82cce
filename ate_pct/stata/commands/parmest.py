"""``parmest``: the last model's coefficients as a data set."""

from __future__ import annotations

import numpy as np

from ate_pct.stata.commands.files import save
from ate_pct.stata.commands.labels import format_
from ate_pct.stata.commands.output import list_
from ate_pct.stata.commands.settings import level_of
from ate_pct.stata.commands.table import command
from ate_pct.stata.data.dataset import Dataset
from ate_pct.stata.data.formats import general
from ate_pct.stata.data.values import promoted, texts
from ate_pct.stata.errors import StataError, unsupported
from ate_pct.stata.estimation.report import coefficient_table
from ate_pct.stata.estimation.request import TITLES
from ate_pct.stata.language.syntax import Line, parse_line
from ate_pct.stata.matrix import name_parts
from ate_pct.stata.state import State


@command("parmest", options="Label EForm LEVel() FOrmat() LIst() SAving() NOREstore FAST")
def parmest(state: State, line: Line) -> None:
    line.expect_nothing()
    estimates, options, old = state.last_estimates(), line.options, state.data
    if estimates.results["cmd"] not in TITLES:
        raise unsupported(f"`parmest` after `{estimates.results['cmd']}`", TITLES)
    if not {"list", "saving", "norestore", "fast"} & set(options):
        raise StataError(498, "`parmest` needs list(), saving(), norestore or fast.")
    level = level_of(state, options)
    table = coefficient_table(estimates, level, "eform" in options)
    state.remark(estimates.caution("Part of what `parmest` gives", any))
    data = Dataset(rows=len(table.columns))
    data.add("parm", texts(table.columns), "str", "Parameter name")
    if "label" in options:
        known = {name: each.label for name, each in old.variables.items()} | {"_cons": "Constant"}
        parts = map(name_parts, table.columns)
        labels = texts(known.get(each[0][0], "") if len(each) == 1 else "" for each in parts)
        data.add("label", labels, "str", "Parameter label")
    ending = general(level).replace(".", "_")
    names = ["estimate", "stderr", table.rows[2], "p", f"min{ending}", f"max{ending}"]
    for name, values in zip(names, table.values, strict=False):
        if name == "t":
            data.add("dof", table.values[6], promoted("byte", table.values[6]))
        if name in ("stderr", *names[4:]):  # An omitted coefficient has no sampling error.
            if_omitted = 0.0 if name == "stderr" else table.values[0]
            values = np.where(estimates.errors > 0, values, if_omitted)
        data.add(name, values, "double")
    state.data = data
    try:
        words = options.get("format", "").split()
        ends = [at + 1 for at, word in enumerate(words) if word.startswith("%")]
        for start, end in zip([0, *ends], ends, strict=False):
            format_(state, " ".join(words[start:end]))
        if "list" in options:
            list_(state, parse_line(options["list"], "if in", "NOObs clean"))
        if "saving" in options:
            save(state, parse_line(options["saving"], "", "replace"))
    finally:
        state.data = data if {"norestore", "fast"} & set(options) else old
