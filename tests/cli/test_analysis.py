"""Selections, pooled event times, tests and small-sample inference on the command line."""

import io
import json

import pandas as pd
import pytest
from numpy.testing import assert_allclose

from tests.inference.support import EVENT_STUDY, fit, panel, small

DATA = panel({2: 1, 3: 8, 4: 8}, 14)


@pytest.fixture
def command(run, tmp_path):
    DATA.to_csv(path := tmp_path / "panel.csv", index=False)
    return lambda *flags: run("fit", EVENT_STUDY, str(path), "--cluster", "id", *flags)


def test_json_carries_small_sample_inference_and_both_tests(command):
    flags = "--inference small-sample --test pretrend --test heterogeneity --format json"
    found, expected = json.loads(command(*flags.split()).out), small(DATA)
    rho_b = found["estimates"]["rho_b"]
    columns = ["2.5%", "97.5%", "df"]
    assert_allclose(
        [rho_b[k] for k in ("ci_lower", "ci_upper", "df")], expected.tidy().loc["rho_b", columns]
    )
    assert (found["inference"], found["borrowed"]) == ("small-sample", ["id=0"])
    assert found["tests"]["pretrend"]["pvalue"] == expected.pretrend_test()["pvalue"]
    assert found["tests"]["heterogeneity"]["method"] == "flip"


def test_json_and_csv_add_rho_c_with_the_interval_of_rho_b(command):
    result = small(DATA)
    expected = [
        *result.bias_corrected().coef(),
        *result.aggregate("cohort").bias_corrected().coef(),
    ]
    found = json.loads(command("--by", "cohort", "--format", "json").out)
    levels = [found["estimates"], *(each["estimates"] for each in found["aggregates"]["cohort"])]
    assert_allclose([each["rho_c"]["estimate"] for each in levels], expected)
    assert all(
        each["rho_c"] | {"estimate": 0} == each["rho_b"] | {"estimate": 0} for each in levels
    )
    table = pd.read_csv(io.StringIO(command("--by", "cohort", "--format", "csv").out))
    assert_allclose(table.estimate[table.estimand == "rho_c"], expected)
    assert "rho_c" not in command("--inference", "asymptotic", "--format", "json").out


def test_text_reports_the_test_asked_for(command):
    ran = command("--test", "pretrend", "--test-method", "wald", "--inference", "asymptotic")
    assert "Test of zero leads (Wald" in ran.out and "--test-method flip" in ran.err
    assert "--inference small-sample" in ran.err


def test_a_selection_pooled_into_bins(command):
    flags = "--select cohort=3,4 --select event=-3..1 --by event --bins=-1,0 --format csv"
    found = pd.read_csv(io.StringIO(command(*flags.split()).out))
    chosen = fit(DATA).select(cohort=[3, 4], event=range(-3, 2))
    assert_allclose(
        found.estimate[found.estimand != "rho_c"],
        [*chosen.coef(), *chosen.aggregate("event", bins=[-1, 0]).coef()],
    )


def test_csv_marks_the_levels_whose_intervals_are_too_short(command):
    found = pd.read_csv(
        io.StringIO(command("--by", "cohort", "--format", "csv", "--inference", "asymptotic").out)
    )
    assert found.dropna(subset="by").groupby("level").too_short.all().to_dict()[2]
    assert not found.too_short[found.by.isna()].any()


@pytest.mark.parametrize("form", ["text", "json", "csv", "md", "tex"])
def test_dropped_rows_reach_stderr(run, wages, form):
    wages.assign(age=wages.age.mask(wages.index < 7)).to_csv("wages.csv", index=False)
    ran = run("fit", "log(wage) ~ effect(trained) + age", "wages.csv", "--format", form)
    assert "Dropped rows: 7 missing age" in ran.err


def test_swapped_arguments_are_answered_with_the_command_to_run(run, wages):
    ran = run("fit", "wages.csv", "log(wage) ~ effect(trained)")
    assert ran.status == 2 and "ate-pct fit 'log(wage) ~ effect(trained)' wages.csv" in ran.err


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--bins=0,2", "Add --by event"),
        ("--test-method wald", "needs a test"),
        ("--leads each", "Add --test pretrend"),
        ("--test pretrend --format tex", "text and JSON"),
        ("--select cohort", "no selection"),
        ("--select event=0 --select event=1", "twice"),
    ],
)
def test_a_flag_that_would_do_nothing_is_refused(command, flags, message):
    ran = command(*flags.split())
    assert ran.status == 2 and message in ran.err
