"""The least and the greatest mean of Y1 / Y0 that two distributions allow.

Pairing equal ranks gives the least, and pairing opposite ranks the greatest. Empirical quantile
functions are steps, so the integral over ranks is a sum over the steps of both.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial import chebyshev

from ate_pct.arrays import Factor, FloatArray, IntArray

_NODES = 24
_CHEBYSHEV_NODES = chebyshev.chebpts1(_NODES)
_TO_COEFFICIENTS = np.linalg.inv(chebyshev.chebvander(_CHEBYSHEV_NODES, _NODES - 1))
_DIRECT_PAIRS = 20_000
_BLOCK_ROWS = 2048  # so that a value per row and node stays in the processor's cache
_ROUNDING = 1e-14
_SLIVER = 1e-9  # the gap in rank that rounding leaves between two steps that end together


@dataclass(frozen=True)
class Quantiles:
    """The quantile functions of all strata, end to end: stratum s runs from rank s to s + 1."""

    values: FloatArray
    ends: FloatArray  # the rank at which each value's step ends
    rows: IntArray  # where each value came from

    @classmethod
    def of(cls, values: FloatArray, weights: FloatArray, stratum: Factor) -> Quantiles:
        """Every stratum must have weight. It is quickest on rows that are already in order."""
        order = np.argsort(values, kind="stable")
        order = order[np.argsort(stratum.codes[order], kind="stable")]
        codes = stratum.codes[order]
        ends = np.cumsum(weights[order] / stratum.totals(weights)[codes]).clip(codes, codes + 1)
        last = np.append(codes[1:] != codes[:-1], True)
        ends[last] = codes[last] + 1
        return cls(values[order], ends, order)

    def negated(self) -> Quantiles:
        """Minus each value, at the same rank."""
        return Quantiles(-self.values, self.ends, self.rows)


@dataclass(frozen=True)
class Coupling:
    """Pairs of values with their probabilities, which sum to one in each stratum."""

    first: FloatArray
    second: FloatArray
    mass: FloatArray
    stratum: IntArray  # ascending
    rows: tuple[IntArray, IntArray]  # where the first and the second value came from

    @classmethod
    def by_rank(cls, first: Quantiles, second: Quantiles) -> Coupling:
        ends = np.sort(np.concatenate([first.ends, second.ends]), kind="stable")
        mass = np.diff(ends, prepend=0)
        ends, mass = ends[mass > 0], mass[mass > 0]
        i, j = np.searchsorted(first.ends, ends), np.searchsorted(second.ends, ends)
        stratum = np.ceil(ends).astype(np.intp) - 1
        return cls(
            first.values[i], second.values[j], mass, stratum, (first.rows[i], second.rows[j])
        )

    def mean_exp(self) -> FloatArray:
        """Per stratum, the mean of exp(first + second)."""
        return np.bincount(self.stratum, self.mass * np.exp(self.first + self.second))

    def rescaled(self, a: FloatArray, b: FloatArray) -> Coupling:
        """The coupling with each stratum's first values times `a` and its second times `b`."""
        first, second = a[self.stratum] * self.first, b[self.stratum] * self.second
        return replace(self, first=first, second=second)

    def scale_elasticities(self) -> list[FloatArray]:
        """For each side and stratum, d ln(`mean_exp`) / d ln(the side's scale)."""
        parts = self.mass * np.exp(self.first + self.second)
        parts /= np.bincount(self.stratum, parts)[self.stratum]
        return [np.bincount(self.stratum, parts * side) for side in (self.first, self.second)]

    def elasticities(self, sizes: list[int]) -> list[FloatArray]:
        """For the rows of each side, d ln(their stratum's `mean_exp`) / d ln(their weight).

        These are the dual solution of the transport problem, which splits each pair's value
        between its two rows. Where both sides step at once, we average the two ways to split it.
        """
        kept = self.mass > _SLIVER
        stratum, mass = self.stratum[kept], self.mass[kept]
        first, second = self.first[kept], self.second[kept]
        value = np.exp(first + second)
        value /= np.bincount(stratum, mass * value)[stratum]
        within = stratum[1:] == stratum[:-1]
        rises = value[:-1] * np.expm1(within * np.diff(first))
        rises *= (1 + np.exp(within * np.diff(second))) / 2
        part = np.append(0, np.cumsum(rises))
        part -= np.bincount(stratum, mass * part)[stratum]
        return [
            np.bincount(rows[kept], mass * side, size)
            for rows, side, size in zip(self.rows, (part, value - 1 - part), sizes, strict=True)
        ]

    def scaled_mean_exp(self, a: FloatArray, b: FloatArray, stratum: Factor) -> FloatArray:
        """Per row, the mean of exp(a x first + b x second) in the row's stratum."""
        pairs = np.searchsorted(self.stratum, np.arange(stratum.levels + 1))
        order = np.argsort(stratum.codes, kind="stable")
        starts = np.searchsorted(stratum.codes[order], np.arange(stratum.levels + 1))
        means = np.empty(len(a))
        for level in range(stratum.levels):
            rows, own = order[starts[level] : starts[level + 1]], slice(*pairs[level : level + 2])
            means[rows] = _scaled_mean_exp(
                a[rows], b[rows], self.first[own], self.second[own], self.mass[own]
            )
        return means


def _scaled_mean_exp(
    a: FloatArray, b: FloatArray, first: FloatArray, second: FloatArray, mass: FloatArray
) -> FloatArray:
    if len(a) * len(mass) <= _DIRECT_PAIRS or len(a) <= 2 * _NODES:
        return np.exp(a[:, None] * first + b[:, None] * second) @ mass
    # Every row times every pair would take quadratic time. The log of the mean is a smooth function
    # of log a and log b, so we compute it on a small grid and interpolate.
    (nodes_a, positions_a), (nodes_b, positions_b) = _grid(a), _grid(b)
    at_nodes = np.zeros((_NODES, _NODES))
    for block in _blocks(len(mass)):
        weighted = np.exp(np.outer(nodes_a, first[block])) * mass[block]
        at_nodes += weighted @ np.exp(np.outer(nodes_b, second[block])).T
    coefficients = _TO_COEFFICIENTS @ np.log(at_nodes) @ _TO_COEFFICIENTS.T
    # Where the scales vary little, the higher degrees hold nothing but rounding error.
    degree_a, degree_b = np.argwhere(~(np.abs(coefficients) < _ROUNDING)).max(axis=0, initial=0)
    coefficients = coefficients[: degree_a + 1, : degree_b + 1]
    logs = np.empty(len(a))
    for block in _blocks(len(a)):
        basis_a = chebyshev.chebvander(positions_a[block], degree_a).T
        basis_b = chebyshev.chebvander(positions_b[block], degree_b).T
        logs[block] = np.einsum("ij,ij->j", basis_a, coefficients @ basis_b)
    return np.exp(logs)


def _grid(scales: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Chebyshev nodes that span `scales` in logs, and each scale's position, from -1 to 1."""
    logs = np.log(scales)
    centre, radius = (logs.max() + logs.min()) / 2, max(np.ptp(logs) / 2, 1e-6)
    return np.exp(centre + radius * _CHEBYSHEV_NODES), (logs - centre) / radius


def _blocks(rows: int) -> list[slice]:
    return [slice(start, start + _BLOCK_ROWS) for start in range(0, rows, _BLOCK_ROWS)]
