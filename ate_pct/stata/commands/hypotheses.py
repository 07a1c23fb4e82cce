"""``test``, ``testparm``, ``lincom`` and ``nlcom``."""

from __future__ import annotations

import re
from functools import partial
from itertools import compress

import numpy as np

from ate_pct.arrays import FloatArray
from ate_pct.errors import listing
from ate_pct.stata.commands.regressions import FORMATS, activate
from ate_pct.stata.commands.settings import level_of
from ate_pct.stata.commands.table import command
from ate_pct.stata.data.values import from_nan
from ate_pct.stata.errors import StataError, invalid_syntax
from ate_pct.stata.estimation.combinations import Combination
from ate_pct.stata.estimation.design import Coefficient
from ate_pct.stata.estimation.estimates import StoredEstimates
from ate_pct.stata.estimation.report import (
    EXPONENTIATING,
    exponentiated,
    inference_table,
    table_lines,
)
from ate_pct.stata.estimation.terms import Term, parse_terms
from ate_pct.stata.language.syntax import Line, bracketed, masked, split, words
from ate_pct.stata.matrix import Matrix, name_parts, plain_name
from ate_pct.stata.models.wald import gradient, independent, joint_test, wald
from ate_pct.stata.state import State


def _constraints(text: str, state: State) -> list[tuple[str, FloatArray]]:
    first, *others = (side.strip() for side in split(text, "==?"))
    if others:
        pairs = [(first, other) for other in others]
    else:
        pairs = [(name, "0") for name in words(text, brackets=True)]
        for name, _ in pairs:
            if re.search(r"(^|#)i\.", name):
                raise StataError(198, f"{name} is not one coefficient. Use `testparm`.")
            if re.search(r"[-+*/?]", masked(name)):
                raise StataError(111, f"{name} not found. Use `testparm`, or write an equation.")
    return [(f"{a} = {b}", Combination(f"({a}) - ({b})", state, True).linear()) for a, b in pairs]


def _moves(weights: FloatArray, change: FloatArray) -> bool:
    return bool((abs(weights @ change) > 1e-6 * abs(weights) @ abs(change)).any())


def _test(state: State, constraints: list[tuple[str, FloatArray]], named: object = False) -> None:
    """Run a Wald test. `named` marks the columns that it sets to zero, omitted ones too."""
    estimates = state.last_estimates()
    if not constraints:
        raise StataError(302, "last test not found. Name the coefficients to test.")
    estimates.tested = constraints
    state.say("".join(f"\n ({at:2})  {text}" for at, (text, _) in enumerate(constraints, 1)))
    rows = np.array([row for _, row in constraints])
    weights = rows[:, :-1]
    if independent(rows @ rows.T).sum() > independent(weights @ weights.T).sum():
        raise StataError(412, "redundant or inconsistent constraints.")
    # A test that all of some collinear columns are zero does not depend on which is omitted.
    whole = weights[np.count_nonzero(rows, axis=1) == 1].any(axis=0) | np.array(named)
    rest = ~whole[: (size := len(estimates.design.columns))]
    what = f"The test of {listing(text for text, _ in constraints)}"
    state.warn(estimates.caution(what, lambda x: _moves(weights, x) and x[:size][rest].any()))
    chi2, kept = wald(weights @ estimates.coef + rows[:, -1], weights @ estimates.cov @ weights.T)
    free = weights * [column.status == "estimated" for column in estimates.columns]
    count, df = int(kept.sum()), estimates.df
    state.r = {"drop": float(not kept.all()), "df": float(count)}
    for place, dropped in enumerate(np.flatnonzero(~kept) + 1, 1):
        state.say(f"       Constraint {dropped} dropped")
        state.r[f"dropped_{place}"] = float(dropped)
    if count < independent(free @ free.T).sum():
        state.warn(
            "The covariance of these coefficients is singular, as with too few clusters, so the "
            "test covers only some constraints, and Stata may drop others. Test fewer at once."
        )
    value, chance = joint_test(chi2, count, df)
    name, label = "chi2", f"chi2({count:3})"
    if df < np.inf:
        name, label, state.r["df_r"] = "F", f"F({count:3}, {df:5.0f})", df
    state.r |= {name: float(from_nan(value)), "p": float(from_nan(chance))}
    lines = f"\n{label:>20} = {value:7.2f}\n{f'Prob > {name}':>20} = {chance:9.4f}"
    state.say(lines.replace("nan", "  ."))


@command("TEst", options="Accumulate NOTest")
def test(state: State, line: Line) -> None:
    estimates = state.last_estimates()
    asked = [each for part in bracketed(line.main) for each in _constraints(part, state)]
    if "accumulate" in line.options:
        estimates.tested = estimates.tested + asked
    elif asked:  # A bare `test` repeats the last one.
        estimates.tested = asked
    if "notest" not in line.options:
        _test(state, estimates.tested)


def _belongs(name: str, term: Term) -> bool:
    """Whether a coefficient is one of the term's."""
    parts = sorted(name_parts(name), key=lambda part: (part[0], part[2], not part[1]))
    atoms = sorted(term, key=lambda atom: (atom.name, atom.operators, not atom.is_factor))
    return len(parts) == len(atoms) and all(
        (variable, bool(level), operators) == (atom.name, atom.is_factor, atom.operators)
        and (atom.levels is None or int(level) in atom.levels)
        for (variable, level, operators), atom in zip(parts, atoms, strict=True)
    )


@command("testparm", options="Equal")
def testparm(state: State, line: Line) -> None:
    columns, terms = state.last_estimates().columns, parse_terms(line.main, state.data)
    units = np.eye(len(columns), len(columns) + 1)
    named = [any(_belongs(column.name, term) for term in terms) for column in columns]
    found = [
        (plain_name(column.name), unit)
        for column, unit in compress(zip(columns, units, strict=True), named)
        if column.status == "estimated"
    ]
    if len(found) <= ("equal" in line.options):
        raise StataError(111, "no such variables: the varlist names no testable coefficients.")
    base, row = found.pop(0) if "equal" in line.options else ("0", 0)
    _test(state, [(f"{name} = {base}", unit - row) for name, unit in found], base == "0" and named)


def _combined(
    state: State, line: Line, names: list[str], values: FloatArray, slopes: FloatArray, df: float
) -> tuple[Matrix, FloatArray]:
    """Print functions of the coefficients. Returns their table and their covariance."""
    estimates, level = state.last_estimates(), level_of(state, line.options)
    state.warn(estimates.caution(line.main, partial(_moves, slopes)))
    cov = slopes @ estimates.cov @ slopes.T
    table = inference_table(names, values, np.sqrt(np.maximum(np.diag(cov), 0)), df, level)
    odds = estimates.results["cmd"] == "logistic" and names == ["(1)"]
    table = exponentiated(table) if odds or EXPONENTIATING & set(line.options) else table
    lines = table_lines(table, str(estimates.results["depvar"]), level, line.options)
    state.say("\n".join(["", *lines]))
    state.r = {"level": level}
    return table, cov


@command("lincom", options=f"{FORMATS} EForm IRr or")
def lincom(state: State, line: Line) -> None:
    estimates = state.last_estimates()
    if not line.main or "=" in line.main:
        raise invalid_syntax(line.main, "a linear expression in the coefficients, with no =")
    row = Combination(line.main, state, True).linear()[None]
    state.say(f"\n ( 1)  {line.main} = 0")
    value = row @ np.append(estimates.coef, 1)
    table, cov = _combined(state, line, ["(1)"], value, row[:, :-1], estimates.df)
    names = ["estimate", "se", table.rows[2], "p", "lb", "ub"]
    if estimates.df < np.inf:
        names.append("df")
    state.r |= zip(names, map(float, table.values[:, 0]), strict=False)
    if not cov.any():  # as for a base level, whose _se[] is 0
        state.r |= {"se": 0.0}


@command("nlcom", options=f"{FORMATS} post NOHEADer ITERate()")
def nlcom(state: State, line: Line) -> None:
    estimates, parts = state.last_estimates(), bracketed(line.main)
    names, values, slopes = [], np.zeros(len(parts)), np.zeros((len(parts), len(estimates.coef)))
    for place, part in enumerate(parts):
        *name, text = (each.strip() for each in split(part, ":"))
        names.append(name[0] if name else f"_nl_{place + 1}")
        function = Combination(text, state, False)
        at = estimates.coef[function.used]
        values[place] = function(at)
        slopes[place, function.used] = gradient(function, at, estimates.errors[function.used])
        if not function.used or not np.isfinite([values[place], *slopes[place]]).all():
            raise StataError(498, f"{text} is missing, or has no _b[] to depend on.")
        blank_line = "\n" if place == 0 else ""
        state.say(f"{blank_line}{names[-1]:>12}: {text}")
    table, cov = _combined(state, line, names, values, slopes, np.inf)
    results = {key: estimates.results[key] for key in ("N", "depvar")} | {"cmd": "nlcom"}
    columns = [Coefficient((("c", name),)) for name in names]
    posted = StoredEstimates.of(columns, values, cov, results, estimates.request, estimates.line)
    state.r |= {key: posted.results[key] for key in ("N", "b", "V")} | {"table": table}
    if "post" in line.options:
        posted.evidence = estimates.evidence
        activate(state, posted, np.flatnonzero(state.data.samples.get(estimates, [])))
