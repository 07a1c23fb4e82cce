"""What a variable's name suggests, where the rows cannot tell two designs apart."""

from __future__ import annotations

import re
from collections.abc import Sequence

_PERIOD = re.compile(
    r"t|time|year|yr|period|wave|round|month|quarter|qtr|week|date|day|y[mq]|[mq]date"
    r"|(time_?)?trend",
    re.I,
)
_TIME = re.compile(
    r"[dy]\d+|.*(post|aft|before|time|year|yr|period|wave|round|month|quarter|week|date|later"
    r"|follow|endline|cha?nge).*|jan|feb|apr|jun|jul|aug|sep|oct|nov",
    re.I,
)
_LOOKALIKES = re.compile(
    r"(man|candi|up|vali|consoli)date|(full|part|over|life)_?time|[crh]aft|[ag]round|lateral"
    r"|post(al|code|er|grad)|compost|exchange",
    re.I,
)
_TREATMENT = re.compile(r"d|.*(treat|trt|trained|program|policy).*", re.I)
_DIFFERENCE = re.compile(r"(?<![a-z])(did|dd+|diff?(_?in_?diff?)?|triple)(?![a-z])", re.I)
_DID = re.compile(r"(?<![a-z])did(?![a-z])", re.I)
_SPILLOVER = re.compile(r"spill|neighb|expos|near|adjac|border|(?<![a-z])ring|peer", re.I)
_LATER = re.compile(r"post|after|endline|follow|(?<![a-z])af(t(?![a-z])|ch)", re.I)
_TRAIT = re.compile(
    r"female|wom[ae]n|gender|black|white|hisp|ethnic|minorit|urban|rural|poor|married|young|educ"
    r"|school|college|secondary|(?<![a-z])grad|birth|born|exper(?!im)|tenure|immigr|native|income"
    r"|region|eligib|years|first_?time|day_?time|noon"
    r"|(?<![a-z])(male|m[ae]n|sex|race|old|age|site|size|north|south|east|west)(?![a-z])",
    re.I,
)
_UNTREATED = r"(un|non?_?|not_?)(treat[a-z]*|trt|trained|d)|(1|one)_?m(inus)?_?(d|treat[a-z]*)"
_UNTREATED_TIMES = re.compile(rf"({_UNTREATED})_[a-z].*|.*[a-z]_({_UNTREATED})", re.I)
_EVENT = re.compile(r"lead|lag|placebo|event|(?<![a-z])pre(?![a-z])", re.I)
_LOG = re.compile(r"((ln|log)(_|[A-Z]|wage|y$)|l_|lwage$)\w*")
_STEM = re.compile(r"(.+?)_*\d+|(.+)_[^_]+")


def names_periods(name: str) -> bool:
    return all(map(_PERIOD.fullmatch, name.split("^")))


def period_parts(name: str) -> list[str]:
    """The columns that year^month stands for; none for a column of the data."""
    return name.split("^") if "^" in name and names_periods(name) else []


def suggests_time(name: str) -> bool:
    """Of the periods themselves, or of a dummy for the later ones."""
    return names_periods(name) or bool(_TIME.fullmatch(_LOOKALIKES.sub("_", name)))


def names_later_periods(name: str) -> bool:
    return bool(_LATER.search(_LOOKALIKES.sub("_", name))) and not suggests_trait(name)


def suggests_trait(name: str) -> bool:
    """Of what effects may differ by, such as sex or years of schooling."""
    return bool(_TRAIT.search(name)) and not suggests_treatment(name)


def suggests_event_time(name: str) -> bool:
    return bool(_EVENT.search(name))


def suggests_untreated_product(name: str) -> bool:
    """As in untreated_age."""
    return bool(_UNTREATED_TIMES.fullmatch(name)) and not suggests_time(name)


def suggests_log(name: str) -> bool:
    return bool(_LOG.fullmatch(name))


def stem(name: str) -> str | None:
    """What the dummies of one family share, as yr2 and yr3 do, or site_a and site_b."""
    match = _STEM.fullmatch(name)
    return match[1] or match[2] if match else None


def suggests_treatment(name: str) -> bool:
    return bool(_TREATMENT.fullmatch(name))


def suggests_effect(name: str, factors: Sequence[str]) -> bool:
    """Whether a product is named as the treatment itself, and not after its `factors`."""
    own = suggests_treatment(name) and not any(factor in name for factor in factors)
    return own or bool(_DIFFERENCE.search(name))


def names_did(name: str) -> bool:
    return bool(_DID.search(name))


def suggests_spillover(name: str) -> bool:
    """An exposure among the untreated is (1 - d) * x by design."""
    return bool(_SPILLOVER.search(name))
