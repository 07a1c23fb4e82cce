"""Two-stage least squares against its textbook formulas on dummies."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from ate_pct import AtePctError
from ate_pct.arrays import Factor, crossed
from ate_pct.regression import (
    Absorbed,
    Classical,
    Clustered,
    Coded,
    Model,
    Robust,
)
from ate_pct.regression.covariance import LargeSample
from ate_pct.regression.instrumental import solve_instrumented
from ate_pct.stata.models.two_stage import solve_two_stage


def dummies(factor):
    return (factor.codes[:, None] == np.arange(factor.levels)).astype(float)


def example(seed):
    random = np.random.default_rng(seed)
    rows = 400
    group, site, firm = (Factor.of(random.integers(n, size=rows)) for n in (2, 25, 30))
    z, x, u = random.normal(size=(3, rows))
    d = z + x + u + random.normal(size=rows) > 0
    cells = Factor(np.where(d, group.codes, -1), 2)
    instruments = np.column_stack([dummies(group) * z[:, None], z**3])
    model = Model(
        d * (1 + group.codes) + x + u * (1 + z**2),
        {"x": x[:, None], "cells": Coded(cells) if seed % 2 else dummies(cells)},
        (Absorbed(site), Absorbed(group)),
        weights=random.integers(1, 4, rows).astype(float) if seed % 3 else None,
        frequency=seed % 3 == 2,
    )
    return model, instruments, dummies(cells), group, site, firm


def textbook(model, instruments, d, group, site, firm):
    """The coefficients, residuals and first stages; and by estimator, a covariance with no factor.

    It covers the two cells, the treatment's first stage and the groups' counts.
    """
    w, y, count = model.row_weights[:, None], model.outcome, instruments.shape[1]
    exogenous = np.column_stack([model.regressors["x"], dummies(site), group.codes])
    x, z = np.hstack([d, exogenous]), np.hstack([instruments, exogenous])
    on_first = z @ np.linalg.inv(z.T @ (w * z))
    first = on_first.T @ (w * d)
    projected = z @ (on_first.T @ (w * x))
    on_second = projected @ np.linalg.inv(projected.T @ (w * x))
    coef = on_second.T @ (w[:, 0] * y)
    u, v = y - x @ coef, (d - z @ first).sum(axis=1)
    scores = np.hstack([on_second[:, :2] * u[:, None], on_first[:, :count] * v[:, None]])
    scores = np.hstack([scores, dummies(group)])
    nobs = w.sum() if model.frequency else model.rows

    def meat(cluster):
        sums = dummies(cluster).T @ (w * scores)
        return sums.T @ sums

    covariances = [
        (Classical(), (on_second.T @ (w * on_second))[:2, :2] * (w[:, 0] @ u**2) / nobs),
        (Robust(), scores.T @ (scores * w ** (2 - model.frequency))),
        (Clustered((firm,)), meat(firm)),
        (Clustered((firm, site)), meat(firm) + meat(site) - meat(crossed([firm, site]))),
    ]
    return coef, u, first[:count], covariances


@pytest.mark.parametrize("engine", ["pyfixest", "sparse"])
@pytest.mark.parametrize("seed", range(6))
def test_agrees_with_the_formulas(seed, engine):
    model, instruments, *rest = example(seed)
    coef, u, first, covariances = textbook(model, instruments, *rest)
    for covariance, expected in covariances:
        fit = solve_two_stage(model, ["cells"], instruments, LargeSample(covariance), engine)
        np.testing.assert_allclose(fit.solution.coef[[1, 2, 0]], coef[:3])
        np.testing.assert_allclose(fit.solution.residuals, u, atol=1e-7)
        np.testing.assert_allclose([s.coef[1:4] for s in fit.first_stages], first.T, atol=1e-9)
        if not fit.solution.repaired:
            np.testing.assert_allclose(fit.solution.cov[1:3, 1:3], expected[:2, :2], 1e-6)
    fit = solve_two_stage(model, ["cells"], instruments, Robust(), engine)
    small = covariances[1][1][:2, :2] * fit.solution.nobs / (fit.solution.nobs - 29)
    np.testing.assert_allclose(fit.solution.cov[1:3, 1:3], small, 1e-6)


@pytest.mark.parametrize("engine", ["pyfixest", "sparse"])
@pytest.mark.parametrize("seed", range(6))
def test_an_instrument_per_cell_gives_both_stages_in_one_pass(seed, engine):
    model, instruments, d, group, *rest = example(seed)
    coef, u, first, covariances = textbook(model, instruments[:, :2], d, group, *rest)
    offered = Coded(group, instruments[:, :2].sum(axis=1))
    for covariance, expected in covariances:
        fit = solve_instrumented(model, offered, covariance, engine)
        general = solve_two_stage(model, ["cells"], offered, covariance, engine).solution
        np.testing.assert_allclose(fit.solution.coef[[1, 2, 0]], coef[:3])
        np.testing.assert_allclose(fit.solution.coef, general.coef)
        np.testing.assert_allclose(fit.solution.residuals, u, atol=1e-7)
        np.testing.assert_allclose(fit.first_coef, first, atol=1e-9)
        np.testing.assert_allclose(fit.solution.cov, general.cov, 1e-6, 1e-9)
        joint, factors = fit.joint_covariance(covariance, group), general.factors
        if len(expected) == 2:
            expected, factors = expected * general.nobs / general.df_resid, (1, 1)
        scale = np.sqrt(np.repeat(factors, [4, 2]))[: len(expected)]
        expected = expected * scale * scale[:, None]
        np.testing.assert_allclose(joint[: len(expected), : len(expected)], expected, 1e-6, 1e-9)


def test_too_few_or_idle_instruments_are_refused():
    model, instruments, *_ = example(1)
    spanned = np.hstack([instruments[:, :1], model.regressors["x"]])
    with pytest.raises(AtePctError, match="2 endogenous regressors, it has 1 instrument"):
        solve_two_stage(model, ["cells"], spanned, Robust())
    d, z = np.tile([0.0, 1, 0, 1], 5), np.tile([0.0, 0, 1, 1], 5)
    with pytest.raises(AtePctError, match="do not move"):
        solve_two_stage(Model(np.arange(20.0), {"d": d[:, None]}), ["d"], z[:, None], Robust())


def test_a_collinear_endogenous_column_is_omitted():
    model, instruments, d, *_ = example(0)
    twice = replace(model, regressors={**model.regressors, "again": d[:, :1]})
    fit = solve_two_stage(twice, ["cells", "again"], instruments, Robust())
    once = solve_two_stage(model, ["cells"], instruments, Robust())
    assert list(fit.solution.omitted) == [False, False, False, True, False]
    np.testing.assert_allclose(fit.solution.cov[:3, :3], once.solution.cov[:3, :3])


def test_complier_shares_match_a_numerical_gmm(shared):
    """Case D4 of the reference results: taubar with sampled shares, and no factor."""
    data = pd.read_stata(shared / "data/wage2.dta").dropna(subset="feduc")
    group = Factor.of(data.urban.to_numpy(int))
    cells, offered = (
        Coded(Factor(np.where(rows, group.codes, -1), 2))
        for rows in (data.educ >= 13, data.feduc >= 12)
    )
    model = Model(data.lwage.to_numpy(float), {"cells": cells}, (Absorbed(group),))
    fit = solve_instrumented(model, offered, Robust())
    tau, first, sizes = fit.solution.coef[:2], np.diag(fit.first_coef), group.totals()
    shares = sizes * first / (sizes @ first)
    gap = (tau - shares @ tau) / (sizes @ first)
    gradient = np.concatenate([shares, gap * sizes, gap * first])
    scale = np.sqrt(np.repeat(fit.solution.factors, [4, 2]))
    joint = fit.joint_covariance(Robust(), group) / scale / scale[:, None]
    assert shares @ tau == pytest.approx(0.4243064420873311)
    assert np.sqrt(gradient @ joint @ gradient) == pytest.approx(0.08742266738771069)
