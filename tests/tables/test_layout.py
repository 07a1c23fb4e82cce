import io
import re

import numpy as np
import pandas as pd
import pytest

import ate_pct as ap


def rows(table):
    return pd.read_csv(io.StringIO(table.to_csv()), keep_default_na=False, dtype=str)


def prose(table):
    return " ".join(table.to_text().split())


@pytest.mark.parametrize(
    ("options", "line"),
    [
        ({}, "Wage 20.0 (7.1) 22.1 (8.6) 27.7 (9.4) ="),
        ({"digits": 2, "estimands": ["rho_b", "taubar"]}, "Wage 27.68 (9.40) 20.00 (7.07) ="),
        ({"stars": True}, "Wage 20.0*** (7.1) 22.1** (8.6) 27.7*** (9.4) ="),
        ({"alpha": 0.1, "estimands": "taubar"}, "Wage 20.0 [8.4, 31.6] ="),
    ],
)
def test_entries(known, options, line):
    assert line in prose(ap.table({"Wage": known}, **options))


def test_a_small_negative_effect_is_not_minus_zero():
    assert "-0.0" not in prose(ap.table(ap.from_estimates([-1e-5], [[0.01]], shares=[1])))


def test_dicts_and_aggregates_make_panels(known, staggered):
    by_cohort = staggered.aggregate("cohort")
    found = rows(
        ap.table({"A": {"x": known, "y": known}, "z": staggered, "B": {"Cohort": by_cohort}})
    )
    assert found.panel.tolist() == ["A", "A", "", *["B: Cohort"] * 3]
    assert found.label.tolist() == ["x", "y", "z", "2013", "2015", "2017"]
    assert found.N.tolist() == ["", "", "800", "", "", ""]
    expected = 100 * by_cohort.coef().xs("rho_b", level=1)
    np.testing.assert_allclose(found["rho_b x100"][3:].astype(float), expected, atol=0.05)


def test_a_list_labels_itself_and_loses_no_result(staggered):
    found = rows(ap.table([staggered, staggered, staggered.aggregate("event")], leads=False))
    assert found.label.tolist() == ["(1) log(sales)", "(2) log(sales)", "0 to 1", ">=2"]
    assert found.panel[2] == "By event time"


def test_joint_intervals_are_the_aggregates(staggered):
    by_event = staggered.aggregate("event")
    found = rows(ap.table(by_event, joint=True, digits=6))["rho_b 97.5% x100"].astype(float)
    expected = by_event.confint(joint=True)["97.5%"].xs("rho_b", level=1)
    np.testing.assert_allclose(found, 100 * expected, atol=1e-6)


def test_variants_share_a_row():
    result = ap.fit("log(wage) ~ effect(trained, by=site)", ap.datasets.training(400))
    normal, bounds = result.under_normality(0.5), result.bounds(reps=79)
    grid = result.under_normality([0, 0.5])
    table = ap.table({"Wage": [result, result.bias_corrected(), normal, bounds], "r": grid})
    first, _, last = rows(table).to_dict("records")
    assert first["rho_c x100"] == f"{100 * result.bias_corrected().coef().iloc[0]:.1f}"
    assert first["rho_U x100"] == f"{100 * bounds.upper:.1f}"
    assert first["rho_L se x100"] == f"{100 * bounds.se()['lower']:.1f}"
    assert first["rho_b_plus x100"] == last["rho_b_plus x100"] != ""
    assert last["label"] == "r = 0.5" and "r = 0.5 [Wage];" in prose(table)


def test_imputed_estimates_have_no_standard_errors():
    imputed = ap.impute("log(sales) ~ staggered(cohort, year) | id + year", ap.datasets.rollout(80))
    table = ap.table({"All": imputed, "Cohort": imputed.aggregate("cohort")})
    assert list(rows(table)) == ["panel", "label", "taubar x100", "rho_a x100", "rho_b x100", "N"]
    assert rows(table)["rho_b x100"][0] == f"{100 * imputed.coef()['rho_b']:.1f}"
    assert "no standard errors" in prose(table) and "parentheses" not in prose(table)


def test_notes_say_where_they_hold(staggered):
    data = ap.datasets.training(400)
    weighted = ap.fit(
        "log(wage) ~ effect(trained, by=site)",
        data,
        weights="age",
        target="all",
        inference="asymptotic",
    )
    mixed = prose(ap.table({"a": staggered, "b": weighted}, notes="Mine."))
    for note in ("Notes: Mine.", "by id [a]", "(HC1) [b]", "all rows [b]", "(aweights) [b]"):
        assert note in mixed
    assert "by id. The reference event time is -1; N = 800." in prose(
        ap.table(staggered.aggregate("event"))
    )
    assert not re.search(r"\bN\b|800", ap.table(staggered, explain=False, nobs=False).to_text())


def test_labels_come_from_a_stata_file(tmp_path):
    data = ap.datasets.training(400)
    data["site"] = data.site.factorize(sort=True)[0]
    data.to_stata(
        tmp_path / "a.dta",
        variable_labels={"wage": "Hourly wage", "site": "plant"},
        value_labels={"site": {0: "Leeds", 1: "York", 2: "Hull", 3: "Bath"}},
    )
    result = ap.fit("log(wage) ~ effect(trained, by=site)", tmp_path / "a.dta")
    found = rows(ap.table([result, result.aggregate("site")]))
    assert found.label.tolist() == ["Hourly wage", "Leeds", "York", "Hull", "Bath"]
    assert found.panel[1] == "By plant"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: ap.table({}), "at least one"),
        (lambda r: ap.table({"a": []}), "at least one"),
        (lambda r: ap.table({"a": r.tidy()}), "not a DataFrame"),
        (lambda r: ap.table(r, digits=-1), "digits"),
        (lambda r: ap.table(r, alpha=95), "alpha"),
        (lambda r: ap.table(r, estimands="rhob"), "Did you mean 'rho_b'"),
        (lambda r: ap.table(r, joint=True), "has none"),
        (lambda r: ap.table(r).save("a.pdf"), "names no format"),
        (lambda r: ap.table(r).save("no/such/folder.tex"), "could not be written"),
        (lambda r: ap.table(r).to_latex(label="tab:a"), "title="),
        (lambda r: ap.table(r, title="T").to_latex(label="a}b"), "not a LaTeX label"),
    ],
)
def test_refusals(known, call, message):
    with pytest.raises(ap.AtePctError, match=message):
        call(known)
