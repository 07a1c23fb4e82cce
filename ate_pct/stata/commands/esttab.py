"""``esttab``, ``estout`` and ``estimates table``."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from itertools import zip_longest
from pathlib import Path

from ate_pct.stata.commands.settings import level_of
from ate_pct.stata.commands.table import command
from ate_pct.stata.errors import StataError
from ate_pct.stata.estimation.catalog import ModelCatalog
from ate_pct.stata.estimation.estimates import StoredEstimates
from ate_pct.stata.estimation.tabulating import (
    SPREADS,
    NotTabulatedError,
    TableStyle,
    file_content,
    model_column,
    outcome_label,
    summary_columns,
    tabulate,
    unmatched,
    write,
)
from ate_pct.stata.language.syntax import Line, choose, masked, parse_line, split, unquoted, words
from ate_pct.stata.state import PartialResults, State
from ate_pct.tables.models import ModelColumn

_FLAGS = "beta EForm Label wide BRackets NOCONstant NONUMbers NONOTEs NOOMITted LONGtable"
_KINDS = {"tex": "tex", "booktabs": "tex", "csv": "csv", "rtf": "rtf", "html": "html", "md": "md"}
_ACTING = (
    f"{_FLAGS} b se t z p ci not Cells main aux star NOSTar STARLevels r2 ar2 pr2 aic bic "
    "SCAlars sfmt NOOBS Stats Keep Drop Order REName COEFLabels VARLabels Indicate TItle "
    "MTItles MLabels NOMTItles NODEPvars NOTE ADDNotes LEVel Replace Append TYpe STYle tex "
    "BOOKTabs csv rtf html md CONStant"
)
_AS_IT_IS = "NOBASElevels NOTYpe DEPvars NUMbers PArentheses NOABbrev LEgend obslast obs"
_LAYOUT = (
    "COMPress NOGAPs GAPs NOLInes LInes VARwidth MODELwidth ABbrev Fragment page ALIGNment width "
    "PREHead POSTHead PREFoot POSTFoot MGRoups COLLabels EQLabels REFcat SUBstitute INTERACTion "
    "NOPArentheses plain staraux BASElevels OMITted Margin wrap DELimiter BEGin end hlinechar tab "
    "fixed smcl scsv lz NOLZ DMarker MSign ONEcell NOEQLInes EQLInes UNStack float NOFLOAT NOIsily "
    "STARDetach TOPfile BOTtomfile EXTRAcols LABCOL2 fonttbl stfmt NOEMPTYcells vsquish varlabel"
)
_CELL_LAYOUT = "Fmt Star NOStar par NOPar Label Vacant"
_FIT = {"r2": ("r2", "R-squared"), "ar2": ("r2_a", "Adjusted R-squared")}
_FIT |= {"pr2": ("r2_p", "Pseudo R-squared"), "aic": ("aic", "AIC"), "bic": ("bic", "BIC")}


def texts(text: str) -> list[str]:
    return [unquoted(word) for word in words(text)]


def _items(text: str) -> list[tuple[str, str]]:
    """Options, each with its argument."""
    found = re.finditer(r"([^\s(,]+)(?:\s*\((_*)\))?", masked(text))
    return [(text[slice(*match.span(1))], text[slice(*match.span(2))].strip()) for match in found]


def _listed(text: str) -> tuple[list[str], dict[str, str]]:
    """The words of an option, and its own options after a comma."""
    first, *rest = split(text, ",")
    own = _items(" ".join(rest))
    return texts(first), {choose(name, ["Fmt", "Labels"]) or name: each for name, each in own}


@contextmanager
def table_command(name: str, state: State, files: list[Path]) -> Iterator[None]:
    """Register a table command. A table that we cannot make is skipped, as no result needs it."""
    try:
        yield
    except NotTabulatedError as reason:
        for file in list(map(str, files)) or [""]:
            state.pass_over(f"{name} (the whole table), {reason}", file)
        state.folder.withheld.update(path for path in files if not path.exists())
    state.r = PartialResults(name)


def chosen_models(state: State, patterns: str) -> list[str]:
    catalog = ModelCatalog.of(state)
    names = catalog.names(state, patterns)
    if any(catalog.is_withheld(state, each) for each in names):
        raise NotTabulatedError("of a command that failed or was passed over")
    for pattern in patterns.split():
        found = catalog.names(state, pattern)
        if found[1:] and found != sorted(found, key=catalog.held[::-1].index, reverse=True):
            state.warn(
                f"The columns of {pattern} are {' '.join(found)}. Some were stored again or "
                "restored, which may change their order in Stata. Name each model."
            )
    return names


def table_line(text: str, acting: str) -> tuple[Line, list[str]]:
    """The options that act, and the names of the others."""
    main, *rest = split(text, ",")
    line, others = parse_line(main, "using", ""), []
    for word, argument in _items(" ".join(rest)):
        if name := choose(word, acting.split()):
            line.options[name] = argument
        else:
            others.append(word)
    return line, others


def pass_over_layout(name: str, state: State, others: list[str], layout: str, idle: str) -> None:
    for word in others:
        if option := choose(word, layout.split()):
            state.pass_over(f"{name}, {option}")
        elif not choose(word, idle.split()):
            raise NotTabulatedError(word)


def _cell_rows(text: str) -> list[list[tuple[str, dict[str, str]]]]:
    """The rows of ``cells()``, and in them each cell with its options."""
    rows = [re.sub(r"^\((.*)\)$", r"\1", unquoted(row)) for row in words(text, brackets=True)]
    return [[(name, dict(_items(each))) for name, each in _items(row)] for row in rows]


def _stacks(options: dict[str, str]) -> list[list[tuple[str, str]]]:
    """The cells to show after ``estpost``. One without a format takes the last, as in estout."""
    if "cells" not in options:
        pairs = [[*options[key].split(), "a3"] for key in ("main", "aux") if options.get(key)]
        return [[(name, form) for name, form, *_ in pairs]] if options.get("main") else []
    form, rows = "%9.0g", list[list[tuple[str, str]]]()
    for row in _cell_rows(options["cells"]):
        rows.append([])
        for name, own in row:
            form = own.get("fmt", own.get("f", form))
            if not all(choose(key, ["Fmt", "par", "Label"]) for key in own) or " " in form:
                raise NotTabulatedError(f"the options of the cell {name}")
            rows[-1].append((name, form))
    if len(rows) == 2 and len(rows[0]) == len(rows[1]):
        return list(map(list, zip(*rows, strict=True)))
    return [[cell] for row in rows for cell in row]


def _read_cells(text: str, style: TableStyle, state: State) -> bool:
    """Put the option cells() into `style`. Returns whether it asks for stars."""
    rows = _cell_rows(text)
    cells = [cell for row in rows for cell in row]
    names = [{"z": "t"}.get(name, name) for name, _ in cells]
    if names[:1] not in (["b"], ["beta"]) or not set(names[1:]) <= {*SPREADS, "&", ".", '""'}:
        raise NotTabulatedError(f"cells({' '.join(names)})")
    if odd := [key for _, each in cells for key in each if not choose(key, _CELL_LAYOUT.split())]:
        raise NotTabulatedError(f"the option {odd[0]} of a cell")
    formats = [each.get("fmt", each.get("f", style.main_format)) for _, each in cells]
    spreads = [(name, form) for name, form in zip(names, formats, strict=True) if name in SPREADS]
    style.main_format = formats[0]
    style.spread, style.spread_format = spreads[0] if spreads else ("", "")
    style.flags.add(names[0])
    if spreads and len(rows) == 1:
        style.flags.add("wide")
    for name, _ in spreads[1:]:
        state.pass_over(f"{style.command}, the further cell {name}")
    return any(choose(key, ["Star"]) for _, each in cells for key in each)


def _read_statistics(options: dict[str, str], style: TableStyle) -> None:
    if "stats" in options:
        names, own = _listed(options["stats"])
        labels, formats = texts(split(own.get("labels", ""), ",")[0]), texts(own.get("fmt", ""))
        if "layout" in own or any(" " in name.strip() for name in names):
            raise NotTabulatedError("stats() with several in a row")
    else:
        shown = [key for key in _FIT if key in options]
        added = [each.partition(" ") for each in texts(options.get("scalars", ""))]
        usual = options.get("b") or "a3"
        names, labels, formats = [], [], []
        if style.command == "esttab" and "noobs" not in options:
            names, labels, formats = ["N"], ["Observations" if "label" in options else "N"], ["a3"]
        names += [_FIT[key][0] for key in shown] + [each[0] for each in added]
        labels += [_FIT[key][1] for key in shown] + [each[2] for each in added]
        formats += [options[key] or ("3" if "r2" in key else usual) for key in shown]
        formats += texts(options.get("sfmt", usual))
    formats = formats or [style.main_format]
    for place, (name, label) in enumerate(zip_longest(names, labels[: len(names)])):
        label = (label or name) + " " * place  # the blanks keep rows with equal labels apart
        style.statistics.append((name, label, formats[min(place, len(formats) - 1)]))


def _style(name: str, options: dict[str, str], state: State, summaries: bool) -> TableStyle:
    style = TableStyle(name, level_of(state, options))
    style.flags = set(_FLAGS.lower().split()) & set(options)
    if options.get("eform"):
        raise NotTabulatedError("eform() with a pattern")
    if name == "esttab" and "eform" in options and "constant" not in options:
        style.flags.add("noconstant")
    style.main_format = options.get("b") or {"esttab": "a3", "estout": "%9.0g"}.get(name, "%10.0g")
    if "beta" in options and name == "esttab":
        style.main_format = options["beta"] or "3"
    starred = "star" in options or name == "esttab"
    asked = [key for key in ("se", "z", "p", "ci", "t") if key in options]
    if summaries:
        style.stacks, starred = _stacks(options), False
    elif {"main", "aux"} & set(options):
        raise NotTabulatedError("main() or aux() of a model")
    elif "cells" in options:
        starred = _read_cells(options["cells"], style, state)
    elif asked or (name == "esttab" and "not" not in options):
        style.spread = (asked or ["t"])[0].replace("z", "t")
        usual = {"t": "2", "p": "3"}.get(style.spread, style.main_format)
        style.spread_format = (options[asked[0]] if asked else "") or usual
        for key in asked[1:]:
            state.pass_over(f"{name}, the further cell {key}")
    levels = _listed(options.get("starlevels") or options.get("star") or ".05 .01 .001")[0]
    if re.match(r"[\d.]", levels[0]):
        levels = [
            part
            for count, p in enumerate(sorted(levels, key=float)[::-1], 1)
            for part in ("*" * count, p)
        ]
    try:
        if starred and "nostar" not in options:
            marks = (re.sub(r"^\\sym\{(.*)\}$", r"\1", mark) for mark in levels[::2])
            style.stars = dict(zip(marks, map(float, levels[1::2]), strict=True))
    except ValueError:
        raise StataError(198, "star levels come in pairs, as in (* 0.10 ** 0.05).") from None
    style.keep, style.drop, style.order, renamed, labels = (
        _listed(options.get(key, ""))[0] for key in ("keep", "drop", "order", "rename", "varlabels")
    )
    if name == "estimates table" and not style.order:
        style.order = list(style.keep)
    labels += texts(options.get("coeflabels", ""))
    style.renamed = dict(zip(renamed[::2], renamed[1::2], strict=False))
    style.labels = dict(zip(labels[::2], labels[1::2], strict=False))
    groups = split(options.get("indicate", ""), ",")[0]
    for group in [groups] if "=" in masked(groups) else texts(groups):  # one needs no quotes
        label, _, patterns = group.rpartition("=")
        style.indicated[unquoted(label) or patterns] = patterns.split()
    style.title = unquoted(re.sub(r"\\label\{[^}]*\}", "", options.get("title", "")))
    style.notes = [unquoted(options.get("note", "")), *texts(options.get("addnotes", ""))]
    _read_statistics(options, style)
    for option, known in ("stats", {"fmt", "labels"}), ("indicate", set[str]()):
        for other in _listed(options.get(option, ""))[1].keys() - known:
            state.pass_over(f"{name}, {option}(, {other})")
    return style


def _check_names(options: dict[str, str], models: list[StoredEstimates], style: TableStyle) -> None:
    """keep() and drop() take coefficients, which unlike variables cannot be abbreviated."""
    for option in ("keep", "drop"):
        patterns, own = _listed(options.get(option, ""))
        if any(choose(key, ["Relax"]) for key in own):
            continue
        coefficients = [each for each in patterns if not each.endswith(":")]  # not equations
        if absent := unmatched(coefficients, models, style):
            raise StataError(
                111, f"coefficient {absent[0]} not found. In {option}(), write names in full."
            )


def table_of_models(name: str, state: State, text: str) -> None:
    line, others = table_line(text, _ACTING)
    options, catalog = line.options, ModelCatalog.of(state)
    kinds = [_KINDS[key] for key in (*options, options.get("style")) if key in _KINDS]
    files = [state.folder.resolve(line.using, f".{[*kinds, 'txt'][0]}")] if line.using else []
    with table_command(name, state, files):
        if "(" in line.main:
            raise NotTabulatedError("of a matrix")
        stored = catalog.by_eststo(state) if name != "estimates table" else []
        names = chosen_models(state, line.main) or chosen_models(state, " ".join(stored) or ".")
        pass_over_layout(name, state, others, _LAYOUT, _AS_IT_IS)
        summaries = not any(catalog.model(state, each).columns for each in names)
        style = _style(name, options, state, summaries)
        _check_names(options, [catalog.shown(state, each) for each in names], style)
        titles, _ = _listed(options.get("mtitles") or options.get("mlabels", ""))
        by_name = name != "esttab" or bool({"mtitles", "nodepvars"} & set(options))
        columns: list[ModelColumn] = []
        for key, title in zip_longest(names, titles[: len(names)]):
            model = catalog.shown(state, key)
            usual = key if by_name and key != "." else outcome_label(model, style, state.data)
            head = title or model.title or usual
            heads = [] if "nomtitles" in options or titles == ["none"] else [head]
            if style.stacks:
                columns += summary_columns(model, heads, style, state)
            else:
                columns.append(model_column(model, heads, style, state))
        table = tabulate(columns, style, state.data)
        if not files or "type" in options:
            state.say(f"\n{table!r}")
        for path in files:
            kind = [*kinds, path.suffix[1:].lower()][0]
            label = re.search(r"\\label\{([\w:./+-]+)\}", options.get("title", ""))
            content = file_content(table, kind, style, label and label[1])
            if "append" in options and path.exists():
                content = _appended(path.read_bytes(), content, kind)
            write(state, line.using, path, content, bool({"replace", "append"} & set(options)))


def _appended(old: bytes, new: bytes, kind: str) -> bytes:
    if kind in ("docx", "xlsx", "xls", "xml"):
        raise NotTabulatedError(f"append to .{kind}")
    if kind in ("rtf", "doc"):  # the new rows go inside the old document's braces
        return old.rstrip().removesuffix(b"}") + new.partition(b"\n")[2]
    return old + b"\n" + new


for _name in ("esttab", "estout"):
    command(_name, raw=True)(partial(table_of_models, _name))
