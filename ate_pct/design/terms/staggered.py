"""staggered(): a cell per cohort, event time and subgroup."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from ate_pct.arrays import BoolArray, Factor, IntArray, crossed
from ate_pct.description import Labels
from ate_pct.design.terms.comparison import CohortRoles
from ate_pct.design.terms.keys import CellKey, warn_of_similar_labels
from ate_pct.design.terms.layout import (
    MAX_CELLS,
    Grouping,
    Layout,
    among,
    check_cell_count,
    examples,
)
from ate_pct.design.time.periods import read_timing
from ate_pct.errors import AtePctError, Notes, listing
from ate_pct.formula.bins import EventBins
from ate_pct.formula.spec import Staggered

_REMEDY = (
    "With unit trends, or with every lead estimated, too few periods serve as the reference: "
    'pool leads into it with bins=, or use control="notyet". Each period also needs '
    "comparison rows."
)


class StaggeredCells:
    def __init__(self, term: Staggered, patterns: pd.DataFrame, labels: Labels) -> None:
        self._term, self._bins = term, EventBins(term.bins)
        self._by = [CellKey.of(patterns[name], name, labels) for name in term.by]
        self.timing = read_timing(term, patterns)
        self._dates = patterns[term.cohort]
        self._roles = CohortRoles(term, self.timing)
        self.treated, self.excluded = self._roles.treated, self._roles.excluded
        coded = np.isinf(self.timing.cohort) & patterns[term.cohort].notna().to_numpy()
        if term.never and np.inf not in term.never and not coded.any():
            self._roles.remarks.append(
                f"never= has no effect: no row has {term.cohort} = {listing(term.never)}."
            )

    def layout(self, rows: IntArray, notes: Notes) -> Layout:
        term, timing, roles, present = self._term, self.timing, self._roles, rows > 0
        adopting = present & ~roles.comparison
        start = np.where(adopting, timing.cohort, 0).astype(np.int64)
        post = adopting & self.treated
        event = self._bins.level(timing.time - start)
        by = [key.factor for key in self._by]
        group = crossed([Factor.of(roles.comparison * 1), Factor.of(start), *by])
        self._check_comparisons(present, post)
        reference = self._reference(adopting, group, timing.time - start)
        estimated = adopting & ~reference
        cell = among(estimated, crossed([Factor.of(start), Factor.of(event), *by]).codes)
        check_cell_count(cell.levels, "Use coarser cohorts, periods or subgroups, or bins=.")
        notes.lines += roles.remarks
        for doubt in timing.doubts:
            notes.warn(doubt)
        warn_of_similar_labels(self._by, notes)
        if term.control != "notyet" and term.ref != "last":
            self._warn_of_early_reference(present, (timing.time - start)[reference].max(), notes)

        shown = examples(cell)
        # Bins span calendar periods, so aggregating by those needs finer classes than the cells.
        share_class = among(
            estimated, np.where(post, np.arange(len(rows)) + cell.levels, cell.codes)
        )
        calendar: Grouping | str = self._by_period(among(post, timing.time), timing.time)
        if share_class.levels > MAX_CELLS:
            share_class = cell
            calendar = f"there are over {MAX_CELLS:,} cohort-periods. Use coarser periods"
        elif term.covariates and term.bins:
            calendar = "a bin's effect is that at its mean of the covariates. Fit without bins="
        # Subgroups differ in level, among the comparisons too, so each gets an intercept.
        subgroup = among(present if by else adopting, group.codes)
        return Layout(
            cell=cell,
            keys=pd.DataFrame(
                {"cohort": timing.values(start[shown]), "event": event[shown]}
                | {key.name: key.values[key.factor.codes[shown]] for key in self._by}
            ),
            names=tuple(map(self._cell_name, shown, timing.texts(start[shown]), event[shown])),
            in_target=post[shown],
            share_class=share_class,
            remedy=_REMEDY,
            groupings={
                "event": self._by_event(estimated, reference, event),
                "cohort": replace(
                    self._by_period(among(post, start), start),
                    known_shares=not by,
                    written=dict(zip(self._dates[post], timing.values(start[post]), strict=True)),
                ),
                "calendar": calendar,
                **{key.name: key.grouping(post) for key in self._by},
            },
            period=Factor.of(timing.time),
            period_names=tuple(f"{term.time}={t}" for t in timing.texts(np.unique(timing.time))),
            subgroup=subgroup,
            subgroup_names=self._group_names(examples(subgroup)),
            intercepts=bool(by),
            anticipating=~self.treated & ~roles.unaffected,
            time=timing.time,
            event=timing.time - timing.cohort,
        )

    def _cell_name(self, pattern: int, cohort: str, level: int) -> str:
        label = self._bins.label(level)
        event = f"event{label}" if label[0] in "<>" else f"event={label}"
        return ":".join([f"cohort={cohort}", event, *(key.describe(pattern) for key in self._by)])

    def _group_names(self, patterns: IntArray) -> tuple[str, ...]:
        compared = self._roles.comparison[patterns]
        cohorts = iter(self.timing.texts(self.timing.cohort[patterns[~compared]]))
        return tuple(
            ("comparison" if is_comparison else f"cohort {next(cohorts)}")
            + "".join(f":{key.describe(pattern)}" for key in self._by)
            for pattern, is_comparison in zip(patterns, compared, strict=True)
        )

    def _check_comparisons(self, present: BoolArray, post: BoolArray) -> None:
        term = self._term
        if not post.any():
            check = (
                f"{term.onset.treatment!r} switches on within the sample's periods"
                if term.onset
                else f"{term.cohort!r} holds each unit's first treated period, on the scale of "
                f"{term.time!r}. If it is a 0/1 treatment, write staggered({term.cohort}, "
                f"{term.time}, unit=id) with your unit's column"
            )
            raise AtePctError(
                "The sample has no treated rows with an earlier period and a comparison. Check "
                f"that {check}."
            )
        if term.control != "notyet" and not (present & self._roles.comparison).any():
            instead = "" if term.ref == (-1 - term.anticipation,) else " in place of ref="
            code = ""
            if term.onset is None:
                code = " If a code such as 9999 marks the never treated, name it in never=."
            raise AtePctError(
                'The sample has no never-treated units to compare with. Use control="notyet"'
                f'{instead} for all untreated rows, or control="last" for '
                f"the last cohort.{code}"
            )

    def _reference(self, adopting: BoolArray, group: Factor, elapsed: IntArray) -> BoolArray:
        """The patterns that effects are measured from, of which every group needs some."""
        term, level = self._term, self._bins.level
        before = adopting & self._roles.unaffected

        def lacking(rows: BoolArray) -> str:
            patterns = adopting & ~np.isin(group.codes, group.codes[rows])
            if not self._by or not patterns.any():
                return self._roles.cohorts(patterns) if patterns.any() else ""
            return listing(self._group_names(examples(among(patterns, group.codes))))

        if names := lacking(before):
            rows = "anticipation and post-treatment" if term.anticipation else "post-treatment"
            raise AtePctError(
                f"The effects of {names} are not identified: the sample has only {rows} rows "
                "there. Leave those units out with subset=."
            )
        if term.pools_reference:
            return before
        if term.ref == "last":
            last = np.full(group.levels, elapsed.min())
            np.maximum.at(last, group.codes[before], elapsed[before])
            return before & (level(elapsed) == level(last)[group.codes])
        reference = before & np.isin(level(elapsed), level(term.ref))
        if names := lacking(reference):
            raise AtePctError(
                f"The effects of {names} are not identified: no rows at the reference event time "
                f'{listing(term.ref)}. Write ref="last" to measure each cohort from its last '
                "observed period before treatment."
            )
        return reference

    def _warn_of_early_reference(self, present: BoolArray, latest: int, notes: Notes) -> None:
        term, timing = self._term, self.timing
        assert term.ref != "last"
        latest = max(latest, *term.ref)
        close = present & self._roles.comparison & (timing.time - timing.cohort > latest)
        if close.any():
            notes.warn(
                f"The reference is event time {latest}, yet the comparison holds later periods "
                f"of {self._roles.cohorts(close)}, just before treatment there. If units react "
                f"early, that biases the effects: add anticipation={-1 - latest}."
            )

    def _by_event(self, estimated: BoolArray, reference: BoolArray, event: IntArray) -> Grouping:
        term, label = self._term, self._bins.label
        events = among(estimated, event)
        levels = event[examples(events)]
        omitted = event[reference] if term.ref == "last" else self._bins.level(term.ref)
        references = [] if term.pools_reference else np.setdiff1d(omitted, levels).tolist()
        return Grouping(
            events.codes,
            pd.Index(levels),
            tuple(map(label, levels)),
            reference=tuple((level, label(level)) for level in references),
            edges=term.bins,
            one_base=term.ref != "last",
        )

    def _by_period(self, level: Factor, ordinals: IntArray) -> Grouping:
        used = ordinals[examples(level)]
        timing = self.timing
        return Grouping(level.codes, timing.values(used), tuple(timing.texts(used)))
