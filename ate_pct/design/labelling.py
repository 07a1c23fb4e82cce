"""What the columns of a formula's model stand for, in memory and in a partition alike."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence

import numpy as np

from ate_pct.arrays import BoolArray, Factor, picked
from ate_pct.design.controls import column_of
from ate_pct.design.facts import LabelledModel, StaggeredRows
from ate_pct.design.facts.intercepts import Intercepts
from ate_pct.design.sample import Design
from ate_pct.formula.spec import Specification
from ate_pct.regression import Model

Columns = tuple[str, ...]
Describing = Callable[[Columns], tuple[Intercepts, Factor]]


def labelled_model(
    design: Design,
    model: Model,
    pattern: Factor,
    categorical: Collection[str],
    describe: Describing,
    instrument: BoolArray | None = None,
) -> LabelledModel:
    """`describe` gives the levels of some columns, and `instrument` the rows where it is 1."""
    request, layout = design.request, design.layout
    categories = _categories(request.spec, categorical)
    absorbed = [effect.columns for effect in request.spec.fixed_effects if effect.intercept]
    offered = staggered = None
    if instrument is not None:
        subgroup = layout.subgroup or Factor(np.zeros(pattern.levels, np.int32), 1)
        offered = Factor(np.where(instrument, subgroup.codes[pattern.codes], -1), subgroup.levels)
    if design.cohort is not None and layout.period is not None:
        staggered = StaggeredRows(pattern, design.cohort, layout.period)
    intercepts = dict(map(describe, dict.fromkeys([*absorbed, *categories.values()])))
    # Only the timing check reads these, to tell which column of region^year is the time.
    crossed_sets = [each for each in intercepts if len(each.columns) > 1 and not each.local]
    parts = [(name,) for each in crossed_sets for name in each.columns if not staggered]
    return LabelledModel(
        model,
        picked(design.treated, pattern.codes),
        design.control_names,
        _plain(design.control_names, categories.keys()) & model.controls.is_dense,
        intercepts,
        offered,
        staggered,
        dict(map(describe, request.clusters)),
        dict(map(describe, dict.fromkeys(parts))),
        any(map(request.spec.sources_of, ("treatment", "instrument"))),
    )


def _categories(spec: Specification, categorical: Collection[str]) -> dict[Columns, Columns]:
    """The terms that only give intercepts, such as C(a) and C(a):C(b), and their columns."""
    found = {}
    for term in spec.controls:
        columns = tuple(map(column_of, term.factors))
        if term.degree and all(name in categorical for name in columns):
            found[tuple(factor.expr for factor in term.factors)] = columns
    return found


def _plain(names: Sequence[str], categories: Collection[Columns]) -> BoolArray:
    """formulaic names a category's columns after its factors, as in ``C(a)[T.1]:C(b)[2]``."""
    factors = {f"{factor}[" for term in categories for factor in term}

    def is_level(name: str) -> bool:
        parts = name.split("]:")
        return name.endswith("]") and all(part.startswith(tuple(factors)) for part in parts)

    return np.array([not is_level(name) for name in names], bool)
