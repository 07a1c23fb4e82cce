import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from ate_pct import AtePctWarning
from ate_pct.stata import Stata
from tests.stata.helpers import NAN, assert_column, failure, ran

ONE = {"x": [1]}
EVERY_TYPE = """
clear
input byte b int i long l float f double d str3 s
100 32740 2147483620 .1 .1 "é"
.a . .z .b .c ""
end
gen id = 1
gen t = 2 * _n
gen essay = "ab" * 1500 in 1
label define yes 100 "hundred" .a "refused"
label values b yes
label variable f "A tenth"
format i %td
xtset id t, delta(2)
save all
"""


def test_save_and_use_lose_nothing(output):
    ran(EVERY_TYPE)
    lines = output("""
        use all
        assert b[2] == .a & i[2] == . & l[2] == .z & f[2] == .b & d[2] == .c
        assert f == float(.1) & d == .1 & s == "é" & length(essay) == 3000 in 1
        assert L.b == 100 in 2
        di "`:type b' `:type i' `:type l' `:type f' `:type d' `:label (b) 100' `:var label f'"
    """)
    assert lines == ["byte int long float double hundred A tenth"]


def test_pandas_reads_what_we_save():
    ran(EVERY_TYPE)
    first = pd.read_stata("all.dta").iloc[0]
    assert first.tolist()[:6] == [
        *("hundred", pd.Timestamp("2049-08-21"), 2147483620, np.float32(0.1), 0.1, "é")
    ]
    assert first.essay == "ab" * 1500
    codes = pd.read_stata(
        "all.dta", convert_missing=True, convert_dates=False, convert_categoricals=False
    )
    assert [str(code) for code in codes.iloc[1, :5]] == [".a", ".", ".z", ".b", ".c"]


@pytest.mark.parametrize("version", [114, 117, 118, 119])
def test_use_keeps_codes_and_raw_dates(version):
    frame = pd.DataFrame(
        {
            "arm": pd.Categorical(["no", "yes", None]),
            "month": pd.to_datetime(["1960-03-01", "2020-01-01", None]),
            "text": ["a", "", "é"],
        }
    )
    frame.to_stata("a.dta", convert_dates={"month": "tm"}, write_index=False, version=version)
    session = ran("use a")
    assert_column(session, "arm", [0, 1, NAN])
    assert_column(session, "month", [2, 720, NAN])
    assert_column(session, "text", ["a", "", "é"])
    assert ran("use month using a if arm == 1").data.to_dict("list") == {"month": [720]}


def test_file_errors(tmp_path):
    (tmp_path / "bad.dta").write_text("not data")
    assert failure("use nothing").code == 601
    assert failure("use bad").code == 610
    assert failure("save a\ngen y = 1\nuse a", ONE).code == 4
    assert failure("save a", ONE).code == 602
    assert failure("save nowhere/a", ONE).code == 603
    assert failure("cd nowhere").code == 170


def test_an_interrupted_save_leaves_the_old_file(tmp_path, monkeypatch):
    def disk_full(descriptor):
        raise OSError(28, "No space left on device")

    ran("save a", ONE)
    monkeypatch.setattr(os, "fsync", disk_full)
    assert "No space" in str(failure("save a, replace", {"x": [2]}))
    assert os.listdir(tmp_path) == ["a.dta"]
    assert_column(ran("use a"), "x", [1])


def test_cd_moves_the_session_and_not_the_process(tmp_path):
    ran('mkdir "a b"\ncd "a b"\nsave x\ncd ..\nuse "a b\\x"\nsave, replace', ONE)
    assert (tmp_path / "a b" / "x.dta").exists()
    assert os.listdir() == ["a b"]


def test_tempfile_goes_with_its_do_file(tmp_path):
    (tmp_path / "a.do").write_text("tempfile t\nsave `t'\nuse \"`t'\"\nglobal t `t'")
    assert failure("do a\nconfirm file $t", ONE).line == 2


ELSEWHERE = 'cd "$box/no such/folder"\n'


@pytest.mark.filterwarnings("ignore::ate_pct.AtePctWarning")
class TestFolderOfAnotherMachine:
    def test_files_are_named_and_the_do_file_can_run_again(self, tmp_path, output):
        ran("save raw", ONE)
        for _ in range(2):
            with pytest.warns(AtePctWarning, match=r"\$box is not defined"):
                lines = output(f"quietly {{\n{ELSEWHERE}use raw\nsave clean, replace\n}}")
            assert lines[0].startswith("warning: $box")
            assert lines[1:] == [
                f"note: reading {tmp_path / 'raw.dta'}",
                f"file {tmp_path / 'clean.dta'} saved",
            ]

    @pytest.mark.parametrize(
        "text", ["save raw, replace", "use raw\nsave, replace", "capture erase raw.dta"]
    )
    def test_other_files_are_not_overwritten(self, tmp_path, text):
        ran("save raw", {"x": [5]})
        before = (tmp_path / "raw.dta").read_bytes()
        assert failure(ELSEWHERE + text, ONE).code == 602
        assert (tmp_path / "raw.dta").read_bytes() == before

    @pytest.mark.parametrize("before", ['cd "$box/other"\n', "save a\n", "global box here\n"])
    def test_any_other_missing_folder_stops(self, before):
        assert failure(before + ELSEWHERE, ONE).code == 170

    def test_capture_sees_the_failure(self, output):
        assert output(f"capture {ELSEWHERE}di _rc") == ["170"]


@pytest.mark.parametrize("separator", [",", "\t", ";"])
def test_import_delimited(tmp_path, separator):
    text = '\ufeffUnit ID,Pay,Note,2020\r\n16777217,0.1,"a ""b""",NA\r\n2,,,3\r\n'
    (tmp_path / "a.csv").write_bytes(text.replace(",", separator).encode())
    session = ran("import delimited a")
    assert list(session.data) == ["unitid", "pay", "note", "v4"]
    assert_column(session, "unitid", [16777217, 2])
    assert_column(session, "pay", [float(np.float32(0.1)), NAN])
    assert_column(session, "note", ['a "b"', ""])
    assert_column(session, "v4", ["NA", "3"])
    session.run('import delim using "a.csv", clear asdouble case(preserve) numericc(4) stringc(1)')
    assert_column(session, "Pay", [0.1, NAN])
    assert_column(session, "v4", [NAN, 3])
    assert_column(session, "UnitID", ["16777217", "2"])


def test_import_delimited_without_names(tmp_path):
    (tmp_path / "a.csv").write_text("1,a\n2,b\n")
    assert ran("import delimited a").data.to_dict("list") == {"v1": [1, 2], "v2": ["a", "b"]}
    assert ran("import delimited a, varnames(1)").data.to_dict("list") == {"v1": [2], "a": ["b"]}


@pytest.mark.parametrize("command", ["insheet", "import delimited"])
def test_a_first_row_is_names_only_above_a_number(tmp_path, command):
    """As `insheet` of Stata 14 in yaskepalhares/opendta, 0105_delimitado.log."""
    (tmp_path / "a.csv").write_text("who,state\nAnn,SP\n")
    assert_column(ran(f"{command} using a.csv"), "v1", ["who", "Ann"])
    (tmp_path / "a.csv").write_text("who,pay\nAnn,\nBo,2\nCy,NA\n")
    assert_column(ran(f"{command} using a.csv"), "pay", ["", "2", "NA"])


def test_quotes_span_lines_only_when_asked(tmp_path):
    (tmp_path / "a.csv").write_text('s,x\n"a\nb",1\n')
    assert "bindquotes(strict)" in failure("capture import delimited a").message
    assert_column(ran("import delimited a, bindquotes(strict)"), "x", [1])


def test_export_delimited_writes_eight_digits_of_a_float(tmp_path):
    ran("set obs 1\ngen f = 3.58\ngen double d = 3.58\nexport delimited a, novarnames")
    assert (tmp_path / "a.csv").read_text() == "3.5799999,3.58\n"


def test_save_leaves_out_labels_that_no_variable_uses():
    """[D] label. `encode` would go on counting from them."""
    text = "encode a, gen(k)\ndrop k\nsave f\nuse f\nencode b, gen(k)"
    assert_column(ran(text, {"a": ["x"], "b": ["y"]}), "k", [1])


def test_capture_does_not_hide_a_file_that_stata_might_read(tmp_path):
    ran("save Wave1", {"x": [1]})
    (tmp_path / "odd.dta").write_text("a format of the future")
    assert "not a readable" in failure("capture append using odd").message
    assert ran("capture append using wave2", {"x": [2]}).data.x.tolist() == [2]
    if not (tmp_path / "wave1.dta").exists():
        assert "Did you mean Wave1.dta?" in failure("capture append using wave1").message


def test_webuse_reads_a_copy_in_the_folder():
    assert "Put a copy at" in failure("webuse auto").message
    assert_column(ran("save auto\nwebuse auto, clear", {"x": [1]}), "x", [1])


def test_session_starts_from_a_path(tmp_path):
    (tmp_path / "a.csv").write_text("Pay\n0.1\n0.2\n")
    assert_column(Stata(tmp_path / "a.csv"), "Pay", [0.1, 0.2])


def test_a_base_level_is_saved_as_statas_characteristic():
    data = {"y": [1, 2, 4, 3, 7, 9], "g": [1, 1, 2, 2, 3, 3]}
    e = ran("fvset base last g\nsave t\nuse t, clear\nregress y i.g", data).e
    assert list(e.b.index) == ["1.g", "2.g", "3b.g", "_cons"]
    # fvset.ado keeps it in g[_fv_base].
    entry = b"g".ljust(129, b"\0") + b"_fv_base".ljust(129, b"\0") + b"last\0"
    assert entry in Path("t.dta").read_bytes()


def test_outsheet_writes_display_formats():
    """The first is from table_4a.tex of github.com/adamvig96/hit-or-miss."""
    ran("set obs 1\ngen a = 21 / 58\ngen b = a\nformat b %5.2f\noutsheet using t, comma")
    assert Path("t.out").read_text().split() == ["a,b", ".362069,0.36"]


def test_order_sorts_names():
    data = {"x10": [1], "x2": [1], "a": [1]}
    assert list(ran("order *, seq", data).data) == ["a", "x2", "x10"]
    assert list(ran("order x*, alpha", data).data) == ["x10", "x2", "a"]


@pytest.mark.parametrize("seed", range(6))
def test_a_short_last_row_changes_no_other_row_of_an_import(tmp_path, seed):
    """Arrow parses a regular file, and the csv module any other."""
    random = np.random.default_rng(seed)
    spellings = {"1.5": 1.5, "+2": 2, "-.5e1": -5, " 7 ": 7, "3.": 3, '"4"': 4}
    spellings |= dict.fromkeys(["", ".", ".a", "1e999"], np.nan)
    words = {
        "a": "a",
        '"b,c"': "b,c",
        '"say ""d"""': 'say "d"',
        "NA": "NA",
        "é": "é",
        "5'4\"": "5'4\"",
    }
    x, s = random.choice(list(spellings), 40), random.choice(list(words), 40)
    rows = "".join(f"{n},{a},{b}\r\n" for n, (a, b) in enumerate(zip(x, s, strict=True)))
    for ending in ("", "40"):
        (tmp_path / "a.csv").write_bytes(f"n,x,s\n\n{rows}{ending}".encode())
        data = ran("import delimited a").data[:40]
        np.testing.assert_array_equal(data.x, [spellings[each] for each in x])
        assert data.s.tolist() == [words[each] for each in s]
