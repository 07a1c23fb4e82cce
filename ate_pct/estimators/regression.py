"""The cells as coefficients of one regression."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

from ate_pct.arrays import FloatArray
from ate_pct.checks.bins import check_bins
from ate_pct.checks.identification import check_identified
from ate_pct.design.covariance import (
    counted_classes,
    covariance_of,
    sandwich_kind,
)
from ate_pct.design.covariates import (
    check_slopes,
    warn_of_unadjusted_trends,
    with_covariates,
)
from ate_pct.design.fitted import FittedRows
from ate_pct.design.instruments import solve_with_instrument
from ate_pct.design.rows import InMemory
from ate_pct.design.sample import Design
from ate_pct.design.screening import offset_of
from ate_pct.design.separation import separated, without_separated
from ate_pct.design.sides import sides_of
from ate_pct.errors import AtePctError, Notes, counted, log
from ate_pct.regression import Coded, Covariance, Model, Solution, solve, solve_poisson
from ate_pct.regression.block import Part
from ate_pct.regression.columns import merged_effects
from ate_pct.regression.engines import Regression
from ate_pct.regression.leverage.errors import Counted, count_each
from ate_pct.regression.threads import both


def regress(
    rows: InMemory, design: Design, model: Model, notes: Notes
) -> tuple[Design, Solution, FittedRows]:
    """Solve the regression: by least squares, by Poisson, or with an instrument."""
    request, options = design.request, design.request.options
    design, model, centring = with_covariates(rows, design, model)
    lost = None
    if options.poisson:
        design, model, centring, lost = without_separated(rows, design, model, centring)
    log.info("Estimating %s", counted(design.layout.cell.levels, "cell"))
    covariance = covariance_of(request, rows.table.factor)
    first_stages = means = leverages = None
    if request.spec.instrument:
        check = partial(check_identified, design)
        solution, first_stages = solve_with_instrument(
            rows, design, model, covariance, notes, check
        )
        solved = first_stages.reduced_form
    elif options.small_sample and not options.poisson:
        solution, leverages = _solve_and_count(rows, design, model, covariance)
        solved = model
    else:
        solution, solved, means = _solve(rows, design, model, options.engine)
    if centring:
        check_slopes(design, model, centring, solution)
        warn_of_unadjusted_trends(design, model, centring, notes)

    def refit(other: Design) -> Solution:
        blocks = {k: v for k, v in model.regressors.items() if k not in design.slope_names}
        blocks["cells"] = Coded(other.layout.cell.take(rows.pattern.codes))
        _, unbinned, centred = with_covariates(rows, other, replace(model, regressors=blocks))
        if options.poisson and separated(other, unbinned, centred, "sparse").any():
            raise AtePctError("The model without bins needs another sample.")
        return _solve(rows, other, unbinned, "sparse")[0]

    check_bins(rows, design, solution, refit, notes)
    assert solution.residuals is not None
    kept = FittedRows(
        model=solved,
        clusters=covariance.clusters,
        control_names=design.control_names,
        residuals=solution.residuals,
        omitted=solution.omitted[:-1],
        pattern=rows.pattern,
        treated=design.treated,
        layout=design.layout,
        mask=rows.mask,
        cluster_values=tuple(map(rows.table.distinct, design.request.clusters)),
        coef=solution.coef,
        bread=first_stages.bread if first_stages else solution.bread,
        kind=1 if options.small_sample else sandwich_kind(options),
        small_sample=options.small_sample,
        factors=solution.factors,
        centring=centring,
        means=means,
        separated=lost,
        first_stages=first_stages,
        counted=leverages,
    )
    return design, solution, kept


def _solve_and_count(
    rows: InMemory, design: Design, model: Model, covariance: Covariance
) -> tuple[Solution, Counted]:
    """The least squares, and the counted leverages, which say if it needs Stata's errors."""
    group, sides = sides_of(design.layout, rows.pattern.totals() > 0)
    part = Part(merged_effects(model), covariance.terms(), counted_classes(design, rows.pattern))
    regression, leverages = both(
        partial(Regression.of, part, design.request.options.engine),
        lambda: count_each(model, covariance.clusters, group.take(rows.pattern.codes), sides),
        model.rows,
    )
    # Stata's errors are rescaled where leverages are negligible and no covariates' means add to
    # them. The check of bins= needs them too.
    moved = bool(design.request.spec.covariates) and design.request.options.shares == "clustered"
    replaced = [(moved or not e.are_negligible) and not e.blind.any() for e in leverages.values()]
    binned = getattr(design.request.spec.treatment, "bins", None) is not None
    fitted = regression.unscored() if replaced == [True] and not binned else regression.fitted()
    return regression.solution(model, covariance, fitted), leverages


def _solve(
    rows: InMemory, design: Design, model: Model, engine: str
) -> tuple[Solution, Model, FloatArray | None]:
    """The solution, the model whose least squares gives it, and Poisson's fitted means."""
    options, covariance = design.request.options, covariance_of(design.request, rows.table.factor)
    classes = counted_classes(design, rows.pattern)
    if not options.poisson:
        return solve(model, covariance, engine, classes), model, None
    fit = solve_poisson(model, covariance, engine, classes, offset_of(rows.table, options))
    return fit.solution, fit.working, fit.means
