"""A slash or a minus between numbers, which a formula does not read as arithmetic."""

from __future__ import annotations

import re
from collections.abc import Sequence

from ate_pct.errors import Notes
from ate_pct.formula.text import outermost


def warn_of_arithmetic(formula: str, controls: Sequence[str], notes: Notes) -> None:
    """Nesting within a category names each level, and so is not found here."""
    written = re.sub(r"[\s`()]", "", formula)
    for name in controls:
        top, _, bottom = name.partition(":")
        if top in controls and bottom and re.sub(r"[\s()]", "", f"{top}/{bottom}") in written:
            notes.warn(
                f"{top}/{bottom} is not a ratio in a formula: it is read as {top} + {name}. Write "
                f"I({top}/{bottom}) for the ratio, or those two terms if you mean them."
            )
    for name in re.findall(r"-\s*([^\W\d][\w.]*)(?![\w.(])", outermost(formula)):
        if len(re.findall(rf"(?<![\w.]){re.escape(name)}(?![\w.])", formula)) == 1:
            notes.warn(
                f"- {name} is no subtraction in a formula: it removes a term, and the model has no "
                f"such term. For a difference write I(... - {name}); for a control, + {name}."
            )
