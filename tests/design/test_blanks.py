"""Blanks that mark the never treated, and blanks that are missing values."""

import dask.dataframe as dd
import numpy as np
import pytest

from tests.design.panels import formula, panel, true_rho
from tests.design.support import assert_same, fit, fit_and_warnings, noted, refused, workers

PANEL, TRIAL = panel(), workers()


@pytest.fixture(params=["memory", "dask"])
def held(request):
    return lambda data: data if request.param == "memory" else dd.from_pandas(data, npartitions=3)


def warnings_with(text, model, data, **options):
    return [each for each in fit_and_warnings(model, data, **options)[1] if text in each]


@pytest.mark.parametrize(
    "terms", ["effect(d, by=g, pooled=True) | id + t", "effect(d, pooled=True) | g + t"]
)
def test_a_blank_cohort_keeps_the_never_treated(held, terms):
    data = panel(growth=0)
    result = fit(f"y ~ {terms}", held(data), cluster="id")
    assert_same(result, fit(f"y ~ {terms}", data.fillna({"g": 99}), cluster="id"))
    assert noted(result, "A blank in g")


@pytest.mark.parametrize(
    "terms",
    [
        "staggered(g, t) + C(g) | t",
        "staggered(g, t, control='notyet') + C(g):t | id + t",
        "staggered(g, t) + g | id + t",
        "staggered(g, t, by=kind) | id + t",
        "staggered(d, t, unit=g) | g + t",
        "staggered(d, t, unit=id) + C(label) | t",
        "effect(d, pooled=True) + C(g) | t",
        "effect(d, by=label, pooled=True) | id + t",
        "effect(d, by=dose, main=False)",
    ],
)
def test_blanks_of_the_never_treated_act_as_a_code_would(terms):
    data = PANEL.assign(
        label=PANEL.g.map({4: "early", 6: "mid", 9: "late"}),
        kind=PANEL.f.where(PANEL.g.notna()),
        dose=PANEL.f.where(PANEL.d == 1),
    )
    coded = data.fillna({"g": 99, "label": "no", "kind": 0, "dose": 0})
    assert_same(*(fit(f"y ~ {terms}", each, cluster="id") for each in (data, coded)))


def test_a_blank_cohort_has_no_number_to_compute_with():
    refused(r"Write C\(g\)", formula(rest="+ g:x | id + t"), PANEL)
    refused("blank for the never treated.*Dask", formula(rest="+ C(g) | t"), dd.from_pandas(PANEL))


@pytest.mark.parametrize("column", ["id", "t", "f"])
@pytest.mark.parametrize(
    "term", ["effect(d, by=f, pooled=True)", "staggered(d, t, unit=id, by=f, control='last')"]
)
def test_stray_blanks_in_untreated_rows_are_missing(term, column):
    data = panel(cohorts=(4, 6, 9))
    data[column] = data[column].mask((data.d == 0) & (data.index % 17 == 0))
    result = fit(f"y ~ {term} | id + t", data)
    assert result.dropped[f"missing {column}"] == data[column].isna().sum()


@pytest.mark.parametrize(
    ("terms", "lost", "finding"),
    [
        ("staggered(g, t)", "g == 6", "120 of the 120 rows of cohort 6 (missing x)."),
        ("staggered(g, t, control='notyet')", "g != g", "120 of the 120 rows of the never treated"),
        (
            "effect(d, by=f, pooled=True)",
            "f == 1 and id > 8",
            "200 of the 240 rows of f=1 (missing x).",
        ),
        (
            "effect(d, pooled=True)",
            "d == 0 and id % 4 > 0",
            "234 of the 312 rows of the untreated (missing x).",
        ),
    ],
)
def test_missing_values_that_take_most_of_a_group(held, terms, lost, finding):
    data = PANEL.assign(x=PANEL.x.mask(PANEL.eval(lost)))
    (message,) = warnings_with("Missing values", f"y ~ {terms} + x | id + t", held(data))
    assert finding in message
    meant = {"subset": f"not ({lost})"}
    assert not warnings_with("Missing values", f"y ~ {terms} + x | id + t", held(data), **meant)


def test_fewer_missing_values_are_only_counted():
    age = TRIAL.age.mask(np.random.default_rng(1).random(len(TRIAL)) < 0.3)
    assert fit_and_warnings("lny ~ effect(trained, by=site) + age", TRIAL.assign(age=age))[1] == []


def test_the_options_of_staggered_on_dask():
    model, parts = (
        formula("g, t, by=f, anticipation=1, ref='last'"),
        dd.from_pandas(PANEL, npartitions=3),
    )
    assert_same(fit(model, parts, cluster="id"), fit(model, PANEL, cluster="id"))
    refused("swapped", formula("t, g"), parts)
    changing = PANEL.assign(g=PANEL.g.mask((PANEL.id == 3) & (PANEL.t > 6)))
    refused("changes within a unit", formula(rest="| id + g + t"), dd.from_pandas(changing))


@pytest.mark.parametrize("term", ["d, t, unit=g", "d, t, unit=id", "start, t"])
def test_dask_keeps_an_absorbed_column_that_is_blank_for_the_never_treated(term):
    data = dd.from_pandas(PANEL.assign(start=PANEL.g), 3)
    result = fit(f"y ~ staggered({term}) | g + t", data, cluster="id")
    assert result.nobs == len(PANEL)
    assert result.coef()["rho_b"] == pytest.approx(true_rho(PANEL), abs=0.005)
