"""``ate_pct``."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ate_pct.description import NATURAL_LOGS
from ate_pct.errors import AtePctError, listing
from ate_pct.postestimation.groups import doubt_of_compliers, group_result
from ate_pct.results.result import Result
from ate_pct.stata.commands.table import command
from ate_pct.stata.data.formats import formatted
from ate_pct.stata.data.values import from_nan
from ate_pct.stata.errors import StataError, UnsupportedError
from ate_pct.stata.estimation.estimates import Estimand, StoredEstimates
from ate_pct.stata.estimation.request import TITLES
from ate_pct.stata.estimation.review import review_estimates
from ate_pct.stata.expressions.evaluate import selected_rows
from ate_pct.stata.language.numlist import numlist
from ate_pct.stata.language.syntax import Line
from ate_pct.stata.matrix import Matrix, Stored
from ate_pct.stata.state import State

_ESTIMANDS = ("taubar", "rho_a", "rho_b")


def _positions(estimates: StoredEstimates, names: list[str]) -> list[int]:
    found = {name: at for name in names if (at := estimates.position(name)) is not None}
    if absent := [name for name in names if name not in found]:
        raise StataError(198, f"group variable {listing(absent)} not found in the regression.")
    if doubtful := [
        name
        for name, at in found.items()
        if estimates.columns[at].status != "estimated" or at in estimates.entangled
    ]:
        zeros = ""
        if estimates.separated:
            zeros = (
                " A group whose outcome is always zero has no finite effect: pool it with another."
            )
        raise UnsupportedError(
            198,
            f"the effect of {listing(doubtful)} is not identified: it was omitted, or it is "
            "collinear with a regressor that was. Stata would use a zero, or a contrast with "
            "the omitted regressor. Take the reference group, and any empty group, out of the "
            f"regression.{zeros}",
        )
    return [found[name] for name in names]


def _stored(name: str, value: object) -> Stored:
    if isinstance(value, str):
        return value
    values = from_nan(np.asarray(value))
    if not values.ndim:
        return float(values)
    rows = _ESTIMANDS if name == "V" else ()
    columns = _ESTIMANDS if name in ("b", "V") else ()
    return Matrix.of(values, rows, columns)


@command("ate_pct", "if", "truew groupsize() SMALLsample")
def ate_pct(state: State, line: Line) -> None:
    data, names = state.data, state.data.varlist(line.main)
    if not names:
        raise StataError(100, "varlist required: name the indicators of the treatment groups.")
    estimates = state.last_estimates()
    if estimates.request.family == "binary" or estimates.request.command not in TITLES:
        raise UnsupportedError(
            198,
            f"the estimates of `{estimates.request.command}` are not effects in log points, so "
            "they give no percentages. Regress the log of the outcome, or use `poisson`.",
        )
    at = _positions(estimates, names)
    state.warn(estimates.caution(f"`ate_pct {line.main}`", lambda change: change[at].any()))
    sizes, indicators, counted = numlist(line.options.get("groupsize", "")) or None, None, None
    noted = len(state.notes.lines)
    usable = data.samples.get(estimates, np.zeros(data.rows, bool)) & data.complete(names)
    rebuilt = review_estimates(estimates, state, names, np.flatnonzero(usable))
    if sizes is None:
        indicators = np.column_stack([data.numeric(name)[usable] for name in names])
        counted = np.isin(np.flatnonzero(usable), selected_rows(line, state))
    elif line.condition:
        state.warn("`if` has no effect, because groupsize() sets the shares. Drop one.")
    instrumented = {atom.name for term in estimates.request.endogenous for atom in term}
    state.warn(doubt_of_compliers(names, instrumented, bool(sizes), "groupsize()", state.notes))
    try:
        result = group_result(
            names,
            estimates.coef[at],
            estimates.cov[np.ix_(at, at)],
            nobs=estimates.nobs,
            indicators=indicators,
            chosen=counted,
            groupsize=sizes,
            truew="truew" in line.options,
            rebuilt=rebuilt,
            small_sample="smallsample" in line.options,
            notes=state.notes,
            remedy="Add the option smallsample.",
        )
    except AtePctError as error:
        raise StataError(198, str(error)) from error
    state.r = {name: _stored(name, value) for name, value in result.r.items()}
    described = result.describe(1 - state.level / 100)
    estimates.latest = tuple(map(Estimand, _ESTIMANDS, result.coef(), result.se()))

    if described.second_opinion:
        state.say(f"\n{described.second_opinion} Stata's table follows.")
    if described.no_interval:
        state.say(f"Note: there is no interval. {described.no_interval}")
    for note in state.notes.lines[noted:]:
        if note not in state.notes.warned:
            state.say(f"Note: {note}")
    if estimates.request.family != "poisson":
        state.say(f"Note: {NATURAL_LOGS}.")
    if "truew" not in line.options:
        size, share = result.r["N_T"], result.r["p_T"]
        state.say(
            f"Note: shares are estimated from N_T = {size:.0f} observations (p_T = {share:.6f})."
        )
    _print_table(state, result)


def _in_column(value: float) -> str:
    """A number too long for its column gets an exponent, so that it never touches the last."""
    text = formatted(value, "%12.4f")
    return text if text.startswith(" ") else f"{value:12.3e}"


def _print_table(state: State, result: Result) -> None:
    alpha = 1 - state.level / 100
    table, statistic = result.tidy(alpha).iloc[:, :6], "z"
    facts = result.describe().facts
    if facts.small_sample and not facts.no_interval:
        table = pd.concat([table, result.bias_corrected().tidy(alpha).iloc[:, :6]])
        statistic = "t"
    rule, interval = "-" * 84, f"[{state.level:g}% conf. interval]"
    columns = ("Parameter", "Estimate", "Std. Err.", statistic, f"P>|{statistic}|")
    heading = "".join(f"{text:>12}" for text in columns)
    state.say(f"\nATE in Percentage Points (natural units: 0.1 is 10%)\n{rule}")
    state.say(f"{heading}{interval:>24}\n{rule}")
    for name, row in table.iterrows():
        state.say(f"{name:>12}" + "".join(map(_in_column, from_nan(row))))
    state.say(rule)
    if statistic == "t":
        state.say(f"Small-sample inference: rho_c has {result.tidy()['df'].iloc[-1]:.1f} df.")
