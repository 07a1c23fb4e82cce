"""R's expressions, as Python."""

from __future__ import annotations

import re

import numpy as np

from ate_pct.formula.habits.advice import Advice
from ate_pct.formula.text import FUNCTIONS, loose_comparisons, masked, split

_CALL = re.compile(r"(?<![\w.])([A-Za-z][\w.]*)(?<!\.)\s*\(")
_FUNCTIONS = {
    "ifelse": "np.where",
    "if_else": "np.where",
    "cond": "np.where",
    "pmax": "np.maximum",
    "pmin": "np.minimum",
    "as.numeric": "I",
    "mean": "np.mean",
    "ihs": "arcsinh",
}
_WORDS = {"TRUE": "True", "FALSE": "False", "NULL": "None", "Inf": "inf", "^": "**", "!": "~"}
_WORD = re.compile(r"(?<![\w.])(?:TRUE|FALSE|NULL|Inf)(?![\w.])|\^|!(?!=)")
_IN = re.compile(r"(\w+)\s*%in%\s*(c\([^()]*\)|-?\d+:-?\d+)")
COMPARISON = re.compile(r"[<>]|[=!]=|%in%")


def as_call(text: str) -> tuple[str, list[str], dict[str, str]] | None:
    """The function, positional arguments and options, if all of `text` is one call."""
    start = _CALL.match(masked(text))
    if start is None or not is_bracketed(text[start.end() - 1 :]):
        return None
    positional, options = [], {}
    for argument in filter(None, split(text[start.end() : -1], ",")):
        if option := re.fullmatch(r"([\w.]+)\s*=(?!=)\s*(.+)", argument):
            options[option[1]] = option[2]
        else:
            positional.append(argument)
    return start[1], positional, options


def is_bracketed(text: str) -> bool:
    """Whether one pair of round brackets holds all of `text`."""
    depth = 0
    for position, character in enumerate(masked(text)):
        depth += (character == "(") - (character == ")")
        if not depth:
            return position == len(text) - 1 and text.startswith("(")
    return False


def is_foreign(function: str, advice: Advice) -> bool:
    """A loop's `i` is in scope, but is no function of the caller's."""
    return not callable(advice.context.get(function))


def python(text: str, advice: Advice) -> str:
    def function(name: str) -> str:
        if name in FUNCTIONS or not is_foreign(name, advice):
            return name
        is_numpy = name != "abs" and isinstance(vars(np).get(name), np.ufunc)
        return f"np.{name}" if is_numpy else _FUNCTIONS.get(name, name)

    hidden = masked(text)
    edits = [(match.span(1), function(match[1])) for match in _CALL.finditer(hidden)]
    edits += [(match.span(), _WORDS[match[0]]) for match in _WORD.finditer(hidden)]
    edits += [
        (match.span(), f"np.isin({match[1]}, [{', '.join(vector(text[slice(*match.span(2))]))}])")
        for match in _IN.finditer(hidden)
    ]
    result = text
    for (start, stop), replacement in sorted(edits, reverse=True):
        if replacement != text[start:stop]:
            result = result[:start] + replacement + result[stop:]
    if result != text:
        advice.foreign.append(text)
    while span := next(loose_comparisons(result), None):
        advice.say("& and | bind more tightly than in R, so put each comparison in brackets.")
        result = f"{result[: span[0]]}({result[slice(*span)]}){result[span[1] :]}"
    return result


def vector(text: str) -> list[str]:
    """The items of c(a, b), of [a, b], of -3:-1 or of a single value."""
    text = re.sub(r"^\[(.*)\]$", r"c(\1)", text)
    if (call := as_call(text)) and call[0] == "c":
        return [item for argument in call[1] for item in vector(argument)]
    if span := re.fullmatch(r"(-?\d{1,3})\s*:\s*(-?\d{1,3})", text):
        low, high = sorted(map(int, span.groups()))
        return list(map(str, range(low, high + 1)))
    return [text]


def listed(items: list[str]) -> str:
    return items[0] if len(items) == 1 else f"[{', '.join(items)}]"
