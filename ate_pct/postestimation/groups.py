"""The rules of Stata's ate_pct command, shared by do-files and Python models."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from ate_pct.arrays import BoolArray, Factor, FloatArray, IntArray
from ate_pct.description import FitFacts
from ate_pct.design.terms.dummies import check_not_empty, group_codes
from ate_pct.errors import AtePctError, Notes, counted, listing
from ate_pct.estimands.delta import Parameters
from ate_pct.estimands.shares import multinomial_cov
from ate_pct.postestimation.rebuilt import Rebuilt
from ate_pct.postestimation.small_sample import GroupRows, small_sample_groups
from ate_pct.postestimation.supplied import is_indefinite, supplied_effects, with_treated
from ate_pct.regression.leverage import NoHonestInterval
from ate_pct.results.cells import CellEffects
from ate_pct.results.comparing import REMEDY
from ate_pct.results.result import Result, make_result


def group_result(
    names: Sequence[str],
    tau: FloatArray,
    cov: FloatArray,
    *,
    nobs: int,
    indicators: FloatArray | None,
    chosen: BoolArray | IntArray | None,
    groupsize: Sequence[float] | None,
    truew: bool,
    rebuilt: Rebuilt | None,
    small_sample: bool,
    notes: Notes,
    mask: BoolArray | None = None,
    facts: FitFacts | None = None,
    remedy: str = REMEDY,
) -> Result:
    """`indicators` has a row per observation, of which the `chosen` ones give the shares.

    Neither is looked at under `groupsize`.
    """
    if groupsize is None:
        assert indicators is not None
        sizes = _count(names, indicators if chosen is None else indicators[chosen])
    else:
        sizes = given_sizes(names, groupsize)
        if sizes.sum() > nobs and not truew:
            notes.warn(
                f"The group sizes add up to {sizes.sum():,.10g}, more than N = {nobs:,}, so the "
                "shares count as more precise than this sample makes them. Check groupsize."
            )
        elif sizes.sum() < len(names) and len(names) > 1 and not truew:
            notes.warn(
                f"The group sizes add up to {sizes.sum():.4g}, and count as that many rows, so the "
                "standard errors are far too large. Give counts, or add truew for known shares."
            )
    tau, cov = np.array(tau, dtype=float), np.array(cov, dtype=float)
    if is_indefinite(cov):
        notes.warn(
            "The covariance of the groups' coefficients is not positive semi-definite, so the "
            "standard errors are unreliable. ap.fit() repairs multiway clustered matrices."
        )
    target = Parameters(tau, cov, sizes / sizes.sum(), None if truew else multinomial_cov(sizes))
    facts = facts or FitFacts("iid", covariance="from the model")
    facts = replace(facts, shares="fixed" if truew else "iid", nobs=nobs)
    effects, facts = supplied_effects(list(names), target, sizes), with_treated(facts, sizes)
    if rebuilt is not None and (small_sample or rebuilt.kind):
        sampled = None
        if groupsize is None and not truew:
            sampled = np.zeros(rebuilt.model.rows, bool)
            sampled[slice(None) if chosen is None else chosen] = True
        rows = GroupRows(rebuilt, sampled)
        if small_sample:
            effects, facts = _under_small_sample(effects, facts, rows)
        else:
            effects = _with_second_opinion(effects, rows)
    elif small_sample:
        raise AtePctError(
            "Small-sample inference needs the model's rows, with the groups as 0/1 columns. Give "
            "the data that it was fitted on, or use ap.fit()."
        )
    with np.errstate(invalid="ignore"):  # a negative variance has had its warning
        return make_result(effects, facts, notes, mask=mask, remedy=remedy)


def _under_small_sample(
    effects: CellEffects, facts: FitFacts, rows: GroupRows
) -> tuple[CellEffects, FitFacts]:
    facts = replace(facts, inference="small-sample")
    try:
        effects, borrowers = small_sample_groups(effects, rows, asked=True)
    except NoHonestInterval as reason:
        return effects, replace(facts, no_interval=str(reason))
    clustered = bool(rows.rebuilt.clusters)
    if clustered and rows.counted is not None:
        facts = replace(facts, shares="clustered")
    borrowed = (counted(borrowers, "cluster" if clustered else "row"),) if borrowers else ()
    vcov = "CRV2" if clustered else "HC2"
    return effects, replace(facts, borrowed=borrowed, vcov=vcov, covariance=vcov)


def _with_second_opinion(effects: CellEffects, rows: GroupRows) -> CellEffects:
    try:
        valid, borrowers = small_sample_groups(effects, rows, asked=False)
    except NoHonestInterval as reason:
        return effects.held_against_none(str(reason))
    kind = "cluster" if rows.rebuilt.clusters else "row"
    unseen = (counted(borrowers, kind),) if borrowers else ()
    return replace(effects, small_sample=valid, unseen=unseen)


def doubt_of_compliers(
    names: Sequence[str], instrumented: Collection[str], sized: bool, option: str, notes: Notes
) -> str:
    """The warning, if any. `sized` if the user gave the sizes, in the `option` of that spelling."""
    if len(names) == 1 or not set(names) & set(instrumented):
        return ""
    call = "ap.fit() with effect(d, by=g, instrument=z)"
    if sized:
        notes.add(
            f"If {option} holds numbers of compliers, the standard errors leave out the noise of "
            f"the first stages behind them, and can be much too small. {call} counts it."
        )
        notes.assume("The standard errors leave out the first stages' noise in the groups' sizes")
        return ""
    return (
        "The groups are instrumented, so their effects are those for compliers, but their shares "
        f"count treated rows, as in Stata. These are not complier shares. Use {call}. Each group's "
        f"number of treated compliers (its rows with the instrument on, times its first stage) in "
        f"{option} gives the same estimates, but not their standard errors."
    )


def _count(names: Sequence[str], indicators: FloatArray) -> FloatArray:
    binary = ((indicators == 0) | (indicators == 1)).all(axis=0)
    if other := [name for name, fine in zip(names, binary, strict=True) if not fine]:
        raise AtePctError(
            f"Group indicators must be 0/1, and {listing(other)} is not. List only the treatment "
            "dummies, or give the sizes with groupsize."
        )
    sizes = Factor(group_codes(names, indicators), len(names)).totals()
    check_not_empty(names, sizes)
    return sizes


def given_sizes(names: Sequence[str], groupsize: Sequence[float]) -> FloatArray:
    try:
        sizes = np.array(groupsize, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        raise AtePctError("groupsize is not a list of numbers. Give one per group.") from None
    if sizes.shape != (len(names),):
        raise AtePctError(
            f"groupsize must hold exactly {len(names)} numbers, and holds {sizes.size}. Give one "
            f"for each of {listing(names)}, in that order."
        )
    if not (np.isfinite(sizes) & (sizes > 0)).all():
        raise AtePctError("Every groupsize must be a positive number. Leave empty groups out.")
    return sizes
