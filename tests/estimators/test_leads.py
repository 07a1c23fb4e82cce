"""Leads from a separate regression on the untreated rows."""

import json
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest

import ate_pct as ap

DATA = ap.datasets.rollout().assign(half=lambda rows: rows.id % 2)


def formula(options="", outcome="log(sales)"):
    return f'{outcome} ~ staggered(cohort, year, control="notyet"{options}) + x | id + year'


def taubar(result):
    return result.aggregate("event").tidy().xs("taubar", level="estimand")


def test_fixests_regression(shared):
    cases = json.loads((shared / "reference/pretrends.json").read_text())["cases"]
    cases = [case for case in cases if case["kind"] == "untreated_leads"]
    assert cases
    for case in cases:
        data = ap.read(shared / "data/estimators" / case["data"])
        y, cohort, unit = "l_homicide", "cohort", "sid"
        if case["data"] == "mpdta.dta":
            y, cohort, unit = "lemp", "first_treat", "countyreal"
            data["w"] = np.exp(data.lpop.astype(float))
        term = f'staggered({cohort}, year, control="notyet", leads={case["options"]["leads"]})'
        options = {"vcov": {"CRV1": unit}, "weights": case["options"]["weights"]}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ap.AtePctWarning)
            result = ap.fit(f"{y} ~ {term} | {unit} + year", data, **options)
            leads, test = taubar(result).loc[case["event"]], result.pretrend_test("wald")
        assert leads["Estimate"].tolist() == pytest.approx(case["taubar"], abs=1e-8)
        assert leads["Std. Error"].tolist() == pytest.approx(case["se"], abs=1e-8)
        assert test.tolist() == pytest.approx([case["wald"], case["df"], case["pvalue"]], abs=1e-6)


@pytest.mark.parametrize(
    ("term", "outcome", "options"),
    [
        ("", "log(sales)", {}),
        (", by=half, bins=[0, 2]", "log(sales)", {"inference": "asymptotic"}),
        (", anticipation=1", "log(sales)", {"cluster": ["id", "year"]}),
        ("", "sales", {"family": "poisson"}),
    ],
)
def test_the_effects_do_not_change(term, outcome, options):
    plain = ap.fit(formula(term, outcome), DATA, **options)
    result = pickle.loads(
        pickle.dumps(ap.fit(formula(term + ", leads=1", outcome), DATA, **options))
    )
    pd.testing.assert_frame_equal(result.tidy(), plain.tidy())
    pd.testing.assert_frame_equal(taubar(result).iloc[1:], taubar(plain))
    late, expected = (each.select(cohort=2015).aggregate("calendar") for each in (result, plain))
    pd.testing.assert_frame_equal(late.tidy(), expected.tidy())


@pytest.mark.parametrize("early", [0, 1])
def test_they_are_the_users_own_regression_under_the_default_inference(early):
    result = ap.fit(formula(f", leads={2 - early}, anticipation={early}"), DATA)
    event = (DATA.year - DATA.cohort).where(DATA.cohort > 0, -99)
    rows = DATA.assign(a=event == -2, b=event == -1)[event < -early]
    leads = "a" if early else "a, b"
    own = ap.fit(f"log(sales) ~ dummies({leads}, pooled=True) + x | id + year", rows, cluster="id")
    found = taubar(result).loc[: -1 - early, ["Estimate", "Std. Error", "df"]]
    assert found.to_numpy() == pytest.approx(own.cells[["tau", "se", "df"]].to_numpy())
    assert result.pretrend_test()["df"] == 2 - early


def test_the_test_finds_a_trend_and_the_others_stay_as_they_were():
    drifting = DATA.assign(sales=DATA.sales * np.exp(0.2 * (DATA.cohort > 0) * (DATA.year - 2010)))
    assert ap.fit(formula(", leads=2"), drifting).pretrend_test()["pvalue"] < 0.01
    result = ap.fit(formula(", leads=2"), DATA)
    assert result.pretrend_test()["pvalue"] > 0.05
    assert result.heterogeneity_test().equals(ap.fit(formula(), DATA).heterogeneity_test())
    assert result.aggregate("event").describe().breakdown.separate_leads


@pytest.mark.filterwarnings("ignore:The asymptotic intervals")
def test_the_covariance_with_the_effects_is_that_of_the_stacked_regressions():
    data = DATA[DATA.id < 60]
    event = (data.year - data.cohort).where(data.cohort > 0, -99)
    effects = pd.get_dummies(data[["id", "year"]].astype(str)).assign(x=data.x)
    cells = pd.get_dummies((100 * data.cohort + event).where(event >= 0))

    def influence(wanted, rows):
        x = np.column_stack([wanted, effects])[rows].astype(float)
        # The dummies are collinear, and pinv's default can mistake rounding for a direction.
        weights, y = np.linalg.pinv(x, 1e-10), np.log(data.sales[rows]).to_numpy()
        return pd.Series(weights[0] * (y - x @ (weights @ y))).groupby(data.id[rows].values).sum()

    first, lead = influence(cells, event < 99), influence(event == -1, event < 0)
    result = ap.fit(formula(", leads=1"), data, vcov={"CRV1": "id"})
    cov = result._effects.tau_cov
    found = cov[0, -1] / np.sqrt(cov[0, 0] * cov[-1, -1])
    assert found == pytest.approx(first @ lead / np.linalg.norm(first) / np.linalg.norm(lead))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (formula(", leads=1000000000"), "Ask for fewer leads"),
        (formula(f", leads={int(DATA.cohort.max() - DATA.year.min())}"), "Ask for fewer leads"),
        (formula(", leads=-1"), "not a number of periods"),
        (formula(", leads=2").replace("notyet", "never"), "estimated already"),
    ],
)
def test_refusals(text, message):
    with pytest.raises(ap.AtePctError, match=message):
        ap.fit(text, DATA)


def test_waves_that_skip_event_times_give_the_latest_that_occur():
    waves = DATA[DATA.year % 2 == 1]
    counted = waves.assign(year=waves.year // 2, cohort=waves.cohort // 2)
    waves, counted = (each[waves.cohort != waves.cohort.min()] for each in (waves, counted))
    found, expected = (taubar(ap.fit(formula(", leads=1"), each)) for each in (waves, counted))
    assert found.loc[-2].tolist() == pytest.approx(expected.loc[-1].tolist())


def test_poissons_all_zero_units_leave_the_leads_regression_too():
    unit = DATA.id[DATA.cohort.isna()].iloc[0]
    zeroed, without = DATA.assign(sales=DATA.sales * (DATA.id != unit)), DATA[DATA.id != unit]
    model = formula(", leads=2", "sales")
    found, expected = (taubar(ap.fit(model, d, family="poisson")) for d in (zeroed, without))
    assert found["Estimate"].tolist() == pytest.approx(expected["Estimate"].tolist())


@pytest.mark.parametrize("control", ["never", "notyet"])
def test_anticipation_is_no_pre_trend(control):
    early = DATA.assign(sales=DATA.sales * np.where(DATA.year == DATA.cohort - 1, 3, 1))
    leads = ", leads=1" if control == "notyet" else ""
    term = f'staggered(cohort, year, control="{control}", anticipation=1{leads})'
    found, expected = (ap.fit(f"log(sales) ~ {term} | id + year", each) for each in (early, DATA))
    assert found.pretrend_test().tolist() == pytest.approx(expected.pretrend_test().tolist())


def test_a_selection_keeps_the_models_assumptions():
    result = ap.fit(formula(", leads=2"), DATA).select(event=range(-2, 2))
    assert "Leads are fitted separately" in str(result)
