"""Whether the default intervals are too short, because few clusters carry an estimate."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol

import numpy as np

from ate_pct.arrays import BoolArray, FloatArray
from ate_pct.design.covariance import sandwich_kind
from ate_pct.design.fitted import FittedRows
from ate_pct.design.sample import Design
from ate_pct.design.terms.layout import examples
from ate_pct.diagnostics.by_leverage import (
    CROWDED,
    has_crowding_controls,
    has_crowding_effects,
    is_affordable,
    judge,
    visibility,
)
from ate_pct.diagnostics.cells import CellSizes
from ate_pct.diagnostics.cluster_weights import Unevenness, Weighing, intercepts_of
from ate_pct.diagnostics.coverage import AMPLE, TOO_SHORT, Coverage
from ate_pct.diagnostics.sides import (
    APPROXIMATE,
    Difference,
    Sides,
    differences,
    warn_of_thin_comparisons,
)
from ate_pct.errors import Notes, listing
from ate_pct.regression import Coded, Solution
from ate_pct.regression.matrices import indicators

_FAR_TOO_SHORT = 0.75
_SCANT = 1.4  # about three effective clusters
REMEDY = 'Use inference="small-sample".'
NO_REMEDY = "No honest interval exists: too few clusters have residuals."
_POOL = "Add comparisons, or pool cells."
_WITHIN_LIMITS = 'Use inference="small-sample", unless the model is too large for it.'
_IN_MEMORY = 'inference="small-sample" mends that in memory, under one-way clustering.'
BY_FORMULA = 'Fit the model with ap.fit(..., inference="small-sample").'
BY_REDUCED_FORM = (
    'To test for an effect, fit that of the instrument itself with inference="small-sample".'
)
DOUBT = (
    "Few clusters or rows carry this estimate, so its standard error is too small: a 95% interval "
    f"covers under {TOO_SHORT:.0%}."
)


@dataclass(frozen=True)
class Thinness:
    coverage: Coverage
    rows: FittedRows | None = None  # where small-sample inference can be had from them


class Weighed(Protocol):
    """The final sample, wherever its rows are."""

    def unevenness(self) -> float: ...  # as `Unevenness.ratio`
    def differences(self) -> Iterable[Difference]: ...


class WeighedRows:
    """An instrument's sides are those that count, where there is one."""

    def __init__(self, rows: FittedRows) -> None:
        model, first = rows.model, rows.first_stages
        if first is not None:
            model = replace(model, regressors={**model.regressors, "cells": Coded(first.offered)})
        self.model, self._cell = model, model.coded("cells")
        self._ways = Weighing.of(model, rows.clusters)

    def unevenness(self) -> float:
        return max(Unevenness.of(way.cluster_totals(self._cell)).ratio for way in self._ways)

    def differences(self) -> Iterable[Difference]:
        model = self.model
        return differences(self._cell, intercepts_of(model), model.dense("controls"), self._ways)


def assess(
    design: Design,
    solution: Solution,
    rows: FittedRows | None,
    weighed: Weighed,
    sizes: CellSizes,
    notes: Notes,
) -> Thinness | None:
    """None where counts show that all is well."""
    if not (kind := sandwich_kind(design.request.options)):
        return None
    if design.request.spec.instrument:
        assert rows is not None and isinstance(weighed, WeighedRows)
        sides = Sides.of(weighed.differences(), kind)
        return _of(judge(weighed.model, rows.clusters, sides, BY_REDUCED_FORM, notes))
    effective = _effective_clusters(design, solution, rows)
    thin = kind > 1 or min(effective.min(), _fewest_in_a_class(design, solution)) < AMPLE
    room = CROWDED * min(solution.clusters, default=np.inf)
    crowded = solution.parameters - len(effective) > room
    if crowded and rows is not None:
        thin = thin or has_crowding_controls(rows.model, rows.clusters)
        crowded = thin or has_crowding_effects(rows.model, rows.clusters)
    # A few large clusters among the comparisons would pass for many small ones.
    if not (thin or crowded) and effective.min() >= AMPLE * weighed.unevenness():
        return None
    # A thin design in memory takes leverages whatever its sides are.
    skipped = thin and not crowded and _has_leverages(rows)
    sides = Sides.of(() if skipped else weighed.differences(), kind)
    unsure = thin or sides.thin or (rows is None and solution.slopes - len(effective) > room)
    if not unsure or not _has_leverages(rows):
        if unsure:
            notes.add(APPROXIMATE)
        if len(solution.clusters) > 1:  # whose moments do not count clusters
            warn_of_thin_comparisons(sides, sizes, _POOL, notes)
        else:
            _warn_of_cells((effective < _SCANT) & ~sizes.thin, sizes, _POOL, notes)
        in_reach = rows is not None and len(rows.clusters) < 2
        return _of(sides.coverage(_WITHIN_LIMITS if in_reach else _IN_MEMORY))
    assert rows is not None
    coverage = Coverage((partial(_visibility, rows),), sides.advice + REMEDY)
    each = coverage.pointwise(np.eye(len(effective)))
    _warn_of_cells((each < _FAR_TOO_SHORT) & ~sizes.thin, sizes, REMEDY, notes)
    if kind > 1 and rows.leverages.blind.any():
        notes.warn(
            f"{design.request.options.vcov} cannot see the noise of what has leverage 1 on a cell: "
            f"{listing(rows.blind_clusters())}. The errors of such cells are too small. {REMEDY}"
        )
    return Thinness(coverage, rows)


def _of(coverage: Coverage | None) -> Thinness | None:
    return Thinness(coverage) if coverage else None


def _has_leverages(rows: FittedRows | None) -> bool:
    if rows is None or not (rows.kind > 1 or is_affordable(rows.model, rows.clusters)):
        return False
    return rows.has_leverages()


def _visibility(rows: FittedRows, contrasts: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Through `rows`, which leave their leverages out of a pickle."""
    return visibility(rows.leverages, rows.kind, rows.factors[0], contrasts)


def is_severe(coverage: FloatArray) -> bool:
    return bool((coverage < _FAR_TOO_SHORT).any())


def warn_of_short_interval(coverage: float, remedy: str, notes: Notes) -> None:
    # The approximation is rough where the errors show next to nothing.
    often = f"about {min(coverage, TOO_SHORT - 0.01):.0%}" if coverage > 0.1 else "far under 95%"
    notes.warn(
        "Few clusters or rows, treated or compared with, carry the overall estimate. Its 95% "
        f"interval would cover {often} of the time on this design. {remedy}"
    )


def _warn_of_cells(cells: BoolArray, sizes: CellSizes, remedy: str, notes: Notes) -> None:
    if cells.any():
        notes.warn(
            f"Thin comparisons. Very few clusters or rows identify {sizes.describe(cells)}, so "
            f"their standard errors can be far too small. {remedy}"
        )


def _class_moments(design: Design, solution: Solution) -> FloatArray:
    if solution.clusters:
        return solution.count_moments
    return np.diag(design.layout.share_class.totals(design.sums.squared_weight))


@np.errstate(divide="ignore", invalid="ignore")
def _effective_clusters(design: Design, solution: Solution, rows: FittedRows | None) -> FloatArray:
    """Each cell's precision, in means of a cluster as large as its own are.

    A few small clusters on either side of the comparison make that low.
    """
    variances = solution.unit_variances[solution.columns["cells"]]
    if rows is not None and rows.means is not None:  # which weigh the rows too
        cells, ways = rows.model.coded("cells"), Weighing.of(rows.model, rows.clusters)
        return np.min([way.by(cells).effective_given(variances) for way in ways], axis=0)
    cell = design.layout.cell.take(examples(design.layout.share_class))
    pooling = indicators(len(cell.codes), [(cell, None)])
    squares = np.diag(pooling.T @ _class_moments(design, solution) @ pooling)
    cluster_weight = np.abs(squares) / design.layout.cell.totals(design.sums.weight)
    return 1 / (variances * cluster_weight)


@np.errstate(divide="ignore", invalid="ignore")
def _fewest_in_a_class(design: Design, solution: Solution) -> float:
    """By Kish's count."""
    sizes = design.layout.share_class.totals(design.sums.weight)
    return float(np.min(sizes**2 / np.diag(_class_moments(design, solution))))
