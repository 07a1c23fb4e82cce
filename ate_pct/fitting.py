"""The formula call, from its text and data to a result."""

from __future__ import annotations

import sys
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ate_pct.checks.formulas import DataFacts, check_data, review_design
from ate_pct.checks.subsets import NamedTexts, check_texts
from ate_pct.choices import target_name
from ate_pct.design.blanks import with_blanks_kept
from ate_pct.design.build import build_model
from ate_pct.design.covariance import (
    covariance_choice,
    sandwich_kind,
)
from ate_pct.design.losses import Losses
from ate_pct.design.onset import SWITCHED_OFF, with_cohorts
from ate_pct.design.options import Options, default_shares
from ate_pct.design.request import Request, resolve
from ate_pct.design.rows import InMemory
from ate_pct.design.sample import settle
from ate_pct.design.screening import largest_weight, with_weight_scale
from ate_pct.design.source import is_dask, open_source
from ate_pct.design.subset import SubsetExpression, SubsetMask, read_subset
from ate_pct.design.table import DataTable
from ate_pct.errors import AtePctError, Notes, counted, log
from ate_pct.estimators.doubly_robust import fit_by_method, options_for_method
from ate_pct.estimators.leads import fit_leads
from ate_pct.estimators.regression import regress
from ate_pct.formula.parse import parse_each
from ate_pct.formula.spec import Specification, Staggered
from ate_pct.regression.threads import sharing_cores
from ate_pct.results.fitted import fitted_result
from ate_pct.results.leads import with_leads
from ate_pct.results.outcomes import fit_each
from ate_pct.results.result import Result


def fit(
    formula: str,
    data: Any,
    *,
    cluster: str | Sequence[str] | None = None,
    vcov: str | Mapping[str, str] | None = None,
    shares: str | None = None,
    target: str = "treated",
    weights: str | None = None,
    weights_type: str = "aweights",
    nonpositive: str = "raise",
    singletons: str = "drop",
    engine: str = "auto",
    inference: str | None = None,
    subset: Any = None,
    family: str = "gaussian",
    offset: str | None = None,
    exposure: str | None = None,
) -> Result | Any:  # Any stands for Results, so that one outcome needs no cast
    """Estimate a log effect per cell, and average the effects in percent.

    Parameters
    ----------
    formula
        ``outcome ~ treatment term + controls | fixed effects``, where the treatment term is
        ``effect()``, ``dummies()`` or ``staggered()``. It is Python code: trust it like a script.
        Several outcomes, as in ``log(a) + log(b) ~ ...``, give a `Results` with one for each.
    data
        A pandas, polars, Arrow or Dask table, or the path of a file. It is never modified.
    cluster
        A column, or a list of columns for multiway clustering. The default is a panel's unit;
        ``cluster=[]`` says that rows are independent.
    vcov
        One of Stata's estimators: "HC1" (also "hetero" or "robust"), "HC2", "HC3" or "iid"; or
        with clusters, ``{"CRV1": "a + b"}``, ``{"CRV2": "a"}`` or ``{"CRV3": "a"}``. Naming one
        makes the inference asymptotic, unless `inference` is named too.
    shares
        The sampling variance of the cells' shares: "clustered" (jointly with the effects, summed
        by cluster), "iid" (multinomial, as in Stata), or "fixed" (none). The default is
        "clustered"; under asymptotic inference it is "iid", except with ``method=``.
    target
        Whose effect: "treated", or with ``effect()`` also "all" or "untreated".
        "ATT", "ATE" and "ATU" name the same three.
    weights, weights_type
        A column, and "aweights", "pweights" or "fweights". They weight regression and shares.
    nonpositive
        What an outcome <= 0 under ``log()`` does: "raise" or "drop".
    singletons
        Rows alone in a fixed effect: "drop" (repeatedly, as reghdfe) or "keep".
    engine
        "auto", "pyfixest" or "sparse". All give the same numbers.
    inference
        "small-sample" (the default), whose intervals cover with few, uneven or single clusters in
        a cell; or "asymptotic", for the paper's and Stata's errors. The estimates are the same.
    subset
        The rows to use: a boolean mask, matched by label if it is a Series, or a condition such
        as ``"year > 2000"``. The others are counted in ``dropped``.
    family
        "gaussian", or "poisson" for an outcome in levels that may be 0.
    exposure, offset
        For Poisson: a column in levels, such as the population at risk; or its log.

    Examples
    --------
    >>> import ate_pct as ap
    >>> result = ap.fit("log(wage) ~ effect(trained, by=site) + age", ap.datasets.training())
    >>> list(result.coef().index)
    ['taubar', 'rho_a', 'rho_b']
    """
    names = callers_names()
    specs = parse_each(formula, names)
    if inference is None:
        inference = "small-sample" if vcov is None else "asymptotic"
    left_to_design = cluster is None and vcov is None and inference == "small-sample"
    clusters, vcov = covariance_choice(cluster, vcov)
    options = Options(
        clusters,
        None if left_to_design else vcov,
        default_shares(inference, next(iter(specs.values()))) if shares is None else shares,
        target_name(target),
        weights,
        weights_type,
        nonpositive,
        singletons,
        engine,
        inference,
        read_subset(subset, data, names),
        family,
        offset,
        exposure,
    )
    return fit_each(specs, lambda spec: _fit_outcome(spec, options, data))


def _fit_outcome(spec: Specification, options: Options, data: Any) -> Result:
    notes = Notes()
    _check_estimator(spec, options, is_dask(data))
    options = options.in_effect(spec, notes)
    if spec.method:
        options = options_for_method(spec, options, notes)
    if is_dask(data):
        from ate_pct.distributed.fitting import fit_on_dask

        return fit_on_dask(spec, options, data, notes)

    request, rows = load(spec, options, data, notes)
    with sharing_cores(rows.table.rows):
        design, model = build_model(rows, settle(rows, request, notes))
        if spec.method:
            return fit_by_method(rows, design, model, notes)
        review_design(design, notes)
        leads = fit_leads(rows, design, model, notes)
        design, solution, fitted = regress(rows, design, model, notes)
        fitted = replace(fitted, index=data.index if isinstance(data, pd.DataFrame) else None)
        result = fitted_result(design, solution, notes, fitted, fitted.mask)
        return result if leads is None else with_leads(result, leads)


def callers_names() -> dict[str, Any]:
    """The names visible where the calling function was itself called."""
    frame = sys._getframe(2)
    return {**frame.f_globals, **frame.f_locals}


def _check_estimator(spec: Specification, options: Options, on_dask: bool) -> None:
    """Refuses by name what is not built."""
    term = spec.treatment
    asked = {
        "method=": spec.method,
        "leads=": isinstance(term, Staggered) and term.leads,
        "reversal=": isinstance(term, Staggered) and term.onset and term.onset.reversal,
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


def load(
    spec: Specification, options: Options, data: Any, notes: Notes
) -> tuple[Request, InMemory]:
    """Read the model's columns, check them, and drop the rows that cannot be used."""
    source = open_source(data)
    request = resolve(spec, options, source.names)
    log.info("Reading %s", counted(len(request.columns), "column"))
    frame = source.select(request.columns)
    notes.lines += [note for note in frame.attrs.get("notes", ()) if isinstance(note, str)]
    table = DataTable.of(frame)
    ended = np.zeros(table.rows, bool)
    if isinstance(spec.treatment, Staggered) and spec.treatment.onset:
        table, term, ended = with_cohorts(table, spec.treatment, notes)
        spec = replace(spec, treatment=term)
    in_subset = usable = table.take(~ended)
    if (subset := request.options.subset) is not None:
        wanted = subset.rows(table)
        options = replace(options, subset=SubsetMask(wanted[~ended]))
        in_subset = usable.take(wanted[~ended])
        if wanted.all():
            notes.add("subset= holds in every row, and leaves none out.")
        if isinstance(subset, SubsetExpression):
            check_texts(NamedTexts.of(subset, table), "The subset", notes)
    options = with_weight_scale(options, largest_weight(table, options))
    request, losses = resolve(spec, options, source.names), None
    blank = [name for name in request.required if in_subset.missing(name).any()]
    if blank or options.nonpositive == "drop":
        spec = with_blanks_kept(request, blank, lambda columns: in_subset, notes)
        request = resolve(spec, options, source.names)
        losses = Losses.under(request, in_subset)
    check_data(DataFacts.of(in_subset, request, losses), request, table.labels, notes)
    log.info("Settling the sample of %s", counted(table.rows, "row"))
    rows = InMemory(usable, request)
    if ended.any():  # the mask and the counts are of all rows in the data
        mask = ~ended
        mask[~ended] = rows.mask
        rows.mask, rows.dropped = mask, {SWITCHED_OFF: int(ended.sum()), **rows.dropped}
    return request, rows
