import json
import logging
import os
import subprocess
import sys
import threading
from pathlib import Path

import pytest

import ate_pct as ap
from ate_pct.cli import console

FIT = ("fit", "log(wage) ~ effect(trained, by=site)", "wages.csv", "--engine", "sparse")


def python(*words, environment=None, stdout=subprocess.PIPE):
    root = str(Path(ap.__file__).parents[1])
    env = {**os.environ, "PYTHONPATH": root, **(environment or {})}
    return subprocess.run([sys.executable, *words], stdout=stdout, stderr=subprocess.PIPE, env=env)


def test_help_and_version_load_nothing_heavy():
    done = python(
        "-c",
        "import sys; from ate_pct.cli import main\n"
        "for words in ['--version', '--help', '', 'fit --help', 'do --help', 'demo --help']:\n"
        "    assert main(words.split()) == 0\n"
        "assert not {'numpy', 'pandas', 'pyfixest', 'matplotlib'} & set(sys.modules)",
    )
    assert done.returncode == 0, done.stderr
    assert done.stdout.decode("ascii").startswith(f"ate-pct {ap.__version__}")
    assert b"trust it like a script" in done.stdout and b"examples:" in done.stdout


@pytest.mark.parametrize(
    ("form", "expected"), [("text", rb"\u6771\u4eac"), ("csv", "東京".encode())]
)
def test_an_ascii_terminal(wages, form, expected):
    wages.replace("east", "東京").to_csv("wages.csv", index=False)
    flags = ["--by", "site", "--format", form]
    done = python("-m", "ate_pct", *FIT, *flags, environment={"PYTHONIOENCODING": "ascii"})
    assert done.returncode == 0 and expected in done.stdout


@pytest.mark.skipif(os.name == "nt", reason="Windows reports a closed pipe in another way")
def test_a_closed_pipe_ends_quietly():
    reader, writer = os.pipe()
    os.close(reader)
    done = python("-m", "ate_pct", "demo", stdout=writer)
    os.close(writer)
    assert done.returncode == 141
    assert b"Traceback" not in done.stderr and b"Broken" not in done.stderr


def test_progress_shows_only_once_the_run_is_long(monkeypatch, capsys):
    monkeypatch.setattr(logging.root, "handlers", [logging.StreamHandler()])
    timers = []
    monkeypatch.setattr(threading.Timer, "start", lambda timer: timers.append(timer))
    log = logging.getLogger("ate_pct")
    with console.Remarks(str):
        log.info("Reading")
        log.info("Settling")
        assert capsys.readouterr().err == ""
        timers[0].function()
        log.info("Estimating")
    log.info("Afterwards")
    assert capsys.readouterr() == ("", "... Settling\n... Estimating\n")


def test_the_demo_shows_its_formula_and_saves_data_that_give_its_result(run, wages):
    formula = "log(wage) ~ effect(trained, by=site) + age"
    demo = run("demo", "--save-data", "demo.csv")
    assert demo.status == 0 and f'ap.fit("{formula}"' in demo.out
    assert demo.out.endswith(run("fit", formula, "demo.csv").out)


def test_the_demo_keeps_its_story_out_of_json(run):
    found = json.loads(run("demo", "rollout", "--by", "event,cohort", "--format", "json").out)
    assert [level["level"] for level in found["aggregates"]["cohort"]] == [2013, 2015, 2017]


def test_a_do_file_gets_its_arguments(run, wages):
    Path("sum.do").write_text("display `1' + `2'\ndisplay \"<`3'>\"\n")
    done = run("do", "sum.do", "44", "-2", "a b")
    assert done.status == 0 and {"42", "<a b>"} <= set(done.out.splitlines())


def test_a_failing_do_file_names_its_line(run, wages):
    Path("bad.do").write_text("display 1\nregress y x\n")
    done = run("do", "bad.do")
    assert done.status == 1 and "bad.do, line 2" in done.err and "Traceback" not in done.err
