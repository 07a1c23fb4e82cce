"""An id that later waves spell otherwise makes two units of one, and every entry point says so."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import ate_pct as ap
from ate_pct.distributed.session import open_parquet
from ate_pct.stata import Stata
from tests.checks.designs import attempt
from tests.design.panels import panel
from tests.postestimation.cases import feols

PANEL = panel(cohorts=(6, np.nan), units=20)[["id", "t", "d", "y", "g"]].sort_values("t")
PANEL = PANEL.assign(id=PANEL.id + 1).reset_index(drop=True)
FORMULA = "y ~ effect(d) | id + t"


def respelled(later, earlier="{}"):
    ids = PANEL.id.map(earlier.format).mask(PANEL.t > 7, PANEL.id.map(later.format))
    return PANEL.assign(id=ids.astype(object))


def do_file(commands):
    return lambda data: Stata(data).run(f"{commands}\nate_pct d")


def warnings(entry, data):
    _, refusal, warned = attempt(entry, data)
    return [text for text in [refusal or "", *warned] if "two ways" in text]


@pytest.mark.parametrize(
    "entry",
    [
        lambda d: ap.fit("y ~ effect(d) | t", d, cluster="id"),
        lambda d: ap.fit("y ~ effect(d) | t", dd.from_pandas(d, 5), cluster="id"),
        lambda d: ap.fit("y ~ staggered(g, t) | g + t", d, cluster="id"),
        lambda d: ap.ate_pct(feols("y ~ d | t", d, vcov={"CRV1": "id"}), "d"),
        do_file("regress y d, vce(cluster id)"),
        do_file("egen n = group(id)\ndrop id\nareg y d i.t, absorb(n)"),
    ],
)
def test_clusters_cohorts_and_codes_made_in_a_do_file(entry):
    assert len(warnings(entry, respelled("{} "))) == 1


def test_a_spelling_outside_the_subset_does_not_count():
    for data in (respelled("{} "), dd.from_pandas(respelled("{} "), 3)):
        assert warnings(lambda d: ap.fit(FORMULA, d, subset="t <= 7"), data) == []


@pytest.mark.skipif(not hasattr(pl, "Int128"), reason="this polars has no Int128")
def test_ids_of_128_bits_stay_apart():
    ids = pl.Series([2**100 + n for n in PANEL.id], dtype=pl.Int128)
    wide = pl.from_pandas(PANEL).with_columns(id=ids, d=pl.col("d").cast(pl.Int128))
    pd.testing.assert_frame_equal(ap.fit(FORMULA, wide).tidy(), ap.fit(FORMULA, PANEL).tidy())


def test_folders_1_1_and_1_10_stay_apart(tmp_path):
    data = ap.datasets.training(600)
    data = data.assign(site=data.site.map({"east": "1.1", "west": "1.10"}).fillna("2.5"))
    data.to_parquet(tmp_path / "sites", partition_cols=["site"])
    folder = tmp_path / "sites"
    for given in (folder, open_parquet(folder), dd.read_parquet(folder)):
        assert len(ap.fit("log(wage) ~ effect(trained, by=site)", given).cells) == 3


def test_an_arrow_table_keeps_a_named_range_index():
    data = PANEL.rename_axis("row")
    found, expected = (
        ap.fit("y ~ effect(d)", each, cluster="row") for each in (pa.Table.from_pandas(data), data)
    )
    assert found.tidy().equals(expected.tidy())
