"""The default inference against clubSandwich, Welch's test and the hat matrix written out."""

import json
import pickle

import numpy as np
import pandas as pd
import pyfixest as pf
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

import ate_pct as ap
from ate_pct.regression.leverage import SmallSample
from tests.brute_force import dummies
from tests.inference.support import EVENT_STUDY, asymptotic, fit, panel, said
from tests.regression.dense_small_sample import Dense

THIN = panel({2: 1, 3: 6, 4: 2}, 12)
THIN["y"] += 0.3 * THIN.d * np.sin(THIN.cohort.fillna(0) + THIN.t)
THIN["w"] = 1.0 + THIN.id % 3


@pytest.mark.parametrize("engine", ["pyfixest", "sparse"])
@pytest.mark.parametrize("case", range(6))
def test_errors_and_degrees_of_freedom_are_clubsandwichs(shared, case, engine, monkeypatch):
    """clubSandwich 0.5.8 and sandwich 3.0.2."""
    oracle = json.loads((shared / "reference" / "clubsandwich.json").read_text())["oracles"][case]
    data = ap.read(shared / "data" / oracle["file"])
    data = data.query(oracle["pandas_query"]) if oracle["pandas_query"] else data
    options = {"cluster": None, **oracle["options"], "engine": engine}
    cr2, cr3 = oracle["clubSandwich"]["CR2"], oracle["clubSandwich"]["CR3"]
    if "weights" in options:
        # clubSandwich's df are for variances inverse to the weights. Ours may only be fewer.
        assert fit(data, oracle["formula"], **options).tidy().df["taubar"] < cr2["df"]
        alike = property(lambda self: np.ones(self.hat.cluster.levels))
        monkeypatch.setattr(SmallSample, "_heaviness", alike)
    result = fit(data, oracle["formula"], **options)
    found = result.tidy().loc["taubar", ["Estimate", "Std. Error", "df"]]
    assert_allclose(found, [oracle["taubar"], cr2["se"], cr2["df"]], rtol=1e-7)
    assert_allclose(result.cells.se, cr2["cell_se"], rtol=1e-7)

    kind, n, g = "CRV" if options["cluster"] else "HC", oracle["nobs"], oracle["clusters"]
    two, three = (fit(data, oracle["formula"], vcov=f"{kind}{k}", **options) for k in (2, 3))
    factor = (n - 1) / (n - three.n_parameters) * g / (g - 1) if options["cluster"] else 1
    assert_allclose(two.se()["taubar"], cr2["se"], rtol=1e-7)
    # With trends, R's figure is 1.3e-6 off this one, from the hat matrix written out.
    expected = 0.08132388892793709 if oracle["name"] == "castle_trends" else cr3["se"]
    assert_allclose(three.se()["taubar"], expected * factor**0.5, rtol=1e-7)


def test_two_equal_arms_give_students_degrees_of_freedom_and_welchs_statistic():
    data = pd.DataFrame({"y": np.random.default_rng(0).normal(size=14), "d": np.arange(14) % 2})
    expected = stats.ttest_ind(data.y[data.d == 1], data.y[data.d == 0])
    tidy = fit(data, "y ~ effect(d)", cluster=None).tidy()
    assert_allclose(tidy["df"], 12)
    assert_allclose(tidy[["t value", "Pr(>|t|)"]], [expected[:2]] * 3)
    ends = np.array(expected.confidence_interval())
    assert_allclose(tidy[["2.5%", "97.5%"]], [ends, np.expm1(ends), np.expm1(ends)])


def written_out(data, weights):
    estimated = data.cohort.notna() & (data.t != data.cohort - 1)
    member = dummies((100 * data.cohort + data.t).where(estimated))
    design = np.hstack([member, dummies(data.id), dummies(data.t)])
    arrays = (weights, data.id.to_numpy(), data.t.to_numpy())
    dense = Dense(data.y.to_numpy(), design, slice(member.shape[1]), *arrays)
    before = (data.t < data.cohort).to_numpy()
    dense.scale_by_own_past(before, member @ dense.c.T @ dense.y, np.ones((len(data), 1)))
    return dense, member


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("shares", ["fixed", "iid", "clustered"])
def test_the_interval_for_rho_b_overall_and_at_one_event_time(shares, weighted):
    weights = THIN.w.to_numpy() if weighted else np.ones(len(THIN))
    result = fit(THIN, shares=shares, weights="w" if weighted else None)
    dense, member = written_out(THIN, weights)
    tau, cov, residuals = dense.c.T @ dense.y, dense.cov(), dense.maker @ dense.y
    at_one = result.aggregate("event").tidy().loc[1]
    for found, rows in ((result.tidy(), THIN.d == 1), (at_one, THIN.t - THIN.cohort == 1)):
        counts = member * (weights * rows.to_numpy())[:, None]
        w = counts.sum(axis=0) / counts.sum()
        ratio = w @ np.exp(tau)
        p = w * np.exp(tau) / ratio
        variance = p @ cov @ p
        centre = np.log(w @ np.exp(tau - np.diag(cov) / 2)) + variance / 2
        moved = counts @ (np.exp(tau) - ratio) / counts.sum() / ratio
        if shares == "iid":
            variance += moved @ moved
        for g, own in enumerate(dense.rows if shares == "clustered" else ()):
            score = 0 if dense.blind[g] else dense.c[own] @ p @ dense.a[g] @ residuals[own]
            variance += moved[own].sum() * (moved[own].sum() + 2 * score)
        ends = np.expm1(stats.t.interval(0.95, dense.df(w, p), centre, variance**0.5))
        expected = [ratio - 1, ratio * variance**0.5, *ends, dense.df(w, p)]
        assert_allclose(
            found.loc["rho_b", ["Estimate", "Std. Error", "2.5%", "97.5%", "df"]], expected
        )
    cells = result.cells
    assert_allclose(cells.se, np.sqrt(np.diag(cov)))
    assert_allclose(cells.df, list(map(dense.df, np.eye(len(tau)))))
    assert_allclose(result.regression[["Std. Error", "df"]], cells[["se", "df"]])


def test_estimates_do_not_change_and_p_values_agree_with_intervals():
    result = fit(THIN)
    assert_allclose(result.coef(), asymptotic(THIN).coef())
    for estimand, ends in result.confint(0.1).iterrows():
        assert_allclose([result.test(estimand, end)["pvalue"] for end in ends], 0.1)
    cohorts = result.aggregate("cohort")
    for each in (result, cohorts, cohorts.bias_corrected(), result.select(event=0)):
        for row, pvalue in enumerate(each.pvalue()):
            assert np.abs(each.confint(pvalue).iloc[row]).min() < 1e-7
    assert_allclose(result.bias_corrected().confint(), result.confint().loc[["rho_b"]])


def test_a_band_lies_between_the_pointwise_and_bonferronis_intervals():
    events = fit(THIN).aggregate("event")
    band = events.confint(joint=True).to_numpy()
    for alpha, sign in ((0.05, 1), (0.05 / len(events.labels), -1)):
        assert (sign * (band - events.confint(alpha).to_numpy()) * [-1, 1] > 0).all()


def test_a_result_that_borrowed_names_the_clusters():
    result, warnings = said(ap.fit, EVENT_STUDY, THIN, cluster="id")
    assert warnings == []
    assert "the variance of id=0, from other" in " ".join(str(result).split())
    assert "id 0 is borrowed" in " ".join(str(ap.table(result)).split())
    assert "borrowed" not in str(fit(THIN[THIN.id > 0])).lower()
    assert pickle.loads(pickle.dumps(result)).cells.equals(result.cells)


def test_one_treated_unit_borrows_by_the_absorbed_period():
    """One unit's change less the mean of 12 others has the error of a prediction.

    One period before treatment shows nothing of the unit's own noise, so nothing is scaled.
    """
    data = panel({1: 1}, 12)
    change = data.groupby(["id", data.t >= 1]).y.mean().unstack().diff(axis=1)[True]
    found = fit(data, "y ~ effect(d) | id + t").tidy().loc["taubar"]
    assert_allclose(found["Std. Error"], change[1:].std() * np.sqrt(1 + 1 / 12))


def test_one_cluster_cohorts_are_covered():
    fits = (fit(panel({2: 1, 4: 1}, 10, 5, seed), shares="fixed") for seed in range(150))
    ends = np.vstack([each.aggregate("cohort").confint().to_numpy()[2::3] for each in fits])
    covered = np.mean((ends[:, 0] < np.expm1(0.2)) & (np.expm1(0.2) < ends[:, 1]))
    assert covered == pytest.approx(0.95, abs=0.04)  # three standard errors


@pytest.mark.parametrize(
    ("message", "data", "options"),
    [
        ("contradicts", THIN, {"vcov": "CRV3"}),
        ("contradicts", THIN, {"vcov": "iid", "cluster": None}),
    ],
)
def test_refusals(message, data, options):
    with pytest.raises(ap.AtePctError, match=message):
        fit(data, inference="small-sample", **options)


@pytest.mark.parametrize("vcov", ["HC2", "hc3", "robust"])
def test_unclustered_sandwiches_are_statsmodels(vcov):
    data = ap.datasets.training(200)
    expected = smf.ols("np.log(wage) ~ age + trained", data).fit(
        cov_type=vcov.upper().replace("ROBUST", "HC1")
    )
    found = ap.fit("log(wage) ~ effect(trained) + age", data, vcov=vcov).regression["Std. Error"]
    assert_allclose(found, expected.bse[["age", "trained", "Intercept"]])


def test_crv3_is_pyfixests():
    data = panel({3: 8}, 8).assign(unit=lambda d: d.id)
    expected = pf.feols("y ~ d | id + t", data, vcov={"CRV3": "unit"})
    found = ap.fit("y ~ effect(d) | id + t", data, vcov={"crv3": "unit"})
    assert_allclose(found.se()["taubar"], expected.se()["d"], rtol=1e-6)


@pytest.mark.parametrize("vcov", ["CRV2", "CRV3"])
def test_leverage_one_blinds_the_adjusted_sandwiches(vcov):
    warnings = said(ap.fit, EVENT_STUDY, THIN, vcov={vcov: "id"})[1]
    assert len(warnings) == 1 and "small-sample" in warnings[0]
