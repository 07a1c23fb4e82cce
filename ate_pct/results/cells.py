"""The cells behind a result."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ate_pct.arrays import BoolArray, Factor, FloatArray
from ate_pct.description import Cell, Labels
from ate_pct.design.terms.layout import Grouping, find_grouping
from ate_pct.estimands.averages import Averages
from ate_pct.estimands.delta import Parameters
from ate_pct.estimands.inference import Sampling
from ate_pct.estimands.shares import Population
from ate_pct.estimands.small_sample import Inferred, PerContrast, Refinements, of_averages, of_cells
from ate_pct.results.comparing import too_short
from ate_pct.wide import Matrix


def _no_df(contrasts: Matrix) -> FloatArray:
    return np.full(len(contrasts), np.nan)


@dataclass(frozen=True)
class CellEffects:
    """The cells' effects, and the population that they are averaged over."""

    names: tuple[str, ...]
    keys: pd.DataFrame
    sizes: FloatArray
    clusters: FloatArray
    tau: FloatArray
    tau_cov: Matrix
    in_target: BoolArray
    target: Parameters  # of the cells in the target
    population: Population | None = None
    groupings: Mapping[str, Grouping | str] = field(default_factory=dict)  # a level per class
    extra: Mapping[str, FloatArray] = field(default_factory=dict)  # further columns of the table
    selected: BoolArray | None = None  # after `select`: the target, and the leads that go with it
    df: PerContrast | None = None  # under small-sample inference
    refinements: Refinements = field(default_factory=Refinements)
    rivals: tuple[CellEffects, ...] = ()  # under multiway clustering, with other covariances
    small_sample: CellEffects | None = None  # what asymptotic intervals are held against
    why_unchecked: str = ""  # if that has no errors
    unseen: tuple[str, ...] = ()  # the clusters whose noise asymptotic errors miss

    @property
    def leads(self) -> BoolArray:
        return ~self.in_target if self.selected is None else self.selected & ~self.in_target

    @property
    def weights(self) -> FloatArray:
        """Each cell's size, with the user's weights."""
        if (population := self.population) is None:
            return self.sizes
        return np.bincount(population.cell + 1, population.sizes, len(self.tau) + 1)[1:]

    @property
    def grouped_keys(self) -> tuple[str, ...]:
        return tuple(name for name in self.keys if name in self.groupings)

    @cached_property
    def se(self) -> FloatArray:
        variances = np.max([each.tau_cov.diagonal() for each in (self, *self.rivals)], axis=0)
        with np.errstate(invalid="ignore"):  # a negative variance has had its warning
            return np.sqrt(variances)

    @cached_property
    def sampling(self) -> Sampling:
        if self.df is None:
            return Sampling(self.tau, self.se)
        return of_cells(self.tau, self.se, self.df, self.refinements)

    def without_errors(self) -> CellEffects:
        """The effects with NaN for errors, for a design on which no honest interval exists."""
        target = replace(self.target, tau_cov=np.full_like(self.target.tau_cov, np.nan))
        tau_cov = np.full_like(self.tau_cov, np.nan)
        return replace(self, tau_cov=tau_cov, target=target, df=_no_df, small_sample=None)

    def held_against_none(self, reason: str) -> CellEffects:
        """Mark asymptotic intervals as too short, where no valid one exists to compare with."""
        return replace(self, small_sample=self.without_errors(), why_unchecked=reason)

    def grouping(self, by: str) -> Grouping:
        return find_grouping(self.groupings, by)

    def overall(self, parameters: Parameters | None = None) -> Averages:
        """The average over the target, with its own parameters or with others for its cells."""
        cells = np.flatnonzero(self.in_target)
        return Averages(parameters or self.target, Factor(np.zeros(len(cells), int), 1), cells)

    def by_level(self, grouping: Grouping, known_shares: bool) -> Averages:
        population = self.population
        assert population is not None
        if known_shares:
            population = replace(population, moments=None, cross=None)
        parameters, level = population.parameters(self.tau, self.tau_cov, grouping.level)
        return Averages(parameters, level, population.cell[grouping.level >= 0])

    def infer(self, average: Callable[[CellEffects], Averages]) -> Inferred:
        """Estimates, errors and pivots for the averages that `average` takes of these cells."""
        averages = average(self)
        if self.df is None:
            return Inferred(*averages.asymptotic(), averages.rho_c())
        candidates = [averages, *map(average, self.rivals)]
        return of_averages(candidates, self.tau, self.df, self.refinements)

    def second_opinion(self, average: Callable[[CellEffects], Averages]) -> Sampling | None:
        return self.small_sample.infer(average).sampling if self.small_sample else None

    def table(self, labels: Labels) -> pd.DataFrame:
        share = np.zeros(len(self.tau))
        share[self.in_target] = self.target.shares
        counts = {
            name: count.astype(np.int64) if (count == np.round(count)).all() else count
            for name, count in (("n", self.sizes), ("clusters", self.clusters))
        }
        columns = {**counts, "share": share, "tau": self.tau, "se": self.se, **self.extra}
        if self.df:
            columns["df"] = self.sampling.df
        keys = self.keys.rename(columns={name: f"{name}_" for name in columns})
        named = {
            f"{name}_label": column.map(labels.values[name])
            for name, column in self.keys.items()
            if name in labels.values and f"{name}_label" not in keys
        }
        table = pd.DataFrame({**dict(keys.items()), **columns, **named}, copy=True)
        return table if self.selected is None else table[self.selected].reset_index(drop=True)


@dataclass(frozen=True, eq=False)
class DescribedCells(Sequence[Cell]):
    """The cells in the target. Their intervals can be slow to take, so they wait until read."""

    effects: CellEffects
    alpha: float

    def __len__(self) -> int:
        return int(self.effects.in_target.sum())

    def __getitem__(self, position: Any) -> Any:
        return self._cells[position]

    @cached_property
    def _cells(self) -> tuple[Cell, ...]:
        effects, inside, columns = self.effects, self.effects.in_target, []
        for by in effects.grouped_keys:
            grouping = effects.grouping(by)
            labels = dict(zip(grouping.values, grouping.labels, strict=True))
            columns.append([labels.get(value, str(value)) for value in effects.keys[by][inside]])
        names = zip(*columns or [np.array(effects.names)[inside].tolist()], strict=True)
        ends, target = effects.sampling.interval(self.alpha)[inside], effects.target
        valid = effects.small_sample.sampling if effects.small_sample else None
        short = too_short(effects.sampling, valid)[inside]
        rows = zip(names, target.shares, target.tau, *ends.T, short.tolist(), strict=True)
        return tuple(Cell(*row) for row in rows)
