"""Covariates, Poisson and instruments against closed forms, and what they refuse."""

import json
import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import ate_pct as ap
from ate_pct.cli import main
from tests.brute_force import derivative
from tests.inference.support import said

ADJUSTED = "lny ~ effect(d, by=g, covariates=[x])"
COUNTS = "y ~ effect(d, by=g)"
COMPLIERS = "lny ~ effect(d, by=g, instrument=z)"


def trial(rows=600, seed=0):
    random = np.random.default_rng(seed)
    g, z, x = random.integers(2, size=rows), random.integers(2, size=rows), random.normal(size=rows)
    d = 1 * (random.random(rows) < 0.1 + z * (0.5 + 0.3 * g))
    lny = 0.3 * x + d * (0.2 + 0.3 * g + 0.2 * x) + random.normal(0, 0.3, rows)
    columns = {"g": g, "z": z, "x": x + d, "d": d, "lny": lny, "y": random.poisson(np.exp(lny))}
    return pd.DataFrame({**columns, "w": random.integers(1, 4, rows), "id": np.arange(rows) // 3})


DATA = trial()


def fit(formula, data=DATA, **options):
    return said(ap.fit, formula, data, **options)[0]


def adjusted_effects(weights, target):
    """Two lines per subgroup, compared at the target's mean. Takes complex weights."""
    effects, sizes = [], []
    for g in (0, 1):
        inside = (DATA.g == g).to_numpy()
        counted = weights * inside * {"treated": DATA.d, "all": 1, "untreated": 1 - DATA.d}[target]
        x, counted = np.column_stack([np.ones(len(DATA)), DATA.x]), np.asarray(counted)
        lines = []
        for d in (1, 0):
            weighted = x.T * (weights * inside * (DATA.d == d).to_numpy())
            lines.append(np.linalg.solve(weighted @ x, weighted @ DATA.lny.to_numpy()))
        effects.append((lines[0] - lines[1]) @ (counted @ x) / counted.sum())
        sizes.append(counted.sum())
    return np.array(effects), np.array(sizes) / sum(sizes)


@pytest.mark.parametrize("target", ["treated", "all", "untreated"])
def test_covariates_give_the_mean_effect_in_the_target_and_its_sampled_error(target):
    weights = DATA.w.to_numpy(float)
    result = fit(
        ADJUSTED,
        weights="w",
        target=target,
        shares="clustered",
        cluster="id",
        inference="asymptotic",
    )
    assert_allclose(result.cells[["tau", "share"]].T, adjusted_effects(weights, target))
    steps = [weights * (DATA.id == each).to_numpy() for each in range(200)]
    moves = derivative(
        lambda w: np.atleast_1d(np.dot(*adjusted_effects(w, target))), weights, steps
    )
    # The small-sample factors lie between 1 and that of the coefficients.
    factor = 200 / 199 * 599 / (600 - result.n_parameters)
    assert 1 < result.se()["taubar"] ** 2 / (moves**2).sum() < factor


def test_poisson_without_controls_is_a_ratio_of_means():
    result, means = fit(COUNTS, family="poisson"), DATA.groupby(["d", "g"]).y.mean()
    sizes = DATA.groupby("g").d.sum()
    assert_allclose(result.cells.tau, np.log(means[1] / means[0]))
    assert_allclose(result.ratio_of_totals().coef(), sizes @ means[1] / (sizes @ means[0]) - 1)
    assert_allclose(result.select(g=1).ratio_of_totals().coef(), result.select(g=1).coef()["rho_b"])
    assert "is a lower bound" not in str(result) and "Poisson" in str(result)


@pytest.mark.parametrize("inference", ["asymptotic", "small-sample"])
def test_one_cells_ratio_of_totals_is_its_rho_b(inference):
    result = fit("y ~ effect(d) + x | g", family="poisson", cluster="id", inference=inference)
    found, expected = result.ratio_of_totals().tidy(), result.tidy().loc[["rho_b"]]
    # Only rho_b's small-sample interval allows for Poisson's bias.
    columns = list(found) if inference == "asymptotic" else ["Estimate", "Std. Error", "df"]
    assert_allclose(found[columns], expected[columns], rtol=1e-6)


def test_small_sample_poisson_errors_are_hc2_of_the_last_iteration():
    design = np.column_stack([DATA.d, DATA.x, np.ones(len(DATA))])
    glm = sm.GLM(DATA.y, design, sm.families.Poisson(), offset=np.log(DATA.w)).fit(tol=1e-12)
    working = design @ glm.params + (DATA.y - glm.mu) / glm.mu
    expected = sm.WLS(working, design, glm.mu).fit(cov_type="HC2").bse.iloc[0]
    options = {"family": "poisson", "offset": "o"}
    result = fit("y ~ effect(d) + x", DATA.assign(o=np.log(DATA.w)), **options)
    assert_allclose(result.se()["taubar"], expected, rtol=1e-6)


@pytest.mark.parametrize("target", ["treated", "all"])
def test_compliers_effects_are_wald_ratios_weighted_by_first_stages(target):
    means = DATA.groupby(["z", "g"])[["lny", "d"]].mean()
    jumps = means.loc[1] - means.loc[0]
    compliers = jumps.d * (DATA if target == "all" else DATA[DATA.z == 1]).groupby("g").size()
    result = fit(COMPLIERS, target=target)
    expected = [jumps.lny / jumps.d, compliers / compliers.sum(), jumps.d]
    assert_allclose(result.cells[["tau", "share", "first_stage"]].T, expected)
    assert_allclose(fit(COMPLIERS, DATA.assign(z=1 - DATA.z), target=target).tidy(), result.tidy())
    assert_allclose(result.aggregate("g").coef()[::3], expected[0])
    assert "among the compliers" in str(result)
    assert result.heterogeneity_test().attrs["method"] == "wald"


ALL = [(ADJUSTED, {}), (COUNTS, {"family": "poisson"}), (COMPLIERS + " + x", {})]


@pytest.mark.parametrize(("formula", "options"), ALL)
@pytest.mark.parametrize("inference", ["small-sample", "asymptotic"])
def test_fweights_equal_the_expanded_data(formula, options, inference):
    options = {**options, "shares": "clustered", "inference": inference}
    weighted = fit(formula, weights="w", weights_type="fweights", **options)
    expanded = fit(formula, DATA.loc[DATA.index.repeat(DATA.w)], **options)
    assert_allclose(weighted.tidy(), expanded.tidy(), rtol=1e-6)
    if "family" in options:
        assert_allclose(
            weighted.ratio_of_totals().tidy(), expanded.ratio_of_totals().tidy(), rtol=1e-6
        )


@pytest.mark.parametrize(("formula", "options"), ALL)
def test_a_sound_analysis_is_quiet_and_gives_the_usual_result(formula, options, tmp_path, capsys):
    result, warnings = said(ap.fit, formula, DATA, **options)
    assert warnings == [] and "rho_b" in str(ap.table([result, result.aggregate("g")]))
    assert pickle.loads(pickle.dumps(result)).regression.equals(result.regression)
    DATA.to_csv(path := tmp_path / "trial.csv", index=False)
    flags = [word for name, value in options.items() for word in (f"--{name}", value)]
    assert main(["fit", formula, str(path), "--format", "json", *flags]) == 0
    found = json.loads(capsys.readouterr().out)
    assert_allclose(found["estimates"]["rho_b"]["se"], result.se()["rho_b"])
    if "family" in options:
        assert_allclose(found["ratio_of_totals"]["se"], result.ratio_of_totals().se())
    with pytest.raises(ap.AtePctError, match="not built for Dask"):
        ap.fit(formula, dd.from_pandas(DATA, npartitions=2), **options)


def test_to_pyfixest_carries_the_covariates():
    result = fit(ADJUSTED, inference="asymptotic")
    assert_allclose(result.to_pyfixest().se()[1:3], result.cells.se, rtol=1e-6)


@pytest.mark.parametrize(
    ("message", "call"),
    [
        (
            "slope on 'x' is not identified in d:g=1",
            lambda: fit(ADJUSTED, DATA[(DATA.d * DATA.g).cumsum().le(1) | (DATA.d * DATA.g == 0)]),
        ),
        ("in levels", lambda: fit("log(y) ~ effect(d)", family="poisson")),
        ("negative", lambda: fit("lny ~ effect(d)", family="poisson")),
        ('family="poisson"', lambda: fit("log(y) ~ effect(d)")),
        ("goes with family", lambda: fit("lny ~ effect(d)", offset="x")),
        ("needs the means", lambda: fit("lny ~ effect(d)").ratio_of_totals()),
        ("not built for family", lambda: fit(COUNTS, family="poisson").bounds()),
        ("not built for instrument", lambda: fit(COMPLIERS).under_normality(1)),
        ("not built for target", lambda: fit(COMPLIERS, target="untreated")),
        ("instrument 'x' is not binary", lambda: fit("lny ~ effect(d, instrument=x)")),
        ("does not vary in d:g=0", lambda: fit(COMPLIERS, DATA.assign(z=DATA.z * DATA.g))),
        ("instruments", lambda: fit(COMPLIERS).to_pyfixest()),
        ("not built for covariates", lambda: ap.impute(ADJUSTED, DATA)),
    ],
)
def test_refusals(message, call):
    with pytest.raises(ap.AtePctError, match=message):
        call()
