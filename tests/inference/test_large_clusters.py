"""The routes that spare large clusters a pass over their rows, against exact leverages."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from ate_pct.distributed import limits
from ate_pct.regression.leverage import stand_ins, ways
from tests.inference.support import fit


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
    data["y"] = random.normal(size=rows) + random.normal(0, 0.3, (24, 6))[state, t]
    data["firm"], data["trade"] = 4 * state + wave % 4, random.integers(60, size=rows)
    data["mover"] = np.where(random.random(rows) < 0.02, np.roll(wave, 1), wave)
    return data.assign(did=data.d * (t >= 3), copies=1 + wave % 3, year=2000.0 + t)


SURVEY = survey()


def assert_close(found, exact, rtol):
    assert_allclose(found.se(), exact.se(), rtol=rtol)
    assert_allclose(found.cells.se, exact.cells.se, rtol=rtol)
    assert_allclose(np.diff(found.confint()), np.diff(exact.confint()), rtol=rtol)


@pytest.mark.parametrize(
    ("formula", "options", "way"),
    [
        ("staggered(cohort, t) + x + policy | id + t + job", {"weights": "w"}, ways.CollapsedWay),
        ("staggered(cohort, t) + x | id + region^t", {}, ways.CollapsedWay),
        ("staggered(cohort, t, control='notyet') + C(t) | id[t]", {}, ways.CollapsedWay),
        ("staggered(cohort, t) + x | firm + t", {}, ways.CollapsedWay),
        ("effect(did) + x | id + t + job", {}, ways.CollapsedWay),
        ("effect(d, covariates=x) + I(id**2) | region", {}, ways.CollapsedWay),
        ("effect(d, covariates=income) + C(job)", {}, ways.CollapsedWay),
        ("staggered(cohort, t) + x | person + t", {}, ways.HeavyWay),
        ("staggered(cohort, t, covariates=income) | id + t", {}, ways.CollapsedWay),
    ],
)
def test_means_stand_in_for_the_rows_only_where_they_can(formula, options, way, monkeypatch):
    exact = fit(SURVEY, f"y ~ {formula}", **options)
    monkeypatch.setattr(ways, "expected_seconds", lambda means: 0 if means.are_means else 3)
    found = fit(SURVEY, f"y ~ {formula}", **options)
    assert isinstance(found._rows.errors.ways[0,], way)
    assert_close(found, exact, 0.02)
    if "+ x" in formula:
        for column, rtol in (("Std. Error", 0.03), ("df", 0.15)):
            assert_allclose(*(r.regression.loc["x", column] for r in (found, exact)), rtol=rtol)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("staggered(lone, t) + x + policy | id + t + job", {"weights": "w"}),
        ("staggered(lone, t, control='notyet') | id[t] + t", {}),
        ("effect(some) + x | id + t", {"weights": "copies", "weights_type": "fweights"}),
        ("effect(some) | firm + t", {}),
        ("effect(some, instrument=offer) + x | id + t", {}),
    ],
)
def test_a_lone_cluster_borrows_from_the_means(formula, options, monkeypatch):
    """Where only some of its people are treated, it needs the noise within the means too."""
    data = survey(8_000).assign(lone=lambda d: (2 + d.id).where(d.id < 3))
    data["offer"] = (data.id == 1) * (data.t >= 3) * (data.index % 2)
    data["some"] = data.offer * (data.index % 7 > 0)
    exact = fit(data, f"y ~ {formula}", **options)
    monkeypatch.setattr(ways, "expected_seconds", lambda means: 0 if means.are_means else 3)
    found = fit(data, f"y ~ {formula}", **options)
    assert isinstance(found._rows.errors.ways[0,], ways.CollapsedWay)
    assert found.describe().facts.borrowed == exact.describe().facts.borrowed != ()
    assert_close(found, exact, 0.02)


@pytest.mark.parametrize("term", ["effect(one, covariates=x)", "effect(one) + I(x * (id == 1))"])
def test_a_lone_clusters_own_slope_takes_the_exact_leverages(term, monkeypatch):
    data = SURVEY.assign(one=1 * (SURVEY.id == 1) * (SURVEY.t >= 3))
    exact = fit(data, f"y ~ {term} | id + t")
    monkeypatch.setattr(ways, "expected_seconds", lambda means: 0 if means.are_means else 3)
    pd.testing.assert_frame_equal(fit(data, f"y ~ {term} | id + t").regression, exact.regression)


def test_a_lone_comparison_borrows_from_the_means_too(monkeypatch):
    """The first two states form a pair, and are compared with each other alone."""
    data = survey(20_000).assign(pair=lambda d: 1 * (d.id < 2))
    formula = "y ~ effect(d, by=pair) + x | job"
    exact = fit(data, formula, shares="fixed")
    monkeypatch.setattr(ways, "expected_seconds", lambda means: 0 if means.are_means else 3)
    found = fit(data, formula, shares="fixed")
    assert isinstance(found._rows.errors.ways[0,], ways.CollapsedWay)
    assert found.describe().facts.borrowed == ("id=0", "id=1")
    assert_close(found, exact, 0.02)


@pytest.mark.parametrize(("effects", "by_means"), [("id + t + job", True), ("firm + t", False)])
def test_flips_take_the_means_only_where_those_are_very_close(effects, by_means, monkeypatch):
    formula = f"y ~ staggered(cohort, t) + x | {effects}"
    exact = fit(SURVEY, formula).heterogeneity_test()
    monkeypatch.setattr(ways, "expected_seconds", lambda means: 0 if means.are_means else 3)
    result = fit(SURVEY, formula)
    assert result._rows.leverages.hat.sample.are_means == by_means
    found = result.heterogeneity_test()
    assert found["statistic"] == pytest.approx(exact["statistic"], rel=0.01)
    assert found["pvalue"] == pytest.approx(exact["pvalue"], abs=0.05)  # the signs may differ


@pytest.fixture
def on_dask(monkeypatch):
    """People are a large effect, and movers take several blocks."""
    monkeypatch.setattr(limits, "MAX_LEVELS", 100)
    monkeypatch.setattr(stand_ins, "_DENSE_ENTRIES", 20_000)
    return dd.from_pandas(SURVEY, 2)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("staggered(cohort, t) + x + policy | id + t + job", {"weights": "w"}),
        ("staggered(cohort, t) + x | person + region^t", {"shares": "iid"}),
        ("staggered(cohort, t, control='notyet') | firm[t] + t", {}),
        (
            "effect(d, by=region) + income + C(job)",
            {"weights": "copies", "weights_type": "fweights"},
        ),
        ("effect(did) + d + year + I(year**2) + x + I(2 * x)", {}),
        ("effect(d) + income - 1", {}),
        (
            "staggered(cohort, t) + x + I(x + id**0.5) + I((id > 9) * policy + id) | person + t",
            {},
        ),
        ("staggered(cohort, t) + x | person[x] + t", {}),
        ("effect(did) + income + I(income + x / 1e4) | person + t", {}),
    ],
)
def test_dask_has_the_exact_leverages_of_few_clusters(on_dask, formula, options):
    found, exact = (fit(data, f"y ~ {formula}", **options) for data in (on_dask, SURVEY))
    found = pickle.loads(pickle.dumps(found))
    for table in (lambda r: r.tidy(), lambda r: r.cells, lambda r: r.regression):
        pd.testing.assert_frame_equal(table(found), table(exact), rtol=1e-6)


@pytest.mark.parametrize("effects", ["id + t + trade", "mover + id + t"])
def test_dask_follows_a_wide_effect_that_sets_no_comparison(on_dask, effects):
    formula = f"y ~ effect(did) + x | {effects}"
    assert_close(fit(on_dask, formula, weights="w"), fit(SURVEY, formula, weights="w"), 0.02)


def test_dask_gives_no_interval_where_only_exact_leverages_show_a_lone_cluster():
    """Two states are treated, but the second has a dummy for each of its years."""
    data = SURVEY[(SURVEY.d == 0) | (SURVEY.id < 4)].assign(own=lambda d: (d.id == 3) * (1 + d.t))
    formula = "y ~ effect(did) | id + t + own"
    assert fit(data, formula).describe().facts.borrowed == ("id=0",)
    assert fit(dd.from_pandas(data, 2), formula).confint().isna().all(axis=None)
