"""Rollouts that a model pools or hides, and the hints that lead out of them."""

import re

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from linearmodels import RandomEffects

import ate_pct as ap
from tests.checks.designs import TIMING
from tests.design.panels import panel, true_rho
from tests.design.support import fit, fit_and_warnings
from tests.postestimation.cases import quietly
from tests.stata.helpers import ran
from tests.test_unseen_changes import warned


@pytest.mark.parametrize("held", [lambda data: data, lambda data: dd.from_pandas(data, 2)])
@pytest.mark.parametrize(
    ("times", "effects"), [(range(0, 20, 2), "id + t"), (range(4, 16), "id[t] + t")]
)
def test_bins_are_checked_where_the_leads_must_stay_pooled(held, times, effects):
    def run(growth, bins="[0]"):
        data = panel(times, (8, 12, np.nan), growth)
        model = f"y ~ staggered(g, t, bins={bins}) | {effects}"
        return data, *fit_and_warnings(model, held(data), cluster="id")

    assert "bins" not in " ".join(run(0)[2])
    message = " ".join(run(0.1)[2])
    data, result, messages = run(0.1, re.search(r"Write bins=(\[.*?\])", message)[1])
    assert result.coef()["rho_b"] == pytest.approx(true_rho(data), abs=0.02)
    assert "bins" not in " ".join(messages)
    assert result.aggregate("event", bins=[0]).coef()[0, "rho_b"] == pytest.approx(
        result.coef()["rho_b"]
    )


def test_imputing_warns_that_an_early_reference_leaves_nothing_out():
    data, model = panel(), "y ~ staggered(g, t, {}) | id + t"
    data["y"] += 0.2 * (data.t == data.g - 1)
    assert "add anticipation=1" in warned(ap.impute, model.format("ref=-2"), data)
    imputed = ap.impute(model.format("ref=-2, anticipation=1"), data)
    assert imputed.coef()["rho_b"] == pytest.approx(true_rho(data), abs=0.005) and not any(
        "ref=" in note for note in imputed.notes
    )


@pytest.mark.parametrize(
    "entry",
    [
        lambda data: ap.ate_pct(smf.mixedlm("y ~ d + C(t)", data, groups="id").fit(), "d"),
        lambda data: ap.ate_pct(
            RandomEffects.from_formula(
                "y ~ 1 + d + C(year)", data.assign(year=data.t).set_index(["id", "t"])
            ).fit(),
            "d",
        ),
        lambda data: ran("xtset id t\nxtreg y d i.t, re\nate_pct d", data),
        lambda data: ap.ate_pct(
            smf.ols("y ~ d + C(id) + C(t)", data.astype({"id": "category"}).query("id != 5")).fit(),
            "d",
        ),
    ],
)
def test_a_rollout_under_random_effects_or_beside_an_empty_level(entry):
    assert TIMING in warned(entry, panel(units=30))
    assert TIMING not in warned(entry, panel(cohorts=(6, np.nan), units=30))


def test_a_cohort_is_selected_by_its_date_between_rows():
    data, months = (
        panel(cohorts=(4, 5, np.nan), units=30),
        pd.date_range("2020", periods=11, freq="MS"),
    )
    starts = {4: months[3] + pd.Timedelta(days=14), 5: months[4] + pd.Timedelta(days=14)}
    dated = data.assign(t=months[data.t], g=data.g.map(starts))
    formula = "y ~ staggered(g, t) | id + t"
    found = fit(formula, dated).select(cohort=starts[5]).coef()
    assert np.allclose(found, fit(formula, data).select(cohort=5).coef())
    assert found.equals(fit(formula, dated).select(cohort="2020-05-15").coef())


def test_imputed_event_times_can_be_pooled():
    data = panel(units=10)
    result = quietly(ap.impute, "y ~ staggered(g, t) | id + t", data)
    late = np.nanmean(result.effects[(data.t - data.g >= 2).to_numpy()])
    assert result.aggregate("event", bins=[0, 2]).coef()[2, "taubar"] == pytest.approx(late)
    with pytest.raises(ap.AtePctError, match="pools event times"):
        result.aggregate("cohort", bins=[0, 2])
