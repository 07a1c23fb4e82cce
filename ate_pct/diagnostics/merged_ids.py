"""Two ids that have become one number."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd

from ate_pct.design.other_columns import if_readable
from ate_pct.design.source import Source
from ate_pct.design.table import DataTable
from ate_pct.errors import Notes


def are_rounded(ids: pd.Series) -> bool:
    """Whether they are floats too large for every whole number to have its own."""
    if ids.dtype.kind != "f":
        return False
    values = ids.to_numpy()
    largest = values.max(initial=0, where=np.isfinite(values))
    if largest < 2.0 ** (np.finfo(values.dtype).nmant + 1):
        return False
    # Times in nanoseconds are as long, but few and far apart.
    distinct = np.unique(values[np.isfinite(values)])
    return bool(np.diff(distinct).min(initial=np.inf) < 1e6 * np.spacing(largest))


def describe_rounding(name: str) -> str:
    return (
        f"{name} holds floats too long to be exact, so distinct ids may have become one. Read it "
        'as text: with dtype="string" in pandas, or with stringcols() in a do-file.'
    )


def warn_of_merged_ids(
    source: Source, table: DataTable, names: Sequence[str], notes: Notes
) -> None:
    """Household 1's members 1.1 and 1.10, or January and October as 2020.1 and 2020.10."""
    for name in dict.fromkeys(name for name in names if name in table.columns):
        if not source.as_text or table.columns[name].dtype.kind != "f":
            continue
        if not (np.floor(values := table.columns[name].to_numpy()) < values).any():
            continue
        written = if_readable(partial(source.as_text, name), 0).get(name, [])
        if len(written) != len(values):
            continue
        pairs = pd.DataFrame({"read": values, "written": written}).dropna().drop_duplicates()
        pairs = pairs[np.floor(pairs.read) < pairs.read]
        if (again := pairs.read.duplicated()).any():
            first, second = pairs.written[pairs.read == pairs.read[again].iloc[0]].iloc[:2]
            notes.warn(
                f"The file has both {first} and {second} in {name}, which are read as one number. "
                f"If they differ, read it with text=[{name!r}]."
            )
