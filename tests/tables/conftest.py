import numpy as np
import pytest

import ate_pct as ap


@pytest.fixture
def known():
    """By hand: taubar 20.0 (7.1), rho_a 22.1 (8.6), rho_b 27.7 (9.4).

    That is 0.2 with 0.1 / sqrt(2); exp(0.2) - 1 with exp(0.2) times that; and
    (exp(0.5) + exp(-0.1)) / 2 - 1 with 0.05 * sqrt(exp(1) + exp(-0.2)).
    """
    return ap.from_estimates([0.5, -0.1], 0.01 * np.eye(2), shares=[0.5, 0.5])


@pytest.fixture(scope="session")
def staggered():
    formula = "log(sales) ~ staggered(cohort, year, bins=[-3, -1, 0, 2]) | id + year"
    return ap.fit(formula, ap.datasets.rollout(80), cluster="id", inference="asymptotic")
