"""The intervals in log points, against R's HonestDiD and against direct computations."""

import json

import numpy as np
import pytest
from scipy import optimize, stats

from ate_pct import AtePctError
from ate_pct.pretrends import relative, smooth
from ate_pct.pretrends.path import EventPath


@pytest.mark.parametrize(("kind", "method"), [("relative", relative), ("smooth", smooth)])
def test_every_interval_of_honestdid(shared, kind, method):
    stored = json.loads((shared / "reference" / "pretrends.json").read_text())
    cases = [case for case in stored["cases"] if case["kind"] == kind]
    assert len(cases) > 10
    for case in cases:
        given = stored["inputs"][case["input"]]
        arrays = (
            np.array(each, float) for each in (given["betahat"], given["sigma"], case["l_vec"])
        )
        ours = method.interval(EventPath(*arrays), case["M"], 0.05)
        assert ours == pytest.approx(case["interval"], abs=case["tolerance"]), case["id"]
        if "interval_exact_critical" in case:  # R's test, without its simulated first stage
            exact = pytest.approx(case["interval_exact_critical"], abs=case["tight_tolerance"])
            assert ours == exact, case["id"]


def random_path(seed):
    """With weights of both signs, and some of zero."""
    random = np.random.default_rng(seed)
    leads, later = random.integers(1, 5, 2)
    root = random.normal(size=(leads + later, leads + later + 3))
    weights = random.normal(size=later) * np.append(1, random.integers(2, size=later - 1))
    return EventPath(random.normal(size=leads + later), root @ root.T / 20, weights)


@pytest.mark.parametrize("seed", range(8))
def test_the_statistic_is_the_value_of_the_linear_programme(seed):
    path, bound, gap = random_path(seed), 0.7, 0.8
    test = relative._HybridTest.of(path, bound, 0.05)
    earlier, later = path.steps()
    for case, step in enumerate([*earlier, *-earlier]):
        moments = np.vstack([later, -later]) - bound * step
        found = optimize.linprog(
            np.append(1, 0 * path.weights),
            A_ub=-np.column_stack([path.errors(moments), moments[:, path.leads :]]),
            b_ub=-moments @ path.coef,
            A_eq=[np.append(0, path.weights)],
            b_eq=[path.target @ path.coef - gap],
            bounds=(None, None),
        )
        assert max(test.from_step[case] + gap * test.on_gap[case]) == pytest.approx(found.fun)


@pytest.mark.parametrize(
    ("slopes", "cov", "expected"),
    [
        ([[1, 0], [0, 1]], np.eye(2), stats.norm.ppf(0.99**0.5)),
        ([[1, 0], [-1, 0], [0, 0]], np.diag([4, 1]), 2 * stats.norm.isf(0.005)),
        ([[1, 0], [0.5, 0]], np.eye(2), stats.norm.isf(0.01)),
        ([[1, 0], [0, 2]], np.ones((2, 2)), 2 * stats.norm.isf(0.01)),
    ],
)
def test_first_stage_quantiles_with_closed_forms(slopes, cov, expected):
    found = relative.quantile_of_largest(np.array([slopes], float), np.array([cov], float), 0.01)
    assert found == pytest.approx([expected], rel=1e-6)


@pytest.mark.parametrize("seed", range(8))
def test_no_other_linear_estimator_is_shorter_under_smoothness(seed):
    path, bound = random_path(seed), 0.1
    bends = np.diff(np.vstack(path.steps()), axis=0)
    ahead = np.append(np.arange(-path.leads, 0), path.periods_ahead)

    def half_length(free):
        # The first lead's weight cancels a linear trend, which smoothness does not bound.
        weights = np.concatenate([[0], free, path.weights])
        weights[0] = -(weights @ ahead) / ahead[0]
        bias = bound * np.abs(np.linalg.lstsq(bends.T, weights, rcond=None)[0]).sum()
        se = path.errors(weights)
        return se * np.sqrt(stats.ncx2.isf(0.1, 1, (bias / se) ** 2))

    free = np.zeros(path.leads - 1)
    for _ in range(2 if len(free) else 0):
        free = optimize.minimize(half_length, free, method="Nelder-Mead").x
    low, high = smooth.interval(path, bound, 0.1)
    assert 0.995 * half_length(free) < (high - low) / 2 < half_length(free) + 1e-8


@pytest.mark.parametrize("scale", [1e-6, 1e3])
def test_the_units_do_not_matter(scale):
    path = random_path(0)
    scaled = EventPath(scale * path.coef, scale**2 * path.cov, path.weights)
    for method, bound in ((relative, 0.5), (smooth, 0.5 * scale)):
        expected = scale * method.interval(path, 0.5, 0.05)
        np.testing.assert_allclose(method.interval(scaled, bound, 0.05), expected, rtol=1e-6)


def test_smoothness_refuses_a_singular_covariance():
    root = np.random.default_rng(0).normal(size=(5, 2))
    with pytest.raises(AtePctError, match="singular"):
        smooth.interval(EventPath(np.zeros(5), root @ root.T, np.ones(1)), 0.1, 0.05)
