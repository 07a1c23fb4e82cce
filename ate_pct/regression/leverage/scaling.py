"""How noisy each treated cluster was before treatment, relative to those that lend their noise."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ate_pct.arrays import BoolArray, Factor, FloatArray, crossed
from ate_pct.regression.leverage.batches import transposed
from ate_pct.regression.leverage.hat import TOLERANCE, FittedSample
from ate_pct.regression.model import Coded

# The degrees of freedom given to the belief that a cluster is as noisy as its peers.
PRIOR_DF = 2


@dataclass(frozen=True)
class OwnNoise:
    """Each cluster's multiplier of a borrowed variance, and the df behind that multiplier."""

    multiplier: FloatArray
    df: FloatArray

    @classmethod
    def of(
        cls, sample: FittedSample, omega: FloatArray, scale: FloatArray, donor_df: float
    ) -> OwnNoise:
        """A donor of cluster g's size has the covariance ``scale[g]**2 * omega`` across periods."""
        observed, expected, df = _before_treatment(sample, omega, len(scale))
        if not df.any():
            return cls(np.ones(len(scale)), np.full(len(scale), np.inf))
        expected = expected * scale**2 * (1 + 1 / donor_df)
        evidence = df * np.divide(observed, expected, out=np.zeros(len(df)), where=df > 0)
        # A few periods say little, so each ratio is shrunk to its peers', and theirs to one.
        peers = (PRIOR_DF + evidence.sum() - evidence) / (PRIOR_DF + df.sum() - df)
        return cls((PRIOR_DF * peers + evidence) / (PRIOR_DF + df), PRIOR_DF + df)


def _own_controls(
    controls: FloatArray, cluster: Factor, slots: Factor, usable: BoolArray
) -> FloatArray:
    """The sum of the trends that belong to one cluster each, such as C(id):year."""
    total = np.zeros(len(controls))
    for column in (controls[:, at] for at in np.flatnonzero(usable)):
        owners = cluster.codes[column != 0]
        if len(owners) and not np.ptp(owners) and slots.determines(column):
            total += column / np.abs(column).max()
    return total


def _before_treatment(sample: FittedSample, omega: FloatArray, clusters: int) -> FloatArray:
    """Each cluster's variation before treatment, its mean under `omega`, and its df."""
    found, history = np.zeros((3, clusters)), sample.history
    cluster, period = sample.cluster, sample.period
    if history is None or cluster is None or period is None:
        return found
    treated = cluster.take(history.exposed).totals() > 0
    rows, shape = treated[cluster.codes], (int(treated.sum()), period.levels)
    slot = (np.cumsum(treated) - 1)[cluster.codes[rows]] * period.levels + period.codes[rows]
    weights = sample.model.solver_row_weights
    weights = weights[rows] / weights.mean()

    def by_period(values: FloatArray | float) -> FloatArray:
        return np.bincount(slot, weights * values, shape[0] * shape[1]).reshape(shape)

    size = by_period(1.0)
    before = (size > 0) & (by_period(history.exposed[rows]) == 0)
    unit_length = before / np.sqrt(np.where(before, size, 1))
    # A control that is nonzero only in treated clusters before their treatment is a lead.
    controls = sample.model.dense("controls")
    is_lead = ~np.any(controls[history.exposed | ~rows], axis=0)
    leads = Coded(sample.model.coded("cells")) @ history.on_leads
    leads += controls @ (history.on_controls * is_lead)
    path = by_period((sample.residuals + leads)[rows]) * unit_length
    # A cluster's own level and trends are no noise. A slope that varies within periods is no trend.
    slots = crossed([cluster, period])
    nested = [each for each in sample.model.absorbed if each.factor.nested_in(cluster)]
    slopes = filter(slots.determines, (slope for each in nested for slope in each.slopes))
    trends = [slope[rows] - slope.mean() for slope in slopes]
    trends.append(_own_controls(controls, cluster, slots, ~is_lead)[rows])
    own = np.stack([by_period(each) * unit_length for each in (1.0, *trends)], axis=2)
    basis, lengths, _ = np.linalg.svd(own, full_matrices=False)
    basis *= (lengths > TOLERANCE * lengths[:, :1])[:, None]

    # With P the projection off `basis`, these are |P path|^2, tr(P omega) and tr((P omega)^2).
    rest = path - (basis @ (transposed(basis) @ path[..., None]))[..., 0]
    loaded = omega @ basis * before[..., None]
    inner = transposed(basis) @ loaded
    whole = before @ np.diag(omega)
    trace = whole - np.einsum("gii->g", inner)
    square = ((before @ omega**2) * before).sum(axis=1)
    square += (inner**2).sum(axis=(1, 2)) - 2 * (loaded**2).sum(axis=(1, 2))
    varies = trace > 1e-6 * whole
    df = np.divide(trace**2, square, out=np.zeros(len(trace)), where=varies)
    found[:, treated] = (rest**2).sum(axis=1), trace, df
    return found
