"""How the simulated data come about."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from numbers import Integral
from typing import ClassVar

import numpy as np
import pandas as pd
from scipy import special

from ate_pct import memory
from ate_pct.arrays import FloatArray, IntArray
from ate_pct.choices import ESTIMANDS
from ate_pct.errors import AtePctError, check_choice
from ate_pct.estimands.delta import values
from ate_pct.simulate.batch import Batch

# A batch this small stays in the processor's cache. Changing it changes every seeded draw.
_ROWS_PER_BATCH = 2**16
_BYTES_PER_ROW = 64
_MOST_ARMS = 1000
_HETEROGENEITY = {"small": (0.92, 0.96, 1.04, 1.08), "large": (0.68, 0.84, 1.16, 1.32)}
_SKEW_SHAPE = -5.0
_FIRMS = np.array([4, 48, 22, 6, 52, 12, 56, 20])
_TREATED_FIRMS = _FIRMS // np.repeat([2, 4], 4)
_ROUNDS = 3


def check_count(name: str, value: object, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or value < least:
        raise AtePctError(f"{name}={value!r} cannot be used. Give an integer, {least} or more.")


class SimulatedDesign(ABC):
    """What the designs share. `formula` and `shares` are the arguments to fit their data with."""

    formula: ClassVar[str]
    shares: ClassVar[str]

    def __init__(self, n: int, tau: FloatArray, true_shares: FloatArray, contrasts: FloatArray):
        self._n, self._tau, self._contrasts = n, tau, contrasts
        self._true_values = values(tau, true_shares)
        self._batch_size = max(1, _ROWS_PER_BATCH // max(n, contrasts.size))

    @property
    def n(self) -> int:
        """The rows of one data set."""
        return self._n

    def truth(self) -> pd.Series:
        """The true taubar, rho_a and rho_b."""
        index = pd.Index(ESTIMANDS, name="estimand")
        return pd.Series(self._true_values, index, name="truth", copy=True)

    def data(self, *, seed: int = 0, draw: int = 0) -> pd.DataFrame:
        """One data set: the one behind row `draw` of ``replicate(design, ..., seed=seed)``."""
        check_count("seed", seed, 0)
        check_count("draw", draw, 0)
        number, position = divmod(draw, self._batch_size)
        batch = self._batch(seed, number)
        group = np.repeat(np.arange(batch.sizes.shape[1]), batch.sizes[position])
        effect = (self._tau @ (self._contrasts > 0))[group]
        x = batch.x[position]
        return self._frame(group, x, x + effect + batch.errors[position])

    def _batch(self, seed: int, number: int) -> Batch:
        """Each batch has a stream of its own, so draws do not depend on how work is split."""
        return self._draw(np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(number,))))

    @abstractmethod
    def _draw(self, random: np.random.Generator) -> Batch: ...

    @abstractmethod
    def _frame(self, group: IntArray, x: FloatArray, outcome: FloatArray) -> pd.DataFrame: ...


class Arms(SimulatedDesign):
    """The paper's main design: ``lny = 1 + x + tau[arm] + error``, with x standard normal.

    Each row falls into the control group (arm 0) or one of the arms with equal probability.
    Group sizes are drawn again until every group has two rows.

    Parameters
    ----------
    n
        The number of rows.
    tau
        The arms' log effects, or the paper's "small" (-8%, -4%, 4%, 8%) or "large" (-32%, -16%,
        16%, 32%) heterogeneity.
    errors
        "normal" or "skewnormal" (location 0, shape -5). Both have variance 1.

    Examples
    --------
    >>> import ate_pct as ap
    >>> design = ap.simulate.Arms(500, "large")
    >>> round(float(design.truth()["taubar"]), 5)
    -0.03349
    >>> ap.fit(design.formula, design.data(seed=1)).nobs
    500
    """

    formula = "lny ~ effect(arm, ref=0) + x"
    shares = "iid"

    def __init__(
        self, n: int, tau: str | Sequence[float] = "large", *, errors: str = "normal"
    ) -> None:
        check_count("n", n, 1)
        check_choice("errors", errors, ("normal", "skewnormal"))
        if isinstance(tau, str):
            check_choice("tau", tau, list(_HETEROGENEITY))
            tau = np.log(_HETEROGENEITY[tau]).tolist()
        effects = _log_effects(tau, 1, _MOST_ARMS)
        arms = len(effects)
        if not memory.fits(_BYTES_PER_ROW * n):
            needed = memory.gigabytes(_BYTES_PER_ROW * n)
            raise AtePctError(f"n={n:,} needs about {needed} of memory. Use fewer rows.")
        if n < (least := _fewest_rows(arms + 1)):
            raise AtePctError(
                f"n={n} too often leaves one of the {arms + 1} groups with fewer than two rows. "
                f"Use {least} or more."
            )
        contrasts = np.column_stack([-np.ones(arms), np.eye(arms)])
        super().__init__(int(n), effects, np.full(arms, 1 / arms), contrasts)
        self._errors = errors

    def __repr__(self) -> str:
        return f"Arms({self.n}, {self._tau.tolist()}, errors={self._errors!r})"

    def _draw(self, random: np.random.Generator) -> Batch:
        groups = len(self._tau) + 1
        sizes = np.zeros((self._batch_size, groups), np.intp)
        while (short := sizes.min(axis=1) < 2).any():
            sizes[short] = random.multinomial(self.n, np.full(groups, 1 / groups), short.sum())
        shape = (self._batch_size, self.n)
        x, errors = random.standard_normal(shape), random.standard_normal(shape)
        if self._errors == "skewnormal":
            # (shape |u| + v) / sqrt(1 + shape^2) is skew-normal, for standard normal u and v.
            errors += _SKEW_SHAPE * np.abs(random.standard_normal(shape))
            errors /= np.sqrt(1 + _SKEW_SHAPE**2 * (1 - 2 / np.pi))
        return Batch(sizes, x, errors)

    def _frame(self, group: IntArray, x: FloatArray, outcome: FloatArray) -> pd.DataFrame:
        return pd.DataFrame({"lny": 1 + outcome, "arm": group, "x": x})


class Strata(SimulatedDesign):
    """The design calibrated to Atkin et al.: ``lny = baseline + tau[stratum] * treated + error``.

    220 firms are seen in three rounds, in strata of 4, 48, 22, 6, 52, 12, 56 and 20. Exactly half
    of each of the first four strata is treated, and a quarter of the others, so the shares are
    known. A firm's baseline is standard normal, and errors are independent across rows.

    Parameters
    ----------
    tau
        The eight strata's log effects.
    sigma
        The standard deviation of the normal errors.

    Examples
    --------
    >>> import ate_pct as ap
    >>> design = ap.simulate.Strata([0.1, 0.3, 0.0, 0.2, 0.5, 0.1, 0.2, -0.1], sigma=0.5)
    >>> design.data().shape
    (660, 6)
    """

    formula = "lny ~ effect(treated, by=stratum) + baseline | round"
    shares = "fixed"

    def __init__(self, tau: Sequence[float], sigma: float) -> None:
        effects = _log_effects(tau, len(_FIRMS), len(_FIRMS))
        if not (isinstance(sigma, int | float | np.number) and 0 < sigma < np.inf):
            raise AtePctError(f"sigma={sigma!r} cannot be used. Give a positive number.")
        # A stratum is two groups: its untreated firms, then its treated ones.
        contrasts = np.kron(np.eye(len(_FIRMS)), [-1, 1])
        true_shares = _TREATED_FIRMS / _TREATED_FIRMS.sum()
        super().__init__(int(_FIRMS.sum()) * _ROUNDS, effects, true_shares, contrasts)
        self._sigma: float = float(sigma)

    def __repr__(self) -> str:
        return f"Strata({self._tau.tolist()}, sigma={self._sigma})"

    def _draw(self, random: np.random.Generator) -> Batch:
        firms = np.column_stack([_FIRMS - _TREATED_FIRMS, _TREATED_FIRMS]).ravel()
        baseline = random.standard_normal((self._batch_size, firms.sum()))
        errors = random.normal(0, self._sigma, (self._batch_size, self.n))
        sizes = np.tile(firms * _ROUNDS, (self._batch_size, 1))
        return Batch(sizes, baseline.repeat(_ROUNDS, axis=1), errors, _ROUNDS)

    def _frame(self, group: IntArray, x: FloatArray, outcome: FloatArray) -> pd.DataFrame:
        firm, period = np.divmod(np.arange(self.n), _ROUNDS)
        stratum, treated = np.divmod(group, 2)
        keys = {"firm": firm + 1, "round": period + 1, "stratum": stratum + 1}
        return pd.DataFrame({"lny": outcome, "treated": treated, "baseline": x, **keys})


def _log_effects(tau: object, fewest: int, most: int) -> FloatArray:
    try:
        effects = np.array(tau, float)
    except (TypeError, ValueError):
        effects = np.zeros(0)
    if effects.ndim != 1 or not fewest <= len(effects) <= most or not np.isfinite(effects).all():
        count = most if fewest == most else f"{fewest} to {most:,}"
        raise AtePctError(f"tau cannot be used. Give a list of {count} finite log effects.")
    return effects


def _fewest_rows(groups: int) -> int:
    """The n from which at least half of all assignments give every group two rows."""
    n = 2 * groups
    while groups * special.bdtr(1, n, 1 / groups) > 0.5:
        n += 1
    return n
