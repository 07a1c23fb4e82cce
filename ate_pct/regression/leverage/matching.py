"""How much each comparison row counts, where a fixed effect such as region by year divides them.

Cells are then compared only within its levels. Two controls in the treated states' region carry
the whole comparison, however many controls lie elsewhere.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ate_pct.arrays import BoolArray, FloatArray
from ate_pct.regression.block import Part


@dataclass(frozen=True)
class Matching:
    effect: int  # its position among the absorbed ones
    is_comparison: BoolArray  # per group
    totals: FloatArray | None = None  # of all parts, unless each level lies in one

    def level_totals(self, part: Part) -> FloatArray:
        """The weight of each level's rows in cells, and of its comparison rows."""
        model = part.model
        factor, weights = model.absorbed[self.effect].factor, model.solver_row_weights
        sides = (model.coded("cells").codes >= 0, self._compared(part))
        return np.array([factor.totals(weights * side) for side in sides])

    def of_rows(self, part: Part) -> FloatArray:
        """A level's comparison rows together weigh as much as its rows in cells."""
        in_cells, compared = self.level_totals(part) if self.totals is None else self.totals
        ratio = np.divide(in_cells, compared, out=np.zeros(len(compared)), where=compared > 0)
        level = part.model.absorbed[self.effect].factor.codes
        return np.where(self._compared(part), ratio[level], 1)

    def _compared(self, part: Part) -> BoolArray:
        assert part.groups is not None
        return np.append(self.is_comparison, False)[part.groups.codes]
