"""What must hold for any data."""

from functools import partial
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ate_pct as ap
from tests.design import support
from tests.design.support import (
    BY_SITE,
    assert_same,
    both_engines,
    staggered,
    unbalanced,
    workers,
)

fit = partial(support.fit, inference=None)  # the package's own default
DATA, PANEL = workers(), unbalanced()
both_inferences = pytest.mark.parametrize("inference", ["small-sample", "asymptotic"])


@pytest.mark.parametrize("seed", range(8))
def test_the_estimands_are_ordered(seed):
    result = fit(staggered(), unbalanced(seed=seed), cluster="id")
    for estimates in (result.coef().to_frame().T, result.aggregate("event").coef().unstack()):
        assert (estimates.rho_b >= estimates.rho_a - 1e-15).all()
        assert (estimates.rho_a >= estimates.taubar).all()


@pytest.mark.parametrize("shares", ["iid", "fixed", "clustered"])
def test_one_cell_gives_rho_b_equal_to_rho_a(shares):
    table = fit("lny ~ effect(trained) + age", DATA, cluster="firm", shares=shares).tidy()
    assert_allclose(table.loc["rho_b"], table.loc["rho_a"], rtol=1e-12)


@both_engines
@both_inferences
def test_row_order_changes_nothing(engine, inference):
    options = {"cluster": "id", "shares": "clustered", "engine": engine, "inference": inference}
    first, second = (fit(staggered(), data, **options) for data in (PANEL, PANEL.sort_index()))
    assert_same(first, second)
    assert_same(first.aggregate("event"), second.aggregate("event"))
    pd.testing.assert_frame_equal(first.cells, second.cells)


@both_engines
@both_inferences
@pytest.mark.parametrize(
    "labels",
    [["z", "y", "x", "w"], ["a b", "T.1", "x:y", "[T.a]"], [4, -1, 2.5, 0], ["é", "~", "|", "`"]],
    ids=str,
)
def test_labels_change_nothing(labels, engine, inference):
    names = dict(zip(["east", "north", "south", "west"], labels, strict=True))
    relabelled = DATA.assign(site=DATA.site.map(names), firm="firm " + (-DATA.firm).astype(str))
    options = {"cluster": "firm", "engine": engine, "inference": inference}
    expected = fit(BY_SITE, DATA, **options)
    result = fit(BY_SITE, relabelled.sample(frac=1, random_state=0), **options)
    assert_same(result, expected)
    assert_allclose(result.cells.set_index("site").tau.loc[labels], expected.cells.tau)
    assert_allclose(result.heterogeneity_test(), expected.heterogeneity_test())


@both_engines
@pytest.mark.parametrize(
    "control", [DATA.age * 1e-9, DATA.age * -1e9, DATA.age + 1e8], ids=range(3)
)
def test_the_scale_of_a_control_changes_nothing(control, engine):
    formula = BY_SITE + " | firm + month"
    result = fit(formula, DATA.assign(age=control), engine=engine)
    assert "age" in result.regression.index
    assert_same(result, fit(formula, DATA))


@both_inferences
def test_the_units_of_outcome_and_weights_change_nothing(inference):
    rescaled = DATA.assign(wage=DATA.wage * 1e6, w=DATA.w / 1e9)
    options = {"weights": "w", "inference": inference}
    assert_same(fit(BY_SITE, rescaled, **options), fit(BY_SITE, DATA, **options))


@pytest.mark.parametrize(
    ("shares", "engine"),
    [("iid", "pyfixest"), ("fixed", "sparse"), ("clustered", "pyfixest"), ("clustered", "sparse")],
)
@pytest.mark.parametrize(
    "options",
    [
        {"vcov": "iid"},
        *(
            {**each, "inference": inference}
            for each in ({}, {"cluster": "firm"}, {"cluster": ["firm", "month"]}, {"target": "all"})
            for inference in ("small-sample", "asymptotic")
        ),
    ],
    ids=str,
)
def test_fweights_equal_the_expanded_data(options, shares, engine):
    formula, options = BY_SITE + " | month", {**options, "shares": shares, "engine": engine}
    weighted = fit(formula, DATA, weights="w", weights_type="fweights", **options)
    expanded = fit(formula, DATA.loc[DATA.index.repeat(DATA.w)], **options)
    assert_same(weighted, expanded)
    assert_same(weighted.aggregate("site"), expanded.aggregate("site"))
    pd.testing.assert_frame_equal(weighted.cells, expanded.cells)
    pd.testing.assert_frame_equal(weighted.regression, expanded.regression)


@pytest.mark.parametrize(
    ("options", "same"),
    [
        ({"vcov": "HC1"}, {"inference": "asymptotic"}),
        ({"vcov": "hetero"}, {"inference": "asymptotic"}),
        (
            {"vcov": {"CRV1": "firm + month"}},
            {"cluster": ("month", "firm"), "inference": "asymptotic"},
        ),
        ({"cluster": ["firm", "firm"]}, {"cluster": "firm"}),
        ({"weights": "w", "weights_type": "pweights"}, {"weights": "w"}),
    ],
    ids=str,
)
def test_other_spellings(options, same):
    assert_same(fit(BY_SITE, DATA, **options), fit(BY_SITE, DATA, **same))


def assert_all_differ(results):
    for (first, one), (second, other) in combinations(results.items(), 2):
        assert not np.allclose(one.confint(), other.confint(), rtol=1e-6, atol=0), (first, second)


def test_every_keyword_changes_the_result():
    data = DATA.assign(firm=DATA.firm.mask(DATA.index < 20, -1 - DATA.index.to_numpy()))
    choices = [
        {},
        {"cluster": "firm"},
        {"cluster": ["firm", "month"]},
        {"vcov": "iid"},
        {"shares": "fixed"},
        {"shares": "iid"},
        {"inference": "asymptotic"},
        {"target": "all"},
        {"target": "untreated"},
        {"weights": "w"},
        {"weights": "w", "weights_type": "fweights"},
        {"singletons": "keep"},
    ]
    assert_all_differ({str(each): fit(BY_SITE + " | firm", data, **each) for each in choices})


def test_every_option_of_a_term_changes_the_result():
    terms = ["", "by=site", "by=[site, female]", "by=site, main=False", "ref=1"]
    assert_all_differ({each: fit(f"lny ~ effect(trained, {each})", DATA) for each in terms})
    terms = ["", "ref=-2", "bins=[-1, 0, 2]", "never=2017", "control='notyet'", "control='last'"]
    assert_all_differ({each: fit(staggered(each), PANEL, cluster="id") for each in terms})


def test_only_clustered_shares_cover_when_units_are_sampled():
    """200 units of 10 rows in five arms. Over 200 draws a coverage of 95% has an SE of 1.5%."""
    random = np.random.default_rng(0)
    ratios, unit = np.array([1, 0.6, 0.9, 1.2, 1.8]), np.repeat(np.arange(200), 10)
    covered = {"iid": 0, "clustered": 0}
    for _ in range(200):
        arm = random.integers(5, size=200)[unit]
        noise = random.normal(0, 0.1, 200)[unit] + random.normal(0, 0.3, len(unit))
        data = pd.DataFrame({"y": np.log(ratios[arm]) + noise, "arm": arm, "unit": unit})
        for shares in covered:
            result = ap.fit("y ~ effect(arm, ref=0)", data, cluster="unit", shares=shares)
            low, high = result.confint().loc["rho_b"]
            covered[shares] += low < ratios[1:].mean() - 1 < high
    assert 0.91 <= covered["clustered"] / 200 <= 0.99
    assert covered["iid"] / 200 < 0.88
