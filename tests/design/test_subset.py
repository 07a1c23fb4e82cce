"""subset= gives the fit on the filtered data, and counts the rest."""

import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import ate_pct as ap
from ate_pct.design.subset import SubsetExpression
from ate_pct.design.table import DataTable
from tests.design.support import BY_SITE, assert_same, fit, noted, refused, workers

DATA = workers().rename(columns={"month": "the month"}).set_axis(np.arange(600)[::-1] * 2)
WANTED = (DATA.age > 30) & (DATA.site != "east")
CONDITION = "age > 30 and site != 'east'"


@pytest.mark.parametrize(
    "subset",
    [
        CONDITION,
        "age > 30 & site in ['north', 'south', 'west'] & `the month`.notna()",
        "not (age <= 30 or site < 'f')",
        "wanted",
        WANTED,
        WANTED.sort_index(),
        WANTED.astype("boolean").where(WANTED),
        WANTED.to_numpy(),
        (WANTED * 1).tolist(),
    ],
    ids=range(9),
)
def test_ways_to_name_the_rows(subset):
    result = fit(BY_SITE, DATA.assign(wanted=WANTED * 1), subset=subset)
    assert_same(result, fit(BY_SITE, DATA[WANTED]))
    assert result.dropped == {"outside the subset": (~WANTED).sum()}
    assert list(result.sample) == list(WANTED)


@pytest.mark.parametrize("name", ["cutoff", "@cutoff"])
def test_a_condition_sees_the_callers_constants(name):
    cutoff = 40
    assert ap.fit(BY_SITE, DATA, subset=f"age > {name}").nobs == (DATA.age > cutoff).sum()


def test_faults_outside_the_subset_do_not_count():
    data = DATA.assign(wage=DATA.wage.where(WANTED, 0), w=DATA.w.where(WANTED, -1))
    result = fit(BY_SITE, data, subset=WANTED, weights="w")
    assert_same(result, fit(BY_SITE, DATA[WANTED], weights="w"))


def test_impute_and_dask_take_it():
    expected = ap.impute(BY_SITE, DATA[WANTED]).coef()
    np.testing.assert_allclose(ap.impute(BY_SITE, DATA, subset=CONDITION).coef(), expected)
    parts = dd.from_pandas(DATA, npartitions=3)
    result = fit(BY_SITE, parts, subset=CONDITION, inference="asymptotic")
    assert_same(result, fit(BY_SITE, DATA[WANTED], inference="asymptotic"))
    assert result.dropped == {"outside the subset": (~WANTED).sum()}
    for subset in (WANTED, parts.age > 30, "age > age.mean()"):
        refused("subset=.*Dask", BY_SITE, parts, subset=subset, inference="asymptotic")


@pytest.mark.parametrize(
    "clause",
    [
        "day != '2020-01-01'",
        "'2020-01-01' != zoned",
        "day not in ['2020-01-01', '1999-01-01']",
        "~day.isin(@days)",
        "quarter != '2020Q1'",
        "`the code` != '00'",
        "`the code` != 'east'",
    ],
)
def test_a_value_takes_the_type_of_its_column(clause):
    code, days = DATA.site.map({"east": 0, "north": 1, "south": 2, "west": 3}), ["2020-01-01"]
    day = pd.Timestamp(days[0]) + pd.to_timedelta(100 * code.astype(int), "D")
    data = DATA.assign(day=day, zoned=day.dt.tz_localize("UTC"), quarter=day.dt.to_period("Q"))
    data["the code"] = code.astype(int)
    data.attrs["value_labels"] = {"the code": {0: "east", 1: "north"}}
    for held in (data, dd.from_pandas(data, 2))[: 1 + ("east" not in clause)]:
        result = ap.fit(BY_SITE, held, subset=f"{clause} & age > 30", inference="asymptotic")
        assert_same(result, fit(BY_SITE, DATA[WANTED], inference="asymptotic"))


def test_one_that_leaves_nothing_out_is_noted():
    assert noted(fit(BY_SITE, DATA, subset="site != 'East'"), "leaves none out")


@pytest.mark.parametrize(
    ("subset", "message"),
    [
        (WANTED.reset_index(drop=True), "labels do not identify"),
        (pd.concat([WANTED, WANTED]), "labels do not identify"),
        ([True, False], "2 values for 600 rows"),
        (np.arange(600), "true or false"),
        ("age", "True or False"),
        ("age = 30", "== for equality"),
        ("", "cannot be evaluated"),
        ("agee > 30", "Did you mean 'age'"),
        ("site > age", "Cannot evaluate"),
        ("age > 30 and site != 3", "compares site with 3"),
        ("site != 'east' and age != 'old'", "compares age with 'old'"),
        ("age > 999", "600 outside the subset"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals(subset, message):
    refused(message, BY_SITE, DATA, subset=subset)


@pytest.mark.parametrize(
    ("written", "ours"),
    [
        ("age^2 > 900", "age**2 > 900"),
        ("old == TRUE", "old == True"),
        ("in.years > 30 and site != 'TRUE'", "`in.years` > 30 and site != 'TRUE'"),
    ],
)
def test_a_condition_in_rs_spelling_is_given_back_in_ours(written, ours):
    data = ap.datasets.training(400)
    data = data.assign(old=data.age > 30, **{"in.years": data.age})
    formula = "log(wage) ~ effect(trained)"
    with pytest.raises(ap.AtePctError) as refusal:
        ap.fit(formula, data, subset=written)
    assert str(refusal.value).endswith(f"Write {ours!r}.")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The subset compares site with 'TRUE'")
        assert ap.fit(formula, data, subset=ours).nobs == data.old.sum()


def test_a_tilde_before_a_comparison_is_refused():
    data, formula = ap.datasets.training(400), "log(wage) ~ effect(trained)"
    with pytest.raises(ap.AtePctError, match="for negation, write not"):
        ap.fit(formula, data, subset="~ age < 30")
    assert ap.fit(formula, data, subset="~(age < 30)").nobs == (data.age >= 30).sum()


MONTHS = pd.date_range("2018-01", periods=14, freq="MS")
WRITTEN_MONTHS = {
    "starts": MONTHS,
    "ends": MONTHS + pd.offsets.MonthEnd() + pd.Timedelta(hours=12),
    "periods": MONTHS.to_period("M"),
    "stata": [f"{month.year}m{month.month}" for month in MONTHS],
    "names": MONTHS.strftime("%b %Y"),
}


def kept_of(values, subset, **names):
    """The positions of the values that it keeps."""
    table = DataTable.of(pd.DataFrame({"t": values}))
    return np.flatnonzero(SubsetExpression(subset, names).resolved(["t"]).rows(table)).tolist()


@pytest.mark.parametrize("months", WRITTEN_MONTHS.values(), ids=WRITTEN_MONTHS)
@pytest.mark.parametrize(
    ("subset", "kept"),
    [
        ("t <= '2018m9'", range(9)),
        ("t <= '2018Q3'", range(9)),
        ("'2018-09' < t", range(9, 14)),
        ("t > '2018'", range(12, 14)),
        ("t <= '2018-09-30'", range(9)),
        ("'2018Q2' <= t <= '2018Q4'", range(3, 12)),
        ("t.between('2018-02', '2018-10')", range(1, 10)),
    ],
)
def test_a_period_in_a_condition_is_the_whole_period(months, subset, kept):
    assert kept_of(months, subset) == list(kept)


def test_other_values_fall_in_their_place():
    assert kept_of(MONTHS, "t == '2019'") == kept_of(MONTHS, "t.isin(['2019Q1'])") == [12, 13]
    assert kept_of(["2020w9", "2020w10", None, "2020w2"], "t <= '2020w9'") == [0, 3]
    assert kept_of([str(10**17 + k) for k in range(3)], f"t <= '{10**17 + 1}'") == [0, 1]
    assert kept_of(["15/01/2018", "03/09/2018", "25/12/2018"], "t <= '03/09/2018'") == [0, 1]
    assert kept_of(MONTHS, "t.between('2018Q2', '2018Q3', inclusive='left')") == [3, 4, 5]
    assert kept_of(pd.Categorical(MONTHS, ordered=True), "t == '2019'") == [12, 13]
    fiscal = pd.period_range("2018Q3", periods=7, freq="Q-MAR")
    assert kept_of(fiscal, "t == '2019Q1'") == [2]
    assert kept_of(fiscal, "t == 2019") == [2, 3, 4, 5]
    months = MONTHS.to_period("M")
    assert kept_of(months, "t == end", end=pd.Period("2019Q1")) == [12, 13]
    assert kept_of(months, "t == day", day=pd.Timestamp("2018-02-15")) == [1]
    assert kept_of(["b", "a", "c"], "t < 'c'") == [0, 1]
    assert kept_of(pd.to_timedelta([9, 11], "D"), "t > '10 days'") == [1]
    assert kept_of([True, False], "~t == True") == [1]
    assert kept_of(["O'Brien & co", "b"], r"t != 'O\'Brien & co'") == [1]


def test_numbers_as_stata_stores_them():
    assert kept_of(np.array([3000, 9000], np.int16), "t * 4 > 18000") == [1]
    single = np.array([3.54, 2.73, np.nan], np.float32)
    for values in (single, single.astype(float)):
        assert kept_of(values, "t >= 3.54") == [0]
        assert kept_of(values, "t in [2.73, 3.0]") == [1]
    assert kept_of([1e6, 2e6], "t >= 1000000.01") == [1]


def test_blanks_dummies_and_years_as_people_write_them():
    for blank in ("None", "''", "float('nan')"):
        assert kept_of([1, np.nan], f"t != {blank}") == [0]
        assert kept_of(["a", None], f"t == {blank}") == [1]
    assert kept_of([1, 0, np.nan], "not t") == kept_of([1, 0, 1], "~t") == [1]
    assert kept_of([1, 0, np.nan], "t & t.ne(2)") == [0]
    assert kept_of(MONTHS, "t > 2018") == [12, 13]
    for values, subset, cause in (
        ([1, 2], "not t", "not 0/1"),
        (["31", "311", "44"], "t < '34'", "several lengths"),
        (["2018m9", "2018m10", "never"], "t <= '2018m9'", "among other values"),
        (["2018m9", "2018m10"], "t <= t", "its periods"),
        (["2018-1", "2018-4"], "t <= '2018Q3'", "among periods such as"),
        (MONTHS, "t <= '03/09/2018'", "year-month-day"),
        ([1, 2], "t < 1,000", "has a comma"),
        (MONTHS, "t > 201809", "none of its values"),
        (["a", "b"], "t.ne(3)", "none of its values"),
    ):
        with pytest.raises(ap.AtePctError, match=cause):
            kept_of(values, subset)
