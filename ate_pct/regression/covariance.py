"""The covariance estimators, with Stata's small-sample factors."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import reduce
from itertools import combinations
from operator import add
from typing import NamedTuple

from ate_pct.arrays import Factor, FloatArray, crossed
from ate_pct.errors import AtePctError
from ate_pct.regression.block import Part
from ate_pct.regression.dof import Counts
from ate_pct.regression.solver import LeastSquares
from ate_pct.wide import Matrix


class Unscaled(NamedTuple):
    joint: Matrix  # of the coefficients, and then of the counts
    on_coef: float  # the small-sample factors
    on_counts: float
    df_resid: int


class Covariance:
    clusters: tuple[Factor, ...] = ()
    count_nested = False  # areg's rule: effects nested in a cluster still count in K

    @property
    def plain(self) -> Covariance:
        """The same estimator with the factors of least squares."""
        return self

    def terms(self) -> tuple[Factor | None, ...]:
        """The groupings whose scores it needs. In None, each observation stands alone."""
        return ()

    def combine(self, sandwiches: Iterable[Matrix]) -> Matrix:
        """The covariance, from one sandwich for each of `terms`."""
        (only,) = sandwiches
        return only

    def refine(self, part: Part, fitted: LeastSquares, residuals: FloatArray) -> LeastSquares:
        """Redo the sandwiches, if the estimator needs more of the rows than their summed scores."""
        return fitted

    def estimate(self, fitted: LeastSquares, counts: Counts, df: int) -> Unscaled:
        """`df` is N - K."""
        raise NotImplementedError


class Classical(Covariance):
    def estimate(self, fitted: LeastSquares, counts: Counts, df: int) -> Unscaled:
        return Unscaled(fitted.bread, fitted.rss / df, 1.0, df)


class Robust(Covariance):
    """HC1."""

    def terms(self) -> tuple[Factor | None, ...]:
        return (None,)

    def estimate(self, fitted: LeastSquares, counts: Counts, df: int) -> Unscaled:
        return Unscaled(fitted.sandwiches[0], counts.nobs / df, 1.0, df)


@dataclass(frozen=True)
class Clustered(Covariance):
    """CRV1, by inclusion-exclusion where there are several cluster variables."""

    clusters: tuple[Factor, ...]
    count_nested: bool = False

    def _subsets(self) -> list[tuple[Factor, ...]]:
        sizes = range(1, len(self.clusters) + 1)
        return [subset for size in sizes for subset in combinations(self.clusters, size)]

    def terms(self) -> tuple[Factor | None, ...]:
        return tuple(crossed(each) if len(each) > 1 else each[0] for each in self._subsets())

    def combine(self, sandwiches: Iterable[Matrix]) -> Matrix:
        terms = zip(self._subsets(), sandwiches, strict=True)
        return reduce(add, (term if len(subset) % 2 else -term for subset, term in terms))

    def estimate(self, fitted: LeastSquares, counts: Counts, df: int) -> Unscaled:
        if (fewest := min(counts.clusters)) < 2:
            raise AtePctError(
                "The sample holds a single cluster, so clustered errors do not exist. "
                "Cluster on a finer variable, or do not cluster."
            )
        joint = self.combine(fitted.sandwiches)
        on_counts = fewest / (fewest - 1)
        return Unscaled(joint, on_counts * (counts.nobs - 1) / df, on_counts, fewest - 1)


class _Rescaled(Covariance):
    """Another estimator under other small-sample factors."""

    def __init__(self, base: Covariance) -> None:
        self._base = base
        self.clusters, self.count_nested = base.clusters, base.count_nested

    @property
    def plain(self) -> Covariance:
        return self._base.plain

    def terms(self) -> tuple[Factor | None, ...]:
        return self._base.terms()

    def refine(self, part: Part, fitted: LeastSquares, residuals: FloatArray) -> LeastSquares:
        return self._base.refine(part, fitted, residuals)

    def estimate(self, fitted: LeastSquares, counts: Counts, df: int) -> Unscaled:
        unscaled = self._base.estimate(fitted, counts, df)
        if type(self._base) not in (Classical, Robust, Clustered):
            return unscaled  # it has a rule of its own, such as a leverage adjustment
        return self._rescale(unscaled, fitted, counts, df)

    def _rescale(self, usual: Unscaled, fitted: LeastSquares, counts: Counts, df: int) -> Unscaled:
        raise NotImplementedError


class LargeSample(_Rescaled):
    """No factor at all, as ivregress and ivreg2 without `small`."""

    def _rescale(self, usual: Unscaled, fitted: LeastSquares, counts: Counts, df: int) -> Unscaled:
        on_coef = 1.0 if self.terms() else fitted.rss / counts.nobs
        return usual._replace(on_coef=on_coef, on_counts=1.0)


class Unfactored(_Rescaled):
    """No factor, for residuals that were scaled up for their leverages already."""

    def _rescale(self, usual: Unscaled, fitted: LeastSquares, counts: Counts, df: int) -> Unscaled:
        return usual._replace(on_coef=1.0, on_counts=1.0)


class WithoutNestedConstant(_Rescaled):
    """As ivreghdfe, whose K has no constant for effects nested in a cluster, unless it has none."""

    @property
    def plain(self) -> Covariance:
        return self  # its first stages count alike

    def _rescale(self, usual: Unscaled, fitted: LeastSquares, counts: Counts, df: int) -> Unscaled:
        spared = counts.df_absorbed > 0 and any(effect.nested for effect in counts.effects)
        return usual._replace(on_coef=usual.on_coef * df / (df + spared))


class Likelihood(_Rescaled):
    """The inverse Hessian, or the sandwich times N/(N-1) or G/(G-1), as poisson and ppmlhdfe."""

    def __init__(self, base: Covariance, unit_weight: float) -> None:
        super().__init__(base)
        self._unit_weight = unit_weight  # what one observation weighs in the Hessian

    def _rescale(self, usual: Unscaled, fitted: LeastSquares, counts: Counts, df: int) -> Unscaled:
        draws = min(counts.clusters, default=counts.nobs)
        return usual._replace(on_coef=draws / (draws - 1) if self.terms() else self._unit_weight)
