"""The block for unit intercepts within clusters, against a dummy regression."""

from dataclasses import replace

import numpy as np
import pytest

from ate_pct.arrays import Factor
from ate_pct.regression import (
    Absorbed,
    Classical,
    Clustered,
    Coded,
    Model,
    group_tables,
    prediction_errors,
    solve,
    sparse,
)
from ate_pct.regression.group_tables import GroupTables
from ate_pct.regression.matrices import Sparse
from ate_pct.regression.unit_blocks import PanelBlock
from tests.regression.test_engines import assert_engines_agree, design_matrix, dummies


@pytest.fixture(autouse=True, params=[150, 10_000], ids=["several blocks", "one block"])
def blocks(request, monkeypatch):
    """The blocks that were built."""
    monkeypatch.setattr(sparse, "BLOCK_ROWS", request.param)
    monkeypatch.setattr(sparse, "MIN_UNITS", 4)
    monkeypatch.setattr(group_tables, "_ROWS_PER_TABLE", 1)
    built, build = [], sparse.BlockBuilder.block
    monkeypatch.setattr(
        sparse.BlockBuilder, "block", lambda *given: built.append(build(*given)) or built[-1]
    )
    return built


def random_panel(seed):
    random = np.random.default_rng(seed)
    unit, period = np.divmod(random.permutation(90 * 6)[:430], 6)
    if seed % 2:
        unit, period = np.divmod(np.sort(unit * 6 + period), 6)
    rows, kind = len(unit), seed % 3
    cells = Factor(np.where(period >= 1 + unit % 4, unit % 4 - 1, -1), 3)
    controls = random.normal(size=(rows, 2)) + unit[:, None] % 5
    model = Model(
        outcome=controls.sum(axis=1) + 0.3 * cells.codes + random.normal(size=rows),
        regressors={"controls": controls, "cells": Coded(cells)},
        absorbed=(Absorbed(Factor.of(unit)), Absorbed(Factor.of(period))),
        weights=[None, random.uniform(0.2, 5, rows), random.integers(1, 4, rows) * 1.0][kind],
        frequency=kind == 2,
    )
    ways = [[unit], [unit // 2], [unit % 7], [unit % 7, unit // 2], []][seed // 6 % 5]
    return model, Clustered(tuple(map(Factor.of, ways))) if ways else Classical()


@pytest.mark.parametrize("seed", range(30))
def test_it_agrees_with_a_dummy_regression(seed, blocks):
    assert_engines_agree(*random_panel(seed))
    assert {type(block) for block in blocks} == {PanelBlock}


def test_nearly_collinear_controls_keep_their_digits(blocks):
    model, covariance = random_panel(1)
    x, z = np.round(model.regressors["controls"].T * 1024) / 1024
    plain, hard = (
        solve(replace(model, regressors={**model.regressors, "controls": c}), covariance, "sparse")
        for c in (np.column_stack([x, z]), np.column_stack([x, x + 2**-16 * z]))
    )
    np.testing.assert_allclose(hard.cov[2:5, 2:5], plain.cov[2:5, 2:5], rtol=1e-8)
    np.testing.assert_allclose(hard.coef[1] * 2**-16, plain.coef[1], rtol=1e-8)
    assert {type(block) for block in blocks} == {PanelBlock}


def test_rows_and_whole_units_of_no_weight_are_predicted(blocks):
    model, _ = random_panel(0)
    unit = model.absorbed[0].factor.codes
    training = (np.random.default_rng(0).random(model.rows) < 0.8) & (unit != 5)
    errors, identified, _ = prediction_errors(model, training, "sparse")
    design = design_matrix(model)
    fitted = design @ np.linalg.lstsq(design[training], model.outcome[training], rcond=1e-10)[0]
    assert identified.tolist() == np.isin(unit, unit[training]).tolist()
    np.testing.assert_allclose(errors[identified], (model.outcome - fitted)[identified], atol=1e-8)
    assert {type(block) for block in blocks} == {PanelBlock}


@pytest.mark.parametrize("seed", range(20))
def test_tables_give_the_products_of_any_sums(seed):
    random = np.random.default_rng(seed)
    group = Factor.of(random.integers(40, size=300))
    pattern = Factor.of(random.integers(5, size=300) + group.codes % 4 * random.integers(6))
    values, beside = random.normal(size=(2, 300)), random.normal(size=(group.levels, 3))
    sums = np.hstack([*((dummies(group).T * v) @ dummies(pattern) for v in values), beside])
    tables = GroupTables.of(group, pattern)
    # No column holds some of the sums, or even any.
    onto = random.normal(size=(sums.shape[1], 4))
    onto[:-3] *= random.random((len(onto) - 3, 1)) < seed % 3 / 2
    found = tables.products(
        values, [None, None], Sparse(onto), Sparse(beside[:, :1]), beside[:, 1:]
    )
    np.testing.assert_allclose(found.toarray(), onto.T @ sums.T @ sums @ onto, atol=1e-11)


def test_tables_that_would_be_mostly_empty_are_not_made():
    group, pattern = np.repeat(np.arange(500), 2), np.zeros(1_000, np.intp)
    pattern[::2], pattern[1::2] = np.arange(500) % 100, 100
    assert GroupTables.of(Factor.of(group), Factor.of(pattern)) is None
