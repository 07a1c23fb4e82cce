"""From a design and its solved regression to a result."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from ate_pct.arrays import BoolArray
from ate_pct.checks.identification import check_identified, check_regression
from ate_pct.checks.instruments import check_first_stages
from ate_pct.description import FitFacts
from ate_pct.design.fitted import FittedRows
from ate_pct.design.sample import Design
from ate_pct.errors import Notes
from ate_pct.regression import Solution
from ate_pct.regression.leverage import NoHonestInterval
from ate_pct.results.cells import CellEffects
from ate_pct.results.facts import model_facts
from ate_pct.results.inferring import Streamed, asymptotic_effects, small_sample_effects
from ate_pct.results.regression_table import OwnDf, RegressionTable
from ate_pct.results.result import Result, make_result
from ate_pct.results.totals import remark_on_cell_means

_IN_WORDS = {
    "iid": "classical (iid)",
    **{k: f"heteroskedasticity-robust ({k})" for k in ("HC1", "HC2", "HC3")},
}


def fitted_result(
    design: Design,
    solution: Solution,
    notes: Notes,
    sample: FittedRows | Streamed | None,
    mask: BoolArray | None = None,
) -> Result:
    """`sample` is None for classical errors on Dask, which need no leverages."""
    options, facts = design.request.options, _facts(design, solution)
    rows = sample if isinstance(sample, FittedRows) else None
    check_identified(design, solution)
    # Only Stata's multiway covariance is ever repaired.
    repaired = solution.repaired and not options.small_sample
    check_regression(design, replace(solution, repaired=repaired), notes)
    if rows is not None and rows.first_stages is not None:
        check_first_stages(rows.first_stages, design.layout.names, options.small_sample, notes)
    if not options.small_sample:
        effects = asymptotic_effects(design, solution, rows)
        if sample is not None and options.vcov != "iid":
            effects = with_second_opinion(effects, design, solution, sample)
    else:
        assert sample is not None
        try:
            effects, solution = small_sample_effects(design, solution, sample, options.shares)
            facts = replace(facts, borrowed=rows.borrowers() if rows else ())
        except NoHonestInterval as reason:
            effects = asymptotic_effects(design, solution, rows)
            solution = replace(solution, cov=np.full_like(solution.cov, np.nan))
            facts = replace(facts, no_interval=str(reason))
    if rows is not None and rows.centring and options.poisson and options.target == "treated":
        remark_on_cell_means(effects, rows, notes)
    one_effect = design.layout.subgroup is None and not (
        facts.covariates or facts.target == "compliers"
    )
    if options.target != "treated" and one_effect:
        notes.add(
            "Without by= or covariates=, the model has one effect for all rows, so every target "
            "gives the same estimate."
        )
    own_df: OwnDf | None = None
    if effects.df is not None and sample is not None:
        own_df = (
            partial(sample.df_of_coefficients, effects, solution)
            if isinstance(sample, Streamed)
            else sample.df_of_coefficients
        )
    table = RegressionTable.of(design, solution, own_df)
    return make_result(effects, facts, notes, table, rows, mask)


def with_second_opinion(
    effects: CellEffects, design: Design, solution: Solution, sample: FittedRows | Streamed
) -> CellEffects:
    """Attach the default inference, which the asymptotic intervals are then held against."""
    shares = "fixed" if design.request.options.shares == "fixed" else "clustered"
    try:
        valid, _ = small_sample_effects(design, solution, sample, shares)
    except NoHonestInterval as reason:
        return effects.held_against_none(str(reason))
    unseen = sample.borrowers() if isinstance(sample, FittedRows) else ()
    return replace(effects, small_sample=valid, unseen=unseen)


def _facts(design: Design, solution: Solution) -> FitFacts:
    request, layout = design.request, design.layout
    spec, options = request.spec, request.options
    vcov = options.vcov or "HC1"
    if options.inference == "small-sample":
        vcov = "CRV2" if request.clusters else "HC2"
    return replace(
        model_facts(design),
        shares="clustered" if spec.instrument and options.shares == "iid" else options.shares,
        vcov=vcov,
        covariance=_IN_WORDS.get(vcov, vcov),
        inference=options.inference,
        clusters=dict(zip(map("^".join, request.clusters), solution.clusters, strict=True)),
        nobs=solution.nobs,
        treated=int(layout.cell.totals(design.sums.nobs)[layout.in_target].sum()),
        parameters=solution.parameters,
        engine=solution.engine,
    )
