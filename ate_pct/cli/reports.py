"""The findings as the printed summary, as JSON and as tidy CSV."""

from __future__ import annotations

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Any

import numpy as np

from ate_pct import __version__
from ate_pct.choices import STATS
from ate_pct.cli.analysis import Findings
from ate_pct.description import Description, Estimate
from ate_pct.results.joint_tests import METHODS
from ate_pct.tables.reported import with_rho_c
from ate_pct.tables.spreadsheets import csv_text
from ate_pct.tables.summary import summarise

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
_OF_INTERVALS = ("ci_lower", "ci_upper", "too_short", "ci_lower_infinite", "ci_upper_infinite")


@dataclass(frozen=True)
class Report:
    """One outcome's findings, described at the level that was asked for."""

    found: Findings
    overall: Description
    totals: Sequence[Description] = ()
    aggregates: Sequence[Description] = ()
    contrasts: Sequence[Description] = ()
    pretrends: Sequence[Description] = ()


def _numbers(row: Estimate) -> dict[str, Any]:
    numbers = {name: getattr(row, field) for name, field in _FIELDS.items()}
    return numbers | {"df": row.df if math.isfinite(row.df) else None}


def _json_numbers(row: Estimate) -> dict[str, Any]:
    """JSON has only null for an infinite end and for a missing one, so flags tell them apart."""
    return _numbers(row) | {
        "ci_lower_infinite": math.isinf(row.low),
        "ci_upper_infinite": math.isinf(row.high),
    }


def as_text(reports: Sequence[Report]) -> str:
    return "\n\n".join(block for report in reports for block in _blocks(report)) + "\n"


def _blocks(report: Report) -> list[str]:
    further = (*report.totals, *report.aggregates, *report.contrasts, *report.pretrends)
    blocks: list[str] = [summarise(replace(report.overall, notes=()))]
    blocks += [summarise(each, brief=True) for each in further]
    tests = [
        f"Test of {test.name} ({METHODS[test.attrs['method']]}): "
        f"statistic {test['statistic']:.4f}, df {test['df']:.0f}, p-value {test['pvalue']:.4g}"
        for test in report.found.tests.values()
    ]
    tests += [
        f"{STATS[method].label} of rho_b, over all outcomes: {pvalue:.4g}"
        for method, pvalue in report.found.adjusted.items()
    ]
    return [*blocks, "\n".join(tests)] if tests else blocks


def as_csv(reports: Sequence[Report]) -> str:
    adjusted = [f"pvalue_{method.replace('-', '_')}" for method in reports[0].found.adjusted]
    rows: list[list[Any]] = [
        ["by", "level", "estimand", *_FIELDS, "no_interval", "outcome", "kind", *adjusted]
    ]
    for report in reports:
        effects = (report.overall, *report.totals, *report.aggregates)
        parts = [("effect", each) for each in effects]
        parts += [("contrast", each) for each in report.contrasts]
        restrictions = (each.restriction for each in report.found.pretrends)
        parts += zip(restrictions, report.pretrends, strict=True)
        for kind, each in parts:
            for row in with_rho_c(each).estimates:
                is_adjusted = each is report.overall and row.estimand in ("rho_b", "rho_c")
                rows.append(
                    [
                        each.breakdown.by if each.breakdown else "",
                        row.label,
                        row.estimand,
                        *_numbers(row).values(),
                        each.no_interval,
                        report.overall.facts.outcome,
                        kind,
                        *(p if is_adjusted else None for p in report.found.adjusted.values()),
                    ]
                )
    return csv_text(rows)


def as_json(reports: Sequence[Report]) -> str:
    """Several outcomes each have the document of a single one, under "outcomes"."""
    if len(reports) == 1:
        document = _document(reports[0])
    else:
        outcomes = {report.overall.facts.outcome: _document(report) for report in reports}
        document = {"version": __version__, "outcomes": outcomes}
    return json.dumps(_plain(document), indent=2, allow_nan=False) + "\n"


def _document(report: Report) -> dict[str, Any]:
    found, overall, facts = report.found, report.overall, report.overall.facts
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
        "joint": any(each.joint for each in (*report.aggregates, *report.contrasts)),
        "estimates": {row.estimand: _json_numbers(row) for row in with_rho_c(overall).estimates},
        "aggregates": {
            each.breakdown.by: _levels(each) for each in report.aggregates if each.breakdown
        },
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
        "outcome": facts.outcome,
        "estimator": facts.estimator or None,
        "contrasts": [
            {"by": contrast.by, "ref": contrast.ref, "levels": _levels(described)}
            for contrast, described in zip(found.contrasts, report.contrasts, strict=True)
        ],
        "pretrend_sensitivity": _pretrends(report),
        "adjusted_pvalues": found.adjusted,
    }
    return document | {e.estimand: _json_numbers(e) for t in report.totals for e in t.estimates}


def _pretrends(report: Report) -> dict[str, Any] | None:
    if not report.pretrends:
        return None
    (analysis,), (described,) = report.found.pretrends, report.pretrends
    breakdown = analysis.breakdown(alpha=described.alpha)
    return {
        "restriction": analysis.restriction,
        "event": analysis.event,
        "breakdown": breakdown,
        "breakdown_infinite": math.isinf(breakdown),
        "intervals": [
            {"M": row.level} | {k: v for k, v in _json_numbers(row).items() if k in _OF_INTERVALS}
            for row in described.estimates
        ],
    }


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
