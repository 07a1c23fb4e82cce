"""Regression adjustment: slopes per cell on centred covariates, so that tau is a mean effect."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import compress

import numpy as np
import pandas as pd

from ate_pct.arrays import BoolArray, Factor, FloatArray, IntArray
from ate_pct.design.rows import InMemory
from ate_pct.design.sample import Design
from ate_pct.design.screening import check_finite
from ate_pct.design.terms.layout import MAX_CELLS, examples
from ate_pct.errors import AtePctError, Notes, listing
from ate_pct.formula.spec import Dummies
from ate_pct.regression import Coded, Model, Solution
from ate_pct.regression.matrices import Sparse, indicators, times

_MOST_VALUES = 100  # of a categorical covariate; each takes several columns as long as the data


@dataclass(frozen=True)
class Centring:
    """The rows whose means centre the cells' slopes."""

    group: Factor
    of_cell: IntArray  # each cell's group
    deviations: dict[str, FloatArray]  # from the group's mean, by the block of the cells' slopes
    columns: dict[str, FloatArray]  # the covariates by name, and a category's dummies as g=value
    categories: dict[str, str]  # for each such dummy, the covariate that it comes from

    def influence(self, solution: Solution, weights: FloatArray) -> Sparse:
        """Rows x cells: how a row, per unit of weight, moves each effect through those means."""
        cells, group = len(self.of_cell), self.group
        total = group.totals(weights)[self.of_cell]
        slopes = [solution.coef[solution.columns[block]] / total for block in self.deviations]
        # A group has a cell for each arm. The first of each group come first, and so on.
        arm = pd.Series(self.of_cell).groupby(self.of_cell).cumcount().to_numpy()
        moved = Sparse((len(weights), cells))
        for some in (np.flatnonzero(arm == number) for number in range(arm.max() + 1)):
            of_group = np.full(group.levels + 1, -1, np.intp)
            of_group[self.of_cell[some]] = some
            cell, values = of_group[group.codes], np.zeros(len(weights))
            for slope, deviation in zip(slopes, self.deviations.values(), strict=True):
                values += slope.take(cell) * deviation
            moved = moved + indicators(len(weights), [(Factor(cell, cells), values)])
        return moved


def with_covariates(
    rows: InMemory, design: Design, model: Model
) -> tuple[Design, Model, Centring | None]:
    if not design.request.spec.covariates:
        return design, model, None
    layout, target, weights = design.layout, design.request.options.target, model.row_weights
    cell = group = model.coded("cells")
    of_cell: IntArray = np.arange(cell.levels)
    if target != "treated":
        subgroup = layout.subgroup or Factor(np.zeros(len(layout.cell.codes), np.int32), 1)
        counted = (layout.cell.codes < 0) | (target == "all")
        codes = np.where(counted, subgroup.codes, -1)[rows.pattern.codes]
        group = Factor(codes, subgroup.levels)
        of_cell = subgroup.codes[examples(layout.cell)]
    own_slopes, size = _own_slopes(rows, design), np.maximum(group.totals(weights), 1e-300)
    # Rows in no group make one more, so that no row needs picking out.
    within = Factor(
        np.where(group.codes < 0, group.levels, group.codes.astype(np.intp)), group.levels + 1
    )
    example, of_row = within.per_level(np.arange(model.rows)), cell.codes.astype(np.intp)
    own, by_cell, names, deviations, columns = {}, {}, {}, {}, {}
    categories: dict[str, str] = {}
    for covariate in design.request.spec.covariates:
        is_category = is_categorical(rows, design, covariate)
        if is_category:
            found = category_dummies(rows, covariate, group, cell.levels)
            categories |= dict.fromkeys(found, covariate)
        else:
            x = rows.table.numbers(covariate, "A covariate")
            check_finite(x, f"The covariate {covariate!r}")
            found = {
                covariate: (x - np.average(x, weights=model.weights), np.zeros(group.levels, bool))
            }
        for name, (x, is_base) in found.items():
            columns[name] = x
            for what, (factor, levels) in own_slopes.items():
                block = f"{name} by {what}"
                own[block] = Coded(factor, x)
                names[block] = tuple(f"{level}:{name}".lstrip(":") for level in levels)
            # From one of its values, so that where x is constant its mean has no rounding.
            deviation, block = x - x[example].take(within.codes), f"{name} by cell"
            shift = within.totals(times(model.weights, deviation))[:-1] / size
            deviation -= np.append(shift, 0).take(within.codes)
            centred = deviation if group is cell else x - (x[example[:-1]] + shift)[of_cell][of_row]
            if is_base.any():
                centred = np.where(is_base[of_cell][of_row], 0, centred)
            by_cell[block], deviations[block] = Coded(cell, centred), deviation
            names[block] = tuple(f"{each}:{name}" for each in layout.names)
    others = {name: block for name, block in model.regressors.items() if name != "cells"}
    model = replace(model, regressors={**others, **own, **by_cell, "cells": Coded(cell)})
    centring = Centring(group, of_cell, deviations, columns, categories)
    return replace(design, slope_names=names), model, centring


def is_categorical(rows: InMemory, design: Design, name: str) -> bool:
    """The table holds text as categories too."""
    term = design.request.spec.treatment
    assert not isinstance(term, Dummies)
    stored = rows.table.columns[name].dtype
    return name in term.categorical or isinstance(stored, pd.CategoricalDtype)


def category_dummies(
    rows: InMemory, name: str, group: Factor, cells: int
) -> dict[str, tuple[FloatArray, BoolArray]]:
    """A dummy for each value but the first, and the groups in which that value is the base.

    A group that lacks the first value takes the first that it has as its base, with no slope.
    """
    values = rows.table.factor([name])
    if values.levels > _MOST_VALUES or (values.levels - 1) * cells > MAX_CELLS:
        raise AtePctError(
            f"The covariate {name!r} is a category with {values.levels:,} values, and each gets a "
            f"slope in every cell. The limits are {_MOST_VALUES} values and {MAX_CELLS:,} slopes. "
            "Merge values, or absorb it after the |. If it is a quantity, convert it to numbers."
        )
    base, inside = np.full(group.levels, values.levels), group.codes >= 0
    np.minimum.at(base, group.codes[inside], values.codes[inside])
    shown = values.per_level(np.arange(len(values.codes)))
    return {
        rows.table.describe([name], shown[code]): (1.0 * (values.codes == code), base == code)
        for code in range(1, values.levels)
    }


def _own_slopes(rows: InMemory, design: Design) -> dict[str, tuple[Factor, tuple[str, ...]]]:
    """What a covariate's slope on the untreated outcome varies with. Redundant ones are omitted."""
    layout, pattern = design.layout, rows.pattern.codes
    slopes = {}
    if layout.period is not None:
        slopes["period"] = layout.period.take(pattern), layout.period_names
    if layout.subgroup is not None and (layout.intercepts or slopes):
        slopes["subgroup"] = layout.subgroup.take(pattern), layout.subgroup_names
    return slopes or {"all": (Factor(np.zeros(len(pattern), np.int32), 1), ("",))}


def check_slopes(design: Design, model: Model, centring: Centring, solution: Solution) -> None:
    """A cell needs no slope on a value that it lacks, or if large, on a number constant in it."""
    numbers = len(centring.columns) - len(centring.categories)
    roomy = design.layout.cell.totals(design.sums.nobs) > numbers + 1
    for name, block in zip(centring.columns, centring.deviations, strict=True):
        slopes = model.regressors[block]
        assert isinstance(slopes, Coded) and slopes.values is not None
        constant = slopes.factor.totals(np.abs(slopes.values)) == 0
        needless = constant & (roomy | (name in centring.categories))
        if (lost := solution.omitted[solution.columns[block]] & ~needless).any():
            raise AtePctError(
                f"The slope on {name!r} is not identified in "
                f"{listing(compress(design.layout.names, lost), 12)}: too few rows there, or too "
                "few to compare with. Use fewer covariates or larger cells, or make it a control. "
                'Or add method="dr", which fits no slopes within a cell.'
            )


def warn_of_unadjusted_trends(
    design: Design, model: Model, centring: Centring, notes: Notes
) -> None:
    """Only `staggered` knows the period, and so gives a unit's trait a slope in each."""
    effects = design.request.spec.fixed_effects
    if design.layout.period is not None or len(effects) < 2:
        return
    treated = model.coded("cells").codes >= 0
    factors = {effect.name: of.factor for effect, of in zip(effects, model.absorbed, strict=True)}
    unit = max(factors, key=lambda name: factors[name].levels)
    # Nobody is treated in the first periods.
    times = [name for name, of in factors.items() if not of.take(treated).totals().all()]
    if not (times := [t for t in times if t != unit]) or not factors[unit].varies(treated).any():
        return
    sloped = {slope for effect in effects for slope in effect.slopes}
    sloped |= {part for name in design.control_names if ":" in name for part in name.split(":")}
    varying = {
        centring.categories.get(name, name)
        for name, x in centring.columns.items()
        if factors[unit].varies(x).any()
    }
    for name in dict.fromkeys(centring.categories.get(name, name) for name in centring.columns):
        absorbed = any({name, times[0]} <= set(effect.columns) for effect in effects)
        if name not in sloped | varying and not absorbed:
            is_category = name in centring.categories.values()
            trends = f"{times[0]}^{name}" if is_category else f"{times[0]}[{name}]"
            notes.warn(
                f"{name} is constant within {unit}, so covariates= lets the effect vary with it, "
                f"but not the trends. For those, absorb {trends}, or use staggered() "
                "with covariates=."
            )
