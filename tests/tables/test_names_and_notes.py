from dataclasses import replace

import docx
import numpy as np
import openpyxl
import pytest

import ate_pct as ap
from ate_pct.description import FitFacts
from ate_pct.tables.names import Naming
from tests.tables.test_layout import prose, rows

pytestmark = pytest.mark.filterwarnings("ignore::ate_pct.AtePctWarning")


def fit(by="site", data=None, **options):
    data = ap.datasets.training(600) if data is None else data
    data.attrs["variable_labels"] = {"female": "1 if a woman"}
    return ap.fit(f"log(wage) ~ effect(trained, by={by})", data, **options)


def test_labels_rename_and_move_no_number():
    result = fit(cluster="firm", weights="age", inference="asymptotic")
    results = [result, result.aggregate("site")]
    labels = {
        "wage": "Pay",
        "site": "plant",
        "site:west": "Leeds",
        "firm": "employer",
        "age": "years",
    }
    table = ap.table(results, labels=labels)
    assert rows(table).label.tolist() == ["Pay", "east", "north", "south", "Leeds"]
    assert rows(table).panel[1] == "By plant"
    assert "clustered by employer. Weighted by years (aweights)." in prose(table)
    assert rows(table).iloc[:, 2:].equals(rows(ap.table(results)).iloc[:, 2:])


@pytest.mark.parametrize("layout", ["rows", "columns"])
def test_levels_with_one_label_stay_apart(layout):
    table = ap.table(
        fit().aggregate("site"),
        labels={"site": {"east": "A", "west": "A"}},
        layout=layout,
        estimands="rho_b",
    )
    assert prose(table).split().count("A") == 2


def test_a_level_is_known_by_its_code_or_its_label():
    data = ap.datasets.training(600)
    data.attrs["value_labels"] = {"female": {0: "men", 1: "women"}}
    by_sex = fit("female", data).aggregate("female")
    table = ap.table(by_sex, labels={"female": {0.0: "M", "women": "W"}})
    assert rows(table).label.tolist() == ["M", "W"]


def test_an_indicators_label_reads_as_a_question():
    by_sex = fit("female").aggregate("female")
    assert rows(ap.table(by_sex)).iloc[:, :2].to_numpy().tolist() == [
        ["By a woman", "No"],
        ["By a woman", "Yes"],
    ]
    assert rows(ap.table(by_sex, labels={"female": "sex"})).label.tolist() == ["0", "1"]


@pytest.mark.parametrize(
    ("outcome", "label", "title"),
    [
        ("log(wage)", None, "Effect on wage"),
        ("log(wage)", "Hourly pay", "Effect on Hourly pay"),
        ("log(log_exports)", None, "Effect on log_exports"),
        ("y", "ln(wage/GNP deflator)", "Effect on wage/GNP deflator"),
        ("y", "Log of sales (USD)", "Effect on sales (USD)"),
        ("y", "Sales, in logs", "Effect on Sales"),
        ("l_homicide", None, "Effect on homicide"),
        ("y", "log(a) - log(b)", "Effect in percent (outcome: log(a) - log(b))"),
        ("logistics", None, "Effect in percent (outcome: logistics)"),
        (None, None, "Effect"),
    ],
)
def test_a_percentage_is_not_of_a_log(outcome, label, title):
    assert Naming(None).effect(FitFacts("iid", outcome=outcome, outcome_label=label)) == title


@pytest.mark.parametrize(
    ("labels", "message"),
    [(["Pay"], "takes a dict"), ({"wage": 3}, "Give text"), ({"wages": "Pay"}, "mean 'wage'")],
)
def test_bad_labels(labels, message):
    with pytest.raises(ap.AtePctError, match=message):
        ap.table(fit(), labels=labels)


@pytest.mark.parametrize(
    ("options", "note"),
    [
        ({"vcov": "HC2"}, "(HC2)."),
        ({"vcov": "HC3"}, "(HC3)."),
        ({"vcov": {"CRV2": "firm"}}, "clustered by firm (CR2)."),
        ({"vcov": {"CRV3": "firm"}}, "clustered by firm (CR3)."),
        ({"inference": "small-sample"}, "HC2 errors and Satterthwaite"),
        ({"inference": "small-sample", "cluster": "firm"}, "CR2 errors and Satterthwaite"),
    ],
)
def test_notes_name_the_errors(options, note):
    assert note in prose(ap.table(fit(**options)))


def test_notes_name_dropped_rows_and_the_selection():
    data = ap.datasets.training(600)
    data.loc[:2, "wage"] = np.nan
    text = prose(ap.table(fit(data=data).select(site="west")))
    assert "rows dropped: 3 missing wage." in text and "Only the cells with site" in text


def lone_store(**options):
    data = ap.datasets.rollout(200)
    lone = data.id[data.cohort == 2017].min()
    data = data[(data.cohort != 2017) | (data.id == lone)]
    return lone, ap.fit(
        "log(sales) ~ staggered(cohort, year) | id + year", data, cluster="id", **options
    )


def test_notes_name_the_clusters_that_borrow():
    lone, result = lone_store(inference="small-sample")
    text = prose(ap.table(result, labels={"id": "store"}))
    assert f"variance of store {lone} is borrowed from the other clusters" in text


@pytest.mark.parametrize("layout", ["rows", "columns"])
def test_intervals_that_are_too_short_are_marked_in_every_format(layout, tmp_path):
    by_cohort = lone_store(inference="asymptotic")[1].aggregate("cohort")
    table = ap.table(by_cohort, estimands="rho_b", explain=False, layout=layout)
    body, note = prose(table).split("Notes: ")
    assert note == f"† {by_cohort.describe().doubt}"
    assert body.count("†") == 1 and body.index("†") > body.index("2017")
    assert table.to_latex().count(r"\dagger") == table.to_html().count("&#8224;") == 2
    assert table.to_markdown().count("†") == 2 and table.to_csv().count("yes") == 1
    table.save(tmp_path / "a.docx")
    table.save(tmp_path / "a.xlsx")
    assert docx.Document(tmp_path / "a.docx").element.xml.count("†") == 2
    sheet = openpyxl.load_workbook(tmp_path / "a.xlsx").active
    assert sum("†" in cell.number_format for row in sheet for cell in row) == 1


def test_poisson_estimands_are_explained(known, monkeypatch):
    means = replace(known.describe(), facts=FitFacts("iid", log_link=True))
    total = means.estimates[0]._replace(estimand="ratio_of_totals")
    both = replace(
        means, estimands=(*means.estimands, total.estimand), estimates=(*means.estimates, total)
    )
    monkeypatch.setattr(type(known), "describe", lambda *_: both)
    table = ap.table(known)
    assert "ratio_of_totals is the treated's total" in prose(table) and "cells' means" in prose(
        table
    )
    assert r"\hat{\rho}_T" in table.to_latex() and "<sub>T</sub>" in table.to_html()
