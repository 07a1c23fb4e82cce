"""The final sample with a column per unit, and which units each cell compares."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ate_pct.arrays import BoolArray, Factor, FloatArray, IntArray
from ate_pct.description import describe_dropped
from ate_pct.design.covariates import category_dummies, is_categorical
from ate_pct.design.rows import InMemory
from ate_pct.design.sample import Design
from ate_pct.design.screening import check_finite
from ate_pct.errors import AtePctError, counted
from ate_pct.formula.spec import Specification, Staggered
from ate_pct.regression import Model
from ate_pct.regression.matrices import Sparse

_MOST_COPIES = 20_000_000


@dataclass(frozen=True)
class UnitTable:
    """Sorted by group: a cohort or an arm, within a subgroup. A cross-section has one period."""

    outcome: FloatArray  # periods x units
    covariates: FloatArray  # periods x covariates x units; one period if none of them changes
    weight: FloatArray
    row: IntArray  # of the sample, in the first period
    group: Factor
    cluster: Factor
    pattern: IntArray  # groups x periods; -1 where a comparison's anticipation was dropped
    stratum: IntArray  # the by= subgroup of each group

    @cached_property
    def _starts(self) -> IntArray:
        return np.searchsorted(self.group.codes, np.arange(self.group.levels + 1))

    @cached_property
    def sizes(self) -> Sparse:
        """Groups x clusters: the weight of the units there."""
        places = (self.group.codes, self.cluster.codes)
        return Sparse((self.weight, places), (self.group.levels, self.cluster.levels))

    def of_groups(self, groups: Iterable[int]) -> IntArray:
        return np.concatenate([np.arange(*self._starts[g : g + 2]) for g in sorted(groups)])


@dataclass(frozen=True)
class GroupComparison:
    """Cells that compare the same groups on the same covariates, and so share their fits."""

    cells: IntArray
    periods: IntArray  # of each cell
    base: int | None  # the period that changes are measured from
    covariate_period: int
    treated: int
    compared: tuple[int, ...]
    target: tuple[int, ...]


def unit_columns(spec: Specification) -> tuple[str, ...]:
    """Under staggered(), the fixed effect that is not the period's."""
    assert isinstance(spec.treatment, Staggered)
    return next(e.columns for e in spec.fixed_effects if e.columns != (spec.treatment.time,))


def read_units(rows: InMemory, design: Design, model: Model) -> UnitTable:
    request, table, pattern = design.request, rows.table, rows.pattern.codes
    term = request.spec.treatment
    if isinstance(term, Staggered):
        position, seen = _panel(rows, design, model)
    else:
        position = _cross_section(model, bool(request.clusters))[None]
        seen = np.ones(position.shape, bool)
    order = np.argsort(pattern[position[0]], kind="stable")
    position, seen = position.take(order, axis=1).astype(np.intp), seen.take(order, axis=1)
    first = position[0]
    group = Factor.of(pattern[first])
    example = group.per_level(np.arange(len(first)))

    cluster = Factor(np.arange(len(first), dtype=np.int32), len(first))
    if request.clusters and (named := table.factor(request.clusters[0])).levels < len(first):
        cluster = named.take(first)
    covariates = _covariates(rows, design, position)
    by = getattr(term, "by", ())
    return UnitTable(
        model.outcome.take(position),
        covariates,
        model.row_weights[first]
        if request.clusters or not model.frequency
        else np.ones(len(first)),
        first,
        group,
        cluster,
        np.where(seen[:, example], pattern[position[:, example]], -1).T,
        table.factor(by).codes[first[example]] if by else np.zeros(group.levels, np.int32),
    )


def _cross_section(model: Model, clustered: bool) -> IntArray:
    """The row of each unit. Without clusters, an fweight's copies are independent units."""
    if clustered or not model.frequency:
        return np.arange(model.rows)
    if (total := model.row_weights.sum()) > _MOST_COPIES:
        raise AtePctError(
            f"The fweights stand for {total:,.0f} rows, and method= takes {_MOST_COPIES:,}. Fit "
            "without method=."
        )
    return np.repeat(np.arange(model.rows), model.row_weights.astype(np.intp))


def _panel(rows: InMemory, design: Design, model: Model) -> tuple[IntArray, BoolArray]:
    """Periods x units: the row, and whether there is one. If not, the unit's first stands in."""
    request, table, layout = design.request, rows.table, design.layout
    term, columns = request.spec.treatment, unit_columns(request.spec)
    assert isinstance(term, Staggered) and layout.period is not None
    assert layout.event is not None and layout.time is not None
    unit, name = table.factor(columns), "^".join(columns)
    period = layout.period.compact(rows.pattern.codes)
    position = np.full((period.levels, unit.levels), -1, np.int32)
    position[period.codes, unit.codes] = np.arange(model.rows, dtype=np.int32)
    seen = position >= 0
    if seen.sum() < model.rows:
        twice = int(np.argmax(position[period.codes, unit.codes] != np.arange(model.rows)))
        raise AtePctError(
            f"method= needs a panel with one row per {name} and {term.time}, but "
            f"{table.describe([*columns, term.time], twice)} has several. Name the unit after the "
            "|. For repeated cross-sections, fit without method=."
        )
    # A comparison cohort's anticipation has left the sample, and is no gap.
    excused = np.zeros(seen.shape, bool)
    if term.anticipation and not seen.all():
        time = period.per_level(layout.time[rows.pattern.codes])
        start = unit.per_level((layout.time - layout.event)[rows.pattern.codes])
        excused = (time[:, None] >= start - term.anticipation) & (start > time[-1])
    if (gaps := (~seen & ~excused).any(axis=0)).any():
        example = table.describe(columns, int(position[:, gaps.argmax()].max()))
        dropped = f" (rows dropped: {describe_dropped(design.dropped)})" if design.dropped else ""
        raise AtePctError(
            f"method= needs a balanced panel, but some periods lack {counted(gaps.sum(), 'unit')} "
            f"of {unit.levels:,}, such as {example}{dropped}. Keep the units that are seen in "
            "every period, or fit without method=, which takes unbalanced panels and repeated "
            "cross-sections."
        )
    np.copyto(position, position[0], where=~seen)

    steady = {f"by={each}": table.factor([each]).codes for each in term.by}
    steady |= {f"cluster={'^'.join(k)}": table.factor(k).codes for k in request.clusters}
    if model.weights is not None:
        steady[f"weights={request.options.weights}"] = model.weights
    for what, values in steady.items():
        if unit.varies(values).any():
            raise AtePctError(
                f"method= compares whole units, but {what} changes within {name}. Give each unit "
                "one value, such as that of its first period."
            )
    return position, seen


def _covariates(rows: InMemory, design: Design, position: IntArray) -> FloatArray:
    columns = []
    for name in design.request.spec.covariates:
        if is_categorical(rows, design, name):
            everyone = Factor(np.zeros(rows.table.rows, np.int32), 1)
            found = [x for x, _ in category_dummies(rows, name, everyone, cells=1).values()]
        else:
            x = check_finite(rows.table.numbers(name, "A covariate"), f"The covariate {name!r}")
            found = [x - x.mean()]
        for x in found:
            wide = x.take(position)
            columns.append(wide[:1].copy() if (wide == wide[0]).all() else wide)
    if not columns:
        return np.zeros((1, 0, position.shape[1]))
    return np.stack(np.broadcast_arrays(*columns), axis=1)


def comparisons(units: UnitTable, design: Design) -> list[GroupComparison]:
    term, layout = design.request.spec.treatment, design.layout
    cell = np.where(units.pattern >= 0, layout.cell.codes[units.pattern], -1)
    has_cells = (cell >= 0).any(axis=1)
    untreated = (units.pattern >= 0) & ~design.treated[units.pattern]
    if layout.anticipating is not None:
        untreated &= ~layout.anticipating[units.pattern]
    not_yet = isinstance(term, Staggered) and term.control == "notyet"

    found = []
    for own in np.flatnonzero(has_cells).tolist():
        alike = units.stratum == units.stratum[own]
        base = int(np.argmin(cell[own])) if isinstance(term, Staggered) else None
        eligible = alike & (not_yet | ~has_cells) & untreated[:, base or 0]
        eligible[own] = False
        sharing = defaultdict(list)
        for period in np.flatnonzero(cell[own] >= 0).tolist():
            compared = tuple(np.flatnonzero(eligible & untreated[:, period]).tolist())
            if not compared:
                raise AtePctError(
                    f"Not identified: {layout.names[cell[own, period]]}. method= compares within "
                    "each subgroup, and this one has no comparison units then. Merge subgroups, "
                    "or leave it out with subset=."
                )
            # As in R's did, a covariate that changes is taken from the earlier of the two periods.
            earlier = min(period, base or 0, len(units.covariates) - 1)
            sharing[compared, earlier].append(period)
        for (compared, earlier), periods in sharing.items():
            everyone = tuple(np.flatnonzero(alike).tolist())
            targets = {"treated": (own,), "untreated": compared, "all": everyone}
            target = targets[design.request.options.target]
            cells = cell[own, periods]
            found.append(
                GroupComparison(cells, np.array(periods), base, earlier, own, compared, target)
            )
    return found
