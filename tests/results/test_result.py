import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

import ate_pct as ap
from tests.brute_force import dummies, event_study, regress
from tests.design.support import BY_SITE, fit, staggered, stores, workers

DATA, PANEL = workers(), stores()


@pytest.fixture(scope="module")
def result():
    return fit(BY_SITE, DATA, cluster="firm")


@pytest.fixture(scope="module")
def expected():
    cell = DATA.site.where(DATA.trained == 1)
    return regress(DATA.lny, cell, [DATA.age, dummies(DATA.site)], cluster=[DATA.firm])


def test_tidy_uses_the_normal_distribution(result, expected):
    values, cov = expected.average()
    se = np.sqrt(np.diag(cov))
    table = result.tidy(alpha=0.1)
    assert list(table.index) == ["taubar", "rho_a", "rho_b"]
    assert list(result.tidy()) == ["Estimate", "Std. Error", "z value", "Pr(>|z|)", "2.5%", "97.5%"]
    assert list(table)[-2:] == ["5%", "95%"]
    pvalue = 2 * stats.norm.sf(abs(values / se))
    bounds = stats.norm.interval(0.9, values, se)
    assert_allclose(table.T, [values, se, values / se, pvalue, *bounds])
    assert_allclose(result.pvalue(), pvalue)
    assert_allclose(result.confint(0.1).T, bounds)


def test_transform_maps_taubars_interval_onto_rho_a(result):
    plain, mapped = result.confint(), result.confint(transform=True)
    assert_allclose(mapped.loc["rho_a"], np.exp(plain.loc["taubar"]) - 1)
    pd.testing.assert_frame_equal(mapped.drop("rho_a"), plain.drop("rho_a"))


def test_z_tests(result, expected):
    values, cov = expected.average()
    statistics = {
        "taubar": (values[0] - 0.1) / cov[0, 0] ** 0.5,
        "rho_a": (values[0] - np.log(1.1)) / cov[0, 0] ** 0.5,
        "rho_b": (values[2] - 0.1) / cov[2, 2] ** 0.5,
    }
    for estimand, z in statistics.items():
        assert_allclose(result.test(estimand, 0.1), [z, 2 * stats.norm.sf(abs(z))])
    assert result.test("rho_b")["pvalue"] == result.pvalue()["rho_b"]


def test_cells(result, expected):
    treated = DATA[DATA.trained == 1].groupby("site")
    cells = result.cells
    assert list(cells) == ["site", "n", "clusters", "share", "tau", "se"]
    assert list(cells.site) == list(treated.groups)
    sizes = treated.size()
    se = np.sqrt(np.diag(expected.cov))
    columns = [sizes, treated.firm.nunique(), sizes / sizes.sum(), expected.tau, se]
    assert_allclose(cells.iloc[:, 1:].T, columns)


def test_a_key_does_not_overwrite_a_column_of_the_cells():
    cells = fit("lny ~ effect(trained, by=share)", DATA.rename(columns={"site": "share"})).cells
    assert list(cells.share_) == sorted(set(DATA.site))
    assert cells.share.sum() == pytest.approx(1)


def test_the_regression_has_the_users_names():
    table = fit("lny ~ effect(trained, by=female) + I(age**2)", DATA).regression
    male = 1 - DATA.female
    design = [DATA.female, DATA.age**2, DATA.trained * male, DATA.trained * DATA.female, male**0]
    names = ["female=1", "I(age ** 2)", "trained:female=0", "trained:female=1", "Intercept"]
    assert_allclose(table.Estimate[names], linalg.lstsq(np.column_stack(design), DATA.lny)[0])
    assert len(table) == len(names)


def test_r_has_statas_names_and_shapes(result, expected):
    treated, sizes = DATA.trained.sum(), expected.member.sum(axis=0)
    shares = sizes / treated
    share_cov = (np.diag(shares) - np.outer(shares, shares)) / treated
    values, cov = expected.average()
    matrices = {
        "b": values[None],
        "V": np.diag(np.diag(cov)),
        "tau": expected.tau[:, None],
        "w": shares[:, None],
        "Sigma_tau": expected.cov,
        "Sigma_w": share_cov,
        "delta": np.concatenate([expected.tau, shares])[:, None],
        "Sigma_delta": linalg.block_diag(expected.cov, share_cov),
    }
    stored = result.r
    for name, matrix in matrices.items():
        assert stored[name].shape == matrix.shape
        assert_allclose(stored.pop(name), matrix, atol=1e-13)
    assert stored == {"cmd": "ate_pct", "N": 600, "N_T": treated, "p_T": treated / 600}
    assert not fit(BY_SITE, DATA, shares="fixed").r["Sigma_w"].any()


def test_sigma_delta_carries_the_covariance_of_effects_and_clustered_shares():
    result = fit(BY_SITE, DATA, cluster="firm", shares="clustered")
    ratio, shares = np.exp(result.r["tau"]), result.r["w"]
    gradient = np.vstack([shares * ratio, ratio])
    assert_allclose(gradient.T @ result.r["Sigma_delta"] @ gradient, result.se()["rho_b"] ** 2)


def wald(contrasts, cov):
    statistic = contrasts @ np.linalg.solve(cov, contrasts)
    return [statistic, len(contrasts), stats.chi2.sf(statistic, len(contrasts))]


def test_the_heterogeneity_test(result, expected):
    steps = np.diff(np.eye(4), axis=0)
    found = result.heterogeneity_test("wald")
    assert_allclose(found, wald(steps @ expected.tau, steps @ expected.cov @ steps.T), rtol=1e-6)
    assert list(found.index) == ["statistic", "df", "pvalue"]


def test_the_staggered_tests_part_leads_from_effects():
    result, expected = fit(staggered(), PANEL, cluster="id"), event_study(PANEL)
    lead = (PANEL.year < PANEL.cohort).to_numpy() @ expected.member > 0
    leads, steps = np.eye(len(lead))[lead], np.diff(np.eye(len(lead))[~lead], axis=0)
    for found, rows in (
        (result.pretrend_test("wald"), leads),
        (result.heterogeneity_test("wald"), steps),
    ):
        assert_allclose(found, wald(rows @ expected.tau, rows @ expected.cov @ rows.T), rtol=1e-6)


def test_wald_tests_use_the_rank_that_the_covariance_has():
    data = PANEL.assign(region=PANEL.id % 5)
    expected = event_study(data, cluster=[data.region])
    lead = (data.year < data.cohort).to_numpy() @ expected.member > 0
    tau, cov = expected.tau[lead], expected.cov[np.ix_(lead, lead)]
    with pytest.warns(ap.AtePctWarning, match="too few clusters or rows carry its 12 restrictions"):
        found = fit(staggered(), data, cluster="region").pretrend_test("wald")
    assert_allclose(found.iloc[:2], [tau @ np.linalg.pinv(cov, 1e-9) @ tau, 4], rtol=1e-6)


@pytest.mark.parametrize(
    ("message", "call"),
    [
        ("between 0 and 1", lambda result: result.tidy(95)),
        ("between 0 and 1", lambda result: result.confint("5%")),
        ("Did you mean 'rho_b'", lambda result: result.test("rhob")),
        ("above -1", lambda result: result.test("rho_a", -5)),
        ("finite number", lambda result: result.test("rho_b", "0")),
        ("no leads", lambda result: result.pretrend_test()),
        ("One cell", lambda result: result.heterogeneity_test()),
        ("no keys", lambda result: result.aggregate("site")),
    ],
)
def test_refusals(message, call):
    with pytest.raises(ap.AtePctError, match=message):
        call(fit("lny ~ effect(trained)", DATA))


def snapshot(result):
    tables = [result.tidy(), result.vcov(), result.cells, result.regression, result.sample]
    return [*map(str, tables), str(result.r), str(result), str(result.aggregate("site"))]


def test_nothing_handed_in_or_out_can_change_a_result():
    data = DATA.astype({"age": float})
    result = fit(BY_SITE, data, cluster="firm")
    before = snapshot(result)
    for name in ("notes", "nobs", "cells", "other"):
        with pytest.raises(AttributeError):
            setattr(result, name, None)
    for table in (result.coef(), result.se(), result.vcov(), result.regression, data):
        table.iloc[:] = table.iloc[::-1].to_numpy()
        table.index.name = "changed"
    cells = result.cells
    cells.loc[:, "tau"] = 0.0
    for array in (result.sample, *result.r.values()):
        if isinstance(array, np.ndarray):
            array[:] = 0
    result.dropped["changed"] = 1
    assert isinstance(result.notes, tuple)
    assert snapshot(result) == before


def test_pickling_needs_nothing_of_the_callers():
    def squared(values):
        return values**2

    result = ap.fit(BY_SITE + " + squared(age) + np.log(age)", DATA, cluster="firm")
    assert snapshot(pickle.loads(pickle.dumps(result))) == snapshot(result)
    by_site = result.aggregate("site")
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(by_site)).tidy(), by_site.tidy())
