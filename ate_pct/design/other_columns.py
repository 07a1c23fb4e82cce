"""The data's columns outside the model, which can show what a column in it was made from."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from functools import cached_property

import numpy as np
import pandas as pd

from ate_pct.arrays import IntArray
from ate_pct.design.source import Source

_MOST_CELLS = 20_000_000  # to read from a file, or to convert, for the sake of a check
_FEW_CELLS, MOST_COLUMNS = 500_000, 1_000  # for a check that every fit makes


def rows_of(frame: pd.DataFrame, rows: IntArray) -> pd.DataFrame:
    """Without big-endian columns, which pandas cannot index."""
    native = [not isinstance(dtype, np.dtype) or dtype.isnative for dtype in frame.dtypes]
    return (frame if all(native) else frame.loc[:, native]).iloc[rows]


class OtherColumns:
    """Reads them only when asked."""

    def __init__(self, source: Source, rows: int, in_pandas: bool) -> None:
        self._source, self._rows = source, rows
        self._affordable = in_pandas or rows * len(source.names) <= _MOST_CELLS
        self._cheap = in_pandas or rows * len(source.names) <= _FEW_CELLS

    @property
    def at_hand(self) -> bool:
        """Whether they cost little, and can all be read."""
        return self._cheap and len(self._source.names) <= MOST_COLUMNS and self._frame.shape[1] > 0

    def at(self, rows: IntArray) -> pd.DataFrame:
        return rows_of(self._frame, rows)

    def glance(self) -> pd.DataFrame:
        """Some rows of the data, which need not be in the sample."""
        few = len(self._source.names) <= MOST_COLUMNS
        return if_readable(self._source.glance if few else pd.DataFrame, 0)

    @cached_property
    def _frame(self) -> pd.DataFrame:
        if not self._affordable:
            return pd.DataFrame(index=pd.RangeIndex(self._rows))
        return if_readable(lambda: self._source.select(self._source.names), self._rows)


def if_readable(read: Callable[[], pd.DataFrame], rows: int) -> pd.DataFrame:
    """Faults in columns that the model does not use are none of its business."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return read()
    except Exception:  # each library has its own
        return pd.DataFrame(index=pd.RangeIndex(rows))
