"""Stata's ate_pct command, after a model that a Python library fitted."""

from __future__ import annotations

import sys
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from ate_pct.arrays import Factor
from ate_pct.choices import CHOICES
from ate_pct.description import FitFacts
from ate_pct.errors import AtePctError, Notes, check_choice, listing
from ate_pct.postestimation.arguments import group_covariance, group_sizes, select_groups
from ate_pct.postestimation.groups import doubt_of_compliers, given_sizes, group_result
from ate_pct.postestimation.libraries import read_fit
from ate_pct.postestimation.matching import as_frame
from ate_pct.postestimation.model import FittedModel, UsedRows
from ate_pct.postestimation.review import check_group_rows, review_fitted
from ate_pct.postestimation.where import counted_rows
from ate_pct.results.result import Result


def ate_pct(
    model: Any,
    groupvars: Any,
    *,
    truew: bool = False,
    groupsize: Any = None,
    vcov: Any = None,
    where: Any = None,
    data: Any = None,
    inference: str = "asymptotic",
) -> Result:
    """Average the effects of treatment groups in percent, after fitting a log outcome.

    Parameters
    ----------
    model
        A fitted pyfixest, statsmodels or linearmodels model. It is not changed.
    groupvars
        The coefficients of mutually exclusive 0/1 treatment dummies: a list of names or positions,
        or a Stata varlist such as ``"gr*"`` or ``"gr1-gr3"``.
    truew
        Take the groups' shares as known rather than estimated.
    groupsize
        Sizes to use instead of the row counts: a list in the groups' order, or a dict by name.
    vcov
        A covariance matrix to use instead of the model's, for all coefficients or for the groups.
    where
        The rows on which the shares are counted: a boolean mask, a pandas query string, or a
        function of the data frame. The effects stay those of the whole fit.
    data
        The table that the model was fitted on. It is needed when the model kept no data, or not
        the columns that `where` uses, and it is checked against the model.
    inference
        "asymptotic" gives the digits of Stata's command. "small-sample" solves the model again,
        with its own clusters, for the errors and intervals that `fit` gives by default.

    Returns
    -------
    Result

    Examples
    --------
    >>> import ate_pct as ap, pyfixest as pf
    >>> model = pf.feols("log(wage) ~ i(site, trained) + age | site", ap.datasets.training())
    >>> ap.ate_pct(model, "site::*").coef().round(2).tolist()
    [0.16, 0.17, 0.23]
    """
    if not isinstance(truew, bool | np.bool_):
        raise AtePctError(f"truew={truew!r} is not True or False. Give sizes with groupsize=.")
    check_choice("inference", inference, CHOICES["inference"])
    if vcov is not None and inference == "small-sample":
        raise AtePctError('vcov= contradicts inference="small-sample". Remove one of them.')
    notes = Notes()
    fit = read_fit(model, None if data is None else as_frame(data), notes)
    groups = select_groups(fit, groupvars, notes)
    names, sample = groups.names, fit.sample
    tau = fit.coef[[fit.estimated.index(name) for name in names]]
    if lost := [name for name, value in zip(names, tau, strict=True) if not np.isfinite(value)]:
        raise AtePctError(
            f"The coefficient of {listing(lost)} is not a finite number. Drop the rows with "
            "missing or infinite values, and fit the model again."
        )
    cov = group_covariance(fit, groups, vcov)
    if vcov is not None:
        fit = replace(fit, clusters={}, covariance="supplied")
    rebuilt = review_fitted(fit, names, notes)
    given = {"truew": truew, "groupsize": groupsize is not None, "where": where is not None}
    if len(names) == 1 and (idle := [f"{option}=" for option in given if given[option]]):
        notes.add(f"A single group's share is 1, so {listing(idle)} changes no estimate or error.")

    indicators, counted = None, None
    if groupsize is not None:
        groupsize = group_sizes(groups, groupsize)
        if where is not None:
            notes.warn("where= has no effect, because groupsize= sets the shares. Drop one.")
        if not truew:
            with suppress(AtePctError):  # without the regressors, there is no telling
                _warn_of_weights_scale(fit, names, groupsize, notes)
    elif isinstance(sample, str):
        raise AtePctError(sample)
    else:
        indicators = sample.regressors(names)
        check_group_rows(fit, names, indicators, notes)
        if where is not None:
            caller = sys._getframe(1)
            scope = {**caller.f_globals, **caller.f_locals}
            counted = counted_rows(where, sample, scope, notes)
        if fit.weighted:
            notes.add(
                "The model is weighted, but group sizes are unweighted row counts, as in Stata. "
                "For weighted shares use ap.fit(weights=), or pass each group's sum of weights w "
                "as groupsize=; unless they count rows, times sum(w) / sum(w**2) of the treated."
            )
    if doubt := doubt_of_compliers(
        names, fit.instrumented, indicators is None, "groupsize=", notes
    ):
        notes.warn(doubt)
    return group_result(
        names,
        tau,
        cov,
        nobs=fit.nobs,
        indicators=indicators,
        chosen=counted,
        groupsize=groupsize,
        truew=bool(truew),
        rebuilt=rebuilt,
        small_sample=inference == "small-sample",
        notes=notes,
        mask=_mask(sample),
        facts=_facts(fit, vcov is not None),
    )


def _warn_of_weights_scale(fit: FittedModel, names: list[str], sizes: Any, notes: Notes) -> None:
    """Sizes count as rows, so sums of weights would make the errors depend on their scale."""
    if not fit.weighted or fit.frequency or fit.weights is None or len(names) == 1:
        return
    if isinstance(fit.sample, str):
        return
    indicators, sizes = fit.sample.regressors(names), given_sizes(names, sizes)
    sums = fit.weights @ indicators
    if np.array_equal(sizes, indicators.sum(axis=0)):
        return
    if sums.all() and np.allclose(sizes / sizes.sum(), sums / sums.sum(), rtol=1e-3):
        effective = sums.sum() ** 2 / (fit.weights**2 @ indicators).sum()
        if abs(np.log(factor := effective / sizes.sum())) > 0.1:
            notes.warn(
                "groupsize= holds sums of weights, which count as rows, so the standard errors "
                f"depend on the weights' scale. Unless they do count rows, multiply the sizes by "
                f"{factor:.3g}, or use ap.fit(weights=)."
            )


def _mask(sample: UsedRows | str) -> np.ndarray | None:
    if isinstance(sample, str) or sample.is_split:
        return None
    mask = np.zeros(sample.total, bool)
    mask[sample.positions] = True
    return mask


def _facts(fit: FittedModel, supplied: bool) -> FitFacts:
    sample = fit.sample
    unused = 0 if isinstance(sample, str) else sample.total - len(sample.positions)
    kind = fit.covariance.partition(",")[0]
    return FitFacts(
        "iid",
        outcome=fit.outcome,
        vcov=kind if kind in ("HC1", "iid", "CRV1", "CRV3") and not supplied else None,
        clusters={
            name: each.levels if isinstance(each, Factor) else each
            for name, each in fit.clusters.items()
        },
        fixed_effects=fit.absorbed,
        log_link=fit.log_link,
        covariance="supplied" if supplied else f"from the model ({fit.covariance})",
        dropped={"not used by the model": unused} if unused else {},
    )
