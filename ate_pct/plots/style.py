"""What the figures share. Series differ in shape and lightness, so they survive greyscale."""

from __future__ import annotations

import inspect
import math
import textwrap
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import is_color_like, to_hex, to_rgb
from matplotlib.ticker import MaxNLocator

from ate_pct.description import Description, interval_names
from ate_pct.errors import AtePctError, did_you_mean
from ate_pct.tables.content import DAGGER, Number, one_line
from ate_pct.tables.names import Naming, Relabelling, selection
from ate_pct.tables.notes import borrowing, dropped_rows, small_sample_method
from ate_pct.tables.tex_text import escape

INK = "#17406d"
GREY = "#808080"
# For results side by side. Neighbours differ in lightness, and none pairs red with green.
PALETTE = (INK, "#d9822b", "#3a9bb5", "#7b3f8c", "#8a8a2b", "#000000")


def check_options(
    plot: Callable[..., Axes], unknown: Mapping[str, Any], alpha: float | None, color: Any
) -> None:
    parameters = inspect.signature(plot).parameters.values()
    known = [each.name for each in parameters if each.kind is each.KEYWORD_ONLY]
    for name in unknown:
        raise AtePctError(
            f"{name}= is not an option of this figure.{did_you_mean(name, known)} Its options are "
            f"{', '.join(known)}. Set titles and limits on the axes that it returns."
        )
    if alpha is not None:
        interval_names(alpha)
    if color is not None and not is_color_like(color):
        raise AtePctError(f"color={color!r} is not a colour. Give one such as 'black'.")


def naming(labels: Relabelling | None, *results: Description) -> Naming:
    names = Naming(labels)
    names.check(results)
    return names


def note(result: Description, names: Naming, intervals: bool, doubted: bool) -> str:
    """What a reader must know of the estimates and the intervals drawn."""
    facts = result.facts
    remarks = [selection(facts)] if facts.selection else []
    if result.only_intervals:
        remarks.append(result.assumption)
    if result.no_interval:
        remarks.append(f"No intervals are drawn. {result.no_interval.removesuffix('.')}")
    elif intervals and facts.small_sample:
        remarks += [small_sample_method(facts), *borrowing(facts, names)]
    remarks += dropped_rows(facts)
    sentences = [f"{remark}." for remark in remarks]
    if doubted:
        sentences.append(f"{DAGGER} {result.doubt}")
    return " ".join(sentences)


def literal(text: object, width: int = 200, most: float = math.inf) -> str:
    """Wrapped text that matplotlib draws as it stands, never as mathematics."""
    lines = textwrap.wrap(text.typeset() if isinstance(text, Number) else one_line(text), width)
    if len(lines) > most:
        lines[int(most) - 3 : -2] = ["..."]
    if matplotlib.rcParams["text.usetex"]:
        return "\n".join(map(escape, lines))
    return "\n".join(lines).replace("$", r"\$")


def row_labels(texts: Iterable[str], inches: float) -> tuple[list[str], float]:
    """The labels wrapped, and the height of axes in which a row of one line has these `inches`."""
    labels = [literal(text, 32, most=6) for text in texts]
    extra = max(label.count("\n") for label in labels)
    return labels, max(1.6, len(labels) * max(inches, 0.22 + 0.15 * extra))


def percent_axis(axis: Axis) -> None:
    axis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10]))
    axis.set_major_formatter(lambda value, _: literal(Number(f"{round(100 * value, 10) + 0:.8g}%")))


def interval_label(alpha: float, joint: bool = False) -> str:
    return literal(f"{100 - 100 * alpha:.10g}% {'uniform' if joint else 'pointwise'} intervals")


def shade(color: Any) -> dict[str, Any]:
    """A band's look: a tint behind everything, since EPS has no transparency."""
    red, green, blue = (0.8 + 0.2 * part for part in to_rgb(color))
    return {"color": to_hex((red, green, blue)), "linewidth": 0, "zorder": 0}
