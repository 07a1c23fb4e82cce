"""The bounds' interval against numerical derivatives and a bootstrap written out here."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import ate_pct as ap
from ate_pct.bounds import bootstrap
from benchmarks import bounds as benchmark
from benchmarks.bounds import Trial

pytestmark = pytest.mark.filterwarnings("ignore::ate_pct.AtePctWarning")
LOGNORMAL_BOUNDS = np.expm1([0.22, 0.52])


def messy(rows=90):
    """Two arms and controls, in two subgroups, with ties, weights, a covariate and clusters."""
    random, row = np.random.default_rng(0), np.arange(rows)
    data = pd.DataFrame({"arm": row % 3, "g": row // 3 % 2, "x": random.normal(size=rows)})
    lny = data.g + 0.5 * data.x + random.normal(0.2 * data.arm * (1 + data.g), 0.4)
    return data.assign(
        lny=lny.round(1),
        w=random.uniform(0.5, 2, rows),
        count=random.integers(1, 4, rows),
        id=[f"c{n}" for n in random.integers(15, size=rows)],
        wave=random.integers(9, size=rows),
    )


def influence_and_derivatives(bounds, step):
    experiment = bounds._resampling.experiment
    nudged = experiment.weights * (1 + step * np.eye(len(experiment.weights)))
    moved = np.hstack([experiment.resampled(each[None]).bounds().means for each in nudged])
    found = experiment.bounds()
    return found.influence, (moved - found.means)[:2] / step


@pytest.mark.parametrize("shares", ["iid", "fixed"])
@pytest.mark.parametrize("target", ["treated", "untreated", "all"])
def test_influence_is_the_derivative_in_each_rows_weight(target, shares):
    formula = "lny ~ effect(arm, ref=0, by=g)"
    result = ap.fit(formula, messy(), weights="w", target=target, shares=shares)
    assert_allclose(*influence_and_derivatives(result.bounds(), 1e-7), atol=1e-6)


@pytest.mark.parametrize("quantiles", ["location", "location-scale"])
def test_with_covariates_influence_is_close_to_the_derivative(quantiles):
    data = Trial("", 150, 150, covariates=1, weights=0.7).data(0)
    data["x0"] += 0.6 * data.d  # so that the slopes' noise matters
    bounds = ap.fit("lny ~ effect(d) + x0", data, weights="w").bounds(quantiles=quantiles)
    found, expected = influence_and_derivatives(bounds, 0.01)  # above the scale fit's tolerance
    errors = np.linalg.norm(found - expected, axis=1) / np.linalg.norm(expected, axis=1)
    assert errors.max() < 0.2


def test_the_interval_is_the_bootstrap_t_of_whole_clusters():
    random, clusters, reps = np.random.default_rng(0), 12, 199
    # A cluster has three rows in each arm, so that every resample has equal arms.
    lny = random.normal(0, 0.5, (2, clusters, 1)) + random.normal(0, 0.1, (2, clusters, 3))
    d, cluster, _ = np.indices(lny.shape).reshape(3, -1)
    data = pd.DataFrame({"lny": lny.ravel(), "d": d, "id": cluster})
    order = np.argsort(lny.reshape(2, -1))
    (zero, one), owners = np.sort(lny.reshape(2, -1)), order // 3

    def log_bound(counts, direction):
        ends = [
            np.cumsum(each) / each.sum() for each in counts[[owners[1], owners[0][::direction]],]
        ]
        cuts = np.unique(np.r_[0, ends[0], ends[1]].round(13))
        i, j = (np.searchsorted(each, (cuts[1:] + cuts[:-1]) / 2) for each in ends)
        return np.log(np.diff(cuts) @ np.exp(one[i] - zero[::direction][j]))

    def with_se(counts, direction):
        drawn = np.flatnonzero(counts)
        slopes = [
            (log_bound(counts + step, direction) - log_bound(counts - step, direction)) / 2e-5
            for step in 1e-5 * np.eye(clusters)[drawn]
        ]
        return log_bound(counts, direction), np.sqrt(counts[drawn] @ np.square(slopes))

    picks = np.random.default_rng(5).integers(clusters, size=(reps, clusters))
    found = ap.fit("lny ~ effect(d)", data, cluster="id").bounds(reps=reps, seed=5).tidy(0.1)
    for direction, (_, row) in zip((1, -1), found.iterrows(), strict=True):
        value, se = with_se(np.ones(clusters), direction)
        counts = (np.bincount(each, minlength=clusters) for each in picks)
        values, ses = np.transpose([with_se(each, direction) for each in counts])
        pivots = np.sort((values - value) * np.minimum(se / ses, 2))
        bias = values.mean() - value
        ends = value - pivots[[-10, 9 if direction == 1 else 4]] - [max(bias, 0), min(bias, 0)]
        if direction == -1:
            index = one[-6:].mean() - one[-7] + zero[6] - zero[:6].mean()
            # A Pareto mean, capped where the largest of 36 rows falls short one time in 40.
            pareto = stats.pareto(1 / index)
            cap = pareto.isf(stats.beta(1, 36).isf(1 / 40))
            ends[1] -= np.log((pareto.expect(ub=cap) + cap * pareto.sf(cap)) / pareto.mean())
        assert row["Std. Error"] == pytest.approx(np.exp(values).std(ddof=1))
        # Steps that end together make kinks, where the two ways to take a slope differ a little.
        assert_allclose(np.log1p(row[["5%", "95%"]]), ends, atol=0.03 * se)


OPTIONS = [
    {},
    {"weights": "w"},
    {"weights": "count", "weights_type": "fweights"},
    {"weights": "w", "cluster": "id", "shares": "fixed", "target": "all"},
    {"cluster": ["id", "wave"]},
]


@pytest.mark.parametrize("options", OPTIONS)
def test_resamples_give_the_same_in_a_batch_as_one_by_one(options, monkeypatch):
    result = ap.fit("lny ~ effect(arm, ref=0, by=g)", messy(48), **options)
    together = result.bounds(reps=20).tidy(0.2)
    monkeypatch.setattr(bootstrap, "_BATCH_ROWS", 1)
    assert_allclose(together, result.bounds(reps=20).tidy(0.2), rtol=1e-8)


@pytest.mark.parametrize("options", OPTIONS)
@pytest.mark.parametrize("controls", ["", " + x"])
def test_tied_rows_in_any_order_give_one_interval(options, controls):
    data, formula = messy(), f"lny ~ effect(arm, ref=0, by=g){controls}"
    first, second = (
        ap.fit(formula, rows, **options).bounds(reps=20).tidy(0.2)
        for rows in (data, data.sample(frac=1, random_state=1))
    )
    assert_allclose(first, second, rtol=1e-6)


def test_fweights_give_the_standard_error_of_the_expanded_data():
    data, formula = messy(), "lny ~ effect(arm, ref=0, by=g)"
    weighted = ap.fit(formula, data, weights="count", weights_type="fweights")
    expanded = ap.fit(formula, data.loc[data.index.repeat(data["count"])])
    assert_allclose(*(each.bounds(reps=20)._draws.se for each in (weighted, expanded)))


@pytest.mark.parametrize("cluster", [None, "stratum"])
def test_many_small_strata_miss_the_set_but_their_interval_covers_it(cluster):
    bounds = Trial("", 4, 4, 1000, cluster=cluster).bounds(0, reps=79)
    (low, high), (lower, upper) = bounds.confint().iloc[0], LOGNORMAL_BOUNDS
    assert lower + 4 * bounds.se()["lower"] < bounds.lower
    assert bounds.upper < upper - 4 * bounds.se()["upper"]
    assert lower - 0.1 < low < lower and upper < high < upper + 0.1


def test_outcomes_without_spread_give_a_point():
    data = pd.DataFrame({"d": np.arange(40) % 2}).assign(lny=lambda t: 1 + 0.3 * t.d)
    assert_allclose(ap.fit("lny ~ effect(d)", data).bounds(reps=79).confint(), np.expm1(0.3))


@pytest.mark.parametrize(
    ("trial", "cause"),
    [
        (Trial("", 1, 1, 100), "too small to show the bias"),
        (Trial("", 3, 3, 100, weights=1.5), "too small to show the bias"),
        (Trial("", 2, 20, 30), "too small to show the bias"),
        (Trial("", 2, 2, 20, rows=10, cluster="unit"), "untreated clusters"),
        (Trial("", 3, 30, rows=5, cluster="unit"), "fewer than 4 clusters"),
        (Trial("", 50, 3), "fewer than 4 rows"),
        (Trial("", 200, 200, s1=1.2, s0=1.2), "extreme outcomes"),
    ],
)
def test_a_short_interval_is_warned_of_and_marked(trial, cause):
    with pytest.warns(ap.AtePctWarning, match=f"can be too short.*{cause}"):
        bounds = trial.bounds(0, reps=79)
    assert any(cause in note for note in bounds.notes)
    description = bounds.describe()
    assert description.doubt and all(row.too_short for row in description.estimates)


def test_one_dominant_weight_leaves_few_rows():
    data = Trial("", 50, 50).data(0).assign(w=lambda t: np.where(t.index == 0, 100, 1))
    with pytest.warns(ap.AtePctWarning, match="in effect fewer than 4 rows"):
        ap.fit("lny ~ effect(d)", data, weights="w").bounds()


@pytest.mark.parametrize(
    "trial",
    [
        Trial("", 200, 200),
        Trial("", 8, 8, rows=15, cluster="unit"),
        Trial("", 5, 5, 40),
        Trial("", 3, 3, 100, weights=0.3),
        Trial("", 5, 5, 40, cluster="stratum"),
        Trial("", 100, 100, covariates=1),
    ],
)
def test_a_sound_interval_is_not_doubted(trial):
    bounds = trial.bounds(0, reps=79)
    assert "too short" not in str(bounds.summary()) and not bounds.describe().doubt


def test_the_tail_index_is_hills():
    data = Trial("", 100, 100, s1=1.5, s0=1).data(0)
    tails = (np.sort(sign * data.lny[data.d == d])[-11:] for sign, d in ((1, 1), (-1, 0)))
    index = sum(tail[1:].mean() - tail[0] for tail in tails)
    with pytest.warns(ap.AtePctWarning, match=f"tail index of {index:.2f}"):
        ap.fit("lny ~ effect(d)", data).bounds()


@pytest.mark.parametrize(("alpha", "needed"), [(0.05, 79), (0.1, 39), (0.01, 399)])
def test_too_few_resamples_for_the_level_are_warned_of(alpha, needed):
    enough, lacking = (Trial("", 200, 200).bounds(0, reps) for reps in (needed, needed - 1))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        enough.confint(alpha)
    with pytest.warns(ap.AtePctWarning, match=f"needs reps={needed} or more"):
        lacking.confint(alpha)


@pytest.mark.parametrize("spread", [0.02, 0.002])
def test_with_little_spread_the_upper_end_stays_within_a_few_errors(spread):
    bounds = Trial("", 30, 30, s1=spread, s0=spread).bounds(0, reps=499)
    assert 2 < (bounds.confint().iloc[0, 1] - bounds.upper) / bounds.se()["upper"] < 3.5


@pytest.mark.parametrize(
    "trial", [Trial("", 5, 5, 2000, weights=1), Trial("", 3, 3, 2000, weights=0.7)]
)
def test_the_interval_allows_for_the_bias_that_weights_add_in_small_strata(trial):
    bounds = trial.bounds(0, reps=79)
    (low, high), (lower, upper) = bounds.confint().iloc[0], LOGNORMAL_BOUNDS
    assert lower - 0.1 < low < lower and upper < high < upper + 0.2
    assert not bounds.describe().doubt


def test_unequal_clusters_are_as_uneven_as_the_same_weights():
    data = Trial("", 3, 3, 20).data(0).assign(w=np.resize([4, 1, 1], 120))
    repeated, formula = data.loc[data.index.repeat(data.w)], "lny ~ effect(d) | stratum"
    for result in (
        ap.fit(formula, data, weights="w"),
        ap.fit(formula, repeated, cluster="unit"),
        ap.fit(formula, data, weights="w", weights_type="fweights", cluster="unit"),
    ):
        (units,) = result.bounds()._resampling.stratum_units
        assert units.unevenness == pytest.approx((16 + 1 + 1) / 36 - 1 / 3)


def test_a_few_lopsided_strata_among_large_ones_are_warned_of():
    small = Trial("", 3, 3, 100).data(0).assign(w=np.resize([2.5, 0.25, 0.25], 600))
    data = pd.concat([small, Trial("", 600, 600).data(1).assign(stratum=-1)], ignore_index=True)
    with pytest.warns(ap.AtePctWarning, match="too short.*33% of the target"):
        ap.fit("lny ~ effect(d) | stratum", data, weights="w").bounds()


def test_weights_count_towards_the_warning_of_bias():
    even, uneven = (Trial("", 40, 40, 10, weights=w).bounds(0, 79).notes for w in (0.1, 1))
    assert "biased inward" in " ".join(uneven) and "biased inward" not in " ".join(even)


@pytest.mark.parametrize("covariates", [0, 1])
def test_summaries_and_tables_state_the_assumptions(covariates):
    bounds = Trial("", 100, 100, covariates=covariates).bounds(0, reps=79)
    for shown in (bounds, bounds.summary(), ap.table([bounds])):
        text = " ".join(str(shown).split())
        assert text.count("missed no rare group") == 1
        assert text.count("assume a linear location-scale model") == covariates


def test_the_benchmarks_truth_has_the_closed_forms():
    assert_allclose(Trial("", 1, 1).truth(), LOGNORMAL_BOUNDS)
    pareto = Trial("", 1, 1, s1=0.5, s0=0.3, shape=benchmark.right_skewed)
    assert pareto.truth()[0] == pytest.approx(0.25)  # exp(0.2 - 0.2) / (1 - 0.2) - 1
    flat = benchmark.Curved("", 1, (0.2, 0.6), s1=(0.5, 0))
    assert_allclose(flat.truth(), LOGNORMAL_BOUNDS)
    large = replace(
        pareto, treated=50_000, untreated=50_000, shape=benchmark.left_skewed, covariates=1
    )
    assert_allclose(large.bounds(0, 20).coef(), large.truth(), atol=0.025)


def test_the_benchmark_prints_a_row_per_design(capsys):
    benchmark.main(["--draws", "6", "--only", "200 rows"])
    assert capsys.readouterr().out.splitlines()[2].startswith("| 200 rows per arm | 3 | ")


def test_a_long_bootstrap_shows_its_progress_and_a_short_one_does_not(capsys, monkeypatch):
    trial = Trial("", 50, 50)
    monkeypatch.setattr(bootstrap, "_QUIET_SECONDS", 3600)
    trial.bounds(0, reps=79).tidy()
    assert capsys.readouterr() == ("", "")
    monkeypatch.setattr(bootstrap, "_QUIET_SECONDS", 0)
    trial.bounds(0, reps=79).tidy()
    out, err = capsys.readouterr()
    assert not out and "Resampling" in err and "/79" in err
