"""The imputation estimates: fit on the untreated rows, and predict the treated ones."""

from __future__ import annotations

from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np

from ate_pct.arrays import BoolArray, IntArray
from ate_pct.checks.formulas import review_design
from ate_pct.design.build import build_model
from ate_pct.design.options import Options
from ate_pct.design.sample import Design, settle
from ate_pct.design.subset import read_subset
from ate_pct.errors import AtePctError, Notes, check_choice, counted, listing
from ate_pct.fitting import callers_names, load
from ate_pct.formula import parse
from ate_pct.formula.spec import Dummies, Specification, Staggered
from ate_pct.regression import prediction_errors
from ate_pct.results.facts import model_facts
from ate_pct.results.imputation import Imputation, ImputedRows, imputation

_NO_COUNTERFACTUAL = "treated with no identified counterfactual"


def impute(
    formula: str,
    data: Any,
    *,
    weights: str | None = None,
    weights_type: str = "aweights",
    nonpositive: str = "raise",
    unidentified: str = "raise",
    engine: str = "auto",
    subset: Any = None,
) -> Imputation:
    """Impute each treated row's log effect, and average the effects in percent.

    The controls and fixed effects are fitted on all untreated rows (Borusyak, Jaravel and Spiess).
    A treated row's effect is its log outcome less the prediction. That holds the row's noise too,
    so the imputed rho_b is too high on average at any sample size. There are no standard errors.

    Parameters
    ----------
    formula, data, weights, weights_type, nonpositive, engine, subset
        As in `fit`. ``bins=`` and ``by=`` give the levels of ``aggregate``.
    unidentified
        What a treated row does whose prediction the untreated rows do not identify: "raise", or
        "drop" to leave it out and count it.

    Examples
    --------
    >>> import ate_pct as ap
    >>> formula = "log(sales) ~ staggered(cohort, year) + x | id + year"
    >>> imputed = ap.impute(formula, ap.datasets.rollout())
    >>> list(imputed.coef().index)
    ['taubar', 'rho_a', 'rho_b']
    >>> imputed.aggregate("cohort").coef().unstack().shape
    (3, 3)
    """
    check_choice("unidentified", unidentified, ("raise", "drop"))
    notes = Notes()
    names = callers_names()
    spec = _without_leads(parse(formula, names), notes)
    if spec.covariates or spec.instrument or spec.method:
        raise AtePctError(
            "impute() is not built for covariates=, instrument= or method=. Use ap.fit(). "
            "Imputed effects vary with the controls already."
        )
    # A unit's one untreated row is all that its intercept needs, so singletons stay.
    options = Options(
        vcov="HC1",  # there are no errors, so no cluster needs choosing
        weights=weights,
        weights_type=weights_type,
        nonpositive=nonpositive,
        singletons="keep" if spec.fixed_effects else "drop",
        engine=engine,
        subset=read_subset(subset, data, names),
    ).in_effect(spec, notes)
    request, sample = load(spec, options, data, notes)
    design, model = build_model(sample, settle(sample, request, notes))
    review_design(design, notes, imputing=True)
    pattern = sample.pattern.codes
    treated = design.treated[pattern]
    if treated.all():
        raise AtePctError("The sample has no untreated rows to fit on. Check the treatment term.")
    model = replace(model, regressors={k: v for k, v in model.regressors.items() if k != "cells"})
    anticipating = design.layout.anticipating
    early = np.zeros(model.rows, bool) if anticipating is None else anticipating[pattern]
    effects, identified, omitted = prediction_errors(model, ~treated & ~early, engine)

    collinear = list(compress(design.control_names, omitted[model.columns["controls"]]))
    if collinear:
        notes.add(f"Dropped as collinear among the untreated rows: {listing(collinear, 20)}.")
    lost, dropped = treated & ~identified, dict(sample.dropped)
    if lost.any():
        problem = _describe(design, pattern, lost, collinear)
        if not (treated & identified).any():
            raise AtePctError(f"{problem} No treated row is left: remove the term at fault.")
        if unidentified == "raise":
            raise AtePctError(f'{problem} Change the model, or pass unidentified="drop".')
        notes.warn(f"{problem} They are dropped, so the averages are over the other treated rows.")
        dropped[_NO_COUNTERFACTUAL] = int(lost.sum())

    if early.any():
        dropped["in anticipation"] = int(early.sum())

    used, mask = treated & identified, sample.mask.copy()
    positions = np.flatnonzero(mask)
    mask[positions[lost | early]] = False
    counts = model.row_weights if options.frequency else np.ones(model.rows)
    facts = replace(
        model_facts(design),
        shares="fixed",
        nobs=int(counts[~lost & ~early].sum()),
        treated=int(counts[used].sum()),
        dropped=dropped,
        assumptions=tuple(notes.assumptions),
    )
    rows = ImputedRows(effects[used], model.row_weights[used], pattern[used], positions[used])
    return imputation(rows, design.layout.groupings, facts, mask, tuple(notes.lines))


def _without_leads(spec: Specification, notes: Notes) -> Specification:
    term = spec.treatment
    if isinstance(term, Dummies) and term.pre:
        notes.add("The rows marked in pre= are untreated, and are fitted on like the others.")
    if not isinstance(term, Staggered):
        return spec
    if term.leads:
        notes.add("leads= plays no part in imputation. ap.fit() estimates and tests them.")
    if term.ref != (-1 - term.anticipation,):
        remark = "ref= plays no part: every untreated row is a comparison"
        if term.ref == "last" or (early := -1 - max(term.ref)) <= term.anticipation:
            notes.add(f"{remark}. If units react early, anticipation= leaves those periods out.")
        else:
            notes.warn(
                f"{remark}, even after event time {max(term.ref)}. If units react early, that "
                f"biases the effects: add anticipation={early}."
            )
    control = "notyet" if term.control == "never" else term.control
    return replace(spec, treatment=replace(term, ref="last", control=control))


def _describe(design: Design, pattern: IntArray, lost: BoolArray, collinear: list[str]) -> str:
    layout = design.layout
    cells = [layout.names[cell] for cell in np.unique(layout.cell.codes[pattern[lost]])]
    return (
        f"The counterfactual is not identified for {counted(lost.sum(), 'treated row')}, in "
        f"{listing(cells)}. Each fixed effect of a treated row needs an untreated row, and two "
        "with a slope; "
        + (
            f"and the untreated rows do not identify the coefficient of {listing(collinear)}."
            if collinear
            else "and untreated rows must link the fixed effects to each other."
        )
    )
