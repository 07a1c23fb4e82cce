"""Two or more large effects, on every path that solves for them, against a dummy regression."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse as matrices
from scipy.sparse.csgraph import connected_components

from ate_pct import AtePctError, memory
from ate_pct.arrays import Factor, crossed
from ate_pct.regression import (
    Absorbed,
    Classical,
    Clustered,
    Coded,
    Model,
    Robust,
    effects,
    elimination,
    iterative,
    prediction_errors,
    solve,
    sparse,
)
from ate_pct.regression.graph import connected_sets
from tests.regression.test_engines import assert_engines_agree, brute_force, design_matrix

PATHS = {
    "dense": [],
    "elimination": [(elimination, "FEW", 3)],
    "factor": [
        (elimination, "MAX_DENSE", 3),
        (effects, "FORMING_COST", 0),
    ],
    "multilevel": [
        (elimination, "MOST_FILL", 0),
        (elimination, "FEW", 3),
        (elimination, "_ENTRIES", (3,)),
        (elimination, "MAX_DENSE", 3),
        (iterative, "COARSEST", 4),
        (effects, "FORMING_COST", 0),
    ],
    "unformed": [(elimination, "MAX_DENSE", 3), (effects, "_FORMING_BYTES", 1e18)],
}


@pytest.fixture(params=PATHS)
def path(request, monkeypatch):
    """Make a few hundred rows take each of the paths that millions take."""
    small = [(sparse, "BLOCK_ROWS", 100), (sparse, "MIN_UNITS", 4), (sparse, "MIN_LINKED", 12)]
    for setting in (*small, (effects, "PIECE", 400), *PATHS[request.param]):
        monkeypatch.setattr(*setting)


def random_model(seed):
    random = np.random.default_rng(seed)
    unit, period = np.divmod(np.flatnonzero(random.random(80 * 7) < 0.85), 7)
    if seed % 2:
        order = random.permutation(len(unit))
        unit, period = unit[order], period[order]
    rows, year = len(unit), 1990.0 + period
    units, periods, counties = Factor.of(unit), Factor.of(period), Factor.of(unit // 10)
    county_years = crossed([counties, periods])
    industry_years = crossed([Factor.of(unit % 3), periods])
    firms = Factor.of(random.integers(40, size=rows))
    neighbours = Factor.of(unit // 2 + (period > 3) * random.integers(3, size=80)[unit])
    unit_effects, noise = Absorbed(units), random.normal(size=rows)
    absorbed = [
        (unit_effects, Absorbed(county_years)),
        (Absorbed(periods), Absorbed(county_years), Absorbed(units, True, (year,))),
        (unit_effects, Absorbed(county_years), Absorbed(industry_years)),
        (unit_effects, Absorbed(firms), Absorbed(periods)),
        (unit_effects, Absorbed(neighbours)),
        (unit_effects, Absorbed(firms, True, (year,))),
        (Absorbed(units, False, (noise,)), Absorbed(firms, False, (noise**2,))),
        (unit_effects, Absorbed(Factor.of(unit // 4))),
    ][seed % 8]
    clusters = [(), (counties,), (units,), (firms,), (units, periods)][seed % 5]
    kind = seed % 3
    weights = [None, random.uniform(0.2, 5, rows), random.integers(1, 4, rows).astype(float)][kind]
    cells = Factor(np.where(period >= 2 + unit % 4, unit % 4 - 1, -1), 3)
    controls = random.normal(size=(rows, 2)) + unit[:, None] % 5
    outcome = controls.sum(axis=1) + 0.3 * cells.codes + random.normal(size=rows)
    regressors = {"controls": controls, "cells": Coded(cells)}
    model = Model(outcome, regressors, absorbed, weights=weights, frequency=kind == 2)
    return model, Clustered(clusters) if clusters else Robust() if seed % 20 else Classical()


@pytest.mark.parametrize("seed", range(24))
def test_engines_agree_with_a_dummy_regression_and_each_other(path, seed):
    assert_engines_agree(*random_model(seed))


@pytest.mark.parametrize("seed", range(6))
def test_working_weights_over_eight_orders_of_magnitude(path, seed):
    model, covariance = random_model(seed)
    working = 10 ** np.random.default_rng(seed).uniform(-4, 4, model.rows)
    solution = solve(replace(model, working_weights=working), covariance, "sparse")
    coef = brute_force(replace(model, weights=model.row_weights * working), covariance)[0]
    np.testing.assert_allclose(solution.coef[:5], coef, rtol=1e-8)


@pytest.mark.parametrize("seed", range(6))
def test_columns_that_the_effects_span_are_omitted(path, seed):
    model, covariance = random_model(seed)
    second = model.absorbed[1].factor.codes
    x, z = model.regressors["controls"].T
    spanned = np.sin(second) + np.cos(model.absorbed[0].factor.codes)
    regressors = {
        "controls": np.column_stack([x, spanned, 3 * x - spanned, z]),
        "spanned": Coded(Factor(second % 3 - 1, 2)),
        "cells": model.regressors["cells"],
    }
    solution = solve(replace(model, regressors=regressors), covariance, "sparse")
    assert np.flatnonzero(solution.omitted).tolist() == [1, 2, 4, 5]
    expected = brute_force(model, covariance)[0]
    np.testing.assert_allclose(solution.coef[[0, 3, 6, 7, 8]], expected, rtol=1e-8)


@pytest.mark.parametrize("seed", range(8))
def test_predictions_and_their_identification(path, seed):
    model, _ = random_model(seed)
    model = replace(model, regressors={"controls": model.regressors["controls"]})
    training = np.random.default_rng(seed).random(model.rows) < 0.6
    training &= model.absorbed[1].factor.codes != 3
    errors, identified, _ = prediction_errors(model, training, "sparse")
    design, root = design_matrix(model), np.sqrt(model.row_weights * training)
    fitting = design @ (np.linalg.pinv(design * root[:, None], rcond=1e-10) * root)
    assert identified.tolist() == (np.abs(fitting @ design - design).max(axis=1) < 1e-7).tolist()
    expected = model.outcome - fitting @ model.outcome
    np.testing.assert_allclose(errors[identified], expected[identified], atol=1e-8)


@pytest.mark.parametrize(
    ("movers", "weight", "cluster"),
    [(4_000, 1, 0), (4_000, 1, 1), (4_000, 1, 2), (1, 1, 1), (1, 0.1, 1), (1, 0.01, 1)],
)
def test_single_precision_serves_only_where_it_loses_nothing(monkeypatch, movers, weight, cluster):
    """Workers meet the firms of their own market at random, but for some rows."""
    random, found = np.random.default_rng(0), []
    worker = np.repeat(np.arange(200), 40)
    rows = len(worker)
    moves = random.permutation(rows) < movers
    firm = 60 * ((worker + moves) % 2) + random.integers(60, size=rows)
    factors = [Factor.of(each) for each in (worker, firm, random.integers(30, size=rows))]
    cells = Coded(Factor(random.integers(-1, 3, size=rows), 3))
    regressors = {"controls": random.normal(size=(rows, 2)), "cells": cells}
    outcome, weights = random.normal(size=rows), np.where(moves, weight, 1.0)
    model = Model(outcome, regressors, tuple(map(Absorbed, factors[:2])), weights=weights)

    def recorded(*arguments):
        found.append(iterative.in_few_steps(*arguments))
        return found[-1]

    monkeypatch.setattr(sparse, "MIN_LINKED", 12)
    monkeypatch.setattr(elimination, "MAX_DENSE", 3)
    monkeypatch.setattr(effects, "FORMING_COST", 1e6)
    monkeypatch.setattr(effects, "in_few_steps", recorded)
    covariance = Clustered((factors[cluster],))
    solution = solve(model, covariance, "sparse")
    assert found[0] is not None or movers == 1
    design, root = design_matrix(model), np.sqrt(weights)
    fitted = design @ np.linalg.lstsq(design * root[:, None], outcome * root, rcond=1e-10)[0]
    np.testing.assert_allclose(solution.residuals, outcome - fitted, atol=1e-8)
    if movers > 1:
        assert_engines_agree(model, covariance)


def chain(firms):
    """Each worker has two rows at one firm and two at the next."""
    worker, period = np.divmod(np.arange(4 * firms), 4)
    absorbed = (Absorbed(Factor.of(worker)), Absorbed(Factor.of(worker + period // 2)))
    return absorbed, period


def test_on_a_long_chain_of_firms_the_fit_is_that_within_spells():
    absorbed, period = chain(30_000)
    random = np.random.default_rng(0)
    y, weights = random.normal(size=len(period)), random.uniform(0.5, 2, len(period))
    cells = Coded(Factor(random.integers(-1, 3, len(period)), 3))
    # Only effects that grow along the whole chain span this dummy, which magnifies rounding.
    moved = Coded(Factor(period // 2 - 1, 1))
    model = Model(y, {"moved": moved, "cells": cells}, absorbed, weights=weights)
    solution = solve(model, Robust(), "sparse")
    assert solution.omitted.tolist() == [True, False, False, False, False]
    # A chain has no cycle, so the two effects give every spell its own mean.
    dummies = (cells.factor.codes[:, None] == np.arange(3)).astype(float)
    root = np.sqrt(1 / (1 / weights[::2] + 1 / weights[1::2]))
    changes = (dummies[::2] - dummies[1::2]) * root[:, None]
    expected = np.linalg.lstsq(changes, (y[::2] - y[1::2]) * root, rcond=None)[0]
    np.testing.assert_allclose(solution.coef[1:4], expected, rtol=1e-8)


def test_auto_takes_the_sparse_engine_for_two_large_effects(monkeypatch):
    monkeypatch.setattr(memory, "available", lambda: 1e9)
    random = np.random.default_rng(0)
    absorbed = tuple(Absorbed(Factor.of(random.integers(4_000, size=40_000))) for _ in "ab")
    cells = Coded(Factor(random.integers(-1, 20, 40_000), 20))
    model = Model(random.normal(size=40_000), {"cells": cells}, absorbed)
    chosen, dense = solve(model, Robust()), solve(model, Robust(), "pyfixest")
    assert chosen.engine == "sparse"
    np.testing.assert_allclose(chosen.coef, dense.coef, rtol=1e-8, atol=1e-12)
    np.testing.assert_allclose(chosen.cov, dense.cov, rtol=1e-8, atol=1e-14)


def test_an_iteration_that_does_not_converge_is_refused(monkeypatch):
    monkeypatch.setattr(iterative, "MAX_ITERATIONS", 5)
    monkeypatch.setattr(effects, "_FORMING_BYTES", 1e18)
    absorbed, period = chain(3_000)
    y, x = np.random.default_rng(0).normal(size=(2, len(period)))
    with pytest.raises(AtePctError, match="did not converge"):
        solve(Model(y, {"x": x[:, None]}, absorbed), Robust(), "sparse")


@pytest.mark.parametrize("rows", [60, 300, 5_000])
def test_connected_sets_are_those_of_the_graph_of_rows_and_levels(rows):
    random = np.random.default_rng(rows)
    island = random.integers(12, size=rows)
    factors = [Factor.of(island * 100 + random.integers(k, size=rows)) for k in (30, 8, 15)]
    joins = matrices.csr_array(
        np.hstack([each.codes[:, None] == np.arange(each.levels) for each in factors])
    )
    count, labels = connected_components(joins @ joins.T)
    found = connected_sets(factors)
    assert found.levels == count == crossed([found, Factor(labels, count)]).levels


def test_a_huge_level_is_spanned_although_its_long_sums_are_rounded():
    rows, random = 999_999, np.random.default_rng(0)
    worker, wave = np.divmod(np.arange(rows), 3)
    firm = random.integers(1000, size=rows // 3)[worker]
    firm = np.where(
        (wave == 2) & (random.random(rows) < 0.1), random.integers(1000, size=rows), firm
    )
    absorbed = (Absorbed(Factor.of(worker)), Absorbed(Factor.of(np.where(wave, firm + 1, 0))))
    spanned = np.where(wave, -1, 0)
    by_one_row = np.where(np.arange(rows) == 1, 0, spanned)
    regressors = {"spanned": Coded(Factor(spanned, 1)), "identified": Coded(Factor(by_one_row, 1))}
    model = Model(random.normal(size=rows), regressors, absorbed)
    assert solve(model, Classical(), "sparse").omitted.tolist() == [True, False, False]
