"""The groups of rows that a treatment term compares, for counting leverages."""

from __future__ import annotations

import numpy as np

from ate_pct.arrays import BoolArray, Factor, IntArray
from ate_pct.design.terms.layout import Layout, among, examples
from ate_pct.regression.leverage.counted import Sides


def sides_of(layout: Layout, present: BoolArray) -> tuple[Factor, Sides]:
    """Each pattern's group: its cell, or else its cohort or subgroup. Some are not `present`."""
    cell, staggered = layout.cell, layout.period is not None
    subgroup: IntArray = np.zeros(len(cell.codes), np.int32)
    if layout.subgroup is not None and (staggered or layout.intercepts):
        subgroup = layout.subgroup.codes
    other = among(present & (cell.codes < 0), subgroup)
    codes = np.where(other.codes >= 0, cell.levels + other.codes, cell.codes)
    group = Factor(codes, cell.levels + other.levels)
    of_group = subgroup[examples(group)]
    if staggered:
        return group, Sides(Factor.of(of_group).codes, np.full(cell.levels, -1))
    untreated = np.full(subgroup.max() + 1, -1)
    untreated[of_group[cell.levels :]] = np.arange(cell.levels, group.levels)
    return group, Sides(np.arange(group.levels), untreated[of_group[: cell.levels]])
