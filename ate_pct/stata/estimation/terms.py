"""Varlists with factor-variable and time-series operators ([U] 11.4.3 and 11.4.4)."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace

from ate_pct.stata.data import timeseries
from ate_pct.stata.data.dataset import Dataset
from ate_pct.stata.errors import invalid_syntax, unsupported
from ate_pct.stata.language.numlist import numlist
from ate_pct.stata.language.syntax import split, words

_FACTOR = re.compile(
    r"i?(?P<levels>\d+|\([\d\s/,()]+\))?"
    r"(?P<b>b(?:(?P<base>n|#?\d+)|\((?P<rule>first|last|freq|#?\d+)\))?)?"
)
_OPERATORS = "i. c. #. i(numlist). ib#. ib(first|last|freq|##). ibn. L.F.D.S."


@dataclass(frozen=True)
class Atom:
    """One variable of a term."""

    name: str
    operators: str = ""  # time-series operators
    kind: str = ""  # "i", "c", or nothing when the varlist does not say
    levels: tuple[int, ...] | None = None
    base: str = ""  # "n" for none, a level, "#" and a rank, "first", "last" or "freq"

    @property
    def is_factor(self) -> bool:
        return self.kind == "i"

    @property
    def label(self) -> str:
        return f"{self.operators}.{self.name}".lstrip(".")


Term = tuple[Atom, ...]


def term_label(term: Term) -> str:
    return "#".join(atom.label for atom in term)


def identity(term: Term) -> tuple[tuple[str, bool], ...]:
    """The same for terms on the same variables, whatever their order and levels."""
    return tuple(sorted((atom.label, atom.is_factor) for atom in term))


def parse_terms(text: str, data: Dataset, repeats: bool = False) -> list[Term]:
    """Each term once, with its factors before its continuous variables.

    With `repeats`, a plain variable stays as often as it is named, as in Stata's ``e(b)``.
    """
    distinct: dict[object, Term] = {}
    for term in _terms(text, data):
        ordered = tuple(sorted(term, key=lambda atom: not atom.is_factor))
        levels = frozenset((atom.label, atom.levels) for atom in term)
        again = repeats and len(term) == 1 and not term[0].is_factor
        key = len(distinct) if again else (identity(term), levels)
        earlier = distinct.setdefault(key, ordered)
        if any(atom.base for atom in term):
            bases = {atom.label: atom.base for atom in term}
            merged = tuple(replace(atom, base=atom.base or bases[atom.label]) for atom in earlier)
            distinct[key] = merged
    return list(distinct.values())


def _terms(text: str, data: Dataset) -> list[Term]:
    text = re.sub(r"\s*(#+|-)\s*", r"\1", text)
    parts = (dict.fromkeys(_word(word, data)) for word in words(text, brackets=True))
    return [term for part in parts for term in part]


def _word(word: str, data: Dataset) -> list[Term]:
    factorial = len(split(word, "##")) > 1
    pieces = split(word, "##" if factorial else r"(?<!b)#|#(?!\d+\.)")
    if len(pieces) == 1:
        return _piece(word, data)
    if factorial and any(len(split(piece, "#")) > 1 for piece in pieces):
        raise invalid_syntax(word, "parentheses where # and ## are mixed, as in a##(b#c)")
    terms, *others = (
        [tuple(replace(atom, kind=atom.kind or "i") for atom in term) for term in _piece(p, data)]
        for p in pieces
    )
    for other in others:
        products = [_product(left, right) for left in terms for right in other]
        terms = terms + other + products if factorial else products
    return terms


def _product(left: Term, right: Term) -> Term:
    """The interaction of two terms. A factor that both have appears once."""
    return left + tuple(atom for atom in right if not (atom.is_factor and atom in left))


def _piece(piece: str, data: Dataset) -> list[Term]:
    *operators, target = split(piece, r"\.+")
    if not target:
        raise invalid_syntax(piece, "a variable on each side of # and after each operator")
    if target.startswith("(") and target.endswith(")"):
        terms = _terms(target[1:-1], data)
    else:
        terms = [(Atom(name),) for name in data.varlist(target)]
    for operator in reversed(operators):
        terms = [new for term in terms for new in _operated(operator, term)]
    return terms


def _operated(operator: str, term: Term) -> list[Term]:
    if lags := re.fullmatch(r"([LFDSlfds])\((.+)\)", operator):
        orders = [int(order) for order in numlist(lags[2])]
        opposite = {"L": "F", "F": "L"}.get(lags[1].upper())
        if not orders or (min(orders) < 0 and not opposite):
            raise invalid_syntax(operator, "orders of 0 or more")
        shifts = (f"{lags[1]}{order}" if order >= 0 else f"{opposite}{-order}" for order in orders)
        return [new for shift in shifts for new in _operated(shift, term)]
    parts = re.fullmatch(rf"(.*?)({timeseries.OPERATORS})?", operator)
    assert parts
    prefix, shift = parts[1].lower(), parts[2] or ""
    changes: dict[str, object] = {}
    if prefix == "c":
        changes = {"kind": "c"}
    elif prefix or not shift:
        match = _FACTOR.fullmatch(prefix)
        if not prefix or not match or (match["b"] == "b" and not (match["levels"] or "").isdigit()):
            raise unsupported(f"The operator {operator}.", _OPERATORS.split())
        chosen = match["levels"] and re.sub(r"^\(|\)$", "", match["levels"])
        changes = {
            "kind": "i",
            "levels": tuple(sorted({int(level) for level in numlist(chosen)})) if chosen else None,
            "base": match["base"] or match["rule"] or (chosen if match["b"] else ""),
        }

    def changed(atom: Atom) -> Atom:
        atom = replace(atom, operators=timeseries.canonical(shift + atom.operators))
        return atom if atom.kind else replace(atom, **changes)  # type: ignore[arg-type]

    return [tuple(map(changed, term))]
