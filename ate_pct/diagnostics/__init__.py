"""What a solved regression, or a bound, shows about its own reliability."""

from __future__ import annotations

from ate_pct.checks.outcome import OutcomeFacts as Evidence

__all__ = ["Evidence"]
