"""An id that later waves spell otherwise makes two units of one, and every entry point says so."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.formula.api as smf
from linearmodels import PanelOLS

import ate_pct as ap
from ate_pct.distributed import spellings
from ate_pct.distributed.session import open_parquet
from ate_pct.stata import Stata
from tests.design.panels import panel
from tests.inference.support import said
from tests.postestimation.cases import feols

PANEL = panel(cohorts=(6, np.nan), units=20)[["id", "t", "d", "y", "g"]].sort_values("t")
PANEL = PANEL.assign(id=PANEL.id + 1).reset_index(drop=True)
FORMULA = "y ~ effect(d) | id + t"
SPELLINGS = {"padded": "{} ", "float": "{}.0", "zeros": "{:05d}"}


def respelled(later, earlier="{}"):
    ids = PANEL.id.map(earlier.format).mask(PANEL.t > 7, PANEL.id.map(later.format))
    return PANEL.assign(id=ids.astype(object))


def do_file(commands):
    return lambda data: Stata(data).run(f"{commands}\nate_pct d")


def linearmodels(data):
    indexed = data.set_index(["id", "t"])
    fitted = PanelOLS(indexed.y, indexed.d, entity_effects=True, time_effects=True).fit()
    return ap.ate_pct(fitted, "d")


ENTRIES = {
    "fit": lambda d: ap.fit(FORMULA, d),
    "dummies": lambda d: ap.fit("y ~ effect(d) + C(id) | t", d),
    "impute": lambda d: ap.impute(FORMULA, d, unidentified="drop"),
    "dask": lambda d: ap.fit(FORMULA, dd.from_pandas(d, 5)),
    "pyfixest": lambda d: ap.ate_pct(feols("y ~ d | id + t", d), "d"),
    "statsmodels": lambda d: ap.ate_pct(smf.ols("y ~ d + C(id) + C(t)", d).fit(), "d"),
    "linearmodels": linearmodels,
    "reghdfe": do_file("reghdfe y d, absorb(id t)"),
    "encode": do_file("encode id, generate(n)\nregress y d i.n i.t"),
}


def warnings(entry, data):
    return [text for text in said(entry, data)[1] if "two ways" in text]


@pytest.mark.parametrize("later", SPELLINGS.values(), ids=SPELLINGS)
@pytest.mark.parametrize("entry", ENTRIES.values(), ids=ENTRIES)
def test_the_spellings_are_named(entry, later):
    (warning,) = warnings(entry, respelled(later))
    assert "spells 40 values" in warning and "'1'" in warning and repr(later.format(1)) in warning


@pytest.mark.parametrize("entry", ENTRIES.values(), ids=ENTRIES)
def test_one_spelling_is_quiet_and_so_are_codes_that_share_their_periods(entry):
    assert warnings(entry, respelled("{:<5}", "{:<5}")) == []
    codes = PANEL.assign(id=[f"{'0' * (n % 2)}{n // 2 + 1}" for n in PANEL.id])
    assert warnings(entry, codes) == []


def test_codes_that_share_their_periods_get_a_note():
    codes = PANEL.assign(id=[f"{'0' * (n % 2)}{n // 2 + 1}" for n in PANEL.id])
    for entry in ("fit", "dask"):
        assert "'010' and '10'" in " ".join(ENTRIES[entry](codes).notes)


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


@pytest.mark.filterwarnings("error::ate_pct.AtePctWarning")
@pytest.mark.parametrize("later", [str, "{} ".format, "{}.0".format, "{:05d}".format, float])
def test_the_remedy_gives_the_fit_of_whole_units(later):
    earlier = PANEL.id.astype(str if later is float else object).astype(object)
    data = PANEL.assign(id=earlier.mask(PANEL.t > 7, PANEL.id.map(later).astype(object)))
    (warning,) = warnings(ENTRIES["fit"], data)
    ids = (
        pd.to_numeric(data.id) if "to_numeric" in warning else data.id.astype("string").str.strip()
    )
    pd.testing.assert_frame_equal(
        ap.fit(FORMULA, data.assign(id=ids)).tidy(), ap.fit(FORMULA, PANEL).tidy()
    )


def test_partitions_of_numbers_joined_to_partitions_of_text():
    early, late = PANEL[PANEL.t <= 7], PANEL[PANEL.t > 7].astype({"id": str})
    data = dd.concat([dd.from_pandas(early, 2), dd.from_pandas(late, 2)])
    (warning,) = warnings(lambda d: ap.fit(FORMULA, d), data)
    assert "spells 40 values" in warning


def test_a_spelling_outside_the_subset_does_not_count():
    for data in (respelled("{} "), dd.from_pandas(respelled("{} "), 3)):
        assert warnings(lambda d: ap.fit(FORMULA, d, subset="t <= 7"), data) == []


def test_dask_keeps_the_same_ids_in_every_partition_when_it_cannot_keep_all(monkeypatch):
    monkeypatch.setattr(spellings, "MOST_SPELLINGS", 10)
    (warning,) = warnings(ENTRIES["dask"], respelled("{} "))
    assert "at least 5 values" in warning


def test_ids_that_a_file_holds_as_1_1_and_1_10(tmp_path):
    def written(members):
        ids = [f"{1 + (n - 1) // members}.{1 + (n - 1) % members}" for n in PANEL.id]
        PANEL.assign(id=ids).to_csv(path := tmp_path / "members.csv", index=False)
        return path

    (warning,) = said(ap.fit, FORMULA, written(10))[1]
    assert "one number" in warning and ".10 " in warning
    exact, warned = said(ap.fit, FORMULA, ap.read(written(10), text="id"))
    pd.testing.assert_frame_equal(exact.tidy(), ap.fit(FORMULA, PANEL).tidy())
    assert warned == said(ap.fit, FORMULA, written(8))[1] == []


@pytest.mark.skipif(not hasattr(pl, "Int128"), reason="this polars has no Int128")
def test_ids_of_128_bits_stay_apart():
    ids = pl.Series([2**100 + n for n in PANEL.id], dtype=pl.Int128)
    wide = pl.from_pandas(PANEL).with_columns(id=ids, d=pl.col("d").cast(pl.Int128))
    pd.testing.assert_frame_equal(ap.fit(FORMULA, wide).tidy(), ap.fit(FORMULA, PANEL).tidy())


@pytest.mark.parametrize("entry", ["fit", "dask", "pyfixest", "reghdfe"])
def test_ids_that_floats_have_rounded(entry):
    def warned(offset):
        found = said(ENTRIES[entry], PANEL.assign(id=PANEL.id + offset))[1]
        return any("too long to be exact" in each for each in found)

    assert warned(1e16) and not warned(1e15)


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
