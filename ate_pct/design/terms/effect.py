"""effect(): a cell per arm and subgroup."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ate_pct.arrays import BoolArray, Factor, IntArray, crossed
from ate_pct.description import Labels
from ate_pct.design.terms.binary import as_binary
from ate_pct.design.terms.keys import COARSER, CellKey, warn_of_similar_labels
from ate_pct.design.terms.layout import (
    Layout,
    among,
    check_cell_count,
    examples,
)
from ate_pct.errors import AtePctError, Notes, did_you_mean, listing
from ate_pct.formula.spec import Effect


class EffectCells:
    def __init__(self, term: Effect, patterns: pd.DataFrame, labels: Labels) -> None:
        self._term, self._notes = term, Notes()
        self._by = [CellKey.of(patterns[name], name, labels) for name in term.by]
        column = patterns[term.treatment]
        self._arm = None
        if term.ref is None:
            remedy = f"Recode it, or name the control arm: effect({term.treatment}, ref=...)."
            self.treated = as_binary(column, term.treatment, remedy, self._notes)
        else:
            self._arm = CellKey.of(column, term.treatment, labels)
            self.treated = self._arm.factor.codes != _control_arm(self._arm, term.ref)
        self.excluded: dict[str, BoolArray] = {}

    def layout(self, rows: IntArray, notes: Notes) -> Layout:
        name, present = self._term.treatment, rows > 0
        treated = present & self.treated
        for status, found in (("treated", treated), ("untreated", present & ~treated)):
            if not found.any():
                raise AtePctError(
                    f"The sample has no {status} rows, so there is nothing to compare. "
                    f"Check {name!r}, and the rows that were dropped."
                )
        keys = ([self._arm] if self._arm else []) + self._by
        single = Factor(np.zeros(len(rows), np.int32), 1)
        cell = among(treated, crossed([single, *(key.factor for key in keys)]).codes)
        subgroup = among(present, crossed([single, *(key.factor for key in self._by)]).codes)
        check_cell_count(max(cell.levels, subgroup.levels), f"Use fewer by= columns. {COARSER}")
        subgroup_names = tuple(
            ":".join(k.describe(p) for k in self._by) for p in examples(subgroup)
        )
        notes.lines += self._notes.lines
        warn_of_similar_labels(keys, notes)
        self._check_subgroups(subgroup, subgroup_names, treated, notes)
        shown = examples(cell)
        prefix = [] if self._arm else [name]
        return Layout(
            cell=cell,
            keys=pd.DataFrame(
                {key.name: key.values[key.factor.codes[shown]] for key in keys} or {name: [1]}
            ),
            names=tuple(":".join(prefix + [key.describe(p) for key in keys]) for p in shown),
            in_target=np.ones(cell.levels, bool),
            share_class=among(present, np.arange(len(rows))),
            remedy="Treatment must vary within the fixed effects, and each subgroup needs "
            "untreated rows: remove the term that spans it, or merge subgroups.",
            groupings={key.name: key.grouping(treated) for key in keys},
            subgroup=subgroup if self._by else None,
            subgroup_names=subgroup_names,
            arm=among(treated, (self._arm.factor if self._arm else single).codes),
            intercepts=bool(self._by) and self._term.main,
        )

    def _check_subgroups(
        self, subgroup: Factor, names: tuple[str, ...], treated: BoolArray, notes: Notes
    ) -> None:
        alone = [names[g] for g in np.flatnonzero(subgroup.take(~treated).totals() == 0)]
        if alone and self._term.main:
            raise AtePctError(
                f"The effect is not identified for {listing(alone)}: no untreated rows there. "
                "Merge or drop such subgroups, or compare with a pooled control group "
                f"(main=False). {COARSER}"
            )
        if unused := [names[g] for g in np.flatnonzero(subgroup.take(treated).totals() == 0)]:
            notes.add(f"No treated rows, so no cell, for {listing(unused)}.")


def _control_arm(arm: CellKey, ref: Any) -> int:
    for candidates in (arm.values.tolist(), arm.texts):
        if candidates.count(ref) == 1:
            return int(candidates.index(ref))
    raise AtePctError(
        f"ref={ref!r} is not a value of {arm.name!r} in the sample.{did_you_mean(ref, arm.texts)} "
        f"Use one of: {listing(map(repr, arm.values.tolist()), 12)}."
    )
