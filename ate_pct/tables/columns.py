"""From results to a table with a column for each."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from ate_pct.description import Description, FitFacts
from ate_pct.errors import AtePctError
from ate_pct.tables.content import (
    COUNT,
    Entry,
    Heading,
    Number,
    Panel,
    Phrase,
    Row,
    Symbol,
    one_line,
)
from ate_pct.tables.gather import Gatherer, collection, is_result
from ate_pct.tables.models import headings


class ResultColumns:
    def __init__(self, gathered: Gatherer, results: Any) -> None:
        self._gathered = gathered
        heads, self._models = zip(*self._read(results, ()), strict=True)
        self.headings: tuple[Heading, ...] = headings(heads, below=True)
        for place, model in enumerate(self._models, 1):
            gathered.sources += [(Number(place), result) for result in model]

    def _read(
        self, results: Any, path: tuple[str, ...]
    ) -> Iterator[tuple[tuple[str, ...], list[Description]]]:
        results = collection(results)
        named = isinstance(results, Mapping)
        for label, item in results.items() if isinstance(results, Mapping) else enumerate(results):
            items, heads = collection(item), (*path, one_line(label)) if named else path
            if isinstance(items, Mapping) or not all(map(is_result, items)):
                yield from self._read(items, heads)
                continue
            model = self._gathered.describe(items)
            outcome = self._gathered.names.outcome(model[0].facts)
            yield (*heads, outcome) if outcome and not named else heads, model

    def panels(self, estimands: Sequence[str]) -> list[Panel]:
        """The overall estimates, then a panel for each grouping and estimand."""
        gathered = self._gathered
        # Rows are matched by their levels as the results print them, whatever they are called here.
        found: dict[tuple[str | None, str] | None, dict[str, Row]] = {None: {}}
        titles: dict[tuple[str | None, str] | None, Phrase] = {None: ()}
        order: dict[tuple[Any, str], Any] = {}
        for column, model in zip(self.headings, self._models, strict=True):
            for result, row in ((each, e) for each in model for e in gathered.shown(each)):
                if row.estimand not in estimands:
                    continue
                symbol, at = Symbol(row.estimand), result.breakdown
                key = at and (at.by, row.estimand)
                name, label = (
                    (row.label, gathered.level(result, row)) if at else (symbol, (symbol,))
                )
                entries = found.setdefault(key, {}).setdefault(name, Row(label, {})).entries
                if column.key in entries:
                    raise AtePctError(
                        f"Column {int(column.key) + 1} would hold {row.estimand} twice. A list "
                        "inside the table's list or dict is one column: give each model its own."
                    )
                assert isinstance(entries, dict)
                entries[column.key] = gathered.entry(result, row)
                if at is None:
                    order[key, name] = estimands.index(name)
                    continue
                by = at.by and gathered.names.grouping(result.facts, at.by)
                titles[key] = (symbol, " by ", one_line(by or "correlation"))
                order[key, name] = row.level if not at.by or result.facts.is_time(at.by) else 0
        groupings = [key and key[0] for key in found]
        keys = sorted(
            filter(None, found), key=lambda k: (groupings.index(k[0]), estimands.index(k[1]))
        )
        return [
            Panel(titles[key], _in_order(found[key], [order[key, name] for name in found[key]]))
            for key in (None, *keys)
            if found[key]
        ]

    def footer(self, nobs: bool) -> tuple[Row, ...]:
        names, rows = self._gathered.names, dict[Phrase, dict[str, Entry]]()
        facts = {c.key: m[0].facts for c, m in zip(self.headings, self._models, strict=True)}
        effects: dict[str, FitFacts] = {}
        for each in facts.values():
            effects |= {name: each for name in each.fixed_effects if name not in effects}
        for name, source in effects.items():
            label: Phrase = (one_line(f"Fixed effects: {names.column(source, name)}"),)
            if label in rows:  # two columns of the data with one label
                label = (f"{label[0]} ({one_line(name)})",)
            rows[label] = {
                key: Entry("Yes" if name in each.fixed_effects else "No")
                for key, each in facts.items()
                if each.formula or each.fixed_effects  # of others' models, we may not know
            }
        for key, each in facts.items():
            for name, count in each.clusters.items():
                label = (one_line(f"Clusters: {names.column(each, name)}"),)
                rows.setdefault(label, {})[key] = Entry(int(count))
        for key, model in zip(facts, self._models, strict=True):
            if nobs and (size := facts[key].nobs) and all(r.facts.nobs == size for r in model):
                rows.setdefault(COUNT.lines[0], {})[key] = Entry(int(size))
        return tuple(Row(label, entries) for label, entries in rows.items())


def _in_order(rows: Mapping[str, Row], places: list[Any]) -> tuple[Row, ...]:
    try:
        ranked = sorted(zip(places, rows.values(), strict=True), key=lambda pair: pair[0])
    except TypeError:  # such as dates in one model and years in another
        return tuple(rows.values())
    return tuple(row for _, row in ranked)
