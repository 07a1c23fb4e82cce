"""Effects by event time, cohort, calendar time or subgroup, of one result or several."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import to_hex
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.transforms import Bbox

from ate_pct.arrays import FloatArray
from ate_pct.description import Describable
from ate_pct.plots import style
from ate_pct.plots.finishing import PLOT_HEIGHT, Canvas
from ate_pct.plots.intervals import Intervals, drawable
from ate_pct.plots.layers import Layer, LevelAxis
from ate_pct.tables.names import Naming, Relabelling

_LABELS = {
    "rho_c": r"$\rho_c$",
    "rho_b": r"$\rho_b$",
    "rho_a": r"$\rho_a$",
    "taubar": r"$\bar{\tau}$ (log points)",
}
_MARKERS = {"rho_c": "D", "rho_b": "o", "rho_a": "s", "taubar": "^"}
_MARKERS_OF_LAYERS = "osD^ph*"
_MEMORY = "_ate_pct_drawing"  # the attribute under which axes remember what they show


def plot_aggregate(
    aggregate: Describable,
    ax: Axes | None = None,
    *,
    estimands: str | Sequence[str] = ("rho_b", "rho_a"),
    alpha: float | None = 0.05,
    joint: bool = False,
    band: bool = False,
    color: Any = None,
    label: str | None = None,
    labels: Relabelling | None = None,
    footnote: bool = False,
    **unknown: Any,
) -> Axes:
    style.check_options(plot_aggregate, unknown, alpha, color)
    layer = Layer.of(aggregate, estimands, alpha, joint, band, color, label)
    return draw_layers([layer], ax, labels, footnote)


@dataclass(frozen=True)
class _Drawing:
    """What axes show, so that a later call can draw it again beside its own layers."""

    layers: Sequence[Layer]
    labels: dict[str, str]
    footnote: bool
    artists: Sequence[Artist]
    own_figure: bool
    position: Bbox  # before the axes made room for the legend

    @classmethod
    def on(cls, ax: Axes | None) -> _Drawing | None:
        drawing = getattr(ax, _MEMORY, None)
        if ax is None or drawing is None or not set(drawing.artists) & set(ax.get_children()):
            return None  # nothing was drawn, or the axes were cleared since
        return drawing

    def erase(self, ax: Axes) -> None:
        for artist in set(self.artists) & set(ax.get_children()):
            artist.remove()
        if ax.figure.figure.get_layout_engine() is None:
            ax.set_position(self.position)
        ax.relim()
        ax.autoscale()


def draw_layers(
    layers: Sequence[Layer], ax: Axes | None, labels: Relabelling | None, footnote: bool
) -> Axes:
    """Side by side, after any layers that `ax` shows already."""
    naming, earlier = style.naming(labels, *(each.result for each in layers)), _Drawing.on(ax)
    if earlier:
        layers, footnote = [*earlier.layers, *layers], footnote or earlier.footnote
        naming.given = earlier.labels | naming.given
    axis, series = LevelAxis(layers, naming), sum(len(each.estimands) for each in layers)
    height = PLOT_HEIGHT if axis.upright else axis.rows(series)[1]
    canvas = Canvas.of(ax, height, resize=bool(earlier and earlier.own_figure))
    ax = canvas.ax
    if earlier:
        earlier.erase(ax)
    others, position = set(ax.get_children()), ax.get_position(original=True)

    axis.draw(ax, series)
    (ax.axhline if axis.upright else ax.axvline)(0, color="black", linewidth=0.6, zorder=1)
    painter = _Painter(ax, axis, layers, naming)
    handles = painter.paint()
    style.percent_axis(ax.yaxis if axis.upright else ax.xaxis)
    effects = {naming.effect(each.result.facts) for each in layers}
    effect = effects.pop() if len(effects) == 1 else "Effect"
    x, y = (axis.title, effect) if axis.upright else (effect, axis.title)
    # A bin or a cohort cannot be told from its neighbours' labels, so each keeps its own.
    note = painter.footnote() if footnote else ""
    canvas.finish(x, y, handles, note, slant=axis.by != "calendar")

    drawn = [artist for artist in ax.get_children() if artist not in others]
    own_figure = canvas.height is not None
    setattr(ax, _MEMORY, _Drawing(layers, naming.given, footnote, drawn, own_figure, position))
    return ax


class _Painter:
    def __init__(self, ax: Axes, axis: LevelAxis, layers: Sequence[Layer], naming: Naming) -> None:
        self._ax, self._axis, self._layers, self._naming = ax, axis, layers, naming
        self._intervals = Intervals(ax, upright=axis.upright)
        self._alone = len(layers) == 1
        self._names = _names(layers, naming)
        self._estimands = list(dict.fromkeys(name for each in layers for name in each.estimands))
        self._series: list[Any] = []
        self._keys: dict[str, Any] = {}  # the legend's other entries, once each

    def paint(self) -> list[Any]:
        """Draw all layers, and give the legend's entries."""
        counts = [0 if each.band and self._alone else len(each.estimands) for each in self._layers]
        dodge, done = self._axis.dodge(sum(counts) or 1), 0
        for number, color in enumerate(_colors(self._layers)):
            layer = self._layers[number]
            offsets = dodge * (done + np.arange(counts[number]) - (sum(counts) - 1) / 2)
            done += counts[number]
            if not counts[number]:
                offsets = np.zeros(len(layer.estimands))
            reference = self._axis.places(layer.breakdown.reference) + offsets.mean()
            for rank, offset in enumerate(offsets):
                ink = style.GREY if rank and self._alone else color
                self._paint_series(number, rank, offset, reference, ink)
            self._explain(number, reference, color)
        if any(self._names) and len(self._estimands) == 1:
            self._key(f"Points show {_LABELS[self._estimands[0]]}", linestyle="none")
        return [*self._series, *self._keys.values(), *self._intervals.finish()]

    def _paint_series(
        self, number: int, rank: int, offset: float, reference: FloatArray, ink: Any
    ) -> None:
        layer, ax = self._layers[number], self._ax
        name, apart = layer.estimands[rank], layer.apart
        at, (values, low, high) = self._axis.places(layer.levels) + offset, layer.numbers(name)
        marker = _MARKERS[name]
        if not self._alone and len(self._estimands) == 1:
            marker = _MARKERS_OF_LAYERS[number % len(_MARKERS_OF_LAYERS)]
        label = [style.literal(self._names[number], 40, most=4)] if self._names[number] else []
        if not label or len(self._estimands) > 1:
            label.append(_LABELS[name])
        look: dict[str, Any] = {
            "markersize": 5 if sum(len(each.levels) for each in self._layers) < 30 else 3.5,
            "markerfacecolor": "white" if rank else ink,
            "linestyle": "none",
            "color": ink,
            "zorder": 4 - rank / 2,
        }
        points = np.array([at, values] if self._axis.upright else [values, at])
        self._series += ax.plot(*points[:, ~apart], marker=marker, label=", ".join(label), **look)
        if apart.any():
            ax.plot(*points[:, apart], marker="P", **look | {"markersize": 7})
        self._intervals.keep_in_view(values)
        if layer.result.only_intervals:  # their growth is what the figure is there to show
            self._intervals.keep_in_view(np.append(low, high))

        # A band leaves out leads that have their own baseline, or it would show a false kink.
        joined = ~apart & layer.band
        if layer.band:
            line = _through(reference, at[joined], values[joined])
            ax.plot(*line, linestyle=("-", "--", "-.", ":")[rank], linewidth=1, color=ink)
        if layer.alpha is None or (layer.band and rank):
            return
        width = 0.9 if rank else 1.4
        self._intervals.draw(at, low, high, layer.doubted(name), ink, width, in_band=joined)
        if layer.band:
            ends = drawable(low[joined], high[joined])
            periods, lower, upper = _through(reference, at[joined], *ends)
            ax.fill_between(periods, lower, upper, **style.shade(ink))
            if not self._alone:  # one band can hide another, but not its edges
                ax.plot(periods, np.transpose([lower, upper]), linewidth=0.5, color=ink, zorder=1)

    def _explain(self, number: int, reference: FloatArray, color: Any) -> None:
        """Mark a layer's reference periods, and note what the legend must say of it."""
        layer = self._layers[number]
        if len(reference):
            mark: dict[str, Any] = {"marker": "x", "linestyle": "none"}
            ink, label = "black" if self._alone else color, "Reference period"
            self._ax.plot(reference, 0 * reference, color=ink, zorder=5, label=label, **mark)
            self._key(label, color="black", **mark)
        ink = color if self._alone else "black"
        if layer.apart.any():
            self._key("Leads, from a separate regression", marker="P", color=ink, linestyle="none")
        if layer.alpha is not None:
            label = style.interval_label(layer.alpha, layer.joint)
            if len({(each.alpha, each.joint) for each in self._layers}) > 1:
                label, ink = f"{label}: {style.literal(self._names[number])}", color
            self._key(label, color=ink)
            if layer.band:
                self._keys[label] = Patch(label=label, **style.shade(ink))
        if layer.remark:
            remark = layer.remark if self._alone else f"{layer.remark} ({self._names[number]})"
            self._key(style.literal(remark), linestyle="none")

    def _key(self, label: str, **look: Any) -> None:
        self._keys[label] = Line2D([], [], label=label, **look)

    def footnote(self) -> str:
        notes = [
            style.note(
                each.result,
                self._naming,
                each.alpha is not None,
                any(each.doubted(name).any() for name in each.estimands),
            )
            for each in self._layers
        ]
        if len(set(notes)) == 1:
            return notes[0]
        return " ".join(f"{a}: {b}" for a, b in zip(self._names, notes, strict=True) if b)


def _names(layers: Sequence[Layer], naming: Naming) -> list[str]:
    """The layers' names in the legend. One with no label goes by its outcome, or by number."""
    if len(layers) == 1:
        return ["" if layers[0].label is None else str(layers[0].label)]
    defaults = [naming.outcome(each.result.facts) for each in layers]
    if None in defaults or len(set(defaults)) < len(layers):
        defaults = [f"({number})" for number in range(1, len(layers) + 1)]
    return [
        str(default if each.label is None else each.label)
        for each, default in zip(layers, defaults, strict=True)
    ]


def _colors(layers: Sequence[Layer]) -> list[Any]:
    taken = {to_hex(each.color) for each in layers if each.color is not None}
    free = cycle([color for color in style.PALETTE if color not in taken] or style.PALETTE)
    return [next(free) if each.color is None else each.color for each in layers]


def _through(reference: FloatArray, at: FloatArray, *series: FloatArray) -> list[FloatArray]:
    """The series with the reference periods' zeros in their places."""
    order = np.argsort(np.append(at, reference))
    zeros = np.zeros(len(reference))
    return [np.append(at, reference)[order], *(np.append(s, zeros)[order] for s in series)]
