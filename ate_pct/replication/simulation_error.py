"""How far a simulated number may lie from the published one, when both are right."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats

import ate_pct as ap
from ate_pct.replication.comparison import Band, decimals

PAPER_DRAWS = 100_000
FAMILY_LEVEL = 0.05
NOTE = (
    "Means, standard deviations (in brackets), and rejection rates of 5% tests (z_tau, z_rho). "
    "Simulation error covers our draws, the paper's 100,000 and its rounding, at a level of "
    f"{FAMILY_LEVEL:.0%} for all numbers of the run together."
)


@dataclass(frozen=True)
class Simulated:
    """What is kept of a design's draws."""

    draws: int
    summary: pd.Series
    kurtosis: pd.Series

    @classmethod
    def of(cls, replications: pd.DataFrame) -> Simulated:
        kurtosis = replications[["taubar", "rho_a", "rho_b"]].kurt() + 3
        return cls(len(replications), ap.simulate.summarize(replications), kurtosis)


def bands(published: pd.Series, outcome: Simulated, rows_compared: int) -> dict[str, Band]:
    """For each simulated number of a published row, times 100 like it."""
    tail = FAMILY_LEVEL / 2 / (rows_compared * len(outcome.summary))  # Bonferroni
    reach = stats.t.isf(tail, outcome.draws - 1) * np.sqrt(1 / outcome.draws + 1 / PAPER_DRAWS)
    allowed = {}
    for column in outcome.summary.index:
        low, high = _before_rounding(published[column])
        if column.startswith("z_"):
            rejections = (
                _rejections(low, outcome.draws).ppf(tail),
                _rejections(high, outcome.draws).isf(tail),
            )
            # Half a rejection of room, so that a rate on the edge is not left to float rounding.
            low, high = 100 * np.add(rejections, [-0.5, 0.5]) / outcome.draws
        elif column.endswith("_sd"):
            # The log of a standard deviation has variance (kurtosis - 1) / 4 per draw, which is
            # large for rho_a and rho_b at small N. Few draws understate it, hence the floor.
            kurtosis = max(outcome.kurtosis[column.removesuffix("_sd")], 3)
            factor = np.exp(reach * np.sqrt((kurtosis - 1) / 4))
            low, high = low / factor, high * factor
        else:
            distance = reach * _before_rounding(published[f"{column}_sd"])[1]
            low, high = low - distance, high + distance
        allowed[column] = (float(low), float(high))
    return allowed


def _before_rounding(text: str) -> Band:
    half = 0.5 * 10.0 ** -decimals(text)
    return float(text) - half, float(text) + half


def _rejections(percent: float, draws: int) -> stats.rv_discrete:
    """The distribution of our count of rejections, given the paper's rate.

    Unlike a normal approximation, it is also right near 0% and 100%.
    """
    theirs = np.clip(percent / 100, 0, 1) * PAPER_DRAWS
    return stats.betabinom(draws, theirs + 0.5, PAPER_DRAWS - theirs + 0.5)
