"""The differences between one level of a grouping and the others."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ate_pct.description import Description
from ate_pct.design.terms.layout import Grouping
from ate_pct.errors import AtePctError, Notes, did_you_mean, listing
from ate_pct.estimands.averages import Averages
from ate_pct.estimands.differences import Levels, less_one
from ate_pct.results.band import Band, Banded
from ate_pct.results.cells import CellEffects
from ate_pct.results.comparing import DOUBT, REMEDY, too_short

_POINTS = "A row 'a vs b' is the effect at a less that at b, in percentage points."


@dataclass(frozen=True, eq=False, repr=False)
class Contrast(Banded):
    """Differences indexed by ``(level, estimand)``. Made by `Aggregate.contrast`."""

    by: str
    ref: Any

    def confint(self, alpha: float = 0.05, *, joint: bool = False) -> pd.DataFrame:
        """1 - `alpha` intervals. `joint` ones cover all differences in an estimand at once."""
        return self._interval(alpha, joint=joint)


def levels_of(effects: CellEffects, grouping: Grouping, known_shares: bool) -> Levels:
    def average(cells: CellEffects) -> Averages:
        return cells.by_level(grouping, known_shares)

    candidates = [average(each) for each in (effects, *effects.rivals)]
    # A comparison has df of its own. The levels' are slow to take, and only instruments need them.
    quick = effects
    if effects.df is not None and effects.refinements.first_stage is None:
        quick = replace(effects, df=lambda contrasts: np.full(len(contrasts), np.inf))
    inferred = quick.infer(average)
    return Levels(inferred, candidates, len(effects.tau), effects.df, effects.refinements)


def contrast(effects: CellEffects, grouping: Grouping, of: Description, ref: Any) -> Contrast:
    """`of` describes the aggregate."""
    assert of.breakdown is not None and of.breakdown.by is not None
    by, facts, notes = of.breakdown.by, of.facts, Notes()
    name, known_shares = facts.grouping_name(by), facts.shares == "fixed"
    base = _position(grouping, name, ref)
    others = np.delete(np.arange(len(grouping.values)), base)
    if not len(others):
        raise AtePctError(f"The cells have one {name}, so there is no other to compare it with.")
    levels = levels_of(effects, grouping, known_shares)
    sampling, valid = levels.less(base), None
    if effects.small_sample is not None:
        valid = levels_of(effects.small_sample, grouping, known_shares).less(base)
    short = too_short(sampling, valid)
    if short.any() and not any(of.too_short):
        notes.warn(f"{DOUBT} {REMEDY}")
    rho_c = levels.inferred.rho_c[others] - levels.inferred.rho_c[base]
    labels = tuple(f"{grouping.labels[at]} vs {grouping.labels[base]}" for at in others)
    outline = replace(
        of,
        title=f"Differences in effects by {by}",
        heading=f"Differences by {name}",
        breakdown=replace(
            of.breakdown,
            values=grouping.values[others],
            labels=labels,
            reference=(),
            versus=grouping.labels[base],
        ),
        reading=(_POINTS, *of.reading),
        notes=(*notes.lines, *of.notes),
        too_short=tuple(short.tolist()),
        rho_c=tuple(rho_c) if facts.small_sample else (),
    )
    contrasts = less_one(len(grouping.values), base)
    cov = [contrasts @ each @ contrasts.T for each in levels.inferred.cov]
    return Contrast(
        outline, sampling, by, grouping.values[base], _band=Band(cov, facts.small_sample)
    )


def _position(grouping: Grouping, name: str, ref: Any) -> int:
    """The position of a level, which is given by its value or by how it is printed."""
    values = grouping.values.tolist()
    if pd.api.types.is_scalar(ref) and not pd.isna(ref):
        for known, wanted in (
            (values, grouping.written.get(ref, ref)),
            (list(grouping.labels), str(ref)),
            (list(map(str, values)), str(ref)),
        ):
            if known.count(wanted) == 1:
                return known.index(wanted)
        if any(str(ref) in (str(level), label) for level, label in grouping.reference):
            raise AtePctError(
                f"ref={ref!r} is the reference period, from which the aggregate's effects are "
                "already measured. Use those, or name another event time."
            )
    raise AtePctError(
        f"ref={ref!r} is not a level of {name} that has an effect."
        f"{did_you_mean(ref, grouping.labels)} Use one of: {listing(grouping.labels, 20)}."
    )
