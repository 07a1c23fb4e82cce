"""select() and pooled event times against the dummy regression."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ate_pct as ap
from tests.brute_force import regress

FORMULA = "lny ~ staggered(cohort, year) | id + year"
PANEL = ap.datasets.rollout(200).sample(frac=0.9, random_state=0)
PANEL = PANEL.assign(lny=np.log(PANEL.sales), cohort=PANEL.cohort.where(PANEL.cohort > 0))
EVENT = PANEL.year - PANEL.cohort


@pytest.fixture(scope="module")
def expected():
    cell = (100 * PANEL.cohort + EVENT).where(EVENT != -1)
    return regress(PANEL.lny, cell, absorb=[PANEL.id, PANEL.year], cluster=[PANEL.id])


def assert_averages(found, average):
    values, cov = average
    assert_allclose(found[["Estimate", "Std. Error"]].T, [values, np.sqrt(np.diag(cov))], rtol=1e-7)


@pytest.mark.parametrize("shares", ["fixed", "iid", "clustered"])
def test_a_window_of_some_cohorts(expected, shares):
    result = ap.fit(FORMULA, PANEL, cluster="id", shares=shares, inference="asymptotic")
    chosen = result.select(event=range(-3, 3), cohort=[2013, 2015])
    rows = PANEL.cohort.isin([2013, 2015]) & EVENT.between(0, 2)
    assert_averages(chosen.tidy(), expected.average(rows, shares))
    assert chosen.r["N_T"] == rows.sum() and len(chosen.cells) == 10
    events = chosen.aggregate("event")
    assert events.labels.tolist() == ["-3", "-2", "0", "1", "2"]
    for event in (-2, 1):
        rows = PANEL.cohort.isin([2013, 2015]) & EVENT.eq(event)
        assert_averages(events.tidy().loc[event], expected.average(rows, shares))
    assert chosen.pretrend_test(leads="each")["df"] == 4 and chosen.heterogeneity_test()["df"] == 5


@pytest.mark.parametrize("inference", ["small-sample", "asymptotic"])
def test_one_level_is_that_level_of_the_aggregate(inference):
    result = ap.fit(FORMULA, PANEL, cluster="id", inference=inference)
    for by, level in (("cohort", 2015), ("event", 1), ("event", -2)):
        assert_allclose(result.select(**{by: level}).tidy(), result.aggregate(by).tidy().loc[level])
    twice = result.select(cohort=[2013, 2015]).select(event=0)
    assert twice.tidy().equals(result.select(event=0, cohort=["2013", "2015"]).tidy())


def test_event_times_pooled_after_estimation(expected):
    events = ap.fit(FORMULA, PANEL, cluster="id", inference="asymptotic").aggregate(
        "event", bins=[-1, 0, 2]
    )
    assert events.labels.to_dict() == {-2: "<=-2", 0: "0 to 1", 2: ">=2"}
    for level, rows in ((-2, EVENT <= -2), (0, EVENT.between(0, 1)), (2, EVENT >= 2)):
        assert_averages(events.tidy().loc[level], expected.average(rows))


def test_supplied_estimates_keep_their_multinomial_shares():
    tau = pd.Series({"a": 0.1, "b": 0.5, "c": -0.2})
    every = ap.from_estimates(tau, np.eye(3) / 100, sizes=[30, 50, 20])
    two = ap.from_estimates(tau[:2], np.eye(2) / 100, sizes=[30, 50])
    assert_allclose(every.select(cell=["a", "b"]).tidy(), two.tidy())


def test_normality_follows_the_selection():
    data = ap.datasets.training(800)
    formula, two = "log(wage) ~ effect(trained, by=site)", ["east", "west"]
    found = ap.fit(formula, data).select(site=two).under_normality(0.5)
    assert_allclose(
        found.coef(), ap.fit(formula, data[data.site.isin(two)]).under_normality(0.5).coef()
    )


@pytest.mark.parametrize(
    ("message", "call"),
    [
        ("needs keys", lambda result: result.select()),
        ("no key 'year'", lambda result: result.select(year=2015)),
        ("No cell has cohort 2014", lambda result: result.select(cohort=[2013, 2014])),
        ("No cell has all", lambda result: result.select(cohort=2017, event=6)),
        ("no mask", lambda result: result.select(event=result.cells.event < 3)),
        ("holds no leads", lambda result: result.select(event=range(3)).pretrend_test()),
        ("straddle", lambda result: result.aggregate("event", bins=[-2, 1])),
        ("pools event times", lambda result: result.aggregate("cohort", bins=[0])),
        ("subset=", lambda result: result.select(event=0).bounds()),
    ],
)
def test_refusals(message, call):
    with pytest.raises(ap.AtePctError, match=message):
        call(ap.fit(FORMULA, PANEL, cluster="id"))


@pytest.mark.filterwarnings("ignore::ate_pct.AtePctWarning")
def test_a_bin_of_the_regression_is_never_split():
    result = ap.fit(FORMULA.replace("year)", "year, bins=[-1, 0, 2])"), PANEL, cluster="id")
    with pytest.raises(ap.AtePctError, match="bins that the regression pooled"):
        result.select(event=range(3))
    with pytest.raises(ap.AtePctError, match="split a bin"):
        result.aggregate("event", bins=[0, 1])
    assert_allclose(result.aggregate("event", bins=[0]).tidy().loc[0], result.tidy())
