"""Covariates, Poisson and instruments against dummy regressions checked with etwfe and fixest."""

import json
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ate_pct as ap
from ate_pct.regression.covariance import Clustered, Likelihood, Robust

pytestmark = pytest.mark.filterwarnings("ignore::ate_pct.AtePctWarning")

fit = partial(ap.fit, inference="asymptotic")
MPDTA = 'staggered(first_treat, year, control="{}"{}) | {} + year'
LPOP, COUNTY, POISSON = ", covariates=lpop", {"cluster": "countyreal"}, {"family": "poisson"}
CASES = {
    "A1": ("lemp ~ " + MPDTA.format("notyet", LPOP, "first_treat"), COUNTY),
    "A2": ("lemp ~ " + MPDTA.format("never", LPOP, "first_treat"), COUNTY),
    "A3": ("lemp ~ " + MPDTA.format("notyet", LPOP, "countyreal"), COUNTY),
    "A6": (
        'ln_wage ~ staggered(cohort, year, control="notyet", covariates=[grade, black])'
        " | idcode + year",
        {"cluster": "idcode"},
    ),
    "B1": ("np.exp(lemp) ~ " + MPDTA.format("notyet", LPOP, "first_treat"), COUNTY | POISSON),
    "B2": ("np.exp(lemp) ~ " + MPDTA.format("notyet", "", "first_treat"), COUNTY | POISSON),
    # The reference leaves the two all-zero states out of its shares too.
    "B4": (
        'jhcitizen_c ~ staggered(cohort, year, control="notyet") | sid + year',
        {"cluster": "sid", "offset": "lpop", "subset": "cohort != 2009 and sid != 35 and sid != 46"}
        | POISSON,
    ),
    "B7": ("re78 ~ effect(train, by=nodegree)", POISSON),
}


@pytest.fixture
def no_factors(monkeypatch):
    """The reference's sampled errors have no small-sample factor."""

    def switch_off():
        for kind in (Robust, Clustered, Likelihood):

            def unscaled(self, *arguments, usual=kind.estimate):
                return usual(self, *arguments)._replace(on_coef=1.0, on_counts=1.0)

            monkeypatch.setattr(kind, "estimate", unscaled)

    return switch_off


def reference(shared, name):
    section = {"A": "etwfe", "B": "poisson", "D": "iv"}[name[0]]
    case = json.loads((shared / "reference" / "estimators.json").read_text())[section]["cases"][
        name
    ]
    return case, ap.read(shared / case["data"])


def summary(case, column, names=("taubar", "rho_a", "rho_b")):
    return [case["summaries"][name][column] for name in names]


@pytest.mark.parametrize("engine", ["pyfixest", "sparse"])
@pytest.mark.parametrize("name", CASES)
def test_covariates_and_poisson(shared, no_factors, name, engine):
    (case, data), (formula, options) = reference(shared, name), CASES[name]
    result = fit(formula, data, shares="fixed", engine=engine, **options)
    assert result.nobs == case["nobs"]
    for column in ("tau", "se", "share"):
        assert_allclose(result.cells[column], case["cells"][column], rtol=1e-6)
    assert_allclose(result.coef(), summary(case, "estimate"), rtol=1e-6)
    assert_allclose(result.se(), summary(case, "se_fixed"), rtol=1e-6)
    if name[0] == "B":
        ratio = result.ratio_of_totals()
        assert_allclose(ratio.coef(), summary(case, "estimate", ["att_pct"]), rtol=1e-6)
        assert_allclose(ratio.se(), summary(case, "se_fixed", ["att_pct"]), rtol=1e-6)

    no_factors()
    sampled = fit(formula, data, shares="clustered", engine=engine, **options)
    assert_allclose(sampled.se(), summary(case, "se_sampled_raw"), rtol=1e-6)
    if name[0] == "B":
        expected = summary(case, "se_sampled_raw", ["att_pct"])
        assert_allclose(sampled.ratio_of_totals().se(), expected, rtol=1e-6)


@pytest.mark.parametrize("name", ["D1", "D4"])
def test_instruments(shared, no_factors, name):
    case, data = reference(shared, name)
    if name == "D1":
        data = data.assign(z=data.nearc4, g=data.black)
    else:
        data = data.dropna(subset="feduc").assign(z=lambda d: d.feduc >= 12, g=lambda d: d.urban)
    data, formula = data.assign(d=data.educ >= 13), "lwage ~ effect(d, by=g, instrument=z)"
    no_factors()
    result = fit(formula, data, target="all")
    for column in ("tau", "share", "first_stage", "first_stage_t"):
        assert_allclose(result.cells[column], case["cells"][column], rtol=1e-6)
    assert_allclose(result.coef(), summary(case, "estimate"), rtol=1e-6)
    assert_allclose(result.se(), summary(case, "se_sampled_raw"), rtol=1e-6)
    assert_allclose(
        fit(formula, data, target="all", shares="fixed").se(),
        summary(case, "se_fixed_raw"),
        rtol=1e-6,
    )
    assert any("Weak first stage" in note for note in result.notes) == (name == "D1")


def test_a_first_stage_of_the_other_sign_is_refused(shared):
    data = reference(shared, "D5")[1]
    data = data.assign(d=data.educ >= 16, g=2 * data.black + data.south66)
    with pytest.raises(ap.AtePctError, match=r"other sign in d:g=1 .* d:g=2"):
        fit("lwage ~ effect(d, by=g, instrument=nearc4)", data)


def test_an_all_zero_cell_is_named(shared):
    data, (formula, options) = reference(shared, "B4")[1], CASES["B4"]
    with pytest.raises(ap.AtePctError, match="zero in every row of cohort=2009"):
        fit(formula, data, **{**options, "subset": np.ones(len(data), bool)})
