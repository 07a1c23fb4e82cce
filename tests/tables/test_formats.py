import csv
import html
import re

import docx
import lxml.html
import numpy as np
import openpyxl
import pytest

import ate_pct as ap

LABELS = [
    "a_b & 50% <i>x</i>",
    "=SUM(A1)",
    "[1] $5 to $10 #2",
    r"*\input{x} ~^ a|b",
    "@home",
    "-x {rho_b}",
    "Zürich",
]
TITLE, PANEL, NOTE = "=T_1 & <b>", "=P_1 & <b>", "=N_1 & <b> {rho_b}"


@pytest.fixture
def table(known):
    return ap.table({PANEL: dict.fromkeys(LABELS, known)}, title=TITLE, notes=NOTE)


def test_text_lines_up_wide_letters(known):
    lines = ap.table({"東京": known, "abcd": known}).to_text().splitlines()
    assert lines[3].replace("東京", "abcd") == lines[4]


def test_html(table):
    assert table.to_html().isascii()
    page = lxml.html.fromstring(table.to_html())
    assert [cell.text for cell in page.xpath("//tbody//th")] == [PANEL, *LABELS]
    assert page.findtext("caption") == TITLE and NOTE in page.find("tfoot").text_content()
    assert "".join(page.xpath("//tbody/tr[2]/td/text()")[-2:]).split() == ["27.7", "(9.4)"]


def test_markdown(table):
    lines = [line for line in table.to_markdown().splitlines() if line.startswith("|")]
    grid = [[cell.strip() for cell in re.split(r"(?<!\\)\|", line)[1:-1]] for line in lines[3:]]
    assert [html.unescape(re.sub(r"\\(.)", r"\1", row[0])) for row in grid] == LABELS
    assert not any(re.search(r"[<*_$\[]", re.sub(r"\\.", "", row[0])) for row in grid)
    assert all(row[1:] == ["20.0 (7.1)", "22.1 (8.6)", "27.7 (9.4)"] for row in grid)


def test_csv_disarms_formulas_but_not_negative_numbers(table, tmp_path):
    table.save(tmp_path / "a.csv")
    with open(tmp_path / "a.csv", encoding="utf-8-sig") as file:
        found = [row["label"] for row in csv.DictReader(file)]
    assert found == ["'" * (label[0] in "=@-") + label for label in LABELS]
    negative = ap.table({-2: ap.from_estimates([-0.1], [[0.01]], shares=[1])})
    assert negative.to_csv().splitlines()[1].startswith(",-2,-10.0,10.0,")


def test_excel(table, tmp_path):
    table.to_excel(tmp_path / "a.xlsx")
    sheet = openpyxl.load_workbook(tmp_path / "a.xlsx").active
    assert [cell.value for cell in sheet["A"]][2:11] == [PANEL, *LABELS, NOTE]
    assert {cell.data_type for cell in sheet["A"]} == {"s"}
    assert sheet["F4"].value == pytest.approx(50 * (np.exp(0.5) + np.exp(-0.1)) - 100)
    assert sheet["C4"].value == pytest.approx(10 / np.sqrt(2))


def test_word(table, tmp_path):
    table.to_docx(tmp_path / "a.docx")
    document = docx.Document(tmp_path / "a.docx")
    assert [row.cells[0].text for row in document.tables[0].rows] == ["", PANEL, *LABELS]
    assert document.tables[0].cell(2, 3).text == "27.7 (9.4)"
    assert document.paragraphs[0].text == TITLE and NOTE in document.paragraphs[1].text


@pytest.mark.parametrize("ending", ["txt", "md", "tex", "html", "csv", "docx", "xlsx"])
def test_control_characters_and_overflow_can_be_saved(tmp_path, ending):
    with pytest.warns(ap.AtePctWarning, match="overflows"):
        huge = ap.from_estimates([900.0], [[1.0]], shares=[1])
    table = ap.table({"a\x0b\nb": huge}, stars=True)
    table.save(tmp_path / f"a.{ending}")
    assert (tmp_path / f"a.{ending}").stat().st_size and re.search("a b .* inf", table.to_text())


def test_latex_escapes(table):
    text = table.to_latex(environment="tabular")
    assert r"a\_b \& 50\% \textless{}i\textgreater{}x" in text
    assert r"{*}\textbackslash{}input\{x\} \textasciitilde{}\textasciicircum{} a\textbar{}b" in text
    assert r"& 27.7 & ~(9.4) \\" in text and "caption" not in text


def test_word_gives_a_merged_cell_each_border_once(known, tmp_path):
    """ECMA-376 allows each side once in w:tcBorders, and top before bottom."""
    ap.table({"Both": {"A": known, "B": known}}, layout="columns").save(tmp_path / "a.docx")
    borders = docx.Document(tmp_path / "a.docx").element.xpath("//w:tcBorders")
    sides = {tuple(side.tag.rpartition("}")[2] for side in each) for each in borders}
    assert {("top",), ("bottom",)} <= sides <= {("top",), ("bottom",), ("top", "bottom")}
