"""Whether pooling event times in the regression has moved the average."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ate_pct.design.sample import Candidates, Design
from ate_pct.design.terms import read_term
from ate_pct.design.terms.layout import Layout
from ate_pct.design.time.periods import read_timing
from ate_pct.errors import AtePctError, Notes, QuietNotes
from ate_pct.estimands.delta import values
from ate_pct.formula.spec import Staggered
from ate_pct.regression import Solution

_MOST_CELLS = 1_000  # beyond which bins are there to make the fit feasible
_MATERIAL = 0.01  # log points
_STANDARD_ERRORS = 3  # a smaller gap may be chance

Refit = Callable[[Design], Solution]  # the same rows, with other cells


class _Average(NamedTuple):
    taubar: float
    rho_b: float
    variance: float  # of taubar, with fixed shares


def check_bins(
    rows: Candidates, design: Design, solution: Solution, refit: Refit, notes: Notes
) -> None:
    term = design.request.spec.treatment
    if not isinstance(term, Staggered) or term.bins is None:
        return
    if not (binned := _average(design, design.layout, solution)):
        return
    patterns, bins = rows.patterns(), None
    assert patterns is not None
    free = None
    if not _trends_span_leads(design, term):
        free = _unbinned(patterns, design, replace(term, bins=None), refit)
    if not free:
        # Irregular waves and unit trends may need the leads pooled, but not the later periods.
        timing = read_timing(term, patterns)
        events = (timing.time - timing.cohort)[design.treated & (design.sums.nobs > 0)]
        bins = tuple(sorted({*term.bins, *events.astype(int).tolist()}))
        free = _unbinned(patterns, design, replace(term, bins=bins), refit)
    if not free:
        return
    removed = " those after treatment" if bins else ""
    figures = (
        f"taubar is {binned.taubar:.4f} and rho_b {binned.rho_b:.4f} with bins=, against "
        f"{free.taubar:.4f} and {free.rho_b:.4f} without{removed}"
    )
    # Hausman's variance of the gap, with a floor since neither fit need be efficient.
    noise = np.sqrt(max(free.variance - binned.variance, free.variance / 4))
    # Clustered errors do not see the noise of a cell that lies in one cluster.
    noise_is_known = design.cell_clusters is None or design.cell_clusters.min() > 1
    gap = abs(binned.taubar - free.taubar)
    if noise_is_known and gap > max(_MATERIAL, _STANDARD_ERRORS * noise):
        change = f"Write bins={list(bins)} in" if bins else "Remove bins= from"
        notes.warn(
            f"The bins move the estimate: {figures}. Effects seem to vary within a bin. {change} "
            f'the formula, and pool afterwards with aggregate("event", bins={list(term.bins)}).'
        )
    else:
        notes.add(f"{figures}.")


def _trends_span_leads(design: Design, term: Staggered) -> bool:
    """Whether each cohort has a trend of its own, beside leads that could trace the same line."""
    in_cohorts = {each.columns for each in design.nestings if not each.mixed_cohorts}
    effects = design.request.spec.fixed_effects
    trending = any(term.time in each.slopes and each.columns in in_cohorts for each in effects)
    one_reference = term.ref == "last" or len(term.ref) == 1
    return trending and one_reference and not design.layout.in_target.all()


def _unbinned(
    patterns: pd.DataFrame, design: Design, term: Staggered, refit: Refit
) -> _Average | None:
    request = design.request
    vcov = "CRV1" if request.clusters else "HC1"
    plain = replace(request.options, vcov=vcov, inference="asymptotic", shares="fixed")
    # There may be no rows at the reference, too many cells, or under Poisson another sample.
    with suppress(AtePctError):
        cells = read_term(term, patterns, design.labels)
        layout = cells.layout(design.sums.nobs.astype(np.int64), QuietNotes())
        if design.layout.cell.levels < layout.cell.levels <= _MOST_CELLS:
            other = replace(design, layout=layout, request=replace(request, options=plain))
            return _average(design, layout, refit(other))
    return None


def _average(design: Design, layout: Layout, solution: Solution) -> _Average | None:
    cells = solution.columns["cells"]
    if solution.omitted[cells].any():
        return None
    shares = layout.cell.totals(design.sums.weight) * layout.in_target
    shares /= shares.sum()
    taubar, _, rho_b = values(solution.coef[cells][layout.in_target], shares[layout.in_target])
    return _Average(taubar, rho_b, shares @ solution.cov[cells, cells] @ shares)
