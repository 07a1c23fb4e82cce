"""Numbers as Stata holds them.

Every number is a float64. The 27 missing values are the huge numbers that Stata itself uses, so
comparing and sorting need no special case. Strings are arrays of Python objects.
"""

from __future__ import annotations

import re
import string
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from ate_pct.arrays import BoolArray, FloatArray

Values = NDArray[Any]

MISSING = 2.0**1023
MISSING_STEP = 2.0**1011
MISSING_NAMES = (".", *(f".{letter}" for letter in string.ascii_lowercase))
MISSING_CODES = {name: MISSING + i * MISSING_STEP for i, name in enumerate(MISSING_NAMES)}

INTEGER_RANGES = {
    "byte": (-127, 100),
    "int": (-32_767, 32_740),
    "long": (-2_147_483_647, 2_147_483_620),
}
FLOAT_MISSING = 2.0**127
DTYPES = {"byte": "<i1", "int": "<i2", "long": "<i4", "float": "<f4", "double": "<f8"}
STORAGE = r"byte|int|long|float|double|str\d*|strL"
NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"


def is_text(values: Values) -> bool:
    return bool(values.dtype == object)


def texts(items: Any) -> Values:
    return np.array(list(items), dtype=object)


def is_missing(values: Values) -> BoolArray:
    return np.asarray(values == "" if is_text(values) else values >= MISSING)


def blank(count: int, text: bool = False) -> Values:
    return np.full(count, "", object) if text else np.full(count, MISSING)


def to_nan(values: Values) -> FloatArray:
    return np.where(values >= MISSING, np.nan, values)


def from_nan(values: ArrayLike) -> FloatArray:
    """NaN, infinity and overflow become the missing value."""
    numbers = np.asarray(values, float)
    return np.where(np.abs(numbers) < MISSING, numbers, MISSING)


def missing_index(values: Any) -> Any:
    """0 for ``.``, 1 for ``.a`` and so on."""
    return (values - MISSING) / MISSING_STEP


def read_number(text: str) -> float | None:
    """The number that a text spells, or None. As in Stata, 1d3 means 1e3."""
    text = text.strip()
    if text in MISSING_CODES:
        return MISSING_CODES[text]
    text = text.lower().replace("d", "e")
    return float(from_nan(float(text))) if re.fullmatch(NUMBER, text) else None


def read_numbers(cells: Iterable[str]) -> tuple[FloatArray, BoolArray]:
    """The numbers, and which cells hold words instead. Those and blank ones become missing."""
    codes, distinct = pd.factorize(texts(cells))
    numbers = np.array([read_number(cell.strip() or ".") for cell in distinct], float)[codes]
    return np.where(np.isnan(numbers), MISSING, numbers), np.isnan(numbers)


def stored_as(values: Values, storage: str) -> Values:
    """What is left of `values` in a variable of that type."""
    if storage in ("double", "str"):
        return values
    if storage == "float":
        fits = np.abs(values) < FLOAT_MISSING
        kept = np.where(fits, values, 0).astype(np.float32).astype(float)
    else:
        low, high = INTEGER_RANGES[storage]
        kept = np.trunc(values)
        fits = (kept >= low) & (kept <= high)
    return np.where(fits, kept, np.maximum(values, MISSING))


def promoted(storage: str, values: Values, real: str = "float") -> str:
    """The type to which ``replace`` widens a variable so that it can take `values`."""
    if storage not in INTEGER_RANGES:
        return storage
    if (values != np.trunc(values)).any():  # missing values are whole numbers
        return "double" if storage == "long" else real
    least, most = values.min(initial=0), values.max(initial=0)
    if most >= MISSING:
        present = values[values < MISSING]
        least, most = present.min(initial=0), present.max(initial=0)
    names = list(INTEGER_RANGES)
    for name in names[names.index(storage) :]:
        low, high = INTEGER_RANGES[name]
        if low <= least and most <= high:
            return name
    return "double"


def common_storage(types: list[str]) -> str:
    """The narrowest type that holds every value of the others."""
    if {"long", "float"} <= set(types):
        return "double"
    return max(types, key=[*DTYPES, "str"].index)
