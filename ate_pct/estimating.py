"""From the rows in memory to a solved regression: least squares, Poisson or instruments."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ate_pct.arrays import FloatArray
from ate_pct.checks.formulas import review_design
from ate_pct.design.build import build_model
from ate_pct.design.covariance import counted_classes, covariance_of, sandwich_kind
from ate_pct.design.covariates import (
    Centring,
    check_slopes,
    warn_of_unadjusted_trends,
    with_covariates,
)
from ate_pct.design.fitted import FittedRows
from ate_pct.design.instruments import solve_with_instrument
from ate_pct.design.options import Options
from ate_pct.design.request import Request
from ate_pct.design.rows import InMemory
from ate_pct.design.sample import Design, settle
from ate_pct.design.screening import check_finite
from ate_pct.design.separation import SeparatedRows, separated
from ate_pct.design.terms.layout import QuietNotes
from ate_pct.diagnostics.bins import remark_on_bins
from ate_pct.errors import AtePctError, Notes, counted, listing, log
from ate_pct.formula.spec import Specification
from ate_pct.regression import Coded, Model, Solution, solve, solve_poisson


def check_estimator(spec: Specification, options: Options, on_dask: bool) -> None:
    """Refuses by name what is not built."""
    asked = {
        'family="poisson"': options.poisson,
        "instrument=": spec.instrument,
        "covariates=": spec.covariates,
    }
    for what in filter(asked.get, asked if on_dask else ()):
        raise AtePctError(f"{what} is not built for Dask. Fit in memory.")
    if options.poisson and (spec.outcome.logged or spec.outcome.caveat):
        raise AtePctError(
            f'family="poisson" takes the outcome in levels, zeros included, and not '
            f"{spec.outcome.text}. Write the outcome as it is."
        )
    unbuilt = {
        'family="poisson"': options.poisson,
        f"vcov={options.vcov!r}": sandwich_kind(options) > 1 and not options.small_sample,
        "target='untreated'": options.target == "untreated",
    }
    for what in filter(unbuilt.get, unbuilt if spec.instrument else ()):
        raise AtePctError(f"instrument= is not built for {what}. Remove one of them.")


def estimate_rows(
    rows: InMemory, request: Request, notes: Notes
) -> tuple[Design, Solution, FittedRows]:
    design, model = build_model(rows, settle(rows, request, notes))
    request, options = design.request, design.request.options  # now with the default cluster
    review_design(design, notes)
    design, model, centring = _adjusted(rows, design, model)
    lost = None
    if options.poisson:
        design, model, centring, lost = _without_separated(rows, design, model, centring)
    log.info("Estimating %s", counted(design.layout.cell.levels, "cell"))
    covariance, first_stages, means = covariance_of(request, rows.table.factor), None, None
    if request.spec.instrument:
        solution, first_stages = solve_with_instrument(rows, design, model, covariance, notes)
        solved = first_stages.reduced_form
    else:
        solution, solved, means = _solve(rows, design, model, options.engine)
    if centring:
        check_slopes(design, model, centring, solution)
        warn_of_unadjusted_trends(design, model, centring, notes)

    def refit(other: Design) -> Solution:
        blocks = {k: v for k, v in model.regressors.items() if k not in design.slope_names}
        blocks["cells"] = Coded(other.layout.cell.take(rows.pattern.codes))
        _, unbinned, centred = _adjusted(rows, other, replace(model, regressors=blocks))
        if options.poisson and separated(other, unbinned, centred, "sparse").any():
            raise AtePctError("The model without bins needs another sample.")
        return _solve(rows, other, unbinned, "sparse")[0]

    remark_on_bins(rows, design, solution, refit, notes)
    columns = first_stages.solution if first_stages else solution
    cells = solved.columns["cells"]
    assert solution.residuals is not None
    kept = FittedRows(
        model=solved,
        clusters=covariance.clusters,
        control_names=design.control_names,
        residuals=solution.residuals,
        omitted=columns.omitted[:-1],
        pattern=rows.pattern,
        treated=design.treated,
        layout=design.layout,
        mask=rows.mask,
        cluster_values=tuple(map(rows.table.distinct, design.request.clusters)),
        coef=solution.coef,
        bread=columns.bread[cells, cells],
        kind=1 if options.small_sample else sandwich_kind(options),
        small_sample=options.small_sample,
        factors=solution.factors,
        centring=centring,
        means=means,
        separated=lost,
        first_stages=first_stages,
    )
    return design, solution, kept


def _without_separated(
    rows: InMemory, design: Design, model: Model, centring: Centring | None
) -> tuple[Design, Model, Centring | None, SeparatedRows | None]:
    request, layout, before = design.request, design.layout, rows.mask.copy()
    whole = SeparatedRows(
        np.ones(model.rows, bool),
        layout.share_class.take(rows.pattern.codes),
        model.row_weights,
        model.frequency,
        tuple(map(rows.table.factor, request.clusters)),
        design.sums,
    )
    while (lost := separated(design, model, centring, request.options.engine)).any():
        rows.remove("separated (a zero outcome that the model fits exactly)", lost)
        design, model = build_model(rows, settle(rows, request, QuietNotes()))
        if gone := [name for name in layout.names if name not in design.layout.names]:
            raise AtePctError(
                f"No row is left in {listing(gone)} once the all-zero units and other separated "
                "rows go, so the effect there is not identified. Merge such cells into larger "
                "ones, with coarser subgroups or bins=, or leave them out with subset=."
            )
        # The shares still count the rows that went, and so keep their classes.
        kept_classes = replace(
            design.layout,
            cell=layout.cell,
            share_class=layout.share_class,
            groupings=layout.groupings,
        )
        design, model, centring = _adjusted(rows, replace(design, layout=kept_classes), model)
    kept = rows.mask[before]
    return design, model, centring, None if kept.all() else replace(whole, kept=kept)


def _adjusted(
    rows: InMemory, design: Design, model: Model
) -> tuple[Design, Model, Centring | None]:
    return (
        with_covariates(rows, design, model)
        if design.request.spec.covariates
        else (design, model, None)
    )


def _solve(
    rows: InMemory, design: Design, model: Model, engine: str
) -> tuple[Solution, Model, FloatArray | None]:
    """With the model whose least squares gives the solution, and Poisson's fitted means."""
    options, covariance = design.request.options, covariance_of(design.request, rows.table.factor)
    classes = counted_classes(design, rows.pattern)
    if not options.poisson:
        return solve(model, covariance, engine, classes), model, None
    fit = solve_poisson(model, covariance, engine, classes, _offset(rows, options))
    return fit.solution, fit.working, fit.means


def _offset(rows: InMemory, options: Options) -> FloatArray | None:
    if (name := options.exposure) is not None:
        exposure = check_finite(rows.table.numbers(name, "The exposure"), f"The exposure {name!r}")
        if empty := int((exposure <= 0).sum()):
            raise AtePctError(
                f"The exposure {name!r} is zero or negative in {counted(empty, 'row')}. Leave "
                "those rows out with subset=; or, if the column is in logs, pass it as offset=."
            )
        return np.log(exposure)
    if (name := options.offset) is None:
        return None
    return check_finite(rows.table.numbers(name, "The offset"), f"The offset {name!r}")
