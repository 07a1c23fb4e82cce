"""Formulas in the spelling of Stata, R and fixest are answered in ours, and the answer runs."""

import re

import numpy as np
import pytest

import ate_pct as ap
from ate_pct.design.peek import Peek
from ate_pct.formula import parse
from ate_pct.formula.habits import respell
from ate_pct.formula.habits.advice import Advice, UnseenColumns
from tests.design.support import assert_same, fit, stores, warning_of, workers

DATA = workers()
PANEL = stores()
MODEL = "log(wage) ~ effect(trained)"
BY_SITE = "log(wage) ~ effect(trained, by=site)"


def refusal(formula, data=None):
    with pytest.raises(ap.AtePctError) as refused:
        parse(formula, {"i": 3}, None if data is None else Peek(data))
    return str(refused.value)


def follow(formula, data):
    """Does as the refusal says, and returns the formula on offer with its fit."""
    advice, _, offered = refusal(formula, data).rpartition("Write: ")
    data = data.copy()
    if step := re.search(r"First run: (.*?)\. $", advice):
        exec(step[1], {"data": data})
    return offered, fit(offered, data)


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        (f"{MODEL} + i.month", f"{MODEL} + C(month)"),
        (f"{MODEL} + ib3.month + 1.female", f"{MODEL} + C(month) + I(female == 1)"),
        (f"{MODEL} + i.(site female)", f"{MODEL} + (C(site) + C(female))"),
        (f"{MODEL} + i(month) + age", f"{MODEL} + C(month) + age"),
        (f"{MODEL} + i(site, age)", f"{MODEL} + C(site):age"),
        (f"{MODEL} + factor(month) + as.factor(site)", f"{MODEL} + C(month) + C(site)"),
        (f"{MODEL} + relevel(factor(month), ref=2)", f"{MODEL} + C(month)"),
        (f"{MODEL} + age + c.age#c.age", f"{MODEL} + age + I(age**2)"),
        (f"{MODEL} + c.age##c.age##c.age", f"{MODEL} + age + I(age**2) + I(age**3)"),
        (f"{MODEL} + site#female + i.site#c.age", f"{MODEL} + C(site):C(female) + C(site):age"),
        (f"{MODEL} + age*age", f"{MODEL} + age + I(age**2)"),
        (f"{MODEL} + age^2 + I(age^3) - 1", f"{MODEL} + I(age**2) + I(age**3) - 1"),
        (f"{MODEL} + ifelse(age > 40, 1, 0)", f"{MODEL} + np.where(age > 40, 1, 0)"),
        (f"{MODEL} + floor(age / 7)", f"{MODEL} + np.floor(age / 7)"),
        (f"{MODEL} + poly(age, 2, raw=TRUE)", f"{MODEL} + poly(age, 2, raw=True)"),
        (f"{MODEL} age, female", f"{MODEL} + age + female"),
        (f"{MODEL} | i.firm factor(month)", f"{MODEL} | firm + month"),
        (f"{MODEL} | site#female + firm:site", f"{MODEL} | site^female + firm^site"),
        (f"{MODEL} | firm##c.age + month#c.age", f"{MODEL} | firm[age] + month[[age]]"),
        (f"{MODEL} | 0 | 0 | firm", MODEL),
        (f"{MODEL}*site", BY_SITE),
        ("log(wage) ~ effect(trained*site)", BY_SITE),
        ("log(wage) ~ effect(i.trained, by=factor(site))", BY_SITE),
        (
            "log(wage) ~ effect(trained, by=c(site, female), main=FALSE)",
            "log(wage) ~ effect(trained, by=[site, female], main=False)",
        ),
        ("log(wage) ~ age + trained", f"{MODEL} + age"),
        ("log(wage) ~ site*trained + age", f"{BY_SITE} + age"),
        ("log(wage) ~ trained + site + trained:site", BY_SITE),
        ("log(wage) ~ i(site, trained) + age | firm", f"{BY_SITE} + age | firm"),
        ("log(wage) ~ i(site, ref='east')", "log(wage) ~ effect(site, ref='east')"),
        ("log(wage) effect(trained) + age", f"{MODEL} + age"),
        ("log(wage) = effect(trained) | firm", f"{MODEL} | firm"),
        (
            "reghdfe lny i.trained##i.site age, absorb(firm month) vce(cluster firm)",
            "lny ~ effect(trained, by=site) + age | firm + month",
        ),
    ],
)
def test_the_formula_comes_back_in_our_spelling_and_runs(written, meant):
    offered, result = follow(written, DATA)
    assert offered == meant
    assert result.nobs == len(DATA)


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ("sunab(cohort, year)", "staggered(cohort, year)"),
        ("sunab(cohort, year, ref.p=c(-2, -1), att=TRUE)", "staggered(cohort, year, ref=[-2, -1])"),
        ("staggered(cohort, year, ref=-2:-1)", "staggered(cohort, year, ref=[-2, -1])"),
        ("i(rel, ref=c(-1, -1000))", "staggered(cohort, year)"),
        ("i(rel, ever, ref=-2)", "staggered(cohort, year, ref=-2)"),
    ],
)
def test_event_studies(written, meant):
    data = PANEL.assign(rel=(PANEL.year - PANEL.cohort).fillna(-1000), ever=PANEL.cohort.notna())
    _, result = follow(f"log(sales) ~ {written} + x | id + year", data)
    assert_same(result, fit(f"log(sales) ~ {meant} + x | id + year", data))


ONE_DATE = PANEL[PANEL.cohort.isna() | (PANEL.cohort == 2015)].assign(
    treat=lambda d: d.cohort.notna().astype(int), post=lambda d: (d.year >= 2015).astype(int)
)


@pytest.mark.parametrize("ref", ["ref=2014", "2014"])
def test_an_event_study_in_calendar_time(ref):
    _, result = follow(f"log(sales) ~ i(year, treat, {ref}) | id + year", ONE_DATE)
    assert_same(result, fit("log(sales) ~ staggered(cohort, year) | id + year", ONE_DATE))


@pytest.mark.parametrize("written", ["treat*post", "post##treat", "treat + post + treat:post"])
def test_treat_times_post_is_a_difference_in_differences_and_no_subgroup(written):
    means = np.log(ONE_DATE.sales).groupby([ONE_DATE.treat, ONE_DATE.post]).mean()
    _, result = follow(f"log(sales) ~ {written}", ONE_DATE)
    assert result.coef()["taubar"] == pytest.approx(means.to_numpy() @ [1, -1, -1, 1])


def test_the_data_tell_which_term_can_be_the_treatment():
    data = DATA.rename(columns={"trained": "union"})
    assert follow("log(wage) ~ age + site*union", data)[0].endswith("effect(union, by=site) + age")


@pytest.mark.parametrize("lag", ["L.age", "L2.age", "D.age", "l(age, 1)", "lag(age)"])
def test_a_lag_is_never_answered_with_the_variable_itself(lag):
    message = refusal(f"{MODEL} + {lag}", DATA)
    name = re.search(r"as the column (\w+)", message)[1]
    assert name != "age" and message.endswith(f"Write: {MODEL} + {name}")


def test_what_a_stata_command_says_beside_the_model_is_not_lost():
    message = refusal("reg lny trained [fw=w] if age > 30, cluster(firm)")
    for part in ('weights="w", weights_type="fweights"', "age > 30", 'cluster="firm"'):
        assert part in message
    assert "Write:" not in refusal("xtreg lny trained, fe")


@pytest.mark.parametrize("name", ["L.x", "c.age", "d.wage"])
def test_a_column_may_have_such_a_name(name):
    data = DATA.rename(columns={"age": name})
    assert parse(f"{MODEL} + {name}", {}, Peek(data)).control_names.columns == (name,)
    assert_same(fit(f"{MODEL} + {name}", data), fit(f"{MODEL} + age", DATA))


def test_attributes_and_numbers_are_no_operators():
    formula = f"{MODEL} + I(age - d.centre) + I(age**2 / 1.e3) + I(age > d.limit())"
    assert len(parse(formula, {"d": object()}, Peek(DATA)).controls) == 4


@pytest.mark.parametrize("function", ["log1p", "arcsinh", "asinh", "sqrt"])
def test_bare_transforms_are_fitted_with_the_warning_of_numpys(function):
    assert "not a percentage effect" in warning_of(f"{function}(wage) ~ effect(trained)", DATA)


@pytest.mark.parametrize(
    "controls",
    [
        "",
        ".",
        "(1|firm)",
        "2*age",
        "* age",
        "age $ 2",
        "'a'",
        "I(age +)",
        "poly(age, 'a')",
        "lg(age)",
    ],
)
def test_no_message_shows_the_parser(controls):
    with pytest.raises(ap.AtePctError) as refused:
        fit(f"{MODEL} + {controls}", DATA)
    internals = r"⧛|⧚|[Tt]oken|[Oo]perator|factor|Error|syntax|effect\(\)|Q\(|log10|log2"
    assert not re.search(internals, str(refused.value))


def test_fixests_instruments_move_into_the_treatment_term():
    advice = Advice({}, UnseenColumns())
    assert respell("y ~ x | id | d ~ z", advice) == "y ~ effect(d, instrument=z) + x | id"
    assert respell("y ~ 1 | d ~ z", advice) == "y ~ effect(d, instrument=z)"


def test_an_offset_is_not_taken_for_a_misspelt_effect():
    with pytest.raises(ap.AtePctError, match="pass its column as offset="):
        ap.fit("log(wage) ~ effect(trained) + offset(age)", ap.datasets.training())


LOGIC = DATA.assign(older=(DATA.age > 40).astype(int))
OLDER, FEMALE = LOGIC.older == 1, LOGIC.female == 1


@pytest.mark.parametrize(
    ("control", "meant"),
    [
        ("I(older == (older & female))", ~OLDER | FEMALE),
        ("{older != ((age > 40) | (female == 1))}", ~OLDER & FEMALE),
        ("I((older | female) == 0)", ~OLDER & ~FEMALE),
        ("I(older & female == 1)", OLDER & FEMALE),
        ("np.where(age > 40, older & female, 0)", OLDER & FEMALE),
    ],
)
def test_logic_in_brackets_is_fitted(control, meant):
    assert_same(fit(f"{MODEL} + {control}", LOGIC), fit(f"{MODEL} + c", LOGIC.assign(c=1 * meant)))


@pytest.mark.parametrize(
    ("control", "meant"),
    [
        ("I(age > 40 & female)", OLDER & FEMALE),
        ("I(older & female == 0)", OLDER & ~FEMALE),
        ("I(age > (40) | female == 1)", OLDER | FEMALE),
    ],
)
def test_a_bare_comparison_beside_logic_comes_back_as_r_reads_it(control, meant):
    _, result = follow(f"{MODEL} + {control}", LOGIC)
    assert_same(result, fit(f"{MODEL} + c", LOGIC.assign(c=1 * meant)))
