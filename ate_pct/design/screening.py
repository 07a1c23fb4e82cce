"""The sample rules that look at one row at a time."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ate_pct.arrays import BoolArray, FloatArray
from ate_pct.description import describe_dropped
from ate_pct.design.options import Options
from ate_pct.design.request import Request
from ate_pct.design.table import DataTable
from ate_pct.errors import AtePctError, counted
from ate_pct.formula.text import evaluate, parse_python


class Sample:
    """The rows still in, and why the others went."""

    def __init__(self, table: DataTable) -> None:
        self.table = table
        self.mask = np.ones(table.rows, bool)
        self.dropped: dict[str, int] = {}

    def drop(self, reasons: dict[str, BoolArray]) -> BoolArray:
        """Count each row under the first reason that marks it. Returns the rows kept."""
        keep = np.ones(self.table.rows, bool)
        for reason, rows in reasons.items():
            if rows.any() and (count := int(np.count_nonzero(rows & keep))):
                self.dropped[reason] = self.dropped.get(reason, 0) + count
                keep &= ~rows
        if not keep.all():
            self.mask[self.mask.copy()] = keep
            self.table = self.table.take(keep)
        return keep


def empty_sample(dropped: dict[str, int]) -> AtePctError:
    if not dropped:
        return AtePctError("The sample is empty: the data has no rows. Check how it was filtered.")
    return AtePctError(
        f"The sample is empty: every row was dropped ({describe_dropped(dropped)}). "
        "Check those columns, or leave them out of the model."
    )


@dataclass(frozen=True)
class Screened:
    outcome: FloatArray  # in logs
    nonpositive: BoolArray  # rows left in whose outcome has no log


def screen(sample: Sample, request: Request) -> Screened:
    options = request.options
    outside = {"outside the subset": ~options.subset.rows(sample.table)} if options.subset else {}
    missing = {f"missing {name}": sample.table.missing(name) for name in request.required}
    sample.drop(outside | missing)
    if options.weights is not None:
        weights = sample.table.numbers(options.weights, "The weights")
        _check_weights(weights, options.weights, options.frequency)
        sample.drop({"zero weight": weights == 0})
    outcome = outcome_of(sample.table, request)
    nonpositive = outcome == -np.inf
    if options.nonpositive == "drop":
        keep = sample.drop({"nonpositive outcome": nonpositive})
        return Screened(outcome[keep], nonpositive[keep])
    return Screened(outcome, nonpositive)


def nonpositive_outcome(request: Request, treated: int, untreated: int) -> AtePctError:
    return AtePctError(
        f"The outcome is zero or negative in {counted(treated + untreated, 'row')} ({treated:,} "
        f"treated, {untreated:,} untreated), where {request.spec.outcome.text} does not exist. "
        'nonpositive="drop" drops them, which selects on the outcome if treatment moves it away '
        'from zero. A Poisson regression keeps them: pass family="poisson", and drop the log().'
    )


def _check_weights(weights: FloatArray, name: str, frequency: bool) -> None:
    if (weights < 0).any():
        raise AtePctError(
            f"The weights in {name!r} are negative in {counted((weights < 0).sum(), 'row')}. "
            "Correct them, or set them to zero to leave those rows out."
        )
    check_finite(weights, f"The weight {name!r}")
    if frequency and (weights != np.round(weights)).any():
        raise AtePctError(
            f"fweights count rows, but {name!r} holds fractions such as "
            f"{weights[weights != np.round(weights)][0]:g}. Use aweights or pweights."
        )


def check_finite(values: FloatArray, what: str) -> FloatArray:
    if bad := int(np.count_nonzero(~np.isfinite(values))):
        raise AtePctError(
            f"{what} is infinite or undefined in {counted(bad, 'row')}. Correct those rows, or set "
            "the column to missing there so that they are dropped and counted."
        )
    return values


def outcome_of(table: DataTable, request: Request) -> FloatArray:
    """Evaluate the outcome. It is -inf where a log is taken of zero or less."""
    spec = request.spec
    columns = {
        name: pd.Series(table.numbers(name, "The outcome"), copy=False)
        for name in request.outcome_columns
    }
    with np.errstate(all="ignore"):
        try:
            result = evaluate(parse_python(spec.outcome.expression), {**spec.context, **columns})
            values = np.array(result, dtype=np.float64).reshape(table.rows)
        except Exception as error:
            raise AtePctError(
                f"Cannot evaluate the outcome {spec.outcome.text}: {error}. Store it as a column."
            ) from None
        if spec.outcome.logged:
            np.log(np.maximum(values, 0, out=values), out=values)
    check_finite(np.maximum(values, 0), f"The outcome {spec.outcome.text}")
    return values


def weights_of(table: DataTable, request: Request) -> FloatArray | None:
    name = request.options.weights
    if name is None:
        return None
    return np.ldexp(table.numbers(name, "The weights"), -request.options.weight_exponent)


def largest_weight(table: DataTable, options: Options) -> float:
    name = options.weights
    if name is None or options.frequency or table.columns[name].dtype.kind not in "iuf":
        return 0.0
    weights = table.numbers(name, "The weights")
    return float(weights.max(initial=0, where=np.isfinite(weights)))


def with_weight_scale(options: Options, largest: float) -> Options:
    """Squares of very large or very small weights would overflow or vanish."""
    exponent = math.frexp(largest)[1]
    return replace(options, weight_exponent=exponent if abs(exponent) > 10 else 0)


def offset_of(table: DataTable, options: Options) -> FloatArray | None:
    """Poisson's offset, in logs."""
    if (name := options.exposure) is not None:
        exposure = check_finite(table.numbers(name, "The exposure"), f"The exposure {name!r}")
        if empty := int((exposure <= 0).sum()):
            raise AtePctError(
                f"The exposure {name!r} is zero or negative in {counted(empty, 'row')}. Leave "
                "those rows out with subset=; or, if the column is in logs, pass it as offset=."
            )
        return np.log(exposure)
    if (name := options.offset) is None:
        return None
    return check_finite(table.numbers(name, "The offset"), f"The offset {name!r}")
