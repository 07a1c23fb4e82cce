"""Each warning comes once, stands in the notes, and stays away from sound designs."""

import numpy as np
import pandas as pd
import pytest

import ate_pct as ap
from tests.brute_force import regress
from tests.design.support import (
    BY_SITE,
    both_engines,
    fit,
    fit_and_warnings,
    staggered,
    stores,
    warning_of,
    workers,
)

DATA, PANEL = workers(), stores()


@both_engines
def test_sound_designs_are_quiet(engine):
    options = {"engine": engine, "inference": "small-sample"}
    assert fit_and_warnings(BY_SITE + " | firm", DATA, cluster="firm", **options)[1] == []
    assert fit_and_warnings(staggered(), PANEL, **options)[1] == []


def test_a_warning_points_at_the_callers_line():
    with pytest.warns(ap.AtePctWarning) as caught:
        ap.fit("wage ~ effect(trained)", DATA)
    assert [each.filename for each in caught] == [__file__]


@pytest.mark.parametrize("outcome", [DATA.wage, DATA.wage / 5, DATA.female], ids=range(3))
def test_an_outcome_in_levels(outcome):
    remedy = "write log(y)" if outcome.min() > 0 else "Poisson"
    warned = fit_and_warnings("y ~ effect(trained)", DATA.assign(y=outcome))[1]
    assert [remedy in each for each in warned if "looks like levels" in each] == [True]


@pytest.mark.parametrize("shift", [-12, 0, 20])
def test_logs_of_small_and_large_quantities_pass(shift):
    assert fit("lny ~ effect(trained)", DATA.assign(lny=DATA.lny + shift)).notes == ()


def test_labels_that_differ_only_in_case():
    data = DATA.assign(site=DATA.site.replace("north", "East "))
    assert "'East ' and 'east' in site" in warning_of(BY_SITE, data)


@both_engines
def test_an_indefinite_two_way_covariance_is_repaired(engine):
    data = DATA.assign(a=DATA.month % 3, b=DATA.age % 3)
    cell = data.site.where(data.trained == 1)
    raw = regress(data.lny, cell, [pd.get_dummies(data.site)], cluster=[data.a, data.b])
    assert np.linalg.eigvalsh(raw.cov).min() < -1e-6
    formula, options = "lny ~ effect(trained, by=site)", {"cluster": ["a", "b"], "engine": engine}
    assert sum("repaired" in each for each in fit_and_warnings(formula, data, **options)[1]) == 1
    assert np.linalg.eigvalsh(fit(formula, data, **options).r["Sigma_tau"]).min() > -1e-15
