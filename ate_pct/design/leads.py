"""The rows of a fit whose leads come from a second regression."""

from __future__ import annotations

from dataclasses import dataclass, field

from ate_pct.arrays import BoolArray
from ate_pct.design.fitted import FittedRows


@dataclass(frozen=True)
class RowsWithLeads(FittedRows):
    leads: FittedRows = field(kw_only=True)


def regression_of(rows: FittedRows, tested: BoolArray) -> tuple[FittedRows, slice]:
    """The regression behind the `tested` cells, and where its cells lie among the result's."""
    own = rows.layout.cell.levels
    if isinstance(rows, RowsWithLeads) and tested[own:].any():
        return rows.leads, slice(own, None)
    return rows, slice(own)
