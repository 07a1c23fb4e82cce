"""&, | and ~ on 0/1 columns, which reach the controls as floats."""

from __future__ import annotations

import ast
from collections.abc import Callable

import numpy as np
from formulaic.formula import SimpleFormula
from formulaic.parser.types import Factor, Term

from ate_pct.arrays import BoolArray, FloatArray
from ate_pct.errors import AtePctError
from ate_pct.formula.text import parse_python, unparse


def _as_condition(values: FloatArray) -> BoolArray:
    if not np.isin(values, (0, 1)).all():
        raise AtePctError(
            "&, | and ~ take 0/1 columns, or comparisons in brackets, as in I((x > 0) & (z > 0))."
        )
    return values == 1


LOGIC_FUNCTIONS = {_as_condition.__name__: _as_condition}


def with_logic(controls: SimpleFormula) -> tuple[SimpleFormula, Callable[[str], str]]:
    """The controls to evaluate, and a function that puts the user's spelling back in a text."""
    spelling: dict[str, str] = {}

    def rewritten(factor: Factor) -> Factor:
        if factor.eval_method is not Factor.EvalMethod.PYTHON:
            return factor
        tree = parse_python(factor.expr)
        if not sum(_wrap_operands(node) for node in list(ast.walk(tree))):
            return factor
        spelling[code := unparse(tree)] = factor.expr
        return Factor(code, eval_method="python")

    def written(text: str) -> str:
        for code, original in spelling.items():
            text = text.replace(code, original)
        return text

    terms = [Term(map(rewritten, term.factors)) for term in controls]
    return (SimpleFormula(terms) if spelling else controls), written


def _wrap_operands(node: ast.AST) -> int:
    fields: tuple[str, ...] = ()
    match node:
        case ast.BinOp(op=ast.BitAnd() | ast.BitOr()):
            fields = ("left", "right")
        case ast.UnaryOp(op=ast.Invert()):
            fields = ("operand",)
    names = [field for field in fields if isinstance(getattr(node, field), ast.Name)]
    for field in names:
        function = ast.Name(_as_condition.__name__, ast.Load())
        setattr(node, field, ast.Call(function, [getattr(node, field)], []))
    return len(names)
