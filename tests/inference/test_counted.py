"""Leverages from counts, which Dask and very large models use, against exact ones."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from ate_pct.distributed import limits
from ate_pct.regression.leverage import ways
from tests.brute_force import dummies
from tests.inference.support import EVENT_STUDY, dense_fit, fit, panel


@pytest.fixture(params=["memory", "Dask, few clusters", "Dask, many clusters"])
def counted(request, monkeypatch):
    """Fits with counted leverages."""

    def fitted(data, formula, **options):
        with monkeypatch.context() as patch:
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


def test_only_the_controls_in_the_treated_units_region_count():
    """Of 40 controls, two share the region. Counts err a little wide here."""
    data = panel({3: 10}, 40).assign(region=lambda d: (d.id >= 12) * (1 + d.id % 3))
    formula = "y ~ effect(d) | id + region^t"
    found, exact = (
        fit(each, formula).tidy().loc["taubar"] for each in (dd.from_pandas(data, 2), data)
    )
    assert 1 <= found["df"] <= exact["df"] < 2
    assert exact["Std. Error"] <= found["Std. Error"] < 1.05 * exact["Std. Error"]
    assert fit(dd.from_pandas(data[data.id != 11], 2), formula).se().isna().all()


def test_the_regression_tests_a_cell_as_the_result_does(counted):
    result = counted(panel({3: 3}, 40), "y ~ effect(d) | id + t")
    assert_allclose(result.regression.loc["d", "Pr(>|t|)"], result.pvalue()["taubar"])


def test_counts_cannot_borrow_and_give_no_interval(counted):
    data = panel({2: 1, 4: 10}, 20)
    result = counted(data, EVENT_STUDY)
    assert_allclose(result.coef(), fit(data).coef())
    assert result.confint().isna().all(axis=None) and "one cluster" in " ".join(str(result).split())


def survey(rows=3_000):
    """People in 24 states of very different sizes. A person is asked in two years running."""
    random = np.random.default_rng(0)
    sizes = np.exp(random.normal(size=24)) + 1
    state, t = random.choice(24, rows, p=sizes / sizes.sum()), random.integers(6, size=rows)
    data = pd.DataFrame({"id": state, "t": t, "region": state % 2, "x": random.normal(size=rows)})
    data["cohort"], data["job"] = np.array([2, 4, np.nan])[state % 3], random.integers(9, size=rows)
    data["policy"], data["w"] = np.sin(state * t), random.uniform(1, 2, rows) * (1 + state % 4)
    data["income"] = 2 * random.normal(size=24)[state] + random.normal(0, 0.5, rows)
    wave = 8 * state + random.integers(8, size=rows)
    data["person"], data["d"] = 10 * wave + (t + wave % 2) // 2, 1 * (state % 3 == 0)
    return data.assign(y=random.normal(size=rows) + random.normal(0, 0.3, (24, 6))[state, t])


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("staggered(cohort, t) + x + policy | id + t + job", {"weights": "w"}),
        ("staggered(cohort, t) + x | id + region^t", {}),
        ("staggered(cohort, t, control='notyet') + C(t) | id[t]", {}),
        ("staggered(cohort, t) + x | person + t", {}),
        ("effect(d, covariates=x) + I(id**2) | region", {}),
        ("effect(d, covariates=income) + C(job)", {}),
        ("staggered(cohort, t, covariates=income) | id + t", {}),
    ],
)
def test_large_clusters_get_the_exact_leverages_of_their_means(formula, options, monkeypatch):
    exact = fit(survey(), f"y ~ {formula}", **options)
    monkeypatch.setattr(ways, "expected_seconds", lambda means: 0 if means.are_means else np.inf)
    found = fit(survey(), f"y ~ {formula}", **options)
    assert isinstance(found._rows.errors.ways[0,], ways.CollapsedWay)
    assert_allclose(found.se(), exact.se(), rtol=0.02)
    assert_allclose(found.cells.se, exact.cells.se, rtol=0.02)
    assert_allclose(np.diff(found.confint()), np.diff(exact.confint()), rtol=0.02)
