"""What outcomes, controls and names evaluate to."""

import numpy as np
import pandas as pd
import pytest

import ate_pct as ap
from ate_pct.formula.outcome import read_outcome
from tests.brute_force import assert_agrees, dummies, regress
from tests.design.support import assert_same, fit, noted, refused, workers

DATA = workers()
CELL = DATA.trained.where(DATA.trained == 1)


@pytest.mark.parametrize(
    "outcome",
    ["lny", "log(wage)", "ln(wage)", "np.log(wage)", "(log(wage))", "{log(wage)}", "log(`wage`)"],
)
def test_spellings_of_the_log(outcome):
    result = fit(f"{outcome} ~ effect(trained)", DATA, inference="asymptotic")
    assert_agrees(result, regress(DATA.lny, CELL).average())
    assert result.notes == ()


@pytest.mark.parametrize("function", [ap.fit, ap.impute])
@pytest.mark.parametrize(
    "outcome",
    [
        *("np.log1p(wage)", "arcsinh(wage)", "asinh(wage)", "np.sqrt(wage)", "{log(1 + wage)}"),
        *("log(wage + 1)", "log(wage + 1 / 2)", "log(1 + wage + wage)", "log((wage + 1) / 2)"),
    ],
)
def test_transforms_that_are_no_log_are_refused_with_the_model_to_fit(function, outcome):
    with pytest.raises(ap.AtePctError, match=r'not a percentage.*"wage ~ \.\.\." with family'):
        function(f"{outcome} ~ effect(trained)", DATA)
    assert "not a percentage" in read_outcome(outcome.strip("{}")).caveat


def test_a_rescaled_log_is_refused():
    refused("natural log as it is", "I(100 * log(wage)) ~ effect(trained)", DATA)


def test_a_shift_held_in_a_variable_is_refused_and_a_sum_of_columns_is_not():
    shift = 0.5
    with pytest.raises(ap.AtePctError, match="not a percentage"):
        ap.fit("log(wage + shift) ~ effect(trained)", DATA)
    assert fit("log(wage + shift) ~ effect(trained)", DATA.assign(shift=shift)).notes == ()
    assert fit("log(wage + age) ~ effect(trained)", DATA).notes == ()


@pytest.mark.parametrize(
    ("controls", "columns"),
    [
        ("age + I(age**2)", [DATA.age, DATA.age**2]),
        ("poly(age, 2)", [DATA.age, DATA.age**2]),
        ("(age + female)^2", [DATA.age, DATA.female, DATA.age * DATA.female]),
        ("ln(age) + site", [np.log(DATA.age), dummies(DATA.site)]),
        ("C(month) + site:age", [dummies(DATA.month), dummies(DATA.site) * DATA[["age"]].values]),
        ("I((age > 50) | (site == 'east'))", [(DATA.age > 50) | (DATA.site == "east")]),
        ("log(`age`)", [np.log(DATA.age)]),
        ("site - 1", [dummies(DATA.site)]),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_controls(controls, columns):
    result = fit(f"lny ~ effect(trained) + {controls}", DATA, inference="asymptotic")
    assert_agrees(result, regress(DATA.lny, CELL, columns).average())


def test_without_a_constant_the_effect_is_the_treated_mean():
    result = fit("lny ~ effect(trained) - 1", DATA)
    assert result.coef()["taubar"] == pytest.approx(DATA.lny[DATA.trained == 1].mean())
    assert noted(result, "no constant")


def test_the_callers_functions_and_constants_serve_but_columns_come_first():
    def above(values, limit):
        return values > limit

    age = limit = 40
    result = ap.fit("lny ~ effect(trained) + above(age, limit)", DATA, inference="asymptotic")
    assert_agrees(result, regress(DATA.lny, CELL, [above(DATA.age, limit)]).average())
    assert age not in result.regression.index


@pytest.mark.parametrize(
    "formula",
    ["log(wage / data.age) ~ effect(trained)", "lny ~ effect(trained) + I(female * ages)"],
)
def test_the_callers_pandas_objects_are_refused_since_they_align_by_label(formula):
    data = DATA.sample(frac=1, random_state=0)
    ages = data.age
    with pytest.raises(ap.AtePctError, match="Store the values as a column"):
        ap.fit(formula, data.assign(years=ages))


def test_a_control_that_is_undefined_somewhere_is_refused():
    refused("undefined in .* rows", "lny ~ effect(trained) + log(age - 30)", DATA)
    refused("outside", "lny ~ effect(trained) + C(site, levels=['east', 'west'])", DATA)


def test_a_computed_category_that_is_missing_is_not_taken_for_the_base_level():
    def band(age):
        return pd.cut(age, [30, 40, 60])

    assert band(DATA.age).isna().any()
    with pytest.raises(ap.AtePctError, match="band"):
        ap.fit("lny ~ effect(trained) + C(band(age))", DATA)


@pytest.mark.parametrize("name", ["a b", "a.b", "class", "µg", "a|b~c", "a(b", "a'b", "n", "1+"])
def test_any_name_serves_in_backticks(name):
    formula = "log(`wage`) ~ effect(`trained`, by=`site`) + `age` + I(`age`**2) | `firm`"
    expected = fit(formula, DATA, cluster="firm", weights="w")
    for column in ("wage", "trained", "site", "age", "firm", "w"):
        renamed = {column: name}
        result = fit(
            formula.replace(f"`{column}`", f"`{name}`"),
            DATA.rename(columns=renamed),
            cluster=renamed.get("firm", "firm"),
            weights=renamed.get("w", "w"),
        )
        assert_same(result, expected)


def test_a_combination_does_not_overwrite_a_column_of_a_like_name():
    data = DATA.assign(site_female=DATA.age)
    result = fit("lny ~ effect(trained) + site_female | site^female", data, inference="asymptotic")
    expected = regress(DATA.lny, CELL, [DATA.age], [DATA.site + DATA.female.astype(str)])
    assert_agrees(result, expected.average())
