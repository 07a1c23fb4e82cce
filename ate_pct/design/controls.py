"""The controls' columns, built by formulaic on the final sample."""

from __future__ import annotations

import ast
import math
import re
import warnings
from collections import Counter
from collections.abc import Sequence

import numpy as np
import pandas as pd
from formulaic import ModelSpec
from formulaic.errors import DataMismatchWarning
from formulaic.formula import SimpleFormula
from formulaic.parser.types import Factor as FormulaFactor
from formulaic.parser.types import Term

from ate_pct import memory
from ate_pct.arrays import Factor, FloatArray
from ate_pct.design.logic import LOGIC_FUNCTIONS, with_logic
from ate_pct.design.request import Request
from ate_pct.design.screening import check_finite
from ate_pct.design.table import DataTable
from ate_pct.errors import AtePctError
from ate_pct.formula.spec import Staggered
from ate_pct.formula.text import EXTRA_FUNCTIONS, parse_python, plain
from ate_pct.regression.model import Coded, Mixed, Piece, Regressors, side_by_side


def categorical_controls(table: DataTable, request: Request) -> list[str]:
    return [
        name
        for name in request.control_columns
        if name in request.spec.control_names.categorical
        or isinstance(table.columns[name].dtype, pd.CategoricalDtype)
    ]


def control_frame(table: DataTable, request: Request) -> pd.DataFrame:
    """float64 for every number, since small integers overflow, and no unused category."""
    categorical = categorical_controls(table, request)
    columns = {}
    for name in request.control_columns:
        column = table.columns[name]
        if isinstance(column.dtype, pd.CategoricalDtype):
            column = column.cat.remove_unused_categories()
        elif name not in categorical and column.dtype.kind in "biuf":
            column = column.astype(np.float64)
        if name in categorical and name not in request.required and table.missing(name).any():
            column = _with_blank_level(column)
        columns[name] = column
    return pd.DataFrame(columns, index=pd.RangeIndex(table.rows), copy=False)


def _with_blank_level(column: pd.Series) -> pd.Series:
    codes, levels = pd.factorize(column, sort=True)
    codes = np.where(codes < 0, len(levels), codes)
    return pd.Series(pd.Categorical.from_codes(codes, [*levels.tolist(), "(blank)"]))


def _with_blank_cohorts(frame: pd.DataFrame, request: Request) -> tuple[Regressors, list[str]]:
    """A trend across cohorts leaves the never treated, who have no number, their own intercept."""
    spec = request.spec
    assert isinstance(spec.treatment, Staggered)
    name = spec.treatment.cohort
    products = any(term.degree > 1 and name in term.factors for term in spec.controls)
    expressions = (f.expr for t in spec.controls for f in t.factors if f.expr != name)
    if products or any(re.search(rf"\b{re.escape(name)}\b", text) for text in expressions):
        raise AtePctError(
            f"A control computes with {name!r}, which is blank for the never treated. Write "
            f"C({name}) there, which gives them a level of their own."
        )
    blank = frame[name].isna()
    matrix, names = build_controls(frame.fillna({name: frame[name].max()}), request)
    return Mixed.of(matrix, blank.to_numpy(float)[:, None]), [*names, f"{name}=(blank)"]


def build_controls(frame: pd.DataFrame, request: Request) -> tuple[Regressors, list[str]]:
    """The matrix without the constant, and its columns' names."""
    spec = request.spec
    cohort = spec.treatment.cohort if isinstance(spec.treatment, Staggered) else None
    if (
        cohort in spec.control_names.columns
        and frame[cohort].dtype.kind == "f"
        and 0 < frame[cohort].count() < len(frame)
    ):
        return _with_blank_cohorts(frame, request)
    for name in spec.control_names.columns:
        if (
            isinstance(frame[name].dtype, pd.CategoricalDtype)
            and name not in spec.control_names.categorical
        ):
            _refuse_stray_words(name, frame[name])
    categories = _coded_categories(frame, request)
    rest = [term for term in spec.controls if term not in categories]
    matrix, names, widths = _dense_controls(frame, request, rest)
    if not categories:
        return matrix, names
    pieces: list[Piece] = []
    in_order: list[str] = []
    dense = iter(side_by_side(widths))
    for term in (term for term in spec.controls if term.degree):
        piece, own = categories.get(term) or (matrix[:, (at := next(dense))], names[at])
        pieces.append(piece)
        in_order += own
    return Mixed(tuple(pieces)), in_order


def _coded_categories(frame: pd.DataFrame, request: Request) -> dict[Term, tuple[Coded, list[str]]]:
    """The terms such as C(firm), whose dummies need a code per row and not a column each."""
    spec, found = request.spec, {}
    uses = Counter(factor.expr for term in spec.controls for factor in term.factors)
    for term in spec.controls if spec.constant and "C" not in spec.context else ():
        # In a product, or with a contrast of the user's, formulaic decides on the columns.
        if term.degree != 1 or len(term.factors) != 1 or uses[term.factors[0].expr] > 1:
            continue
        (factor,) = term.factors
        if (name := column_of(factor)) not in frame:
            continue
        is_category = isinstance(frame[name].dtype, pd.CategoricalDtype)
        if factor.expr not in (f"C({name})", f"C(`{name}`)", name if is_category else None):
            continue
        levels = pd.Categorical(frame[name])
        if names := [f"{factor.expr}[T.{level}]" for level in levels.categories[1:]]:
            found[term] = Coded(Factor(levels.codes.astype(np.int32) - 1, len(names))), names
    return found


def column_of(factor: FormulaFactor) -> str:
    """``firm`` for ``C(firm)``; any other factor's own text."""
    if factor.eval_method is FormulaFactor.EvalMethod.PYTHON:
        match parse_python(factor.expr):
            case ast.Call(ast.Name("C"), [ast.Name(name), *_]):
                return name
    return str(factor.expr)


def _dense_controls(
    frame: pd.DataFrame, request: Request, terms: Sequence[Term]
) -> tuple[FloatArray, list[str], list[int]]:
    """The terms' columns written out, their names, and how many each term has."""
    names = [str(term) for term in terms if term.degree]
    if all(name in frame and frame[name].dtype == np.float64 for name in names):
        matrix, widths = np.empty((len(frame), len(names)), order="F"), [1] * len(names)
        for position, name in enumerate(names):
            matrix[:, position] = frame[name]
    else:
        _check_before_expanding(frame, request, terms)
        matrix, names, widths = _expand(frame, request, SimpleFormula(terms))
    for name, column in zip(names, matrix.T, strict=True):
        check_finite(column, f"The control {name}")
    return matrix, names, widths


def _expand(
    frame: pd.DataFrame, request: Request, terms: SimpleFormula
) -> tuple[FloatArray, list[str], list[int]]:
    spec = request.spec
    formula, written = with_logic(terms)
    model_spec = ModelSpec(formula=formula, output="numpy", na_action="raise")
    context = {**EXTRA_FUNCTIONS, **spec.context, **LOGIC_FUNCTIONS}
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            # It would code a value outside C(levels=) as the base level.
            warnings.simplefilter("error", DataMismatchWarning)
            built = model_spec.get_model_matrix(frame, context=context)
        matrix = np.asarray(built, dtype=np.float64)
    except Exception as error:
        if undefined := re.search(r"`(.+?)` contains null values", str(error).rpartition(": ")[2]):
            raise AtePctError(
                f"The control {undefined[1]} is undefined in some rows. Correct those rows, or "
                "store the control as a column, so that they are dropped and counted."
            ) from None
        raise AtePctError(
            f"Cannot build the controls: {written(plain(error))} Correct the formula, or store the "
            "control as a column."
        ) from None
    names = list(map(written, built.model_spec.column_names))[spec.constant :]
    widths = [len(each.columns) for each in built.model_spec.structure if each.term.degree]
    return matrix[:, spec.constant :], names, widths


def _check_before_expanding(frame: pd.DataFrame, request: Request, terms: Sequence[Term]) -> None:
    names = request.spec.control_names
    levels = {}
    for name, column in frame.items():
        if name in names.categorical:
            levels[f"C({name})"] = column.nunique()
        elif isinstance(column.dtype, pd.CategoricalDtype):
            levels[name] = levels[f"C({name})"] = len(column.cat.categories)
        elif name in names.columns and column.dtype.kind != "f":
            raise AtePctError(
                f"The control {name!r} holds {column.dtype} values. Write C({name}) for one effect "
                "per value, or convert it to a number for a trend."
            )
    width = sum(math.prod(levels.get(f.expr, 1) for f in t.factors) for t in terms)
    if not memory.fits(size := 16 * width * len(frame)):
        raise AtePctError(
            f"The controls expand to {width:,} columns, about {memory.gigabytes(size)}, which is "
            "more than is free. Absorb the large categorical ones after the |."
        )


def _refuse_stray_words(name: str, column: pd.Series) -> None:
    levels = column.cat.categories
    is_word = pd.to_numeric(levels.astype(str), errors="coerce").isna()
    has_text = any(isinstance(level, str) for level in levels)
    if has_text and not column.cat.ordered and is_word.mean() < 0.5:
        stray = f" and {levels[is_word][0]!r}" if is_word.any() else ""
        raise AtePctError(
            f"The control {name!r} is text that holds numbers{stray}, and would get one effect "
            f"per value. Convert it to numbers, or write C({name}) if that is what you mean."
        )
