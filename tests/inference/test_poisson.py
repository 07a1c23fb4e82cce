"""Poisson's bias correction, its all-zero units, and exposure=."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import ate_pct as ap
from tests.brute_force import derivative, dummies, estimands
from tests.inference.support import assert_pvalues_agree_with_intervals, dense_fit, fit, panel


def poisson(data, formula, **options):
    return fit(data, formula, family="poisson", **options)


def strata(treated):
    random, row = np.random.default_rng(0), np.arange(200)
    data = pd.DataFrame({"g": row // 40, "d": 1 * (row % 40 < treated), "id": row // 2})
    mean = np.exp(1 + 0.1 * data.g * data.d) * random.gamma(2, 0.5, 200)
    return data.assign(y=random.poisson(mean), people=random.uniform(1, 9, 200))


@pytest.mark.parametrize("formula", ["y ~ effect(d, by=g)", "y ~ effect(d, by=g) | g"])
@pytest.mark.parametrize("cluster", [None, "id"])
@pytest.mark.parametrize("treated", [8, 32])
def test_in_strata_only_the_controls_noise_biases_a_ratio_of_means(treated, cluster, formula):
    data = strata(treated)
    independent = data if cluster is None else data.groupby("id").mean()
    arms = independent.groupby(["d", "g"]).y
    means, of_logs = arms.mean(), (arms.sem() / arms.mean()) ** 2
    result = poisson(data, formula, cluster=cluster)
    assert_allclose(result.cells.se**2, of_logs[0] + of_logs[1], rtol=1e-6)
    expected = (means[1] / means[0] * np.exp(-of_logs[0])).mean() - 1
    assert_allclose(result.bias_corrected().coef(), expected, rtol=1e-6)
    assert_pvalues_agree_with_intervals(result)


def working_model(data, cells, others):
    """The last weighted regression of statsmodels' iteration."""
    design = np.column_stack([cells, *others])
    glm = sm.GLM(data.y.to_numpy(), design, sm.families.Poisson()).fit(tol=1e-12)
    working = np.log(glm.mu) + data.y / glm.mu - 1
    return dense_fit(working, cells, others, data.id, glm.mu), design, glm.mu


def test_with_a_control_the_bias_is_a_regression_of_the_rows_variances():
    data = strata(12)
    cells = dummies(data.g.where(data.d == 1))
    dense, design, means = working_model(data, cells, [dummies(data.g), data.people])
    everything = np.linalg.pinv(design * np.sqrt(means)[:, None])
    cov = dense.cov(everything.T)
    bias = -everything @ (np.sqrt(means) * ((design @ cov) * design).sum(axis=1)) / 2
    expected = np.exp(dense.c.T @ dense.y - (bias + np.diag(cov) / 2)[:5]).mean() - 1
    result = poisson(data, "y ~ effect(d, by=g) + people")
    assert_allclose(result.bias_corrected().coef(), expected, rtol=1e-6)


@pytest.mark.parametrize("inference", ["small-sample", "asymptotic"])
@pytest.mark.parametrize("units_per_cluster", [1, 2])
def test_all_zero_units_leave_the_regression_and_stay_in_the_shares(inference, units_per_cluster):
    data = panel({2: 20, 3: 12}, 12, periods=4).assign(unit=lambda d: d.id)
    data["id"] //= units_per_cluster
    mean = 6 * np.exp(data.y + 0.5 * data.d * (data.cohort == 2))
    zero = data.unit.isin([0, 1, 2, 5, 7, 9, 21, 40])
    data["y"] = np.random.default_rng(0).poisson(mean) * ~zero
    member, kept = dummies((10 * data.cohort + data.t).where(data.d == 1)), data[~zero]
    dense = working_model(kept, member[~zero], [dummies(kept.unit), dummies(kept.t)[:, 1:]])[0]
    tau, counts = dense.c.T @ dense.y, dummies(data.id).T @ member
    scores, factor = np.zeros(counts.shape), 1
    if inference == "small-sample":
        scores[kept.id.unique()] = dense.scores()
    else:
        scores = dummies(data.id)[~zero].T @ (dense.c * (dense.maker @ dense.y)[:, None])
        factor = kept.id.nunique() / (kept.id.nunique() - 1)

    def averages(at):
        return estimands(at[:3], at[3:] / at[3:].sum())

    point = np.concatenate([tau, counts.sum(axis=0)])
    moves = np.hstack([scores, counts]) @ derivative(averages, point).T
    formula = "y ~ staggered(cohort, t, control='notyet') | unit + t"
    result = poisson(data, formula, inference=inference, shares="clustered")
    assert list(result.dropped.values()) == [zero.sum()]
    assert_allclose(result.cells.share, np.array([20, 20, 12]) / 52)
    assert_allclose(result.coef(), averages(point), rtol=1e-6)
    assert_allclose(result.vcov(), factor * moves.T @ moves, rtol=1e-5)
    assert_allclose(
        result.aggregate("event").coef()[0], estimands(tau[::2], np.array([20, 12]) / 32), rtol=1e-6
    )


def test_exposure_is_an_offset_in_levels():
    data = strata(12)
    totals = data.groupby("d")[["y", "people"]].sum()
    rates = totals.y / totals.people
    result = poisson(data, "y ~ effect(d)", exposure="people")
    assert_allclose(result.coef()["rho_b"], rates[1] / rates[0] - 1)
    logged = poisson(data.assign(o=np.log(data.people)), "y ~ effect(d)", offset="o")
    assert_allclose(result.tidy(), logged.tidy())
    missing = data.assign(people=data.people.mask(data.index < 3))
    assert poisson(missing, "y ~ effect(d)", exposure="people").dropped == {"missing people": 3}


@pytest.mark.parametrize(
    ("message", "people", "options"),
    [
        ("people", 0, {"family": "poisson"}),
        ("people", -1, {"family": "poisson"}),
        ("Give one of them", 1, {"family": "poisson", "offset": "g"}),
        ("goes with family", 1, {}),
    ],
)
def test_an_exposure_that_has_no_log_or_no_use_is_refused(message, people, options):
    data = strata(12)
    data.loc[0, "people"] = people
    with pytest.raises(ap.AtePctError, match=message):
        fit(data, "y ~ effect(d)", exposure="people", **options)
