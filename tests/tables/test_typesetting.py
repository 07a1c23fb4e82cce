"""LaTeX itself says whether a table fits its page."""

import os
import re
import shutil
import subprocess

import docx
import numpy as np
import pytest

import ate_pct as ap
from ate_pct.tables.content import Entry
from ate_pct.tables.latex import ENVIRONMENTS
from ate_pct.tables.models import ModelColumn, model_table
from tests.tables.test_formats import LABELS, NOTE, PANEL, TITLE

pytestmark = pytest.mark.filterwarnings("ignore::ate_pct.AtePctWarning")

WORDS = [
    "wage",
    "of",
    "Mortality",
    "WWWMMM",
    "R&D",
    "ln(wage/GNP)",
    "1000",
    "a_long_column_name" * 3,
]


@pytest.fixture
def complaints(tmp_path):
    """Compiles tables, and gives LaTeX's warnings of what runs off the page."""
    if not shutil.which("pdflatex"):
        reason = "needs pdflatex and booktabs, as in Debian's texlive-latex-recommended"
        (pytest.fail if os.environ.get("ATE_PCT_REQUIRE_TEX") else pytest.skip)(reason)

    def compiled(tables, points=11, preamble=""):
        start = rf"\documentclass[{points}pt]{{article}}\usepackage{{booktabs,longtable}}{preamble}"
        pages = (rf"\noindent {table}\clearpage" for table in tables)
        source = "\n".join([start, r"\begin{document}", *pages, r"\end{document}"])
        (tmp_path / "a.tex").write_text(source, "utf-8")
        command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "-draftmode", "a.tex"]
        for _ in range(5):  # a longtable learns its widths from the run before
            done = subprocess.run(command, cwd=tmp_path, input=b"", capture_output=True)
            assert done.returncode == 0, done.stdout[-1000:]
            if b"Table widths have changed" not in done.stdout:
                break
        return re.findall(r"Overfull .*|Float too large.*", done.stdout.decode("latin-1"))

    return compiled


def random_table(random):
    def text(most):
        return " ".join(random.choice(WORDS, random.integers(1, most), p=[0.14] * 7 + [0.02]))

    size, scale = random.integers(1, 3), 10.0 ** random.integers(4)
    longest = random.choice([2, 4, 12])
    rows = [f"{text(longest)} {row}" for row in range(random.choice([1, 5, 14, 40]))]

    def entry():
        value, *spread = scale * random.normal(size=1 + size)
        return Entry(value, tuple(spread), "*" * random.integers(4), random.random() < 0.1)

    models = [
        ModelColumn([text(longest), text(2)], {row: entry() for row in rows}, {"N": 1234567})
        for _ in range(random.integers(1, 10))
    ]
    return model_table(
        models,
        rows={text(20): rows[:3], "Others": rows[3:]},
        title=text(12),
        notes=[text(60)],
        digits=random.integers(6),
        spread_names=["low", "high"][:size],
        stacked=random.random() < 0.5,
    )


def test_a_table_that_is_too_wide_is_noticed(complaints, known):
    wide = ap.table({"word " * 40: known}).to_latex(width=8)
    assert complaints([wide])
    assert not complaints([wide], preamble=r"\usepackage{graphicx}")
    assert not complaints([wide], preamble=r"\setlength{\textwidth}{8in}")


def test_any_text_compiles(complaints, known, staggered):
    results = {PANEL: dict.fromkeys(LABELS, known), "By": staggered.aggregate("event")}
    tables = [
        ap.table(results, title=TITLE, notes=NOTE, stars=True, joint=True, layout=layout)
        for layout in ("rows", "columns")
    ]
    sources = [table.to_latex(environment=each) for table in tables for each in ENVIRONMENTS[:2]]
    sources += [tables[0].to_latex(label="tab:a_b"), tables[0].to_latex(environment="tabular")]
    assert not complaints(sources)


@pytest.mark.parametrize("points", [10, 11, 12])
def test_random_tables_fit(complaints, points):
    random = np.random.default_rng(points)
    tables = [random_table(random) for _ in range(12)]
    sources = [table.to_latex(environment=each) for table in tables for each in ENVIRONMENTS[:2]]
    assert not complaints(sources, points)


def test_every_estimand_at_once_fits(complaints):
    result = ap.fit("log(wage) ~ effect(trained, by=site)", ap.datasets.training(400))
    row = [result, result.bias_corrected(), result.under_normality(0.5), result.bounds(reps=79)]
    tables = [
        ap.table({"Hourly wage": row}, alpha=alpha, digits=digits, stars=True, layout=layout)
        for alpha in (None, 0.05)
        for digits in (1, 10)
        for layout in ("rows", "columns")
    ]
    assert not complaints([t.to_latex(environment=each) for t in tables for each in ENVIRONMENTS])


def test_real_tables_fit(complaints, shared):
    castle, towns = (
        ap.read(shared / "data" / f"{n}.dta") for n in ("castle", "watersheds_dataset")
    )
    towns["cohort"] = towns[["year_MSDjoin", "year_MWDjoin"]].max(axis=1).where(towns.both == 1)
    fits = [
        ap.fit("l_homicide ~ staggered(effyear, year) | sid + year", castle, cluster="sid"),
        ap.fit("log_u5_MR ~ staggered(cohort, year) | nummunicipality + year", towns),
    ]
    sources = [
        ap.table([[fit, fit.aggregate(by)]], alpha=alpha, stars=True, layout=layout).to_latex()
        for fit in fits
        for by in ("cohort", "event")
        for alpha in (None, 0.05)
        for layout in ("rows", "columns")
    ]
    assert not complaints(sources)


def test_a_split_table_loses_no_number(tmp_path):
    values = np.arange(1000.5, 1720).reshape(12, 60)
    models = [ModelColumn([], {f"x{i}": Entry(x) for i, x in enumerate(c)}) for c in values]
    table = model_table(models, title="T")
    expected = [f"{value:.3f}" for value in values.ravel()]
    for environment in ENVIRONMENTS:
        source = table.to_latex(environment=environment)
        assert sorted(re.findall(r"\d{4}\.500", source)) == expected
        assert source.count(r"\caption") == (environment != "tabular")
    assert table.to_latex().count(r"\begin{table}") > 2

    model_table(models, rows=["x0"]).to_docx(tmp_path / "a.docx")
    parts = docx.Document(tmp_path / "a.docx").tables
    assert [cell.text for part in parts for cell in part.rows[1].cells[1:]] == expected[::60]
    assert all(sum(column.width.inches for column in part.columns) < 6.501 for part in parts)


def test_the_letters_of_european_languages_need_no_package(known, complaints):
    labels = [
        *("Płaca miesięczna", "Įmonių dydis", "Međa", "Þjóð", "Preț și vârstă", "Ücret ığş"),
        *(
            "Příjem ůľ",
            "Jövő ű",
            "«Salaire» œ",
            "„Größe“",
            "Año ¿ø å",
            "Cafe\N{COMBINING ACUTE ACCENT}",
        ),
    ]
    tables = [ap.table({label: known}, title=label, notes=label).to_latex() for label in labels]
    assert complaints(tables) == []
