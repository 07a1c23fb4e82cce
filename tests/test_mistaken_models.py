"""Models that run, but whose coefficients are not the effects that are meant."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import ate_pct as ap
from tests.design.panels import panel
from tests.postestimation.cases import feols, quietly
from tests.stata.helpers import ran

pytestmark = pytest.mark.filterwarnings("error::ate_pct.AtePctWarning")

TRIAL = ap.datasets.training(800).eval(
    """y = log(wage)
    inter = trained * female
    tutor = trained"""
)
ROLLOUT = panel(units=20).assign(ever=lambda rows: 1 * rows.g.notna())
ONE_START = panel(cohorts=(6, np.nan), units=20).assign(
    ever=lambda rows: 1 * rows.g.notna(), post=lambda rows: 1 * (rows.t >= 6)
)


def on_dask(formula, data, **options):
    return ap.fit(formula, dd.from_pandas(data, 3), **options)


@pytest.fixture(params=["fit", "dask", "impute", "pyfixest", "do-file"])
def said(request):
    """The notes on these groups beside these controls, with effects for `absorbed`."""

    def run(data, groups, controls="", absorbed=""):
        others = "".join(f" + {name}" for name in controls.split())
        others += f" | {' + '.join(absorbed.split())}" if absorbed else ""
        if request.param == "do-file":
            dummies = "".join(f" i.{name}" for name in absorbed.split())
            result = quietly(ran, f"reg y {groups} {controls}{dummies}\nate_pct {groups}", data)
        elif request.param == "pyfixest":
            model = feols(f"y ~ {' + '.join(groups.split())}{others}", data)
            result = quietly(ap.ate_pct, model, groups)
        else:
            entry = {"fit": ap.fit, "dask": on_dask, "impute": ap.impute}[request.param]
            result = quietly(entry, f"y ~ dummies({', '.join(groups.split())}){others}", data)
        return " ".join(note for note in result.notes if "imputed" not in note)

    return run


@pytest.mark.parametrize("main", ["trained", "tutor"])
def test_a_stored_contrast(said, main):
    assert f"{main} " in (text := said(TRIAL, "inter", f"{main} female"))
    assert "beside its interactions" in text


def test_a_contrast_inside_effect():
    with pytest.warns(ap.AtePctWarning, match="beside its interactions"):
        ap.fit("y ~ effect(inter, by=site) + trained + female", TRIAL)


@pytest.mark.parametrize("name", ["d", "ever_post", "z"])
def test_a_difference_in_differences_is_no_contrast(said, name):
    assert said(ONE_START.assign(**{name: ONE_START.d}), name, "ever post") == ""


def test_before_and_after_are_no_subgroups():
    data = ONE_START.assign(treat=ONE_START.ever, post_secondary=ONE_START.f)
    with pytest.warns(ap.AtePctWarning, match=r"write effect\(did\) \+ treat \+ post"):
        ap.fit("y ~ effect(treat, by=post)", data)
    assert ap.fit("y ~ effect(treat, by=post_secondary)", data).notes == ()


def test_a_rollout_under_one_dummy_for_the_ever_treated(said):
    assert "starts at different values of t" in said(ROLLOUT, "d", "ever", "t")
    assert said(ONE_START, "d", "ever", "t") == ""
    half_take_it_up = ONE_START.assign(d=ONE_START.d * ONE_START.f)
    assert said(half_take_it_up, "d", "ever", "t") == ""


def test_the_periods_before_an_event_studys_reference(said):
    columns = {f"w{t}": ONE_START.ever * (ONE_START.t == t) for t in range(1, 11) if t != 5}
    data, names = ONE_START.assign(**columns), list(columns)
    assert "among the groups (w1, w2, w3, w4)" in said(data, " ".join(names), "ever", "t")
    later = said(data, " ".join(names[4:]), " ".join(["ever", *names[:4]]), "t")
    assert "among the groups" not in later
    # A year without a survey is no reference.
    skipped = data[data.t != 5].assign(**{n: data[n] * data.f for n in names})
    assert "among the groups" not in said(skipped, " ".join(names), "ever", "t")


def test_leads_under_a_wildcard_and_what_an_event_study_assumes():
    model = feols("y ~ i(k, ref=-1) | id + t", ROLLOUT.assign(k=(ROLLOUT.t - ROLLOUT.g).fillna(-1)))
    with pytest.warns(ap.AtePctWarning, match="before treatment"):
        ap.ate_pct(model, "k::*")
    result = ap.ate_pct(model, [name for name in model.coef().index if "-" not in name])
    assert "assumed not to differ by cohort" in " ".join(str(ap.table([result])).split())


def supplied(labels, tau=0.1):
    size = len(labels)
    return ap.from_estimates(pd.Series(tau, labels), np.eye(size) / 1000, sizes=[50] * size)


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (["Intercept", "a"], "a level, not an effect"),
        (["C(arm)[T.control]", "C(arm)[T.loan]"], "marks the untreated"),
        (["C(d, Treatment(1))[T.0]"], "marks the untreated"),
        (["d", "d:site[T.b]"], "its own interactions"),
        ([-3, -2, 0, 1], "before treatment"),
        (["lead2", "lag0", "lag1"], "before treatment"),
        (["C(post)[0]:treat", "C(post)[1]:treat"], "before treatment"),
        (["event::-1", "event::0"], "before treatment"),
    ],
)
def test_labels_that_are_no_effects(labels, message):
    with pytest.warns(ap.AtePctWarning, match=message):
        supplied(labels)


@pytest.mark.parametrize(
    "labels",
    [
        [-1, 0, 1],
        ["lead2", "lead3"],
        ["k::0"],
        ["lead_paint", "pest_control"],
        ["mood::-2:d", "mood::-1:d", "mood::0:d"],
        ["year::2019:d", "year::2021:d", "year::2022:d"],
    ],
)
def test_labels_that_may_be(labels):
    assert supplied(labels).notes == ()


def test_effects_that_are_in_percent_already():
    with pytest.warns(ap.AtePctWarning, match="divide tau by 100"):
        supplied(["a", "b"], [2, -12])


def test_a_forgotten_constant():
    columns = TRIAL[["trained", "age"]]
    with pytest.warns(ap.AtePctWarning, match="no constant"):
        ap.ate_pct(sm.OLS(TRIAL.y, columns).fit(), "trained")
    for model in (
        sm.OLS(TRIAL.y, sm.add_constant(columns)),
        smf.ols("y ~ 0 + C(site) + trained", TRIAL),
        sm.OLS(TRIAL.y - TRIAL.y.mean(), columns),
    ):
        assert ap.ate_pct(model.fit(), "trained").notes == ()


def test_a_fit_without_rows_states_what_it_assumes_of_timing():
    lean = feols("y ~ d | id + t", ROLLOUT, lean=True)
    assert "timing of d is not checked" in ap.ate_pct(lean, "d", groupsize=[9]).notes[0]
    with pytest.warns(ap.AtePctWarning, match="plain two-way"):
        ap.ate_pct(lean, "d", data=ROLLOUT)


@pytest.mark.parametrize(
    ("outcome", "message"),
    [
        ("wagelog10", "suggests log10"),
        ("ihs_wage", "not a percentage"),
        ("wage_log1p", "not a percentage"),
        ("log(ln_wage)", "takes the log again"),
    ],
)
def test_an_outcome_whose_name_is_no_plain_log(outcome, message):
    data = TRIAL.assign(**{outcome.removeprefix("log(").rstrip(")"): TRIAL.y})
    with pytest.warns(ap.AtePctWarning, match=message):
        ap.fit(f"{outcome} ~ effect(trained)", data)
    with pytest.warns(ap.AtePctWarning, match=message):
        ap.ate_pct(feols(f"{outcome} ~ trained", data), "trained")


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


def test_a_product_inside_effect_is_respelled_as_a_difference_in_differences():
    with pytest.raises(ap.AtePctError, match=r"data\['ever_post'\] = ") as refusal:
        ap.fit("y ~ effect(ever*post)", ONE_START)
    formula = str(refusal.value).partition("Write: ")[2]
    result = ap.fit(formula, ONE_START.eval("ever_post = ever * post"))
    assert result.coef()["taubar"] == pytest.approx(
        ONE_START.tau[ONE_START.d == 1].mean(), abs=2e-3
    )
