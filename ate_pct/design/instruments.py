"""An instrument per subgroup, and the compliers that it moves."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from itertools import compress

import numpy as np

from ate_pct.arrays import BoolArray, Factor, FloatArray
from ate_pct.design.controls import categorical_controls
from ate_pct.design.panel import intercept_columns
from ate_pct.design.rows import InMemory
from ate_pct.design.sample import Design
from ate_pct.design.terms.binary import as_binary
from ate_pct.design.terms.layout import examples
from ate_pct.errors import AtePctError, Notes, listing
from ate_pct.regression import (
    Classical,
    Coded,
    Covariance,
    Model,
    Solution,
    solve,
)
from ate_pct.regression.instrumental import NotMoved, solve_instrumented
from ate_pct.regression.leverage.counted import Sides
from ate_pct.regression.leverage.errors import SmallSampleErrors, Variables
from ate_pct.regression.leverage.scoring import Scored
from ate_pct.regression.matrices import indicators
from ate_pct.wide import Matrix


@dataclass(frozen=True)
class FirstStages:
    """The first stages of the treatment. Arrays are per cell, unless they say per row."""

    coef: FloatArray  # how far the instrument moves the subgroup's treatment
    sizes: FloatArray  # of the rows whose compliers count
    cov: FloatArray  # Stata's, of the effects, then `coef`, then `sizes`
    reduced_form: Model  # its "cells" are the instruments, and its residuals the structural ones
    bread: Matrix  # of the reduced form
    structural: FloatArray  # turns errors of the reduced form's coefficients into the model's
    residuals: FloatArray  # per row, of the treatment
    member: Factor  # per row, its subgroup's cell
    counted: Factor  # likewise, in the rows that `sizes` counts

    @property
    def t(self) -> FloatArray:
        cells = len(self.coef)
        with np.errstate(divide="ignore"):
            return self.coef / np.sqrt(np.maximum(np.diag(self.cov)[cells : 2 * cells], 0))

    def groups(self, sides: Sides) -> Factor:
        """Each row's group among `sides`, going by the instrument and not by the treatment."""
        offered, member = self.reduced_form.coded("cells").codes, self.member.codes
        compared = np.append(sides.comparison, -1)[member]
        return Factor(np.where(offered >= 0, offered, compared), len(sides.family))

    def small_sample_covs(self, errors: SmallSampleErrors, solution: Solution) -> list[FloatArray]:
        """Candidates for the covariance of all coefficients, then `coef`, then `sizes`."""
        model, size = self.reduced_form, len(self.structural)
        cells, classes = model.columns["cells"], indicators(model.rows, [(self.counted, None)])
        first, counts = slice(size, size + len(self.coef)), slice(size + len(self.coef), None)

        def joint(way: Scored, variables: Variables) -> FloatArray:
            of_treatment = way.with_residuals(self.residuals)
            structural, treatment = way.sandwich(classes), of_treatment.sandwich(classes)
            cov = np.zeros((size + 2 * len(self.coef),) * 2)
            others = np.r_[:size, counts.start : len(cov)]
            cov[np.ix_(others, others)] = structural
            cov[first, first] = treatment[cells, cells]
            between = of_treatment.cell_scores().T @ way.cell_scores()
            if way.blind.any():
                # Borrowers have no scores. Their covariance shows in the variance of a sum.
                of_sum = way.with_residuals(model.outcome + self.residuals).sandwich(classes)
                twice = (of_sum - structural - treatment)[cells, cells]
                between += (twice - between - between.T) / 2
            cov[first, cells] = between
            cov[first, counts] = treatment[cells, size:]
            cov[cells, first], cov[counts, first] = cov[first, cells].T, cov[first, counts].T
            cov[:size] = self.structural @ cov[:size]
            cov[:, :size] = cov[:, :size] @ self.structural.T
            return cov

        return errors.candidates(joint, solution.rescoring)


def solve_with_instrument(
    rows: InMemory,
    design: Design,
    model: Model,
    covariance: Covariance,
    notes: Notes,
    check_cells: Callable[[Solution], None],
) -> tuple[Solution, FirstStages]:
    """If the model is not identified, `check_cells` may blame the cells, given least squares."""
    layout, request = design.layout, design.request
    name, engine = request.spec.instrument, request.options.engine
    assert name is not None
    values = rows.table.distinct([name])[name]
    on = as_binary(values, name, "Recode it.", notes, "instrument")[rows.table.factor([name]).codes]
    subgroup = layout.subgroup or Factor(np.zeros(len(layout.cell.codes), np.int32), 1)
    cell_of = np.full(subgroup.levels, -1, np.int32)
    cell_of[subgroup.codes[examples(layout.cell)]] = np.arange(layout.cell.levels)
    member = Factor(cell_of[subgroup.codes][rows.pattern.codes], layout.cell.levels)
    if not (varies := member.take(member.codes >= 0).varies(on[member.codes >= 0])).all():
        raise AtePctError(
            f"The instrument {name!r} does not vary in "
            f"{listing(compress(layout.names, ~varies))}. Merge such subgroups, or leave them "
            "out with subset=."
        )
    offered = Coded(_where(on, member))
    try:
        fit = solve_instrumented(model, offered, covariance, engine)
    except NotMoved:
        check_cells(solve(model, Classical(), engine))
        raise
    coef = fit.first_coef.sum(axis=1)
    # An instrument that discourages treatment leaves its compliers treated where it is 0.
    encouraged = on if member.totals(model.weights) @ coef > 0 else ~on
    counted = _where(_counted_rows(rows, design, encouraged, member), member)
    return fit.solution, FirstStages(
        coef,
        counted.totals(model.weights),
        fit.joint_covariance(covariance, counted),
        fit.reduced_form,
        fit.bread,
        fit.structural,
        fit.first_residuals,
        member,
        counted,
    )


def _where(rows: BoolArray, member: Factor) -> Factor:
    return Factor(np.where(rows, member.codes, -1), member.levels)


def _counted_rows(
    rows: InMemory, design: Design, encouraged: BoolArray, member: Factor
) -> BoolArray:
    """Where the instrument is constant within a fixed effect, no complier's effect is seen."""
    request, identified = design.request, np.ones(len(encouraged), bool)
    for columns in intercept_columns(categorical_controls(rows.table, request), request):
        effect = rows.table.factor(columns)
        varies = effect.varies(encouraged)[effect.codes]
        if request.options.target == "all" and not varies[member.codes >= 0].all():
            raise AtePctError(
                f"target='all' counts every row's compliers, but {request.spec.instrument!r} is "
                f"constant within some levels of {'^'.join(columns)}, where the data identify "
                "none. Use the default target, or leave those levels out with subset=."
            )
        identified &= varies
    return identified if request.options.target == "all" else identified & encouraged
