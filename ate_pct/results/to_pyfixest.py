"""The same regression as a pyfixest fit, for its tables, wild bootstrap and randomisation tests."""

from __future__ import annotations

import keyword
import re
import unicodedata
import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ate_pct.arrays import FloatArray
from ate_pct.description import FitFacts
from ate_pct.design.fitted import FittedRows
from ate_pct.errors import AtePctError, listing, warn
from ate_pct.formula.text import FUNCTIONS
from ate_pct.memory import fits, gigabytes
from ate_pct.regression import Classical, Clustered, Robust, solve

_WORDS = (("<=", "_to_"), (">=", "_from_"), ("**", "_pow_"), ("[T.", "_"))
_COPIES = 6  # of the regressors, that pyfixest holds while it fits


def to_pyfixest(rows: FittedRows, facts: FitFacts) -> Any:
    """pyfixest sees only floats and integer codes under plain names, and must match our fit."""
    if facts.small_sample:  # pyfixest has only the asymptotic errors
        facts = replace(facts, vcov="CRV1" if rows.clusters else "HC1")
    _refuse_misread(rows, facts)
    import pyfixest

    model, data = rows.model, _Columns()
    outcome = data.add(facts.outcome or "y", model.outcome)
    kept = [pair for pair, out in zip(_regressors(rows), rows.omitted, strict=True) if not out]
    kept.sort(key=lambda pair: pair[0] not in rows.layout.names)
    terms = [data.add(name, column) for name, column in kept]
    absorbed = zip(facts.fixed_effects, model.absorbed, strict=True)
    effects = [data.add(name, effect.factor.codes.astype(np.int64)) for name, effect in absorbed]
    # A copy under another name: pyfixest miscounts K when a fixed effect is the cluster variable.
    clusters = [
        data.add(f"{name}_cluster" if name in facts.fixed_effects else name, factor.codes)
        for name, factor in zip(facts.clusters, rows.clusters, strict=True)
    ]
    weights = None if model.weights is None else data.add("weight", _weights(rows))
    formula = f"{outcome} ~ {' + '.join(terms)}"
    if not model.has_constant:
        formula += " - 1"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # pandas' deprecations; the fit is checked below
        fit = pyfixest.feols(
            formula + (f" | {' + '.join(effects)}" if effects else ""),
            pd.DataFrame(data.columns),
            vcov={facts.vcov: " + ".join(clusters)} if clusters else facts.vcov,
            # The leverages stand in for a small-sample factor, which pyfixest would add.
            ssc=pyfixest.ssc(False, G_adj=False) if facts.vcov in ("HC2", "HC3") else None,
            weights=weights,
            weights_type="fweights" if model.frequency else "aweights",
            fixef_rm="none",
            fixef_tol=1e-10,
            collin_tol=1e-300,  # an absolute bound, and the collinear columns are gone already
        )
    _compare(fit, terms[: len(rows.layout.names)], rows, facts)
    return fit


def _refuse_misread(rows: FittedRows, facts: FitFacts) -> None:
    model, vcov = rows.model, facts.vcov
    slopes = [n for n, e in zip(facts.fixed_effects, model.absorbed, strict=True) if e.slopes]
    for applies, what, remedy in (
        (slopes, f"absorbed slopes ({listing(slopes)})", "Write them as controls, as in C(id):t"),
        (len(rows.clusters) > 2, "three-way clustering", "Cluster on one or two variables"),
        (vcov == "CRV2", "CRV2 errors", "Fit with cluster="),
        (
            vcov in ("HC2", "HC3") and (model.absorbed or model.weights is not None),
            f"{vcov} errors with fixed effects or weights",
            "Fit with the default errors",
        ),
        (rows.first_stages, "instruments", "Call pyfixest.feols() on the rows of .sample"),
        (facts.log_link, "this Poisson fit", "Call pyfixest.fepois() on the rows of .sample"),
    ):
        if applies:
            raise AtePctError(f"to_pyfixest() cannot carry over {what}. {remedy}.")
    if not fits(size := 8 * _COPIES * model.rows * model.width):
        raise AtePctError(
            f"pyfixest holds a column for each of the {model.width:,} cells and controls, about "
            f"{gigabytes(size)}, which is more than is free. Use fewer cells."
        )


class _Columns:
    def __init__(self) -> None:
        self.columns: dict[str, np.ndarray] = {}

    def add(self, label: str, values: np.ndarray) -> str:
        """``cohort=2013:event=-2`` becomes ``cohort_2013_event_m2``."""
        for symbol, word in _WORDS:
            label = label.replace(symbol, word)
        label = re.sub(r"(?<![^\W_])-(?=\d)", "m", unicodedata.normalize("NFKC", label))
        name = re.sub(r"[\W_]+", "_", label).strip("_")
        if not name.isidentifier():
            name = "x_" + re.sub(r"\W", "", name, flags=re.ASCII)
        while name in (*self.columns, *FUNCTIONS, "i", "Intercept") or keyword.iskeyword(name):
            name += "_"
        self.columns[name] = values.copy()
        return name


def _regressors(rows: FittedRows) -> Iterator[tuple[str, FloatArray]]:
    layout = rows.layout
    for block_name, block in rows.model.regressors.items():
        width = block.shape[1]
        names = {
            "cells": layout.names,
            "controls": rows.control_names,
            "subgroups": tuple(
                f"intercept {name}"
                for name in layout.subgroup_names[len(layout.subgroup_names) - width :]
            ),
        }.get(block_name, ())
        for position in range(width):
            name = names[position] if len(names) == width else f"{block_name} {position + 1}"
            if isinstance(block, np.ndarray):
                yield name, block[:, position]
            else:
                yield name, block @ np.eye(1, width, position)[0]


def _weights(rows: FittedRows) -> FloatArray:
    weights = rows.model.row_weights
    return weights.astype(np.int64) if rows.model.frequency else weights / weights.mean()


def _compare(fit: Any, cells: list[str], rows: FittedRows, facts: FitFacts) -> None:
    covariance = Clustered(rows.clusters) if rows.clusters else Robust()
    ours = solve(rows.model, Classical() if facts.vcov == "iid" else covariance)
    at = ours.columns["cells"]
    coef, se = ours.coef[at], np.sqrt(np.diag(ours.cov))[at]
    assert ours.residuals is not None
    if not np.allclose(ours.residuals, rows.residuals, atol=1e-6 * rows.residuals.std()):
        raise AtePctError("to_pyfixest() carries over least squares only, and no instruments.")
    if not np.allclose(fit.coef().reindex(cells), coef, rtol=1e-6, atol=1e-5 * se.max() + 1e-9):
        raise AtePctError(
            "pyfixest does not reproduce this fit's effects, as happens when controls are nearly "
            "collinear or fixed effects weakly connected. Rescale or remove such terms."
        )
    theirs = fit.se()[cells].to_numpy()
    if facts.vcov in ("iid", "HC1", "CRV1") and not np.allclose(theirs, se, rtol=1e-5, atol=1e-12):
        gap = np.nan_to_num(theirs / se - 1, nan=-1)
        warn(
            "pyfixest's standard errors differ from this fit's by up to "
            f"{gap[np.abs(gap).argmax()]:+.2%}. It counts the absorbed parameters by its own rule, "
            "and does not repair a two-way clustered covariance. The effects are the same."
        )
