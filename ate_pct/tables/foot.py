"""The rows at the foot of a table with a column per model."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from pandas.api.types import is_list_like

from ate_pct.choices import ADJUSTMENTS, STATS
from ate_pct.description import FitFacts, GroupEffect
from ate_pct.errors import AtePctError, check_choice, counted, warn
from ate_pct.tables.columns import ResultColumns
from ate_pct.tables.content import COUNT, Entry, Phrase, Row, Written, one_line
from ate_pct.tables.differences import Differences
from ate_pct.tables.names import Naming

Cell = float | str | None  # None leaves it blank
Line = tuple[str, Sequence[Cell]]


class Foot:
    def __init__(self, columns: ResultColumns, names: Naming) -> None:
        self._columns, self._names = columns, names
        self._facts = [model[0].facts for model in columns.models]

    def rows(
        self, stats: Sequence[str], own: Any, differences: Differences, nobs: bool
    ) -> tuple[Row, ...]:
        for name in stats:
            check_choice("stats", name, tuple(STATS))
        lines = [
            *self._own(own),
            *(self._statistic(name) for name in dict.fromkeys(stats)),
            *self._group_effects(),
            *differences.items(),
            *self._clusters(),
        ]
        rows = [self._row((one_line(label),), cells) for label, cells in lines]
        if nobs and any(sizes := self._sizes()):
            rows.append(self._row(COUNT.lines[0], sizes))
        return tuple(rows)

    def _row(self, label: Phrase, cells: Sequence[Cell]) -> Row:
        pairs = zip(self._columns.headings, cells, strict=True)
        return Row(label, {column.key: Entry(cell) for column, cell in pairs if cell is not None})

    def _own(self, rows: Any) -> Iterator[Line]:
        if not isinstance(rows, Mapping):
            raise AtePctError("rows= takes a dict, such as {'Sample': ['All', 'South']}.")
        for label, cells in rows.items():
            if not is_list_like(cells) or isinstance(cells, Mapping | set | frozenset):
                raise AtePctError(
                    f"The row {label!r} is {cells!r}. Give a list: a text per column."
                )
            texts = [None if cell is None else one_line(cell) for cell in cells]
            if len(texts) != len(self._facts):
                raise AtePctError(
                    f"The row {label!r} has {counted(len(texts), 'text')}, and the table has "
                    f"{counted(len(self._facts), 'column')}. Give one for each; '' leaves a blank."
                )
            yield label, texts

    def _statistic(self, name: str) -> Line:
        if name in ADJUSTMENTS:
            cells = list(map(_pvalue, self._columns.adjusted_pvalues(name)))
        else:
            cells = [self._cell(name, place) for place in range(len(self._facts))]
        if all(cell is None for cell in cells):
            raise AtePctError(
                f"No column has the statistic {name!r}: it needs {STATS[name].needs}."
            )
        return STATS[name].label, cells

    def _cell(self, name: str, place: int) -> Cell:
        facts = self._facts[place]
        if name == "controls":
            return None if facts.controls is None else _yes(facts.controls or facts.covariates)
        if name == "untreated_mean":
            return _mean(facts.untreated_mean)
        try:
            return _pvalue(getattr(facts.tests, name)() if facts.tests else None)
        except AtePctError as error:
            # One model that cannot be tested should not cost the other columns their tests.
            warn(f"Column {place + 1} shows n/a for {name!r}. {error}")
            return "n/a"

    def _group_effects(self) -> Iterator[Line]:
        """A row for each effect that some column absorbs. Another may hold it in any way."""
        rows: dict[tuple[frozenset[str], str | None], tuple[GroupEffect, FitFacts]] = {}
        for facts in self._facts:
            for effect in _effects(facts):
                if effect.absorbed:
                    rows.setdefault((frozenset(effect.columns), effect.slope), (effect, facts))
        labels = set()
        for effect, source in sorted(rows.values(), key=lambda row: row[0].slope is not None):
            name = "^".join(effect.columns)
            groups = self._names.column(source, name)
            label = f"Fixed effects: {groups}"
            if effect.slope:
                label = f"Slopes: {self._names.column(source, effect.slope)} by {groups}"
            if label in labels:  # two columns of the data with one label
                label = f"{label} ({name})"
            labels.add(label)
            yield label, [_holds(facts, effect) for facts in self._facts]

    def _clusters(self) -> Iterator[Line]:
        sources = {name: facts for facts in self._facts for name in facts.clusters}
        for name, source in sources.items():
            counts = [facts.clusters.get(name) for facts in self._facts]
            yield f"Clusters: {self._names.column(source, name)}", counts

    def _sizes(self) -> list[Cell]:
        sizes = ({result.facts.nobs for result in model} for model in self._columns.models)
        return [each.pop() if len(each) == 1 else None for each in sizes]


def _effects(facts: FitFacts) -> Sequence[GroupEffect]:
    if facts.group_effects is not None:
        return facts.group_effects
    return [GroupEffect(tuple(name.split("^"))) for name in facts.fixed_effects]


def _holds(facts: FitFacts, effect: GroupEffect) -> Cell:
    held = any(each.spans(effect) for each in _effects(facts))
    # Another library's model may hold it among regressors of which we know nothing.
    return _yes(held) if held or facts.group_effects is not None else None


def _yes(holds: object) -> str:
    return "Yes" if holds else "No"


def _mean(value: float | None) -> Cell:
    """Write a mean with at least three significant digits, whatever the outcome's unit."""
    if value is None or not 1e-4 <= value < 1e12:
        return None if value is None else Written(value, f"{value:.3g}")
    decimals = max(0, 2 - math.floor(math.log10(value)))
    return Written(value, f"{value:,.{decimals}f}")


def _pvalue(value: float | None) -> Cell:
    return None if value is None or math.isnan(value) else Written(value, f"{value:.3f}")
