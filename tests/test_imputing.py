import pickle

import numpy as np
import pandas as pd
import pytest

import ate_pct as ap

pytestmark = pytest.mark.filterwarnings("error::ate_pct.AtePctWarning")

PANEL = "log(sales) ~ staggered(cohort, year) + x | id + year"


@pytest.fixture
def panel():
    return ap.datasets.rollout(40).assign(w=lambda d: 1 + np.arange(len(d)) % 3)


def dummies(column):
    return pd.get_dummies(column).to_numpy(float)


def brute_force(outcome, columns, treated, weights=1):
    """Each treated row's outcome less its prediction from a dummy regression on the others."""
    x, y, treated = np.column_stack(columns), np.log(np.asarray(outcome)), np.asarray(treated)
    root = np.sqrt(np.asarray(weights) * ~treated)
    return (y - x @ np.linalg.lstsq(x * root[:, None], y * root, rcond=None)[0])[treated]


def panel_effects(d, weights=1):
    columns = [d.x, dummies(d.id), dummies(d.year)]
    return brute_force(d.sales, columns, d.year >= d.cohort, weights)


def averages(effects, weights=None):
    mean = np.average(effects, weights=weights)
    return [mean, np.exp(mean) - 1, np.average(np.exp(effects), weights=weights) - 1]


@pytest.mark.parametrize("engine", ["pyfixest", "sparse"])
def test_agrees_with_a_dummy_regression(panel, engine):
    imputed, effects = ap.impute(PANEL, panel, engine=engine), panel_effects(panel)
    treated = panel[panel.year >= panel.cohort]
    assert imputed.coef().tolist() == pytest.approx(averages(effects))
    assert imputed.effects[treated.index] == pytest.approx(effects)
    assert np.isnan(np.delete(imputed.effects, treated.index)).all()
    keys = {"event": treated.year - treated.cohort, "cohort": treated.cohort}
    for by, key in (keys | {"calendar": treated.year}).items():
        found = imputed.aggregate(by).coef()
        assert found.index.names == ["level", "estimand"]
        assert found.index.unique("level").tolist() == sorted(set(key))
        for level in set(key):
            assert found[level].tolist() == pytest.approx(averages(effects[key == level]))


def test_bins_pool_event_times(panel):
    formula = PANEL.replace("year)", "year, bins=[-1, 0, 3])")
    by_event = ap.impute(formula, panel).aggregate("event")
    event = (panel.year - panel.cohort)[panel.year >= panel.cohort]
    assert by_event.coef()[3].tolist() == pytest.approx(averages(panel_effects(panel)[event >= 3]))
    assert "0 to 2" in repr(by_event)


def test_weights(panel):
    weighted = ap.impute(PANEL, panel, weights="w", weights_type="fweights")
    expanded = ap.impute(PANEL, panel.loc[panel.index.repeat(panel.w)])
    expected = averages(panel_effects(panel, panel.w), panel.w[panel.year >= panel.cohort])
    sampled = ap.impute(PANEL, panel, weights="w", weights_type="pweights")
    for imputed in (weighted, expanded, sampled):
        assert imputed.coef().tolist() == pytest.approx(expected)
    assert (weighted.nobs, sampled.nobs) == (panel.w.sum(), len(panel))


def test_needs_no_reference_period_and_no_never_treated_units(panel):
    panel = panel[panel.cohort.notna() & (panel.year != panel.cohort - 1)]
    panel = panel[panel.year != 2016]
    imputed = ap.impute(PANEL, panel)
    assert imputed.dropped == {"in periods with no untreated comparison": (panel.year > 2016).sum()}
    expected = averages(panel_effects(panel[panel.year < 2016]))
    assert imputed.coef().tolist() == pytest.approx(expected)


def test_last_cohort_as_the_control(panel):
    imputed = ap.impute(PANEL.replace("year)", "year, control='last')"), panel)
    kept = panel[panel.cohort.notna() & (panel.year < 2017)]
    assert imputed.coef().tolist() == pytest.approx(averages(panel_effects(kept)))
    assert imputed.aggregate("event").coef().index.unique("level").tolist() == [0, 1, 2, 3]


def test_one_untreated_row_identifies_an_intercept_but_no_slope(panel):
    unit = panel.id[panel.cohort == 2013].iloc[0]
    panel = panel[(panel.id != unit) | (panel.year >= 2012)]
    imputed = ap.impute(PANEL, panel)
    assert imputed.sample.all()
    assert imputed.coef().tolist() == pytest.approx(averages(panel_effects(panel)))
    with pytest.raises(ap.AtePctError, match="not identified for 7 treated rows"):
        ap.impute(PANEL.replace("| id", "| id[year]"), panel)


def test_a_row_without_a_counterfactual_is_refused_or_counted(panel):
    unit = panel.id[panel.cohort == 2017].iloc[0]
    panel = panel[(panel.id != unit) | (panel.year >= 2017)]
    with pytest.raises(ap.AtePctError, match=r'3 treated rows, in cohort=2017.*="drop"'):
        ap.impute(PANEL, panel)
    with pytest.warns(ap.AtePctWarning, match="3 treated rows") as caught:
        imputed = ap.impute(PANEL, panel, unidentified="drop")
    assert str(caught[0].message) in imputed.notes
    assert imputed.dropped == {"treated with no identified counterfactual": 3}
    assert (imputed.sample == (panel.id != unit)).all()
    expected = averages(panel_effects(panel[panel.id != unit]))
    assert imputed.coef().tolist() == pytest.approx(expected)


def test_a_control_that_varies_only_among_the_treated_is_named(panel):
    panel["dose"] = (panel.year >= panel.cohort) * (1 + panel.x**2)
    with pytest.raises(ap.AtePctError, match=r"built from the treatment \(dose\)"):
        ap.impute(PANEL.replace("+ x", "+ dose + x"), panel, unidentified="drop")


def test_effect_and_dummies():
    d = ap.datasets.training(300)
    effects = brute_force(d.wage, [d.age, dummies(d.site)], d.trained == 1)
    imputed = ap.impute("log(wage) ~ effect(trained, by=site) + age", d)
    west = effects[d.site[d.trained == 1] == "west"]
    assert imputed.coef().tolist() == pytest.approx(averages(effects))
    assert imputed.aggregate("site").coef()["west"].tolist() == pytest.approx(averages(west))
    d = d.assign(g1=d.trained * d.female, g2=d.trained * (1 - d.female))
    ready_made = ap.impute("log(wage) ~ dummies(g1, g2) + age | site", d)
    assert ready_made.coef().tolist() == pytest.approx(averages(effects))
    with pytest.raises(ap.AtePctError, match="no untreated rows"):
        ap.impute("log(wage) ~ dummies(g1, g2)", d[d.trained == 1])


def test_nonpositive_outcomes(panel):
    panel.loc[0, "sales"] = 0
    with pytest.raises(ap.AtePctError, match="zero or negative"):
        ap.impute(PANEL, panel)
    assert ap.impute(PANEL, panel, nonpositive="drop").dropped == {"nonpositive outcome": 1}


def test_prints_the_caveat_and_gives_no_standard_errors(panel):
    imputed = pickle.loads(pickle.dumps(ap.impute(PANEL, panel)))
    for shown in (imputed, imputed.aggregate("cohort")):
        assert "upper bound" in " ".join(repr(shown).split())
        assert "inconsistent" in shown._repr_html_()
        with pytest.raises(ap.AtePctError, match="no standard errors"):
            shown.se()
