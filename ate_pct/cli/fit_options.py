"""The keyword arguments of fit(), as flags. One that is not given is not passed on."""

from __future__ import annotations

from typing import Any

from ate_pct.design.options import CHOICES, target_name


def valued(metavar: str, text: str, **settings: Any) -> dict[str, Any]:
    return {"metavar": metavar, "help": text, **settings}


def _choice(option: str, text: str) -> dict[str, Any]:
    return {"choices": CHOICES[option], "help": f"{text} (default: {CHOICES[option][0]})"}


FIT_OPTIONS = {
    "cluster": valued("COLUMN", "cluster on this column; repeat for multiway", action="append"),
    "vcov": valued(
        "NAME", "iid, HC1 (default), HC2 or HC3; with --cluster, CRV1 (default) to CRV3"
    ),
    "inference": _choice("inference", "small-sample holds with few or uneven clusters"),
    "family": _choice("family", "poisson takes an outcome in levels, which may be 0"),
    "offset": valued("COLUMN", "in logs, for --family poisson"),
    "shares": _choice("shares", "sampling variance of the cells' shares"),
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
