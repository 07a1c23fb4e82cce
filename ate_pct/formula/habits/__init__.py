"""Formulas as Stata, R and fixest write them, put into our spelling for a refusal to offer.

Nothing here is ever fitted: a respelling may guess, and the user decides.
"""

from __future__ import annotations

from ate_pct.errors import AtePctError
from ate_pct.formula.habits.advice import Advice
from ate_pct.formula.habits.shape import read_shape
from ate_pct.formula.habits.terms import fixed_effects, read_operand, read_product, summands
from ate_pct.formula.habits.treatments import with_treatment
from ate_pct.formula.text import split

_LINEARMODELS = ("EntityEffects", "TimeEffects", "FixedEffects")


def respell(text: str, advice: Advice) -> str | None:
    """`advice` gathers what was changed, and why."""
    if (shape := read_shape(text, advice)) is None:
        return None
    left, right, groupings = shape
    outcome = read_operand(left, advice).text
    terms, removed = summands(right, advice)
    if found := [t for t in terms if t in _LINEARMODELS and not advice.columns.has(t)]:
        raise AtePctError(
            f"{found[0]} is linearmodels' spelling. Name the unit and the period after a bar, as "
            "in y ~ effect(d) + x | id + year; they may be levels of the index."
        )
    products = [read_product(term, advice) for term in terms]
    absorbed = [effect for each in groupings for effect in fixed_effects(each, advice)]
    terms = split(" + ".join(with_treatment(products, absorbed, advice)), "+")
    controls = " + ".join(dict.fromkeys(terms)) + removed
    return f"{outcome} ~ {controls}" + (f" | {' + '.join(absorbed)}" if absorbed else "")
