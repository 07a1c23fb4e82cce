"""Splitting formula text, and reading the Python inside it."""

from __future__ import annotations

import ast
import copy
import keyword
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
from formulaic.transforms import TRANSFORMS

from ate_pct.errors import AtePctError
from ate_pct.formula.limits import DEEPEST_NESTING, check_length, check_nesting, too_deep
from ate_pct.formula.spec import Names

# formulaic's own exp10 raises its argument to the tenth power.
EXTRA_FUNCTIONS: dict[str, Any] = {
    "exp10": lambda x: 10.0**x,
    "ln": np.log,
    "log1p": np.log1p,
    "arcsinh": np.arcsinh,
    "asinh": np.arcsinh,
    "sqrt": np.sqrt,
}
FUNCTIONS: dict[str, Any] = {**TRANSFORMS, **EXTRA_FUNCTIONS}

QUOTED = re.compile(r"""`[^`]*`|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'""")
_BOUNDARY = re.compile(r"[][(){},]|&+|\|+|(?<![<>=!])=(?!=)|\b(?:if|else|and|or|for)\b")
_MARKUP = re.compile(r"\x1b\[[0-9;]*m|[⧛⧚]")
_WRAPPED = re.compile(r"Unable to evaluate factor `(.*)`\. \[\w+: (.*?)\.?\]", re.DOTALL)


def masked(text: str) -> str:
    """The text with underscores in place of whatever is quoted."""
    return QUOTED.sub(lambda match: "_" * len(match[0]), text)


def _depths(hidden: str) -> list[int]:
    """How many brackets are open after each character."""
    return list(accumulate((character in "([{") - (character in ")]}") for character in hidden))


def check_size(text: str) -> None:
    check_length(text)
    if max(_depths(masked(text)), default=0) > DEEPEST_NESTING:
        raise too_deep()


def outermost(text: str) -> str:
    """The text with underscores in place of whatever is quoted or in brackets."""
    hidden = masked(text)
    return "".join("_" if depth else c for c, depth in zip(hidden, _depths(hidden), strict=True))


def split(text: str, separator: str) -> list[str]:
    """Split outside brackets and quotes."""
    hidden = masked(text)
    depths = _depths(hidden)
    if depths and (depths[-1] or min(depths) < 0):
        raise AtePctError(f"The brackets in {text!r} do not pair up. Close each one you open.")
    cuts = [at for at, character in enumerate(hidden) if character == separator and not depths[at]]
    return [text[start + 1 : stop].strip() for start, stop in pairwise([-1, *cuts, len(text)])]


def loose_comparisons(text: str) -> Iterator[tuple[int, int]]:
    """The spans of comparisons beside & or |, as in I(x > 0 & z), which Python reads x > (0 & z).

    Only the text can tell, since no tree keeps brackets.
    """
    opened: list[re.Match[str]] = []
    for mark in _BOUNDARY.finditer(masked(text)):
        if mark[0] in "([{":
            opened.append(mark)
        elif opened:
            start = opened.pop()
            piece = text[start.end() : mark.start()]
            if {*start[0], *mark[0]} & {"&", "|"} and re.search("[<>]|[=!]=", outermost(piece)):
                yield mark.start() - len(piece.lstrip()), start.end() + len(piece.rstrip())
            if mark[0] not in ")]}":
                opened.append(mark)


def take_arguments(text: str, functions: Iterable[str]) -> tuple[str, list[str]]:
    """`text` with the calls of `functions` emptied, and those calls as they were written.

    The brackets must pair up.
    """
    hidden = masked(text)
    depths = _depths(hidden)
    rest, calls, stop = "", [], 0
    for match in re.finditer(rf"(?<![\w.])({'|'.join(functions)})\s*\(", hidden):
        if match.start() >= stop:
            rest += f"{text[stop : match.start()]}{match[1]}()"
            stop = depths.index(depths[match.end() - 1] - 1, match.end()) + 1
            calls.append(text[match.start() : stop])
    return rest + text[stop:], calls


def requote(text: str) -> str:
    """Inside a call, formulaic garbles backticks around a name that looks like Python's own."""
    depths = _depths(masked(text))

    def rewrite(match: re.Match[str]) -> str:
        name = match[0][1:-1]
        if match[0][0] != "`" or not name.isidentifier() or not depths[match.start()]:
            return match[0]
        return name if _is_bare(name) else f"Q({name!r})"

    return QUOTED.sub(rewrite, text)


def plain(error: Exception) -> str:
    """A library's message without its colour codes, markers and names of exceptions."""
    return _WRAPPED.sub(r"\1 fails: \2.", _MARKUP.sub("", str(error))).strip()


def parse_python(code: str) -> ast.expr:
    """The expression's tree, in which a `quoted name` or Q("name") is an ordinary name."""

    def quote(match: re.Match[str]) -> str:
        return f"Q({match[0][1:-1]!r})" if match[0][0] == "`" else match[0]

    check_size(code)
    try:
        tree = ast.parse(QUOTED.sub(quote, code.strip()), mode="eval")
    except (RecursionError, MemoryError):  # how Python's parser reports deep nesting
        raise too_deep() from None
    except (SyntaxError, ValueError):
        raise AtePctError(
            f"Cannot read {code!r}. Put commas between arguments, a column name with spaces or "
            "symbols in backticks, and text in quotes."
        ) from None
    check_nesting(tree.body)
    return _Unquote().visit(tree).body


class _Unquote(ast.NodeTransformer):
    def visit_Call(self, node: ast.Call) -> ast.AST:
        match node:
            case ast.Call(ast.Name("Q"), [ast.Constant(str(name))]):
                return ast.copy_location(ast.Name(name, ast.Load()), node)
        return self.generic_visit(node)


def unparse(tree: ast.expr) -> str:
    """Code that `parse_python` reads back as `tree`, whatever its names hold."""
    return ast.unparse(_Quote().visit(copy.deepcopy(tree)))


class _Quote(ast.NodeTransformer):
    def visit_Name(self, node: ast.Name) -> ast.AST:
        if _is_bare(node.id):
            return node
        return ast.Call(ast.Name("Q", ast.Load()), [ast.Constant(node.id)], [])


def _is_bare(name: str) -> bool:
    """Whether Python reads the name as written."""
    plain_word = name.isidentifier() and not keyword.iskeyword(name)
    return plain_word and unicodedata.is_normalized("NFKC", name)


def evaluate(tree: ast.expr, namespace: Mapping[str, Any]) -> Any:
    return eval(compile(ast.Expression(tree), "<formula>", "eval"), {**FUNCTIONS, **namespace})


def names_in(trees: Iterable[ast.expr], alone: Iterable[str] = ()) -> tuple[Names, set[str]]:
    """The names that stand for values, and those that stand for functions or modules."""
    uses = Counter(alone)
    columns = tuple(uses)
    as_category: Counter[str] = Counter()
    functions = set()
    for tree in trees:
        nodes = list(ast.walk(tree))
        callees = [node.func for node in nodes if isinstance(node, ast.Call)]
        bound = {node.arg for node in nodes if isinstance(node, ast.arg)}
        bound |= {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
        for node in nodes:
            match node:
                case ast.Call(ast.Name("C"), [ast.Name(name), *_]):
                    as_category[name] += 1
                case ast.Name(name) if node in callees:
                    functions.add(name)
                case ast.Name(name) if name not in bound:
                    uses[name] += 1
    categorical = frozenset(name for name in uses if uses[name] == as_category[name])
    values = tuple(name for name in uses if name not in columns)
    return Names(columns, values, categorical), functions
