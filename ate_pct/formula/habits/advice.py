"""What is gathered while a formula is respelled."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, Protocol

Kind = Literal["binary", "levels", "number"]


class KnownColumns(Protocol):
    """Asked only about a formula in doubt, so the data can be opened late."""

    def has(self, name: str) -> bool: ...
    def kind(self, name: str) -> Kind | None: ...
    def lies_within(self, inner: str, outer: str) -> bool: ...


class UnseenColumns:
    """Without the data. R's names have dots, so L.x or c.age may be a column; i.race hardly."""

    def has(self, name: str) -> bool:
        return not (name.startswith("i.") or name in ("TRUE", "FALSE"))

    def kind(self, name: str) -> Kind | None:
        return None

    def lies_within(self, inner: str, outer: str) -> bool:
        return False


@dataclass
class Advice:
    context: Mapping[str, Any]
    columns: KnownColumns
    foreign: list[str] = field(default_factory=list)  # spellings of other tools, as written
    remarks: list[str] = field(default_factory=list)

    def say(self, remark: str) -> None:
        if remark not in self.remarks:
            self.remarks.append(remark)

    def message(self, formula: str) -> str:
        """It ends with the formula, to be copied."""
        found = list(dict.fromkeys(self.foreign))
        spelled = f"{', '.join(found)} {'are' if len(found) > 1 else 'is'} spelled otherwise here."
        return " ".join([*[spelled] * bool(found), *self.remarks, f"Write: {formula}"])


def bare(name: str) -> str:
    return name.strip("`")
