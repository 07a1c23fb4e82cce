"""Another program's model, as the checks see it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ate_pct.arrays import Factor, FloatArray
from ate_pct.design.interactions import Stored
from ate_pct.postestimation.sandwich import Sandwich


@dataclass(frozen=True)
class ModelRows:
    indicators: FloatArray  # of the groups
    others: Sequence[str]
    columns: FloatArray  # of the others
    intercepts: Mapping[str, Any]  # the variables whose levels each have one
    sandwich: Sandwich
    outcome: FloatArray | None  # None unless these are the whole model
    stored: Stored
    poisson: bool = False
    offset: FloatArray | None = None
    instrumented: Sequence[str] = ()
    instruments: FloatArray | None = None  # the excluded ones, if they are known
    # Each set of intercepts by the columns that make it, where some cross several.
    crossings: Sequence[Mapping[str, Any]] = ()
    random: Mapping[str, Any] = field(default_factory=dict)  # the variables with random intercepts


def are_groups(indicators: FloatArray) -> bool:
    binary = ((indicators == 0) | (indicators == 1)).all()
    return bool(binary and indicators.sum(axis=1).max() == 1 and indicators.any(axis=0).all())


def numbered(indicators: FloatArray) -> Factor:
    count = indicators.shape[1]
    return Factor((indicators @ np.arange(1, count + 1)).astype(np.int32) - 1, count)
