"""Covariates, Poisson and instruments where they meet each other and the other features."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ate_pct as ap
from tests.inference.support import said


def draws(rows, seed=0):
    random = np.random.default_rng(seed)
    data = pd.DataFrame({"x": random.normal(size=rows), "d": random.integers(2, size=rows)})
    return data.assign(noise=random.normal(0, 0.3, rows)), random


def test_poisson_with_covariates_says_at_what_its_effect_is_taken():
    data, random = draws(40_000)
    data["y"] = random.poisson(np.exp(0.8 * data.x + data.d * (0.1 + 0.4 * data.x)))
    result, (warning,) = said(ap.fit, "y ~ effect(d, covariates=x)", data, family="poisson")
    assert result.coef()["rho_b"] == pytest.approx(np.expm1(0.1), abs=0.03)
    assert "at each cell's mean covariates" in " ".join(str(result).split())
    # The lognormal's means are exp(0.1 + 1.2^2 / 2) and exp(0.8^2 / 2).
    on_means = float(warning.split("average ")[1][:6])
    assert on_means == pytest.approx(np.expm1(0.5), abs=0.04)


def test_treated_zeros_that_only_their_own_slope_fits_are_not_dropped():
    data, random = draws(2_000)
    data["x"] = 1 * (data.x > 0.5)
    data["y"] = random.poisson(2 * (1 - data.d * data.x))
    with pytest.raises(ap.AtePctError, match="zero in every row beyond some value of x"):
        ap.fit("y ~ effect(d, covariates=x)", data, family="poisson")
    both = ap.fit(
        "y ~ effect(d, covariates=x)", data.assign(y=data.y * (1 - data.x)), family="poisson"
    )
    assert sum(both.dropped.values()) == data.x.sum()


@pytest.mark.parametrize("rest", ["", "- 1", "+ I(2 * g)"])
def test_the_ratio_of_totals_adjusts_every_mean_for_its_leverage(rest):
    data, random = draws(30)
    data["g"] = 1 * (data.x > 0)
    data["y"] = random.poisson(np.exp(2 + data.g + data.d * data.g + data.noise))
    formula = f"y ~ effect(d, by=g) {rest}"
    found = said(ap.fit, formula, data, family="poisson", vcov="HC3", shares="fixed")[0]
    groups = data.groupby(["d", "g"]).y
    means, sizes = groups.mean().unstack().to_numpy(), groups.size().unstack().to_numpy()
    of_means = groups.var().unstack().to_numpy() / (sizes - 1)  # HC3
    totals = means @ sizes[1]
    variance = (of_means @ sizes[1] ** 2 / totals**2).sum()
    assert_allclose(found.ratio_of_totals().se(), totals[1] / totals[0] * variance**0.5, rtol=1e-6)


def test_bounds_hold_the_covariates_fixed():
    data, random = draws(1_000)
    data["d"] = 1 * (data.x + random.normal(size=1_000) > 0)
    data["lny"] = data.x + data.d * (0.2 + 0.3 * data.x) + data.noise
    adjusted, plain = (
        said(ap.fit(formula, data).bounds, reps=20)[0]
        for formula in ("lny ~ effect(d, covariates=x)", "lny ~ effect(d) + x")
    )
    assert adjusted.method == "covariates"
    assert_allclose([adjusted.lower, adjusted.upper], [plain.lower, plain.upper])
    assert adjusted.lower == pytest.approx(
        np.expm1(0.2 + 0.3 * data.x[data.d == 1]).mean(), abs=0.1
    )


def test_a_control_built_from_the_instrument_is_refused_unless_asked_for():
    data, random = draws(4_000)
    data = data.assign(z=data.d, d=data.d * (random.random(4_000) < 0.6), x=data.x + 3)
    data = data.assign(lny=data.d * 0.1 * data.x + data.noise, centred=data.x - data.x.mean())
    with pytest.raises(ap.AtePctError, match="z:x"):
        ap.fit("lny ~ effect(d, instrument=z) + x + z:x", data)
    formula = "lny ~ effect(d, instrument=z, at_zero=True) + x + z:centred"
    result, warnings = said(ap.fit, formula, data)
    assert warnings == [] and result.coef()["taubar"] == pytest.approx(0.3, abs=0.05)


def trending_panel():
    """No effect. Units with a high x grow faster, and are more often treated."""
    units, random = draws(600)
    units["cohort"] = np.where(units.x + random.normal(size=600) > 0, 2, np.nan)
    data = units.reset_index(names="id").merge(pd.DataFrame({"t": [1, 2, 3]}), how="cross")
    noise = random.normal(0, 0.1, len(data))
    return data.assign(d=1 * (data.t >= data.cohort), lny=0.2 * data.x * data.t + noise)


def test_a_trait_whose_trend_is_not_adjusted_for_is_warned_of_and_the_hints_work():
    data = trending_panel()
    (warning,) = said(ap.fit, "lny ~ effect(d, covariates=x) | id + t", data, cluster="id")[1]
    assert "x is constant within id" in warning and "absorb t[x]" in warning
    for model in (
        "effect(d, covariates=x) | id + t[x]",
        "effect(d, covariates=x) + x:C(t) | id + t",
        "staggered(cohort, t, covariates=x) | id + t",
    ):
        result, warnings = said(ap.fit, f"lny ~ {model}", data, cluster="id")
        assert warnings == [] and abs(result.coef()["taubar"]) < 0.04


def test_a_trait_of_the_strata_in_an_experiment_is_quiet():
    data, _ = draws(2_000)
    data = data.assign(site=np.arange(2_000) % 40, wave=np.arange(2_000) % 3)
    data = data.assign(x=np.sin(data.site), lny=data.noise)
    assert said(ap.fit, "lny ~ effect(d, covariates=x) | site + wave", data)[1] == []


def test_periods_are_not_read_off_bins_with_covariates():
    formula = "lny ~ staggered(cohort, t, bins=[-1, 0], covariates=x) | id + t"
    with pytest.raises(ap.AtePctError, match="Fit without bins="):
        ap.fit(formula, trending_panel(), cluster="id").aggregate("calendar")
