"""What needs the clusters' leverages: CR2 and CR3, borrowing, degrees of freedom and sign flips.

Rows are scaled by the root of their weight throughout. Without clusters, each row is one.
"""

from ate_pct.regression.leverage.adjusted import LeverageAdjusted, sandwich
from ate_pct.regression.leverage.borrowing import NoHonestInterval
from ate_pct.regression.leverage.flips import flip_test
from ate_pct.regression.leverage.hat import FittedSample, History
from ate_pct.regression.leverage.small_sample import SmallSample

__all__ = [
    "FittedSample",
    "History",
    "LeverageAdjusted",
    "NoHonestInterval",
    "SmallSample",
    "flip_test",
    "sandwich",
]
