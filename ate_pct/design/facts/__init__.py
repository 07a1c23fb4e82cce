"""What the checks and the default cluster know of a model: sums that add up over partitions."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np

from ate_pct.arrays import BoolArray, Factor, FloatArray, IntArray
from ate_pct.design.facts.crossings import Crossing, Entries, Paths, crossing
from ate_pct.design.facts.intercepts import Intercepts, Members, Nested, Overlaps, stored_intercepts
from ate_pct.design.facts.moments import ControlMoments
from ate_pct.regression import Model

COHORT, PERIOD = Intercepts("the cohort"), Intercepts("the period")

Pair = tuple[Intercepts, Intercepts]


@dataclass(frozen=True)
class StaggeredRows:
    """Each row's place in a staggered design."""

    cohort: Factor
    period: Factor
    both: Factor  # the cohort and the period
    clusters: Mapping[Intercepts, Factor]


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

    def overlaps(self) -> Overlaps:
        return Overlaps.of(self.model.dense("controls"), self.plain)


@dataclass(frozen=True)
class ModelFacts:
    control_names: Sequence[str]
    plain: BoolArray
    binary: BoolArray  # per control
    levels: Mapping[Intercepts, int]
    nested: Mapping[Pair, Nested] = field(default_factory=dict)  # the first within the second
    crossings: Mapping[Pair, Crossing] = field(default_factory=dict)
    # By "treatment" and "instrument".
    moments: Mapping[str, ControlMoments] = field(default_factory=dict)
    # Under staggered(): the rows, and the clusters, in each cohort and in each of its periods.
    rows_in: Mapping[Intercepts, FloatArray] = field(default_factory=dict)
    members: Mapping[tuple[Intercepts, Intercepts], Members] = field(default_factory=dict)

    @classmethod
    def of(cls, labelled: LabelledModel, overlaps: Overlaps | None = None) -> ModelFacts:
        """For a partition, `overlaps` are those of all partitions together."""
        model, panel = labelled.model, labelled.staggered
        controls, cells = model.dense("controls"), model.coded("cells")
        overlaps = overlaps or labelled.overlaps()
        stored = stored_intercepts(controls, labelled.control_names, overlaps.dummy_sets())
        sets = {**labelled.intercepts, **stored}
        cell = Factor(np.where(labelled.treated, cells.codes, -1), cells.levels)
        assigned = {"treatment": cell}
        if labelled.offered is not None:
            assigned["instrument"] = labelled.offered

        outer = {**sets, COHORT: panel.cohort, PERIOD: panel.period} if panel else sets
        nested = {
            (inner, other): Nested.of(sets[inner], outer[other], inner.local)
            for inner in (sets if panel else labelled.intercepts)
            for other in outer
            if inner != other and (inner.columns or other in (COHORT, PERIOD))
            if inner.local or not other.local
        }
        members = {}
        if panel:
            nested[PERIOD, COHORT] = Nested.of(panel.both, panel.cohort, local=False)
        for cluster, factor in panel.clusters.items() if panel else ():
            assert panel is not None
            members[cluster, COHORT] = Members.of(panel.cohort, factor, cluster.local)
            members[cluster, PERIOD] = Members.of(panel.both, factor, cluster.local)
            nested[cluster, COHORT] = Nested.of(factor, panel.cohort, cluster.local)
            for inner in sets:
                if inner.local or not cluster.local:
                    nested[inner, cluster] = Nested.of(sets[inner], factor, inner.local)
        return cls(
            tuple(labelled.control_names),
            labelled.plain,
            overlaps.binary,
            {key: factor.levels for key, factor in sets.items()},
            nested,
            {} if panel else _crossings(sets, labelled.offered or cell),
            _moments(controls, assigned, model.row_weights) if labelled.plain.any() else {},
            {COHORT: panel.cohort.totals(), PERIOD: panel.both.totals()} if panel else {},
            members,
        )

    def __add__(self, other: ModelFacts) -> ModelFacts:
        def added(ours: Mapping[Any, Any], theirs: Mapping[Any, Any]) -> dict[Any, Any]:
            return {key: ours[key] + theirs[key] for key in ours}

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
        found = {pair: each.paths() for pair, each in self.crossings.items()}
        return {pair: paths for pair, paths in found.items() if paths is not None}

    @cached_property
    def pooling(self) -> list[Pair]:
        """Those under which treated rows serve as comparisons."""
        return [pair for pair, paths in self.determining.items() if paths.compares_with_treated]


def _moments(
    controls: FloatArray, assigned: Mapping[str, Factor], weights: FloatArray
) -> dict[str, ControlMoments]:
    return {role: ControlMoments.of(controls, cell, weights) for role, cell in assigned.items()}


def _crossings(sets: Mapping[Intercepts, Factor], cell: Factor) -> dict[Pair, Crossing]:
    """The set with more levels comes first, and in the same order in every partition."""
    ordered = sorted(sets, key=lambda key: -np.inf if key.local else -sets[key].levels)
    found: dict[Pair, Crossing] = {}
    for first, second in combinations(ordered, 2):
        # A table of two levels by two has no room for a rollout, or for clusters.
        if first.local or sets[first].levels > 2:
            entries = found[first, second] = crossing(sets[first], sets[second], cell)
            if first.local and isinstance(entries, Entries):
                found[first, second] = entries.of_whole_levels(second.local)
    return found
