"""Differences between levels, against closed forms, other parametrisations and brute force."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import ate_pct as ap

TRIAL = ap.datasets.training(800)
BY_SITE = "log(wage) ~ effect(trained, by=site)"
ROLLOUT = "log(sales) ~ staggered(cohort, year) | id + year"


def row(estimates, level, estimand="rho_b"):
    return estimates.tidy().loc[level, estimand]


def arms(sizes=(9, 5, 14), rows=3):
    """A cluster-randomised trial whose first arm is the control group."""
    random = np.random.default_rng(1)
    arm = np.repeat(np.repeat(np.arange(len(sizes)), sizes), rows)
    village = np.arange(len(arm)) // rows
    y = 0.3 * arm + random.normal(0, 0.3, sum(sizes))[village] + random.normal(0, 0.3, len(arm))
    return pd.DataFrame({"y": y, "arm": arm, "village": village})


@pytest.fixture(scope="module")
def rollout():
    return ap.fit(ROLLOUT, ap.datasets.rollout(60))


def test_asymptotic_differences_follow_the_closed_form():
    logs = np.log(TRIAL.wage).groupby([TRIAL.site, TRIAL.trained], observed=True)
    tau = logs.mean().unstack().diff(axis=1)[1]
    variance = (logs.var() / logs.size()).unstack().sum(axis=1) * np.exp(2 * tau)
    sites = ap.fit(BY_SITE, TRIAL, vcov="HC2").aggregate("site")
    assert_allclose(sites.vcov(), np.diag(variance), atol=1e-14)
    difference = np.exp(tau["west"]) - np.exp(tau["north"])
    se = np.sqrt(variance["west"] + variance["north"])
    found = row(sites.contrast("north"), "west")
    ends = stats.norm.interval(0.95, difference, se)
    assert_allclose(found[["Estimate", "Std. Error", "2.5%", "97.5%"]], [difference, se, *ends])

    result = ap.fit(BY_SITE, TRIAL, vcov="HC2")
    common = np.average(np.exp(tau), weights=1 / variance)
    cochran = ((np.exp(tau) - common) ** 2 / variance).sum()
    assert_allclose(result.heterogeneity_test(by="site"), [cochran, 3, stats.chi2.sf(cochran, 3)])


def test_two_arms_differ_as_when_one_is_the_control():
    data = arms()
    found = ap.fit("y ~ effect(arm, ref=0)", data, cluster="village").aggregate("arm").contrast(1)
    direct = ap.fit("y ~ effect(arm, ref=1)", data, cluster="village").aggregate("arm")
    assert_allclose(row(found, 2, "taubar"), row(direct, 2, "taubar"))
    assert_allclose(found.pvalue()[2], direct.pvalue()[2, "taubar"])


def test_the_interval_holds_the_differences_that_the_t_statistics_allow():
    levels = ap.fit("y ~ effect(arm, ref=0)", arms(), cluster="village").aggregate("arm")
    found = row(levels.contrast(1), 2)
    tau = levels.coef().xs("taubar", level="estimand").to_numpy()
    precision = np.linalg.inv(levels.vcov("taubar"))

    def least_distance(difference):
        def distance(first):
            gap = np.log([first, first + difference]) - tau
            return gap @ precision @ gap

        bounds = (max(-difference, 0) + 1e-6, 10)
        return optimize.minimize_scalar(distance, bounds=bounds, options={"xatol": 1e-10}).fun

    critical = stats.t.ppf(0.975, found["df"])
    assert_allclose([least_distance(end) for end in found[["2.5%", "97.5%"]]], critical**2, 1e-6)


def test_vcov_has_the_levels_errors_and_gives_those_of_differences(rollout):
    events = rollout.aggregate("event")
    for estimand in ("taubar", "rho_a", "rho_b"):
        cov = events.vcov(estimand)
        assert cov.index.min() < -1
        assert_allclose(np.diag(cov), events.se().xs(estimand, level="estimand") ** 2)
        variance = cov.loc[2, 2] + cov.loc[0, 0] - 2 * cov.loc[0, 2]
        assert_allclose(events.contrast(0).se()[2, estimand] ** 2, variance)


def test_a_test_by_event_leaves_out_the_leads(rollout):
    assert rollout.heterogeneity_test(by="event")["df"] == rollout.cells.event.max()


def test_flips_serve_levels_that_are_cells():
    result = ap.fit("log(age) ~ effect(trained, by=site)", TRIAL)
    assert_allclose(result.heterogeneity_test("flip", by="site"), result.heterogeneity_test())


def _instrumented(strength=1.5):
    random = np.random.default_rng(2)
    z, u = random.random(len(TRIAL)) < 0.5, random.normal(size=len(TRIAL))
    d = u + np.where(TRIAL.female, strength, 1.5) * z > 0.7
    data = TRIAL.assign(z=z, d=d, y=d * 0.2 * TRIAL.female + 0.3 * u + 0.01 * TRIAL.age)
    return ap.fit("y ~ effect(d, by=female, instrument=z)", data)


def _one_unit_in_a_cohort():
    data = ap.datasets.rollout(60).query("cohort != 2015")
    lone = data.id[data.cohort == 2017].iloc[0]
    return ap.fit(ROLLOUT, data[(data.cohort != 2017) | (data.id == lone)])


TWO_KEYS = "log(age) ~ effect(trained, by=[site, female])"
FITS = {
    "rows": (lambda: ap.fit(TWO_KEYS, TRIAL), "female"),
    "multiway": (lambda: ap.fit(TWO_KEYS, TRIAL, cluster=["firm", "age"]), "female"),
    "cells as clusters": (lambda: ap.fit(TWO_KEYS, TRIAL, cluster="site"), "female"),
    "Poisson": (
        lambda: ap.fit("age ~ effect(trained, by=[site, female])", TRIAL, family="poisson"),
        "female",
    ),
    "instrument": (_instrumented, "female"),
    "borrowed": (_one_unit_in_a_cohort, "cohort"),
}


@pytest.mark.parametrize("name", FITS)
def test_tests_and_intervals_agree_whichever_level_is_the_reference(name):
    fit, by = FITS[name]
    result = fit()
    levels = result.aggregate(by)
    first, second = levels.labels.index
    forth, back = levels.contrast(first), levels.contrast(second)
    assert_allclose(forth.confint(), -back.confint().iloc[:, ::-1], atol=1e-7)
    pvalue = forth.pvalue()[second, "rho_b"]
    assert_allclose(result.heterogeneity_test(by=by)["pvalue"], pvalue, rtol=1e-4)
    assert abs(forth.confint(pvalue).loc[second, "rho_b"]).min() < 1e-6


def test_multiway_differences_take_their_own_largest_variance():
    def se(cluster):
        return ap.fit(TWO_KEYS, TRIAL, cluster=cluster).aggregate("site").contrast("east").se()

    assert (se(["firm", "age"]) >= np.maximum(se("firm"), se("age")) - 1e-12).all()


def test_sites_that_are_the_clusters_are_compared_as_a_sample_of_sites():
    random, site = np.random.default_rng(3), np.arange(400) // 40
    d = np.arange(400) % 2
    y = d * random.normal(0, 0.3, 10)[site] + random.normal(0, 0.1, 400)
    data = pd.DataFrame({"y": y, "d": d, "site": site, "south": site < 4})
    result = ap.fit("y ~ effect(d, by=[south, site])", data, cluster="site")
    effects = result.cells.groupby("south").tau
    found = row(result.aggregate("south").contrast(False), True, "taubar")
    assert_allclose(found[["Std. Error", "df"]], [np.sqrt((effects.sem() ** 2).sum()), 3])


@pytest.mark.filterwarnings("ignore::ate_pct.AtePctWarning")
def test_a_weak_instrument_leaves_the_difference_unbounded():
    result = _instrumented(strength=0.3)
    assert 0 < result.cells.first_stage_t[1] < 1.9
    assert row(result.aggregate("female").contrast(0), 1)["97.5%"] == np.inf


def test_an_asymptotic_difference_that_is_too_short_says_so():
    with pytest.warns(ap.AtePctWarning, match="too short"):
        result = ap.fit("y ~ effect(arm, ref=0)", arms((30, 2, 30)), vcov={"CRV1": "village"})
        found = result.aggregate("arm").contrast(1)
    assert all(each.too_short for each in found.describe().estimates)


def test_dask_gives_the_differences_of_memory():
    dd = pytest.importorskip("dask.dataframe")
    found, expected = (
        ap.fit(BY_SITE, data).aggregate("site").contrast("east").tidy()
        for data in (dd.from_pandas(TRIAL, npartitions=2), TRIAL)
    )
    assert_allclose(found, expected, rtol=1e-6)


def test_without_intervals_the_differences_stand_alone():
    dd = pytest.importorskip("dask.dataframe")
    data = dd.from_pandas(arms((9, 1, 14)), npartitions=2)
    result = ap.fit("y ~ effect(arm, ref=0)", data, cluster="village")
    found = result.aggregate("arm").contrast(1)
    assert found.coef().notna().all() and found.confint().isna().all(axis=None)
    assert "2 vs 1" in repr(found)
    with pytest.raises(ap.AtePctError, match="Cannot test for equal rho_b by arm"):
        result.heterogeneity_test(by="arm")


def test_differences_print_and_go_into_tables(rollout):
    binned = rollout.aggregate("event", bins=[-9, 0, 3])
    by_label = binned.contrast(binned.labels[0])
    assert by_label.ref == 0
    label = f"{binned.labels[3]} vs {binned.labels[0]}"
    assert label in repr(by_label) and label in str(ap.table([binned, by_label]))
    joint, each = by_label.confint(joint=True), by_label.confint()
    assert (joint.iloc[:, 0] < each.iloc[:, 0]).all() and (joint.iloc[:, 1] > each.iloc[:, 1]).all()


@pytest.mark.parametrize(
    ("message", "call"),
    [
        ("is the reference period", lambda r: r.aggregate("event").contrast(-1)),
        ("Use one of: 2013, 2015, 2017", lambda r: r.aggregate("cohort").contrast(2014)),
        ("not a level", lambda r: r.aggregate("cohort").contrast([2013])),
        ("one cohort", lambda r: r.select(cohort=2013).aggregate("cohort").contrast(2013)),
        ("one cohort", lambda r: r.select(cohort=2013).heterogeneity_test(by="cohort")),
        ("average several cells", lambda r: r.heterogeneity_test("flip", by="cohort")),
        ("method='boot'", lambda r: r.heterogeneity_test("boot", by="cohort")),
        ("estimand='rho'", lambda r: r.aggregate("cohort").vcov("rho")),
    ],
)
def test_refusals(rollout, message, call):
    with pytest.raises(ap.AtePctError, match=message):
        call(rollout)


def test_leads_from_their_own_regression_are_compared_too():
    term = 'staggered(cohort, year, control="notyet", leads=2)'
    result = ap.fit(f"log(sales) ~ {term} | id + year", ap.datasets.rollout(60))
    events = result.aggregate("event")
    cov = events.vcov()
    variance = cov.loc[-1, -1] + cov.loc[0, 0] - 2 * cov.loc[0, -1]
    assert_allclose(events.contrast(0).se()[-1, "rho_b"] ** 2, variance)
    assert result.pretrend_test()["df"] == 2


def test_a_wald_test_with_barely_enough_degrees_of_freedom_says_it_has_no_power():
    result = ap.fit("y ~ effect(arm, ref=0)", arms((2, 2, 2, 2)), cluster="village")
    with pytest.warns(ap.AtePctWarning, match="almost no power: its 2 restrictions"):
        result.heterogeneity_test(by="arm")
