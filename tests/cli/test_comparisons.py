"""Differences, pre-trends and several outcomes, as a user types them."""

import io
import json
import shlex
from pathlib import Path

import pandas as pd
import pytest

import ate_pct as ap

MODEL = "~ staggered(cohort, year) | id + year"
ONE, TWO = f"log(sales) {MODEL}", f"log(sales) + x {MODEL}"


@pytest.fixture
def fit(run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ap.datasets.rollout(80).to_csv("stores.csv", index=False)
    return lambda formula, flags: run("fit", formula, "stores.csv", *shlex.split(flags))


def test_contrasts_tests_and_pretrends_are_those_of_the_library(fit):
    flags = "--contrast cohort=2013 --pretrend-relative 0.5,1 --pretrend-event 0 --level 90"
    found = json.loads(fit(ONE, f"{flags} --test heterogeneity --test-by cohort --format json").out)
    result = ap.fit(ONE, "stores.csv")
    contrast = result.aggregate("cohort").contrast(2013).confint(0.1).loc[(2017, "rho_b")]
    robust = result.pretrend_sensitivity(relative=[0.5, 1], event=0, alpha=0.1)
    last = found["contrasts"][0]["levels"][-1]
    assert (last["label"], found["contrasts"][0]["ref"]) == ("2017 vs 2013", 2013)
    assert last["estimates"]["rho_b"]["ci_upper"] == pytest.approx(contrast.iloc[1])
    pvalue = found["tests"]["heterogeneity by cohort"]["pvalue"]
    assert pvalue == pytest.approx(result.heterogeneity_test(by="cohort").pvalue)
    stored, lower = found["pretrend_sensitivity"], robust.confint().iloc[:, 0].tolist()
    assert stored["breakdown"] == pytest.approx(robust.breakdown())
    assert [each["ci_lower"] for each in stored["intervals"]] == pytest.approx(lower)
    table = pd.read_csv(io.StringIO(fit(ONE, f"{flags} --format csv").out))
    assert table.kind.tolist() == ["effect"] * 4 + ["contrast"] * 8 + ["relative"] * 2
    assert table.ci_lower[-2:].tolist() == pytest.approx(lower)
    assert "breakdown value" in fit(ONE, flags).out


def test_a_panel_is_clustered_unless_its_rows_are_independent(fit):
    found = [json.loads(fit(ONE, f"--format json {flag}").out) for flag in ("", "--no-cluster")]
    assert [each["clusters"] for each in found] == [{"id": 80}, {}]


def test_several_outcomes_with_adjusted_p_values(fit):
    results, flags = ap.fit(TWO, "stores.csv"), "--adjust holm --adjust romano-wolf"
    expected = results.pvalue("romano-wolf")
    found = json.loads(fit(TWO, f"{flags} --format json").out)["outcomes"]
    assert {k: v["adjusted_pvalues"]["romano-wolf"] for k, v in found.items()} == expected.to_dict()
    table = pd.read_csv(io.StringIO(fit(TWO, f"{flags} --format csv").out))
    rho_b = table.query("estimand == 'rho_b'").set_index("outcome")
    assert rho_b.pvalue_romano_wolf.to_dict() == pytest.approx(expected.to_dict())
    shown = fit(TWO, "--adjust holm --stat controls --row Sample All 'Some, too' --format md").out
    own = {"Sample": ["All", "Some, too"]}
    assert shown == ap.table(results, stats=["holm", "controls"], rows=own).to_markdown()


@pytest.mark.parametrize(
    ("formula", "flags", "shown"),
    [
        (ONE, "--pretrend-smooth 0,0.01", "change in slope"),
        (ONE, "--contrast cohort=2013", "2017 vs 2013"),
        (ONE, "--by event --plot-footnote", "Satterthwaite"),
        (TWO, "--by event --label x=Prices", "Prices"),
    ],
)
def test_figures(fit, formula, flags, shown):
    assert fit(formula, f"{flags} --plot a.svg").status == 0
    assert shown in Path("a.svg").read_text("utf-8")


@pytest.mark.parametrize(
    ("formula", "flags", "message"),
    [
        (ONE, "--contrast cohort", "Write site=east"),
        (ONE, "--contrast cohrt=2013", "mean 'cohort'"),
        (ONE, "--test-by cohort", "Add --test heterogeneity"),
        (ONE, "--pretrend-event 0", "needs --pretrend-relative"),
        (ONE, "--pretrend-relative 1 --pretrend-smooth 0", "Give one of"),
        (ONE, "--adjust holm", "several outcomes"),
        (ONE, "--stat controls", "shape a table"),
        (ONE, "--no-cluster --cluster id", "contradicts"),
        (TWO, "--plot a.png", "Add --by"),
    ],
)
def test_a_wrong_or_idle_flag_is_refused(fit, formula, flags, message):
    done = fit(formula, flags)
    assert (done.status, done.out) == (2, "") and message in done.err
