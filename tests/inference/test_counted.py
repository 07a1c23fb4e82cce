"""Leverages from counts, which very large models use, against exact ones."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from ate_pct.distributed import limits
from ate_pct.regression.leverage import moments, ways
from ate_pct.regression.leverage.counted import CountedLeverages
from tests.brute_force import dummies
from tests.inference.support import EVENT_STUDY, dense_fit, fit, panel


@pytest.fixture(params=["memory", "Dask, few clusters", "Dask, many clusters"])
def counted(request, monkeypatch):
    """Fits with counted leverages."""

    def fitted(data, formula, **options):
        with monkeypatch.context() as patch:
            patch.setattr(moments, "_MOST_ENTRIES", 0)
            patch.setattr(CountedLeverages, "may_fall_short", False)
            if request.param == "memory":
                patch.setattr(ways, "expected_seconds", lambda _: np.inf)
                return fit(data, formula, **options)
            if "many" in request.param:
                patch.setattr(limits, "MAX_LEVELS", 15)
            shuffled = data.sample(frac=1, random_state=0, ignore_index=True)
            return fit(dd.from_pandas(shuffled, npartitions=2), formula, **options)

    return fitted


def trial(sizes):
    """A third of the clusters are treated. `x` varies within clusters, and `trait` between them."""
    random, unit = np.random.default_rng(0), np.repeat(np.arange(len(sizes)), sizes)
    data = pd.DataFrame({"id": unit, "d": 1 * (unit % 3 == 0), "g": unit % 2})
    data["x"], data["trait"] = random.normal(size=len(unit)), np.cos(unit)
    noise = random.normal(0, 0.2, len(sizes))[unit] + random.normal(0, 0.3, len(unit))
    return data.assign(y=data.d * (0.1 + 0.3 * data.g) + noise, w=1.0 + unit % 5)


EVEN, UNEVEN = trial([5] * 24), trial(2 + np.arange(60) % 7)


@pytest.mark.parametrize("controls", [[], ["x"], ["x", "trait"]], ids=str)
def test_residuals_are_divided_by_what_the_counts_leave_of_them(counted, controls):
    data, cells = UNEVEN, dummies(UNEVEN.g.where(UNEVEN.d == 1))
    dense = dense_fit(data.y, cells, [dummies(data.g), data[controls]], data.id)
    share = data.groupby("id").y.transform("size") / data.groupby(["d", "g"]).y.transform("size")
    left = (1 - ("trait" in controls) / (60 - 4)) * (1 - ("x" in controls) / len(data))
    residuals = dense.maker @ dense.y / np.sqrt((1 - share.to_numpy()) * left)
    scores = dummies(data.id).T @ (dense.c * residuals[:, None])
    result = counted(data, " + ".join(["y ~ effect(d, by=g)", *controls]))
    assert_allclose(result.cells.se, np.linalg.norm(scores, axis=0))


def test_differences_of_equal_clusters_means_are_exact(counted):
    found, exact = counted(EVEN, "y ~ effect(d, by=g)"), fit(EVEN, "y ~ effect(d, by=g)")
    assert_allclose(found.tidy(), exact.tidy())
    # Welch's df for 4 clusters against 8, if their variances are equal.
    assert_allclose(found.cells.df, (1 / 4 + 1 / 8) ** 2 / (1 / 16 / 3 + 1 / 64 / 7))


ROLLOUT = panel({2: 8, 4: 14}, 20).assign(w=lambda d: 1.0 + d.id % 3, x=lambda d: np.sin(d.index))
DESIGNS = {
    "trial": (UNEVEN, "y ~ effect(d, by=g) + x", {}),
    "weighted trial": (UNEVEN, "y ~ effect(d) + x", {"weights": "w"}),
    "rows": (UNEVEN, "y ~ effect(d, by=g) + x", {"cluster": None}),
    "event study": (ROLLOUT, EVENT_STUDY, {}),
    "weighted event study": (ROLLOUT, EVENT_STUDY, {"weights": "w"}),
    "not yet treated": (ROLLOUT, "y ~ staggered(cohort, t, control='notyet') + x | id + t", {}),
    "periods as controls": (panel({3: 40}, 5), "y ~ effect(d) + C(t) | id", {}),
    "one date": (ROLLOUT[ROLLOUT.cohort != 4], "y ~ effect(d) + x | id + t", {}),
}


@pytest.mark.parametrize("name", DESIGNS)
def test_errors_are_within_two_percent_of_the_exact_ones(counted, name):
    data, formula, options = DESIGNS[name]
    found, exact = counted(data, formula, **options), fit(data, formula, **options)
    assert_allclose(found.coef(), exact.coef())
    assert_allclose(found.se(), exact.se(), rtol=0.02)
    assert_allclose(found.cells.se, exact.cells.se, rtol=0.02)
    assert_allclose(np.diff(found.confint()), np.diff(exact.confint()), rtol=0.04)


@pytest.mark.parametrize("counted", ["memory", "Dask, few clusters"], indirect=True)
def test_only_the_controls_in_the_treated_units_region_count(counted):
    """Of 40 controls, two share the region. Counts err a little wide here."""
    data = panel({3: 10}, 40).assign(region=lambda d: (d.id >= 12) * (1 + d.id % 3))
    formula = "y ~ effect(d) | id + region^t"
    found, exact = (way(data, formula).tidy().loc["taubar"] for way in (counted, fit))
    assert 1 <= found["df"] <= exact["df"] < 2
    assert exact["Std. Error"] <= found["Std. Error"] < 1.05 * exact["Std. Error"]
    assert counted(data[data.id != 11], formula).se().isna().all()


@pytest.mark.parametrize("rest", ["+ C(t) | id", "| id + t[female]"])
def test_two_untreated_clusters_are_few_in_whichever_partition_they_lie(rest, monkeypatch):
    monkeypatch.setattr(moments, "_MOST_ENTRIES", 0)
    data = pd.concat([panel({3: 30}, 2, seed=sex).assign(female=sex) for sex in (0, 1)])
    data = data.assign(d=data.d * (data.female if "female" in rest else 1)).sort_values("id")
    found = fit(dd.from_pandas(data.reset_index(drop=True), 8), f"y ~ effect(d) {rest}")
    assert found.cells.df.item() < 1.5


def test_the_regression_tests_a_cell_as_the_result_does(counted):
    result = counted(panel({3: 3}, 40), "y ~ effect(d) | id + t")
    assert_allclose(result.regression.loc["d", "Pr(>|t|)"], result.pvalue()["taubar"])


def test_counts_cannot_borrow_and_give_no_interval(counted):
    data = panel({2: 1, 4: 10}, 20)
    result = counted(data, EVENT_STUDY)
    assert_allclose(result.coef(), fit(data).coef())
    assert result.confint().isna().all(axis=None) and "one cluster" in " ".join(str(result).split())


@pytest.mark.parametrize("counted", ["memory", "Dask, few clusters"], indirect=True)
def test_a_worker_who_stays_in_one_cluster_takes_none_of_its_noise(counted):
    """Were each worker's effect to cost a degree of freedom, the errors would be 11% too wide."""
    random, worker = np.random.default_rng(0), np.arange(2_500) // 5
    moved = (random.random(2_500) < 0.05) * random.integers(250, size=2_500)
    data = pd.DataFrame({"worker": worker, "id": (worker + moved) % 250})
    data = data.assign(d=random.integers(2, size=2_500), y=random.normal(size=2_500))
    formula = "y ~ effect(d) | worker"
    assert_allclose(counted(data, formula).se(), fit(data, formula).se(), rtol=0.02)
