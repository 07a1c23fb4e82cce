"""``outcome ~ treatment term + controls | fixed effects``"""

from __future__ import annotations

import ast
import builtins
import re
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

from formulaic import Formula
from formulaic.formula import SimpleFormula
from formulaic.parser.algos import tokenize
from formulaic.parser.types import Factor, Token

from ate_pct.errors import AtePctError, did_you_mean
from ate_pct.formula.foreign import refuse_foreign_words
from ate_pct.formula.limits import check_expansion, too_deep
from ate_pct.formula.outcome import called, outcome_to_fit
from ate_pct.formula.spec import FixedEffect, Specification
from ate_pct.formula.text import (
    FUNCTIONS,
    check_size,
    loose_comparisons,
    masked,
    names_in,
    outermost,
    parse_python,
    requote,
    split,
    take_arguments,
)
from ate_pct.formula.treatment import TERMS, parse_treatment

_SHAPE = "outcome ~ treatment term + controls | fixed effects"
_NAME = r"`[^`]+`|[^\s`\[\](){}^:*#+\-/|,]+"
_NAMES = rf"\s*(?:{_NAME})\s*(?:,\s*(?:{_NAME})\s*)*"
_DOTTED = re.compile(r"(?<![\w.])([^\W\d]\w*)\.(\w+)[\w.]*(?![\w.]|\s*\()")
_COLUMN_ATTRIBUTES = ("dt", "str", "cat", "values", "array")
_FIXED_EFFECT = re.compile(
    rf"(?P<columns>(?:{_NAME})(?:\s*\^\s*(?:{_NAME}))*)\s*"
    rf"(?:\[\[(?P<only>{_NAMES})\]\]|\[(?P<both>{_NAMES})\])?"
)


def parse_each(text: str, context: Mapping[str, Any]) -> dict[str, Specification]:
    """A specification for each outcome of ``log(a) + log(b) ~ ...``, by the outcome's text."""
    sides = split(text := _one_line(text), "~")
    if len(sides) != 2 or len(outcomes := split(sides[0], "+")) == 1:
        return {sides[0]: parse(text, context)}
    if "" in outcomes:
        raise AtePctError(f"{sides[0]!r} has a + too many. Put one between each two outcomes.")
    specs, seen = {}, set()
    for outcome in outcomes:
        specs[outcome] = spec = parse(f"{outcome} ~ {sides[1]}", context)
        if (same := (spec.outcome.expression, spec.outcome.logged)) in seen:
            raise AtePctError(f"The formula has the outcome {outcome} twice. Remove one.")
        seen.add(same)
    return specs


def parse(text: str, context: Mapping[str, Any]) -> Specification:
    """`context` holds the caller's functions and constants."""
    text = _one_line(text)
    split(text, "~")  # refuses unpaired brackets, which would confuse the checks below
    refuse_foreign_words(text, context)
    _refuse_varlists(text)
    return _specification(_with_backticks(text, context), context)


def _one_line(text: str) -> str:
    if not isinstance(text, str):
        raise AtePctError(f"The formula must be text of the form '{_SHAPE}', and comes first.")
    check_size(text)
    return " ".join(line.strip() for line in text.split("\n") if line.strip())


def _refuse_varlists(text: str) -> None:
    """formulaic would read x1-x5 as x1 alone."""
    outside = outermost(text)
    wildcard = "" if "~" in outside else r"|\w+\*(?!\S*\w)"
    for match in re.finditer(rf"(?<=[\s~+])(?:\w+-([^\W\d]\w*)|\$\w+{wildcard})", outside):
        if not match[1] or len(re.findall(rf"\b{match[1]}\b", text)) == 1:
            raise AtePctError(
                f"A formula takes no Stata varlist such as {match[0]}. Name each column, with + "
                "between them. A difference goes inside I(), and an odd name in backticks."
            )


def _with_backticks(text: str, context: Mapping[str, Any]) -> str:
    """Quote a name of R's, such as first.treat, where Python would read an attribute.

    It stays an attribute if the caller's object has it, as in np.pi, or if it is pandas' way into
    a column, as in day.dt.year.
    """
    outside, objects = outermost(text), {**context, **FUNCTIONS}
    for name in reversed(list(_DOTTED.finditer(masked(text)))):
        head, attribute = name.groups()
        is_python = name[0] != outside[slice(*name.span())] or "~" in outside[name.end() :]
        is_attribute = attribute in _COLUMN_ATTRIBUTES or (
            head in objects and hasattr(objects[head], attribute)
        )
        if is_python and not is_attribute:
            text = f"{text[: name.start()]}`{name[0]}`{text[name.end() :]}"
    return text


def _specification(text: str, context: Mapping[str, Any]) -> Specification:
    sides = split(text, "~")
    if len(sides) != 2 or len(parts := split(sides[1], "|")) > 2:
        message = f"{text!r} does not have the form '{_SHAPE}'."
        if len(sides) > 1:
            message += (
                " An instrument goes inside the term, as in effect(d, instrument=z), and clusters "
                "go in cluster=."
            )
        raise AtePctError(message)
    _refuse_loose_comparisons(text)
    outcome = outcome_to_fit(sides[0])
    outcome_tree = parse_python(outcome.expression)
    context = {name: value for name, value in context.items() if name not in FUNCTIONS}

    # formulaic never sees the treatment term's arguments: it trips over brackets in their labels.
    rest, written = take_arguments(parts[0], TERMS)
    treatments, controls, trees, alone = 0, [], [], []
    for term in _terms(requote(rest), parts[0]):
        python = [f.expr for f in term.factors if f.eval_method is Factor.EvalMethod.PYTHON]
        parsed = list(map(parse_python, python))
        found = [node for tree in parsed for node in ast.walk(tree) if _is_treatment(node)]
        if found and (len(term.factors) > 1 or found != parsed):
            raise AtePctError(
                f"{written[0]} cannot be part of an interaction or an expression. For effects "
                "by subgroup, write effect(d, by=g)."
            )
        treatments += len(found)
        if not found:
            controls.append(term)
            trees += parsed
            alone += [f.expr for f in term.factors if f.eval_method is Factor.EvalMethod.LOOKUP]
    for tree in (outcome_tree, *trees):
        if any(isinstance(node, ast.BitXor) for node in ast.walk(tree)):
            raise AtePctError(f"^ is not a power in {ast.unparse(tree)}. Write I(x**2).")
        for node in ast.walk(tree):
            # numpy would write the logs into the second argument.
            if called(node) in ("log", "ln") and _has_base(node):
                raise AtePctError(
                    f"{ast.unparse(node)} must have one argument. Leave out the base, which only "
                    "rescales a control."
                )
    if ast.dump(parse_python(sides[0].strip("{}"))) in map(ast.dump, trees):
        raise AtePctError(f"{outcome.text} is both the outcome and a control. Remove the control.")

    control_names, functions = names_in(trees, alone)
    outcome_names, outcome_functions = (
        names_in([], [outcome_tree.id])
        if isinstance(outcome_tree, ast.Name)
        else names_in([outcome_tree])
    )
    functions |= outcome_functions
    _check_functions(functions, context)
    if (count := treatments and len(written)) != 1:
        raise AtePctError(
            f"The formula needs exactly one treatment term and has {count}. Use effect(d, "
            "by=g) for a 0/1 column d, effect(arm, ref=0) for several arms, dummies(d1, d2) or "
            "staggered(cohort, time)."
        )
    call = parse_python(written[0])
    assert isinstance(call, ast.Call)
    used = functions | {*control_names.values, *outcome_names.values}
    return Specification(
        text=text,
        outcome=outcome,
        outcome_names=outcome_names,
        treatment=parse_treatment(call, context),
        controls=SimpleFormula(controls),
        control_names=control_names,
        constant=any(term.degree == 0 for term in controls),
        fixed_effects=parse_groupings(parts[1]) if len(parts) > 1 else (),
        context={name: context[name] for name in used if name in context},
    )


def _is_treatment(node: ast.AST) -> bool:
    return isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and node.func.id in TERMS


def _refuse_loose_comparisons(text: str) -> None:
    for start, stop in loose_comparisons(text):
        # a & b == 1 is the same however it is read.
        if not re.match(r"\w+\s*(==\s*(1|True)|(>|!=)\s*0)\s*[,)}]", masked(text)[start:]):
            raise AtePctError(
                f"& and | bind more tightly than {text[start:stop]}, unlike in Stata and R. Put "
                "each comparison in brackets, as in I((x > 0) & (z == 1))."
            )


def _check_functions(names: set[str], context: Mapping[str, Any]) -> None:
    known = {**vars(builtins), **context, **FUNCTIONS}
    for name in sorted(name for name in names if not callable(known.get(name))):
        # A near miss of log, I or bs would be another model, so only a wrong case suggests log.
        suggested = [*TERMS, "poly", "center", "scale"]
        hint = did_you_mean(name, ["log"] if name.lower() == "log" else suggested)
        raise AtePctError(
            f"The formula calls {name}(), which is not known.{hint} Correct the name, define the "
            "function, or store its values as a column."
        )


def _has_base(call: Any) -> bool:
    return len(call.args) > 1 or any(each.arg == "base" for each in call.keywords)


@lru_cache(maxsize=256)  # A simulation or a bootstrap repeats its formula.
def _terms(text: str, written: str) -> SimpleFormula:
    try:
        _refuse_powers(list(tokenize(text)))
        check_expansion(text)
        terms = Formula(text)
    except AtePctError:
        raise
    except (RecursionError, MemoryError):  # how Python's parser reports deep nesting
        raise too_deep() from None
    except Exception:  # formulaic's messages speak of its tokens and operators
        raise AtePctError(
            f"Cannot read {written!r}. Put one + between each two terms, arithmetic inside I(), "
            "and a column name with spaces or symbols in backticks."
        ) from None
    if not isinstance(terms, SimpleFormula):
        raise AtePctError(
            f"{written!r} has a ~ or | in brackets. The form is '{_SHAPE}', with no random effects."
        )
    return terms


def _refuse_powers(tokens: list[Token]) -> None:
    """formulaic reads x^2 and x**2 as x. Only (a + b)^2, all pairs, means anything."""
    opened: list[int] = []
    group: list[Token] = []
    for position, token in enumerate(tokens):
        if token.token in ("*", ":") and 0 < position < len(tokens) - 1:
            name = tokens[position + 1]
            if name.kind is not Token.Kind.OPERATOR and name.token == tokens[position - 1].token:
                raise AtePctError(
                    f"{name.token}{token.token}{name.token} would be read as {name.token} alone. "
                    f"Write I({name.token}**2)."
                )
        if token.token == "(":
            opened.append(position)
        elif token.token == ")" and opened:
            group = tokens[opened.pop() : position + 1]
        elif token.kind is not Token.Kind.OPERATOR:
            group = [token]
        elif token.token.startswith(("^", "**")) and "+" not in [each.token for each in group]:
            base = "".join(each.token for each in group)
            power = "".join(each.token for each in tokens[position + 1 : position + 2])
            raise AtePctError(
                f"{base}{token.token}{power} is not a power in a formula: it would be read as "
                f"{base} alone. Write I({base}**{power if power.isdigit() else 2}), or a:b for "
                "an interaction."
            )


def parse_groupings(text: str) -> tuple[FixedEffect, ...]:
    """``a + b^c + id[t] + id[[t]]``"""
    effects = []
    for piece in split(text, "+"):
        match = _FIXED_EFFECT.fullmatch(piece)
        if match is None:
            raise AtePctError(
                f"Cannot read the fixed effect {piece!r}. Write columns as a + b, a^b for their "
                "combinations, id[t] for intercepts and slopes, or id[[t]] for slopes only."
            )
        columns, slopes = (
            tuple(dict.fromkeys(name.strip("`") for name in re.findall(_NAME, names)))
            for names in (match["columns"], match["only"] or match["both"] or "")
        )
        effects.append(FixedEffect(columns, match["only"] is None, slopes))
    return tuple(dict.fromkeys(effects))
