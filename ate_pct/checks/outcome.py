"""Whether effects on this outcome are log points."""

from __future__ import annotations

import re
from dataclasses import dataclass

from ate_pct.arrays import Spread
from ate_pct.errors import Notes
from ate_pct.formula.outcome import NOT_A_PERCENTAGE
from ate_pct.formula.spec import Outcome

# The only names that any check reads: the values of such outcomes look like natural logs.
_OTHER_BASE = re.compile(r"(log10|(?<![a-z])(?:log2|lg10))(?!\d)", re.IGNORECASE)
_NO_LOG = re.compile(r"(?<![a-z])(ihs|a(?:rc)?sinh|log1p|ln1p)(?![a-z])", re.IGNORECASE)


@dataclass(frozen=True)
class OutcomeFacts:
    outcome: Outcome
    spread: Spread | None = None
    log_link: bool = False


def check_outcome(facts: OutcomeFacts, notes: Notes) -> None:
    outcome, spread = facts.outcome, facts.spread
    if base := _OTHER_BASE.search(outcome.text):
        notes.warn(
            f"The name {outcome.text} suggests {base[1]}, but the result holds only for natural "
            "logs. If so, fit the model on the natural log."
        )
    if facts.log_link:
        _check_log_link(outcome, notes)
    elif outcome.caveat is not None:
        notes.warn(outcome.caveat)
    elif outcome.logged:
        return
    elif other := _NO_LOG.search(outcome.text):
        notes.warn(
            f"The name {outcome.text} suggests {other[1]}. {NOT_A_PERCENTAGE.format('That')}"
        )
    elif spread is not None and _looks_like_levels(spread):
        notes.warn(
            f"The outcome {outcome.text} runs from {spread.low:.4g} to {spread.high:.4g} and looks "
            f"like levels, not natural logs. {_remedy(outcome.text, spread)}"
        )


def _remedy(name: str, spread: Spread) -> str:
    if spread.low < 0:
        return "Percentages need a positive outcome, in logs. Set any code such as -99 to missing."
    if spread.low == 0:
        return 'If so, its zeros have no log: use a Poisson regression, as family="poisson" does.'
    return f"If so, write log({name})."


def _check_log_link(outcome: Outcome, notes: Notes) -> None:
    notes.add(
        "Under a log link, exp(tau) - 1 is the percentage change in a group's expected outcome, "
        "not the mean of its members' percentage changes. rho_b averages these by group size, and "
        "need not be a lower bound."
    )
    if outcome.logged or outcome.caveat is not None:
        notes.warn(
            f"The model has a log link and the outcome {outcome.text}, so the percentages refer "
            "to that transformed outcome. Fit the outcome in levels."
        )


def _looks_like_levels(spread: Spread) -> bool:
    """Logs of real quantities are modest, vary by a few units, and are not very skewed."""
    mean, square, cube = spread.powers[1:] / spread.powers[0]
    variance = square - mean**2
    third_moment = cube - 3 * mean * square + 2 * mean**3
    skewed = spread.low >= 0 and variance > 1 and third_moment > 1.2 * variance**1.5
    binary = (spread.low, spread.high, mean) == (0, 1, square)
    return bool(max(spread.high, -spread.low) > 40 or variance > 36 or skewed or binary)
