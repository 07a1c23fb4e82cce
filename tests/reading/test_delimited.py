import bz2
import csv
import gzip
import io
import lzma
import unicodedata
import zipfile
from contextlib import nullcontext

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from ate_pct.errors import AtePctError, AtePctWarning
from ate_pct.reading import column_names, delimited, read
from tests.reading.sample import CLEAN, VALUES, notes, values

pytestmark = pytest.mark.filterwarnings("error")

HEADER, *ROWS = CLEAN.splitlines()
SEMICOLONS = CLEAN.replace(",", ";")


def lines(*rows):
    return "\n".join(rows) + "\n"


def zipped(**members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


SAVED_AS = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "UTF-32": CLEAN.encode("utf-32"),
    "cp1252": CLEAN.encode("cp1252"),
    "cp1252 inside UTF-8": CLEAN.encode().replace("ü".encode(), b"\xfc"),
    "decomposed accents": unicodedata.normalize("NFD", CLEAN),
    "no-break space": CLEAN.replace("o P", "o\xa0P"),
    "NUL padding": CLEAN.replace("Nord", "Nord\0\0"),
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "DOS end of file": CLEAN + "\x1a",
    "semicolons": SEMICOLONS,
    "bars": CLEAN.replace(",", "|"),
    "declared separator": "sep=:\n" + CLEAN.replace(",", ":"),
    "decimal commas": SEMICOLONS.replace(".", ","),
    "thousands commas": CLEAN.replace("15000.5", '"15,000.5"'),
    "thousands points": SEMICOLONS.replace(".", ",").replace("15000", "15.000"),
    "thousands spaces": SEMICOLONS.replace(".", ",").replace("15000", "15\u202f000"),
    "all quoted": lines(*('"' + row.replace(",", '","') + '"' for row in (HEADER, *ROWS))),
    "space before quotes": CLEAN.replace(",", ", ").replace("Zürich", '"Zürich"'),
    "padded": CLEAN.replace(",", "  , "),
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "trailing separator in the data": lines(HEADER, *(row + "," for row in ROWS)),
    "empty first column": lines(*("," + row for row in (HEADER, *ROWS))),
    "title": "Wage survey, 2020\n\n" + CLEAN,
    "title padded with separators": "Wage survey,,,,,,\n,,,,,,\n" + CLEAN,
    "comments": "# Exported: 2020-05-01\n# a, b, c, d, e, f, g, h\n" + CLEAN,
    "groups above the names": "Who,Pay,,Where,,,When\n" + CLEAN,
    "labels above the names": "Its id,Its wage,Is treated,Its site,An x,In town,Its start\n"
    + CLEAN,
    "units": lines(HEADER, ",EUR,0/1,,sd,,", *ROWS),
    "empty rows": lines(HEADER, "", ROWS[0], ",,,,,,", *ROWS[1:], "", ",,,,,,"),
    "row of spaces": lines(HEADER, ROWS[0], "   ", *ROWS[1:]),
    "source below": CLEAN + "\nSource: own survey, 2020\nAll wages are gross\n",
    "code fence": f"```csv\n{CLEAN}```\n",
    "dot for missing": CLEAN.replace("Nord,,", "Nord,.,"),
    "NA for missing": CLEAN.replace("Nord,,", "Nord,NA,"),
    "gzip": gzip.compress(CLEAN.encode("utf-16")),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zstandard": pa.compress(CLEAN.encode(), "zstd", asbytes=True),
    "zip": zipped(**{"data.csv": CLEAN, "__MACOSX/._data.csv": "x"}),
}


@pytest.mark.parametrize("way", SAVED_AS)
def test_a_file_as_people_save_it_reads_as_the_clean_one(saved, way):
    path = saved(SAVED_AS[way])
    assert values(read(path)) == VALUES
    assert column_names(path) == list(VALUES)
    assert values(read(path, ["x", "d"])) == {"x": VALUES["x"], "d": VALUES["d"]}


@pytest.mark.parametrize(
    ("way", "remark"),
    [
        ("cp1252", "read as cp1252 ('São')"),
        ("title", "leaving out 1 row above it, from row 1 ('Wage survey, 2020')"),
        ("units", "row 2 ('EUR, 0/1, sd') was left out"),
        ("empty rows", "Left out 2 empty rows of data.csv, from row 2"),
        ("source below", "Left out the last 2 rows"),
    ],
)
def test_guesses_and_skipped_rows_are_noted(saved, way, remark):
    assert remark in notes(read(saved(SAVED_AS[way])))
    assert read(saved(CLEAN), ["wage", "site"]).attrs["notes"] == []


@pytest.mark.parametrize(
    ("places", "encoding"),
    [
        ("Москва Казань", "cp1251"),
        ("北京市 上海市 山东省", "gbk"),
        ("東京 大阪 北海道 神奈川 ひろしま おきなわ", "shift_jis"),
        ("Łódź Kraków Gdańsk Wrocław Poznań Białystok Częstochowa", "cp1250"),
        ("Θεσσαλονίκη Αθήνα", "cp1253"),
        ("MÉXICO MICHOACÁN LEÓN", "cp1252"),
        ("20°C µg/m³", "cp1252"),
        *((place, "cp1252") for place in ("España", "Genève", "Tromsø", "Perù", "£")),
    ],
)
def test_the_code_page_is_detected_and_named(saved, places, encoding):
    places = places.split()
    path = saved(lines("y,place", *(f"1.5,{place}" for place in places)).encode(encoding))
    assert values(read(path))["place"] == places
    assert "is not UTF-8 and was read as" in notes(read(path))
    assert read(path, encoding=encoding).attrs["notes"] == []
    with pytest.raises(AtePctError, match="not valid utf-8"):
        read(path, encoding="utf-8")


def test_a_first_accent_far_down_the_file(saved):
    path = saved(("y,place\n" + "1.5,Basel\n" * 120_000 + "2.5,Zürich\n").encode("cp1252"))
    assert read(path)["place"].iloc[-1] == "Zürich"


def test_a_label_is_one_group_in_a_file_appended_from_two_encodings(saved):
    path = saved("y,place\n1.5,Zürich\n".encode() + "2.5,Zürich\n".encode("cp1252"))
    assert values(read(path))["place"] == ["Zürich", "Zürich"]


def test_blank_separated_columns_and_r_row_names(saved):
    assert values(read(saved(" y   d\n1.5  0\n12.5\t1\n"))) == {"y": [1.5, 12.5], "d": [0, 1]}
    from_r = '"y" "g"\n"1" 1.5 "a b"\n"2" 2.5 "c"\n"3" 3.5 "c"\n'
    expected = {"y": [1.5, 2.5, 3.5], "g": ["a b", "c", "c"]}
    assert values(read(saved(from_r), ["y", "g"])) == expected


def test_names_may_be_years_blank_or_hold_commas(saved):
    assert column_names(saved("state,2001,2002\nOhio,1.5,2\nUtah,3,4\n")) == [
        "state",
        "2001",
        "2002",
    ]
    assert column_names(saved(",y\n0,1.5\n1,2.5\n")) == ["Unnamed: 0", "y"]
    assert values(read(saved("pay, EUR;d\n1,5;0\n2,5;1\n"))) == {
        "pay, EUR": [1.5, 2.5],
        "d": [0, 1],
    }


@pytest.mark.parametrize("first", ["NA", ""])
def test_a_first_row_without_numbers_is_still_data(saved, first):
    frame = read(saved(f"log wage,site name\n{first},North\n1.5,South\n2.5,South\n"))
    assert values(frame)["log wage"] == [None, 1.5, 2.5]


def test_a_row_is_blank_only_if_the_unwanted_columns_are_too(saved):
    assert values(read(saved("y,z\n1,2\n,3\n,\n4,5\n"), ["y"])) == {"y": [1, None, 4]}


def test_the_layout_can_be_given(saved):
    path = saved("a,b\nc,d\nskip,me\n1,2\n3,4\n\n9,9\n")
    frame = read(path, header=2, first_row=4, footer=1)
    assert values(frame) == {"c": [1, 3], "d": [2, 4]}
    assert "row 7 ('9, 9')" in notes(frame)
    assert values(read(saved("a:b\n1:2\n"), sep=":")) == {"a": [1], "b": [2]}


def test_a_total_row_is_left_out_with_a_warning(saved):
    path = saved(CLEAN + "Total,19716,2,,-0.875,,\n")
    with pytest.warns(AtePctWarning, match=r"row 6 \('Total") as caught:
        frame = read(path, ["wage"])
    assert values(frame) == {"wage": VALUES["wage"]}
    assert frame.attrs["notes"] == [str(caught[0].message)]
    assert len(read(path, ["wage"], footer=0)) == 5


def test_total_as_a_recurring_label_is_kept_with_a_warning(saved):
    with pytest.warns(AtePctWarning, match="2 cells like 'Total' in row 3"):
        frame = read(saved("sector,y\nFarm,1\nTotal,1\nFarm,2\nTotal,2\n"), ["y"])
    assert values(frame) == {"y": [1, 1, 2, 2]}


def test_an_unlabelled_total_is_refused(saved):
    path = saved(lines("id,y", *(f"{i},{i}.5" for i in range(6)), ",18"))
    with pytest.raises(AtePctError, match=r"row 8 .* looks like a total.*footer=1"):
        read(path, ["y"])
    assert len(read(path, footer=1)) == 6


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a,b,c\n1,2,3\n4,5\n6,7,8\n", r"row 3 .* has 2 fields where the table has 3"),
        ("a,b,c\n1,2,3\n4,5,5,\n6,7,8\n", r"row 3 .* has 4 fields"),
        ("a,b,c\n1,2,3\n6,7,8\n9", r"row 4 .* has 1 field "),
        ("a,b\n1,2,5\n2,3,5\n3,4,5\n", r"fill 2 fields, but row 2 .* has 3"),
        ('a,b\n1,x\n2,"y\n3,z\n', "a quote opens in row 3"),
        ('a,b\n1,"x\n2,y"\n3,z\n', "a quote opens in row 2"),
        ("1.5,a\n2.5,b\n", "no column names"),
        ("a,b\n", "no rows of data"),
        ("\n \n", "is empty"),
        ("", "is empty"),
        ("a,a\n1,2\n", "2 columns named 'a'"),
        ("<!DOCTYPE html>\n<p>Sign in", "HTML"),
        ("version https://git-lfs.github.com/spec/v1\n", "Git LFS"),
        (bytes(range(256)), "not a table"),
        (gzip.compress(CLEAN.encode())[:-20], "cut short"),
        (zipped(a=CLEAN, b=CLEAN), r"several files \(a, b\)"),
    ],
    ids=lambda value: value if isinstance(value, str) else "bytes",
)
def test_a_broken_file_is_refused(saved, content, message):
    with pytest.raises(AtePctError, match=message):
        read(saved(content))


@pytest.mark.parametrize("oddity", ["", "\n", "  \n", '1,"two\nlines, here",3\n'])
def test_rows_are_numbered_as_in_the_file_across_blocks(saved, monkeypatch, oddity):
    monkeypatch.setattr(delimited, "_BLOCK_BYTES", 100)
    text = "Title\n\na,b,c\n" + "1,x,3\n" * 150 + oddity + "1,x,3\n" * 150 + "1,x,oops\n1,x,3\n"
    row = text.splitlines().index("1,x,oops") + 1
    with pytest.raises(AtePctError, match=f"'oops' in row {row}\\."):
        read(saved(text), ["c"])


@pytest.mark.parametrize(
    ("late", "value"), [("1 234.5", 1234.5), (" NA ", None), ("inf", np.inf), ("-99.0", None)]
)
def test_a_late_surprise_in_a_column_of_plain_fractions(saved, monkeypatch, late, value):
    monkeypatch.setattr(delimited, "_BLOCK_BYTES", 100)
    path = saved("y,z\n" + "0.5,1\n" * 200 + f"{late},1\n")
    assert values(read(path, na_values=["-99"]))["y"] == [0.5] * 200 + [value]


def test_a_stray_quote_far_down_an_unwanted_column_loses_no_rows(saved):
    text = "y,remark\n" + "1,x\n" * 300 + '2,"a\n3,b\n4,"c\n' + "1,x\n" * 300
    with pytest.raises(AtePctError, match="a quote opens in row 302"):
        read(saved(text), ["y"])


@pytest.mark.parametrize("seed", range(24))
def test_what_pandas_writes_comes_back_exactly(tmp_path, monkeypatch, seed):
    rng = np.random.default_rng(seed)
    monkeypatch.setattr(delimited, "_BLOCK_BYTES", int(rng.integers(50, 5000)))
    n = int(rng.integers(1, 250))
    labels = ["a b", 'say "hi"', "x;y", "x, y", "é|è", "None", "two\nlines"][: rng.integers(2, 8)]
    frame = pd.DataFrame(
        {
            "y": rng.normal(size=n) * 10.0 ** rng.integers(-30, 30, n),
            "count": rng.integers(-(2**62), 2**62, n),
            "label": ["a b", *rng.choice(labels, n - 1)],
            "gappy": np.where(rng.random(n) < 0.4, np.nan, rng.random(n)),
            "flag": rng.random(n) < 0.5,
        }
    ).sample(frac=1, axis=1, random_state=seed)
    sep = ",;\t|"[seed % 4]
    frame.to_csv(
        tmp_path / "data.csv",
        index=False,
        sep=sep,
        decimal=rng.choice([".", ","]),
        quoting=int(rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])),
        na_rep=str(rng.choice(["", ".", "NA"])),
        lineterminator=str(rng.choice(["\n", "\r\n"])),
        encoding=str(rng.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"])),
    )
    assert values(read(tmp_path / "data.csv")) == values(frame)


@pytest.mark.parametrize(
    ("late", "first", "last"),
    [("007", "5", "007"), ("2.5", 5.0, 2.5), ("+7", 5, 7), (" 7", 5, 7), ("9" * 20, "5", "9" * 20)],
)
def test_a_late_surprise_in_a_column_of_whole_numbers(saved, monkeypatch, late, first, last):
    monkeypatch.setattr(delimited, "_BLOCK_BYTES", 100)
    with pytest.warns(AtePctWarning, match="leading zeros") if late == "007" else nullcontext():
        data = read(saved("a,b\n" + "x,5\n" * 200 + f"y,{late}\n"))
    assert [repr(value) for value in data["b"].iloc[[0, -1]].tolist()] == [repr(first), repr(last)]


def test_hexadecimal_is_no_number(saved):
    with pytest.raises(AtePctError, match="'0x1F' in row 4"):
        read(saved("a,b\n1,5\n2,6\n3,0x1F\n"))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "cp1252"])
@pytest.mark.parametrize("ending", ["\r\n", "\r"])
def test_a_block_may_end_inside_a_letter_or_a_line_ending(saved, monkeypatch, encoding, ending):
    path = saved(ending.join(["a,b", *["é,1"] * 8]).encode(encoding))
    for size in range(1, 9):
        monkeypatch.setattr(delimited, "_BLOCK_BYTES", size)
        data = read(path)
        assert data.to_dict("list") == {"a": ["é"] * 8, "b": [1] * 8}
        assert not any("empty row" in note for note in data.attrs["notes"])
