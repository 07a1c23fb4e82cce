"""What a solved regression, or a bound, shows about its own reliability."""

from __future__ import annotations

from typing import Any

from ate_pct.checks.formulas import review_design
from ate_pct.checks.outcome import OutcomeFacts as Evidence
from ate_pct.design.sample import Design
from ate_pct.errors import Notes

__all__ = ["Evidence", "review_fit"]


def review_fit(design: Design, rows: Any, model: Any, notes: Notes) -> None:
    review_design(design, notes)
