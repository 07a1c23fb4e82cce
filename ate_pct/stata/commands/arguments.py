"""How a program reads its arguments: ``syntax``, ``gettoken``, ``marksample`` and ``markout``."""

from __future__ import annotations

import re

import numpy as np

from ate_pct.stata.commands.macros import temporary_name
from ate_pct.stata.commands.settings import confidence_level
from ate_pct.stata.commands.table import command
from ate_pct.stata.data.formats import macro_text
from ate_pct.stata.data.timeseries import operated
from ate_pct.stata.data.values import is_missing, is_text, read_number
from ate_pct.stata.errors import StataError, invalid_syntax, type_mismatch, unsupported
from ate_pct.stata.estimation.terms import parse_terms
from ate_pct.stata.expressions.evaluate import selected_rows, weighted_rows
from ate_pct.stata.language.numlist import numlist
from ate_pct.stata.language.syntax import (
    Line,
    abbreviates,
    choose,
    first_word,
    masked,
    option_words,
    parse_line,
    split,
    subcommand,
    tokens,
    unquoted,
    words,
)
from ate_pct.stata.state import State

_LISTS = "varlist varname newvarlist newvarname namelist name anything"
_KINDS = f"{_LISTS} STRing INTeger real numlist passthru cilevel"
_ELEMENT = re.compile(r"[\[\],*]|(=?/?\w+/?)(?:\s*\(((?:[^()]|\([^()]*\))*)\))?|\S")


def _items(state: State, kind: str, rules: str, text: str) -> str:
    """A list of variables, names or numbers, expanded and checked."""
    data, items = state.data, words(text, brackets=True)
    if kind in ("varlist", "varname"):
        operators = {"fv", "ts"} & set(rules.split())
        items = [
            name
            for word in words(re.sub(r"\s*-\s*", "-", text), brackets=True)
            for name in ([word] if operators and re.search("[.#]", word) else data.varlist(word))
        ]
        for name in set(items) & set(data.variables):
            if re.search(r"\bnum" if is_text(data[name]) else r"\bstr", rules):
                raise type_mismatch(f"{name} is not of the type that the program takes")
    elif kind == "numlist":
        values = sorted(numlist(text)) if "sort" in rules else numlist(text)
        items = list(map(macro_text, values))
    for name in items if kind.startswith("new") else []:
        data.check_new(name)
    limits = {"min": 1, "max": 1 if kind.endswith("name") else len(items)}
    limits |= {key: int(n) for key, n in re.findall(r"(min|max)\s*=\s*(\d+)", rules)}
    if not limits["min"] <= len(items) <= limits["max"]:
        many = len(items) > limits["max"]
        raise StataError(102 + many, f"too {'many' if many else 'few'} items in {text!r}.")
    return " ".join(items)


def _option_value(state: State, name: str, descriptor: str, given: str | None) -> str:
    kind, rules = subcommand(descriptor, "syntax", _KINDS)
    if kind == "cilevel":
        return macro_text(state.level if given is None else confidence_level(given))
    if given is None:
        return rules.strip() if kind in ("integer", "real") else ""
    if kind in ("integer", "real"):
        value = read_number(given)
        if value is None or (kind == "integer" and value % 1):
            raise StataError(198, f"option {name}() takes one {kind} number, not {given!r}.")
        return macro_text(value)
    if kind == "string":
        return given if "asis" in rules or len(words(given)) > 1 else unquoted(given)
    return f"{name}({given})" if kind == "passthru" else _items(state, kind, rules, given)


def _options(state: State, specs: list[tuple[str, str | None, bool]], text: str) -> dict[str, str]:
    found = option_words(masked(text))
    given = [(m[1], None if m[2] is None else text[slice(*m.span(2))].strip(), m) for m in found]
    macros = {}
    for spec, descriptor, optional in specs:
        name, negative = spec.lower(), spec.startswith("no") and descriptor is None
        spec = "NO" + spec[2:] if negative and spec != name else spec
        uses = [
            u for u in given if abbreviates(u[0], spec) and (u[1] is None) == (descriptor is None)
        ]
        given = [use for use in given if use not in uses[:1]]
        if not uses and not optional and spec != "*":
            raise StataError(198, f"option {name}{'()' if descriptor else ''} required.")
        if descriptor is not None:
            macros[name] = _option_value(state, name, descriptor, uses[0][1] if uses else None)
        elif spec != "*":
            macros[name[2:] if negative else name] = name if uses else ""
    rest = " ".join(text[slice(*match.span())] for *_, match in given)
    if any(spec == "*" for spec, *_ in specs):
        macros["options"] = rest
    elif rest:
        raise StataError(198, f"option {rest} not allowed.")
    return macros


@command("syntax", raw=True)
def syntax(state: State, text: str) -> None:
    macros, depth = state.frame.locals, 0
    parts: list[list[tuple[str, str | None, bool]]] = [[]]
    for match in _ELEMENT.finditer(re.sub(r"=\s+", "=", text)):
        depth += (match[0] == "[") - (match[0] == "]")
        if match[0] == ",":
            parts.append([])
        elif match[0] not in "[]":
            parts[-1].append((match[1] or match[0], match[2], depth > 0))
    halves = split(macros.get("0", ""), ",")
    line = parse_line(" ".join(halves[::2]), "if in using weight", "")
    new = _options(state, parts[1] if len(parts) > 1 else [], " ".join(halves[1::2]))
    given = {"if": line.condition, "in": line.span, "using": line.using, "list": line.main}
    given[line.weight_kind] = line.weight
    if any(spec.startswith("=") for spec, *_ in parts[0]):
        given["list"], _, given["exp"] = (part.strip() for part in line.main.partition("="))
    for spec, rules, optional in parts[0]:
        word, rules = spec.strip("=/"), rules or ""
        if weight := choose(word.removesuffix("s"), ["AWeight", "FWeight", "PWeight", "IWeight"]):
            if not new.get("weight"):
                value = given.pop(weight, "") or given.pop("weight", "")
                if value:
                    new |= {"weight": weight, "exp": value if "/" in spec else f"= {value}"}
                else:
                    new |= {"weight": "", "exp": ""}
            continue
        if word not in [*_LISTS.split(), "if", "in", "using", "exp"] or re.search(
            "every|equalok|gen", rules
        ):
            raise unsupported(
                f"`{spec}({rules})` in syntax",
                [*_LISTS.split(), "if", "in", "using", "=exp", "weights"],
            )
        value = given.pop("list" if word in _LISTS.split() else word, "")
        if not value and not optional:
            raise StataError(100, f"{word} required.")
        if word not in _LISTS.split():
            lead = "" if "/" in spec or not value else "= " if word == "exp" else f"{word} "
            new[word] = unquoted(value) if spec == "using/" else lead + value
            continue
        if not value and word == "varlist" and "none" not in rules:
            value = " ".join(state.data.variables)
        named = re.search(r"(?:name|local)\s*=(\w+)", rules)
        target = "varlist" if "var" in word else "namelist" if "name" in word else word
        new[named[1] if named else target] = value and (
            value if word == "anything" else _items(state, word, rules, value)
        )
    if extra := [value for value in given.values() if value]:
        raise StataError(101, f"{extra[0]!r} is not allowed here.")
    macros.update(new)


@command("gettoken", options="Parse() Quotes bind")
def gettoken(state: State, line: Line) -> None:
    match = re.fullmatch(r"(\w+)(?:\s+(\w+))?\s*:\s*(\w+)", line.main)
    if not match:
        raise invalid_syntax(line.main, "gettoken first [rest] : local")
    macros = state.frame.locals
    text = macros.get(match[3], "").lstrip()
    end = next((token.end() for token in tokens(text, line.options)), 0)
    macros[match[1]] = text[:end] if "quotes" in line.options else unquoted(text[:end])
    if match[2]:
        macros[match[2]] = text[end:]


@command("markout", options="Strok")
def markout(state: State, line: Line) -> None:
    data, (marker, rest) = state.data, first_word(line.main)
    kept = data.numeric(data.varname(marker))
    for word in words(rest, brackets=True):
        columns = (
            [
                operated(data, atom.operators, atom.name)
                for term in parse_terms(word, data)
                for atom in term
            ]
            if re.search("[.#]", word)
            else [data[name] for name in data.varlist(word)]
        )
        for values in columns:
            if is_text(values) and "strok" not in line.options:
                kept = np.zeros_like(kept)
            else:
                kept = kept * ~is_missing(values)
    data.update(data.varname(marker), values=kept)


@command("marksample", options="NOVARlist Strok")
def marksample(state: State, line: Line) -> None:
    macros, marked = state.frame.locals, np.zeros(state.data.rows)
    weight = macros.get("exp", "").lstrip("= ") if macros.get("weight") else ""
    condition, span = (re.sub(rf"^{key}\b\s*", "", macros.get(key, "")) for key in ("if", "in"))
    clauses = Line("", condition, span, weight=weight)
    marked[weighted_rows(clauses, state, selected_rows(clauses, state))[0]] = 1
    macros[line.main] = name = temporary_name(state)
    state.data.add(name, marked, "byte")
    if "novarlist" not in line.options:
        markout(state, Line(f"{name} {macros.get('varlist', '')}", options=line.options))
