"""Reading a fit as an experiment: its arms, and which untreated rows each cell is set against."""

from __future__ import annotations

import numpy as np

from ate_pct.arrays import Factor, IntArray
from ate_pct.bounds.conditioning import Conditioning
from ate_pct.bounds.normal import NormalCells, Spreads
from ate_pct.bounds.sharp import Experiment
from ate_pct.description import FitFacts
from ate_pct.design.fitted import FittedRows
from ate_pct.design.terms.layout import Layout, among, examples
from ate_pct.errors import AtePctError, Notes, check_choice, listing
from ate_pct.estimands.delta import Parameters

_CONTROL_ROWS = {
    "paired": "the untreated rows of the cell's own subgroup",
    "pooled": "all untreated rows",
    "pre": "the pre-treatment rows of the cell's own cohort",
}


def canonical_order(rows: FittedRows, conditioning: Conditioning) -> IntArray:
    """An order that is the same for any order of the data, and in which resamples sort quickly."""
    model, x = rows.model, conditioning.covariates
    # The covariates' basis depends on the data's order, but a projection on it does not.
    projection = x @ (model.outcome @ x)
    ties = (projection, model.row_weights, *(cluster.codes for cluster in rows.clusters))
    return np.lexsort((*ties, rows.pattern.codes, model.outcome, conditioning.stratum.codes))


def as_experiment(
    rows: FittedRows, facts: FitFacts, conditioning: Conditioning, scaled: bool, order: IntArray
) -> Experiment:
    """The fit's rows as an experiment, in the given `order`."""
    layout, pattern = rows.layout, rows.pattern.take(order)
    arm = layout.arm or Factor(np.minimum(layout.cell.codes, 0), 1)
    # Against a pooled control group each cell is an arm. With less held fixed than in the model,
    # the cells may be subgroups that differ from the controls, and are safe only when pooled.
    if not (layout.intercepts or conditioning.omitted) and facts.target == "treated":
        arm = layout.cell
    arm = arm.take(pattern.codes)
    populations = {"all": np.ones(len(order), bool), "untreated": arm.codes < 0}
    weights = rows.model.row_weights[order]
    return Experiment(
        rows.model.outcome[order],
        weights,
        arm,
        conditioning.stratum.take(order),
        conditioning.covariates[order],
        scaled,
        populations.get(facts.target),
        pattern if facts.shares == "fixed" else None,
        counted=weights,
        sample=Factor(np.zeros(len(order), np.intp), 1),
    )


def as_normal_cells(
    target: Parameters,
    facts: FitFacts,
    rows: FittedRows,
    control: str,
    names: list[str],
    notes: Notes,
) -> NormalCells:
    layout, model = rows.layout, rows.model
    own = "pre" if facts.term == "staggered" else "paired"
    check_choice("control", control, ("auto", *_CONTROL_ROWS))
    if control == "auto":
        control = own if layout.intercepts or own == "pre" else "pooled"
    if control != "pooled" and (control != own or layout.subgroup is None):
        needs = "staggered()" if control == "pre" else "effect(d, by=g)"
        raise AtePctError(f'control={control!r} needs {needs}. Use "pooled", or the default.')
    cell = among((layout.cell.codes >= 0) & layout.in_target[layout.cell.codes], layout.cell.codes)
    untreated, pairing = _control_groups(layout, rows, cell, control == "pooled", names)

    def spreads(group: Factor) -> Spreads:
        return Spreads.of(
            group.take(rows.pattern.codes), rows.residuals, model.row_weights, model.frequency
        )

    cells = NormalCells(target, spreads(cell), spreads(untreated), pairing)
    notes.add(f"The variance of the untreated outcome comes from {_CONTROL_ROWS[control]}.")
    notes.add(
        "The sampling variance of the residual variances assumes independent normal rows"
        + (", whatever the clustering." if facts.clusters else ".")
    )
    if model.absorbed or rows.control_names:
        notes.add("The variances and r are those left after the controls and fixed effects.")
    return cells


def _control_groups(
    layout: Layout, rows: FittedRows, cell: Factor, pooled: bool, names: list[str]
) -> tuple[Factor, IntArray]:
    """Each pattern's control group, and each cell's."""
    group = np.zeros(len(cell.codes), int)
    if not pooled and layout.subgroup is not None:
        group = layout.subgroup.codes
    needed = group[examples(cell)]
    untreated = (rows.pattern.totals() > 0) & ~rows.treated & np.isin(group, needed)
    if lacking := [names[c] for c in np.flatnonzero(~np.isin(needed, group[untreated]))]:
        raise AtePctError(
            f"No untreated rows give the variance of the untreated outcome for {listing(lacking)}. "
            + ("Add a control group." if pooled else 'Use control="pooled".')
        )
    return among(untreated, group), Factor.of(needed).codes
