"""rho_b^+: the average percentage effect if log potential outcomes are jointly normal."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from itertools import compress
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ate_pct.bounds.correlations import read_correlations
from ate_pct.bounds.experiment import as_normal_cells
from ate_pct.bounds.spreads import warn_of_impossible_independence, warn_of_small_variances
from ate_pct.description import Breakdown, Description
from ate_pct.design.fitted import FittedRows
from ate_pct.errors import Notes
from ate_pct.estimands.averages import Averages
from ate_pct.estimands.delta import Parameters
from ate_pct.estimands.inference import Sampling
from ate_pct.results.cells import CellEffects
from ate_pct.results.corrected import Corrected
from ate_pct.results.estimates import UNITS

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TITLE = "Average treatment effect in percent under joint normality"
_READING = (
    "rho_b_plus is the average percentage effect if the two log potential outcomes are jointly "
    "normal within cells, with correlation r. The data cannot tell r."
)


@dataclass(frozen=True, eq=False, repr=False)
class UnderNormality(Corrected):
    """rho_b^+ at one correlation per cell."""

    _cells: pd.DataFrame

    @property
    def cells(self) -> pd.DataFrame:
        """A row per cell in the target: its keys, share, tau, s1, s0, r and the effect's sd."""
        return self._cells.copy()


class Sensitivity(Corrected):
    """rho_b^+ over a grid of correlations, indexed by r."""

    def plot(self, ax: Axes | None = None, **options: Any) -> Axes:
        """Draw rho_b^+ against r, and return the axes. ``bounds=result.bounds()`` adds those."""
        from ate_pct.plots import plot_sensitivity

        return plot_sensitivity(self, ax, **options)


def _shifted(start: Parameters, shifted: Parameters, effects: CellEffects) -> Averages:
    """Average `effects` with the tau of `shifted`, and the variance that it adds to `start`."""
    tau_cov = effects.target.tau_cov - start.tau_cov + shifted.tau_cov
    return effects.overall(replace(effects.target, tau=shifted.tau, tau_cov=tau_cov))


def under_normality(
    effects: CellEffects,
    rows: FittedRows,
    of: Description,
    r: Any,
    control: str,
    per_cell: bool | None,
) -> UnderNormality | Sensitivity:
    notes, names = Notes(), list(compress(effects.names, effects.in_target))
    keys = effects.keys[effects.in_target].reset_index(drop=True)
    given, is_grid = read_correlations(r, per_cell, names, keys, notes)
    rows = replace(rows, layout=replace(rows.layout, in_target=effects.in_target))
    cells = as_normal_cells(effects.target, of.facts, rows, control, names, notes)
    warn_of_small_variances(cells, names, rows.model, of.facts.nobs, notes)
    if rows.centring is not None:
        notes.add("How effects vary with the covariates within a cell is not counted here.")
    if given is None:
        found, given = [cells.independent()], cells.independent_correlation()
        warn_of_impossible_independence(cells, names, notes)
    else:
        found = [cells.at(each) for each in (given[:, None] if is_grid else [given])]
    lines = (*notes.lines, *of.notes)
    averages = [partial(_shifted, effects.target, each) for each in found]
    sampling = Sampling.joined([effects.infer(each).sampling.rho_b for each in averages])
    outline = Description(_TITLE, of.facts, ("rho_b_plus",), (UNITS, _READING), lines)
    outline = replace(outline, doubt=of.doubt, too_short=of.too_short[2:] * len(found))
    if is_grid:
        grid = Breakdown(None, pd.Index(given), tuple(f"r = {each:g}" for each in given))
        return Sensitivity(replace(outline, breakdown=grid), sampling)

    columns = {
        "share": cells.parameters.shares,
        "tau": cells.parameters.tau,
        "s1": cells.s1,
        "s0": cells.s0,
        "r": given,
        "sd": np.sqrt(cells.effect_variance(given)),
    }
    table = keys.rename(columns={name: f"{name}_" for name in columns}).assign(**columns)
    assumed = f"{given[0]:g}" if np.ptp(given) == 0 else f"{given.min():.3g} to {given.max():.3g}"
    outline = replace(outline, title=f"{_TITLE}, r = {assumed}", assumption=f"r = {assumed}")
    return UnderNormality(outline, sampling, table)
