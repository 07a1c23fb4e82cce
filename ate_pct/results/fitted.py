"""From a design and its solved regression to a result."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ate_pct.arrays import BoolArray
from ate_pct.description import FitFacts
from ate_pct.design.fitted import FittedRows
from ate_pct.design.sample import Design
from ate_pct.diagnostics.cells import CellSizes, warn_of_thin_cells
from ate_pct.diagnostics.instruments import check_first_stages
from ate_pct.diagnostics.small_sample import remark_on_borrowing, warn_of_dominance
from ate_pct.diagnostics.solution import (
    check_identified,
    compare_with_clustered_shares,
    remark_on_regression,
)
from ate_pct.diagnostics.thinness import NO_REMEDY, Weighed, WeighedRows, assess
from ate_pct.errors import Notes
from ate_pct.regression import Solution
from ate_pct.regression.matrices import cross, scale_rows, sum_sparse
from ate_pct.results.averaging import (
    cell_effects,
    for_compliers,
    second_opinion,
    target_population,
    with_sampled_means,
    with_small_sample_errors,
)
from ate_pct.results.cells import CellEffects
from ate_pct.results.regression_table import RegressionTable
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
    sample: FittedRows | Weighed,
    mask: BoolArray | None = None,
) -> Result:
    rows, weighed = (
        (sample, WeighedRows(sample)) if isinstance(sample, FittedRows) else (None, sample)
    )
    options, layout = design.request.options, design.layout
    check_identified(design, solution)
    remark_on_regression(design, solution, notes)
    facts, small = _facts(design, solution), options.inference == "small-sample"
    if small:
        assert rows is not None
        solution = with_small_sample_errors(solution, rows)
        effects = replace(
            cell_effects(design, with_sampled_means(design, solution, rows)), df=rows.df
        )
        facts = replace(facts, borrowed=rows.blind_clusters())
        shares = effects.overall().contrasts(len(effects.tau))[0]
        remark_on_borrowing(rows, shares, notes)
        warn_of_dominance(rows, shares, notes)
    else:
        sizes = CellSizes(layout.names, layout.cell.totals(design.sums.nobs), design.cell_clusters)
        warn_of_thin_cells(sizes, notes)
        effects = cell_effects(design, with_sampled_means(design, solution, rows))
        if thinness := assess(design, solution, rows, weighed, sizes, notes):
            second = second_opinion(design, solution, thinness.rows) if thinness.rows else None
            coverage = thinness.coverage
            if thinness.rows and not second:
                coverage = replace(coverage, remedy=NO_REMEDY)
            effects = replace(effects, coverage=coverage, small_sample=second)
    if rows is not None and rows.first_stages is not None:
        check_first_stages(rows.first_stages, effects.names, notes)
        effects = for_compliers(effects, design, rows.first_stages)
    elif options.shares == "iid":
        _compare_shares(design, solution, rows, effects, notes)
    if rows is not None and rows.centring and options.poisson and options.target == "treated":
        remark_on_cell_means(effects, rows, notes)
    table = RegressionTable.of(design, solution, rows if small else None)
    return make_result(effects, facts, notes, table, rows, mask)


def _compare_shares(
    design: Design, solution: Solution, rows: FittedRows | None, effects: CellEffects, notes: Notes
) -> None:
    cov, target = effects.tau_cov, effects.in_target
    if rows is not None and rows.centring is not None:
        if len(rows.clusters) > 1:
            return
        # Without the means' covariance with the effects, which would take leverages.
        moved = rows.centring.influence(solution, rows.model.row_weights)
        if rows.clusters:
            sums = sum_sparse(rows.clusters[0], rows.model.weights, moved)
        else:
            sums = scale_rows(moved, rows.model.row_weights ** (0.5 if rows.model.frequency else 1))
        cov = cov + cross(sums, sums)
    rough = cov is not effects.tau_cov
    if solution.clusters:
        wider = target_population(design, solution, "clustered").overall(effects.tau, cov, target)
        sampled = 'If the clusters were sampled, their shares vary too: shares="clustered"'
        compare_with_clustered_shares(effects.target, wider, rough, sampled, notes)
    elif rough:
        wider = replace(effects.target, tau_cov=cov[np.ix_(target, target)])
        sampled = 'If the rows were sampled, the covariates\' means vary too: shares="clustered"'
        compare_with_clustered_shares(effects.target, wider, rough, sampled, notes)


def _facts(design: Design, solution: Solution) -> FitFacts:
    request, layout = design.request, design.layout
    spec, options = request.spec, request.options
    columns, vcov = request.outcome_columns, options.vcov or "HC1"
    if options.inference == "small-sample":
        vcov = "CRV2" if request.clusters else "HC2"
    return FitFacts(
        shares="clustered" if spec.instrument and options.shares == "iid" else options.shares,
        formula=spec.text,
        outcome=spec.outcome.text,
        outcome_label=design.labels.variables.get(columns[0]) if len(columns) == 1 else None,
        term=type(spec.treatment).__name__.lower(),
        target="compliers" if spec.instrument else options.target,
        log_link=options.poisson,
        covariates=spec.covariates,
        vcov=vcov,
        covariance=_IN_WORDS.get(vcov, vcov),
        inference=options.inference,
        clusters=dict(zip(map("^".join, request.clusters), solution.clusters, strict=True)),
        weights=options.weights and f"{options.weights} ({options.weights_type})",
        fixed_effects=tuple(effect.name for effect in spec.fixed_effects),
        nobs=solution.nobs,
        treated=int(layout.cell.totals(design.sums.nobs)[layout.in_target].sum()),
        parameters=solution.parameters,
        engine=solution.engine,
        dropped=design.dropped,
        labels=design.labels,
    )
