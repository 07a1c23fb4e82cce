"""Controls and fixed effects as Stata, R and fixest write them."""

from __future__ import annotations

import re
from collections import Counter
from dataclasses import dataclass, replace

from ate_pct.errors import AtePctError
from ate_pct.formula.habits.advice import Advice
from ate_pct.formula.habits.expressions import (
    COMPARISON,
    as_call,
    is_bracketed,
    is_foreign,
    listed,
    python,
    vector,
)
from ate_pct.formula.text import outermost, split
from ate_pct.formula.treatment import TERMS

NAME = re.compile(r"`[^`]+`|[^\W\d][\w.]*")
STATA_PREFIX = re.compile(
    r"(?:(?P<category>i|i?bn|i?b\(?(?P<base>\d+)\)?|i?b\([a-z]+\))|(?P<number>c)|i?(?P<level>\d+)"
    r"|(?P<shift>[LFDSlfds]\d*|[LFD]{2,3}))\.(?P<rest>[^\W\d].*|\(.*\))"
)
_OPERATOR = re.compile(r"##?|(?<!\*)\*(?!\*)|[:/]|%in%")
_GAP = re.compile(r"(?<=[\w)\]}])\s+(?=[\w{])")
_CATEGORIES = ("factor", "as.factor", "as_factor", "as.character", "ordered", "relevel", "i")
_SHIFTS = ("l", "f", "d", "L", "F", "D", "lag", "lead", "diff")


@dataclass(frozen=True)
class Operand:
    text: str
    category: bool | None = None  # None where the spelling does not say
    ref: str | None = None
    level: str | None = None  # as in Stata's 2.race

    @property
    def control(self) -> str:
        if self.level is not None:
            return f"I({self.text} == {self.level})"
        if self.category and is_bracketed(self.text):
            return f"({' + '.join(f'C({name})' for name in self.members)})"
        return f"C({self.text})" if self.category else self.text

    @property
    def members(self) -> list[str]:
        return split(self.text[1:-1], "+") if is_bracketed(self.text) else [self.text]


@dataclass(frozen=True)
class Product:
    operands: tuple[Operand, ...]
    operators: tuple[str, ...] = ()
    fixest: bool = False  # written with i()
    kept: str = ""  # the condition on its levels, if i() leaves some out

    @property
    def names(self) -> list[str]:
        return [operand.text for operand in self.operands]

    @property
    def control(self) -> str:
        counts = Counter(operand.control for operand in self.operands if not operand.category)
        if not self.kept and max(counts.values(), default=0) > 1 and len(set(self.operators)) == 1:
            return self._with_powers(counts)
        pieces = zip(("", *self.operators), self.operands, strict=True)
        product = "".join(operator + operand.control for operator, operand in pieces)
        return product + f":I(1 * {self.kept})" * bool(self.kept)

    def _with_powers(self, counts: Counter[str]) -> str:
        factors = []
        for text in dict.fromkeys(operand.control for operand in self.operands):
            powers = [text, *(f"I({text}**{k})" for k in range(2, counts[text] + 1))]
            factors.append(" + ".join(powers) if self.operators[0] == "*" else powers[-1])
        if len(factors) == 1:
            return factors[0]
        return self.operators[0].join(f"({f})" if len(split(f, "+")) > 1 else f for f in factors)


def summands(text: str, advice: Advice) -> tuple[list[str], str]:
    """The terms, which Stata parts with spaces, and what is subtracted from them."""
    removed = ""
    if minus := re.search(r"-[^+]*", outermost(text)):
        text, removed = text[: minus.start()] + text[minus.end() :], text[slice(*minus.span())]
    for gap in reversed(list(_GAP.finditer(outermost(text)))):
        advice.say("Terms are joined by +.")
        text = f"{text[: gap.start()]}+{text[gap.end() :]}"
    return [
        term for term in split(text, "+") if term or not removed
    ], removed and f" {removed.strip()}"


def read_product(text: str, advice: Advice) -> Product:
    call = as_call(text)
    if call and call[0] == "i" and call[1] and is_foreign("i", advice):
        return _fixest_product(text, call[1], call[2], advice)
    cuts = list(_OPERATOR.finditer(outermost(text)))
    starts, stops = [0, *(cut.end() for cut in cuts)], [*(cut.start() for cut in cuts), len(text)]
    stata = any("#" in cut[0] for cut in cuts)
    within = replace(advice, foreign=[]) if stata else advice
    operands = [
        read_operand(text[a:b].strip(), within, stata) for a, b in zip(starts, stops, strict=True)
    ]
    if stata:
        advice.foreign.append(text)
    elif len(set(operands)) < len(operands):
        advice.say(f"{text} is not a power in a formula.")
    operators = tuple({"#": ":", "%in%": ":", "##": "*"}.get(cut[0], cut[0]) for cut in cuts)
    return Product(tuple(operands), operators)


def _fixest_product(
    text: str, arguments: list[str], options: dict[str, str], advice: Advice
) -> Product:
    given = dict(zip(("factor_var", "var", "ref", "keep"), arguments, strict=False)) | options
    if unknown := given.keys() - {"factor_var", "var", "ref", "keep", "drop"}:
        raise AtePctError(
            f"{min(unknown)}= in {text} has no spelling here. Recode the column first; or, in an "
            "event study, use staggered(cohort, time, bins=[...])."
        )
    advice.foreign.append(text)
    first, *others = (read_operand(given[k], advice) for k in ("factor_var", "var") if k in given)
    levels = (level for key in ("ref", "drop") if key in given for level in vector(given[key]))
    omitted = [python(level, replace(advice, foreign=[])) for level in levels]
    # One omitted level of a lone factor is only its base.
    needed = len(omitted) > 1 or (omitted and (others or "keep" in given))
    kept = [f"({first.text} != {level})" for level in omitted] * bool(needed)
    if "keep" in given:
        kept.append(f"np.isin({first.text}, [{', '.join(vector(given['keep']))}])")
    condition = f"({' & '.join(kept)})" if len(kept) > 1 else "".join(kept)
    operands = (replace(first, category=True, ref=listed(omitted) if omitted else None), *others)
    return Product(operands, (":",) * len(others), True, condition)


def read_operand(text: str, advice: Advice, stata: bool = False) -> Operand:
    """Around Stata's #, a name with no prefix is a category."""
    if (prefix := STATA_PREFIX.fullmatch(text)) and (stata or not _is_column(text, advice)):
        advice.foreign.append(text)
        if prefix["shift"]:
            return Operand(_shifted(text, advice), False)
        inner = read_operand(prefix["rest"], advice).text
        return Operand(inner, not prefix["number"], prefix["base"], prefix["level"])
    if is_bracketed(text) and COMPARISON.search(outermost(text[1:-1])):
        advice.foreign.append(text)
        return Operand(f"I{python(text, replace(advice, foreign=[]))}")
    if is_bracketed(text):
        terms, removed = summands(text[1:-1], advice)
        inner = " + ".join(read_product(term, advice).control for term in terms)
        return Operand(f"({inner}{removed})", stata or None)
    if power := re.fullmatch(r"(.+?)\s*(?:\^|\*\*)\s*([\d.]+)", outermost(text)):
        base = text[: power.end(1)]
        if is_bracketed(base) and len(split(base[1:-1], "+")) > 1:
            return Operand(f"{read_operand(base, advice).text}^{power[2]}")
        advice.say(f"{text} is not a power in a formula.")
        return Operand(f"I({python(base, advice)}**{power[2]})")
    if (call := as_call(text)) and call[0] in (*TERMS, "sunab"):
        return Operand(text)
    crossed = call[1] if call and call[0] == "interaction" else split(text, "^")
    if len(crossed) > 1 and all(map(NAME.fullmatch, crossed)):
        advice.foreign.append(text)
        return Operand(":".join(f"C({name})" for name in crossed))
    if call and call[1] and is_foreign(call[0], advice):
        function, arguments, options = call
        if function == "C" and len(arguments) == 1 and not options:
            return Operand(arguments[0], True)
        if function in _CATEGORIES and (len(arguments) == 1 or function == "relevel"):
            ref = options.get("ref", arguments[1] if len(arguments) > 1 else None)
            inner = read_operand(arguments[0], replace(advice, foreign=[])).text
            advice.foreign.append(text)
            return Operand(inner, True, ref)
        if function in _SHIFTS:
            advice.foreign.append(text)
            return Operand(_shifted(text, advice))
    return Operand(python(text, advice), (stata and bool(text)) or None)


def _is_column(text: str, advice: Advice) -> bool:
    if as_call(text):  # a method of the caller's module or column
        return True
    return bool(NAME.fullmatch(text)) and advice.columns.has(text)


def _shifted(text: str, advice: Advice) -> str:
    advice.say("A formula takes no lags or differences: take them within units, minding gaps.")
    return stored(text, advice)


def stored(text: str, advice: Advice, prefix: str = "") -> str:
    name = prefix + re.sub(r"\W+", "_", text).strip("_")
    advice.say(f"Store {text} as the column {name}.")
    return name


def fixed_effects(text: str, advice: Advice) -> list[str]:
    terms, removed = summands(text, advice)
    effects = [effect for term in terms for effect in _fixed_effect(term, advice)]
    return [*effects[:-1], effects[-1] + removed] if effects else []


def _fixed_effect(text: str, advice: Advice) -> list[str]:
    if text in ("0", "1"):  # felm's way to say none
        advice.foreign.append(f"| {text}")
        return []
    call = as_call(text)
    if call and call[0] in ("fe", "interaction") and not call[2]:
        advice.foreign.append(text)
        return ["^".join(call[1])]
    if "[" in text or "/" in text:
        return [text]
    product = read_product(text.replace("^", ":"), replace(advice, foreign=[]))
    groups = [operand.text for operand in product.operands if operand.category is not False]
    slopes = [name for each in product.operands if each.category is False for name in each.members]
    effect = "^".join(groups)
    if slopes:
        effect += (
            f"[{', '.join(slopes)}]" if "*" in product.operators else f"[[{', '.join(slopes)}]]"
        )
    elif len(groups) == 2 and product.operands[1].category is None and "^" not in text:
        advice.say(f"For a slope on {groups[1]} instead, write {groups[0]}[{groups[1]}].")
    if effect.replace(" ", "") != text.replace(" ", ""):
        advice.foreign.append(f"{text} after the |")
    return [effect]
