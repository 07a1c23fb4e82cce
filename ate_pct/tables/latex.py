"""LaTeX, with booktabs."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from numbers import Real

from ate_pct.choices import ENVIRONMENTS, TEXT_INCHES
from ate_pct.errors import AtePctError, check_choice
from ate_pct.tables.content import COUNT, Content, Phrase
from ate_pct.tables.lines import TableLine, head_lines, lines_of
from ate_pct.tables.tex_text import ems, number, raised, tex
from ate_pct.tables.tex_widths import ARTICLE_INCHES, INDENT, STYLES, Measured, Style, fitted

_NOTE_EMS = 24  # the least width of the notes


def latex(
    content: Content,
    label: str | None = None,
    environment: str = "table",
    width: float | None = None,
) -> str:
    _check(content, label, environment, width)

    def on_a_page(whole: Measured) -> bool:
        return environment != "table" or len(_pages(whole, noted=True)) == 1

    parts = fitted(content, width or ARTICLE_INCHES, on_a_page)
    style = parts[0].style
    setup = rf"{style.size}\setlength{{\tabcolsep}}{{{style.gap / 2}em}}"
    caption = content.title and rf"\caption{{{tex((content.title,))}}}"
    caption += rf"\label{{{label}}}" if label else ""
    if environment == "tabular":
        lines = [r"% Needs \usepackage{booktabs}.", "{" + setup + "%"]
        for place, part in enumerate(parts):
            if place:
                lines.append(r"\par\medskip\noindent")
            lines += _tabular(part, lines_of(part.content))
        lines[-1] += "}"
    elif environment == "longtable":
        lines = [r"% Needs \usepackage{booktabs,longtable}.", "{" + setup]
        for place, part in enumerate(parts):
            if place:
                lines.append(r"\addtocounter{table}{-1}")
            lines += _longtable(part, "" if place else caption)
        lines.append("}")
        if content.note:
            lines.append(rf"{{\noindent{_note(parts[-1])}\par}}")
    else:
        lines = [r"% Needs \usepackage{booktabs}.", *_floats(parts, setup, caption)]
    return "\n".join(filter(None, lines)) + "\n"


def _check(content: Content, label: str | None, environment: str, width: float | None) -> None:
    check_choice("environment", environment, ENVIRONMENTS)
    if label is not None and not re.fullmatch(r"[\w:./+-]+", str(label)):
        raise AtePctError(f"label={label!r} is not a LaTeX label. Give one such as 'tab:wages'.")
    if label and (environment == "tabular" or not content.title):
        raise AtePctError(
            "label= refers to a caption. Give the table a title=, and an environment other than "
            '"tabular".'
        )
    least, most = TEXT_INCHES
    if width is not None and not (isinstance(width, Real) and least <= float(width) <= most):
        raise AtePctError(f"width={width!r} is not the width of a text. Give inches, such as 6.5.")


def _note_style(part: Measured) -> Style:
    """A footnote's type, or the table's if that is smaller."""
    return max(STYLES[-1], part.style, key=lambda style: style.lines)


def _note(part: Measured) -> str:
    return rf"{_note_style(part).size}\sloppy {tex(part.content.note, _NOTE_EMS - 2)}"


def _floats(parts: list[Measured], setup: str, caption: str) -> Iterator[str]:
    """One float, unless the table is too wide or too long for a page."""
    pages = [(part, page) for part in parts for page in _pages(part, part is parts[-1])]
    for place, (part, page) in enumerate(pages, 1):
        yield from (r"\begin{table}[htbp]", r"\centering")
        if caption or place > 1:
            continued = r"\tablename~\thetable{} (continued)" if caption else "(continued)"
            yield caption if place == 1 else continued + r"\par"
            yield r"\medskip"
        *tabular, end = _tabular(part, page)
        yield from (r"\sbox0{" + setup + "%", *tabular, end + "}")
        yield "% Where the text is narrower still, the graphicx package scales the table."
        yield (
            r"\ifdim\wd0>\linewidth\ifdefined\resizebox"
            r"\sbox0{\resizebox{\linewidth}{!}{\usebox0}}\fi\fi"
        )
        if part.content.note and place == len(pages):
            # The notes are as wide as the table, unless that is narrow.
            yield r"\begin{minipage}{\ifdim\wd0<0.7\linewidth 0.7\linewidth\else\wd0\fi}"
            yield from (r"\centerline{\usebox0}\smallskip", _note(part), r"\end{minipage}")
        else:
            yield r"\usebox0"
        yield r"\end{table}"


def _pages(part: Measured, noted: bool) -> list[list[TableLine]]:
    content, lines = part.content, lines_of(part.content)
    heights = [
        0.45 * line.opens + 0.12 * (line.kind == "under") + _line_height(part, line)
        for line in lines
    ]
    heads = [max(_height(x, part.across(at)) for x, at in line) for line in head_lines(content)]
    room = part.style.lines - 1.2 * (sum(heads) + _height((content.title,), 32))
    # Notes are in the smallest size, and their letters are narrower than `ems` allows for.
    note_lines = 0.95 * ems(content.note) / max(0.9 * part.total, _NOTE_EMS + 3) + 1
    if noted:
        heights[-1] += note_lines * part.style.lines / _note_style(part).lines
    even = sum(heights) / math.ceil(sum(heights) / max(room - 2, 1)) + 2
    limit = room if sum(heights) <= room else even
    # An error stays with its estimate, a title with its first row, and the footer with the last.
    starts = [
        place
        for place, line in enumerate(lines)
        if not place or (line.kind in ("row", "title") and lines[place - 1].kind != "title")
    ]
    pages: list[list[TableLine]] = [[]]
    used, title = 0.0, list[TableLine]()
    for start, end in zip(starts, [*starts[1:], len(lines)], strict=True):
        first, height = lines[start], sum(heights[start:end])
        if pages[-1] and used + height > limit:
            pages.append(list(title) if first.indent else [])
            used = len(pages[-1])
        if first.kind == "title":
            title = [first._replace(label=(*first.label, " (continued)"))]
        pages[-1] += lines[start:end]
        used += height
    return pages


def _line_height(part: Measured, line: TableLine) -> int:
    if not line.cells:
        return _height(line.label, part.total)
    cells = zip(line.cells, part.columns, strict=True)
    label = _height(line.label, part.label - INDENT * line.indent)
    return max(label, *(_height((cell.value,), width) for cell, width in cells))


def _height(phrase: Phrase, width: float) -> int:
    return 1 if ems(phrase) <= width + 1e-9 else math.ceil(1.15 * ems(phrase) / width)


def _tabular(part: Measured, lines: list[TableLine]) -> list[str]:
    start = r"\begin{tabular}" + _columns(part)
    return [start, *_head(part), *_body(part, lines), r"\bottomrule", r"\end{tabular}"]


def _longtable(part: Measured, caption: str) -> list[str]:
    head = _head(part)
    return [
        r"\begin{longtable}" + _columns(part),
        *(caption and caption + r" \\", *head, r"\endfirsthead", *head, r"\endhead"),
        *(r"\bottomrule", r"\endfoot", *_body(part, lines_of(part.content)), r"\end{longtable}"),
    ]


def _columns(part: Measured) -> str:
    # Estimates end, and their brackets start, at one place down each column.
    kind, gap = " r@{}l", part.style.gap
    if part.content.stacked:
        kind = rf" c@{{\hspace{{{gap + part.marks:.2f}em}}}}" if part.marks else " c"
    kinds = [" r" if column == COUNT else kind for column in part.content.columns]
    if part.marks and kinds[-1] == kind:
        kinds[-1] = rf" c@{{\hspace{{{gap / 2 + part.marks:.2f}em}}}}"
    return "{l" + "".join(kinds) + "}"


def _boxed(phrase: Phrase, width: float, alignment: str, at: str = "t") -> str:
    if ems(phrase) <= width + 1e-9:
        return tex(phrase, math.inf)
    return rf"\parbox[{at}]{{{width:.2f}em}}{{\strut{alignment} {tex(phrase, width)}\strut}}"


def _head(part: Measured) -> list[str]:
    content, rows = part.content, []
    for line in head_lines(content):
        cells, rules, start = [""], "", 2
        for phrase, places in line:
            single = content.stacked or content.columns[places[0]] == COUNT
            span = len(places) * (1 if single else 2)
            text = _boxed(phrase, part.across(places), r"\centering", "b")
            cells.append(text if span == 1 else rf"\multicolumn{{{span}}}{{c}}{{{text}}}")
            if len(places) > 1 and any(phrase):
                rules += rf"\cmidrule(lr){{{start}-{start + span - 1}}}"
            start += span
        rows += [" & ".join(cells) + r" \\", rules]
    return [r"\toprule", *rows, r"\midrule" if rows else ""]


def _body(part: Measured, lines: list[TableLine]) -> Iterator[str]:
    content = part.content
    span = 1 + sum(1 if content.stacked or column == COUNT else 2 for column in content.columns)
    for place, line in enumerate(lines):
        if line.opens and place:
            yield r"\midrule" if line.kind == "footer" else r"\addlinespace"
        if line.kind == "title":
            # An italic em is a little wider.
            title = _boxed(line.label, 0.96 * (part.total - part.style.gap), r"\raggedright")
            yield rf"\multicolumn{{{span}}}{{l}}{{\textit{{{title}}}}} \\*"
            continue
        has_under = place + 1 < len(lines) and lines[place + 1].kind == "under"
        room = part.label - INDENT * line.indent
        label = _boxed(line.label, room, r"\raggedright", "b" if has_under else "t")
        cells = [rf"\quad {label}" if line.indent else label]
        for column, width, cell in zip(content.columns, part.columns, line.cells, strict=True):
            value, marks, spread, dagger = cell
            if content.stacked or column == COUNT:
                fits = ems((value,)) <= width + 1e-9
                text = number(value) if fits else _boxed((value,), width, r"\centering")
                cells.append(text + (marks and rf"\rlap{{{raised(marks)}}}"))
            else:
                rest = raised(marks) + (spread and f"~{number(spread)}") + raised(dagger)
                cells += [number(value), rest]
        ending = "*" if has_under else "[0.3ex]" if line.kind == "under" else ""
        yield " & ".join(cells) + r" \\" + ending
