"""The estimation commands, and ``fvset``."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace

import numpy as np

from ate_pct.arrays import FloatArray, IntArray
from ate_pct.errors import AtePctError
from ate_pct.stata.commands.settings import level_of
from ate_pct.stata.commands.table import command
from ate_pct.stata.data.dataset import Dataset, PanelSetting
from ate_pct.stata.data.values import blank
from ate_pct.stata.errors import StataError, UnsupportedError, invalid_syntax, unsupported
from ate_pct.stata.estimation.design import CONSTANT
from ate_pct.stata.estimation.estimates import StoredEstimates
from ate_pct.stata.estimation.fitting import Fit, fit
from ate_pct.stata.estimation.posting import post
from ate_pct.stata.estimation.report import EXPONENTIATING, coefficient_table, report
from ate_pct.stata.estimation.request import (
    AbsorbedTerm,
    Estimator,
    Family,
    absorbed_terms,
    read_request,
)
from ate_pct.stata.estimation.sample import in_time_order
from ate_pct.stata.estimation.terms import Atom, parse_terms
from ate_pct.stata.expressions.evaluate import selected_rows
from ate_pct.stata.language.syntax import Line, choose, first_word, masked, subcommand
from ate_pct.stata.matrix import plain_name
from ate_pct.stata.models.recovery import each_effect
from ate_pct.stata.models.two_stage import INSTRUMENTS
from ate_pct.stata.models.wald import independent, mean_wald
from ate_pct.stata.state import State

Rules = Callable[[Estimator, Line, Dataset], Estimator]

FORMATS = "Level() cformat() pformat() sformat() noci NOPValues"
_DISPLAY = (
    f"{FORMATS} NOHEader NOTABle BASElevels ALLBASElevels NOOMITted NOEMPTYcells vsquish "
    "COEFLegend NOFVLABel fvwrap() fvwrapon() nolstretch plus DEPname() EForm[]"
)
_COVARIANCE = "Robust CLuster() vce()"
# These steer the iterations and their log, not the solution that they converge to.
_TUNING = "TOLerance() ITERate() MAXITerations() POOLsize() compact NOFOOTnote Verbose() timeit"
_HDFE = f"Absorb() NOAbsorb KEEPSINgletons {_TUNING}"
_INSTRUMENTED = f"{_COVARIANCE} NOCONstant FIRST SMall"
_IVREG2 = f"{_INSTRUMENTED} FFIRST noid NOFOoter"
_POISSON = "Exposure() OFFset() IRr NOLOg DIFficult"
_NEED_SORTED_DATA = ("regress", "areg", "ivregress", "poisson", "logit", "logistic", "probit")


def show(state: State, options: dict[str, str]) -> None:
    if not (estimates := state.last_estimates()).columns:
        raise StataError(301, "the last results are those of `estpost`. Show them with `esttab`.")
    level = level_of(state, options)
    eform = EXPONENTIATING & set(options) or estimates.results["cmd"] == "logistic"
    table = coefficient_table(estimates, level, bool(eform))
    state.r = {"level": level, "table": table}
    if not state.quiet:
        state.say(report(estimates, table, level, options))
        state.remark(estimates.caution("Part of this table", any))


def _replay(name: str, state: State, line: Line) -> None:
    """A command with no variables prints its last table again."""
    if state.last_estimates().results["cmd"] != name:
        raise StataError(301, f"last estimates not found: they are not those of `{name}`.")
    allowed = {"beta", *EXPONENTIATING, *re.findall(r"\w+", _DISPLAY.lower())}
    if line.condition or line.span or line.weight or set(line.options) - allowed:
        raise StataError(198, "name the variables; without them only display options apply.")
    show(state, line.options)


def _estimate(name: str, family: Family, rules: Rules, state: State, line: Line) -> None:
    data = state.data
    if name == "ivregress":
        line = replace(line, main=subcommand(line.main, name, "2sls")[1])
    counts = family in ("poisson", "binary")
    if unnamed := line.weight_kind == "weight":
        usual = "pweight" if name == "ppmlhdfe" else "fweight" if counts else "aweight"
        line = replace(line, weight_kind=usual)
    if counts and line.weight_kind == "aweight":
        raise StataError(101, "aweights not allowed. Use pweights.")
    request = rules(read_request(name, family, line, data), line, data)
    rows = selected_rows(line, state)
    with nullcontext() if name in _NEED_SORTED_DATA else in_time_order(request, data) as order:
        rows = rows if order is None else np.flatnonzero(np.isin(order, rows))
        fitted = fit(state, line, request, rows)
        if unnamed and name == "reghdfe" and not (fitted.model.row_weights % 1).any():
            state.warn(
                "These weights are analytic here, as in reghdfe 5, but frequencies in reghdfe 6, "
                "which changes N and the standard errors. Write aweight or fweight."
            )
        _post(state, line, fitted)


def _post(state: State, line: Line, fitted: Fit) -> None:
    data, name = state.data, fitted.request.command
    estimates = post(fitted, line, data)
    for column in estimates.columns:
        if column.status == "omitted":
            state.say(f"note: {plain_name(column.name)} omitted because of collinearity.")
        elif column.status == "empty":
            state.say(f"note: {plain_name(column.name)} identifies no observations in the sample.")
    # ivreghdfe reports no constant, so a repair that touched only its variance needs no warning.
    intact = name == "ivreghdfe" and independent(estimates.cov).sum() == estimates.results["df_m"]
    if fitted.solution.repaired and not intact:
        state.warn(
            "The multiway covariance matrix was not positive semi-definite, so its negative "
            "eigenvalues were set to zero, as reghdfe does."
        )
    for stage in fitted.first_stages if {"first", "ffirst"} & set(line.options) else ():
        first = post(stage, line, data)
        first.results["title"] = "First-stage regression"
        state.say(report(first, coefficient_table(first, state.level), state.level, {}))
        strength = mean_wald(stage.solution, stage.solution.columns[INSTRUMENTS])
        state.say(f"F test of the excluded instruments: {strength:.2f}")
    for key, variable, values in _saved(fitted, estimates, data):
        full = blank(data.rows)
        full[fitted.rows] = values
        data.variables.pop(variable, None)
        data.add(variable, full, "double", "Residuals" if key == "resid" else "Fixed effects")
        estimates.results |= {key: variable} if key else {}
    activate(state, estimates, fitted.rows["corc" in line.options :])
    show(state, line.options)


def activate(state: State, estimates: StoredEstimates, rows: IntArray) -> None:
    """Make these the last estimates, with `rows` as their ``e(sample)``."""
    data, kept = state.data, state.stored_estimates.values()
    data.samples = {key: mask for key, mask in data.samples.items() if key in kept}
    data.samples[estimates] = np.bincount(rows, minlength=data.rows) > 0
    state.estimates, state.e_withheld_by = estimates, ""


@contextmanager
def estimating(state: State, name: str) -> Iterator[None]:
    """After a failure that ``capture`` hides, Stata may or may not keep the model before."""
    try:
        yield
    except AtePctError:
        if state.estimates:
            state.estimates, state.e_withheld_by = None, f"capture {name}"
        raise


def _saved(
    fitted: Fit, estimates: StoredEstimates, data: Dataset
) -> list[tuple[str, str, FloatArray]]:
    """The variables that options ask for, each with the e() macro that names it."""
    options, model, residuals = estimates.line.options, fitted.model, fitted.solution.residuals
    assert residuals is not None
    saved = []
    if "residuals" in options:
        saved.append(("resid", options["residuals"] or "_reghdfe_resid", residuals))
    names = [effect.saved_as for effect in fitted.request.effects]
    if "d" in options or any(names):
        index = model.outcome - residuals if fitted.means is None else np.log(fitted.means)
        summed = index - fitted.design.predict(fitted.coef, data, fitted.rows)
        summed -= 0 if fitted.offset is None else fitted.offset
        if "d" in options:
            saved.append(("d", options["d"] or "_ppmlhdfe_d", summed))
        if any(names):
            effects = each_effect(replace(model, working_weights=fitted.means), summed)
            if CONSTANT not in estimates.columns:  # the first effect then takes it up
                effects[0] += fitted.coef[-1]
            saved += [("", name, each) for name, each in zip(names, effects, strict=True) if name]
    return saved


def _estimation(spec: str, family: Family, options: str) -> Callable[[Rules], Rules]:
    """A decorator that registers an estimation command. The function applies its own rules."""
    name = spec.lower()
    clauses = "if in" if name == "xtpoisson" or family == "serial" else "if in weight"

    def enter(rules: Rules) -> Rules:
        @command(spec, clauses, f"{options} {_DISPLAY}", by="repeat")
        def run(state: State, line: Line) -> None:
            if not line.main:
                return _replay(name, state, line)
            with estimating(state, name):
                _estimate(name, family, rules, state, line)

        return rules

    return enter


@_estimation("REGress", "linear", f"{_COVARIANCE} NOConstant hc2 hc3 Beta")
def regress(request: Estimator, line: Line, data: Dataset) -> Estimator:
    if re.search(r"(?<![#.\s])\s+\(_*\)(?!\s*#)", masked(line.main)):
        raise unsupported("`regress y x (z)`, the old syntax for 2SLS,", ["ivregress 2sls"])
    if "beta" in line.options and (request.clusters or not request.constant):
        raise UnsupportedError(184, "beta may not be combined with clusters or noconstant.")
    return request


@_estimation("areg", "linear", f"{_COVARIANCE} Absorb()")
def areg(request: Estimator, line: Line, data: Dataset) -> Estimator:
    terms = parse_terms(line.options.get("absorb", ""), data)
    if sum(map(len, terms)) != 1:
        raise UnsupportedError(198, "`areg` needs absorb() with one variable. Or use `reghdfe`.")
    return replace(request, effects=(AbsorbedTerm(terms[0]),))


@_estimation("xtreg", "linear", f"{_COVARIANCE} fe re i()")
def xtreg(request: Estimator, line: Line, data: Dataset) -> Estimator:
    name = request.command
    if (fixed := "fe" in line.options) and "re" in line.options:
        raise StataError(198, "choose one of fe and re.")
    if not fixed and (name == "xtpoisson" or line.weight):
        what = f"`{name}` with random effects, its default,"
        if line.weight:
            what += " and weights"
        raise unsupported(what, [f"{name}, fe"])
    if "i" in line.options and (unit := data.varname(line.options["i"])) != data.panel.unit:
        data.panel = PanelSetting(unit)  # the option declares the panel, as xtset would
    if not data.panel.unit:
        raise StataError(459, "must specify panelvar. Run `xtset` first.")
    panel, time = (Atom(data.varname(data.panel.unit)),), data.panel.time
    # Only here does Stata drop a row for its missing time.
    timed = name == "xtreg" and fixed and request.clusters in ((), (panel,))
    return replace(
        request,
        clusters=request.clusters or ((panel,) if request.robust else ()),
        family=request.family if fixed else "random",
        effects=(AbsorbedTerm(panel),) if fixed else (),
        panel=panel,
        required=(Atom(time),) if timed and time in data.variables else (),
    )


@_estimation("reghdfe", "linear", f"{_COVARIANCE} {_HDFE} NOCONstant CONstant RESiduals[]")
def reghdfe(request: Estimator, line: Line, data: Dataset) -> Estimator:
    options = line.options
    effects = absorbed_terms(options.get("absorb", ""), data)
    if effects and "noabsorb" in options:
        raise StataError(198, "absorb() and noabsorb may not be combined.")
    for name in [options.get("residuals"), options.get("d"), *(each.saved_as for each in effects)]:
        if name and not name.startswith("__hdfe"):
            data.check_new(name)
    return replace(
        request,
        effects=effects,
        constant=not effects or any(effect.intercept for effect in effects),
        drop_singletons="keepsingletons" not in options,
    )


@_estimation("ivreg", "instrumented", f"{_COVARIANCE} NOCONstant FIRST")
@_estimation("ivreg2", "instrumented", _IVREG2)
@_estimation("ivregress", "instrumented", _INSTRUMENTED)
def ivregress(request: Estimator, line: Line, data: Dataset) -> Estimator:
    return replace(request, small="small" in line.options or request.command == "ivreg")


@_estimation("ivreghdfe", "instrumented", f"{_IVREG2} {_HDFE} RESiduals[]")
def ivreghdfe(request: Estimator, line: Line, data: Dataset) -> Estimator:
    return (reghdfe if line.options.get("absorb") else ivregress)(request, line, data)


@_estimation("LOGIt", "binary", f"{_COVARIANCE} NOCONstant NOLOg or")
@_estimation("logistic", "binary", f"{_COVARIANCE} NOCONstant NOLOg")
@_estimation("PROBit", "binary", f"{_COVARIANCE} NOCONstant NOLOg")
@_estimation("poisson", "poisson", f"{_COVARIANCE} {_POISSON} NOCONstant")
def likelihood(request: Estimator, line: Line, data: Dataset) -> Estimator:
    return request


@_estimation("xtpoisson", "poisson", f"Robust vce() fe i() {_POISSON}")
def xtpoisson(request: Estimator, line: Line, data: Dataset) -> Estimator:
    if request.clusters:
        raise unsupported("vce(cluster) in `xtpoisson, fe`", ["vce(robust)", "ppmlhdfe"])
    # Stata's robust covariance for this command has no small-sample factor.
    return replace(xtreg(request, line, data), small=not request.robust, drop_singletons=True)


@_estimation("ppmlhdfe", "poisson", f"{_COVARIANCE} {_HDFE} {_POISSON} d[] SEParation()")
def ppmlhdfe(request: Estimator, line: Line, data: Dataset) -> Estimator:
    if not {"ir", "relu", "all", "default"} & set(line.options.get("separation", "all").split()):
        raise unsupported("separation() without the full search", ["separation(fe relu)"])
    return reghdfe(request, line, data)


@_estimation("prais", "serial", "Robust vce() corc TWOstep RHOtype() NOLOg nodw")
@_estimation("newey", "serial", "lag() force NOConstant")
def over_time(request: Estimator, line: Line, data: Dataset) -> Estimator:
    if request.clusters:
        raise unsupported("vce(cluster) in `prais`", ["vce(robust)"])
    time = data.panel.time
    return replace(request, required=(Atom(time),) if time in data.variables else ())


@command("fvset")
def fvset(state: State, line: Line) -> None:
    action, rest = subcommand(line.main, "fvset", "Base clear")
    word, names = first_word(rest) if action == "base" else ("default", rest)
    rule = (
        word if word.isdigit() else choose(word, ["First", "Last", "FREQuent", "None", "default"])
    )
    if rule is None:
        raise invalid_syntax(rest, "a level, first, last, frequent, none or default")
    for name in state.data.varlist(names):
        state.data.update(name, base=rule.replace("default", ""))
