"""A slash or a minus that was meant as arithmetic, which a formula reads in another way."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence

from formulaic import Formula
from formulaic.errors import FormulaicError

from ate_pct.formula.text import masked, requote, split, take_arguments
from ate_pct.formula.treatment import TERMS


def check_arithmetic(formula: str, controls: Sequence[str]) -> str | None:
    """Nesting within a category names levels, and passes. So does a minus that removes terms."""
    written = re.sub(r"[\s`()]", "", formula)
    for name in controls:
        top, _, bottom = name.partition(":")
        if top in controls and bottom and re.sub(r"[\s()]", "", f"{top}/{bottom}") in written:
            return (
                f"{top}/{bottom} is not a ratio in a formula: it means {top} + {name}. Write "
                f"I({top}/{bottom}) for the ratio, or those two terms if you mean them."
            )
    right_side = split(split(formula, "~")[1], "|")[0]
    for before, removed in _subtractions(take_arguments(right_side, TERMS)[0]):
        if not _removes(removed, before):
            return (
                f"- {removed} is no subtraction in a formula: it removes a term, and no such term "
                f"comes before it. For a difference write I(... - {removed}); for a control, "
                f"+ {removed}."
            )
    return None


def _removes(removed: str, before: str) -> bool:
    try:
        return _terms(removed) <= _terms(before)
    except FormulaicError:  # arithmetic such as z * 2, which is no term
        return False


def _terms(text: str) -> set[object]:
    return {term for term in Formula(requote(text or "1")) if term.degree}


def _subtractions(text: str) -> Iterator[tuple[str, str]]:
    """What stands before and after each minus, except in Python code such as I(x - z)."""
    pieces = split(text, "+")
    for position, piece in enumerate(pieces):
        first, *removed = split(piece, "-")
        before = " + ".join(filter(None, [*pieces[:position], first]))
        for each in filter(None, removed):
            yield before, each
            before += f" - {each}"
    hidden, depth, start = masked(text), 0, 0
    for at, character in enumerate(hidden):
        if character in "([{":
            start, depth = (start if depth else at), depth + 1
        elif character in ")]}":
            depth -= 1
            is_call = re.search(r"[\w)\]]\s*$", hidden[:start])
            if not depth and character == ")" and not is_call:
                yield from _subtractions(text[start + 1 : at])
