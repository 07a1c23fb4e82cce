"""Long cells, wide tables, and files too large to read."""

import bz2
import csv
import gzip
import io
import lzma
import zipfile
from functools import partial

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet
import pytest

import ate_pct as ap
from ate_pct import memory
from ate_pct.reading import delimited, grid, limits, source, workbooks


@pytest.fixture
def free(monkeypatch):
    monkeypatch.setattr(memory, "_ALWAYS_FITS", 0)
    return lambda size: monkeypatch.setattr(memory, "available", lambda: size)


@pytest.mark.parametrize("row", [0, 150, 299])
@pytest.mark.parametrize("cell", ["a" * 1_200_000, "a, b\n" * 50_000], ids=["bare", "quoted"])
def test_a_long_cell(saved, row, cell):
    table = pd.DataFrame({"id": range(300), "note": "b", "v": 0.5})
    table.loc[row, "note"] = cell.strip()
    before = csv.field_size_limit()
    pd.testing.assert_frame_equal(ap.read(saved(table.to_csv(index=False))), table)
    assert csv.field_size_limit() == before


def test_an_endless_line_is_refused(saved, monkeypatch):
    monkeypatch.setattr(limits, "LONGEST_ROW", 1_000_000)
    with pytest.raises(ap.AtePctError, match="a line of over 1 MB"):
        ap.read(saved(gzip.compress(b"a,b\n1," + b"2" * 2_000_000), "data.csv.gz"))


def test_a_wide_table_keeps_its_title_units_and_decimal_commas(saved):
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(15, 20_000)).round(2))
    names, _, body = table.add_prefix("v").to_csv(sep=";", decimal=",", index=False).partition("\n")
    title = "".join(f"Title {number}{';' * 19_999}\n" for number in range(14))
    data = ap.read(saved(f"{title}{names}\n{'kg;' * 19_999}kg\n{body}"), ["v19999", "v3"])
    np.testing.assert_array_equal(data, table[[19_999, 3]])


def zipped(content):
    with zipfile.ZipFile(sink := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("data.csv", content)
    return sink.getvalue()


PACKINGS = {
    "plain": bytes,
    "gzip": lambda content: gzip.compress(content, 1),
    "bz2": lambda content: bz2.compress(content, 1),
    "xz": lambda content: lzma.compress(content, preset=0),
    "zstd": lambda content: pa.compress(content, "zstd", asbytes=True),
    "zip": zipped,
}


@pytest.mark.parametrize("packing", PACKINGS)
def test_a_text_file_is_refused_early_but_only_if_it_cannot_fit(saved, monkeypatch, free, packing):
    """100,000 rows of four numbers take 3.2 MB as a table, and one column a quarter of that."""
    table = pd.DataFrame(np.random.default_rng(0).integers(10**5, size=(100_000, 4)))
    path = saved(PACKINGS[packing](table.add_prefix("v").to_csv(index=False).encode()))
    monkeypatch.setattr(delimited, "_BLOCK_BYTES", 50_000)
    monkeypatch.setattr(delimited, "_TELLING_BYTES", 400_000)
    free(4e6)
    assert ap.read(path, "v0")["v0"].tolist() == table[0].tolist()

    rows, add = [], grid.Body.add_batch
    monkeypatch.setattr(grid.Body, "add_batch", lambda *a: rows.append(len(a[2])) or add(*a))
    with pytest.raises(ap.AtePctError, match=r"about [\d,]+ rows.* Read fewer columns"):
        ap.read(path)
    assert 0 < sum(rows) < 20_000


def streamed(table, path):
    table = pa.Table.from_pandas(table)
    with pa.ipc.new_stream(path, table.schema) as writer:
        writer.write_table(table, 1000)


WRITERS = {
    "parquet": pd.DataFrame.to_parquet,
    "dta": lambda table, path: table.to_stata(path, write_index=False),
    "feather": lambda table, path: table.to_feather(path, chunksize=1000),
    "arrows": streamed,
}


@pytest.mark.parametrize("suffix", WRITERS)
def test_a_file_that_records_its_rows_is_refused_at_once(tmp_path, free, suffix):
    table, path = pd.DataFrame({"a": np.arange(5000.0), "b": 0.5}), tmp_path / f"data.{suffix}"
    WRITERS[suffix](table, path)
    free(200_000 if suffix == "dta" else 100_000)
    assert ap.read(path, "a")["a"].equals(table["a"])
    with pytest.raises(ap.AtePctError, match="about 5,000 rows"):
        ap.read(path)


def packed_stream(table, path):
    options = pa.ipc.IpcWriteOptions(compression="lz4")
    with pa.ipc.new_stream(str(path), table.schema, options=options) as writer:
        writer.write_table(table, 700)


def by_polars(table, path):
    polars = pytest.importorskip("polars")
    polars.from_arrow(table).write_ipc(path, compression="zstd")


def for_stata(table, path):
    table.select(["brief", "note", "last"]).to_pandas().to_stata(path, version=118)


TEXT_WRITERS = {
    "parquet": partial(pyarrow.parquet.write_table, row_group_size=150),
    "plain parquet": partial(pyarrow.parquet.write_table, use_dictionary=False),
    "feather": partial(pyarrow.feather.write_feather, chunksize=700),
    "unpacked feather": partial(pyarrow.feather.write_feather, compression="uncompressed"),
    "stream": packed_stream,
    "dta": for_stata,
    "polars": by_polars,
}
LONG = [f"{number % 3}{'x' * 499}" for number in range(2000)]


@pytest.mark.parametrize("writer", TEXT_WRITERS)
def test_the_length_of_text_counts_but_only_in_the_wanted_columns(tmp_path, free, writer):
    """The long column has 1 MB of text, and stands behind columns of other layouts."""
    others = {"none": [None] * 2000, "lists": [["a"]] * 2000, "brief": ["thirteen long"] * 2000}
    coded = pa.array(others["brief"]).dictionary_encode()
    table = pa.table({**others, "coded": coded, "note": LONG, "last": ["b"] * 2000})
    TEXT_WRITERS[writer](table, path := tmp_path / "data")
    free(3.9e6)
    with pytest.raises(ap.AtePctError, match="about 2,000 rows"):
        ap.read(path, "note")
    free(4.3e6)
    assert ap.read(path, "note")["note"].tolist() == LONG
    free(0.6e6)
    assert len(ap.read(path, ["brief", "last"])) == 2000


def test_categories_are_never_spelled_out_row_by_row(tmp_path, monkeypatch):
    table = pd.DataFrame({"g": pd.Categorical([None, *LONG])})
    table.to_feather(path := tmp_path / "data.feather")
    lengths, bytes_of = [], source.bytes_of
    monkeypatch.setattr(
        source, "bytes_of", lambda cells: lengths.append(len(cells)) or bytes_of(cells)
    )
    assert ap.read(path)["g"].cat.codes.tolist() == table["g"].cat.codes.tolist()
    assert lengths == [4]


@pytest.fixture
def workbook(tmp_path):
    def save(merged):
        book = openpyxl.Workbook()
        for row in (["a", "b"], *([number, 0.5] for number in range(1000))):
            book.active.append(row)
        if merged:
            book.active.merge_cells("B2:B3")
        book.save(tmp_path / "data.xlsx")
        return tmp_path / "data.xlsx"

    return save


def test_a_workbook_is_refused_by_its_unpacked_size_before_it_is_parsed(workbook, monkeypatch):
    path = workbook(merged=False)
    monkeypatch.setattr(limits, "LARGEST_WORKBOOK", 2 * path.stat().st_size)
    monkeypatch.delattr(workbooks, "_has_merged_cells")
    with pytest.raises(ap.AtePctError, match=r"data.xlsx unpacks to .* Save the sheet as CSV"):
        ap.read(path)


def test_merged_cells_need_the_whole_workbook_in_memory(workbook, free):
    free(200_000)
    assert len(ap.read(workbook(merged=False))) == 1000
    with pytest.raises(ap.AtePctError, match="because of its merged cells"):
        ap.read(workbook(merged=True))
