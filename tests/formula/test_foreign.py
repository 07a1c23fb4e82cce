"""Formulas in another program's spelling are refused with a hint, and names of R's are read."""

import math
import re

import pytest

import ate_pct as ap
from ate_pct.formula import parse
from ate_pct.formula.foreign import hint_for_absent
from tests.design.support import assert_same, fit, workers

DATA = workers()
MODEL = "log(wage) ~ effect(trained)"


@pytest.mark.parametrize(
    ("formula", "hint"),
    [
        ("y ~ sunab(g, t) | id + t", r"staggered\(cohort, time\)"),
        ("y ~ i(rel, ref=-1) | id + t", "for an event study"),
        ("y ~ effect(d) + i.month", r"C\(g\) for categories"),
        ("y ~ effect(d) + ib3.month", "Stata's spelling"),
        ("y ~ effect(d) + 1.female", "Stata's spelling"),
        ("y ~ effect(d) + i.(a b)", "Stata's spelling"),
        ("y ~ effect(d) + c.age#c.age", r"I\(x\*\*2\)"),
        ("y ~ effect(d) | state#year", r"a\^b"),
        ("y ~ effect(d) + as.factor(g)", r"C\(g\)"),
        ("y ~ effect(d) + ifelse(x > 1, 1, 0)", "np.where"),
        ("y ~ effect(d) + lag(x)", "within each unit"),
        ("y ~ effect(d) + l(x, 1)", "within each unit"),
        ("y ~ effect(d) + poly(x, 2, raw=TRUE)", "Write True"),
        ("y ~ effect(d, by=c(g, h))", r"\[a, b\]"),
        ("y ~ effect(d) + offset(log(n))", "offset="),
        ("y ~ effect(d) + csw(a, b)", "in a loop"),
        ("y ~ effect(d) | id | 0 | id", "cluster="),
        ("y ~ effect(d) + x1-x5", "varlist"),
        ("y ~ effect(d) + I(x > 0 & z > 0)", "each comparison in brackets"),
        ("reghdfe y d x, absorb(id)", "ate-pct do"),
    ],
)
def test_hints(formula, hint):
    with pytest.raises(ap.AtePctError, match=hint):
        parse(formula, {"i": 3})


def test_a_stata_lag_is_never_answered_with_the_variable_itself():
    with pytest.raises(ap.AtePctError, match=r"no column 'L\.age'") as refusal:
        ap.fit(f"{MODEL} + L.age", DATA)
    assert "Did you mean" not in str(refusal.value)
    assert "no lags" in hint_for_absent("L.age")
    assert not hint_for_absent("lage")


@pytest.mark.parametrize("name", ["L.x", "c.age", "firm.size", "first.treat.year", "`i.x`"])
def test_a_dotted_name_is_a_column_in_any_role(name):
    formula = "log(wage) ~ effect(trained, by=site) + age + I(age**2) | firm"
    expected = fit(formula, DATA)
    for column in ("wage", "trained", "site", "age", "firm"):
        renamed = DATA.rename(columns={column: name.strip("`")})
        assert_same(fit(re.sub(rf"\b{column}\b", name, formula), renamed), expected)


def test_attributes_numbers_and_the_callers_functions_are_not_foreign():
    controls = "I(x * 1.e3 * math.pi * np.e) + C(day.dt.year) + I(x - x.mean()) + f(x) + Q('a#b')"
    spec = parse(f"y ~ effect(d) + {controls}", {"math": math, "f": abs})
    assert set(spec.control_names.values) == {"x", "math", "np", "day", "a#b"}


@pytest.mark.parametrize(
    ("control", "meant"),
    [
        ("I((age > 40) & female)", (DATA.age > 40) & (DATA.female == 1)),
        ("I(~female | (age > 40))", (DATA.age > 40) | (DATA.female == 0)),
        ("I((age > 40) & female == 1)", (DATA.age > 40) & (DATA.female == 1)),
        ("{female != ((age > 40) | (female == 1))}", (DATA.age > 40) & (DATA.female == 0)),
    ],
    ids=range(4),
)
def test_logic_in_brackets_is_fitted(control, meant):
    expected = fit(f"{MODEL} + z", DATA.assign(z=meant * 1))
    assert_same(fit(f"{MODEL} + {control}", DATA), expected)


@pytest.mark.parametrize(
    "controls", ["", ".", "(1|firm)", "* age", "age $ 2", "'a'", "I(age +)", "2*age", "lg(age)"]
)
def test_no_message_shows_the_parser(controls):
    with pytest.raises(ap.AtePctError) as refused:
        fit(f"{MODEL} + {controls}", DATA)
    internals = r"⧛|⧚|[Tt]oken|[Oo]perator|factor|Error|syntax|effect\(\)|Q\(|log10|log2"
    assert not re.search(internals, str(refused.value))


def test_a_tie_between_choices_suggests_neither():
    with pytest.raises(ap.AtePctError, match=r"is not known\. Use one of"):
        ap.fit(MODEL, DATA, vcov="HC0")
