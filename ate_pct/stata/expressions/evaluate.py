"""Evaluate an expression on some rows of the data."""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ate_pct.arrays import IntArray
from ate_pct.stata.data import timeseries
from ate_pct.stata.data.dates import read_date
from ate_pct.stata.data.formats import doubtful_half
from ate_pct.stata.data.values import MISSING, Values, blank, from_nan, is_text, read_number
from ate_pct.stata.errors import StataError, UnsupportedError, invalid_syntax
from ate_pct.stata.expressions import functions, patterns
from ate_pct.stata.expressions.grammar import Node, parse
from ate_pct.stata.expressions.matrices import MATRIX_FUNCTIONS, element, submatrix
from ate_pct.stata.expressions.operators import (
    Operand,
    as_matrix,
    as_operand,
    binary,
    numeric,
    plain,
    unary,
)
from ate_pct.stata.expressions.system import stored_result
from ate_pct.stata.language.syntax import Line, unquoted
from ate_pct.stata.matrix import Matrix
from ate_pct.stata.state import State


@dataclass
class Rewrite:
    """A variable in the middle of ``replace``: earlier rows already show their new values."""

    name: str
    values: Values
    read: bool = False  # the expression looks at other rows of the variable
    summed: bool = False  # the expression holds a running sum
    lags: dict[int, IntArray] = field(default_factory=dict)


@dataclass
class Scope:
    """Has a method for each kind of node. A constant is an array of one element."""

    state: State
    rows: IntArray
    rewrite: Rewrite | None = None
    matrices_first: bool = False

    def evaluate(self, text: str) -> Operand:
        try:
            with np.errstate(all="ignore"):
                return self.visit(parse(text))
        except RecursionError:
            raise UnsupportedError(130, "the expression nests too deeply. Split it.") from None

    def column(self, text: str) -> Values:
        """A value for each row."""
        return np.broadcast_to(plain(self.evaluate(text)), self.rows.shape)

    def visit(self, node: Node) -> Operand:
        children: list[Any] = node.children
        if method := getattr(self, f"_{node.data}", None):
            return method(*children)
        value = self.visit(children[0])
        for symbol, operand in zip(children[1::2], children[2::2], strict=True):
            value = binary(symbol, value, self.visit(operand))
        return value

    def _number(self, token: str) -> Operand:
        return np.array([read_number(token)], float)

    def _string(self, token: str) -> Operand:
        return as_operand(unquoted(token))

    def _labelled(self, token: str, label: str) -> Operand:
        codes = self.state.data.value_labels.get(label[1:])
        if codes is None:
            raise StataError(111, f"value label {label[1:]} not found.")
        return as_operand(next((key for key in codes if codes[key] == unquoted(token)), MISSING))

    def _date(self, token: str) -> Operand:
        name, _, text = token[:-1].partition("(")
        unit = name[-1].upper()
        value = read_date(text, "DMY" if unit == "D" else f"Y{unit}", unit=unit)
        if value >= MISSING:
            raise invalid_syntax(token, "a date as in td(31jan2020), tm(2020m1) or tq(2020q1)")
        return as_operand(value)

    def _unary(self, symbol: str, node: Node) -> Operand:
        return unary(symbol, self.visit(node))

    def _name(self, token: str) -> Operand:
        name, state = str(token), self.state
        if name in ("_n", "_N"):
            start, size = self.group_bounds()
            return np.atleast_1d(self.rows - start + 1 if name == "_n" else size).astype(float)
        constants = {"_pi": np.pi, "_rc": state.return_code, "_cons": 1}
        if name in constants:
            return as_operand(constants[name])
        if self.matrices_first and name in state.matrices:
            return state.matrices[name]
        if variable := self.variable_named(name):
            values = state.data[variable]
            return values[self.rows] if len(values) else blank(len(self.rows), is_text(values))
        if name in state.scalars:
            return as_operand(state.scalars[name])
        if name in state.matrices:
            return state.matrices[name]
        raise state.data.not_found(name)

    def variable_named(self, name: str) -> str | None:
        """A variable, even an abbreviated one, comes before a scalar of the same name."""
        try:
            return self.state.data.find(name)
        except StataError:
            if name in self.state.scalars:
                return None
            raise

    def group_bounds(self) -> tuple[Any, Any]:
        groups = self.state.by
        if groups is None or not self.state.data.rows:
            return 0, self.state.data.rows
        return groups.start[self.rows], groups.size[self.rows]

    def at_rows(self, name: str, rows: IntArray) -> Values:
        """A variable at other rows; missing where the row is -1."""
        values = self.state.data[name]
        found, inside = blank(len(rows), is_text(values)), rows >= 0
        found[inside] = values[rows[inside]]
        if self.rewrite and self.rewrite.name == name:
            self.rewrite.read = True
            earlier = inside & (rows < self.rows)
            found[earlier] = self.rewrite.values[rows[earlier]]
        return found

    def subscripted_rows(self, index: Node) -> IntArray:
        """The row of the data that a subscript names; -1 if it lies outside the ``by`` group."""
        start, size = self.group_bounds()
        number = np.broadcast_to(np.trunc(numeric(self.visit(index))), self.rows.shape)
        inside = (number >= 1) & (number <= size)
        return np.where(inside, start + number - 1, -1).astype(int)

    def _subscript(self, target: Any, index: Node) -> Operand:
        if target.data != "name":
            raise invalid_syntax("[", "a subscript to follow a variable's name")
        name = self.state.data.varname(target.children[0])
        rows = self.subscripted_rows(index)
        # A loop may visit every row, so one row counts only if the do-file itself names it.
        picked = len(rows) > 1 or re.search(rf"\b{target.children[0]}\[(1|_N)\]", self.state.typed)
        if picked and not (self.rewrite and self.rewrite.read):  # `replace` checks only once
            self.state.data.check_subscript(name, rows[rows >= 0])
        return self.at_rows(name, rows)

    def _operated(self, token: str) -> Operand:
        data = self.state.data
        operators, _, name = token.rpartition(".")
        name = data.varname(name)
        data.numeric(name)
        if operators.isdigit():
            values = numeric(self._name(name))
            return np.where(values >= MISSING, MISSING, values == int(operators))
        lags = self.rewrite.lags if self.rewrite else {}

        def at_lag(lag: int) -> Values:
            if lag not in lags:
                lags[lag] = timeseries.lagged_rows(data, lag)
            return self.at_rows(name, lags[lag][self.rows])

        return timeseries.apply_operators(timeseries.canonical(operators.replace(".", "")), at_lag)

    def _coefficient(self, token: str) -> Operand:
        if not (self.state.estimates or self.state.e_withheld_by):
            raise StataError(111, f"{token} not found. Run a regression first.")
        estimates = self.state.last_estimates()
        kind, _, name = token[:-1].partition("[")
        values = estimates.errors if kind.strip() == "_se" else estimates.coef
        at = estimates.locate(unquoted(name), self.state.data)
        self.state.warn(estimates.caution(token, lambda change: change[at]))
        return from_nan(values[[at]])

    def _result(self, token: str) -> Operand:
        state, kind, name = self.state, token[0], token[2:-1].strip()
        value = stored_result(state, kind, name)
        if (kind, name) == ("e", "sample"):
            sample = state.data.samples.get(state.estimates)
            if sample is None or not len(sample):
                return as_operand(0)
            return sample[self.rows].astype(float)
        return as_operand(MISSING if value is None else value)

    def _call(self, token: str, *nodes: Any) -> Operand:
        name = str(token)
        if name == "scalar" and [node.data for node in nodes] == ["name"]:
            if nodes[0].children[0] not in self.state.scalars:
                raise StataError(111, f"scalar {nodes[0].children[0]} not found.")
            return as_operand(self.state.scalars[nodes[0].children[0]])
        if name == "sum" and len(nodes) == 1:
            return self.running_sum(numeric(self.visit(nodes[0])))
        if name == "nullmat" and [node.data for node in nodes] == ["name"]:
            return self.state.matrices.get(nodes[0].children[0], Matrix(np.empty((0, 0)), (), ()))
        if name in MATRIX_FUNCTIONS and len(nodes) == MATRIX_FUNCTIONS[name][0]:
            first = self.visit(nodes[0]) if name in ("J", "I") else self.matrix_at(nodes[0])
            return MATRIX_FUNCTIONS[name][1](first, *map(self.visit, nodes[1:]))
        functions.lookup(name)  # An unknown function is reported before any error in its arguments.
        arguments = [plain(self.visit(node)) for node in nodes]
        functions.check_arguments(name, arguments)
        return self.apply(name, arguments)

    def apply(self, name: str, arguments: list[Values]) -> Values:
        """Call a function whose arguments have been checked."""
        if name in patterns.SIGNATURES:
            return patterns.call(name, arguments, self.rows, self.state)
        result = np.asarray(functions.FUNCTIONS[name].compute(*arguments))
        if name in ("string", "strofreal"):
            for form in set(arguments[1] if arguments[1:] else ["%9.0g"]):
                self.state.warn_once(doubtful_half(arguments[0], form))
        return result if is_text(result) else result.astype(float, copy=False)

    def running_sum(self, values: Values) -> Values:
        if self.rewrite:
            self.rewrite.summed = True
        terms = np.broadcast_to(np.where(values >= MISSING, 0, values), self.rows.shape)
        start = np.broadcast_to(self.group_bounds()[0], self.rows.shape)
        groups = np.split(terms, np.flatnonzero(np.diff(start)) + 1)
        return from_nan(np.concatenate([group.cumsum() for group in groups]))

    def matrix_at(self, node: Node) -> Matrix:
        value = Scope(self.state, self.rows, matrices_first=True).visit(node)
        if not isinstance(value, Matrix):
            raise StataError(111, f"matrix {node.children[0]} not found.")
        return value

    def _element(self, target: Node, *indices: Any) -> Operand:
        table = self.matrix_at(target)
        spans = [index.children if index.data == "span" else [index, index] for index in indices]
        if all(index.data != "span" for index in indices):
            return element(table, *map(self.visit, indices))
        return submatrix(table, *([plain(self.visit(end)) for end in span] for span in spans))

    def _transposed(self, target: Node) -> Operand:
        table = self.matrix_at(target)
        return Matrix(table.values.T, table.columns, table.rows)


def scalar(text: str, state: State) -> float | str:
    """Evaluate to a single value. A variable in the expression means its first row."""
    value = Scope(state, np.zeros(1, int)).evaluate(text)
    if isinstance(value, Matrix) and value.values.size == 1:
        return float(value.values[0, 0])
    first = plain(value)[0]
    return first if isinstance(first, str) else float(first)


def number(text: str, state: State) -> float:
    return float(numeric(as_operand(scalar(text, state)))[0])


def matrix(text: str, state: State) -> Matrix:
    if match := re.fullmatch(r"\s*([re])\((\w+)\)\s*", text):
        if (value := stored_result(state, match[1], match[2])) is None:
            raise StataError(111, f"matrix {text.strip()} not found.")
        return as_matrix(as_operand(value))
    text = re.sub(r"^\s*\[(.*)\]\s*$", r"(\1)", text)
    return as_matrix(Scope(state, np.zeros(1, int), matrices_first=True).evaluate(text))


def rows_in_span(span: str, state: State) -> IntArray:
    """The rows that ``in`` and the current ``by`` group allow."""
    count = state.data.rows
    if not span:
        return np.arange(count) if state.within is None else np.flatnonzero(state.within)
    if state.by is not None or state.within is not None:
        raise StataError(190, "`in` may not be combined with `by`.")
    match = re.fullmatch(r"(-?\d+|[fFlL])(?:\s*/\s*(-?\d+|[fFlL]))?", span)
    if not match:
        raise invalid_syntax(f"in {span}", "# or #/#")
    ends = [
        int({"f": 1, "l": -1}.get(end.lower(), end)) for end in (match[1], match[2] or match[1])
    ]
    first, last = (end + count + 1 if end < 0 else end for end in ends)
    if not 1 <= first <= last <= count:
        raise StataError(198, f"observation numbers out of range: the data have {count:,} rows.")
    return np.arange(first - 1, last)


def rows_where(condition: str, scope: Scope) -> IntArray:
    """The rows in which an ``if`` condition holds. As in Stata, missing counts as true."""
    return scope.rows[numeric(scope.column(condition)) != 0] if condition else scope.rows


def selected_rows(line: Line, state: State) -> IntArray:
    """The rows that pass a command's ``if`` and ``in``."""
    return rows_where(line.condition, Scope(state, rows_in_span(line.span, state)))


def weighted_rows(line: Line, state: State, rows: IntArray) -> tuple[IntArray, Values]:
    """The rows whose weight is neither zero nor missing, and their weights."""
    weights = numeric(Scope(state, rows).column(line.weight or "1"))
    if (weights < 0).any():
        raise StataError(402, "negative weights encountered.")
    kept = (weights > 0) & (weights < MISSING)
    if line.weight_kind == "fweight" and (weights[kept] % 1 != 0).any():
        raise StataError(401, "may not use noninteger frequency weights.")
    return rows[kept], weights[kept]
