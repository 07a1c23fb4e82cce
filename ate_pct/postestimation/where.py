"""Which of a model's rows count towards the shares: Stata's ``if``."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from ate_pct.arrays import BoolArray
from ate_pct.checks.subsets import NamedTexts, check_texts
from ate_pct.design.source import open_source
from ate_pct.design.subset import SubsetExpression
from ate_pct.design.table import DataTable
from ate_pct.errors import AtePctError, Notes, counted, did_you_mean
from ate_pct.postestimation.matching import positions_of
from ate_pct.postestimation.model import UsedRows, codes


def counted_rows(where: Any, sample: UsedRows, scope: Mapping[str, Any], notes: Notes) -> BoolArray:
    """`scope` holds the caller's variables, which a query names with ``@``."""
    if isinstance(where, str):
        values = _of_condition(where, sample.frame(), scope, notes)
    elif callable(where):
        values = _of_function(where, sample.frame())
    elif isinstance(where, pd.Series):
        values = _by_label(where, sample, notes)
    else:
        values = _by_position(np.asarray(where), sample)
    if pd.isna(values).any():
        raise AtePctError(
            "where is missing in rows that the model used. Say whether they count, for instance "
            "with .fillna(False)."
        )
    if not pd.Series(values.astype(object)).isin([0, 1]).all():
        raise AtePctError("where must be True or False in every row. Write it as a comparison.")
    chosen = values.astype(bool)
    if not chosen.any():
        raise AtePctError("where holds for none of the rows that the model used. Loosen it.")
    notes.add(
        f"The shares are counted on {chosen.sum():,} of the model's {counted(len(chosen), 'row')} "
        "(where=). The effects are those of the whole fit."
    )
    return chosen


def _of_condition(
    where: str, frame: pd.DataFrame, scope: Mapping[str, Any], notes: Notes
) -> np.ndarray:
    """Read exactly as subset= reads it."""
    source = open_source(frame)
    condition = SubsetExpression(where, scope).resolved(source.names)
    if not condition.columns:
        raise AtePctError(
            f"where={where!r} uses no column of the model's rows. If it names a column that the "
            "model did not keep, pass the table with data=."
        )
    for name in condition.columns:
        if name not in source.names:
            raise AtePctError(
                f"where uses the name {name!r}, which is not known."
                f"{did_you_mean(name, source.names)} If it is a column that the model did not "
                "keep, pass the table with data=."
            )
        if source.names.count(name) > 1:
            raise AtePctError(f"The data has several columns named {name!r}. Rename all but one.")
    table = DataTable.of(source.select(list(condition.columns)))
    check_texts(NamedTexts.of(condition, table), "where", notes)
    return condition.rows(table)


def _of_function(where: Callable[[pd.DataFrame], Any], frame: pd.DataFrame) -> np.ndarray:
    try:
        values = where(frame.copy())
    except (NameError, KeyError, AttributeError) as error:
        raise AtePctError(
            f"where uses a name that is not known ({error}). If it is a column that the model "
            "did not keep, pass the table with data=."
        ) from error
    except (TypeError, ValueError, NotImplementedError) as error:
        raise AtePctError(
            f"where cannot be evaluated ({error}). Write a condition on the columns, such as "
            "\"age > 30 and site == 'east'\"."
        ) from error
    if np.shape(values) == (len(frame),):
        if not isinstance(values, pd.Series) or values.index.equals(frame.index):
            return np.asarray(values)
        if (found := positions_of(frame.index, values.index)) is not None:
            return np.asarray(values)[found]
    raise AtePctError(
        f"where must give one True or False for each of the {counted(len(frame), 'row')} that it "
        "is evaluated on, under their index. Write a comparison, with == for equality."
    )


def _by_label(mask: pd.Series, sample: UsedRows, notes: Notes) -> np.ndarray:
    values, labels = np.asarray(mask), sample.labels
    if labels is not None:
        if mask.index.equals(labels):
            return values
        if len(mask) == sample.total and mask.index[sample.positions].equals(labels):
            return values[sample.positions]
        if (found := positions_of(labels, mask.index)) is not None:
            return values[found]
        if not mask.index.equals(pd.RangeIndex(len(mask))):
            raise AtePctError(
                "The index of where does not identify the model's rows. Build it from the fitted "
                "table, or pass where.to_numpy() to match by position."
            )
    return _without_labels(mask, sample, notes)


def _without_labels(mask: pd.Series, sample: UsedRows, notes: Notes) -> np.ndarray:
    """A comparison such as ``df.age > 40`` keeps its column's name, and so can be checked."""
    as_given, frame = _by_position(np.asarray(mask), sample), sample.frame()
    remedy = "Pass the fitted table with data=."
    if sample.of_arrays or list(frame).count(mask.name) != 1:
        if not mask.index.equals(pd.RangeIndex(len(mask))):
            raise AtePctError(
                "where has an index of its own, but the model kept none to match it by. "
                f"{remedy} If where is in the order of the model's rows, pass where.to_numpy()."
            )
        (notes.add if sample.of_arrays else notes.warn)(
            "The model kept no index, so where is matched to its rows by position. The shares "
            f"are wrong if the fitted table had been put in another order. {remedy}"
        )
        notes.assume("The condition in where= is assumed to be in the order of the model's rows")
        return as_given
    orders = [as_given]
    with suppress(TypeError):  # labels that have no order
        orders.append(_by_position(np.asarray(mask.sort_index(kind="stable")), sample))
    fitting = [each for each in orders if _follows(each, frame[mask.name])]
    if not fitting or not pd.Series(fitting[0]).equals(pd.Series(fitting[-1])):
        raise AtePctError(
            "The model kept no index to match where by, and the values of "
            f"{mask.name!r} in its rows do not show which order where is in. {remedy}"
        )
    how = "position" if fitting[0] is as_given else "the order of its index"
    notes.add(f"where is matched to the model's rows by {how}, which agrees with {mask.name}.")
    return fitting[0]


def _follows(values: np.ndarray, column: pd.Series) -> bool:
    """Whether `values` are a condition on `column`, beyond what any order would give."""
    level, chosen = codes(column), codes(values).codes
    if level.varies(chosen).any():
        return False
    if 2 * level.levels <= len(chosen):
        return True
    in_order = chosen[column.reset_index(drop=True).sort_values().index]
    return bool(np.count_nonzero(np.diff(in_order)) <= 3)


def _by_position(values: np.ndarray, sample: UsedRows) -> np.ndarray:
    if values.shape == (sample.total,):
        return values[sample.positions]
    if values.shape == sample.positions.shape:
        return values
    remedy = "Pass the whole table with data=." if sample.is_split else "Or use a query string."
    raise AtePctError(
        f"where has shape {values.shape}, but needs a value for each of the {sample.total:,} rows "
        f"that the model was given, or of the {len(sample.positions):,} that it used. {remedy}"
    )
