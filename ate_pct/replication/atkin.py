"""Exporting and the performance of Egyptian rug makers (Atkin, Khandelwal and Osman, 2017)."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping

import pandas as pd

import ate_pct as ap
from ate_pct.replication.comparison import PairedTable, Row, compare, published, with_errors
from ate_pct.replication.sources import ATKIN, LoadedData, Locator

STRATA = [21, 22, 23, 24, 1, 2, 3, 4]  # the first sample's, then the second's
OUTCOMES = {
    ("Profits", "Direct"): "profit_rug_business",
    ("Profits", "Reported"): "rug_profits",
    ("Profits", "Constructed"): "m2_month_profits",
    ("Profits", "Hypothetical"): "hypo_profits",
    ("Profits per owner hour", "Direct"): "profit_rug_business_hr",
    ("Profits per owner hour", "Reported"): "rug_profits_hr",
    ("Profits per owner hour", "Constructed"): "m2_month_profits_hr",
    ("Profits per owner hour", "Hypothetical"): "hypo_profits_hr",
    ("Components of profits", "Output price"): "meter_profits",
    ("Components of profits", "Output"): "lwlm",
    ("Components of profits", "Hours worked"): "hours_last_month",
    ("Components of profits", "No. of looms"): "capital_clean5",
    ("Components of profits", "Warp thread balls"): "weight_sidda",
}


def load(locator: Locator) -> LoadedData:
    logs = [f"log_{outcome}{suffix}" for outcome in OUTCOMES.values() for suffix in ("", "_b")]
    data = locator.load(ATKIN, ["id", "strata", "round", "tp", *logs])
    firms = data.frame
    follow_up = (firms["round"] < 300) & ~firms["round"].isin([100, 200, 105, 110])
    return LoadedData(firms[firms["strata"].isin(STRATA) & follow_up], data.pinned)


def fits(firms: pd.DataFrame) -> dict[Row, ap.Result]:
    """Nothing is absorbed, so Stata's rules for regress apply and singletons stay."""
    results = {}
    for row, y in OUTCOMES.items():
        formula = f"log_{y} ~ effect(tp, by=strata) + log_{y}_b + C(round)"
        try:
            results[row] = ap.fit(formula, firms, cluster="id", inference="asymptotic")
        except ap.AtePctError as error:
            raise ap.AtePctError(f"log_{y}: {error}") from error
    return results


def run(locator: Locator) -> PairedTable:
    data = load(locator)
    results = fits(data.frame)
    sizes = ", ".join(f"{result.nobs:,}" for result in results.values())
    about = f"Standard errors, in brackets, are clustered by firm. N, row by row: {sizes}."
    return compare(
        "atkin",
        "Atkin, Khandelwal and Osman (2017): the offer of export orders",
        published("atkin"),
        {row: with_errors(result.coef(), result.se()) for row, result in results.items()},
        notes=[about, *_gathered_notes(results)],
        pinned=data.pinned,
    )


def _gathered_notes(results: Mapping[Row, ap.Result]) -> list[str]:
    outcomes = defaultdict(list)
    for row, result in results.items():
        for note in result.notes:
            outcomes[note].append(OUTCOMES[row])
    return [
        f"{'All outcomes' if len(names) == len(results) else ', '.join(names)}: {note}"
        for note, names in outcomes.items()
    ]
