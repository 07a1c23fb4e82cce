"""Finding a model's rows in a table, by the values that the model kept."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ate_pct.arrays import FloatArray, IntArray
from ate_pct.design.source import open_source
from ate_pct.errors import AtePctError, counted
from ate_pct.formula.outcome import read_outcome
from ate_pct.postestimation.model import UsedRows


def as_frame(data: Any) -> pd.DataFrame:
    if isinstance(data, pd.DataFrame):
        return data
    source = open_source(data)
    return source.select(source.names)


def other_data(cause: str) -> AtePctError:
    return AtePctError(
        f"data= is not the table that the model was fitted on: {cause}. Pass that table as it "
        "was then, with its rows in the same order."
    )


def wrong_length(rows: int, total: int, used: int) -> str:
    return f"it has {counted(rows, 'row')}, while the model was given {total:,} and used {used:,}"


def numeric(column: pd.Series | pd.DataFrame) -> FloatArray | None:
    """None for text, and for a name that several columns share."""
    if column.ndim > 1 or column.dtype.kind in "Mmc":
        return None
    try:
        return column.astype("Float64").to_numpy(float, na_value=np.nan)
    except (TypeError, ValueError):
        return None


def same(first: FloatArray, second: FloatArray) -> bool:
    """Equal but for a trip through float32."""
    return np.allclose(first, second, rtol=1e-6, atol=1e-6 * np.abs(second).mean())


@dataclass(frozen=True)
class Kept:
    """The outcome and regressors as a model holds them, untransformed, on the rows it used."""

    outcome_name: str
    outcome: FloatArray
    names: list[str]
    columns: FloatArray
    positions: IntArray
    total: int
    labels: pd.Index | None
    named: bool  # by the user; a library's own x1 is not the user's column x1

    def sample(self, data: pd.DataFrame | None, remembered: Any = None) -> UsedRows:
        """`remembered` is the table that the model refers to, which may have changed since."""

        def regressors(names: Sequence[str]) -> FloatArray:
            return self.columns[:, [self.names.index(name) for name in names]]

        def frame() -> pd.DataFrame:
            return self._own_frame() if remembered is None else self._remembered(remembered)

        if data is None:
            rows = self.positions, self.total, self.labels
            arrays, offered = self.labels is None, self._offered(remembered)
            return UsedRows(
                regressors, self.outcome, frame, *rows, of_arrays=arrays, offered=offered
            )
        at = self._locate(data)
        used = UsedRows(regressors, self.outcome, lambda: data.iloc[at], at, len(data))
        return replace(used, labels=data.index[at], offered=self._offered(data))

    def _offered(self, table: Any) -> pd.DataFrame | None:
        return table if isinstance(table, pd.DataFrame) and len(table) == self.total else None

    def _own_frame(self) -> pd.DataFrame:
        frame = pd.DataFrame(self.columns, self.labels, self.names, copy=True)
        return frame.assign(**{self.outcome_name: self.outcome})

    def _remembered(self, table: Any) -> pd.DataFrame:
        table = pd.DataFrame(table) if isinstance(table, dict) else as_frame(table)
        try:
            return table.iloc[self._locate(table)]
        except AtePctError:
            raise AtePctError(
                "where cannot be evaluated, because the model's data frame no longer matches the "
                "fit. Pass the table as it was with data=, or fit the model again."
            ) from None

    def _locate(self, data: pd.DataFrame) -> IntArray:
        causes = []
        for positions in self._candidates(data):
            if (cause := self._difference(data.iloc[positions])) is None:
                return positions
            causes.append(cause)
        raise other_data(
            causes[0] if causes else wrong_length(len(data), self.total, len(self.positions))
        )

    def _candidates(self, data: pd.DataFrame) -> Iterator[IntArray]:
        labels, index = self.labels, data.index
        if labels is not None and labels.is_unique:
            if index.names != labels.names and set(labels.names) <= set(data.columns):
                index = data[list(labels.names)].set_index(list(labels.names)).index
            if (found := positions_of(labels, index)) is not None:
                yield found
        if len(data) == self.total:
            yield self.positions
        elif len(data) == len(self.positions):
            yield np.arange(len(data))

    def _difference(self, rows: pd.DataFrame) -> str | None:
        compared = False
        for j, name in enumerate(self.names if self.named else ()):
            if name in rows.columns:
                values = numeric(rows[name])
                if values is None or not same(values, self.columns[:, j]):
                    return f"its column {name!r} differs from the model's"
                compared |= bool(np.ptp(values))
        source = read_outcome(self.outcome_name).expression
        if self.named and source in rows.columns and self._is_outcome(rows[source]):
            return None
        if any(self._is_outcome(column) for _, column in rows.items()):
            return None
        if self.named and source in rows.columns:
            return f"its column {source!r} differs from the model's outcome"
        return None if compared else "none of its columns holds the outcome or a regressor"

    def _is_outcome(self, column: pd.Series | pd.DataFrame) -> bool:
        if (values := numeric(column)) is None:
            return False
        with np.errstate(divide="ignore", invalid="ignore"):
            forms = (np.positive, np.log, np.log1p, np.arcsinh)
            return any(same(form(values), self.outcome) for form in forms)


def positions_of(labels: pd.Index, index: pd.Index) -> IntArray | None:
    """Where each of `labels` stands in `index`, if that is beyond doubt."""
    if not (labels.is_unique and index.is_unique and labels.nlevels == index.nlevels):
        return None
    found = index.get_indexer(labels)
    return found if (found >= 0).all() else None
