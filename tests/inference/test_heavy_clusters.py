"""Exact leverages for the heaviest clusters alone, against those of all rows."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from ate_pct.distributed import limits
from ate_pct.regression.leverage import counted, moments, ways
from tests.inference.support import fit
from tests.inference.test_large_clusters import assert_close, survey


def firms():
    """Five years of workers in 900 firms. The ten largest firms have two in five of them."""
    random = np.random.default_rng(0)
    giants = np.repeat(np.arange(10), [400, 200, 120, 90, 60, 50, 30, 20, 20, 10])
    firm = np.concatenate([giants, np.arange(900), random.integers(10, 900, size=600)]).repeat(5)
    rows = np.arange(len(firm))
    data = pd.DataFrame({"id": firm, "worker": rows // 5, "t": rows % 5, "region": firm % 2})
    data["cohort"], data["d"] = np.array([2, 3, np.nan])[firm % 3], 1 * (firm % 3 == 0)
    data["x"], data["trait"] = random.normal(size=len(rows)), random.normal(size=900)[firm]
    data["w"], data["did"] = random.uniform(1, 2, len(rows)) * (1 + firm % 2), data.d * (data.t > 2)
    data["y"] = random.normal(0, 0.5, len(rows)) + random.normal(0, 0.2, (900, 5))[firm, data.t]
    data["count"], data["took"] = random.poisson(np.exp(1 + data.y)), data.did * (data.x > -1)
    return data[random.random(len(rows)) < 0.9].reset_index(drop=True)


FIRMS = firms()


@pytest.fixture(params=["memory", "Dask, few clusters", "Dask, many clusters"])
def heaviest(request, monkeypatch):
    """Fits as if the rows were too many, with room for ten clusters."""

    def fitted(data, formula, room=10, **options):
        with monkeypatch.context() as patch:
            patch.setattr(counted, "_MOST_EXACT", room)
            patch.setattr(ways, "expected_seconds", lambda _: np.inf)
            patch.setattr(moments, "LARGE_EFFECT", 100)
            if request.param != "memory":
                patch.setattr(limits, "MAX_LEVELS", 100 if "many" in request.param else 1_000)
                data = dd.from_pandas(data.sample(frac=1, random_state=0, ignore_index=True), 3)
            return fit(data, formula, **options)

    return fitted


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("staggered(cohort, t) + x | worker + region^t", {"weights": "w"}),
        ("staggered(cohort, t, control='notyet') | id[t] + t", {}),
        ("effect(did, by=region) + x | worker + t", {}),
        ("effect(d) + trait + x", {}),
    ],
)
def test_a_few_giants_among_many_clusters(heaviest, formula, options):
    found, exact = (way(FIRMS, f"y ~ {formula}", **options) for way in (heaviest, fit))
    assert_close(found, exact, 0.005)
    assert_allclose(found.regression["Std. Error"], exact.regression["Std. Error"], rtol=0.01)


@pytest.mark.parametrize("heaviest", ["memory"], indirect=True)
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("count ~ effect(did) + x | id + t", {"family": "poisson"}),
        ("y ~ effect(took, instrument=did) | worker + t", {}),
        ("y ~ staggered(cohort, t, covariates=trait) | worker + t", {}),
        ("y ~ effect(did) + x | worker + t", {"cluster": ["id", "worker"]}),
    ],
)
def test_other_estimators_take_the_same_route(heaviest, formula, options):
    found = heaviest(FIRMS, formula, **options)
    assert isinstance(found._rows.errors.ways[0,], ways.HeavyWay)
    assert_close(found, fit(FIRMS, formula, **options), 0.01)


@pytest.mark.parametrize("heaviest", ["memory", "Dask, many clusters"], indirect=True)
@pytest.mark.parametrize("market", ["regional", "local"])
def test_a_large_effect_may_say_who_is_compared_with_whom(heaviest, market):
    """Markets lie in a region, or mostly in one state."""
    data = survey(8_000)
    data["regional"] = data.job + 9 * (data.id % 4)
    data["local"] = (2 * data.id + data.job % 2).where(data.job < 6, data.trade)
    formula = f"y ~ staggered(cohort, t) + x | id + {market}^t"
    assert_close(heaviest(data, formula, room=24), fit(data, formula), 0.02)


def test_no_interval_where_a_giant_that_counts_may_miss_finds_no_room(heaviest):
    result = heaviest(FIRMS, "y ~ staggered(cohort, t) | worker + region^t", room=1)
    assert result.confint().isna().all(axis=None)
    assert "need exact leverages" in result.describe().facts.no_interval


@pytest.mark.parametrize("heaviest", ["memory"], indirect=True)
def test_a_second_cluster_variable_does_not_stand_in_for_one_without_room(heaviest):
    formula = "y ~ staggered(cohort, t) | worker + region^t"
    assert heaviest(FIRMS, formula, room=1, cluster=["id", "worker"]).se().isna().all()


@pytest.mark.parametrize("heaviest", ["memory", "Dask, few clusters"], indirect=True)
def test_two_state_cohorts_keep_their_few_degrees_of_freedom_without_room(heaviest):
    data = survey(8_000).assign(cohort=lambda d: (2 + d.id // 2).where(d.id < 8))
    formula = "y ~ staggered(cohort, t) + x | id + t + trade"
    exact = fit(data, formula)
    assert_close(heaviest(data, formula, room=24), exact, 0.02)
    assert (heaviest(data, formula, room=2).cells.df < 1.1 * exact.cells.df).all()


def zones(treated):
    """Sixty zones in ten states, over four years. Every other zone reaches into the next state."""
    random = np.random.default_rng(0)
    zone, t = random.integers(60, size=(size := 5_000)), random.integers(4, size=size)
    beyond = (zone % 2 == 1) & (random.random(size) < random.uniform(0.2, 0.8, 60)[zone])
    data = pd.DataFrame({"id": (zone // 6 + beyond) % 10, "zone": zone, "t": t})
    data["y"] = random.normal(size=size) + random.normal(0, 0.5, (10, 4))[data.id, t]
    return data.assign(did=1 * (data.id.isin(treated) & (t > 1)))


@pytest.mark.parametrize("heaviest", ["memory", "Dask, many clusters"], indirect=True)
@pytest.mark.parametrize("treated", [[0, 5], [0, 3, 4, 7]], ids=str)
def test_zones_on_state_borders_link_a_few_states(heaviest, treated):
    data, formula = zones(treated), "y ~ effect(did) | id + zone^t"
    found, exact = heaviest(data, formula), fit(data, formula)
    assert_allclose(found.se(), exact.se(), rtol=0.02)
    assert_allclose(found.cells.df, exact.cells.df, rtol=0.03)


@pytest.mark.parametrize("heaviest", ["memory", "Dask, many clusters"], indirect=True)
def test_a_treated_state_that_shares_no_zone_leaves_the_other_alone(heaviest):
    data = zones([0, 5]).assign(zone=lambda d: d.zone + 100 * (d.id == 5))
    assert heaviest(data, "y ~ effect(did) | id + zone^t").se().isna().all()


@pytest.mark.parametrize("heaviest", ["memory", "Dask, few clusters"], indirect=True)
def test_a_wide_effect_may_hold_the_constant_of_a_trial(heaviest):
    data, formula = survey().assign(d=lambda d: 1 * (d.id < 4)), "y ~ effect(d) + x | trade"
    assert_close(heaviest(data, formula, room=24), fit(data, formula), 0.02)
