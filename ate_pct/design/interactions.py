"""Controls that the data show to be the treatment times something else."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import astuple, dataclass, field, replace

import numpy as np
import pandas as pd

from ate_pct.arrays import BoolArray, Factor, FloatArray, IntArray, Rows
from ate_pct.design.cutoff import running_variable
from ate_pct.design.names import (
    stem,
    suggests_event_time,
    suggests_spillover,
    suggests_time,
    suggests_untreated_product,
)

_FIRST_LOOK = 2_000  # rows, which clear nearly every control
_CHANCE = 1e-6
_SAME = 1e-5  # of a column's size, which allows for single precision
_ERRORS = 4  # standard errors by which a product in sampled rows must be off centre
# A mean within so many standard deviations and errors of 0 is chance, as if centred over all rows.
_NEAR, _NEAR_ERRORS = 0.25, 2.5
_FEWEST_ROWS = 3  # in which a control is not zero, to be traced to a column of the data
MOST_LEVELS = 60  # of a column that a product may be made from

Stored = Callable[[IntArray], pd.DataFrame]  # all columns of the data, in some of the model's rows


@dataclass(frozen=True)
class Controls:
    columns: FloatArray
    names: Sequence[str]
    treated: BoolArray
    cell: Factor
    groupings: Mapping[str, Factor]  # whose levels each have an intercept
    sloped: Mapping[str, Factor] = field(default_factory=dict)  # or an absorbed slope alone

    @property
    def slopes_by_treatment(self) -> list[str]:
        """As d[[x]], which is d * x."""
        return [name for name, each in self.sloped.items() if not each.varies(self.treated).any()]


@dataclass(frozen=True)
class BuiltControls:
    found: tuple[str, ...] = ()  # d * x or (1 - d) * x, and not centred in the cells
    possible: tuple[str, ...] = ()  # 0 in the treated rows, with no x in sight
    harmless: tuple[str, ...] = ()  # d * x that is centred, or the slope beside a cutoff
    near: tuple[str, ...] = ()  # d * x that is off centre by no more than chance
    running: str | None = None  # the variable whose zero is that cutoff


def beyond_chance(nonzero: float, treated_share: float) -> bool:
    """Whether so many rows would hardly all be treated by accident, as a rare dummy's may."""
    return bool(treated_share**nonzero < _CHANCE)


def _first_look(rows: int) -> Rows:
    """At random, since an even step can meet one period of a sorted panel only."""
    if rows <= _FIRST_LOOK:
        return slice(None)
    return np.random.default_rng(0).integers(rows, size=_FIRST_LOOK)


def rebased(controls: Controls) -> FloatArray:
    """The controls, with each that is a line in another among the untreated less that line.

    A standardised product, or (2 * d - 1) * x, is then zero in those rows, as d * x is.
    """
    columns, treated = controls.columns, controls.treated
    look = _first_look(len(treated))
    side, sampled = treated[look], columns[look]
    if len(values := sampled[~side]) < MOST_LEVELS:
        return columns
    means, two_sided = values.mean(axis=0), sampled[side].any(axis=0)
    centred = (values - means) * two_sided
    squares = (centred**2).sum(axis=0)
    for j in np.flatnonzero(two_sided & ((values != 0) & (values != 1)).any(axis=0))[::-1]:
        slopes = centred[:, j] @ centred / np.where(squares > 0, squares, 1)
        slopes[j], size = 0, _SAME * np.abs(sampled[:, j]).max()
        x = np.argmax(slopes**2 * squares)
        if np.abs(centred[:, j] - slopes[x] * centred[:, x]).max() > size:
            continue
        rest = columns[:, j] - means[j] - slopes[x] * (columns[:, x] - means[x])
        if (kept := np.abs(rest) > size).any() and not kept[~treated].any():
            columns, centred[:, j] = columns.copy(), 0
            columns[:, j] = rest * kept
    return columns


def one_sided(controls: Controls) -> Iterator[tuple[int, FloatArray, BoolArray]]:
    """The position of each control that is zero in all treated or all untreated rows.

    It comes with its column and the rows of the other side.
    """
    columns, treated, groupings = rebased(controls), controls.treated, controls.groupings.values()
    look = _first_look(len(treated))
    for side in (treated, ~treated):
        for j in np.flatnonzero(~columns[look][~side[look]].any(axis=0)).tolist():
            column = columns[:, j]
            if column[~side].any():
                continue
            # The dummy of a unit or period that lies on one side is an intercept like the others.
            if not column.any() or all(each.varies(column).any() for each in groupings):
                yield j, column, side


def find_products(
    controls: Controls, weights: FloatArray, stored: Stored, drawn: FloatArray | None = None
) -> BuiltControls:
    """If the rows are a sample, `drawn` holds the chance that each had of being in it."""
    treated, cell, found, possible = controls.treated, controls.cell, [], []
    groupings, centred, near = list(controls.groupings.values()), [], []
    for j, column, side in one_sided(controls):
        name = controls.names[j]
        certain = beyond_chance(int(np.count_nonzero(column)), side.mean())
        if side is treated:
            sums = ProductSums.of(column, cell, weights, drawn)
            if not sums.off_centre(exact=False):
                centred += [name] * np.array_equal(column, controls.columns[:, j])
                near += [name] * sums.off_centre()
            elif certain or is_traced(column, side, stored):
                found.append(name)
            continue
        x = mirrored(j, controls.columns, treated, groupings) if certain else None
        if x is not None:
            found += [name] * ProductSums.of(x, cell, weights, drawn).off_centre()
        elif is_untreated_product(name, column, treated, stored):
            found.append(name)
        elif certain and is_unexplained(j, controls):
            possible.append(name)
    return replace(concluded(found, possible, controls, stored, centred), near=tuple(near))


def concluded(
    found: Sequence[str],
    possible: Sequence[str],
    controls: Controls,
    stored: Stored,
    centred: Sequence[str] = (),
) -> BuiltControls:
    """With the intercepts that are built from the treatment, and without a cutoff's slopes."""
    grouped = tuple(grouped_by_treatment(controls.groupings, controls.treated, stored))
    grouped += tuple(controls.slopes_by_treatment)
    if found and not grouped and (running := _running_variable(found, controls, stored)):
        return BuiltControls(harmless=(*centred, *found), running=running)
    return BuiltControls((*found, *grouped), tuple(possible), tuple(centred))


def _running_variable(slopes: Sequence[str], controls: Controls, stored: Stored) -> str | None:
    rows = np.arange(len(controls.treated))[_first_look(len(controls.treated))]
    columns = dict(zip(controls.names, controls.columns[rows].T, strict=True))
    others = {n: x for n, x in numeric_columns(stored(rows)).items() if n not in columns}
    candidates = columns | others
    dated = any(map(suggests_time, controls.groupings))
    return running_variable([columns[n] for n in slopes], controls.treated[rows], candidates, dated)


def is_untreated_product(name: str, column: FloatArray, treated: BoolArray, stored: Stored) -> bool:
    """For a control that is zero in the treated rows: whether its name or the data show an x."""
    if suggests_spillover(name):
        return False
    return suggests_untreated_product(name) or is_traced(column, ~treated, stored)


def is_unexplained(position: int, controls: Controls) -> bool:
    """For such a control: whether it is plainly no lead, lag, period or unit either."""
    name, treated = controls.names[position], controls.treated
    if suggests_event_time(name) or suggests_time(name):
        return False
    if name[-1].isdigit():
        family = [stem(other) == stem(name) for other in controls.names]
        if controls.columns[:, family][treated].any():
            return False
    nonzero = controls.columns[:, position] != 0
    for label, grouping in controls.groupings.items():
        if not grouping.varies(nonzero).any():
            return False
        ever = (grouping.take(treated).totals() > 0)[grouping.codes]
        confined = ever[nonzero].all() and beyond_chance(nonzero.sum(), ever[~treated].mean())
        if confined and not suggests_time(label):  # to the units that are treated at some time
            return False
    return True


def one_sided_groupings(
    groupings: Mapping[str, Factor], treated: BoolArray
) -> Iterator[tuple[str, BoolArray, BoolArray]]:
    """Those with all rows of one side in one level: the other side, and its rows outside it."""
    look = _first_look(len(treated))
    for name, grouping in groupings.items():
        for on in (True, False) if grouping.levels > 1 else ():
            if len(np.unique(grouping.codes[look][treated[look] == on])) > 1:
                continue
            if len(codes := grouping.codes[treated == on]) and not np.ptp(codes):
                yield name, ~treated if on else treated, grouping.codes != codes[0]


def grouped_by_treatment(
    groupings: Mapping[str, Factor], treated: BoolArray, stored: Stored
) -> list[str]:
    """Intercepts for d * g or (1 - d) * g, which leave the comparison to one level of g."""
    return [
        name
        for name, side, outside in one_sided_groupings(groupings, treated)
        if (side is treated and beyond_chance(outside.sum(), treated.mean()))
        or (not suggests_spillover(name) and is_traced(outside.astype(float), side, stored))
    ]


@dataclass(frozen=True)
class ProductSums:
    """Weighted, by cell. They add up over partitions."""

    net: FloatArray
    gross: FloatArray  # of absolute values
    squares: FloatArray
    weight: FloatArray
    rows: FloatArray
    variance: FloatArray  # of `net`, where the rows are a sample

    @classmethod
    def of(
        cls, product: FloatArray, cell: Factor, weights: FloatArray, drawn: FloatArray | None = None
    ) -> ProductSums:
        stands_for = np.ones(len(product)) if drawn is None else 1 / drawn
        weighted = product * weights * stands_for
        parts = (weighted, np.abs(weighted), weighted * product, weights * stands_for, stands_for)
        return cls(*map(cell.totals, (*parts, weighted**2 * (1 - 1 / stands_for))))

    def off_centre(self, exact: bool = True) -> bool:
        """Each cell may be too thin to show what all do together."""
        pooled = (each[self.gross > 0].sum(keepdims=True) for each in astuple(self))
        return self._in_some_cell(exact) or ProductSums(*pooled)._in_some_cell(exact)

    def _in_some_cell(self, exact: bool) -> bool:
        limit = np.maximum(_SAME * self.gross, _ERRORS * np.sqrt(self.variance))
        if not exact and abs(self.net.sum()) < (1 - _SAME) * self.gross.sum():  # it has both signs
            spread = np.sqrt(np.maximum(self.squares * self.weight - self.net**2, 0))
            near = np.minimum(_NEAR, _NEAR_ERRORS / np.sqrt(self.rows.clip(1)))
            limit = np.maximum(limit, near * spread)
        return bool((np.abs(self.net) > limit).any())


def is_traced(column: FloatArray, side: BoolArray, stored: Stored) -> bool:
    """Whether on its `side` the control is a column of the data, or some of that column's levels.

    That x must vary on the other side too, as the column of an arm or of event time does not.
    """
    parts = [np.flatnonzero(rows) for rows in (column != 0, side & (column == 0), ~side)]
    if len(parts[0]) < _FEWEST_ROWS or not len(parts[2]):
        return False
    random = np.random.default_rng(0)
    rows = np.concatenate([random.choice(p, min(len(p), _FIRST_LOOK), False) for p in parts])
    here, values = side[rows], column[rows][side[rows]]
    for _, other in stored(rows).items():
        if (x := _continued(other, here, values)) is None:
            continue
        beyond = x[~here]
        one_sign = beyond.min() >= 0 or beyond.max() <= 0
        if np.ptp(beyond) and (one_sign or abs(beyond.mean()) > 0.25 * beyond.std()):
            return True
    return False


def numeric_columns(frame: pd.DataFrame) -> dict[str, FloatArray]:
    return {
        str(name): each.to_numpy(float, na_value=np.nan)
        for name, each in frame.items()
        if each.dtype.kind in "iuf"
    }


def levels_of(column: pd.Series) -> Factor | None:
    """Of any stored column, with its blanks as one more."""
    try:
        codes, levels = pd.factorize(column, use_na_sentinel=False)
    except (TypeError, NotImplementedError):  # such as lists
        return None
    return Factor(codes, len(levels))


def _continued(other: pd.Series, here: BoolArray, values: FloatArray) -> FloatArray | None:
    """The x in all rows that has these `values` `here`, if `other` determines one."""
    if other.dtype.kind in "biuf":
        x = np.nan_to_num(other.to_numpy(float, na_value=np.nan))
        if np.abs(x[here] - values).max() <= _SAME * np.abs(values).max():
            return x
    if (levels := levels_of(other)) is None:
        return None
    codes, level = levels.codes, levels.take(here)
    if level.levels > min(MOST_LEVELS, len(values) / 4) or level.varies(values).any():
        return None
    return level.per_level(values)[codes] if level.totals()[codes].all() else None


def mirrored(
    position: int, controls: FloatArray, treated: BoolArray, groupings: Sequence[Factor]
) -> FloatArray | None:
    """For a control that is zero in the treated rows: d * x, if it is (1 - d) * x.

    The dummy of a lead, of a spillover or of another arm is zero there too, but has no x.
    """
    column = controls[~treated, position]
    if not np.ptp(column):
        return None
    centred, size = column - column.mean(), _SAME * np.abs(column).max()
    look = _first_look(len(column))
    rows = np.flatnonzero(~treated)
    for other in (x for j, x in enumerate(controls.T) if j != position):
        for some in (look, slice(None)):
            x, y = other[rows[some]], column[some]
            mean = x.mean()
            slope = (x - mean) @ y / (((x - mean) ** 2).sum() or 1)
            if np.abs(y - y.mean() - slope * (x - mean)).max() > size:
                break
        else:
            product = column.mean() + slope * (other - mean)
            if (product := product * (treated & (np.abs(product) > size))).any():
                return product
    for grouping in groupings:
        levels = grouping.take(~treated)
        repeated = (levels.totals() > 1)[levels.codes]
        if repeated.mean() > 0.5 and not levels.varies(column).any():
            return levels.per_level(column)[grouping.codes] * treated
    # With no x in the model, only a quantity that nearly every untreated row has is taken for one.
    quantity = (column != 0).mean() > 0.9 and np.ptp(column[column != 0]) > 0
    if quantity and abs(column.mean()) > 0.25 * centred.std():
        return column.mean() * treated
    return None
