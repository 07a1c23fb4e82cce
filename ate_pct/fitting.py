"""The formula call."""

from __future__ import annotations

import sys
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from ate_pct.design.covariance import covariance_choice
from ate_pct.design.options import Options, default_shares, target_name
from ate_pct.design.source import is_dask
from ate_pct.design.subset import read_subset
from ate_pct.errors import Notes
from ate_pct.estimating import check_estimator, estimate_rows
from ate_pct.formula import parse
from ate_pct.loading import load
from ate_pct.results.fitted import fitted_result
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
) -> Result:
    """Estimate a log effect per cell, and average the effects in percent.

    Parameters
    ----------
    formula
        ``outcome ~ treatment term + controls | fixed effects``, where the treatment term is
        ``effect()``, ``dummies()`` or ``staggered()``. It is Python code: trust it like a script.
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
        "clustered", and "iid" under asymptotic inference.
    target
        Whose shares: "treated", or with ``effect(..., by=)`` also "all" or "untreated".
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
    spec = parse(formula, names)
    if inference is None:
        inference = "small-sample" if vcov is None else "asymptotic"
    left_to_design = cluster is None and vcov is None and inference == "small-sample"
    clusters, vcov = covariance_choice(cluster, vcov)
    options = Options(
        clusters,
        None if left_to_design else vcov,
        default_shares(inference) if shares is None else shares,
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
    notes = Notes()
    check_estimator(spec, options, is_dask(data))
    options = options.in_effect(spec, notes)
    if singletons == "keep" and not spec.fixed_effects:
        notes.add('singletons="keep" has no effect: the formula absorbs no fixed effects.')
    if is_dask(data):
        from ate_pct.distributed.fitting import fit_on_dask

        return fit_on_dask(spec, options, data, notes)
    request, sample = load(spec, options, data, notes)
    design, solution, rows = estimate_rows(sample, request, notes)
    rows = replace(rows, index=data.index if isinstance(data, pd.DataFrame) else None)
    return fitted_result(design, solution, notes, rows, rows.mask)


def callers_names() -> dict[str, Any]:
    """The names visible where the calling function was itself called."""
    frame = sys._getframe(2)
    return {**frame.f_globals, **frame.f_locals}
