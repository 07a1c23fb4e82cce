"""From the rows in memory to a solved regression: least squares, Poisson or instruments."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ate_pct.arrays import FloatArray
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
from ate_pct.design.separation import separated
from ate_pct.design.terms.layout import Unsaid
from ate_pct.diagnostics import review_fit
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
        'inference="small-sample"': options.inference == "small-sample",
        f"vcov={options.vcov!r}": sandwich_kind(options) > 1,
        f"target={options.target!r}, since effects are those of compliers": options.target
        != "treated",
    }
    for what in filter(unbuilt.get, unbuilt if spec.instrument else ()):
        raise AtePctError(f"instrument= is not built for {what}. Remove one of them.")


def estimate_rows(
    rows: InMemory, request: Request, notes: Notes
) -> tuple[Design, Solution, FittedRows]:
    options = request.options
    design, model = build_model(rows, settle(rows, request, notes))
    review_fit(design, rows, model, notes)
    design, model, centring = _adjusted(rows, design, model)
    cells = design.layout.names
    while options.poisson and (lost := separated(design, model, centring, options.engine)).any():
        rows.remove("separated (a zero outcome that the model fits exactly)", lost)
        design, model, centring = _adjusted(
            rows, *build_model(rows, settle(rows, request, Unsaid()))
        )
    if gone := [name for name in cells if name not in design.layout.names]:
        notes.warn(
            f"No row is left in {listing(gone)} once the all-zero units and other separated rows "
            "go. The averages are over the other cells."
        )
    log.info("Estimating %s", counted(design.layout.cell.levels, "cell"))
    covariance, first_stages, means = covariance_of(request, rows.table.factor), None, None
    if request.spec.instrument:
        solution, first_stages = solve_with_instrument(rows, design, model, covariance, notes)
        solved = model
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
    kept = FittedRows.of(rows, design, solved, covariance, solution)
    return (
        design,
        solution,
        replace(kept, centring=centring, means=means, first_stages=first_stages),
    )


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
