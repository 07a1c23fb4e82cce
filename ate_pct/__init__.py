"""Average treatment effects in percent from log outcomes, under heterogeneous effects."""

from importlib import import_module
from typing import TYPE_CHECKING

from ate_pct.errors import AtePctError, AtePctWarning

__version__ = "0.2.0"

__all__ = [
    "Aggregate",
    "AtePctError",
    "AtePctWarning",
    "Result",
    "Results",
    "ate_pct",
    "datasets",
    "fit",
    "from_did",
    "from_estimates",
    "impute",
    "plot",
    "read",
    "simulate",
    "table",
]

# Each name is imported on first use, so that the command line starts without NumPy and pandas.
_SUBMODULES = ("datasets", "simulate")
_DEFINED_IN = {
    "Aggregate": "results.aggregate",
    "Result": "results.result",
    "Results": "results.outcomes",
    "ate_pct": "postestimation.command",
    "fit": "fitting",
    "from_did": "postestimation.did",
    "from_estimates": "postestimation.supplied",
    "impute": "imputing",
    "plot": "plots",
    "read": "reading",
    "table": "tables",
}

if TYPE_CHECKING:
    from ate_pct import datasets, simulate
    from ate_pct.fitting import fit
    from ate_pct.imputing import impute
    from ate_pct.plots import plot
    from ate_pct.postestimation.command import ate_pct
    from ate_pct.postestimation.did import from_did
    from ate_pct.postestimation.supplied import from_estimates
    from ate_pct.reading import read
    from ate_pct.results.aggregate import Aggregate
    from ate_pct.results.outcomes import Results
    from ate_pct.results.result import Result
    from ate_pct.tables import table
else:  # A type checker that saw this function would accept any misspelled name.

    def __getattr__(name: str) -> object:
        if name in _SUBMODULES:
            return import_module(f"{__name__}.{name}")
        if name not in _DEFINED_IN:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        globals()[name] = getattr(import_module(f"{__name__}.{_DEFINED_IN[name]}"), name)
        return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
