"""Large samples whose fixed effects fit far more noise in some rows than in others."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from ate_pct.arrays import Factor
from ate_pct.distributed import limits
from ate_pct.regression import Absorbed, sparse
from ate_pct.regression.effects import RoughFit
from ate_pct.regression.leverage import moments, ways
from tests.brute_force import dummies
from tests.inference.support import dense_fit, fit


@pytest.fixture
def large(monkeypatch):
    """Fits as if the rows were too many for exact leverages, though not their means."""

    def fitted(data, formula, on_dask=False, **options):
        with monkeypatch.context() as patch:
            patch.setattr(ways, "expected_seconds", lambda rows: 0 if rows.are_means else 100)
            patch.setattr(moments, "LARGE_EFFECT", 100)
            patch.setattr(sparse, "BLOCK_ROWS", 1_000)
            patch.setattr(limits, "MAX_LEVELS", 300)
            return fit(dd.from_pandas(data, 2) if on_dask else data, formula, **options)

    return fitted


@pytest.fixture
def exact(monkeypatch):
    def errors(data, formula, **options):
        with monkeypatch.context() as patch:
            patch.setattr(ways, "expected_seconds", lambda _: 0)
            return fit(data, formula, **options).regression["Std. Error"]

    return errors


def families(rows=2_400):
    """Half of the people are twins, and only twins are treated. The others live in big families."""
    random = np.random.default_rng(0)
    place = random.permutation(rows)
    is_twin, (x, y, size) = place < rows // 2, random.normal(size=(3, rows))
    data = pd.DataFrame({"family": np.where(is_twin, place // 2, rows + place // 100), "x": x})
    data["street"], data["id"] = place // 6, random.integers(250, size=rows)
    data["id"] = data.id.where(place >= 100, data.family)  # some twins stay together
    data["coin"], data["w"] = random.integers(2, size=rows), np.exp(size)
    data["d"], data["copies"] = data.coin * is_twin, np.ceil(data.w).astype(int)
    return data.assign(y=y, count=random.poisson(np.exp(1 + 0.7 * x)), took=data.coin * (x > -1))


FAMILIES = families()
ROWS = {"cluster": None, "vcov": "HC1", "inference": "small-sample"}


@pytest.mark.parametrize("on_dask", [False, True])
@pytest.mark.parametrize("clustered", [False, True])
@pytest.mark.parametrize(
    ("treatment", "effect", "weights"), [("d", "family", None), ("coin", "street", "w")]
)
def test_one_effect_matches_dense_cr2(
    large, monkeypatch, treatment, effect, weights, clustered, on_dask
):
    monkeypatch.setattr(moments, "_MOST_ENTRIES", 0)
    data = FAMILIES
    others, cluster = [data[["x"]], dummies(data[effect])], data.id if clustered else None
    dense = dense_fit(data.y, data[[treatment]].to_numpy(), others, cluster, weights and data.w)
    formula, options = f"y ~ effect({treatment}) + x | {effect}", {} if clustered else ROWS
    found = large(data, formula, on_dask, weights=weights, **options)
    assert_allclose(found.cells.se, np.sqrt(np.diag(dense.cov())), rtol=0.005)


@pytest.mark.parametrize("engine", ["sparse", "pyfixest"])
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ effect(coin) + x | street + id", {"weights": "w"}),
        ("y ~ effect(coin) + x | street", {"weights": "copies", "weights_type": "fweights"}),
        ("y ~ effect(d) | family", {"weights": "copies", "weights_type": "fweights", **ROWS}),
        ("count ~ effect(coin) + x | street", {"family": "poisson"}),
        ("y ~ effect(took, instrument=coin) | street", {"weights": "w"}),
    ],
)
def test_other_models_are_scaled_by_level_too(large, exact, formula, options, engine):
    found = large(FAMILIES, formula, engine=engine, **options).regression["Std. Error"]
    assert_allclose(found, exact(FAMILIES, formula, **options), rtol=0.02)


def test_a_panel_with_one_small_effect_beside_its_units(large, exact):
    """The sparse engine holds that effect as columns, and sums the scores by unit."""
    data = FAMILIES.assign(id=FAMILIES.index // 12, job=np.minimum(FAMILIES.index % 500, 60))
    data = data.assign(d=data.coin * (data.job < 60))
    formula = "y ~ effect(d, pooled=True) + x | id + job"
    ours, theirs = (large(data, formula, engine=each).cells.se for each in ("sparse", "pyfixest"))
    assert_allclose(ours, theirs, rtol=1e-8)
    assert_allclose(ours, exact(data, formula)["d"], rtol=0.02)


def test_a_trial_whose_clusters_share_small_levels_does_not_rest_on_their_means(large, exact):
    data = FAMILIES.assign(id=FAMILIES.id % 40, d=1 * (FAMILIES.id % 40 < 20))
    formula = "y ~ effect(d) + x | street"
    assert_allclose(large(data, formula).regression["Std. Error"], exact(data, formula), rtol=0.01)


def jobs(workers=2_000, firms=200):
    """Five years each. A union covers a job, so only the one in 14 who move identify its effect."""
    random, (worker, year) = np.random.default_rng(0), np.divmod(np.arange(5 * workers), 5)
    job = np.cumsum((year == 0) | (random.random(len(year)) < 0.07)) - 1
    firm, union = (random.integers(n, size=job[-1] + 1)[job] for n in (firms, 2))
    x, y = random.normal(size=(2, len(job)))
    columns = {"id": worker, "firm": firm, "union": union, "x": x, "y": y, "state": worker % 16}
    return pd.DataFrame({**columns, "coin": random.integers(2, size=len(job))})


JOBS = jobs()


@pytest.mark.parametrize("cluster", ["id", "firm", None])
@pytest.mark.parametrize("treatment", ["union", "coin"])
def test_movers_lose_their_noise_to_the_firms_and_stayers_do_not(large, exact, treatment, cluster):
    formula = f"y ~ effect({treatment}) + x | id + firm"
    options = {"cluster": cluster} if cluster else ROWS
    found, expected = large(JOBS, formula, **options), exact(JOBS, formula, **options)
    assert_allclose(found.regression["Std. Error"], expected, rtol=0.03)
    if treatment == "union" and cluster:  # which Stata's factor is far from making up for
        assert (
            fit(JOBS, formula, inference="asymptotic", **options).cells.se.item()
            < 0.93 * expected["union"]
        )


@pytest.mark.parametrize("markets", [16, 50])
def test_moves_within_a_cluster_cost_it_nothing(large, exact, markets):
    data = JOBS.assign(market=np.where(JOBS.index % 197 == 0, JOBS.firm, JOBS.id) % markets)
    data["firm"] = 100 * data.market + data.firm % (200 // markets)
    formula = "y ~ effect(union) + x | id + firm"
    found = large(data, formula, cluster="market").regression["Std. Error"]
    assert_allclose(found, exact(data, formula, cluster="market"), rtol=0.02)


def test_dask_gives_no_interval_where_it_cannot_measure_that(large):
    found = large(JOBS, "y ~ effect(union) + x | id + firm", on_dask=True)
    assert found.confint().isna().all(axis=None)
    assert "Fit in memory" in found.summary()


@pytest.mark.parametrize("seed", range(4))
def test_a_rough_fit_explains_what_least_squares_does(seed):
    random = np.random.default_rng(seed)
    data = jobs(300, 40).assign(w=np.exp(seed * 0.3 * random.normal(size=1_500)))
    names = ["id", "firm", "coin"][: 1 + seed]
    columns = np.hstack([dummies(data[name]) for name in names]) * np.sqrt(data[["w"]].to_numpy())
    fitted = columns @ np.linalg.lstsq(columns, data.y * np.sqrt(data.w), rcond=None)[0]
    effects = [Absorbed(Factor.of(data[name].to_numpy())) for name in names]
    found = RoughFit(effects, data.w.to_numpy()).explained(data.y.to_numpy())
    assert_allclose(found, fitted @ fitted, rtol=1e-4)
