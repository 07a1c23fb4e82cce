"""Partitions as numbers and codes that mean the same everywhere, with each unit in one of them."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask
import numpy as np
import pandas as pd

from ate_pct.arrays import BoolArray, Factor
from ate_pct.description import Labels
from ate_pct.design.request import Request
from ate_pct.design.table import DataTable
from ate_pct.design.terms.layout import MAX_CELLS
from ate_pct.distributed.keys import TEXT, WHOLE, as_keys
from ate_pct.distributed.limits import refusal
from ate_pct.distributed.placement import hold, partition_count, regroup
from ate_pct.distributed.summing import total
from ate_pct.distributed.survey import MAX_PATTERNS, Columns, KeyLevels, Survey, screened, values_of
from ate_pct.errors import AtePctError


@dataclass(frozen=True)
class Encoding:
    """Small groupings get global codes. Large ones lie whole in a partition, with local codes."""

    request: Request
    patterns: KeyLevels
    small: dict[Columns, KeyLevels]
    large: tuple[Columns, ...]
    units: tuple[Columns, ...]  # the large fixed effects
    home: Columns | None  # decides a row's partition, and holds each large grouping's levels whole
    categorical: tuple[str, ...]
    key_types: dict[str, str]  # of the columns of `large` and `home`, the same in every partition

    @classmethod
    def of(cls, request: Request, survey: Survey) -> Encoding:
        assert survey.patterns and survey.groupings is not None and survey.categorical is not None
        if survey.patterns.frame is None:
            raise AtePctError(
                f"The treatment term's columns take over {MAX_PATTERNS:,} combinations of values; "
                f"the limit is {MAX_CELLS:,} cells. Group a continuous column into a few bins."
            )
        small = {
            key: levels for key, levels in survey.groupings.items() if levels.frame is not None
        }
        for name, rows in survey.categorical.items():
            if rows < survey.rows:
                raise AtePctError(f"{name!r} is text in some partitions only. Give it one type.")
            if (name,) not in small:
                raise refusal(f"The control {name!r} needs a column per level", "Absorb it")
        absorbed = dict.fromkeys(effect.columns for effect in request.spec.fixed_effects)
        units = tuple(columns for columns in absorbed if columns not in small)
        large = tuple(dict.fromkeys(key for key in (*request.clusters, *units) if key not in small))
        home = large[0] if large else None
        if len(units) > 1:
            if not request.clusters:
                raise _two_large(units, "with no clusters")
            home = request.clusters[0]
        types = {
            name: WHOLE if all(found[name] for found in survey.spans if found) else TEXT
            for columns in (*large, home or ())
            for name in columns
        }
        categorical = tuple(survey.categorical)
        return cls(request, survey.patterns, small, large, units, home, categorical, types)

    @property
    def numeric(self) -> list[str]:
        request = self.request
        names = [name for name in request.control_columns if name not in self.categorical]
        names += [name for effect in request.spec.fixed_effects for name in effect.slopes]
        return list(dict.fromkeys(filter(None, [*names, request.options.weights])))

    def _types(self) -> dict[str, str]:
        return {
            "outcome": "float64",
            "pattern": "int32",
            **{f"number {name}": "float64" for name in self.numeric},
            **{f"codes {columns}": "int16" for columns in self.small},
            **{f"key {name}": dtype for name, dtype in self.key_types.items()},
        }

    def empty(self) -> pd.DataFrame:
        return pd.DataFrame({name: pd.Series(dtype=dtype) for name, dtype in self._types().items()})

    def encode(self, partition: pd.DataFrame) -> pd.DataFrame:
        sample, rows = screened(partition, self.request)
        if rows is None:
            return self.empty()
        table = sample.table
        columns = [
            rows.outcome,
            self.patterns.factor(table).codes,
            *(table.numbers(name, "On Dask, a control or slope") for name in self.numeric),
            *(levels.factor(table).codes for levels in self.small.values()),
            *(as_keys(values_of(partition, n, sample), t) for n, t in self.key_types.items()),
        ]
        types = self._types()
        return pd.DataFrame(dict(zip(types, columns, strict=True)), copy=False).astype(types)

    def localise(self, partition: pd.DataFrame) -> pd.DataFrame:
        """Once each level lies in one partition: give the large groupings codes, and sort."""
        table = DataTable.of(partition[_keys(self.key_types)])
        codes = {f"codes {key}": table.factor(_keys(key)).codes for key in self.large}
        partition = partition.drop(columns=[] if self._doubtful else list(table.columns))
        partition = partition.assign(**codes)
        home = partition[f"codes {self.home}"]
        return (
            partition
            if home.is_monotonic_increasing
            else partition.take(np.argsort(home.to_numpy()))
        )

    def distribute(self, raw: Sequence[Any], survey: Survey, cleanup: ExitStack) -> list[Any]:
        """The partitions that the later passes read."""
        partitions = list(map(dask.delayed(partial(Encoding.encode, self), name="encode"), raw))
        if self.home is None:
            return hold(partitions, cleanup)
        first, count = self.home[0], partition_count(survey.rows, len(raw))
        spans = [found.get(first) for found in survey.spans]
        usable = len(self.home) == 1 and self.key_types[first] == WHOLE
        moved = regroup(
            partitions, self.empty(), _keys(self.home), spans if usable else None, count
        )
        localise = dask.delayed(partial(Encoding.localise, self), name="localise")
        partitions = hold(list(map(localise, moved)), cleanup)
        for effect in self._doubtful:
            self._check_nested(effect, partitions)
        return partitions

    @property
    def _doubtful(self) -> list[Columns]:
        """The large effects that only the data can show to lie within the clusters."""
        return [effect for effect in self.units if not set(self.home or ()) <= set(effect)]

    def _check_nested(self, effect: Columns, partitions: Sequence[Any]) -> None:
        assert self.home is not None
        keys, both = _keys(effect), _keys(dict.fromkeys((*effect, *self.home)))
        pairs = [dask.delayed(_distinct)(partition, both) for partition in partitions]
        pairs = regroup(pairs, self.empty()[both], keys, None, math.ceil(len(pairs) / 4))
        if total(pairs, partial(_repeats, keys), "Checking that clusters hold whole units"):
            cluster, name = "^".join(self.home), "^".join(effect)
            if len(self.units) > 1:
                raise _two_large(self.units, f"and the clusters of {cluster} split those of {name}")
            raise refusal(
                f"The many clusters of {cluster} split the units of {name}",
                "Cluster at or above the unit",
            )

    def take(self, partition: pd.DataFrame, keep: BoolArray) -> pd.DataFrame:
        """Some rows, in which every level of a large grouping occurs."""
        if keep.all():
            return partition
        codes = {f"codes {k}": self.factor(partition, k).compact(keep).codes for k in self.large}
        return partition[keep].assign(**codes)

    def factor(self, partition: pd.DataFrame, columns: Columns | None = None) -> Factor:
        """The levels of a grouping, or else the patterns."""
        codes = partition["pattern" if columns is None else f"codes {columns}"].to_numpy()
        if columns in self.large:
            return Factor(codes, int(codes.max(initial=-1)) + 1)
        frame = (self.patterns if columns is None else self.small[columns]).frame
        assert frame is not None
        return Factor(codes.astype(np.int32, copy=False), len(frame))

    def numbers(self, partition: pd.DataFrame) -> DataTable:
        """The outcome, under the empty name, and the numeric columns under the user's."""
        columns = {"": partition["outcome"]} | {n: partition[f"number {n}"] for n in self.numeric}
        plain = {name: pd.Series(column.to_numpy(), copy=False) for name, column in columns.items()}
        return DataTable(plain, Labels())


def _keys(names: Iterable[str]) -> list[str]:
    return [f"key {name}" for name in names]


def _distinct(partition: pd.DataFrame, columns: list[str]) -> pd.DataFrame:
    return DataTable.of(partition[columns]).distinct(columns).astype(partition.dtypes[columns])


def _repeats(columns: list[str], partition: pd.DataFrame) -> int:
    return int(partition.duplicated(columns).sum())


def _two_large(effects: Sequence[Columns], fault: str) -> AtePctError:
    names = " and ".join(map("^".join, effects))
    count = "two" if len(effects) == 2 else len(effects)
    return refusal(
        f"The model absorbs {count} large effects, {names}, {fault}",
        "Cluster on a variable within which each of them lies, absorb only one",
    )
