"""A column per model, from plain numbers."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from ate_pct.errors import AtePctError
from ate_pct.tables.content import Content, Entry, Heading, Panel, Phrase, Row, one_line
from ate_pct.tables.document import Table


@dataclass(frozen=True)
class ModelColumn:
    heads: Sequence[str]  # lines, top to bottom
    entries: Mapping[str, Entry]  # by the rows' names
    statistics: Mapping[str, float | str] = field(default_factory=dict)


def model_table(
    models: Sequence[ModelColumn],
    *,
    rows: Sequence[str] | Mapping[str, Sequence[str]] | None = None,
    labels: Mapping[str, str | Phrase] | None = None,
    title: str = "",
    notes: Sequence[str] = (),
    digits: int = 3,
    spread_names: Sequence[str] = ("se",),
    brackets: str = "()",
    numbered: bool = True,
    stacked: bool = True,
) -> Table:
    """`rows` are names in order, or those of each panel by its title; by default, all."""
    if rows is None:
        rows = list(dict.fromkeys(name for model in models for name in model.entries))
    panels = {key: n for key, n in (rows if isinstance(rows, Mapping) else {"": rows}).items() if n}
    if not models or not panels:
        raise AtePctError("A table needs at least one model and one row.")
    sizes = {len(entry.spread) for model in models for entry in model.entries.values()} - {0}
    if sizes - {len(spread_names)}:
        raise AtePctError("Each spread must have one number for each of spread_names.")

    def row(name: str, cells: Sequence[Mapping[str, Entry]]) -> Row:
        label = (labels or {}).get(name, name)
        entries = {str(place): each[name] for place, each in enumerate(cells) if name in each}
        return Row((one_line(label),) if isinstance(label, str) else label, entries)

    estimates = [model.entries for model in models]
    statistics = [{name: Entry(x) for name, x in model.statistics.items()} for model in models]
    names = dict.fromkeys(name for each in statistics for name in each)
    return Table(
        Content(
            one_line(title),
            headings([model.heads for model in models], numbered),
            tuple(
                Panel((one_line(key),) if key else (), tuple(row(name, estimates) for name in each))
                for key, each in panels.items()
            ),
            tuple((one_line(note),) for note in notes if note),
            digits,
            tuple(spread_names) if sizes else (),
            tuple(row(name, statistics) for name in names),
            stacked,
            times_100=False,
            brackets=brackets,
        )
    )


def headings(
    heads: Sequence[Sequence[str]], numbered: bool = True, below: bool = False
) -> tuple[Heading, ...]:
    """A column's key is its place, from 0. Its number stands above its head, or `below`."""
    depth = max(map(len, heads))
    found = []
    for place, lines in enumerate(heads):
        stack = [*[""] * (depth - len(lines)), *lines]
        if numbered:
            stack.insert(depth if below else 0, f"({place + 1})")
        found.append(Heading(str(place), tuple((one_line(line),) for line in stack)))
    return tuple(found)
