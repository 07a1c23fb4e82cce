"""Dask judges a product of the treatment as a fit in memory does."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import ate_pct as ap
from tests.inference.support import said


def discontinuity(rows=20_000):
    random = np.random.default_rng(0)
    x = random.uniform(-1, 1, rows)
    data = pd.DataFrame({"x": x, "d": 1 * (x >= 0), "z": random.normal(size=rows)})
    data["centred"] = data.z - data.z[data.d == 1].mean()
    data["overall"] = data.z - data.z.mean()
    data["nearly"] = data.centred + 0.04
    return data.assign(
        y=0.2 * data.d + x + random.normal(0, 0.3, rows), stored=data.d * data.nearly
    )


@pytest.mark.parametrize(
    ("controls", "warned"),
    [
        ("x + d:x", False),
        ("centred + d:centred", False),
        ("overall + d:overall", False),
        ("nearly + d:nearly", True),
        ("nearly + stored", True),
    ],
)
def test_the_remarks_are_those_in_memory(controls, warned):
    data, formula = discontinuity(), f"y ~ effect(d) + {controls}"
    result, warnings = said(ap.fit, formula, dd.from_pandas(data, 4))
    assert any("built from the treatment" in each for each in warnings) == warned
    assert ("within chance" in " ".join(str(ap.table([result])).split())) == ("overall" in controls)
    assert result.notes == said(ap.fit, formula, data)[0].notes


def test_cells_that_are_off_centre_only_together():
    data = discontinuity(40_000).assign(g=lambda d: d.index % 40)
    centred = data.z - data.z.where(data.d == 1).groupby(data.g).transform("mean")
    data = data.assign(u=centred + 0.03)
    for given in (data, dd.from_pandas(data, 4)):
        warnings = said(ap.fit, "y ~ effect(d, by=g) + u + d:u", given)[1]
        assert any("built from the treatment" in each for each in warnings)


def test_a_product_near_its_centre_hides_no_other_remark():
    data = discontinuity()
    data = data.assign(other=(1 - data.d) * (data.index % 3 == 0))
    result = ap.fit("y ~ effect(d) + overall + d:overall + other", data)
    assert any("Every treated row has a 0 in other" in each for each in result.notes)
    assert "within chance" in " ".join(str(ap.table([result])).split())
