"""The values that options take. The command line's help reads them, so no library is imported."""

from __future__ import annotations

from typing import NamedTuple

ESTIMANDS = ("taubar", "rho_a", "rho_b")
ENGINES = ("auto", "pyfixest", "sparse")

# Of fit(). The first is the default.
CHOICES = {
    "shares": ("clustered", "iid", "fixed"),
    "target": ("treated", "all", "untreated"),
    "weights_type": ("aweights", "pweights", "fweights"),
    "nonpositive": ("raise", "drop"),
    "singletons": ("drop", "keep"),
    "engine": ENGINES,
    "inference": ("small-sample", "asymptotic"),
    "family": ("gaussian", "poisson"),
}

_TARGETS = {
    "ATT": "treated",
    "ATET": "treated",
    "ATE": "all",
    "ATU": "untreated",
    "ATC": "untreated",
}


def target_name(target: str) -> str:
    """Our word for the field's abbreviation."""
    return _TARGETS.get(target.upper(), target) if isinstance(target, str) else target


# Of tables.
LAYOUTS = ("rows", "columns")
ENVIRONMENTS = ("table", "longtable", "tabular")
TEXT_INCHES = (2, 20)  # the least and the most that width= takes


class Statistic(NamedTuple):
    label: str
    needs: str


_OUTCOMES = "the ap.Results of a formula with several outcomes"
ADJUSTMENTS = ("holm", "romano-wolf")
STATS = {
    "controls": Statistic("Controls", "a result of ap.fit() or ap.impute()"),
    "untreated_mean": Statistic("Untreated mean (levels)", "a fit to data in memory"),
    "pretrend": Statistic("Pre-trend test (p)", "a model with leads"),
    "heterogeneity": Statistic("Equal effects test (p)", "standard errors and two cells or more"),
    "holm": Statistic("Holm p-value", _OUTCOMES),
    "romano-wolf": Statistic("Romano-Wolf p-value", _OUTCOMES),
}
