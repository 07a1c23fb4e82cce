"""Leverages from counts: a cluster's leverage is taken to be its share of its group."""

from __future__ import annotations

import numpy as np

from ate_pct.arrays import FloatArray


@np.errstate(divide="ignore", invalid="ignore")
def inverse_df_of_groups(shares: FloatArray) -> FloatArray:
    """1 / df of each group's mean. `shares` is clusters x groups, and each column sums to one."""
    odds = shares**2 / (1 - shares)
    return (shares**2).sum(axis=0) + odds.sum(axis=0) ** 2 - (odds**2).sum(axis=0)


def combined_df(variances: FloatArray, inverse_df: FloatArray) -> FloatArray:
    """Satterthwaite's df for sums of independent variances, which are contrasts x groups."""
    return variances.sum(axis=1) ** 2 / (variances**2 @ inverse_df)
