"""The tests of pre-trends and of heterogeneity, through a result."""

import dask.dataframe as dd
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ate_pct as ap
from ate_pct.regression.leverage import flips
from tests.inference.support import asymptotic, fit, panel, said

SIZES = {2: 1, 3: 7, 4: 2}
THIN = panel(SIZES, 14)


def test_both_hold_their_size_where_the_wald_test_does_not(monkeypatch):
    monkeypatch.setattr(flips, "FLIPS", 99)  # which still gives a level of exactly 5%
    fits = [asymptotic(panel(SIZES, 14, seed=seed)) for seed in range(150)]
    for test in ("pretrend_test", "heterogeneity_test"):
        assert np.mean([getattr(each, test)()["pvalue"] <= 0.05 for each in fits]) < 0.1
        wald = [said(getattr(each, test), "wald")[0]["pvalue"] for each in fits[:30]]
        assert np.mean(np.less(wald, 0.05)) > 0.5


def test_both_find_what_is_there():
    data = panel({3: 10, 4: 10}, 14)
    trend = fit(data.assign(y=data.y + 0.2 * np.fmin(data.t - data.cohort + 1, 0)))
    uneven = fit(data.assign(y=data.y + 0.6 * data.d * (data.cohort == 3)))
    assert trend.pretrend_test()["pvalue"] < 0.01 < trend.heterogeneity_test()["pvalue"]
    assert uneven.heterogeneity_test()["pvalue"] < 0.01 < uneven.pretrend_test()["pvalue"]


def test_leads_that_cancel_are_found_only_one_by_one():
    data = panel({3: 12, 4: 12}, 14)
    apart = (data.t - data.cohort == -2) * (data.cohort.fillna(3.5) - 3.5)
    result = fit(data.assign(y=data.y + 1.5 * apart))
    average, each = result.pretrend_test(), result.pretrend_test(leads="each")
    assert (average["df"], each["df"]) == (3, 5)
    assert each["pvalue"] < 0.01 < average["pvalue"]


def test_the_wald_test_of_averages_is_that_of_the_event_study():
    result = asymptotic(panel({2: 50, 3: 30}, 50, 4))
    leads = result.cells.query("event < 0")
    alone = result.select(event=-2)
    assert len(leads) == 3 and len(alone.cells) == 2
    found = result.select(event=[-2, 0]).pretrend_test("wald", "average")
    fixed = asymptotic(panel({2: 50, 3: 30}, 50, 4), shares="fixed").aggregate("event").tidy()
    assert_allclose(found["statistic"], fixed.loc[(-2, "taubar"), "z value"] ** 2)


def test_labels_order_engine_and_inference_change_nothing():
    other = THIN.assign(id=(THIN.id * 7 % 24).astype(str), y=THIN.y + 3).sample(
        frac=1, random_state=0
    )
    first, second = asymptotic(THIN), fit(other, engine="sparse")
    assert_allclose(first.pretrend_test(), second.pretrend_test())
    assert_allclose(first.heterogeneity_test(), second.heterogeneity_test())


def test_the_series_says_which_method_ran():
    result = asymptotic(THIN)
    for asked, ran in (("auto", "flip"), ("wald", "wald")):
        test = said(result.pretrend_test, asked)[0]
        assert list(test.index) == ["statistic", "df", "pvalue"]
        assert test.attrs["method"] == ran and ran in str(test)


@pytest.mark.parametrize(("units", "warns"), [(12, True), (400, False)])
def test_without_rows_the_wald_test_runs_and_warns_of_few_clusters(units, warns):
    data = panel({3: units, 4: units}, units)
    result = asymptotic(dd.from_pandas(data, npartitions=2))
    test, warnings = said(result.pretrend_test)
    assert_allclose(test, said(asymptotic(data).pretrend_test, "wald")[0])
    assert test.attrs["method"] == "wald"
    assert ["its 5 restrictions" in each for each in warnings] == [True] * warns
    with pytest.raises(ap.AtePctError, match="needs the rows"):
        result.pretrend_test("flip")


def test_multiway_clusters_fall_back_on_the_wald_test():
    data = ap.datasets.training(2000).assign(other=lambda d: d.index % 70)
    result = ap.fit("log(wage) ~ effect(trained, by=site)", data, cluster=["firm", "other"])
    assert result.heterogeneity_test().attrs["method"] == "wald"
    with pytest.raises(ap.AtePctError, match="multiway"):
        result.heterogeneity_test("flip")


def test_a_test_that_single_clusters_leave_powerless_says_so():
    alone = fit(panel({2: 1, 3: 1, 4: 1}, 12))
    assert "no power" in said(alone.heterogeneity_test)[1][0]
    assert said(fit(THIN).heterogeneity_test)[1] == []


def test_castle_has_no_pre_trend(shared):
    """0.25 is from a dense prototype, with other signs: its simulation error is 0.014."""
    formula = "l_homicide ~ staggered(effyear, year) | sid + year"
    result = asymptotic(shared / "data" / "castle.dta", formula, cluster="sid")
    assert result.pretrend_test()["pvalue"] == pytest.approx(0.25, abs=0.05)
    assert said(result.pretrend_test, "wald")[0]["pvalue"] < 1e-40


def test_a_perfect_fit_has_no_test():
    with pytest.raises(ap.AtePctError, match="fitted exactly"):
        fit(THIN.assign(y=0.13 * THIN.id + 0.07 * THIN.t)).pretrend_test()
