import warnings

import numpy as np
import pandas as pd

import ate_pct as ap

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
