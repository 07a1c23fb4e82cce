"""The language of subset= and where=: columns, constants, variables, operators and a few methods.

A condition is never run as Python. `walk` refuses whatever is not listed here, and `evaluate`
computes the rest node by node.
"""

from __future__ import annotations

import ast
import operator
from collections.abc import Callable, Iterator, Mapping
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from ate_pct.errors import AtePctError

LONGEST_RANGE = 1_000_000

# Each of these gives a row's value from that row alone.
_ROW_METHODS = {
    *("isna", "notna", "isnull", "notnull", "isin", "between", "abs", "round", "fillna"),
    *("eq", "ne", "lt", "le", "gt", "ge"),
}
_STATISTICS = {"mean", "median", "min", "max", "sum", "std", "quantile"}
_TEXT_METHODS = {"startswith", "endswith", "contains", "match", "lower", "upper", "strip", "len"}
_DATE_PARTS = {"year", "quarter", "month", "day", "dayofweek", "weekday", "dayofyear", "hour"}
_MODULES = {"np", "numpy", "math", "pd", "pandas"}
_CONSTANTS = {"nan": np.nan, "inf": np.inf, "NA": pd.NA, "NaT": pd.NaT}


def _range(*ends: int) -> list[int]:
    if len(values := range(*ends)) > LONGEST_RANGE:
        raise ValueError(f"range() may hold at most {LONGEST_RANGE:,} values")
    return list(values)


_FUNCTIONS: dict[str, Callable[[Any], Any]] = {
    **{
        name: getattr(np, name)
        for name in ("abs", "log", "log10", "log1p", "exp", "sqrt", "floor", "ceil", "isnan")
    },
    "isna": pd.isna,
    "notna": pd.notna,
    "float": float,
    "range": _range,
    "Timestamp": pd.Timestamp,
    "Timedelta": pd.Timedelta,
    "Period": pd.Period,
}
_ARITHMETIC: dict[type, Callable[[Any, Any], Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
}
_COMPARISONS: dict[type, Callable[[Any, Any], Any]] = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}


def _function(node: ast.expr) -> Callable[..., Any] | None:
    """The function of a call such as log(x) or np.log(x)."""
    match node:
        case ast.Call(ast.Name(name), [_, *_], []):
            pass
        case ast.Call(ast.Attribute(ast.Name(module), name), [_, *_], []) if module in _MODULES:
            pass
        case _:
            return None
    # numpy would write its result into a second argument.
    several = name in ("range", "Timestamp", "Timedelta", "Period")
    return _FUNCTIONS.get(name) if len(node.args) == 1 or several else None


def _parts(node: ast.expr) -> list[ast.expr]:
    """The expressions that `node` is computed from. Refuses a node outside the language."""
    match node:
        case ast.Name() | ast.Constant():
            return []
        case ast.Attribute(ast.Name(module), name) if module in _MODULES and name in _CONSTANTS:
            return []
        case ast.List(items) | ast.Tuple(items) | ast.Set(items) | ast.BoolOp(_, items):
            return items
        case ast.UnaryOp(_, operand):
            return [operand]
        case ast.BinOp(left, sign, right) if type(sign) in _ARITHMETIC:
            return [left, right]
        case ast.Compare(left, signs, others):
            if not any(isinstance(sign, ast.Is | ast.IsNot) for sign in signs):
                return [left, *others]
        case ast.Attribute(ast.Attribute(column, "dt"), part) if part in _DATE_PARTS:
            return [column]
        case ast.Subscript(ast.Attribute(whole, "str") | whole, index):
            return [whole, index]
        case ast.Slice(start, stop, step):
            return [each for each in (start, stop, step) if each is not None]
        case ast.Call(_, arguments) if _function(node):
            return arguments
        case ast.Call(ast.Attribute(owner, method), arguments, options):
            known = _ROW_METHODS | _STATISTICS
            if isinstance(owner, ast.Attribute) and owner.attr == "str":
                owner, known = owner.value, _TEXT_METHODS
            writes = any(each.arg in (None, "inplace", "out") for each in options)
            if method in known and not writes:
                return [owner, *arguments, *(each.value for each in options)]
    raise AtePctError(
        f"{ast.unparse(node)} cannot be part of a condition, which is not run as code. It takes "
        "columns, constants, @variables, arithmetic, comparisons, and, or, not, and methods such "
        "as isna(), isin(), between(), mean(), str.startswith() and dt.year. Store anything else "
        "as a column or a variable first."
    )


def walk(node: ast.expr) -> Iterator[ast.expr]:
    """Every expression in a condition, without the names of its functions and methods."""
    yield node
    for part in _parts(node):
        yield from walk(part)


def uses_other_rows(node: ast.expr, is_column: Callable[[str], bool]) -> bool:
    """Whether this step looks beyond a row's own values, as x.mean(), x[0] and `x in z` do."""
    match node:
        case ast.Call(ast.Attribute(_, method)) if method in _STATISTICS:
            return True
        case ast.Subscript(whole):
            return getattr(whole, "attr", "") != "str"
        case ast.Call(ast.Attribute(_, "isin")):
            wholes = _parts(node)[1:]
        case ast.Compare(_, signs, others):
            pairs = zip(signs, others, strict=True)
            wholes = [other for sign, other in pairs if isinstance(sign, ast.In | ast.NotIn)]
        case _:
            return False
    used = (each for whole in wholes for each in walk(whole))
    return any(isinstance(each, ast.Name) and is_column(each.id) for each in used)


def evaluate(node: ast.expr, names: Mapping[str, Any]) -> Any:
    """`names` holds the columns and the caller's variables. No comparison may be chained."""
    values = [evaluate(part, names) for part in _parts(node)]
    match node:
        case ast.Name(name):
            return names[name]
        case ast.Constant(value):
            return value
        case ast.List() | ast.Tuple() | ast.Set():
            return values
        case ast.BoolOp(sign):
            join = operator.and_ if isinstance(sign, ast.And) else operator.or_
            return reduce(join, map(_truth, values))
        case ast.UnaryOp(ast.Not() | ast.Invert()):
            return ~_truth(values[0])
        case ast.UnaryOp(sign):
            return -values[0] if isinstance(sign, ast.USub) else +values[0]
        case ast.BinOp(_, sign):
            return _compute(sign, *values)
        case ast.Compare(_, [comparison]):
            return _compare(comparison, *values)
        case ast.Attribute(_, name):
            return getattr(values[0].dt, name) if values else _CONSTANTS[name]
        case ast.Slice(start, stop, step):
            return slice(*(None if end is None else values.pop(0) for end in (start, stop, step)))
        case ast.Subscript(ast.Attribute(_, "str")):
            return values[0].str[values[1]]
        case ast.Subscript():
            return values[0][values[1]]
    assert isinstance(node, ast.Call)
    if function := _function(node):
        return function(*values)
    assert isinstance(node.func, ast.Attribute)
    # An array's methods could write into another array that is passed by position.
    owner = pd.Series(values[0]) if isinstance(values[0], np.ndarray) else values[0]
    owner = owner.str if node.func.attr in _TEXT_METHODS else owner
    arguments, named = values[1 : 1 + len(node.args)], values[1 + len(node.args) :]
    options = {str(each.arg): value for each, value in zip(node.keywords, named, strict=True)}
    return getattr(owner, node.func.attr)(*arguments, **options)


def _truth(value: Any) -> Any:
    """True or false in each row. A missing value is false."""
    if not isinstance(value, pd.Series):
        return np.asarray(value, bool)
    if value.dtype != bool and not value.dropna().astype(object).isin([0, 1]).all():
        raise ValueError("and, or and not take comparisons or 0/1 values")
    return value if value.dtype == bool else value.astype(object).isin([1])


def _compute(sign: ast.operator, left: Any, right: Any) -> Any:
    """Refuses what could fill the memory: text or a list repeated, or a vast power."""
    for value in (left, right):
        is_text = pd.api.types.is_string_dtype(getattr(value, "dtype", float))
        if isinstance(sign, ast.Mult | ast.Mod) and (
            is_text or isinstance(value, str | bytes | list | tuple)
        ):
            raise ValueError("* and % take numbers")
    if isinstance(sign, ast.Pow) and isinstance(left, int) and isinstance(right, int):
        try:
            float(left) ** right
        except OverflowError:
            raise ValueError("a power in it is too large") from None
    # True and false count as 1 and 0. NumPy would add them as "or".
    left, right = (each * 1 if _kind(each) == "b" else each for each in (left, right))
    return _ARITHMETIC[type(sign)](left, right)


def _kind(value: Any) -> str:
    return str(getattr(getattr(value, "dtype", None), "kind", "O"))


def _compare(sign: ast.cmpop, left: Any, right: Any) -> Any:
    """As in pandas' query, == and != beside a list ask whether the value is in it."""
    for one, other in ((left, right), (right, left)):
        items = other if isinstance(other, list) else [other]
        beside_text = _kind(one) in "iuf" and any(isinstance(each, str) for each in items)
        # A column of blanks alone, as a partition may have, has no type to go by.
        if beside_text and np.any(pd.notna(one)):
            raise ValueError("it compares numbers with text")
    listed = any(isinstance(side, list | tuple | set) for side in (left, right))
    if isinstance(sign, ast.In | ast.NotIn) or (listed and isinstance(sign, ast.Eq | ast.NotEq)):
        if isinstance(right, pd.Series) and not isinstance(left, pd.Series):
            left, right = right, left
        members = right if pd.api.types.is_list_like(right) else [right]
        found = left.isin(members) if isinstance(left, pd.Series) else np.bool_(left in members)
        return found if isinstance(sign, ast.In | ast.Eq) else ~found
    return _COMPARISONS[type(sign)](left, right)
