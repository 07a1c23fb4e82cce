"""Every member of a result works or refuses, on each kind of default inference."""

import pickle
import warnings
from functools import cache

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ate_pct as ap
from tests.inference.support import EVENT_STUDY, asymptotic, fit, panel, said

RANDOM = np.random.default_rng(0)
THIN = panel({2: 1, 4: 6}, 12).assign(n=lambda d: RANDOM.poisson(20 * np.exp(d.y)))
TRIAL = pd.DataFrame(RANDOM.integers([2, 3, 20, 12], size=(360, 4)), columns=["z", "g", "id", "b"])
TRIAL["d"] = TRIAL.z * (RANDOM.random(360) < 0.8)
TRIAL["y"] = RANDOM.normal(0.2 * TRIAL.d * TRIAL.g, 0.3)
TRIAL["n"] = RANDOM.poisson(5 * np.exp(TRIAL.y))
BY_G = "y ~ effect(d, by=g)"

# The data, the formula, the options, and a key of the cells.
WITH_INTERVALS = {
    "trial": (TRIAL, BY_G, {}, "g"),
    "borrowing": (THIN, EVENT_STUDY, {}, "cohort"),
    "two-way": (TRIAL, BY_G, {"cluster": ["id", "b"]}, "g"),
    "cells are clusters": (TRIAL, "y ~ effect(d, by=b)", {"cluster": "b"}, "b"),
    "instrument": (TRIAL, "y ~ effect(d, by=g, instrument=z)", {}, "g"),
    "Poisson": (TRIAL, "n ~ effect(d, by=g)", {"family": "poisson"}, "g"),
    "borrowing Poisson": (THIN, "n" + EVENT_STUDY[1:], {"family": "poisson"}, "cohort"),
    "Dask": (dd.from_pandas(TRIAL, npartitions=2), BY_G, {}, "g"),
}
WITHOUT = {
    "a cluster per arm": (TRIAL, BY_G, {"cluster": "d"}, "g"),
    "a unit per cohort": (THIN[THIN.id.isin([0, 1, 9])], EVENT_STUDY, {}, "cohort"),
    "periods as clusters": (THIN, EVENT_STUDY, {"cluster": "t"}, "cohort"),
    "Poisson, a cluster per arm": (
        TRIAL,
        "n ~ effect(d, by=g)",
        {"family": "poisson", "cluster": "d"},
        "g",
    ),
    "instrument, a cluster per arm": (
        TRIAL,
        "y ~ effect(d, by=g, instrument=z)",
        {"cluster": "z"},
        "g",
    ),
    "Dask, a cohort of one": (dd.from_pandas(THIN, npartitions=2), EVENT_STUDY, {}, "cohort"),
}
DESIGNS = WITH_INTERVALS | WITHOUT


@cache
def fitted(name):
    data, formula, options, key = DESIGNS[name]
    return fit(data, formula, **options), key


def first_level(result, key):
    return result.select(**{key: result.cells[key].iloc[0]})


ESTIMATES = {
    "itself": lambda result, key: result,
    "aggregate": lambda result, key: result.aggregate(key),
    "select": first_level,
    "rho_c": lambda result, key: result.bias_corrected(),
    "rho_c by level": lambda result, key: result.aggregate(key).bias_corrected(),
    "under_normality": lambda result, key: result.under_normality(0.5),
    "ratio_of_totals": lambda result, key: result.ratio_of_totals(),
}


def unless_refused(call, *arguments):
    """Only our own errors and warnings may come of it."""
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", ap.AtePctWarning)
        try:
            return call(*arguments)
        except ap.AtePctError:
            return None


@pytest.mark.parametrize("name", DESIGNS)
def test_estimates_have_intervals_where_the_design_has_them_and_nowhere_else(name):
    for member, call in ESTIMATES.items():
        found = unless_refused(call, *fitted(name))
        if found is None:
            optional = member in ("under_normality", "ratio_of_totals")
            assert optional or ("rho_c" in member and name in WITHOUT), member
            continue
        assert np.isfinite(found.coef()).all(), member
        errors = np.column_stack([found.se(), found.pvalue(), found.confint()])
        assert (np.isnan(errors) if name in WITHOUT else np.isfinite(errors)).all(), member
        for text in (unless_refused(str, found), unless_refused(lambda f: str(ap.table(f)), found)):
            assert "nan" not in text.lower().split(), member
        assert pickle.loads(pickle.dumps(found)).tidy().equals(found.tidy()), member


@pytest.mark.parametrize("name", WITHOUT)
def test_without_an_honest_interval_the_estimate_stands_and_nothing_is_tested(name):
    (result, key), (data, formula, options, _) = fitted(name), WITHOUT[name]
    assert_allclose(result.coef(), asymptotic(data, formula, **options).coef())
    reason = result.describe().facts.no_interval
    assert reason and " ".join(reason.split()) in " ".join(str(result).split())
    for table in (result.vcov(), result.cells.se, result.regression["Std. Error"]):
        assert table.isna().all(axis=None)
    assert result.test("rho_b", 0.1).isna().all()
    assert result.aggregate(key).confint(joint=True).isna().all(axis=None)
    for test in (result.heterogeneity_test, result.pretrend_test):
        for method in ("auto", "flip", "wald"):
            assert unless_refused(test, method) is None
    bounds = unless_refused(lambda: result.bounds(reps=79).confint())
    assert bounds is None or bounds.isna().all(axis=None)


@pytest.mark.parametrize("name", WITH_INTERVALS)
def test_levels_selections_bands_and_pickles_agree(name):
    result, key = fitted(name)
    levels = result.aggregate(key)
    assert_allclose(first_level(result, key).tidy(), levels.tidy().iloc[:3], rtol=1e-6)
    assert_allclose(result.select(**{key: list(levels.labels.index)}).tidy(), result.tidy())
    assert ((levels.confint(joint=True) - levels.confint()) * [-1, 1] > 0).all(axis=None)
    again = pickle.loads(pickle.dumps(result))
    assert again.aggregate(key).tidy().equals(levels.tidy())
    assert again.cells.equals(result.cells) and again.regression.equals(result.regression)
    test = said(result.heterogeneity_test)[0]
    assert 0 < test["pvalue"] <= 1 and said(again.heterogeneity_test)[0].equals(test)


def test_a_pickle_holds_no_leverages():
    assert b"ClusterBatch" not in pickle.dumps(fitted("borrowing")[0])


def test_to_pyfixest_carries_the_regression_with_pyfixests_own_errors():
    theirs, cells = fitted("trial")[0].to_pyfixest(), asymptotic(TRIAL, BY_G).cells
    assert_allclose(theirs.tidy().drop("Intercept").iloc[:3, :2], cells[["tau", "se"]], rtol=1e-6)


def test_bounds_and_normality_have_the_same_estimates_under_both_kinds_of_inference():
    default, statas = fitted("trial")[0], asymptotic(TRIAL, BY_G)
    for member in (lambda r: r.bounds(), lambda r: r.under_normality([0, 1])):
        assert_allclose(said(member, default)[0].coef(), said(member, statas)[0].coef())


def test_a_wald_test_of_two_cells_is_the_t_test_of_their_difference():
    data = TRIAL[TRIAL.g < 2]
    found = fit(data, BY_G).heterogeneity_test("wald")
    model = fit(data.assign(both=data.d * data.g), "y ~ effect(both) + d + g")
    assert_allclose(found["pvalue"], model.pvalue()["taubar"])
