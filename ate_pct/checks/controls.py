"""Controls that change what a cell's coefficient means."""

from __future__ import annotations

import re
from collections.abc import Sequence
from itertools import compress

import numpy as np

from ate_pct.arrays import BoolArray
from ate_pct.checks.rewriting import with_option
from ate_pct.design.facts import ModelFacts
from ate_pct.errors import Notes, listing
from ate_pct.formula.spec import Dummies, Effect, Specification


def check_products(facts: ModelFacts, spec: Specification | None, notes: Notes) -> str | None:
    found = {role: _products(facts, spec, role) for role in ("treatment", "instrument")}
    role = "treatment" if found["treatment"] else "instrument"
    term, names = spec.treatment if spec else None, found[role]
    if isinstance(term, Effect | Dummies) and term.at_zero:
        if names:
            notes.assume(f"Effects are those where {listing(names)} is 0 (at_zero=True)")
        else:
            notes.add("at_zero=True has no effect: no control is built from the treatment.")
        return None
    if not names:
        return None
    fault = describe_products(names, role, iv=bool(spec and spec.instrument))
    if spec and isinstance(term, Effect | Dummies):
        fault += (
            " For the effect where it is 0, as at the cutoff of a discontinuity: "
            + with_option(spec, "at_zero=True")
        )
    return fault


def describe_products(names: Sequence[str], role: str = "treatment", iv: bool = False) -> str:
    """`iv` says that the model has an instrument, which does not go with covariates=."""
    if iv:
        remedy = "effect(d, by=x, instrument=z), with x in a few groups."
    else:
        remedy = "effect(d, covariates=[x]) or by=x; staggered() takes both too."
    return (
        f"A control is built from the {role} ({listing(names)}), so each cell's coefficient is "
        "the effect where that control is 0, and not the cell's average. Remove it. If the effect "
        f"varies with x, write {remedy}"
    )


def _products(facts: ModelFacts, spec: Specification | None, role: str) -> list[str]:
    sources = spec.sources_of(role) if spec else ()
    effects = spec.fixed_effects if spec else ()
    names = [each.name for each in effects if each.slopes and set(each.columns) & set(sources)]
    if role in facts.moments:
        reading = _reading(facts.control_names, sources)
        names += compress(
            facts.control_names, facts.moments[role].off_the_mean(facts.plain, reading)
        )
    return names


def _reading(controls: Sequence[str], columns: Sequence[str]) -> BoolArray:
    """Which controls' expressions use one of these columns. A level's label is no expression."""
    patterns = [re.compile(rf"(?<![\w.]){re.escape(name)}(?![\w(])") for name in columns]
    expressions = (re.sub(r"\[.*?\]", "", name) for name in controls)
    return np.array([any(each.search(text) for each in patterns) for text in expressions], bool)


def check_comparison_rows(facts: ModelFacts, notes: Notes) -> None:
    """A 0/1 control that is 1 in every treated row makes its other rows the comparison.

    The columns of a difference in differences are those of a gap between two subgroups' effects,
    so this says what is compared, and does not judge it.
    """
    if (moments := facts.moments.get("treatment")) is None:
        return
    untreated = moments.means[0]
    covers = facts.binary & moments.are_one_in_cells
    covers &= (untreated > 0) & (untreated < 1 - 1e-12)
    if names := listing(compress(facts.control_names, covers), separator=" or "):
        notes.add(
            f"Effects are relative to the other rows in which {names} is 1. If that is itself the "
            "treatment, they are differences between its effects."
        )
