"""Conditions in subset= and where= that keep other rows than they seem to."""

import dask.dataframe as dd
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import ate_pct as ap
from tests.test_unseen_changes import trial, warned


@pytest.mark.parametrize("held", [lambda data: data, lambda data: dd.from_pandas(data, 4)])
def test_a_misspelt_value_in_a_subset(held):
    data = held(ap.datasets.training().sort_values("site").reset_index(drop=True))

    def warning(subset):
        return warned(
            ap.fit, "log(wage) ~ effect(trained)", data, subset=subset, inference="asymptotic"
        )

    for subset in ("age > 25 and site != 'West'", "site in ['east', 'wst']"):
        assert "no row holds. Did you mean 'west'?" in warning(subset)
    assert warning("age > 25 and site != 'west'") == warning("site.isin(['east', 'west'])") == ""


def test_where_reads_a_condition_as_subset_does():
    data = trial().assign(site=lambda d: d.h.map({0: "east", 1: "west"}))
    data = data.assign(day=pd.to_datetime("1980-06-30") + pd.to_timedelta(365 * data.g, "D"))
    data = data.assign(young=data.age.astype("int8"), d0=data.d * (1 - data.h), d1=data.d * data.h)
    data = data.assign(single=(data.g / 10).astype("float32"), gaps=data.u.mask(data.g == 0))
    model = smf.ols("y ~ d0 + d1 + h", data).fit()

    def counts(where):
        return ap.ate_pct(model, "d0 d1", where=where).cells.n.tolist()

    assert counts("day <= '1981'") == counts(data.day.dt.year <= 1981)
    assert counts("day <= '1980-12-31'") == counts("day < '1981'") == counts(data.g == 0)
    assert counts("young * 10 >= 400") == counts(data.age >= 40)
    assert "Did you mean 'west'?" in warned(counts, "site != 'West'")
    assert counts("single not in [0.1]") == counts(data.g != 1)
    assert counts("gaps != None") == counts(data.g != 0)
    refusals = {"site != 2": "compares site with 2", "h.to_csv() == 0": "not run as code"}
    for where, cause in refusals.items():
        with pytest.raises(ap.AtePctError, match=cause):
            counts(where)
