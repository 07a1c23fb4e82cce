"""What a solved regression shows: cells that are not identified, and columns that were lost."""

from __future__ import annotations

from itertools import compress

import numpy as np

from ate_pct.description import describe_dropped
from ate_pct.design.build import subgroup_intercepts
from ate_pct.design.sample import Design
from ate_pct.errors import AtePctError, Notes, listing
from ate_pct.formula.spec import Staggered
from ate_pct.regression import Solution


def check_identified(design: Design, solution: Solution) -> None:
    """Refuse a model in which a cell is collinear with other columns, and name them."""
    cells = solution.columns["cells"]
    if not solution.omitted[cells].any():
        return
    # Any cell in the dependence is unidentified, not just the one that happened to come last.
    dependences = solution.dependences[solution.dependences[:, cells].any(axis=1)]
    involved = np.count_nonzero(dependences, axis=0) > 0
    found = {
        block: list(compress(names, involved[solution.columns[block]]))
        for block, names in _column_names(design).items()
        if block in solution.columns
    }
    cause = _lacking_comparisons(design) or _collinearity(design, found, involved[-1])
    raise AtePctError(f"Not identified: {listing(found['cells'], 12)}. {cause}")


def _column_names(design: Design) -> dict[str, tuple[str, ...]]:
    """The names of the model's columns, by block of regressors."""
    layout = design.layout
    intercepts = subgroup_intercepts(layout, design.request).levels
    subgroups = layout.subgroup_names[len(layout.subgroup_names) - intercepts :]
    return {
        "subgroups": tuple(f"the intercept of {name}" for name in subgroups),
        "controls": design.control_names,
        **design.slope_names,
        "cells": layout.names,
    }


def _lacking_comparisons(design: Design) -> str:
    """Names the periods whose rows all lie in cells, if there are any."""
    layout = design.layout
    if layout.period is None:
        return ""
    in_cell = layout.cell.codes >= 0
    estimated = layout.period.totals(design.sums.nobs * in_cell)
    compared = layout.period.totals(design.sums.nobs * ~in_cell)
    lacking = (estimated > 0) & (compared == 0)
    if not lacking.any():
        return ""
    periods = listing(compress(layout.period_names, lacking))
    return (
        f"No comparison row is left in {periods}.{_dropped(design)} Leave such periods out with "
        "subset=."
    )


def _dropped(design: Design) -> str:
    return f" Rows dropped: {describe_dropped(design.dropped)}." if design.dropped else ""


def _collinearity(design: Design, found: dict[str, list[str]], with_constant: bool) -> str:
    spec = design.request.spec
    slopes = [name for block in design.slope_names for name in found[block]]
    others = [*found["controls"], *slopes, *found.get("subgroups", ())]
    partners = [listing(others, 8)] if others else []
    if spec.fixed_effects:
        partners.append(f"the fixed effects ({listing(each.name for each in spec.fixed_effects)})")
    elif with_constant:
        partners.append("the constant")

    if slopes:
        blocks = (block for block in design.slope_names if found[block])
        covariates = dict.fromkeys(block.rpartition(" by ")[0] for block in blocks)
        remedy = (
            "The comparison rows cannot tell the effects from the slopes on "
            f"{listing(covariates)}. Take that covariate out of covariates=, use its value in one "
            "period if it moves with time, or merge its values if some have no comparison rows."
        )
    elif found["controls"]:
        remedy = "Remove those controls."
    elif isinstance(spec.treatment, Staggered) and not any(e.slopes for e in spec.fixed_effects):
        remedy = (
            "Each cohort needs rows in its reference period, and comparison rows that share its "
            "fixed effects. Absorb coarser effects, or leave those rows out with subset=."
        )
    else:
        remedy = design.layout.remedy
    subject = "A combination of these cells" if len(found["cells"]) > 1 else "The cell"
    finding = f"collinear with {' and '.join(partners)}" if partners else "zero in every row"
    return f"{subject} is {finding}.{_dropped(design)} {remedy}"


def check_regression(design: Design, solution: Solution, notes: Notes) -> None:
    spec, names = design.request.spec, design.control_names
    omitted = solution.omitted[solution.columns["controls"]]
    if omitted.any():
        collinear = compress(names, omitted)
        notes.add(f"Dropped as collinear with the rest of the model: {listing(collinear, 20)}.")
    if not any(effect.intercept for effect in spec.fixed_effects):
        if not spec.constant:
            notes.add("The model has no constant, as the formula asks.")
        elif spec.fixed_effects:
            notes.add("Only slopes are absorbed, so the model keeps its constant; - 1 removes it.")
    if solution.repaired:
        notes.warn(
            "The multiway clustered covariance was not positive semi-definite, and was repaired "
            "by setting its negative eigenvalues to zero. A cluster variable may have few levels."
        )
