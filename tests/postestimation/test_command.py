"""What holds for every library."""

import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm

import ate_pct as ap
from tests.postestimation.cases import (
    FITS,
    GROUPS,
    RHS,
    by_hand,
    check,
    complete,
    counts,
    estimates,
    feols,
    noted,
    ols,
    panel,
    panel_ols,
)


@pytest.mark.parametrize("seed", [0, 1])
def test_shares_are_counted_on_the_rows_used(fit_with, seed):
    df = panel(seed)
    model = fit_with(df)
    result = ap.ate_pct(model, "gr*")
    check(result, model, counts(df))
    np.testing.assert_array_equal(result.sample, complete(df))
    assert (result.nobs, sum(result.dropped.values())) == (340, 20)
    assert not noted(result, "weighted")
    check(ap.ate_pct(model, GROUPS, truew=True), model, counts(df), known=True)
    check(ap.ate_pct(model, GROUPS, groupsize=[5, 3, 2]), model, [5, 3, 2])


def test_duplicate_index(fit_with, df):
    df.index = df.index // 3
    model = fit_with(df)
    check(ap.ate_pct(model, "gr*", where="age > 40", data=df), model, counts(df, df.age > 40))
    check(ap.ate_pct(model, "gr*", where=df.age > 40, data=df), model, counts(df, df.age > 40))


def test_model_and_data_are_left_alone(fit_with, df):
    model, before = fit_with(df), df.copy()
    first, reported = ap.ate_pct(model, "gr*"), estimates(model)

    def vandal(rows):
        keep = (rows.gr1 + rows.gr2 + rows.gr3 < 2).to_numpy()
        rows.loc[:, "gr1"] = 0.0
        return keep

    ap.ate_pct(model, "gr*", where=vandal)
    ap.ate_pct(model, "gr*", where=vandal, data=df, vcov=np.eye(3) / 100)
    pd.testing.assert_frame_equal(df, before)
    pd.testing.assert_frame_equal(ap.ate_pct(model, "gr*").tidy(), first.tidy())
    np.testing.assert_equal(estimates(model), reported)
    assert pickle.loads(pickle.dumps(first)).tidy().equals(first.tidy())


def test_where_in_each_form(fit_with, df):
    model, limit = fit_with(df), 40
    old = df.age > limit
    for where in ("age > @limit", lambda rows: rows.age > 40, old, old.sort_index(), list(old)):
        result = ap.ate_pct(model, "gr*", where=where, data=df)
        check(result, model, counts(df, old))
        assert result.nobs == 340
    for where in (old.to_numpy(), old.to_numpy()[complete(df)], "x > 0"):
        rows = df.x > 0 if isinstance(where, str) else old
        check(ap.ate_pct(model, "gr*", where=where), model, counts(df, rows))


def test_data_as_polars_or_a_file(fit_with, df, tmp_path):
    model = fit_with(df)
    df.to_parquet(tmp_path / "panel.parquet", index=False)
    for data in (pl.from_pandas(df), tmp_path / "panel.parquet", df[complete(df)]):
        check(ap.ate_pct(model, "gr*", where="age > 40", data=data), model, counts(df, df.age > 40))


@pytest.mark.parametrize("change", ["other", "short", "one row", "outcome", "control", "empty"])
def test_other_data_is_refused(fit_with, df, change):
    model = fit_with(df)
    row = df.index[complete(df) & (df.gr1 == 1)][0]
    other = {
        "other": lambda: panel(1),
        "short": lambda: df.iloc[:200],
        "one row": lambda: df.assign(gr1=df.gr1.mask(df.index == row, 0)),
        "outcome": lambda: df.assign(y=df.y + df.z, wage=df.wage + 1, visits=df.visits + df.w),
        "control": lambda: df.assign(x=df.x * 2),
        "empty": lambda: df[["age"]],
    }[change]()
    with pytest.raises(ap.AtePctError, match="not the table"):
        ap.ate_pct(model, "gr*", where="age > 40", data=other)


@pytest.mark.parametrize(
    ("where", "message"),
    [
        (np.ones(7, bool), "needs a value for each"),
        (True, "needs a value for each"),
        (np.arange(360), "True or False"),
        (["yes"] * 360, "True or False"),
        (pd.array([None] * 360, "boolean"), "is missing"),
        (pd.Series(True, np.arange(360) + 1000), "index of where"),
        ("age", "True or False"),
        ("age = 3", "with =="),
        ("age >", "cannot be evaluated"),
        ("agee > 3", "not known"),
        ("age > 99", "none of the rows"),
        ("gr1 == 0", "Empty group"),
        (lambda rows: rows[rows.age > 40], "one True or False"),
    ],
)
def test_bad_where(df, where, message):
    with pytest.raises(ap.AtePctError, match=message):
        ap.ate_pct(FITS["ols"](df), "gr*", where=where)


def test_where_beside_groupsize_warns(df):
    model = FITS["ols"](df)
    with pytest.warns(ap.AtePctWarning, match="no effect"):
        check(ap.ate_pct(model, "gr*", where="age > 40", groupsize=[1, 2, 3]), model, [1, 2, 3])


@pytest.mark.parametrize(
    "groupvars", ["gr?", "gr1-gr3", "gr1 gr2-gr3 gr1", ("gr1", "gr*"), [2, 3, 4], pd.Index(GROUPS)]
)
def test_ways_to_name_the_groups(df, groupvars):
    model = FITS["ols"](df)
    check(ap.ate_pct(model, groupvars), model, counts(df))


@pytest.mark.parametrize(
    ("groupvars", "message"),
    [
        ("gr11", "not in the regression. Did you mean 'gr1'"),
        ("age", "not in the regression"),
        ("", "empty"),
        ([], "empty"),
        (None, "Give names"),
        ([9], "positions from 0 to 4"),
        ("x gr1", "must be 0/1"),
        ("Intercept gr1", "overlap"),
    ],
)
def test_bad_groupvars(df, groupvars, message):
    with pytest.raises(ap.AtePctError, match=message):
        ap.ate_pct(FITS["ols"](df), groupvars)


@pytest.mark.parametrize("regress", [feols, ols])
def test_an_order_that_differs_from_statas_is_not_guessed(df, regress):
    model = regress("y ~ x + gr1 + gr3 + gr2", df)
    with pytest.raises(ap.AtePctError, match="range"):
        ap.ate_pct(model, "gr1-gr3")
    for option in ({"groupsize": [1, 2, 3]}, {"vcov": np.eye(3)}):
        with pytest.raises(ap.AtePctError, match="order"):
            ap.ate_pct(model, "gr*", **option)
    result = ap.ate_pct(model, "gr*", groupsize={"gr3": 3, "gr2": 2, "gr1": 1})
    check(result, model, [1, 3, 2], ["gr1", "gr3", "gr2"])


@pytest.mark.parametrize("regress", [feols, ols, panel_ols])
def test_interactions_with_odd_labels(df, regress):
    model = regress("y ~ x + C(site) + C(site):d", df)
    result = ap.ate_pct(model, "*:d")
    names = list(result.cells["cell"])
    check(result, model, counts(df)[[1, 0, 2]], names)
    pd.testing.assert_series_equal(ap.ate_pct(model, names).se(), result.se())
    plain = ap.ate_pct(regress(f"y ~ {RHS} + C(site)", df), "gr*")
    pd.testing.assert_frame_equal(result.tidy(), plain.tidy())


@pytest.mark.parametrize("regress", [feols, ols])
def test_contrasts_are_not_taken_for_effects(df, regress):
    result = ap.ate_pct(regress("y ~ d * C(site)", df), "d:*")
    assert noted(result, "relative to the other rows in which d is 1")


@pytest.mark.parametrize("regress", [feols, ols])
def test_boolean_dummies(df, regress):
    expected = ap.ate_pct(regress(f"y ~ {RHS}", df), GROUPS)
    model = regress(f"y ~ {RHS}", df.astype(dict.fromkeys(GROUPS, bool)))
    for options in ({"data": df}, {"groupsize": dict(zip(GROUPS, counts(df), strict=True))}):
        pd.testing.assert_frame_equal(ap.ate_pct(model, "gr?", **options).tidy(), expected.tidy())


def test_no_comparison_group_warns(df):
    with pytest.warns(ap.AtePctWarning, match="levels, not effects"):
        ap.ate_pct(ols("y ~ 0 + C(arm)", df), "C(arm)*")


def test_groupsize(df):
    model = FITS["ols"](df)
    by_name = pd.Series([3, 2, 1, 9], ["gr3", "gr2", "gr1", "other"])
    check(ap.ate_pct(model, GROUPS, groupsize=by_name), model, [1, 2, 3])
    with pytest.warns(ap.AtePctWarning, match="more than N"):
        ap.ate_pct(model, GROUPS, groupsize=[300, 300, 300])
    for sizes in ([1, 2], [1, 0, 2], [1, np.nan, 2], "abc", {"gr1": 1}):
        with pytest.raises(ap.AtePctError, match="groupsize"):
            ap.ate_pct(model, GROUPS, groupsize=sizes)


def test_replacement_covariance(df):
    model, robust = ols(f"y ~ {RHS}", df), ols(f"y ~ {RHS}", df, cov_type="HC3")
    cov, names = robust.cov_params(), ["gr3", "gr1"]
    for vcov in (cov, cov.iloc[::-1], cov.to_numpy(), cov.loc[names, names].to_numpy().tolist()):
        check(ap.ate_pct(model, names, vcov=vcov), robust, counts(df)[[2, 0]], names)
    single = ap.ate_pct(model, "gr1", vcov=0.04)
    assert single.se().tolist() == pytest.approx(by_hand([model.params.gr1], [[0.04]], [1])[1])


@pytest.mark.parametrize(
    ("vcov", "message"),
    [
        ("HC1", "not a matrix"),
        ({"CRV1": "id"}, "not a matrix"),
        (np.eye(4), "shape"),
        (np.ones(3), "shape"),
        (np.triu(np.ones((3, 3))), "symmetric"),
        (np.full((3, 3), np.nan), "missing"),
        (pd.DataFrame(np.eye(3), list("abc"), list("abc")), "must name"),
    ],
)
def test_bad_vcov(df, vcov, message):
    with pytest.raises(ap.AtePctError, match=message):
        ap.ate_pct(FITS["ols"](df), "gr*", vcov=vcov)


def test_vcov_in_doubt(df):
    model = sm.OLS(df.y - df.y.mean(), df[GROUPS], missing="drop").fit()
    with pytest.raises(ap.AtePctError, match="could follow"):
        ap.ate_pct(model, GROUPS[::-1], vcov=np.eye(3))
    with pytest.warns(ap.AtePctWarning, match="semi-definite"):
        ap.ate_pct(ols(f"y ~ {RHS}", df), GROUPS, vcov=np.diag([1, 1, -0.1]))


@pytest.mark.parametrize("regress", [feols, ols, panel_ols])
def test_outcomes_that_are_not_natural_logs(df, regress):
    df = df.assign(dollars=df.wage * 30, log10_wage=np.log10(df.wage))
    with pytest.raises(ap.AtePctError, match="not a natural log"):
        ap.ate_pct(regress(f"np.log10(wage) ~ 1 + {RHS}", df), "gr*")
    doubts = {"dollars": "like levels", "np.log1p(wage)": "not a log", "log10_wage": "suggests"}
    for outcome, message in doubts.items():
        with pytest.warns(ap.AtePctWarning, match=message):
            assert noted(ap.ate_pct(regress(f"{outcome} ~ 1 + {RHS}", df), "gr*"), message)


@pytest.mark.parametrize("library", ["fepois", "glm", "poisson"])
def test_log_link(df, library):
    assert noted(ap.ate_pct(FITS[library](df), "gr*"), "group's expected outcome")


def test_what_is_no_model(df):
    for thing, message in [
        (df, "model is a DataFrame"),
        (sm.OLS(df.age, df[GROUPS]), r"\.fit\(\)"),
        (ap.from_estimates([0.1], [[0.01]]), "already"),
    ]:
        with pytest.raises(ap.AtePctError, match=message):
            ap.ate_pct(thing, "gr*")
    with pytest.raises(ap.AtePctError, match="truew"):
        ap.ate_pct(FITS["ols"](df), "gr*", truew="no")


def test_one_librarys_model_loads_no_other():
    code = """
import sys, ate_pct as ap
libraries = {"pyfixest", "statsmodels", "linearmodels"}
assert not libraries & set(sys.modules)
import statsmodels.formula.api as smf, numpy as np
ap.ate_pct(smf.ols("np.log(wage) ~ trained", ap.datasets.training(50)).fit(), "trained")
assert libraries & set(sys.modules) == {"statsmodels"}
"""
    subprocess.run([sys.executable, "-c", code], check=True)
