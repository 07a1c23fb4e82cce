"""Figures. Only ``plot`` and the methods of that name import this, since it loads matplotlib."""

from __future__ import annotations

from typing import Any

from matplotlib.axes import Axes

from ate_pct.errors import check_choice
from ate_pct.plots.cells import plot_cells
from ate_pct.plots.levels import plot_aggregate
from ate_pct.plots.pretrends import plot_pretrends
from ate_pct.plots.sensitivity import Fitted, plot_sensitivity, plot_sensitivity_of
from ate_pct.plots.together import plot

__all__ = ["plot", "plot_aggregate", "plot_pretrends", "plot_result", "plot_sensitivity"]


def plot_result(
    result: Fitted, ax: Axes | None = None, *, kind: str = "cells", **options: Any
) -> Axes:
    check_choice("kind", kind, ("cells", "sensitivity"))
    if kind == "cells":
        return plot_cells(result, ax, **options)
    return plot_sensitivity_of(result, ax, **options)
