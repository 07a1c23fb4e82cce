"""The three estimands at each level of a grouping."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import compress
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ate_pct.arrays import FloatArray
from ate_pct.choices import ESTIMANDS
from ate_pct.description import Breakdown, Description
from ate_pct.design.terms.layout import Grouping
from ate_pct.errors import Notes, check_choice, listing
from ate_pct.estimands.averages import Averages
from ate_pct.results.band import Band, Banded
from ate_pct.results.cells import CellEffects
from ate_pct.results.comparing import REMEDY, too_short
from ate_pct.results.contrast import Contrast, contrast
from ate_pct.results.corrected import Corrected, rho_c
from ate_pct.results.estimates import reading
from ate_pct.results.selection import pooled_events

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class Aggregate(Banded):
    """Estimates indexed by ``(level, estimand)``. Made by `Result.aggregate`."""

    by: str
    _rho_c: FloatArray
    _effects: CellEffects
    _grouping: Grouping

    @property
    def labels(self) -> pd.Series:
        """How each level is printed: a bin's range, or a value's label."""
        levels = self._outline.breakdown
        assert levels is not None
        return pd.Series(levels.labels, levels.values.rename("level"), name=self.by)

    def confint(
        self, alpha: float = 0.05, transform: bool = False, *, joint: bool = False
    ) -> pd.DataFrame:
        """1 - `alpha` intervals.

        Parameters
        ----------
        transform
            Map taubar's interval onto rho_a.
        joint
            Cover all levels of an estimand at once (a sup-t band, from seeded draws).
        """
        return self._interval(alpha, transform, joint)

    def vcov(self, estimand: str = "rho_b") -> pd.DataFrame:
        """The covariance of one estimand across the levels, leads included."""
        check_choice("estimand", estimand, ESTIMANDS)
        assert self._band is not None
        levels = self._grouping.values.rename("level")
        return pd.DataFrame(self._band.cov[ESTIMANDS.index(estimand)].copy(), levels, levels)

    def contrast(self, ref: Any) -> Contrast:
        """Each other level's effect less that of level `ref`, given by its value or its label.

        Examples
        --------
        >>> import ate_pct as ap
        >>> result = ap.fit("log(wage) ~ effect(trained, by=site)", ap.datasets.training())
        >>> differences = result.aggregate("site").contrast("east")
        >>> bool(differences.pvalue()["west", "rho_b"] < 0.001)
        True
        """
        return contrast(self._effects, self._grouping, self._outline, ref)

    def bias_corrected(self) -> Corrected:
        """rho_c at each level, with rho_b's standard errors."""
        return rho_c(self._rho_c, self._outline, self._sampling, self._band)

    def plot(self, ax: Axes | None = None, **options: Any) -> Axes:
        """Draw the effects by level, and return the axes. See the page on figures for `options`."""
        from ate_pct.plots import plot_aggregate

        return plot_aggregate(self, ax, **options)


def aggregate(effects: CellEffects, of: Description, by: str, bins: Any) -> Aggregate:
    grouping, facts, notes = effects.grouping(by), of.facts, Notes()
    if bins is not None:
        grouping = pooled_events(grouping, bins, by == "event" and facts.is_time(by))
    if grouping.known_shares and facts.shares == "iid":
        facts = replace(facts, shares="fixed")

    def average(cells: CellEffects) -> Averages:
        return cells.by_level(grouping, facts.shares == "fixed")

    (sampling, cov, corrected), valid = effects.infer(average), effects.second_opinion(average)
    short = too_short(sampling, valid)
    if short.any() and not any(of.too_short):
        levels = compress(grouping.labels, np.any(short.reshape(-1, 3), axis=1))
        notes.warn(
            f"The asymptotic intervals are too short at {facts.grouping_name(by)} "
            f"{listing(levels, 12)}. {REMEDY}"
        )
    outline = Description(
        f"Effects by {by}",
        facts,
        ESTIMANDS,
        reading(facts),
        (*notes.lines, *of.notes),
        Breakdown(
            by,
            grouping.values,
            grouping.labels,
            grouping.reference,
            separate_leads=grouping.separate_leads,
        ),
        heading=f"By {facts.grouping_name(by)}",
        doubt=of.doubt,
        too_short=tuple(short.tolist()),
        rho_c=tuple(corrected) if facts.small_sample else (),
    )
    band = Band(cov, facts.small_sample, (sampling.taubar, valid.taubar) if valid else None)
    return Aggregate(outline, sampling, by, corrected, effects, grouping, _band=band)
