"""What a regression is given."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import accumulate, pairwise
from operator import add

import numpy as np

from ate_pct.arrays import BoolArray, Factor, FloatArray, IntArray, Rows


@dataclass(frozen=True)
class Coded:
    """An indicator column per level of a factor, each times the column `values` if there is one."""

    factor: Factor
    values: FloatArray | None = None

    def __getitem__(self, rows: Rows) -> Coded:
        return Coded(self.factor.take(rows), None if self.values is None else self.values[rows])

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.factor.codes), self.factor.levels

    def __matmul__(self, coefficients: FloatArray) -> FloatArray:
        picked = np.append(coefficients, 0)[self.factor.codes]
        return picked if self.values is None else picked * self.values

    def totals(self, weights: FloatArray | None) -> FloatArray:
        if self.values is None:
            return self.factor.totals(weights)
        return self.factor.totals(self.values if weights is None else self.values * weights)


Piece = FloatArray | Coded  # rows x columns


@dataclass(frozen=True)
class Mixed:
    """Dense and coded columns side by side, such as the controls ``x + C(firm)``."""

    pieces: tuple[Piece, ...]

    @classmethod
    def of(cls, *blocks: Regressors) -> Mixed:
        return cls(tuple(p for b in blocks for p in (b.pieces if isinstance(b, Mixed) else [b])))

    def __getitem__(self, rows: Rows) -> Mixed:
        return Mixed(tuple(piece[rows] for piece in self.pieces))

    @property
    def shape(self) -> tuple[int, int]:
        return self.pieces[0].shape[0], sum(piece.shape[1] for piece in self.pieces)

    @property
    def placed(self) -> list[tuple[Piece, slice]]:
        """Each piece, and where its columns lie."""
        return list(zip(self.pieces, side_by_side(p.shape[1] for p in self.pieces), strict=True))

    @property
    def is_dense(self) -> BoolArray:
        """Whether each column is dense."""
        dense = [not isinstance(piece, Coded) for piece in self.pieces]
        return np.repeat(dense, [piece.shape[1] for piece in self.pieces])

    @property
    def terms(self) -> list[tuple[Factor, FloatArray | None]]:
        """The coded columns alone."""
        return [(piece.factor, piece.values) for piece in self.pieces if isinstance(piece, Coded)]

    @cached_property
    def dense(self) -> FloatArray:
        """The dense columns alone."""
        dense = [piece for piece in self.pieces if not isinstance(piece, Coded)]
        return dense[0] if len(dense) == 1 else np.hstack([np.empty((self.shape[0], 0)), *dense])

    def columns(self, wanted: IntArray | BoolArray | int) -> FloatArray:
        """Some of the dense columns, by their positions among all."""
        return self.dense[:, (np.cumsum(self.is_dense) - 1)[wanted]]

    def __matmul__(self, coefficients: FloatArray) -> FloatArray:
        return reduce(add, (piece @ coefficients[at] for piece, at in self.placed))

    def totals(self, weights: FloatArray | None) -> FloatArray:
        """Each column's weighted sum."""

        def of(piece: Piece) -> FloatArray:
            if isinstance(piece, Coded):
                return piece.totals(weights)
            return np.einsum("ij->j", piece) if weights is None else weights @ piece

        return np.concatenate(list(map(of, self.pieces)))

    def full(self) -> FloatArray:
        """All columns, written out."""
        columns = np.zeros(self.shape)
        for piece, at in self.placed:
            if isinstance(piece, Coded):
                rows = np.flatnonzero(piece.factor.codes >= 0)
                values = 1 if piece.values is None else piece.values[rows]
                columns[rows, at.start + piece.factor.codes[rows]] = values
            else:
                columns[:, at] = piece
        return columns


Regressors = Piece | Mixed


def side_by_side(widths: Iterable[int]) -> list[slice]:
    """Where blocks of these widths lie, side by side."""
    return [slice(*bounds) for bounds in pairwise(accumulate(widths, initial=0))]


@dataclass(frozen=True)
class Absorbed:
    """A fixed effect: an intercept per level, slopes per level, or both. Every level occurs."""

    factor: Factor
    intercept: bool = True
    slopes: tuple[FloatArray, ...] = ()

    @classmethod
    def merged(cls, effects: Sequence[Absorbed]) -> Absorbed:
        """Effects that group the rows alike, as one."""
        slopes = tuple(slope for effect in effects for slope in effect.slopes)
        return cls(effects[0].factor, any(effect.intercept for effect in effects), slopes)

    @property
    def width(self) -> int:
        return self.factor.levels * (self.intercept + len(self.slopes))


@dataclass(frozen=True)
class Model:
    """A linear model on its final sample: float64, finite, and with positive weights.

    A column that the absorbed effects, the constant and earlier columns span is omitted.
    """

    outcome: FloatArray
    regressors: Mapping[str, Regressors]  # blocks of columns, by name and in order
    absorbed: tuple[Absorbed, ...] = ()
    constant: bool = True
    weights: FloatArray | None = None  # the user's: they alone count observations and shares
    frequency: bool = False  # `weights` count identical rows
    working_weights: FloatArray | None = None  # a solver's, on top of the user's; may be zero

    @property
    def rows(self) -> int:
        return len(self.outcome)

    @property
    def width(self) -> int:
        return sum(block.shape[1] for block in self.regressors.values())

    @property
    def columns(self) -> dict[str, slice]:
        """Where each block's coefficients lie."""
        widths = (block.shape[1] for block in self.regressors.values())
        return dict(zip(self.regressors, side_by_side(widths), strict=True))

    @property
    def pieces(self) -> tuple[Piece, ...]:
        """All regressors, in order."""
        return Mixed.of(*self.regressors.values()).pieces

    @cached_property
    def controls(self) -> Mixed:
        return Mixed.of(self.regressors["controls"])

    def dense(self, name: str) -> FloatArray:
        """Coded columns are written out, which for a large category takes much memory."""
        block = self.regressors[name]
        return block if isinstance(block, np.ndarray) else Mixed.of(block).full()

    def coded(self, name: str) -> Factor:
        block = self.regressors[name]
        assert isinstance(block, Coded)
        return block.factor

    @property
    def indicators(self) -> list[Factor]:
        """The factors whose levels each have an intercept, absorbed or not."""
        coded = [block for block in self.pieces if isinstance(block, Coded)]
        absorbed = [effect.factor for effect in self.absorbed if effect.intercept]
        return absorbed + [block.factor for block in coded if block.values is None]

    @property
    def has_constant(self) -> bool:
        return self.constant or any(effect.intercept for effect in self.absorbed)

    @property
    def row_weights(self) -> FloatArray:
        return np.ones(self.rows) if self.weights is None else self.weights

    @cached_property
    def solver_weights(self) -> FloatArray | None:
        """The weights of the sum of squares, or None where all are one."""
        working = self.working_weights
        return self.weights if working is None else working * self.row_weights

    @property
    def solver_row_weights(self) -> FloatArray:
        return np.ones(self.rows) if self.solver_weights is None else self.solver_weights

    def take(self, rows: Rows) -> Model:
        """Some of the rows, with every factor's numbering kept."""
        return replace(
            self,
            outcome=self.outcome[rows],
            regressors={name: block[rows] for name, block in self.regressors.items()},
            absorbed=tuple(
                Absorbed(
                    each.factor.take(rows), each.intercept, tuple(t[rows] for t in each.slopes)
                )
                for each in self.absorbed
            ),
            weights=None if self.weights is None else self.weights[rows],
            working_weights=None if self.working_weights is None else self.working_weights[rows],
        )

    def restricted(self, rows: Rows) -> Model:
        """Some of the rows as a sample of their own: absorbed levels that they lack go."""
        taken = self.take(rows)
        absorbed = tuple(replace(each, factor=each.factor.compact()) for each in taken.absorbed)
        return replace(taken, absorbed=absorbed)
