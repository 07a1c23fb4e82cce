"""The cells as a forest plot, beside what each adds to the gap between rho_b and rho_a."""

from __future__ import annotations

from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from ate_pct.arrays import FloatArray
from ate_pct.description import Describable, Description
from ate_pct.errors import AtePctError, check_choice, counted
from ate_pct.plots import style
from ate_pct.plots.finishing import Canvas
from ate_pct.plots.intervals import Intervals
from ate_pct.tables.content import DAGGER, Number
from ate_pct.tables.names import Naming, Relabelling


def gap_parts(tau: FloatArray, shares: FloatArray) -> FloatArray:
    """Each cell's part of rho_b - rho_a: its share of exp()'s rise over the tangent at taubar."""
    taubar = shares @ tau
    return shares * np.exp(taubar) * (np.expm1(tau - taubar) - (tau - taubar))


def plot_cells(
    fitted: Describable,
    ax: Axes | None = None,
    *,
    alpha: float | None = 0.05,
    sort: str = "cell",
    max_cells: int = 25,
    gap: bool = True,
    color: Any = style.INK,
    labels: Relabelling | None = None,
    footnote: bool = False,
    **unknown: Any,
) -> Axes:
    style.check_options(plot_cells, unknown, alpha, color)
    check_choice("sort", sort, ("cell", "effect", "share", "gap"))
    if not isinstance(max_cells, Integral) or max_cells < 1:
        raise AtePctError(f"max_cells={max_cells!r} is not a count. Give a whole number above 0.")
    result = fitted.describe(alpha or 0.05)
    if result.no_interval:
        alpha = None
    _, rho_a, rho_b = (row.value for row in result.estimates)
    if not np.isfinite(rho_b):
        raise AtePctError("rho_b overflows and cannot be drawn. The outcome must be in logs.")
    shares, tau, low, high = np.array([(c.share, c.tau, c.low, c.high) for c in result.cells]).T
    parts = gap_parts(tau, shares)
    shown, rest = map(np.sort, np.split(np.argsort(-parts, kind="stable"), [max_cells]))
    if sort != "cell":
        key = {"effect": tau, "share": shares, "gap": parts}[sort]
        shown = shown[np.argsort(-key[shown], kind="stable")]
    naming = style.naming(labels, result)
    names, heading = _cell_names(result, naming)
    doubted = np.array([cell.too_short and alpha is not None for cell in result.cells])
    rows = [
        (f"{names[cell]} {DAGGER}" if doubted[cell] else names[cell], shares[cell], parts[cell])
        for cell in shown
    ]
    if len(rest):
        rows.append((counted(len(rest), "other cell"), shares[rest].sum(), parts[rest].sum()))
    texts, height = style.row_labels((f"{name} ({_share(share)})" for name, share, _ in rows), 0.22)

    canvas = Canvas.of(ax, height)
    ax = canvas.ax
    at = np.arange(len(shown), dtype=float)
    ax.axvline(0, color="black", linewidth=0.6, zorder=1)
    averages: list[tuple[float, str, dict[str, Any]]] = [
        (rho_b, r"$\rho_b$", {"color": color}),
        (rho_a, r"$\rho_a$", {"color": style.GREY, "linestyle": "--"}),
    ]
    if result.rho_c and np.isfinite(rho_c := result.rho_c[0]):
        averages.insert(0, (rho_c, r"$\rho_c$", {"color": color, "linestyle": ":"}))
    handles: list[Line2D] = [
        ax.axvline(value, label=f"{symbol} = {_percent(value)}", linewidth=1.1, zorder=1, **look)
        for value, symbol, look in averages
    ]
    intervals, effects = Intervals(ax, upright=False), np.expm1(tau)
    intervals.keep_in_view(np.append(effects[shown], [value for value, *_ in averages]))
    if alpha is not None:
        with np.errstate(over="ignore"):
            intervals.draw(at, *np.expm1([low[shown], high[shown]]), doubted[shown], "black", 1)
        handles.append(Line2D([], [], color="black", lw=1, label=style.interval_label(alpha)))
    # The smallest cell's square is still wider than its interval's line.
    areas = 16 + 64 * shares[shown] / shares[shown].max()
    ax.scatter(effects[shown], at, areas, color=color, marker="s", linewidths=0.5, zorder=3)
    if len(rest) and shares[rest].sum():
        pooled = np.average(effects[rest], weights=shares[rest])
        ax.plot(pooled, len(shown), "D", color=color, markerfacecolor="white", markersize=5)
        intervals.keep_in_view(np.array([pooled]))
    ax.set_yticks(range(len(rows)), texts, fontsize="small")
    ax.set_ylim(len(rows) - 0.4, -0.6)
    style.percent_axis(ax.xaxis)
    handles += intervals.finish()
    beside = [_beside(ax)] if gap and len(tau) > 1 else []
    for each in beside:
        _draw_gap(each, [100 * part for *_, part in rows], 100 * (rho_b - rho_a))
    note = style.note(result, naming, alpha is not None, intervals.doubted) if footnote else ""
    canvas.finish(naming.effect(result.facts), f"{heading} (share)", handles, note, beside)
    for each in beside:
        if each.xaxis.label.get_window_extent().width > each.bbox.width:
            each.set_xlabel(each.get_xlabel().replace(" points", "\npoints"))
    return ax


def _percent(value: float) -> str:
    return style.literal(Number(f"{value:.1%}"))


def _share(share: float) -> str:
    return "<0.1%" if 0 < share < 0.0005 else f"{share:.1%}"


def _cell_names(result: Description, naming: Naming) -> tuple[list[str], str]:
    """The names of the cells in the target, and a heading that lists their keys."""
    facts, keys = result.facts, result.cell_keys
    if not keys:
        return [naming.given.get(cell.labels[0], cell.labels[0]) for cell in result.cells], "Cell"
    heading = ", ".join(naming.grouping(facts, key) for key in keys)
    names = [
        ", ".join(
            text.typeset() if isinstance(text, Number) else text
            for text in map(partial(naming.level, facts), keys, cell.labels)
        )
        for cell in result.cells
    ]
    return names, heading[:1].upper() + heading[1:] if facts.is_time(keys[0]) else heading


def _beside(ax: Axes) -> Axes:
    """New axes in the right quarter of the room that `ax` had, as a colour bar takes it."""
    if (room := ax.get_subplotspec()) is not None:
        grid = room.subgridspec(1, 2, width_ratios=[3, 1], wspace=0.05)
        ax.set_subplotspec(grid[0])
        return ax.figure.add_subplot(grid[1], sharey=ax)
    left, right = ax.get_position().splitx(0.75)
    ax.set_position(left.shrunk(0.97, 1))
    return ax.figure.add_axes(right.bounds, sharey=ax)


def _draw_gap(ax: Axes, points: list[float], total: float) -> None:
    digits = int(np.clip(2 - np.floor(np.log10(max(total, 1e-9))), 1, 3))
    bars = ax.barh(range(len(points)), points, 0.55, color="0.65")
    ax.bar_label(bars, fmt=f"%.{digits}f", padding=2, fontsize="small")
    ax.set_xlim(0, 1.6 * max(*points, 1e-3))
    ax.set_xticks([])
    ax.tick_params(axis="y", left=False, labelleft=False)
    ax.spines[["top", "right", "bottom"]].set_visible(False)
    ax.set_xlabel(
        "\n".join(["Part of", r"$\rho_b - \rho_a$", f"({total:.{digits}f} points)"]),
        fontsize="small",
    )
