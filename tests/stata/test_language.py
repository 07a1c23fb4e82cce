"""Comments, macros, loops and errors. Expected values follow [U] 16 and 18, and [P]."""

import pickle

import pytest

from ate_pct import AtePctError
from ate_pct.stata import Stata, StataError
from tests.stata.helpers import assert_column, failure, ran


@pytest.mark.parametrize(
    ("text", "lines"),
    [
        ("* di 1\n  * di 2\ndi 3 // di 4", ["3"]),
        ("di 1 + /// note\n\t2", ["3"]),
        ("di 1 /* a\nb /* nested */ c */ + 2", ["3"]),
        ("* hidden ///\ndi 1\ndi 2", ["2"]),
        ("// /* opens nothing\ndi 1", ["1"]),
        ('di "a // b /* c */ ; d"', ["a // b /* c */ ; d"]),
        ('di `"say "hi" // there"\'', ['say "hi" // there']),
        ("* an odd \" quote\ndi 1 // it's `x", ["1"]),
        ("di\t1\r\ndi 2\rdi 3", ["1", "2", "3"]),
        ("#delimit ;\ndi 1\n+ 2; di 4;\n* a\nb;\n#delimit cr\ndi 5", ["3", "4", "5"]),
        ("local a 1+1\nlocal b = 1+1\ndi \"`a' `b'\" `a'*2", ["1+1 23"]),
        ('local a "x y"\nglobal g `a\' z\ndi "$g|${g}s|$none|`none\'|"', ["x y z|x y zs|||"]),
        ("local i 2\nlocal v2 ok\nglobal g2 ok\ndi \"`v`i'' ${g`i'}\"", ["ok ok"]),
        ("local x = 1/3\ndi \"`x' `=2^10' `=-1/2' `=1/0'\"", [".3333333333333333 1024 -.5 ."]),
        ("local i 1\nlocal ++i\ndi `i++' `i' `--i'", ["232"]),
        ("global late \\$g\nglobal g 7\ndi $late", ["7"]),
        ('di "$ 5, it\'s 50%"', ["$ 5, it's 50%"]),
        ("local x -2\ndi `x'^2", ["-4"]),
        ('local n : word count a "b c"\ndi `n\' "`:word 2 of a "b c"\'"', ["2b c"]),
        (
            "local a x y x\nlocal b x\ndi \"`:list a - b'|`:list uniq a'|`:list b in a'\"",
            ["y x|x y|1"],
        ),
        ('local a a.a\ndi "`:subinstr local a "a" "b", all\' `:di %4.2f 1/3\'"', ["b.b 0.33"]),
        ('foreach v in a "b c"{\ndi "`v\'"\n}\ndi "[`v\']"', ["a", "b c", "[]"]),
        ('foreach n of num -1/0 5(-2)1 10 20 to 30{\ndi `n\' " " _c\n}', ["-1 0 5 3 1 10 20 30 "]),
        ("forv x=0(.1).3{\ndi `x'\n}\nforv i=1/0{\ndi 9\n}", ["0", ".1", ".2", ".3"]),
        (
            "local l 1 2\nglobal g 3\nforeach a of loc l{\nforeach b of glo g{\ndi `a'`b'\n}\n}",
            ["13", "23"],
        ),
        (
            "local i 0\nwhile `i'<9 {\nlocal ++i\nif `i'==1 continue\ndi `i'\ncontinue, break\n}",
            ["2"],
        ),
        ("if 0 {\ndi 1\n}\nelse if . {\ndi 2\n}\nelse {\ndi 3\n}", ["2"]),
        ('if ("a" == "b") di 1\nelse di 2\nif 1 di 3\nelse if 1 di 4\nelse di 5', ["2", "3"]),
        ("qui {\ndi 1\nnoi di 2\n}\nquietly: di 3\nqui forv i=1/2 {\ndi 4\n}", ["2"]),
        ("cap drop nothing\ndi _rc\ncap di 1\ndi _rc", ["111", "0"]),
        ('capture {\nerror 459\nlocal a 1\n}\ndi _rc "`a\'"', ["459"]),
        ("di 1\nexit\ndi 2", ["1"]),
        (
            "cap program drop twice\nprogram define twice, rclass\nargs x\n"
            "return scalar y = 2*`x'\nend\ntwice 4\ndi r(y) \"`x'\"",
            ["8"],
        ),
        ("version 14\nset more off\ncap log close\nset linesize 90\nversion 17: di 1", ["1"]),
        (
            'di as text "a" _col(5) %6.2f 1.005e3 _skip(1) 1, 2 _n _dup(3) "-"',
            ["a   1005.00 1 2", "---"],
        ),
        ('di "se " (1/4) " t " -2', ["se .25 t -2"]),
    ],
)
def test_prints(output, text, lines):
    assert output(text) == lines


@pytest.mark.parametrize(
    ("text", "code", "words"),
    [
        ("tobit y x", 199, "docs/stata.md"),
        ("regress y x, vce(jackknife)", 198, "robust"),
        ("regress y x, hascons", 198, "noconstant"),
        ("regress y x [iw=x]", 101, "aweight"),
        ("xtreg y x [aw=x]", 198, "xtreg, fe"),
        ("egen z = mode(x)", 133, "rowmax"),
        ("gen z = gammap(nothing)", 133, "inlist"),
        ("gen z = rnormal()", 133, "differ"),
        ("gen z = __import__('os')", 198, "invalid syntax"),
        ("gen z:yesno = 1", 198, "invalid syntax"),
        ("set dp comma", 198, "level"),
        ("!echo hello", 199, "refused"),
        ("shell echo hello", 199, "refused"),
        ("use https://example.invalid/a.dta, clear", 677, "Download"),
        ("di c(seed)", 133, "c(level)"),
        ("local a : env HOME", 198, "word count"),
    ],
)
@pytest.mark.parametrize("prefix", ["", "capture ", "cap noi qui "])
def test_unsupported_stops_even_under_capture(prefix, text, code, words):
    error = failure(f"di 1\n{prefix}{text}", {"x": [1, 2, 3], "y": [1, 3, 2]})
    assert (error.code, error.line) == (code, 2)
    assert words in str(error)


@pytest.mark.parametrize(
    ("text", "code"),
    [
        ("local a \\`a'\ndi `a'", 920),
        ("local a xx\nforv i=1/40 {\nlocal a `a'`a'\n}", 920),
        ("if 1 {\n" * 65 + "}\n" * 65, 1000),
        ("program again\ncapture again\nend\nagain", 1000),
        ("forv i=1/1e9 {\n}", 123),
        ("di " + "-" * 5000 + "1", 130),
        ("forv i=1/2 {\ndi 1", 612),
        ("}", 198),
        ("else di 1", 198),
        ("continue", 198),
        ("foreach a in b", 100),
        ("assert 1 == 2", 9),
        ("exit 3", 3),
    ],
)
def test_limits_and_malformed_blocks(text, code):
    assert failure(text).code == code


def test_blocks_nest_up_to_the_limit(output):
    assert output("qui forv i=1/1 {\n" * 64 + "noi di 1\n" + "}\n" * 64) == ["1"]


def test_error_names_the_innermost_file_and_line(tmp_path):
    (tmp_path / "outer.do").write_text("do inner")
    (tmp_path / "inner.do").write_text("/*\n*/\nforv i=1/2 {\n\n  drop ///\n  x\n}")
    with pytest.raises(AtePctError) as caught:
        Stata().do("outer.do")
    error = pickle.loads(pickle.dumps(caught.value))
    assert (error.file, error.line, error.code) == (str(tmp_path / "inner.do"), 5, 111)
    assert str(error).startswith(f"{error.file}, line 5: variable x not found.")
    assert str(error).endswith("r(111);")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "latin-1"])
def test_do_file_has_arguments_and_its_own_locals(tmp_path, capsys, encoding):
    text = "args a b\r\ndi \"é`a'|`b'|`outer'|\"\r\nlocal inner 1"
    (tmp_path / "a file.do").write_bytes(text.encode(encoding))
    session = ran("local outer 1")
    session.do(tmp_path / "a file.do", "x y", 2)
    session.run("di \"[`outer'`inner']\"")
    lines = capsys.readouterr().out.splitlines()
    assert {". args a b", "éx y|2||", "[1]"} <= set(lines)


def test_end_of_do_file_restores_and_drops_temporaries(tmp_path):
    (tmp_path / "a.do").write_text("tempvar t\ngen `t' = 1\npreserve\ndrop in 1\nerror 1")
    session = ran("", {"x": [1, 2]})
    with pytest.raises(StataError):
        session.do("a")
    assert list(session.data) == ["x"]
    assert_column(session, "x", [1, 2])


def test_commands_before_a_malformed_block_run():
    session = Stata()
    with pytest.raises(StataError):
        session.run("set obs 2\nif 1 {")
    assert len(session.data) == 2


@pytest.mark.parametrize(
    "lines",
    [
        'local note "one,\n two";',
        'label variable x "one;\n two";',
        'global note `"one "two"\n three"\';',
        '* 5" of rain;',
        '* di "a; drop x";',
    ],
)
def test_quotes_under_delimit_swallow_no_command(lines):
    assert (
        len(ran(f'# delimit ;\n{lines}\nkeep if x > 1; di "a;";\n#d cr\ncount', {"x": [1, 2]}).data)
        == 1
    )


def test_unclosed_quotes_under_delimit_stop():
    assert (
        failure('#d ;\nlocal a "one;\nkeep if x > 1;\nlocal b "two;\n', {"x": [1, 2]}).code == 612
    )


SYNTAX = """program show
    syntax varlist(min=2 numeric fv) [if] [in] [aw fw], BY(varname) ///
        [Level(cilevel) Reps(integer 5) noCONStant Detail TItle(string) *]
    marksample touse
    qui count if `touse'
    di "`varlist'|`if'|`weight'`exp'|`by'|`level'|`reps'|`constant'|`detail'|`title'|" ///
        "`options'|" r(N)
end
"""


def test_syntax(output):
    data = {"wage": [1, 2, 3, 4], "age": [1, None, 1, 1], "s": list("abcd"), "n": [1, 1, 0, 1]}
    call = 'show w i.age if wage > 1 [fw=n], by(s) r(9) nocons ti("a, b") other(1)'
    assert output(f"{SYNTAX}{call}\nshow wage-age, by(n) d", data) == [
        "wage i.age|if wage > 1|fweight= n|s|95|9|noconstant||a, b|other(1)|1",
        "wage age|||n|95|5||detail|||3",
    ]
    for call, code in {
        "wage, by(s)": 102,
        "wage s, by(s)": 109,
        "wage age": 198,
        "wage age [pw=n], by(s)": 101,
        "wage age, by(s) reps(1.5)": 198,
    }.items():
        assert failure(f"{SYNTAX}show {call}", data).code == code


def test_gettoken(output):
    text = """local 0 y x, a
        gettoken y 0 : 0
        gettoken x rest : 0, parse(",")
        di "`y'|`x'|`rest'" """
    assert output(text) == ["y|x|, a"]


def test_exit_stata_leaves_every_do_file(output, tmp_path):
    (tmp_path / "inner.do").write_text("exit, STATA clear\n")
    assert output("run inner\ndi 1") == []


def test_a_program_passes_on_its_clauses():
    program = """program mine
        syntax varlist [if] [in] [aw]
        regress `varlist' `if' `in' [`weight'`exp'], robust
    end
    """
    data = {"y": [1, 3, 2, 5, 4], "x": [1, 2, 3, 4, 6]}
    for clauses in "", "if x > 1", "in 1/4 [aw=x]":
        expected = ran(f"regress y x {clauses}, robust", data).e.V
        assert ran(f"{program}mine y x {clauses}", data).e.V.equals(expected)


def test_the_old_for_loop():
    text = r"""
        for var a b: gen X2 = 2 * X \ replace X2 = 0 in 1
        for N in num 1/2 \ any a b: gen cN = Y + N
    """
    found = ran(text, {"a": [1, 2], "b": [3, 4]}).data.iloc[:, 2:].to_dict("list")
    assert found == {"a2": [0, 4], "b2": [0, 8], "c1": [2, 3], "c2": [5, 6]}
    assert "one length" in failure(r"for num 1 2 \ any a: di X").message


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("global x a\nglobal x2 b\nlocal i 2\ndi \"${x`i'} ${x}`i' $x`none'\"", "b a2 a"),
        ("global x a\nlocal g x\nlocal end /f\ndi \"$`g' $x`end' \\$`g'\"", "a a/f $x"),
        ('global g 1\nlocal l 2\nmacro drop _all\ndi "[$g`l\']"', "[]"),
        ('global ab 1\nlocal ab 2\nmacro drop a*\ndi "[${ab}`ab\']"', "[2]"),
        ("tokenize y if x\ndi \"`2'|`*'\"", "if|y if x"),
        ('tokenize "a,b c", parse(",")\ndi "`1\'|`2\'|`3\'"', "a|,|b c"),
    ],
)
def test_names_and_lives_of_macros(output, text, shown):
    assert output(text) == [shown]
