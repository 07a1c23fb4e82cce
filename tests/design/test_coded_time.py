"""Time as codes in another program's fit, and as the key of a folder."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ate_pct as ap
from tests.design.panels import panel
from tests.inference.support import said
from tests.postestimation.test_from_did import csdid, diff_diff

PANEL = panel(cohorts=(6, np.nan), units=20)[["id", "t", "d", "y", "g"]]
MONTHS = [*range(201908, 201913), *range(202001, 202006)]


def coded(codes, data=PANEL):
    code = dict(enumerate(codes, 1))
    return data.assign(month=data.t.map(code), start=data.g.map(code))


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
