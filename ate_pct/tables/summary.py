"""The printed summary, as text and as HTML."""

from __future__ import annotations

import textwrap
from html import escape

import pandas as pd

from ate_pct.description import NATURAL_LOGS, Description, describe_dropped

_WIDTH = 88
_MARK = "!"
_SHARES = {
    "iid": "estimated, rows taken as independent (iid)",
    "fixed": "fixed, taken as known",
    "clustered": "estimated jointly with the effects (clustered)",
    "supplied": "estimated, with the covariance supplied",
}


class Summary(str):
    """Text that shows as itself at the prompt, and as a table in a notebook."""

    _html: str

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html


def _header(description: Description) -> list[tuple[str, str]]:
    facts, cells, leads = description.facts, len(description.cells), description.leads
    sample = [f"N = {facts.nobs:,}"] if facts.nobs is not None else []
    sample += [f"{facts.treated:,.10g} treated"] if facts.treated is not None else []
    sample += [f"K = {facts.parameters:,}"] if facts.parameters is not None else []
    clusters = ", ".join(f"{name} ({count:,} clusters)" for name, count in facts.clusters.items())
    target = {"all": "all rows", "untreated": "the untreated", "compliers": "the compliers"}.get(
        facts.target, "the treated"
    )
    adjusted = f", {facts.vcov}" if facts.vcov in ("CRV2", "CRV3") else ""
    lines = {
        "Formula": facts.formula,
        "Family": facts.log_link and facts.formula and "Poisson",
        "Outcome": facts.outcome_label,
        "Sample": ", ".join(sample),
        "Dropped rows": describe_dropped(dict(facts.dropped)) or (facts.formula and "none"),
        "Cells": cells and f"{cells:,}" + (f", and {leads:,} before treatment" if leads else ""),
        "Selection": facts.selection,
        "Weights": facts.weights,
        "Covariance": f"clustered by {clusters}{adjusted}" if clusters else facts.covariance,
        "Inference": facts.small_sample and "small-sample (Satterthwaite degrees of freedom)",
        "Shares": f"among {target}; {_SHARES[facts.shares]}",
        "Engine": facts.engine,
    }
    left_out = {
        "bootstrap": ("Covariance", "Inference", "Engine"),
        "imputation": ("Covariance", "Shares"),
    }
    hidden = left_out.get(description.method, ())
    shown = [(name, str(text)) for name, text in lines.items() if text and name not in hidden]
    return shown + _level_lines(description)


def _level_lines(description: Description) -> list[tuple[str, str]]:
    reference = description.breakdown.reference if description.breakdown else ()
    lines = [("Reference", ", ".join(label for _, label in reference))] if reference else []
    return lines + [("Intervals", "joint over all levels")] * description.joint


def summarise(
    description: Description, index: pd.Index | None = None, *, brief: bool = False
) -> Summary:
    """`index` renames the rows. A `brief` one follows another summary of the same fit."""
    title, table, answer = description.title, _table(description), _answer(description)
    table = table if index is None else table.set_axis(index)
    header = _level_lines(description) if brief else _header(description)
    reading, notes = ((), ()) if brief else (description.reading, description.notes)
    if reading and NATURAL_LOGS in description.facts.on_trust:
        reading = (*reading, f"{NATURAL_LOGS}.")
    under = [description.second_opinion] if description.second_opinion else []
    if any(row.too_short for row in description.estimates):
        under.insert(0, f"{_MARK} {description.doubt}")
    if _has_a_row_per_level(description):
        under.insert(0, "Standard errors are in parentheses. The test and interval are rho_b's.")
    pad = max((len(name) for name, _ in header), default=0) + 2
    blocks = [
        answer and f"{title}\n{_wrap(answer)}",
        "\n".join(
            [title] * (not answer) + [_wrap(text, f"{name}:".ljust(pad)) for name, text in header]
        ),
        "\n".join([*map(str.rstrip, _as_text(table).splitlines()), *map(_wrap, under)]),
        "\n".join(_wrap(line) for line in reading),
        "\n".join(["Notes:", *(_wrap(note, "- ") for note in notes)]) if notes else "",
    ]
    summary = Summary("\n\n".join(filter(None, blocks)))
    # The class stops a notebook from typesetting a label's dollar signs as mathematics.
    summary._html = "".join(
        [
            '<div class="tex2jax_ignore mathjax_ignore">',
            f"<p><strong>{escape(title)}</strong>",
            answer and f"<br>{escape(answer)}</p><p>",
            *(f"<br>{escape(name)}: {escape(text)}" for name, text in header),
            f"</p>{table.to_html(index_names=False, border=0)}",
            *(f"<p>{escape(line)}</p>" for line in (*under, *reading)),
            f"<ul>{''.join(f'<li>{escape(note)}</li>' for note in notes)}</ul>" if notes else "",
            "</div>",
        ]
    )
    return summary


def _answer(description: Description) -> str:
    rows = {row.estimand: row for row in description.estimates}
    if description.breakdown or description.alpha is None or not {"rho_a", "rho_b"} <= rows.keys():
        return ""
    rho_b, usual = rows["rho_b"], rows["rho_a"].value
    gap = 100 * (rho_b.value - usual)
    fault = " that is too short" if rows["rho_a"].too_short else " that is off centre"
    return (
        f"rho_b is {_percent(rho_b.value)}, with a {100 - 100 * description.alpha:.10g}% interval "
        f"from {_percent(rho_b.low)} to {_percent(rho_b.high)}"
        f"{fault * rho_b.too_short}. The usual reading, rho_a, "
        + (f"is {_percent(usual)}: {gap:,.1f} points lower." if gap >= 0.05 else "is the same.")
    )


def _percent(value: float) -> str:
    return f"{100 * value:.2e}%" if abs(value) >= 1e6 else f"{value:.1%}"


def _has_a_row_per_level(description: Description) -> bool:
    several = len(description.estimands) > 1
    return several and description.breakdown is not None and description.alpha is not None


def _table(description: Description) -> pd.DataFrame:
    tidy, levels, step = (
        description.tidy(printed=True),
        description.breakdown,
        len(description.estimands),
    )
    table, marks = tidy.map(_number), [_MARK * row.too_short for row in description.estimates]
    if "df" in table:
        table["df"] = tidy["df"].map("{:.1f}".format)
    if levels is not None and levels.by is not None and step > 1:
        last = table.iloc[step - 1 :: step, 3:]
        entries = table["Estimate"] + (
            " (" + table["Std. Error"] + ")" if "Std. Error" in table else ""
        )
        wide = pd.DataFrame(entries.to_numpy().reshape(-1, step), columns=description.estimands)
        table, marks = wide.join(last.reset_index(drop=True)), marks[::step]
        coded = levels.by in description.facts.labels.values
        table.index = pd.Index(
            f"{value} {label}" if coded and label != str(value) else label
            for value, label in zip(levels.values, levels.labels, strict=True)
        )
    return table.assign(**{"": marks}) if any(marks) else table


def _as_text(table: pd.DataFrame) -> str:
    widths = {name: 1 if not name else 6 if name == "df" else 10 for name in table}
    return table.to_string(col_space=widths, index_names=False)


def _number(value: float) -> str:
    return f"{value:.3e}" if abs(value) >= 1e6 else f"{value:.4f}"


def _wrap(text: str, prefix: str = "") -> str:
    indent = " " * len(prefix)
    return textwrap.fill(
        text,
        _WIDTH,
        initial_indent=prefix,
        subsequent_indent=indent,
        break_long_words=False,
        break_on_hyphens=False,
    )
