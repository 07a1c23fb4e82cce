"""Descriptive statistics within groups, under Stata's rules for weights and percentiles."""

from __future__ import annotations

import re
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ate_pct.arrays import Factor, FloatArray, IntArray
from ate_pct.stata.data.values import MISSING, Values, from_nan


@dataclass
class GroupedValues:
    """The values that are not missing, with their weights and groups."""

    values: FloatArray
    weights: FloatArray
    groups: Factor
    kind: str

    @classmethod
    def of(
        cls, values: Values, weights: Values, kind: str = "", groups: Factor | None = None
    ) -> GroupedValues:
        groups = Factor(np.zeros(len(values), int), 1) if groups is None else groups
        kept = np.flatnonzero(values < MISSING)
        return cls(values[kept], weights[kept], Factor(groups.codes[kept], groups.levels), kind)

    def total(self, terms: FloatArray | None = None) -> FloatArray:
        if terms is not None and self.groups.levels == 1:  # pairwise, which loses fewer digits
            return np.atleast_1d(terms.sum())
        return np.bincount(self.groups.codes, terms, self.groups.levels).astype(float)

    def average(self, terms: FloatArray) -> FloatArray:
        return self.total(self.weights * terms) / self.total(self.weights)

    @cached_property
    def mean(self) -> FloatArray:
        """Computed in two passes, so that equal values get a variance of exactly zero."""
        rough = self.average(self.values)
        return rough + self.average(self.values - rough[self.groups.codes])

    @cached_property
    def ordered(self) -> tuple[FloatArray, FloatArray, IntArray, IntArray]:
        """Sorted by group and size: the values, their running shares and groups, and the counts."""
        order = np.lexsort((self.values, self.groups.codes))
        codes = self.groups.codes[order]
        running = pd.Series(self.weights[order]).groupby(codes).cumsum().to_numpy()
        shares = running / self.total(self.weights)[codes]
        return np.append(self.values[order], np.nan), shares, codes, self.total().astype(int)

    def reaching(self, share: float) -> FloatArray:
        """In each group, the first value at which that share of the weight is reached."""
        values, shares, codes, sizes = self.ordered
        below = (
            np.searchsorted(shares, share)
            if len(sizes) == 1
            else np.bincount(codes[shares < share], minlength=len(sizes))
        )
        return values[np.where(sizes > 0, sizes.cumsum() - np.maximum(sizes - below, 1), -1)]

    def percentile(self, percent: float) -> FloatArray:
        """The first value past the share, or the midpoint where the share is met exactly."""
        return (self.reaching(percent / 100 - 1e-13) + self.reaching(percent / 100 + 1e-13)) / 2

    def extreme(self, name: str) -> FloatArray:
        found = pd.Series(self.values).groupby(self.groups.codes).agg(name)
        return found.reindex(range(self.groups.levels)).to_numpy(float)

    def moment(self, order: int) -> FloatArray:
        return self.average((self.values - self.mean[self.groups.codes]) ** order)

    def statistic(self, name: str) -> FloatArray:
        """A statistic of each group, by its name in ``tabstat`` or ``collapse``."""
        with np.errstate(all="ignore"):
            return from_nan(self._raw(name))

    def _raw(self, name: str) -> FloatArray:
        if re.fullmatch(r"p\d+", name):
            return self.percentile(float(name[1:]))
        of, counted = self._raw, self.kind in ("fweight", "pweight", "iweight")
        return {
            "n": lambda: self.total(self.weights if counted else None),
            "count": lambda: of("n"),
            "percent": lambda: 100 * self.total(self.weights) / self.weights.sum(),
            "mean": lambda: self.mean,
            "rawsum": lambda: self.total(self.values),
            # Analytic weights are scaled to add up to the number of values.
            "sum": lambda: (
                self.total(self.weights * self.values)
                * np.nan_to_num(of("n") / self.total(self.weights))
            ),
            "min": lambda: self.extreme("min"),
            "max": lambda: self.extreme("max"),
            "range": lambda: of("max") - of("min"),
            "variance": lambda: self.moment(2) * of("n") / (of("n") - 1),
            "sd": lambda: np.sqrt(of("variance")),
            "cv": lambda: of("sd") / of("mean"),
            "semean": lambda: of("sd") / np.sqrt(of("n")),
            "skewness": lambda: self.moment(3) / self.moment(2) ** 1.5,
            "kurtosis": lambda: self.moment(4) / self.moment(2) ** 2,
            "median": lambda: of("p50"),
            "iqr": lambda: of("p75") - of("p25"),
        }[name]()
