"""The manual's recipe for calling the command line from inside Stata."""

import re
import shlex
from pathlib import Path

import pytest

import ate_pct as ap
from ate_pct.cli import main
from tests.stata.helpers import ran

PAGE = Path(__file__).parents[2] / "docs" / "stata.md"


def test_the_recipe_brings_back_the_fit():
    recipe = re.search(r"```stata\n(.*?)```", PAGE.read_text("utf-8"), re.S)[1]
    before, call, after = re.split(r"shell ate-pct (.*)\n", recipe)
    data = ap.datasets.training()
    session = ran(before, data)
    assert main(shlex.split(call)) == 0
    session.run(after.replace("restore", "restore, not"))
    fit = ap.fit("log(wage) ~ effect(trained, by=site) + age", data, cluster="firm")
    row = session.data.set_index("estimand").loc["rho_b"]
    assert row.estimate == pytest.approx(fit.coef()["rho_b"], rel=1e-9)
    assert row.se == pytest.approx(fit.se()["rho_b"], rel=1e-9)
