"""Designs on which a plausible estimator gives a wrong number. Each is right, or refused."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ate_pct as ap
from tests.inference.support import EVENT_STUDY, fit, panel


def test_an_instrumented_difference_in_differences_averages_over_the_exposed_compliers():
    """Without noise. A fifth of one sector is exposed, and four fifths of the other."""
    data = panel({2: 100}, 100, periods=4)
    data["sector"] = 1 * ((data.id % 5 == 0) == data.cohort.isna())
    data["z"], data["d"] = data.d, data.d * (data.id % 3 > 0)
    tau = np.where(data.sector == 1, 0.05, 0.6)
    data["y"] = np.sin(data.id) + 0.1 * data.t * data.sector + tau * data.d
    result = fit(data, "y ~ effect(d, by=sector, instrument=z) | id + sector^t")
    assert_allclose(result.coef()["rho_b"], np.expm1(tau[data.d == 1]).mean())


def test_schools_that_held_no_lottery_have_no_compliers_to_count():
    """Without noise. Schools from 12 on, all in the city, admit everybody."""
    pupil = np.arange(800)
    data = pd.DataFrame({"school": pupil // 40})
    data["city"] = 1 * (data.school >= 8)
    data["z"] = 1 * ((pupil % 2 == 0) | (data.school >= 12))
    data["d"] = data.z * (pupil % 5 > 1)
    tau = np.where(data.city, 0.7, 0.1)
    data["y"] = np.cos(data.school) + tau * data.d
    formula = "y ~ effect(d, by=city, instrument=z) | school"
    expected = np.expm1(tau[(data.d == 1) & (data.school < 12)]).mean()
    assert_allclose(fit(data, formula, cluster=None).coef()["rho_b"], expected)
    with pytest.raises(ap.AtePctError, match="constant within some levels of school"):
        fit(data, formula, cluster=None, target="all")


def test_an_estimate_whose_error_dwarfs_it_is_not_significant():
    data, random = panel({2: 20, 4: 20}, 20), np.random.default_rng(0)
    level = random.normal(0, 8, 60)[data.id]
    data["y"] = (
        np.exp(level) * random.exponential(size=len(data)) * (random.random(len(data)) > 0.25)
    )
    result = fit(data, "y ~ staggered(cohort, t, control='notyet') | id + t", family="poisson")
    low, high = result.confint().loc["rho_b"]
    assert result.pvalue()["rho_b"] > 0.05 and low < 0 < high


def test_cohort_effects_are_refused_where_units_leave_the_panel():
    data = panel({2: 20, 4: 20}, 20)
    data["y"] += data.id % 2
    data = data[(data.d == 0) | (data.id % 4 > 0)]
    with pytest.raises(ap.AtePctError, match=r"\bid\b"):
        fit(data, "y ~ staggered(cohort, t, control='notyet') | cohort + t")


def test_a_covariate_that_counts_the_periods_is_named():
    data = panel({2: 20, 4: 20}, 20).assign(tenure=lambda d: d.id % 7 + d.t)
    with pytest.raises(ap.AtePctError, match="tenure"):
        fit(data, "y ~ staggered(cohort, t, covariates=tenure) | id + t")


def test_a_period_in_which_every_comparison_is_zero_is_blamed():
    data = panel({2: 10, 4: 10}, 10)
    data["y"] = np.random.default_rng(0).poisson(5, len(data)) * (data.d | (data.t < 5))
    with pytest.raises(ap.AtePctError, match=r"zero|separated"):
        fit(data, EVENT_STUDY, family="poisson")


def triple_difference():
    data = panel({2: 10, 4: 10}, 10).merge(pd.DataFrame({"covered": [0, 1]}), how="cross")
    data["d"] *= data.covered
    noise = np.random.default_rng(0).normal(0, 0.01, len(data))
    return data.assign(y=data.d * 0.1 * data.t + noise)


def test_one_effect_is_refused_in_a_staggered_triple_difference_and_the_remedy_is_right():
    data, effects = triple_difference(), "| id^covered + t^covered + id^t"
    with pytest.raises(ap.AtePctError, match="staggered"):
        fit(data, f"y ~ effect(d) {effects}")
    with pytest.raises(ap.AtePctError, match=r"covered|unit=\[|(same|one|a single) period"):
        fit(data, f"y ~ staggered(d, t, unit=id) {effects}")
    result = fit(data, f"y ~ staggered(d, t, unit=[id, covered]) {effects}")
    expected = np.expm1(0.1 * data.t[data.d == 1]).mean()
    assert result.coef()["rho_b"] == pytest.approx(expected, abs=0.02)
