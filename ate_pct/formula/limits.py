"""How long and how deep a formula or a condition may be, and how far a formula may expand."""

from __future__ import annotations

import ast
import math

from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import ASTNode, Token

from ate_pct.errors import AtePctError

MOST_CHARACTERS = 100_000
DEEPEST_NESTING = 100
MOST_PRODUCTS = 20_000


class LimitError(AtePctError):
    """Input past a stated limit. Its message is never replaced by one about spelling."""


def check_length(text: str) -> None:
    if len(text) > MOST_CHARACTERS:
        raise LimitError(
            f"A formula or condition may have {MOST_CHARACTERS:,} characters, and this one has "
            f"{len(text):,}. Store part of it as a column, or a long list in a variable."
        )


def too_deep() -> LimitError:
    return LimitError(
        f"A formula or condition may nest {DEEPEST_NESTING} brackets or operations, and this one "
        "nests more. Store part of it as a column."
    )


def check_nesting(tree: ast.AST) -> None:
    level = [tree]
    for _ in range(DEEPEST_NESTING + 2):  # beside the operations: a name, and its context
        level = [child for node in level for child in ast.iter_child_nodes(node)]
    if level:
        raise too_deep()


def check_expansion(terms: str) -> None:
    """Count the products that formulaic would form, before it forms them."""
    nodes = [DefaultFormulaParser().get_ast(terms)]
    for node in nodes:  # no recursion, since a sum of many controls is a deep tree
        if isinstance(node, ASTNode):
            nodes.extend(node.args)
    counts: dict[int, float] = {}
    for node in reversed(nodes):
        counts[id(node)] = _products(node, counts) if isinstance(node, ASTNode) else 1
        if counts[id(node)] > MOST_PRODUCTS:
            raise LimitError(
                f"Multiplied out, the formula has more than {MOST_PRODUCTS:,} terms, which is the "
                "limit. Lower the power, or write the interactions that you need, as in a:b."
            )


def _products(node: ASTNode, counts: dict[int, float]) -> float:
    """Repeats count too: (a + b)**3 forms eight products, to keep three."""
    sizes = [counts[id(argument)] for argument in node.args]
    match node.operator.symbol, list(node.args):
        case ":", _:
            return math.prod(sizes)
        case "*", _:
            return math.prod(sizes) + sum(sizes)
        case "**" | "^", [_, Token(token=power)] if power.isdecimal():
            return max(sizes[0], 2) ** min(int(power), 20)
    return sum(sizes)
