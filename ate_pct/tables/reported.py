"""The estimates that people read: the three estimands, and rho_c where a result has it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

from ate_pct.description import Description


def with_rho_c(result: Description) -> Description:
    """A row for rho_c follows each of rho_b, whose error, test and interval it shares."""
    if not result.rho_c or "rho_c" in result.estimands or all(map(math.isnan, result.rho_c)):
        return result
    rows, corrected = [], iter(result.rho_c)
    for row in result.estimates:
        rows.append(row)
        if row.estimand == "rho_b":
            rows.append(row._replace(estimand="rho_c", value=float(next(corrected))))
    return replace(result, estimands=(*result.estimands, "rho_c"), estimates=tuple(rows))


def each_with_rho_c(results: Sequence[Description]) -> list[Description]:
    """Add rho_c to results that share rows or a column, unless one of them is rho_c already."""
    given = [_grouping(result) for result in results if "rho_c" in result.estimands]
    return [result if _grouping(result) in given else with_rho_c(result) for result in results]


def has_intervals(result: Description) -> bool:
    return result.alpha is not None and not result.no_interval


def _grouping(result: Description) -> str | None:
    return result.breakdown.by if result.breakdown else None
