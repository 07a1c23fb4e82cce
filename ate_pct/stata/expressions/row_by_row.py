"""``replace`` one row at a time, for an expression that reads rows which it has just changed.

NumPy is slow on single values. So the parts of the expression that do not read the changing
variable are computed once, for all rows, and the rest becomes a Python function of the row.
"""

from __future__ import annotations

import re
from collections.abc import Callable
from contextlib import suppress
from ctypes import c_float
from dataclasses import dataclass
from typing import Any

import numpy as np

from ate_pct.arrays import IntArray
from ate_pct.stata.data import timeseries
from ate_pct.stata.data.values import FLOAT_MISSING, MISSING, blank, is_text
from ate_pct.stata.errors import StataError
from ate_pct.stata.expressions import patterns
from ate_pct.stata.expressions.evaluate import Rewrite, Scope
from ate_pct.stata.expressions.functions import FUNCTIONS
from ate_pct.stata.expressions.grammar import Node, parse
from ate_pct.stata.expressions.operators import as_operand, on_single_values, plain, unary
from ate_pct.stata.state import State

# Gives a number or a string, for a position in the list of rows to replace.
RowFunction = Callable[[int], Any]

# These remember a match or issue a warning, so they must see only the rows that Stata would.
_WITH_SIDE_EFFECTS = {*patterns.SIGNATURES, "string", "strofreal"}
_CHAINS = {"either", "both", "compared", "sum", "product", "power"}


def _maximum(first: float, second: float) -> float:
    """Stata's max() passes over a missing argument."""
    if first < MISSING and second < MISSING:
        return max(first, second)
    return min(first, second, MISSING)


def _missing(value: float | str) -> float:
    return float(value == "" if isinstance(value, str) else value >= MISSING)


# The functions that are usual in such commands, by name and number of arguments.
_ON_SINGLE_VALUES: dict[tuple[str, int], Callable[..., Any]] = {
    ("max", 2): _maximum,
    ("min", 2): lambda first, second: min(first, second, MISSING),
    ("missing", 1): _missing,
    ("mi", 1): _missing,
    ("cond", 3): lambda test, yes, no: yes if test else no,
}


def replace_row_by_row(
    state: State, rewrite: Rewrite, rows: IntArray, expression: str, condition: str
) -> None:
    """Change `rewrite.values` at these rows. The expressions must have passed `Scope`'s checks."""
    values, variable = rewrite.values, state.data.variables[rewrite.name]
    values[rows] = variable.values[rows]
    is_float = variable.storage == "float"
    compiler = _Compiler(Scope(state, rows, rewrite), rewrite)
    with np.errstate(all="ignore"):
        is_selected = compiler.compile(parse(condition or "1"))
        new_value = compiler.compile(parse(expression))
        for position, row in enumerate(rows.tolist()):
            if is_selected(position):
                value = new_value(position)
                if is_float:
                    fits = abs(value) < FLOAT_MISSING
                    value = c_float(value).value if fits else max(value, MISSING)
                values[row] = value


@dataclass
class _Compiler:
    scope: Scope
    rewrite: Rewrite

    def compile(self, node: Node) -> RowFunction:
        children: list[Any] = node.children
        if not any(map(self._needs_row_order, node.iter_subtrees())):
            # An error may come from a row that `if` leaves out. Then each row decides for itself.
            with suppress(StataError):
                return self._column(node).tolist().__getitem__
        elif node.data in _CHAINS:
            result = self.compile(children[0])
            for symbol, operand in zip(children[1::2], children[2::2], strict=True):
                result = _applied(on_single_values(symbol), [result, self.compile(operand)])
            return result
        elif node.data == "unary":
            return self._unary(*children)
        elif node.data == "call" and children[0] in FUNCTIONS:
            return self._call(str(children[0]), [self.compile(each) for each in children[1:]])
        elif (sources := self._rows_read(node)) is not None:
            return self._reader(sources)
        return lambda position: plain(self._one_row(position).visit(node)).item(0)

    def _needs_row_order(self, node: Node) -> bool:
        children: list[Any] = node.children
        if node.data == "subscript":
            return self.scope.state.data.find(children[0].children[0]) == self.rewrite.name
        if node.data == "operated":
            return self.scope.state.data.find(children[0].rpartition(".")[2]) == self.rewrite.name
        return node.data == "call" and children[0] in _WITH_SIDE_EFFECTS

    def _column(self, node: Node) -> Any:
        return np.broadcast_to(plain(self.scope.visit(node)), self.scope.rows.shape)

    def _one_row(self, position: int) -> Scope:
        return Scope(self.scope.state, self.scope.rows[position : position + 1], self.rewrite)

    def _unary(self, symbol: str, node: Node) -> RowFunction:
        operand = self.compile(node)
        if symbol in "!~":
            return lambda position: float(operand(position) == 0)
        return lambda position: plain(unary(symbol, as_operand(operand(position)))).item(0)

    def _call(self, name: str, arguments: list[RowFunction]) -> RowFunction:
        if function := _ON_SINGLE_VALUES.get((name, len(arguments))):
            return _applied(function, arguments)

        def through_numpy(position: int) -> Any:
            values = [plain(as_operand(argument(position))) for argument in arguments]
            return self._one_row(position).apply(name, values).item(0)

        return through_numpy

    def _rows_read(self, node: Node) -> IntArray | None:
        """The row that ``x[...]`` or ``L.x`` reads for each row, if that is known beforehand."""
        children: list[Any] = node.children
        if node.data == "subscript":
            if not any(map(self._needs_row_order, children[1].iter_subtrees())):
                with suppress(StataError):
                    return self.scope.subscripted_rows(children[1])
        elif node.data == "operated":
            operators = timeseries.canonical(children[0].rpartition(".")[0].replace(".", ""))
            if match := re.fullmatch(r"L(\d*)", operators):
                return self.rewrite.lags[int(match[1] or 1)][self.scope.rows]
        return None

    def _reader(self, sources: IntArray) -> RowFunction:
        """Row -1 is missing. Rows that the loop has not reached still hold their old values."""
        rows, value_at = sources.tolist(), self.rewrite.values.item
        missing = blank(1, is_text(self.rewrite.values)).item(0)
        return lambda position: value_at(rows[position]) if rows[position] >= 0 else missing


def _applied(function: Callable[..., Any], arguments: list[RowFunction]) -> RowFunction:
    if len(arguments) == 2:  # the usual case, which is twice as fast without a list
        first, second = arguments
        return lambda position: function(first(position), second(position))
    return lambda position: function(*[argument(position) for argument in arguments])
