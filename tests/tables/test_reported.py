"""rho_c in tables, and estimates whose interval is unbounded or does not exist."""

import io
import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import ate_pct as ap
from ate_pct.cli.analysis import Findings
from ate_pct.cli.reports import Report, as_csv, as_json
from ate_pct.errors import Notes
from ate_pct.results.result import make_result
from ate_pct.tables.summary import summarise
from tests.tables.test_layout import prose, rows

REASON = "Nothing shows the noise."


@pytest.fixture(scope="module")
def result():
    return ap.fit("log(wage) ~ effect(trained, by=site)", ap.datasets.training(200))


@pytest.fixture(scope="module")
def bare(result):
    facts = replace(result.describe().facts, no_interval=REASON)
    return make_result(result._effects, facts, Notes())


def stored(result, described):
    """The command line's JSON and CSV."""
    reports = [Report(Findings(result), described)]
    table = pd.read_csv(io.StringIO(as_csv(reports)), index_col="estimand")
    return json.loads(as_json(reports), parse_constant=pytest.fail), table


def test_tables_add_rho_c(result):
    cells = result.cells
    by_cell = np.expm1(cells.tau - cells.se**2 / 2)
    found = rows(ap.table([result, result.aggregate("site")], digits=6))
    expected = 100 * np.array([cells.share @ by_cell, *by_cell])
    assert found["rho_c x100"].astype(float).tolist() == pytest.approx(expected, abs=1e-6)
    assert found["rho_c se x100"].equals(found["rho_b se x100"])


@pytest.mark.parametrize("layout", ["rows", "columns"])
def test_rho_c_given_beside_its_result_is_shown_once(result, layout):
    both = ap.table({"Wage": [result, result.bias_corrected()]}, layout=layout)
    assert both.to_csv() == ap.table({"Wage": result}, layout=layout).to_csv()


def test_an_estimate_without_an_interval_stands_alone_with_the_reason(bare, result):
    rho_b = result.coef()["rho_b"]
    assert f"rho_b is {rho_b:.1%}, with no interval." in str(bare)
    for shown in (bare, bare.aggregate("site")):
        tables = (ap.table(shown, **o) for o in ({}, {"alpha": 0.05, "stars": True}))
        for text in (
            str(shown),
            *map(prose, tables),
            shown.plot(footnote=True).texts[0].get_text(),
        ):
            assert " ".join(text.split()).count(REASON) == 1
            assert not any(word in text for word in ("nan", "(.)", "Satterthwaite"))
    with pytest.raises(ap.AtePctError, match=REASON):
        bare.bias_corrected()
    assert REASON in prose(ap.table(bare, explain=False))
    assert "are given [b]." in prose(ap.table({"a": result, "b": bare}))
    document, table = stored(bare, bare.describe())
    assert document["no_interval"] == table.no_interval["rho_b"] == REASON
    found = document["estimates"]["rho_b"]
    assert (found["estimate"], found["ci_upper"], found["ci_upper_infinite"]) == (
        rho_b,
        None,
        False,
    )


def test_an_infinite_end_is_told_from_none(result, monkeypatch):
    described = result.describe()
    unbounded = tuple(row._replace(high=np.inf) for row in described.estimates)
    described = replace(described, estimates=unbounded)
    assert "% to infinity." in " ".join(summarise(described).split())
    document, table = stored(result, described)
    found = document["estimates"]["rho_c"]
    assert (found["ci_lower_infinite"], found["ci_upper_infinite"]) == (False, True)
    assert table.ci_upper["rho_c"] == np.inf
    monkeypatch.setattr(type(result), "describe", lambda *_: described)
    text = prose(ap.table(result, alpha=0.05))
    assert text.count(", inf]") == 4 and "inf marks a side" in text
