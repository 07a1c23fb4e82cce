import gzip
from datetime import date, datetime

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from ate_pct.errors import AtePctError, AtePctWarning
from ate_pct.reading import column_names, read
from tests.reading.sample import notes, values

pytestmark = pytest.mark.filterwarnings("error::ate_pct.errors.AtePctWarning")


@pytest.fixture
def dta(tmp_path):
    def save(columns, **arguments):
        pd.DataFrame(columns).to_stata(tmp_path / "data.dta", write_index=False, **arguments)
        return tmp_path / "data.dta"

    return save


@pytest.fixture
def formatted(tmp_path):
    def save(numbers, display):
        frame, path = pd.DataFrame({"t": np.array(numbers, float)}), tmp_path / "data.dta"
        pyreadstat.write_dta(frame, str(path), variable_format={"t": display})
        return path

    return save


@pytest.mark.parametrize("byteorder", ["<", ">"])
@pytest.mark.parametrize("version", [114, 117, 118, 119])
def test_stata_versions_keep_codes_and_labels(dta, version, byteorder):
    path = dta(
        {
            "d": np.array([0, 1, 1], "int8"),
            "y": np.array([0.1, np.nan, 3], "float32"),
            "site": ["Zürich", "", " "],
            "id": ["007", "7", "NA"],
        },
        version=version,
        byteorder=byteorder,
        value_labels={"d": {0: "control", 1: "traité"}},
        variable_labels={"y": "Löhne"},
    )
    frame = read(path)
    assert values(frame) == {
        "d": [0, 1, 1],
        "y": [float(np.float32(0.1)), None, 3],
        "site": ["Zürich", None, None],
        "id": ["007", "7", "NA"],
    }
    assert (frame["d"].dtype, frame["y"].dtype) == ("int64", "float64")
    assert frame.attrs["value_labels"] == {"d": {0: "control", 1: "traité"}}
    assert frame.attrs["variable_labels"] == {"y": "Löhne"}
    assert column_names(path) == ["d", "y", "site", "id"]
    assert list(read(path, ["id", "y"])) == ["id", "y"]
    assert read(path, ["y"]).attrs["value_labels"] == {}


def test_long_strings_and_compression(dta, saved):
    path = dta({"s": ["é" * 3000, ""]}, version=118, convert_strl=["s"])
    packed = saved(gzip.compress(path.read_bytes()), "data.dta.gz")
    assert values(read(packed)) == {"s": ["é" * 3000, None]}


def test_a_stata_file_is_read_in_chunks(dta, monkeypatch):
    monkeypatch.setattr("ate_pct.reading.dta._CHUNK_BYTES", 500)
    columns = {"n": range(95), "x": [0.5] * 94 + [None], "s": [f"é{n % 7}" for n in range(95)]}
    path = dta(columns, version=118, convert_strl=["s"])
    assert values(read(path, ["s", "x"])) == {"s": columns["s"], "x": columns["x"]}
    assert read(path)["n"].tolist() == list(range(95))


def test_a_stata_file_without_rows(dta):
    assert values(read(dta({"x": np.array([], float)}))) == {"x": []}


@pytest.mark.parametrize("encoding", ["latin-1", "latin_1", "L1", "mac_roman", "utf_8"])
def test_an_spss_file_takes_any_of_pythons_names_for_an_encoding(tmp_path, encoding):
    path, frame = tmp_path / "data.sav", pd.DataFrame({"s": ["é", "b"]})
    pyreadstat.write_sav(frame, str(path), variable_value_labels={"s": {"é": "é"}})
    read_as, data = "é".encode().decode(encoding), read(path, encoding=encoding)
    assert values(data) == {"s": [read_as, "b"]}
    assert data.attrs["value_labels"] == {"s": {read_as: read_as}}


def test_extended_missing_values(tmp_path):
    path = tmp_path / "data.dta"
    pyreadstat.write_dta(
        pd.DataFrame({"x": [1.0, "a", "z"]}),
        str(path),
        missing_user_values={"x": ["a", "z"]},
        variable_value_labels={"x": {1: "yes", "a": "refused"}},
    )
    frame = read(path)
    assert values(frame) == {"x": [1, None, None]}
    assert frame.attrs["value_labels"] == {"x": {1: "yes"}}


@pytest.mark.parametrize("version", [114, 118])
def test_legacy_encodings(dta, saved, version):
    def holding(raw):
        return saved(
            dta({"s": ["#" * len(raw)]}, version=version)
            .read_bytes()
            .replace(b"#" * len(raw), raw),
            "legacy.dta",
        )

    assert values(read(holding("Москва".encode()))) == {"s": ["Москва"]}
    western = read(holding("Cœur d\u2019Alène".encode("cp1252")))
    assert values(western) == {"s": ["Cœur d\u2019Alène"]}
    assert "read as cp1252" in notes(western)
    russian = holding("Москва".encode("cp1251"))
    assert values(read(russian)) == {"s": ["Москва"]}
    assert values(read(russian, encoding="cp1251")) == {"s": ["Москва"]}


@pytest.mark.parametrize(
    ("display", "count", "expected"),
    [
        ("%td", 366, datetime(1961, 1, 1)),
        ("%tdCCYY-NN-DD", -1, datetime(1959, 12, 31)),
        ("%d", 31, datetime(1960, 2, 1)),
        ("%tc", 90_000_000, datetime(1960, 1, 2, 1)),
        ("%tm", 722, datetime(2020, 3, 1)),
        ("%tq", 241, datetime(2020, 4, 1)),
        ("%th", -1, datetime(1959, 7, 1)),
        ("%ty", 2020, 2020),
        ("%tw", 3120, 3120),
    ],
)
def test_stata_dates_count_from_1960(formatted, display, count, expected):
    path = formatted([count, np.nan], display)
    assert values(read(path)) == {"t": [expected, None]}
    assert values(read(path, numeric=["t"])) == {"t": [count, None]}
    assert values(read(path, text=["t"])) == {"t": [str(count), None]}


def test_zero_for_never_in_a_date_column_draws_a_warning(formatted):
    path = formatted([0, 722, 730], "%tm")
    with pytest.warns(AtePctWarning, match=r"na_values=\['t=0'\]"):
        read(path)
    assert values(read(path, na_values=["t=0"]))["t"][:2] == [None, datetime(2020, 3, 1)]


def test_numbers_that_are_no_dates(formatted):
    with pytest.raises(AtePctError, match=r"numeric=\['t'\]"):
        read(formatted([1e15], "%td"))


def test_numbers_stored_as_text(dta):
    path = dta({"x": [f"{i}.5" for i in range(12)]})
    with pytest.warns(AtePctWarning, match="stored as text but holds numbers"):
        read(path)
    assert values(read(path, numeric=["x"]))["x"] == [i + 0.5 for i in range(12)]
    assert values(read(path, text=["x"]))["x"][0] == "0.5"


def test_a_file_cut_short_is_refused(dta, saved):
    for version in (114, 118):
        whole = dta({"x": np.arange(1000.0)}, version=version).read_bytes()
        with pytest.raises(AtePctError, match="cut short"):
            read(saved(whole[:-2000], "short.dta"))


@pytest.mark.parametrize("compress", [False, True])
def test_spss(tmp_path, compress):
    path = tmp_path / "data.sav"
    pyreadstat.write_sav(
        pd.DataFrame({"d": [0, 1, -9.0], "s": ["é", "", "b"], "day": [date(2020, 1, 31)] * 3}),
        str(path),
        compress=compress,
        column_labels={"d": "Treated"},
        variable_value_labels={"d": {0: "no", 1: "yes"}},
        missing_ranges={"d": [-9]},
    )
    frame = read(path)
    expected = {"d": [0, 1, None], "s": ["é", None, "b"], "day": [datetime(2020, 1, 31)] * 3}
    assert values(frame) == expected
    assert frame.attrs["value_labels"] == {"d": {0: "no", 1: "yes"}}
    assert frame.attrs["variable_labels"] == {"d": "Treated"}


@pytest.mark.parametrize("kind", ["xport", "por"])
def test_transport_files(tmp_path, kind):
    path = tmp_path / f"data.{kind}"
    day, time = date(2020, 1, 31), datetime(2020, 1, 31, 12)
    frame = pd.DataFrame({"Y": [1.5, np.nan], "S": ["a", ""], "DAY": day, "AT": time})
    getattr(pyreadstat, f"write_{kind}")(frame, str(path))
    assert values(read(path)) == {
        "Y": [1.5, None],
        "S": ["a", None],
        "DAY": [datetime(2020, 1, 31)] * 2,
        "AT": [time] * 2,
    }


def test_real_stata_files_agree_with_pandas(shared):
    paths = sorted((shared / "data").glob("*.dta"))
    assert paths
    for path in paths:
        expected = pd.read_stata(path, convert_categoricals=False).replace("", None)
        pd.testing.assert_frame_equal(read(path), expected, check_dtype=False, check_exact=True)


def test_a_stata_file_read_in_pieces_gives_wide_columns_that_can_be_changed(tmp_path, monkeypatch):
    monkeypatch.setattr("ate_pct.reading.dta._CHUNK_BYTES", 100)
    numbers = np.arange(60)
    stored = pd.DataFrame(
        {
            "whole": numbers.astype(np.int8),
            "gap": pd.array([*numbers[:-1], None], "Int16"),
            "single": numbers.astype(np.float32) / 4,
            "word": [f"w{number}" for number in numbers],
        }
    )
    stored.to_stata(path := tmp_path / "data.dta", write_index=False)
    data = read(path)
    expected = stored.astype({"whole": np.int64, "gap": float, "single": float})
    pd.testing.assert_frame_equal(data, expected)
    data.loc[0] = data.loc[1]
    assert data.loc[0].tolist() == [1, 1, 0.25, "w1"]


@pytest.mark.parametrize("blank", ["", " ", "\t ", "\u00a0", "\u1680", "\u2003", "\u3000"])
def test_one_blank_among_stored_labels_is_missing(dta, blank):
    labels = ["north", "007", "\u5317", "St. Louis"][: 3 + len(blank) % 2]
    assert values(read(dta({"x": [*labels, blank]}, version=118)))["x"] == [*labels, None]
