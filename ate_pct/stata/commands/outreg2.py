"""``outreg2``, which adds a column to its file each time."""

from __future__ import annotations

import re
from dataclasses import replace

from ate_pct.stata.commands.esttab import (
    chosen_models,
    pass_over_layout,
    table_command,
    table_line,
    texts,
)
from ate_pct.stata.commands.settings import level_of
from ate_pct.stata.commands.table import command
from ate_pct.stata.data.dataset import NAME, Dataset
from ate_pct.stata.data.values import NUMBER
from ate_pct.stata.errors import StataError, unsupported
from ate_pct.stata.estimation.catalog import ModelCatalog
from ate_pct.stata.estimation.tabulating import (
    NotTabulatedError,
    TableStyle,
    file_content,
    model_column,
    outcome_label,
    tabulate,
    write,
    written,
)
from ate_pct.stata.expressions.evaluate import number
from ate_pct.stata.language.syntax import masked, split, unquoted
from ate_pct.stata.state import State

_ACTING = (
    "replace APpend EXCEL WORD TEX LABel KEEP DROP SORTvar dec BDec SDec TDec PDec RDec ADec auto "
    "NOCONs ADDStat ADDText ADDNote CTitle CTTOP TItle ALPHA SYMbol NOASter BRacket TSTAT "
    "Pvalue ci STats ADJr2 NOR2 NOOBS NONOTes e EFORM SIDEway Level see NOOMITted 2aster NONI"
)
_LAYOUT = "NOPAren PARen dta ONEcol long wide decmark groupvar nodepvar fmt BFmt afmt rfmt sfmt"
_IDLE = "se coefastr text quote 3aster"
_SPREADS = {"se": "se", "tstat": "t", "pval": "p", "pvalue": "p", "ci": "ci"}
_FLAGS = {"nocons": "noconstant", "bracket": "brackets", "sideway": "wide"}


def _fields(text: str) -> list[str]:
    return [unquoted(each) for each in split(text, ",")] if text else []


def _patterns(text: str, data: Dataset) -> list[str]:
    """A varlist, with its ranges and abbreviations expanded, also within ``c.x#i.g``.

    A name that is no variable stays as it is, since a stored model may still have it.
    """

    def in_full(name: re.Match[str]) -> str:
        return data.find(name[0]) or name[0]

    patterns = []
    for word in re.sub(r"\s*-\s*", "-", text).split():
        if "-" in word or "~" in word:
            patterns += data.varlist(word)
        else:
            patterns.append(re.sub(rf"(?<![^.#]){NAME}(?![^#])", in_full, word))
    return patterns


def _style(options: dict[str, str], kept: str, state: State) -> TableStyle:
    def decimals(*keys: str, default: str = f"a{options.get('auto') or 3}") -> str:
        return next((options[key] for key in keys if options.get(key)), default)

    style = TableStyle("outreg2", level_of(state, options))
    cells = options.get("stats", "coef se").replace(",", " ").split()
    if cells[:1] != ["coef"] or len(cells) > 2 or not set(cells[1:]) <= set(_SPREADS):
        raise NotTabulatedError(f"stats({options['stats']})")
    style.spread = next((_SPREADS[key] for key in (*options, *cells) if key in _SPREADS), "")
    style.main_format = decimals("bdec", "dec")
    shared = ["bdec"] if style.spread in ("se", "ci") else []
    style.spread_format = decimals(f"{style.spread[:1]}dec", *shared, "dec")
    if "all" in options.get("e", "").split():
        raise NotTabulatedError("e(all)")
    usual = ".01 .05" if "2aster" in options else ".01 .05 .1"
    levels = list(map(float, re.findall(NUMBER, options.get("alpha", usual))))
    if levels != sorted(levels):  # outreg2 gives the first symbol that applies
        raise NotTabulatedError("alpha() out of ascending order")
    marks = _fields(options.get("symbol", "")) or ["***", "**", "*"][len(levels) == 2 :]
    style.stars = {} if "noaster" in options else dict(zip(marks, levels, strict=False))
    style.keep = _patterns(f"{kept} {options.get('keep', '')}", state.data)
    if style.keep:
        style.keep.append("_cons")
    style.drop, style.order = (
        _patterns(options.get(k, ""), state.data) for k in ("drop", "sortvar")
    )
    style.labels, style.title = {"_cons": "Constant"}, " ".join(_fields(options.get("title", "")))
    style.notes = _fields(options.get("addnote", ""))
    style.flags = {_FLAGS.get(key, key) for key in options}
    fit = ("r2_a", "Adjusted R-squared") if "adjr2" in options else ("r2", "R-squared")
    if "noobs" not in options:
        style.statistics.append(("N", "Observations", "%15.0fc"))
    if "nor2" not in options:
        style.statistics.append((*fit, decimals("rdec", "dec", default="3")))
    style.statistics += [(name, name, decimals("adec")) for name in texts(options.get("e", ""))]
    return style


@command("outreg2", by="repeat", raw=True)
def outreg2(state: State, text: str) -> None:
    if re.search(r",.*:", masked(text)):
        raise unsupported("`outreg2` as a prefix", ["the estimation command, and then outreg2"])
    line, others = table_line(text, _ACTING)
    options, catalog = line.options, ModelCatalog.of(state)
    if not line.using:
        state.pass_over("outreg2 without using")
        return
    named = state.folder.resolve(line.using, ".txt")
    endings = {"excel": ".xml", "word": ".rtf", "tex": ".tex"}
    plain = named.suffix == ".txt"
    files = [
        named,
        *(named.with_suffix(end) for key, end in endings.items() if key in options and plain),
    ]
    with table_command("outreg2", state, files):
        kept, _, models = line.main.removesuffix("]").partition("[")
        fresh = "replace" in options or not named.exists()
        earlier = catalog.appended.pop(named, None)
        if not fresh and earlier is None:
            raise NotTabulatedError("adding to a file that this run did not write in full")
        names = chosen_models(state, models or ".")
        pass_over_layout("outreg2", state, others, _LAYOUT, _IDLE)
        style, columns = _style(options, kept, state), [] if fresh else earlier or []
        # One note explains every column, so they must agree in what it says.
        meaning = repr((style.spread, sorted(style.stars.items()), "eform" in options, style.level))
        if any(other != meaning for other, _ in columns):
            raise NotTabulatedError("with columns that differ in their stars or statistics")
        for name in names:
            model = catalog.shown(state, name)
            titles = _fields(options.get("ctitle", "")) or [outcome_label(model, style, state.data)]
            column = model_column(model, _fields(options.get("cttop", "")) + titles, style, state)
            added, words = (_fields(options.get(key, "")) for key in ("addstat", "addtext"))
            if len(added) % 2 or len(words) % 2:
                raise StataError(198, "addstat() and addtext() take pairs of a label and a value.")
            more: list[tuple[str, float | str]] = []
            if isinstance(panels := model.results.get("N_g"), float) and "noni" not in options:
                more.append((f"Number of {model.results['ivar']}", written(panels, "%15.0fc")))
            more += zip(words[::2], words[1::2], strict=True)
            for label, expression in zip(added[::2], added[1::2], strict=True):
                more.append((label, written(number(expression, state), options.get("adec", "a3"))))
            statistics = dict(column.statistics)
            for label, value in more:
                while label in statistics:  # blanks keep rows with equal labels apart
                    label += " "
                statistics[label] = value
            columns.append((meaning, replace(column, statistics=statistics)))
        table = tabulate([column for _, column in columns], style, state.data)
        for path in files:
            content = file_content(table, path.suffix[1:].lower(), style)
            write(
                state, line.using, path, content, "replace" in options or not fresh or path != named
            )
        catalog.appended[named] = columns
        if "see" in options:
            state.say(f"\n{table!r}")
