"""A solved regression as Stata reports it: with small-sample factors, and the constant."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal, Protocol

import numpy as np

from ate_pct.arrays import BoolArray, FloatArray
from ate_pct.errors import AtePctError, counted
from ate_pct.regression.block import Part
from ate_pct.regression.covariance import Covariance
from ate_pct.regression.dof import Counts
from ate_pct.regression.rank import semidefinite
from ate_pct.regression.solver import LeastSquares
from ate_pct.wide import Matrix, outer, tidied


class Rescoring(Protocol):
    """A solved regression's blocks of rows, which give other sums without being built again."""

    @property
    def loadings(self) -> FloatArray:
        """Rows x cells: how each row's weighted error moves each cell's coefficient."""
        ...

    def influence(self, contrast: FloatArray) -> FloatArray:
        """The same for one contrast of the regressors."""
        ...

    def sandwich(self, part: Part) -> Matrix:
        """The covariance, with no factor, of the coefficients and `summed`, or else the counts.

        `part` has the regression's own rows, and the residuals to take.
        """
        ...


@dataclass(frozen=True)
class Solution:
    """Estimates with Stata's small-sample factors.

    `coef`, `cov` and `omitted` cover the regressors in order and then the constant, which under
    absorbed effects is Stata's ``_cons``. An omitted column has zeros in `coef` and `cov`.
    """

    columns: Mapping[str, slice]  # of each block of regressors
    coef: FloatArray
    cov: Matrix
    bread: Matrix  # the regressors' covariance, were each error's variance 1 / weight
    variation: FloatArray  # each regressor's sum of squares, centred if there is a constant
    omitted: BoolArray
    dependences: FloatArray  # for each omitted regressor, a change of `coef` that fits as well
    nobs: int
    parameters: int  # Stata's K
    df_absorbed: int
    df_resid: int
    factors: tuple[float, float]  # the small-sample factors on the coefficients, and on the counts
    clusters: tuple[int, ...]
    rss: float  # the sums of squares use the weights as given
    tss: float
    tss_within: float  # of the outcome less the absorbed effects
    repaired: bool  # an indefinite multiway covariance had its negative eigenvalues zeroed
    engine: Literal["pyfixest", "sparse"]
    count_moments: Matrix  # of the classes counted: the sum over clusters of count x count
    count_cross: Matrix  # sum over clusters of count x influence on `coef`
    residuals: FloatArray | None  # None when the rows are not in this process
    rescoring: Rescoring | None = None  # holds all rows, so drop it once it has served

    @property
    def slopes(self) -> int:
        """The regressors that were not omitted."""
        return int((~self.omitted[:-1]).sum())

    @property
    def entangled(self) -> BoolArray:
        """The regressors that take part in some exact linear dependence."""
        return (self.dependences[:, :-1] != 0).any(axis=0)


def finish(
    fitted: LeastSquares,
    columns: Mapping[str, slice],
    covariance: Covariance,
    counts: Counts,
    engine: Literal["pyfixest", "sparse"],
    residuals: FloatArray | None,
) -> Solution:
    nobs, size, totals = counts.nobs, len(fitted.coef), fitted.totals
    parameters = counts.parameters(int(fitted.kept.sum()))
    if nobs <= parameters:
        raise AtePctError(
            f"The model has {counted(parameters, 'parameter')} for {counted(nobs, 'observation')}, "
            "so no residual degrees of freedom are left for standard errors. "
            "Use fewer cells, controls or fixed effects."
        )
    joint, on_coef, on_counts, df_resid = covariance.estimate(fitted, counts, nobs - parameters)

    has_constant = counts.constant or any(effect.intercepts for effect in counts.effects)
    constant = _constant(fitted, has_constant)
    coef = np.append(fitted.coef[:-1], constant @ fitted.coef)
    cov = with_stata_constant(joint[:size, :size], fitted, has_constant) * on_coef
    omitted = np.append(~fitted.kept, not has_constant)
    shifts = fitted.dependences @ constant[:-1]
    shifts *= np.abs(shifts) > 1e-6 * np.abs(fitted.dependences) @ np.abs(constant[:-1])
    repaired = False
    if len(counts.clusters) > 1:
        spread = np.append(np.sqrt(fitted.variation[:-1] / totals.weight), 1.0)
        live, cov = np.ix_(~omitted, ~omitted), np.asarray(cov)
        cov[live], repaired = _repair(cov[live], spread[~omitted], has_constant)
    return Solution(
        columns=columns,
        coef=coef,
        cov=tidied(cov),
        bread=fitted.bread[:-1, :-1],
        variation=fitted.variation[:-1],
        omitted=omitted,
        dependences=np.column_stack([fitted.dependences, shifts]),
        nobs=nobs,
        parameters=parameters,
        df_absorbed=counts.df_absorbed,
        df_resid=df_resid,
        factors=(on_coef, on_counts),
        clusters=counts.clusters,
        rss=fitted.rss,
        tss=float(fitted.variation[-1]),
        tss_within=fitted.tss_within,
        repaired=repaired,
        engine=engine,
        count_moments=joint[size:, size:] * on_counts,
        count_cross=joint[size:, : size - 1] * np.sqrt(on_counts * on_coef),
        residuals=residuals,
    )


def _constant(fitted: LeastSquares, has_constant: bool) -> FloatArray:
    """Stata's is the outcome's mean less the regressors' means times their coefficients."""
    return np.append(-fitted.totals.means[:-1], 1.0) * has_constant


def with_stata_constant(joint: Matrix, fitted: LeastSquares, has_constant: bool) -> Matrix:
    """The covariance with that constant in place of the outcome's mean."""
    constant = _constant(fitted, has_constant)
    at, others = len(constant) - 1, np.arange(len(joint)) != len(constant) - 1
    constant = np.pad(constant, (0, len(joint) - len(constant)))
    with_constant, place = joint @ constant, 1.0 * ~others
    # The constant's row and its column are added below, and each brings half of its variance.
    with_constant[at] = constant @ with_constant / 2
    sides = np.column_stack([with_constant, place])
    return joint * others * others[:, None] + outer(sides, sides[:, ::-1])


def _repair(cov: FloatArray, spread: FloatArray, has_constant: bool) -> tuple[FloatArray, bool]:
    """Zero any negative eigenvalues as reghdfe does: standardised, and the slopes apart."""
    scale = np.outer(spread, spread)
    slopes = slice(len(cov) - has_constant)
    fixed, overall = semidefinite(cov * scale)
    fixed[slopes, slopes], part = semidefinite((cov * scale)[slopes, slopes])
    return (fixed / scale, True) if overall or part else (cov, False)
