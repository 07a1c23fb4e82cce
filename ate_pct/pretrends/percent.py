"""From intervals for a weighted sum of log effects to intervals for rho_b."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy  # which loads its slow `optimize` only when that is used
from scipy import special

from ate_pct.arrays import BoolArray, FloatArray
from ate_pct.estimands.delta import Parameters, delta_covariance, gradients, values
from ate_pct.pretrends import relative, smooth
from ate_pct.pretrends.path import EventPath
from ate_pct.regression.rank import semidefinite

RESTRICTIONS = {"relative": relative, "smooth": smooth}
_GROWTH, _MOST_STEPS = 1.5, 50  # of M, in the search for the breakdown value


@dataclass(frozen=True)
class EventStudy:
    """The leads' taubar, then ln(1 + rho_b) at each later event time, with their gradients."""

    parameters: Parameters  # shares sum to one over all event times together
    coef: FloatArray
    by_share: FloatArray
    by_tau: FloatArray
    shares: FloatArray  # in the target, of the periods after the reference
    log_shares_by_share: FloatArray  # the gradients of their logs, up to a common term

    @classmethod
    def of(
        cls,
        parameters: Parameters,
        member: BoolArray,
        treated: BoolArray,
        leads: int,
        averaged: BoolArray,
    ) -> EventStudy:
        """`member` is event times x classes. `treated` and `averaged` mark event times."""
        totals = member @ parameters.shares
        tau, within = member * parameters.tau, member * parameters.shares / totals[:, None]
        rows, estimand = np.arange(len(member)), np.where(treated, 2, 0)
        found = values(tau, within)[rows, estimand]
        by_within, by_tau = (each[rows, estimand] for each in gradients(tau, within))
        # A class that grows takes its share from the others at its event time.
        by_within -= (by_within * within).sum(axis=1, keepdims=True)
        by_share = member * by_within / totals[:, None]
        to_logs = np.where(treated, 1 + found, 1)[:, None]
        shares = (totals * averaged)[leads:]
        return cls(
            parameters,
            np.log1p(found, out=found.copy(), where=treated),
            by_share / to_logs,
            by_tau / to_logs,
            shares / shares.sum(),
            (member / totals[:, None])[leads:],
        )

    def tangent(self, violation: FloatArray | float = 0) -> tuple[EventPath, float]:
        """Near this violation, ln(1 + rho_b) is the path's weighted effects plus the constant."""
        later = slice(-len(self.shares), None)
        effects, counted = self.coef[later] - violation, self.shares > 0
        terms = np.log(self.shares, out=np.full(len(effects), -np.inf), where=counted) + effects
        weights = special.softmax(terms)
        # Noise in the event times' shares moves the target as a shift in all effects would.
        by_share = self.by_share.copy()
        by_share[later] += (weights - self.shares) @ self.log_shares_by_share
        # A multiway covariance can have negative eigenvalues.
        cov, _ = semidefinite(delta_covariance(self.parameters, by_share, self.by_tau))
        return EventPath(self.coef, cov, weights), special.logsumexp(terms) - weights @ effects


@dataclass(frozen=True)
class RobustIntervals:
    """Intervals for rho_b at any M. The last three fields carry small-sample inference."""

    restriction: str
    studies: Sequence[EventStudy]  # under multiway clustering, one for each covariance
    df: float = np.inf
    shift: float = 0  # of ln(1 + rho_b), for the push of noise
    inflation: float = 1  # of the variances

    @property
    def fitted_weights(self) -> int:
        """How many weights on the leads are chosen from the estimated covariance."""
        study = self.studies[0]
        return len(study.coef) - len(study.shares) - 1 if self.restriction == "smooth" else 0

    def at(self, bound: float, alpha: float) -> FloatArray:
        low, high = np.transpose([self._in_logs(each, bound, alpha) for each in self.studies])
        with np.errstate(over="ignore"):
            return np.expm1(self.shift + np.array([low.min(), high.max()]))

    def breakdown(self, value: float, alpha: float) -> float:
        """The least M whose interval holds `value`."""
        low, high = self.at(0, alpha)
        if low <= value <= high:
            return 0.0

        def distance(bound: float) -> float:
            ends = self.at(bound, alpha)
            return ends[0] - value if value < low else value - ends[1]

        # Intervals are not always nested, so M rises in small steps until one holds the value.
        first = 1 / 8
        if self.restriction == "smooth":
            path, _ = self.studies[0].tangent()
            first *= float(path.errors(path.target) / (path.weights @ path.periods_ahead**2))
        excluded = 0.0
        for bound in first * _GROWTH ** np.arange(_MOST_STEPS):
            if distance(bound) <= 0:
                return float(scipy.optimize.brentq(distance, excluded, bound, rtol=1e-6))
            excluded = bound
        return np.inf

    def _in_logs(self, study: EventStudy, bound: float, alpha: float) -> FloatArray:
        method = RESTRICTIONS[self.restriction]

        def tangent(violation: FloatArray | float) -> tuple[EventPath, float]:
            path, constant = study.tangent(violation)
            return replace(path, cov=self._widening(alpha) * path.cov), constant

        path, _ = tangent(0)
        if np.count_nonzero(study.shares) == 1:
            return method.interval(path, bound, alpha)
        # An average over event times is convex in the violation. A tangent at zero would put the
        # upper end too low, so each end takes the tangent at the violation that gives that end.
        ends = []
        for end, violation in enumerate(method.extreme_violations(path, bound, alpha)):
            path, constant = tangent(violation)
            ends.append(constant + method.interval(path, bound, alpha)[end])
        return np.array(ends)

    def _widening(self, alpha: float) -> float:
        """Turns normal critical values into Student's, and pays for the fitted weights."""
        df, fitted = self.df, self.fitted_weights
        widening = (special.stdtrit(df - fitted, alpha / 2) / special.ndtri(alpha / 2)) ** 2
        if fitted:
            widening /= (1 - fitted / df) * (1 - fitted / (df - 1))
        return self.inflation * widening
