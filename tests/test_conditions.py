"""Conditions in subset= and where= that keep other rows than they seem to."""

import dask.dataframe as dd
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import ate_pct as ap
from tests.design.panels import panel
from tests.test_unseen_changes import trial, warned


@pytest.mark.parametrize("held", [lambda data: data, lambda data: dd.from_pandas(data, 3)])
def test_a_subset_that_drops_a_subgroup_for_its_blanks(held):
    data = trial()
    data = held(data.assign(age=data.age.mask(data.g == 2)).sort_values("g"))

    def warning(subset):
        return warned(ap.fit, "y ~ effect(d, by=g)", data, subset=subset, inference="asymptotic")

    for subset in ("age > 18", "age.between(18, 70) and h == 1", "18 < age < 70"):
        assert "rows of g=2 (missing age)" in warning(subset)
    assert warning("(age > 18 or age.isna())") == warning("age > 18 and age.notna()") == ""
    assert warning("u < 0.5") == warning("not age > 50") == warning("age > 30 and g < 2") == ""


def test_a_window_of_event_time_that_drops_the_never_treated():
    formula, data = "y ~ staggered(g, t, control='notyet') | id + t", panel(units=30)
    found = warned(ap.fit, formula, data, cluster="id", subset="t - g <= 2")
    assert "rows of the never treated (missing g)" in found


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


def test_a_few_blanks_beside_a_narrow_limit_are_no_loss():
    data = trial()
    data = data.assign(age=data.age.mask((data.d == 1) & (data.u < 0.1)))
    assert warned(ap.fit, "y ~ effect(d)", data, subset="age > 58") == ""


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
