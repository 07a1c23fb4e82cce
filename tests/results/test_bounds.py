"""The bounds against optimal transport and closed forms."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import ate_pct as ap
from ate_pct.arrays import Factor
from ate_pct.bounds.coupling import Coupling
from tests.results.lognormal import arms, lognormal_effect

pytestmark = pytest.mark.filterwarnings("ignore::ate_pct.AtePctWarning")


def trial(rows, seed=0):
    """Within each g, lognormal arms with tau = 0.2 + 0.3 g, s1 = 0.5 and s0 = 0.3."""
    random = np.random.default_rng(seed)
    g = np.arange(rows) % 2
    d = 1 * (np.arange(rows) // 2 % 5 < 2 + g)
    lny = g + random.normal(d * (0.2 + 0.3 * g), 0.3 + 0.2 * d)
    return pd.DataFrame({"lny": lny, "d": d, "g": g, "w": 1.0, "x": random.uniform(-1, 1, rows)})


def transported(data):
    """The least and greatest mean of Y1 / Y0 - 1 over all couplings, by linear programming."""
    one, zero = data[data.d == 1], data[data.d == 0]
    effect = np.expm1(np.subtract.outer(one.lny.to_numpy(), zero.lny.to_numpy())).ravel()
    n, m = len(one), len(zero)
    margins = np.vstack([np.kron(np.eye(n), np.ones(m)), np.kron(np.ones(n), np.eye(m))])
    masses = np.concatenate([one.w / one.w.sum(), zero.w / zero.w.sum()])
    return np.array(
        [s * optimize.linprog(s * effect, A_eq=margins, b_eq=masses).fun for s in (1, -1)]
    )


@pytest.mark.parametrize("seed", range(5))
def test_equal_arms_of_any_shape_give_the_optimal_assignment(seed):
    random = np.random.default_rng(seed)
    one, zero = random.pareto(2, 8) + 0.1, random.uniform(0.1, 3, 8)
    data = pd.DataFrame({"y": np.concatenate([one, zero]), "d": np.repeat([1, 0], 8)})
    effect = np.divide.outer(one, zero) - 1
    expected = [effect[optimize.linear_sum_assignment(effect, top)].mean() for top in (False, True)]
    assert_allclose(ap.fit("log(y) ~ effect(d)", data).bounds().coef(), expected, rtol=1e-10)


@pytest.mark.parametrize("target", ["treated", "untreated", "all"])
def test_unequal_arms_ties_and_fractional_weights_within_strata(target):
    data = trial(50).round(1).assign(w=np.random.default_rng(1).uniform(0.1, 3, 50))
    counted = {"treated": data.d, "untreated": 1 - data.d, "all": 1}[target]
    sizes = (data.w * counted).groupby(data.g).sum()
    expected = np.average([transported(rows) for _, rows in data.groupby("g")], 0, sizes)
    result = ap.fit("lny ~ effect(d, by=g)", data, weights="w", target=target)
    assert_allclose(result.bounds().coef(), expected, rtol=1e-8)
    assert_allclose(result.bounds("unconditional").coef(), transported(data), rtol=1e-8)


def test_several_arms_keep_their_shares_among_the_treated():
    data = trial(60)
    data["arm"] = data.d * np.where(data.x > 0.2, 2, 1)
    expected = sum(
        (data.arm == arm).sum() * len(rows) * transported(rows[rows.arm.isin([0, arm])])
        for arm in (1, 2)
        for _, rows in data.groupby("g")
    ) / (data.d.sum() * len(data))
    result = ap.fit("lny ~ effect(arm, ref=0, by=g)", data, target="all")
    assert_allclose(result.bounds().coef(), expected, rtol=1e-8)


@pytest.mark.parametrize("controls", ["", " + x"])
def test_fweights_give_the_bounds_and_errors_of_the_expanded_data(controls):
    data = trial(100).round(1).assign(w=np.resize([1, 6, 3], 100))
    formula = f"lny ~ effect(d, by=g){controls}"
    weighted = ap.fit(formula, data, weights="w", weights_type="fweights").bounds(reps=199)
    expanded = ap.fit(formula, data.loc[data.index.repeat(data.w)]).bounds(reps=199)
    assert_allclose(weighted.coef(), expanded.coef(), rtol=1e-6)
    assert_allclose(weighted.se(), expanded.se(), rtol=0.25)  # each has a 5% simulation error


def test_strata_by_name_by_value_and_from_the_model_agree():
    data = trial(200)
    data.loc[3, "lny"] = np.nan  # supplied values must skip the dropped row
    expected = ap.fit("lny ~ effect(d, by=g)", data).bounds().coef()
    absorbed, plain = ap.fit("lny ~ effect(d) | g", data), ap.fit("lny ~ effect(d)", data)
    for found in (absorbed.bounds(), absorbed.bounds(strata="g"), plain.bounds(strata=data.g)):
        assert found.method == "strata"
        assert_allclose(found.coef(), expected, rtol=1e-10)


@pytest.mark.parametrize("spread", [0, 0.4])
def test_lognormal_strata_with_a_covariate_converge_to_r_of_one_and_minus_one(spread):
    data = trial(100_000)
    mean = data.g + data.d * (0.2 + 0.3 * data.g)
    data["x"] = np.where(data.d == 1, np.sqrt(2 * (data.x + 1)) - 1, data.x)  # confounded
    data["lny"] = mean + 0.8 * data.x + (data.lny - mean) * np.exp(spread * data.x)
    treated = data[data.d == 1]
    tau, scale = 0.2 + 0.3 * treated.g, np.exp(spread * treated.x)
    expected = [np.expm1(tau + (gap * scale) ** 2 / 2).mean() for gap in (0.2, 0.8)]
    result = ap.fit("lny ~ effect(d, by=g) + x", data)
    assert_allclose(1 + result.bounds().coef(), np.add(1, expected), rtol=0.015)
    if not spread:
        plus = result.under_normality([1, -1], per_cell=False).coef()
        assert_allclose(result.bounds(quantiles="location").coef(), plus, rtol=0.005)


def test_a_location_model_couples_each_arms_own_residuals():
    data = trial(30).assign(lny=lambda t: t.lny + t.x * (1 + t.d))
    lines = [np.polyfit(rows.x, rows.lny, 1) for _, rows in data.groupby("d")]
    zero, one = (np.polyval(line, data.x) for line in lines)
    residuals = data.assign(lny=data.lny - np.where(data.d, one, zero))
    expected = np.exp(one - zero)[data.d == 1].mean() * (1 + transported(residuals)) - 1
    found = ap.fit("lny ~ effect(d) + x", data).bounds(quantiles="location")
    assert_allclose(found.coef(), expected, rtol=1e-8)


def test_the_interpolated_integral_equals_the_direct_sum():
    random = np.random.default_rng(0)
    (first, second), (a, b) = random.normal(0, 0.6, (2, 400)), random.lognormal(0, 0.4, (2, 400))
    single = np.zeros(400, int)
    coupling = Coupling(first, second, np.full(400, 1 / 400), single, (single, single))
    expected = np.exp(np.outer(a, first) + np.outer(b, second)).mean(axis=1)
    assert_allclose(coupling.scaled_mean_exp(a, b, Factor(single, 1)), expected, rtol=1e-6)


def test_the_seed_fixes_the_interval_whatever_the_row_order():
    data = trial(120).assign(id=np.arange(120) // 4)

    def interval(rows, seed):
        result = ap.fit("lny ~ effect(d, by=g)", rows, cluster="id")
        return result.bounds(reps=49, seed=seed).confint()

    assert_allclose(interval(data.sample(frac=1, random_state=0), 1), interval(data, 1))
    assert not np.allclose(interval(data, 2), interval(data, 1))


def test_small_strata_are_warned_of():
    result = ap.fit("lny ~ effect(d)", trial(200))
    with pytest.warns(ap.AtePctWarning, match="biased inward"):
        small = result.bounds(strata=np.arange(200) // 10)
    assert any("biased inward" in note for note in small.notes)
    assert not any("biased inward" in note for note in result.bounds().notes)


@pytest.mark.parametrize(
    "formula",
    [
        "log(sales) ~ staggered(cohort, year, control='notyet') | id + year",
        "log(sales) ~ effect(on) | id + year",
        "log(sales) ~ effect(on) + ever + post",
    ],
)
def test_differences_in_differences_are_refused_however_written(formula):
    data = ap.datasets.rollout(60).query("cohort != 2013 and cohort != 2017")
    data = data.assign(ever=1 * data.cohort.notna(), post=1 * (data.year >= 2015))
    result = ap.fit(formula, data.assign(on=data.ever * data.post), cluster="id")
    with pytest.raises(ap.AtePctError, match="not its marginal distribution"):
        result.bounds()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"reps": 5}, "whole number >= 20"),
        ({"method": "strata"}, "no strata to condition on"),
        ({"method": "unconditional", "strata": "g"}, "uses no strata"),
        ({"strata": "g"}, "does not hold 'g'"),
        ({"strata": [0, 1]}, "each of the 40 rows"),
        ({"covariates": np.full(40, np.nan)}, "lacks column 1 in 40 rows"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ap.AtePctError, match=message):
        ap.fit("lny ~ effect(d)", trial(40)).bounds(**options)


def test_an_arm_in_one_cluster_has_no_interval():
    data = trial(60).assign(id=lambda t: np.where(t.d == 1, -1, t.index // 6))
    with pytest.raises(ap.AtePctError, match="lies in one cluster"):
        ap.fit("lny ~ effect(d)", data, cluster="id").bounds().confint()


def assigned(data):
    """The best and worst matching, with both arms repeated to one length."""
    one, zero = (data.lny[data.d == d].to_numpy() for d in (1, 0))
    size = np.lcm(len(one), len(zero))
    ratio = np.exp(np.repeat(one, size // len(one))[:, None] - np.repeat(zero, size // len(zero)))
    return np.array(
        [ratio[optimize.linear_sum_assignment(ratio, top)].mean() - 1 for top in (False, True)]
    )


@pytest.mark.parametrize("sizes", [(9, 9), (20, 20), (6, 10)])
@pytest.mark.parametrize("digits", [9, 1])
def test_bounds_are_the_optimal_assignments(sizes, digits):
    data = arms(*sizes).round(digits)
    assert_allclose(ap.fit("lny ~ effect(d)", data).bounds().coef(), assigned(data), rtol=1e-10)


def test_bounds_with_weights_and_strata():
    data = pd.concat([arms(6, 4, 1).assign(g="a"), arms(4, 8, 2).assign(g="b")], ignore_index=True)
    data["w"] = np.resize([1, 2], len(data))
    expanded = data.loc[data.index.repeat(data.w)]
    per_stratum = [assigned(rows) for _, rows in expanded.groupby("g")]
    expected = np.average(per_stratum, axis=0, weights=expanded.groupby("g").d.sum())
    result = ap.fit("lny ~ effect(d, by=g)", data, weights="w")
    assert_allclose(result.bounds().coef(), expected, rtol=1e-10)
    assert_allclose(result.bounds("unconditional").coef(), assigned(expanded), rtol=1e-10)


@pytest.mark.parametrize("slope", [0, 0.8])
def test_lognormal_bounds_converge_to_the_extreme_correlations(slope):
    data = arms(100_000, 100_000)
    data["x"] = np.random.default_rng(1).normal(size=len(data))
    data["lny"] += slope * data.x
    result = ap.fit("lny ~ effect(d)" + " + x" * bool(slope), data)
    expected = [lognormal_effect(1), lognormal_effect(-1)]
    assert_allclose(result.bounds().coef(), expected, atol=0.012)  # four standard errors
    assert_allclose(result.under_normality([1, -1]).coef(), expected, atol=0.012)


def test_the_bootstrap_is_seeded_and_resamples_clusters():
    data = arms(40, 40).rename_axis("id").reset_index()
    copies = data.loc[data.index.repeat(9)]
    by_row, by_cluster = (ap.fit("lny ~ effect(d)", copies, cluster=c) for c in (None, "id"))
    first, again, other = (by_cluster.bounds(reps=199, seed=s).confint() for s in (1, 1, 2))
    assert first.equals(again) and not first.equals(other)
    assert_allclose(by_cluster.bounds().se() / by_row.bounds().se(), 3, rtol=0.2)


def test_bounds_refuse_a_staggered_design():
    result = ap.fit("log(sales) ~ staggered(cohort, year) | id + year", ap.datasets.rollout(60))
    with pytest.raises(ap.AtePctError, match="not identified in a staggered"):
        result.bounds()


def test_bounds_for_another_target_and_for_several_arms():
    data = pd.concat([arms(6, 4, 1).assign(g="a"), arms(4, 12, 2).assign(g="b")], ignore_index=True)
    per_stratum = [assigned(rows) for _, rows in data.groupby("g")]
    for target, sizes in (("all", [10, 16]), ("untreated", [4, 12])):
        found = ap.fit("lny ~ effect(d, by=g)", data, target=target).bounds().coef()
        assert_allclose(found, np.average(per_stratum, axis=0, weights=sizes), rtol=1e-10)
    data["arm"] = data.g.where(data.d == 1, "none")
    per_arm = [assigned(data[data.arm.isin([arm, "none"])]) for arm in "ab"]
    found = ap.fit("lny ~ effect(arm, ref='none')", data).bounds().coef()
    assert_allclose(found, np.average(per_arm, axis=0, weights=[6, 4]), rtol=1e-10)


def test_fweights_equal_the_expanded_data():
    data = arms(30, 20).assign(w=np.resize([1, 3, 2], 50))
    weighted = ap.fit("lny ~ effect(d)", data, weights="w", weights_type="fweights")
    expanded = ap.fit("lny ~ effect(d)", data.loc[data.index.repeat(data.w)])
    assert_allclose(weighted.bounds().coef(), expanded.bounds().coef())
    assert_allclose(weighted.under_normality(0.4).tidy(), expanded.under_normality(0.4).tidy())


def test_bounds_given_a_covariate_that_moves_the_spread():
    data = arms(100_000, 100_000)
    data["x"] = np.random.default_rng(1).uniform(-1, 1, len(data))
    data["lny"] = 0.2 * data.d + (data.lny - 0.2 * data.d) * np.exp(0.4 * data.x)
    scale = np.exp(0.4 * np.linspace(-1, 1, 2001))
    expected = [np.expm1(0.2 + (gap * scale) ** 2 / 2).mean() for gap in (0.2, 0.8)]
    assert_allclose(ap.fit("lny ~ effect(d) + x", data).bounds().coef(), expected, atol=0.02)
