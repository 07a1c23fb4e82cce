"""A stored outcome that is no natural log is told by the column that it was made from."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.feather
import pyfixest as pf
import pytest
import statsmodels.formula.api as smf

import ate_pct as ap
from ate_pct.cli import main
from ate_pct.design import other_columns
from ate_pct.stata import Stata
from tests.inference.support import said


def wages(scale):
    random = np.random.default_rng(0)
    d = np.arange(600) % 2
    return pd.DataFrame({"d": d, "wage": scale * random.lognormal(0.2 * d, 0.4), "name": "a"})


def in_a_do_file(data, commands="regress y d, robust"):
    return said(Stata(data.astype({"y": "float32"})).run, f"{commands}\nate_pct d")[1]


ENTRIES = {
    "fit": lambda d: said(ap.fit, "y ~ effect(d)", d)[1],
    "impute": lambda d: said(ap.impute, "y ~ effect(d)", d)[1],
    "dask": lambda d: said(ap.fit, "y ~ effect(d)", dd.from_pandas(d, 3))[1],
    "pyfixest": lambda d: said(ap.ate_pct, pf.feols("y ~ d", d, "hetero"), "d", data=d)[1],
    "statsmodels": lambda d: said(ap.ate_pct, smf.ols("y ~ d", d).fit(), "d")[1],
    "do-file": in_a_do_file,
}
FORMS = {
    "log10(wage)": np.log10,
    "log2(wage)": np.log2,
    "log(wage + 1)": np.log1p,
    "log(log(wage))": lambda x: np.log(np.log(x)),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("warnings", ENTRIES.values(), ids=ENTRIES)
def test_another_function_of_a_column_is_named(warnings, form):
    (warning,) = warnings(wages(8).assign(y=lambda d: FORMS[form](d.wage)))
    assert f"y equals {form}" in warning


@pytest.mark.parametrize("warnings", ENTRIES.values(), ids=ENTRIES)
def test_the_natural_log_is_quiet_and_so_is_what_is_as_good(warnings):
    for scale, function in ((8, np.log), (30_000, np.log1p), (30_000, np.arcsinh)):
        assert warnings(wages(scale).assign(y=lambda d, f=function: f(d.wage))) == []
    (warning,) = warnings(wages(0.5).assign(y=lambda d: np.arcsinh(d.wage)))
    assert "arcsinh(wage)" in warning


@pytest.mark.parametrize("warnings", ENTRIES.values(), ids=ENTRIES)
def test_rounding_hides_no_other_function_and_makes_none(warnings):
    data = wages(8)
    (warning,) = warnings(data.assign(y=np.log10(data.wage).round(3), wage=data.wage.round(2)))
    assert "log10(wage)" in warning
    for scale in (8, 60, 2000):
        data = wages(scale)
        assert warnings(data.assign(y=np.log(data.wage).round(2), wage=data.wage.round())) == []
    assert warnings(data.assign(y=np.log(data.wage / data.wage.min()) / 1000)) == []


def _as_stream(data, path):
    with pa.ipc.new_stream(path, (table := pa.Table.from_pandas(data)).schema) as stream:
        stream.write(table)


WRITERS = {
    "csv": lambda data, path: data.to_csv(path, index=False),
    "txt": lambda data, path: data.to_csv(path, index=False, sep=";", decimal=","),
    "xlsx": lambda data, path: data.to_excel(path, index=False),
    "dta": lambda data, path: data.to_stata(path, write_index=False),
    "parquet": lambda data, path: data.to_parquet(path),
    "feather": lambda data, path: data.to_feather(path),
    "arrows": _as_stream,
}


@pytest.fixture
def too_large_to_read_twice(monkeypatch):
    monkeypatch.setattr(other_columns, "_FEW_CELLS", 0)


@pytest.mark.usefixtures("too_large_to_read_twice")
@pytest.mark.parametrize("kind", [*WRITERS, "polars", "lazy", "arrow"])
def test_large_data_is_judged_by_its_first_rows(kind, tmp_path):
    def warnings(data):
        data = data.assign(**{f"x{n}": data.d * n for n in range(45)})[::-1].iloc[:, ::-1]
        if kind in WRITERS:
            WRITERS[kind](data.reset_index(drop=True), given := tmp_path / f"wages.{kind}")
        else:
            given = pa.Table.from_pandas(data, preserve_index=False)
            given = given if kind == "arrow" else pl.from_arrow(given)
        return said(ap.fit, "y ~ effect(d)", given.lazy() if kind == "lazy" else given)[1]

    data = wages(3000)
    assert warnings(data.assign(y=np.log(data.wage))) == []
    (warning,) = warnings(data.assign(y=np.log10(data.wage)))
    assert "y equals log10(wage)" in warning
    # The zero that makes this one harmful is in the last row.
    data = data.assign(wage=data.wage.mask(data.index == 0, 0))
    assert "log(wage + 1)" in warnings(data.assign(y=np.log1p(data.wage)))[0]


@pytest.mark.usefixtures("too_large_to_read_twice")
def test_the_command_line_looks_too(tmp_path, capsys):
    wages(8).eval("y = log10(wage)").to_csv(path := tmp_path / "wages.csv", index=False)
    main(["fit", "y ~ effect(d)", str(path)])
    assert "y equals log10(wage)" in capsys.readouterr().err


def _on_dask(path):
    def load(path, columns=None):
        return pd.read_csv(path, usecols=columns, dtype={"other": float})[columns]

    return dd.from_map(load, [path], meta=pd.read_csv(path, nrows=5).iloc[:0])


@pytest.mark.usefixtures("too_large_to_read_twice")
@pytest.mark.parametrize("scan", [pl.scan_csv, _on_dask])
def test_a_fault_in_another_column_stops_no_fit(scan, tmp_path):
    data = wages(8).assign(y=lambda d: np.log(d.wage), other=[1] * 599 + ["unknown"])
    data.to_csv(path := tmp_path / "wages.csv", index=False)
    assert ap.fit("y ~ effect(d)", scan(path)).nobs == 600


def test_dask_passes_over_partitions_without_outcomes():
    data = wages(8).assign(y=lambda d: np.log10(d.wage).where(d.index < 100))
    warnings = said(ap.fit, "y ~ effect(d)", dd.from_pandas(data, 6))[1]
    assert any("y equals log10(wage)" in each for each in warnings)


def test_a_result_says_that_it_takes_a_stored_outcome_for_a_natural_log():
    def texts(result):
        return [" ".join(str(each).split()) for each in (result, ap.table([result]))]

    data, words = wages(8).eval("y = log10(wage)"), "The outcome is taken to be in natural logs"
    stored = data.drop(columns="wage")
    for result in (
        ap.fit("y ~ effect(d)", stored),
        ap.impute("y ~ effect(d)", stored),
        ap.ate_pct(smf.ols("y ~ d", stored).fit(), "d"),
    ):
        assert all(words in text for text in texts(result))
    for result in (
        ap.fit("log(wage) ~ effect(d)", data),
        ap.fit("wage ~ effect(d)", data, family="poisson"),
        ap.ate_pct(smf.ols("np.log(wage) ~ d", data).fit(), "d"),
    ):
        assert not any(words in text for text in texts(result))


def test_a_log_with_zeros_filled_in_and_levels_beside_their_log():
    data = wages(8).assign(wage=lambda d: d.wage.mask(d.index % 4 == 0, 0))
    filled = data.assign(y=np.log(data.wage.where(data.wage > 0)).fillna(0))
    assert "log(wage), but 0 for 0" in ENTRIES["fit"](filled)[0]
    levels = wages(2).assign(y=lambda d: d.wage, logs=lambda d: np.log(d.wage))
    assert "exp(logs)" in ENTRIES["fit"](levels)[0]


def test_a_stored_log_is_seen_under_another_log_and_under_poisson():
    data = wages(8).assign(y=lambda d: np.log(d.wage))
    assert "log(log(wage))" in said(ap.fit, "log(y) ~ effect(d)", data)[1][0]
    assert "log(wage)" in said(ap.fit, "y ~ effect(d)", data, family="poisson")[1][0]
    assert said(ap.fit, "wage ~ effect(d)", data, family="poisson")[1] == []


def test_a_do_file_without_a_constant_is_warned_of():
    data = wages(8).assign(y=lambda d: np.log(d.wage), untreated=lambda d: 1 - d.d)
    assert any(
        "remove noconstant" in each for each in in_a_do_file(data, "regress y d, noconstant")
    )
