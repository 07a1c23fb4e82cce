"""Several outcomes in one formula, and p-values adjusted for them."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import ate_pct as ap

MODEL = "effect(d, by=g)"


def trial(clusters=600, rows=2, seed=0):
    """Outcomes a and b have a correlation of 0.8, and c has none. Effects are slight."""
    random = np.random.default_rng(seed)
    village = np.repeat(np.arange(clusters), rows)
    d, noise = village % 2, random.normal(0, 0.3, (3, clusters))[:, village]
    noise += random.normal(0, 0.05, noise.shape)
    a, b, c = 0.05 * d + np.array([noise[0], 0.8 * noise[0] + 0.6 * noise[1], noise[2]])
    names = [f"v{number}" for number in village]
    return pd.DataFrame({"a": a, "b": b, "c": c, "d": d, "g": village // 2 % 2, "village": names})


DATA = trial()


def fit(outcomes, data=DATA, **options):
    return ap.fit(f"{outcomes} ~ {MODEL}", data, **{"cluster": "village", **options})


def test_each_outcome_is_fitted_alone_on_its_own_sample():
    def doubled(x):
        return 2 * x

    data = DATA.assign(**{"b+1": np.exp(DATA.b).where(DATA.index >= 50)})
    outcomes = ["a", "log(`b+1`)", "doubled(a + c)"]
    results = ap.fit(f"{' + '.join(outcomes)} ~ {MODEL}", data)
    assert isinstance(results, ap.Results) and list(results) == outcomes
    assert [each.nobs for each in results.values()] == [1200, 1150, 1200]
    for outcome in outcomes:
        alone = ap.fit(f"{outcome} ~ {MODEL}", data)
        pd.testing.assert_frame_equal(results.tidy().loc[outcome], alone.tidy())
        assert results.pvalue()[outcome] == alone.pvalue()["rho_b"]
        assert outcome in str(ap.table(results))
    assert "For log(`b+1`): N = 1,150. Dropped rows: 50 missing" in repr(results)


def test_holm_is_statsmodels():
    multitest = pytest.importorskip("statsmodels.stats.multitest")
    results = fit("a + b + c")
    expected = multitest.multipletests(results.pvalue(), method="holm")[1]
    assert_allclose(results.pvalue("holm"), expected)
    assert (results.pvalue() <= results.pvalue("romano-wolf")).all()
    assert (results.pvalue("romano-wolf") <= expected + 1e-15).all()


@pytest.mark.parametrize("cluster", ["village", []])
@pytest.mark.parametrize(("other", "correlation"), [("b", 0.8), ("c", 0.0)])
def test_romano_wolf_matches_the_bivariate_normal_though_samples_differ(
    other, correlation, cluster
):
    """Each outcome lacks another 5% of the villages, so their positions do not line up."""
    data = DATA.assign(a=DATA.a.where(DATA.index >= 60))
    data[other] = data[other].where(DATA.index < 1140)
    results = fit(f"a + {other}", data, cluster=cluster)
    smallest, shared = results.pvalue().min(), correlation * 0.9 / 0.95
    z = stats.norm.isf(smallest / 2)
    both = stats.multivariate_normal(cov=[[1, shared], [shared, 1]])
    expected = 1 - both.cdf([z, z], lower_limit=[-z, -z])
    assert_allclose(results.pvalue("romano-wolf").min(), expected, rtol=0.06)


@pytest.mark.parametrize("options", [{}, {"target": "ATE"}, {"cluster": "g"}, {"vcov": "HC1"}])
def test_a_copy_of_an_outcome_costs_nothing(options):
    options = {"cluster": None, **options} if "vcov" in options else options
    results = fit("a + copy", DATA.assign(copy=DATA.a + 1), **options)
    assert_allclose(results.pvalue("romano-wolf"), results.pvalue())


def test_romano_wolf_ignores_the_order_of_rows_and_outcomes():
    found = fit("c + b + a", DATA.sample(frac=1, random_state=0)).pvalue("romano-wolf")
    expected = pickle.loads(pickle.dumps(fit("a + b + c"))).pvalue("romano-wolf")
    assert_allclose(found[expected.index], expected)


def test_outcomes_that_differ_by_noise_alone_are_alike_through_their_shares():
    """The subgroups' effects lie so far apart that the shares make nearly all of the variance."""
    spread = DATA.d * np.log(np.where(DATA.g, 1.9, 0.25))
    results = fit("a + c", DATA.assign(a=spread + DATA.a / 50, c=spread + DATA.c / 50))
    assert results.pvalue("romano-wolf").min() < 1.05 * results.pvalue().min()


@pytest.mark.parametrize(
    ("message", "call"),
    [
        ("outcome log\\( a \\) twice", lambda: fit("log(a) + log( a )")),
        ("a \\+ too many", lambda: fit("a + b +")),
        ("For the outcome e: The data has no column 'e'", lambda: fit("a + e")),
        ("'1' is not a column", lambda: fit("log(a) + 1")),
        ("adjust='bonferroni'", lambda: fit("a + b").pvalue("bonferroni")),
        (
            'multiway clustering. Use adjust="holm"',
            lambda: fit("a + b", DATA.assign(t=DATA.index % 25), cluster=["village", "t"]).pvalue(
                "romano-wolf"
            ),
        ),
    ],
)
def test_refusals(message, call):
    with pytest.raises(ap.AtePctError, match=message):
        call()
