"""Small data sets and checks that the tests of `fit` share."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ate_pct as ap

BY_SITE = "log(wage) ~ effect(trained, by=site) + age"
both_engines = pytest.mark.parametrize("engine", ["pyfixest", "sparse"])


def workers(n=600, seed=0):
    """Forty firms, each at one site."""
    data = ap.datasets.training(n, seed=seed)
    # Its own stream: the data set's would repeat the draws of the treatment.
    random = np.random.default_rng([seed, 5])
    return data.assign(
        firm=data.firm % 40,
        lny=np.log(data.wage),
        w=random.integers(1, 5, n),
        month=random.integers(30, size=n),
    )


def stores(units=60, seed=0):
    return ap.datasets.rollout(units, seed=seed)


def unbalanced(units=60, seed=0):
    return stores(units, seed).sample(frac=0.85, random_state=seed)


def staggered(options="", effects="id + year"):
    return f"log(sales) ~ staggered(cohort, year, {options}) + x | {effects}"


def fit(formula, data, **options):
    """Without our warnings, each of which must stand in the notes. Any other warning fails."""
    result, warned = fit_and_warnings(formula, data, **options)
    assert set(warned) <= set(result.notes)
    return result


def fit_and_warnings(formula, data, **options):
    """With Stata's errors unless the test asks otherwise, since the references hold those."""
    options.setdefault("inference", "asymptotic")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = ap.fit(formula, data, **options)
    assert [each for each in caught if each.category is not ap.AtePctWarning] == []
    return result, [str(each.message) for each in caught]


def warning_of(formula, data, **options):
    """The only warning."""
    result, (message,) = fit_and_warnings(formula, data, **options)
    assert message in result.notes
    return message


def refused(match, formula, data, **options):
    with pytest.raises(ap.AtePctError, match=match):
        fit(formula, data, **options)


def noted(result, text):
    return any(text in note for note in result.notes)


def assert_same(result, expected, rtol=1e-8):
    assert_allclose(result.coef(), expected.coef(), rtol=rtol)
    assert_allclose(result.se(), expected.se(), rtol=rtol)
    assert result.nobs == expected.nobs
