"""Effects by event time, cohort, calendar time or subgroup."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator
from pandas.api.types import is_list_like

from ate_pct.arrays import FloatArray
from ate_pct.description import Breakdown, Describable
from ate_pct.errors import AtePctError, check_choice
from ate_pct.plots import style
from ate_pct.plots.finishing import Canvas
from ate_pct.plots.intervals import Intervals, drawable
from ate_pct.tables.content import DAGGER
from ate_pct.tables.names import Relabelling
from ate_pct.tables.reported import with_rho_c

_LABELS = {
    "rho_c": r"$\rho_c$",
    "rho_b": r"$\rho_b$",
    "rho_a": r"$\rho_a$",
    "taubar": r"$\bar{\tau}$ (log points)",
}
_MARKERS = {"rho_c": "D", "rho_b": "o", "rho_a": "s", "taubar": "^"}
_MOST_TICKS = 14  # of periods that each get a label


def plot_aggregate(
    aggregate: Describable,
    ax: Axes | None = None,
    *,
    estimands: str | Sequence[str] = ("rho_b", "rho_a"),
    alpha: float | None = 0.05,
    joint: bool = False,
    band: bool = False,
    color: Any = style.INK,
    labels: Relabelling | None = None,
    **unknown: Any,
) -> Axes:
    style.check_options(plot_aggregate, unknown, alpha, color)
    names: list[Any] = list(dict.fromkeys(estimands)) if is_list_like(estimands) else [estimands]
    result = with_rho_c(aggregate.describe(alpha or 0.05, joint))
    present = result.estimands
    for name in names or [None]:
        check_choice("estimands", name, present)
    facts, levels = result.facts, result.breakdown
    assert levels is not None and levels.by is not None
    in_time = facts.is_time(levels.by)
    if band and not in_time:
        raise AtePctError("band= joins periods, and subgroups have no order. Leave it out.")
    if joint and alpha is None:
        raise AtePctError("joint= widens the intervals, which alpha=None hides. Remove one.")
    if result.no_interval:
        alpha = None

    naming = style.naming(labels, result)
    named = partial(naming.level, facts, levels.by)
    doubted = np.array([row.too_short and row.estimand in names for row in result.estimates])
    doubted = doubted.reshape(-1, len(present)) & (alpha is not None)
    if in_time:
        canvas = Canvas.of(ax)
        places, reference = _periods(canvas.ax, levels, named)
    else:
        marks = [f" {DAGGER}" if short.any() else "" for short in doubted]
        texts = map(str.__add__, map(named, levels.labels), marks)
        ticks, height = style.row_labels(texts, 0.14 + 0.11 * len(names))
        canvas = Canvas.of(ax, height)
        places, reference = np.arange(len(ticks), dtype=float), np.zeros(0)
        canvas.ax.set_yticks(places, ticks, fontsize="small")
        canvas.ax.set_ylim(len(places) - 0.5, -0.5)
    ax = canvas.ax
    intervals = Intervals(ax, upright=in_time)
    estimates = np.array([row.value for row in result.estimates]).reshape(-1, len(present))
    ends = None if alpha is None else np.array([(e.low, e.high) for e in result.estimates])
    (ax.axhline if in_time else ax.axvline)(0, color="black", linewidth=0.6, zorder=1)
    handles: list[Any] = []
    dodge = 0 if band else min(0.22, 0.025 * len(places)) if in_time else 0.22
    for rank, name in enumerate(names):
        column, ink = present.index(name), style.GREY if rank else color
        at = places + dodge * (rank - (len(names) - 1) / 2)
        values = estimates[:, column]
        handles += ax.plot(
            *((at, values) if in_time else (values, at)),
            marker=_MARKERS[name],
            markersize=5 if len(places) < 30 else 3,
            markerfacecolor="white" if rank else ink,
            linestyle="none",
            label=_LABELS[name],
            color=ink,
            zorder=4 - rank / 2,
        )
        if band:
            line = ("-", "--", ":")[rank]
            ax.plot(*_through(reference, at, values), linestyle=line, linewidth=1, color=ink)
        intervals.keep_in_view(values)
        if ends is None or (band and rank):
            continue
        low, high = ends[column :: len(present)].T
        width = 0.9 if rank else 1.4
        intervals.draw(at, low, high, doubted[:, column], ink, width, only_doubted=band)
        if band:
            periods, lower, upper = _through(reference, at, *drawable(low, high))
            ax.fill_between(periods, lower, upper, **style.shade(ink))
    if len(reference):
        mark: dict[str, Any] = {"marker": "x", "color": "black", "linestyle": "none", "zorder": 5}
        handles += ax.plot(reference, 0 * reference, label="Reference period", **mark)
    if alpha is not None:
        label = style.interval_label(alpha, joint)
        shade = Patch(label=label, **style.shade(color))
        handles.append(shade if band else Line2D([], [], color=color, label=label))
    handles += intervals.finish()

    style.percent_axis(ax.yaxis if in_time else ax.xaxis)
    effect, grouping = naming.effect(facts), naming.grouping(facts, levels.by)
    if in_time and levels.by not in naming.given:
        grouping = grouping.capitalize()
    x, y = (grouping, effect) if in_time else (effect, grouping)
    note = style.note(result, naming, alpha is not None, intervals.doubted)
    # A bin or a cohort cannot be told from its neighbours' labels, so each keeps its own.
    return canvas.finish(x, y, handles, note, slant=levels.by != "calendar")


def _through(reference: FloatArray, at: FloatArray, *series: FloatArray) -> list[FloatArray]:
    """The series with the reference periods' zeros in their places."""
    order = np.argsort(np.append(at, reference))
    zeros = np.zeros(len(reference))
    return [np.append(at, reference)[order], *(np.append(s, zeros)[order] for s in series)]


def _periods(
    ax: Axes, levels: Breakdown, named: Callable[[str], str]
) -> tuple[FloatArray, FloatArray]:
    """Lay out the time axis, and give the places of the levels and of the reference periods."""
    estimated = dict(zip(levels.values, levels.labels, strict=True))
    reference = dict(levels.reference)
    labels = dict(sorted({**estimated, **reference}.items()))
    is_event = levels.by == "event"
    to_scale = levels.by != "cohort" and all(
        isinstance(level, int | np.integer) and str(level) == text for level, text in labels.items()
    )
    places = np.array(list(labels) if to_scale else range(len(labels)), float)
    texts = list(map(named, labels.values()))
    if to_scale and len(texts) > _MOST_TICKS and texts == list(labels.values()):
        ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
        ax.ticklabel_format(axis="x", useOffset=False, style="plain")
    else:
        ax.set_xticks(places, [style.literal(text, 16, most=4) for text in texts])
    ax.update_datalim([(places[0] - 0.3, 0), (places[-1] + 0.3, 0)])
    if is_event and min(labels) < 0:
        start = next(place for place, level in zip(places, labels, strict=True) if level >= 0)
        ax.axvline(-0.5 if to_scale else start - 0.5, color=style.GREY, linestyle=":", linewidth=1)
    left_out = np.array([level in reference for level in labels])
    return places[~left_out], places[left_out]
