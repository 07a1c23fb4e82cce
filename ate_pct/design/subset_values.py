"""The values in a condition, read in the terms of the columns that they meet."""

from __future__ import annotations

import ast
import re
from contextlib import suppress
from dataclasses import dataclass
from datetime import date
from itertools import pairwise
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype, is_list_like, is_number

from ate_pct.arrays import FloatArray
from ate_pct.design.table import DataTable
from ate_pct.design.time.periods import decoded, is_dated
from ate_pct.design.time.text import count_labels, is_dated_text, text_dates
from ate_pct.errors import AtePctError, listing

RANKING = (ast.Lt, ast.LtE, ast.Gt, ast.GtE)
_Pair = tuple[pd.Series, list[Any]]  # a column, and the values that it meets
_METHODS = {"eq": ast.Eq, "ne": ast.NotEq, "lt": ast.Lt, "le": ast.LtE, "gt": ast.Gt, "ge": ast.GtE}
_YEARS = range(1000, 10_000)
_DAY_AND_MONTH = re.compile(r"\d\d?[-/.]\d\d?[-/.]")
_BLANK = re.compile(r"None|''|(np|numpy|math)\.nan|pd\.(NA|NaT)|float\('nan'\)")


@dataclass
class TypedValues(ast.NodeTransformer):
    """As written, a value could equal none of a column's, or fall in the wrong place among them."""

    table: DataTable
    names: dict[str, Any]

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        self._refuse_loose_negation(node)
        match node:
            case ast.Compare(column, [ast.Eq() | ast.NotEq() as sign], [other]):
                if _BLANK.fullmatch(ast.unparse(other)):  # which equals nothing, not even a blank
                    method = "isna" if isinstance(sign, ast.Eq) else "notna"
                    return ast.Call(ast.Attribute(self.visit(column), method), [], [])
        # A chain's middle is computed twice, so chains within chains would double without end.
        if any(_compares(each) for middle in node.comparators[:-1] for each in ast.walk(middle)):
            raise AtePctError(
                "The condition has a comparison inside a chain of comparisons or between(). Join "
                "them by and."
            )
        comparisons: list[ast.expr] = []
        for op, (left, right) in zip(
            node.ops, pairwise([node.left, *node.comparators]), strict=True
        ):
            left, right = self._alike(left, right, isinstance(op, RANKING))
            right, left = self._alike(right, left, isinstance(op, RANKING))
            comparisons.append(ast.Compare(self.visit(left), [op], [self.visit(right)]))
        return ast.BoolOp(ast.And(), comparisons) if len(comparisons) > 1 else comparisons[0]

    def visit_Call(self, node: ast.Call) -> ast.AST:
        match node:
            case ast.Call(ast.Attribute(column, "between"), arguments, keywords):
                given = dict(zip(("left", "right", "inclusive"), arguments, strict=False))
                given |= {str(each.arg): each.value for each in keywords}
                ends = getattr(given.get("inclusive"), "value", "both")
                if {"left", "right"} <= given.keys() and ends in ("both", "neither", *given):
                    signs: list[ast.cmpop] = [
                        ast.LtE() if ends in ("both", s) else ast.Lt() for s in ("left", "right")
                    ]
                    return self.visit(ast.Compare(given["left"], signs, [column, given["right"]]))
            case ast.Call(ast.Attribute(column, method), [other], []) if method in _METHODS:
                return self.visit(ast.Compare(column, [_METHODS[method]()], [other]))
            case ast.Call(ast.Attribute(column, "isin") as function, [values]):
                function.value, node.args[0] = self._alike(column, values, False)
        return self.generic_visit(node)

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.AST:
        node.values = [self._dummy_is(each, 1) or each for each in node.values]
        return self.generic_visit(node)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        negated = isinstance(node.op, ast.Not | ast.Invert) and self._dummy_is(node.operand, 0)
        return self.visit(negated) if negated else self.generic_visit(node)

    def _dummy_is(self, node: ast.expr, value: int) -> ast.expr | None:
        """Between and, or and not, pandas would take a number for its bits."""
        if not isinstance(node, ast.Name) or node.id not in self.table.columns:
            return None
        if (column := self.table.columns[node.id]).dtype.kind == "b":
            return None
        if not column.dropna().astype(object).isin([0, 1]).all():
            raise AtePctError(
                f"The condition takes {node.id} for true or false, but it is not 0/1. Compare it "
                "with a value."
            )
        return ast.Compare(node, [ast.Eq()], [ast.Constant(value)])

    def _refuse_loose_negation(self, node: ast.Compare) -> None:
        match node.left:
            case ast.UnaryOp(ast.Invert(), ast.Name(name)) if name in self.table.columns:
                if self.table.columns[name].dtype.kind != "b":
                    raise AtePctError(
                        f"In the condition, ~ binds before the comparison {ast.unparse(node)}. "
                        "Leave it out if it starts a formula of R's; for negation, write not."
                    )

    def _alike(self, column: ast.expr, node: ast.expr, ranks: bool) -> tuple[ast.expr, ast.expr]:
        if not isinstance(column, ast.Name) or column.id not in self.table.columns:
            return column, node
        try:
            given = self.names[node.id] if isinstance(node, ast.Name) else ast.literal_eval(node)
        except (KeyError, TypeError, ValueError):  # another column, or an expression
            texts = _texts_of(self.table.columns[column.id]) if ranks else []
            if len(set(map(len, texts))) > 1 and all(map(is_dated_text, texts)):
                raise _unranked(column.id, "its periods") from None
            return column, node
        values = list(given) if is_list_like(given) else [given]
        if timed := _in_time(self.table.columns[column.id], values, column.id, ranks):
            column, typed = self._named(timed[0]), timed[1]
        elif (typed := _typed(values, self.table, column.id)) is values:
            return column, node
        return column, self._named(typed if is_list_like(given) else typed[0])

    def _named(self, value: Any) -> ast.Name:
        # No column has this name, since a name in a condition cannot hold a backtick.
        self.names[name := f"`value {len(self.names)}"] = value
        return ast.Name(name)


def _compares(node: ast.AST) -> bool:
    return isinstance(node, ast.Compare) or getattr(node, "attr", "") == "between"


def _in_time(column: pd.Series, values: list[Any], name: str, ranks: bool) -> _Pair | None:
    if is_dated(column := decoded(column)):  # a bare 1980 is that year
        values = [str(v) if _names_a_period(v, column) else v for v in values]
    if not values or not all(isinstance(value, str) for value in values):
        return None
    if isinstance(column.dtype, pd.CategoricalDtype):
        return _ranked_text(column, values[0], name) if ranks and not column.cat.ordered else None
    return _in_periods(column, values) if is_dated(column) else None


def _names_a_period(value: Any, column: pd.Series) -> bool:
    if isinstance(value, pd.Period):
        return column.dtype != pd.PeriodDtype(value.freq)
    return isinstance(value, Integral) and value in _YEARS


def _texts_of(column: pd.Series) -> list[str]:
    unordered = isinstance(column.dtype, pd.CategoricalDtype) and not column.cat.ordered
    return [each for each in column.cat.categories if isinstance(each, str)] if unordered else []


def _unranked(name: str, what: str) -> AtePctError:
    return AtePctError(
        f"The condition ranks {name}, which is text, and the alphabet is not the order of {what}. "
        "Convert it to numbers or dates, or give a mask."
    )


def _ranked_text(column: pd.Series, value: str, name: str) -> _Pair | None:
    """2018m10 follows 2018m9. Whether 311 follows 34, only the user knows."""
    levels = _texts_of(column)

    def per_row(places: Any) -> pd.Series:
        return pd.Series(pd.array(places).take(column.cat.codes.to_numpy(), allow_fill=True))

    if (
        re.fullmatch(r"[\d.]+", value)
        and not is_dated_text(value)
        and any(text.isdecimal() and len(text) != len(value) for text in levels)
    ):
        raise _unranked(name, "numbers of several lengths")
    if not any(map(is_dated_text, levels)):
        return None
    if len(levels) < len(column.cat.categories) or not all(map(is_dated_text, levels)):
        raise _unranked(name, "periods among other values")
    if count_labels(levels, []):
        if not (counted := count_labels(levels, [value])):
            raise _unranked(name, f"{value!r} among periods such as {levels[0]!r}")
        return per_row(counted.time.astype(float)).astype(float), counted.cohort.tolist()
    if _DAY_AND_MONTH.match(value):  # in the column's order
        dates = text_dates([*levels, value], repr(name))
        return per_row(dates[:-1]), [dates[-1]]
    dated = per_row(text_dates(levels, repr(name)))
    return _in_periods(dated, [value]) or (dated, list(text_dates([value], "the condition")))


def _in_periods(column: pd.Series, values: list[str]) -> _Pair | None:
    """Beside dates or shorter periods, "2018Q3" is that whole quarter."""
    for value in filter(_DAY_AND_MONTH.match, values):
        raise AtePctError(f"The condition has the date {value!r}. Write it as year-month-day.")
    try:
        periods = [pd.Period(re.sub(r"^(\d{4})[mM](?=\d)", r"\1-", value)) for value in values]
    except ValueError:
        return None
    if any(":" in value for value in values) or any(period is pd.NaT for period in periods):
        return None
    if len({period.freqstr for period in periods}) > 1:
        raise AtePctError(
            f"The condition lists periods of several lengths, {values}. Join them by or."
        )
    if column.dtype.kind == "M":
        return column.dt.to_period(periods[0].freq), periods
    if re.match(r"[QYA]-(?!DEC)", column.array.freqstr) and periods[0].freqstr[0] in "QYA":
        if periods[0].freqstr[0] == "Q":  # a fiscal quarter goes by its own name
            return column, [pd.Period(value, column.dt.freq) for value in values]
        return column.dt.qyear.where(column.notna()), [period.year for period in periods]
    own = [pd.Period(period.start_time, column.dt.freq) for period in periods]
    longer = periods[0].end_time > own[0].end_time
    return (column.dt.asfreq(periods[0].freq), periods) if longer else (column, own)


def _typed(values: list[Any], table: DataTable, name: str) -> list[Any]:
    column, labels = table.columns[name], table.labels.values.get(name, {})
    held = column.cat.categories if isinstance(column.dtype, pd.CategoricalDtype) else column
    text = infer_dtype(held) == "string"
    if column.dtype.kind == "f" and any(isinstance(value, float) for value in values):
        values = _in_single_precision(values, column.to_numpy())

    def foreign(value: Any) -> bool:
        if isinstance(value, date):
            return text or isinstance(column.dtype, pd.PeriodDtype)
        if is_number(value) or isinstance(value, pd.Period):
            return text or (is_number(value) and is_dated(column))
        return isinstance(value, str) and not text

    # Mixed objects have no type to follow, nor has a partition of blanks.
    if (held.dtype == object and not text) or not any(map(foreign, values)) or not column.count():
        return values

    def converted(value: Any) -> Any:
        with suppress(ValueError):
            if held.dtype.kind in "iuf":
                codes = [code for code, label in labels.items() if label == value]
                return codes[0] if len(codes) == 1 else pd.to_numeric(value)
            if not is_number(value) and (held.dtype.kind == "m" or is_dated(column)):
                return pd.array([value], held.dtype)[0]
        known = labels.values() or map(str, column.dropna().drop_duplicates().head(4))
        raise AtePctError(
            f"The condition compares {name} with {value!r}, which none of its values can equal. It "
            f"holds {'text, which needs quotes,' if text else 'values'} such as {listing(known)}."
        )

    return [converted(value) if foreign(value) else value for value in values]


@np.errstate(over="ignore")
def _in_single_precision(values: list[Any], held: FloatArray) -> list[Any]:
    """Stata stores 3.54 as 3.5399999619, and a file's reader keeps that."""
    if not np.array_equal(held.astype(np.float32), held, equal_nan=True):
        return values
    short = (
        isinstance(value, float) and float(str(np.float32(value))) == value for value in values
    )
    return [
        float(np.float32(v)) if is_short else v for v, is_short in zip(values, short, strict=True)
    ]
