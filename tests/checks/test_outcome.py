"""What a result says of its outcome's scale and level."""

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf

import ate_pct as ap
from ate_pct.stata import Stata
from tests.inference.support import said


def wages(scale):
    random = np.random.default_rng(0)
    d = np.arange(600) % 2
    return pd.DataFrame({"d": d, "wage": scale * random.lognormal(0.2 * d, 0.4), "name": "a"})


def in_a_do_file(data, commands="regress y d, robust"):
    return said(Stata(data.astype({"y": "float32"})).run, f"{commands}\nate_pct d")[1]


def test_a_result_says_that_it_takes_a_stored_outcome_for_a_natural_log():
    def texts(result):
        return [" ".join(str(each).split()) for each in (result, ap.table([result]))]

    data, words = wages(8).eval("y = log10(wage)"), "taken to be in natural logs"
    stored = data.drop(columns="wage")
    for result in (
        ap.fit("y ~ effect(d)", stored),
        ap.impute("y ~ effect(d)", stored),
        ap.ate_pct(smf.ols("y ~ d", stored).fit(), "d"),
    ):
        assert all(words in text for text in texts(result))
    for result in (
        ap.fit("log(wage) ~ effect(d)", data),
        ap.fit("wage ~ effect(d)", data, family="poisson"),
        ap.ate_pct(smf.ols("np.log(wage) ~ d", data).fit(), "d"),
    ):
        assert not any(words in text for text in texts(result))


def test_a_do_file_without_a_constant_is_warned_of():
    data = wages(8).assign(y=lambda d: np.log(d.wage), untreated=lambda d: 1 - d.d)
    assert any(
        "remove noconstant" in each for each in in_a_do_file(data, "regress y d, noconstant")
    )
