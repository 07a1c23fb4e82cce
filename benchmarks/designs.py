"""The benchmark designs. Each has a column ``cell`` (0 for none) for the tools that need one."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import pandas as pd


@dataclass(frozen=True)
class Design:
    rows: int
    make: Callable[[int], pd.DataFrame]
    formula: str
    by: str | None  # what to aggregate by
    cluster: str | None
    pyfixest: str | None  # the same model by hand; None where it cannot be written
    fereg: str
    sun_abraham: bool = False  # diff-diff's estimator fits this model
    options: dict[str, str] = field(default_factory=dict)  # further arguments of `fit`


def panel(
    rows: int,
    periods: int = 20,
    starts: Sequence[int] = range(5, 15),
    *,
    bins: Sequence[int] | None = None,
    missing: float = 0.1,
    controls: int = 1,
    first_unit: int = 0,
) -> pd.DataFrame:
    """Equally likely cohorts and never-treated units (cohort 0), with rows missing at random."""
    random = np.random.default_rng(first_unit)
    units = round(rows / periods / (1 - missing))
    unit, period = np.divmod(np.flatnonzero(random.random(units * periods) >= missing), periods)
    year = period + 1
    cohort = random.permutation(np.resize([0, *starts], units))[unit]
    event = year - cohort
    treated = (cohort > 0) & (event >= 0)
    x = {f"x{j or ''}": random.normal(size=len(unit)) for j in range(controls)}
    y = random.normal(size=units)[unit] + 0.02 * year + 0.3 * x["x"]
    y += treated * (0.02 * event + 0.3 * np.sin(cohort)) + random.normal(0, 0.5, len(unit))
    level = (
        event if bins is None else np.array([-1000, *bins])[np.searchsorted(bins, event, "right")]
    )
    reference = -1 if bins is None or -1 in bins else -1000
    cell = np.where((cohort > 0) & (level != reference), cohort * 10_000 + level + 1000, 0)
    columns = {"id": unit + first_unit, "year": year, "cohort": cohort, "y": y, **x}
    return pd.DataFrame({**columns, "cell": cell, "treated": treated}, copy=False)


def experiment(rows: int, strata: int, crossed: bool = False) -> pd.DataFrame:
    random = np.random.default_rng(0)
    stratum, treated = random.integers(strata, size=rows), random.random(rows) < 0.5
    x = random.normal(size=rows)
    y = 0.3 * x + treated * 0.3 * np.sin(stratum) + random.normal(size=rows)
    columns = {"stratum": stratum, "treated": treated, "x": x, "cell": treated * (stratum + 1)}
    if crossed:
        for name, levels in (("worker", rows // 20), ("firm", rows // 50)):
            columns[name] = random.integers(levels, size=rows)
            y += random.normal(size=levels)[columns[name]]
    return pd.DataFrame({**columns, "y": y}, copy=False)


def _one_date(rows: int) -> pd.DataFrame:
    data = panel(rows, starts=[11])
    return data.assign(cell=1 * data["treated"])


def _short_panel(rows: int) -> pd.DataFrame:
    return panel(rows, periods=11, starts=range(4, 9))


def counties(rows: int) -> pd.DataFrame:
    """The panel, with each unit in one of 1,000 counties that have shocks of their own."""
    data, random = panel(rows), np.random.default_rng(1)
    county = random.integers(1_000, size=data["id"].max() + 1)[data["id"]]
    shocks = random.normal(0, 0.2, (1_000, data["year"].max() + 1))
    return data.assign(county=county, y=data["y"] + shocks[county, data["year"]])


def counts(rows: int) -> pd.DataFrame:
    """The panel of `cells-50` with a Poisson outcome, less the units that are always zero."""
    data = _short_panel(rows)
    data["y"] = np.random.default_rng(1).poisson(np.exp(1 + data["y"] / 2))
    return data[data.groupby("id")["y"].transform("max") > 0]


def workers(rows: int) -> pd.DataFrame:
    """Five years per worker, in markets of 100 firms on a ring, and an experiment in 100 strata.

    A worker changes firm in a year with probability 0.1. One move in 50 is to the next market.
    """
    random, shape = np.random.default_rng(0), (rows // 5, 5)
    markets = max(rows // 5_000, 1)
    moves = random.random(shape) < 0.1
    leaves = moves & (random.random(shape) < 0.02)
    market = (random.integers(markets, size=(shape[0], 1)) + leaves.cumsum(axis=1)) % markets
    within = np.take_along_axis(random.integers(100, size=(shape[0], 6)), moves.cumsum(axis=1), 1)
    worker, firm = np.repeat(np.arange(shape[0]), 5), (100 * market + within).ravel()
    data = experiment(len(worker), strata=100)
    effects = random.normal(size=shape[0])[worker] + random.normal(size=100 * markets)[firm]
    return data.assign(worker=worker, firm=firm, y=data["y"] + effects)


_TEN = [f"x{k}" for k in range(10)]
_TRAITS = {"state": 50, "year": 15, "occupation": 300, "industry": 200, "age": 45}


def people(rows: int) -> pd.DataFrame:
    """A new sample each year in 50 states, of which 30 adopt a policy at three dates."""
    random = np.random.default_rng(0)
    data = pd.DataFrame({name: random.integers(n, size=rows) for name, n in _TRAITS.items()})
    data["year"] += 1
    data["cohort"] = np.array([0, 0, 5, 8, 11])[data["state"] % 5]
    event = data["year"] - data["cohort"]
    data["treated"] = (data["cohort"] > 0) & (event >= 0)
    data["cell"] = np.where((data["cohort"] > 0) & (event != -1), data["cohort"] * 100 + event, 0)
    data["y"] = 0.1 * data["treated"] + random.normal(size=rows)
    return data.assign(**{name: random.normal(size=rows) for name in _TEN})


def _survey(rows: int) -> Design:
    rest = f"{' + '.join(_TEN)} | {' + '.join(_TRAITS)}"
    by_hand = f"y ~ i(cell, ref=0) + {rest}"
    formula = f"y ~ staggered(cohort, year) + {rest}"
    return Design(rows, people, formula, "event", "state", by_hand, by_hand)


def _staggered(rows: int, make: Callable[[int], pd.DataFrame] = panel) -> Design:
    by_hand = "y ~ i(cell, ref=0) + x | id + year"
    formula = "y ~ staggered(cohort, year) + x | id + year"
    return Design(rows, make, formula, "event", "id", by_hand, by_hand, sun_abraham=True)


def _county_years(rows: int) -> Design:
    by_hand = "y ~ i(cell, ref=0) + x | id + county^year"
    formula = "y ~ staggered(cohort, year) + x | id + county^year"
    return Design(rows, counties, formula, "event", "county", by_hand, by_hand)


def _two_sided(rows: int, make: Callable[[int], pd.DataFrame]) -> Design:
    by_hand = "y ~ i(cell, ref=0) + x + C(stratum) | worker + firm"
    formula = "y ~ effect(treated, by=stratum) + x | worker + firm"
    return Design(rows, make, formula, "stratum", "firm", by_hand, by_hand)


_WATERSHED_BINS = [-9, -7, -5, -3, -1, 0, 2, 4, 6, 8, 10]
_SIX = "x + x1 + x2 + x3 + x4 + x5"
_ONE_CELL = "y ~ i(cell, ref=0) + x | id + year"
_STRATIFIED = "y ~ i(cell, ref=0) + x | stratum"

DESIGNS = {
    "panel-100k": _staggered(100_000),
    "panel-1m": _staggered(1_000_000),
    "panel-10m": _staggered(10_000_000),
    "one-cell": Design(
        1_000_000,
        _one_date,
        "y ~ effect(treated) + x | id + year",
        None,
        "id",
        _ONE_CELL,
        _ONE_CELL,
    ),
    "cells-50": _staggered(1_000_000, _short_panel),
    "cells-1000": _staggered(1_000_000, partial(panel, periods=41, starts=range(10, 35))),
    "experiment-5m": Design(
        5_000_000,
        partial(experiment, strata=50),
        "y ~ effect(treated, by=stratum) + x | stratum",
        "stratum",
        None,
        _STRATIFIED,
        _STRATIFIED,
    ),
    "unit-trends": Design(
        1_800_000,
        partial(panel, bins=range(16)),
        "y ~ staggered(cohort, year, control='notyet') + x | id[year] + year",
        "event",
        "id",
        None,
        "y ~ i(cell, ref=0) + x | id[year] + year",
    ),
    "county-year": _county_years(1_000_000),
    "county-year-10m": _county_years(10_000_000),
    "crossed": _two_sided(1_000_000, partial(experiment, strata=8, crossed=True)),
    "worker-firm-100k": _two_sided(100_000, workers),
    "worker-firm": _two_sided(1_000_000, workers),
    "poisson": replace(
        _staggered(1_000_000, counts), sun_abraham=False, options={"family": "poisson"}
    ),
    "survey": _survey(1_000_000),
    "survey-25k": _survey(25_000),
    "watersheds-size": Design(
        2_460,
        partial(
            panel, periods=41, starts=range(19, 24), bins=_WATERSHED_BINS, missing=0, controls=6
        ),
        f"y ~ staggered(cohort, year, bins={_WATERSHED_BINS}) + {_SIX} | id[year] + year",
        "event",
        "id",
        f"y ~ i(cell, ref=0) + {_SIX} + i(id, year, ref=0) | id + year",
        f"y ~ i(cell, ref=0) + {_SIX} | id[year] + year",
    ),
    "small": _staggered(1_000, partial(panel, periods=8, starts=range(4, 7))),
}

# Each design, and the same with a tenth of the rows.
TENTHS = {
    "panel-1m": "panel-100k",
    "panel-10m": "panel-1m",
    "county-year-10m": "county-year",
    "worker-firm": "worker-firm-100k",
}
