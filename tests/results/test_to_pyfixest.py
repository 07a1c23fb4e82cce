"""The fit handed to pyfixest is the same regression, and pyfixest's tools work on it."""

import warnings

import numpy as np
import pyfixest as pf
import pytest
from numpy.testing import assert_allclose

import ate_pct as ap
from ate_pct.results.to_pyfixest import to_pyfixest
from tests.design.support import BY_SITE, fit, staggered, unbalanced, workers

DATA = workers().assign(tiny=lambda d: d.age**2 * 1e-9, twice=lambda d: 2 * d.age)
DATA.loc[:9, "age"] = np.nan


def handed_over(result):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        return to_pyfixest(result._rows, result.describe().facts)


@pytest.mark.parametrize(
    ("formula", "data", "options"),
    [
        (BY_SITE, DATA, {}),
        (BY_SITE, DATA, {"vcov": "iid"}),
        (BY_SITE, DATA, {"vcov": "HC2"}),
        (BY_SITE, DATA, {"vcov": "HC3"}),
        (BY_SITE, DATA, {"vcov": {"CRV3": "firm"}}),
        (f"{BY_SITE} - 1", DATA, {}),
        (f"{BY_SITE} + tiny + twice + C(month) + I(age**3)", DATA, {}),
        (f"{BY_SITE} | firm + month^female", DATA, {"cluster": "firm"}),
        (f"{BY_SITE} | firm", DATA, {"cluster": ["firm", "month"]}),
        (f"{BY_SITE} | firm", DATA, {"weights": "w", "cluster": "firm"}),
        (f"{BY_SITE} | firm", DATA, {"weights": "w", "weights_type": "fweights"}),
        (staggered(), unbalanced(), {"cluster": "id"}),
        (staggered("bins=[-3, -1, 0, 2]"), unbalanced(), {"cluster": "id"}),
    ],
    ids=lambda value: "" if hasattr(value, "shape") else str(value),
)
def test_the_cells_come_first_with_the_same_effects_and_errors(formula, data, options):
    result = fit(formula, data, **options)
    theirs, cells = handed_over(result).tidy().drop("Intercept", errors="ignore"), result.cells
    assert_allclose(theirs["Estimate"].iloc[: len(cells)], cells.tau, rtol=1e-6)
    assert_allclose(theirs["Std. Error"].iloc[: len(cells)], cells.se, rtol=1e-6)
    assert len(theirs) == len(result.regression.drop("Intercept", errors="ignore"))


def test_names_are_readable_and_distinct():
    model = handed_over(fit(staggered("bins=[-3, -1, 0, 2]"), unbalanced(), cluster="id"))
    names = ["cohort_2015_event_to_m4", "cohort_2015_event_m3_to_m2", "cohort_2015_event_from_2"]
    assert set(names) < set(model.coef().index)
    data = DATA.assign(
        site=DATA.site.map({"east": "a b", "west": "a-b", "north": "é", "south": "½"})
    )
    assert handed_over(fit(BY_SITE, data)).coef().index.is_unique


@pytest.fixture(scope="module")
def model():
    return handed_over(fit(f"{BY_SITE} | firm", DATA, cluster="firm"))


def test_etable_and_the_way_back(model):
    assert "trained_site_east" in pf.etable([model], type="df").to_string()
    expected = fit(f"{BY_SITE} | firm", DATA, cluster="firm")
    assert_allclose(
        ap.ate_pct(model, "trained_site_*").tidy(), expected.tidy(), rtol=1e-6, atol=1e-12
    )


@pytest.mark.filterwarnings("ignore")
def test_randomisation_inference(model):
    test = model.ritest(
        "trained_site_west", reps=12, rng=np.random.default_rng(0), choose_algorithm="slow"
    )
    assert test["Estimate"] == pytest.approx(model.coef()["trained_site_west"])
    assert float(test["Pr(>|t|)"]) < 0.1


@pytest.mark.filterwarnings("ignore")
def test_the_wild_bootstrap(model):
    pytest.importorskip("wildboottest", reason="wildboottest is installed only before Python 3.12")
    test = model.wildboottest(param="trained_site_west", reps=99, seed=0)
    assert test["t value"] == pytest.approx(model.tstat()["trained_site_west"], rel=0.1)


@pytest.mark.parametrize(
    ("message", "effects", "options"),
    [
        (r"absorbed slopes \(firm\[age\]\)", "firm[age]", {}),
        ("three-way", "firm", {"cluster": ["firm", "month", "age"]}),
        ("CRV2", "firm", {"vcov": {"CRV2": "firm"}}),
        ("HC3 errors with fixed effects", "firm", {"vcov": "HC3"}),
    ],
)
def test_what_pyfixest_would_misread_is_refused_by_name(message, effects, options):
    with pytest.raises(ap.AtePctError, match=message):
        handed_over(fit(f"{BY_SITE} | {effects}", DATA, **options))


def test_errors_that_differ_get_a_warning():
    apart = DATA.assign(month=DATA.month % 5 + 5 * (DATA.firm % 8))
    result = fit(f"{BY_SITE} | firm + month", apart)
    with pytest.warns(ap.AtePctWarning, match="standard errors differ"):
        to_pyfixest(result._rows, result.describe().facts)
