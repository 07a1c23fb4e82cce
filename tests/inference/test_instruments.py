"""Anderson-Rubin intervals and the hull for rho_b, from regressions on the instrument."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from tests.brute_force import derivative, dummies
from tests.inference.support import assert_pvalues_agree_with_intervals, dense_fit, fit, panel

COMPLIERS = "y ~ effect(d, by=g, instrument=z)"


def lottery(compliance=(0.5, 0.7), rows=300, seed=0):
    """Those who always take the treatment have higher outcomes anyway."""
    random = np.random.default_rng(seed)
    g, kind = random.integers(2, size=rows), random.random(rows)
    z = 1 * (random.random(rows) < 0.3 + 0.3 * g)
    d = 1 * (kind < 0.15 + z * np.array(compliance)[g])
    y = d * (0.1 + 0.5 * g) - kind + random.normal(0, 0.3, rows)
    others = {"id": np.arange(rows) % 30, "x": random.normal(size=rows) + z}
    return pd.DataFrame({"g": g, "z": z, "d": d, "y": y, "w": 1.0 + np.arange(rows) % 3, **others})


def on_instruments(data, outcome, cluster):
    offered = dummies(data.g.where(data.z == 1))
    return dense_fit(outcome, offered, [dummies(data.g)], cluster and data[cluster])


def pvalue(dense, contrast):
    t = contrast @ dense.c.T @ dense.y / np.sqrt(contrast @ dense.cov() @ contrast)
    return 2 * stats.t.sf(abs(t), dense.df(contrast))


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("cluster", [None, "id"])
def test_at_each_end_the_instrument_just_explains_what_the_effect_leaves(cluster, weights):
    data = lottery()
    result = fit(data, "y ~ effect(d, instrument=z) + x", cluster=cluster, weights=weights)
    ends, z = result.confint().to_numpy(), data[["z"]].to_numpy()
    assert_allclose(ends[1:], [np.expm1(ends[0])] * 2)
    for effect, expected in (
        (ends[0, 0], 0.05),
        (ends[0, 1], 0.05),
        (0, result.pvalue()["taubar"]),
    ):
        given = cluster and data[cluster], weights and data[weights]
        dense = dense_fit(data.y - effect * data.d, z, [data.x, z**0], *given)
        assert_allclose(pvalue(dense, np.ones(1)), expected)


@pytest.mark.parametrize("target", ["treated", "all"])
@pytest.mark.parametrize("cluster", [None, "id"])
def test_subgroups_are_summed_by_their_sizes(cluster, target):
    data = lottery()
    sizes = (data if target == "all" else data[data.z == 1]).groupby("g").size().to_numpy()
    result = fit(data, COMPLIERS, cluster=cluster, target=target, shares="fixed")
    by_g = result.aggregate("g").confint()
    found = [result.confint().loc["taubar"], by_g.loc[0, "taubar"], by_g.loc[1, "taubar"]]
    for ends, contrast in zip(found, [sizes, *np.eye(2)], strict=True):
        for end in ends:
            dense = on_instruments(data, data.y - end * data.d, cluster)
            assert_allclose(pvalue(dense, contrast), 0.05)


def test_one_exposed_unit_borrows_the_covariance_of_its_two_stages_too():
    """One period comes before exposure, so nothing is scaled."""
    data, random = panel({1: 1}, 15, periods=12, effect=0), np.random.default_rng(0)
    data["z"], kind = data.d, random.random(len(data))
    data["d"] = 1 * (kind < 0.1 + 0.8 * data.z)
    data["y"] += 0.5 * data.d - kind
    ends = fit(data, "y ~ effect(d, instrument=z) | id + t").confint(0.3).loc["taubar"]
    for end in ends:
        left = fit(data.assign(y=data.y - end * data.d), "y ~ effect(z) | id + t")
        assert_allclose(left.pvalue()["taubar"], 0.3)


def linearised(data, cluster, target, sampled):
    """Functions of (reduced forms, first stages, sizes), and the clusters' scores on those."""
    fits = [on_instruments(data, data[name], cluster) for name in "yd"]
    counted = dummies(data.g) * ((data.z == 1) | (target == "all")).to_numpy()[:, None]
    point = np.concatenate([*(each.c.T @ each.y for each in fits), counted.sum(axis=0)])
    counts = np.array([counted[rows].sum(axis=0) for rows in fits[0].rows])
    scores = np.hstack([*(each.scores() for each in fits), counts * sampled])

    def estimates(at):
        tau, compliers = at[:2] / at[2:4], at[2:4] * at[4:]
        shares = compliers / compliers.sum()
        return np.array([*tau, *shares, shares @ tau, np.log(shares @ np.exp(tau))])

    moves = scores @ derivative(estimates, point).T
    return estimates(point), moves.T @ moves, fits[0].df(point[4:])


@pytest.mark.parametrize("shares", ["fixed", "clustered"])
@pytest.mark.parametrize("target", ["treated", "all"])
@pytest.mark.parametrize("cluster", [None, "id"])
def test_rho_b_takes_the_hull_of_two_intervals_raised_to_rho_as(cluster, target, shares):
    data = lottery()
    values, cov, df = linearised(data, cluster, target, shares == "clustered")
    tau, w, plain = values[:2], values[2:4], values[5]
    result = fit(data, COMPLIERS, cluster=cluster, target=target, shares=shares)
    assert_allclose(result.cells[["tau", "share"]].T, [tau, w])
    assert_allclose(
        result.se()[["taubar", "rho_b"]], np.sqrt(np.diag(cov)[4:]) * [1, np.exp(plain)]
    )
    p = w * np.exp(tau - plain)
    corrected = np.log(w @ np.exp(tau - np.diag(cov)[:2] / 2)) + p @ cov[:2, :2] @ p / 2
    half = stats.t.ppf(0.975, df) * np.sqrt(cov[5, 5])
    hull = np.expm1([min(plain, corrected) - half, max(plain, corrected) + half])
    assert_allclose(result.confint().loc["rho_b"], np.maximum(hull, result.confint().loc["rho_a"]))


@pytest.mark.parametrize("compliance", [(0.5, 0.7), (0.25, 0.3), (0.1, 0.7), (0.1, 0.1)])
@pytest.mark.parametrize("seed", [1, 3])
def test_p_values_agree_with_intervals_however_weak_the_first_stages(compliance, seed):
    data = lottery(compliance, seed=seed)
    result = fit(data, COMPLIERS)
    assert_pvalues_agree_with_intervals(result)
    weakest = max(pvalue(on_instruments(data, data.d, "id"), each) for each in np.eye(2))
    for alpha in (weakest * 0.9, weakest * 1.1):
        if 1e-9 < alpha < 1:
            _, (floor, _), (low, high) = result.confint(alpha).to_numpy()
            assert np.isinf(high) == (alpha < weakest)
            assert low == floor if alpha < weakest else low >= floor


def test_an_instrument_that_moves_nobody_visibly_rules_nothing_out():
    data = lottery((0.03, 0.03), seed=1)
    assert stats.ttest_ind(data.d[data.z == 1], data.d[data.z == 0]).pvalue > 0.1
    ends = fit(data, "y ~ effect(d, instrument=z)").confint().to_numpy()
    assert ends.tolist() == [[-np.inf, np.inf], [-1, np.inf], [-1, np.inf]]


def test_a_treatment_that_is_its_own_instrument_gives_the_plain_interval():
    data = lottery().assign(z=lambda d: d.d)
    found, plain = fit(data, COMPLIERS).tidy(), fit(data, "y ~ effect(d, by=g)").tidy()
    assert_allclose(found.iloc[:2], plain.iloc[:2])
