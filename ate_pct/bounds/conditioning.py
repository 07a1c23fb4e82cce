"""What the bounds condition on: the model's strata and controls, or the user's."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ate_pct.arrays import BoolArray, Factor, FloatArray, crossed
from ate_pct.bounds.conditional import orthonormal
from ate_pct.description import FitFacts
from ate_pct.design.fitted import FittedRows
from ate_pct.design.table import DataTable
from ate_pct.errors import AtePctError, Notes, check_choice, counted, did_you_mean, listing

METHODS = ("auto", "unconditional", "strata", "covariates")


@dataclass(frozen=True)
class Conditioning:
    stratum: Factor
    strata_names: tuple[str, ...]
    covariates: FloatArray  # orthonormal
    columns: dict[str, FloatArray]  # the covariates as given
    omitted: tuple[str, ...]  # what the model holds fixed and this does not

    @property
    def method(self) -> str:
        if self.columns:
            return "covariates"
        return "strata" if self.strata_names else "unconditional"

    def describe(self) -> str:
        parts = [f"given {listing(self.columns)}"] if self.columns else []
        if self.strata_names:
            names = " x ".join(self.strata_names)
            parts.append(f"within the strata of {names} ({self.stratum.levels:,})")
        return ", ".join(parts) or "unconditional"


def choose_conditioning(
    rows: FittedRows, facts: FitFacts, mask: BoolArray, method: str, strata: Any, covariates: Any
) -> Conditioning:
    check_choice("method", method, METHODS)
    if method == "auto" and strata is not None and covariates is None:
        method = "strata"
    for option, value, ignoring in (
        ("strata", strata, ("unconditional",)),
        ("covariates", covariates, ("unconditional", "strata")),
    ):
        if value is not None and method in ignoring:
            raise AtePctError(f"method={method!r} uses no {option}. Remove one of the two.")

    own_strata, controls = _model_strata(rows, facts), _controls(rows)
    factors: dict[str, Factor] = {}
    if strata is not None:
        factors = _user_strata(strata, rows, facts, mask)
    elif method != "unconditional":
        if any(effect.slopes for effect in rows.model.absorbed):
            raise AtePctError(
                "Absorbed slopes mark a panel design, which identifies mean effects but not the "
                "distribution of the untreated outcome. If treatment was randomised, say within "
                'what in strata=, or use method="unconditional".'
            )
        factors = own_strata
    columns: dict[str, FloatArray] = {}
    if covariates is not None:
        columns = _user_covariates(covariates, controls, mask, rows.index)
    elif method in ("auto", "covariates"):
        columns = controls
    if method in ("strata", "covariates") and not (factors if method == "strata" else columns):
        raise AtePctError(f"The model has no {method} to condition on. Give them in {method}=.")

    stratum = crossed([Factor(np.zeros(rows.model.rows, np.int32), 1), *factors.values()])
    omitted = [name for name, factor in own_strata.items() if not stratum.nested_in(factor)]
    omitted += [
        name
        for name, column in controls.items()
        if name not in columns and stratum.varies(column).any()
    ]
    matrix = orthonormal(list(columns.values()), rows.model.rows)
    return Conditioning(stratum, tuple(factors), matrix, columns, tuple(omitted))


def _controls(rows: FittedRows) -> dict[str, FloatArray]:
    matrix = rows.model.dense("controls")
    controls = dict(zip(rows.control_names, matrix.T, strict=True))
    return controls | (rows.centring.columns if rows.centring else {})


def _by_columns(rows: FittedRows) -> dict[str, Factor]:
    """Per subgroup, the value of each by= column; -1 for a subgroup without treated rows."""
    subgroup, found = rows.layout.subgroup, {}
    for name, grouping in rows.layout.groupings.items():
        if subgroup is not None and not isinstance(grouping, str):
            known = grouping.level >= 0
            if not subgroup.take(known).varies(grouping.level[known]).any():  # the arm does vary
                codes = subgroup.take(known).per_level(grouping.level[known] + 1) - 1
                found[name] = Factor(codes, len(grouping.values))
    return found


def _fixed_effects(rows: FittedRows, facts: FitFacts) -> dict[str, Factor]:
    absorbed = zip(facts.fixed_effects, rows.model.absorbed, strict=True)
    return {name: effect.factor for name, effect in absorbed}


def _model_strata(rows: FittedRows, facts: FitFacts) -> dict[str, Factor]:
    layout, factors = rows.layout, {}
    if layout.subgroup is not None and (layout.intercepts or facts.target != "treated"):
        factors[" x ".join(_by_columns(rows))] = layout.subgroup.take(rows.pattern.codes)
    return factors | _fixed_effects(rows, facts)


def _user_strata(
    strata: Any, rows: FittedRows, facts: FitFacts, mask: BoolArray
) -> dict[str, Factor]:
    names = _names(strata)
    if names is None:
        table = _supplied("strata", strata, mask, rows.index)
        return {name: table.factor([name]) for name in table.columns}
    known, by, subgroup = _fixed_effects(rows, facts), _by_columns(rows), rows.layout.subgroup
    for name, values in by.items():
        assert subgroup is not None
        if set(by) <= set(names):
            known[name] = subgroup.take(rows.pattern.codes)
        elif (values.codes >= 0).all():
            known[name] = values.take(subgroup.codes[rows.pattern.codes])
    for name, column in _controls(rows).items():
        if name in names:
            known.setdefault(name, Factor.of(np.unique(column, return_inverse=True)[1]))
    return _named("strata", names, known)


def _user_covariates(
    covariates: Any, controls: dict[str, FloatArray], mask: BoolArray, index: pd.Index | None
) -> dict[str, FloatArray]:
    names = _names(covariates)
    if names is not None:
        return _named("covariates", names, controls)
    table = _supplied("covariates", covariates, mask, index)
    columns = {name: table.numbers(name, "A covariate") for name in table.columns}
    if infinite := [name for name, column in columns.items() if not np.isfinite(column).all()]:
        raise AtePctError(
            f"The covariate {listing(infinite)} is infinite in some rows. Correct it."
        )
    return columns


def _names(given: Any) -> list[str] | None:
    """The column names in `given`; None if it holds a value per row instead."""
    if isinstance(given, str):
        return [given]
    texts = isinstance(given, list | tuple) and all(isinstance(item, str) for item in given)
    return list(given) if texts and len(set(given)) == len(given) else None


def _named(option: str, names: list[str], known: dict[str, Any]) -> dict[str, Any]:
    for name in names:
        if name not in known:
            raise AtePctError(
                f"The result does not hold {name!r}.{did_you_mean(name, known)} Pass its values, "
                f"as in {option}=data[{name!r}]."
            )
    return {name: known[name] for name in names}


def _supplied(option: str, given: Any, mask: BoolArray, index: pd.Index | None) -> DataTable:
    """The sample's rows. pandas objects are matched to the data by label, others by position."""

    def placed(piece: Any) -> Any:
        labelled = isinstance(piece, pd.Series | pd.DataFrame) and not piece.empty
        return _by_label(option, piece, index, mask).reset_index(drop=True) if labelled else piece

    if isinstance(given, Mapping):
        given = {name: placed(piece) for name, piece in given.items()}
    else:
        given = given.to_pandas() if hasattr(given, "to_pandas") else placed(given)
    try:
        frame = pd.DataFrame(given)
    except (TypeError, ValueError):
        frame = pd.DataFrame()
    if len(frame) != len(mask) or frame.empty:
        raise AtePctError(
            f"{option}= takes names from the model, or columns with a value for each of the "
            f"{len(mask):,} rows of the data."
        )
    names = [n if isinstance(n, str) else f"column {j + 1}" for j, n in enumerate(frame.columns)]
    if len(set(names)) < len(names):
        raise AtePctError(f"{option}= has several columns of one name. Rename all but one.")
    table = DataTable.of(frame.set_axis(names, axis=1)).take(mask)
    for name in names:
        if missing := table.missing(name).sum():
            raise AtePctError(
                f"{option}= lacks {name} in {counted(missing, 'row')} of the sample. Fill them in, "
                "or fit again without those rows."
            )
    return table


def _by_label(option: str, frame: Any, index: pd.Index | None, mask: BoolArray) -> Any:
    if frame.index.equals(pd.RangeIndex(len(mask)) if index is None else index):
        return frame
    if index is not None and frame.index.is_unique and index.is_unique:
        found = frame.index.get_indexer(index)
        if (found[mask] >= 0).all():
            return frame.iloc[found]  # -1 stands only in rows outside the sample
    raise AtePctError(
        f"The index of {option}= does not identify the rows of the data. Take it from the fitted "
        f"table, or pass .to_numpy() with a value for each of the {len(mask):,} rows, in order."
    )


def state_assumptions(given: Conditioning, quantiles: str, notes: Notes) -> None:
    condition = "" if given.method == "unconditional" else " given that"
    notes.add(
        f"The bounds are {given.describe()}. They assume that treatment is as good as random"
        + condition
        + (f", without regard to {listing(given.omitted)}." if given.omitted else ".")
    )
    if given.method == "covariates":
        notes.assume(f"The bounds assume a linear {quantiles} model of each arm's log outcome")
    notes.assume(
        "The upper bound and its interval assume that the sample missed no rare group with far "
        "more extreme outcomes"
    )
