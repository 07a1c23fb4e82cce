"""What a program can see of the package. Run it on a release to record that release:

python tests/released/interface.py > tests/released/COMMIT.json
"""

import contextlib
import inspect
import io
import json
import re
import tempfile
import warnings
from functools import partial
from pathlib import Path

import ate_pct as ap
import ate_pct.stata
from ate_pct.cli import main

TRIAL = "log(wage) ~ effect(trained, by=site) + age"
PANEL = "log(sales) ~ staggered(cohort, year) + x | id + year"


def objects():
    trial = ap.fit(TRIAL, ap.datasets.training(400))
    imputed = ap.impute(PANEL, ap.datasets.rollout(60))
    return {
        "ap": ap,
        "datasets": ap.datasets,
        "simulate": ap.simulate,
        "stata": ate_pct.stata,
        "Stata": ate_pct.stata.Stata(),
        "Arms": ap.simulate.Arms(50, "large"),
        "result": trial,
        "aggregate": trial.aggregate("site"),
        "corrected": trial.bias_corrected(),
        "normality": trial.under_normality(0.5),
        "sensitivity": trial.under_normality([0, 1]),
        "bounds": trial.bounds(),
        "imputed": imputed,
        "imputed levels": imputed.aggregate("event"),
        "table": ap.table(trial),
    }


def members(owner):
    """Each public name, with its parameters if it is a function or class of ours."""
    names = [name for name in dir(owner) if not name.startswith("_")]
    if inspect.ismodule(owner):
        names = getattr(owner, "__all__", ["training", "rollout"])
    found = {}
    for name in names:
        # A module imports its names on first use, and a result's properties may refuse.
        member = (getattr if inspect.ismodule(owner) else inspect.getattr_static)(owner, name)
        made_by_us = name in ("Result", "Aggregate", "AtePctError", "AtePctWarning")
        found[name] = None
        if callable(member) and not made_by_us:
            parameters = inspect.signature(getattr(owner, name)).parameters.values()
            found[name] = [f"{p.kind.name} {p.replace(annotation=p.empty)}" for p in parameters]
    return found


def command(*arguments):
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        assert main(arguments) == 0
    return printed.getvalue()


def flags():
    return {
        name: sorted(set(re.findall(r"(?<![\w-])--?[a-z][a-z-]*", command(name, "--help"))))
        for name in ("fit", "do", "demo")
    }


def numbers(**options):
    fit = partial(ap.fit, **options)
    trial, panel = ap.datasets.training(400), ap.datasets.rollout(60)
    result, event = fit(TRIAL, trial), fit(PANEL, panel, cluster="id")
    tables = {
        "robust": result.tidy(),
        "classical": fit(TRIAL, trial, vcov="iid", target="all").tidy(),
        "weighted": fit(TRIAL, trial, weights="age", cluster="firm", shares="clustered").tidy(),
        "two-way": fit(PANEL, panel, cluster=["id", "year"]).tidy(),
        "event": event.aggregate("event").tidy(),
        "band": event.aggregate("cohort").confint(joint=True),
        "cells": event.cells,
        "regression": result.regression,
        "rho_c": result.bias_corrected().tidy(),
        "normality": result.under_normality([0, 1]).tidy(),
        "bounds": result.bounds().coef().to_frame(),
        "imputed": ap.impute(PANEL, panel).tidy(),
        "supplied": ap.from_estimates([0, 1], [[0.01, 0], [0, 0.04]], sizes=[40, 60]).tidy(),
    }
    return {name: table.to_dict("list") for name, table in tables.items()}


def stored(*flags):
    """The command line's two stored formats."""
    with tempfile.TemporaryDirectory() as folder:
        data = str(Path(folder, "data.csv"))
        ap.datasets.training(400).to_csv(data, index=False)
        call = ("fit", TRIAL, data, "--cluster", "firm", "--by", "site", *flags, "--format")
        document = json.loads(command(*call, "json"))
        return {"json": {**document, "version": "", "notes": []}, "csv": command(*call, "csv")}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    record = {name: members(owner) for name, owner in objects().items()}
    parts = {"members": record, "flags": flags(), "numbers": numbers(), "stored": stored()}
    lines = [
        f'"{part}": {{\n' + ",\n".join(f'"{k}": {json.dumps(v)}' for k, v in items.items()) + "\n}"
        for part, items in parts.items()
    ]
    print("{\n" + ",\n".join(lines) + "\n}")
