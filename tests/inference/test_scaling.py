"""A borrowed variance is scaled by how noisy the borrower was before treatment."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.brute_force import dummies
from tests.inference.support import fit, log_interval, panel, parts
from tests.regression.dense_small_sample import Dense

# Units 0 and 1 are cohorts of their own, and unit 0 is much noisier than the others.
BALANCED = panel({4: 1, 5: 1, 6: 3}, 11, periods=8, effect=0)
BALANCED["y"] = BALANCED.y * np.where(BALANCED.id == 0, 15, 1) + 0.03 * BALANCED.d * BALANCED.t
BALANCED["by_unit"] = 1.0 + BALANCED.id % 4
BALANCED["by_row"] = np.random.default_rng(1).uniform(0.5, 2, len(BALANCED))
HOLES = [(0, 0), (1, 0), (1, 7), (3, 2), (6, 0), (7, 7), (9, 3), (12, 4), (12, 5)]
UNBALANCED = BALANCED.set_index(["id", "t"]).drop(HOLES).reset_index()

# The term's options, the event times that get no cell, the first exposed one, and unit trends.
MODELS = {
    "event study": ("", [-1], 0, False),
    "not yet treated": ("control='notyet'", range(-9, 0), 0, False),
    "anticipation": ("anticipation=1", [-2], -1, False),
    "trends": ("control='notyet'", range(-9, 0), 0, True),
    "trends and leads": ("ref=[-1, -3]", [-1, -3], 0, True),
}


@pytest.mark.parametrize("weights", [None, "by_unit", "by_row"])
@pytest.mark.parametrize("data", [BALANCED, UNBALANCED], ids=["balanced", "unbalanced"])
@pytest.mark.parametrize("model", MODELS)
def test_errors_and_intervals_are_those_of_the_hat_matrix_written_out(model, data, weights):
    options, reference, exposed, trends = MODELS[model]
    event, t = data.t - data.cohort, data.t.to_numpy()
    member = dummies((100 * data.cohort + event).where(~event.isin(reference)))
    nested = np.column_stack([t**0, t] if trends else [t**0])
    own = [dummies(data.id) * column[:, None] for column in nested.T]
    w = np.ones(len(data)) if weights is None else data[weights].to_numpy()
    design = np.hstack([member, dummies(t), *own])
    dense = Dense(data.y.to_numpy(), design, slice(member.shape[1]), w, data.id.to_numpy(), t)
    tau = dense.c.T @ dense.y
    dense.scale_by_own_past((event < exposed).to_numpy(), member @ tau, nested)
    assert np.abs(dense.multiplier[:2] - 1).max() > 0.02

    formula = f"y ~ staggered(cohort, t, {options}) | {'id[t]' if trends else 'id'} + t"
    result, cov = fit(data, formula, weights=weights, shares="fixed"), dense.cov()
    assert_allclose(result.cells.se, np.sqrt(np.diag(cov)), rtol=1e-6)
    assert_allclose(result.cells.df, list(map(dense.df, np.eye(len(tau)))), rtol=1e-6)
    shares = (w * data.d) @ member / (w @ data.d)
    p = parts(tau, shares)
    expected = log_interval(tau, np.diag(cov), shares, p @ cov @ p, dense.df(shares, p))
    assert_allclose(result.confint().loc["rho_b"], expected, rtol=1e-6)
    rho_c = shares @ np.exp(tau - np.diag(cov) / 2) - 1
    assert_allclose(result.bias_corrected().coef(), rho_c, rtol=1e-6)


def test_one_treated_unit_is_scaled_under_a_plain_effect_too():
    data = BALANCED[(BALANCED.id == 0) | BALANCED.cohort.isna()]
    design = np.column_stack([data.d, dummies(data.id), dummies(data.t)])
    ones = np.ones(len(data))
    dense = Dense(data.y.to_numpy(), design, slice(1), ones, data.id.to_numpy(), data.t.to_numpy())
    dense.scale_by_own_past((data.t < data.cohort).to_numpy(), 0, ones[:, None])
    found = fit(data, "y ~ effect(d) | id + t").tidy().loc["taubar", ["Std. Error", "df"]]
    assert_allclose(found, [dense.cov().item() ** 0.5, dense.df(np.ones(1))])


@pytest.mark.parametrize(
    ("written", "absorbed"),
    [
        ("effect(d) + C(t) | id", "effect(d) | id + t"),
        ("effect(d) + C(t) + C(id)", "effect(d) | id + t"),
        ("staggered(cohort, t) + C(t) | id", "staggered(cohort, t) | id + t"),
        ("effect(d) + C(id):t | id + t", "effect(d) | id[t] + t"),
    ],
)
def test_effects_written_as_controls_borrow_as_absorbed_ones_do(written, absorbed):
    data = BALANCED[(BALANCED.id == 0) | BALANCED.cohort.isna()]
    assert_allclose(*(fit(data, f"y ~ {model}").tidy() for model in (written, absorbed)), rtol=1e-6)


def test_labels_order_and_frequency_weights_change_nothing():
    other = BALANCED.assign(id=(BALANCED.id * 5 % 16).astype(str)).sample(frac=1, random_state=0)
    assert_allclose(fit(other).tidy(), fit(BALANCED).tidy())
    weighted = fit(BALANCED, weights="by_unit", weights_type="fweights")
    expanded = fit(BALANCED.loc[BALANCED.index.repeat(BALANCED.by_unit)])
    assert_allclose(weighted.tidy(), expanded.tidy())


def test_a_state_of_several_units_borrows_as_their_mean_does():
    data = panel({3: 4}, 40).assign(state=lambda d: d.id // 4)
    means = data.groupby(["state", "t"], as_index=False).mean()
    assert_allclose(fit(data, cluster="state").tidy(), fit(means).tidy())


def test_what_follows_treatment_does_not_change_a_borrowers_error():
    moved = BALANCED.assign(y=BALANCED.y + BALANCED.d * (BALANCED.id == 0) * np.cos(BALANCED.t))
    assert_allclose(fit(moved).cells.se, fit(BALANCED).cells.se)
