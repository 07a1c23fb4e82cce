"""subset=: the rows to use, as a mask or an expression."""

from __future__ import annotations

import ast
import keyword
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype, is_list_like, is_number

from ate_pct.arrays import BoolArray
from ate_pct.design.table import DataTable, is_dask
from ate_pct.errors import AtePctError, listing
from ate_pct.formula.text import parse_python

_EXAMPLE = """such as "year > 2000 and state != 'CA'\""""
_ROW_WISE = {"isna", "notna", "isnull", "notnull", "isin", "between", "abs"}
_QUOTED = r"""(`[^`]*`|"[^"]*"|'[^']*')"""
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
    """In the language of pandas' ``query``."""

    text: str
    context: Mapping[str, Any]
    columns: tuple[str, ...] = ()

    @property
    def _code(self) -> str:
        return _MARK.sub(lambda match: match[1] or _PLAIN[match[0]], self.text.strip())

    def _nodes(self) -> list[ast.AST]:
        try:
            return list(ast.walk(parse_python(self._code)))
        except AtePctError:
            raise AtePctError(
                f"Cannot read the subset {self.text!r}. Write a condition {_EXAMPLE}: with == for "
                "equality, not for negation, x.notna() for values that are not missing, and "
                "backticks around a name with spaces."
            ) from None

    @property
    def row_wise(self) -> bool:
        """Whether each row's answer depends on that row alone."""
        return not any(
            isinstance(node, ast.Subscript)
            or (isinstance(node, ast.Attribute) and node.attr not in _ROW_WISE)
            for node in self._nodes()
        )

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
                f"The subset {self.text!r} is in another tool's spelling. Write {ours!r}."
            )
        nodes = self._nodes()
        for node in (node for node in nodes if isinstance(node, ast.Compare)):
            if isinstance(getattr(node.left, "op", None), ast.Invert):
                raise AtePctError(
                    f"In the subset, ~ binds before the comparison in {ast.unparse(node)}. Leave "
                    "it out if it starts one of R's formulas; for negation, write not."
                )
        called = [node.func for node in nodes if isinstance(node, ast.Call)]
        names = dict.fromkeys(n.id for n in nodes if isinstance(n, ast.Name) and n not in called)
        context = {n: self.context[n] for n in names if n in self.context and n not in available}
        for name, value in context.items():
            if isinstance(value, pd.Series | pd.DataFrame):
                raise AtePctError(
                    f"The subset uses {name!r}, a pandas object of yours and not a column of the "
                    "data. Pass the condition itself, without quotes."
                )
        if marked := [
            n for n in names if n in available and re.search(rf"@{re.escape(n)}\b", self.text)
        ]:
            raise AtePctError(f"@{marked[0]} in the subset is also a column. Rename your variable.")
        return replace(self, context=context, columns=tuple(n for n in names if n not in context))

    @property
    def ranked(self) -> list[str]:
        """The columns that it sets against a limit."""
        return sorted({name for node in self._nodes() for name in _ranked(node, self.columns)})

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
                case ast.Call(ast.Attribute(ast.Name(name), "isin"), [other]):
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
        return self._evaluate(parse_python(self._code), table)

    def but_for_blanks(self, table: DataTable) -> BoolArray:
        """The rows that it would keep if a blank were within every limit."""
        return self._evaluate(_BlanksPass(self.columns).visit(parse_python(self._code)), table)

    def _evaluate(self, tree: ast.AST, table: DataTable) -> BoolArray:
        frame = pd.DataFrame({name: _comparable(table.columns[name]) for name in self.columns})
        literals = _Literals(table, dict(self.context))
        code = ast.unparse(literals.visit(tree))
        try:
            result = frame.eval(code, engine="python", resolvers=[literals.names])
        except Exception as error:
            raise AtePctError(
                f"Cannot evaluate the subset {self.text!r}: {str(error).rstrip('.')}. Write a "
                f"condition {_EXAMPLE}, or store it as a 0/1 column."
            ) from None
        return SubsetMask(_as_mask(result)).rows(table)


def _ranked(node: ast.AST, columns: Sequence[str]) -> list[str]:
    ranks = isinstance(node, ast.Compare) and isinstance(
        node.ops[0], ast.Lt | ast.LtE | ast.Gt | ast.GtE
    )
    if ranks or (isinstance(node, ast.Call) and getattr(node.func, "attr", "") == "between"):
        return [
            each.id for each in ast.walk(node) if isinstance(each, ast.Name) and each.id in columns
        ]
    return []


@dataclass
class _BlanksPass(ast.NodeTransformer):
    columns: Sequence[str]

    def visit(self, node: ast.AST) -> ast.AST:
        if not (names := _ranked(node, self.columns)):
            return self.generic_visit(node)
        blanks = (ast.Call(ast.Attribute(ast.Name(name), "isna"), [], []) for name in names)
        return ast.BoolOp(ast.Or(), [cast(ast.expr, node), *blanks])


@dataclass
class _Literals(ast.NodeTransformer):
    """Gives each value the type of the column that it is compared with, or it would equal none."""

    table: DataTable
    names: dict[str, Any]

    def visit_Name(self, node: ast.Name) -> ast.AST:
        plain = node.id.isidentifier() and not keyword.iskeyword(node.id)
        return node if plain else ast.Name(f"`{node.id}`")

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        if len(node.ops) == 1:
            left, (right,) = node.left, node.comparators
            node.left, node.comparators = self._like(right, left), [self._like(left, right)]
        return self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if isinstance(node.func, ast.Attribute) and node.func.attr == "isin":
            node.args = [self._like(node.func.value, each) for each in node.args]
        return self.generic_visit(node)

    def _like(self, column: ast.expr, node: ast.expr) -> ast.expr:
        if not isinstance(column, ast.Name) or column.id in self.names:
            return node
        try:
            given = self.names[node.id] if isinstance(node, ast.Name) else ast.literal_eval(node)
        except (KeyError, ValueError):  # another column, or an expression
            return node
        values = list(given) if is_list_like(given) else [given]
        if (typed := _typed(values, self.table, column.id)) is values:
            return node
        self.names[name := f"_value_{len(self.names)}"] = typed if is_list_like(given) else typed[0]
        return ast.Name(name)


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
            if held.dtype.kind == "M" or isinstance(held.dtype, pd.PeriodDtype):
                return pd.array([value], held.dtype)[0]
        known = labels.values() or map(str, column.dropna().drop_duplicates().head(4))
        raise AtePctError(
            f"The subset compares {name} with {value!r}, which none of its values can equal. It "
            f"holds {'text, which needs quotes,' if text else 'values'} such as {listing(known)}."
        )

    return [converted(value) if foreign(value) else value for value in values]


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
    if array.ndim == 1 and array.dtype == bool:
        return array
    if array.ndim != 1 or not pd.Series(array).dropna().isin([0, 1]).all():
        raise AtePctError(
            "subset= must be true or false in each row. Give a boolean mask, or a condition "
            f"{_EXAMPLE}."
        )
    return pd.Series(array).isin([1]).to_numpy()


def _comparable(column: pd.Series) -> pd.Series:
    """Text is held as categories, which have no order."""
    unordered = isinstance(column.dtype, pd.CategoricalDtype) and not column.cat.ordered
    return column.astype(object) if unordered else column
