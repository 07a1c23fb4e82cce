"""Array types, integer codes for groups of rows, and a few sums and roots that all layers use."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

FloatArray = NDArray[Any]  # of float64; numpy's stubs widen that type at every operation
IntArray = NDArray[np.integer[Any]]
BoolArray = NDArray[np.bool_]
Rows = slice | IntArray | BoolArray

# Temporaries of this many rows stay in the processor's cache.
_STRETCH = 65_536
_GLANCE = 4_096
_LONG_RUN = 6  # rows of one level, from which they are quicker summed together than one by one
_FEW_ROWS = 30_000  # up to which numpy adds quicker than scipy


def stretches(rows: int, at_least: int = 0) -> Iterator[slice]:
    step = max(_STRETCH, at_least)
    return (slice(start, start + step) for start in range(0, rows, step))


def picked(values: NDArray[Any], rows: Rows) -> NDArray[Any]:
    """``values[rows]``, for which numpy would first widen all of many 32-bit positions."""
    if not isinstance(rows, np.ndarray) or rows.dtype != np.int32 or len(rows) <= _STRETCH:
        return values[rows]
    found = np.empty(len(rows), values.dtype)
    for some in stretches(len(rows)):
        found[some] = values.take(rows[some])
    return found


def _are_all(rows: Rows) -> bool:
    return isinstance(rows, slice) and rows == slice(None)


@dataclass(frozen=True)
class Factor:
    """A code per row, from 0 to ``levels - 1``. Where a row may have no level, its code is -1."""

    codes: IntArray
    levels: int

    @classmethod
    def of(cls, keys: IntArray) -> Factor:
        """Number the distinct integers in ascending order."""
        if not len(keys):
            return cls(np.zeros(0, np.int32), 0)
        low, high = int(keys.min()), int(keys.max())
        if high - low > min(4 * len(keys) + 1024, 2**31 - 2):
            return cls._of_scattered(keys, low, high)
        present, codes = np.zeros(high - low + 1, bool), np.empty(len(keys), np.int32)
        for rows in stretches(len(keys)):
            some = keys[rows] if keys.itemsize == 8 else keys[rows].astype(np.int64)
            codes[rows] = offsets = (some - some.dtype.type(low)).view(np.int64)
            if len(present) > len(offsets) or not present.all():
                present[offsets] = True
        if present.all():
            return cls(codes, len(present))
        numbers = np.cumsum(present, dtype=np.int32) - 1
        for rows in stretches(len(keys)):
            codes[rows] = numbers.take(codes[rows])
        return cls(codes, int(numbers[-1]) + 1)

    @classmethod
    def _of_scattered(cls, keys: IntArray, low: int, high: int) -> Factor:
        bits = len(keys).bit_length()
        if max(-low, high) >> (62 - bits) or len(keys) <= _GLANCE:
            distinct, codes = np.unique(keys, return_inverse=True)
            return cls(codes.astype(np.int32), len(distinct))
        # With its row in each key's last bits, a bare sort serves, which is several times quicker.
        packed = keys.astype(np.int64) << bits
        packed |= np.arange(len(keys))
        packed.sort()
        ordered, codes = packed >> bits, np.empty(len(keys), np.int32)
        numbers = np.cumsum(np.append(False, ordered[1:] != ordered[:-1]), dtype=np.int32)
        codes[packed & ((1 << bits) - 1)] = numbers
        return cls(codes, int(numbers[-1]) + 1)

    @property
    def is_sorted(self) -> bool:
        return all((codes[1:] >= codes[:-1]).all() for codes in (self.codes[:_GLANCE], self.codes))

    @cached_property
    def _starts(self) -> IntArray | None:
        """Each level's first row, if all lie in order and in long runs, as a panel's units do."""
        codes = self.codes
        if len(codes) < max(_GLANCE, _LONG_RUN * self.levels) or not self.is_sorted:
            return None
        starts = np.flatnonzero(np.append(True, codes[1:] != codes[:-1]))
        return starts if len(starts) == self.levels and codes[0] == 0 else None

    def take(self, rows: Rows) -> Factor:
        """The same numbering on some of the rows."""
        return self if _are_all(rows) else Factor(picked(self.codes, rows), self.levels)

    def compact(self, rows: Rows = slice(None)) -> Factor:
        """Some of the rows, renumbered so that every level occurs."""
        may_be_compact = _are_all(rows) and self.levels <= len(self.codes)
        may_be_compact = may_be_compact and self.codes.max(initial=-1) + 1 == self.levels
        if may_be_compact and self._sizes.all() and self._sizes.sum() == len(self.codes):
            return self
        return Factor.of(self.codes[rows])

    def totals(self, weights: FloatArray | None = None) -> FloatArray:
        """The number of rows, or the sum of `weights`, at each level."""
        return self._sizes.copy() if weights is None else self._totals(weights)

    @cached_property
    def _sizes(self) -> FloatArray:
        return self._totals(None)

    def _totals(self, weights: FloatArray | None) -> FloatArray:
        if (starts := self._starts) is not None:
            if weights is None:
                return np.diff(starts, append=len(self.codes)).astype(float)
            return np.add.reduceat(weights, starts, dtype=float)
        if self.levels == 1 and weights is None:  # Adding to one place over and over is slow.
            return np.array([float(np.count_nonzero(self.codes == 0))])
        full = _from_zero(self)
        return summed_at(full.codes, full.levels, weights)[full.levels - self.levels :]

    def from_one(self, rows: slice) -> IntArray:
        """The codes plus one, as positions. numpy is slow to wrap -1 around in random rows."""
        return np.add(self.codes[rows], 1, dtype=np.intp)

    def in_order(self) -> tuple[IntArray, list[slice]]:
        """The rows that have a level, sorted by it, and where each level's lie among those."""
        # Up to sixteen bits get numpy's radix sort.
        order = np.argsort((self.codes + 1).astype(np.min_scalar_type(self.levels)), kind="stable")
        bounds = np.append(0, np.cumsum(self._sizes)).astype(int)
        return order[len(order) - bounds[-1] :], [slice(*each) for each in pairwise(bounds)]

    def rows_by_level(self) -> Iterator[tuple[int, IntArray]]:
        """Each level that occurs, and its rows."""
        order, spans = self.in_order()
        return ((at, order[span]) for at, span in enumerate(spans) if span.stop > span.start)

    def largest(self, values: NDArray[Any], least: float) -> NDArray[Any]:
        """The largest of `values` at each level, and no less than `least`. All rows have one."""
        found = np.full(self.levels, least, values.dtype)
        if self._starts is not None:
            return np.maximum(found, np.maximum.reduceat(values, self._starts))
        np.maximum.at(found, self.codes, values)
        return found

    def per_row(self, values: NDArray[Any]) -> NDArray[Any]:
        """For each row, its level's entry in `values`."""
        if self._starts is not None:
            return np.repeat(values, self._sizes.astype(np.intp))
        return picked(values, self.codes)

    def per_level(self, values: NDArray[Any], absent: int = 0) -> NDArray[Any]:
        """One of the values found at each level."""
        if self._starts is not None:
            return values[self._starts]
        sampled = slice(None, None, 1 + len(self.codes) // _STRETCH)
        if len(self.codes) > 4 * _STRETCH and self.take(sampled).totals().all():
            return self.take(sampled).per_level(values[sampled])
        found = np.full(self.levels, absent, values.dtype)
        for rows in stretches(len(self.codes)):
            found[self.codes[rows].astype(np.intp)] = values[rows]
        return found

    def varies(self, values: NDArray[Any]) -> BoolArray:
        """For each level, whether it holds more than one of `values`."""
        varies = np.zeros(self.levels, bool)
        for levels in self._varying(values):
            varies[levels] = True
            if self.levels <= len(levels) and varies.all():
                break
        return varies

    def nested_in(self, outer: Factor) -> bool:
        same = self.levels == outer.levels and np.array_equal(self.codes, outer.codes)
        return same or self.determines(outer.codes)

    def determines(self, values: NDArray[Any]) -> bool:
        """Whether each level holds just one of `values`."""
        if self._starts is not None:
            return np.array_equal(self.per_row(self.per_level(values)), values)
        return not any(map(len, self._varying(values)))

    def _varying(self, values: NDArray[Any]) -> Iterator[IntArray]:
        """Levels seen with a second value, a stretch of rows at a time."""
        first, seen = np.zeros(self.levels, values.dtype), np.zeros(self.levels, bool)
        # In many rows, the first few settle most questions.
        glance = [slice(_GLANCE)] if len(self.codes) > _STRETCH else []
        for rows in (*glance, *stretches(len(self.codes))):
            codes, some = self.codes[rows], values[rows]
            news = np.append(True, (codes[1:] != codes[:-1]) | (some[1:] != some[:-1]))
            if 4 * np.count_nonzero(news) < len(news):  # sorted rows mostly repeat the last
                codes, some = codes[news], some[news]
            codes = codes.astype(np.intp)  # indexing would convert them each time
            all_seen = self.levels <= len(codes) and seen.all()
            if not (all_seen or (known := seen.take(codes)).all()):
                fresh = ~known if known.any() else slice(None)
                first[codes[fresh]], seen[codes[fresh]] = some[fresh], True
            yield codes[first.take(codes) != some]


def summed_at(places: IntArray, size: int, values: FloatArray | None) -> FloatArray:
    """The number of rows, or the sum of `values`, at each of so many places."""
    if len(places) <= _FEW_ROWS:
        return np.bincount(places, values, size).astype(float, copy=False)
    # scipy takes 32-bit places as they are, and lets other threads run. It checks no bounds.
    assert places.min() >= 0 and places.max() < size
    entries = np.ones(len(places), np.int32) if values is None else np.asarray(values, float)
    row = sparse.csr_array((entries, places, np.array([0, len(places)], np.int32)), (1, size))
    return row.toarray()[0].astype(float, copy=False)


def table_of(down: Factor, across: Factor, values: FloatArray | None = None) -> FloatArray:
    """The number of rows, or the sum of `values`, at each pair of levels."""
    first, second = _from_zero(down), _from_zero(across)
    table = summed_at(pair_keys(first, second), first.levels * second.levels, values)
    table = table.reshape(first.levels, second.levels)
    return table[first.levels - down.levels :, second.levels - across.levels :]


def _from_zero(factor: Factor) -> Factor:
    """The factor with a first level for the rows that have none, if there are any."""
    if factor.codes.min(initial=0) < 0:
        return Factor(factor.codes + 1, factor.levels + 1)
    return factor


def are_binary(columns: FloatArray) -> BoolArray:
    """For each column, whether it holds only 0 and 1."""
    return np.asarray(((columns == 0) | (columns == 1)).all(axis=0))


def pair_keys(first: Factor, second: Factor, room: int = 1) -> IntArray:
    """Numbers for the pairs of levels, in lexical order, in a type that holds `room` times more."""
    span = room * first.levels * second.levels
    keys = np.multiply(first.codes, second.levels, dtype=np.int32 if span < 2**31 else np.int64)
    keys += second.codes
    return keys


def crossed(factors: Sequence[Factor]) -> Factor:
    """The combinations that occur, in lexical order."""
    both = factors[0]
    for factor in factors[1:]:
        if both.levels * factor.levels > len(both.codes):
            both = Factor.of(both.codes)
        both = Factor(pair_keys(both, factor), both.levels * factor.levels)
    return Factor.of(both.codes)


class Pairs:
    """The combinations of two factors' levels that occur."""

    count: int
    mixed: int  # those that hold both flagged rows and others

    def __init__(self, first: Factor, second: Factor, flag: BoolArray) -> None:
        span, self._second = 2 * first.levels * second.levels, second
        keys = pair_keys(first, second, room=2)
        keys *= 2
        keys += flag
        self._rows = None  # of each key, unless every row has its own
        if 8 * span <= len(keys):
            sizes = Factor(keys, span).totals()
            keys, self._rows = np.flatnonzero(sizes), sizes[sizes > 0]
        if not Factor(keys, span).is_sorted:
            keys.sort()
        changes = keys[1:] ^ keys[:-1]
        self._keys, self._is_last = keys, np.append(changes > 1, True)[: len(keys)]
        self.count = int(np.count_nonzero(self._is_last))
        self.mixed = int(np.count_nonzero(changes == 1))

    def squared_sizes(self) -> FloatArray:
        """At each level of the second factor, the sum of its pairs' squared numbers of rows."""
        if self._rows is not None:
            ends = np.flatnonzero(self._is_last)
            sizes = np.diff(np.cumsum(self._rows)[ends], prepend=0)
        else:  # A pair of one row needs no look.
            repeats = np.flatnonzero(~self._is_last)
            lasts = np.flatnonzero(np.diff(repeats, append=-1) != 1)
            ends, sizes = repeats[lasts], np.diff(lasts, prepend=-1) + 1.0
        level = Factor(self._keys.take(ends) // 2 % self._second.levels, self._second.levels)
        return self._second.totals() + level.totals(sizes * (sizes - 1))


def distinct_per_level(factor: Factor, other: Factor) -> IntArray:
    """How many levels of `other` occur at each level of `factor`."""
    codes, width = other.codes, factor.levels + 1
    # Sorted rows can be cut between levels, so that each piece needs a small table.
    cuts = np.searchsorted(codes, codes[::_STRETCH]) if other.is_sorted else [0]
    distinct = np.zeros(width, np.int64)
    for start, stop in pairwise(np.unique([*cuts, len(codes)])):
        pairs = np.multiply(codes[start:stop] - codes[start:stop].min(), width, dtype=np.int64)
        pairs += factor.codes[start:stop] + 1
        size = (int(pairs.max()) // width + 1) * width
        if size > 32 * len(pairs):
            pairs.sort()
            distinct += np.bincount(pairs[np.diff(pairs, prepend=-1) > 0] % width, minlength=width)
        else:
            # Bytes add quickest as bytes, of which 255 cannot overflow.
            seen = np.zeros((min(size // width, 255), -(-size // (255 * width)), width), np.uint8)
            seen.ravel()[pairs] = 1
            distinct += seen.sum(axis=0, dtype=np.uint8).sum(axis=0, dtype=np.int64)
    return distinct[1:]


def symmetric_root(covs: FloatArray) -> FloatArray:
    """The root of a covariance, or of each in a stack.

    Unlike the eigenvectors, it is the same on every machine.
    """
    variances, directions = np.linalg.eigh(covs)
    scaled = directions * np.sqrt(np.maximum(variances, 0))[..., None, :]
    return scaled @ directions.swapaxes(-1, -2)


@dataclass(frozen=True)
class Spread:
    """The first moments and the range of a column."""

    powers: FloatArray  # sums of y^0 to y^3
    low: float
    high: float

    @classmethod
    def of(cls, y: FloatArray) -> Spread:
        powers = [len(y), y.sum(), np.einsum("i,i", y, y), np.einsum("i,i,i", y, y, y)]
        return cls(np.array(powers), y.min(initial=np.inf), y.max(initial=-np.inf))

    def __add__(self, other: Spread) -> Spread:
        return Spread(
            self.powers + other.powers, min(self.low, other.low), max(self.high, other.high)
        )
