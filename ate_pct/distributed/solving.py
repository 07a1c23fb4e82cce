"""The passes that solve a regression on Dask."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import pairwise
from operator import add
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from ate_pct.arrays import Factor
from ate_pct.checks.bins import check_bins
from ate_pct.design.build import assemble
from ate_pct.design.controls import build_controls
from ate_pct.design.covariance import counted_classes, covariance_of
from ate_pct.design.sample import Design
from ate_pct.design.sides import sides_of
from ate_pct.distributed.census import CensusStructure, Rules, cluster_presence, clusters_per_level
from ate_pct.distributed.rows import OnDask
from ate_pct.distributed.summing import total
from ate_pct.distributed.survey import Columns
from ate_pct.errors import Notes
from ate_pct.regression import Absorbed, Covariance, Model, Solution
from ate_pct.regression.block import Block, Part, Scores
from ate_pct.regression.columns import Totals
from ate_pct.regression.covariance import Unfactored
from ate_pct.regression.leverage.counted import CountedLeverages
from ate_pct.regression.leverage.heavy import HeavyClusters, with_scores
from ate_pct.regression.leverage.moments import Roles
from ate_pct.regression.solution import finish
from ate_pct.regression.solver import LeastSquares, Solved, Statistic
from ate_pct.regression.sparse import BlockBuilder
from ate_pct.results.fitted import fitted_result
from ate_pct.results.inferring import Streamed
from ate_pct.results.result import Result

_ON_MOVERS = (
    "A cell rests on the few units that move between the levels of a fixed effect, which may fit "
    "much of their noise."
)
_ON_WEIGHTS = (
    "The weights are uneven, and a fixed effect with few rows to a level fits much of the heaviest "
    "rows' noise."
)


def solved_result(rows: OnDask, design: Design, notes: Notes) -> Result:
    options = design.request.options
    if options.subset and "outside the subset" not in design.dropped:
        notes.add("subset= holds in every row, and leaves none out.")
    parts = Parts.of(rows, design)
    streamed = None if options.vcov == "iid" else _count_leverages(rows, parts)
    design, solution, streamed = _solve(rows, parts, streamed)
    check_bins(rows, design, solution, lambda other: _solve(rows, Parts.of(rows, other))[1], notes)
    return fitted_result(design, solution, notes, streamed)


def _count_leverages(rows: OnDask, parts: Parts) -> Streamed:
    design = parts.design
    _, sides = sides_of(design.layout, design.sums.nobs > 0)

    def count(parts: Parts) -> CountedLeverages:
        over_parts = partial(parts.total, rows.partitions, "Counting leverages")
        clusters = () if parts.by_row else design.request.clusters
        whole = all(cluster in rows.rules.encoding.large for cluster in clusters)
        return CountedLeverages.of(over_parts, sides, len(parts.units), streamed=whole)

    leverages = count(parts)
    cluster_of_cells = leverages.cluster_of_cells if design.request.clusters else None
    if cluster_of_cells is not None:
        leverages = count(replace(parts, by_row=True))
    on_weights = leverages.unevenness.needs_all_levels(len(parts.units))
    uneven = on_weights or not leverages.are_negligible or cluster_of_cells is not None
    inflated = design.request.options.small_sample and uneven
    movers = partial(parts.total, rows.partitions, "Counting moves")
    unmeasured = _ON_WEIGHTS if on_weights else ""
    if inflated and leverages.unevenness.rests_on_movers(movers):
        unmeasured = _ON_MOVERS
    return Streamed(leverages, cluster_of_cells, inflated, unmeasured)


def _solve(
    rows: OnDask, parts: Parts, streamed: Streamed | None = None
) -> tuple[Design, Solution, Streamed | None]:
    if streamed is not None and streamed.inflated:
        by_row = streamed.cluster_of_cells is not None
        parts = replace(parts, leverages=streamed.leverages, by_row=by_row)
    encoding, census, partitions = rows.rules.encoding, rows.census, rows.partitions
    outline = total(partitions, parts.outline, "Averaging the columns")
    shape, counts = outline.shape, CensusStructure(encoding, census).counts()
    model = shape.model
    builder = BlockBuilder.of(model, outline.totals, len(parts.units))
    blocks = _DaskBlocks(partitions, parts, builder)
    solved = Solved.of(blocks, model.has_constant)
    if (
        streamed is not None
        and _has_heavy_clusters(parts)
        and solved.kept[model.columns["cells"]].all()
    ):
        fitted, streamed = _with_heavy_clusters(blocks, solved, model, streamed)
    else:
        fitted = solved.scored(blocks, np.ones(1))
    covariance = shape.covariance if parts.leverages is None else Unfactored(shape.covariance)
    solution = finish(fitted, model.columns, covariance, counts, "sparse", None)
    design = replace(parts.design, control_names=shape.names)
    if outline.clusters is not None:
        design = replace(design, cell_clusters=clusters_per_level(outline.clusters))
    return design, solution, streamed


def _has_heavy_clusters(parts: Parts) -> bool:
    leverages = parts.leverages
    if leverages is None or parts.by_row or not parts.design.request.clusters:
        return False
    return not (leverages.are_small or leverages.blind.any())


def _with_heavy_clusters(
    blocks: _DaskBlocks, solved: Solved, model: Model, streamed: Streamed
) -> tuple[LeastSquares, Streamed]:
    """The fit with exact leverages for as many clusters as there is room for."""
    parts, builder, one = blocks.parts, blocks.builder, np.ones(1)
    roles = Roles.of(model, streamed.leverages, builder.large)
    if not roles.has_exact:
        return solved.scored(blocks, one), streamed
    total = partial(replace(parts, leverages=None).total, blocks.partitions, "Taking leverages")
    heavy = HeavyClusters.of(total, builder, solved, model, roles)
    if roles.leverages.largest_counted:
        others = replace(blocks, parts=replace(parts, leverages=roles.leverages))
        fitted = solved.scored(others, one)
        (joint,) = fitted.sandwiches
    else:  # which spares a pass
        fitted = solved.fitted(one, Scores(float(solved.unexplained[0]), ()), builder.coded)
        joint = block_diag(np.zeros((len(fitted.coef),) * 2), heavy.counts.T @ heavy.counts)
    fitted = replace(fitted, sandwiches=(with_scores(joint, heavy.scores, heavy.counts),))
    return fitted, replace(streamed, leverages=roles.leverages, heavy=heavy)


@dataclass(frozen=True)
class _Shape:
    """The model with no rows, which is the same in every partition."""

    model: Model
    covariance: Covariance
    names: tuple[str, ...]

    def __add__(self, other: _Shape) -> _Shape:
        return self


@dataclass(frozen=True)
class _Outline:
    shape: _Shape
    totals: Totals
    clusters: Any  # of each cell


@dataclass(frozen=True)
class Parts:
    """Makes a part of the regression from an encoded partition."""

    rules: Rules
    design: Design
    present: dict[Columns, Any]  # which levels of each small grouping the final sample has
    units: tuple[Columns, ...]  # the large effects, the largest first
    leverages: CountedLeverages | None = None  # to scale the residuals up by
    by_row: bool = False  # the errors ignore the clusters, since each holds whole cells

    @classmethod
    def of(cls, rows: OnDask, design: Design) -> Parts:
        encoding, sizes = rows.rules.encoding, rows.census.sizes
        units = tuple(sorted(encoding.units, key=lambda key: -sizes[key]))
        return cls(rows.rules, design, {key: sizes[key] > 0 for key in encoding.small}, units)

    def outline(self, partition: pd.DataFrame) -> _Outline | None:
        if not len(rows := self.sample(partition)):
            return None
        part, names = self.build(rows)
        clusters, none = None, np.zeros(0, int)
        if part.terms and part.intact and (cluster := part.terms[0]):
            cells = part.model.coded("cells")
            clusters = cluster_presence(cells, cluster, part.intact[0])
        covariance = covariance_of(self.design.request, lambda _: Factor.of(none))
        shape = _Shape(part.model.take(none), covariance, names)
        return _Outline(shape, Totals.of(part.model), clusters)

    def total(self, partitions: Sequence[Any], stage: str, statistic: Callable[[Part], Any]) -> Any:
        return total(partitions, partial(self._measure, statistic), stage)

    def _measure(self, statistic: Callable[[Part], Any], partition: pd.DataFrame) -> Any:
        return statistic(self._for_errors(rows)) if len(rows := self.sample(partition)) else None

    def _for_errors(self, rows: pd.DataFrame) -> Part:
        part, pattern = self.build(rows)[0], self.rules.encoding.factor(rows)
        group, _ = sides_of(self.design.layout, self.design.sums.nobs > 0)
        part = replace(part, groups=group.take(pattern.codes))
        if self.by_row:
            part = replace(part, terms=(None,), intact=None)
        return part if self.leverages is None else self.leverages.inflated(part)

    def statistic(
        self,
        builder: BlockBuilder,
        statistic: Callable[[Block], Statistic],
        partition: pd.DataFrame,
    ) -> Statistic | None:
        if not len(rows := self.sample(partition)):
            return None
        part, encoding = self._for_errors(rows), self.rules.encoding
        home = encoding.factor(rows, encoding.home) if encoding.home else None
        blocks = _blocks(len(rows), home, builder.block_rows)
        parts = (replace(part.take(block), intact=part.intact) for block in blocks)
        return reduce(add, (statistic(builder.block(each)) for each in parts))

    def sample(self, partition: pd.DataFrame) -> pd.DataFrame:
        return self.rules.apply(partition)[0] if len(partition) else partition

    def build(self, rows: pd.DataFrame) -> tuple[Part, tuple[str, ...]]:
        encoding = self.rules.encoding
        request, table = self.design.request, encoding.numbers(rows)
        factor = partial(self._factor, rows)
        columns = {
            name: self._categorical(rows, name)
            if name in encoding.categorical
            else table.columns[name]
            for name in request.control_columns
        }
        frame = pd.DataFrame(columns, index=pd.RangeIndex(len(rows)), copy=False)
        controls, names = build_controls(frame, request)
        outcome, pattern = rows["outcome"].to_numpy(), encoding.factor(rows)
        model = assemble(table, request, self.design.layout, pattern, outcome, controls, factor)
        effects = list(zip(request.spec.fixed_effects, model.absorbed, strict=True))
        absorbed = [
            Absorbed.merged([effect for spec, effect in effects if spec.columns == unit])
            for unit in self.units
        ]
        absorbed += [effect for spec, effect in effects if spec.columns not in self.units]
        intact = tuple(cluster in encoding.large for cluster in request.clusters)
        model, terms = (
            replace(model, absorbed=tuple(absorbed)),
            covariance_of(request, factor).terms(),
        )
        return Part(model, terms, counted_classes(self.design, pattern), intact), tuple(names)

    def _factor(self, rows: pd.DataFrame, columns: Sequence[str]) -> Factor:
        factor = self.rules.encoding.factor(rows, tuple(columns))
        if (present := self.present.get(tuple(columns))) is None or present.all():
            return factor
        return Factor((np.cumsum(present, dtype=np.int32) - 1)[factor.codes], int(present.sum()))

    def _categorical(self, rows: pd.DataFrame, name: str) -> pd.Categorical:
        frame = self.rules.encoding.small[name,].frame
        assert frame is not None
        values = frame[name][self.present[name,]]
        ordered = getattr(values.dtype, "ordered", False)
        return pd.Categorical.from_codes(self._factor(rows, [name]).codes, values.tolist(), ordered)


def _blocks(rows: int, home: Factor | None, size: int) -> list[slice]:
    """Cut rows sorted by `home` into blocks of about `size`, which stay in the cache."""
    starts = np.arange(0, rows, size)
    if home is not None:
        starts = np.unique(np.searchsorted(home.codes, home.codes[starts]))
    return [slice(*bounds) for bounds in pairwise([*starts.tolist(), rows])]


@dataclass
class _DaskBlocks:
    partitions: Sequence[Any]
    parts: Parts
    builder: BlockBuilder
    passes: int = 0

    def __post_init__(self) -> None:
        builder = self.builder
        self.totals, self.positions, self.coded = builder.totals, builder.positions, builder.coded

    def total(self, statistic: Callable[[Block], Statistic]) -> Statistic:
        self.passes += 1
        of_partition = partial(self.parts.statistic, self.builder, statistic)
        return total(self.partitions, of_partition, f"Estimating, pass {self.passes}")
