"""from_did after diff-diff and csdid, against R's did and against closed forms."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ate_pct as ap
from benchmarks.did_coverage import DESIGNS, draw
from tests.postestimation.cases import quietly

DATA = draw(0, 200).assign(state=lambda d: d.id * 7 % 23, w=lambda d: 1 + d.id % 3)
DATA = DATA.assign(id=1000 - DATA.id).sample(frac=1, random_state=0)
OWN_STATE = DATA.cohort * 100 + DATA.id % 11 // 2  # each lies in one cohort
COLUMNS = ("lny", "id", "t", "cohort")


def diff_diff(data, columns, x=(), cluster=None, weights=None, method="dr", **options):
    library = pytest.importorskip("diff_diff")
    if options.pop("notyet", False):
        options["control_group"] = "not_yet_treated"
    estimator = library.CallawaySantAnna(cluster=cluster, estimation_method=method, **options)
    design = weights and library.SurveyDesign(weights=weights)
    return quietly(estimator.fit, data, *columns, covariates=list(x) or None, survey_design=design)


def csdid(data, columns, x=(), cluster=None, weights=None, method="dr", **options):
    library = pytest.importorskip("csdid.att_gt")
    base, (y, unit, time, cohort) = options.pop("base_period", "varying"), columns
    if options.pop("notyet", False):
        options["control_group"] = "notyettreated"
    options |= {
        "xformla": f"{y}~{'+'.join(x) or 1}",
        "clustervar": cluster,
        "weights_name": weights,
    }
    estimator = quietly(library.ATTgt, y, time, unit, cohort, data.copy(), **options)
    return quietly(estimator.fit, method, base, bstrap=False)


@pytest.fixture(params=[diff_diff, csdid])
def library(request):
    return request.param


@pytest.fixture
def fit(library):
    return lambda data=DATA, **options: library(data, COLUMNS, **options)


CASES = {
    "C1": {},
    "C2": {"x": ["lpop"]},
    "C4": {"x": ["lpop"], "method": "reg", "base_period": "universal"},
    "C5": {"x": ["lpop"], "weights": "pop"},
    "C7": {"x": ["lpop"], "cluster": "state"},
}


@pytest.mark.parametrize("case", CASES)
def test_agrees_with_r(shared, library, case):
    known = json.loads((shared / "reference/estimators.json").read_text())["callaway_santanna"]
    known = known.get("cases", known)[case]
    data = pd.read_stata(shared / known["data"])
    data = data.assign(pop=np.exp(data.lpop), state=data.countyreal // 1000)
    columns = ("lemp", "countyreal", "year", "first_treat")
    fitted = library(data.sample(frac=1, random_state=0), columns, **CASES[case])
    result = quietly(
        ap.from_did, fitted, inference="asymptotic"
    )  # the cohort of 2004 lies in one state
    events = quietly(result.aggregate, "event").tidy()
    tables = [(events.loc[int(e)], rows) for e, rows in known.get("by_event", {}).items()]
    # diff-diff's doubly robust cells are themselves up to 1.4e-6 from R's.
    loose = library is diff_diff and "x" in CASES[case] and "method" not in CASES[case]
    for table, rows in [(result.tidy(), known["summaries"]), *([] if loose else tables)]:
        expected = [[rows[name]["estimate"], rows[name]["se_sampled_raw"]] for name in table.index]
        assert_allclose(table.iloc[:, :2], expected, rtol=0, atol=1e-6 if loose else 1e-9)
    assert_allclose(result.cells.query("event >= 0").share, known["cells"]["share"])


def by_hand(weights):
    """rho_b overall, by event, cohort and period, from weighted differences of means."""
    wide = DATA.pivot(index="id", columns="t", values="lny").to_numpy()
    cohort = DATA.groupby("id").cohort.first().to_numpy()
    g, t = np.array([(g, t) for g in (3, 4, 5) for t in range(g, 6)]).T
    change, member = wide[:, t - 1] - wide[:, g - 2], weights[:, None] * (cohort[:, None] == g)
    tau = (member * change).sum(0) / member.sum(0) - np.average(change, 0, weights * (cohort == 0))
    levels = [g > 0, *(key == level for key in (t - g, g, t) for level in np.unique(key))]
    return np.array([np.average(np.expm1(tau), weights=member.sum(0) * at) for at in levels])


@pytest.mark.parametrize("cluster", [None, "state"])
def test_every_aggregate_against_numerical_influence(fit, cluster):
    result = quietly(ap.from_did, fit(cluster=cluster), inference="asymptotic")
    groups = DATA.groupby("id")[cluster or "id"].first().to_numpy()
    steps = [1e-5 * (groups == group) for group in np.unique(groups)]
    influence = np.array([by_hand(1 + step) - by_hand(1 - step) for step in steps]) / 2e-5
    tables = [
        result.aggregate(by).tidy().xs("rho_b", level=1).loc[0:]
        for by in ("event", "cohort", "calendar")
    ]
    found = pd.concat([result.tidy().iloc[2:], *tables])
    assert_allclose(found["Estimate"], by_hand(np.ones(200)), rtol=1e-8)
    assert_allclose(found["Std. Error"], np.linalg.norm(influence, axis=0), rtol=1e-6)


def test_clusters_given_afterwards_are_matched_by_unit(fit):
    expected, plain = ap.from_did(fit(cluster="state"), cluster="state"), fit()
    states = DATA.groupby("id", sort=False).state.first()
    for given in (states, states.to_dict(), states.sort_index().to_numpy()):
        assert_allclose(ap.from_did(plain, cluster=given).se(), expected.se())
    assert expected.describe().facts.clusters == {"state": 23}
    for wrong in ("region", DATA.state, states[1:], DATA.drop_duplicates("id").state):
        with pytest.raises(ap.AtePctError, match="groupby"):
            ap.from_did(plain, cluster=wrong)


@pytest.mark.parametrize(
    "options",
    [
        {"notyet": True},
        {"anticipation": 1},
        {"weights": "w", "x": ["x"]},
        {"allow_unbalanced_panel": True, "data": DATA.iloc[60:]},
        {"panel": False, "data": DATA.assign(id=np.arange(len(DATA)))},
    ],
    ids=lambda options: next(iter(options)),
)
def test_other_designs_pass_the_check_against_the_librarys_average(fit, options):
    cells = ap.from_did(fit(**options)).cells
    assert ((cells.share > 0) == (cells.event >= 0)).all()


def test_cells_weighted_otherwise_are_refused():
    with pytest.raises(ap.AtePctError, match="allow_unbalanced_panel=True"):
        ap.from_did(diff_diff(DATA.iloc[60:], COLUMNS))


def test_it_is_a_result_like_any_other(fit):
    fitted = fit(base_period="universal")
    result = ap.from_did(fitted)
    own = ap.fit("lny ~ staggered(cohort, t) | id + t", DATA, cluster="id")
    columns = ["cohort", "event", "n", "share", "tau"]
    pd.testing.assert_frame_equal(result.cells[columns], own.cells[columns])
    assert_allclose(result.select(event=[0, 1]).coef(), own.select(event=[0, 1]).coef())
    assert result.aggregate("event").describe().breakdown.reference == ((-1, "-1"),)
    assert result.pretrend_test(leads="each")["df"] == 6
    assert "rho_b" in str(pickle.loads(pickle.dumps(result)))
    assert ap.from_did(fitted).tidy().equals(result.tidy())
    with pytest.raises(ap.AtePctError, match="not identified in a staggered"):
        result.bounds()


@pytest.mark.parametrize("cluster", [None, "state"])
def test_small_sample_errors_are_cr2_in_each_cell(fit, cluster):
    """CR2 of a difference in two means of changes, with Bell and McCaffrey's df, from matrices."""
    cell = ap.from_did(fit(cluster=cluster and "own", data=DATA.assign(own=OWN_STATE))).cells
    cell = cell.query("cohort == 3 and event == 1").iloc[0]
    rows = DATA.assign(own=OWN_STATE).query("cohort in [0, 3]")
    wide, units = rows.pivot(index="id", columns="t", values="lny"), rows.groupby("id").first()
    x = np.column_stack([np.ones(len(units)), units.cohort == 3])
    weights, maker = np.linalg.pinv(x)[1], np.eye(len(x)) - x @ np.linalg.pinv(x)
    groups = units.own.to_numpy() if cluster else np.arange(len(x))
    scores = []
    for inside in groups == np.unique(groups)[:, None]:
        values, vectors = np.linalg.eigh(maker[np.ix_(inside, inside)])
        scores.append(weights[inside] @ (vectors / np.sqrt(values)) @ vectors.T @ maker[inside])
    gamma = np.array(scores) @ np.array(scores).T
    assert_allclose(cell.se, np.linalg.norm(np.array(scores) @ (wide[4] - wide[2])))
    assert_allclose(cell.df, np.trace(gamma) ** 2 / (gamma**2).sum())


def test_small_sample_inference_is_that_of_our_own_regression(fit):
    data = DATA.assign(own=OWN_STATE)
    result = ap.from_did(fit(data, cluster="own", base_period="universal"))
    own = ap.fit("lny ~ staggered(cohort, t) | id + t", data, cluster="own")
    assert_allclose(result.tidy(), own.tidy(), rtol=1e-6)
    assert_allclose(result.aggregate("event").tidy(), own.aggregate("event").tidy(), rtol=1e-6)


@pytest.mark.parametrize(
    ("lone", "reason"), [(3, "holds the treated of cohort 3,"), (0, "comparison units of")]
)
def test_a_side_in_one_cluster_leaves_no_interval(fit, lone, reason):
    fitted, cohort = fit(), DATA.groupby("id").cohort.first()
    cluster = cohort.index.to_series().mask(cohort == lone, 0)
    result = ap.from_did(fitted, cluster)
    assert reason in result.describe().no_interval and result.confint().isna().all(axis=None)
    assert_allclose(result.coef(), ap.from_did(fitted).coef())
    with pytest.warns(ap.AtePctWarning, match=reason) as caught:
        assert ap.from_did(fitted, cluster, inference="asymptotic").se().notna().all()
    assert len(caught) == 1


def test_asymptotic_intervals_that_are_too_short_warn_once(fit):
    fitted, cohort = fit(), DATA.groupby("id").cohort.first()
    ids = cohort.index.to_series()
    cluster = ids.mask(cohort == 0, ids % 2)  # two clusters hold the comparison
    with pytest.warns(ap.AtePctWarning, match="too short") as caught:
        stata = ap.from_did(fitted, cluster, inference="asymptotic")
    low, high = ap.from_did(fitted, cluster).confint().loc["rho_b"]
    assert len(caught) == 1 and low < stata.confint().loc["rho_b"].iloc[0] < high
    assert stata.describe().second_opinion


ROWS = DATA.assign(id=np.arange(len(DATA)))


@pytest.mark.parametrize(
    ("data", "options"), [(ROWS, {"panel": False}), (DATA, {"allow_unbalanced_panel": True})]
)
def test_a_cell_counts_the_rows_of_its_own_period(fit, data, options):
    thin = (data.cohort == 4) & (data.t == 4)
    data = data[~thin | (thin.cumsum() <= 3)]
    result = ap.from_did(fit(data, **options))
    cells = result.cells.assign(t=lambda c: c.cohort + c.event).set_index(["cohort", "t"])
    assert cells.n.tolist() == data.groupby(["cohort", "t"]).size()[cells.index].tolist()
    assert result.describe().facts.treated == data.eval("0 < cohort <= t").sum()
    assert cells.df[4, 4] < 4 < 20 < cells.df[4, 5]


def test_csdid_matches_the_clusters_of_cross_sections_by_id():
    expected = ap.from_did(csdid(ROWS, COLUMNS, cluster="state", panel=False))
    plain, states = csdid(ROWS[::-1], COLUMNS, panel=False), ROWS.groupby("id").state.first()
    assert_allclose(ap.from_did(plain, states).se(), expected.se())
    for unnamed in (states.to_dict(), states.to_numpy()):
        with pytest.raises(ap.AtePctError, match="panel=False"):
            ap.from_did(plain, unnamed)


def test_varying_weights_size_cohorts_by_their_first_period():
    """As R's did does under fix_weights="varying"."""
    data = DATA.assign(moving=1 + DATA.id * DATA.t % 5 + DATA.cohort * DATA.t)
    cells = ap.from_did(csdid(data, COLUMNS, weights="moving", fix_weights="varying")).cells
    post = cells.query("event >= 0")
    sizes = data[data.t == 1].groupby("cohort").moving.sum()[post.cohort]
    assert_allclose(post.share, sizes / sizes.sum())


def test_an_outcome_in_levels_is_warned_of(fit):
    with pytest.warns(ap.AtePctWarning, match="levels"):
        ap.from_did(fit(DATA.assign(lny=np.exp(0.3 * DATA.lny + 4))))


def test_trimmed_propensity_scores_pass_the_check_against_the_library():
    pytest.importorskip("diff_diff")
    fitted = quietly(DESIGNS["100 units, a covariate with poor overlap"].fit, 22)[0]
    assert_allclose(ap.from_did(fitted).coef()["taubar"], fitted.overall_att)


def test_a_cell_without_an_estimate_is_named(fit):
    fitted = fit(DATA[DATA.cohort > 0], notyet=True)
    cells = quietly(ap.from_did, fitted).cells.query("event >= 0")
    assert list(zip(cells.cohort, cells.event, strict=True)) == [(3, 0), (3, 1), (4, 0)]


def test_anything_else_is_refused():
    with pytest.raises(ap.AtePctError, match="CallawaySantAnna"):
        ap.from_did(DATA)
