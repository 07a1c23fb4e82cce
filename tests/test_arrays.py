"""Codes for groups of rows against pandas, with the rows taken in many stretches."""

import numpy as np
import pandas as pd
import pytest

from ate_pct import arrays
from ate_pct.arrays import Factor, Pairs, crossed, distinct_per_level, table_of


@pytest.fixture(autouse=True)
def short_stretches(monkeypatch):
    monkeypatch.setattr(arrays, "_STRETCH", 37)
    monkeypatch.setattr(arrays, "_GLANCE", 11)
    monkeypatch.setattr(arrays, "_FEW_ROWS", 100)


def grouped(seed):
    """Levels in runs or scattered, with a value that a few of them change."""
    random = np.random.default_rng(seed)
    codes = random.integers([3, 40, 300][seed % 3], size=700)
    codes = np.sort(codes) if seed % 2 else codes
    return Factor.of(codes), codes % 5 + (random.random(700) < [0, 0.003, 0.5][seed // 6 % 3])


@pytest.mark.parametrize("seed", range(18))
def test_counts_by_level(seed):
    factor, values = grouped(seed)
    groups = pd.Series(values).groupby(factor.codes)
    other = Factor.of(values)
    assert factor.varies(values / 2).tolist() == (groups.nunique() > 1).tolist()
    assert factor.nested_in(other) == (groups.nunique() == 1).all()
    assert factor.totals().tolist() == groups.size().tolist()
    assert factor.totals(values / 2).tolist() == (groups.sum() / 2).tolist()
    assert factor.totals(values > 2).tolist() == groups.agg(lambda v: sum(v > 2)).tolist()
    assert factor.largest(values, 2).tolist() == groups.max().clip(2).tolist()
    assert factor.per_row(factor.totals()).tolist() == groups.transform("size").tolist()
    assert factor.per_level(factor.codes * 2).tolist() == list(range(0, 2 * factor.levels, 2))
    table = pd.crosstab(factor.codes, other.codes, values, aggfunc="sum").fillna(0)
    assert table_of(factor, other, values).tolist() == table.to_numpy().tolist()
    for step in (1, 1000):  # close levels go in a table, and scattered ones are sorted
        spaced = Factor(other.codes * step, other.levels * step)
        found = distinct_per_level(Factor(factor.codes - 1, factor.levels), spaced)
        assert found.tolist() == [*groups.nunique()[1:], 0]
    turned = pd.Series(factor.codes).groupby(other.codes).nunique()
    assert distinct_per_level(other, factor).tolist() == turned.tolist()


@pytest.mark.parametrize("present", [(-1, 0, 1), (-1, 1, 2), (0, 2), (1, 2), (0, 1)])
def test_runs_that_skip_a_level_or_have_none_are_summed_to_their_own(present):
    factor = Factor(np.repeat(present, 60), 3)
    assert factor.totals().tolist() == [60 * (level in present) for level in range(3)]


def test_a_value_that_changes_just_between_stretches_is_seen():
    values = np.repeat([0, 1], 37)
    assert Factor(np.zeros(74, np.int32), 1).varies(values).tolist() == [True]


@pytest.mark.parametrize("dtype", ["int8", "uint8", "int32", "int64", "uint64"])
@pytest.mark.parametrize("end", ["min", "max", "both"])
def test_keys_at_the_ends_of_their_type_are_numbered_in_order(dtype, end):
    limits, steps = np.iinfo(dtype), np.random.default_rng(0).integers(90, size=100).tolist()
    low, high = [limits.min + step for step in steps], [limits.max - step for step in steps]
    keys = np.array({"min": low, "max": high, "both": low + high}[end], dtype)
    distinct, codes = np.unique(keys, return_inverse=True)
    factor = Factor.of(keys)
    assert (factor.levels, factor.codes.tolist()) == (len(distinct), codes.tolist())


@pytest.mark.parametrize("levels", [4, 2**20])
def test_crossed_factors_are_numbered_in_lexical_order(levels):
    codes = levels - 1 - np.random.default_rng(0).integers(4, size=(3, 500), dtype=np.int32)
    expected = np.unique(codes.T, axis=0, return_inverse=True)[1].ravel()
    assert crossed([Factor(each, levels) for each in codes]).codes.tolist() == expected.tolist()


@pytest.mark.parametrize("levels", [2, 3, 40, 70_000])
def test_pairs_are_counted_with_and_without_a_flag(levels):
    random = np.random.default_rng(levels)
    first, second = random.integers(levels, size=(2, 60), dtype=np.int32).repeat(2, axis=1)
    flag = random.random(120) < 0.5
    rows = set(zip(first, second, flag, strict=True))
    pairs = Pairs(Factor(first, levels), Factor(second, levels), flag)
    assert (pairs.count, pairs.count + pairs.mixed) == (len({row[:2] for row in rows}), len(rows))
    for some in (slice(None), np.r_[:120:2, :9], np.r_[:120, :60]):
        down, across = first[some], second[some]
        expected = (pd.crosstab(down, across) ** 2).sum(axis=1).reindex(range(levels), fill_value=0)
        found = Pairs(Factor(across, levels), Factor(down, levels), flag[some]).squared_sizes()
        assert found.tolist() == expected.tolist()
