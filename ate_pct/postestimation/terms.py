"""The structure that a formula library writes into its regressors' names."""

from __future__ import annotations

import re

from ate_pct.formula.text import outermost

_LEVEL = re.compile(r"(.+?)(\[.*\]|::.*)")


def factors_of(name: str) -> frozenset[str]:
    """The parts of an interaction's name. pyfixest's ``site::east:d`` has two."""
    pieces = re.finditer(r"(?:::|[^:])+", outermost(name))
    return frozenset(name[slice(*piece.span())] for piece in pieces)


def variable_of(factor: str) -> str:
    """``site`` in ``C(site)[T.east]`` and ``site::east``."""
    variable = level[1] if (level := _LEVEL.fullmatch(factor)) else factor
    return call[1] if (call := re.match(r"C\(\s*([^,()]+)", variable)) else variable


def is_level(name: str) -> bool:
    """Whether the regressor is one level of a categorical variable."""
    return bool(_LEVEL.fullmatch(name)) and len(factors_of(name)) == 1
