"""``replace`` with earlier rows of the same variable, on chains too long for a few passes."""

import numpy as np
import pandas as pd
import pytest

from ate_pct.stata.commands import variables
from tests.stata.helpers import assert_column, failure, ran

ROWS = 150


@pytest.fixture
def data():
    random = np.random.default_rng(0)
    t = np.arange(ROWS)
    return pd.DataFrame(
        {
            "id": t // 75,
            "t": t + (t > 120),
            "x": np.where(t % 40 == 0, random.normal(size=ROWS), np.nan),
            "y": random.normal(size=ROWS),
            "z": np.where(t % 50 == 49, np.nan, random.integers(0, 3, ROWS)),
            "s": np.where(t % 40 == 0, [f"a{row}" for row in t], ""),
        }
    )


def test_running_sums_are_rounded_to_the_variable_s_type_at_each_row(data):
    session = ran(
        """
        generate float short = y
        generate double exact = y
        replace short = short[_n-1] + short in 2/l
        bysort id (t): replace exact = exact[_n-1] + y if _n > 1
        """,
        data,
    )
    assert_column(session, "short", data.y.to_numpy(np.float32).cumsum(dtype=np.float32))
    assert_column(session, "exact", np.concatenate([y.cumsum() for _, y in data.groupby("id").y]))


def test_filling_down(data):
    session = ran(
        'bysort id (t): replace x = x[_n-1] if missing(x)\nreplace s = s[_n-1] if s == ""', data
    )
    assert_column(session, "x", data.groupby("id").x.ffill())
    assert_column(session, "s", data.s.mask(data.s == "").ffill())


def test_a_running_sum_of_earlier_rows_is_refused_on_long_chains(data, monkeypatch):
    monkeypatch.setattr(variables, "_MOST_PASSES_WITH_SUM", 10)
    assert "sum() cannot be combined" in str(failure("replace y = sum(y[_n-1])", data))


@pytest.mark.parametrize(
    "command",
    [
        "replace y = y[_n-1] / z - y[_n+1] if _n > 1 & z",
        "replace y = cond(mi(y[_n-1]), 1, y[_n-1] / z * 2)",
        "replace y = cond(y[_n-1] < ., y[_n-1] * 1e30, -1)",
        "replace y = -y[_n-1] + .5 * y[_n-2] in 3/140",
        "replace y = sqrt(abs(y[_n-1]))^1.9 + y if _n > 1",
        "replace x = max(x[_n-1], x)",
        "replace x = min(x[_n-1], cond(z, x, .a))",
        "replace x = max(x[_n-1], x, -1)",
        "replace x = x[_n-1] + 1 if !missing(x[_n-1]) & (x >= . | z == 2)",
        "replace x = cond(_n == 1, .b, x[_n-1])",
        "replace z = mod(z[_n-1] + y[z[_n-1] + 1] + z[max(1, _n - z[_n-1] - 1)], 7) in 2/l",
        "generate byte b = 1\nreplace b = b[_n-1] + 3 in 2/l",
        "generate float f = 1\nreplace f = cond(f[_n-1] < ., f[_n-1] * -1.1e5, 1)",
        "generate d = cond(_n < 140, t, .5)\nreplace y = y[_n-1] + dofm(d) if _n > 1 & _n < 140",
        "xtset id t\nreplace x = L.x + y if mi(x)",
        "xtset id t\nreplace y = L2.y + LD.y + F.y if !mi(L2.y, F.y)",
        'replace s = s[_n-1] + "b" * (z == 1) if s < "a"',
        'replace s = regexs(1) + string(t) if regexm(s[_n-1], "^(a[0-9])") & s == ""',
    ],
)
def test_row_by_row_agrees_with_passes_over_the_whole_column(data, monkeypatch, command):
    monkeypatch.setattr(variables, "_USUAL_PASSES", 1)
    row_by_row = ran(command, data).data
    monkeypatch.setattr(variables, "_USUAL_PASSES", ROWS + 1)
    pd.testing.assert_frame_equal(row_by_row, ran(command, data).data, check_exact=True)
