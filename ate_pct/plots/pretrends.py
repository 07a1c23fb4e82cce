"""The intervals that allow for pre-trends, by M, beside the one under parallel trends."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, Protocol, runtime_checkable

import pandas as pd
from matplotlib.axes import Axes

from ate_pct.description import Breakdown, Description
from ate_pct.plots import style
from ate_pct.plots.layers import Layer
from ate_pct.plots.levels import draw_layers
from ate_pct.tables.names import Relabelling

_AXES = {
    "relative": "M, in multiples of the largest change before treatment",
    "smooth": "M, the largest change in slope, in log points",
}
_PARALLEL = "Parallel trends"


@runtime_checkable
class PretrendIntervals(Protocol):
    @property
    def restriction(self) -> str: ...
    def describe(self, alpha: float | None = None, joint: bool = False) -> Description: ...
    def breakdown(self, value: float = 0, alpha: float | None = None) -> float: ...
    def under_parallel_trends(self, alpha: float | None = None) -> pd.Series: ...


def plot_pretrends(
    sensitivity: PretrendIntervals,
    ax: Axes | None = None,
    *,
    alpha: float | None = None,
    color: Any = None,
    label: str | None = None,
    labels: Relabelling | None = None,
    footnote: bool = False,
    **unknown: Any,
) -> Axes:
    style.check_options(plot_pretrends, unknown, alpha, color)
    return draw_layers([pretrend_layer(sensitivity, alpha, color, label)], ax, labels, footnote)


def pretrend_layer(
    sensitivity: PretrendIntervals, alpha: float | None, color: Any, label: Any
) -> Layer:
    result = sensitivity.describe(alpha)
    value, low, high = sensitivity.under_parallel_trends(alpha)
    # Its level, below every M, puts it first on the axis.
    parallel = result.estimates[0]._replace(
        level=-1.0, label=_PARALLEL, value=value, low=low, high=high
    )
    rows = (parallel, *result.estimates)
    levels = Breakdown(
        _AXES[sensitivity.restriction],
        pd.Index([row.level for row in rows]),
        tuple(row.label for row in rows),
    )
    return Layer(
        replace(result, estimates=rows, breakdown=levels),
        result.estimands,
        result.alpha,
        color=color,
        label=label,
        remark=f"Breakdown value: M = {sensitivity.breakdown(0, alpha):.3g}",
    )
