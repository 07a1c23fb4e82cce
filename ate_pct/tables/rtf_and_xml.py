"""Rich Text and Excel's XML of 2003, which do-files name as .rtf, .doc, .xls and .xml."""

from __future__ import annotations

import io
from collections.abc import Iterable, Sequence
from xml.sax.saxutils import escape, quoteattr

from ate_pct.tables.content import Number, Phrase
from ate_pct.tables.document import Table
from ate_pct.tables.lines import lines_of
from ate_pct.tables.spreadsheets import xlsx

_TEXT_TWIPS, _LETTER_TWIPS = 8640, 110


def _rich(phrase: Phrase) -> str:
    """A line may break after a hyphen, but not after a minus sign."""
    text = "".join(part.typeset() if isinstance(part, Number) else part for part in phrase)
    units = memoryview(text.encode("utf-16")[2:]).cast("h")
    return "".join(
        chr(unit) if 32 <= unit < 127 and chr(unit) not in "\\{}" else f"\\u{unit}?"
        for unit in units
    )


def rtf(table: Table) -> str:
    content = table._content
    lines = lines_of(content)

    def twips(phrases: Iterable[Phrase]) -> int:
        return _LETTER_TWIPS * max(10, *(len("".join(phrase)) + 2 for phrase in phrases))

    first = min(twips(line.label for line in lines), _TEXT_TWIPS // 3)
    widest = twips(cell.phrase for line in lines for cell in line.cells)
    width = min(widest, (_TEXT_TWIPS - first) // len(content.columns))

    def row(label: Phrase, cells: Sequence[Phrase], above: bool, below: bool = False) -> str:
        rules = (r"\clbrdrt\brdrs" if above else "") + (r"\clbrdrb\brdrs" if below else "")
        edges = (rf"{rules}\cellx{first + width * i}" for i in range(len(cells) + 1))
        texts = "".join(rf"\pard\intbl\qc {_rich(cell)}\cell" for cell in cells)
        return rf"\trowd{''.join(edges)}\pard\intbl\ql {_rich(label)}\cell{texts}\row"

    heads = zip(*(column.lines for column in content.columns), strict=True)
    rows = [row((), cells, not place) for place, cells in enumerate(heads)]
    for place, line in enumerate(lines):
        cells = [cell.phrase for cell in line.cells] or [()] * len(content.columns)
        rows.append(row(line.label, cells, line.opens or not place, place == len(lines) - 1))
    title, note = (
        rf"\pard\sb60\sa120 {_rich(phrase)}\par" for phrase in ((content.title,), content.note)
    )
    return "\n".join([r"{\rtf1\ansi{\fonttbl{\f0 Times New Roman;}}\fs20", title, *rows, note, "}"])


def spreadsheet_xml(table: Table) -> str:
    """The sheet of the .xlsx file, with its numbers' formats and its columns' widths."""
    from openpyxl import load_workbook

    sheet, styles = load_workbook(io.BytesIO(xlsx(table._content))).active, dict[str, int]()

    def cell(value: object, form: str, side: str | None) -> str:
        style = f'<Alignment ss:Horizontal="{(side or "right").title()}"/>'
        style += f"<NumberFormat ss:Format={quoteattr(form)}/>"
        kind = "String" if isinstance(value, str) else "Number"
        data = f'<Data ss:Type="{kind}">{escape(str(value))}</Data>' if value is not None else ""
        return f'<Cell ss:StyleID="s{styles.setdefault(style, len(styles))}">{data}</Cell>'

    rows = [
        "".join(
            cell(c.value, c.number_format, c.alignment.horizontal if c.column > 1 else "left")
            for c in row
        )
        for row in sheet.iter_rows()
    ]
    space = "urn:schemas-microsoft-com:office:spreadsheet"
    return "\n".join(
        [
            '<?xml version="1.0" encoding="UTF-8"?>\n<?mso-application progid="Excel.Sheet"?>',
            f'<Workbook xmlns="{space}" xmlns:ss="{space}"><Styles>',
            *(f'<Style ss:ID="s{place}">{style}</Style>' for style, place in styles.items()),
            '</Styles><Worksheet ss:Name="Table"><Table>',
            *(
                f'<Column ss:Width="{6 * each.width:g}"/>'
                for each in sheet.column_dimensions.values()
            ),
            *(f"<Row>{row}</Row>" for row in rows),
            "</Table></Worksheet></Workbook>\n",
        ]
    )
