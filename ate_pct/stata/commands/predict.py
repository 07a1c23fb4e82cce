"""``predict``."""

from __future__ import annotations

from functools import partial

import numpy as np

from ate_pct.arrays import FloatArray, IntArray
from ate_pct.regression import Model
from ate_pct.stata.commands.table import command
from ate_pct.stata.commands.variables import fill, new_variable
from ate_pct.stata.data.dataset import Dataset
from ate_pct.stata.data.values import from_nan, to_nan
from ate_pct.stata.errors import StataError, UnsupportedError, unsupported
from ate_pct.stata.estimation import sample
from ate_pct.stata.estimation.design import values_of
from ate_pct.stata.estimation.estimates import StoredEstimates
from ate_pct.stata.estimation.request import TITLES
from ate_pct.stata.expressions.evaluate import selected_rows, weighted_rows
from ate_pct.stata.language.syntax import Line, choose
from ate_pct.stata.models.binary import PROBABILITY
from ate_pct.stata.models.recovery import summed_effects
from ate_pct.stata.state import State

# What each option gives, the default first: y is the outcome, xb the linear prediction with any
# offset, and d the absorbed effects.
_PLAIN = {"xb": "xb", "Residuals": "y-xb", "SCore": "y-xb"}
_ABSORBING = {"xb": "xb", "xbd": "xb+d", "d": "d", "Residuals": "y-xb-d", "DResiduals": "y-xb"}
_STATISTICS = {
    **{name: {"Pr": "pr", "xb": "xb"} for name in ("logit", "logistic", "probit")},
    "ivregress": {"xb": "xb", "Residuals": "y-xb"},  # its scores are no residuals
    "random": {"xb": "xb", "ue": "y-xb"},
    "xtreg": {"xb": "xb", "xbu": "xb+d", "u": "d", "e": "y-xb-d", "ue": "y-xb"},
    "poisson": {"n": "exp(xb)", "ir": "rate", "xb": "xb", "SCore": "y-exp(xb)"},
    "xtpoisson": {"xb": "xb", "nu0": "exp(xb)", "iru0": "rate"},
    "ppmlhdfe": {"Mu": "exp(xb+d)", "xb": "xb", "xbd": "xb+d", "Eta": "xb+d", "d": "d"}
    | {"Response": "y-exp(xb+d)"},
}
_OPTIONS = "xb xbd xbu d u e ue n Pr ir nu0 iru0 Mu Eta Residuals Response DResiduals SCore stdp"


def _moves(estimates: StoredEstimates, data: Dataset, rows: IntArray, change: FloatArray) -> bool:
    moved, size = (abs(estimates.design.predict(x, data, rows)) for x in (change, abs(change)))
    return bool((moved > 1e-6 * np.nanmax(size, initial=0)).any())


def _effects(state: State, estimates: StoredEstimates) -> FloatArray:
    """The sum of the absorbed effects in each row; missing outside the estimation sample."""
    data, request = state.data, estimates.request
    effects, rows = np.full(data.rows, np.nan), np.flatnonzero(data.samples.get(estimates, []))
    if not request.effects:
        return np.zeros(data.rows)
    if request.family == "poisson":
        if "d" not in estimates.results:
            raise StataError(9, "this prediction requires the d option of `ppmlhdfe`.")
        return to_nan(data.numeric(data.varname(str(estimates.results["d"]))))
    left = to_nan(values_of(request.outcome, data)[rows])
    left -= estimates.design.predict(estimates.coef, data, rows)
    if (saved := estimates.results.get("resid")) in data.variables:
        effects[rows] = left - to_nan(data.numeric(str(saved))[rows])
        return effects
    used, weights = weighted_rows(estimates.line, state, rows)
    size = weights.sum() if estimates.line.weight_kind == "fweight" else len(used)
    if size != estimates.nobs or len(used) < len(rows) or np.isnan(left).any():
        raise UnsupportedError(
            459, "the estimation sample has changed, so its fixed effects are lost. Fit it again."
        )
    absorbed = sample.absorbed(request, data, rows)
    effects[rows] = summed_effects(Model(left, {}, absorbed, request.constant, weights))
    return effects


@command("predict", "if in", f"{_OPTIONS} NOOFFset")
def predict(state: State, line: Line) -> None:
    estimates, data = state.last_estimates(), state.data
    if (last := estimates.results["cmd"]) not in TITLES:
        raise unsupported(f"`predict` after `{last}`", TITLES, 301)
    name, storage = new_variable(state, line.main)
    request, rows = estimates.request, selected_rows(line, state)
    plain = _ABSORBING if request.effects or request.command == "reghdfe" else _PLAIN
    model = "random" if request.family == "random" else request.command
    known = {**_STATISTICS.get(model, plain), "stdp": "stdp"}
    formulas = {spec.lower(): formula for spec, formula in known.items()}
    asked = [key for key in line.options if key != "nooffset"] or [next(iter(formulas))]
    if len(asked) > 1 or not (statistic := choose(asked[0], known)):
        raise unsupported(f"`predict, {' '.join(asked)}` after `{request.command}`", formulas)
    if estimates.separated and request.command == "poisson":
        raise unsupported("`predict` after `poisson` with separated rows", ["ppmlhdfe"])
    formula, values = formulas[statistic], estimates.design.predict(estimates.coef, data, rows)
    if not ("xb" in formula and "d" in formula):  # xb + d is the same whatever is omitted
        state.warn(
            estimates.caution(f"The prediction {name}", partial(_moves, estimates, data, rows))
        )
    offset = sample.offset_of(request, data, rows)
    if offset is not None and formula != "rate" and "nooffset" not in line.options:
        values += offset
    if formula == "stdp":
        values = np.sqrt(np.maximum(estimates.design.variances(estimates.cov, data, rows), 0))
    elif "d" in formula:
        values = _effects(state, estimates)[rows] + (0 if formula == "d" else values)
    if "exp" in formula or formula == "rate":
        values = np.exp(values)
    elif formula == "pr":
        values = PROBABILITY["probit" if model == "probit" else "logit"](values)
    if formula.startswith("y"):
        values = to_nan(values_of(request.outcome, data)[rows]) - values
    if last in ("reghdfe", "ppmlhdfe") or (last == "ivreghdfe" and request.effects):
        storage = "double"  # These commands ignore the type that was asked for.
    fill(state, name, storage, rows, from_nan(values))
