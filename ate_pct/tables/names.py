"""What tables and figures call outcomes, groups, levels and clusters."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from typing import Any

from ate_pct.description import Description, FitFacts
from ate_pct.errors import AtePctError, did_you_mean
from ate_pct.tables.content import Number, one_line

Relabelling = Mapping[str, str | Mapping[Any, str]]

_LOGGED = re.compile(r"(?:np\.)?(?:log|ln)\(([^()]*)\)")
_INDICATOR = re.compile(r"=?\s*1 if ((?:(?! if )[^,;=\d])+)", re.IGNORECASE)
# "ln(wage)", "Log of wage", "ln_wage" and "Wage (log)"
_SAYS_LOG = re.compile(
    r"(?:natural )?(?:logarithm|log|ln)(?: of)? ?\((.+)\)"
    r"|(?:natural )?(?:logarithm|logged|log|ln)(?: of |[ _-])(.+)"
    r"|l_(.+)|(.+?)(?:,? \((?:in )?(?:logs?|ln)\)|,? in logs|_log|_ln)",
    re.IGNORECASE,
)


class Naming:
    """The user's labels, before those of the data file, before the names."""

    def __init__(self, labels: Relabelling | None) -> None:
        if not isinstance(labels, Mapping | None):
            raise AtePctError(
                f"labels= takes a dict, such as {{'wage': 'Hourly wage'}}, not {labels!r}."
            )
        self.given: dict[str, str] = {}
        for name, label in (labels or {}).items():
            if isinstance(label, Mapping):
                self.given |= {f"{name}:{_code(k)}": one_line(text) for k, text in label.items()}
            elif isinstance(label, str):
                self.given[str(name)] = one_line(label)
            else:
                raise AtePctError(
                    f"The label of {name!r} is {label!r}. Give text, or a dict from its levels to "
                    "text."
                )

    def check(self, results: Iterable[Description]) -> None:
        """One dict may serve a whole paper, so only one that fits nothing here is a mistake."""
        known = sorted({name for result in results for name in names_in(result)})
        names = [key if key in known else key.partition(":")[0] for key in self.given]
        if names and not set(names) & set(known):
            raise AtePctError(
                f"labels= names {names[0]!r}, which is no outcome, grouping, cluster or fixed "
                f"effect here.{did_you_mean(names[0], known)}"
            )

    def outcome(self, facts: FitFacts) -> str | None:
        own = [self.given[name] for name in _outcome_keys(facts) if name in self.given]
        return own[0] if own else facts.outcome_name

    def effect(self, facts: FitFacts) -> str:
        """The title of a percent axis: the percentage is of the wage, not of its log."""
        if not (name := self.outcome(facts)):
            return "Effect"
        logged = _LOGGED.fullmatch(facts.outcome or "")
        if logged and name == facts.outcome:
            return f"Effect on {logged[1].strip('`')}"
        if (said := _SAYS_LOG.fullmatch(name)) and _balanced(bare := said[said.lastindex or 0]):
            return f"Effect on {bare}"
        if logged or facts.log_link or name != facts.outcome_name:
            return f"Effect on {name}"
        return f"Effect in percent (outcome: {name})"

    def column(self, facts: FitFacts, name: str) -> str:
        if name not in self.given and "^" in name:
            return " by ".join(self.column(facts, part) for part in name.split("^"))
        return self.given.get(name, facts.column_name(name))

    def cluster(self, facts: FitFacts, text: str) -> str:
        """One that is written as "state=4", or "state=4 and year=2001"."""
        if len(facts.clusters) != 1:
            return text
        named = []
        for part in text.split(" and ") if "^" in next(iter(facts.clusters)) else [text]:
            name, _, code = part.partition("=")
            filed = {_code(k): label for k, label in facts.labels.values.get(name, {}).items()}
            label = self.given.get(f"{name}:{code}", filed.get(code))
            named.append(label or f"{self.column(facts, name)} {code}".strip())
        return " and ".join(named)

    def weights(self, facts: FitFacts) -> str:
        name, bracket, kind = (facts.weights or "").rpartition(" (")
        return self.given.get(name, name) + bracket + kind

    def grouping(self, facts: FitFacts, by: str) -> str:
        name = facts.grouping_name(by)
        indicator = _INDICATOR.fullmatch(name)
        return self.given.get(by, indicator[1] if indicator else name)

    def level(self, facts: FitFacts, by: str | None, printed: str) -> str:
        """A level is known by how it is printed, or by its code."""
        if by is None:
            return Number(printed)
        for key in level_keys(facts, by, printed):
            if key in self.given:
                return self.given[key]
        if by == "event" and facts.is_time(by):
            return Number(printed)
        # A label of the user's might turn the question round, so it keeps the codes.
        if by not in self.given and _INDICATOR.fullmatch(facts.grouping_name(by)):
            return {"0": "No", "1": "Yes"}.get(printed, one_line(printed))
        return one_line(printed)

    def heading(self, result: Description) -> str:
        facts, at = result.facts, result.breakdown
        if at is None:
            return one_line(result.heading or self.outcome(facts) or "Overall")
        heading = result.heading or result.title
        if at.by is not None:
            old, new = facts.grouping_name(at.by), self.grouping(facts, at.by)
            heading = heading.replace(f"By {old}", f"By {new}", 1)
            heading = heading.replace(f"Differences by {old}", f"Differences by {new}", 1)
        return one_line(heading)


def selection(facts: FitFacts) -> str:
    return f"Only the cells with {facts.selection} are used"


def names_in(result: Description) -> set[str]:
    facts = result.facts
    names = {*_outcome_keys(facts), *facts.clusters, *facts.fixed_effects, *result.cell_keys}
    names |= {part for name in names for part in name.split("^")}
    names |= {name for name in ("event", "cohort", "calendar") if facts.is_time(name)}
    names.add((facts.weights or "").rpartition(" (")[0])
    names.add((result.breakdown.by or "") if result.breakdown else "")
    names |= {cell.labels[0] for cell in result.cells if not result.cell_keys}
    names |= set(re.findall(r"\w+", facts.formula or ""))
    return names - {""}


def level_keys(facts: FitFacts, by: str, printed: str) -> list[str]:
    codes = [code for code, text in facts.labels.values.get(by, {}).items() if text == printed]
    return [f"{by}:{_code(level)}" for level in (*codes, printed)]


def _outcome_keys(facts: FitFacts) -> list[str]:
    logged = _LOGGED.fullmatch(facts.outcome or "")
    return [name.strip("`") for name in (facts.outcome, logged and logged[1]) if name]


def _code(level: Any) -> str:
    return re.sub(r"^(-?\d+)\.0$", r"\1", str(level))


def _balanced(text: str) -> bool:
    """Not so in what "log(a) - log(b)" leaves."""
    return not re.match(r"[^(]*\)", text) and not re.search(r"\b(log|ln)\b", text, re.IGNORECASE)
