"""Stored models as a table: what ``esttab``, ``estout``, ``outreg2`` and the like share."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from itertools import product
from pathlib import Path

import numpy as np

from ate_pct.stata.data.dataset import Dataset
from ate_pct.stata.data.formats import formatted
from ate_pct.stata.data.values import MISSING, to_nan
from ate_pct.stata.errors import UnsupportedError
from ate_pct.stata.estimation.catalog import ModelCatalog
from ate_pct.stata.estimation.estimates import StoredEstimates
from ate_pct.stata.estimation.report import coefficient_table, inference_table, model_chance
from ate_pct.stata.matrix import Matrix, name_parts, plain_name
from ate_pct.stata.models.goodness import information_criteria
from ate_pct.stata.models.wald import independent
from ate_pct.stata.state import State
from ate_pct.tables.content import Entry, Phrase, Symbol, Written, stars_for
from ate_pct.tables.document import Table, render
from ate_pct.tables.models import ModelColumn, model_table
from ate_pct.tables.rtf_and_xml import rtf, spreadsheet_xml

# The rows of r(table) that may stand under an estimate, and what the note calls them.
SPREADS = {
    "se": ([1], "Standard errors"),
    "t": ([2], "t or z statistics"),
    "p": ([3], "p-values"),
    "ci": ([4, 5], "Confidence intervals"),
}
_ESTIMAND = "ate_pct "  # starts the name of such a row, as it can no coefficient's
_OMITTED = Entry("(omitted)")


class NotTabulatedError(Exception):
    """The table would need the option named, so it is passed over as a whole."""


@dataclass
class TableStyle:
    command: str
    level: float
    main_format: str = "a3"
    spread: str = ""
    spread_format: str = "a3"
    stars: dict[str, float] = field(default_factory=dict)
    statistics: list[tuple[str, str, str]] = field(default_factory=list)  # name, label, format
    stacks: list[list[tuple[str, str]]] = field(default_factory=list)  # e() vectors and formats
    keep: list[str] = field(default_factory=list)
    drop: list[str] = field(default_factory=list)
    order: list[str] = field(default_factory=list)
    renamed: dict[str, str] = field(default_factory=dict)
    labels: dict[str, str] = field(default_factory=dict)
    indicated: dict[str, list[str]] = field(default_factory=dict)  # rows shown as Yes or No
    title: str = ""
    notes: list[str] = field(default_factory=list)
    flags: set[str] = field(default_factory=set)  # beta, eform, label, wide, nonotes and so on


def written(value: float, form: str) -> float:
    """`form` is a Stata format, a number of decimals, or ``a#`` for # significant digits."""
    if not abs(value) < MISSING:
        return math.nan
    form = [*form.strip('"').split(), "a3"][0]
    if re.fullmatch(r"a\d", form):
        whole = math.floor(math.log10(abs(value))) + 1 if value else 1
        if whole <= 0 and int(form[1]) - whole > 9:
            return Written(value, f"{value:.{max(int(form[1]) - 1, 0)}e}")
        form = str(0 if value % 1 == 0 else max(int(form[1]) + (whole > 0) - whole, 1))
    text = f"{value:.{form}f}" if form.isdigit() else formatted(value, form).strip()
    return Written(value, text)


def _matches(name: str, patterns: Sequence[str]) -> bool:
    """`name` may have Stata's marks, and ``i.g`` is every level."""
    return any(
        any(fnmatchcase(each, pattern) for each in (name, plain_name(name)))
        or name_parts(name) == name_parts(pattern)
        for pattern in (re.sub(r"(^|#)i\.", r"\1*.", each.rpartition(":")[2]) for each in patterns)
    )


def _is_kept(name: str, keep: list[str], drop: list[str]) -> bool:
    return (not keep or _matches(name, keep)) and not _matches(name, drop)


def unmatched(
    patterns: Sequence[str], models: Sequence[StoredEstimates], style: TableStyle
) -> list[str]:
    """The patterns that match no row of any of the models, under its old name or its new one."""
    names = set(style.renamed.values())
    for model in models:
        names.update(column.name for column in model.columns)
        names.update(estimand.name for estimand in model.estimands)
        for vector in model.results.values():
            if isinstance(vector, Matrix) and not model.columns:  # the results of estpost
                names.update(name.rpartition(":")[2] for name in vector.columns)
    return [each for each in patterns if not any(_matches(name, [each]) for name in names)]


def _entries(table: Matrix, style: TableStyle) -> list[Entry]:
    rows = SPREADS[style.spread][0] if style.spread else []
    return [
        Entry(
            written(values[0], style.main_format),
            tuple(written(each, style.spread_format) for each in values[rows]),
            stars_for(values[3], style.stars),
        )
        for values in to_nan(table.values).T
    ]


def _statistic(estimates: StoredEstimates, name: str) -> object:
    results = estimates.results
    if name in ("aic", "bic") and name not in results:
        if not isinstance(ll := estimates.result("ll"), float):
            return None
        rank = float(np.array(results.get("rank", independent(estimates.cov).sum())))
        return information_criteria(ll, rank, estimates.nobs)[name]
    if name == "p" and name not in results:
        return model_chance(estimates)
    return estimates.result(name)


def model_column(
    estimates: StoredEstimates, heads: Sequence[str], style: TableStyle, state: State
) -> ModelColumn:
    if not estimates.columns:
        raise NotTabulatedError("of `estpost` results, without cells() or main()")
    table = coefficient_table(estimates, style.level, "eform" in style.flags)
    if "beta" in style.flags:
        if not isinstance(beta := estimates.results.get("beta"), Matrix):
            raise NotTabulatedError("beta")
        table.values[0] = np.append(beta.values, MISSING)
    if " " in style.main_format.strip() or " " in style.spread_format.strip():
        state.pass_over(f"{style.command}, formats after the first of a list")
    rows = {  # by their columns in e(b)
        at: style.renamed.get(plain_name(column.name), column.name)
        for at, column in enumerate(estimates.columns)
        if not column.is_auxiliary
        if column.status == "estimated"
        or (column.status == "omitted" and "noomitted" not in style.flags)
    }
    statistics: dict[str, float | str] = {}
    hidden = list(style.drop)
    if {"noconstant", "beta"} & style.flags:
        hidden.append("_cons")
    for label, patterns in style.indicated.items():
        statistics[label] = (
            "Yes" if any(_matches(name, patterns) for name in rows.values()) else "No"
        )
        hidden += patterns
    rows = {at: plain_name(name) for at, name in rows.items() if _is_kept(name, style.keep, hidden)}
    cells, entries = _entries(table, style), dict[str, Entry]()
    for at, name in rows.items():
        if estimates.columns[at].status == "omitted":
            entries.setdefault(name, _OMITTED)
        elif entries.get(name, _OMITTED) is _OMITTED:
            entries[name] = cells[at]
        else:
            raise NotTabulatedError(f"with two coefficients of a model renamed to {name}")
    what, tell = f"Part of the column {' '.join(heads)}", state.remark
    if style.keep and "_cons" not in style.keep:
        what, tell = f"{what}, under keep({' '.join(style.keep)}),", state.warn
    tell(estimates.caution(what, lambda change: change[list(rows)].any()))
    named = [each for each in estimates.estimands if each.name in style.keep]
    if shown := [e for e in named or estimates.estimands if not _matches(e.name, style.drop)]:
        names = [_ESTIMAND + each.name for each in shown]
        values, errors = np.array([(each.value, each.error) for each in shown]).T
        table = inference_table(names, values, errors, np.inf, style.level)
        entries |= zip(names, _entries(table, style), strict=True)
    return ModelColumn(heads, entries, statistics | _statistics(estimates, style, state))


def summary_columns(
    posted: StoredEstimates, heads: Sequence[str], style: TableStyle, state: State
) -> Iterator[ModelColumn]:
    """Lay out the results of ``estpost``: a column for each group and each stack of cells."""
    for stack in style.stacks:
        if not all(isinstance(posted.results.get(name), Matrix) for name, _ in stack):
            raise NotTabulatedError(f"of e({stack[0][0]}) or another vector that is not stored")
    vectors = {key: x for key, x in posted.results.items() if isinstance(x, Matrix)}
    rows = [name.rpartition(":") for name in vectors[style.stacks[0][0][0]].columns]
    statistics = _statistics(posted, style, state)
    for group, stack in product(dict.fromkeys(row[0] for row in rows), style.stacks):
        entries = {}
        for at, (owner, _, name) in enumerate(rows):
            top, *under = (written(vectors[key].values[0, at], form) for key, form in stack)
            name = style.renamed.get(name, name)
            if owner == group and _is_kept(name, style.keep, style.drop):
                entries[name] = Entry(top, tuple(under))
        titles = [*filter(None, [*heads, group]), "/".join(key for key, _ in stack)]
        yield ModelColumn(titles, entries, statistics)
        statistics = {}  # they are the whole model's


def _statistics(
    estimates: StoredEstimates, style: TableStyle, state: State
) -> dict[str, float | str]:
    statistics: dict[str, float | str] = {}
    for name, label, form in style.statistics:
        try:
            value = _statistic(estimates, name)
        except UnsupportedError:
            state.pass_over(f"{style.command}, the statistic {name}")
            continue
        if isinstance(value, str | float):
            statistics[label] = value if isinstance(value, str) else written(value, form)
    return statistics


def outcome_label(estimates: StoredEstimates, style: TableStyle, data: Dataset) -> str:
    outcome = str(estimates.results.get("depvar", ""))
    return variable_label(outcome, data) if outcome and "label" in style.flags else outcome


def variable_label(name: str, data: Dataset) -> str:
    def label(variable: str, level: str, operators: str) -> str:
        if variable not in data.variables:
            return {"_cons": "Constant"}.get(variable, variable)
        found = data.variables[variable]
        text = f"{operators}.{found.label or variable}".lstrip(".")
        values = data.value_labels.get(found.value_label, {})
        return values.get(float(level), f"{text}={level}") if level.isdigit() else text

    return " # ".join(label(*name_parts(part)[0]) for part in name.split("#"))


def tabulate(columns: Sequence[ModelColumn], style: TableStyle, data: Dataset) -> Table:
    names = list(dict.fromkeys(name for column in columns for name in column.entries))
    estimands = [name for name in names if name.startswith(_ESTIMAND)]
    if not names:
        raise NotTabulatedError("with no coefficient")

    def place(name: str) -> int:
        asked = (at for at, pattern in enumerate(style.order) if _matches(name, [pattern]))
        return next(asked, len(style.order) + (name == "_cons"))

    names = sorted((name for name in names if name not in estimands), key=place)
    labels: dict[str, str | Phrase] = {n: (Symbol(n.removeprefix(_ESTIMAND)),) for n in estimands}
    for name in names:
        given = [text for key, text in style.labels.items() if _matches(name, [key])]
        if given or "label" in style.flags:
            labels[name] = given[0] if given else variable_label(name, data)
    notes = []
    brackets = "[]" if "brackets" in style.flags or style.spread == "ci" else "()"
    if "nonotes" not in style.flags:
        kinds = {"eform": "Exponentiated coefficients.", "beta": "Standardized coefficients."}
        notes += [text for flag, text in kinds.items() if flag in style.flags]
        if style.spread:
            what = SPREADS[style.spread][1]
            if style.spread == "ci":
                what += f" ({style.level:g}%)"
            notes.append(f"{what} in {'brackets' if brackets == '[]' else 'parentheses'}.")
        if style.stars:
            notes.append(", ".join(f"{mark} p<{p:g}" for mark, p in style.stars.items()) + ".")
    return model_table(
        columns,
        rows={"": names, "ate_pct (0.1 is 10%)": estimands},
        labels=labels,
        title=style.title,
        notes=notes + style.notes,
        spread_names=("lower", "upper") if style.spread == "ci" else (style.spread or "se",),
        brackets=brackets,
        numbered="nonumbers" not in style.flags,
        stacked="wide" not in style.flags,
    )


def file_content(table: Table, kind: str, style: TableStyle, label: str | None = None) -> bytes:
    """`kind` is a file's ending. One that names no format gets text."""
    content: str | bytes
    if kind == "tex":
        long = "longtable" in style.flags
        environment = "longtable" if long else "table" if style.title else "tabular"
        content = table.to_latex(label=label if style.title else None, environment=environment)
    elif kind in ("rtf", "doc", "xls", "xml"):
        content = rtf(table) if kind in ("rtf", "doc") else spreadsheet_xml(table)
    else:
        kind = {"htm": "html"}.get(kind, kind)
        content = render(table, kind if kind in ("csv", "md", "html", "docx", "xlsx") else "txt")
    return content.encode() if isinstance(content, str) else content


def write(state: State, using: str, path: Path, content: bytes, replace: bool) -> None:
    written, displaced = ModelCatalog.of(state).written, state.folder.is_displaced(using)
    if displaced and path.exists() and path not in written:
        raise NotTabulatedError("which was meant for the folder that `cd` could not enter")
    state.folder.write(path, replace, lambda file: file.writelines([content]))
    written.add(path)
    (print if displaced else state.say)(f"(output written to {path})")
