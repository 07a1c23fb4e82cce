"""Conditions in subset= and where= that keep other rows than they seem to."""

from datetime import date

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import ate_pct as ap
from ate_pct.design.subset import SubsetExpression
from ate_pct.design.table import DataTable
from ate_pct.stata import Stata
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


def rows_kept(condition, **variables):
    data = trial().assign(day=lambda d: pd.Timestamp("2020-01-01") + pd.to_timedelta(d.g, "D"))
    subset = SubsetExpression(condition, variables).resolved(list(data))
    return data, subset.rows(DataTable.of(data))


@pytest.mark.parametrize(
    ("condition", "variables", "expected"),
    [
        ("day != @first", {"first": date(2020, 1, 1)}, "g != 0"),
        ("day not in @days", {"days": {date(2020, 1, 2)}}, "g != 1"),
        ("day >= pd.Timestamp(2020, 1, 2)", {}, "g >= 1"),
        ("g == @g", {"g": 1}, "g == 1"),
        ("g != @some", {"some": frozenset([0, 2])}, "g != 0 and g != 2"),
        ("(g > 0) + (g > 1) == 1", {}, "g == 1"),
    ],
)
def test_variables_and_sums_keep_the_rows_that_they_say(condition, variables, expected):
    data, kept = rows_kept(condition, **variables)
    assert kept.tolist() == data.eval(expected).tolist()


@pytest.mark.parametrize(
    ("condition", "cause"),
    [
        ("day.dt.year != '2020'", "numbers with text"),
        ("age > @limits.round(out=@limits)[0]", "not run as code"),
        ("age > @limits.round(0, @limits, 1)[0]", "Cannot evaluate"),
        ("u" + ".between(0, 1)" * 25, "inside a chain"),
    ],
)
def test_conditions_that_would_mislead_write_or_run_on(condition, cause):
    limits = np.array([30.4])
    with pytest.raises(ap.AtePctError, match=cause):
        rows_kept(condition, limits=limits)
    assert limits[0] == 30.4


def test_a_floats_missing_code_is_missing_after_widening_and_in_do_files():
    data = trial()
    coded = data.g.astype(float).mask(data.g == 2, 2.0**127).astype("float32")
    expected = ap.fit("y ~ effect(d, by=g)", data[data.g != 2])
    found = ap.fit("y ~ effect(d, by=g)", data.assign(g=coded.astype(float)))
    assert found.coef().tolist() == pytest.approx(expected.coef().tolist())
    session = Stata(data.assign(g=coded))
    session.run("regress y d g", echo=False)
    assert expected.nobs == session.e.N
