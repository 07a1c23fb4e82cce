"""Errors where the cells are the clusters, as with an effect per site and clusters by site.

No residual then shows a cluster's noise, but the spread of the clusters' effects does.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ate_pct.arrays import Factor, FloatArray, IntArray, crossed
from ate_pct.estimands.averages import Averages
from ate_pct.estimands.degrees import ShareSums
from ate_pct.wide import by_level, placed, row_products, within_sets


def between_clusters(averages: Averages, cluster: IntArray) -> tuple[Averages, FloatArray]:
    """The averages with errors from the spread between clusters, and each level's df.

    A level within one cluster keeps its errors, and has a df of NaN.

    `cluster` is per class. With G equal clusters, this is the variance of their mean on G - 1 df.
    """
    parameters, level, clusters = averages.parameters, averages.level, Factor.of(cluster)
    shares, weights = parameters.shares, by_level(level, parameters.shares)
    piece = crossed([level, clusters])  # a cluster's part in a level
    leverage, of_piece = piece.totals(shares), Factor(piece.per_level(level.codes), level.levels)
    several = of_piece.totals() > 1
    sampled = several[level.codes]

    # Drawing a cluster again would raise its own classes' shares, and lower all in its level.
    inflation = np.where(several[of_piece.codes], (1 - leverage).clip(1e-12) ** -0.5, 0)
    drawn = shares * inflation[piece.codes]
    own = placed((len(shares), clusters.levels), np.arange(len(shares)), clusters.codes, drawn)
    influence = own - weights.T @ (by_level(level) @ own)

    # The spread misses errors that the clusters have in common, through the controls.
    common = parameters.tau_cov - within_sets(parameters.tau_cov, cluster)
    adds = (row_products(weights @ common, weights) > 0)[level.codes] & sampled
    tau_cov = parameters.tau_cov * ~sampled * ~sampled[:, None] + common * adds * adds[:, None]
    parameters = replace(
        parameters, tau_cov=tau_cov, share_cov=influence @ influence.T, cross_cov=None
    )
    # A cluster's own effect counts by the square of its share, however many rows it has.
    inverse_df = ShareSums.of(of_piece, leverage, leverage**2).inverse_df
    return replace(averages, parameters=parameters), 1 / np.where(several, inverse_df, np.nan)
