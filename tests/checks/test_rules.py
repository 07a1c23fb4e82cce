"""The rules of timing and of products against brute force, whole and in partitions."""

from functools import reduce
from itertools import permutations, product
from operator import add

import numpy as np
import pytest
from scipy.linalg import null_space

from ate_pct.arrays import Factor
from ate_pct.design.facts.crossings import Entries, crossing
from ate_pct.design.facts.moments import ControlMoments
from ate_pct.regression.model import Mixed


def has_three_treated_corners(first, second, cell):
    entries = {}
    for a, b, c in zip(first, second, cell, strict=True):
        entries.setdefault((a, b), set()).add(c)
    if any(-1 in cells and len(cells) > 1 for cells in entries.values()):
        return False
    for (a, other_a), (b, other_b) in product(*(permutations(set(k), 2) for k in (first, second))):
        corners = [entries.get(key, ()) for key in product((a, other_a), (b, other_b))]
        for untreated, *treated in product(*corners):
            if untreated == -1 and min(treated) >= 0 and len(set(treated)) < 3:
                return True
    return False


def random_table(random):
    units, periods = random.integers(2, 7, 2)
    first, second = np.divmod(np.arange(2 * units * periods) // 2, periods)
    start = random.integers(0, periods + 3, units)[first]
    treated = second >= start
    if random.random() < 0.3:
        treated = (random.random((units, periods)) < 0.3)[first, second]
    if random.random() < 0.1:
        treated[random.integers(len(treated))] ^= True
    labels = [0 * first, start, second, second - start, start * periods + second]
    labels.append(random.integers(12, size=len(first)))
    cell = np.where(treated, np.abs(labels[random.integers(len(labels))]), -1)
    kept = random.random(len(first)) < random.choice([0.4, 1])
    kept[0] = True
    return first[kept], second[kept], cell[kept]


def pools(found):
    paths = found.paths()
    return paths is not None and paths.compares_with_treated


def test_the_rule_of_timing_is_that_of_all_two_by_two_tables():
    random, failing = np.random.default_rng(0), 0
    for _ in range(400):
        first, second, cell = random_table(random)
        expected = has_three_treated_corners(first, second, cell)
        failing += expected
        a, b, cells = Factor.of(first), Factor.of(second), Factor(cell, max(cell.max(), 0) + 1)
        assert pools(crossing(a, b, cells)) == pools(crossing(b, a, cells)) == expected

        anyhow = [rows for k in range(3) if (rows := np.arange(len(cell)) % 3 == k).any()]
        pieces = (crossing(a.take(rows), b.take(rows), cells.take(rows)) for rows in anyhow)
        assert pools(reduce(add, pieces)) == expected

        by_unit = [rows for k in range(2) if (rows := first % 2 == k).any()]
        pieces = (crossing(a.compact(rows), b.take(rows), cells.take(rows)) for rows in by_unit)
        summed = (p.of_whole_levels(False) if isinstance(p, Entries) else p for p in pieces)
        assert pools(reduce(add, summed)) == expected
    assert 80 < failing < 320


@pytest.mark.parametrize("weighted", [False, True])
def test_the_rule_of_products_is_that_of_the_untreated_rows_null_space(weighted):
    random, failing, rows = np.random.default_rng(1), 0, 90
    for _ in range(200):
        cell = random.permutation(np.arange(rows) % 3) - 1
        weights = random.uniform(0.5, 2, rows) if weighted else np.ones(rows)
        d, (x, z) = cell >= 0, random.normal(3, 1, (2, rows))
        means = np.array([np.average(x[cell == k], weights=weights[cell == k]) for k in (0, 1)])
        offered = [x, z, x + z, d * x, ~d * x, ~d * z, d * (x - means[cell]), d * z + x + 5]
        controls = np.column_stack(offered)[:, random.permutation(8)[: random.integers(1, 5)]]

        columns = np.column_stack([np.ones(rows), controls])
        vanishing = columns @ null_space(columns[~d], rcond=1e-10)
        expected = any(np.abs((weights * (cell == k)) @ vanishing).sum() > 1e-6 for k in (0, 1))
        failing += expected

        controls = controls * 10.0 ** random.integers(-6, 7, controls.shape[1])
        plain, order = np.ones(controls.shape[1], bool), np.argsort(cell)
        for parts in ([order], np.array_split(order, 4)):
            sums = (
                ControlMoments.of(Mixed.of(controls[r]), Factor(cell[r], 2), weights[r])
                for r in parts
            )
            assert reduce(add, sums).off_the_mean(plain, ~plain).any() == expected
    assert 40 < failing < 160
