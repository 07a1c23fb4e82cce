"""Which cohorts and periods of a staggered design are compared, and which leave the sample."""

from __future__ import annotations

import numpy as np

from ate_pct.arrays import BoolArray
from ate_pct.design.time.periods import Timing
from ate_pct.errors import listing
from ate_pct.formula.spec import Staggered


class CohortRoles:
    """Every array has an entry per pattern."""

    def __init__(self, term: Staggered, timing: Timing) -> None:
        self._timing = timing
        cohort, time = timing.cohort, timing.time
        self.treated = cohort <= time
        self.unaffected = time < cohort - term.anticipation
        self.comparison = cohort > time.max()
        self.excluded: dict[str, BoolArray] = {}
        self.remarks = list(timing.remarks)

        always = cohort <= time.min()
        if term.onset is not None:  # such units may have started at any earlier time
            always |= ~np.isin(cohort, cohort[~self.treated])
        self._drop_cohorts("always treated", always, "treated from the first period on")
        self._drop_cohorts(
            "with no period before the anticipation",
            ~always & (cohort - term.anticipation <= time.min()),
            "the anticipation starts by the first period",
        )
        if (late := self.comparison & np.isfinite(cohort)).any():
            self.remarks.append(
                f"Used as controls, being treated after the last period: {self.cohorts(late)}."
            )
        if term.control == "last":
            self._use_last_cohort(late, term.anticipation)
        elif term.control == "notyet":
            self._trim(time > time[self.unaffected].max(initial=time.min()))
            if term.method:  # a cohort that starts after the periods left has no cell, nor lead
                self.comparison = cohort > time[self._kept()].max(initial=time.min())
        if (anticipating := self.comparison & ~self.unaffected & self._kept()).any():
            self._drop_anticipation(anticipating, term.control)

    def cohorts(self, patterns: BoolArray) -> str:
        texts = self._timing.texts(np.unique(self._timing.cohort[patterns]))
        return f"{'cohorts' if len(texts) > 1 else 'cohort'} {listing(texts)}"

    def _kept(self) -> BoolArray:
        return ~np.any(list(self.excluded.values()), axis=0)

    def _drop_cohorts(self, reason: str, patterns: BoolArray, why: str) -> None:
        self.excluded[reason] = patterns
        if patterns.any():
            self.remarks.append(f"Dropped {self.cohorts(patterns)}: {why}.")

    def _use_last_cohort(self, late: BoolArray, anticipation: int) -> None:
        cohort = self._timing.cohort
        never = np.isinf(cohort)
        self.excluded['never treated, under control="last"'] = never
        if not late.any() and not never.all():
            last = cohort[~never].max()
            self.comparison = cohort == last
            self.remarks.append(f"The controls are {self.cohorts(self.comparison)}.")
            self._trim(self._timing.time >= last - anticipation)

    def _drop_anticipation(self, anticipating: BoolArray, control: str) -> None:
        time = self._timing.time
        left = self.comparison & self.unaffected & self._kept()
        self.excluded["in a comparison cohort's anticipation"] = anticipating
        self.remarks.append(f"Dropped the anticipation periods of {self.cohorts(anticipating)}.")
        if control != "notyet" and left.any():
            self._trim(time > time[left].max())

    def _trim(self, periods: BoolArray) -> None:
        reason = "in periods with no untreated comparison"
        self.excluded[reason] = self.excluded.get(reason, False) | periods
        if periods.any():
            (first,) = self._timing.texts([self._timing.time[periods].min()])
            self.remarks.append(
                f"Dropped the periods from {first} on: no comparison is left there."
            )
