"""method="dr", "reg" and "ipw": each cell compares two groups' means, adjusted for covariates."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import numpy as np

from ate_pct.arrays import BoolArray, Factor, FloatArray
from ate_pct.checks.formulas import review_design
from ate_pct.description import FitFacts
from ate_pct.design.covariance import sandwich_kind
from ate_pct.design.options import Options
from ate_pct.design.rows import InMemory
from ate_pct.design.sample import Design
from ate_pct.errors import AtePctError, Notes, listing
from ate_pct.estimands.small_sample import Refinements
from ate_pct.estimators.adjusted_means import PoorOverlap
from ate_pct.estimators.compared import Compared, cluster_products, compare
from ate_pct.estimators.influence import Satterthwaite, held_against
from ate_pct.estimators.thin_groups import Borrowing, group_noises
from ate_pct.estimators.units import (
    GroupComparison,
    UnitTable,
    comparisons,
    read_units,
    unit_columns,
)
from ate_pct.formula.spec import Specification, Staggered
from ate_pct.regression import Model, Solution
from ate_pct.regression.leverage import NoHonestInterval
from ate_pct.regression.matrices import Sparse
from ate_pct.regression.threads import mapped
from ate_pct.results.averaging import cell_effects
from ate_pct.results.cells import CellEffects
from ate_pct.results.facts import model_facts
from ate_pct.results.result import Result, make_result

_NAMES = {
    "dr": "Doubly robust",
    "reg": "Outcome regression",
    "ipw": "Inverse probability weighting",
}


def options_for_method(spec: Specification, options: Options, notes: Notes) -> Options:
    """Refuses what method= is not built for. A panel is clustered by its unit, at the least."""
    term = spec.treatment
    unbuilt = {
        'family="poisson"': options.poisson,
        f"vcov={options.vcov!r}": sandwich_kind(options) != 1,
    }
    for what in filter(unbuilt.get, unbuilt):
        raise AtePctError(f"method= is not built for {what}. Remove one of them.")
    if not spec.constant or any(each.degree for each in spec.controls):
        raise AtePctError(
            "method= takes no controls beside the treatment term, and always has a constant. "
            "List the columns to adjust for in covariates=[...]."
        )
    effects = spec.fixed_effects
    if not isinstance(term, Staggered):
        if effects:
            raise AtePctError(
                "effect() with method= is for a cross-section, and absorbs no fixed effects. List "
                "them in covariates=[C(g)], or for a panel use staggered() with method=."
            )
        return options
    timed = [each for each in effects if term.time in each.columns]
    plain = len(effects) == 2 and not any(each.slopes for each in effects)
    if not plain or [each.columns for each in timed] != [(term.time,)]:
        raise AtePctError(
            "With method=, the formula ends in the unit and the period and nothing else, as in "
            f"| id + {term.time}. List the columns that trends may depend on in covariates=[...]."
        )
    # A unit that is seen once must be refused as a gap in the panel, and not dropped.
    options = replace(options, singletons="keep")
    if options.clusters:
        return options
    unit = "^".join(unit_columns(spec))
    if options.vcov is not None:
        notes.add(f"method= compares each unit's changes, so the errors are clustered by {unit}.")
    return replace(options, clusters=(unit,), vcov="CRV1")


def fit_by_method(rows: InMemory, design: Design, model: Model, notes: Notes) -> Result:
    spec, options = design.request.spec, design.request.options
    assert spec.method is not None
    if len(design.request.clusters) > 1:
        raise AtePctError("method= is not built for multiway clustering. Cluster on one variable.")
    arms = design.layout.arm
    reweighted = spec.covariates and spec.method != "reg"
    if reweighted and options.target == "all" and arms is not None and arms.levels > 1:
        raise AtePctError(
            f'method="{spec.method}" is not built for target="all" with several treated arms, '
            'whose propensities need a multinomial logit. Use method="reg", or another target.'
        )
    units, method = read_units(rows, design, model), spec.method
    review_design(design, notes)  # after the panel's own refusals, which say more
    if units.cluster.levels < 2:
        raise AtePctError("The sample has one cluster. Cluster on a variable with more values.")

    def compared(comparison: GroupComparison) -> Compared:
        try:
            return compare(units, comparison, method)
        except PoorOverlap as finding:
            cell = design.layout.names[comparison.cells[-1]]
            raise AtePctError(
                f"Poor overlap on {listing(spec.covariates)} in {cell}: {finding}."
            ) from None

    found = list(mapped(compared, comparisons(units, design), len(units.weight)))
    if not spec.covariates:
        notes.add('Without covariates=, the methods "dr", "reg" and "ipw" all compare plain means.')
    if len(units.covariates) > 1:
        notes.add("A covariate that changes is taken from the earlier of a cell's two periods.")

    facts, unseen = _facts(design, units), ""
    borrowers: tuple[str, ...] = ()
    try:
        if _cells_are_clusters(found):
            effects = _between_clusters(units, design, found)
        else:
            effects, blind = _small_sample(units, design, found)
            borrowers = _cluster_names(rows, design, units, blind)
    except NoHonestInterval as reason:
        unseen = str(reason)
    if unseen or not options.small_sample:
        plain = _effects(units, design, found, [each.influence for each in found], options.shares)
        effects = held_against(plain, plain if unseen else effects, unseen)
    if options.small_sample:
        facts = replace(facts, borrowed=borrowers, no_interval=unseen)
        effects = replace(effects, why_unchecked="")
    else:
        effects = replace(effects, unseen=borrowers)
    return make_result(effects, facts, notes, mask=rows.mask)


def _small_sample(
    units: UnitTable, design: Design, found: Sequence[Compared]
) -> tuple[CellEffects, BoolArray]:
    """The effects with small-sample errors, and which clusters borrow their noise."""
    options, blind = design.request.options, np.zeros(units.cluster.levels, bool)
    for each in found:
        blind[each.clusters[each.blind]] = True
    borrowing = Borrowing.of(units, design, found, blind) if blind.any() else None
    if borrowing:
        blind = borrowing.blind
    adjusted = [each.influence * (each.inflation * ~blind[each.clusters]) for each in found]
    shares = options.shares if options.small_sample or options.shares == "fixed" else "clustered"
    effects = _effects(units, design, found, adjusted, shares, borrowing.cov if borrowing else 0)
    noises = group_noises(units, found, blind, len(effects.tau))
    if borrowing is None:
        return replace(effects, df=Satterthwaite(noises)), blind
    df = Satterthwaite(noises, borrowing.believed, borrowing.donor_df)
    doubt = partial(borrowing.doubt_of_scales, effects.tau_cov)
    return replace(effects, df=df, refinements=Refinements(doubt)), blind


def _cells_are_clusters(found: Sequence[Compared]) -> bool:
    """Whether each comparison lies in one cluster, as with by=site and cluster="site"."""
    met = [each.clusters for each in found]
    return all(len(clusters) == 1 for clusters in met) and bool(np.ptp(met))


def _between_clusters(units: UnitTable, design: Design, found: Sequence[Compared]) -> CellEffects:
    """A cell's own variance is that of its units. An average's comes from the clusters' spread."""
    method, count = design.request.spec.method, len(units.weight)
    assert method is not None
    apart = replace(units, cluster=Factor(np.arange(count), count))
    again = [compare(apart, each.comparison, method) for each in found]
    effects, _ = _small_sample(apart, design, again)
    cluster = np.zeros(len(effects.tau), int)
    for each in found:
        cluster[each.comparison.cells] = each.clusters[0]
    return replace(effects, refinements=replace(effects.refinements, cluster=cluster))


@dataclass(frozen=True)
class _Moments:
    """What `cell_effects` reads of a regression's solution."""

    columns: Mapping[str, slice]
    coef: FloatArray
    cov: FloatArray
    count_moments: FloatArray
    count_cross: FloatArray


def _effects(
    units: UnitTable,
    design: Design,
    found: Sequence[Compared],
    influences: Sequence[FloatArray],
    shares: str,
    borrowed: FloatArray | float = 0,
) -> CellEffects:
    layout = design.layout
    tau = np.zeros(layout.cell.levels)
    for each in found:
        tau[each.comparison.cells] = each.tau
    cov, with_sizes = cluster_products(found, influences, units.sizes)
    # A class of rows counts the units of its group, once for each of its periods.
    classes = np.where(units.pattern >= 0, layout.share_class.codes[units.pattern], -1)
    group, period = np.nonzero(classes >= 0)
    shape = (layout.share_class.levels, units.group.levels)
    counting = Sparse((np.ones(len(group)), (classes[group, period], group)), shape)
    counts = (counting @ (units.sizes @ units.sizes.T) @ counting.T).toarray()
    moments = _Moments({"cells": slice(None)}, tau, cov + borrowed, counts, counting @ with_sizes.T)
    return cell_effects(design, cast(Solution, moments), shares, design.sums)


def _cluster_names(
    rows: InMemory, design: Design, units: UnitTable, blind: BoolArray
) -> tuple[str, ...]:
    examples = units.cluster.per_level(units.row)[blind]
    if not design.request.clusters:
        return tuple(f"row {position}" for position in np.flatnonzero(rows.mask)[examples])
    return tuple(rows.table.describe(design.request.clusters[0], row) for row in examples)


def _facts(design: Design, units: UnitTable) -> FitFacts:
    request, layout = design.request, design.layout
    assert request.spec.method is not None
    estimator = _NAMES[request.spec.method]
    if isinstance(request.spec.treatment, Staggered):
        estimator += " (Callaway and Sant'Anna)"
    return replace(
        model_facts(design),
        estimator=estimator,
        covariance="from the influence functions",
        inference=request.options.inference,
        clusters={"^".join(columns): units.cluster.levels for columns in request.clusters},
        nobs=int(design.sums.nobs.sum()),
        treated=int(layout.cell.totals(design.sums.nobs)[layout.in_target].sum()),
    )
