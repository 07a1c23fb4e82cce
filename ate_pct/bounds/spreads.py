"""Whether the residual variances behind rho_b^+ can be trusted."""

from __future__ import annotations

import numpy as np

from ate_pct.bounds.normal import NormalCells
from ate_pct.errors import Notes, listing
from ate_pct.regression import Model

FEW_ROWS = 5


def warn_of_small_variances(
    cells: NormalCells, names: list[str], model: Model, nobs: int | None, notes: Notes
) -> None:
    exact = np.minimum(cells.s1, cells.s0) <= 1e-7 * model.outcome.std()
    few = np.minimum(cells.treated.size, cells.control.size[cells.pairing]) <= FEW_ROWS
    if thin := [names[cell] for cell in np.flatnonzero(exact | few)]:
        notes.warn(
            f"A variance rests on {FEW_ROWS} rows or fewer, or on rows that the model fits "
            f"exactly, for {listing(thin)}. It is too small there. Pool such cells."
        )
    fitted = sum(effect.width for effect in model.absorbed) + model.width
    if nobs and fitted > nobs / 20:
        notes.add(
            f"The model has about {fitted / nobs:.0%} as many parameters as rows. Residuals "
            "understate the variances by about that share, which moves rho_b_plus toward rho_b."
        )


def warn_of_impossible_independence(cells: NormalCells, names: list[str], notes: Notes) -> None:
    with np.errstate(divide="ignore", invalid="ignore"):
        implied = cells.s0 / cells.s1
    if above := [f"{names[c]} ({implied[c]:.3f})" for c in np.flatnonzero(implied > 1 + 1e-12)]:
        notes.warn(
            f'r="independent" implies a correlation above 1 for {listing(above)}: the treated '
            "outcomes vary less than the untreated, which an independent effect cannot cause. "
            "r = 1 is used there."
        )
