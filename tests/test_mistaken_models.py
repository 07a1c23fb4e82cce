"""Models that run, but whose coefficients are not the effects that are meant."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import ate_pct as ap
from tests.design.panels import panel
from tests.postestimation.cases import feols
from tests.stata.helpers import ran

pytestmark = pytest.mark.filterwarnings("error::ate_pct.AtePctWarning")

TRIAL = ap.datasets.training(800).eval(
    """y = log(wage)
    inter = trained * female
    tutor = trained"""
)
ROLLOUT = panel(units=20).assign(ever=lambda rows: 1 * rows.g.notna())


def on_dask(formula, data, **options):
    return ap.fit(formula, dd.from_pandas(data, 3), **options)


def supplied(labels, tau=0.1):
    size = len(labels)
    return ap.from_estimates(pd.Series(tau, labels), np.eye(size) / 1000, sizes=[50] * size)


def test_effects_that_are_in_percent_already():
    with pytest.warns(ap.AtePctWarning, match="divide it by 100"):
        supplied(["a", "b"], [2, -12])


def test_a_forgotten_constant():
    columns = TRIAL[["trained", "age"]]
    with pytest.warns(ap.AtePctWarning, match="no constant"):
        ap.ate_pct(sm.OLS(TRIAL.y, columns).fit(), "trained")
    for model in (
        sm.OLS(TRIAL.y, sm.add_constant(columns)),
        smf.ols("y ~ 0 + C(site) + trained", TRIAL),
    ):
        assert ap.ate_pct(model.fit(), "trained").notes == ()


def test_a_fit_without_rows_states_what_it_assumes_of_timing():
    lean = feols("y ~ d | id + t", ROLLOUT, lean=True)
    assert "timing of d is not checked" in ap.ate_pct(lean, "d", groupsize=[9]).notes[0]
    with pytest.warns(ap.AtePctWarning, match="treated rows as comparisons"):
        ap.ate_pct(lean, "d", data=ROLLOUT)


@pytest.mark.parametrize("entry", [ap.fit, on_dask, ap.impute])
def test_zeros_that_are_dropped_from_one_arm(entry):
    def run(zero):
        data = TRIAL.assign(wage=TRIAL.wage.mask(zero, 0))
        return entry("log(wage) ~ effect(trained)", data, nonpositive="drop")

    zero = (TRIAL.trained == 0) & (TRIAL.age > 30)
    with pytest.warns(ap.AtePctWarning, match=f"{zero.sum()} of the .* the untreated"):
        run(zero)
    run(TRIAL.index % 3 == 0)


@pytest.mark.parametrize("entry", [ap.fit, on_dask])
def test_singletons_that_take_most_of_a_subgroup(entry):
    def run(lone):
        data = TRIAL.assign(firm=(TRIAL.firm % 5).mask(lone, TRIAL.index.to_series() + 100))
        return entry("y ~ effect(trained, by=site) | firm", data)

    lone = (TRIAL.site == "west") & (TRIAL.age > 30)
    text = " ".join(str(ap.table([run(lone)])).split())
    assert f"singletons, which are {lone.sum()} of the {(TRIAL.site == 'west').sum()}" in text
    assert run(TRIAL.index % 3 == 0).notes == ()


def test_a_code_for_never_that_lies_before_the_years():
    data = ROLLOUT.assign(t=ROLLOUT.t + 2000, g=(ROLLOUT.g + 2000).fillna(99))
    with pytest.warns(ap.AtePctWarning, match="write never=99"):
        ap.fit("y ~ staggered(g, t, control='notyet') | id + t", data, cluster="id")


def test_a_comparison_beside_an_ampersand_needs_brackets():
    with pytest.raises(ap.AtePctError, match="each comparison in brackets"):
        ap.fit("y ~ effect(trained) + I(age > 40 & female)", TRIAL)


def test_one_instrumented_group_in_a_do_file_has_no_shares_to_doubt():
    data = TRIAL[["y", "trained"]].assign(z=TRIAL.trained.where(TRIAL.index % 5 > 0, 0))
    assert not ran("ivregress 2sls y (trained = z), robust\nate_pct trained", data).notes
