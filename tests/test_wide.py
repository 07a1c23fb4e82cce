"""Wide matrices against the arrays that they stand for, and fits with many cells."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, stats

import ate_pct as ap
from ate_pct import memory, wide
from ate_pct.regression import rank
from ate_pct.regression.leverage import small_sample, ways


def make_all_wide(monkeypatch):
    monkeypatch.setattr(wide, "_NARROW", 1)
    monkeypatch.setattr(wide, "is_crowded", lambda *_: False)
    monkeypatch.setattr(rank, "is_crowded", lambda _, shared, size: shared > size)


def drawn(random, rows, columns, low_rank):
    """With one full row and one full column, as a control makes."""
    entries = random.normal(size=(rows, columns)) * (random.random((rows, columns)) < 0.1)
    entries[2], entries[:, 3] = 1, 2
    left, right = (random.normal(size=(n, low_rank)) for n in (rows, columns))
    return wide.matrix(sparse.csr_array(entries), left, right), entries + left @ right.T


@pytest.mark.parametrize("seed", range(4))
def test_each_operation_is_that_of_the_array(seed, monkeypatch):
    make_all_wide(monkeypatch)
    random = np.random.default_rng(seed)
    (a, full_a), (b, full_b) = (drawn(random, 40, 40, seed % n) for n in (2, 3))
    v, labels, at = random.normal(size=40), random.integers(9, size=40), random.permutation(40)[:9]
    expressions = [
        lambda a, b: a @ b.T - 2 * b,
        lambda a, b: (a + b) / v * v[:, None],
        lambda a, b: a * b,
        lambda a, b: v @ a @ np.outer(v, v) - b @ v,
        lambda a, b: a[np.ix_(at, at[::-1])] @ b[at][:, v > 0],
        lambda a, b: a[at, at[::-1]] + b[at, 3] + b[-1, 2],
        lambda a, b: a[3:, :-3].T.diagonal(),
        lambda a, b: wide.joined([[a, v[:, None]], [b[:2], v[:2, None]]]),
        lambda a, b: wide.row_products(a, b),
    ]
    assert isinstance(a @ b, wide.Wide)
    for expression in expressions:
        assert_allclose(np.asarray(expression(a, b)), expression(full_a, full_b), atol=1e-9)
    assert_allclose(
        np.asarray(wide.within_sets(a, labels)), full_a * np.equal.outer(labels, labels)
    )
    assert_allclose(
        np.asarray(wide.with_diagonal(a, v)), full_a - np.diag(np.diag(full_a) - v), atol=1e-12
    )


@pytest.mark.parametrize("seed", range(6))
def test_sets_of_columns_are_omitted_in_order(seed, monkeypatch):
    """Years and regions come first, and a region is the sum of its sites."""
    make_all_wide(monkeypatch)
    random = np.random.default_rng(seed)
    site, year = random.integers(60, size=900), random.integers(4, size=900)
    sites, treated = np.eye(60)[site], random.random((900, 1)) < 0.5 + 0.5 * (site[:, None] == 7)
    x = np.column_stack(
        [np.eye(4)[year], np.eye(2)[site % 2], sites, np.sin(site), year**2, sites * treated]
    )
    gram = x.T @ x
    found = rank.factorise(wide.matrix(sparse.csr_array(gram)), np.diag(gram))
    r = np.linalg.matrix_rank
    kept = [r(gram[: at + 1, : at + 1]) > (at and r(gram[:at, :at])) for at in range(len(gram))]
    assert not found.is_triangular and list(found.kept) == kept
    inverse = np.asarray(found.root.T @ found.root)[np.ix_(kept, kept)]
    assert_allclose(inverse, np.linalg.inv(gram[np.ix_(kept, kept)]), atol=1e-9)
    assert_allclose(x @ found.dependences.T, 0, atol=1e-7)
    assert_allclose(found.dependences[:, ~found.kept] != 0, np.eye((~found.kept).sum()))


def sites(count, rows=12):
    random, row = np.random.default_rng(count), np.arange(count * rows)
    data = pd.DataFrame({"site": row // rows, "d": 1 * (row % rows < rows // 3), "t": row % 4})
    data["x"], data["w"] = random.normal(size=len(row)), random.integers(1, 4, len(row))
    data["y"] = 0.3 * data.x + data.d * np.sin(data.site) / 5 + random.normal(0, 0.3, len(row))
    return data.assign(day=random.integers(30, size=len(row)), year=2000.0 + row % 7)


DESIGNS = [
    ("y ~ effect(d, by=site)", {}),
    ("y ~ effect(d, by=site) + x | t", {"weights": "w", "target": "all"}),
    ("y ~ effect(d, by=site) + x + year + I(year**2)", {"cluster": "site"}),
    ("y ~ effect(d, by=site) + x | site", {"cluster": "day", "inference": "asymptotic"}),
    ("y ~ effect(d, by=site, covariates=x)", {"vcov": "HC1"}),
    ("I(exp(y)) ~ effect(d, by=site) + x", {"family": "poisson"}),
]


@pytest.mark.filterwarnings("ignore::ate_pct.AtePctWarning")
@pytest.mark.parametrize("counted", [False, True], ids=["exact", "counted"])
@pytest.mark.parametrize(("formula", "options"), DESIGNS)
def test_the_form_of_the_matrices_changes_no_number(formula, options, counted, monkeypatch):
    def numbers():
        result = ap.fit(formula, sites(7, 24), engine="sparse", **options)
        by_site = result.aggregate("site")
        tables = (result.tidy(), result.cells, result.regression, by_site.tidy(), by_site.vcov())
        tests = (result.heterogeneity_test(method) for method in ("flip", "wald"))
        return [*tables, *tests, by_site.contrast(2).tidy(), result.select(site=[1, 3]).tidy()]

    if counted:
        monkeypatch.setattr(ways, "expected_seconds", lambda _: np.inf)
    narrow = numbers()
    make_all_wide(monkeypatch)
    for found, expected in zip(numbers(), narrow, strict=True):
        assert_allclose(found, expected, rtol=1e-6, atol=1e-10)


def test_each_of_a_thousand_sites_gets_welchs_error():
    data = sites(1_000)
    result = ap.fit("y ~ effect(d, by=site)", data)
    arms = data.groupby(["site", "d"]).y
    tau = arms.mean().unstack() @ [-1, 1]
    assert_allclose(result.cells.tau, tau)
    assert_allclose(result.cells.se, (arms.var() / arms.size()).groupby("site").sum() ** 0.5)
    assert_allclose(result.coef()["rho_b"], np.expm1(tau).mean())

    # The band is Sidak's, at each site's own degrees of freedom.
    band = result.aggregate("site").confint(joint=True).xs("taubar", level="estimand")
    critical = stats.t.isf((1 - 0.95 ** (1 / 1_000)) / 2, result.cells.df)
    assert_allclose(np.diff(band)[:, 0] / 2, critical * result.cells.se)


def test_a_site_with_one_treated_row_borrows_among_many():
    """Its variance is that of a difference of means, at the other rows' mean squared residual."""
    data = sites(800).drop(index=[1, 2, 3])
    cells = ap.fit("y ~ effect(d, by=site)", data).cells
    residuals = data.y - data.groupby(["site", "d"]).y.transform("mean")
    pooled = (residuals**2).sum() / (len(data) - 1_600)
    assert_allclose(cells.se[0] ** 2, pooled + data.y[:9].iloc[1:].var() / 8)
    assert_allclose(cells.df[1:], (1 / 4 + 1 / 8) ** 2 / (1 / 16 / 3 + 1 / 64 / 7))


def test_the_df_of_many_sites_lose_little_by_leaving_out_the_other_sites(monkeypatch):
    monkeypatch.setattr(ways, "seconds_for_df", lambda _: 0)
    monkeypatch.setattr(small_sample, "_MANY_CONTRASTS", 100)
    exact = ap.fit("y ~ effect(d, by=site) + x | t", sites(80)).cells.df
    monkeypatch.setattr(small_sample, "_MANY_CONTRASTS", 10)
    assert_allclose(ap.fit("y ~ effect(d, by=site) + x | t", sites(80)).cells.df, exact, rtol=0.02)


def test_a_site_without_noise_has_an_error_of_zero():
    data = sites(400).assign(y=lambda d: d.y * (d.site > 5))
    assert_allclose(ap.fit("y ~ effect(d, by=site)", data).cells.se[:5], 0, atol=1e-7)


def test_the_most_sites_allowed_need_little_memory(monkeypatch):
    monkeypatch.setattr(memory, "available", lambda: 5e8)
    assert len(ap.fit("y ~ effect(d, by=site) + x", sites(5_000)).cells) == 5_000
