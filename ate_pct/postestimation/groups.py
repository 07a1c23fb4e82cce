"""The rules of Stata's ate_pct command, shared by do-files and Python models."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from ate_pct.arrays import BoolArray, Factor, FloatArray, IntArray
from ate_pct.description import FitFacts
from ate_pct.design.terms.dummies import check_not_empty, group_codes
from ate_pct.errors import AtePctError, Notes, listing
from ate_pct.estimands.delta import Parameters
from ate_pct.estimands.shares import multinomial_cov
from ate_pct.postestimation.supplied import is_indefinite, supplied_result
from ate_pct.results.result import Result


def group_result(
    names: Sequence[str],
    tau: FloatArray,
    cov: FloatArray,
    *,
    nobs: int,
    indicators: FloatArray | None,
    counted: BoolArray | IntArray | None,
    groupsize: Sequence[float] | None,
    truew: bool,
    notes: Notes,
    mask: BoolArray | None = None,
    facts: FitFacts | None = None,
) -> Result:
    """`indicators` has a row per observation, of which the `counted` ones give the shares.

    Neither is looked at under `groupsize`.
    """
    if groupsize is None:
        assert indicators is not None
        sizes = _count(names, indicators if counted is None else indicators[counted])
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
    with np.errstate(invalid="ignore"):  # a negative variance has had its warning
        return supplied_result(list(names), target, sizes, facts, notes, mask)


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
        f"number of compliers (its rows times its first stage) in {option} gives the same "
        "estimates, but not their standard errors."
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
