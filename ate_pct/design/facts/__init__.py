"""What the checks and the default cluster know of a model: sums that add up over partitions."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np

from ate_pct.arrays import BoolArray, Factor, FloatArray, IntArray, crossed
from ate_pct.design.facts.crossings import Axis, Crossing, Paths, Undetermined, partial_crossing
from ate_pct.design.facts.intercepts import (
    Intercepts,
    Members,
    Nested,
    Overlaps,
    Pair,
    stored_intercepts,
)
from ate_pct.design.facts.moments import ControlMoments, are_unrelated
from ate_pct.design.facts.panels import Attendance, Threshold, attendance, split_periods, thresholds
from ate_pct.regression import Model

COHORT, PERIOD = Intercepts("the cohort"), Intercepts("the period")


@dataclass(frozen=True)
class StaggeredRows:
    """Each row's pattern, and each pattern's place in a staggered design."""

    pattern: Factor
    cohort: Factor
    period: Factor

    @cached_property
    def both(self) -> Factor:
        return crossed([self.cohort, self.period])

    def of_rows(self, place: Factor) -> Factor:
        return place.take(self.pattern.codes)


@dataclass(frozen=True)
class LabelledModel:
    """A model with "controls" and "cells", and what its columns stand for."""

    model: Model
    treated: BoolArray
    control_names: Sequence[str]
    plain: BoolArray  # per control; the others are the levels of one of `intercepts`
    intercepts: Mapping[Intercepts, Factor]  # absorbed, or written as categories
    offered: Factor | None = None  # under an instrument, the subgroup of the rows where it is 1
    staggered: StaggeredRows | None = None
    clusters: Mapping[Intercepts, Factor] = field(default_factory=dict)
    # The single columns of sets such as region^year.
    parts: Mapping[Intercepts, Factor] = field(default_factory=dict)
    reads_assignment: bool = True  # some control may be built from the treatment or instrument
    is_partition: bool = False

    def overlaps(self) -> Overlaps:
        return Overlaps.of(self.model.controls, self.plain)


@dataclass(frozen=True)
class ModelFacts:
    control_names: Sequence[str]
    plain: BoolArray
    binary: BoolArray  # per control
    levels: Mapping[Intercepts, int]
    nested: Mapping[Pair, Nested] = field(default_factory=dict)  # the first within the second
    crossings: Mapping[Pair, Crossing] = field(default_factory=dict)
    # By "treatment" and "instrument", unless the controls are known to be unrelated to it.
    moments: Mapping[str, ControlMoments] = field(default_factory=dict)
    # Under staggered(): the rows, and the clusters, in each cohort and in each of its periods.
    rows_in: Mapping[Intercepts, FloatArray] = field(default_factory=dict)
    members: Mapping[tuple[Intercepts, Intercepts], Members] = field(default_factory=dict)
    # Without staggered(): by set and control; and by cluster and the pair of groups and periods.
    thresholds: Mapping[tuple[Intercepts, int], Threshold] = field(default_factory=dict)
    attendance: Mapping[tuple[Intercepts, Pair], Attendance] = field(default_factory=dict)

    @classmethod
    def of(cls, labelled: LabelledModel, overlaps: Overlaps | None = None) -> ModelFacts:
        """Gather the facts. A partition is given the `overlaps` of all partitions together."""
        model, panel = labelled.model, labelled.staggered
        controls, cells = model.controls, model.coded("cells")
        overlaps = overlaps or labelled.overlaps()
        stored = stored_intercepts(controls, labelled.control_names, overlaps.dummy_sets())
        sets = {**labelled.intercepts, **stored}
        cell = Factor((cells.codes + 1) * labelled.treated - 1, cells.levels)
        assigned = {"treatment": cell}
        if labelled.offered is not None:
            assigned["instrument"] = labelled.offered

        outer, rows_in = dict(sets), {}
        if panel:
            outer |= {COHORT: panel.of_rows(panel.cohort), PERIOD: panel.of_rows(panel.period)}
        nested = {
            (inner, other): Nested.of(sets[inner], outer[other], inner.local)
            for inner in (sets if panel else labelled.intercepts)
            for other in outer
            if inner != other and (inner.columns or other in (COHORT, PERIOD))
            if inner.local or not other.local
        }
        members, crossings, trends, attending = {}, {}, {}, {}
        if panel:
            sizes, both = panel.pattern.totals(), panel.of_rows(panel.both)
            rows_in = {COHORT: panel.cohort.totals(sizes), PERIOD: panel.both.totals(sizes)}
            seen = sizes > 0
            nested[PERIOD, COHORT] = Nested.of(
                panel.both.take(seen), panel.cohort.take(seen), False
            )
            for cluster, factor in labelled.clusters.items():
                whole = cluster.local or not labelled.is_partition
                members[cluster, COHORT] = Members.of(outer[COHORT], factor, whole)
                members[cluster, PERIOD] = Members.of(both, factor, whole)
                if cluster not in sets:
                    nested[cluster, COHORT] = Nested.of(factor, outer[COHORT], cluster.local)
        else:
            assignment = labelled.offered or cell
            crossings = _crossings(sets, assignment)
            attending = attendance(sets, labelled.clusters, assignment)
            # A partition cannot know whether two sets determine treatment in all the others too.
            if labelled.is_partition or all(
                isinstance(c, Undetermined) for c in crossings.values()
            ):
                crossings |= split_periods(sets, assignment)
                trends = thresholds(sets, controls, labelled.plain & ~overlaps.binary, assignment)
        coarser = {**labelled.parts, **(labelled.clusters if panel or attending else {})}
        for other, factor in coarser.items():
            for inner in sets:
                if (inner.local or not other.local) and (inner, other) not in nested:
                    nested[inner, other] = Nested.of(sets[inner], factor, inner.local)
        # Dask runs its partitions side by side already.
        moments = {
            role: ControlMoments.of(controls, each, model.row_weights, not labelled.is_partition)
            for role, each in assigned.items()
            if labelled.plain.any()
            if labelled.is_partition
            or labelled.reads_assignment
            or not are_unrelated(controls, each, overlaps.binary)
        }
        return cls(
            tuple(labelled.control_names),
            labelled.plain,
            overlaps.binary,
            {key: factor.levels for key, factor in sets.items()},
            nested,
            crossings,
            moments,
            rows_in,
            members,
            trends,
            attending,
        )

    def __add__(self, other: ModelFacts) -> ModelFacts:
        def added(ours: Mapping[Any, Any], theirs: Mapping[Any, Any]) -> dict[Any, Any]:
            """What one partition has ruled out is left out."""
            return {key: ours[key] + theirs[key] for key in ours if key in theirs}

        return ModelFacts(
            self.control_names,
            self.plain,
            self.binary,
            {key: n + other.levels[key] if key.local else n for key, n in self.levels.items()},
            added(self.nested, other.nested),
            added(self.crossings, other.crossings),
            added(self.moments, other.moments),
            added(self.rows_in, other.rows_in),
            added(self.members, other.members),
            added(self.thresholds, other.thresholds),
            added(self.attendance, other.attendance),
        )

    def lies_within(self, inner: Intercepts, outer: Intercepts) -> bool:
        found = self.nested.get((inner, outer))
        return inner == outer or (found is not None and found.holds)

    @property
    def cohort_of_periods(self) -> IntArray:
        """Which cohort each entry of ``rows_in[PERIOD]`` belongs to."""
        return self.nested[PERIOD, COHORT].outer

    def clusters_in(self, cluster: Intercepts, classes: Intercepts) -> IntArray:
        return self.members[cluster, classes].counts

    @cached_property
    def determining(self) -> dict[Pair, Paths]:
        """The pairs of intercepts that together determine treatment, as unit and period do."""
        return self._paths(combined=False) or {
            pair: paths
            for pair, paths in self._paths(combined=True).items()
            if pair[1].order == "label" or not paths.second.falls
        }

    def _paths(self, combined: bool) -> dict[Pair, Paths]:
        chosen = (pair for pair in self.crossings if pair[1].combined == combined)
        return {pair: paths for pair in chosen if (paths := self.crossings[pair].paths())}

    def along(self, each: Intercepts, pair: Pair) -> Axis:
        """Treatment along one set of a pair that determines it."""
        paths = self.determining[pair]
        return paths.first if each == pair[0] else paths.second

    def sizes(self, pair: Pair) -> dict[Intercepts, int]:
        """The numbers of levels of a pair that determines treatment."""
        axis = self.determining[pair].second
        second = self.levels.get(pair[1]) or np.count_nonzero(axis.treated + axis.untreated)
        return {pair[0]: self.levels[pair[0]], pair[1]: int(second)}

    def is_constant(self, column: str, within: Intercepts) -> bool:
        """Whether each level is known to hold one value of the column."""
        return column in within.columns or any(
            inner == within and outer.columns == (column,) and found.holds
            for (inner, outer), found in self.nested.items()
        )

    @cached_property
    def pooling(self) -> list[Pair]:
        """The pairs of intercepts under which treated rows serve as comparisons."""
        return [pair for pair, paths in self.determining.items() if paths.compares_with_treated]


def _crossings(sets: Mapping[Intercepts, Factor], cell: Factor) -> dict[Pair, Crossing]:
    """The set with more levels comes first, and in the same order in every partition."""
    ordered = sorted(sets, key=lambda key: -np.inf if key.local else -sets[key].levels)
    found: dict[Pair, Crossing] = {}
    for first, second in combinations(ordered, 2):
        # A table of two levels by two has no room for a rollout, or for clusters.
        if first.local or sets[first].levels > 2:
            found[first, second] = partial_crossing(
                sets[first], sets[second], cell, first.local, second.local
            )
    return found
