"""The names under which egen reads `checks.ids`."""

from collections.abc import Sequence
from typing import Any

from ate_pct.checks import ids
from ate_pct.checks.ids import IN_STATA

__all__ = ["IN_STATA", "describe_twins", "may_be_codes", "twins_among"]


def twins_among(values: Sequence[Any]) -> Sequence[Any]:
    return values if ids.describe_twins("", values, IN_STATA) else []


def may_be_codes(values: Sequence[Any]) -> bool:
    return False


def describe_twins(name: str, values: Sequence[Any], remedies: Sequence[str]) -> str:
    return ids.describe_twins(name, values, remedies) or ""
