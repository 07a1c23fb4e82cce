"""subset=: the rows to use, as a mask or an expression."""

from __future__ import annotations

import ast
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date
from typing import Any

import numpy as np
import pandas as pd

from ate_pct.arrays import BoolArray
from ate_pct.design.source import is_dask
from ate_pct.design.subset_language import evaluate, uses_other_rows, walk
from ate_pct.design.subset_values import TypedValues
from ate_pct.design.table import DataTable
from ate_pct.errors import AtePctError
from ate_pct.formula.limits import LimitError
from ate_pct.formula.text import QUOTED, parse_python

_EXAMPLE = """such as "year > 2000 and state != 'CA'\""""
_QUOTED = f"({QUOTED.pattern})"
_FOREIGN = {"^": "**", "TRUE": "True", "FALSE": "False"}
# pandas marks the caller's variables with @, which they need not have here. Its & and | bind last.
_MARK = re.compile(rf"{_QUOTED}|@(?=\w)|[&|]")
_PLAIN = {"@": "", "&": " and ", "|": " or "}


@dataclass(frozen=True)
class SubsetMask:
    values: BoolArray
    columns: tuple[str, ...] = ()

    def resolved(self, available: Sequence[str]) -> SubsetMask:
        return self

    def rows(self, table: DataTable) -> BoolArray:
        if len(self.values) != table.rows:
            raise AtePctError(
                f"subset= has {len(self.values):,} values for {table.rows:,} rows. Give one for "
                "each row of the data."
            )
        return self.values


@dataclass(frozen=True)
class SubsetExpression:
    """A condition, spelled as in pandas' ``query``. `subset_language` says what it may hold."""

    text: str
    context: Mapping[str, Any]
    columns: tuple[str, ...] = ()

    @property
    def _code(self) -> str:
        return _MARK.sub(lambda match: match[1] or _PLAIN[match[0]], self.text.strip())

    def _nodes(self) -> list[ast.expr]:
        return list(walk(self._tree()))

    def _tree(self) -> ast.expr:
        try:
            return parse_python(self._code)
        except LimitError:
            raise
        except AtePctError:
            raise AtePctError(
                f"The condition {self.text!r} cannot be evaluated as it is written. Write one "
                f"{_EXAMPLE}: with == for equality, not for negation, x.notna() for values that "
                "are not missing, and backticks around a name with spaces."
            ) from None

    @property
    def row_wise(self) -> bool:
        """Whether each row's answer depends on that row alone."""

        def is_column(name: str) -> bool:
            return name in self.columns or name not in self.context

        return not any(uses_other_rows(node, is_column) for node in self._nodes())

    def _with_variables_apart(self, available: Sequence[str]) -> SubsetExpression:
        """In ``site == @site`` the variable takes a name that no column has."""
        context = dict(self.context)

        def renamed(match: re.Match[str]) -> str:
            name = other = match[0][1:]
            if match[1] or name not in available:
                return match[0]
            if name not in self.context:
                raise AtePctError(f"The condition has @{name}, but you have no such variable.")
            while other in available or other in self.context:
                other += "_"
            context[other] = self.context[name]
            return f"@{other}"

        text = re.sub(rf"{_QUOTED}|@\w+", renamed, self.text)
        return self if text == self.text else SubsetExpression(text, context)

    def _respelled(self, available: Sequence[str]) -> str:
        def ours(match: re.Match[str]) -> str:
            if match[1] or match[0] in self.context:
                return match[0]
            if match[0] in available:
                return f"`{match[0]}`" if "." in match[0] else match[0]
            return _FOREIGN.get(match[0], match[0])

        return re.sub(rf"{_QUOTED}|[^\W\d][\w.]*|\^", ours, self.text)

    def resolved(self, available: Sequence[str]) -> SubsetExpression:
        if (ours := self._respelled(available)) != self.text:
            raise AtePctError(
                f"The condition {self.text!r} is in another tool's spelling. Write {ours!r}."
            )
        if (apart := self._with_variables_apart(available)) is not self:
            return apart.resolved(available)
        if isinstance((nodes := self._nodes())[0], ast.Tuple):
            raise AtePctError(
                f"The condition {self.text!r} has a comma. Write numbers without one, and join "
                "conditions by and."
            )
        names = dict.fromkeys(node.id for node in nodes if isinstance(node, ast.Name))
        context = {n: self.context[n] for n in names if n in self.context and n not in available}
        for name, value in context.items():
            if isinstance(value, pd.Series | pd.DataFrame):
                raise AtePctError(
                    f"The condition uses {name!r}, a pandas object of yours and not a column of "
                    "the data. Pass the condition itself, without quotes."
                )
        return replace(self, context=context, columns=tuple(n for n in names if n not in context))

    @property
    def texts(self) -> list[tuple[str, str]]:
        """Each text that a column is to equal, or not to, after that column."""
        found = []
        for node in self._nodes():
            match node:
                case ast.Compare(
                    ast.Name(name), [ast.Eq() | ast.NotEq() | ast.In() | ast.NotIn()], [other]
                ):
                    pass
                case ast.Call(ast.Attribute(ast.Name(name), "isin" | "eq" | "ne"), [other]):
                    pass
                case _:
                    continue
            parts = getattr(other, "elts", [other]) if name in self.columns else []
            found += [
                (name, p.value)
                for p in parts
                if isinstance(p, ast.Constant) and isinstance(p.value, str)
            ]
        return [(name, text) for name, text in found if text.strip()]

    def rows(self, table: DataTable) -> BoolArray:
        columns = {name: _comparable(table.columns[name]) for name in self.columns}
        literals = TypedValues(table, {k: _with_timestamps(v) for k, v in self.context.items()})
        tree = literals.visit(self._tree())
        try:
            with np.errstate(all="ignore"):
                result = evaluate(tree, {**literals.names, **columns})
        except Exception as error:
            raise AtePctError(
                f"Cannot evaluate the condition {self.text!r}: {str(error).rstrip('.')}. Write "
                f"one {_EXAMPLE}, or store it as a 0/1 column."
            ) from None
        if np.shape(result) != (table.rows,) or not _is_true_or_false(np.asarray(result)):
            raise AtePctError(
                f"The condition {self.text!r} must be True or False in each row. Write a "
                f"comparison {_EXAMPLE}."
            )
        return _as_mask(result)


def _with_timestamps(value: Any) -> Any:
    """A datetime.date equals no value of a pandas column of dates."""
    if isinstance(value, list | tuple | set | frozenset):
        return list(map(_with_timestamps, value))
    return pd.Timestamp(value) if type(value) is date else value


Subset = SubsetMask | SubsetExpression


def read_subset(subset: Any, data: Any, context: Mapping[str, Any]) -> Subset | None:
    if subset is None:
        return None
    if isinstance(subset, str):
        return SubsetExpression(subset, context)
    if is_dask(data):
        raise AtePctError(
            "subset= cannot match a mask to the rows of a Dask data frame. Give a condition "
            f"{_EXAMPLE}, or filter the data frame first."
        )
    if isinstance(subset, pd.Series):
        indexed = isinstance(data, pd.DataFrame)  # other tables have no labels to reorder it by
        labels = data.index if indexed else pd.RangeIndex(len(subset))
        if not subset.index.equals(labels):
            unique = subset.index.is_unique and labels.is_unique
            if not (indexed and unique and labels.isin(subset.index).all()):
                raise AtePctError(
                    "subset= is a Series whose labels do not identify the rows of the data. Build "
                    "it from the same data frame, or pass .to_numpy() to match it by position."
                )
            subset = subset.reindex(labels)
    return SubsetMask(_as_mask(subset))


def _as_mask(values: Any) -> BoolArray:
    """A missing value leaves its row out."""
    array = np.asarray(values)
    if array.ndim != 1 or not _is_true_or_false(array):
        raise AtePctError(
            "subset= must be true or false in each row. Give a boolean mask, or a condition "
            f"{_EXAMPLE}."
        )
    return array if array.dtype == bool else pd.Series(array).isin([1]).to_numpy()


def _is_true_or_false(values: np.ndarray) -> bool:
    return values.dtype == bool or bool(pd.Series(values).dropna().isin([0, 1]).all())


def _comparable(column: pd.Series) -> pd.Series:
    """Text is held as categories, which have no order."""
    unordered = isinstance(column.dtype, pd.CategoricalDtype) and not column.cat.ordered
    return column.astype(object) if unordered else _widened(column)


def _widened(column: pd.Series) -> pd.Series:
    """Arithmetic would overflow in the short integers of a Stata file."""
    short = column.dtype.kind in "iu" and column.dtype.itemsize < 8
    return (
        column.astype("int64" if isinstance(column.dtype, np.dtype) else "Int64")
        if short
        else column
    )
