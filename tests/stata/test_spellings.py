"""Spellings that Stata accepts or refuses, and numbers that do not fit their column."""

import re
from pathlib import Path

import numpy as np
import pytest

from tests.stata.helpers import NAN, assert_column, failure, panel, ran

DATA = panel().rename(columns={"x": "experience", "g": "region"})
MODEL = "regress y d experience i.region c.experience#c.w\n"


def outreg2(arguments):
    ran(f"{MODEL}outreg2 {arguments}", DATA)
    return Path("t.txt").read_text()


@pytest.mark.parametrize(
    ("short", "full"),
    [
        ("exp d", "experience d"),
        ("e~ce", "experience"),
        ("i.reg", "i.region"),
        ("2.reg c.exp#c.w", "2.region c.experience#c.w"),
    ],
)
@pytest.mark.parametrize("line", ["{} using t, replace", "keep({})", "drop({})", "sortvar({})"])
def test_outreg2_takes_varlists(line, short, full):
    line = line if "using" in line else f"using t, replace {line}"
    table = outreg2(line.format(short))
    assert table == outreg2(line.format(full))
    assert table != outreg2("using t, replace")


@pytest.mark.parametrize("table", ["esttab", "estout", "estimates table"])
@pytest.mark.parametrize("option", ["keep(d exp)", "drop(exp)", "keep(z*)", "drop(4.region)"])
def test_a_name_that_matches_no_coefficient_is_an_error(table, option):
    error = failure(f"{MODEL}{table}, {option}", DATA)
    assert error.code == 111
    assert f"coefficient {option[5:-1].split()[-1]} not found" in error.message


@pytest.mark.parametrize(
    "options", ["keep(d exp, relax)", "keep(d t)", "drop(1.region e*)", "rename(t u) keep(d u)"]
)
def test_a_name_need_only_be_in_one_of_the_models(output, options):
    lines = output(f"qui {MODEL}eststo a\nqui regress y t\neststo b\nesttab, {options}", DATA)
    assert any(line.split()[:1] == ["d"] for line in lines)


def test_times_may_not_be_closer_than_delta():
    data = {"id": [1, 1, 1, 2, 2], "year": [2000, 2005, 2015, 2001, 2006], "y": [1, 2, 3, 4, 5]}
    session = ran("xtset id year, delta(5)\ngenerate before = L.y", data)
    assert_column(session, "before", [NAN, 1, NAN, NAN, 4])
    assert failure("xtset id year, delta(10)", data).code == 451
    assert failure("tsset year, delta(5)", data).code == 451


@pytest.mark.parametrize("sign", ["", "-"])
def test_a_huge_t_gets_an_exponent(output, sign):
    lines = output(f"generate double z = {sign}3*d + 1e-7*y\nregress z d", DATA)
    cells = next(line for line in lines if line.split()[:1] == ["d"]).split()[2:]
    assert len(cells) == 6 and re.fullmatch(rf"{sign}\d\.\de\+0\d", cells[2])
    assert float(cells[2]) == pytest.approx(float(cells[0]) / float(cells[1]), rel=0.05)


def test_square_brackets_group_as_parentheses_do():
    session = ran(
        """
        matrix A = [1, 2]
        matrix A = A \\ [A[1, 2] + 1, 4]
        matrix B = [A \\ [5, 6]] * 2
        svmat B
        generate z = 2 * [B1 + B1[1]]
        """
    )
    np.testing.assert_array_equal(session.data, [[2, 4, 8], [6, 8, 16], [10, 12, 24]])


@pytest.mark.parametrize(
    "labelling",
    [
        'label define L 1"a b" 2"c"\ngenerate v = x\nlabel values v L',
        'label define L 1`"a b"\'2"c"\ngenerate v = x\nlabel values v L',
        'recode x (1=1"a b") (2=2"c"), generate(v)',
    ],
)
def test_a_label_needs_no_blank_before_it(labelling):
    session = ran(f"{labelling}\ndecode v, generate(text)", {"x": [1, 2]})
    assert session.data.text.tolist() == ["a b", "c"]


@pytest.mark.parametrize("name", ["csdid", "jwdid", "eventstudyinteract", "did_imputation"])
def test_estimators_for_rollouts_point_to_staggered(name):
    error = failure(f"capture {name} y, ivar(id)")
    assert error.code == 199 and "staggered(" in error.message
    assert len(error.message) < 150 and "Did you mean" not in error.message
