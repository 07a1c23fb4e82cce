"""One result's part in a figure by level, and the axis that several of them share."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, ScalarFormatter
from pandas.api.types import is_list_like

from ate_pct.arrays import BoolArray, FloatArray
from ate_pct.description import Breakdown, Describable, Description
from ate_pct.errors import AtePctError, check_choice, listing
from ate_pct.plots import style
from ate_pct.tables.content import DAGGER
from ate_pct.tables.names import Naming
from ate_pct.tables.reported import with_rho_c

_MOST_ROW_LABELS = 200  # each takes milliseconds to lay out, and room on the page
_MOST_TICKS = 14  # of periods that each get a label

Level = tuple[Any, str]  # its value, and how it is printed


@dataclass(frozen=True)
class Layer:
    result: Description
    estimands: tuple[str, ...]
    alpha: float | None  # None draws no intervals
    joint: bool = False
    band: bool = False
    color: Any = None  # None takes the next of the palette
    label: str | None = None
    remark: str = ""  # for the legend

    @classmethod
    def of(
        cls,
        aggregate: Describable,
        estimands: Any,
        alpha: float | None,
        joint: bool,
        band: bool,
        color: Any,
        label: str | None,
    ) -> Layer:
        result = with_rho_c(aggregate.describe(alpha or 0.05, joint))
        if result.breakdown is None or result.breakdown.by is None:
            raise AtePctError(
                "This figure shows effects by level, and this result has none. Aggregate it "
                'first, as in result.aggregate("event").'
            )
        if estimands is None:
            estimands = "rho_b" if "rho_b" in result.estimands else result.estimands[-1]
        names = tuple(dict.fromkeys(estimands)) if is_list_like(estimands) else (estimands,)
        for name in names or [None]:
            check_choice("estimands", name, result.estimands)
        if band and not result.facts.is_time(result.breakdown.by):
            raise AtePctError("band= joins periods, and subgroups have no order. Leave it out.")
        if joint and alpha is None:
            raise AtePctError("joint= widens the intervals, which alpha=None hides. Remove one.")
        return cls(result, names, None if result.no_interval else alpha, joint, band, color, label)

    @property
    def breakdown(self) -> Breakdown:
        assert self.result.breakdown is not None
        return self.result.breakdown

    @property
    def levels(self) -> list[Level]:
        return list(zip(self.breakdown.values, self.breakdown.labels, strict=True))

    @property
    def apart(self) -> BoolArray:
        """The levels that are leads from a separate regression, with a baseline of their own."""
        if not (separate := self.breakdown.separate_leads):
            return np.zeros(len(self.levels), bool)
        return self.breakdown.values.to_numpy() <= max(separate)

    def numbers(self, estimand: str) -> FloatArray:
        """The estimates, the lower ends and the upper ends."""
        rows = [row for row in self.result.estimates if row.estimand == estimand]
        return np.array([(row.value, row.low, row.high) for row in rows]).T

    def doubted(self, estimand: str) -> BoolArray:
        short = [row.too_short for row in self.result.estimates if row.estimand == estimand]
        return np.array(short) & (self.alpha is not None)


class LevelAxis:
    """Every layer's levels. Periods and values of M run along x, and subgroups down y."""

    def __init__(self, layers: Sequence[Layer], naming: Naming) -> None:
        first = layers[0].result
        kinds = [(each.breakdown.by, _is_ordered(each)) for each in layers]
        if len(set(kinds)) > 1:
            raise AtePctError(
                f"One axis cannot show levels of {listing(repr(by) for by, _ in kinds)}. Draw "
                "results by the same grouping together, and others on axes of their own."
            )
        self.by, self.upright = str(kinds[0][0]), kinds[0][1]
        self._layers, self._is_event = layers, first.by_event
        self._levels = self._all_levels()
        self._texts = [naming.level(first.facts, self.by, text) for _, text in self._levels]
        self._to_scale = (
            self.upright
            and self.by != "cohort"
            and all(isinstance(v, int | np.integer) and str(v) == text for v, text in self._levels)
        )
        places = [value for value, _ in self._levels] if self._to_scale else range(len(self._texts))
        self._places = np.array(places, float)
        self._row_step = -(-len(places) // _MOST_ROW_LABELS)
        self.title = naming.grouping(first.facts, self.by)
        if first.facts.is_time(self.by) and self.by not in naming.given:
            self.title = self.title.capitalize()

    def _all_levels(self) -> list[Level]:
        found = [level for each in self._layers for level in each.levels]
        if not self.upright:
            return list({text: (value, text) for value, text in found}.values())
        found += [level for each in self._layers for level in each.breakdown.reference]
        try:
            return sorted(set(found))
        except TypeError:
            raise AtePctError(
                "One axis cannot show periods of different kinds, such as years and dates. Fit "
                "the models on the same time column."
            ) from None

    def places(self, levels: Sequence[Level]) -> FloatArray:
        by_text = dict(zip((text for _, text in self._levels), self._places, strict=True))
        return np.array([by_text[text] for _, text in levels], float)

    def dodge(self, series: int) -> float:
        """The distance between neighbouring series at one level."""
        if not self.upright:
            return min(0.22, 0.7 / series)
        pitch = np.diff(self._places).min() if len(self._places) > 1 else 1
        return float(pitch * min(0.22, 0.025 * len(self._places), 0.7 / series))

    def rows(self, series: int) -> tuple[list[str], float]:
        """The labels of subgroups, and the inches that they need."""
        doubted = {
            text
            for each in self._layers
            for name in each.estimands
            for (_, text), short in zip(each.levels, each.doubted(name), strict=True)
            if short
        }
        texts = (
            f"{shown} {DAGGER}" if text in doubted else shown
            for shown, (_, text) in zip(self._texts, self._levels, strict=True)
        )
        return style.row_labels(list(texts)[:: self._row_step], 0.14 + 0.11 * series)

    def draw(self, ax: Axes, series: int) -> None:
        places, texts = self._places, self._texts
        if not self.upright:
            ax.set_yticks(places[:: self._row_step], self.rows(series)[0], fontsize="small")
            ax.set_ylim(len(places) - 0.5, -0.5)
            return
        if self._to_scale and len(texts) > _MOST_TICKS and texts == [t for _, t in self._levels]:
            ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
            ax.xaxis.set_major_formatter(ScalarFormatter(useOffset=False))
            ax.ticklabel_format(axis="x", style="plain")
        else:
            ax.set_xticks(places, [style.literal(text, 16, most=4) for text in texts])
        ax.update_datalim([(places[0] - 0.3, 0), (places[-1] + 0.3, 0)])
        before = sum(self._is_event and value < 0 for value, _ in self._levels)
        if 0 < before < len(places):
            start = 0 if self._to_scale else places[before]
            ax.axvline(start - 0.5, color=style.GREY, linestyle=":", linewidth=1)


def _is_ordered(layer: Layer) -> bool:
    result = layer.result
    return result.only_intervals or result.facts.is_time(str(layer.breakdown.by))
