"""The printed summary, as text and as HTML."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Iterator
from dataclasses import replace
from html import escape

import pandas as pd

from ate_pct.description import Description
from ate_pct.tables.header import Header, header, level_lines
from ate_pct.tables.reported import has_intervals, with_rho_c

_WIDTH = 100
_LEAST_LABEL = 8
_MARK = "!"  # beside an interval that is too short


class Summary(str):
    """Text that shows as itself at the prompt, and as a table in a notebook."""

    _html: str

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html


def summarise(
    description: Description, index: pd.Index | None = None, *, brief: bool = False
) -> Summary:
    """`index` renames the rows. A `brief` one follows another summary of the same fit."""
    description = with_rho_c(description)
    table = _table(description)
    if index is not None:
        table = table.set_axis(index)
    opening = [description.second_opinion, _answer(description)]
    under = _under_the_table(description)
    if brief:
        facts, notes = level_lines(description), []
        at = description.breakdown
        if description.only_intervals or (at and at.versus is not None):
            under += description.reading  # these are not read as the first summary is
    else:
        opening.append(description.no_interval)
        under += description.reading
        said = " ".join([*opening, *under])
        facts = header(description)
        notes = [note for note in dict.fromkeys(description.notes) if note not in said]
    parts = (description.title, list(filter(None, opening)), facts, table, under, notes)
    summary = Summary(_text(*parts))
    summary._html = _html(*parts)
    return summary


def _text(
    title: str,
    opening: list[str],
    facts: Header,
    table: pd.DataFrame,
    under: list[str],
    notes: list[str],
) -> str:
    lines = [title, *map(_wrap, opening)]
    pad = max((len(name) for name, _ in facts), default=0) + 2
    lines += [_wrap(text, f"{name}:".ljust(pad)) for name, text in facts]
    lines += ["", *_grid(table), *map(_wrap, under)]
    lines += [_wrap(note, "Note: ") for note in notes]
    return "\n".join(lines)


def _grid(table: pd.DataFrame) -> Iterator[str]:
    """A label that would push its numbers past the margin stands on a line of its own."""
    columns = [[str(name), *table[name]] for name in table]
    widths = [max(map(len, column)) + 2 for column in columns]
    padded = ([text.rjust(w) for text in column] for column, w in zip(columns, widths, strict=True))
    numbers = ["".join(row) for row in zip(*padded, strict=True)]
    labels = ["", *map(str, table.index)]
    room = max(_WIDTH - len(numbers[0]), _LEAST_LABEL)
    width = max(len(label) for label in labels if len(label) <= room)
    for label, row in zip(labels, numbers, strict=True):
        if len(label) > room:
            yield label
            label = ""
        yield (label.ljust(width) + row).rstrip()


def _html(
    title: str,
    opening: list[str],
    facts: Header,
    table: pd.DataFrame,
    under: list[str],
    notes: list[str],
) -> str:
    # The class stops a notebook from typesetting a label's dollar signs as mathematics.
    parts = ['<div class="tex2jax_ignore mathjax_ignore">', f"<p><strong>{escape(title)}</strong>"]
    parts += [f"<br>{escape(sentence)}" for sentence in opening]
    parts += ["</p><p>", "<br>".join(escape(f"{name}: {text}") for name, text in facts), "</p>"]
    parts.append(table.to_html(index_names=False, border=0))
    parts += [f"<p>{escape(line)}</p>" for line in under]
    if notes:
        parts += ["<ul>", *(f"<li>{escape(note)}</li>" for note in notes), "</ul>"]
    return "".join([*parts, "</div>"])


def _answer(description: Description) -> str:
    """The overall effect in a sentence.

    It does not remark on the gap between rho_b and rho_a, which noise in the cells widens.
    """
    rows = {row.estimand: row for row in description.estimates}
    if description.breakdown or description.alpha is None or not {"rho_a", "rho_b"} <= rows.keys():
        return ""
    lead = rows.get("rho_c", rows["rho_b"])
    if description.no_interval:
        interval = "no interval"
    else:
        level = f"{100 - 100 * description.alpha:.10g}%"
        interval = f"a {level} interval from {_percent(lead.low)} to {_percent(lead.high)}"
        if lead.too_short:
            interval += " that is too short"
    return (
        f"{lead.estimand} is {_percent(lead.value)}, with {interval}. The usual reading, rho_a, "
        f"is {_percent(rows['rho_a'].value)}."
    )


def _percent(value: float) -> str:
    if math.isinf(value):
        return "infinity" if value > 0 else "minus infinity"
    return f"{100 * value:.2e}%" if abs(value) >= 1e6 else f"{value:.1%}"


def _under_the_table(description: Description) -> list[str]:
    lines = []
    if _has_a_row_per_level(description) and description.alpha is not None:
        key = "0.10 is 10%."
        if has_intervals(description):
            last = description.estimands[-1]
            key += f" Standard errors are in parentheses. The test and interval are {last}'s."
        lines.append(key)
    if has_intervals(description) and any(row.too_short for row in description.estimates):
        lines.append(f"{_MARK} {description.doubt}")
    return lines


def _has_a_row_per_level(description: Description) -> bool:
    return description.breakdown is not None and len(description.estimands) > 1


def _table(description: Description) -> pd.DataFrame:
    if description.no_interval:
        description = replace(description, alpha=None)
    tidy = description.tidy(printed=True)
    table = tidy.map(_number)
    if description.only_intervals:
        table = table.rename(index="M = {}".format)
    if "df" in table:
        table["df"] = tidy["df"].map("{:.1f}".format)
    marks = [_MARK if row.too_short else "" for row in description.estimates]
    if _has_a_row_per_level(description):
        step = len(description.estimands)
        table, marks = _by_level(table, description), marks[step - 1 :: step]
    return table.assign(**{"": marks}) if any(marks) else table


def _by_level(table: pd.DataFrame, description: Description) -> pd.DataFrame:
    """A column per estimand, and the last one's test and interval."""
    levels, estimands = description.breakdown, description.estimands
    assert levels is not None
    step, entries = len(estimands), table["Estimate"]
    if "Std. Error" in table:
        entries = entries + " (" + table["Std. Error"] + ")"
    wide = pd.DataFrame(entries.to_numpy().reshape(-1, step), columns=estimands)
    if "rho_c" in wide:  # rho_b has its error, and rho_a's follows from taubar's
        for name in ("rho_a", "rho_b"):
            wide[name] = table["Estimate"].to_numpy()[estimands.index(name) :: step]
    wide = wide.join(table.iloc[step - 1 :: step, 3:].reset_index(drop=True))
    coded = levels.by in description.facts.labels.values
    wide.index = pd.Index(
        f"{value} {label}" if coded and label != str(value) else label
        for value, label in zip(levels.values, levels.labels, strict=True)
    )
    return wide


def _number(value: float) -> str:
    return f"{value:.3e}" if abs(value) >= 1e6 else f"{value:.4f}"


def _wrap(text: str, prefix: str = "") -> str:
    return textwrap.fill(
        text,
        _WIDTH,
        initial_indent=prefix,
        subsequent_indent=" " * len(prefix),
        break_long_words=False,
        break_on_hyphens=False,
    )
