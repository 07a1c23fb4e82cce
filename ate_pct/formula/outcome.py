"""The left side of a formula."""

from __future__ import annotations

import ast
from collections.abc import Collection

from ate_pct.errors import AtePctError
from ate_pct.formula.spec import Outcome
from ate_pct.formula.text import names_in, parse_python, unparse

NOT_A_PERCENTAGE = (
    "{} is not a log, so the result is not a percentage effect: it changes with the unit in "
    "which the outcome is measured. With zeros in the outcome, consider family='poisson'."
)


_MODULES = ("np", "numpy", "math")
_LOG_LIKE = ("log1p", "arcsinh", "asinh")


def outcome_to_fit(text: str) -> Outcome:
    """Refuses an outcome whose effects would be no percentages."""
    outcome = parse_outcome(text)
    if outcome.caveat == NOT_A_PERCENTAGE.format(text):
        raise not_a_log(text)
    if outcome.caveat is not None:
        raise AtePctError(outcome.caveat)
    return outcome


def not_a_log(text: str, constants: Collection[str] = ()) -> AtePctError:
    """The refusal of log(y + 1) and the like. `constants` are the caller's names for numbers."""
    tree = parse_python(_as_code(text))
    names = [name for name in names_in([tree])[0].values if name not in (*constants, *_MODULES)]
    level = names[0] if len(names) == 1 else "y"
    if not level.isidentifier():
        level = f"`{level}`"
    return AtePctError(
        f"{text} is not the log of the outcome, so its effect is not a percentage: it changes "
        f"with the unit of measurement. If the outcome has zeros, fit it in levels, as in "
        f'"{level} ~ ..." with family="poisson". If it is positive, write log({level}). If a sum '
        "such as 1 + r is itself the outcome, store it as a column and take the log of that."
    )


def _as_code(text: str) -> str:
    return f"I({text[1:-1]})" if text.startswith("{") and text.endswith("}") else text


def parse_outcome(text: str) -> Outcome:
    if not text:
        raise AtePctError("The formula has no outcome. Write one before the ~, as in log(wage).")
    code = _as_code(text)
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
            f"The outcome {text!r} is not a column or a function of one. Put arithmetic inside "
            "log() or I(), and an odd column name in backticks. Only fit() takes several outcomes, "
            "with + between them."
        )
    inner = only_argument(tree) if called(tree) in ("log", "ln") else None
    caveat = None
    if functions & set(_LOG_LIKE) or called(tree) in ("sqrt", "cbrt", "scale"):
        caveat = NOT_A_PERCENTAGE.format(text)
    addends = [addend for node in ast.walk(tree) for addend in _logged_addends(node)]
    if any(_is_constant(addend) for addend in addends):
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


def _is_constant(node: ast.expr) -> bool:
    """Whether the expression names no column or variable, as 1, 1e-6 and 1 / 2 do not."""
    return not any(isinstance(part, ast.Name) for part in ast.walk(node))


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
    """The terms of the sum in log(a + b + 1) or log((a + 1) / b)."""
    inner = only_argument(node) if called(node) in ("log", "ln") else None
    if inner is not None and called(inner) == "I":
        inner = only_argument(inner)
    while isinstance(inner, ast.BinOp) and isinstance(inner.op, ast.Div):
        inner = inner.left
    addends = [] if inner is None else _addends(inner)
    return addends if len(addends) > 1 else []


def _addends(node: ast.expr) -> list[ast.expr]:
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add):
        return [*_addends(node.left), *_addends(node.right)]
    return [node]


def read_outcome(text: str) -> Outcome:
    """`text` is the left side of a formula, or any name of a column."""
    try:
        tree = parse_python(text)
    except AtePctError:
        tree = None
    if isinstance(tree, ast.Call):
        return parse_outcome(text)
    return Outcome(text, text, False, None)
