"""An instrument per subgroup, and the compliers that it moves."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import compress

import numpy as np

from ate_pct.arrays import Factor, FloatArray, distinct_per_level
from ate_pct.design.rows import InMemory
from ate_pct.design.sample import Design
from ate_pct.design.terms.binary import as_binary
from ate_pct.design.terms.layout import examples
from ate_pct.errors import AtePctError, Notes, listing
from ate_pct.regression import Coded, Covariance, Model, Solution, joint_covariance, solve_two_stage


@dataclass(frozen=True)
class FirstStages:
    """Per cell."""

    coef: FloatArray  # how far the instrument moves the subgroup's treatment
    sizes: FloatArray  # of the subgroup, treated or not
    cov: FloatArray  # of the effects, then `coef`, then `sizes`
    clusters: FloatArray  # on the thinner side of the instrument
    offered: Factor  # each row's cell, where the instrument is 1

    @property
    def t(self) -> FloatArray:
        cells = len(self.coef)
        with np.errstate(divide="ignore"):
            return self.coef / np.sqrt(np.maximum(np.diag(self.cov)[cells : 2 * cells], 0))


def solve_with_instrument(
    rows: InMemory, design: Design, model: Model, covariance: Covariance, notes: Notes
) -> tuple[Solution, FirstStages]:
    layout, name, engine = (
        design.layout,
        design.request.spec.instrument,
        design.request.options.engine,
    )
    assert name is not None
    values = rows.table.distinct([name])[name]
    on = as_binary(values, name, "Recode it.", notes, "instrument")[rows.table.factor([name]).codes]
    subgroup = layout.subgroup or Factor(np.zeros(len(layout.cell.codes), np.int32), 1)
    cell_of = np.full(subgroup.levels, -1, np.int32)
    cell_of[subgroup.codes[examples(layout.cell)]] = np.arange(layout.cell.levels)
    member = Factor(cell_of[subgroup.codes][rows.pattern.codes], layout.cell.levels)
    units = covariance.clusters or (Factor(np.arange(model.rows), model.rows),)
    sides = np.min(
        [distinct_per_level(member.take(s), unit.take(s)) for s in (on, ~on) for unit in units],
        axis=0,
    )
    if not sides.all():
        raise AtePctError(
            f"The instrument {name!r} does not vary in "
            f"{listing(compress(layout.names, sides == 0))}. Merge such subgroups, or leave them "
            "out with subset=."
        )
    offered = Factor(np.where(on, member.codes, -1), member.levels)
    fit = solve_two_stage(model, ["cells"], Coded(offered), covariance, engine)
    cov = joint_covariance(fit, np.ones((member.levels,) * 2), covariance, engine, member)
    coef, sizes = fit.first_coef.sum(axis=1), member.totals(model.weights)
    return fit.solution, FirstStages(coef, sizes, cov, sides, offered)
