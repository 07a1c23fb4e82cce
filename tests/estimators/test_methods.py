"""method="dr", "reg" and "ipw", against R's did, the regression, and statsmodels."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import ate_pct as ap

pytestmark = pytest.mark.filterwarnings("ignore::ate_pct.AtePctWarning")
METHODS = ["dr", "reg", "ipw"]


def panel(sizes, members=1, seed=0):
    """`sizes` counts the states by cohort, and each has `members` units."""
    random = np.random.default_rng(seed)
    cohorts = np.repeat(list(sizes), list(sizes.values()))
    unit, t = np.divmod(np.arange(len(cohorts) * members * 6), 6)
    state, count = unit // members, unit.max() + 1
    x, w = random.normal(size=count)[unit], random.uniform(1, 3, len(cohorts))[state]
    y = 0.1 * x * t + 0.2 * (t >= cohorts[state]) + random.normal(0, 0.2, len(t))
    columns = {"id": unit, "state": state, "t": t, "g": cohorts[state], "x": x, "w": w}
    return pd.DataFrame({**columns, "y": np.exp(y), "half": unit % 2, "kind": unit % 3})


def staggered(options):
    return f"log(y) ~ staggered(g, t, {options}) | id + t"


PANEL = panel({np.inf: 40, 2: 20, 4: 20})


def test_rs_did(shared):
    cases = json.loads((shared / "reference/pretrends.json").read_text())["cases"]
    cases = [case for case in cases if case["kind"] == "callaway_santanna"]
    assert cases
    files = {
        name: ap.read(shared / "data/estimators" / name) for name in {c["data"] for c in cases}
    }
    files["mpdta.dta"]["w"] = np.exp(files["mpdta.dta"].lpop.astype(float))
    for case in cases:
        o = case["options"]
        term = (
            f"staggered({o['cohort']}, year, method={o['method']!r}, covariates={o['covariates']}, "
            f"control={o['control'].removesuffix('treated')!r})"
        )
        formula, data = f"{o['outcome']} ~ {term} | {o['unit']} + year", files[case["data"]]
        result = ap.fit(formula, data, weights=o["weights"], inference="asymptotic")
        cells = result.cells.rename(columns={"tau": "att"})
        for name, expected in case["cells"].items():
            assert cells[name].tolist() == pytest.approx(expected, abs=1e-7), case["id"]
        events = result.aggregate("event")
        for name in ("taubar", "rho_b"):
            for key, of in ((name, "coef"), (f"se_{name}", "se")):
                assert getattr(result, of)()[name] == pytest.approx(case["overall"][key], abs=1e-7)
                found = getattr(events, of)().xs(name, level="estimand").tolist()
                assert found == pytest.approx(case["by_event"][key], abs=1e-7)


def test_rs_did_with_clusters(shared):
    cases = json.loads((shared / "reference/estimators.json").read_text())["callaway_santanna"]
    data = ap.read(shared / "data/estimators/mpdta.dta").eval("state = countyreal // 1000")
    term = 'staggered(first_treat, year, covariates=[lpop], method="dr")'
    result = ap.fit(f"lemp ~ {term} | countyreal + year", data, vcov={"CRV1": "state"})
    for name, expected in cases["cases"]["C7"]["summaries"].items():
        assert result.coef()[name] == pytest.approx(expected["estimate"], abs=1e-8)
        assert result.se()[name] == pytest.approx(expected["se_sampled_raw"], abs=1e-8)


@pytest.mark.parametrize(
    ("data", "term", "options"),
    [
        (PANEL, "", {}),
        (PANEL, "anticipation=1", {"shares": "fixed"}),
        (panel({np.inf: 12, 2: 1, 3: 4, 4: 1}), "", {}),
        (panel({np.inf: 12, 2: 1, 3: 4, 4: 1}), "", {"weights": "w"}),
        (panel({np.inf: 9, 2: 1, 4: 3}, members=3), "", {"cluster": "state"}),
        (panel({np.inf: 1, 2: 5, 4: 5}), "ref=-2", {}),
        (panel({2: 5, 3: 2, 5: 6}), 'control="last"', {}),
    ],
)
def test_without_covariates_it_is_the_regression(data, term, options):
    result = pickle.loads(pickle.dumps(ap.fit(staggered(f'method="dr", {term}'), data, **options)))
    expected = ap.fit(staggered(term), data, **options)
    pd.testing.assert_frame_equal(result.tidy(), expected.tidy())
    pd.testing.assert_frame_equal(result.cells, expected.cells)
    for by in ("event", "cohort", "calendar"):
        pd.testing.assert_frame_equal(result.aggregate(by).tidy(), expected.aggregate(by).tidy())


def test_a_late_cohort_is_a_comparison_until_its_anticipation():
    data, formula = panel({np.inf: 5, 3: 4, 6: 4}), staggered('method="dr", anticipation=1')
    found = ap.fit(formula, data).cells.tau.tolist()
    early, late = (
        ap.fit(formula, rows).cells.tau
        for rows in (data.replace({"g": {6: np.inf}}), data[data.g != 6])
    )
    assert found == pytest.approx([*early[:-1], late.iloc[-1]])


def test_subgroups_are_compared_within_themselves():
    options = 'covariates=[x], method="dr", control="notyet"'
    both = ap.fit(staggered(f"{options}, by=half"), PANEL)
    alone = ap.fit(staggered(options), PANEL, subset="half == 1")
    pd.testing.assert_frame_equal(both.select(half=1).tidy(), alone.tidy())
    assert both.pretrend_test()["df"] == 3


def test_a_changing_covariate_is_taken_from_the_earlier_period():
    data = panel({np.inf: 30, 3: 20})
    data["z"] = data.x + np.random.default_rng(1).normal(size=len(data))
    cells = ap.fit(staggered('covariates=[z], method="dr"'), data).cells.set_index("event")
    for event, period in ((-3, 0), (1, 2)):
        fixed = data.assign(z=data.z[data.t == period].to_numpy()[data.id])
        expected = ap.fit(staggered('covariates=[z], method="dr"'), fixed).cells.set_index("event")
        assert cells.tau[event] == pytest.approx(expected.tau[event])


def test_without_never_treated_units_the_last_cohort_only_serves_as_a_comparison():
    data = panel({2: 9, 3: 9, 5: 9})
    options = 'covariates=[x], method="reg", control="notyet"'
    expected = ap.fit(staggered(options), data[data.t < 5].replace({"g": {5: np.inf}}))
    pd.testing.assert_frame_equal(ap.fit(staggered(options), data).cells, expected.cells)


@pytest.mark.parametrize("method", METHODS)
def test_one_category_makes_every_method_match_exactly(method):
    """The one-unit cohort has a single category, where the logit's coefficients are infinite."""
    data = panel({np.inf: 15, 2: 1, 4: 7})
    result = ap.fit(staggered(f"covariates=[C(kind)], method={method!r}"), data)
    wide = np.log(data.pivot(index=["g", "kind", "id"], columns="t", values="y"))
    expected = []
    for cohort in (2, 4):
        change = wide[5] - wide[cohort - 1]
        expected.append((change[cohort] - change[np.inf].groupby("kind").mean()).mean())
    assert result.cells.query("cohort + event == 5").tau.tolist() == pytest.approx(expected)
    assert np.isfinite(result.aggregate("cohort").confint()).all(axis=None)


def cross_section(size=90):
    random = np.random.default_rng(3)
    x, kind = random.normal(size=size), random.choice(["a", "b"], size)
    d = 1 * (0.6 * x + random.logistic(size=size) > 0)
    y = np.exp(0.3 * x**2 + d * (0.2 + 0.2 * x) + random.normal(0, 0.3, size))
    columns = {"x": x, "kind": kind, "d": d, "y": y, "w": random.integers(1, 4, size)}
    return pd.DataFrame({**columns, "school": np.arange(size) % 10, "half": np.arange(size) % 2})


def by_the_book(data, w, method, target):
    x, y, d = np.column_stack([np.ones(len(w)), data.x, data.kind == "b"]), np.log(data.y), data.d
    p = sm.GLM(d, x, sm.families.Binomial(), var_weights=w).fit(tol=1e-13).predict()
    inside, tilt = {"treated": (d, p), "untreated": (1 - d, 1 - p), "all": (1, 1)}[target]
    means = []
    for arm, chance in ((d, p), (1 - d, 1 - p)):
        fitted = 0 * y if method == "ipw" else x @ sm.WLS(y, x, w * arm).fit().params
        rest = 0 if method == "reg" else np.average(y - fitted, weights=w * arm * tilt / chance)
        means.append(np.average(fitted, weights=w * inside) + rest)
    return means[0] - means[1]


@pytest.mark.parametrize("target", ["treated", "untreated", "all"])
@pytest.mark.parametrize("method", METHODS)
def test_a_cross_section_and_its_numerical_influence(method, target):
    data = cross_section()
    formula = f"log(y) ~ effect(d, covariates=[x, kind], method={method!r})"
    result = ap.fit(formula, data, target=target, weights="w", vcov={"CRV1": "school"})
    tau = by_the_book(data, data.w, method, target)
    nudged = (data.w * (1 + 1e-6 * (data.school == school)) for school in range(10))
    influence = [(by_the_book(data, w, method, target) - tau) / 1e-6 for w in nudged]
    assert result.coef()["taubar"] == pytest.approx(tau, abs=1e-9)
    assert result.se()["taubar"] == pytest.approx(np.linalg.norm(influence), rel=1e-5)


@pytest.mark.parametrize("target", ["treated", "untreated", "all"])
def test_arms_and_subgroups_without_covariates_are_the_regression(target):
    data = cross_section().assign(arm=lambda rows: rows.d * (1 + (rows.kind == "b")))
    formula = "log(y) ~ effect(arm, ref=0, by=half{})"
    result, expected = (
        ap.fit(formula.format(m), data, target=target) for m in (', method="dr"', "")
    )
    pd.testing.assert_frame_equal(result.tidy(), expected.tidy())


def test_where_the_cells_are_the_clusters_their_spread_gives_the_error():
    data, formula = ap.datasets.training(), "log(wage) ~ effect(trained, by=site{})"
    result = ap.fit(formula.format(', method="dr"'), data, cluster="site")
    pd.testing.assert_frame_equal(
        result.tidy(), ap.fit(formula.format(""), data, cluster="site").tidy()
    )


def test_a_panel_with_no_residuals_gets_no_interval():
    result = ap.fit(staggered('method="dr"'), panel({np.inf: 1, 3: 1}))
    assert np.isfinite(result.coef()).all() and result.se().isna().all()
    assert "no residual" in result.describe().no_interval


@pytest.mark.parametrize("option", ['method="dr"', 'control="notyet", leads=1'])
def test_dask_is_refused_by_name(option):
    frame = pytest.importorskip("dask.dataframe").from_pandas(PANEL, npartitions=2)
    with pytest.raises(ap.AtePctError, match=r"(method|leads)= is not built for Dask"):
        ap.fit(staggered(option), frame)


def test_fweights_are_copies():
    data, formula = cross_section(), 'log(y) ~ effect(d, by=half, covariates=[x], method="dr")'
    result = ap.fit(formula, data, weights="w", weights_type="fweights", target="all")
    expected = ap.fit(formula, data.loc[data.index.repeat(data.w)], target="all")
    pd.testing.assert_frame_equal(result.tidy(), expected.tidy())


DR = staggered('covariates=[x], method="dr"')


@pytest.mark.parametrize(
    ("formula", "data", "options", "message"),
    [
        (DR, PANEL.assign(x=PANEL.x + 9 * (PANEL.g == 4)), {}, "Poor overlap on x in cohort=4"),
        (DR.replace("dr", "reg"), PANEL.assign(x=PANEL.id == 79), {}, "lacks a category"),
        (DR, PANEL.drop(index=7), {}, "balanced panel.*1 unit of 80, such as id=1"),
        (DR, PANEL.assign(id=PANEL.index), {}, "balanced panel"),
        (DR, PANEL.assign(id=PANEL.id // 2), {}, "one row per id and t"),
        (DR, PANEL.assign(w=PANEL.t + 1), {"weights": "w"}, "weights=w changes within id"),
        (DR, PANEL, {"cluster": "t"}, "cluster=t changes within id"),
        (DR, PANEL, {"cluster": ["id", "t"]}, "multiway"),
        (DR, PANEL, {"vcov": "iid"}, "not built for vcov='iid'"),
        (DR + " + half^t", PANEL, {}, "nothing else"),
        (DR.replace("|", "+ w |"), PANEL, {}, "no controls"),
        (staggered('method="dr", bins=[0]'), PANEL, {}, "Remove bins="),
        (staggered('method="dr", by=half'), PANEL.assign(half=PANEL.id > 69), {}, "no comparison"),
        ('log(y) ~ effect(half, method="dr") | t', PANEL, {}, "for a cross-section"),
    ],
)
def test_refusals(formula, data, options, message):
    with pytest.raises(ap.AtePctError, match=message):
        ap.fit(formula, data, **options)


@pytest.mark.parametrize("method", ["dr", "ipw"])
def test_the_ate_of_several_arms_is_refused_without_a_multinomial_logit(method):
    data = ap.datasets.training().assign(arm=lambda rows: rows.firm % 3)
    model = f"log(wage) ~ effect(arm, ref=0, covariates=[age], method='{method}')"
    with pytest.raises(ap.AtePctError, match="multinomial logit"):
        ap.fit(model, data, target="ATE")
