"""Rows that another library's model lost. An unexpected warning fails a test."""

import pytest
from linearmodels import IV2SLS

import ate_pct as ap
from tests.postestimation.cases import (
    FITS,
    GROUPS,
    design,
    quietly,
    skip_unless_iv_models_take,
)


@pytest.fixture
def uneven(df):
    return df.assign(x=df.x.mask((df.gr2 == 1) & (df.age > 27)))


def finding(data, name="gr2"):
    rows = data[data.gr2 == 1]
    message = rf"{rows.x.isna().sum()} of the {len(rows)} rows of \S*{name}"
    return pytest.warns(ap.AtePctWarning, match=message)


@pytest.mark.parametrize("library", ["panel", "iv2sls", "absorbing", "arrays"])
def test_linearmodels_keeps_the_rows_that_it_lost(df, uneven, library):
    if library != "panel":
        skip_unless_iv_models_take(uneven)

    def run(data):
        if library != "arrays":
            return ap.ate_pct(FITS[library](data), GROUPS)
        model = quietly(IV2SLS, data.y.to_numpy(), design(data).to_numpy(), None, None)
        return ap.ate_pct(model.fit(), [2, 3, 4])

    with finding(uneven, "exog.3" if library == "arrays" else "gr2"):
        run(uneven)
    assert "does not show" not in " ".join(run(df).notes)
