"""How many rows or clusters each stratum compares, and how unequal their weights are."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ate_pct.arrays import Factor, FloatArray, crossed
from ate_pct.bounds.sharp import Comparison


@dataclass(frozen=True)
class StratumUnits:
    """Counts for one arm, indexed by treated or control, by rows or clusters, and by stratum."""

    counted: FloatArray
    effective: FloatArray  # Kish's count
    shares: FloatArray  # of the target, per stratum

    @classmethod
    def of(
        cls,
        comparison: Comparison,
        weights: FloatArray,
        frequency: bool,
        clusters: tuple[Factor, ...] = (),
    ) -> StratumUnits:
        stratum, sides = comparison.stratum, (comparison.treated, comparison.control)
        used, found = np.concatenate(sides), []
        for side in sides:
            own, mass = stratum.take(side), weights[side]
            kinds = [np.array([own.totals(mass)] * 2) if frequency else _counts(own, mass)]
            for cluster in clusters:
                unit = crossed([own, cluster.take(side)])
                owner = Factor(unit.per_level(own.codes), own.levels)
                # Within one cluster, the rows are the units.
                several = stratum.take(used).varies(cluster.codes[used])
                kinds.append(np.where(several, _counts(owner, unit.totals(mass)), kinds[0]))
            found.append(kinds)
        counted, effective = np.moveaxis(np.array(found), 2, 0)
        target = stratum.take(comparison.target).totals(weights[comparison.target])
        return cls(counted, effective, target / target.sum())

    @property
    def unevenness(self) -> float:
        """How unequal the weights are: the sum of squared shares, less that of equal shares.

        Strata count by their part in the bounds' bias, which falls with their size.
        """
        excess = (1 / self.effective - 1 / self.counted).max(axis=1).mean(axis=0)
        parts = self.shares * (1 / self.counted).max(axis=1).mean(axis=0)
        return float(np.average(excess, weights=parts))

    def share_below(self, counted: float = 0, effective: float = 0) -> float:
        """The share of the target whose stratum has fewer units than either, on a side."""
        few = (self.counted < counted) | (self.effective < effective)
        return float(few.any(axis=(0, 1)) @ self.shares)


def _counts(stratum: Factor, weights: FloatArray) -> FloatArray:
    shares = weights / stratum.totals(weights)[stratum.codes]
    return np.array([stratum.totals(), 1 / stratum.totals(shares**2)])
