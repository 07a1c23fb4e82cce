"""What the command line advises is in its own words, and works when followed."""

import json
import re
import shlex
from pathlib import Path

import matplotlib as mpl
import pytest

import ate_pct as ap
from ate_pct.cli import main
from ate_pct.cli.arguments import in_flags

FORMULA = "log(wage) ~ effect(trained, by=site)"
FIT = ("fit", FORMULA, "wages.csv")
THIN = (*FIT, "--cluster", "w", "--by", "site")
STATAS_ERRORS = ("--inference", "asymptotic")


@pytest.mark.parametrize("format", ["text", "md", "tex", "html"])
def test_footnotes_name_flags(wages, run, format):
    out = " ".join(run(*THIN, *STATAS_ERRORS, "--format", format).out.replace("-{}-", "--").split())
    assert "inference=" not in out
    followed = run(*THIN, *re.search(r"Use (--\S+ [\w-]+)\.", out)[1].split())
    assert followed.status == 0
    assert followed.out == run(*THIN, "--inference", "small-sample").out
    assert "--inference" not in followed.out


@pytest.mark.parametrize("kind", [[], ["--plot-kind", "cells"], ["--plot-kind", "sensitivity"]])
def test_figures_name_flags(wages, run, kind):
    with mpl.rc_context({"svg.fonttype": "none"}):
        assert run(*THIN, *STATAS_ERRORS, "--plot", "a.svg", "--plot-footnote", *kind).status == 0
    drawn = Path("a.svg").read_text("utf-8")
    assert "--inference" in drawn and "inference=" not in drawn


def test_the_users_own_words_stay(wages, run):
    assert (
        'shares="iid"' in run(*THIN, *STATAS_ERRORS, "--format", "md", "--note", 'shares="iid"').out
    )


def test_a_hint_to_pool_event_times_can_be_pasted(wages, run):
    ap.datasets.rollout().to_csv("stores.csv", index=False)
    fit = ("fit", "log(sales) ~ staggered(cohort, year) | id + year", "stores.csv")
    pooled = run(*fit, *shlex.split(in_flags('aggregate("event", bins=[-2, 0, 2])')))
    assert "0 to 1" in pooled.out
    assert run(*fit, "--by", "event", "--bins", "-2,0,2").out == pooled.out


@pytest.mark.parametrize("formula", [FORMULA, "reg wage trained"])
def test_swapped_arguments_come_back_with_their_flags(wages, run, formula):
    advice = run("fit", "wages.csv", formula, "--cluster", "firm").err.partition("Write: ")[2]
    assert shlex.split(advice) == ["ate-pct", "fit", formula, "wages.csv", "--cluster", "firm"]


@pytest.mark.parametrize(
    ("flag", "hint"),
    [
        ("--fweight", "--weights COLUMN --weights-type fweights"),
        ("--if", "--subset"),
        ("--never", "inside the treatment term"),
        ("--data", "take no flag"),
        ("--weights-typ", "Did you mean '--weights-type'?"),
    ],
)
def test_another_tools_flag_is_not_taken_for_a_misspelling(wages, run, flag, hint):
    assert hint in run(*FIT, flag, "w").err


def test_every_subset_must_hold(tmp_path, capsys):
    (data := ap.datasets.training(400)).to_csv(path := tmp_path / "wages.csv", index=False)
    flags = ["--subset", "age > 50 or age < 30", "--subset", "female == 1", "--format", "json"]
    assert main(["fit", "log(wage) ~ effect(trained)", str(path), *flags]) == 0
    expected = len(data.query("(age > 50 or age < 30) and female == 1"))
    assert json.loads(capsys.readouterr().out)["nobs"] == expected


def test_a_flag_that_overrides_itself_is_noted(tmp_path, capsys):
    ap.datasets.training(400).to_csv(path := tmp_path / "wages.csv", index=False)
    call = ["fit", "log(wage) ~ effect(trained)", str(path), "--weights", "age"]
    assert main([*call, "--subset", "age > 20", "--subset", "age < 60"]) == 0
    assert "only the last" not in capsys.readouterr().err
    assert main([*call, "--weights=wage"]) == 0
    assert "--weights takes one value, and only the last counts" in capsys.readouterr().err
