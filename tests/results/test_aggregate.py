import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import ate_pct as ap
from tests.brute_force import combined, dummies, event_study, regress
from tests.design.support import BY_SITE, fit, staggered, unbalanced, workers

DATA = workers()
PANEL = unbalanced().assign(w=lambda panel: 1 + panel.id % 3 + panel.year % 2)
EVENT = PANEL.year - PANEL.cohort
BINS = "bins=[-4, -2, 0, 3]"
BINNED = pd.cut(EVENT, [-99, -4, -2, 0, 3, 99], right=False, labels=[-5, -4, -2, 0, 3]).astype(
    float
)


def assert_levels_agree(aggregate, expected):
    """`expected` maps each level to its estimands and their covariance."""
    names = ["taubar", "rho_a", "rho_b"]
    assert list(aggregate.coef().index) == [(level, name) for level in expected for name in names]
    assert aggregate.coef().index.names == ["level", "estimand"]
    assert_allclose(aggregate.coef(), np.ravel([v for v, _ in expected.values()]), rtol=1e-7)
    assert_allclose(aggregate.se() ** 2, np.ravel([np.diag(c) for _, c in expected.values()]), 1e-7)


@pytest.mark.parametrize("shares", ["iid", "fixed", "clustered"])
@pytest.mark.parametrize(
    ("options", "event", "reference", "weights"),
    [("", EVENT, -1, None), (BINS, BINNED, -2, None), (BINS, BINNED, -2, "w")],
    ids=["plain", "bins", "weighted bins"],
)
def test_by_event_cohort_and_calendar(options, event, reference, weights, shares):
    result = fit(staggered(options), PANEL, cluster="id", shares=shares, weights=weights)
    regression = event_study(PANEL, event, [reference], weights=weights and PANEL[weights])
    keys = {
        "event": event.where(event != reference),
        "cohort": PANEL.cohort.where(EVENT >= 0),
        "calendar": PANEL.year.where(EVENT >= 0),
    }
    for by, key in keys.items():
        mode = "fixed" if (by, shares) == ("cohort", "iid") else shares
        levels = np.unique(key.dropna())
        expected = {level: regression.average(key == level, mode) for level in levels}
        assert_levels_agree(result.aggregate(by), expected)


@pytest.mark.parametrize("shares", ["iid", "fixed", "clustered"])
@pytest.mark.parametrize("target", ["treated", "all"])
def test_by_one_of_two_subgroup_columns(target, shares):
    subgroup = combined(DATA, ["site", "female"])
    cell = pd.Series(subgroup).where(DATA.trained == 1)
    regression = regress(DATA.lny, cell, [dummies(subgroup)], cluster=[DATA.firm])
    counted = dummies(subgroup) if target == "all" else regression.member
    formula = "lny ~ effect(trained, by=[site, female])"
    result = fit(formula, DATA, cluster="firm", target=target, shares=shares)
    expected = {
        level: regression.average(None, shares, lambda w, rows=rows: (w * rows) @ counted)
        for level, rows in enumerate(dummies(DATA.female).T)
    }
    assert_levels_agree(result.aggregate("female"), expected)


def test_bins_are_printed_as_ranges():
    events = fit(staggered(BINS), PANEL, cluster="id").aggregate("event")
    assert events.labels.to_dict() == {-5: "<=-5", -4: "-4 to -3", 0: "0 to 2", 3: ">=3"}
    assert "0 to 2" in str(events) and "-2 to -1" in str(events)


def test_without_leads_the_events_start_at_zero():
    events = fit(staggered("control='notyet'"), PANEL, cluster="id").aggregate("event")
    assert list(events.labels.index) == list(range(7))


def critical_values(aggregate, **options):
    return (aggregate.confint(**options).iloc[:, 1] - aggregate.coef()) / aggregate.se()


def test_the_joint_band_of_independent_levels_is_sidaks():
    sites = fit("lny ~ effect(trained, by=site)", DATA).aggregate("site")
    assert_allclose(critical_values(sites), stats.norm.ppf(0.975))
    sidak = stats.norm.ppf((1 + 0.9**0.25) / 2)
    assert_allclose(critical_values(sites, alpha=0.1, joint=True), sidak, rtol=0.01)


def test_the_joint_band_covers_correlated_levels_at_its_rate():
    events = fit(staggered(), PANEL, cluster="id", shares="fixed").aggregate("event")
    regression = event_study(PANEL)
    slopes = np.array([regression.linearise(e == EVENT)[1][2] for e in events.labels.index])
    cov = slopes @ regression.cov @ slopes.T
    draws = np.random.default_rng(1).multivariate_normal(np.zeros(len(cov)), cov, 100_000)
    band = events.confint(joint=True)
    half = (band.iloc[:, 1] - events.coef()).xs("rho_b", level="estimand").to_numpy()
    assert (abs(draws) <= half).all(axis=1).mean() == pytest.approx(0.95, abs=0.003)
    pd.testing.assert_frame_equal(events.confint(joint=True), band, check_exact=True)


def test_transformed_bands_map_each_level():
    band = fit(BY_SITE, DATA).aggregate("site").confint(transform=True, joint=True)
    assert_allclose(band.xs("rho_a", level=1), np.exp(band.xs("taubar", level=1)) - 1)


@pytest.mark.parametrize(
    ("by", "message"), [("events", "Did you mean 'event'"), (["event"], "'cohort', 'calendar'")]
)
def test_an_unknown_grouping(by, message):
    with pytest.raises(ap.AtePctError, match=message):
        fit(staggered(), PANEL, cluster="id").aggregate(by)
