"""The cells' effects under each kind of inference."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ate_pct.arrays import BoolArray, FloatArray, IntArray
from ate_pct.design.fitted import FittedRows
from ate_pct.design.instruments import FirstStages
from ate_pct.design.sample import Design, PatternSums
from ate_pct.estimands.delta import estimate
from ate_pct.estimands.instruments import FirstStageNoise
from ate_pct.estimands.small_sample import PerContrast, Refinements
from ate_pct.regression import Solution
from ate_pct.regression.leverage import NoHonestInterval
from ate_pct.regression.leverage.bias import poisson_bias
from ate_pct.regression.leverage.counted import CountedLeverages
from ate_pct.regression.leverage.errors import SmallSampleErrors
from ate_pct.regression.leverage.heavy import HeavyClusters
from ate_pct.regression.leverage.scoring import CountedWay, HeavyWay
from ate_pct.regression.leverage.ways import check_counts_serve
from ate_pct.regression.matrices import Sparse
from ate_pct.results.averaging import cell_effects, complier_effects
from ate_pct.results.cells import CellEffects
from ate_pct.wide import Matrix, with_diagonal


@dataclass(frozen=True)
class Streamed:
    """What a fit keeps of its leverages when it never has all rows at once."""

    leverages: CountedLeverages
    cluster_of_cells: IntArray | None
    inflated: bool  # the solution's errors allow for them already
    unmeasured: str  # why the fixed effects take more noise than counts say, if they may
    heavy: HeavyClusters | None = None  # those whose leverages are exact

    def df_of_cells(self, solution: Solution) -> PerContrast:
        cells = solution.columns["cells"]
        if self.heavy is None:
            return partial(self.leverages.df, solution.bread[cells, cells])
        return partial(_of_cells, self.heavy.df, np.eye(len(solution.coef))[cells])

    def df_of_coefficients(
        self, effects: CellEffects, solution: Solution, shown: BoolArray
    ) -> FloatArray:
        if self.heavy is not None:
            return self.heavy.df(self.heavy.on_coefficients[shown])
        # Counts give the cells' df. The other coefficients keep Stata's.
        df = np.full(len(shown), float(solution.df_resid))
        df[solution.columns["cells"]] = effects.sampling.df
        return df[shown]


def asymptotic_effects(design: Design, solution: Solution, rows: FittedRows | None) -> CellEffects:
    shares = design.request.options.shares
    if rows is None:
        return cell_effects(design, solution, shares, design.sums)
    if (first := rows.first_stages) is not None:
        return complier_effects(design, solution, first, None if shares == "fixed" else first.cov)
    if shares == "clustered" and (rows.centring or rows.separated):
        moved = _moved_means(rows, solution, shares)
        solution = _with_joint(solution, rows.asymptotic_sandwich(moved, 0, counts=True), moved)
    return cell_effects(design, solution, shares, _sums(design, rows))


def small_sample_effects(
    design: Design, solution: Solution, sample: FittedRows | Streamed, shares: str
) -> tuple[CellEffects, Solution]:
    """The effects and the solution under small-sample errors; or raises `NoHonestInterval`."""
    if isinstance(sample, Streamed):
        return _streamed_effects(design, solution, sample, shares)
    rows, first = sample, sample.first_stages
    if first is not None:
        found = [
            _with_instrument(design, solution, first, cov, shares)
            for cov in first.small_sample_covs(rows.errors, solution)
        ]
    else:
        found = [
            (cell_effects(design, each, shares, _sums(design, rows)), each)
            for each in _small_sample_solutions(solution, rows, shares)
        ]
    effects, solution = widest(found)
    on_cells = rows.on_coefficients[solution.columns["cells"]]
    poisson_cov = None if rows.means is None else solution.cov
    return refined(effects, rows.errors, on_cells, poisson_cov), solution


def refined(
    effects: CellEffects,
    errors: SmallSampleErrors,
    on_cells: Matrix,
    poisson_cov: FloatArray | None,
) -> CellEffects:
    """Add degrees of freedom. `on_cells` gives each cell as a contrast of the coefficients."""
    refinements = replace(effects.refinements, cluster=errors.cluster_of_cells)
    if any(way.blind.any() for way in errors.ways.values()):
        doubt = partial(_of_cells, errors.doubt_of_scales, on_cells)
        refinements = replace(refinements, doubt_of_scales=doubt)
    if poisson_cov is not None:
        # The expansion behind the bias holds only where it is small beside the error.
        bias = np.clip(poisson_bias(errors, poisson_cov), -effects.se, effects.se)
        refinements = replace(refinements, bias=bias)
    return replace(effects, df=partial(_of_cells, errors.df, on_cells), refinements=refinements)


def _of_cells(measure: PerContrast, on_cells: Matrix, contrasts: Matrix) -> FloatArray:
    return measure(contrasts @ on_cells)


def _sums(design: Design, rows: FittedRows) -> PatternSums:
    return design.sums if rows.separated is None else rows.separated.sums


def _moved_means(rows: FittedRows, solution: Solution, shares: str) -> Sparse:
    """How rows move the effects through the covariates' means, if shares are clustered."""
    if rows.centring is None or shares != "clustered":
        return Sparse((rows.model.rows, 0))
    return rows.centring.influence(solution, rows.model.row_weights)


def _with_joint(solution: Solution, joint: Matrix, moved: Sparse) -> Solution:
    """`joint` covers the coefficients, the effects' errors from `moved` means, and the counts."""
    cells, size = solution.columns["cells"], len(solution.coef)
    means, counts = slice(size, size + moved.shape[1]), slice(size + moved.shape[1], None)
    cov, cross = joint[:size, :size], joint[counts, : size - 1]
    if moved.shape[1]:
        cov, cross = cov.copy(), cross.copy()
        cov[cells, cells] += joint[means, means] + joint[means, cells] + joint[cells, means]
        cross[:, cells] += joint[counts, means]
    return replace(solution, cov=cov, count_moments=joint[counts, counts], count_cross=cross)


def _small_sample_solutions(solution: Solution, rows: FittedRows, shares: str) -> list[Solution]:
    moved, way = _moved_means(rows, solution, shares), next(iter(rows.errors.ways.values()))
    one_way = len(rows.clusters) < 2 and rows.errors.cluster_of_cells is None
    if one_way and not (rows.separated or moved.shape[1]) and isinstance(way, CountedWay):
        # Counted leverages only scale the scores, so the classes' counts are as in the fit.
        if way.leverages.are_negligible and rows.kind == 1:
            return [_rescaled(solution, way.leverages)]
        if solution.rescoring is not None and not isinstance(way, HeavyWay):
            return [
                _with_joint(
                    solution, replace(way, rescoring=solution.rescoring).rescored(None), moved
                )
            ]
    joints = rows.small_sample_sandwiches(moved, shares == "clustered", solution.rescoring)
    return [_with_joint(solution, joint, moved) for joint in joints]


def _rescaled(solution: Solution, leverages: CountedLeverages) -> Solution:
    """The solution with the cells' mean leverages in place of Stata's small-sample factors."""
    on_coef, on_counts = solution.factors
    scale = np.full(len(solution.coef), leverages.seen**-0.5)
    scale[solution.columns["cells"]] = leverages.cell_inflation
    scale /= np.sqrt(on_coef)
    return replace(
        solution,
        cov=solution.cov * scale * scale[:, None],
        count_moments=solution.count_moments / on_counts,
        count_cross=solution.count_cross * scale[:-1] / np.sqrt(on_counts),
    )


def _with_instrument(
    design: Design, solution: Solution, first: FirstStages, cov: FloatArray, shares: str
) -> tuple[CellEffects, Solution]:
    size, count = len(solution.coef), len(first.coef)
    solution = replace(solution, cov=cov[:size, :size])
    wanted = np.r_[solution.columns["cells"], size : len(cov)]
    cov, stages = cov[np.ix_(wanted, wanted)], slice(count, 2 * count)
    if shares == "fixed":
        # The subgroups' sizes are known, but their first stages are still estimates.
        cov[2 * count :] = cov[:, 2 * count :] = 0
    effects = complier_effects(design, solution, replace(first, cov=cov), cov)
    noise = FirstStageNoise(first.coef, cov[stages, stages], cov[stages, :count])
    return replace(effects, refinements=Refinements(first_stage=noise)), solution


def widest(found: Sequence[tuple[CellEffects, Solution]]) -> tuple[CellEffects, Solution]:
    """The one-way covariance that is largest for taubar leads. The last may be indefinite."""
    if len(found) == 1:
        return found[0]
    effects, solution = max(found[:-1], key=lambda each: estimate(each[0].target)[1][0, 0])
    rivals = tuple(other for other, _ in found if other is not effects)
    cov = with_diagonal(solution.cov, np.max([other.cov.diagonal() for _, other in found], axis=0))
    return replace(effects, rivals=rivals), replace(solution, cov=cov)


def _streamed_effects(
    design: Design, solution: Solution, sample: Streamed, shares: str
) -> tuple[CellEffects, Solution]:
    leverages = sample.leverages
    if leverages.blind.any() or (sample.heavy and sample.heavy.is_blind):
        raise NoHonestInterval(
            "A cell or its comparison lies in one cluster, whose noise no residual shows. It must "
            "be borrowed from other clusters, which is not built for Dask. Fit in memory, or pool "
            "cells."
        )
    if sample.inflated:
        if sample.unmeasured and not (sample.heavy and sample.heavy.roles.are_all_exact):
            raise NoHonestInterval(
                f"{sample.unmeasured} Measuring that is not built for Dask. Fit in memory."
            )
        check_counts_serve(leverages, "Dask has no room for those.")
    else:
        solution = _rescaled(solution, leverages)
    effects = cell_effects(design, solution, shares, design.sums)
    refinements = Refinements(cluster=sample.cluster_of_cells)
    return replace(effects, df=sample.df_of_cells(solution), refinements=refinements), solution
