"""The ATE and the ATU without subgroups."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ate_pct as ap

random = np.random.default_rng(0)
x, u, z = random.normal(size=600), random.normal(size=600), random.random(600) < 0.5
arm = (x + random.normal(size=600) > 0) * random.integers(1, 3, 600)
DATA = pd.DataFrame({"x": x, "z": z, "arm": arm, "d": arm > 0, "took": u + 2 * z > 1, "one": 1})
DATA["y"] = arm * (0.2 + 0.2 * x) + 0.1 * x + 0.3 * u


@pytest.mark.parametrize(("target", "rows"), [("ATE", arm >= 0), ("ATU", arm == 0)])
def test_each_arm_is_compared_at_the_targets_covariates(target, rows):
    means = [
        np.polyval(np.polyfit(x[arm == each], DATA.y[arm == each], 1), x[rows].mean())
        for each in range(3)
    ]
    result = ap.fit("y ~ effect(arm, ref=0, covariates=[x])", DATA, target=target)
    assert_allclose(result.cells.tau, np.subtract(means[1:], means[0]))


@pytest.mark.parametrize(
    ("term", "target"),
    [
        ("d", "ATE"),
        ("d, covariates=[x]", "ATE"),
        ("arm, ref=0", "ATU"),
        ("arm, ref=0, covariates=[x]", "ATU"),
        ("took, instrument=z", "ATE"),
    ],
)
def test_no_subgroups_are_one_subgroup(term, target):
    found, expected = (
        ap.fit(f"y ~ effect({term}{by})", DATA, target=target).tidy() for by in ("", ", by=one")
    )
    pd.testing.assert_frame_equal(found, expected)
