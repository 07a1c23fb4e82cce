"""The defaults warn of nothing. Stata's errors get one warning, and only where they are short."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import ate_pct as ap
from ate_pct.replication import watersheds
from ate_pct.replication.sources import Locator
from tests.inference.support import EVENT_STUDY, panel, said

PLAIN, TWO_WAY = "y ~ effect(d)", "y ~ effect(d) | id + t"
ROWS, WEIGHTED = {"cluster": None}, {"weights": "w"}
COPIES, POISSON = {"weights": "w", "weights_type": "fweights", **ROWS}, {"family": "poisson"}


def experiment(treated, untreated):
    """The sizes of each side's clusters."""
    cluster = np.repeat(np.arange(len(treated) + len(untreated)), [*treated, *untreated])
    y = np.random.default_rng(0).normal(0, 0.3, len(cluster))
    return pd.DataFrame({"id": cluster, "d": 1 * (cluster < len(treated)), "y": y})


def sites(count, per_arm):
    site, d = np.divmod(np.arange(2 * count * per_arm) // per_arm, 2)
    return pd.DataFrame({"site": site, "d": d, "y": np.random.default_rng(0).normal(0.1 * d)})


def strata(count):
    return panel({0: 60}, 60, periods=10).assign(stratum=lambda d: d.id % count)


def weighted(heavy):
    return panel({3: 40}, 40).assign(w=lambda d: np.where(d.id < 77, 1, heavy))


def counts(controls):
    return panel({3: 60}, controls).assign(y=lambda d: 50 * np.exp(d.y))


def late_takers(treated):
    return panel({3: treated}, 40).assign(z=lambda d: d.d, d=lambda d: d.d * (d.t > 3))


def on_dask(data):
    return dd.from_pandas(data, npartitions=2)


TRAITS = pd.DataFrame(np.random.default_rng(0).normal(size=(60, 25))).add_prefix("x")
INSTRUMENT = "y ~ effect(d, instrument=z) | id + t"
CROSSED = {"cluster": ["id", "other"]}

TOO_SHORT = {
    "three treated units": (panel({3: 3}, 40), TWO_WAY, {}),
    "three controls": (panel({3: 40}, 3), TWO_WAY, {}),
    "three on each side": (panel({3: 3}, 3), TWO_WAY, {}),
    "periods as controls": (panel({3: 3}, 40), "y ~ effect(d) + C(t) | id", {}),
    "one control unit": (panel({3: 20, 4: 20}, 1), EVENT_STUDY, {}),
    "a cohort of one": (panel({2: 1, 3: 30}, 40), EVENT_STUDY, {}),
    "one control cluster": (experiment([10] * 40, [10]), PLAIN, {}),
    "one treated cluster outweighs the rest": (experiment([900] + [3] * 30, [10] * 90), PLAIN, {}),
    "three heavy controls among many": (weighted(200), TWO_WAY, WEIGHTED),
    "controls that enter late": (panel({3: 30}, 30).query("id < 33 or t > 2"), TWO_WAY, {}),
    "matched pairs": (strata(60), PLAIN + " | stratum", {}),
    "controls use up the clusters": (
        panel({0: 30}, 30).join(TRAITS, on="id"),
        " + ".join([PLAIN, *TRAITS]),
        {},
    ),
    "three untreated rows": (panel({0: 200}, 3, periods=1), PLAIN, ROWS),
    "many noisy cells": (sites(100, 25), "y ~ effect(d, by=site)", ROWS),
    "cells that are the clusters": (sites(10, 25), "y ~ effect(d, by=site)", {"cluster": "site"}),
    "two-way": (panel({3: 3}, 40).assign(other=lambda d: d.index), TWO_WAY, CROSSED),
    "instrument": (late_takers(3), INSTRUMENT, {}),
    "Poisson": (counts(3), TWO_WAY, POISSON),
    "Dask": (on_dask(panel({3: 3}, 40)), TWO_WAY, {}),
    "Dask, heavy controls": (on_dask(weighted(200)), TWO_WAY, WEIGHTED),
    "Dask, matched pairs": (on_dask(strata(60)), PLAIN + " | stratum", {}),
}
LONG_ENOUGH = {
    "forty on each side": (weighted(1), TWO_WAY, WEIGHTED),
    "fifteen per cohort": (panel({2: 15, 4: 15}, 15), EVENT_STUDY, {}),
    "many small cohorts": (panel(dict.fromkeys(range(2, 10), 4), 40, periods=12), EVENT_STUDY, {}),
    "a cluster trial": (experiment([10] * 30, [10] * 30), PLAIN, {}),
    "strata of eight clusters": (strata(15), PLAIN + " | stratum", {}),
    "pairs as clusters": (strata(60), PLAIN + " | stratum", {"cluster": "stratum"}),
    "twenty untreated rows": (panel({0: 200}, 20, periods=1), PLAIN, ROWS),
    "three rows that stand for sixty": (panel({0: 30}, 3, periods=1).assign(w=20), PLAIN, COPIES),
    "few noisy cells": (sites(10, 25), "y ~ effect(d, by=site)", ROWS),
    "two-way": (panel({3: 40}, 40).assign(other=lambda d: d.index), TWO_WAY, CROSSED),
    "instrument": (late_takers(40), INSTRUMENT, {}),
    "Poisson": (counts(60), TWO_WAY, POISSON),
    "Dask": (on_dask(panel({3: 40}, 40)), TWO_WAY, {}),
    "Dask, strata of eight clusters": (on_dask(strata(15)), PLAIN + " | stratum", {}),
}


def warnings_under_statas_errors(data, formula, options):
    """After seeing that the defaults give an interval and no warning."""
    options = {"cluster": "id", **options}
    result, warnings = said(ap.fit, formula, data, **options)
    assert warnings == [] and np.isfinite(result.se()).all()
    return said(ap.fit, formula, data, inference="asymptotic", **options)[1]


@pytest.mark.parametrize("name", TOO_SHORT)
def test_short_intervals_get_one_warning(name):
    (warning,) = warnings_under_statas_errors(*TOO_SHORT[name])
    assert "too s" in warning and 'inference="small-sample"' in warning


@pytest.mark.parametrize("name", LONG_ENOUGH)
def test_other_designs_get_none(name):
    assert warnings_under_statas_errors(*LONG_ENOUGH[name]) == []


def test_only_the_affected_levels_are_marked():
    data = panel({2: 3, 3: 30, 4: 2}, 40)
    result, warnings = said(ap.fit, EVENT_STUDY, data, cluster="id", inference="asymptotic")
    assert warnings == said(result.select, cohort=3)[1] == []
    cohorts, (warning,) = said(result.aggregate, "cohort")
    assert "cohort 2, 4." in warning
    marked = [row.too_short for row in cohorts.bias_corrected().describe().estimates]
    assert marked == [True, False, True]
    assert "too short" in said(result.select, cohort=2)[1][0]


@pytest.mark.parametrize("name", ["castle", "Medicaid", "mpdta", "watersheds"])
def test_default_fits_of_real_panels_warn_of_nothing(shared, name, tmp_path):
    file, formula = {
        "castle": ("castle.dta", "l_homicide ~ staggered(effyear, year) | sid + year"),
        "Medicaid": (
            "estimators/ehec_data.dta",
            "log(dins) ~ staggered(yexp2, year) | stfips + year",
        ),
        "mpdta": (
            "estimators/mpdta.dta",
            "lemp ~ staggered(first_treat, year) | countyreal + year",
        ),
        "watersheds": ("watersheds_dataset.dta", watersheds.FORMULA),
    }[name]
    data = shared / "data" / file
    if name == "watersheds":
        data = watersheds.load(Locator([data], tmp_path, "")).frame
    result, warnings = said(ap.fit, formula, data)
    assert warnings == [] and np.isfinite(result.confint()).all(axis=None)
    for by in ("event", "cohort"):
        assert said(result.aggregate, by)[1] == []
