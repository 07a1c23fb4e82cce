"""Fits on Dask's threads and on a real local cluster, against the same fits in memory."""

import json
import logging
import os
import pickle
import signal
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import ate_pct as ap

dd = pytest.importorskip("dask.dataframe")
distributed = pytest.importorskip("distributed")

from ate_pct.distributed import limits, placement  # noqa: E402
from ate_pct.distributed.session import parquet_on_dask  # noqa: E402
from tests.distributed.support import assert_same, partitioned  # noqa: E402

pytestmark = pytest.mark.filterwarnings("ignore::ate_pct.AtePctWarning")

STAGGERED = "log(sales) ~ staggered(cohort, year) + x | id + year"


def start_cluster():
    return distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        silence_logs=logging.CRITICAL,
    )


@pytest.fixture(scope="module")
def client():
    with start_cluster() as cluster, distributed.Client(cluster) as client:
        yield client


@pytest.fixture(autouse=True)
def few_levels_count_as_many(monkeypatch):
    monkeypatch.setattr(limits, "MAX_LEVELS", 50)


@pytest.fixture(scope="module")
def panel():
    random = np.random.default_rng(1)
    data = ap.datasets.rollout(300).sample(frac=0.8, random_state=0, ignore_index=True)
    data.loc[data["id"] <= 6, "cohort"] = 2009
    # Each new unit has an ordinary row and one in a trade that dropping the last link strands.
    chain = pd.DataFrame({"id": [901, 902, 902, 903, 903], "year": 2012, "sales": 9.0, "x": 0.5})
    data["trade"] = random.choice(["a b", "c:d", "e"], len(data))
    data = pd.concat([data, chain.assign(trade=["p", "p", "q", "q", "e"])], ignore_index=True)
    return data.assign(
        x=data["x"].where(random.random(len(data)) > 0.03),
        state=data["id"] % 12,
        firm=(data["id"] // 3).map("firm {}".format),
        teacher=random.integers(200, size=len(data)),
        half=(data["id"] % 2) * 100 + data["year"],
        weight=random.uniform(0.5, 3, len(data)) * (random.random(len(data)) > 0.02),
        copies=random.integers(1, 4, len(data)),
        treated=data["year"] >= data["cohort"],
    )


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (STAGGERED, {}),
        (STAGGERED, {"vcov": {"CRV1": "id"}}),
        (STAGGERED, {"vcov": {"CRV1": "firm"}, "shares": "clustered", "weights": "weight"}),
        (STAGGERED, {"cluster": "firm", "weights": "weight"}),
        (STAGGERED, {"cluster": "state", "shares": "iid", "singletons": "keep"}),
        (STAGGERED, {"vcov": {"CRV1": "year"}, "shares": "fixed"}),
        (STAGGERED, {"weights": "copies", "weights_type": "fweights"}),
        (
            STAGGERED,
            {"weights": "copies", "weights_type": "fweights", "vcov": "HC1", "shares": "clustered"},
        ),
        (STAGGERED + " + trade", {"cluster": "id"}),
        ("log(sales) ~ staggered(treated, year, unit=id, control='notyet') | id + year", {}),
        (STAGGERED + " + state^year", {"cluster": "state"}),
        ("log(sales) ~ staggered(cohort, year) | half + id + trade", {"vcov": "iid"}),
        ("log(sales) ~ staggered(cohort, year, control='last') + x | id + year", {}),
        (
            "log(sales) ~ staggered(cohort, year, bins=[0, 2]) + I(x**2) + trade"
            "| id + year + id[[year]] + state[x]",
            {"cluster": "id", "shares": "clustered"},
        ),
        ("log(sales) ~ staggered(cohort, year) + C(year) | state^cohort", {"cluster": "state"}),
    ],
)
def test_a_panel_agrees_with_the_fit_in_memory(panel, formula, options):
    if "state^cohort" in formula:
        panel = panel.fillna({"cohort": 0})
    expected = ap.fit(formula, panel, **options)
    actual = ap.fit(formula, partitioned(panel), **options)
    assert_same(actual, expected, ["event", "cohort", "calendar"])


@pytest.mark.parametrize(
    "options",
    [{}, {"cluster": "firm", "target": "all"}, {"vcov": {"CRV1": "firm"}, "shares": "clustered"}],
)
def test_strata_larger_than_a_partition(options):
    data = ap.datasets.training().assign(site=lambda d: d["site"].replace("north", "east"))
    formula = "log(wage) ~ effect(trained, by=site) + age + C(female) | site"
    actual = ap.fit(formula, dd.from_pandas(data.sort_values("site"), 9, sort=False), **options)
    assert_same(pickle.loads(pickle.dumps(actual)), ap.fit(formula, data, **options), ["site"])


@pytest.mark.parametrize("options", [{}, {"cluster": "state", "weights": "weight"}])
def test_so_it_does_on_a_cluster(client, panel, options):
    actual, expected = (ap.fit(STAGGERED, each, **options) for each in (partitioned(panel), panel))
    assert_same(actual, expected, ["event"])


def test_a_chain_of_singletons_is_dropped_across_partitions(client, panel):
    result = ap.fit("log(sales) ~ effect(treated) | id + trade", partitioned(panel, "trade"))
    assert result.dropped == {"singleton": 5}


def test_parquet_files_that_differ_in_their_types(client, panel, tmp_path):
    """Whole numbers come back as floats from the files in which some are missing."""
    data = panel.astype({"id": "Int64", "cohort": "Int64"})
    data.loc[:5, "id"] = pd.NA
    pa, parquet = pytest.importorskip("pyarrow"), pytest.importorskip("pyarrow.parquet")
    for number, rows in enumerate(np.array_split(np.arange(len(data)), 3)):
        table = pa.Table.from_pandas(data.iloc[rows], preserve_index=False)
        parquet.write_table(table.replace_schema_metadata(), tmp_path / f"{number}.parquet")
    actual = ap.fit(STAGGERED, dd.read_parquet(tmp_path), cluster="id")
    assert_same(actual, ap.fit(STAGGERED, data, cluster="id"))


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        (STAGGERED + " + teacher", {}, "two large effects, id and teacher"),
        (STAGGERED, {"cluster": "teacher"}, "clusters of teacher split the units of id"),
        (STAGGERED, {"cluster": ["id", "year"]}, "multiway"),
        (STAGGERED, {"engine": "pyfixest"}, "pyfixest"),
        ("log(sales) ~ effect(treated) + center(x)", {}, r"center\(x\) is a stateful"),
        ("log(sales) ~ effect(treated) + I(x - x.mean())", {}, r"x.mean\(\)"),
        ("log(sales) ~ effect(treated) + C(x > 0)", {}, r"C\(x > 0\)"),
        ("log(sales / np.max(sales)) ~ effect(treated)", {}, "np.max"),
        ("log(sales) ~ effect(treated) + C(teacher)", {}, "'teacher' needs a column per level"),
        ("log(sales) ~ effect(treated)", {"weights": "x"}, "negative"),
        ("log(sales) ~ staggered(teacher, year) | id + year", {}, "cohort changes within a unit"),
    ],
)
def test_refusals_name_their_cause(client, panel, formula, options, message):
    with pytest.raises(ap.AtePctError, match=message):
        ap.fit(formula, partitioned(panel), **options)


def test_nonpositive_outcomes_are_counted_over_all_partitions(client, panel):
    messages = []
    for data in (panel, partitioned(panel)):
        with pytest.raises(ap.AtePctError, match="zero or negative") as raised:
            ap.fit("log(x) ~ effect(treated)", data)
        messages.append(str(raised.value))
    assert messages[0] == messages[1]


def test_members_that_need_the_rows_are_refused(client, panel):
    result = ap.fit("log(sales) ~ effect(treated)", partitioned(panel))
    for member in (lambda: result.sample, result.bounds, lambda: result.under_normality(0.5)):
        with pytest.raises(ap.AtePctError, match="Dask"):
            member()


def test_the_command_line_joins_a_scheduler_or_starts_a_cluster(
    client, panel, tmp_path, monkeypatch
):
    monkeypatch.undo()  # the other processes have the default limits, and exact leverages
    partitioned(panel).to_parquet(tmp_path / "panel", write_index=False)
    command = [sys.executable, "-m", "ate_pct", "fit", STAGGERED, tmp_path / "panel"]
    command += ["--cluster", "id", "--format", "json"]
    expected = ap.fit(STAGGERED, panel, cluster="id").se()["rho_b"]
    runs = [
        subprocess.Popen([*command, *flags], stdout=subprocess.PIPE)
        for flags in (["--dask"], ["--scheduler", client.scheduler.address])
    ]
    printed = [run.communicate()[0] for run in runs]
    assert [run.returncode for run in runs] == [0, 0]
    for text in printed:
        assert json.loads(text)["estimates"]["rho_b"]["se"] == pytest.approx(expected, 1e-8)


def test_without_dask_the_message_says_what_to_install(monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(ap.AtePctError, match="pip install"), parquet_on_dask(tmp_path):
        pass


@pytest.mark.parametrize("pieces", [0, 400], ids=["Dask's shuffle", "a task per piece"])
def test_a_worker_lost_part_way_changes_nothing(client, panel, caplog, monkeypatch, pieces):
    """The worker that holds shuffled rows is killed between the two passes of the regression."""
    monkeypatch.setattr(placement, "_MOST_PIECES", pieces)
    client.wait_for_workers(2)
    killed = []

    def kill_a_worker(record):
        if record.getMessage() == "Estimating, pass 2":
            held = client.has_what()
            worker = max(held, key=lambda address: len(held[address]))
            killed.append(len(held[worker]))
            os.kill(client.run(os.getpid, workers=[worker])[worker], signal.SIGKILL)
        return True

    caplog.set_level(logging.INFO, "ate_pct")
    logging.getLogger("ate_pct").addFilter(kill_a_worker)
    try:
        actual = ap.fit(STAGGERED, partitioned(panel), cluster="id", shares="clustered")
    finally:
        logging.getLogger("ate_pct").removeFilter(kill_a_worker)
    assert len(killed) == 1 and killed[0] > 0
    assert_same(actual, ap.fit(STAGGERED, panel, cluster="id", shares="clustered"), ["event"])
