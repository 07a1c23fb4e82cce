import warnings

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose
from scipy import stats

import ate_pct as ap
from tests.regression.dense_small_sample import Dense

EVENT_STUDY = "y ~ staggered(cohort, t) | id + t"


def panel(sizes, never, periods=6, seed=0, effect=0.2):
    """`sizes` gives the units of each cohort. Errors are random walks."""
    cohorts = np.repeat([*sizes, np.nan], [*sizes.values(), never])
    unit, t = np.divmod(np.arange(len(cohorts) * periods), periods)
    noise = np.random.default_rng(seed).normal(0, 0.1, (len(cohorts), periods)).cumsum(axis=1)
    data = pd.DataFrame({"id": unit, "t": t, "cohort": cohorts[unit]})
    data["d"] = (data.t >= data.cohort).astype(int)
    return data.assign(y=noise.ravel() + effect * data.d)


def said(call, *arguments, **options):
    """What the call returns, and its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = call(*arguments, **options)
    return found, [str(each.message) for each in caught if each.category is ap.AtePctWarning]


def fit(data, formula=EVENT_STUDY, **options):
    return said(ap.fit, formula, data, **{"cluster": "id", **options})[0]


def asymptotic(data, formula=EVENT_STUDY, **options):
    return fit(data, formula, inference="asymptotic", **options)


def small(data, formula=EVENT_STUDY, **options):
    return fit(data, formula, inference="small-sample", **options)


def log_interval(tau, variances, shares, noise, df, spread=None):
    """The ends for rho_b. `noise` is the variance that the effects give ln(1 + rho_b), and
    `spread` is its whole variance, if the shares add to that."""
    centre = np.log(shares @ np.exp(tau - variances / 2)) + noise / 2
    return np.expm1(stats.t.interval(0.95, df, centre, np.sqrt(spread or noise)))


def parts(tau, shares):
    """How ln(1 + rho_b) moves with each effect."""
    return shares * np.exp(tau) / (shares @ np.exp(tau))


def dense_fit(outcome, cells, others, cluster=None, weights=None):
    """For a model in which nothing is borrowed across periods."""
    rows = len(outcome)
    return Dense(
        np.asarray(outcome, float),
        np.column_stack([cells, *others]),
        slice(cells.shape[1]),
        np.ones(rows) if weights is None else np.asarray(weights, float),
        np.arange(rows) if cluster is None else np.asarray(cluster),
        np.zeros(rows),
    )


def assert_pvalues_agree_with_intervals(result, alphas=(0.01, 0.05, 0.3)):
    for alpha in alphas:
        for estimand, ends in result.confint(alpha).iterrows():
            for end in ends[np.isfinite(ends) & ((ends > -1) | (estimand == "taubar"))]:
                assert_allclose(result.test(estimand, end)["pvalue"], alpha, rtol=1e-6)
        low, high = result.confint(alpha).to_numpy().T
        assert ((result.pvalue() < alpha) == ((low > 0) | (high < 0))).all()
