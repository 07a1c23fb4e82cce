"""Several results on one axis."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.colors import is_color_like

from ate_pct.errors import AtePctError, counted
from ate_pct.plots import style
from ate_pct.plots.layers import Layer
from ate_pct.plots.levels import draw_layers
from ate_pct.plots.pretrends import PretrendIntervals, pretrend_layer
from ate_pct.tables.gather import is_result
from ate_pct.tables.names import Relabelling


def plot(
    results: Any,
    ax: Axes | None = None,
    *,
    estimands: str | Sequence[str] | None = None,
    alpha: float | None = 0.05,
    joint: bool = False,
    band: bool = False,
    colors: Sequence[Any] | None = None,
    labels: Relabelling | None = None,
    footnote: bool = False,
    **unknown: Any,
) -> Axes:
    """Draw several event studies or other aggregates side by side, and return the axes.

    Parameters
    ----------
    results
        A dict from the legend's labels to aggregates by one grouping, or a list of them. Results
        of `pretrend_sensitivity` go together in the same way.
    ax
        Where to draw. By default a new figure.
    estimands
        What to draw of each. By default rho_b.
    alpha, joint
        The intervals cover 1 - `alpha`, at each level or at all `joint`ly. None draws none.
    band
        Join the periods, and shade the intervals.
    colors
        One for each result.
    labels
        Names for outcomes, groupings and levels, as in `table`.
    footnote
        Say under the figure how the intervals were made, and which rows were dropped.

    Examples
    --------
    >>> import ate_pct as ap
    >>> formula = "log(sales) ~ staggered(cohort, year) | id + year"
    >>> result = ap.fit(formula, ap.datasets.rollout())
    >>> studies = {year: result.select(cohort=year).aggregate("event") for year in (2013, 2015)}
    >>> ap.plot(studies).get_xlabel()
    'Event time'
    """
    style.check_options(plot, unknown, alpha, None)
    labelled = _labelled(results)
    inks = [None] * len(labelled) if colors is None else _checked_colors(colors, len(labelled))
    layers = []
    for (label, result), color in zip(labelled, inks, strict=True):
        if not isinstance(result, PretrendIntervals):
            layers.append(Layer.of(result, estimands, alpha, joint, band, color, label))
        elif joint or band or alpha is None or estimands not in (None, "rho_b"):
            raise AtePctError(
                "A sensitivity analysis has one interval of rho_b for each M. Leave out "
                "estimands=, joint=, band= and alpha=None."
            )
        else:
            layers.append(pretrend_layer(result, alpha, color, label))
    return draw_layers(layers, ax, labels, footnote)


def _labelled(results: Any) -> list[tuple[str | None, Any]]:
    labelled: list[tuple[str | None, Any]]
    if isinstance(results, Mapping):
        labelled = [(str(label), result) for label, result in results.items()]
    else:
        listed = results if isinstance(results, list | tuple) else [results]
        labelled = [(None, result) for result in listed]
    if not labelled or not all(is_result(result) for _, result in labelled):
        raise AtePctError(
            "plot() takes this package's aggregates in a dict or a list, as in "
            'ap.plot({"All": result.aggregate("event"), "South": south.aggregate("event")}).'
        )
    return labelled


def _checked_colors(colors: Any, count: int) -> Sequence[Any]:
    listed = isinstance(colors, list | tuple)
    if not listed or len(colors) != count or not all(map(is_color_like, colors)):
        raise AtePctError(
            f"colors={colors!r} is not a list of {counted(count, 'colour')}, one for each result."
        )
    return colors
