"""rho_b^+ against the correlation of the potential outcomes, between the sharp bounds."""

from __future__ import annotations

from typing import Any, Protocol, runtime_checkable

import numpy as np
from matplotlib.axes import Axes

from ate_pct.description import Describable
from ate_pct.errors import AtePctError
from ate_pct.plots import style
from ate_pct.plots.finishing import Canvas
from ate_pct.tables.content import DAGGER
from ate_pct.tables.names import Relabelling


@runtime_checkable
class IdentifiedSet(Describable, Protocol):
    lower: float
    upper: float


class Fitted(Describable, Protocol):
    def under_normality(self, r: Any, *, control: str, per_cell: bool) -> Describable: ...
    def bounds(self) -> Any: ...


def plot_sensitivity(
    grid: Describable,
    ax: Axes | None = None,
    bounds: IdentifiedSet | None = None,
    *,
    alpha: float | None = 0.05,
    color: Any = style.INK,
    labels: Relabelling | None = None,
    footnote: bool = False,
    **unknown: Any,
) -> Axes:
    style.check_options(plot_sensitivity, unknown, alpha, color)
    return _draw(grid, ax, bounds, alpha, color, labels, footnote)


def plot_sensitivity_of(
    result: Fitted,
    ax: Axes | None = None,
    *,
    r: Any = None,
    bounds: IdentifiedSet | bool = True,
    control: str = "auto",
    alpha: float | None = 0.05,
    color: Any = style.INK,
    labels: Relabelling | None = None,
    footnote: bool = False,
    **unknown: Any,
) -> Axes:
    style.check_options(plot_sensitivity_of, unknown, alpha, color)
    correlations = np.linspace(-1, 1, 41) if r is None else r
    grid = result.under_normality(correlations, control=control, per_cell=False)
    if grid.describe().breakdown is None:
        raise AtePctError(f"r={r!r} is one correlation. Give a list, such as [0, 0.5, 1].")
    overall = result.describe()
    unidentified = overall.facts.term == "staggered" or overall.leads
    drawn: Any = bounds or None
    if bounds is True:
        drawn = None if unidentified else result.bounds()
    remark = "No sharp bounds in this design" if bounds is True and unidentified else ""
    rho_b = overall.estimates[-1].value
    return _draw(grid, ax, drawn, alpha, color, labels, footnote, rho_b, remark)


def _draw(
    grid: Describable,
    ax: Axes | None,
    bounds: IdentifiedSet | None,
    alpha: float | None,
    color: Any,
    labels: Relabelling | None,
    footnote: bool,
    rho_b: float | None = None,
    remark: str = "",
) -> Axes:
    if bounds is not None and not isinstance(bounds, IdentifiedSet):
        raise AtePctError(f"bounds= takes what result.bounds() returns, not {bounds!r}.")
    result = grid.describe(alpha or 0.05)
    if result.no_interval:
        alpha = None
    naming, canvas = style.naming(labels, result), Canvas.of(ax)
    ax = canvas.ax
    doubted = alpha is not None and any(row.too_short for row in result.estimates)
    r, values, low, high = np.array(
        sorted((e.level, e.value, e.low, e.high) for e in result.estimates)
    ).T
    marker = "o" if len(values) < 12 else None
    label = r"$\rho_b^{+}$, under joint normality"
    ax.plot(r, values, color=color, marker=marker, linewidth=1.8, label=label, zorder=3)
    if alpha is not None:
        label = style.interval_label(alpha) + (
            style.literal(f", too short {DAGGER}") if doubted else ""
        )
        ax.fill_between(r, low, high, label=label, **style.shade(color))
    if bounds is not None:
        look: dict[str, Any] = {"color": "black", "linewidth": 1}
        ax.axhline(bounds.upper, linestyle="--", label="Sharp upper bound", **look)
        ax.axhline(bounds.lower, linestyle="-.", label="Sharp lower bound", **look)
    if rho_b is not None:
        ax.axhline(rho_b, color=style.GREY, linestyle=":", label=r"$\rho_b$")
    if remark:
        ax.plot([], [], linestyle="none", label=remark)
    style.percent_axis(ax.yaxis)
    x, y = "Correlation r of the log potential outcomes", naming.effect(result.facts)
    note = style.note(result, naming, alpha is not None, doubted) if footnote else ""
    return canvas.finish(x, y, ax.get_legend_handles_labels()[0], note)
