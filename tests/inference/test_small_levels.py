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


def test_a_trial_whose_clusters_share_small_levels(large, exact):
    data = FAMILIES.assign(id=FAMILIES.id % 40, d=1 * (FAMILIES.id % 40 < 20))
    formula = "y ~ effect(d) + x | street"
    assert_allclose(large(data, formula).regression["Std. Error"], exact(data, formula), rtol=0.01)


def test_an_effect_that_the_means_hold_is_not_paid_for_twice(large, exact):
    """Zones straddle states, so that the means by state and zone hold them whole."""
    random, rows = np.random.default_rng(0), 12_000
    sizes = np.exp(random.normal(size=900))
    zone = random.choice(900, rows, p=sizes / sizes.sum())
    data = pd.DataFrame({"id": (zone + (random.random(rows) >= 0.85)) % 30, "zone": zone})
    data["d"], (data["x"], data["y"]) = random.integers(2, size=rows), random.normal(size=(2, rows))
    data["occupation"] = np.random.default_rng(2).integers(400, size=rows)
    formula = "y ~ effect(d) + x | zone + occupation"
    assert_allclose(large(data, formula).cells.se, exact(data, formula)["d"], rtol=0.02)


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


def test_many_cells_that_rest_on_movers_are_measured_one_by_one(large):
    data = jobs(6_000, 150).assign(g=lambda d: d.id % 8)
    formula, options = "y ~ effect(union, by=g) | id + firm", {"shares": "fixed"}
    movers = data[data.groupby("id").firm.transform("nunique") > 1]
    found, expected = large(data, formula, **options).cells, fit(movers, formula, **options).cells
    assert_allclose(found.se.mean(), expected.se.mean(), rtol=0.02)
    assert_allclose(found.df, expected.df, rtol=0.25)


def test_a_treatment_of_whole_firms_loses_noise_to_an_effect_that_all_firms_meet(large):
    random, (worker, year) = np.random.default_rng(0), np.divmod(np.arange(30_000), 2)
    job = np.cumsum((year == 0) | (worker < 400)) - 1
    firm, occupation = (random.integers(n, size=job[-1] + 1)[job] for n in (30, 120))
    data = pd.DataFrame({"id": firm, "worker": worker, "occupation": occupation, "d": firm % 2})
    data["y"] = random.normal(size=len(data))
    formula = "y ~ effect(d, pooled=True) | worker + occupation"
    # Those who stay have no part in the estimate, nor in its exact error.
    assert_allclose(large(data, formula).cells.se, fit(data[:800], formula).cells.se, rtol=0.04)


@pytest.mark.parametrize("power", [0, 0.5], ids=["sampling weights", "inverse variances"])
def test_two_effects_take_most_noise_from_the_heaviest_rows(large, power):
    random, rows = np.random.default_rng(0), 2_400
    data = pd.DataFrame({"a": np.arange(rows) // 6, "b": random.permutation(rows) // 4})
    data["id"], data["d"] = random.integers(150, size=rows), random.integers(2, size=rows)
    data["w"] = np.exp(1.5 * random.normal(size=rows))[data.a]
    outcomes = random.normal(size=(4, rows)) / data.w.to_numpy() ** power
    cells, others = data[["d"]].to_numpy(), [dummies(data.a), dummies(data.b)]
    ratios = [
        large(data.assign(y=y), "y ~ effect(d) | a + b", weights="w").cells.se.item() ** 2
        / dense_fit(y, cells, others, data.id, data.w).cov().item()
        for y in outcomes
    ]
    assert_allclose(np.sqrt(np.mean(ratios)), 1, rtol=0.02)


def weighted_workers(markets=1):
    """Copies of one market. A worker's rows have one weight, and lie in six firms."""
    random, rows = np.random.default_rng(0), 2_400
    data = pd.DataFrame({"worker": np.arange(rows) // 6, "id": random.permutation(rows) // 4})
    data["d"], data["y"] = random.integers(2, size=rows), random.normal(size=rows)
    data["w"] = np.exp(1.2 * random.normal(size=rows))[data.worker]
    copies = (
        data + pd.Series([rows * at, rows * at, 0, 0, 0], data.columns) for at in range(markets)
    )
    return pd.concat(copies, ignore_index=True).astype({"worker": int, "id": int})


def test_weights_that_are_uneven_only_within_the_clusters(exact):
    """Each of 25 like markets has a 25th of the variance, and no cluster has much of any."""
    formula = "y ~ effect(d) | worker + id"
    found = fit(weighted_workers(25), formula, weights="w").cells.se
    assert_allclose(5 * found, exact(weighted_workers(), formula, weights="w")["d"], rtol=0.02)


@pytest.mark.parametrize("effects", ["worker + id", "group"])
def test_dask_gives_no_interval_where_uneven_weights_meet_small_levels(effects):
    data = weighted_workers(4).assign(group=lambda d: d.index % 500)
    formula = f"y ~ effect(d) | {effects}"
    found = fit(dd.from_pandas(data, 2), formula, weights="w")
    assert found.confint().isna().all(axis=None)
    assert "weights are uneven" in " ".join(found.summary().split())
    even = fit(dd.from_pandas(data.assign(w=2.0), 2), formula, weights="w")
    assert even.confint().notna().all(axis=None)


def test_trade_rests_on_so_few_flows_that_effects_of_many_rows_cost_it_much(large, exact):
    """A level has 110 rows, which would be plenty if they had equal weights."""
    random, (origin, destination) = np.random.default_rng(0), np.divmod(np.arange(110**2), 110)
    size = 2 * random.normal(size=110)
    data = pd.DataFrame({"a": origin, "b": destination, "d": random.integers(2, size=110**2)})
    data["id"] = np.minimum(origin, destination) * 110 + np.maximum(origin, destination)
    formula, ratios = "y ~ effect(d, pooled=True) | a + b", []
    for noise in random.gamma(8, size=(4, len(data))):
        data["y"] = np.exp(size[origin] + size[destination]) * noise
        found = large(data, formula, family="poisson").cells.se.item()
        ratios.append(found / exact(data, formula, family="poisson")["d"])
    assert_allclose(np.mean(ratios), 1, rtol=0.02)


def states(rows=30_000):
    """Weighted people in uneven industries. One state alone starts in the third year."""
    random = np.random.default_rng(1)
    state, t = random.integers(20, size=rows), random.integers(5, size=rows)
    industry, (x, y, size) = (
        (random.random(rows) ** 2 * 60).astype(int),
        random.normal(size=(3, rows)),
    )
    cohort = np.array([2, *[3] * 9, *[np.nan] * 10])[state]
    columns = {"id": state, "t": t, "industry": industry, "cohort": cohort, "x": x, "y": y}
    return pd.DataFrame({**columns, "w": np.exp(0.7 * size)})


def test_a_lone_state_borrows_through_means_that_lack_the_small_levels(large, exact):
    formula = "y ~ staggered(cohort, t) | id + industry^t"
    found = large(states(), formula, weights="w")
    assert isinstance(found._rows.errors.ways[0,], ways.CollapsedWay)
    assert_allclose(
        found.regression["Std. Error"], exact(states(), formula, weights="w"), rtol=0.05
    )


def test_dask_keeps_its_interval_where_stayers_identify_the_cells(large, exact):
    formula = "y ~ effect(coin) + x | id + firm"
    found = large(JOBS, formula, on_dask=True).regression["Std. Error"]
    assert_allclose(found, exact(JOBS, formula), rtol=0.02)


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
