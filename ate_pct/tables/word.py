"""A Word document that holds the table."""

from __future__ import annotations

import io
from collections.abc import Iterable
from typing import Any

from ate_pct.tables.content import Content, Number, Phrase, Symbol
from ate_pct.tables.lines import Printed, head_lines, lines_of, narrowed

_POINTS = 10
_TEXT_INCHES = 6.5
_LABEL_INCHES = 1.2  # at least
_MOST_SQUEEZED = 6  # so many columns stay in one table, even if their intervals must wrap


def _write(paragraph: Any, phrase: Phrase, italic: bool = False, points: int = _POINTS) -> None:
    from docx.shared import Pt

    paragraph.paragraph_format.space_before = paragraph.paragraph_format.space_after = Pt(2)
    for part in phrase:
        plain = part.typeset() if isinstance(part, Number) else part
        letters, subscript = part.letters if isinstance(part, Symbol) else (plain, "")
        for text, lowered in ((letters, False), (subscript, True)):
            if text:
                font = paragraph.add_run(text).font
                font.size, font.subscript = Pt(points), lowered or None
                font.italic = italic or isinstance(part, Symbol)


def _rule(row: Any, side: str, eighths: int) -> None:
    from docx.oxml import OxmlElement
    from docx.oxml.ns import qn

    # python-docx has no interface to borders. It lists a merged cell once per column, and the
    # format allows each side once, top before bottom.
    for cell in row.cells:
        properties = cell._tc.get_or_add_tcPr()
        if (borders := properties.find(qn("w:tcBorders"))) is None:
            properties.append(borders := OxmlElement("w:tcBorders"))
        for earlier in borders.findall(qn(f"w:{side}")):
            borders.remove(earlier)
        line = OxmlElement(f"w:{side}", {qn("w:val"): "single", qn("w:sz"): str(eighths)})
        borders.insert(0 if side == "top" else len(borders), line)


def _inches(texts: list[str]) -> float:
    return 0.25 + 0.07 * max(map(len, texts))


def _number_widths(content: Content) -> list[float]:
    """Numbers, and the words of a head, get the room to stay on one line."""
    columns = zip(*(line.cells for line in lines_of(content) if line.cells), strict=True)
    heads: list[list[str]] = [[] for _ in content.columns]
    for phrase, places in (head for line in head_lines(content) for head in line):
        if len(places) == 1:
            heads[places[0]] += [word[:14] for word in "".join(phrase).split()]
    return [
        _inches([*head, *(piece for cell in cells for piece in _unbroken(cell))])
        for head, cells in zip(heads, columns, strict=True)
    ]


def _unbroken(cell: Printed) -> list[str]:
    text = "".join(cell.phrase)
    return [text] if isinstance(cell.value, Number) or cell.spread else ["", *text.split()]


def _fits(content: Content) -> bool:
    if content.stacked and len(content.columns) <= _MOST_SQUEEZED:
        return True
    return sum(_number_widths(content)) + _LABEL_INCHES <= _TEXT_INCHES


def _add_table(document: Any, content: Content) -> None:
    from docx.enum.text import WD_ALIGN_PARAGRAPH
    from docx.oxml import OxmlElement
    from docx.shared import Inches, Pt

    table, lines = document.add_table(0, 1 + len(content.columns)), lines_of(content)
    numbers = _number_widths(content)
    squeeze = min(1, (_TEXT_INCHES - _LABEL_INCHES) / sum(numbers))
    numbers = [squeeze * inches for inches in numbers]
    label = _inches(["".join(line.label) for line in lines if line.cells]) + 0.2
    label = max(_LABEL_INCHES, min(label, _TEXT_INCHES - sum(numbers)))
    for column, inches in zip(table.columns, [label, *numbers], strict=True):
        column.width = Inches(inches)
    alignment = WD_ALIGN_PARAGRAPH.CENTER if content.stacked else WD_ALIGN_PARAGRAPH.RIGHT

    def add_row(label: Phrase, phrases: Iterable[Phrase], indent: bool = False) -> Any:
        row = table.add_row()
        first, *others = (cell.paragraphs[0] for cell in row.cells)
        _write(first, label)
        first.paragraph_format.left_indent = Pt(10 if indent else 0)
        for paragraph, phrase in zip(others, phrases, strict=True):
            paragraph.alignment = alignment
            _write(paragraph, phrase)
        return row

    heads = []
    for head in head_lines(content):
        heads.append(add_row((), [()] * len(content.columns)))
        cells = heads[-1].cells[1:]
        for phrase, places in head:
            _write(cells[places[0]].merge(cells[places[-1]]).paragraphs[0], phrase)
    for line in lines:
        if line.kind == "title":
            cells = table.add_row().cells
            _write(cells[0].merge(cells[-1]).paragraphs[0], line.label, italic=True)
            continue
        row = add_row(line.label, (cell.phrase for cell in line.cells), line.indent)
        if line.opens and line.kind == "footer":
            _rule(row, "top", 4)
    for head in heads:
        head._tr.get_or_add_trPr().append(OxmlElement("w:tblHeader"))  # repeats on each page
    _rule(table.rows[0], "top", 10)
    if heads:
        _rule(heads[-1], "bottom", 4)
    _rule(table.rows[-1], "bottom", 10)


def docx(content: Content) -> bytes:
    from docx import Document
    from docx.shared import Inches

    document = Document()
    properties, section = document.core_properties, document.sections[0]
    properties.author = properties.comments = ""
    document.styles["Normal"].font.name = "Times New Roman"
    margin = Inches((section.page_width.inches - _TEXT_INCHES) / 2)  # type: ignore[union-attr]
    section.left_margin = section.right_margin = margin
    if content.title:
        _write(document.add_paragraph(), (content.title,), points=_POINTS + 1)
    for place, part in enumerate(narrowed(content, _fits)):
        if place:
            document.add_paragraph()  # or Word joins the tables
        _add_table(document, part)
    _write(document.add_paragraph(), content.note, points=_POINTS - 1)
    file = io.BytesIO()
    document.save(file)
    return file.getvalue()
