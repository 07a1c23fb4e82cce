"""The keyword arguments of fit(), as flags. One that is not given is not passed on."""

from __future__ import annotations

from typing import Any

from ate_pct.choices import CHOICES, target_name


def valued(metavar: str, text: str, **settings: Any) -> dict[str, Any]:
    return {"metavar": metavar, "help": text, **settings}


def _choice(option: str, text: str) -> dict[str, Any]:
    return {"choices": CHOICES[option], "help": f"{text} (default: {CHOICES[option][0]})"}


FIT_OPTIONS = {
    "cluster": valued(
        "COLUMN",
        "cluster on this column; repeat for multiway (default: a panel's unit)",
        action="append",
    ),
    "vcov": valued(
        "NAME", "one of Stata's errors: iid, HC1, HC2 or HC3; with --cluster, CRV1 to CRV3"
    ),
    "inference": _choice("inference", "asymptotic gives Stata's errors"),
    "family": _choice("family", "poisson takes an outcome in levels, which may be 0"),
    "exposure": valued("COLUMN", "in levels, for --family poisson"),
    "offset": valued("COLUMN", "the log of an exposure"),
    "shares": _choice("shares", "sampling variance of the cells' shares; iid if asymptotic"),
    "target": _choice("target", "whose shares average the effects; also ATT, ATE or ATU")
    | {"type": target_name},
    "subset": valued(
        "CONDITION",
        "use only the rows where this holds, as 'year > 2000'; repeatable",
        action="append",
    ),
    "weights": valued("COLUMN", "weight the regression and the shares"),
    "weights_type": _choice("weights_type", "as in Stata"),
    "nonpositive": _choice("nonpositive", "an outcome <= 0 under log()"),
    "singletons": _choice("singletons", "rows alone in a fixed effect"),
    "engine": _choice("engine", "all give the same numbers"),
}
