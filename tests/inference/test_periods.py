"""One treated state must borrow the shocks of its periods, whatever else the model holds."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from tests.inference.support import fit


def people(seed=0, states=20, years=6, each=48):
    """Every state and year has the same jobs and sexes, so those explain none of the treatment."""
    random = np.random.default_rng(seed)
    state, t, person = np.indices((states, years, each)).reshape(3, -1)
    data = pd.DataFrame({"id": state, "t": t, "job": person % 12, "female": person // 24})
    data["ever"], data["post"] = 1 * (state == 0), 1 * (t >= 3)
    shocks = random.normal(0, 0.3, (states, years))[state, t]
    data["noise"] = np.sin(data.index**2)
    return data.assign(d=data.ever * data.post, y=shocks + random.normal(0, 0.5, len(t)))


def by_hand(data):
    """The spread of the other states' own differences, with that of their mean."""
    means = data.groupby(["id", "post"]).y.mean().unstack()
    differences = (means[1] - means[0])[1:]
    return differences.std() * np.sqrt(1 + 1 / len(differences))


@pytest.mark.parametrize("rest", ["+ C(job) + post | id", "+ ever + post | job"])
def test_two_periods_give_the_spread_of_the_other_states_differences(rest):
    data = people()
    assert_allclose(fit(data, f"y ~ effect(d) {rest}").se()["taubar"], by_hand(data), rtol=0.02)


@pytest.mark.parametrize(
    ("plain", "fuller"),
    [
        ("| id + t", "| id + t + job"),
        ("| id + t", "| job + id + t + female"),
        ("| id + t", "+ C(t) | id + job"),
        ("| id + t", "| id + t + t^job"),
        ("| id + t", "| id[noise] + t"),
        ("+ ever + C(t)", "+ ever + t | job"),
        ("+ ever + C(t)", "+ ever + I(5 - t) | job"),
    ],
)
def test_effects_that_are_no_periods_leave_the_error_as_it_is(plain, fuller):
    first, second = (fit(people(), f"y ~ effect(d) {rest}").se() for rest in (plain, fuller))
    assert_allclose(second, first, rtol=0.05)


@pytest.mark.parametrize(
    "treated", ["d * (job < 6)", "d * (job < 3) * (index % 11 > 0)", "d * (index % 5 < 2)"]
)
def test_shocks_are_seen_where_only_some_people_are_treated(treated):
    """Over samples, the errors are as large as the estimates' spread."""
    samples = (people(seed, states=12, years=4, each=36) for seed in range(25))
    fits = [
        fit(data.assign(d=data.eval(treated)), "y ~ effect(d) + female | id + t + job")
        for data in samples
    ]
    spread = np.sqrt(np.mean([each.coef()["taubar"] ** 2 for each in fits]))
    assert_allclose(np.mean([each.se()["taubar"] for each in fits]), spread, rtol=0.3)


def test_a_large_state_takes_on_its_shocks_though_all_donors_are_alike_in_size():
    """Eight copies of each row leave the state's difference, and so its noise, much the same."""
    data = people()
    large = pd.concat([data, *[data[data.id == 0]] * 7], ignore_index=True)
    found = fit(large, "y ~ effect(d) + post | id").se()["taubar"]
    assert_allclose(found, by_hand(data), rtol=0.1)


def test_poisson_borrows_across_an_absorbed_period():
    data = people().assign(count=lambda d: np.random.default_rng(1).poisson(np.exp(3 + d.y)))
    found = fit(data, "count ~ effect(d) | id + t", family="poisson").se()["taubar"]
    assert_allclose(found, fit(data, "y ~ effect(d) | id + t").se()["taubar"], rtol=0.3)
