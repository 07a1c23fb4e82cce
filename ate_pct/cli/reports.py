"""A fit and its aggregates as the printed summary, as JSON and as tidy CSV."""

from __future__ import annotations

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import groupby
from typing import Any

import numpy as np

from ate_pct import __version__
from ate_pct.cli.analysis import Findings
from ate_pct.description import Description, Estimate
from ate_pct.results.joint_tests import METHODS
from ate_pct.tables.reported import with_rho_c
from ate_pct.tables.spreadsheets import csv_text
from ate_pct.tables.summary import summarise

_Several = Sequence[Description]
_FIELDS = {
    "estimate": "value",
    "se": "se",
    "statistic": "statistic",
    "pvalue": "pvalue",
    "ci_lower": "low",
    "ci_upper": "high",
    "df": "df",
    "too_short": "too_short",
}


def _numbers(row: Estimate) -> dict[str, Any]:
    numbers = {name: getattr(row, field) for name, field in _FIELDS.items()}
    return numbers | {"df": row.df if math.isfinite(row.df) else None}


def _json_numbers(row: Estimate) -> dict[str, Any]:
    """JSON has only null for an infinite end and for a missing one, so flags tell them apart."""
    return _numbers(row) | {
        "ci_lower_infinite": math.isinf(row.low),
        "ci_upper_infinite": math.isinf(row.high),
    }


def as_text(found: Findings, overall: Description, totals: _Several, aggregates: _Several) -> str:
    blocks = [
        summarise(replace(overall, notes=())),
        *(summarise(a, brief=True) for a in (*totals, *aggregates)),
    ]
    tests = "\n".join(
        f"Test of {test.name} ({METHODS[test.attrs['method']]}): "
        f"statistic {test['statistic']:.4f}, df {test['df']:.0f}, p-value {test['pvalue']:.4g}"
        for test in found.tests.values()
    )
    return "\n\n".join(filter(None, [*blocks, tests])) + "\n"


def as_csv(found: Findings, overall: Description, totals: _Several, aggregates: _Several) -> str:
    rows = [
        [
            each.breakdown.by if each.breakdown else "",
            e.label,
            e.estimand,
            *_numbers(e).values(),
            each.no_interval,
        ]
        for each in (overall, *totals, *aggregates)
        for e in with_rho_c(each).estimates
    ]
    return csv_text([["by", "level", "estimand", *_FIELDS, "no_interval"], *rows])


def as_json(found: Findings, overall: Description, totals: _Several, aggregates: _Several) -> str:
    facts = overall.facts
    assert overall.alpha is not None
    document = {
        "version": __version__,
        "formula": facts.formula,
        "nobs": facts.nobs,
        "treated": facts.treated,
        "dropped": facts.dropped,
        "clusters": facts.clusters,
        "shares": facts.shares,
        "target": facts.target,
        "level": round(100 - 100 * overall.alpha, 10),
        "joint": any(each.joint for each in aggregates),
        "estimates": {row.estimand: _json_numbers(row) for row in with_rho_c(overall).estimates},
        "aggregates": {each.breakdown.by: _levels(each) for each in aggregates if each.breakdown},
        "cells": found.result.cells.to_dict("records"),
        "notes": overall.notes,
        "vcov": facts.vcov,
        "inference": facts.inference,
        "borrowed": facts.borrowed,
        "selection": facts.selection,
        "assumptions": facts.on_trust,
        "tests": {name: {**test.to_dict(), **test.attrs} for name, test in found.tests.items()},
        "engine": facts.engine,
        "no_interval": overall.no_interval or None,
        "second_opinion": overall.second_opinion or None,
    }
    document |= {e.estimand: _json_numbers(e) for each in totals for e in each.estimates}
    return json.dumps(_plain(document), indent=2, allow_nan=False) + "\n"


def _levels(aggregate: Description) -> list[dict[str, Any]]:
    estimates = with_rho_c(aggregate).estimates
    return [
        {"level": level, "label": label, "estimates": {e.estimand: _json_numbers(e) for e in rows}}
        for (level, label), rows in groupby(estimates, lambda e: (e.level, e.label))
    ]


def _plain(value: Any) -> Any:
    """Strict JSON has no NaN or infinity, and no dates."""
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, np.number | np.bool_):
        value = value.item()
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, str | int) else str(value)
