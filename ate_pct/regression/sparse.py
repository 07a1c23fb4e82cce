"""The sparse engine: cells and small effects stay coded, and each block removes the large ones."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from copy import copy
from dataclasses import dataclass, replace
from functools import reduce
from operator import add
from typing import Literal

import numpy as np

from ate_pct import memory
from ate_pct.arrays import Factor, FloatArray, IntArray, Rows
from ate_pct.regression.block import Block, Part, RowBlock, rescored_like
from ate_pct.regression.coded import CodedColumns
from ate_pct.regression.columns import Totals, sums_of_squares, with_constant
from ate_pct.regression.effects import remove_effects
from ate_pct.regression.graph import connected_sets
from ate_pct.regression.matrices import FEW_COLUMNS, Term
from ate_pct.regression.model import Coded, Mixed, Model, side_by_side
from ate_pct.regression.solver import Statistic
from ate_pct.regression.threads import in_threads
from ate_pct.regression.unit_blocks import PanelBlock
from ate_pct.wide import is_wide

BLOCK_ROWS = 262_144
# An effect with fewer levels stays a set of columns, so that a block may split its levels.
MIN_UNITS = 100
# So does a further effect with fewer columns.
MIN_LINKED = 500


def large_effects(model: Model) -> int:
    """How many effects the blocks remove. They come first, the largest at their head."""
    if not model.absorbed or model.absorbed[0].factor.levels < MIN_UNITS:
        return 0
    widths = [effect.width for effect in model.absorbed]
    # As columns, the effects need no sorting of the rows, and do not tie many cells together.
    if len(widths) > 2 and (sum(widths) + model.width) ** 2 <= model.rows:
        return 0
    if is_wide(model.width) and 4 * widths[0] <= model.width:
        return 0
    return 1 + sum(effect.width >= MIN_LINKED for effect in model.absorbed[1:])


def effect_columns(model: Model, large: int) -> int:
    """How many columns the effects after the first `large` take."""
    return sum(effect.width for effect in with_constant(model.take(slice(0, 0)))[large:])


def block_bytes(model: Model) -> float:
    """About what the blocks of all rows hold."""
    large, blocks = large_effects(model), model.pieces
    terms = sum(effect.intercept + len(effect.slopes) for effect in model.absorbed)
    terms += sum(isinstance(block, Coded) for block in blocks)
    dense = 1 + sum(block.shape[1] for block in blocks if not isinstance(block, Coded))
    linked = sum(effect.width for effect in model.absorbed[1:large])
    coded = model.width + effect_columns(model, large)
    return model.rows * (32 * terms + 16 * dense) + 8 * linked * coded


@dataclass(frozen=True)
class BlockBuilder:
    """How to make a block from any part of a model that splits no level of a large effect."""

    totals: Totals
    large: int  # as `large_effects`
    positions: IntArray
    coded: int
    connected: bool = False  # the large effects are known to join all rows

    @classmethod
    def of(cls, model: Model, totals: Totals, large: int) -> BlockBuilder:
        """`model` supplies the layout of the columns only, so it may have no rows."""
        blocks = model.pieces
        is_coded = np.repeat(
            [True, *(isinstance(block, Coded) for block in blocks), False],
            [effect_columns(model, large), *(block.shape[1] for block in blocks), 1],
        )
        positions = np.argsort(np.argsort(~is_coded, kind="stable"))
        return cls(totals, int(large), positions, int(is_coded.sum()))

    @property
    def block_rows(self) -> int:
        """Every block fills a square matrix, so wide models take longer blocks."""
        return max(BLOCK_ROWS, len(self.positions) ** 2 // 8)

    def block(self, part: Part) -> Block:
        model = part.model
        terms = [*self._effect_terms(model), *Mixed(model.pieces).terms]
        coded, weights = CodedColumns(model.rows, terms), model.solver_weights
        few = len(self.positions) - self.coded <= FEW_COLUMNS
        # A panel's block works on one column at a time, and so does any with few columns.
        dense = self._dense(model, "F" if few or self.large == 1 else "C")
        if self.large == 1 and (panel := PanelBlock.of(part, terms, dense)):
            return panel
        dense = dense if few else np.ascontiguousarray(dense)
        if not self.large:
            return RowBlock(part, coded, dense)
        squares = sums_of_squares(dense, weights)
        large = [replace(e, factor=e.factor.compact()) for e in model.absorbed[: self.large]]
        units, linked = remove_effects(large, weights, coded, dense, squares, self.connected)
        return RowBlock(part, coded, dense, squares, units, linked)

    def _dense(self, model: Model, order: Literal["C", "F"]) -> FloatArray:
        """The dense regressors and the outcome, centred."""
        columns = Mixed((*model.pieces, model.outcome[:, None]))
        means = (self.totals.means * model.has_constant)[columns.is_dense]
        pieces = [piece for piece in columns.pieces if not isinstance(piece, Coded)]
        dense = np.empty((model.rows, len(means)), order=order)
        for piece, at in zip(pieces, side_by_side(p.shape[1] for p in pieces), strict=True):
            np.subtract(piece, means[at], out=dense[:, at])
        return dense

    def _effect_terms(self, model: Model) -> Iterator[Term]:
        centres = iter(self.totals.slopes / self.totals.weight)
        for position, effect in enumerate(with_constant(model)):
            slopes = [(slope, next(centres) * effect.intercept) for slope in effect.slopes]
            if position >= self.large:
                if effect.intercept:
                    yield effect.factor, None
                yield from ((effect.factor, slope - centre) for slope, centre in slopes)


class SparseBlocks:
    """Rows in memory, taken a block at a time on several threads."""

    def __init__(self, part: Part, residuals: FloatArray, large: int | None = None) -> None:
        """The blocks remove the first `large` effects, or those of `large_effects`."""
        model, self._part, self._residuals = part.model, part, residuals
        self.totals = Totals.of(model)
        large = large_effects(model) if large is None else large
        self.builder = BlockBuilder.of(model, self.totals, large)
        self.positions, self.coded = self.builder.positions, self.builder.coded
        size = self.builder.block_rows
        removed = [effect.factor for effect in model.absorbed[:large]]
        sets = connected_sets(removed) if large and model.rows > size else None
        self.builder = replace(self.builder, connected=sets is not None and sets.levels == 1)
        self._rows, self._intact = _split(part, size, sets)
        # Blocks are kept for the next pass where there is plenty of room.
        self._keep = len(self._rows) == 1 or memory.fits(4 * block_bytes(model))
        self._kept: dict[int, Block] = {}

    def rescoring(self, rescored: Part) -> SparseBlocks:
        """The blocks that were kept are not built again."""
        other = copy(self)
        other._part = rescored_like(rescored, self._part)
        other._kept = {
            number: block.with_part(rescored_like(rescored.take(self._rows[number]), block.part))
            for number, block in self._kept.items()
        }
        return other

    def combined(self, mixing: FloatArray | None, combinations: FloatArray) -> FloatArray:
        columns = np.empty((self._part.model.rows, combinations.shape[1]), order="F")

        def fill(number: int) -> None:
            columns[self._rows[number]] = self._block(number).rebased(mixing).combine(combinations)

        list(in_threads(fill, range(len(self._rows))))
        return columns

    def total(self, statistic: Callable[[Block], Statistic]) -> Statistic:
        numbers = range(len(self._rows))
        return reduce(add, in_threads(lambda number: statistic(self._block(number)), numbers))

    def _block(self, number: int) -> Block:
        if number in self._kept:
            return self._kept[number]
        rows, residuals = self._rows[number], self._residuals

        def store(values: FloatArray) -> None:
            residuals[rows] = values

        part = replace(self._part.take(rows), intact=self._intact, store_residuals=store)
        block = self.builder.block(part)
        if self._keep:
            self._kept[number] = block
        return block


def _split(part: Part, size: int, key: Factor | None) -> tuple[list[Rows], tuple[bool, ...]]:
    """Blocks that split no level of `key`, and per term whether clusters stay whole."""
    model, terms = part.model, part.terms
    if model.rows <= size:
        return [slice(None)], (True,) * len(terms)
    for cluster in filter(None, terms):
        if cluster.levels >= 10 * MIN_UNITS and (key is None or key.nested_in(cluster)):
            key = cluster
            break
    if key is None:
        starts = range(0, model.rows, size)
        return [slice(start, start + size) for start in starts], tuple(t is None for t in terms)
    if key.levels == 1:
        return [slice(None)], (True,) * len(terms)
    sizes = key.totals()
    block_of_level = Factor.of((np.cumsum(sizes).astype(np.int64) - 1) // size)
    blocks = Factor(key.per_row(block_of_level.codes), block_of_level.levels)
    intact = tuple(term is None or term is key or term.nested_in(blocks) for term in terms)
    if blocks.is_sorted:
        return list(side_by_side(block_of_level.totals(sizes).astype(int))), intact
    return [rows for _, rows in blocks.rows_by_level()], intact
