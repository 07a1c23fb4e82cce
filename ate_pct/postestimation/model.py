"""What post-estimation needs of a fitted model, whichever library fitted it."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd

from ate_pct.arrays import Factor, FloatArray, IntArray
from ate_pct.errors import AtePctError
from ate_pct.regression import Absorbed, Classical, Model, solve


@dataclass(frozen=True)
class UsedRows:
    """The rows that a model used, in its order. Arrays may be the model's own: never write."""

    regressors: Callable[[Sequence[str]], FloatArray]  # neither demeaned nor weighted
    outcome: FloatArray | None
    frame: Callable[[], pd.DataFrame]  # the columns that `where` may use
    positions: IntArray  # among the `total` rows of the data
    total: int
    labels: pd.Index | None = None
    is_split: bool = False  # `positions` count within a part of the data, such as one split
    of_arrays: bool = False  # the model was given no labels, so positions are all that it knew
    offered: pd.DataFrame | None = None  # the rows that it was given, used or not


@dataclass(frozen=True)
class FittedModel:
    names: list[str]  # every regressor, those omitted included
    estimated: list[str]
    coef: FloatArray  # of `estimated`, and then of any parameter that is no coefficient
    cov: FloatArray | None
    covariance: str
    nobs: int
    outcome: str
    sample: UsedRows | str  # or why there is none, and the remedy
    # Which of these regressors take part in a linear dependence; None if that cannot be told.
    entangled: Callable[[Sequence[str]], list[str] | None]
    weighted: bool = False
    weights: FloatArray | None = None  # of the used rows, where they are known
    frequency: bool = False  # they count rows
    log_link: bool = False
    converged: bool = True
    two_stage: bool = False  # its outcome is a first regression's residual, and needs no constant
    data_order: Sequence[str] = ()
    lost_names: str = ""  # a sentence on why a name may not be found
    nameless: FloatArray | None = None  # columns that were omitted and whose names are lost
    absorbed: tuple[str, ...] = ()
    # Each absorbed effect's value in the used rows, where that is known.
    fixed_effects: Callable[[], Mapping[str, Any]] = dict
    random_effects: Mapping[str, Any] = field(default_factory=dict)
    clusters: Mapping[str, Factor | int] = field(default_factory=dict)  # or only their number
    instrumented: Sequence[str] = ()
    instruments: Callable[[], FloatArray | None] = lambda: None  # the excluded ones, if known
    offset: FloatArray | None = None
    lost: int = 0  # rows that it was given, and may have left out for missing values


def codes(values: Any) -> Factor:
    return Factor.of(pd.factorize(np.ravel(values))[0])


def named_clusters(given: Any, known: Mapping[str, Any]) -> dict[str, Factor | int]:
    """A library's cluster columns, which take the name of a `known` column that groups alike."""
    clusters: dict[str, Factor | int] = {}
    for position, (name, column) in enumerate(pd.DataFrame(given).items()):
        factor = codes(column)
        alike = (k for k, v in known.items() if np.array_equal(codes(v).codes, factor.codes))
        fallback = f"cluster {position + 1}" if position else "cluster"
        clusters[name if isinstance(name, str) else next(alike, fallback)] = factor
    return clusters


def unsupported(what: str) -> AtePctError:
    return AtePctError(
        f"ate_pct does not read {what}. If its coefficients are effects on a natural log, pass "
        "them with their covariance to ap.from_estimates()."
    )


def changed_library(library: str, error: object) -> AtePctError:
    return AtePctError(
        f"This fit of {library} {version(library)} lacks something that ate_pct reads ({error}). "
        "Upgrade ate_pct, use ap.fit(), or pass the effects and their covariance to "
        "ap.from_estimates()."
    )


def not_in_logs(what: str) -> AtePctError:
    return AtePctError(
        f"The coefficients of {what} are not log points, so exp(effect) - 1 would not be a "
        "percentage effect. Fit a linear model of a log outcome, or a model with a log link."
    )


def entangled_among(
    groups: Sequence[str],
    names: Sequence[str],
    columns: FloatArray,
    effects: Sequence[Absorbed] = (),
) -> list[str]:
    """The `groups` whose coefficients a regression on `columns` and `effects` does not identify."""
    constant = bool(((np.ptp(columns, axis=0) == 0) & (columns[0] != 0)).any())
    model = Model(np.zeros(len(columns)), {"all": columns}, tuple(effects), constant)
    entangled = solve(model, Classical(), "auto" if len(effects) > 1 else "sparse").entangled
    return [name for name in groups if entangled[names.index(name)]]
