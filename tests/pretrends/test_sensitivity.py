"""`Result.pretrend_sensitivity`, from a fit to the intervals in percent."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest

import ate_pct as ap

pytestmark = pytest.mark.filterwarnings("error::ate_pct.AtePctWarning")

DATA = ap.datasets.rollout(120)


def sales(term="", data=DATA, effects="id + year", outcome="log(sales)", **options):
    return ap.fit(f"{outcome} ~ staggered(cohort, year{term}) | {effects}", data, **options)


@pytest.fixture(scope="module")
def result():
    return sales()


def test_every_percent_interval_of_honestdid(shared):
    stored = json.loads((shared / "reference" / "pretrends.json").read_text())
    cases = [case for case in stored["cases"] if case["kind"] == "percent"]
    assert cases
    for case in cases:
        given = stored["inputs"][case["input"]]
        data = shared / "data" / "estimators" / given["data"]
        options = {case["restriction"]: case["M"], "event": case["event"]}
        with warnings.catch_warnings():  # of asymptotic errors on a cohort of one state
            warnings.simplefilter("ignore", ap.AtePctWarning)
            ours = eval(given["call"], {"ap": ap, "data": data}).pretrend_sensitivity(**options)
        expected = pytest.approx(case["interval"], abs=case["tolerance"])
        assert ours.confint().iloc[0].tolist() == expected, case["id"]


def assert_starts_from_the_usual_interval(result):
    usual = {None: result.confint(0.1).loc["rho_b"]}
    usual[1] = result.aggregate("event").confint(0.1).loc[1, "rho_b"]
    for event, expected in usual.items():
        robust = result.pretrend_sensitivity(relative=[0, 1e-7, 1], event=event, alpha=0.1)
        ends = robust.confint()
        pd.testing.assert_series_equal(ends.loc[0], expected, check_names=False, rtol=1e-7)
        np.testing.assert_allclose(ends.iloc[1], expected, atol=1e-5)
        assert ends.iloc[2, 0] < expected.iloc[0] < expected.iloc[1] < ends.iloc[2, 1]


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"shares": "fixed"},
        {"shares": "iid"},
        {"term": ", ref=-2"},
        {"term": ", anticipation=1"},
        {"term": ", by=half", "data": DATA.assign(half=DATA.id % 2)},
        {"weights": "w", "data": DATA.assign(w=1 + DATA.id % 3)},
        {"cluster": ["id", "market"], "data": DATA.assign(market=(DATA.id * DATA.year) % 41)},
        {"outcome": "sales", "family": "poisson"},
    ],
    ids=lambda options: " ".join(str(each) for each in options if each != "data"),
)
def test_no_violation_gives_the_results_own_interval(options):
    assert_starts_from_the_usual_interval(sales(**options))


def test_a_selection_and_one_cohort(result):
    assert_starts_from_the_usual_interval(result.select(event=range(-3, 3)))
    one = result.select(cohort=2015)
    assert_starts_from_the_usual_interval(one)
    assert not any("cohorts change" in note for note in one.pretrend_sensitivity(smooth=0).notes)
    assert any("cohorts change" in note for note in result.pretrend_sensitivity(smooth=0).notes)


def test_asymptotic_inference_gives_the_interval_in_logs():
    fitted = sales(inference="asymptotic", shares="clustered")
    rho_b, se = fitted.coef()["rho_b"], fitted.se()["rho_b"]
    expected = np.expm1(np.log1p(rho_b) + np.array([-1, 1]) * 1.959964 * se / (1 + rho_b))
    ends = fitted.pretrend_sensitivity(relative=0).confint().loc[0]
    np.testing.assert_allclose(ends, expected, rtol=1e-6)


def test_on_dask(result):
    frame = pytest.importorskip("dask.dataframe").from_pandas(DATA, npartitions=2)
    streamed = sales(data=frame)
    assert_starts_from_the_usual_interval(streamed)
    ends = [each.pretrend_sensitivity(smooth=0.01).confint() for each in (streamed, result)]
    np.testing.assert_allclose(*ends, atol=0.005)


@pytest.mark.parametrize("control", ["never", "notyet"])
def test_doubly_robust_cells(control):
    data = DATA.assign(x=np.sin(DATA.id))
    term = f', control="{control}", method="dr", covariates=[x]'
    assert_starts_from_the_usual_interval(sales(term, data))


def test_after_from_did(result):
    estimator = pytest.importorskip("diff_diff").CallawaySantAnna
    data = DATA.assign(lny=np.log(DATA.sales), cohort=DATA.cohort.fillna(0))

    def fitted(base):
        return ap.from_did(estimator(base_period=base).fit(data, "lny", "id", "year", "cohort"))

    universal = fitted("universal")
    assert_starts_from_the_usual_interval(universal)
    ends = [each.pretrend_sensitivity(relative=1).confint() for each in (universal, result)]
    np.testing.assert_allclose(*ends, atol=0.005)
    with pytest.raises(ap.AtePctError, match="universal"):
        fitted("varying").pretrend_sensitivity(relative=1)


@pytest.mark.parametrize("restriction", ["relative", "smooth"])
def test_with_little_noise_the_interval_is_the_identified_set(restriction):
    event = (DATA.year - DATA.cohort).fillna(-1)
    effect, ahead = (event >= 0) * (0.1 + 0.3 * np.sin(DATA.cohort.fillna(0))), event + 1
    noise = np.random.default_rng(0).normal(0, 1e-6, len(DATA))
    data = DATA.assign(sales=np.exp(effect + 0.05 * ahead + noise))
    fitted = sales(data=data, shares="fixed")
    if restriction == "relative":
        bound, known, room = 2, 0, 2 * 0.05 * ahead
    else:
        bound, known, room = 0.02, 0.05 * ahead, 0.02 * ahead * (ahead + 1) / 2
    expected = [
        np.expm1(effect + 0.05 * ahead - known + sign * room)[event >= 0].mean() for sign in (-1, 1)
    ]
    ends = fitted.pretrend_sensitivity(**{restriction: bound}).confint().iloc[0]
    np.testing.assert_allclose(ends, expected, atol=1e-4)


def test_a_linear_trend_does_not_move_the_interval_under_smoothness(result):
    ahead = (DATA.year - DATA.cohort + 1).fillna(0)
    tilted = sales(data=DATA.assign(sales=DATA.sales * np.exp(0.1 * ahead)))
    ends = [
        each.pretrend_sensitivity(smooth=[0, 0.01], event=2).tidy() for each in (result, tilted)
    ]
    np.testing.assert_allclose(*ends, rtol=1e-6)


@pytest.mark.parametrize("restriction", ["relative", "smooth"])
@pytest.mark.parametrize(("value", "end"), [(-0.2, 0), (2, 1)])
def test_the_interval_at_the_breakdown_value_ends_there(result, restriction, value, end):
    bound = result.pretrend_sensitivity(**{restriction: 1}).breakdown(value)
    ends = result.pretrend_sensitivity(**{restriction: [bound, 0.95 * bound]}).confint()
    assert ends.iloc[0, end] == pytest.approx(value, abs=1e-5)
    assert not ends.iloc[1, 0] <= value <= ends.iloc[1, 1]


def test_summary_and_table(result):
    robust = result.select(event=range(-3, 3)).pretrend_sensitivity(relative=[0.5, 2], alpha=0.1)
    assert robust.breakdown(robust.under_parallel_trends()["Estimate"]) == 0
    low, high = robust.confint().loc[2]
    text = " ".join(str(robust).split())
    assert f"M = 2 {low:.4f} {high:.4f}" in text and "5% 95%" in text
    assert "Event times -3 to 2" in text and f"is {robust.breakdown():.3g}." in text
    assert robust.confint(0.01).loc[2].iloc[0] < low
    table = str(ap.table(robust, alpha=0.1, digits=1)).replace("\N{MINUS SIGN}", "-")
    assert f"[{100 * low:.1f}, {100 * high:.1f}]" in table


def test_a_lead_from_one_state_is_warned_of(shared):
    path = shared / "data" / "estimators" / "castle_prep.dta"
    castle = ap.fit("l_homicide ~ staggered(cohort, year) | sid + year", path)
    with pytest.warns(ap.AtePctWarning, match="lead at event time -9"):
        castle.pretrend_sensitivity(relative=1)
    window = castle.select(event=range(-5, 4))
    ends = window.pretrend_sensitivity(relative=1, event=0).confint().loc[1]
    assert ends.round(2).tolist() == [-0.11, 0.34]
    with pytest.raises(ap.AtePctError, match="degrees of freedom"):
        castle.pretrend_sensitivity(smooth=0, event=5)


@pytest.mark.parametrize(
    ("fitted", "message"),
    [
        (lambda: sales(", bins=[-3, -1, 0, 2]"), "bins="),
        (lambda: sales(", ref=[-1, -2]"), "one reference"),
        (lambda: sales(', ref="last"'), "one reference"),
        (lambda: sales(", ref=[-1, -2]", effects="id[year] + year"), "unit trends"),
        (lambda: sales(', control="notyet"'), "notyet"),
        (lambda: sales(', control="notyet", leads=2'), "even with leads="),
        (lambda: sales().select(event=[-4, -2, 0, 1]), "evenly spaced"),
        (lambda: sales().select(event=[-3, -2, 1, 2]), "evenly spaced"),
        (lambda: sales().select(event=range(3)), "No lead"),
        (lambda: sales().select(event=range(-3, 0)), "no effect after"),
        (lambda: ap.from_estimates([0, 1], np.eye(2), sizes=[5, 5]), "no event times"),
    ],
)
def test_designs_that_are_refused(fitted, message):
    fitted = fitted()
    with pytest.raises(ap.AtePctError, match=message):
        fitted.pretrend_sensitivity(relative=1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "one of"),
        ({"relative": 1, "smooth": 0}, "one of"),
        *(({"smooth": bad}, "values of M") for bad in ([], -1, np.nan, np.inf, "1", True)),
        *(({"relative": 1, "event": bad}, "one event") for bad in (-2, 99, [0, 1], "0", True)),
        ({"relative": 1, "alpha": 0.95}, "0.05 for a 95%"),
    ],
)
def test_options_that_are_refused(result, options, message):
    with pytest.raises(ap.AtePctError, match=message):
        result.pretrend_sensitivity(**options)
