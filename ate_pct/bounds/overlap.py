"""Whether the arms of an experiment can be compared as the bounds need."""

from __future__ import annotations

import numpy as np

from ate_pct.arrays import BoolArray, Factor, IntArray
from ate_pct.bounds.sharp import Comparison, Experiment
from ate_pct.bounds.units import StratumUnits
from ate_pct.errors import AtePctError, Notes, counted, listing

_SMALL_STRATUM = 30
_TOLERATED_SHARE = 0.1
NO_MARGINALS = (
    "A difference in differences identifies the mean of the untreated log outcome among the "
    "treated, but not its marginal distribution, which the bounds need. Report rho_b, which is a "
    "lower bound, or under_normality()."
)


def check_comparable(
    experiment: Experiment, positions: IntArray, frequency: bool, notes: Notes
) -> None:
    """Refuse or warn if the arms overlap too little. `positions` locate the rows in the data."""
    weights, rows = experiment.weights, len(experiment.weights)
    if (experiment.arm.codes >= 0).all():
        raise AtePctError("The sample has no untreated rows to compare with. Add a control group.")
    used = np.zeros(rows, bool)
    small, extrapolated = [], []
    for arm, comparison in enumerate(experiment.comparisons()):
        wanted = experiment.population
        unmatched = (experiment.arm.codes == arm if wanted is None else wanted).copy()
        unmatched[comparison.target] = False
        _refuse_unmatched(experiment.stratum, unmatched, positions)
        used[comparison.treated] = used[comparison.control] = True
        enough = _SMALL_STRATUM + 2 * experiment.covariates.shape[1]
        units, target = StratumUnits.of(comparison, weights, frequency), comparison.target
        small.append(units.share_below(effective=enough - 0.5))  # Kish's count, rounded
        if experiment.covariates.shape[1]:
            extrapolated.append(
                np.average(_beyond(experiment, comparison), weights=weights[target])
            )
    if not used.all():
        notes.add(
            f"Not used, for lack of a counterpart in the stratum: {counted((~used).sum(), 'row')} "
            "outside the target."
        )
    if (share := experiment.over_arms(small)) > _TOLERATED_SHARE:
        weighted = ", given their weights" if np.ptp(weights) and not frequency else ""
        notes.warn(
            f"{share:.0%} of the target is compared on few treated or few untreated rows"
            f"{weighted}. Both "
            "bounds are then biased inward. Use coarser strata or fewer covariates, if "
            "treatment is still as good as random given those."
        )
    if extrapolated and (share := experiment.over_arms(extrapolated)) > _TOLERATED_SHARE:
        notes.warn(
            f"{share:.0%} of the target has covariates beyond those of the other arm, where the "
            "bounds extrapolate. Fit again on the rows where the arms overlap."
        )


def _refuse_unmatched(stratum: Factor, unmatched: BoolArray, positions: IntArray) -> None:
    if unmatched.any():
        raise AtePctError(
            f"The bounds are not identified for {counted(unmatched.sum(), 'row')} (positions "
            f"{listing(np.sort(positions[unmatched]), 3)}), whose stratum lacks treated or "
            f"untreated rows; that holds in {stratum.compact(unmatched).levels:,} of "
            f"{stratum.levels:,} strata. If treatment was randomised within coarser strata, give "
            f"those in strata=. {NO_MARGINALS}"
        )


def _beyond(experiment: Experiment, comparison: Comparison) -> BoolArray:
    """Which target rows have a linear propensity score outside one arm's range."""
    stratum, target = comparison.stratum, comparison.target
    sides = (comparison.treated, comparison.control)
    x = experiment.covariates
    both = np.concatenate(sides)
    fitted, treated = experiment.fitted(both, stratum), experiment.arm.codes[both] >= 0
    means, slopes = fitted.means(treated * 1.0), fitted.slopes(treated * 1.0)
    score = means[stratum.codes] + fitted.centred(x, stratum) @ slopes
    beyond = np.zeros(len(target), bool)
    identified = score[sides[0]].min() <= score[sides[1]].max() + 1e-9
    for side in sides:
        low, high = score[side].min() - 1e-9, score[side].max() + 1e-9
        beyond |= (score[target] < low) | (score[target] > high)
        arm = experiment.fitted(side, stratum)
        identified &= arm.identifies(x[target], stratum.take(target)).all()
    if not identified:
        raise AtePctError(
            "The bounds are not identified: at some values of the covariates, the rows are all "
            "treated or all untreated. If treatment is as good as random given fewer covariates, "
            f'give those in covariates=, or use method="strata" or "unconditional". {NO_MARGINALS}'
        )
    return beyond


def compare_with_regression(mean_log: float, taubar: float, se: float, notes: Notes) -> None:
    if abs(mean_log - taubar) > 3 * se + 1e-8:
        notes.warn(
            f"The distributions behind the bounds differ by {mean_log:.4f} log points on average, "
            f"but the regression's taubar is {taubar:.4f}. The two make different comparisons: "
            "check what must be held fixed, and whether the effect varies with it."
        )
