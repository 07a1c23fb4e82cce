"""Many draws of a design, through the same estimand code as fit."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ate_pct.arrays import FloatArray
from ate_pct.choices import ESTIMANDS
from ate_pct.errors import AtePctError, check_choice
from ate_pct.estimands.delta import Parameters, estimate
from ate_pct.estimands.inference import pointwise_critical_value
from ate_pct.estimands.shares import multinomial_cov
from ate_pct.results.estimates import interval_names
from ate_pct.simulate.batch import Batch, sampling_errors
from ate_pct.simulate.designs import SimulatedDesign, check_count

_TESTS = ("z_tau", "z_rho")
_COLUMNS = (*ESTIMANDS, *(f"{estimand}_se" for estimand in ESTIMANDS), *_TESTS)


def replicate(
    design: SimulatedDesign, draws: int, *, seed: int = 0, vcov: str = "iid", first: int = 0
) -> pd.DataFrame:
    """Simulate and fit a design many times.

    Parameters
    ----------
    design
        An `Arms` or a `Strata`.
    draws
        The number of data sets.
    seed
        With a draw's number, it settles that draw.
    vcov
        "iid" (classical, as in the paper's tables) or "hetero" (also "HC1").
    first
        The number of the first draw. A run split into pieces gives the same rows as a whole one.

    Returns
    -------
    DataFrame
        A row per draw: ``taubar``, ``rho_a``, ``rho_b``, their standard errors (``rho_b_se``, ...),
        and two z statistics for the true value of rho_b. ``z_rho`` tests rho_b itself, and
        ``z_tau`` tests taubar = ln(1 + rho_b), which holds only if all effects are equal.

    Examples
    --------
    >>> import ate_pct as ap
    >>> ap.simulate.replicate(ap.simulate.Arms(200), 1000).shape
    (1000, 8)
    """
    if not isinstance(design, SimulatedDesign):
        raise AtePctError("design must be an ap.simulate.Arms(...) or an ap.simulate.Strata(...).")
    check_count("draws", draws, 1)
    check_count("seed", seed, 0)
    check_count("first", first, 0)
    check_choice("vcov", vcov, ("iid", "hetero", "HC1"))
    size = design._batch_size
    numbers = range(first // size, (first + draws - 1) // size + 1)
    fits = [_fit(design, design._batch(seed, number), vcov != "iid") for number in numbers]
    rows = np.concatenate(fits)[first % size :][:draws]
    return pd.DataFrame(rows, pd.RangeIndex(first, first + draws, name="draw"), list(_COLUMNS))


def summarize(replications: pd.DataFrame, alpha: float = 0.05) -> pd.Series:
    """A row of the paper's tables, in natural units, from the result of `replicate`.

    Returns
    -------
    Series
        Each estimator's mean (``rho_b``, ...) and standard deviation (``rho_b_sd``, ...), and how
        often the two-sided tests ``z_tau`` and ``z_rho`` reject at level `alpha`.

    Examples
    --------
    >>> import ate_pct as ap
    >>> draws = ap.simulate.replicate(ap.simulate.Arms(200), 20_000)
    >>> round(float(ap.simulate.summarize(draws)["z_rho"]), 2)
    0.05
    """
    interval_names(alpha)
    if not isinstance(replications, pd.DataFrame) or {*ESTIMANDS, *_TESTS} - {*replications}:
        raise AtePctError("summarize() takes the table that ap.simulate.replicate() returns.")
    estimates, z = replications[list(ESTIMANDS)], replications[list(_TESTS)]
    rejected = (z.abs() > pointwise_critical_value(alpha)).astype(float).where(z.notna())
    spreads = estimates.std(skipna=False).add_suffix("_sd")
    return pd.concat([estimates.mean(skipna=False), spreads, rejected.mean(skipna=False)])


def _fit(design: SimulatedDesign, batch: Batch, robust: bool) -> FloatArray:
    noise, tau_cov = sampling_errors(batch, design._contrasts, robust)
    sizes = batch.sizes[:, design._contrasts.argmax(axis=1)].astype(float)
    shares = sizes / sizes.sum(axis=1, keepdims=True)
    share_cov = multinomial_cov(sizes) if design.shares == "iid" else None
    estimates, cov = estimate(Parameters(design._tau + noise, tau_cov, shares, share_cov))
    se = np.sqrt(np.diagonal(cov, axis1=1, axis2=2))
    rho_b = design._true_values[2]
    z = (estimates[:, [0, 2]] - [np.log1p(rho_b), rho_b]) / se[:, [0, 2]]
    return np.hstack([estimates, se, z])
