"""The left side of a formula."""

from __future__ import annotations

import ast

from ate_pct.errors import AtePctError
from ate_pct.formula.spec import Outcome
from ate_pct.formula.text import parse_python, unparse

NOT_A_PERCENTAGE = (
    "{} is not a log, so the result is not a percentage effect: it changes with the unit in "
    "which the outcome is measured. With zeros in the outcome, consider family='poisson'."
)


def parse_outcome(text: str) -> Outcome:
    if not text:
        raise AtePctError("The formula has no outcome. Write one before the ~, as in log(wage).")
    code = f"I({text[1:-1]})" if text.startswith("{") and text.endswith("}") else text
    tree = parse_python(code)
    functions = {called(node) for node in ast.walk(tree)}
    two_arguments = called(tree) in ("log", "ln") and only_argument(tree) is None
    if functions & {"log10", "log2"} or two_arguments:
        raise AtePctError(
            f"{text} is not a natural log, so exp(effect) - 1 would not be a percentage. "
            "Use log(y)."
        )
    if not isinstance(tree, ast.Name | ast.Call):
        raise AtePctError(
            f"The outcome {text!r} is not a column or a function of one. Fit one outcome at a "
            "time, put arithmetic inside log() or I(), and put an odd column name in backticks."
        )
    inner = only_argument(tree) if called(tree) in ("log", "ln") else None
    caveat = None
    if functions & {"log1p", "arcsinh", "asinh"} or called(tree) in ("sqrt", "cbrt", "scale"):
        caveat = NOT_A_PERCENTAGE.format(text)
    addends = [addend for node in ast.walk(tree) for addend in _logged_addends(node)]
    if any(isinstance(addend, ast.Constant) for addend in addends):
        caveat = NOT_A_PERCENTAGE.format(text)
    if called(tree) == "I" and _is_rescaled_log(only_argument(tree)):
        caveat = (
            f"{text} is a log times a constant, so exp(effect) - 1 is not a percentage effect on "
            "what is inside the log. Use the natural log as it is."
        )
    names = tuple(addend.id for addend in addends if isinstance(addend, ast.Name))
    if inner is None:
        return Outcome(text, code, False, caveat, names)
    return Outcome(text, unparse(inner), True, caveat, names)


def called(node: ast.AST) -> str | None:
    match node:
        case ast.Call(ast.Name(name) | ast.Attribute(ast.Name("np" | "numpy" | "math"), name)):
            return name
        case ast.Call(ast.Attribute(_, "log10" | "log2" | "log1p" as name)):
            return name
    return None


def only_argument(node: ast.AST) -> ast.expr | None:
    match node:
        case ast.Call(args=[argument], keywords=[]):
            return argument
    return None


def _is_rescaled_log(node: ast.expr | None) -> bool:
    def is_number(part: ast.expr) -> bool:
        inner = only_argument(part) if called(part) in ("log", "ln") else part
        return isinstance(inner, ast.Constant) and inner.value != 1

    match node:
        case ast.BinOp(left, ast.Mult() | ast.Div(), right):
            pairs = ((left, right), (right, left))
            return any(called(a) in ("log", "ln") and is_number(b) for a, b in pairs)
    return False


def _logged_addends(node: ast.AST) -> list[ast.expr]:
    inner = only_argument(node) if called(node) in ("log", "ln") else None
    if inner is not None and called(inner) == "I":
        inner = only_argument(inner)
    match inner:
        case ast.BinOp(left, ast.Add(), right):
            return [left, right]
    return []


def read_outcome(text: str) -> Outcome:
    """`text` is the left side of a formula, or any name of a column."""
    try:
        tree = parse_python(text)
    except AtePctError:
        tree = None
    if isinstance(tree, ast.Call):
        return parse_outcome(text)
    return Outcome(text, text, False, None)
