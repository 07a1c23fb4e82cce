"""The hints that lead to groupsize= work when they are followed."""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from statsmodels.sandbox.regression.gmm import IV2SLS

import ate_pct as ap
from tests.postestimation.cases import noted

GROUPS = ["d0", "d1", "d2"]


def offers(n=1500):
    random = np.random.default_rng(0)
    g, z, reluctance = random.integers(3, size=n), random.integers(2, size=n), random.random(n)
    d = 1 * (reluctance < np.where(z, np.array([0.5, 0.7, 0.9])[g], 0.2))
    lny = 0.2 * g + d * np.array([0.8, 0.1, -0.3])[g] + random.normal(0, 0.15, n)
    data = pd.DataFrame({"g": g, "z": z, "d": d, "lny": lny, "w": random.uniform(1, 4, n)})
    for k in range(3):
        data = data.assign(**{f"d{k}": d * (g == k), f"z{k}": z * (g == k), f"g{k}": 1 * (g == k)})
    return data


DATA = offers()
X = DATA[[*GROUPS, "g0", "g1", "g2"]]


def test_numbers_of_compliers_give_the_estimates_of_fit_and_say_what_is_left_out():
    model = IV2SLS(DATA.lny, X, DATA[["z0", "z1", "z2", "g0", "g1", "g2"]]).fit()
    with pytest.warns(ap.AtePctWarning, match="rows with the instrument on, times its first"):
        ap.ate_pct(model, GROUPS)
    take_up = DATA.groupby(["g", "z"]).d.mean().unstack()
    compliers = (take_up[1] - take_up[0]) * DATA.groupby("g").z.sum()
    result = ap.ate_pct(model, GROUPS, groupsize=compliers.tolist())
    expected = ap.fit("lny ~ effect(d, by=g, instrument=z)", DATA)
    assert_allclose(result.coef(), expected.coef())
    assert (result.se() < expected.se()).all()
    assert noted(result, "leave out the noise of the first stages")
    assert "first stages' noise" in " ".join(str(ap.table({"IV": result})).split())


@pytest.mark.parametrize("scale", [0.01, 0.2])
def test_sums_of_weights_are_brought_to_one_scale(scale):
    w = DATA.w * scale
    model = sm.WLS(DATA.lny, X, w).fit(cov_type="HC1")
    sums, treated = DATA[GROUPS].T @ w, w[DATA.d == 1]
    factor = treated.sum() / (treated**2).sum()
    with pytest.warns(ap.AtePctWarning, match=re.escape(f"the sizes by {factor:.3g},")):
        ap.ate_pct(model, GROUPS, groupsize=sums)
    result = ap.ate_pct(model, GROUPS, groupsize=sums * factor)
    expected = ap.fit("lny ~ effect(d, by=g)", DATA, weights="w")
    assert_allclose(result.coef(), expected.coef())
    assert_allclose(result.se(), expected.se(), rtol=0.01)  # the groups' weights vary alike
    assert not ap.ate_pct(model, GROUPS, groupsize=sums, truew=True).notes
    assert not ap.ate_pct(model, GROUPS, groupsize=[50, 50, 50]).notes


def test_shares_in_place_of_sizes():
    model = sm.OLS(DATA.lny, X).fit()
    with pytest.warns(ap.AtePctWarning, match="add truew for known shares"):
        ap.ate_pct(model, GROUPS, groupsize=[0.2, 0.3, 0.5])
    assert not ap.ate_pct(model, GROUPS, groupsize=[0.2, 0.3, 0.5], truew=True).notes


def test_a_set_of_groups_gives_a_list_no_order():
    model, sizes = sm.OLS(DATA.lny, X).fit(), {"d2": 30, "d0": 10, "d1": 20}
    with pytest.raises(ap.AtePctError, match="are a set"):
        ap.ate_pct(model, set(GROUPS), groupsize=[10, 20, 30])
    result = ap.ate_pct(model, set(GROUPS), groupsize=sizes)
    assert_allclose(result.coef()["taubar"], model.params[GROUPS] @ [10, 20, 30] / 60)
