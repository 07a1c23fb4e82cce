"""Joint tests on the cells' effects."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ate_pct.arrays import BoolArray, Factor, FloatArray, IntArray, Rows
from ate_pct.description import FitFacts
from ate_pct.design.fitted import FittedRows
from ate_pct.design.leads import regression_of
from ate_pct.errors import AtePctError, Notes, check_choice, counted
from ate_pct.estimands.differences import Levels, distance_from_equal
from ate_pct.estimands.inference import hotelling_pvalue, wald, wald_size
from ate_pct.estimands.small_sample import PerContrast
from ate_pct.regression.leverage import flip_test
from ate_pct.regression.rank import sparse_whitening
from ate_pct.results.cells import CellEffects
from ate_pct.results.contrast import levels_of
from ate_pct.wide import Matrix, Wide, diagonal_matrix, identity, outer, thinned

METHODS = {"flip": "calibrated by sign flips", "wald": "Wald"}
_POWERLESS = 0.7
_TOLERATED_SIZE = 0.1
_MOST_RESTRICTIONS = 200
_REMEDY = (
    'Pool cells, or use method="flip", which needs ap.fit() in memory, with at most one cluster '
    "variable, no instrument, and no method= in the formula."
)
_FEWER_LEADS = "Test fewer leads, as with select(event=range(-3, 5)).pretrend_test()."
_FEWER_LEVELS = "Test fewer levels with select(), or compare pairs with aggregate().contrast()."
_FEWEST_TO_FLIP = 6  # with five, no p-value is below 2 / 2^5

_Wald = tuple[float, int, float]  # the statistic, the rank and the p-value


class JointTest(pd.Series):
    """statistic, df and pvalue. ``attrs`` holds the "method" that ran, and any "notes"."""

    def __repr__(self) -> str:
        method = self.attrs.get("method", "")
        return f"{super().__repr__()}\nMethod: {method} ({METHODS.get(method)})"


def heterogeneity(
    effects: CellEffects, facts: FitFacts, rows: FittedRows | None, method: str
) -> pd.Series:
    tested = effects.in_target
    if tested.sum() < 2:
        raise AtePctError("One cell has nothing to differ from. Add by= to the treatment term.")
    deviations = _deviations(tested)
    test = _Test("equal effects", effects, facts, tested)
    if rows := _flippable(rows, method):
        return test.by_flips(rows, deviations[1:], None)
    return test.by_wald(deviations, len(deviations) - 1)


def equal_levels(
    effects: CellEffects, facts: FitFacts, rows: FittedRows | None, method: str, by: str
) -> pd.Series:
    grouping, name = effects.grouping(by), facts.grouping_name(by)
    known_shares = facts.shares == "fixed" or (grouping.known_shares and facts.shares == "iid")
    levels = levels_of(effects, grouping, known_shares)
    holds = np.asarray(levels.candidates[0].contrasts(len(effects.tau))) != 0  # levels x cells
    tested = np.flatnonzero(holds[:, effects.in_target].any(axis=1))
    if len(tested) < 2:
        raise AtePctError(f"The target has one {name}, so there is no other to compare it with.")
    are_cells = (holds[tested].sum(axis=1) == 1).all()
    remedy = _REMEDY if are_cells else _FEWER_LEVELS
    test = _Test(f"equal rho_b by {name}", effects, facts, holds[tested].any(axis=0), remedy)
    deviations = _deviations(np.isin(np.arange(len(holds)), tested))
    if method != "auto" and (rows := _flippable(rows, method)):
        if not are_cells:
            raise AtePctError(
                "Sign flips are not built for levels that average several cells, as those of "
                f'{name} do. Use method="wald".'
            )
        return test.by_flips(rows, deviations[1:] @ thinned(1.0 * holds), None)
    check = effects.small_sample
    valid = levels_of(check, grouping, known_shares) if check else None
    return test.of_levels(levels, valid, tested, deviations)


def pretrend(
    effects: CellEffects, facts: FitFacts, rows: FittedRows | None, method: str, leads: str | None
) -> pd.Series:
    if leads is not None:
        check_choice("leads", leads, ("average", "each"))
    tested = effects.leads
    if facts.anticipation:  # in which effects are expected, however parallel the trends
        tested = tested & (effects.keys["event"] < -facts.anticipation).to_numpy()
    if not tested.any():
        if facts.selection:
            raise AtePctError(
                f"The selection ({facts.selection}) holds no leads. Select event times before "
                "treatment too, or test the whole result."
            )
        raise AtePctError(
            "This model estimates no leads, so there are no pre-trends to test. Use staggered(), "
            'with leads=3 under control="notyet", or dummies(..., pre=).'
        )
    each, rows = np.eye(len(tested))[tested], _flippable(rows, method)
    averages, by_default = None, rows is not None or facts.small_sample
    if "event" not in effects.groupings and leads == "average":
        raise AtePctError('These leads have no event times to average by. Use leads="each".')
    if "event" in effects.groupings and (leads == "average" or (by_default and leads is None)):
        event = Factor.of(effects.keys["event"].to_numpy()[tested])
        averages = (event.codes == np.arange(event.levels)[:, None]) @ each * effects.weights
        averages /= averages.sum(axis=1, keepdims=True)
    test = _Test("zero leads", effects, facts, tested, f"{_FEWER_LEADS} {_REMEDY}")
    if rows:
        return test.by_flips(rows, each, averages)
    contrasts = each if averages is None else averages
    return test.by_wald(contrasts, len(contrasts))


def _deviations(tested: BoolArray) -> Matrix:
    """Each cell less the mean. Unlike contrasts with one cell, their order does not matter."""
    return identity(len(tested))[tested] - outer(np.ones(tested.sum()), tested / tested.sum())


def _flippable(rows: FittedRows | None, method: str) -> FittedRows | None:
    check_choice("method", method, ("auto", "flip", "wald"))
    if method == "flip" and rows is None:
        raise AtePctError(
            'method="flip" needs the rows of a regression, which only ap.fit() in memory has, '
            'without method= in the formula. Use that, or method="wald".'
        )
    if method == "wald" or rows is None:
        return None
    return rows if method == "flip" or rows.has_leverages() else None


class _Test:
    def __init__(
        self,
        name: str,
        effects: CellEffects,
        facts: FitFacts,
        tested: BoolArray,
        remedy: str = _REMEDY,
    ) -> None:
        self._name, self._effects, self._tested, self._notes = name, effects, tested, Notes()
        self._no_interval, self._remedy = facts.no_interval, remedy
        self._clusters = min(facts.clusters.values(), default=facts.nobs)

    def by_flips(self, rows: FittedRows, null: Matrix, aim: Matrix | None) -> pd.Series:
        rows, own = regression_of(rows, self._tested)
        if self._tested[own].sum() < self._tested.sum():
            raise AtePctError(
                f"Cannot test for {self._name} by sign flips: the cells come from two "
                'regressions. Use method="wald".'
            )
        null, aim = null[:, own], None if aim is None else aim[:, own]
        if np.abs(rows.residuals).max() <= 1e-10 * np.abs(rows.model.outcome).max():
            raise AtePctError(
                f"Cannot test for {self._name}: every row is fitted exactly. Check the outcome."
            )
        statistic, pvalue, unmoved = flip_test(rows.leverages, self._effects.tau[own], null, aim)
        if (self._clusters or 0) < _FEWEST_TO_FLIP:
            self._notes.warn(
                f"The test of {self._name} has no power: with {self._clusters} clusters, sign "
                "flips give no p-value below 0.05. Do not read it as support."
            )
        elif unmoved > _POWERLESS:
            self._notes.warn(
                f"The test of {self._name} has almost no power: what it tests rests on single "
                "clusters, which flips cannot tell from noise. A large p-value is no support."
            )
        return self._result("flip", statistic, len(null if aim is None else aim), pvalue)

    def by_wald(self, contrasts: Matrix, restrictions: int) -> pd.Series:
        self._check_errors()
        effects = self._effects
        found = [
            self._wald(contrasts, each.tau, each.tau_cov, self._tested)
            for each in (effects, *effects.rivals)
        ]
        valid = effects if effects.df else effects.small_sample
        return self._judged(found, restrictions, self._df(valid.df if valid else None, contrasts))

    def of_levels(
        self, levels: Levels, valid: Levels | None, tested: IntArray, deviations: Matrix
    ) -> pd.Series:
        """The Wald test of equal rho_b. `valid` is the check on asymptotic `levels`."""
        self._check_errors()
        rho_b = levels.inferred.sampling.rho_b
        if (pivot := rho_b.pivot) is None:
            found = [self._wald(deviations, rho_b.values, cov[2], tested) for cov in levels.covs]
        else:
            valid = levels
            covs = [cov[2] + diagonal_matrix(levels.widening()[2]) for cov in levels.logged_covs()]
            found = [self._wald(deviations, pivot.centre, cov, tested) for cov in covs]
            if levels.refinements.first_stage is not None:
                cov = levels.logged_covs()[0][2][np.ix_(tested, tested)].copy()
                # Under multiway clustering, the pivot has each level's largest variance.
                found = [(distance_from_equal(pivot[tested], cov), found[0][1], np.nan)]
        df_of = (lambda contrasts: valid.df(contrasts)[:, 2]) if valid else None
        return self._judged(found, len(tested) - 1, self._df(df_of, deviations))

    def _check_errors(self) -> None:
        if self._no_interval:
            raise AtePctError(f"Cannot test for {self._name}. {self._no_interval}")

    def _judged(self, found: list[_Wald], restrictions: int, df: float) -> pd.Series:
        """Finish a Wald test. Of several covariances, the one that rejects least counts."""
        statistic, rank, pvalue = max(found, key=lambda test: test[2])
        if self._effects.df is not None:
            if rank < restrictions or df <= restrictions - 1:
                raise AtePctError(
                    f"Cannot test for {self._name} by a Wald test: {restrictions} restrictions are "
                    f"too many for a covariance on {df:.1f} degrees of freedom. {self._remedy}"
                )
            # Hotelling's F has df - restrictions + 1 in its denominator, and below 2 has no mean.
            if restrictions > 1 and df < restrictions + 1:
                self._notes.warn(
                    f"The test of {self._name} has almost no power: its {restrictions} "
                    f"restrictions rest on {df:.1f} degrees of freedom. A large p-value is no "
                    f"support. {self._remedy}"
                )
            pvalue = hotelling_pvalue(statistic, restrictions, df)
        elif rank < restrictions or not wald_size(restrictions, df) <= _TOLERATED_SIZE:
            self._notes.warn(
                f"The test of {self._name} may reject far too often: too few clusters or rows "
                f"carry its {counted(restrictions, 'restriction')}. {self._remedy}"
            )
        return self._result("wald", statistic, rank, pvalue)

    def _wald(self, contrasts: Matrix, values: FloatArray, cov: Matrix, tested: Rows) -> _Wald:
        if isinstance(contrasts, Wide) and isinstance(cov, Wide):
            # One of the deviations from a mean follows from the others.
            free = (
                contrasts[1:] if np.allclose(np.ones(len(contrasts)) @ contrasts, 0) else contrasts
            )
            if (whitened := sparse_whitening(free @ cov @ free.T)) is not None:
                statistic = float(np.square(whitened @ (free @ values)).sum())
                return statistic, len(free), hotelling_pvalue(statistic, len(free), np.inf)
        test = wald(contrasts @ values, contrasts @ cov @ contrasts.T, cov.diagonal()[tested].max())
        if not test[1]:
            raise AtePctError(
                f"Cannot test for {self._name}: the contrasts have no variance. Pool cells."
            )
        return test

    def _df(self, df_of: PerContrast | None, contrasts: Matrix) -> float:
        """The df of the covariance behind the test: the harmonic mean over its restrictions."""
        if df_of is None:
            sizes = self._effects.sizes[self._tested]
            return float(np.fmin(sizes.sum(), self._clusters or np.inf)) - 1
        if self._effects.unseen:
            return 0
        # A sample of many restrictions has the same mean, and each takes a pass over the clusters.
        some = contrasts[:: 1 + len(contrasts) // _MOST_RESTRICTIONS]
        return float(1 / np.mean(1 / df_of(some)))

    def _result(self, method: str, statistic: float, df: int, pvalue: float) -> pd.Series:
        test = JointTest({"statistic": statistic, "df": df, "pvalue": pvalue}, name=self._name)
        test.attrs.update(method=method, notes=tuple(self._notes.lines))
        return test
