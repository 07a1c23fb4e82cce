"""Whether dummies in another program's regression are effects, judged by the other regressors."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ate_pct.design.interactions import (
    BuiltControls,
    Controls,
    ProductSums,
    Stored,
    beyond_chance,
    concluded,
    is_traced,
    is_unexplained,
    is_untreated_product,
    mirrored,
    rebased,
)
from ate_pct.design.names import stem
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


def level_of(factor: str) -> str | None:
    """``east`` in ``C(site)[T.east]`` and ``site::east``."""
    level = re.fullmatch(r".+(?:\[(?:T\.)?(.*)\]|::(.*))", factor)
    return level[1] or level[2] if level else None


def is_level(name: str) -> bool:
    """Whether the regressor is one level of a categorical variable."""
    return bool(_LEVEL.fullmatch(name)) and len(factors_of(name)) == 1


def named_products(groups: Sequence[str], others: Sequence[str]) -> BuiltControls:
    """Where there are no rows to judge by."""
    parts = list(map(factors_of, groups))
    return BuiltControls(tuple(n for n in others if any(p < factors_of(n) for p in parts)))


def built_from_treatment(
    groups: Sequence[str], controls: Controls, stored: Stored
) -> BuiltControls:
    """The regressors that vary only with treatment and are not centred, such as d times age."""
    cell, treated, columns = controls.cell, controls.treated, rebased(controls)
    parts, found, possible, near = list(map(factors_of, groups)), [], [], []
    intercepts, stems = list(controls.groupings.values()), set(map(stem, groups)) - {None}
    for position, (name, column) in enumerate(zip(controls.names, columns.T, strict=True)):
        if not column[treated].any() and not is_level(name):
            certain = beyond_chance((column != 0).sum(), 1 - treated.mean())
            product = mirrored(position, columns, treated, intercepts) if certain else None
            if product is not None:
                column = product
            elif _is_complement(name, groups) or is_untreated_product(
                name, column, treated, stored
            ):
                found.append(name)
                continue
            elif certain and stem(name) not in stems and len(factors_of(name)) == 1:
                possible += [name] * is_unexplained(position, controls)
        named = any(part < factors_of(name) for part in parts)
        nonzero = column != 0
        inside = not nonzero[~treated].any() and not is_level(name)
        # A rare dummy lies among the treated by chance where nearly all rows are treated.
        certain = treated.mean() ** nonzero.sum() < 1e-3
        if named or (inside and (certain or is_traced(column, treated, stored))):
            sums = ProductSums.of(column, cell, np.ones(len(column)))
            if sums.off_centre(exact=False):
                found.append(name)
            elif sums.off_centre():
                near.append(name)
    return replace(concluded(found, possible, controls, stored), near=tuple(near))


def _is_complement(name: str, groups: Sequence[str]) -> bool:
    """Whether the regressor is spelled with 1 - d."""
    return any(re.search(rf"\(1 ?- ?{re.escape(group)}\)", name) for group in groups)
