"""Fixed hints for formulas in the spelling of Stata, R, fixest or linearmodels.

A formula is never rewritten for the user, since a guess could be another model.
"""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

from ate_pct.errors import AtePctError
from ate_pct.formula.text import masked

_STATA_TERMS = (
    "Write C(g) for categories, a:b for an interaction and I(x**2) for a square; after the |, "
    "write g and a^b."
)
_LAGS = "A formula takes no lags or differences. Store one as a column, taken within each unit."
_CATEGORIES = "Write C(g) for categories, or absorb g after the |."
_FUNCTIONS = {
    "sunab": "For fixest's sunab(cohort, time), write staggered(cohort, time).",
    "i": "For fixest's i(), write C(g) in a control, effect(d, by=g) for effects by subgroup, and "
    "staggered(cohort, time) for an event study.",
    **dict.fromkeys(["factor", "as_factor", "relevel"], _CATEGORIES),
    **dict.fromkeys(["ifelse", "if_else", "cond"], "Write np.where(condition, a, b)."),
    **dict.fromkeys(["l", "f", "d", "L", "F", "D", "lag", "lead", "diff"], _LAGS),
    **dict.fromkeys(
        ["sw", "sw0", "csw", "csw0", "mvsw"], "Fit one set of controls at a time, in a loop."
    ),
    "c": "For R's c(a, b), write the list [a, b].",
    "offset": 'With family="poisson", pass its column as offset=. Otherwise divide the outcome by '
    "the exposure, as in log(y / pop).",
}
_COMMAND = re.compile(r"(?:reg|regress|areg|xtreg|reghdfe|ivreghdfe|ppmlhdfe|csdid|jwdid)\s+\w")
_FACTOR_VARIABLE = re.compile(r"(?:i|ibn|i?b\d+|ib\(\w+\)|\d+)\.(?![eE][-+]?\d)(?:[^\W\d]|\()")


def refuse_foreign_words(text: str, context: Mapping[str, Any]) -> None:
    """These would be taken for the names of columns, or fail with no useful message."""
    hidden = masked(text)
    if _COMMAND.match(hidden):
        raise AtePctError(
            "This is a Stata command. A formula has the form 'outcome ~ treatment term + controls "
            "| fixed effects', as in log(y) ~ effect(d) + x | id + year. To run Stata's own "
            "commands, see ate-pct do."
        )
    for match in re.finditer(r"[\w.#]+", hidden):
        word = match[0]
        if "#" in word or _FACTOR_VARIABLE.match(hidden, match.start()):
            raise AtePctError(
                f"{word} is Stata's spelling. {_STATA_TERMS} If it is a column's name, put it in "
                "backticks."
            )
        if word in ("TRUE", "FALSE") and word not in context:
            raise AtePctError(f"{word} is R's spelling. Write {word.title()}.")
    for match in re.finditer(r"(?<![\w.])(?:as\.)?(\w+)\s*\(", hidden):
        name = match[1]
        # formulaic has a lag() of its own, which would run across units.
        if name in _FUNCTIONS and (name == "lag" or not callable(context.get(name))):
            raise AtePctError(f"A formula takes no {name}(). {_FUNCTIONS[name]}")


def hint_for_absent(name: str) -> str:
    """A sentence for a column that the data lack, if its name is another program's term."""
    if re.match(r"[LFDSlfds]\d*\.|[LFD]{2,3}\.", name):
        return f" {_LAGS}"
    if name.startswith("c."):
        return " Leave out Stata's c. before a number."
    if name in ("EntityEffects", "TimeEffects"):
        return " Name the unit and the period after a bar, as in y ~ effect(d) | id + year."
    return ""
