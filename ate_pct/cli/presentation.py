"""The checks of the flags that shape tables and figures, and the table that they ask for."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Sequence
from typing import Any

from ate_pct.choices import ENVIRONMENTS, STATS
from ate_pct.cli.analysis import Findings
from ate_pct.cli.arguments import UsageError
from ate_pct.cli.flags import PRESENTATION_OPTIONS
from ate_pct.description import Description
from ate_pct.errors import did_you_mean, listing
from ate_pct.tables import table
from ate_pct.tables.document import render
from ate_pct.tables.names import level_keys, names_in

_TABLES = ("md", "tex", "html", "docx", "xlsx")


def check_flags(arguments: Namespace, format: str, draws_levels: bool) -> None:
    """A flag that would do nothing is an error."""
    given = [name for name in PRESENTATION_OPTIONS if getattr(arguments, name) is not None]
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
    if arguments.layout == "rows" and (arguments.stat or arguments.row or arguments.adjust):
        raise UsageError(
            "--stat, --row and --adjust stand at a column's foot. Use --layout columns."
        )
    if len({label for label, *_ in arguments.row or ()}) < len(arguments.row or ()):
        raise UsageError("--row has a label twice. Give each row its own.")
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
    arguments: Namespace,
    models: Sequence[Sequence[Any]],
    findings: Sequence[Findings],
    format: str,
    alpha: float,
) -> str | bytes:
    """Each of the `models` is an outcome's result, with its aggregates and the like."""
    rows = {label: texts for label, *texts in arguments.row or ()}
    for method in findings[0].adjusted:
        rows[STATS[method].label] = [f"{found.adjusted[method]:.3f}" for found in findings]
    has_columns = rows or arguments.stat or len(models) > 1
    has_intervals = arguments.level or arguments.joint or findings[0].pretrends
    laid_out = table(
        models,
        layout=arguments.layout or ("columns" if has_columns else "rows"),
        stats=arguments.stat or (),
        rows=rows,
        labels=dict(arguments.label or ()),
        estimands=arguments.estimand,
        title=arguments.title,
        notes=arguments.note or (),
        digits=1 if arguments.digits is None else arguments.digits,
        stars=bool(arguments.stars),
        alpha=alpha if has_intervals else None,
        joint=arguments.joint,
    )
    if format != "tex":
        return render(laid_out, format)
    environment = arguments.tex_environment or ENVIRONMENTS[0]
    return laid_out.to_latex(
        label=arguments.tex_label, environment=environment, width=arguments.tex_width
    )
