"""Formula text, before any data is seen."""

import numpy as np
import pytest

from ate_pct import AtePctError
from ate_pct.formula import parse
from ate_pct.formula.spec import Dummies, Effect, FixedEffect, Staggered


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("effect(d)", Effect("d")),
        ("effect('d', g)", Effect("d", ("g",))),
        ("x + effect(d, by=[g, `h i`], main=False)", Effect("d", ("g", "h i"), main=False)),
        ("effect(d, by=`class`)", Effect("d", ("class",))),
        ("effect(trained, by=`n`)", Effect("trained", ("n",))),
        ("effect(arm, ref='1) a | b ~ `c')", Effect("arm", ref="1) a | b ~ `c")),
        ("effect(arm, ref=base)", Effect("arm", ref="control")),
        ("dummies(a, 'g*', pre=['p*', q])", Dummies(("a", "g*"), ("p*", "q"))),
        ("staggered(c, t)", Staggered("c", "t")),
        (
            "staggered(c, t, ref=[-1, -5], never=inf)",
            Staggered("c", "t", (-1, -5), None, (np.inf,)),
        ),
        ("staggered(c, t, bins=range(-2, 3, 2))", Staggered("c", "t", bins=(-2, 0, 2))),
        ("staggered(\n  time=t, cohort=c, control='last'\n)", Staggered("c", "t", control="last")),
    ],
)
def test_treatment_terms(text, expected):
    assert parse(f"y ~ {text}", {"base": "control"}).treatment == expected


def test_fixed_effects():
    spec = parse("y ~ effect(d) + I((x > 0) | (z > 0)) | a + `b c`^d + id[t, u] + id[[t]] + a", {})
    assert spec.fixed_effects == (
        FixedEffect(("a",)),
        FixedEffect(("b c", "d")),
        FixedEffect(("id",), True, ("t", "u")),
        FixedEffect(("id",), False, ("t",)),
    )


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        (None, "must be text"),
        ("y", "does not have the form"),
        ("~ effect(d)", "no outcome"),
        ("y + z ~ effect(d)", "takes several outcomes"),
        ("log10(y) ~ effect(d)", "not a natural log"),
        ("np.log2(y) ~ effect(d)", "not a natural log"),
        ("np.emath.log10(y) ~ effect(d)", "not a natural log"),
        ("math.log(y, 10) ~ effect(d)", "not a natural log"),
        ("log(y) ~ effect(d) + log(y)", "both the outcome and a control"),
        ("y ~ x", "exactly one treatment term and has 0"),
        ("y ~ x - effect(d)", "exactly one treatment term and has 0"),
        ("y ~ effect(d) + effect(e)", "exactly one treatment term and has 2"),
        ("y ~ efect(d)", "Did you mean 'effect'"),
        ("y ~ effect(d) * g", r"effect\(d, by=g\)"),
        ("y ~ I(2 * effect(d))", "cannot be part of"),
        ("y ~ effect(d) + x^2", r"I\(x\*\*2\)"),
        ("y ~ effect(d) + x**2", r"I\(x\*\*2\)"),
        ("y ~ effect(d) + I(x^2)", r"I\(x\*\*2\)"),
        ("y ~ effect(d) + log(x)^3", r"I\(log\(x\)\*\*3\)"),
        ("y ~ effect(d) +", "Cannot read"),
        ("y ~ effect(d", "brackets"),
        ("y ~ effect(d) | a | x ~ z", "instrument=z"),
        ("y ~ effect(d) | a:b", r"a\^b for their combinations"),
        ("y ~ effect(d) | a/b", r"a\^b for their combinations"),
        ("y ~ effect()", "wrong arguments"),
        ("y ~ effect(d, bye=g)", "Did you mean 'by'"),
        ("y ~ effect(d, by=g, by=h)", "option twice"),
        ("y ~ effect(d, by=g + h)", "Several columns go in a list"),
        ("y ~ effect(d, by=g > 1)", "Several columns go in a list"),
        ("y ~ effect([d, e])", "one column"),
        ("y ~ effect(d, by=d)", "both treatment and subgroup"),
        ("y ~ effect(d, main=False)", "goes with by="),
        ("y ~ effect(d, ref=control)", "text in quotes"),
        ("y ~ effect(d, ref=[0, 1])", "one value"),
        ("y ~ dummies()", "names no column"),
        ("y ~ dummies('')", "takes column names"),
        ("y ~ dummies(g*)", "text in quotes"),
        ("y ~ staggered(t, t)", "two different columns"),
        ("y ~ staggered(c, t, ref=0)", "before 0"),
        ("y ~ staggered(c, t, ref=-1.5)", "whole numbers"),
        ("y ~ staggered(c, t, bins=[-1e30, 0])", "whole numbers"),
        ("y ~ staggered(c, t, bins=[0, -2])", "does not increase"),
        ("y ~ staggered(c, t, bins=[-1, 2])", "straddle"),
        ("y ~ staggered(c, t, control='not yet')", "Did you mean 'notyet'"),
        ("y ~ staggered(c, t, control='notyet', ref=-2)", "Remove ref="),
    ],
)
def test_refusals(formula, message):
    with pytest.raises(AtePctError, match=message) as refusal:
        parse(formula, {})
    assert "\x1b" not in str(refusal.value)


@pytest.mark.parametrize(
    ("controls", "message"),
    [
        ("(a + b + c)**20", "more than 20,000 terms"),
        ("(a + b)^99999999999", "more than 20,000 terms"),
        ("((a + b + c)**5)**5", "more than 20,000 terms"),
        (" * ".join(f"x{k}" for k in range(30)), "more than 20,000 terms"),
        (":".join(f"(a{k} + b{k})" for k in range(30)), "more than 20,000 terms"),
        ("(" * 500 + "x" + ")" * 500, "may nest 100"),
        ("I(" + "not " * 2000 + "x)", "may nest 100"),
        ("I(" + "-" * 150 + "x)", "may nest 100"),
        ("x + " * 30_000 + "x", "100,000 characters"),
    ],
    ids=range(9),
)
def test_limits(controls, message):
    with pytest.raises(AtePctError, match=message):
        parse(f"y ~ effect(d) + {controls}", {})


def test_many_controls_and_all_their_pairs_are_within_the_limits():
    names = [f"x{k}" for k in range(1100)]
    assert len(parse(f"y ~ effect(d) + {' + '.join(names)}", {}).controls) == 1 + 1100
    assert len(parse(f"y ~ effect(d) + ({' + '.join(names[:30])})**2", {}).controls) == 1 + 30 + 435
