"""Tables for papers, and the printed summary."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any

from pandas.api.types import is_list_like

from ate_pct.choices import LAYOUTS
from ate_pct.description import interval_names
from ate_pct.errors import AtePctError, check_choice
from ate_pct.tables.columns import ResultColumns
from ate_pct.tables.content import (
    COUNT,
    UNICODE_SYMBOLS,
    Content,
    Heading,
    Phrase,
    Row,
    Symbol,
    one_line,
)
from ate_pct.tables.differences import compare_columns, compare_rows
from ate_pct.tables.document import Table
from ate_pct.tables.foot import Foot
from ate_pct.tables.footnote import doubts, explanations
from ate_pct.tables.gather import Gatherer, alpha_of_intervals
from ate_pct.tables.names import Naming, Relabelling
from ate_pct.tables.reported import has_intervals

__all__ = ["Table", "table"]


def table(
    results: Any,
    *,
    title: str | None = None,
    notes: str | Sequence[str] = (),
    estimands: str | Sequence[str] | None = None,
    digits: int = 1,
    stars: bool = False,
    alpha: float | None = None,
    joint: bool = False,
    leads: bool = True,
    nobs: bool = True,
    explain: bool = True,
    layout: str | None = None,
    labels: Relabelling | None = None,
    stats: str | Sequence[str] = (),
    rows: Mapping[str, Sequence[Any]] | None = None,
) -> Table:
    """Lay out results in panels, as estimate (SE), multiplied by 100.

    Parameters
    ----------
    results
        ``{label: item}``, where a result makes a row, and an aggregate or an inner dict makes a
        panel. A list of results with different estimands shares its rows. In place of a dict, a
        list or a single result takes its labels from the outcomes and groupings.
    title, notes
        The caption, and notes of your own. Like labels, they are text, never markup.
    estimands
        Which to show, in order. By default, all that the results have, which under small-sample
        inference includes rho_c.
    digits
        Decimals.
    stars
        Mark p < 0.1, 0.05 and 0.01.
    alpha
        Show 1 - `alpha` intervals in place of standard errors.
    joint
        Make each aggregate's intervals cover all its levels at once.
    leads
        Show the event times before treatment.
    nobs
        Show N.
    explain
        Write notes on the units, the estimands and the inference. What differs between columns
        gets a row.
    layout
        "rows", or "columns": a column per item, with errors under the estimates. There an inner
        list, such as a result and its aggregates, shares a column. The default is "rows", unless
        `stats` or `rows` is given.
    labels
        New names for outcomes, groupings, clusters and fixed effects, as ``{"wage": "Pay"}``, and
        for levels, as ``{"union:1": "Members"}`` or ``{"union": {1: "Members"}}``.
    stats
        Rows at the foot: "controls" (Yes or No), "untreated_mean" (of the outcome in levels),
        "pretrend" and "heterogeneity" (the p-values of the two tests). For the results of several
        outcomes, also "holm" and "romano-wolf" (rho_b's adjusted p-values).
    rows
        Rows of your own at the foot, as ``{label: [a text per column]}``.

    Returns
    -------
    Table
        Print it, or call ``save(path)``, ``to_text``, ``to_markdown``, ``to_latex``, ``to_html``,
        ``to_csv``, ``to_docx`` or ``to_excel``.

    Examples
    --------
    >>> import ate_pct as ap
    >>> result = ap.from_estimates([0.5, -0.1], [[0.01, 0], [0, 0.01]], shares=[0.5, 0.5])
    >>> ap.table({"Wage": result}, explain=False)
    ===========================================
             taubar       rho_a        rho_b
    -------------------------------------------
    Wage   20.0 (7.1)   22.1 (8.6)   27.7 (9.4)
    ===========================================
    """
    if not isinstance(digits, Integral) or isinstance(digits, bool) or not 0 <= digits <= 10:
        raise AtePctError(f"digits={digits!r} is not a number of decimals. Give 0 to 10.")
    alpha = 0.05 if joint and alpha is None else alpha
    if alpha is not None:
        interval_names(alpha)
    stats = [] if stats is None else _as_list(stats)
    if layout is None:
        layout = "columns" if stats or rows else "rows"
    check_choice("layout", layout, LAYOUTS)
    if layout == "rows" and (stats or rows):
        raise AtePctError(
            'stats= and rows= stand at the foot of a column per model. Use layout="columns".'
        )
    gathered = Gatherer(bool(stars), alpha, bool(joint), leads, Naming(labels))
    if alpha is None:
        gathered.alpha = alpha_of_intervals(results)
    by_model = ResultColumns(gathered, results) if layout == "columns" else None
    panels = [] if by_model else gathered.panels(results)
    described = [result for _, result in gathered.sources]
    gathered.names.check(described)
    if joint and not any(result.joint for result in described):
        raise AtePctError("joint= covers the levels of an aggregate, and the table has none.")
    present = [name for name in UNICODE_SYMBOLS if any(name in r.estimands for r in described)]
    shown = present if estimands is None else list(dict.fromkeys(_as_list(estimands)))
    for name in shown or [None]:
        check_choice("estimands", name, present)
    if "rho_b" not in shown and any(result.only_intervals for result in described):
        raise AtePctError("An analysis of pre-trends is about rho_b. Add it to the estimands.")

    footer: tuple[Row, ...] = ()
    if by_model:
        columns, panels = by_model.headings, by_model.panels(shown)
        differences, clauses = compare_columns(by_model.models, gathered.names)
        foot = Foot(by_model, gathered.names)
        footer = foot.rows(
            stats, {} if rows is None else rows, differences if explain else {}, nobs
        )
    else:
        counted = bool(nobs) and any(COUNT.key in row.entries for p in panels for row in p.rows)
        columns = tuple(Heading(name, ((Symbol(name),),)) for name in shown)
        if counted:
            columns += (COUNT,)
        clauses = compare_rows(gathered, with_sizes=bool(nobs) and not counted)
    lines: list[Phrase] = [(one_line(note),) for note in _as_list(notes) if note]
    if explain:
        lines += explanations(gathered, shown, clauses)
    # A mark or a missing error needs its note, whatever else is explained.
    lines += doubts(gathered, shown, labelled=by_model is None)
    spread_names = ["se"] if gathered.alpha is None else interval_names(gathered.alpha)
    return Table(
        Content(
            "" if title is None else one_line(title),
            columns,
            tuple(panels),
            tuple(lines),
            int(digits),
            tuple(spread_names) if any(map(has_intervals, described)) else (),
            footer,
            stacked=by_model is not None,
        )
    )


def _as_list(texts: Any) -> list[Any]:
    return list(texts) if is_list_like(texts) else [texts]
