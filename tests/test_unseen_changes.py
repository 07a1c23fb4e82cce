"""Products, losses and options that change the estimate, in each entry point that can see them."""

import re
import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from linearmodels import PanelOLS, RandomEffects

import ate_pct as ap
from tests.design.panels import panel, true_rho, with_effect
from tests.design.support import fit, fit_and_warnings
from tests.postestimation.cases import feols, quietly
from tests.stata.helpers import ran

BUILT, LOST = "built from the treatment", "Missing values remove"


def warned(function, *arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        function(*arguments, **options)
    return " ".join(str(each.message) for each in caught if each.category is ap.AtePctWarning)


@pytest.fixture(params=["fit", "dask", "pyfixest", "do-file"])
def said(request):
    def run(data, controls="", absorbed="", weights=None):
        rest = "".join(f" + {name}" for name in controls.split())
        rest += f" | {' + '.join(absorbed.split())}" * bool(absorbed)
        if request.param == "do-file":
            line = f"y d {controls}" + f" [aw={weights}]" * bool(weights)
            model = f"reghdfe {line}, absorb({absorbed})" if absorbed else f"reg {line}"
            return warned(ran, model.replace("^", "#") + "\nate_pct d", data)
        if request.param == "pyfixest":
            return warned(ap.ate_pct, feols("y ~ d" + rest, data, weights=weights), "d", data=data)
        held = dd.from_pandas(data, 2) if request.param == "dask" else data
        return warned(ap.fit, "y ~ effect(d)" + rest, held, weights=weights)

    return run


def trial(rows=2400, seed=0):
    random = np.random.default_rng(seed)
    data = pd.DataFrame(random.integers(0, [2, 3, 2], (rows, 3)), columns=["d", "g", "h"])
    data["age"], data["u"] = random.uniform(20, 60, rows), random.random(rows)
    return data.assign(y=2 + data.d * (0.02 * data.age - 0.5) + random.normal(0, 0.1, rows))


@pytest.mark.parametrize(
    ("product", "biased"),
    [
        ("(2 * d - 1) * age", True),
        ("(d * age - (d * age).mean()) / (d * age).std()", True),
        ("d * (age - 38)", True),
        ("(d - d.mean()) * (age - age.mean())", False),
    ],
)
def test_a_product_is_warned_of_where_it_moves_the_effect(said, product, biased):
    data = trial()
    data = data.assign(both=eval(product, dict(data)))
    estimate = smf.ols("y ~ d + age + both", data).fit().params["d"]
    assert (abs(estimate - (0.02 * data.age[data.d == 1].mean() - 0.5)) > 0.02) == biased
    assert (BUILT in said(data, "age both")) == biased


def test_a_product_that_is_centred_over_all_rows_of_a_trial_is_sound(said):
    assert not said(trial().eval("both = d * (age - age.mean())", engine="python"), "age both")


def test_controls_that_are_a_line_in_each_other_in_all_rows_are_no_product():
    data = trial().eval("born = 2020 - age").eval("square = age**2")
    assert not warned(ap.fit, "y ~ effect(d) + age + born + square", data)


@pytest.mark.parametrize(
    ("formula", "groups", "finding"),
    [
        ("y ~ d * age", "^d$", BUILT),
        ("y ~ d * C(g)", "^d:", "beside its interactions"),
        ("y ~ C(g) + d:C(g) + age", "^d:", ""),
        ("y ~ treat * post", ":", ""),
    ],
)
def test_supplied_estimates_are_judged_by_the_rest_of_their_covariance(formula, groups, finding):
    model = smf.ols(formula, trial().eval("treat = d").eval("post = h")).fit()
    tau = model.params.filter(regex=groups)
    text = warned(ap.from_estimates, tau, model.cov_params(), sizes=tau * 0 + 400)
    assert finding in text and bool(text) == bool(finding)


def test_a_trend_that_is_called_one_shows_a_rollout(said):
    assert "two-way" in said(panel().rename(columns={"t": "trend"}), "trend", "id")


def test_pairs_that_start_together_need_no_warning_for_their_gaps(said):
    data = panel(cohorts=(4, 7, np.nan, np.nan), units=20)
    data = data.assign(pair=data.id // 20 % 2).query("not (id % 4 == 0 and t == g)")
    data["period"] = 100 * data.pair + data.t
    assert "two-way" not in said(data, absorbed="id period")
    assert "two-way" in said(data, absorbed="id t")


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


@pytest.mark.parametrize("entry", [ap.fit, ap.impute, lambda f, d: ap.fit(f, dd.from_pandas(d, 2))])
@pytest.mark.parametrize(
    ("lost", "finding"),
    [
        ("u < 0.75 or (g == 2 and u < 0.95)", "rows of g=2"),
        ("g == 2 and h == 1 and u < 0.8", "rows of g=2:h=1"),
        ("u < 0.8", ""),
    ],
)
def test_a_subgroup_that_loses_far_more_than_the_rest(entry, lost, finding):
    data = trial(6000)
    text = warned(
        entry, "y ~ effect(d, by=[g, h]) + age", data.assign(age=data.age.mask(data.eval(lost)))
    )
    assert finding in text and bool(text) == bool(finding)


def test_a_subgroup_of_one_cohort_that_is_lost_whole():
    data = panel(units=24).eval("f = id % 4")
    data["x"] = data.x.mask((data.g == 4) & (data.f == 1))
    text = warned(ap.fit, "y ~ staggered(g, t, by=f) + x | id + t", data, cluster="id")
    assert "60 of the 60 rows of cohort 4 with f=1" in text


@pytest.mark.parametrize("entry", [ap.fit, ap.impute, lambda f, d: ap.fit(f, dd.from_pandas(d, 2))])
def test_tables_say_that_a_blank_subgroup_is_left_out(entry):
    data = trial()
    for blank, stated in ((data.g == 2, True), (data.u < 0.02, False)):
        table = ap.table([entry("y ~ effect(d, by=g)", data.assign(g=data.g.mask(blank)))])
        assert ("blank g are in no subgroup" in " ".join(str(table).split())) == stated


def test_a_grouping_that_is_blank_for_the_never_treated(said):
    data = panel(cohorts=(6, 8, 9, np.nan), units=20)
    assert (data.g.isna()[data.d == 0]).mean() < 0.5
    lone = data.assign(kind=data.f.where(data.g.notna()))
    assert "20 of the 20 values of id that are never treated" in said(lone, absorbed="id t kind")
    lagged = data.assign(kind=data.f.where(data.t > 1))
    assert LOST not in said(lagged, absorbed="id t kind")


def test_a_blank_cohort_that_another_program_absorbs():
    data = panel(cohorts=(6, 8, 9, np.nan), units=20)
    assert "never treated (missing g)" in warned(
        ap.ate_pct, feols("y ~ d | g + t", data), "d", data=data
    )


def test_missing_weights_are_missing_values(said):
    data = trial()
    assert "(missing w)" in said(
        data.assign(w=data.age.mask((data.d == 1) & (data.u < 0.8))), weights="w"
    )
    assert not said(data.assign(w=data.age.mask(data.u < 0.3)), weights="w")


def test_weights_that_a_model_does_not_keep_leave_an_assumption_until_data_is_given():
    data = panel(cohorts=(4, np.nan), units=30).set_index(["id", "t"])
    data["w"] = data.x.mask(data.eval("id > 33"))
    model = quietly(
        PanelOLS.from_formula, "y ~ d + EntityEffects + TimeEffects", data, weights=data.w
    ).fit()
    assert "does not show which groups" in " ".join(quietly(ap.ate_pct, model, "d").notes)
    assert "(missing w)" in warned(ap.ate_pct, model, "d", data=data)


def test_a_lag_in_a_do_file_takes_the_rows_of_its_variable():
    data, lines = (
        panel(cohorts=(5, np.nan), units=30),
        "xtset id t\nxtreg y d L.x i.t, fe\nate_pct d",
    )
    assert "(missing L.x)" in warned(ran, lines, data.assign(x=data.x.mask(data.id > 33)))
    assert not warned(ran, lines, data)


@pytest.mark.parametrize("held", [lambda data: data, lambda data: dd.from_pandas(data, 3)])
def test_a_subset_that_drops_a_subgroup_for_its_blanks(held):
    data = trial()
    data = held(data.assign(age=data.age.mask(data.g == 2)).sort_values("g"))

    def warning(subset):
        return warned(ap.fit, "y ~ effect(d, by=g)", data, subset=subset)

    for subset in ("age > 18", "age.between(18, 70) and h == 1", "18 < age < 70"):
        assert "rows of g=2 (missing age)" in warning(subset)
    assert warning("(age > 18 or age.isna())") == warning("age > 18 and age.notna()") == ""
    assert warning("u < 0.5") == warning("not age > 50") == warning("age > 30 and g < 2") == ""


def test_a_window_of_event_time_that_drops_the_never_treated():
    formula, data = "y ~ staggered(g, t, control='notyet') | id + t", panel(units=30)
    found = warned(ap.fit, formula, data, cluster="id", subset="t - g <= 2")
    assert "rows of the never treated (missing g)" in found


@pytest.mark.parametrize("held", [lambda data: data, lambda data: dd.from_pandas(data, 4)])
def test_a_misspelt_value_in_a_subset(held):
    data = held(ap.datasets.training().sort_values("site").reset_index(drop=True))

    def warning(subset):
        return warned(ap.fit, "log(wage) ~ effect(trained)", data, subset=subset)

    for subset in ("age > 25 and site != 'West'", "site in ['east', 'wst']"):
        assert "no row holds. Did you mean 'west'?" in warning(subset)
    assert warning("age > 25 and site != 'west'") == warning("site.isin(['east', 'west'])") == ""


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


@pytest.mark.parametrize("held", [lambda data: data, lambda data: dd.from_pandas(data, 2)])
def test_an_absorbed_slope_on_the_treatment(held):
    data = panel(units=30)
    data = held(data.assign(x=np.random.default_rng(0).uniform(1, 2, len(data))))
    formula = "y ~ staggered(g, t) | id + t + "
    assert BUILT in warned(ap.fit, formula + "d[[x]]", data, cluster="id")
    assert warned(ap.fit, formula + "f[[x]]", data, cluster="id") == ""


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


def test_a_few_blanks_beside_a_narrow_limit_are_no_loss():
    data = trial()
    data = data.assign(age=data.age.mask((data.d == 1) & (data.u < 0.1)))
    assert warned(ap.fit, "y ~ effect(d)", data, subset="age > 58") == ""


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


@pytest.mark.parametrize("term", ["effect(d, by=site)", "effect(arm, ref='none')"])
def test_blanks_as_many_as_a_group_are_warned_of(term):
    data = trial()
    site = data.g.map({0: "EU", 1: "APAC"})
    data = data.assign(site=site, arm=site.where(data.d == 1, "none"))
    warning = warned(ap.fit, f"y ~ {term}", data)
    (subset,) = re.findall(r'if the loss is meant, write subset="(.*?)"', warning)
    assert warned(ap.fit, f"y ~ {term}", data, subset=subset) == ""


def test_a_blank_cohort_in_another_programs_interaction():
    data = panel(units=30)
    model = feols("y ~ i(g, d) | id + t", data)
    assert "never treated (missing g)" in warned(ap.ate_pct, model, "g::*", data=data)


def test_the_first_period_has_no_lag_and_is_no_loss():
    data = panel(cohorts=(2, np.nan), units=30).query("t <= 2")
    assert LOST not in warned(ran, "xtset id t\nreg D.y d\nate_pct d", data)


def test_cells_that_are_all_a_little_off_centre_add_up():
    data = trial(800)
    data = data.assign(x=data.age - data.age[data.d == 1].mean() + 0.2 * data.age.std())
    groups = {f"c{k}": data.d * (data.index % 8 == k) for k in range(8)}
    data = data.assign(dx=data.d * data.x, **groups)
    model = feols(f"y ~ {' + '.join(groups)} + x + dx", data)
    assert BUILT in warned(ap.ate_pct, model, list(groups))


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


def test_where_reads_its_values_as_subset_does():
    data = trial().assign(site=lambda d: d.h.map({0: "east", 1: "west"}))
    data = data.assign(day=pd.to_datetime("1980-06-30") + pd.to_timedelta(365 * data.g, "D"))
    data = data.assign(young=data.age.astype("int8"), d0=data.d * (1 - data.h), d1=data.d * data.h)
    model = smf.ols("y ~ d0 + d1 + h", data).fit()

    def counts(where):
        return ap.ate_pct(model, "d0 d1", where=where).cells.n.tolist()

    assert counts("day <= '1980'") == counts(data.g == 0)
    assert counts("young * 10 >= 400") == counts(data.age >= 40)
    assert "Did you mean 'west'?" in warned(counts, "site != 'West'")
    with pytest.raises(ap.AtePctError, match="where compares site with 2"):
        counts("site != 2")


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


def test_a_standard_error_in_place_of_a_variance():
    model = smf.ols("y ~ d", trial()).fit()
    assert "square it" in warned(ap.from_estimates, model.params[["d"]], model.bse[["d"]])
    assert warned(ap.from_estimates, model.params[["d"]], model.cov_params()) == ""


def test_imputed_event_times_can_be_pooled():
    data = panel(units=10)
    result = quietly(ap.impute, "y ~ staggered(g, t) | id + t", data)
    late = np.nanmean(result.effects[(data.t - data.g >= 2).to_numpy()])
    assert result.aggregate("event", bins=[0, 2]).coef()[2, "taubar"] == pytest.approx(late)
    with pytest.raises(ap.AtePctError, match="pools event times"):
        result.aggregate("cohort", bins=[0, 2])
