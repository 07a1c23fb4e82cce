"""Rollouts that a model pools or hides, and the hints that lead out of them."""

import re

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from linearmodels import RandomEffects

import ate_pct as ap
from tests.design.panels import panel, true_rho, with_effect
from tests.design.support import fit, fit_and_warnings
from tests.postestimation.cases import feols, quietly
from tests.stata.helpers import ran
from tests.test_unseen_changes import warned


def test_the_hint_for_a_rollout_keeps_the_covariates():
    data = panel()
    data = with_effect(data.assign(y=data.y + 0.5 * data.x), 0.05 * data.d * data.x)
    text = warned(ap.fit, "y ~ effect(d, covariates=[x]) | id + t", data)
    result = fit(re.search(r"Use: (.*\| id \+ t)", text)[1], data, cluster="id")
    assert result.coef()["taubar"] == pytest.approx(data.tau[data.d == 1].mean(), abs=0.005)


def test_under_an_instrument_no_hint_drops_it():
    data = panel().eval("z = d").eval("d = d * (id % 4 > 0)")
    ours = warned(ap.fit, "y ~ effect(d, instrument=z) | id + t", data)
    theirs = warned(ap.ate_pct, feols("y ~ 1 | id + t | d ~ z", data), "d")
    assert all("takes no instrument" in text and "unit=" not in text for text in (ours, theirs))


@pytest.mark.parametrize("held", [lambda data: data, lambda data: dd.from_pandas(data, 2)])
@pytest.mark.parametrize(
    ("times", "effects"), [(range(0, 20, 2), "id + t"), (range(4, 16), "id[t] + t")]
)
def test_bins_are_checked_where_the_leads_must_stay_pooled(held, times, effects):
    def run(growth, bins="[0]"):
        data = panel(times, (8, 12, np.nan), growth)
        model = f"y ~ staggered(g, t, bins={bins}) | {effects}"
        return data, *fit_and_warnings(model, held(data), cluster="id")

    assert "bins" not in " ".join(run(0)[2])
    message = " ".join(run(0.1)[2])
    data, result, messages = run(0.1, re.search(r"Write bins=(\[.*?\])", message)[1])
    assert result.coef()["rho_b"] == pytest.approx(true_rho(data), abs=0.02)
    assert "bins" not in " ".join(messages)
    assert result.aggregate("event", bins=[0]).coef()[0, "rho_b"] == pytest.approx(
        result.coef()["rho_b"]
    )


def test_imputing_warns_that_an_early_reference_leaves_nothing_out():
    data, model = panel(), "y ~ staggered(g, t, {}) | id + t"
    data["y"] += 0.2 * (data.t == data.g - 1)
    assert "add anticipation=1" in warned(ap.impute, model.format("ref=-2"), data)
    imputed = ap.impute(model.format("ref=-2, anticipation=1"), data)
    assert imputed.coef()["rho_b"] == pytest.approx(true_rho(data), abs=0.005) and not any(
        "ref=" in note for note in imputed.notes
    )


@pytest.mark.parametrize(
    "entry",
    [
        lambda data: ap.ate_pct(smf.mixedlm("y ~ d + C(t)", data, groups="id").fit(), "d"),
        lambda data: ap.ate_pct(
            RandomEffects.from_formula(
                "y ~ 1 + d + C(year)", data.assign(year=data.t).set_index(["id", "t"])
            ).fit(),
            "d",
        ),
        lambda data: ran("xtset id t\nxtreg y d i.t, re\nate_pct d", data),
        lambda data: ap.ate_pct(
            smf.ols("y ~ d + C(id) + C(t)", data.astype({"id": "category"}).query("id != 5")).fit(),
            "d",
        ),
    ],
)
def test_a_rollout_under_random_effects_or_beside_an_empty_level(entry):
    assert "starts at different values" in warned(entry, panel(units=30))
    assert "different values" not in warned(entry, panel(cohorts=(6, np.nan), units=30))


@pytest.mark.parametrize(
    "times",
    [
        [month * 10_000 + year for year in (2019, 2020, 2021) for month in range(1, 13)][8:18],
        pd.date_range("2000", periods=10, freq="2YS"),
    ],
)
def test_the_hint_for_a_rollout_reads_time_as_staggered_does(times):
    data = panel(units=30)
    coded = data.assign(t=data.t.map(dict(enumerate(times, 1))))
    warning = warned(ap.fit, "y ~ effect(d) | id + t", coded, cluster="id")
    assert "switches off" not in warning
    expected = fit("y ~ staggered(g, t) | id + t", data).coef()
    assert np.allclose(fit(warning.partition("Use: ")[2], coded).coef(), expected)


def test_a_cohort_is_selected_by_its_date_between_rows():
    data, months = (
        panel(cohorts=(4, 5, np.nan), units=30),
        pd.date_range("2020", periods=11, freq="MS"),
    )
    starts = {4: months[3] + pd.Timedelta(days=14), 5: months[4] + pd.Timedelta(days=14)}
    dated = data.assign(t=months[data.t], g=data.g.map(starts))
    formula = "y ~ staggered(g, t) | id + t"
    found = fit(formula, dated).select(cohort=starts[5]).coef()
    assert np.allclose(found, fit(formula, data).select(cohort=5).coef())
    assert found.equals(fit(formula, dated).select(cohort="2020-05-15").coef())


@pytest.mark.parametrize(
    "entry",
    [
        lambda data: ap.fit("y ~ dummies(c4, c7) | id + t", data, cluster="id"),
        lambda data: ap.fit("y ~ dummies(c4, c7) | id + t", dd.from_pandas(data, 2), cluster="id"),
        lambda data: ap.ate_pct(feols("y ~ c4 + c7 | id + t", data), "c4 c7"),
        lambda data: ran("reghdfe y c4 c7, absorb(id t)\nate_pct c4 c7", data),
    ],
)
def test_a_cell_per_cohort_is_warned_of_if_effects_grow(entry):
    data = panel(cohorts=(4, 7, np.nan), units=30)
    data = data.assign(c4=data.d * (data.g == 4), c7=data.d * (data.g == 7))
    fitted = fit_and_warnings("y ~ dummies(c4, c7) | id + t", data)[0].coef()["taubar"]
    bias = fitted - data.tau[data.d == 1].mean()
    (said,) = re.findall(r"moves taubar by about (\S+\d)", warned(entry, data))
    assert abs(bias) > 0.03 and float(said) == pytest.approx(bias, abs=0.01)
    assert warned(entry, data.assign(y=data.y - data.tau + 0.1 * data.c4 + 0.5 * data.c7)) == ""


@pytest.mark.parametrize("periods", ["year^month", "month^year", "year + month"])
def test_a_rollout_in_the_months_of_years(periods):
    def monthly(cohorts):
        data = panel(cohorts=cohorts, units=30)
        return data.assign(year=(data.t - 1) // 5, month=(data.t - 1) % 5)

    formula, data = f"y ~ effect(d) | id + {periods}", monthly((3, 8, np.nan))
    warning = warned(ap.fit, formula, data, cluster="id")
    step, hint = re.findall(r"First run: (.*)\. Use: (.*)", warning)[0]
    exec(step, {"data": data})
    assert np.allclose(fit(hint, data).coef(), fit("y ~ staggered(g, t) | id + t", data).coef())
    model = feols(f"y ~ d | id + {periods}", data)
    assert "starts at different values" in warned(ap.ate_pct, model, "d")
    assert "starts at different values" in warned(ap.fit, formula, dd.from_pandas(data, 2))
    assert warned(ap.fit, formula, monthly((3, np.nan)), cluster="id") == ""


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_the_bias_of_a_last_cell_that_pools_all_later_times(family):
    data = panel(units=60)
    since = (data.t - data.g).clip(upper=2)
    data = data.assign(**{f"e{k}": 1 * (since == k) for k in range(3)})
    data = data.assign(y=np.exp(data.y)) if family == "poisson" else data
    pooled, warnings = fit_and_warnings("y ~ dummies(e0, e1, e2) | id + t", data, family=family)
    free = fit("y ~ staggered(g, t, control='notyet') | id + t", data, family=family, cluster="id")
    gap = pooled.coef()["taubar"] - free.coef()["taubar"]
    (said,) = re.findall(r"moves taubar by about (\S+\d)", " ".join(warnings))
    assert abs(gap) > 0.03 and float(said) == pytest.approx(gap, rel=0.1)


def test_cells_that_rest_on_their_pooling_alone():
    data = panel(cohorts=(3, 5, 7), units=30)
    assert "no untreated ones" in warned(ap.fit, "y ~ effect(d, by=g) | id + t", data, cluster="id")


@pytest.mark.parametrize(
    ("written", "ours"),
    [
        ("y ~ treat*post | id + t", "y ~ effect(post) + treat | id + t"),
        ("y ~ sunab(g, rel) | id + t", "y ~ staggered(g, t) | id + t"),
        ("y ~ effect(y81:f) + y81 + f | id", "y ~ effect(y81_f) + y81 + f | id"),
        ("y ~ effect(treat * f)", "If treat and f make a difference in differences"),
        ("y ~ d + EntityEffects", "y ~ effect(d) + x | id + year"),
    ],
)
def test_offers_for_panels(written, ours):
    data = panel(units=10)
    data = data.assign(
        treat=1 * data.g.notna(), post=data.d, y81=1 * (data.t > 5), rel=data.t - data.g
    )
    with pytest.raises(ap.AtePctError, match=re.escape(ours)):
        ap.fit(written, data)


@pytest.mark.parametrize("arrays", [False, True])
def test_a_rollout_behind_dummies_with_no_prefix(arrays):
    def warning(data):
        sets = (pd.get_dummies(c, drop_first=True, dtype=float) for c in (data.id + 100, data.t))
        regressors = sm.add_constant(pd.concat([data.d, *sets], axis=1))
        model = sm.OLS(data.y, regressors.to_numpy() if arrays else regressors).fit()
        return warned(ap.ate_pct, model, "x1" if arrays else "d")

    assert "starts at different values" in warning(panel(units=10))
    assert warning(panel(cohorts=(6, np.nan), units=10)) == ""


@pytest.mark.parametrize("trends", ["| id[t] + t", "+ C(id):t | id + t"])
def test_the_hint_for_a_rollout_with_unit_trends_can_be_fitted(trends):
    data = panel(units=10)
    hint = warned(ap.fit, f"y ~ effect(d) {trends}", data, cluster="id").partition("Use: ")[2]
    taubar = fit_and_warnings(hint, data, cluster="id")[0].coef()["taubar"]
    assert taubar == pytest.approx(data.tau[data.d == 1].mean(), abs=0.05)


def test_imputed_event_times_can_be_pooled():
    data = panel(units=10)
    result = quietly(ap.impute, "y ~ staggered(g, t) | id + t", data)
    late = np.nanmean(result.effects[(data.t - data.g >= 2).to_numpy()])
    assert result.aggregate("event", bins=[0, 2]).coef()[2, "taubar"] == pytest.approx(late)
    with pytest.raises(ap.AtePctError, match="pools event times"):
        result.aggregate("cohort", bins=[0, 2])


def test_seasons_that_are_not_the_time_of_treatment():
    data = panel(units=30)
    data = pd.concat([data.assign(year=data.t, month=month) for month in (1, 2)], ignore_index=True)
    data = data.assign(quarter=data.id % 4)
    for effects in ("id^month + year", "id + year + month", "id + year + quarter"):
        warning = warned(ap.fit, f"y ~ effect(d) | {effects}", data, cluster="id")
        assert "starts at different values of year across" in warning


def test_months_that_do_not_sort_as_time_does():
    def warning(cohorts):
        data = panel(cohorts=cohorts, units=30)
        month = ((data.t - 1) % 5).map(dict(enumerate(["Jan", "Feb", "Mar", "Apr", "May"])))
        data = data.assign(year=(data.t - 1) // 5, month=month)
        return warned(ap.fit, "y ~ effect(d) | id + year^month", data, cluster="id")

    assert "in time's order, as year_month" in warning((3, 8, np.nan))
    assert warning((3, np.nan)) == ""


def test_a_few_named_dummies_are_units_only_if_treatment_follows_them():
    data = panel(units=10)

    def warning(groups):
        names = groups.map(dict(enumerate(["ohio", "utah", "iowa", "maine"])))
        rows = data.join(pd.get_dummies(names, dtype=float))
        return warned(ap.ate_pct, smf.ols("y ~ d + ohio + utah + iowa + C(t)", rows).fit(), "d")

    assert "starts at different values" in warning(data.id // 10)
    assert warning(data.id % 4) == ""


def test_named_traits_hide_no_rollout_of_stored_units():
    data = panel(units=10)
    states = pd.get_dummies(data.id // 5, prefix="state", drop_first=True, dtype=float)
    data = data.join(states).assign(young=1 * (data.id % 5 == 0), old=1 * (data.id % 5 == 1))
    data = data.assign(d=data.d * (data.id % 5 < 4))
    model = smf.ols(f"y ~ d + young + old + {' + '.join(states)} + C(t)", data).fit()
    assert "starts at different values" in warned(ap.ate_pct, model, "d")
