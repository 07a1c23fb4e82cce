"""CR2, CR3, borrowing and sign flips against the hat matrix written out, on random designs."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from ate_pct import AtePctError
from ate_pct.arrays import Factor, crossed
from ate_pct.regression import Absorbed, Coded, Model, Robust, solve
from ate_pct.regression.leverage import (
    FittedSample,
    LeverageAdjusted,
    SmallSample,
    batches,
    columns,
    flip_test,
    flips,
    hat,
    small_sample,
)
from tests.regression.dense_small_sample import Dense

CASES = [(effects, clusters) for effects in range(6) for clusters in range(4)]


@pytest.fixture(autouse=True, params=["as small data", "as large data"])
def paths(request, monkeypatch):
    """Make a few hundred rows take the paths that millions take."""
    if request.param == "as large data":
        monkeypatch.setattr(batches, "BATCH_ROWS", 40)
        monkeypatch.setattr(columns, "_NARROW", 10)
        monkeypatch.setattr(small_sample, "_CHEAP_ROWS", 0)
        monkeypatch.setattr(small_sample, "_CHUNK_ENTRIES", 1000)


def dummies(factor):
    return (factor.codes[:, None] == np.arange(factor.levels)).astype(float)


def random_sample(effects, clusters):
    """36 units by 6 periods. Cohort 0 is one unit, and lies in one region."""
    random = np.random.default_rng([effects, clusters])
    unit, period = np.divmod(np.flatnonzero(random.random(216) < 0.9 + (np.arange(216) < 6)), 6)
    order = random.permutation(len(unit))
    unit, period, rows = unit[order], period[order], len(unit)
    units, periods, regions = Factor.of(unit), Factor.of(period), Factor.of(unit % 4)
    cohort = np.where(unit == 0, 0, np.where(unit % 3, -1, 1))
    cells = Factor(np.where((cohort >= 0) & (period >= 4), 2 * cohort + period - 4, -1), 4)
    absorbed = [
        (),
        (Absorbed(units), Absorbed(periods)),
        (Absorbed(units, True, (1990.0 + period,)), Absorbed(periods)),
        (Absorbed(units), Absorbed(crossed([regions, Factor.of(period % 4)]))),
        (Absorbed(periods), Absorbed(regions, True, (1990.0 + period,))),
        (Absorbed(units, False, (random.normal(size=rows),)),),
    ][effects]
    x = random.normal(size=(rows, 2)) + unit[:, None] % 5
    model = Model(
        x.sum(axis=1) + random.normal(size=36)[unit] * period / 3 + random.normal(size=rows),
        {"controls": x, "cells": Coded(cells)},
        absorbed,
        weights=random.uniform(0.3, 3, rows) if (effects + clusters) % 2 else None,
    )
    cluster = [None, units, regions, Factor.of(unit * 2 + period // 3)][clusters]
    return sample_of(model, cluster, periods)


def sample_of(model, cluster, period):
    solution = solve(model, Robust())
    return FittedSample(model, solution.residuals, solution.omitted[:-1], cluster, period)


def written_out(sample):
    model = sample.model
    design = [model.regressors["controls"], dummies(model.coded("cells")), np.ones((model.rows, 1))]
    for effect in model.absorbed:
        design += [dummies(effect.factor)] * effect.intercept
        design += [dummies(effect.factor) * (t - 1990 * (t > 100))[:, None] for t in effect.slopes]
    cluster = np.arange(model.rows) if sample.cluster is None else sample.cluster.codes
    cells, weights = model.columns["cells"], model.row_weights
    return Dense(model.outcome, np.hstack(design), cells, weights, cluster, sample.period.codes)


def on_cells(contrasts):
    """With no weight on the two controls or the constant."""
    return np.pad(contrasts, [(0, 0), (2, 1)])


def fitted(sample):
    return SmallSample(sample, sample.model.columns["cells"])


@pytest.mark.parametrize("case", CASES)
def test_covariance_and_degrees_of_freedom(case):
    sample = random_sample(*case)
    dense, fit = written_out(sample), fitted(sample)
    assert fit.blind.tolist() == dense.blind.tolist() and fit.blind.any()
    assert_allclose(fit.sandwich()[2:6, 2:6], dense.cov(), rtol=1e-7, atol=1e-10)
    contrasts = np.vstack([np.eye(4), [0.1, 0.2, 0.3, 0.4]])
    assert_allclose(fit.df(on_cells(contrasts)), list(map(dense.df, contrasts)), rtol=1e-7)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("kind", [2, 3])
def test_adjusted_sandwiches(case, kind):
    sample = random_sample(*case)
    clusters = (sample.cluster,) if sample.cluster else ()
    solution = solve(sample.model, LeverageAdjusted(kind, clusters))
    expected = written_out(sample).sandwich((1 - kind) / 2)
    if clusters and kind == 3:
        n, g = sample.model.rows, sample.cluster.levels
        expected *= (n - 1) / (n - solution.parameters) * g / (g - 1)
    assert_allclose(solution.cov[2:6, 2:6], expected, rtol=1e-7, atol=1e-10)


@pytest.mark.parametrize("case", [(0, 0), (1, 0), (1, 1), (2, 1), (3, 1), (2, 3), (4, 3), (5, 1)])
def test_flips_equal_refitting_each_flipped_outcome(case, monkeypatch):
    monkeypatch.setattr(flips, "FLIPS", 39)
    sample = random_sample(*case)
    dense, null = written_out(sample), np.eye(4)[1:] - np.eye(4)[0]
    for aim in (None, null[1:].sum(axis=0, keepdims=True)):
        statistic, draw = dense.flip_test(null, null if aim is None else aim)
        expected = [statistic, (1 + (draw(39) >= statistic).sum()) / 40]
        assert_allclose(flip_test(fitted(sample), dense.c.T @ dense.y, null, aim)[:2], expected)


@pytest.mark.parametrize("clusters", [0, 1, 2])
def test_fweights_equal_the_expanded_rows(clusters):
    sample = random_sample(1, clusters)
    counts = np.random.default_rng(0).integers(1, 4, sample.model.rows)
    rows = np.repeat(np.arange(len(counts)), counts)
    weighted = replace(sample.model, weights=counts * 1.0, frequency=True)
    expanded = replace(sample.model.take(rows), weights=None)
    cluster = sample.cluster and sample.cluster.take(rows)
    dense = written_out(sample_of(expanded, cluster, sample.period.take(rows)))
    fit = fitted(sample_of(weighted, sample.cluster, sample.period))
    assert_allclose(fit.sandwich()[2:6, 2:6], dense.cov(), rtol=1e-7, atol=1e-10)
    assert_allclose(fit.df(on_cells(np.eye(4))), list(map(dense.df, np.eye(4))), rtol=1e-7)


def test_nearly_collinear_controls_give_the_answer_of_well_scaled_ones():
    sample = random_sample(1, 1)
    x, z = np.round(sample.model.regressors["controls"] * 1024).T / 1024
    found = []
    for controls in ([x, z], [2**20 * (x + 1024), 2**-20 * (x + 2**-16 * z), x]):
        blocks = {**sample.model.regressors, "controls": np.column_stack(controls)}
        fit = fitted(
            sample_of(replace(sample.model, regressors=blocks), sample.cluster, sample.period)
        )
        found.append(fit.sandwich()[fit.cells, fit.cells])
    assert_allclose(*found, rtol=1e-7)


@pytest.mark.parametrize("exponent", [-0.5, -1])
def test_the_series_for_small_leverages_equals_the_eigendecomposition(exponent):
    factor = np.random.default_rng(0).normal(0, 0.02, (3, 5, 5))
    block = factor @ factor.swapaxes(1, 2)
    values, vectors = np.linalg.eigh(np.eye(5) - block)
    expected = (vectors * values[:, None] ** exponent) @ vectors.swapaxes(1, 2)
    assert np.linalg.norm(block, axis=(1, 2)).max() < 0.02
    assert_allclose(hat.residual_power(block, exponent)[0], expected, atol=1e-13)


def test_two_large_effects_that_cross_the_clusters_are_refused(monkeypatch):
    monkeypatch.setattr(hat, "MAX_EFFECT_COLUMNS", 10)
    with pytest.raises(AtePctError, match="two large fixed effects"):
        fitted(random_sample(3, 0))
