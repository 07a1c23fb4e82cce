"""The designs in which the bounds' interval covers too seldom. docs/bounds.md has the evidence."""

from __future__ import annotations

import numpy as np

from ate_pct.arrays import FloatArray
from ate_pct.bounds.bootstrap import Resampling
from ate_pct.bounds.quantile_model import Misfit, find_misfit
from ate_pct.bounds.sharp import Comparison
from ate_pct.bounds.tail import HEAVIEST_TAIL, effective_rows
from ate_pct.bounds.units import StratumUnits
from ate_pct.errors import Notes

_FEWEST_PER_STRATUM = 3
_FEWEST_IN_EFFECT = 2  # per stratum, where the weights are more uneven than the interval allows for
_MOST_UNEVENNESS = 0.16
_FEWEST_PER_ARM = 4
_TOLERATED_SHARE = 0.1


def review_interval(
    resampling: Resampling, covariates: dict[str, FloatArray], notes: Notes
) -> list[str]:
    """Warn of each reason why the interval can be too short, and return them in brief."""
    experiment = resampling.experiment
    few = experiment.over_arms([_few_units(resampling, each) for each in experiment.comparisons()])
    tiny = experiment.over_arms([_tiny_strata(each) for each in resampling.stratum_units])
    unit, causes = "clusters" if resampling.clusters else "rows", []

    def doubt(cause: str, detail: str) -> None:
        causes.append(cause)
        notes.warn(f"The bounds' interval can be too short: {cause}. {detail}")

    if few > _TOLERATED_SHARE:
        doubt(
            f"an arm or the control group has in effect fewer than {_FEWEST_PER_ARM} {unit}",
            "Pool arms, if there are several.",
        )
    # The larger the sample, the less bias its interval can absorb.
    elif tiny > min(_TOLERATED_SHARE, 2 / np.sqrt(len(experiment.weights))):
        doubt(
            "some strata are too small to show the bias",
            f"{tiny:.0%} of the target is compared on fewer than {_FEWEST_PER_STRATUM} treated or "
            f"untreated {unit}, or in effect on fewer than {_FEWEST_IN_EFFECT}, given their "
            "weights. Use coarser strata, if treatment is still as good as random given those.",
        )
    if (tail := resampling.tail.index) > HEAVIEST_TAIL:
        doubt(
            "the upper bound rests on a few extreme outcomes",
            f"It divides the highest treated outcomes by the lowest untreated ones, and that ratio "
            f"has a tail index of {tail:.2f}. Above {HEAVIEST_TAIL} a sample tends to understate "
            "the bound, and from 1 it may be infinite. Check those outcomes, and do not read the "
            "upper end as a ceiling.",
        )
    if experiment.covariates.shape[1] and (misfit := find_misfit(resampling, covariates)):
        doubt("the model of the quantiles does not fit", _remedy(misfit))
    return causes


def _remedy(misfit: Misfit) -> str:
    steps = ['use quantiles="location-scale"'] if misfit.needs_scale else []
    if misfit.terms:
        steps.append(f"add {', '.join(misfit.terms)} to the controls, or to those in covariates=")
    lower, upper = misfit.bounds
    return (
        f"To mend it, {' and '.join(steps)}. That moves the bounds to {lower:.4f} and {upper:.4f}."
    )


def _tiny_strata(units: StratumUnits) -> float:
    """The share of the target whose stratum has too few units on a side."""
    uneven = units.unevenness > _MOST_UNEVENNESS
    return units.share_below(_FEWEST_PER_STRATUM, _FEWEST_IN_EFFECT if uneven else 0)


def _few_units(resampling: Resampling, comparison: Comparison) -> bool:
    counts = []
    for side in (comparison.treated, comparison.control):
        weights = resampling.experiment.weights[side]
        counts.append(effective_rows(weights, resampling.frequency))
        counts += [effective_rows(c.take(side).totals(weights)) for c in resampling.clusters]
    return round(min(counts)) < _FEWEST_PER_ARM
