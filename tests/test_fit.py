"""`fit` against the dummy regression, over its options and with both engines."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from tests.brute_force import assert_agrees, combined, dummies, event_study, regress
from tests.design.support import BY_SITE, both_engines, fit, staggered, stores, unbalanced, workers

SHARES = ["iid", "fixed", "clustered"]
DATA, PANEL = workers(), unbalanced()


def by_site(data=DATA, **options):
    cell = data.site.where(data.trained == 1)
    return regress(data.lny, cell, [data.age, dummies(data.site)[:, 1:]], psd=True, **options)


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("cluster", [[], ["firm"], ["firm", "month"]], ids=str)
@pytest.mark.parametrize("absorb", [[], ["firm"], ["month", "firm"]], ids=str)
def test_effects_by_subgroup(absorb, cluster, weights):
    formula = BY_SITE + (" | " + " + ".join(absorb) if absorb else "")
    data = DATA.assign(age=DATA.age / 10)
    expected = by_site(
        data,
        absorb=[data[name] for name in absorb],
        cluster=[data[name] for name in cluster],
        weights=weights and data[weights],
    )
    for shares, engine in product(SHARES, ["pyfixest", "sparse"]):
        options = {"cluster": cluster, "weights": weights, "shares": shares, "engine": engine}
        result = fit(formula, data, **options)
        assert result.engine == engine
        assert result.n_parameters == expected.parameters
        assert_agrees(result, expected.average(shares=shares))


@both_engines
@pytest.mark.parametrize("weights", [None, "w"])
def test_classical_errors(weights, engine):
    expected = by_site(absorb=[DATA.firm], weights=weights and DATA[weights], robust=False)
    result = fit(BY_SITE + " | firm", DATA, vcov="iid", weights=weights, engine=engine)
    assert_agrees(result, expected.average())


@both_engines
@pytest.mark.parametrize("shares", SHARES)
@pytest.mark.parametrize("target", ["all", "untreated"])
@pytest.mark.parametrize("weights", [None, "w"])
def test_other_targets_take_their_own_subgroup_shares(weights, target, shares, engine):
    counted = dummies(DATA.site) * ((DATA.trained == 0) | (target == "all")).to_numpy()[:, None]
    expected = by_site(cluster=[DATA.firm], weights=weights and DATA[weights])
    options = {"target": target, "shares": shares, "weights": weights, "engine": engine}
    result = fit(BY_SITE, DATA, cluster="firm", **options)
    assert_agrees(result, expected.average(shares=shares, sizes=lambda each: each @ counted))


@pytest.mark.parametrize(("target", "shares"), list(product(["treated", "all"], SHARES)))
def test_arms_by_subgroup(target, shares):
    treated = DATA.site != "north"
    cell = pd.Series(combined(DATA, ["site", "female"])).where(treated)
    expected = regress(DATA.lny, cell, [DATA.female], cluster=[DATA.month])
    arms, sexes = dummies(DATA.site.where(treated)), dummies(DATA.female)
    sizes = None if target == "treated" else lambda w: np.outer(w @ arms, w @ sexes).ravel()
    formula = "lny ~ effect(site, ref='north', by=female)"
    result = fit(formula, DATA, cluster="month", target=target, shares=shares)
    assert_agrees(result, expected.average(shares=shares, sizes=sizes))


@both_engines
def test_other_shapes_of_effect(engine):
    crossed = combined(DATA, ["site", "female"])
    treated = DATA.trained == 1
    cases = {
        "effect(trained)": (DATA.trained.where(treated), []),
        "effect(trained, by=site, main=False)": (DATA.site.where(treated), []),
        "effect(site, ref='south')": (DATA.site.where(DATA.site != "south"), []),
        "effect(trained, by=[site, female])": (
            pd.Series(crossed).where(treated),
            [dummies(crossed)],
        ),
    }
    for term, (cell, controls) in cases.items():
        expected = regress(DATA.lny, cell, [DATA.age, *controls]).average()
        assert_agrees(fit(f"lny ~ {term} + age", DATA, engine=engine), expected)


@both_engines
@pytest.mark.parametrize("shares", SHARES)
def test_ready_made_dummies_with_leads(shares, engine):
    site = pd.get_dummies(DATA.site.where(DATA.trained == 1))
    data = DATA.join(site.set_axis(["g1post", "g2post", "g3post", "g1pre"], axis=1))
    result = fit(
        'lny ~ dummies("g*post*", pre="g*pre*") + age + site',
        data,
        cluster="firm",
        shares=shares,
        engine=engine,
    )
    assert_agrees(result, by_site(cluster=[DATA.firm]).average(DATA.site != "west", shares))


@both_engines
def test_combined_effects_and_slopes(engine):
    slopes = dummies(DATA.firm) * DATA.age.to_numpy()[:, None] / 10
    cases = {
        "firm^female": ([], [combined(DATA, ["firm", "female"])]),
        "firm[age]": ([slopes], [DATA.firm]),
        "firm[[age]]": ([slopes], []),
        "month + firm[[age]]": ([slopes], [DATA.month]),
    }
    for effects, (controls, absorb) in cases.items():
        result = fit(f"lny ~ effect(trained) | {effects}", DATA, engine=engine, singletons="keep")
        expected = regress(DATA.lny, DATA.trained.where(DATA.trained == 1), controls, absorb)
        assert_agrees(result, expected.average())


EVENT = PANEL.year - PANEL.cohort
BINNED = EVENT.replace({-7: -5, -6: -5, -3: -4, -1: -2, 1: 0, 2: 0, 4: 3, 5: 3, 6: 3})


@both_engines
@pytest.mark.parametrize(
    ("options", "event", "reference"),
    [
        ("", EVENT, [-1]),
        ("ref=-2", EVENT, [-2]),
        ("ref=[-1, -3]", EVENT, [-1, -3]),
        ("bins=[-4, -2, 0, 3]", BINNED, [-2]),
        ("bins=[-4, -2, 0, 3], ref=-3", BINNED, [-4]),
        ("control='notyet'", EVENT, range(-9, 0)),
        ("control='notyet', bins=[0, 3]", BINNED, range(-9, 0)),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_staggered(options, event, reference, engine):
    expected = event_study(PANEL, event, reference)
    for shares in SHARES:
        result = fit(staggered(options), PANEL, cluster="id", shares=shares, engine=engine)
        assert_agrees(result, expected.average(EVENT >= 0, shares))
    assert_allclose(result.cells.tau, expected.tau, rtol=1e-7)
    assert_allclose(result.cells.se, np.sqrt(np.diag(expected.cov)), rtol=1e-7)


@both_engines
@pytest.mark.parametrize(("control", "reference"), [("last", [-1]), ("notyet", range(-9, 0))])
def test_staggered_without_never_treated_units(control, reference, engine):
    adopters = PANEL.dropna()
    result = fit(staggered(f"control={control!r}"), adopters, cluster="id", engine=engine)
    kept = adopters[adopters.year < 2017]
    kept = kept.assign(cohort=kept.cohort.where(kept.cohort < 2017))
    expected = event_study(kept, reference=reference)
    assert_agrees(result, expected.average(kept.year >= kept.cohort))
    assert (result.sample == (adopters.year < 2017)).all()


@both_engines
def test_staggered_with_unit_trends(engine):
    trends = dummies(PANEL.id) * (PANEL.year - 2015).to_numpy()[:, None]
    expected = event_study(PANEL, reference=range(-9, 0), controls=[PANEL.x, trends], cluster=[])
    result = fit(staggered("control='notyet'", "id[year] + year"), PANEL, vcov="HC1", engine=engine)
    assert_allclose(result.coef(), expected.average(EVENT >= 0)[0], rtol=1e-7)
    # reghdfe counts every slope, although the common trend is already among the year effects.
    assert result.n_parameters == expected.parameters + 1
    inflation = (len(PANEL) - expected.parameters) / (len(PANEL) - result.n_parameters)
    assert_allclose(result.cells.se**2, np.diag(expected.cov) * inflation, rtol=1e-7)


@both_engines
def test_cohort_effects_keep_the_never_treated(engine):
    panel = stores()  # cohort effects are refused in an unbalanced one
    cohort = panel.cohort.fillna(0)
    expected = event_study(panel, reference=range(-9, 0), absorb=[cohort, panel.year])
    result = fit(staggered("control='notyet'", "cohort + year"), panel, cluster="id", engine=engine)
    assert result.dropped == {}
    assert_agrees(result, expected.average(panel.year >= panel.cohort))
