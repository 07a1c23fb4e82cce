"""The footnote: a sentence on the estimands, one on inference, and one on the model."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Iterator, Sequence

from ate_pct.description import NATURAL_LOGS
from ate_pct.errors import listing
from ate_pct.tables.content import DAGGER, STARS, Number, Phrase, Symbol, one_line
from ate_pct.tables.gather import Gatherer
from ate_pct.tables.notes import Remark, in_a_sentence
from ate_pct.tables.reported import has_intervals

_MEANINGS = {
    "taubar": "{taubar} is the average effect in log points",
    "rho_a": "{rho_a} = exp({taubar})-1",
    "rho_b": "{rho_b} averages the cells' percentage effects",
    "rho_c": "{rho_c} is the average of the cells' percentage effects, less its small-sample bias",
    "rho_b_plus": "{rho_b_plus} is the average percentage effect if log potential outcomes are "
    "jointly normal within cells, with correlation r",
    "rho_L": "{rho_L} is the sharp lower bound on the average percentage effect",
    "rho_U": "{rho_U} is the sharp upper bound on the average percentage effect",
    "ratio_of_totals": "{ratio_of_totals} is the treated's total outcome over its counterfactual "
    "total, less 1",
}
_RHO_C_BESIDE_RHO_B = "{rho_c} is {rho_b} less its small-sample bias"


def _phrase(template: str) -> Phrase:
    """Only for our own prose: a user's braces must stay text."""
    parts = re.split(r"\{(\w+)\}|(-)(?=1)", template)
    kinds = (str, Symbol, Number)
    return tuple(kinds[i % 3](part) for i, part in enumerate(parts) if part)


def _sentence(clauses: Iterable[Phrase], separator: str = "; ") -> Phrase:
    parts = [part for clause in clauses if clause for part in (separator, *clause)][1:]
    if not parts:
        return ()
    if re.match("[a-z]+[ :-][^=]", parts[0]):  # a word, and not the r of "r = 0.5"
        parts[0] = parts[0][0].upper() + parts[0][1:]
    return (*parts, ".")


def explanations(
    gathered: Gatherer, estimands: Sequence[str], remarks: Sequence[Remark]
) -> list[Phrase]:
    meanings = _MEANINGS | {"rho_c": _RHO_C_BESIDE_RHO_B} if "rho_b" in estimands else _MEANINGS
    units = ("Estimates are multiplied by 100: ",)
    defined = _sentence((_phrase(meanings[name]) for name in estimands), ", ")
    on_errors = [remark.clause for remark in remarks if remark.of_errors]
    on_model = [remark.clause for remark in remarks if not remark.of_errors]
    sentences = [
        units + defined,
        _sentence([*_spreads(gathered), *on_errors, *_stars(gathered)]),
        _sentence([*on_model, *_caveats(gathered, estimands)]),
    ]
    return [sentence for sentence in sentences if sentence]


def _spreads(gathered: Gatherer) -> Iterator[Phrase]:
    if not any(has_intervals(result) for _, result in gathered.sources):
        return
    if gathered.alpha is None:
        yield ("standard errors are in parentheses",)
        return
    yield (f"{100 - 100 * gathered.alpha:.10g}% intervals are in brackets",)
    if gathered.joint:
        alone = ", but stars test each alone" if gathered.stars else ""
        yield (f"those of a grouping cover all its levels at once{alone}",)
    rows = (row for _, result in gathered.sources for row in gathered.shown(result))
    if any(math.isinf(row.low) or math.isinf(row.high) for row in rows):
        yield ("inf marks a side on which the data set no limit",)


def _stars(gathered: Gatherer) -> Iterator[Phrase]:
    if gathered.stars:
        yield (", ".join(f"{stars} p < {size}" for stars, size in reversed(STARS.items())),)


def _caveats(gathered: Gatherer, estimands: Sequence[str]) -> Iterator[Phrase]:
    """These name what they are about, so they need no row."""
    results = [result for _, result in gathered.sources]
    if any(result.method == "imputation" for result in results):
        bias = ", and noise biases their {rho_b} upward" if "rho_b" in estimands else ""
        yield _phrase(f"imputed estimates have no standard errors{bias}")
    if any(result.breakdown and result.breakdown.versus is not None for result in results):
        yield ("a row 'a vs b' is the effect at a less that at b, in percentage points",)
    for meaning in dict.fromkeys(each.assumption for each in results if each.only_intervals):
        yield (one_line(in_a_sentence(meaning)),)
    trusted = [result.facts for result in results if NATURAL_LOGS in result.facts.on_trust]
    if len(trusted) == len(results):
        yield (in_a_sentence(NATURAL_LOGS),)
    elif trusted:
        outcomes = {gathered.names.outcome(facts) or "an unnamed outcome": 0 for facts in trusted}
        yield (one_line(f"natural logs are assumed for {listing(outcomes, len(outcomes))}"),)


def doubts(gathered: Gatherer, estimands: Sequence[str], labelled: bool) -> Iterator[Phrase]:
    """Why some estimates have no error, and why the marked intervals are too short.

    If the results are `labelled` rows or panels, a doubt about some of them names these.
    """
    lacking: dict[str, dict[str, None]] = {}
    marked: dict[str, dict[str, None]] = {}
    for label, result in gathered.sources:
        if result.no_interval:
            lacking.setdefault(result.no_interval, {})[label] = None
        if any(row.too_short and row.estimand in estimands for row in gathered.shown(result)):
            marked.setdefault(result.doubt, {})[label] = None
    everywhere = {label for label, _ in gathered.sources}
    for reason, labels in lacking.items():
        if labels.keys() == everywhere:
            opening = "No errors or intervals are given"
        elif labelled:
            opening = f"No errors or intervals are given [{'; '.join(labels)}]"
        else:
            opening = "Some estimates have no error or interval"
        yield (one_line(f"{opening}. {reason}"),)
    for doubt, labels in marked.items():
        where = f" [{'; '.join(labels)}]" if labelled and len(marked) > 1 else ""
        yield (DAGGER, f"{where} {one_line(doubt)}")
