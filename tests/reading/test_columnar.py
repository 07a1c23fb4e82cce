import subprocess
import sys
from datetime import date, datetime
from decimal import Decimal

import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet as pq
import pytest

from ate_pct.errors import AtePctError
from ate_pct.reading import column_names, parquet, read
from ate_pct.reading.reader import parquet_pieces
from tests.reading.sample import VALUES, notes, values


def write_stream(table, path):
    with pa.ipc.new_stream(path, table.schema) as writer:
        writer.write_table(table)


@pytest.mark.parametrize("write", [pq.write_table, pyarrow.feather.write_feather, write_stream])
def test_a_file_reads_whole_or_in_part(tmp_path, write):
    path = tmp_path / "data [1]"
    write(pa.table(VALUES), str(path))
    assert values(read(path)) == VALUES
    assert column_names(path) == list(VALUES)
    assert list(read(path, ["x", "id"])) == ["x", "id"]


def test_the_categories_that_polars_writes(tmp_path):
    table = pl.DataFrame({"site": pl.Series(["west", None, "east"], dtype=pl.Categorical)})
    table.write_ipc(tmp_path / "data.arrow")
    assert values(read(tmp_path / "data.arrow")) == {"site": ["west", None, "east"]}


def test_arrow_types_become_ones_that_a_formula_can_use(tmp_path):
    table = {
        "money": [Decimal("0.10"), None],
        "day": [date(2020, 1, 31), None],
        "flag": [True, None],
        "id": [2**53 + 1, None],
        "label": ["a", " "],
        "nothing": [None, None],
    }
    pq.write_table(pa.table(table), tmp_path / "data.parquet")
    frame = read(tmp_path / "data.parquet")
    assert [cells[0] for cells in values(frame).values()] == [
        *(0.1, datetime(2020, 1, 31), True, 2**53 + 1, "a", None)
    ]
    assert frame.iloc[1].isna().all()
    assert "".join(dtype.kind for dtype in frame.dtypes) == "fMbiOf"


def test_a_pandas_index_and_category_order_survive(tmp_path):
    size = pd.Categorical(["large", "small", ""], ["small", "large", ""], ordered=True)
    frame = pd.DataFrame({"id": [5, 3, 9], "size": size}, index=[9, 2, 4])
    frame.set_index("id", append=True).to_parquet(tmp_path / "data.parquet")
    back = read(tmp_path / "data.parquet")
    assert values(back) == {"size": ["large", "small", None], "id": [5, 3, 9]}
    assert list(back["size"].cat.categories) == ["small", "large"]


def test_periods_survive_here_and_in_a_fresh_process(tmp_path):
    path = tmp_path / "data.parquet"
    pd.DataFrame({"q": pd.PeriodIndex(["2020Q2", None], freq="Q")}).to_parquet(path)
    assert values(read(path)) == {"q": [pd.Period("2020Q2"), None]}
    code = "import sys; from ate_pct.reading import read; print(*read(sys.argv[1])['q'])"
    printed = subprocess.check_output([sys.executable, "-c", code, path], text=True)
    assert printed.split() == ["2020Q2", "NaT"]


def test_a_folder_reads_in_natural_order_and_widens_types(tmp_path):
    for part, y in ((10, [2.5]), (9, [1]), (11, [None])):
        pq.write_table(pa.table({"y": y}), tmp_path / f"part.{part}.parquet")
    (tmp_path / "_SUCCESS").touch()
    (tmp_path / "more.csv").write_text("y\n1\n")
    frame = read(tmp_path)
    assert values(frame) == {"y": [1, 2.5, None]}
    assert "not read: more.csv." in notes(frame)


def test_partition_folders_become_columns(tmp_path):
    table = pa.table({"y": [1, 2, 3], "year": [2020, 2020, None], "site": ["007", "012", "012"]})
    pq.write_to_dataset(table, tmp_path, partition_cols=["year", "site"])
    assert values(read(tmp_path)) == table.to_pydict()
    assert values(read(tmp_path, ["year"])) == {"year": [2020, 2020, None]}


@pytest.mark.parametrize(
    ("second", "message"),
    [({"z": [1]}, "b.parquet in .* has no column 'y'"), ({"y": ["a"]}, "different types")],
)
def test_files_that_disagree_are_refused(tmp_path, second, message):
    pq.write_table(pa.table({"y": [1]}), tmp_path / "a.parquet")
    pq.write_table(pa.table(second), tmp_path / "b.parquet")
    with pytest.raises(AtePctError, match=message):
        read(tmp_path, ["y"])


@pytest.mark.parametrize("kind", ["parquet", "feather"])
def test_an_index_that_pandas_stores_as_a_range_is_a_column(tmp_path, kind):
    table = pa.table(pd.DataFrame({"y": [0.5, 1.5, 2.5]}, pd.RangeIndex(30, 0, -10, name="id")))
    write = pq.write_table if kind == "parquet" else pyarrow.feather.write_feather
    write(table, path := tmp_path / "data")
    assert values(read(path)) == {"y": [0.5, 1.5, 2.5], "id": [30, 20, 10]}
    assert values(read(path, ["id"])) == {"id": [30, 20, 10]}
    write(table.slice(1), path)  # The stored range no longer describes the rows.
    assert column_names(path) == ["y"]


def test_each_file_and_each_piece_has_its_own_part_of_the_index(tmp_path, monkeypatch):
    monkeypatch.setattr(parquet, "PIECE_ROWS", 2)
    for name, ids in {
        "a": pd.RangeIndex(1, 6, name="id"),
        "b": pd.Index([9, 7, 8], name="id"),
    }.items():
        pd.DataFrame({"y": ids / 2}, ids).to_parquet(tmp_path / name, row_group_size=2)
    ids = [1, 2, 3, 4, 5, 9, 7, 8]
    assert values(read(tmp_path)) == {"y": [each / 2 for each in ids], "id": ids}
    _, pieces = parquet_pieces(tmp_path)
    assert len(pieces) > 3
    assert pd.concat(piece.load(["id"])["id"] for piece in pieces).tolist() == ids


def test_files_may_each_have_their_own_categories(tmp_path):
    towns = [f"town {number}" for number in range(260)]
    for part, (start, stop) in enumerate([(0, 90), (90, 180), (180, 260)]):
        frame = pd.DataFrame({"town": pd.Categorical(towns[start:stop])})
        frame.to_parquet(tmp_path / f"{part}.parquet")
    assert values(read(tmp_path)) == {"town": towns}


def test_folder_names_may_be_escaped_or_start_with_an_underscore(tmp_path):
    table = pa.table({"y": [1, 2], "site": ["a/b=c", "São Paulo"], "_merge": [3, 1]})
    pq.write_to_dataset(table, root := tmp_path / "wave=1", partition_cols=["site", "_merge"])
    assert list(read(root)) == table.column_names
    assert values(read(root).sort_values("y")) == table.to_pydict()


@pytest.mark.parametrize(
    ("log", "kind"),
    [
        ("_delta_log/0.json", "Delta"),
        (".hoodie/a", "Hudi"),
        ("metadata/v1.metadata.json", "Iceberg"),
    ],
)
def test_a_table_that_keeps_deleted_rows_is_refused(tmp_path, log, kind):
    pq.write_to_dataset(pa.table({"y": [1], "year": [2020]}), tmp_path, partition_cols=["year"])
    (tmp_path / log).parent.mkdir()
    (tmp_path / log).write_text("{}")
    for folder in (tmp_path, tmp_path / "year=2020"):
        with pytest.raises(AtePctError, match=f"in {kind} format.*Export the table"):
            read(folder)


def test_decimals_that_differ_beyond_a_float_stay_apart(tmp_path):
    ids = [1 + Decimal(n) / 10**20 for n in range(3)]
    amounts = pa.array([Decimal("1.25")] * 3, pa.decimal128(38, 18))
    pq.write_table(pa.table({"id": ids, "amount": amounts}), path := tmp_path / "data")
    assert read(path).to_dict("list") == {"id": ids, "amount": [1.25] * 3}
    assert read(path).amount.dtype == float
