"""The result of a fit or of post-estimation."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import pandas as pd

from ate_pct.arrays import BoolArray, FloatArray
from ate_pct.bounds.conditioning import choose_conditioning
from ate_pct.bounds.overlap import NO_MARGINALS
from ate_pct.choices import ESTIMANDS
from ate_pct.description import Description, FitFacts
from ate_pct.design.fitted import FittedRows
from ate_pct.errors import AtePctError, Notes, check_choice, listing
from ate_pct.estimands.delta import estimate
from ate_pct.estimands.inference import Sampling
from ate_pct.estimands.small_sample import with_variances
from ate_pct.results import joint_tests, totals
from ate_pct.results.aggregate import Aggregate, aggregate
from ate_pct.results.bounds import Bounds, sharp_bounds
from ate_pct.results.cells import CellEffects, DescribedCells
from ate_pct.results.comparing import DOUBT, REMEDY, too_short
from ate_pct.results.corrected import Corrected, rho_c
from ate_pct.results.estimates import Estimates, reading
from ate_pct.results.normality import Sensitivity, UnderNormality, under_normality
from ate_pct.results.on_request import FitTests
from ate_pct.results.pretrend_sensitivity import PretrendSensitivity, pretrend_sensitivity
from ate_pct.results.regression_table import RegressionTable
from ate_pct.results.selection import lies_in_one_cohort, matching_cells, selected

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Held = TypeVar("Held")


@dataclass(frozen=True, eq=False, repr=False)
class Result(Estimates):
    """taubar, rho_a and rho_b. Immutable: every table that it hands out is a copy."""

    _cov: FloatArray
    _rho_c: FloatArray
    _effects: CellEffects
    _regression: RegressionTable | None
    _rows: FittedRows | None
    _mask: BoolArray | None
    _second_opinion: Sampling | None  # of rho_c, under small-sample inference
    _inherited: tuple[str, ...]  # the notes that hold for any selection of the cells

    @property
    def n_parameters(self) -> int | None:
        """K of the small-sample factors."""
        return self._outline.facts.parameters

    @property
    def engine(self) -> str | None:
        """The engine that ran the regression."""
        return self._outline.facts.engine

    @property
    def dropped(self) -> dict[str, int]:
        """The rows left out, counted by reason."""
        return dict(self._outline.facts.dropped)

    @property
    def sample(self) -> BoolArray:
        """For each row of the data, by position, whether it was used."""
        return self._held("sample", self._mask).copy()

    @property
    def cells(self) -> pd.DataFrame:
        """A row per cell: its keys, n, clusters, share, tau and se. Leads have share 0."""
        return self._effects.table(self._outline.facts.labels)

    @property
    def regression(self) -> pd.DataFrame:
        """Every coefficient, with t tests on the residual degrees of freedom."""
        if self._regression is None:
            raise AtePctError(
                "This result ran no regression of its own. See .cells for its inputs."
            )
        return self._regression.frame()

    @property
    def r(self) -> dict[str, Any]:
        """What Stata's ate_pct leaves in r(), with matrices as arrays of the same shapes."""
        facts, target = self._outline.facts, self._effects.target
        zeros = np.zeros_like(target.tau_cov)
        share_cov = zeros if target.share_cov is None else target.share_cov
        cross_cov = zeros if target.cross_cov is None else target.cross_cov
        nobs = np.nan if facts.nobs is None else facts.nobs
        treated = np.nan if facts.treated is None else facts.treated
        corrected = {"rho_c": float(self._rho_c[0])} if facts.small_sample else {}
        return {
            **corrected,
            "cmd": "ate_pct",
            "N": nobs,
            "N_T": treated,
            "p_T": treated / nobs,
            "b": self._sampling.values[None].copy(),
            "V": np.diag(self._sampling.se**2),
            "tau": target.tau[:, None].copy(),
            "w": target.shares[:, None].copy(),
            "Sigma_tau": target.tau_cov.copy(),
            "Sigma_w": share_cov.copy(),
            "delta": np.concatenate([target.tau, target.shares])[:, None],
            "Sigma_delta": np.block([[target.tau_cov, cross_cov.T], [cross_cov, share_cov]]),
        }

    def vcov(self) -> pd.DataFrame:
        """The full covariance of the three estimands."""
        return pd.DataFrame(self._cov, self._outline.index(), self._outline.index(), copy=True)

    def confint(self, alpha: float = 0.05, transform: bool = False) -> pd.DataFrame:
        """1 - `alpha` intervals; `transform` maps taubar's interval onto rho_a."""
        return self._interval(alpha, transform)

    def test(self, estimand: str, value: float = 0) -> pd.Series:
        """The two-sided test that `estimand` equals `value`: its statistic and pvalue.

        rho_a is tested in logs, as taubar = ln(1 + value).
        """
        check_choice("estimand", estimand, ESTIMANDS)
        if not pd.api.types.is_number(value) or not np.isfinite(value):
            raise AtePctError(f"value={value!r} is not a finite number. Give 0.1 for 10%.")
        if estimand != "taubar" and value <= -1:
            raise AtePctError(f"{estimand} lies above -1 (-100%). Give -0.1 for -10%.")
        row, null = (2, value) if estimand == "rho_b" else (0, value)
        null = np.log1p(value) if estimand == "rho_a" else null
        z, pvalue = (each[row] for each in self._sampling.test(null))
        return pd.Series({"statistic": z, "pvalue": pvalue}, name=f"{estimand} = {value:g}")

    def aggregate(self, by: str, *, bins: Sequence[int] | None = None) -> Aggregate:
        """The estimands by "event" (leads included), "cohort", "calendar", or a by= column.

        `bins` pools event times after estimation: it lists the first of each bin.
        """
        return aggregate(self._effects, self._outline, by, bins)

    def select(self, **keys: Any) -> Result:
        """The result for the cells with these keys, from the same regression.

        Each keyword is a key column of `cells`, with a value or several. Leads that match stay
        leads, for `aggregate` and `pretrend_test`.

        Examples
        --------
        >>> import ate_pct as ap
        >>> formula = "log(sales) ~ staggered(cohort, year) | id + year"
        >>> result = ap.fit(formula, ap.datasets.rollout(), cluster="id")
        >>> len(result.select(event=range(3), cohort=[2013, 2015]).cells)
        6
        """
        facts, notes = self._outline.facts, Notes()
        chosen, words = matching_cells(self._effects, keys)
        known = facts.shares == "iid" and lies_in_one_cohort(self._effects, chosen)
        effects = selected(self._effects, chosen, known)
        treated = effects.sizes[effects.in_target].sum()
        facts = replace(
            facts,
            shares="fixed" if known else facts.shares,
            treated=None if np.isnan(treated) else round(treated),
            selection="; ".join(filter(None, [facts.selection, words])),
        )
        notes.lines += self._inherited
        notes.assumptions += facts.assumptions
        if not (effects.in_target & self._effects.in_target).any():
            notes.add("Only leads are selected, so these are placebo effects.")
        return make_result(effects, facts, notes, self._regression, self._rows, self._mask)

    def heterogeneity_test(self, method: str = "auto", *, by: str | None = None) -> pd.Series:
        """The test that all cells in the target have one effect: statistic, df, pvalue.

        That is also the test of rho_b = rho_a.

        Parameters
        ----------
        method
            "flip" (calibrated by seeded sign flips of whole clusters), "wald", or "auto": flips
            wherever the result has the rows for them, and the Wald test with `by`.
        by
            A key, as in `aggregate`. The test is then that rho_b is the same at all of its levels,
            leads apart, however the cells within a level differ.
        """
        if by is not None:
            facts = self._outline.facts
            return joint_tests.equal_levels(self._effects, facts, self._rows, method, by)
        return joint_tests.heterogeneity(self._effects, self._outline.facts, self._rows, method)

    def pretrend_test(self, method: str = "auto", leads: str | None = None) -> pd.Series:
        """The test that every lead is zero: statistic, df, pvalue.

        `method` is as in `heterogeneity_test`. The statistic looks at the leads' "average" at each
        event time (the default for flips), or at "each" lead (the default for the Wald test).
        """
        return joint_tests.pretrend(self._effects, self._outline.facts, self._rows, method, leads)

    def pretrend_sensitivity(
        self, *, relative: Any = None, smooth: Any = None, event: Any = None, alpha: float = 0.05
    ) -> PretrendSensitivity:
        """Rambachan and Roth's intervals for rho_b, which let parallel trends fail by up to M.

        Parameters
        ----------
        relative
            Values of M. After the reference period, the violation changes by at most M times its
            largest change between two earlier periods.
        smooth
            Or values of M in log points, by which the violation's slope may change each period.
        event
            One event time. By default, the average of all from 0 on. `select` sets the window.
        alpha
            The intervals cover 1 - `alpha`.

        Examples
        --------
        >>> import ate_pct as ap
        >>> formula = "log(sales) ~ staggered(cohort, year) | id + year"
        >>> result = ap.fit(formula, ap.datasets.rollout()).select(event=range(-3, 3))
        >>> result.pretrend_sensitivity(relative=[0.5, 1]).confint().index.tolist()
        [0.5, 1.0]
        """
        return pretrend_sensitivity(self._effects, self._outline, relative, smooth, event, alpha)

    def bias_corrected(self) -> Corrected:
        """rho_c: rho_b less the upward bias of noisy cells. It takes rho_b's standard error.

        Examples
        --------
        >>> import ate_pct as ap
        >>> result = ap.from_estimates([0.0, 1.0], [[0.04, 0], [0, 0.04]], sizes=[50, 50])
        >>> result.bias_corrected().coef().round(3).to_dict()
        {'rho_c': 0.822}
        """
        return rho_c(self._rho_c, self._outline, self._sampling)

    def under_normality(
        self, r: Any, *, control: str = "auto", per_cell: bool | None = None
    ) -> UnderNormality | Sensitivity:
        """rho_b^+: the average percentage effect if log potential outcomes are jointly normal.

        Parameters
        ----------
        r
            Their correlation within cells: a number; "rank" (1); "independent" (the effect is
            independent of the untreated outcome); a dict or Series with one per cell; or a list,
            which gives a sensitivity table indexed by r.
        control
            Whose residuals give the untreated variance: "paired" (the cell's subgroup), "pooled"
            (all untreated rows), "pre" (the cohort before treatment), or "auto" to fit the design.
        per_cell
            Whether a list is one r per cell in the target, and not a grid. By default it is if it
            is as long as there are cells, and a note says so.

        Examples
        --------
        >>> import ate_pct as ap
        >>> result = ap.fit("log(wage) ~ effect(trained, by=site)", ap.datasets.training())
        >>> list(result.under_normality(0.8).coef().index)
        ['rho_b_plus']
        >>> result.under_normality([0, 0.5, 1]).coef().is_monotonic_decreasing
        True
        """
        rows = self._residuals("under_normality()")
        return under_normality(self._effects, rows, self._outline, r, control, per_cell)

    def bounds(
        self,
        method: str = "auto",
        *,
        strata: Any = None,
        covariates: Any = None,
        quantiles: str = "location-scale",
        reps: int = 499,
        seed: int = 0,
    ) -> Bounds:
        """The sharp bounds on the average percentage effect, if treatment is as good as random.

        Parameters
        ----------
        method
            "unconditional", within "strata", or also given "covariates". "auto" holds fixed what
            the model does, or only the strata if `strata` alone is given.
        strata, covariates
            Names from the model, or columns with a value for each row of the data, by position.
            The defaults are the by= subgroups crossed with the fixed effects, and the controls.
        quantiles
            Whether covariates move the outcome's "location", or its "location-scale".
        reps, seed
            Of the bootstrap, which runs when an interval is first asked for.

        Examples
        --------
        >>> import ate_pct as ap
        >>> result = ap.fit("log(wage) ~ effect(trained, by=site)", ap.datasets.training())
        >>> bounds = result.bounds()
        >>> bounds.method, bool(result.coef()["rho_b"] <= bounds.lower <= bounds.upper)
        ('strata', True)
        """
        if self._outline.facts.selection:
            raise AtePctError("bounds() is not built for a selection. Fit again with subset=.")
        if not self._effects.in_target.all() or self._outline.facts.term == "staggered":
            raise AtePctError(
                "The bounds are not identified in a staggered or event-study design. "
                + NO_MARGINALS
            )
        rows, mask = self._residuals("bounds()"), self.sample
        given = choose_conditioning(rows, self._outline.facts, mask, method, strata, covariates)
        taubar = (self._sampling.values[0], self._sampling.se[0])
        return sharp_bounds(rows, self._outline, mask, taubar, given, quantiles, reps, seed)

    def ratio_of_totals(self) -> Estimates:
        """After Poisson: the treated rows' total outcome over its counterfactual, less 1."""
        return totals.ratio_of_totals(
            self._effects, self._held("ratio_of_totals()", self._rows), self._outline
        )

    def to_pyfixest(self) -> Any:
        """The same regression on the same rows as a pyfixest fit, with a column per cell."""
        from ate_pct.results.to_pyfixest import to_pyfixest

        return to_pyfixest(self._held("to_pyfixest()", self._rows), self._outline.facts)

    def plot(self, ax: Axes | None = None, **options: Any) -> Axes:
        """Draw the cells and their shares, and return the axes. See the page on figures."""
        from ate_pct.plots import plot_result

        return plot_result(self, ax, **options)

    def describe(self, alpha: float = 0.05, joint: bool = False) -> Description:
        described, opinion = super().describe(alpha), ""
        if self._second_opinion is not None and not np.isnan(self._second_opinion.se).any():
            ((low, high),) = self._second_opinion.interval(alpha)
            opinion = (
                f"Small-sample inference gives rho_c = {self._second_opinion.values[0]:.1%}, with "
                f"a {100 - 100 * alpha:.10g}% interval from {low:.1%} to {high:.1%}."
            )
        cells = DescribedCells(self._effects, alpha)
        return replace(described, cells=cells, second_opinion=opinion)

    def _residuals(self, member: str) -> FittedRows:
        """The rows, for a member that reads the distribution of log outcomes."""
        rows = self._held(member, self._rows)
        if rows.means is not None or rows.first_stages is not None:
            what = "instrument=" if rows.means is None else 'family="poisson"'
            raise AtePctError(
                f"{member} is not built for {what}: it needs the distribution of the log outcome "
                "with and without treatment. Report rho_b."
            )
        return rows

    def _held(self, member: str, rows: Held | None) -> Held:
        if rows is not None:
            return rows
        if self._outline.facts.estimator and self._outline.facts.formula is not None:
            raise AtePctError(f"{member} needs the rows of one regression. Fit without method=.")
        if self._outline.facts.formula is None:
            raise AtePctError(f"{member} needs the rows of the data. Use ap.fit() to get it.")
        raise AtePctError(
            f"{member} needs every row in memory, which a fit on Dask never has. Fit a pandas "
            "data frame to get it."
        )


def make_result(
    effects: CellEffects,
    facts: FitFacts,
    notes: Notes,
    regression: RegressionTable | None = None,
    rows: FittedRows | None = None,
    mask: BoolArray | None = None,
    remedy: str = REMEDY,  # for asymptotic intervals that are too short
) -> Result:
    facts = replace(facts, assumptions=tuple(notes.assumptions))
    if facts.no_interval:
        effects = effects.without_errors()
    facts = replace(facts, tests=FitTests(effects, replace(facts, tests=None), rows))
    cov = estimate(effects.target)[1]
    if not facts.no_interval and not np.isfinite(cov).all():
        notes.warn(
            f"exp() overflows on an effect of {effects.target.tau.max():.4g} log points. "
            "The outcome must be in natural logs."
        )
    inherited, overall = tuple(notes.lines), CellEffects.overall
    (sampling, _, corrected), valid = effects.infer(overall), effects.second_opinion(overall)
    if effects.df is not None:
        cov = with_variances(cov, sampling.se**2)
    short, doubt = too_short(sampling, valid), f"{DOUBT} {remedy}"
    if effects.why_unchecked:
        doubt = f"{DOUBT} {effects.why_unchecked}"
    if short.any():
        notes.warn(doubt)
    elif effects.unseen:
        notes.warn(
            f"No residual shows the noise of {listing(effects.unseen)}, so the asymptotic errors "
            f"of the cells there are far too small. {remedy}"
        )
    outline = Description(
        "Average treatment effect in percent",
        facts,
        ESTIMANDS,
        reading(facts),
        tuple(notes.lines),
        cell_keys=effects.grouped_keys,
        leads=int(effects.leads.sum()),
        doubt="" if valid is None else doubt,
        too_short=tuple(short.tolist()),
        rho_c=tuple(corrected) if facts.small_sample else (),
    )
    opinion = None
    if effects.small_sample is not None and short.any():
        second = effects.small_sample.infer(overall)
        opinion = replace(second.sampling.rho_b, values=second.rho_c)
    return Result(
        outline, sampling, cov, corrected, effects, regression, rows, mask, opinion, inherited
    )
