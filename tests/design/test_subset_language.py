"""A condition computes what pandas would, and is never run as code."""

import numpy as np
import pandas as pd
import pytest

import ate_pct as ap
from ate_pct.design.subset import SubsetExpression
from ate_pct.design.table import DataTable

RNG = np.random.default_rng(0)
DATA = pd.DataFrame(
    {
        "x": np.where(RNG.random(60) < 0.1, np.nan, RNG.normal(size=60)),
        "math": RNG.integers(0, 9, 60),
        "site": RNG.choice(["east", "west", "north"], 60),
        "day": pd.date_range("2019-06-01", periods=60, freq="10D"),
    }
)


def condition(text, **names):
    return SubsetExpression(text, names).resolved(list(DATA))


def kept(text, **names):
    return condition(text, **names).rows(DataTable.of(DATA)).tolist()


def test_random_conditions_keep_the_rows_of_pandas_query():
    rng = np.random.default_rng(1)
    tests = [
        *("x > 0", "x * 2 - 1 <= math / 3", "math % 2 == 0", "math // 2 != 1", "-x < 2**-1"),
        *("1 < math <= 5", "math in [1, 2]", "math not in (3, 4)", "site == ['east', 'west']"),
        *("site != 'east'", "x.isna()", "math.between(2, 4)", "abs(x) > 1", "sqrt(math) < 2"),
        *("x > x.median()", "math >= math.quantile(0.3)", "site.str.contains('st')"),
        *("day.dt.year == 2020", "x.fillna(0).round() == 0", "math.abs() > 3"),
    ]

    def drawn(depth):
        if not depth:
            return rng.choice(tests)
        form = rng.choice(["({}) and ({})", "({}) | ({})", "not ({})", "~({}) & ({})"])
        return form.format(drawn(depth - 1), drawn(depth - 1))

    for text in [*tests, *(drawn(2) for _ in range(30))]:
        assert kept(text) == DATA.eval(text, engine="python").tolist(), text


def test_constants_need_no_import_and_variables_can_be_indexed():
    assert kept("x != np.nan") == kept("x < np.inf") == DATA.x.notna().tolist()
    assert kept("day >= pd.Timestamp('2020-01-01')") == (DATA.day.dt.year > 2019).tolist()
    assert kept("math in range(3)") == (DATA.math < 3).tolist()
    assert kept("math < @limits['low']", limits={"low": 3}) == (DATA.math < 3).tolist()
    assert kept("site.str[:2] == 'ea'") == (DATA.site == "east").tolist()


@pytest.mark.parametrize(
    "text",
    [
        "x.to_csv('written') == 0",
        "x.values.tofile('written') == 0",
        "@np.save('written', x) == 0",
        "@save('written') == 0",
        "x.apply(@save) == 0",
        "x.__class__ == 0",
        "[each for each in x] == 0",
        "(lambda: x)() > 0",
        "x.fillna(0, inplace=True) == 0",
        "log(math, x) > 0",
    ],
)
def test_code_is_refused_before_anything_runs(text, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ap.AtePctError, match="not run as code"):
        kept(text, np=np, save=DATA.to_csv)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("not " * 2000 + "x > 0", "may nest 100"),
        ("(" * 300 + "x > 0" + ")" * 300, "may nest 100"),
        ("x" + " + x" * 5000 + " > 0", "may nest 100"),
        ("x > 0" + " or x > 0" * 20_000, "100,000 characters"),
        ("x < 9**9**9", "too large"),
        ("site * 10**12 == 'a'", "take numbers"),
        ("math in [1] * 10**12", "take numbers"),
        ("math in range(10**12)", "at most 1,000,000"),
    ],
    ids=range(8),
)
def test_limits(text, message):
    with pytest.raises(ap.AtePctError, match=message):
        kept(text)


def test_a_condition_just_within_the_limits_is_computed():
    assert kept("not " * 98 + "x > 0") == kept(" or ".join(["x > 0"] * 300)) == kept("x > 0")


def test_conditions_that_look_at_other_rows_are_known():
    for text in ("x > x.mean()", "math in x", "math.isin(x)", "x > x[0]"):
        assert not condition(text).row_wise
    for text in ("day.dt.year > 2019", "site.str[0] == 'e'", "math in @few"):
        assert condition(text, few=[1]).row_wise
