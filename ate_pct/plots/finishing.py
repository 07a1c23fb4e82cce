"""Labels, legend and note, measured so that none is clipped and none covers the data."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.legend import Legend
from matplotlib.text import Text
from matplotlib.ticker import FixedLocator
from matplotlib.transforms import Bbox, ScaledTranslation

from ate_pct.errors import AtePctError
from ate_pct.plots.style import literal

WIDTH = 6.5  # inches of text on a page
PLOT_HEIGHT = 3.1
_TALLEST = 200  # inches; an image has at most 65,536 pixels a side
_SMALLEST_POINTS = 6


@dataclass(frozen=True)
class Canvas:
    ax: Axes
    height: float | None  # of the axes, in inches, if the figure is ours to resize

    @classmethod
    def of(cls, ax: Axes | None, height: float = PLOT_HEIGHT, resize: bool = False) -> Canvas:
        """A new figure takes its size from `height`, and so does that of `ax` with `resize`."""
        height, ours = min(height, _TALLEST), ax is None or resize
        if ax is None:
            import matplotlib.pyplot as plt

            _, ax = plt.subplots(figsize=(WIDTH, height + 1), layout="constrained")
        if not isinstance(ax, Axes):
            raise AtePctError(
                f"ax= takes one matplotlib Axes, not a {type(ax).__name__}. Give other options by "
                "name, as in plot(kind='cells')."
            )
        ax.spines[["top", "right"]].set_visible(False)
        return cls(ax, height if ours else None)

    def finish(
        self,
        x: str,
        y: str,
        handles: Sequence[Any],
        note: str = "",
        beside: Sequence[Axes] = (),
        slant: bool = False,
    ) -> Axes:
        """`x` and `y` title the axes. Crowded labels under them may `slant`."""
        ax = self.ax
        ax.set(xlabel="", ylabel="")
        if old := ax.get_legend():
            old.remove()
        self._settle()
        _wrap(ax.yaxis.label, y, ax.bbox.height * (0.95 if self.height else 0.75), vertical=True)
        self._settle()
        _wrap(ax.xaxis.label, x, ax.bbox.width)
        _uncrowd_columns(ax, slant)
        below: list[Legend | Text] = [_legend(ax, handles)]
        if note:
            look: dict[str, Any] = {"textcoords": "offset points", "ha": "center", "va": "top"}
            text = ax.annotate("", (0.5, 0), (0, -4), below[0], fontsize="x-small", **look)
            _wrap(text, note, ax.bbox.width, most=math.inf)
            below.append(text)
        if self._figure.get_layout_engine() is None:
            _make_room([ax, *beside], below)
        self._settle()
        _uncrowd_rows(ax)
        return ax

    @property
    def _figure(self) -> Any:
        return self.ax.figure.figure  # the whole, where the axes are in a subfigure

    def _settle(self) -> None:
        """Lay the figure out. Ours grows around axes of the height that was asked for."""
        figure = self._figure
        if self.height is not None:
            around = max(_outside(each) for each in figure.axes)
            figure.set_figheight(self.height + around / figure.dpi + 0.1)
        if engine := figure.get_layout_engine():
            engine.execute(figure)


def _outside(ax: Axes) -> float:
    """The pixels of text under the axes."""
    legend, texts = ax.get_legend(), ax.texts
    boxes = [ax.xaxis.get_tightbbox(), *(t.get_window_extent() for t in [legend, *texts] if t)]
    return max(0, *(ax.bbox.y0 - box.y0 for box in boxes if box))


def _wrap(label: Text, text: str, pixels: float, vertical: bool = False, most: float = 6) -> None:
    """On as few lines as fit. A text that needs more than the `most` loses its middle."""
    letters = max(len(text), 1)
    while True:
        label.set_text(literal(text, letters, most))
        box = label.get_window_extent()
        length = box.height if vertical else box.width
        if length <= pixels or letters <= 8:
            return
        letters = max(8, min(letters - 1, int(letters * pixels / length)))


def _pitch(axis: Axis) -> tuple[float, list[Text]]:
    """The least distance between ticks that we have set, in pixels, and their labels."""
    places = axis.get_majorticklocs()
    if not isinstance(axis.get_major_locator(), FixedLocator) or len(places) < 2:
        return math.inf, []
    pixels = axis.axes.transData.transform(np.column_stack([places, places]))
    along = pixels[:, int(axis is axis.axes.yaxis)]
    return float(np.abs(np.diff(along)).min()), axis.get_ticklabels()


def _thin(axis: Axis, labels: list[Text], crowding: float) -> None:
    if (step := math.ceil(crowding)) > 1:
        axis.set_ticks(axis.get_majorticklocs()[::step], [t.get_text() for t in labels[::step]])


def _uncrowd_columns(ax: Axes, slant: bool) -> None:
    pitch, labels = _pitch(ax.xaxis)
    boxes = [label.get_window_extent() for label in labels]
    needed = max((box.width for box in boxes), default=0) + ax.figure.dpi / 16
    if slant and needed > pitch:
        for label in labels:
            label.set(rotation=45, ha="right", rotation_mode="anchor")
        needed = 1.45 * max(box.height for box in boxes)
    _thin(ax.xaxis, labels, needed / pitch)


def _uncrowd_rows(ax: Axes) -> None:
    pitch, labels = _pitch(ax.yaxis)
    crowding = max((label.get_window_extent().height for label in labels), default=0) / pitch
    if crowding > 1:
        points = float(labels[0].get_fontsize())
        smaller = min(points, max(_SMALLEST_POINTS, 0.9 * points / crowding))
        ax.tick_params(axis="y", labelsize=smaller)
        _thin(ax.yaxis, labels, max(t.get_window_extent().height for t in labels) / pitch)


def _legend(ax: Axes, handles: Sequence[Any]) -> Legend:
    """Framed, under the axis title, in as few rows as the width allows."""
    drop = _outside(ax) / ax.figure.dpi + 0.04
    under = ax.transAxes + ScaledTranslation(0, -drop, ax.figure.dpi_scale_trans)
    for rows in range(1, len(handles) + 1):
        legend = ax.legend(
            handles=handles,
            ncols=math.ceil(len(handles) / rows),
            loc="upper center",
            bbox_to_anchor=(0.5, 0),
            bbox_transform=under,
            fontsize="small",
            frameon=True,
            framealpha=1,
            columnspacing=1.2,
            handletextpad=0.5,
        )
        if legend.get_window_extent().width <= ax.bbox.width:
            break
    return legend


def _make_room(axes: Sequence[Axes], below: Sequence[Legend | Text]) -> None:
    """With no layout engine, the axes give up the room, as they do to a colour bar."""
    boxes = [each.get_window_extent() for each in below]
    share = min(0.6, (Bbox.union(boxes).height + axes[0].figure.dpi / 8) / axes[0].bbox.height)
    for ax in axes:
        box = ax.get_position()
        ax.set_position((box.x0, box.y0 + share * box.height, box.width, (1 - share) * box.height))
        ax.set_in_layout(True)  # so that a later tight_layout() still sees it
