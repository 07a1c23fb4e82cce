"""Each refusal's way on works, and sound fits of real data draw nothing."""

import re

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyfixest as pf
import pytest

import ate_pct as ap
from ate_pct.distributed import limits
from tests.checks.designs import PRODUCT, TIMING, attempt, panel
from tests.design import panels

DATA = panel()
pytestmark = pytest.mark.filterwarnings("ignore::ate_pct.AtePctWarning")


@pytest.fixture(params=["memory", "dask", "dask with many units"])
def fit(request, monkeypatch):
    if request.param == "dask with many units":
        monkeypatch.setattr(limits, "MAX_LEVELS", 20)

    def run(formula, data=DATA, **options):
        given = data if request.param == "memory" else dd.from_pandas(data, npartitions=2)
        return ap.fit(formula, given, inference="asymptotic", **options)

    return run


def refusal(function, *arguments, **options):
    message = attempt(function, *arguments, **options)[1]
    assert message is not None
    return message


def formulas_in(message):
    return re.findall(r": (\w+ ~ .*)", message)


@pytest.mark.parametrize("cohorts", [(4, 6, 9, np.nan), (4, 6, 9)])
def test_the_formulas_offered_for_a_rollout_work(fit, cohorts):
    data = panels.panel(cohorts=cohorts)
    staggered, pooled = formulas_in(refusal(fit, "y ~ effect(d) + x | t + id", data))
    compared = data[data.t < 9] if len(cohorts) == 3 else data
    truth = panels.true_rho(compared)
    assert fit(staggered, data).coef()["rho_b"] == pytest.approx(truth, abs=0.005)
    result = fit(pooled, data)
    assert result.coef()["taubar"] == pytest.approx(pf.feols("y ~ d + x | id + t", data).coef().d)
    assert "Plain two-way fixed effects" in str(result)
    assert "Plain two-way fixed effects" in str(ap.table([result]))


@pytest.mark.parametrize(
    ("rest", "names_no_column"),
    [
        ("| id + region^t", False),
        ("+ C(region):C(t) | id", False),
        ("+ C(start):t | id + t", False),
        ("| id + region_year", True),
        ("| id + year + quarter", True),
    ],
)
def test_the_formula_offered_takes_the_periods_for_time(fit, rest, names_no_column):
    data = panels.panel()
    data = data.assign(region=data.id // 4 % 2, start=data.g.fillna(0))
    data = data.assign(region_year=2 * data.t + data.region, year=data.t // 4, quarter=data.t % 4)
    offered = formulas_in(refusal(fit, f"y ~ effect(d) + x {rest}", data))[0]
    assert ("PERIOD" in offered) == names_no_column
    result = fit(offered.replace("PERIOD", "t"), data)
    assert result.coef()["rho_b"] == pytest.approx(panels.true_rho(data), abs=0.01)


def test_a_gravity_model_with_one_start_is_not_told_of_several(fit):
    random = np.random.default_rng(0)
    data = pd.MultiIndex.from_product([range(5), range(5), range(4)], names=["o", "de", "t"])
    data = data.to_frame(index=False).assign(y=random.normal(2, 0.1, 100))
    data["d"] = (random.random((5, 5)) < 0.3)[data.o, data.de] * (data.t >= 2) * 1
    message = refusal(fit, "y ~ effect(d) | o^de + o^t + de^t", data)
    assert "o^t and de^t" in message
    assert "one date" not in message
    assert "staggered(d, t, unit=[o, de])" in (offered := formulas_in(message)[0])
    assert attempt(fit, offered, data)[1] is None


def test_the_formula_offered_for_a_staggered_triple_difference_works():
    data = panels.panel().merge(pd.DataFrame({"k": [0, 1]}), how="cross")
    data = data.assign(d=data.d * data.k, y=data.y - data.tau * (1 - data.k))
    offered = formulas_in(refusal(ap.fit, "y ~ effect(d) | id^k + t^k + id^t", data, cluster="id"))
    result = ap.fit(offered[0], data, cluster="id")
    assert result.coef()["rho_b"] == pytest.approx(panels.true_rho(data), abs=0.005)
    too_coarse = offered[0].replace("[id, k]", "id")
    assert "unit=[id, eligible]" in refusal(ap.fit, too_coarse, data, cluster="id")


@pytest.mark.parametrize(
    ("model", "fault"),
    [
        ("effect(roll) + C(year) | unit", TIMING),
        ("effect(roll) + C(region):C(year) | unit", TIMING),
        ("effect(roll, by=year, main=False) | unit + year", TIMING),
        ("effect(coin) + age + coin:age", PRODUCT),
        ("effect(coin) + I((1 - coin) * age)", PRODUCT),
        ("effect(coin) | coin[[age]]", PRODUCT),
        ("staggered(roll, year, unit=unit) + roll:age | unit + year", PRODUCT),
        ("effect(coin) + age / score", "not a ratio"),
        ("effect(coin) + log(age)/score", "not a ratio"),
        ("effect(coin) + age - score", "no subtraction"),
        ("effect(coin) + age - score * 2", "no subtraction"),
        ("effect(coin) + age - log(pay)", "no subtraction"),
        ("effect(coin) + (age - score):female", "no subtraction"),
        ("effect(coin) + age - score + age:score", "no subtraction"),
        ("effect(coin) + age - (age + score)", "no subtraction"),
        ("staggered(roll, year, unit=unit) | unit", "no period effects"),
        ("staggered(roll, year, unit=unit) + year | unit", "no period effects"),
        ("staggered(roll, year, unit=unit) + C(year):age | unit", "no period effects"),
        ("staggered(roll, year, unit=unit) | year", "no unit (or cohort) effects"),
        ("staggered(roll, year, unit=unit) | year + region", "no unit (or cohort) effects"),
    ],
)
def test_formulas_that_are_refused(fit, model, fault):
    assert fault in refusal(fit, f"lny ~ {model}")


@pytest.mark.parametrize(
    "model",
    [
        "effect(coin) + I(age / score) + I(age - score)",
        "effect(coin) + C(region) / age",
        "effect(coin) + age * female - female",
        "effect(coin) + (age + female + score)^2 - score:age - 1 + C(region)",
        "effect(coin) + log(age - 1) + {age - score} + I((age - 40) * (score - 1))",
        "staggered(roll, year, unit=unit) + yr1 + yr2 + yr3 + yr4 + yr5 + yr6 + yr7 | unit",
        "staggered(roll, year, unit=unit) | unit + region^year",
    ],
)
def test_their_neighbours_are_not(fit, model):
    assert attempt(fit, f"lny ~ {model}")[1] is None


def test_a_category_without_untreated_rows_is_no_product(fit):
    for rare in ("a", "z"):  # the base level, and another
        data = DATA.assign(job=np.where((DATA.coin == 1) & (DATA.unit == 0), rare, "m"))
        absorbed = fit("lny ~ effect(coin) + age | job", data)
        np.testing.assert_allclose(
            fit("lny ~ effect(coin) + age + job", data).coef(), absorbed.coef()
        )


def test_at_zero_gives_the_effect_at_a_cutoff_and_says_so(fit):
    (offered,) = formulas_in(refusal(fit, "lny ~ effect(above) + score + above:score"))
    result, jump = fit(offered), pf.feols("lny ~ above * score", DATA).coef().above
    assert result.coef()["taubar"] == pytest.approx(jump)
    assert "where above:score is 0" in str(result)


def test_an_instrument_is_held_to_both_rules():
    data = DATA.assign(took=DATA.coin * DATA.female, adopted=DATA.roll * DATA.female)
    for control in ("product", "coin:age"):
        formula = f"lny ~ effect(took, instrument=coin) + age + {control}"
        message = refusal(ap.fit, formula, data)
        assert "built from the instrument" in message
        assert "covariates=" not in message
    formula = "lny ~ effect(adopted, instrument=roll) | unit + year"
    assert "The instrument roll is determined by" in refusal(ap.fit, formula, data)


def test_cohort_effects_need_a_balanced_panel_of_the_clusters(fit):
    whole = panels.panel()
    data = whole[(whole.id % 4 > 0) | (whole.t < 8)]
    formula = "y ~ staggered(g, t, control='notyet') | g + t"
    (offered,) = formulas_in(refusal(fit, formula, data, cluster="id"))
    result = fit(offered, data, cluster="id")
    assert result.coef()["rho_b"] == pytest.approx(panels.true_rho(data), abs=0.005)
    assert attempt(fit, formula, whole, cluster="id")[1] is None
    for cluster in (data.id // 2, np.arange(len(data))):  # of several units, and of one row
        assert attempt(fit, formula, data.assign(c=cluster), cluster="c")[1] is None


@pytest.mark.parametrize(
    ("model", "periods"),
    [("| ever + year", range(8)), ("+ ever + C(year)", range(8)), ("+ ever + post", [3, 4])],
)
def test_group_effects_need_a_balanced_panel_of_the_clusters(fit, model, periods):
    whole = DATA[(DATA.elig == 0) & DATA.year.isin(periods)]
    whole = whole.assign(lny=whole.unit / 36 + 0.2 * whole.did + whole.lny / 1000)
    data, formula = whole[(whole.did == 0) | (whole.unit > 18)], f"lny ~ effect(did) {model}"
    (offered,) = formulas_in(refusal(fit, formula, data, cluster="unit"))
    assert fit(offered, data, cluster="unit").coef()["taubar"] == pytest.approx(0.2, abs=0.001)
    assert attempt(fit, formula, whole, cluster="unit")[1] is None
    # A cluster trial, repeated cross-sections, and an experiment that needs no unit effects.
    for cluster in (data.unit % 12, np.arange(len(data))):
        assert attempt(fit, formula, data.assign(c=cluster), cluster="c")[1] is None
    assert attempt(fit, formula.replace("did", "coin"), data, cluster="unit")[1] is None


def test_a_contrast_says_which_rows_are_the_comparison(fit):
    (note,) = fit("lny ~ effect(women) + coin + female").notes
    assert "relative to the other rows in which coin or female is 1" in note
    assert not fit("lny ~ effect(coin) + female + post").notes


def test_the_callers_constant_makes_no_log():
    shift = 1  # noqa: F841
    with pytest.raises(ap.AtePctError, match="poisson"):
        ap.fit("log(pay + shift) ~ effect(coin)", DATA)


def test_text_in_one_partition_and_numbers_in_another_are_twins():
    parts = [DATA[DATA.year < 4], DATA[DATA.year >= 4].astype({"unit": str})]
    data = dd.from_map(lambda part: part, parts, meta=parts[1].iloc[:0], enforce_metadata=False)
    assert "in two ways" in refusal(ap.fit, "lny ~ effect(coin) | unit", data)


@pytest.mark.parametrize("way", [ap.fit, ap.impute])
@pytest.mark.parametrize("name", ["log10_pay", "ihs_pay"])
def test_an_outcome_named_for_another_transform_is_warned_of(way, name):
    (warning,) = attempt(way, f"{name} ~ effect(coin)", DATA.rename(columns={"lny": name}))[2]
    assert f"The name {name} suggests" in warning


@pytest.mark.parametrize(
    ("file", "formula"),
    [
        ("castle.dta", "l_homicide ~ staggered(effyear, year) | sid + year"),
        ("estimators/ehec_data.dta", "log(dins) ~ staggered(yexp2, year) | stfips + year"),
        ("estimators/mpdta.dta", "lemp ~ staggered(first_treat, year) | countyreal + year"),
    ],
)
def test_sound_fits_of_real_panels_draw_no_warning(shared, file, formula):
    result, refused, warned = attempt(ap.fit, formula, shared / "data" / file)
    assert (refused, warned) == (None, [])
    assert len(str(result).splitlines()) <= 20


def test_dask_sees_a_rollout_between_two_large_effects(monkeypatch):
    monkeypatch.setattr(limits, "MAX_LEVELS", 10)
    data, formula = dd.from_pandas(DATA, npartitions=3), "lny ~ effect({}) | unit + region^year"
    assert TIMING in refusal(ap.fit, formula.format("roll"), data, cluster="region")
    assert (
        attempt(ap.fit, formula.format("stacked"), data, cluster="region", vcov="CRV1")[1] is None
    )
