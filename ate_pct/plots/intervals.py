"""Intervals as lines. One that is too short is dashed, and a vast one ends in an arrow."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from ate_pct.arrays import BoolArray, FloatArray
from ate_pct.plots.style import literal
from ate_pct.tables.content import DAGGER

_DASHES = (0, (2, 1.5))
_REACH = 3  # times the range of the estimates and the typical interval, before an arrow
_FAR = 1e12  # stands in for an infinite end, which matplotlib would not draw


def drawable(*ends: FloatArray) -> FloatArray:
    """The ends, with infinite ones brought to a point far off the axis."""
    return np.clip(ends, -_FAR, _FAR)


@dataclass
class Intervals:
    ax: Axes
    upright: bool
    doubted: bool = False
    _values: list[float] = field(default_factory=lambda: [0.0])
    _drawn: list[tuple[FloatArray, FloatArray, FloatArray, Any]] = field(default_factory=list)

    def keep_in_view(self, estimates: FloatArray) -> None:
        self._values += estimates[np.isfinite(estimates)].tolist()

    def draw(
        self,
        at: FloatArray,
        low: FloatArray,
        high: FloatArray,
        doubted: BoolArray,
        color: Any,
        width: float,
        in_band: BoolArray | bool = False,
    ) -> None:
        """Intervals `in_band` are shaded by the caller, and get a line only if `doubted`."""
        low, high = drawable(low, high)
        self._drawn.append((at, low, high, color))
        self.doubted |= bool(doubted.any())
        lines = self.ax.vlines if self.upright else self.ax.hlines
        for rows, dashes in ((~(doubted | in_band), "solid"), (doubted, _DASHES)):
            if rows.any():
                look: dict[str, Any] = {"linewidth": width, "linestyles": [dashes], "zorder": 2}
                lines(at[rows], low[rows], high[rows], color=color, **look)

    def finish(self) -> list[Line2D]:
        """Set the limits, and give what the legend must explain."""
        handles = []
        if self.doubted:
            label = literal(f"Too short {DAGGER}")
            handles.append(Line2D([], [], color="black", linestyle=_DASHES, label=label))
        if self._cut():
            look: dict[str, Any] = {"marker": "^" if self.upright else ">", "linestyle": "none"}
            handles.append(Line2D([], [], color="black", label="Runs off the axis", **look))
        return handles

    def _cut(self) -> bool:
        """Keep a few vast intervals from squeezing all estimates into one spot."""
        ends = np.hstack([np.zeros((2, 0)), *(each[1:3] for each in self._drawn)])
        if not (ends := ends[:, ~np.isnan(ends).any(axis=0)]).size:
            return False
        least, most = min(self._values), max(self._values)
        # Unbounded intervals have no say in the typical length, even where they are the most.
        lengths = np.sort((ends[1] - ends[0])[(np.abs(ends) < _FAR).all(axis=0)])
        typical = lengths[(len(lengths) - 1) // 2] if len(lengths) else 0
        reach = _REACH * max(most - least, typical)
        near = ends[(ends >= least - reach) & (ends <= most + reach)]
        if near.size == ends.size or not reach:
            return False
        least, most = near.min(initial=least), near.max(initial=most)
        margin = 0.08 * ((most - least) or reach)
        limits = (least - margin, most + margin)
        (self.ax.set_ylim if self.upright else self.ax.set_xlim)(*limits)
        for at, low, high, color in self._drawn:
            outside = (low < limits[0], high > limits[1])
            for rows, limit, arrow in zip(
                outside, limits, "v^" if self.upright else "<>", strict=True
            ):
                points = (at[rows], np.full(rows.sum(), limit))[:: 1 if self.upright else -1]
                if rows.any():
                    self.ax.plot(*points, arrow, color=color, markersize=4, clip_on=False)
        return True
