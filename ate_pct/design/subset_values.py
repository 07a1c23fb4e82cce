"""The values in a condition of subset=, read in the terms of the columns that they meet."""

from __future__ import annotations

import ast
import keyword
import re
from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype, is_list_like, is_number

from ate_pct.design.table import DataTable
from ate_pct.design.terms.time_text import count_labels, is_dated_text, text_dates
from ate_pct.errors import AtePctError, listing

RANKING = (ast.Lt, ast.LtE, ast.Gt, ast.GtE)
_Pair = tuple[pd.Series, list[Any]]  # a column, and the values that it meets


@dataclass
class TypedValues(ast.NodeTransformer):
    """As written, a value could equal none of a column's, or fall in the wrong place among them."""

    table: DataTable
    names: dict[str, Any]

    def visit_Name(self, node: ast.Name) -> ast.AST:
        plain = node.id.isidentifier() and not keyword.iskeyword(node.id)
        return node if plain else ast.Name(f"`{node.id}`")

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        self._refuse_loose_negation(node)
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
            case ast.Call(ast.Attribute(column, "between"), [low, high], []):
                return self.visit(ast.Compare(low, [ast.LtE(), ast.LtE()], [column, high]))
            case ast.Call(ast.Attribute(column, "isin") as function, [values]):
                function.value, node.args[0] = self._alike(column, values, False)
        return self.generic_visit(node)

    def _refuse_loose_negation(self, node: ast.Compare) -> None:
        match node.left:
            case ast.UnaryOp(ast.Invert(), ast.Name(name)) if name in self.table.columns:
                if self.table.columns[name].dtype.kind != "b":
                    raise AtePctError(
                        f"In the subset, ~ binds before the comparison in {ast.unparse(node)}. "
                        "Leave it out if it starts one of R's formulas; for negation, write not."
                    )

    def _alike(self, column: ast.expr, node: ast.expr, ranks: bool) -> tuple[ast.expr, ast.expr]:
        if not isinstance(column, ast.Name) or column.id not in self.table.columns:
            return column, node
        try:
            given = self.names[node.id] if isinstance(node, ast.Name) else ast.literal_eval(node)
        except (KeyError, ValueError):  # another column, or an expression
            return column, node
        values = list(given) if is_list_like(given) else [given]
        if timed := _in_time(self.table.columns[column.id], values, column.id, ranks):
            column, typed = self._named(timed[0]), timed[1]
        elif (typed := _typed(values, self.table, column.id)) is values:
            return column, node
        return column, self._named(typed if is_list_like(given) else typed[0])

    def _named(self, value: Any) -> ast.Name:
        self.names[name := f"_value_{len(self.names)}"] = value
        return ast.Name(name)


def _in_time(column: pd.Series, values: list[Any], name: str, ranks: bool) -> _Pair | None:
    if not values or not all(isinstance(value, str) for value in values):
        return None
    if isinstance(column.dtype, pd.CategoricalDtype):
        return _ranked_text(column, values[0], name) if ranks and not column.cat.ordered else None
    if column.dtype.kind == "M" or isinstance(column.dtype, pd.PeriodDtype):
        return _in_periods(column, values)
    return None


def _ranked_text(column: pd.Series, value: str, name: str) -> _Pair | None:
    """Not by the alphabet: 2018m10 follows 2018m9, and 10 follows 9."""
    levels = list(map(str, column.cat.categories))

    def per_row(places: Any) -> pd.Series:
        return pd.Series(pd.array(places).take(column.cat.codes.to_numpy(), allow_fill=True))

    if all(text.isdecimal() for text in (*levels, value)):
        return per_row(np.array(levels, float)).astype(float), [float(value)]
    if not levels or not all(map(is_dated_text, levels)):
        return None
    if counted := count_labels(levels, [value], name):
        return per_row(counted.time.astype(float)).astype(float), counted.cohort.tolist()
    dates = per_row(text_dates(levels, repr(name)))
    return _in_periods(dates, [value]) or (dates, list(text_dates([value], "the subset")))


def _in_periods(column: pd.Series, values: list[str]) -> _Pair | None:
    """Beside dates or shorter periods, "2018Q3" is that whole quarter."""
    try:
        periods = [pd.Period(re.sub(r"^(\d{4})[mM](?=\d)", r"\1-", value)) for value in values]
    except ValueError:
        return None
    if any(":" in value for value in values) or any(period is pd.NaT for period in periods):
        return None
    if len({period.freqstr for period in periods}) > 1:
        raise AtePctError(
            f"The subset lists periods of several lengths, {values}. Join them by or."
        )
    if column.dtype.kind == "M":
        return column.dt.to_period(periods[0].freq), periods
    own = [pd.Period(period.start_time, column.dt.freq) for period in periods]
    longer = periods[0].end_time > own[0].end_time
    return (column.dt.asfreq(periods[0].freq), periods) if longer else (column, own)


def _typed(values: list[Any], table: DataTable, name: str) -> list[Any]:
    column, labels = table.columns[name], table.labels.values.get(name, {})
    held = column.cat.categories if isinstance(column.dtype, pd.CategoricalDtype) else column
    text = infer_dtype(held) == "string"
    foreign = is_number if text else lambda value: isinstance(value, str)
    # Mixed objects have no type to follow, nor has a partition of blanks.
    if (held.dtype == object and not text) or not any(map(foreign, values)) or not column.count():
        return values

    def converted(value: Any) -> Any:
        with suppress(ValueError):
            if held.dtype.kind in "iuf":
                codes = [code for code, label in labels.items() if label == value]
                return codes[0] if len(codes) == 1 else pd.to_numeric(value)
            if held.dtype.kind in "Mm" or isinstance(held.dtype, pd.PeriodDtype):
                return pd.array([value], held.dtype)[0]
        known = labels.values() or map(str, column.dropna().drop_duplicates().head(4))
        raise AtePctError(
            f"The subset compares {name} with {value!r}, which none of its values can equal. It "
            f"holds {'text, which needs quotes,' if text else 'values'} such as {listing(known)}."
        )

    return [converted(value) if foreign(value) else value for value in values]
