"""Fill ``e()`` from a solved model: its coefficients, and the figures of the table's header."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from itertools import compress

import numpy as np

from ate_pct.arrays import FloatArray, Spread
from ate_pct.checks.outcome import OutcomeFacts
from ate_pct.formula.outcome import read_outcome
from ate_pct.regression.poisson import (
    conditional_log_likelihood,
    log_likelihood,
    null_log_likelihood,
)
from ate_pct.stata.data.dataset import Dataset
from ate_pct.stata.data.values import from_nan
from ate_pct.stata.estimation.design import CONSTANT, Coefficient
from ate_pct.stata.estimation.estimates import StoredEstimates
from ate_pct.stata.estimation.fitting import Fit
from ate_pct.stata.estimation.request import MULTIWAY, TITLES
from ate_pct.stata.estimation.sample import groups
from ate_pct.stata.estimation.terms import term_label
from ate_pct.stata.language.syntax import Line
from ate_pct.stata.matrix import Matrix, Stored
from ate_pct.stata.models.goodness import (
    free_of_nested,
    goodness_of_fit,
    likelihood_ratio,
    model_f,
    two_stage_fit,
    within_fit,
)
from ate_pct.stata.models.random_effects import panel_fit, panel_sizes, variance_share
from ate_pct.stata.models.wald import covariance_rank, joint_test, mean_wald

Figures = dict[str, float]


def _instrumented_figures(fit: Fit) -> Figures:
    model, solution, request = fit.model, fit.solution, fit.request
    figures = two_stage_fit(model, solution, request.small)
    if model.absorbed:
        figures |= {"df_a": solution.df_absorbed, "num_singletons": fit.singletons}
    if request.small:
        figures["df_r"] = solution.df_resid
    elif request.command == "ivregress":
        figures["chi2"] = mean_wald(solution) * solution.slopes
        del figures["F"]
    else:
        figures |= {"Fdf1": solution.slopes, "Fdf2": solution.df_resid}
    if request.command == "ivregress" and not model.constant:
        return figures | dict.fromkeys({"r2", "r2_a", "F", "chi2"} & set(figures), np.nan)
    negative = request.command in ("ivregress", "ivreg") and figures["r2"] < 0
    return figures | ({"r2": np.nan, "r2_a": np.nan} if negative else {})


def _likelihood_figures(fit: Fit) -> Figures:
    model, request = fit.model, fit.request
    figures = {**fit.figures, "converged": 1.0}
    if fit.means is not None and request.panel:
        figures["ll"] = conditional_log_likelihood(model, fit.means)
    elif fit.means is not None:
        figures["ll"] = log_likelihood(model, fit.means)
        if model.has_constant:  # that of ppmlhdfe has no offset
            offset = fit.offset if request.command == "poisson" else None
            figures["ll_0"] = null_log_likelihood(model, offset)
    if "ll_0" in figures:
        figures |= likelihood_ratio(figures["ll"], figures["ll_0"])
    if "ll_0" not in figures or request.robust or request.clusters:
        figures["chi2"] = mean_wald(fit.solution) * fit.solution.slopes
    if request.command != "ppmlhdfe":
        return figures
    figures["deviance"] = likelihood_ratio(log_likelihood(model, model.outcome), figures["ll"])[
        "chi2"
    ]
    return figures | {"num_singletons": fit.singletons, "num_separated": fit.separated}


def _linear_figures(fit: Fit) -> Figures:
    model, solution, name = fit.model, fit.solution, fit.request.command
    robust = fit.request.robust or bool(solution.clusters) or name == "newey"
    test, slopes = {"df_r": solution.df_resid, "F": model_f(solution, robust)}, solution.slopes
    if slopes and np.isnan(test["F"]) and name != "reghdfe":
        test["df_m"] = covariance_rank(solution) - model.has_constant
    if name == "regress" and model.constant and not slopes:
        test["F"] = 0
    if name == "newey":
        return test
    free = free_of_nested(model, solution, fit.covariance)
    figures = goodness_of_fit(model, solution, free, within=name == "xtreg") | test
    if name == "areg":
        figures["df_a"] = solution.df_absorbed - 1
    elif name == "reghdfe":
        figures |= within_fit(model, solution, free)
        figures["df_a"] = absorbed = solution.df_absorbed if model.absorbed else 1
        figures["df_r"] = min(solution.df_resid, solution.nobs - absorbed - slopes)
        figures |= {"N_hdfe": max(len(model.absorbed), 1), "num_singletons": fit.singletons}
    elif name == "xtreg":
        figures |= {"r2_w": figures["r2"], "sigma_e": figures["rmse"]}
        figures |= {"df_m": solution.parameters - 1, "df_a": model.absorbed[0].factor.levels - 1}
        if solution.clusters:  # Only sigma_e then counts the effects as parameters.
            figures |= goodness_of_fit(model, solution, solution.nobs - solution.parameters, True)
            figures["df_m"] = covariance_rank(solution) - 1
    elif name == "prais" and figures["mss"] < 0:  # its constant is no column of ones
        figures |= {"mss": 0, "r2": np.nan, "r2_a": np.nan}
    if name not in ("areg", "reghdfe"):
        del figures["tss"]
    return figures


def _random_figures(fit: Fit) -> Figures:
    solution = fit.solution
    rmse = goodness_of_fit(fit.model, solution, solution.nobs - solution.parameters)["rmse"]
    return {"chi2": mean_wald(solution) * solution.slopes, "rmse": rmse}


_BY_FAMILY = {
    **dict.fromkeys(("linear", "serial"), _linear_figures),
    **dict.fromkeys(("poisson", "binary"), _likelihood_figures),
    "instrumented": _instrumented_figures,
    "random": _random_figures,
}


def _figures(fit: Fit, data: Dataset) -> Figures:
    request, solution = fit.request, fit.solution
    figures = {"df_m": solution.slopes, **_BY_FAMILY[request.family](fit), **fit.figures}
    if request.panel:
        panels = groups(request.panel, data, fit.rows)
        figures |= panel_sizes(panels)
    if request.command == "xtreg" and not fit.model.frequency:
        fitted = fit.design.predict(fit.coef, data, fit.rows)
        figures = panel_fit(panels, fit.model.outcome, fitted) | figures
        figures["rho"] = variance_share(figures["sigma_u"], figures["sigma_e"])
    if request.family == "random":
        del figures["corr"]  # it is assumed to be zero
    elif request.command == "prais" and request.robust:
        del figures["F"], figures["df_m"]  # Stata's may test the constant too
    if "chi2" in figures and request.command not in ("ppmlhdfe", "ivregress"):
        figures["p"] = joint_test(figures["chi2"], solution.slopes, np.inf)[1]
    if request.command not in MULTIWAY and not request.effects:
        figures["rank"] = covariance_rank(solution)
    if request.command in MULTIWAY:
        figures |= {f"N_clust{i}": count for i, count in enumerate(solution.clusters, 1)}
    if solution.clusters:
        figures["N_clust"] = min(solution.clusters)
    return {"N": solution.nobs, **figures}


def _macros(fit: Fit, line: Line) -> dict[str, str]:
    request, name = fit.request, fit.request.command
    plain = {"xtreg": "conventional", "instrumented": "unadjusted"}
    plain |= {"poisson": "oim", "binary": "oim"}
    usual = plain.get(name, plain.get(request.family, "ols"))
    if request.leverage:
        vce, kind = f"hc{request.leverage}", f"Robust HC{request.leverage}"
    else:
        vce, kind = "robust" if request.robust else usual, "Robust"
    offset = request.offset.label if request.offset else ""
    endogenous, instruments = (
        " ".join(map(term_label, terms)) for terms in (request.endogenous, request.instruments)
    )
    macros = {
        "cmd": name,
        "cmdline": f"{name} {line.text}",
        "title": TITLES[name],
        "model": {"regress": "ols", "xtreg": "fe", "xtpoisson": "fe"}.get(name, ""),
        "properties": "b V",
        "depvar": request.outcome.label,
        "vce": "cluster" if request.clusters else vce,
        "vcetype": kind if request.clusters or request.robust else "",
        "clustvar": " ".join(map(term_label, request.clusters)),
        "absvar": term_label(request.effects[0].factors) if name == "areg" else "",
        "absvars": line.options.get("absorb", "") if name in MULTIWAY else "",
        "ivar": term_label(request.panel),
        "instd": endogenous,
        "exexog": instruments,
        "offset": f"ln({offset})" if request.exposure else offset,
        "wtype": line.weight_kind,
        "wexp": line.weight and f"= {line.weight.strip()}",
    }
    if request.family == "random":
        macros |= {"title": "Random-effects GLS regression", "model": "re"}
    elif name == "newey":
        macros |= {"vce": "", "vcetype": "Newey-West"}
    elif name == "prais":
        kind = "Cochrane-Orcutt" if "corc" in line.options else "Prais-Winsten"
        macros["title"] = f"{kind} {macros['title']}"
    return {name: text for name, text in macros.items() if text}


def _doubts(fit: Fit, columns: list[Coefficient]) -> Iterator[FloatArray]:
    """The dependences in which Stata may omit another column than the last.

    Among plain variables its own commands choose by the size of the pivots, so that rounding
    settles ties (W. Gould, Statalist, February 2005). Of a factor they omit the last level.
    """
    yield from fit.design.late_main_effects()
    # These sweep in order, but ivreg2 moves a collinear endogenous regressor before the controls.
    in_order = fit.request.command in ("reghdfe", "ppmlhdfe", "ivreg2")
    if not in_order or fit.solution.omitted[-1 - fit.moved : -1].any():
        for dependence in map(fit.spread, fit.solution.dependences):
            members = list(compress(columns, dependence[:-1]))
            if members[1:] and any(c.status == "omitted" and c.parts[0][0] == "c" for c in members):
                yield dependence


def post(fit: Fit, line: Line, data: Dataset) -> StoredEstimates:
    request, solution = fit.request, fit.solution
    pairs = zip([*fit.design.columns, CONSTANT], fit.spread(solution.omitted), strict=True)
    columns = [replace(column, status="omitted") if gone else column for column, gone in pairs]
    absorbs_it = request.effects and request.command in ("ivreghdfe", "xtpoisson")
    if not fit.model.has_constant or "noconstant" in line.options or absorbs_it:
        columns.pop()
    count, names = len(columns), tuple(column.name for column in columns)
    coef, cov = fit.coef[:count], fit.spread(np.asarray(solution.cov))[:count, :count]
    with np.errstate(all="ignore"):
        figures = _figures(fit, data)
        spreads = fit.spread(np.sqrt(np.append(solution.variation, 0) / solution.tss))
    results: dict[str, Stored] = {name: float(from_nan(value)) for name, value in figures.items()}
    results |= _macros(fit, line)
    if request.command == "regress" and request.constant and count > 1:
        results["beta"] = Matrix.of(from_nan(coef * spreads)[:-1], ("y1",), names[:-1])
    entangled = frozenset(np.flatnonzero(fit.spread(np.append(solution.entangled, False))).tolist())
    outcome, log_link = read_outcome(request.outcome.label), request.family == "poisson"
    evidence = OutcomeFacts(outcome, Spread.of(fit.model.outcome), log_link=log_link)
    estimates = StoredEstimates(fit.design, tuple(columns), coef, cov, results, request, line)
    doubts = tuple(each[:count] for each in _doubts(fit, columns))
    return replace(
        estimates, entangled=entangled, doubts=doubts, evidence=evidence, separated=fit.separated
    )
