"""From results to the panels of a table with a row for each."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import groupby
from typing import Any

from ate_pct.description import Describable, Description, Estimate
from ate_pct.errors import AtePctError
from ate_pct.tables.content import COUNT, Entry, Number, Panel, Phrase, Row, one_line, stars_for
from ate_pct.tables.names import Naming
from ate_pct.tables.reported import each_with_rho_c, has_intervals


@dataclass
class Gatherer:
    """Reads results into rows, and remembers which it has read, for the notes."""

    stars: bool
    alpha: float | None
    joint: bool
    leads: bool
    names: Naming
    sources: list[tuple[str, Description]] = field(default_factory=list)

    def describe(self, results: Sequence[Describable]) -> list[Description]:
        """Describe results that share their rows, or a column."""
        return each_with_rho_c([each.describe(self.alpha or 0.05, self.joint) for each in results])

    def shown(self, result: Description) -> list[Estimate]:
        return [e for e in result.estimates if self.leads or not result.by_event or e.level >= 0]

    def entry(self, result: Description, row: Estimate) -> Entry:
        spread = (row.low, row.high) if self.alpha else (row.se,)
        return Entry(
            "" if result.only_intervals else 100.0 * row.value,
            tuple(100.0 * end for end in spread) if has_intervals(result) else (),
            stars_for(row.pvalue) if self.stars else "",
            bool(row.too_short),
        )

    def level(self, result: Description, row: Estimate) -> Phrase:
        if result.only_intervals:
            return ("M = ", Number(row.label))
        at = result.breakdown
        name = partial(self.names.level, result.facts, at.by if at else None)
        if at is None or at.versus is None:
            return (name(row.label),)
        return (name(row.label.removesuffix(f" vs {at.versus}")), " vs ", name(at.versus))

    def named(self, results: Mapping[Any, Any]) -> list[tuple[str, Any]]:
        """The items under their keys. Several outcomes go by their labels, if they have any."""
        if not is_family(results):
            return [(one_line(key), item) for key, item in results.items()]
        return [(self.names.heading(item.describe()), item) for item in results.values()]

    def panels(self, results: Any, title: str = "") -> list[Panel]:
        """Neighbouring single rows share a panel, which takes the `title`."""
        panels: list[Panel] = []
        for titled, run in groupby(self._panels(results, title), lambda panel: bool(panel.title)):
            found = list(run)
            rows = tuple(row for panel in found for row in panel.rows)
            panels += found if titled else [Panel((title,) if title else (), rows)]
        return panels

    def _panels(self, results: Any, parent: str) -> Iterator[Panel]:
        for label, item, side_by_side in self._labelled(results):
            path = ": ".join(filter(None, [parent, label]))
            if not side_by_side:
                yield from self.panels(item, path)
                continue
            self.sources += [(path, each) for each in side_by_side]
            rows = self._merged_rows(side_by_side)
            if side_by_side[0].breakdown:
                yield Panel((path,) if path else (), rows)
            else:
                yield Panel((), (replace(rows[0], label=(label,)),))

    def _labelled(self, results: Any) -> list[tuple[str, Any, list[Description]]]:
        results = collection(results)
        if isinstance(results, Mapping):
            return [(label, item, self._side_by_side(item)) for label, item in self.named(results)]
        found = list(map(self._side_by_side, results))
        labels = [self.names.heading(each[0]) if each else "" for each in found]
        numbered = [
            f"({place}) {label}" if label and labels.count(label) > 1 else label
            for place, label in enumerate(labels, 1)
        ]
        return list(zip(numbered, results, found, strict=True))

    def _side_by_side(self, item: Any) -> list[Description]:
        """A result, or a list of results with the same levels and no estimand in common."""
        items = item if isinstance(item, list | tuple) else [item]
        if not all(map(is_result, items)):
            return []
        found = self.describe(items)
        names = [name for each in found for name in each.estimands]
        levels = {each.breakdown and each.breakdown.labels for each in found}
        return found if len(levels) == 1 and len(names) == len(set(names)) else []

    def _merged_rows(self, results: Sequence[Description]) -> tuple[Row, ...]:
        sizes = {result.facts.nobs for result in results}
        nobs = sizes.pop() if len(sizes) == 1 and not results[0].breakdown else None
        count = {} if nobs is None else {COUNT.key: Entry(int(nobs))}
        entries: dict[Any, dict[str, Entry]] = {}
        labels: dict[Any, Phrase] = {}
        for result in results:
            for row in self.shown(result):
                entries.setdefault(row.level, dict(count))[row.estimand] = self.entry(result, row)
                labels.setdefault(row.level, self.level(result, row))
        return tuple(Row(labels[level], entries[level]) for level in entries)


def alpha_of_intervals(results: Any) -> float | None:
    """That of a result which has only intervals, since the whole table must then show them."""
    if is_result(results):
        return getattr(results, "alpha", None)
    items = results.values() if isinstance(results, Mapping) else collection(results)
    return next(filter(None, map(alpha_of_intervals, items)), None)


def collection(results: Any) -> Mapping[Any, Any] | Sequence[Any]:
    if is_result(results):
        return [results]
    if not isinstance(results, Mapping | list | tuple):
        raise AtePctError(
            "A table takes this package's results, in dicts or lists, not a "
            f"{type(results).__name__}. To put a regression beside a result, use "
            "maketables.ETable."
        )
    if not results:
        raise AtePctError("A table, and each panel in it, needs at least one result.")
    return results


def is_family(item: object) -> bool:
    """Whether it is the `Results` of several outcomes."""
    return isinstance(item, Mapping) and hasattr(item, "pvalue")


def is_result(item: object) -> bool:
    # A DataFrame has a describe() too.
    return isinstance(item, Describable) and type(item).__module__.startswith("ate_pct.")
