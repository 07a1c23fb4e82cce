"""Ids, weights and names keep their meaning, and no option is passed over in silence."""

from decimal import Decimal
from uuid import UUID

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import ate_pct as ap
from ate_pct.stata import Stata
from tests.design.support import BY_SITE, assert_same, fit, noted, refused, warning_of, workers

DATA = workers()
FIRMS = "lny ~ effect(trained) + age | firm"
IDS = {
    "decimal": [Decimal(2**53 + i) for i in DATA.firm],
    "decimal fractions": [1 + Decimal(i) / 10**20 for i in DATA.firm],
    "big-endian": (DATA.firm.to_numpy() + 2**60).astype(">i8"),
    "big-endian floats": DATA.firm.to_numpy().astype(">f4"),
    "beyond 64 bits": [2**70 + i for i in DATA.firm],
    "integers beside a float": pd.Series(
        [2**60 + i if i else 0.5 for i in DATA.firm], dtype=object
    ),
    "unsigned": pd.array([2**63 + i for i in DATA.firm], "UInt64"),
    "arrow decimal": pd.array(
        [Decimal(10**20 + i) for i in DATA.firm], pd.ArrowDtype(pa.decimal128(25))
    ),
    "uuid": [UUID(int=i) for i in DATA.firm],
    "bytes": [b"%d" % i for i in DATA.firm],
}


@pytest.mark.parametrize("kind", IDS)
def test_ids_stay_exact(kind):
    assert_same(*(fit(FIRMS, data, cluster="firm") for data in (DATA.assign(firm=IDS[kind]), DATA)))


def test_long_ids_with_nulls_stay_exact():
    ids = [None, *(2**60 + i for i in DATA.firm[1:])]
    table = pa.table({**DATA[["lny", "trained", "age"]], "firm": ids})
    for data in (table, DATA.assign(firm=pd.Series(ids, dtype=object))):
        assert_same(fit(FIRMS, data, cluster="firm"), fit(FIRMS, DATA[1:], cluster="firm"))


def test_decimal_and_big_endian_controls_are_numbers():
    for age in ([Decimal(int(a)) / 4 for a in DATA.age], DATA.age.to_numpy().astype(">f8")):
        assert_same(fit(FIRMS, DATA.assign(age=age)), fit(FIRMS, DATA))


@pytest.mark.parametrize("scale", [1e-300, 1e-160, 1e200])
def test_the_scale_of_weights_changes_nothing(scale):
    data, expected = DATA.assign(w=DATA.w * scale), fit(BY_SITE, DATA, weights="w")
    assert_same(fit(BY_SITE, data, weights="w"), expected)
    assert_same(fit(BY_SITE, dd.from_pandas(data, npartitions=2), weights="w"), expected)
    np.testing.assert_allclose(*(ap.impute(BY_SITE, d, weights="w").coef() for d in (data, DATA)))


@pytest.mark.parametrize("index", [["firm"], ["firm", "month"], ["firm", "age"]])
def test_index_columns_can_be_used(index):
    indexed = DATA.set_index(index)
    for data in (indexed, pa.Table.from_pandas(indexed)):
        assert_same(fit(FIRMS, data), fit(FIRMS, DATA))


def test_an_arrow_index_keeps_its_time_zone():
    days = pd.to_datetime(DATA.month, unit="D").dt.tz_localize("Asia/Tokyo")
    table = pa.Table.from_pandas(DATA.assign(day=days).set_index("day"))
    result = fit("lny ~ effect(trained)", table, subset="day >= '1970-01-11'")
    assert result.nobs == (DATA.month >= 10).sum()


def test_do_files_refuse_ids_that_would_merge():
    ids = [10**18, 10**18 + 1, None]
    for data in (
        pa.table({"id": ids}),
        pd.DataFrame({"id": [Decimal(ids[0]), Decimal(ids[1])]}),
        pd.DataFrame({"id": pd.Categorical.from_codes([0, 1, -1], ids[:2])}),
    ):
        with pytest.raises(ap.AtePctError, match="too long for Stata"):
            Stata(data)


def test_an_arrow_table_of_filtered_rows():
    older = DATA[DATA.age > 30]  # whose unnamed index Arrow keeps as a column
    assert_same(fit(FIRMS, pa.Table.from_pandas(older)), fit(FIRMS, older))


@pytest.mark.parametrize("dtype", [bool, int, "boolean"])
def test_logic_on_dummies(dtype):
    a, b = DATA.age > 40, DATA.female == 1
    data = DATA.assign(a=a, b=b).astype({"a": dtype, "b": dtype})
    result = fit("lny ~ effect(trained) + I(a & b) + I(~a | (age > 50)):w + I(a + b)", data)
    stored = DATA.assign(p=a & b, q=~a | (DATA.age > 50), r=a * 1 + b)
    assert_same(result, fit("lny ~ effect(trained) + p + q:w + r", stored))
    assert "I(a & b)" in result.regression.index
    refused("take 0/1 columns", "lny ~ effect(trained) + I(a & age)", data)


@pytest.mark.parametrize(
    ("short", "name"), [("ATT", "treated"), ("ATE", "all"), ("atu", "untreated")]
)
def test_the_fields_names_for_targets(short, name):
    assert_same(fit(BY_SITE, DATA, target=short), fit(BY_SITE, DATA, target=name))


def test_options_with_nothing_to_do():
    options = {"vcov": "iid", "shares": "clustered"}
    assert "treated as iid" in warning_of(BY_SITE, DATA, **options)
    assert "jointly" not in str(fit(BY_SITE, DATA, **options))
    assert noted(fit(BY_SITE, DATA, singletons="keep"), "has no effect")
    assert noted(fit(FIRMS, DATA, nonpositive="drop"), "applies under log()")


@pytest.mark.parametrize(
    ("terms", "shares", "idle"),
    [
        ("effect(trained)", "fixed", True),
        ("dummies(trained)", "clustered", True),
        ("effect(trained, by=site, instrument=offer)", "clustered", True),
        ("effect(trained, by=site, main=False) | site^female", "iid", True),
        ("effect(trained, by=site, main=False) | female", "fixed", False),
        ("effect(trained, covariates=[age])", "clustered", False),
    ],
)
def test_options_that_the_term_leaves_idle(terms, shares, idle):
    data = DATA.assign(offer=DATA.trained | (DATA.w == 1))
    result = fit(f"lny ~ {terms}", data, shares=shares)
    default = fit(f"lny ~ {terms.replace(', main=False', '')}", data)
    assert noted(result, "has no effect") == np.allclose(result.se(), default.se()) == idle


def test_a_model_of_quantiles_with_no_covariates():
    result = fit(BY_SITE, DATA)
    assert noted(result.bounds("strata", quantiles="location"), "has no effect")
    assert not noted(result.bounds(quantiles="location"), "has no effect")


@pytest.mark.parametrize(
    "name", ["lnwage", "log_wage", "lwage", "age2", "age_sq", "male", "`L.age`", "`i.site`"]
)
def test_no_hint_leads_to_another_variable(name):
    with pytest.raises(ap.AtePctError) as refusal:
        ap.fit(f"lny ~ effect(trained) | {name}", DATA)
    assert "Did you mean" not in str(refusal.value)


def test_labels_do_not_reorder_what_has_none():
    data = ap.datasets.training(600)
    shuffled = data.sample(frac=1, random_state=0)
    formula = "log(wage) ~ effect(trained, by=site)"
    with pytest.raises(ap.AtePctError, match="to_numpy"):
        ap.fit(formula, pa.Table.from_pandas(shuffled), subset=shuffled.age > 35)
    result, old = ap.fit(formula, shuffled), (shuffled.age > 35).to_numpy()
    mixed = result.bounds(strata={"female": data.female, "old": old})
    arrays = result.bounds(strata={"female": shuffled.female.to_numpy(), "old": old})
    assert mixed.coef().equals(arrays.coef())
