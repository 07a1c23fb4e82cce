"""Cells that are the clusters, and clusters in two and three ways."""

from itertools import combinations

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from tests.brute_force import combined, dummies
from tests.inference.support import (
    assert_pvalues_agree_with_intervals,
    dense_fit,
    fit,
    log_interval,
    panel,
    parts,
)

BY_SITE = "y ~ effect(d, by=site)"


def sites(sizes):
    random, site = np.random.default_rng(0), np.repeat(np.arange(len(sizes)), sizes)
    d = np.arange(len(site)) % 2
    y = d * random.normal(0.2, 0.3, len(sizes))[site] + random.normal(site / 5, 0.3)
    return pd.DataFrame({"site": site, "region": site // 4, "d": d, "y": y})


def by_hand(data):
    """Each site's effect, its HC2 variance, and its share."""
    arms = data.groupby(["d", "site"]).y
    means, variances, sizes = arms.mean(), arms.sem() ** 2, arms.size()
    found = means[1] - means[0], variances[1] + variances[0], sizes[1] / sizes[1].sum()
    return (each.to_numpy() for each in found)


def test_equal_sites_give_students_interval_for_the_mean_of_their_effects():
    data = sites([20] * 9)
    expected = stats.ttest_1samp(next(by_hand(data)), 0)
    found = fit(data, BY_SITE, cluster="site").tidy().loc["taubar"]
    assert_allclose(found[["t value", "Pr(>|t|)", "df"]], [*expected, 8])
    assert_allclose(found[["2.5%", "97.5%"]], expected.confidence_interval())


@pytest.mark.parametrize("formula", [BY_SITE, BY_SITE + " | site"])
@pytest.mark.parametrize("on_dask", [False, True])
def test_unequal_sites_count_by_their_leverage(formula, on_dask):
    data = sites([10, 14, 20, 20, 30, 44, 60, 12])
    tau, variances, shares = by_hand(data)
    psi = (parts(tau, shares) - shares) / np.sqrt(1 - shares)
    df = dense_fit(tau, np.ones((8, 1)), [], weights=shares).df(np.ones(1))
    given = dd.from_pandas(data, npartitions=2) if on_dask else data
    result = fit(given, formula, cluster="site")
    assert_allclose(result.cells.se**2, variances)
    of_taubar = shares * (tau - shares @ tau) / np.sqrt(1 - shares)
    assert_allclose(result.se()["taubar"], np.linalg.norm(of_taubar))
    expected = log_interval(tau, variances, shares, psi @ psi, df)
    assert_allclose(result.confint().loc["rho_b"], expected)
    assert_pvalues_agree_with_intervals(result)


def test_a_selection_of_sites_is_a_fit_on_them_and_one_site_keeps_its_rows_error():
    data = sites([10, 14, 20, 20, 30, 44, 60, 12])
    result = fit(data, "y ~ effect(d, by=[region, site])", cluster="site")
    alone = fit(data[data.region == 1], BY_SITE, cluster="site").tidy()
    assert_allclose(result.select(region=1).tidy(), alone)
    assert_allclose(result.aggregate("region").tidy().loc[1], alone)
    one = fit(data[data.site == 2], "y ~ effect(d)", cluster=None).tidy()
    assert_allclose(result.aggregate("site").tidy().loc[2], one)
    assert_allclose(result.select(site=2).tidy(), one)


def crossed_trial(seed):
    """Effects differ by a, b and c. Even seeds have little of that, so one-way variances win."""
    random = np.random.default_rng(seed)
    data = pd.DataFrame(
        {k: random.integers(n, size=200) for k, n in zip("abcdg", [9, 12, 15, 2, 2], strict=True)}
    )
    shocks = sum(random.normal(size=15)[data[name]] for name in "abc") * 0.15 * (seed % 2)
    return data.assign(y=data.d * (0.3 * data.g + shocks) + random.normal(0, 0.3, 200))


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("ways", ["ab", "abc"])
def test_multiway_errors_are_the_largest_of_the_one_way_ones_and_their_sum(ways, seed):
    data = crossed_trial(seed)
    cells = dummies(data.g.where(data.d == 1))
    fits = [dense_fit(data.y, cells, [dummies(data.g)], data[way]) for way in ways]
    covs = [each.cov() for each in fits]
    multiway, rows = sum(covs), fits[0].c * (fits[0].maker @ fits[0].y)[:, None]
    for size in range(2, len(ways) + 1):
        for names in combinations(ways, size):
            scores = dummies(combined(data, names)).T @ rows
            multiway = multiway - (-1) ** size * scores.T @ scores

    def variance(contrast):
        return max(contrast @ cov @ contrast for cov in (*covs, multiway))

    tau, shares = fits[0].c.T @ fits[0].y, cells.sum(axis=0) / cells.sum()
    df, variances = min(each.df(shares) for each in fits), np.array([*map(variance, np.eye(2))])
    result = fit(data, "y ~ effect(d, by=g)", cluster=list(ways), shares="fixed")
    assert_allclose(result.cells.se**2, variances)
    assert_allclose(
        result.tidy().loc["taubar", ["Std. Error", "df"]], [variance(shares) ** 0.5, df]
    )
    expected = log_interval(tau, variances, shares, variance(parts(tau, shares)), df)
    assert_allclose(result.confint().loc["rho_b"], expected)
    assert_allclose(result.aggregate("g").se()[::3] ** 2, variances)
    assert_allclose(np.diag(result.vcov()), result.se() ** 2)


def test_the_order_of_the_cluster_variables_changes_nothing():
    results = [
        fit(crossed_trial(1), "y ~ effect(d, by=g)", cluster=list(w)) for w in ("abc", "cab")
    ]
    assert_allclose(*(each.tidy() for each in results))
    assert_allclose(*(each.vcov() for each in results))


@pytest.mark.parametrize("sizes", [{2: 8, 4: 8}, {2: 1, 4: 8}])
def test_the_period_shows_no_noise_in_an_event_study_and_is_left_out(sizes):
    data = panel(sizes, 12)
    assert_allclose(fit(data, cluster=["id", "t"]).tidy(), fit(data).tidy())
