"""``teffects ra``, ``ipw`` and ``ipwra``."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from ate_pct.regression import Model
from ate_pct.stata.commands.regressions import FORMATS, activate, estimating, show
from ate_pct.stata.commands.table import command
from ate_pct.stata.errors import StataError, UnsupportedError, invalid_syntax
from ate_pct.stata.estimation import sample
from ate_pct.stata.estimation.design import (
    CONSTANT,
    Coefficient,
    doubtful_base,
    expand_terms,
    values_of,
)
from ate_pct.stata.estimation.estimates import StoredEstimates
from ate_pct.stata.estimation.request import read_request
from ate_pct.stata.expressions.evaluate import selected_rows
from ate_pct.stata.language.syntax import Line, bracketed, parse_line, subcommand
from ate_pct.stata.matrix import Stored
from ate_pct.stata.models.adjustment import potential_means
from ate_pct.stata.state import State


@command("teffects", by="repeat", raw=True)
def teffects(state: State, text: str) -> None:
    method, rest = subcommand(text, "teffects", "ra ipw ipwra")
    line = parse_line(rest, "if in", f"ate atet POMeans vce() NOLOg {FORMATS}")
    with estimating(state, "teffects"):
        _estimate(method, state, line)


def _estimate(method: str, state: State, line: Line) -> None:
    data, text = state.data, line.main
    asked = {"ate", "atet", "pomeans"} & set(line.options) or {"ate"}
    if len(parts := bracketed(text)) != 2 or len(asked) > 1:
        raise invalid_syntax(text, "(outcome model) (treatment model), and one statistic")
    lines = parse_line(parts[0], "", "linear"), parse_line(parts[1], "", "logit probit")
    requests = outcome, treatment = [
        read_request("teffects", "linear", replace(line, main=each.main), data) for each in lines
    ]
    if (method == "ipw" and outcome.terms) or (method == "ra" and treatment.terms):
        raise StataError(198, f"`teffects {method}` has regressors in one model only. Use ipwra.")
    rows = selected_rows(line, state)
    rows = rows[(sample.complete(outcome, data) & sample.complete(treatment, data))[rows]]
    sample.check_size(len(rows), 0)
    for each in requests:
        state.warn(doubtful_base(each.terms, data, rows))
    designs = [expand_terms(each.terms, data, rows) for each in requests]
    models = [
        Model(values_of(each.outcome, data)[rows], design.regressors(data, rows))
        for each, design in zip(requests, designs, strict=True)
    ]
    if set(np.unique(models[1].outcome)) != {0, 1}:
        raise UnsupportedError(459, "the treatment must take the values 0 and 1, and no other.")
    link = None if method == "ra" else [*lines[1].options, "logit"][0]
    clusters = sample.groups(outcome.clusters[0], data, rows) if outcome.clusters else None
    coef, cov = potential_means(models[0], models[1], link, "atet" in asked, clusters)
    heads = {"r1vs0": (stat := asked.pop()).upper(), "0": "POmean"}
    heads = dict.fromkeys("01", "POmeans") if stat == "pomeans" else heads
    name = treatment.outcome.label
    columns = [Coefficient(((level, name),), equation=each) for level, each in heads.items()]
    blocks = [np.eye(2) if stat == "pomeans" else np.array([[-1, 1], [1, 0]])]
    for equation, design in zip(("OME0", "OME1", "TME1"), (designs[0], *designs), strict=True):
        own = [replace(each, equation=equation) for each in (*design.columns, CONSTANT)]
        posted = method != ("ra" if equation == "TME1" else "ipw")
        solved = np.eye(len(own))[:, [each.status == "estimated" for each in own]]
        blocks.append(solved if posted else solved[:0])
        columns += own * posted
    spread = block_diag(*blocks)[:, : len(coef)]
    results: dict[str, Stored] = {"cmd": "teffects", "subcmd": method, "stat": stat}
    results |= {"N": float(len(rows)), "depvar": outcome.outcome.label, "vcetype": "Robust"}
    results["title"] = f"Treatment-effects estimation: {stat.upper()} by {method}"
    if clusters:
        results |= {"N_clust": float(clusters.levels), "clustvar": outcome.clusters[0][0].label}
    coef, cov = spread @ coef, spread @ cov @ spread.T
    activate(state, StoredEstimates.of(columns, coef, cov, results, outcome, line), rows)
    show(state, line.options)
