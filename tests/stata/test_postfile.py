"""``postfile``, against the rules in Stata's [P] postfile."""

import numpy as np
import pandas as pd
import pytest

from ate_pct.stata.language.checking import Checker
from tests.stata.helpers import NAN, assert_column, failure, panel, ran

BY_GROUP = """
tempname results
tempfile file
postfile `results' str3 arm double(mean sd) n using `file', every(1)
forvalues g = 1/3 {
    summarize y if g == `g'
    post `results' ("g`g'xx") (r(mean)) (r(sd)) (r(N))
    local kept = r(N)
}
postclose `results'
use `file', clear
assert n[3] == `kept'
"""


def test_results_gathered_in_a_loop(tmp_path):
    data = panel()
    posted, expected = ran(BY_GROUP, data).data, data.groupby("g").y
    assert posted.arm.tolist() == ["g1x", "g2x", "g3x"]
    np.testing.assert_allclose(posted["mean"], expected.mean(), rtol=1e-13)
    np.testing.assert_allclose(posted.sd, expected.std(), rtol=1e-13)
    assert posted.n.tolist() == expected.size().tolist()
    (tmp_path / "a.do").write_text(BY_GROUP)
    assert list(Checker().file(tmp_path / "a.do")) == []


def test_the_file_has_the_declared_types_and_the_data_in_memory_stay(tmp_path):
    session = ran(
        """
        postfile p byte k b1-b2 using out
        mkdir sub
        cd sub
        post p (2.7) (0.1) (x[2])
        post p (500) (.) (1 + (2 * 3))
        postclose p
        """,
        {"x": [4, 5]},
    )
    assert_column(session, "x", [4, 5])
    expected = [[2, np.float32(0.1), 5], [NAN, NAN, 7]]
    np.testing.assert_array_equal(pd.read_stata(tmp_path / "out.dta")[["k", "b1", "b2"]], expected)


def test_an_open_file_holds_no_rows_of_an_earlier_run():
    ran("postfile p a using out\npost p (1)\npostclose p")
    assert len(ran("postfile p a using out, replace\nuse out").data) == 0


@pytest.mark.parametrize("closing", ["postutil clear", "clear all"])
def test_other_ways_to_close(closing):
    session = ran(f"postfile p a using out\npost p (1)\n{closing}\npostfile p b using b\nuse out")
    assert_column(session, "a", [1])


@pytest.mark.parametrize(
    ("line", "code"),
    [
        ("post p (1)", 198),
        ("post p 1 2", 198),
        ("post p (1) (2)", 109),
        ('post p ("a") ("b")', 109),
        ('post q (1) ("b")', 111),
        ("postclose p\npostclose p", 111),
        ("postfile p c using other", 110),
        ("postfile q c using out", 602),
        ("postfile q c c using other", 110),
        ("postfile q c", 198),
    ],
)
def test_mistakes_get_their_codes(line, code):
    assert failure(f"postfile p a str2 b using out\n{line}").code == code
