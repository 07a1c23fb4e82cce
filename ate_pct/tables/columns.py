"""From results to a table with a column for each."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from ate_pct.description import Breakdown, Description
from ate_pct.errors import AtePctError
from ate_pct.tables.content import (
    Panel,
    Phrase,
    Row,
    Symbol,
    one_line,
)
from ate_pct.tables.gather import Gatherer, collection, is_family, is_result
from ate_pct.tables.models import headings
from ate_pct.tables.notes import in_a_sentence


class _Column(NamedTuple):
    heads: tuple[str, ...]
    results: list[Description]
    family: Any = None  # the `Results` that holds its outcome, if any


class _PanelKey(NamedTuple):
    grouping: tuple[str | None, ...]  # empty for the overall estimates
    estimand: str


class ResultColumns:
    def __init__(self, gathered: Gatherer, results: Any) -> None:
        self._gathered = gathered
        self._columns = list(self._read(results, ()))
        self.models = [column.results for column in self._columns]
        self.headings = headings([column.heads for column in self._columns], below=True)
        for place, model in enumerate(self.models, 1):
            gathered.sources += [(str(place), result) for result in model]

    def _read(self, results: Any, path: tuple[str, ...]) -> Iterator[_Column]:
        results, gathered = collection(results), self._gathered
        labelled: Sequence[tuple[str | None, Any]] = (
            gathered.named(results)
            if isinstance(results, Mapping)
            else [(None, item) for item in results]
        )
        for label, item in labelled:
            items, heads = collection(item), path if label is None else (*path, label)
            if isinstance(items, Mapping) or not all(map(is_result, items)):
                yield from self._read(items, heads)
                continue
            model = gathered.describe(items)
            if label is None and (outcome := gathered.names.outcome(model[0].facts)):
                heads = (*heads, outcome)
            yield _Column(heads, model, results if is_family(results) else None)

    def adjusted_pvalues(self, adjust: str) -> list[float | None]:
        """Each column's, among the outcomes that were fitted with it."""
        found: list[float | None] = []
        while len(found) < len(self._columns):
            family = self._columns[len(found)].family
            found += [None] if family is None else family.pvalue(adjust).tolist()
        return found

    def panels(self, estimands: Sequence[str]) -> list[Panel]:
        """The overall estimates, then a panel for each grouping and estimand."""
        gathered = self._gathered
        # Rows are matched by their levels as the results print them, whatever they are called here.
        found: dict[_PanelKey, dict[str, Row]] = {}
        titles: dict[_PanelKey, Phrase] = {}
        order: dict[tuple[_PanelKey, str], Any] = {}
        for column, model in zip(self.headings, self.models, strict=True):
            for result, row in ((each, e) for each in model for e in gathered.shown(each)):
                if row.estimand not in estimands:
                    continue
                if (at := result.breakdown) is None:
                    key, name = _PanelKey((), ""), row.estimand
                    label: Phrase = (Symbol(name),)
                    order[key, name] = estimands.index(name)
                else:
                    key, title = self._panel(result, at, row.estimand)
                    titles.setdefault(key, title)
                    name, label = row.label, gathered.level(result, row)
                    is_ordered = not at.by or result.facts.is_time(at.by) or result.only_intervals
                    order[key, name] = row.level if is_ordered else 0
                entries = found.setdefault(key, {}).setdefault(name, Row(label, {})).entries
                if column.key in entries:
                    raise AtePctError(
                        f"Column {int(column.key) + 1} would hold {row.estimand} twice. A list "
                        "inside the table's list or dict is one column: give each model its own."
                    )
                assert isinstance(entries, dict)
                entries[column.key] = gathered.entry(result, row)
        groupings, names = [(), *(key.grouping for key in found)], ["", *estimands]
        keys = sorted(found, key=lambda k: (groupings.index(k.grouping), names.index(k.estimand)))
        return [
            Panel(titles.get(key, ()), _in_order(found[key], [order[key, n] for n in found[key]]))
            for key in keys
        ]

    def _panel(self, result: Description, at: Breakdown, estimand: str) -> tuple[_PanelKey, Phrase]:
        """The panel that holds this estimand at these levels, and its title."""
        symbol, names = Symbol(estimand), self._gathered.names
        if result.only_intervals:
            title: Phrase = (symbol, ": ", in_a_sentence(names.heading(result)))
            return _PanelKey((at.by, result.heading), estimand), title
        by = one_line(names.grouping(result.facts, at.by) if at.by else "correlation")
        if at.versus is not None:
            return _PanelKey((at.by, "vs"), estimand), ("Differences in ", symbol, " by ", by)
        return _PanelKey((at.by,), estimand), (symbol, " by ", by)


def _in_order(rows: Mapping[str, Row], places: list[Any]) -> tuple[Row, ...]:
    try:
        ranked = sorted(zip(places, rows.values(), strict=True), key=lambda pair: pair[0])
    except TypeError:  # such as dates in one model and years in another
        return tuple(rows.values())
    return tuple(row for _, row in ranked)
