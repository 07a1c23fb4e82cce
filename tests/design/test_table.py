"""Every kind of table and column gives the numbers of a plain pandas frame."""

from decimal import Decimal

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from tests.design.support import BY_SITE, assert_same, fit, noted, refused, stores, workers

FORMULA = BY_SITE + " + I(age**2) + C(female) | firm"
DATA = workers()
HOLED = DATA.assign(
    **{
        name: DATA[name].mask(DATA.index == row)
        for row, name in enumerate(["wage", "trained", "site", "age", "firm", "w"])
    }
)
CONVERSIONS = {
    "nullable": lambda data: data.convert_dtypes(),
    "arrow columns": lambda data: data.convert_dtypes(dtype_backend="pyarrow"),
    "objects": lambda data: data.astype(object),
    "categories": lambda data: data.astype(dict.fromkeys(["trained", "site", "firm"], "category")),
    "boolean": lambda data: data.astype({"trained": "boolean", "female": bool}),
    "decimal": lambda data: data.assign(wage=data.wage.map(Decimal, na_action="ignore")),
    "dates": lambda data: data.assign(firm=pd.to_datetime(data.firm.astype("Int64"), unit="D")),
    "large ids": lambda data: data.assign(firm=data.firm.astype("Int64") + 2**60),
    "duplicate index": lambda data: data.set_axis([7] * len(data)),
    "two-level index": lambda data: data.set_index(["site", "firm"], drop=False),
    "polars": pl.from_pandas,
    "lazy polars": lambda data: pl.from_pandas(data).lazy(),
    "arrow": pa.Table.from_pandas,
}


def assert_as_plain(data):
    options = {"cluster": "firm", "weights": "w"}
    result = fit(FORMULA, data, **options)
    assert_same(result, fit(FORMULA, DATA[6:], **options))
    assert list(result.dropped.values()) == [1] * 6
    assert (result.sample == (DATA.index >= 6)).all()


@pytest.mark.parametrize("kind", CONVERSIONS)
def test_kinds_of_table(kind):
    assert_as_plain(CONVERSIONS[kind](HOLED))


@pytest.mark.parametrize("convert", [pl.from_pandas, pa.Table.from_pandas], ids=["polars", "arrow"])
def test_large_ids_with_a_null_stay_apart(convert):
    assert_as_plain(convert(CONVERSIONS["large ids"](HOLED)))


def test_tuples_as_labels():
    assert_as_plain(HOLED.assign(site=HOLED.site.map(lambda s: (s, 1), na_action="ignore")))


def test_a_path(tmp_path):
    HOLED.to_parquet(tmp_path / "data.parquet")
    assert_as_plain(tmp_path / "data.parquet")


def test_the_data_is_never_modified():
    data = HOLED.copy()
    fit(FORMULA, data, cluster="firm", weights="w")
    pd.testing.assert_frame_equal(data, HOLED)


def test_narrow_numbers_are_widened_before_any_arithmetic():
    narrow = DATA.astype({"age": "int8", "wage": "float32", "trained": "uint8", "firm": "int8"})
    formula = "log(wage * age) ~ effect(trained) + I(age**2) | firm"
    assert_same(fit(formula, narrow), fit(formula, narrow.astype({"age": float, "wage": float})))


@pytest.mark.parametrize(
    "dtype",
    ["string", pd.ArrowDtype(pa.string()), pd.CategoricalDtype(["a", *sorted(set(DATA.site))])],
    ids=["string", "arrow", "unused category"],
)
def test_text_as_a_control(dtype):
    formula = "lny ~ effect(trained) + site"
    result = fit(formula, DATA.astype({"site": dtype}))
    pd.testing.assert_frame_equal(result.regression, fit(formula, DATA).regression)
    assert result.notes == ()


def test_a_stata_file_read_by_pandas(tmp_path):
    data = DATA.assign(site=DATA.site.mask(DATA.index == 0, ""), firm=DATA.firm.astype(str))
    data.loc[1, "firm"] = ""
    labels = {"trained": {0: "waiting", 1: "enrolled"}}
    data.to_stata(tmp_path / "data.dta", value_labels=labels, write_index=False)
    result = fit(BY_SITE, pd.read_stata(tmp_path / "data.dta"), cluster="firm")
    assert_same(result, fit(BY_SITE, DATA[2:], cluster="firm"))
    assert result.dropped == {"missing site": 1, "missing firm": 1}
    assert noted(result, "'enrolled' is read as treated")


@pytest.mark.parametrize(
    ("message", "data"),
    [
        ("Pass a pandas", DATA.to_numpy()),
        ("several columns named 'age'", pd.concat([DATA, DATA.age], axis=1)),
        ("outcome must be numeric", DATA.astype({"wage": str})),
        ("text that holds numbers and 'n/a'", DATA.astype({"age": str}).replace("20", "n/a")),
        (r"Write C\(age\)", DATA.assign(age=pd.to_datetime(DATA.age, unit="D"))),
        ("age is infinite", DATA.assign(age=DATA.age.replace(20, np.inf))),
        ("cannot be compared", DATA.assign(site=[[site] for site in DATA.site])),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_unusable_columns(message, data):
    refused(message, BY_SITE, data)


@pytest.mark.parametrize("on_dask", [False, True])
def test_statas_missing_codes_are_missing_in_every_role(on_dask):
    data = workers().assign(
        group=lambda d: d.female + 1.0, u=lambda d: d.age % 7, r=lambda d: d.age
    )
    data = data.assign(cluster=data.firm, absorbed=data.month)
    roles = ["wage", "trained", "group", "age", "u", "absorbed", "cluster", "w", "r"]
    blank = data[roles].astype(float)
    for place, name in enumerate(roles):
        blank.iloc[place::60, blank.columns.get_loc(name)] = np.nan
    coded = blank.fillna(2.0**1023).assign(
        group=blank.group.fillna(2.0**1023 * (1 + 26 / 4096)),  # .z
        age=blank.age.fillna(2.0**127).astype(np.float32),
        u=blank.u.fillna(2.0**1023).astype("Float64"),
    )
    formula = "log(wage) ~ effect(trained, by=group) + age + C(u) | absorbed"
    options = {"cluster": "cluster", "weights": "w", "subset": "r > 20", "inference": "asymptotic"}
    expected = fit(formula, blank, **options)
    result = fit(formula, dd.from_pandas(coded, 3) if on_dask else coded, **options)
    assert_same(result, expected)
    assert result.dropped == expected.dropped


def test_statas_missing_code_marks_the_never_treated():
    data, formula = stores(), "log(sales) ~ staggered(cohort, year) | id + year"
    coded = data.fillna({"cohort": 2.0**1023})
    for held in (coded, coded.astype({"cohort": "category"})):
        assert_same(fit(formula, held, cluster="id"), fit(formula, data, cluster="id"))
