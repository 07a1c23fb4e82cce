"""The flags that shape tables and figures, and what they ask of `table` and `plot`."""

from __future__ import annotations

import re
from argparse import ArgumentTypeError, Namespace
from collections.abc import Sequence
from typing import Any

from ate_pct.choices import ENVIRONMENTS, ESTIMANDS, LAYOUTS, TEXT_INCHES
from ate_pct.cli.analysis import UsageError
from ate_pct.cli.fit_options import valued
from ate_pct.description import Description
from ate_pct.errors import did_you_mean, listing
from ate_pct.tables import table
from ate_pct.tables.document import render
from ate_pct.tables.names import level_keys, names_in


def _label(text: str) -> tuple[str, str]:
    # A bin's name, such as >=2, has an equals sign of its own.
    if not (pair := re.fullmatch(r"(.+?)(?<![<>])=(.*)", text, re.DOTALL)):
        raise ArgumentTypeError(f"{text!r} has no =. Write NAME=TEXT, or NAME:LEVEL=TEXT")
    return pair[1].strip(), pair[2]


def _inches(text: str) -> float:
    number = re.fullmatch(r"(\d+\.?\d*)(in|cm)?", text)
    inches = float(number[1]) / (2.54 if number[2] == "cm" else 1) if number else 0
    if not TEXT_INCHES[0] <= inches <= TEXT_INCHES[1]:
        raise ArgumentTypeError(f"{text!r} is not the width of a text. Give 6.5in or 16cm")
    return inches


PRESENTATION_OPTIONS = {
    "digits": valued("N", "decimals in a table (default: 1)", type=int, choices=range(11)),
    "stars": {"action": "store_true", "default": None, "help": "significance stars in a table"},
    "layout": {"choices": LAYOUTS, "help": "columns puts errors under estimates (default: rows)"},
    "label": valued(
        "NAME=TEXT",
        "rename an outcome, grouping or cluster, or a level as NAME:LEVEL=TEXT; repeatable",
        action="append",
        type=_label,
    ),
    "estimand": {
        "choices": (*ESTIMANDS, "rho_c"),
        "action": "append",
        "help": "show only these; repeatable",
    },
    "title": valued("TEXT", "a table's caption"),
    "note": valued("TEXT", "a note of your own under a table; repeatable", action="append"),
    "tex_label": valued("KEY", "for \\ref; needs --title"),
    "tex_environment": {"choices": ENVIRONMENTS, "help": "default: table"},
    "tex_width": valued("LENGTH", "of your text, as 6.5in or 16cm (default: 5in)", type=_inches),
}
_TABLES = ("md", "tex", "html", "docx", "xlsx")


def check_flags(arguments: Namespace, format: str) -> None:
    """A flag that would do nothing is an error."""
    given = [name for name in PRESENTATION_OPTIONS if getattr(arguments, name) is not None]
    draws_levels = arguments.plot and arguments.by and not arguments.plot_kind
    for name in given:
        flag = "--" + name.replace("_", "-")
        if name.startswith("tex_") and format != "tex":
            raise UsageError(f"{flag} is there to shape LaTeX. Use --format tex.")
        drawn = {"label": arguments.plot, "estimand": draws_levels}
        if format not in _TABLES and not drawn.get(name):
            also = {"label": ", or --plot", "estimand": ", or --plot with --by"}.get(name, "")
            raise UsageError(
                f"{flag} is there to shape a table. Use --format md, tex, html, docx or xlsx{also}."
            )
    if arguments.tex_environment == "tabular":
        if lost := [name for name in ("title", "note", "tex_label") if name in given]:
            raise UsageError(
                f"A tabular has no caption or notes. Leave out --{lost[0].replace('_', '-')}."
            )
    elif arguments.tex_label and not arguments.title:
        raise UsageError("--tex-label refers to a caption. Add --title.")


def check_labels(arguments: Namespace, results: Sequence[Description]) -> None:
    """Each --label must name something in the result or its aggregates."""
    names = sorted({name for result in results for name in names_in(result)})
    levels: dict[str, None] = {}
    for result in results:
        pairs = [
            p for cell in result.cells for p in zip(result.cell_keys, cell.labels, strict=False)
        ]
        if (at := result.breakdown) and at.by:
            pairs += [(at.by, text) for text in (*at.labels, *dict(at.reference).values())]
        levels |= {key: None for pair in pairs for key in level_keys(result.facts, *pair)}
    clusters = {part for result in results for n in result.facts.clusters for part in n.split("^")}
    for key, _ in arguments.label or ():
        name = key.partition(":")[0]
        if key in names or key in levels or name in clusters:
            continue
        if known := [level for level in levels if level.startswith(f"{name}:")]:
            raise UsageError(f"--label {key}: no such level. Use one of: {listing(known, 12)}.")
        raise UsageError(
            f"--label {key}: that is no outcome, grouping, cluster or fixed effect of this model, "
            f"nor a level of a grouping.{did_you_mean(key, [*names, *levels])}"
        )


def rendered_table(
    arguments: Namespace, results: Sequence[Any], format: str, alpha: float
) -> str | bytes:
    """Of a result and its aggregates."""
    laid_out = table(
        [results],  # they are of one model, and so share a column
        layout=arguments.layout or LAYOUTS[0],
        labels=dict(arguments.label or ()),
        estimands=arguments.estimand,
        title=arguments.title,
        notes=arguments.note or (),
        digits=1 if arguments.digits is None else arguments.digits,
        stars=bool(arguments.stars),
        alpha=alpha if arguments.level or arguments.joint else None,
        joint=arguments.joint,
    )
    if format != "tex":
        return render(laid_out, format)
    environment = arguments.tex_environment or ENVIRONMENTS[0]
    return laid_out.to_latex(
        label=arguments.tex_label, environment=environment, width=arguments.tex_width
    )


def figure_keywords(arguments: Namespace, of_levels: bool) -> dict[str, Any]:
    """For the plot of an aggregate, or else of a result."""
    chosen = {"estimands": arguments.estimand} if of_levels and arguments.estimand else {}
    return {"labels": dict(arguments.label or ()), **chosen}
