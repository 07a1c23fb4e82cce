"""Settle the sample of an estimation command and solve its model."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from ate_pct.arrays import BoolArray, FloatArray, IntArray
from ate_pct.errors import counted
from ate_pct.regression import (
    Classical,
    Clustered,
    Covariance,
    Model,
    Robust,
    Solution,
    separated_rows,
    solve,
    solve_poisson,
)
from ate_pct.regression.covariance import LargeSample, WithoutNestedConstant
from ate_pct.regression.leverage import LeverageAdjusted
from ate_pct.stata.data.dataset import Dataset
from ate_pct.stata.data.values import Values
from ate_pct.stata.errors import StataError, UnsupportedError
from ate_pct.stata.estimation import sample
from ate_pct.stata.estimation.design import RegressorList, doubtful_base, expand_terms, values_of
from ate_pct.stata.estimation.request import MULTIWAY, Estimator
from ate_pct.stata.estimation.terms import Atom
from ate_pct.stata.expressions.evaluate import number, weighted_rows
from ate_pct.stata.language.syntax import Line, subcommand
from ate_pct.stata.matrix import plain_name
from ate_pct.stata.models.binary import solve_binary
from ate_pct.stata.models.identification import instrument_tests
from ate_pct.stata.models.random_effects import solve_random_effects
from ate_pct.stata.models.serial import solve_autoregressive, solve_newey_west
from ate_pct.stata.models.transformed import dense_columns
from ate_pct.stata.models.two_stage import solve_two_stage
from ate_pct.stata.state import State


@dataclass(frozen=True)
class Fit:
    request: Estimator
    rows: IntArray
    design: RegressorList
    model: Model
    covariance: Covariance
    solution: Solution
    singletons: int = 0
    separated: int = 0
    moved: int = 0  # the design's first columns to be estimated, which the model has last
    first_stages: tuple[Fit, ...] = ()
    offset: FloatArray | None = None
    means: FloatArray | None = None  # of a Poisson model
    figures: dict[str, float] = field(default_factory=dict)  # what its solver found besides

    @property
    def coef(self) -> FloatArray:
        """The coefficient of each column of the design, and last the constant."""
        return self.spread(self.solution.coef)

    def spread(self, values: Values) -> Values:
        """A vector or matrix of the solution, with zeros for base levels and empty cells."""
        size = len(self.design.columns)
        solved = np.flatnonzero([column.status == "estimated" for column in self.design.columns])
        full = np.zeros((size + 1,) * values.ndim, values.dtype)
        full[np.ix_(*[np.append(np.roll(solved, -self.moved), size)] * values.ndim)] = values
        return full


def fit(state: State, line: Line, request: Estimator, rows: IntArray) -> Fit:
    """Fit the model on `rows`, which have passed the command's ``if`` and ``in``."""
    data, frequency = state.data, line.weight_kind == "fweight"
    if request.family == "random":
        _check_random_sample(state, request, rows)
    rows, weights = weighted_rows(line, state, rows[sample.complete(request, data)[rows]])
    offset = sample.offset_of(request, data, rows)
    if offset is not None and np.isnan(offset).any():
        raise StataError(459, "exposure() must be greater than zero.")

    singletons = separated = 0

    def without_singletons(kept: BoolArray) -> None:
        nonlocal rows, weights, singletons
        rows, weights = rows[kept], weights[kept]
        if request.drop_singletons and request.effects and len(rows):
            alone = sample.uninformative(request, data, rows, weights if frequency else None)
            rows, weights, singletons = rows[~alone], weights[~alone], singletons + int(alone.sum())
        sample.check_size(weights.sum() if frequency else len(rows), singletons + separated)

    def build() -> Model:
        outcome, regressors = values_of(request.outcome, data)[rows], design.regressors(data, rows)
        absorbed, given = sample.absorbed(request, data, rows), weights if line.weight else None
        return Model(outcome, regressors, absorbed, request.constant, given, frequency)

    without_singletons(np.ones(len(rows), bool))
    design = expand_terms(terms := [*request.endogenous, *request.terms], data, rows)
    state.warn(doubtful_base(terms, data, rows) or doubtful_base(request.instruments, data, rows))
    model = build()
    if request.family == "poisson" and (dropped := separated_rows(model)).any():
        separated = int(dropped.sum())
        if request.command != "ppmlhdfe":
            state.warn(
                f"The model predicts a zero outcome perfectly in {counted(separated, 'row')}, "
                "so a coefficient is infinite. Those rows were dropped, as ppmlhdfe does. Stata's "
                f"{request.command} keeps them in N, and prints wherever its iterations stop."
            )
        without_singletons(~dropped)
        model = build()
        state.say(f"(dropped {counted(separated, 'separated observation')} with a zero outcome)")
    if singletons:
        zeros = ""
        if request.family == "poisson":
            zeros = ", counting groups whose outcome is always zero"
        state.say(f"(dropped {counted(singletons, 'singleton observation')}{zeros})")
    _remark_on_versions(state, line, request)
    covariance = _covariance(request, data, rows, model)
    if request.family in ("binary", "random", "serial"):
        solution, figures = _with_figures(state, line, request, rows, model, covariance)
        return Fit(request, rows, design, model, covariance, solution, figures=figures)
    fitted = _solved(request, data, rows, design, model, covariance)
    return replace(fitted, singletons=singletons, separated=separated)


def _remark_on_versions(state: State, line: Line, request: Estimator) -> None:
    if request.leverage and line.weight_kind in ("aweight", "pweight"):
        state.remark(
            "A row's leverage leaves out its own weight, as in the Stata output that we have. "
            "The textbook's includes it, and a newer Stata may too."
        )
    if number(line.options.get("tolerance", "0"), state) > 1e-8:
        state.remark(
            "These estimates are exact. Under that tolerance(), Stata's last digits are not."
        )


def _check_random_sample(state: State, request: Estimator, rows: IntArray) -> None:
    """Stata's ``xtreg, re`` takes two of its steps on more rows than it counts."""
    data, whole = state.data, sample.complete(replace(request, clusters=()), state.data)
    if not sample.complete(request, data)[rows := rows[whole[rows]]].all():
        raise UnsupportedError(498, "the cluster is missing in some rows. Exclude them with `if`.")
    sample.check_size(len(rows), 0)
    ours, theirs = (
        {each for each in expand_terms(request.terms, data, at).columns if each.status == "base"}
        for at in (rows, np.flatnonzero(whole))
    )
    if ours - theirs:
        state.warn(
            "A factor's first level is not in this sample, so the next is its base. Stata may "
            "omit the last instead, which moves its coefficients and the constant. Use ib#."
        )


def _covariance(request: Estimator, data: Dataset, rows: IntArray, model: Model) -> Covariance:
    covariance: Covariance = Robust() if request.robust else Classical()
    if request.leverage:
        return LeverageAdjusted(request.leverage, unweighted_leverage=not model.frequency)
    if clusters := tuple(sample.groups(term, data, rows) for term in request.clusters):
        covariance = Clustered(clusters, count_nested=request.command == "areg")
    if request.panel:
        panels = sample.groups(request.panel, data, rows)
        if panels.varies(model.row_weights).any():
            raise StataError(
                199, "the weight must be constant within each panel. Or use `reghdfe`."
            )
        if not all(map(panels.nested_in, clusters)):
            raise StataError(498, "panels are not nested within clusters. Or use `reghdfe`.")
    if not request.small:
        return LargeSample(covariance)
    return WithoutNestedConstant(covariance) if request.command == "ivreghdfe" else covariance


def _with_figures(
    state: State,
    line: Line,
    request: Estimator,
    rows: IntArray,
    model: Model,
    covariance: Covariance,
) -> tuple[Solution, dict[str, float]]:
    data, options = state.data, line.options
    if request.family == "binary":
        binary = solve_binary(model, covariance, request.command.replace("logistic", "logit"))
        null = {"ll_0": binary.null_log_likelihood} if model.constant else {}
        return binary.solution, {"ll": binary.log_likelihood, **null}
    if request.family == "random":
        gls = solve_random_effects(model, sample.groups(request.panel, data, rows), covariance)
        return gls.solution, {"sigma_u": gls.sigma_u, "sigma_e": gls.sigma_e}
    series = sample.series(data, rows, several="force" in options)
    if request.command == "newey":
        if (lag := number(options.get("lag", "-1"), state)) < 0 or lag % 1:
            raise StataError(198, "`newey` needs lag(), with a whole number of at least 0.")
        return solve_newey_west(model, series, int(lag)), {"lag": lag}
    kind, _ = subcommand(options.get("rhotype", "regress"), "rhotype", "REGress TSCorr")
    found = solve_autoregressive(
        model,
        covariance,
        drop_first="corc" in options,
        two_step="twostep" in options,
        autocorrelation=kind == "tscorr",
    )
    before, after = found.durbin_watson
    return found.solution, {"rho": found.rho, "dw_0": before, "dw": after}


def _solved(
    request: Estimator,
    data: Dataset,
    rows: IntArray,
    design: RegressorList,
    model: Model,
    covariance: Covariance,
) -> Fit:
    if request.family == "poisson":
        offset = sample.offset_of(request, data, rows)
        found = solve_poisson(model, covariance, offset=offset)
        fitted = Fit(request, rows, design, model, covariance, found.solution)
        return replace(fitted, offset=offset, means=found.means)
    endogenous = [name for name in model.regressors if int(name) < len(request.endogenous)]
    if not endogenous:
        return Fit(request, rows, design, model, covariance, solve(model, covariance))

    # Last in the model, so that a dependence costs an endogenous regressor and never a control.
    order = sorted(model.regressors, key=endogenous.__contains__)
    model = replace(model, regressors={name: model.regressors[name] for name in order})
    first = expand_terms([*request.terms, *request.instruments], data, rows)
    blocks = [
        b for name, b in first.regressors(data, rows).items() if int(name) >= len(request.terms)
    ]
    instruments = dense_columns(len(rows), *blocks)
    both = solve_two_stage(model, endogenous, instruments, covariance)
    # The first stages hold the controls as the second stage has them.
    ends = design.starts[len(request.endogenous)], first.starts[len(request.terms)]
    first = replace(first, columns=design.columns[ends[0] :] + first.columns[ends[1] :])
    names = [plain_name(c.name) for c in design.columns[: ends[0]] if c.status == "estimated"]
    linear = replace(request, family="linear", endogenous=(), instruments=())
    linear = replace(linear, command="reghdfe" if request.effects else "regress")
    stages = tuple(
        Fit(replace(linear, outcome=Atom(name)), rows, first, model, covariance, solution)
        for name, solution in zip(names, both.first_stages, strict=True)
    )
    fitted = Fit(request, rows, design, model, covariance, both.solution)
    tests = instrument_tests(model, both, covariance) if request.command in MULTIWAY else {}
    return replace(fitted, moved=len(names), first_stages=stages, figures=tests)
