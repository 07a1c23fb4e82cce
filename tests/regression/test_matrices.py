"""Products of coded columns against the same columns written out."""

from collections import Counter

import numpy as np
import pytest

from ate_pct.arrays import Factor
from ate_pct.regression.coded import sum_by_both
from ate_pct.regression.matrices import Sparse, cross, indicators, sum_sparse, term_products


def cohort_rows(random, rows, cohorts, width):
    """Each row fills most of its cohort's columns, and some rows are empty."""
    own = np.arange(cohorts * width) // width == random.integers(-1, cohorts, (rows, 1))
    return own * (random.random(own.shape) < 0.9) * random.normal(size=own.shape)


@pytest.mark.parametrize(("cohorts", "width"), [(1, 20), (4, 3), (8, 20), (60, 15)])
def test_cross_products_on_each_path(cohorts, width):
    random = np.random.default_rng(cohorts)
    left = cohort_rows(random, 6_000, cohorts, width)
    matrix = Sparse(left)
    np.testing.assert_allclose(cross(matrix, matrix), left.T @ left, atol=1e-9)
    for right in (
        left[:, ::-1] ** 2,
        random.normal(size=(6_000, 3)),
        cohort_rows(random, 6_000, 9, 12),
    ):
        np.testing.assert_allclose(cross(matrix, Sparse(right)), left.T @ right, atol=1e-9)


@pytest.mark.parametrize("levels", [3, 200])
@pytest.mark.parametrize("arrange", [np.sort, np.asarray])
def test_sums_and_products_of_terms(levels, arrange):
    random = np.random.default_rng(levels)
    values, weights = random.normal(size=500), random.random(500)
    first, second = (Factor(random.integers(-1, count, 500), count) for count in (4, 9))
    terms = [(first, None), (second, values), (first, values)]
    dummies = [each.codes[:, None] == np.arange(each.levels) for each in (first, second)]
    written = np.hstack([dummies[0], dummies[1] * values[:, None], dummies[0] * values[:, None]])
    weighted = written * weights[:, None]
    np.testing.assert_allclose(
        term_products(terms, terms, weights), written.T @ weighted, atol=1e-12
    )
    group = Factor(arrange(random.integers(levels, size=500)), levels)
    np.testing.assert_allclose(
        sum_sparse(group, weights, indicators(500, terms)).toarray(),
        (group.codes == np.arange(levels)[:, None]) @ weighted,
        atol=1e-12,
    )


@pytest.mark.parametrize("levels", [5, 300, 70_000])
def test_rows_are_counted_by_two_factors_of_which_the_second_may_be_absent(levels):
    random = np.random.default_rng(levels)
    down, across = levels - 1 - random.integers(5, size=(2, 400), dtype=np.int32)
    across[::7] = -1
    found = sum_by_both(Factor(down, levels), Factor(across, levels), None).todok()
    assert dict(found) == Counter(zip(down[across >= 0], across[across >= 0], strict=True))
