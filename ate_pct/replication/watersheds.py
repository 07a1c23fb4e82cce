"""Water, sewerage and child mortality in Massachusetts (Alsan and Goldin, 2019)."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import pandas as pd

import ate_pct as ap
from ate_pct.replication.comparison import PairedTable, Row, compare, published, with_errors
from ate_pct.replication.sources import WATERSHEDS, LoadedData, Locator

BINS = [-9, -7, -5, -3, -1, 0, 2, 4, 6, 8, 10]
CONTROLS = ["percent_foreign", "percent_male", "percent_female_mfg", "log_pop_density"]
FORMULA = (
    f"log_u5_MR ~ staggered(cohort, year, bins={BINS}) + water_only + sewerage_only"
    f" + {' + '.join(CONTROLS)} | nummunicipality[year] + year"
)
EVENT_NOTE = "Event time 0 is years 0 and 1 of treatment, 1 is years 2 and 3, and 5 is 10 or more."


def load(locator: Locator) -> LoadedData:
    joined = ["year_MSDjoin", "year_MWDjoin"]
    columns = ["log_u5_MR", "nummunicipality", "year", "water", "sewerage", "both"]
    data = locator.load(WATERSHEDS, [*columns, *joined, *CONTROLS])
    towns = data.frame
    towns["cohort"] = towns[joined].max(axis=1).where(towns["both"] == 1)
    towns["water_only"] = ((towns["water"] == 1) & (towns["sewerage"] == 0)).astype(int)
    towns["sewerage_only"] = ((towns["water"] == 0) & (towns["sewerage"] == 1)).astype(int)
    return data


def rows(result: Any, numbers: Callable[[Any], pd.Series]) -> dict[Row, pd.Series]:
    """The `numbers` of a result overall, by event time and by cohort, under the paper's labels."""
    table = {("Overall", "all"): numbers(result)}
    for panel, by, years_per_label in (("Event time", "event", 2), ("Cohort", "cohort", 1)):
        for level, values in numbers(result.aggregate(by)).groupby(level=0):
            if level >= 0:
                table[panel, str(int(level) // years_per_label)] = values.droplevel(0)
    return table


def run(locator: Locator) -> PairedTable:
    data = load(locator)
    result = ap.fit(
        FORMULA, data.frame, cluster="nummunicipality", shares="fixed", inference="asymptotic"
    )
    about = (
        f"N = {result.nobs:,}, K = {result.n_parameters}. Standard errors, in brackets, are "
        "clustered by municipality, and the shares count as known."
    )
    return compare(
        "watersheds",
        "Alsan and Goldin (2019): water and sewerage together, on child mortality",
        published("watersheds"),
        rows(result, lambda estimates: with_errors(estimates.coef(), estimates.se())),
        notes=[about, EVENT_NOTE, *result.notes],
        pinned=data.pinned,
    )
