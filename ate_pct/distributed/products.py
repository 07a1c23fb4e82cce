"""Controls that are the treatment times something else, judged from samples of the rows."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from ate_pct.arrays import BoolArray, Factor, FloatArray
from ate_pct.description import Labels
from ate_pct.design.controls import build_controls, categorical_controls, control_frame
from ate_pct.design.interactions import (
    BuiltControls,
    Controls,
    ProductSums,
    find_products,
    one_sided,
    one_sided_groupings,
)
from ate_pct.design.losses import is_nonzero
from ate_pct.design.panel import intercept_columns, slopes_alone
from ate_pct.design.request import Request
from ate_pct.design.row_sample import SAMPLED_ROWS, RowSample, draws
from ate_pct.design.table import DataTable, stacked
from ate_pct.design.terms import read_term
from ate_pct.design.terms.layout import Unsaid
from ate_pct.distributed.limits import MAX_LEVELS
from ate_pct.distributed.source import columns_of, partitions_of
from ate_pct.distributed.summing import total
from ate_pct.errors import AtePctError
from ate_pct.regression import Model

_PER_COLUMN, _IN_ALL = 2_000, 30_000  # rows in which a column is not zero
_MOST_COLUMNS = 200


def products_on_dask(
    data: Any, request: Request, sample: RowSample, nonzero: Mapping[str, float]
) -> BuiltControls:
    """`nonzero` counts the rows in which each column of the controls is not zero."""
    table = DataTable.of(sample.frame)
    if not has_few_levels(table, request):
        return BuiltControls()
    with suppress(AtePctError):  # the closer look may have the rows that these lack
        controls = sampled_controls(table, request, sample.among)
        grouped = one_sided_groupings(controls.groupings, controls.treated)
        if next(chain(one_sided(controls), grouped, controls.slopes_by_treatment), None) is None:
            return BuiltControls()
    wanted = min(_PER_COLUMN, _IN_ALL / max(len(nonzero), 1))
    rates = {name: wanted / rows for name, rows in nonzero.items() if rows}
    draw = partial(_draw, request, SAMPLED_ROWS / sample.among, rates)
    needed, everything = columns_of(request), list(data.columns)
    for columns in [everything] * (len(everything) <= _MOST_COLUMNS) + [needed]:
        # The fit will name a fault in the columns that it needs, and others are not its business.
        with suppress(AtePctError):
            if drawn := total(partitions_of(data, columns), draw, "Looking at the controls"):
                return _judge(drawn, request, sample.among)
    return BuiltControls()


def has_few_levels(table: DataTable, request: Request) -> bool:
    return all(table.factor([n]).levels <= MAX_LEVELS for n in categorical_controls(table, request))


def complete(table: DataTable, request: Request) -> BoolArray:
    return table.complete(name for name in table.columns if name in request.required)


def treatment(table: DataTable, request: Request) -> tuple[BoolArray, Factor]:
    """Whether each row is treated, and its cell."""
    pattern = table.factor(request.treatment_columns)
    term = read_term(request.spec.treatment, table.distinct(request.treatment_columns), Labels())
    treated = term.treated[pattern.codes]
    try:
        kept = pattern.totals() * ~np.any(list(term.excluded.values()), axis=0)
        cell = term.layout(kept.astype(np.int64), Unsaid()).cell.take(pattern.codes)
    except AtePctError:  # these few rows may lack a cell or its comparison
        cell = Factor(np.where(treated, pattern.codes, -1), pattern.levels)
    return treated, cell


@dataclass(frozen=True)
class _Drawn:
    model: pd.DataFrame
    stored: pd.DataFrame  # every column, as it is
    chance: FloatArray  # that each row had of being drawn

    def __add__(self, other: _Drawn) -> _Drawn:
        return _Drawn(
            pd.DataFrame(dict(stacked(self.model, other.model).columns), copy=False),
            pd.concat([self.stored, other.stored], ignore_index=True),
            np.append(self.chance, other.chance),
        )


def _draw(
    request: Request, rate: float, rates: Mapping[str, float], partition: pd.DataFrame
) -> _Drawn | None:
    if not len(partition):
        return None
    table, subset = DataTable.of(partition[columns_of(request)]), request.options.subset
    chance = np.full(table.rows, rate)
    for name in (name for name in rates if rates[name] > rate):
        chance = np.maximum(chance, rates[name] * is_nonzero(table.columns[name]))
    frame = pd.DataFrame(dict(table.columns), copy=False)
    kept = (draws(frame) < chance) & complete(table, request)
    kept &= True if subset is None else subset.rows(table)
    return _Drawn(frame[kept], partition[kept], chance[kept].clip(max=1)) if kept.any() else None


def sampled_controls(table: DataTable, request: Request, among: int) -> Controls:
    treated, cell = treatment(table, request)
    columns, names = build_controls(control_frame(table, request), request)
    held = intercept_columns(categorical_controls(table, request), request)
    groupings = {"^".join(each): table.factor(each) for each in held}
    # Levels that are each seen once would make every column look like an intercept.
    limit = np.inf if among == table.rows else 0.9 * table.rows
    repeated = {name: each for name, each in groupings.items() if each.levels < limit}
    sloped = {
        name: each for name, each in slopes_alone(table, request).items() if each.levels < limit
    }
    return Controls(columns, names, treated, cell, repeated, sloped)


def _judge(drawn: _Drawn, request: Request, among: int) -> BuiltControls:
    table, name = DataTable.of(drawn.model), request.options.weights
    weights = np.ones(table.rows) if name is None else table.numbers(name, "The weights")
    weights = weights / (np.abs(weights).max() or 1)
    controls = sampled_controls(table, request, among)
    return find_products(controls, weights, lambda rows: drawn.stored.iloc[rows], drawn.chance)


def sums_of_centred(
    products: BuiltControls, model: Model, names: Sequence[str]
) -> dict[str, ProductSums]:
    """Those products that a sample showed to be about centred get a look at all their rows."""
    columns, cell = model.dense("controls"), model.coded("cells")
    return {
        name: ProductSums.of(columns[:, names.index(name)], cell, model.row_weights)
        for name in products.harmless
        if name in names and not products.running
    }


def settled(products: BuiltControls, sums: Mapping[str, ProductSums]) -> BuiltControls:
    off = [name for name, each in sums.items() if each.off_centre(exact=False)]
    near = [name for name, each in sums.items() if each.off_centre() and name not in off]
    return replace(
        products,
        found=(*products.found, *off),
        harmless=tuple(name for name in products.harmless if name not in off),
        near=tuple(dict.fromkeys([*products.near, *near])),
    )
