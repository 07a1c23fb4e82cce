"""From a solved regression to the cells' effects, their errors and their shares."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ate_pct.arrays import Factor, FloatArray, IntArray
from ate_pct.design.instruments import FirstStages
from ate_pct.design.sample import Design, PatternSums
from ate_pct.design.terms.layout import Grouping, Layout, examples
from ate_pct.errors import AtePctError, listing
from ate_pct.estimands.shares import Population
from ate_pct.regression import Solution
from ate_pct.results.cells import CellEffects
from ate_pct.wide import diagonal_matrix


def cell_effects(design: Design, solution: Solution, shares: str, sums: PatternSums) -> CellEffects:
    """`sums` count the rows that make the shares."""
    population = _target_population(design, solution, shares, sums)
    return _effects(design, solution, population, examples(design.layout.share_class))


def complier_effects(
    design: Design, solution: Solution, first: FirstStages, cov: FloatArray | None
) -> CellEffects:
    """`cov` is laid out as that of `first`. Without it, the shares are taken as known."""
    population = Population.of_compliers(first.coef, first.sizes, first.cov if cov is None else cov)
    if cov is None:
        population = replace(population, moments=None, cross=None)
    effects = _effects(design, solution, population, examples(design.layout.cell))
    return replace(effects, extra={"first_stage": first.coef, "first_stage_t": first.t})


def _effects(
    design: Design, solution: Solution, population: Population, patterns: IntArray
) -> CellEffects:
    """`patterns` holds an example of each of the population's classes."""
    layout, cells = design.layout, solution.columns["cells"]
    tau, tau_cov = solution.coef[cells], solution.cov[cells, cells]
    sizes = layout.cell.totals(design.sums.nobs)
    return CellEffects(
        layout.names,
        layout.keys,
        sizes,
        sizes if design.cell_clusters is None else design.cell_clusters.astype(float),
        tau,
        tau_cov,
        layout.in_target,
        population.overall(tau, tau_cov, layout.in_target),
        population,
        _groupings(layout, patterns),
    )


def _groupings(layout: Layout, patterns: IntArray) -> dict[str, Grouping | str]:
    return {
        by: each if isinstance(each, str) else replace(each, level=each.level[patterns])
        for by, each in layout.groupings.items()
    }


def _target_population(
    design: Design, solution: Solution, shares: str, sums: PatternSums
) -> Population:
    layout = design.layout
    classes = examples(layout.share_class)
    moments = cross = None
    if shares == "clustered" and len(solution.count_moments):
        moments, cross = solution.count_moments, solution.count_cross[:, solution.columns["cells"]]
    elif shares != "fixed":
        moments = diagonal_matrix(layout.share_class.totals(sums.squared_weight))
    cell = layout.cell.codes[classes]
    population = Population(cell, layout.share_class.totals(sums.weight), moments, cross)
    target = design.request.options.target
    # Without subgroups the cells are the arms, which keep their shares under every target.
    if target == "treated" or layout.subgroup is None:
        return population
    assert layout.arm is not None
    subgroup, arm = layout.subgroup.codes[classes], layout.arm.codes[classes]
    arms = Factor(subgroup, layout.subgroup.levels).take(cell >= 0).totals()
    if lacking := [layout.subgroup_names[g] for g in np.flatnonzero(arms < layout.arm.levels)]:
        raise AtePctError(
            f"target={target!r} needs the effect of every arm in every subgroup, but it is not "
            f"identified for {listing(lacking)}: no treated rows there. Merge or drop such "
            "subgroups."
        )
    population = population.retargeted(subgroup, arm, (cell < 0) | (target == "all"))
    if lacking := [layout.names[c] for c in cell[(cell >= 0) & (population.sizes == 0)]]:
        raise AtePctError(
            f"target={target!r} gives no share to {listing(lacking)}, which has no untreated rows. "
            "Drop such subgroups."
        )
    return population
