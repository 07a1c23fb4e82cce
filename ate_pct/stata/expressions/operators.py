"""Operators on numbers, strings and matrices."""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from ate_pct.stata.data.values import MISSING, Values, from_nan, is_text, texts, to_nan
from ate_pct.stata.errors import StataError, type_mismatch, unsupported
from ate_pct.stata.matrix import Matrix

Operand = Values | Matrix

_Table = dict[str, Callable[[Any, Any], Any]]
_ARITHMETIC: _Table = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": lambda x, y: np.where(np.isnan(x + y), np.nan, x**y),
}
_COMPARISONS: _Table = {
    "==": operator.eq,
    "!=": operator.ne,
    "~=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}
_LOGIC: _Table = {"&": operator.and_, "|": operator.or_}


def as_operand(value: float | str | Matrix) -> Operand:
    if isinstance(value, Matrix):
        return value
    return texts([value]) if isinstance(value, str) else np.array([value], float)


def plain(value: Operand) -> Values:
    if isinstance(value, Matrix):
        raise type_mismatch("a matrix stands where a number should; pick an element, as in b[1,1]")
    return value


def numeric(value: Operand) -> Values:
    values = plain(value)
    if is_text(values):
        raise type_mismatch("a string stands where a number should")
    return values


def as_matrix(value: Operand) -> Matrix:
    return value if isinstance(value, Matrix) else Matrix.of(numeric(value)[:1])


def unary(symbol: str, value: Operand) -> Operand:
    if symbol in "!~":
        return (numeric(value) == 0).astype(float)
    return binary("*", np.array([-1.0]), value) if symbol == "-" else value


def binary(symbol: str, left: Operand, right: Operand) -> Operand:
    if symbol in ",\\":
        return _join(symbol, left, right)
    if isinstance(left, Matrix) or isinstance(right, Matrix):
        return _matrix_arithmetic(symbol, left, right)
    if symbol == "*" and is_text(left) != is_text(right):
        text, count = (left, right) if is_text(left) else (right, left)
        return text * np.nan_to_num(to_nan(count)).astype(int)
    if is_text(left) != is_text(right):
        raise type_mismatch()
    if symbol in _COMPARISONS:
        return _COMPARISONS[symbol](left, right).astype(float)
    if symbol == "+" and is_text(left):
        return left + right
    if symbol in _LOGIC:
        return _LOGIC[symbol](numeric(left) != 0, right != 0).astype(float)
    return from_nan(_ARITHMETIC[symbol](to_nan(numeric(left)), to_nan(right)))


def on_single_values(symbol: str) -> Callable[[Any, Any], Any]:
    """`binary` for Python's own numbers and strings, whose types are known to match."""
    if symbol in _COMPARISONS:
        compare = _COMPARISONS[symbol]
        return lambda left, right: 1.0 if compare(left, right) else 0.0
    if symbol in _LOGIC:
        combine = _LOGIC[symbol]
        return lambda left, right: 1.0 if combine(left != 0, right != 0) else 0.0
    compute, is_power, is_division = _ARITHMETIC[symbol], symbol == "^", symbol == "/"

    def arithmetic(left: Any, right: Any) -> Any:
        if is_power or isinstance(left, str) or isinstance(right, str):
            return plain(binary(symbol, as_operand(left), as_operand(right))).item(0)
        if left >= MISSING or right >= MISSING or (is_division and right == 0):
            return MISSING
        result = compute(left, right)
        return result if abs(result) < MISSING else MISSING

    return arithmetic


def conformability_error() -> StataError:
    return StataError(503, "conformability error: the shapes of the matrices do not fit.")


def _join(symbol: str, left: Operand, right: Operand) -> Matrix:
    first, second = as_matrix(left), as_matrix(right)
    if not (first.values.size and second.values.size):  # nullmat()
        return first if first.values.size else second
    axis = int(symbol == ",")
    if first.values.shape[1 - axis] != second.values.shape[1 - axis]:
        raise conformability_error()
    values = np.concatenate([first.values, second.values], axis)
    numbered = Matrix.of(values)
    names = first.columns + second.columns if axis else first.rows + second.rows
    defaults = numbered.columns if axis else numbered.rows
    names = tuple(
        default if name[0] == default[0] and name[1:].isdigit() else name
        for name, default in zip(names, defaults, strict=True)
    )
    return Matrix(values, first.rows, names) if axis else Matrix(values, names, first.columns)


def _matrix_arithmetic(symbol: str, left: Operand, right: Operand) -> Matrix:
    if symbol not in ("+", "-", "*", "/"):
        raise unsupported(f"{symbol} on matrices", "+-*/',\\", 509)
    first, second = as_matrix(left), as_matrix(right)
    x, y = to_nan(first.values), to_nan(second.values)
    if symbol == "*" and x.size > 1 and y.size > 1:
        if x.shape[1] != y.shape[0]:
            raise conformability_error()
        return Matrix(from_nan(x @ y), first.rows, second.columns)
    if x.shape != y.shape if symbol in "+-" else symbol == "/" and y.size > 1:
        raise conformability_error()
    named = second if isinstance(right, Matrix) and y.size >= x.size else first
    return Matrix(from_nan(_ARITHMETIC[symbol](x, y)), named.rows, named.columns)
