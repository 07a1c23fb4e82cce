"""Fits on Dask's own scheduler against the same fits in memory."""

import logging
import os
import subprocess
import sys
import tracemalloc
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import ate_pct as ap

dask = pytest.importorskip("dask")
dd = pytest.importorskip("dask.dataframe")

from ate_pct.distributed import limits, session  # noqa: E402
from ate_pct.reading import parquet  # noqa: E402
from ate_pct.regression import sparse  # noqa: E402
from tests.distributed.support import assert_same, from_pieces, partitioned  # noqa: E402

pytestmark = pytest.mark.filterwarnings("ignore::ate_pct.AtePctWarning")

STAGGERED = "log(sales) ~ staggered(cohort, year) + x | id + year"


@pytest.fixture(autouse=True)
def few_levels_count_as_many(monkeypatch):
    monkeypatch.setattr(limits, "MAX_LEVELS", 50)
    monkeypatch.setattr(sparse, "BLOCK_ROWS", 400)


@pytest.fixture(scope="module")
def panel():
    random = np.random.default_rng(2)
    data = ap.datasets.rollout(300).sample(frac=0.7, random_state=0).sort_values(["id", "year"])
    return data.reset_index(drop=True).assign(
        state=lambda d: d["id"] % 12,
        county=lambda d: d["id"] % 60,
        team=lambda d: d["state"] * 1000 + random.integers(60, size=len(d)),
        weight=lambda d: random.integers(1, 3, len(d)),
        treated=lambda d: d["year"] >= d["cohort"],
        coin=lambda d: random.integers(2, size=len(d)),
    )


def test_rows_wait_on_disk_between_passes_and_are_removed(tmp_path, caplog, monkeypatch):
    monkeypatch.undo()  # Tiny blocks make tracing slow, and are not what is tested here.

    def part(seed, rows=25_000):
        y, x, d = np.random.default_rng(seed).normal(size=(3, rows))
        return pd.DataFrame({"ly": y, "x": x, "d": d > 0})

    seen = []

    def look(record):
        if record.getMessage() == "Estimating, pass 1":
            stored = sum(path.stat().st_size for path in tmp_path.glob("*/*"))
            seen.append((tracemalloc.get_traced_memory()[0], stored))
        return True

    caplog.set_level(logging.INFO, "ate_pct")
    caplog.handler.addFilter(look)
    with dask.config.set({"temporary-directory": str(tmp_path)}):
        ap.fit("ly ~ effect(d) + x", dd.from_map(part, range(1)))  # imports what it needs
        tracemalloc.start()
        try:
            ap.fit("ly ~ effect(d) + x", dd.from_map(part, range(20)))
        finally:
            tracemalloc.stop()
            caplog.handler.removeFilter(look)
    held, stored = seen[-1]
    assert stored > 20 * 25_000 * 16 > 4 * held
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("seed", range(4))
def test_sorted_rows_may_be_cut_anywhere_and_need_no_shuffle(panel, monkeypatch, seed):
    random = np.random.default_rng(seed)
    cuts = np.sort([0, 40, 41, 42, 42, *random.integers(len(panel), size=4 * seed), len(panel)])
    pieces = [panel.iloc[cuts[i] : cuts[i + 1]] for i in random.permutation(len(cuts) - 1)]
    monkeypatch.delattr(dd, "from_delayed")
    actual = ap.fit(STAGGERED, from_pieces(pieces), cluster="id")
    assert_same(actual, ap.fit(STAGGERED, panel, cluster="id"))


@pytest.mark.parametrize(
    ("effects", "options"),
    [
        ("id + state^year", {"cluster": "state", "shares": "clustered"}),
        ("county^year + id", {"cluster": "county", "weights": "weight"}),
        ("id + team + year", {"cluster": "state", "weights": "weight", "weights_type": "fweights"}),
        ("id[x] + team + state^year + state", {"cluster": "state", "singletons": "keep"}),
        ("id + team + year", {"cluster": "state"}),
    ],
)
def test_several_large_effects_within_the_clusters(panel, effects, options):
    formula = f"log(sales) ~ staggered(cohort, year) | {effects}"
    expected = ap.fit(formula, panel, **options)
    assert_same(ap.fit(formula, partitioned(panel), **options), expected, ["event"])


@pytest.mark.parametrize(("cluster", "split"), [("id", "team"), ("team", "id"), ("year", "id")])
def test_a_large_effect_that_crosses_the_clusters_is_refused(panel, cluster, split):
    with pytest.raises(ap.AtePctError, match=f"clusters of {cluster} split those of {split}"):
        ap.fit(STAGGERED + " + team", partitioned(panel), cluster=cluster)


# Each gives the ids of the early and of the late rows.
IDS = {
    "long": 2 * [lambda i: (i + 2**60).astype("Int64")],
    "unsigned": 2 * [lambda i: i.astype("uint64") + np.uint64(2**63)],
    "decimal": [
        lambda i: i.map(lambda v: Decimal(10**25 + v)),
        lambda i: i.map(lambda v: Decimal(f"{10**25 + v}.0")),
    ],
    "whole and float": [lambda i: i, lambda i: i.astype(float)],
    "categories": [lambda i: i.astype("category"), lambda i: i.astype(float).astype("category")],
    "fractions": [lambda i: i / 4, lambda i: (i / 4).astype("float32")],
    "dates": 2 * [lambda i: pd.Timestamp("2000") + pd.to_timedelta(i * 12, "h")],
    "text": [lambda i: i.astype(str), lambda i: i.astype(str).astype("category")],
}


@pytest.mark.parametrize("kind", IDS)
@pytest.mark.parametrize("grouping", ["id", "state"])
def test_ids_of_any_type_keep_their_identity(panel, kind, grouping):
    formula = f"log(sales) ~ effect(coin) | {grouping}"
    pieces = [
        rows.assign(**{grouping: IDS[kind][late](rows[grouping])})
        for (late, _), rows in panel.groupby([panel["year"] > 2014, panel["id"] % 12 == 5])
    ]
    actual = ap.fit(formula, from_pieces(pieces), cluster=grouping)
    assert_same(actual, ap.fit(formula, panel, cluster=grouping))


def test_a_blank_cohort_in_a_large_effect(panel):
    formula = "log(sales) ~ staggered(cohort, year) | county^cohort + year"
    actual = ap.fit(formula, partitioned(panel), vcov="HC1")
    assert_same(actual, ap.fit(formula, panel, vcov="HC1"))


def test_the_index_is_a_column(panel):
    data = dd.from_pandas(panel.set_index("id"), 3)
    assert_same(ap.fit(STAGGERED, data), ap.fit(STAGGERED, panel))


TIMES = {
    "years": lambda year: year,
    "from 0": lambda year: year - year.min(),
    "dates": lambda year: pd.to_datetime(year.astype(str), format="%Y"),
    "text": lambda year: year.map(lambda y: f"Q{y % 4 + 1} {y // 4 + 1500}"),
}


@pytest.mark.parametrize(
    ("time", "unit"),
    [("years", "id"), ("from 0", "[state, id]"), ("dates", "name"), ("text", "id")],
)
def test_cohorts_from_a_treatment_that_switches_on(panel, time, unit):
    """Gaps hide some starts, and the subset leaves out the rows that show others."""
    data = panel.assign(
        year=TIMES[time](panel["year"]),
        name=panel["id"].map("store {}".format),
        treated=panel["treated"].astype(float).drop([5, 50]),
    )
    formula = f"log(sales) ~ staggered(treated, year, unit={unit}, control='notyet') | id + year"
    options = {"cluster": "id", "subset": "x > -1"}
    expected = ap.fit(formula, data, **options)
    assert any("start of treatment is not observed" in note for note in expected.notes)
    actual = ap.fit(formula, partitioned(data, "x"), **options)
    assert_same(actual, expected, ["cohort"])


@pytest.mark.parametrize("treatment", ["coin", "weight", "blank"])
def test_a_treatment_that_gives_no_cohorts_is_refused_as_in_memory(panel, treatment):
    panel, messages = panel.assign(blank=np.nan), []
    for data in (panel, partitioned(panel)):
        with pytest.raises(ap.AtePctError) as raised:
            ap.fit(f"log(sales) ~ staggered({treatment}, year, unit=id) | id + year", data)
        messages.append(str(raised.value))
    assert messages[0] == messages[1]


@pytest.mark.parametrize(
    ("term", "subset"),
    [
        ("staggered(cohort, year, by=kind, anticipation=1)", "state != 3 and year > 2010"),
        ("staggered(cohort, year) + sparse", None),
        ("effect(treated, pooled=True)", "year > 0"),
        ("staggered(cohort, year, bins=[0, 3])", None),
    ],
    ids=["options", "uneven losses", "two-way fixed effects", "bins"],
)
def test_options_and_warnings_are_those_of_the_fit_in_memory(panel, term, subset):
    data = panel.assign(kind=panel["id"] % 2, sparse=panel["x"].mask(panel["cohort"] == 2015))
    formula = f"log(sales) ~ {term} | id + year"
    expected = ap.fit(formula, data, cluster="id", subset=subset)
    assert_same(ap.fit(formula, partitioned(data), cluster="id", subset=subset), expected)


@pytest.fixture
def opened(monkeypatch):
    """As the command line opens it."""
    monkeypatch.setattr(parquet, "PIECE_ROWS", 500)
    return session.open_parquet


@pytest.mark.parametrize("keys", [["year"], ["cohort", "coin"]])
def test_folder_keys_stay_numbers(panel, tmp_path, opened, keys):
    formula = "log(sales) ~ effect(coin) + year + cohort"
    panel = panel.fillna({"cohort": 0}).astype({"cohort": int})
    panel.to_parquet(tmp_path, partition_cols=keys)
    by_arrow = dd.read_parquet(str(tmp_path), filesystem="arrow")
    for data in (opened(tmp_path), dd.read_parquet(tmp_path), by_arrow):
        assert_same(ap.fit(formula, data), ap.fit(formula, panel))


@pytest.mark.parametrize("filesystem", ["fsspec", "arrow"])
def test_folder_keys_that_dask_leaves_as_text(panel, tmp_path, filesystem):
    formula = "log(sales) ~ effect(on) + dose + long"
    panel = panel.assign(on=panel.coin == 1, dose=panel.id % 3 / 2, long=2**40 * (panel.id % 2))
    keys = ["on", "dose", "long"]
    panel[["sales", *keys]].to_parquet(tmp_path, partition_cols=keys)
    data = dd.read_parquet(str(tmp_path), filesystem=filesystem)
    assert_same(ap.fit(formula, data), ap.fit(formula, panel))


def test_arrows_file_system_in_a_process_that_has_not_imported_distributed(tmp_path):
    for part in range(2):
        u, v, y = np.random.default_rng(part).random((3, 99))
        frame = pd.DataFrame({"u": u, "v": v, "d": np.arange(99) % 2, "y": y + 1})
        frame.to_parquet(tmp_path / f"{part}.parquet")
    code = (
        "import sys, ate_pct as ap, dask.dataframe as dd;"
        "data = dd.read_parquet(sys.argv[1], filesystem='arrow');"
        "print(ap.fit('log(y) ~ effect(d)', data).nobs)"
    )
    clean = {name: value for name, value in os.environ.items() if not name.startswith("DASK_")}
    printed = subprocess.check_output([sys.executable, "-c", code, tmp_path], env=clean)
    assert int(printed) == 198


def test_folder_keys_take_one_type_from_all_folders(panel, tmp_path, opened):
    """Alone, 7 would be read as a number, and the blank cohort as text or nothing."""
    panel = panel.assign(state=panel["state"].astype(str).replace("3", "03"))
    pq.write_to_dataset(pa.table(panel), tmp_path, ["state", "cohort"])
    formula = "log(sales) ~ staggered(cohort, year) | state^cohort + year"
    actual = ap.fit(formula, opened(tmp_path), vcov="HC1")
    assert_same(actual, ap.fit(formula, panel, vcov="HC1"))


@pytest.mark.parametrize("kind", [pa.int64(), pa.decimal128(38, 0), pa.decimal128(38, 2)])
def test_long_ids_with_gaps_in_parquet(panel, tmp_path, opened, kind):
    ids = pa.array(panel["id"] + 2**60, mask=np.arange(len(panel)) == 3).cast(kind)
    table = pa.table(panel.drop(columns="id")).append_column("id", ids).replace_schema_metadata()
    pq.write_table(table, path := tmp_path / "panel.parquet", row_group_size=250)
    expected = ap.fit(STAGGERED, panel.assign(id=panel["id"].drop(3)), cluster="id")
    assert opened(path).npartitions > 2
    for data in (path, opened(path)):
        np.testing.assert_allclose(ap.fit(STAGGERED, data, cluster="id").vcov(), expected.vcov())
    if kind == pa.int64():
        with pytest.raises(ap.AtePctError, match="may have merged"):
            ap.fit(STAGGERED, dd.read_parquet(path))
        data = dd.read_parquet(path, dtype_backend="numpy_nullable")
        assert_same(ap.fit(STAGGERED, data, cluster="id"), expected)
