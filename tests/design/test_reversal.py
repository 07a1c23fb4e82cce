"""A treatment that switches off, against the same rows prepared by hand."""

import numpy as np
import pandas as pd
import pytest

import ate_pct as ap

BY_HAND = "log(y) ~ staggered(cohort, t) | id + t"


def formula(reversal):
    return f'log(y) ~ staggered(d, t, unit=id, reversal="{reversal}") | id + t'


@pytest.fixture(scope="module")
def data():
    """Every fifth unit stops after two periods, and every tenth starts again."""
    unit, t = np.divmod(np.arange(60 * 8), 8)
    cohort = np.array([np.nan, 2, 4])[unit % 3]
    ended = (unit % 5 == 0) & (t >= cohort + 2)
    d = (t >= cohort) & ~ended | ended & (unit % 10 == 0) & (t == 7)
    y = np.exp(0.2 * d + np.random.default_rng(0).normal(0, 0.1, len(t)))
    columns = {"id": unit, "t": t, "cohort": cohort, "ended": ended, "d": 1 * d, "y": y}
    return pd.DataFrame(columns).sample(frac=1, random_state=0)


@pytest.mark.parametrize("subset", [None, "id > 7"])
def test_drop_leaves_out_a_units_rows_from_the_first_switch_on(data, subset):
    data = data.assign(y=data.y.mask(data.ended, 0))  # rows that go need no log
    result = ap.fit(formula("drop"), data, subset=subset)
    expected = ap.fit(BY_HAND, data[~data.ended], subset=subset)
    pd.testing.assert_frame_equal(result.tidy(), expected.tidy())
    assert result.dropped["after the treatment switched off"] == data.ended.sum()
    assert result.nobs + sum(result.dropped.values()) == len(data)
    assert (result.sample == (~data.ended & (data.id > (7 if subset else -1)))).all()


def test_keep_gives_the_effect_of_having_started(data):
    result = ap.fit(formula("keep"), data)
    pd.testing.assert_frame_equal(result.tidy(), ap.fit(BY_HAND, data).tidy())
    assert "having started" in str(result)


def test_imputation_drops_the_same_rows(data):
    expected = ap.impute(BY_HAND, data[~data.ended]).coef()
    pd.testing.assert_series_equal(ap.impute(formula("drop"), data).coef(), expected)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("staggered(d, t, unit=id)", 'id=5 has 1 at t=4 and 0 at t=7.*reversal="drop"'),
        ("effect(d)", r'staggered\(d, t, unit=id, reversal="drop"\)'),
        ('staggered(cohort, t, reversal="drop")', "goes with a 0/1 treatment"),
        ('staggered(d, t, unit=id, reversal="dorp")', "Did you mean 'drop'"),
    ],
)
def test_refusals(data, term, message):
    with pytest.raises(ap.AtePctError, match=message):
        ap.fit(f"log(y) ~ {term} | id + t", data, cluster="id")
