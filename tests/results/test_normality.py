"""rho_b^+ against the paper's gradient and covariance, written out in the variances."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

import ate_pct as ap
from ate_pct.arrays import Factor
from ate_pct.bounds.normal import NormalCells, Spreads
from ate_pct.estimands.delta import Parameters, estimate
from ate_pct.estimands.shares import multinomial_cov
from tests.results.lognormal import arms, lognormal_effect

pytestmark = pytest.mark.filterwarnings("ignore::ate_pct.AtePctWarning")

FORMULA = "lny ~ effect(d, by=g) + x"
SHARES, TAU = np.array([0.2, 0.3, 0.5]), np.array([-0.2, 0.1, 0.4])
S1, S0 = np.array([0.9, 0.7, 0.8]), np.array([0.4, 0.3, 0.5])


def trial(rows=600, seed=0, s0=S0):
    random = np.random.default_rng(seed)
    g, d, x = random.choice(3, rows, p=SHARES), random.integers(2, size=rows), random.random(rows)
    lny = g + x + random.normal(d * TAU[g], np.where(d, S1[g], s0[g]))
    return pd.DataFrame({"lny": lny, "d": d, "g": np.array(list("abc"))[g], "x": x})


def indicators(column):
    return pd.get_dummies(column, dtype=float).to_numpy()


class Appendix:
    """`cells` and `controls` are dummies, and `pairing` is cells x control groups."""

    def __init__(self, outcome, cells, others, controls, pairing):
        fit = sm.OLS(np.asarray(outcome), np.column_stack([cells, others])).fit(cov_type="HC1")
        n, m, g = cells.sum(axis=0), controls.sum(axis=0), cells.shape[1]
        v1, v0, w = fit.resid**2 @ cells / n, fit.resid**2 @ controls / m, n / n.sum()
        self.w, self.tau, self.v1, self.v0, self.pairing = (
            w,
            fit.params[:g],
            v1,
            pairing @ v0,
            pairing,
        )
        self.cov = block_diag(
            (np.diag(w) - np.outer(w, w)) / n.sum(),
            fit.cov_params()[:g, :g],
            np.diag(2 * v1**2 / n),
            np.diag(2 * v0**2 / m),
        )

    def at(self, r):
        s1, s0 = np.sqrt(self.v1), np.sqrt(self.v0)
        return self.delta(self.v1 + self.v0 - 2 * r * s1 * s0, 1 - r * s0 / s1, 1 - r * s1 / s0)

    def delta(self, variance, by_v1, by_v0):
        """The estimate and its standard error, given the effect's variance and its derivatives."""
        ratio = np.exp(self.tau + variance / 2)
        part = self.w * ratio
        gradient = np.concatenate([ratio, part, by_v1 * part / 2, by_v0 * part / 2 @ self.pairing])
        return [part.sum() - 1, np.sqrt(gradient @ self.cov @ gradient)]


def appendix(data, control="paired"):
    groups, d = indicators(data.g), data[["d"]].to_numpy()
    pairing = np.eye(3) if control == "paired" else np.ones((3, 1))
    others = np.column_stack([groups, data.x])
    return Appendix(data.lny, groups * d, others, groups * (1 - d) @ pairing, pairing)


def numbers(found):
    return np.column_stack([found.coef(), found.se()]).squeeze()


@pytest.mark.parametrize("control", ["paired", "pooled"])
def test_a_grid_follows_the_paper_at_each_correlation(control):
    data, grid = trial(), [-1, -0.3, 0, 0.6, 1]
    found = ap.fit(FORMULA, data, inference="asymptotic").under_normality(grid, control=control)
    assert list(found.coef().index) == grid
    assert_allclose(numbers(found), [appendix(data, control).at(r) for r in grid], rtol=1e-8)
    assert any("independent normal rows" in note for note in found.notes)


def test_cells_of_a_cohort_share_the_variance_of_its_past():
    data = ap.datasets.rollout(60)
    on = (data.year >= data.cohort).to_numpy()
    cells = indicators((data.cohort * 10_000 + data.year).where(on))
    cohorts = indicators(data.cohort)
    others = np.column_stack([indicators(data.id), indicators(data.year)[:, 1:], data.x])
    pairing = 1.0 * (cells.T @ cohorts > 0)
    expected = Appendix(np.log(data.sales), cells, others, cohorts * ~on[:, None], pairing)
    formula = "log(sales) ~ staggered(cohort, year, control='notyet') + x | id + year"
    found = ap.fit(formula, data, vcov="HC1").under_normality(0.3, control="pre")
    assert_allclose(numbers(found), expected.at(0.3), rtol=1e-7)


@pytest.mark.parametrize(
    "r",
    [
        [0.9, -0.2, 0.4],
        {"c": 0.4, "a": 0.9, "b": -0.2},
        pd.Series({"b": -0.2, "c": 0.4, "a": 0.9}),
    ],
)
def test_a_correlation_per_cell(r):
    data, ordered = trial(), np.array([0.9, -0.2, 0.4])
    found = ap.fit(FORMULA, data, inference="asymptotic").under_normality(r)
    assert_allclose(numbers(found), appendix(data).at(ordered), rtol=1e-8)
    assert_allclose(found.cells.r, ordered)


def test_a_list_as_long_as_the_cells_is_noted_and_can_be_a_grid():
    data, r = trial(), [0, 0.5, 1]
    result = ap.fit(FORMULA, data, inference="asymptotic")
    assert any("per_cell=False" in note for note in result.under_normality(r).notes)
    grid = result.under_normality(r, per_cell=False)
    assert_allclose(numbers(grid), [appendix(data).at(each) for each in r], rtol=1e-8)
    assert_allclose(numbers(result.under_normality("rank")), appendix(data).at(1), rtol=1e-8)


def test_independence_counts_the_error_of_its_own_correlation():
    data = trial()
    found, paper = (
        ap.fit(FORMULA, data, inference="asymptotic").under_normality("independent"),
        appendix(data),
    )
    assert_allclose(numbers(found), paper.delta(paper.v1 - paper.v0, 1, -1), rtol=1e-8)
    assert not any("above 1" in note for note in found.notes)


def test_impossible_independence_names_the_cell_and_uses_one_there():
    data = trial(s0=np.array([0.4, 1.4, 0.5]))
    with pytest.warns(ap.AtePctWarning, match=r"above 1 for d:g=b \([\d.]+\):"):
        found = ap.fit(FORMULA, data, inference="asymptotic").under_normality("independent")
    paper = appendix(data)
    r = np.minimum(np.sqrt(paper.v0 / paper.v1), 1)
    assert_allclose(found.coef(), paper.at(r)[0], rtol=1e-8)
    assert any("above 1" in note for note in found.notes)


def test_the_scale_of_aweights_changes_nothing():
    data = trial().assign(w=lambda t: 0.5 + t.x, big=lambda t: 1000 * t.w)
    small, big = (ap.fit(FORMULA, data, weights=w).under_normality(0.2) for w in ("w", "big"))
    assert_allclose(numbers(small), numbers(big), rtol=1e-8)


def sampled_cells(random, rows=3000):
    """Differences in means, on plain arrays so that thousands of draws are quick."""
    group = Factor(random.choice(3, rows, p=SHARES), 3)
    sizes, means, spreads = group.totals(), [], []
    for mean, sd in ((TAU, S1), (np.zeros(3), S0)):
        lny = mean[group.codes] + sd[group.codes] * random.standard_normal(rows)
        means.append(group.totals(lny) / sizes)
        spreads.append(Spreads.of(group, lny - means[-1][group.codes], np.ones(rows), False))
    tau_cov = np.diag(sum(each.sd**2 for each in spreads) / sizes)
    parameters = Parameters(means[0] - means[1], tau_cov, sizes / rows, multinomial_cov(sizes))
    return NormalCells(parameters, *spreads, np.arange(3))


def test_intervals_cover_with_sampled_shares():
    random = np.random.default_rng(0)
    draws = [sampled_cells(random) for _ in range(2000)]
    for found, variance in (
        ([cells.at(np.full(3, -1)) for cells in draws], (S1 + S0) ** 2),
        ([cells.independent() for cells in draws], S1**2 - S0**2),
    ):
        values, variances = np.transpose([(v[2], cov[2, 2]) for v, cov in map(estimate, found)])
        z = (values - SHARES @ np.expm1(TAU + variance / 2)) / np.sqrt(variances)
        assert np.mean(np.abs(z) < 1.96) == pytest.approx(0.95, abs=0.015)  # three SEs


@pytest.mark.parametrize(
    ("r", "options", "message"),
    [
        (1.1, {}, "no correlation"),
        (np.nan, {}, "no correlation"),
        ([], {}, "r is a number"),
        ("ranks", {}, "rank"),
        ({"a": 0, "b": 0}, {}, "are not the cells"),
        ([0, 1], {"per_cell": True}, "2 values for 3 cells"),
        (0, {"control": "pre"}, "needs staggered"),
    ],
)
def test_bad_options(r, options, message):
    with pytest.raises(ap.AtePctError, match=message):
        ap.fit(FORMULA, trial()).under_normality(r, **options)


@pytest.mark.parametrize("control", ["paired", "pooled"])
def test_rho_b_plus_and_its_error_follow_the_appendix(control):
    data = pd.concat([arms(50, 40, 1).assign(g=0), arms(30, 60, 2).assign(g=1)], ignore_index=True)
    result = ap.fit("lny ~ effect(d, by=g)", data, inference="asymptotic")
    squares = (data.lny - data.groupby(["d", "g"]).lny.transform("mean")) ** 2
    v0, v1 = squares.groupby([data.d, data.g]).mean().to_numpy().reshape(2, 2)
    v0 = v0 if control == "paired" else np.full(2, squares[data.d == 0].mean())
    r, w, stata = np.array([0.3, 0.7]), np.array([50, 30]) / 80, result.r
    ratio = np.exp(result.cells.tau.to_numpy() + (v1 + v0 - 2 * r * np.sqrt(v1 * v0)) / 2)
    by_v1, by_v0 = (w * ratio * (1 - r * np.sqrt(b / a)) / 2 for a, b in ((v1, v0), (v0, v1)))
    variance = ratio @ stata["Sigma_w"] @ ratio + (w * ratio) @ stata["Sigma_tau"] @ (w * ratio)
    variance += by_v1**2 @ (2 * v1**2 / [50, 30])
    paired, pooled = by_v0**2 @ (2 * v0**2 / [40, 60]), by_v0.sum() ** 2 * 2 * v0[0] ** 2 / 100
    variance += paired if control == "paired" else pooled
    found = result.under_normality({0: 0.3, 1: 0.7}, control=control)
    assert_allclose([*found.coef(), *found.se()], [w @ ratio - 1, variance**0.5], rtol=1e-10)


def test_a_cohort_takes_its_control_variance_from_its_own_past():
    data = ap.datasets.rollout(80).assign(lny=lambda d: np.log(d.sales))
    result = ap.fit("lny ~ staggered(cohort, year) | id + year", data, cluster="id")
    # In the saturated model each cohort has its own unit and period effects.
    by_cohort = {
        c: rows.pivot(index="id", columns="year", values="lny")
        for c, rows in data.groupby("cohort")
    }
    for cohort, cells in result.under_normality("rank").cells.groupby("cohort"):
        within = by_cohort[cohort] - by_cohort[cohort].mean()
        past = within.sub(within.mean(axis=1), axis=0).loc[:, : cohort - 1].to_numpy()
        assert_allclose(cells.s0, np.sqrt((past**2).mean()), rtol=1e-8)


def test_independence_and_its_warning():
    data = arms(200, 200)
    one, zero = (data.lny[data.d == d] for d in (1, 0))
    expected = np.expm1(one.mean() - zero.mean() + (one.var(ddof=0) - zero.var(ddof=0)) / 2)
    assert_allclose(ap.fit("lny ~ effect(d)", data).under_normality("independent").coef(), expected)
    with pytest.warns(ap.AtePctWarning, match="above 1"):
        ap.fit("lny ~ effect(d, ref=1)", data).under_normality("independent")


def test_rho_b_plus_covers():
    fits = (ap.fit("lny ~ effect(d)", arms(300, 300, seed)) for seed in range(300))
    low, high = np.vstack([fit.under_normality(0.2).confint() for fit in fits]).T
    truth = lognormal_effect(0.2)
    assert np.mean((low < truth) & (truth < high)) == pytest.approx(0.95, abs=0.038)  # three SEs
