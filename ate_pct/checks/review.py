"""The one review of a model, whichever way it came in."""

from __future__ import annotations

from collections.abc import Iterable

from ate_pct.checks.arithmetic import check_arithmetic
from ate_pct.checks.balance import check_balance, check_group_effects
from ate_pct.checks.controls import check_comparison_rows, check_products
from ate_pct.checks.staggered import check_effects
from ate_pct.checks.timing import check_timing
from ate_pct.design.facts import ModelFacts
from ate_pct.design.request import Request
from ate_pct.errors import AtePctError, Notes
from ate_pct.formula.spec import Staggered


def review(
    facts: ModelFacts, notes: Notes, request: Request | None = None, imputing: bool = False
) -> None:
    """Refuse a model that gives a wrong number. With no `request`, another program fitted it.

    That program has given its number already, so then the faults are warnings.
    """
    spec = request.spec if request else None
    faults = [check_arithmetic(spec.text, facts.control_names)] if spec else []
    if spec and isinstance(spec.treatment, Staggered):
        faults += [check_effects(facts, spec), check_balance(facts, spec)]
    elif not imputing:  # imputation fits no treated row
        faults.append(check_timing(facts, spec, notes))
    if spec:
        faults.append(check_group_effects(facts, spec))
    faults.append(check_products(facts, spec, notes))
    report(faults, notes, refuse=request is not None)
    check_comparison_rows(facts, notes)


def report(faults: Iterable[str | None], notes: Notes, refuse: bool) -> None:
    for fault in filter(None, faults):
        if refuse:
            raise AtePctError(fault)
        notes.warn(fault)
