"""Missing weights, in each way in, and a standard error given for a variance."""

import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import ate_pct as ap
from tests.postestimation.cases import feols
from tests.stata.helpers import ran


def warned(function, *arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        function(*arguments, **options)
    return " ".join(str(each.message) for each in caught if each.category is ap.AtePctWarning)


@pytest.fixture(params=["fit", "dask", "pyfixest", "do-file"])
def said(request):
    def run(data, weights):
        if request.param == "do-file":
            return warned(ran, f"reg y d [aw={weights}]\nate_pct d", data)
        if request.param == "pyfixest":
            return warned(ap.ate_pct, feols("y ~ d", data, weights=weights), "d", data=data)
        held = dd.from_pandas(data, 2) if request.param == "dask" else data
        return warned(ap.fit, "y ~ effect(d)", held, weights=weights)

    return run


def trial(rows=2400, seed=0):
    random = np.random.default_rng(seed)
    data = pd.DataFrame(random.integers(0, [2, 3, 2], (rows, 3)), columns=["d", "g", "h"])
    data["age"], data["u"] = random.uniform(20, 60, rows), random.random(rows)
    return data.assign(y=2 + data.d * (0.02 * data.age - 0.5) + random.normal(0, 0.1, rows))


def test_missing_weights_are_missing_values(said):
    data = trial()
    assert "make another comparison" in said(
        data.assign(w=data.age.mask((data.d == 1) & (data.u < 0.8))), weights="w"
    )
    assert not said(data.assign(w=data.age.mask(data.u < 0.3)), weights="w")


def test_a_standard_error_in_place_of_a_variance():
    model = smf.ols("y ~ d", trial()).fit()
    assert "square it" in warned(ap.from_estimates, model.params[["d"]], model.bse[["d"]])
    assert warned(ap.from_estimates, model.params[["d"]], model.cov_params()) == ""
