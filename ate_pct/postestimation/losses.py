"""The rows that another library's model lost, as far as it or its data still show them."""

from __future__ import annotations

import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from ate_pct.design.names import suggests_time
from ate_pct.design.table import DataTable
from ate_pct.diagnostics.missing import remark_on_other_losses
from ate_pct.diagnostics.regressors import factors_of, is_level, variable_of
from ate_pct.errors import AtePctError, Notes
from ate_pct.formula.outcome import read_outcome
from ate_pct.postestimation.matching import numeric
from ate_pct.postestimation.model import FittedModel, UsedRows

_IF_MEANT = "drop those rows before the fit"
_LOOK = 1_000  # rows


def remark_on_missing_values(
    fit: FittedModel, groups: Sequence[str], has_data: bool, notes: Notes
) -> None:
    if isinstance(sample := fit.sample, str):
        lost, given = fit.lost, fit.lost + fit.nobs
    else:
        given = sample.total if sample.offered is None else len(sample.offered)
        lost = given - len(sample.positions) if sample.offered is not None else fit.lost
        with suppress(AtePctError):  # values that cannot be compared
            if lost and (_judged(fit, sample, groups, notes) or _are_few(lost, sample, groups)):
                return
    if lost:
        remedy = "store each group as a column" if has_data else "pass its table with data="
        notes.add(
            f"The model left out {lost:,} of its {given:,} rows, and does not show which groups "
            "they are from. If missing values took most of one, the rest make another comparison. "
            f"To have that checked, {remedy}."
        )
        notes.assume("The rows that the model left out are assumed to fall evenly on the groups")


def _are_few(lost: int, sample: UsedRows, groups: Sequence[str]) -> bool:
    """Under a quarter of the smallest group, or of the untreated, even if all were from there."""
    members = sample.regressors(groups) != 0
    return bool(3 * lost < min(*members.sum(axis=0), (~members.any(axis=1)).sum()))


def _judged(fit: FittedModel, sample: UsedRows, groups: Sequence[str], notes: Notes) -> bool:
    if sample.offered is None or not sample.offered.columns.is_unique:
        return False
    weights = _weights_column(fit, sample, sample.offered)
    frame = _variables(fit, sample, sample.offered, weights)
    # Blanks in more rows than the model lost are not what it lost them to.
    unexplained = frame.notna().all(axis=1).sum() - len(sample.positions)
    if unexplained < 0 or (unexplained and fit.weighted and weights is None):
        return False
    levels = [variable_of(name) for name in fit.names if is_level(name)]
    absorbed = (part for name in fit.absorbed for part in name.split("^"))
    intercepts = [name for name in dict.fromkeys([*levels, *absorbed]) if name in frame]
    if set(groups) <= set(frame):
        remark_on_other_losses(frame, groups, intercepts, notes, _IF_MEANT)
        return True
    parts = sorted({part for name in groups for part in factors_of(name)})
    variables = list(dict.fromkeys(map(variable_of, parts)))
    if not set(variables) <= set(frame) or len(frame) != sample.total:
        return False
    # A row is in the group of the used rows that have its values.
    table = DataTable.of(frame[variables])
    pattern, indicators = table.factor(variables), sample.regressors(groups)
    used, known = pattern.take(sample.positions), table.complete(variables)
    treatments = [part for part in parts if not is_level(part)]
    # An untreated row is in no group, whatever else is blank.
    known |= (frame[[name for name in treatments if name in frame]] == 0).any(axis=1).to_numpy()
    columns = {
        name: np.where(known, used.per_level(column)[pattern.codes], np.nan)
        for name, column in zip(groups, indicators.T, strict=True)
    }
    subgroups = [name for name in variables if name not in treatments and not suggests_time(name)]
    frame = frame.assign(**columns)
    remark_on_other_losses(frame, groups, intercepts, notes, _IF_MEANT, (treatments, subgroups))
    return True


def _weights_column(fit: FittedModel, sample: UsedRows, offered: pd.DataFrame) -> Any:
    """Most libraries keep the weights' values, perhaps rescaled, but not their name."""
    if not fit.weighted or fit.weights is None or len(offered) != sample.total:
        return None
    weights = fit.weights[:_LOOK]
    # Of columns that are equal in the used rows, one with blanks explains the others.
    rows = offered.iloc[sample.positions[:_LOOK], np.argsort(offered.count().to_numpy())]
    for name, column in rows.items():
        values = numeric(column)
        if (
            values is not None
            and len(values) == len(weights)
            and values[0] > 0
            and np.allclose(values / values[0], weights / weights[0])
        ):
            return name
    return None


def _variables(
    fit: FittedModel, sample: UsedRows, offered: pd.DataFrame, weights: Any
) -> pd.DataFrame:
    """The model's, blank where it could not use them."""
    parts = (variable_of(part) for name in fit.names for part in factors_of(name))
    terms = [fit.outcome, *fit.names, *parts, *fit.absorbed, *fit.clusters]
    mentioned = {*terms, weights, *re.findall(r"\w+(?![\w(.])", " ".join(terms))}
    in_index = [
        name for name in offered.index.names if name and name in mentioned and name not in offered
    ]
    frame = offered.reset_index(in_index).reset_index(drop=True)
    frame = frame[[name for name in frame if name in mentioned]]
    outcome = read_outcome(fit.outcome)
    if outcome.logged and outcome.expression in frame:
        values = numeric(frame[outcome.expression])
        if values is not None and (values <= 0).any():
            frame = frame.assign(**{fit.outcome: np.where(values <= 0, np.nan, 0)})
    # Singletons, separated rows and zero weights are lost too, but not to a missing value.
    if len(frame) == sample.total and not (fit.absorbed or fit.log_link or fit.weighted):
        unexplained = frame.notna().all(axis=1).to_numpy(copy=True)
        unexplained[sample.positions] = False
        frame = frame.assign(**{"a term's value": np.where(unexplained, np.nan, 0)})
    return frame
