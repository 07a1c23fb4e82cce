import numpy as np
import pytest
from numpy.testing import assert_allclose

from ate_pct.arrays import Factor
from ate_pct.estimands.delta import Parameters, estimate, estimate_by_level, gradients, values
from tests.brute_force import derivative, estimands


def problem(seed, cells=5):
    """Shares, effects, and their joint covariance with the shares first."""
    random = np.random.default_rng(seed)
    root = random.normal(0, 0.1, (2 * cells, 2 * cells))
    return random.dirichlet(np.ones(cells)), random.normal(size=cells), root @ root.T


def parameters(shares, tau, cov):
    first, second = slice(len(tau)), slice(len(tau), None)
    return Parameters(tau, cov[second, second], shares, cov[first, first], cov[first, second])


def test_halving_and_doubling_average_to_a_quarter():
    assert_allclose(values(np.log([0.5, 2]), np.array([0.5, 0.5])), [0, 0, 0.25], atol=1e-15)


def test_tiny_effects_keep_their_digits():
    assert_allclose(values(np.array([1e-14, 3e-14]), np.array([0.5, 0.5])), 2e-14, rtol=1e-12)


@pytest.mark.parametrize("seed", range(5))
def test_gradients_agree_with_finite_differences(seed):
    shares, tau, _ = problem(seed)
    by_share, by_tau = gradients(tau, shares)
    for cell, step in enumerate(1e-6 * np.eye(len(tau))):
        moved = estimands(tau, shares + step) - estimands(tau, shares - step)
        assert_allclose(by_share[:, cell], moved / 2e-6, rtol=1e-6)
        moved = estimands(tau + step, shares) - estimands(tau - step, shares)
        assert_allclose(by_tau[:, cell], moved / 2e-6, rtol=1e-6)


@pytest.mark.parametrize("seed", range(5))
def test_the_covariance_is_the_sandwich_of_the_joint_one(seed):
    shares, tau, cov = problem(seed)
    slope = derivative(lambda both: estimands(both[5:], both[:5]), np.concatenate([shares, tau]))
    found, found_cov = estimate(parameters(shares, tau, cov))
    assert_allclose(found, estimands(tau, shares))
    assert_allclose(found_cov, slope @ cov @ slope.T)
    assert found[2] >= found[1] >= found[0]


def test_known_shares_leave_the_papers_quadratic_form():
    shares, tau, cov = problem(0)
    weighted = shares * np.exp(tau)
    variance = estimate(Parameters(tau, cov[5:, 5:], shares))[1][2, 2]
    assert_allclose(variance, weighted @ cov[5:, 5:] @ weighted)


def test_a_batch_equals_its_problems():
    problems = [parameters(*problem(seed)) for seed in range(3)]
    batch = Parameters(
        *map(np.stack, zip(*(vars(each).values() for each in problems), strict=True))
    )
    for found, cov, single in zip(*estimate(batch), problems, strict=True):
        assert_allclose(found, estimate(single)[0])
        assert_allclose(cov, estimate(single)[1])


def test_levels_covary_through_their_cells():
    _, tau, cov = problem(1)
    shares = np.array([0.3, 0.2, 0.7, 0.5, 0.3])
    member = np.array([[1, 0, 1, 0, 0], [0, 1, 0, 1, 1]], bool)

    def by_level(both):
        return np.array([estimands(both[5:][cells], both[:5][cells]) for cells in member])

    point = np.concatenate([shares, tau])
    found, found_cov = estimate_by_level(
        parameters(shares, tau, cov), Factor(member.argmax(axis=0), 2)
    )
    assert_allclose(found, by_level(point))
    slopes = derivative(lambda both: by_level(both).T.ravel(), point).reshape(3, 2, 10)
    assert_allclose(found_cov, slopes @ cov @ slopes.swapaxes(1, 2))
