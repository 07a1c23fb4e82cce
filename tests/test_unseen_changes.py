"""Products, losses and options that change the estimate, in each entry point that can see them."""

import re
import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from linearmodels import PanelOLS

import ate_pct as ap
from tests.design.panels import panel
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


@pytest.mark.parametrize("held", [lambda data: data, lambda data: dd.from_pandas(data, 2)])
def test_an_absorbed_slope_on_the_treatment(held):
    data = panel(units=30)
    data = held(data.assign(x=np.random.default_rng(0).uniform(1, 2, len(data))))
    formula = "y ~ staggered(g, t) | id + t + "
    assert BUILT in warned(ap.fit, formula + "d[[x]]", data, cluster="id")
    assert warned(ap.fit, formula + "f[[x]]", data, cluster="id") == ""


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


def test_a_standard_error_in_place_of_a_variance():
    model = smf.ols("y ~ d", trial()).fit()
    assert "square it" in warned(ap.from_estimates, model.params[["d"]], model.bse[["d"]])
    assert warned(ap.from_estimates, model.params[["d"]], model.cov_params()) == ""
