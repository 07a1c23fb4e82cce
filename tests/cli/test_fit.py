import inspect
import io
import json
from pathlib import Path

import docx
import numpy as np
import openpyxl
import pandas as pd
import pytest
from scipy import stats

import ate_pct as ap
from ate_pct.cli.arguments import in_flags
from ate_pct.cli.flags import FIT_OPTIONS, READ_OPTIONS

FORMULA = "log(wage) ~ effect(trained, by=site)"
FIT = ("fit", FORMULA, "wages.csv")


def strict_json(done):
    assert done.status == 0, done.err
    return json.loads(done.out, parse_constant=pytest.fail)


def rho_b_by_hand(data):
    means = np.log(data.wage).groupby([data.site, data.trained]).mean().unstack()
    shares = data.site[data.trained == 1].value_counts(normalize=True)
    return (shares * np.expm1(means[1] - means[0])).sum()


@pytest.mark.parametrize(("function", "flags"), [(ap.fit, FIT_OPTIONS), (ap.read, READ_OPTIONS)])
def test_every_keyword_has_a_flag(function, flags):
    parameters = inspect.signature(function).parameters.values()
    assert {each.name for each in parameters if each.kind is each.KEYWORD_ONLY} == set(flags)


def test_json_holds_the_estimate_and_its_interval(run, wages):
    found = strict_json(
        run(*FIT, "--format", "json", "--level", "90", "--by", "site", "--inference", "asymptotic")
    )
    rho_b = found["estimates"]["rho_b"]
    assert (found["nobs"], found["level"]) == (600, 90)
    assert rho_b["estimate"] == pytest.approx(rho_b_by_hand(wages))
    assert rho_b["ci_upper"] == pytest.approx(
        rho_b["estimate"] + stats.norm.ppf(0.95) * rho_b["se"]
    )
    for level in found["aggregates"]["site"]:
        expected = rho_b_by_hand(wages[wages.site == level["level"]])
        assert level["estimates"]["rho_b"]["estimate"] == pytest.approx(expected)
    assert sum(cell["n"] for cell in found["cells"]) == wages.trained.sum()


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("--cluster firm", {"cluster": "firm"}),
        ("--cluster firm --cluster age", {"cluster": ["firm", "age"]}),
        ("--cluster firm,age", {"cluster": ["firm", "age"]}),
        ("--vcov iid", {"vcov": "iid"}),
        ("--shares fixed", {"shares": "fixed"}),
        ("--target all", {"target": "all"}),
        ("--weights w", {"weights": "w"}),
        ("--weights w --weights-type fweights", {"weights": "w", "weights_type": "fweights"}),
    ],
)
def test_flags_reach_the_fit(run, wages, flags, options):
    found = strict_json(run(*FIT, "--format", "json", *flags.split()))["estimates"]["rho_b"]["se"]
    assert found == pytest.approx(ap.fit(FORMULA, wages, **options).se()["rho_b"])
    assert found != pytest.approx(ap.fit(FORMULA, wages).se()["rho_b"])


def test_sample_and_engine_flags(run, wages):
    wages.loc[0, "wage"], wages.loc[1, "age"] = 0, 99
    wages.to_csv("wages.csv", index=False)
    command = ("fit", FORMULA + " | age", "wages.csv")
    assert "--nonpositive drop" in run(*command).err
    kept = run(
        *command,
        "--nonpositive",
        "drop",
        "--singletons",
        "keep",
        "--engine",
        "sparse",
        "--format",
        "json",
    )
    assert (strict_json(kept)["nobs"], strict_json(kept)["engine"]) == (599, "sparse")
    assert "N = 598" in run(*command, "--nonpositive", "drop").out


def test_reading_flags_apply_and_unused_columns_are_not_read(run, wages):
    messy = wages.assign(unused=[*range(599), "oops"], site="завод " + wages.site)
    messy.loc[0, "wage"] = -99
    messy.to_csv("wages.csv", index=False, sep=";", decimal=",", encoding="cp1251")
    flags = ["--encoding", "cp1251", "--decimal", ",", "--na-values", "-99", "--format", "json"]
    found = strict_json(run(*FIT, *flags))
    assert found["cells"][0]["site"] == "завод east"
    assert found["estimates"]["rho_b"]["estimate"] == pytest.approx(rho_b_by_hand(wages[1:]))


@pytest.mark.parametrize("sheet", ["2", "2019"])
def test_a_sheet_goes_by_number_or_name(run, wages, sheet):
    with pd.ExcelWriter("wages.xlsx") as book:
        wages[:200].to_excel(book, sheet_name="2018", index=False)
        wages[:300].to_excel(book, sheet_name="2019", index=False)
    assert "N = 300" in run("fit", FORMULA, "wages.xlsx", "--sheet", sheet).out


def test_json_has_null_for_overflow_and_text_for_dates(run, wages):
    wages.assign(y=wages.wage * 1e3).to_csv("wages.csv", index=False)
    done = run("fit", "y ~ effect(trained, by=site)", "wages.csv", "--format", "json")
    assert strict_json(done)["estimates"]["rho_b"]["estimate"] is None

    panel = ap.datasets.rollout(60)
    for name in ("year", "cohort"):
        panel[name] = pd.to_datetime(panel[name].astype("Int64").astype("string"), format="%Y")
    panel.to_parquet("panel.parquet")
    formula = "log(sales) ~ staggered(cohort, year) | id + year"
    found = strict_json(run("fit", formula, "panel.parquet", "--by", "cohort", "--format", "json"))
    assert found["aggregates"]["cohort"][0]["level"].startswith("2013")


def test_csv_is_tidy_and_joint_widens_only_the_levels(run, wages):
    plain, joint = (
        pd.read_csv(io.StringIO(run(*FIT, "--by", "site", "--format", "csv", *more).out))
        for more in ([], ["--joint"])
    )
    assert plain.estimate[2] == pytest.approx(rho_b_by_hand(wages), rel=1e-9)
    assert (joint.ci_upper > plain.ci_upper).tolist() == [False] * 4 + [True] * 16


@pytest.mark.parametrize("ending", ["txt", "md", "tex", "html", "docx", "xlsx"])
def test_the_ending_of_the_output_picks_the_format(run, wages, ending):
    done = run(*FIT, "--by", "site", "--output", f"out.{ending}")
    assert (done.status, done.out) == (0, "")
    expected = 100 * rho_b_by_hand(wages)
    if ending == "xlsx":
        assert openpyxl.load_workbook("out.xlsx").active["F2"].value == pytest.approx(expected)
    elif ending == "docx":
        assert docx.Document("out.docx").tables[0].cell(1, 3).text.startswith(f"{expected:.1f}")
    else:
        text = Path(f"out.{ending}").read_text()
        assert (f"{expected / 100:.4f}" if ending == "txt" else f"{expected:.1f}") in text
        assert {"txt": "by site", "md": "| east", "tex": r"\toprule", "html": "<table"}[
            ending
        ] in text


def test_table_flags(run, wages):
    out = run(*FIT, "--format", "md", "--digits", "3", "--stars", "--level", "0.9").out
    assert rf"{100 * rho_b_by_hand(wages):.3f}\*\*\* [" in out
    assert "90% intervals" in out


def test_plots(run, wages):
    choices = [[], ["--by", "site"], ["--plot-kind", "sensitivity"], ["--level", "50"]]
    images = set()
    for flags in choices:
        assert run(*FIT, "--plot", "figure.png", *flags).status == 0
        images.add(Path("figure.png").read_bytes())
    assert len(images) == len(choices) and all(image.startswith(b"\x89PNG") for image in images)


def test_each_remark_appears_once_on_stderr(run, wages):
    wages.loc[:99, "site"] = wages.site[:100].replace("east", "East")
    wages.assign(twice=2 * wages.age).to_csv("wages.csv", index=False)
    done = run("fit", FORMULA + " + age + twice", "wages.csv", "--by", "site")
    assert done.err.count("differ only in case") == done.err.count("warning: Labels") == 1
    assert done.err.count("collinear") == done.err.count("note: Dropped as collinear") == 1
    assert "case" not in done.out and "collinear" not in done.out


def test_dask_gives_the_same_estimate(run, wages):
    distributed = pytest.importorskip("distributed")
    wages.to_parquet("wages.parquet")
    with distributed.LocalCluster(
        n_workers=1, processes=False, dashboard_address="127.0.0.1:0"
    ) as cluster:
        flags = ["--scheduler", cluster.scheduler_address, "--cluster", "firm", "--format", "json"]
        found = strict_json(run("fit", FORMULA, "wages.parquet", *flags))
    assert found["estimates"]["rho_b"]["estimate"] == pytest.approx(rho_b_by_hand(wages))


@pytest.mark.parametrize(
    ("python", "shell"),
    [
        ("Name it with encoding=.", "Name it with --encoding."),
        ("Give decimal=',' or first_row=3.", "Give --decimal ',' or --first-row 3."),
        ("Give na_values=['cohort=never'].", "Give --na-values cohort=never."),
        ('Use shares="iid".', "Use --shares iid."),
        ("Not identified: d:target=1, cluster=3, text=long.", None),
        ('Use effect(d, by=g) or control="last".', None),
    ],
)
def test_messages_name_flags(python, shell):
    assert in_flags(python) == (shell or python)
