"""A model that is rebuilt in full gives the other program's coefficients."""

import numpy as np
import pyfixest as pf
import pytest
import statsmodels.formula.api as smf

from ate_pct.errors import Notes
from ate_pct.postestimation.libraries import read_fit
from ate_pct.postestimation.review import review_fitted
from ate_pct.regression import Classical, solve
from tests.checks.designs import panel

DATA, GROUPS = panel(), ["didfirst", "didlater"]
START = "lny ~ didfirst + didlater + age"
pytestmark = pytest.mark.filterwarnings("ignore")


def rebuilt_from(fitted):
    fit = read_fit(fitted, None, Notes())
    return fit, review_fitted(fit, GROUPS, Notes())


@pytest.mark.parametrize(
    "regress",
    [
        lambda: pf.feols(f"{START} | unit + region^year", DATA, vcov={"CRV1": "unit"}),
        lambda: pf.feols(f"{START} + C(year) | unit", DATA, weights="pay"),
        lambda: smf.wls(
            f"{START} + C(unit) + C(year) + C(region):score", DATA, weights=DATA.pay
        ).fit(),
    ],
)
def test_a_complete_model_gives_the_same_effects(regress):
    fit, rebuilt = rebuilt_from(regress())
    assert rebuilt.complete
    solution = solve(rebuilt.model, Classical())
    expected = fit.coef[[fit.estimated.index(name) for name in GROUPS]]
    np.testing.assert_allclose(solution.coef[solution.columns["cells"]], expected, rtol=1e-6)


@pytest.mark.parametrize(
    "regress",
    [
        lambda: smf.ols(f"{START} - 1", DATA).fit(),
        lambda: smf.mixedlm(START, DATA, groups="unit").fit(),
        lambda: pf.feols(f"{START} | year | score ~ above", DATA),
    ],
)
def test_other_models_are_not_complete(regress):
    assert not rebuilt_from(regress())[1].complete
