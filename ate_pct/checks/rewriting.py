"""The user's formula with the change that a refusal asks for."""

from __future__ import annotations

from collections.abc import Sequence

from ate_pct.design.panel import quoted
from ate_pct.formula.spec import Dummies, Specification
from ate_pct.formula.text import take_arguments


def written_term(spec: Specification) -> str:
    return take_arguments(spec.text, ["effect", "dummies", "staggered"])[1][0]


def with_option(spec: Specification, option: str) -> str:
    """The formula with one more argument to its treatment term."""
    term = written_term(spec)
    return spec.text.replace(term, f"{term[:-1].rstrip(', ')}, {option})")


def with_effects(formula: str, spec: Specification, effects: Sequence[str]) -> str:
    if not effects:
        return formula
    return f"{formula.rstrip()} {'+' if spec.fixed_effects else '|'} {' + '.join(effects)}"


def written_covariates(spec: Specification) -> str:
    assert not isinstance(spec.treatment, Dummies)
    categories = spec.treatment.categorical
    names = (f"C({quoted(n)})" if n in categories else quoted(n) for n in spec.covariates)
    return f"covariates=[{', '.join(names)}]"
