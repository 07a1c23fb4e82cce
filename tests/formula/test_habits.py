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


def by_hand(data, *columns):
    """The coefficient of the first column, beside a constant."""
    design = np.column_stack([*columns, np.ones(len(data))]).astype(float)
    return np.linalg.lstsq(design, data.lny, rcond=None)[0][0]


MONTH = [DATA.month == level for level in sorted(DATA.month.unique())]


@pytest.mark.parametrize(
    ("control", "columns"),
    [
        ("i(month, keep=1:2)", [DATA.month == 1, DATA.month == 2]),
        (
            "i(month, ref=c(1, 2), drop=3)",
            [m for m in MONTH if DATA.month[m].iloc[0] not in (1, 2, 3)],
        ),
        ("i(month, age, ref=2)", [m * DATA.age * (DATA.month != 2) for m in MONTH]),
        ("month^female", [m * (DATA.female == sex) for m in MONTH for sex in (0, 1)]),
        ("factor(month)/age", [*MONTH, *(m * DATA.age for m in MONTH)]),
        ("(month %in% c(1, 3))", [(DATA.month == 1) | (DATA.month == 3)]),
        ("I(!female & age >= 30)", [(DATA.female == 0) & (DATA.age >= 30)]),
    ],
)
def test_the_controls_on_offer_span_what_rs_do(control, columns):
    _, result = follow(f"lny ~ trained + {control}", DATA)
    assert result.coef()["taubar"] == pytest.approx(by_hand(DATA, DATA.trained, *columns))


TWO_BY_TWO = ONE_DATE.assign(lny=np.log(ONE_DATE.sales), big=ONE_DATE.id % 2)


@pytest.mark.parametrize(
    ("written", "beside"),
    [
        ("I(treat*post) + treat + post", []),
        ("effect(treat)*post", []),
        ("treat*post + treat*x", ["x", "treat * x"]),
        (
            "treat*post + i(year, big, ref=2014)",
            [f"big * (year == {t})" for t in set(PANEL.year) - {2014}],
        ),
    ],
)
def test_what_stands_beside_a_difference_in_differences_stays_a_control(written, beside):
    columns = map(TWO_BY_TWO.eval, ["treat * post", "treat", "post", *beside])
    _, result = follow(f"lny ~ {written}", TWO_BY_TWO)
    assert result.coef()["taubar"] == pytest.approx(by_hand(TWO_BY_TWO, *columns))


@pytest.mark.parametrize("written", ["treat*post*big", "effect(treat*post)*big"])
def test_a_difference_in_differences_by_subgroup(written):
    means = TWO_BY_TWO.groupby(["big", "treat", "post"]).lny.mean().to_numpy().reshape(2, 4)
    _, result = follow(f"lny ~ {written}", TWO_BY_TWO)
    np.testing.assert_allclose(result.cells.tau, means @ [1, -1, -1, 1])


@pytest.mark.parametrize("never", [-1, 0, 99, -50_000, np.inf])
def test_any_constant_event_time_marks_the_never_treated(never):
    data = PANEL.assign(rel=(PANEL.year - PANEL.cohort).fillna(never))
    _, result = follow("log(sales) ~ i(rel, ref=[-1.0]) | id + year", data)
    assert_same(result, fit("log(sales) ~ staggered(cohort, year) | id + year", data))


@pytest.mark.parametrize(
    ("written", "options"),
    [
        ("feols(lny ~ sunab(first.treat, year) | id + year, df, cluster = ~id)", ""),
        ("reghdfe lny ib2014.year##i.treat, absorb(id)", ""),
        ("csdid lny, ivar(id) time(year) gvar(cohort)", ""),
        ("lny ~ staggered(gvar=cohort, tvar=year, ivar=id, never=True)", ""),
        ("jwdid lny, ivar(id) tvar(year) gvar(cohort)", ", control='notyet'"),
        (
            "etwfe(lny ~ 1, tvar = year, gvar = first.treat, ivar = id, xvar = big)",
            ", control='notyet', by=big",
        ),
    ],
)
def test_whole_calls_of_staggered_designs(written, options):
    data = TWO_BY_TWO.assign(**{"first.treat": TWO_BY_TWO.cohort})
    meant = fit(f"lny ~ staggered(cohort, year{options}) | id + year", data)
    assert_same(follow(written, data)[1], meant)


@pytest.mark.parametrize(
    ("written", "said", "meant"),
    [
        ("y ~ x | id | (d ~ z) | st", 'cluster="st"', "y ~ effect(d, instrument=z) + x | id"),
        ("ivreghdfe y (d = z) x, a(fe=id)", "", "y ~ effect(d, instrument=z) + x | id"),
        ("qui ppmlhdfe y d [w=n], noabsorb", 'family="poisson"', "y ~ effect(d)"),
        ("y ~ d | i.id^i.t, weights = ~n", "weights='n'", "y ~ effect(d) | id^t"),
        ("fepois(y ~ d, offset = ~log(df$n))", "offset='log_n'", "y ~ effect(d)"),
        ("y ~ d:g + d:I(1 - g)", "", "y ~ effect(d, by=g)"),
        ("y ~ d##c.x##c.x", "x**2 as the column x_2", "y ~ effect(d, covariates=[x, x_2])"),
        ("y ~ d*(g + h)", "adds the products of g and h", "y ~ effect(d, by=[g, h])"),
    ],
)
def test_what_the_formula_cannot_hold_is_said(written, said, meant):
    message = refusal(written)
    assert said in message and message.endswith(f"Write: {meant}")


@pytest.mark.parametrize(
    "written",
    [
        "lny ~ factor(site) + female",
        "reg lny 0.trained female",
        "reg lny trained a* female",
        "lny ~ effect(trained) + age-month",
        "lny ~ trained + i(age, bin=5)",
        "lny ~ effect(trained) + logit(age)",
        "lny ~ effect(trained) + log(age, month)",
        "lny ~ age*post",
        "xtreg lny trained",
        "csdid lny age, ivar(firm) time(month) gvar(site)",
    ],
)
def test_no_other_model_is_offered(written):
    assert not re.search("Write: |Did you mean", refusal(written, DATA.assign(post=DATA.trained)))


def test_a_tie_between_choices_suggests_neither():
    with pytest.raises(ap.AtePctError, match=r"not known\. Use one of"):
        ap.fit(MODEL, DATA, vcov="HC0")


def test_dotted_names_need_no_backticks():
    data = DATA.rename(columns={"wage": "pay.hour", "trained": "got.it", "month": "age.max"})
    assert_same(
        fit("log(pay.hour) ~ effect(got.it) + C(age.max)", data), fit(f"{MODEL} + C(month)", DATA)
    )
