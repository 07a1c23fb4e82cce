"""Whether clustered shares would widen the errors."""

from __future__ import annotations

import numpy as np

from ate_pct.checks.identification import check_identified, remark_on_regression
from ate_pct.errors import Notes
from ate_pct.estimands.delta import Parameters, estimate

__all__ = ["check_identified", "compare_with_clustered_shares", "remark_on_regression"]


def compare_with_clustered_shares(
    default: Parameters, clustered: Parameters, rough: bool, sampled: str, notes: Notes
) -> None:
    """`sampled` says what varies from sample to sample, and which option counts it."""
    usual, wider = (np.sqrt(np.maximum(np.diag(estimate(p)[1]), 0)) for p in (default, clustered))
    if (wider > 1.1 * usual).any():
        notes.add(
            f"{sampled} gives a standard error of {'about ' * rough}{wider[2]:.4f} for rho_b, "
            f"against {usual[2]:.4f} here (taubar {wider[0]:.4f}, rho_a {wider[1]:.4f})."
        )
