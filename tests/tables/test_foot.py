"""The rows at the foot of a table with a column per model, and its footnote."""

import re

import docx
import lxml.html
import numpy as np
import openpyxl
import pytest

import ate_pct as ap
from tests.tables.test_layout import prose, rows

STORES = ap.datasets.rollout(80)
STORES = STORES.assign(region=STORES.id % 2, w=1 + STORES.id % 3)


def fit(rest="| id + year", term="", **options):
    return ap.fit(f"log(sales) ~ staggered(cohort, year{term}) {rest}", STORES, **options)


def foot(table):
    lines = rows(table).query("statistic == ''").to_numpy().tolist()
    return {label: cells for _, label, _, *cells in lines}


@pytest.fixture(scope="module")
def plain():
    return fit()


@pytest.fixture(scope="module")
def six(plain):
    return {
        "Baseline": plain,
        "Controls": fit("+ x | id + year"),
        "Weighted": fit(weights="w"),
        "Store trends": fit("| id[year] + year", ", control='notyet'"),
        "Regional shocks": fit("| id + region^year", subset="year < 2019"),
        "Imputation": ap.impute("log(sales) ~ staggered(cohort, year) | id + year", STORES),
    }


def test_fixed_effects_are_stated_however_a_model_holds_them(six):
    others = [fit("+ C(year) | id"), fit("| year^region + id")]
    found = foot(ap.table([*six.values(), *others], layout="columns"))
    assert found["Fixed effects: id"] == found["Fixed effects: year"] == ["Yes"] * 8
    assert found["Fixed effects: region by year"] == ["No"] * 4 + ["Yes", "No", "No", "Yes"]
    assert found["Slopes: year by id"] == ["No", "No", "No", "Yes", "No", "No", "No", "No"]
    assert sum(label.startswith(("Fixed", "Slopes")) for label in found) == 4


def test_subgroups_have_intercepts_too():
    data = ap.datasets.training(300)
    formulas = ["effect(trained) | site", "effect(trained, by=site)", "effect(trained)"]
    table = ap.table([ap.fit(f"log(wage) ~ {each}", data) for each in formulas], layout="columns")
    assert foot(table)["Fixed effects: site"] == ["Yes", "Yes", "No"]


def test_statistics_are_those_of_each_fit(six, plain):
    found = foot(ap.table(six, stats=["controls", "untreated_mean", "pretrend", "heterogeneity"]))
    assert found["Controls"] == ["No", "Yes", "No", "No", "No", "No"]
    untreated = STORES[~((STORES.cohort > 0) & (STORES.year >= STORES.cohort))]
    means = [untreated.sales.mean(), np.average(untreated.sales, weights=untreated.w)]
    assert [found["Untreated mean (levels)"][at] for at in (0, 2)] == [f"{x:.3g}" for x in means]
    pretrend = [f"{six[name].pretrend_test().pvalue:.3f}" for name in ("Baseline", "Weighted")]
    assert [found["Pre-trend test (p)"][at] for at in (0, 2, 3, 5)] == [*pretrend, "", ""]
    assert found["Equal effects test (p)"][0] == f"{plain.heterogeneity_test().pvalue:.3f}"
    alone = foot(ap.table(plain.aggregate("event"), stats="pretrend"))
    assert alone["Pre-trend test (p)"] == pretrend[:1]


def test_a_test_that_cannot_be_made_is_marked_and_explained(plain):
    few = STORES[
        STORES.id.isin(STORES.groupby("cohort", dropna=False).id.unique().str[:3].explode())
    ]
    thin = ap.fit("log(sales) ~ staggered(cohort, year, method='reg') | id + year", few)
    with pytest.warns(ap.AtePctWarning, match="Column 2 shows n/a.*Cannot test"):
        found = foot(ap.table([plain, thin], stats="heterogeneity"))
    assert found["Equal effects test (p)"] == [f"{plain.heterogeneity_test().pvalue:.3f}", "n/a"]
    assert found["Estimator"] == ["OLS", "Outcome regression"]


def test_what_differs_is_a_row_and_the_footnote_is_three_sentences(six):
    table = ap.table(six, layout="columns", stars=True)
    found, note = foot(table), prose(table).partition("Notes: ")[2]
    assert found["Weights"] == ["None", "None", "w", "None", "None", "None"]
    assert found["Rows dropped"][4] == str((STORES.year >= 2019).sum())
    assert found["Comparison"][2:4] == ["Never treated", "Not yet treated"]
    assert "[" not in note and "weighted" not in note and len(re.findall(r"\.( |$)", note)) == 3
    same = ap.table([six["Weighted"]] * 2, layout="columns")
    assert "Weighted by w" in prose(same) and "Weights" not in foot(same)


def test_rows_of_ones_own_stay_text_in_every_format(plain, tmp_path):
    texts = ["=1+1", r"<b>\x & 5%</b>"]
    table = ap.table([plain, plain], rows={"R&D_1": texts})
    assert foot(table)["R&D_1"] == ["'=1+1", texts[1]]
    assert all(text in table.to_text() for text in texts)
    page = lxml.html.fromstring(table.to_html())
    assert not page.xpath("//b") and texts[1] in page.text_content()
    assert r"R\&D\_1" in table.to_latex() and r"\x" not in table.to_latex()
    assert "<b>" not in table.to_markdown()
    table.save(tmp_path / "a.xlsx")
    table.save(tmp_path / "a.docx")
    cells = [c for row in openpyxl.load_workbook(tmp_path / "a.xlsx").active for c in row]
    assert [c.data_type for c in cells if c.value in texts] == ["s", "s"]
    written = docx.Document(tmp_path / "a.docx").tables[0].rows
    assert ["R&D_1", *texts] in [[cell.text for cell in row.cells] for row in written]


@pytest.mark.parametrize("alpha", [None, 0.05])
def test_six_columns_are_one_table(six, alpha, tmp_path):
    table = ap.table(six, stats=["controls", "pretrend"], stars=True, alpha=alpha, title="Sales")
    assert table.to_latex().count(r"\begin{tabular}") == 1
    table.save(tmp_path / "a.docx")
    assert len(docx.Document(tmp_path / "a.docx").tables) == 1


def test_several_outcomes_have_labels_and_adjusted_p_values(plain):
    results = ap.fit("log(wage) + log(age) ~ effect(trained, by=site)", ap.datasets.training(300))
    table = ap.table([plain, results], stats="holm", labels={"wage": "Pay"})
    low, high = results["log(wage)"].pvalue()["rho_b"], results["log(age)"].pvalue()["rho_b"]
    assert foot(table)["Holm p-value"] == ["", f"{2 * low:.3f}", f"{max(2 * low, high):.3f}"]
    assert list(rows(table))[-2:] == ["Pay (2)", "log(age) (3)"]


@pytest.mark.parametrize("layout", ["rows", "columns"])
def test_contrasts_and_pretrend_intervals_have_panels(plain, layout):
    by_cohort, robust = plain.aggregate("cohort"), plain.pretrend_sensitivity(relative=1, alpha=0.1)
    model = [by_cohort, by_cohort.contrast(2013), robust]
    labels = {"cohort:2013": "Pilot"}
    table = ap.table({"Sales": model}, layout=layout, estimands="rho_b", labels=labels)
    text, effects = prose(table), 100 * by_cohort.coef().xs("rho_b", level=1)
    low, high = 100 * robust.confint().iloc[0]
    assert f"2015 vs Pilot {effects[2015] - effects[2013]:.1f}" in text and "Differences" in text
    assert f"M = 1 [{low:.1f}, {high:.1f}]" in text and "90% intervals" in text
    assert "nan" not in text + table.to_csv() + table.to_latex() + table.to_html()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"stats": "pretrends"}, "Did you mean 'pretrend'"),
        ({"stats": "holm"}, "several outcomes"),
        ({"stats": "controls", "layout": "rows"}, 'Use layout="columns"'),
        ({"rows": {"Sample": ["All", "South"]}}, "has 2 texts, and the table has 1 column"),
        ({"rows": {"Sample": "A"}}, "Give a list"),
        ({"rows": ["All"]}, "takes a dict"),
    ],
)
def test_refusals(plain, options, message):
    with pytest.raises(ap.AtePctError, match=message):
        ap.table(plain, **options)
