"""HTML: one ASCII fragment with inline styles, which suits a page, a notebook and a file alike."""

from __future__ import annotations

from html import escape

from ate_pct.tables.content import COUNT, Content, Phrase, Symbol, spell
from ate_pct.tables.lines import TableLine, head_lines, lines_of

_LEFT = "text-align:left;padding:0.15em 0.6em"
_RIGHT = "text-align:right;padding:0.15em 0.6em;white-space:nowrap"
_VALUE = "text-align:right;padding:0.15em 0 0.15em 1em;white-space:nowrap"
_SPREAD = "text-align:left;padding:0.15em 0.6em 0.15em 0;white-space:nowrap"
_CENTRE = "text-align:center;padding:0.15em 1.2em;white-space:nowrap"
_HANGING = "display:inline-block;width:0"  # so that stars do not move their number


def _symbol(name: Symbol) -> str:
    letter, subscript = name.letters
    return f"<i>{letter}<sub>{subscript}</sub></i>" if subscript else f"<i>{letter}</i>"


def _html(phrase: Phrase) -> str:
    return spell(phrase, escape, _symbol)


def _row(content: Content, line: TableLine) -> str:
    style = f"{_LEFT};font-weight:normal"
    if line.indent:
        style += ";padding-left:1.6em"
    cells = [f'<th scope="row" style="{style}">{_html(line.label)}</th>']
    for column, cell in zip(content.columns, line.cells, strict=True):
        value = _html((cell.value,))
        if column == COUNT:
            cells.append(f'<td style="{_RIGHT}">{value}</td>')
        elif content.stacked:
            marks = cell.marks and f'<span style="{_HANGING}">{escape(cell.marks)}</span>'
            cells.append(f'<td style="{_CENTRE}">{value}{marks}</td>')
        else:
            rest = _html((cell.marks, " ", cell.spread, cell.dagger))
            cells.append(f'<td style="{_VALUE}">{value}</td>')
            cells.append(f'<td style="{_SPREAD}">{rest}</td>'.replace("> ", ">&nbsp;"))
    rule = ' style="border-top:1px solid"' if line.opens and line.kind == "footer" else ""
    return f"<tr{rule}>{''.join(cells)}</tr>"


def _head(content: Content) -> str:
    def cell(phrase: Phrase, places: range) -> str:
        if content.columns[places[0]] == COUNT:
            return f'<th scope="col" style="{_RIGHT}">{_html(phrase)}</th>'
        span = len(places) * (1 if content.stacked else 2)
        style = "text-align:center;padding:0.3em"
        return f'<th scope="col" colspan="{span}" style="{style}">{_html(phrase)}</th>'

    rows = ("".join(cell(*head) for head in line) for line in head_lines(content))
    return "".join(f"<tr><td></td>{row}</tr>" for row in rows)


def html(content: Content) -> str:
    span = 1 + sum(1 if content.stacked or column == COUNT else 2 for column in content.columns)
    # The classes stop a notebook from typesetting a label's dollar signs as mathematics.
    lines = ['<table class="tex2jax_ignore mathjax_ignore" style="border-collapse:collapse">']
    if content.title:
        lines.append(f'<caption style="padding:0.4em">{escape(content.title)}</caption>')
    rules = "border-top:2px solid;border-bottom:1px solid"
    lines.append(f'<thead style="{rules}">{_head(content)}</thead>')
    lines.append('<tbody style="border-bottom:2px solid">')
    for line in lines_of(content):
        if line.kind == "title":
            style = f"{_LEFT};padding-top:0.6em;font-weight:normal;font-style:italic"
            lines.append(f'<tr><th colspan="{span}" style="{style}">{_html(line.label)}</th></tr>')
        else:
            lines.append(_row(content, line))
    lines.append("</tbody>")
    if content.note:
        # With no width of their own, the notes wrap to that of the table.
        style = f"{_LEFT};font-size:85%;max-width:0;white-space:normal"
        note = f'<td colspan="{span}" style="{style}">{_html(content.note)}</td>'
        lines.append(f"<tfoot><tr>{note}</tr></tfoot>")
    return "\n".join([*lines, "</table>\n"]).encode("ascii", "xmlcharrefreplace").decode()
