"""Codes such as yyyymm outside staggered(): in trends, and in another program's fit."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import ate_pct as ap
from ate_pct.stata import Stata
from tests.design.panels import panel
from tests.inference.support import said
from tests.postestimation.test_from_did import csdid, diff_diff

PANEL = panel(cohorts=(6, np.nan), units=20)[["id", "t", "d", "y", "g"]]
MONTHS = [*range(201908, 201913), *range(202001, 202006)]


def coded(codes, data=PANEL):
    code = dict(enumerate(codes, 1))
    return data.assign(month=data.t.map(code), start=data.g.map(code))


STAGGERED = "y ~ staggered(start, month, control='notyet') | id[month] + month"
TRENDS = {
    "slope": lambda d: ap.fit("y ~ effect(d) | id[month] + month", d),
    "control": lambda d: ap.fit("y ~ effect(d) + month | id", d),
    "staggered": lambda d: ap.fit(STAGGERED, d, cluster="id"),
    "dask": lambda d: ap.fit("y ~ effect(d) | id[month] + month", dd.from_pandas(d, 2)),
    "dask, staggered": lambda d: ap.fit(STAGGERED, dd.from_pandas(d, 2), cluster="id"),
    "statsmodels": lambda d: ap.ate_pct(smf.ols("y ~ d + C(id) * month", d).fit(), "d"),
    "do-file": lambda d: Stata(d).run("reghdfe y d, absorb(id##c.month month)\nate_pct d"),
}


@pytest.mark.parametrize("entry", TRENDS.values(), ids=TRENDS)
def test_a_trend_in_codes_is_no_trend_in_time(entry):
    def warned(codes):
        return sum("no trend in time" in each for each in said(entry, coded(codes))[1])

    assert warned(MONTHS) == 1
    assert not warned(range(202001, 202011))
    assert not warned([1990, 1991, 1993, 1994, 1996, 1997, 2000, 2002, 2004, 2006])


def test_codes_may_be_compared_and_absorbed():
    data = coded(MONTHS)
    assert said(ap.fit, "y ~ effect(d) + I(month >= 202001) | id", data)[1] == []
    assert said(ap.fit, "y ~ effect(d) + C(month) | id", data)[1] == []


@pytest.mark.parametrize("library", [diff_diff, csdid])
def test_from_did_counts_months(library):
    def events(codes):
        data = coded(codes, panel(units=20)).fillna({"start": 0}).astype({"start": int})
        fitted = library(data, ("y", "id", "month", "start"))
        return said(ap.from_did, fitted)[0].aggregate("event").tidy()

    found, expected = events(MONTHS), events(range(1, 11))
    assert found.index.equals(expected.index)
    assert_allclose(found, expected, atol=1e-9)
    with pytest.raises(ap.AtePctError, match="Number the periods"):
        events([month % 100 * 10_000 + month // 100 for month in MONTHS])


def test_a_folder_key_that_stays_a_category_is_no_trend_in_silence(tmp_path):
    PANEL.to_parquet(folder := tmp_path / "panel", partition_cols=["t"])

    def noted(data, control="t"):
        notes = said(ap.fit, f"y ~ effect(d) + {control}", data)[0].notes
        return any("t is a category of numbers" in each for each in notes)

    for data in (pd.read_parquet(folder), dd.read_parquet(folder).persist()):
        assert noted(data)
        assert not noted(data, "C(t)") and not noted(data.astype({"t": float}))
    assert not noted(folder) and not noted(dd.read_parquet(folder))
