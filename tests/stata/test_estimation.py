"""Estimation commands against statsmodels on hand-built columns, and against closed forms."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import ate_pct as ap
from tests.stata.helpers import failure, panel, ran

DATA = panel()
COMPLETE = DATA.dropna()


def errors(e):
    return pd.Series(np.sqrt(np.diag(e.V)), e.b.index)


@pytest.mark.parametrize(
    ("terms", "names"),
    [
        ("i.g", "1b.g 2.g 3.g"),
        ("ib2.g", "1.g 2b.g 3.g"),
        ("ib(last).g", "1.g 2.g 3b.g"),
        ("ib(#2).g", "1.g 2b.g 3.g"),
        ("ibn.g", "1.g 2.g 3o.g"),
        ("i(2 3).g", "2b.g 3.g"),
        ("2.g", "2.g"),
        ("i.d##c.x", "0b.d 1.d x 0b.d#co.x 1.d#c.x"),
        ("c.x#i.d", "0b.d#c.x 1.d#c.x"),
        ("c.x##c.x", "x c.x#c.x"),
        ("d#g", "0b.d#1b.g 0b.d#2.g 0b.d#3.g 1.d#1b.g 1.d#2.g 1.d#3.g"),
        ("d##g", "0b.d 1.d 1b.g 2.g 3.g 0b.d#1b.g 0b.d#2o.g 0b.d#3o.g 1o.d#1b.g 1.d#2.g 1.d#3.g"),
        ("i.g d#g", "1b.g 2.g 3.g 0b.d#1b.g 0b.d#2o.g 0b.d#3o.g 1.d#1b.g 1.d#2.g 1.d#3.g"),
        ("1.d#i.g ib3.g", "1.d#1.g 1.d#2.g 1.d#3b.g 1.g 2.g 3b.g"),
        ("1.d#c.(x w)", "1.d#c.x 1.d#c.w"),
        ("i.(d gr1)", "0b.d 1.d 0b.gr1 1.gr1"),
        ("gr1-gr3 d", "gr1 gr2 gr3 o.d"),
        ("1.gr1#1.gr2", "1o.gr1#1o.gr2"),
        ("L(0/1).x d.w", "x L.x D.w"),
    ],
)
@pytest.mark.filterwarnings("ignore:Several levels")
def test_coefficient_names(output, terms, names):
    text = f'qui xtset id t\nqui regress y {terms}\ndi "`:colnames e(b)\'"'
    assert output(text, DATA)[-1] == f"{names} _cons"


def test_factor_variables_are_their_indicators():
    e = ran("regress y 1.d#i.g i.g##c.x, robust", DATA).e
    g, x = COMPLETE.g, COMPLETE.x
    columns = {f"1.d#{level}.g": COMPLETE.d * (g == level) for level in (1, 2, 3)}
    columns |= {"2.g": g == 2, "3.g": g == 3, "x": x, "2.g#c.x": x * (g == 2)}
    columns |= {"3.g#c.x": x * (g == 3), "_cons": 1}
    expected = sm.OLS(COMPLETE.y, pd.DataFrame(columns).astype(float)).fit(cov_type="HC1")
    np.testing.assert_allclose(e.b[list(columns)], expected.params)
    np.testing.assert_allclose(errors(e)[list(columns)], expected.bse)
    assert e["F"] == pytest.approx(expected.fvalue)
    np.testing.assert_array_equal(e.sample, DATA.x.notna())


@pytest.mark.parametrize(
    ("rest", "weights", "covariance"),
    [
        ("", 1, {}),
        (", noconstant", 1, {}),
        ("[aw=1/w]", 1 / COMPLETE.w, {}),
        ("[pw=w]", COMPLETE.w, {"cov_type": "HC1"}),
        ("[aweight = w] if t < ., cl(id)", COMPLETE.w, {"cov_type": "cluster"}),
    ],
)
def test_regress(rest, weights, covariance):
    session = ran(f"regress y x d {rest}", DATA)
    e, table = session.e, session.r.table
    design = COMPLETE[["x", "d"]] if "nocons" in rest else COMPLETE[["x", "d"]].assign(c=1)
    groups = {"groups": COMPLETE.id} if "cl(" in rest else None
    scaled = weights / np.mean(weights)
    expected = sm.WLS(COMPLETE.y, design, scaled).fit(**covariance, cov_kwds=groups, use_t=True)
    np.testing.assert_allclose(e.V, expected.cov_params())
    np.testing.assert_allclose(table[[0, 3]], [expected.params, expected.pvalues])
    np.testing.assert_allclose(table[4:6].T, expected.conf_int())
    np.testing.assert_allclose(
        [e.r2, e.r2_a, e.rss, e.rmse**2, e.F],
        [expected.rsquared, expected.rsquared_adj, expected.ssr, expected.scale, expected.fvalue],
    )


@pytest.mark.parametrize(
    "command",
    ["regress y x d {}, robust", "areg y x d {}, a(id) cl(t)", "reghdfe y x d {}, a(id t) cl(id)"],
)
def test_fweights_are_repeated_rows(command):
    weighted = ran(command.format("[fw=w]"), DATA).e
    expanded = ran("expand w\n" + command.format(""), DATA).e
    np.testing.assert_allclose(weighted.V, expanded.V)
    for name in ("N", "df_r", "r2", "rmse"):
        assert weighted[name] == pytest.approx(expanded[name])


@pytest.mark.parametrize(
    ("absorb", "dummies"),
    [
        ("id t", "i.id i.t"),
        ("g#t", "g#t"),
        ("g##c.t", "g##c.t"),
        ("g c.t#i.g", "i.g g#c.t"),
        ("g##c.(t w)", "g##c.(t w)"),
        ("g#c.t", "g#c.t, noconstant"),
    ],
)
def test_absorbing_is_including_the_dummies(absorb, dummies):
    absorbed = ran(f"reghdfe y x, absorb({absorb}) keepsingletons resid(u)", DATA)
    included = ran(f"regress y x {dummies}\npredict double u, residuals", DATA)
    assert absorbed.e.df_r == included.e.df_r
    assert absorbed.e.b["x"] == pytest.approx(included.e.b["x"])
    assert errors(absorbed.e)["x"] == pytest.approx(errors(included.e)["x"])
    np.testing.assert_allclose(absorbed.data.u, included.data.u, atol=1e-8)


def test_sample_drops_missing_clusters_zero_weights_and_singletons():
    text = "gen c = string(id) if id != 5\nreghdfe y x [aw=t != 3] if id != 7, a(id) cl(c)"
    expected = DATA.x.notna() & (DATA.t != 3) & ~DATA.id.isin([1, 5, 7])
    np.testing.assert_array_equal(ran(text, DATA).e.sample, expected)


def test_sample_follows_the_rows():
    session = ran("regress y x if t > 1\ngsort -y\ndrop in 1/9\ngen used = e(sample)", DATA)
    data = session.data
    np.testing.assert_array_equal(data.used, (data.t > 1) & data.x.notna())
    session.run("save a\nuse a")
    assert not session.e.sample.any()


def test_coefficients_in_expressions():
    text = "regress y i.g##c.x weight\nmatrix A = _b[c.x#2.g], _se[wei], _b[1b.g], _b[_cons], e(N)"
    session = ran(f"rename w weight\n{text}\ngen double z = A[1, _n]", DATA)
    e = session.e
    expected = [e.b["2.g#c.x"], errors(e)["weight"], 0, e.b["_cons"], len(COMPLETE)]
    np.testing.assert_allclose(session.data.z[:5], expected)


@pytest.mark.parametrize(
    ("text", "code"),
    [
        ("regress y x if 0", 2000),
        ("regress y i.x", 452),
        ("regress y ib1.g ib2.g#c.x", 198),
        ("regress y x, cluster(id) vce(ols)", 198),
        ("xtreg y x, fe", 459),
        ("xtreg y x, fe i(id) cluster(t)", 498),
        ("xtreg y x [aw=w], fe i(id)", 199),
        ("regress y x\ndi _b[d]", 111),
        ("regress y x\ncapture di e(ll_0) `=e(ll_0)'", 111),
        ("ate_pct gr1", 301),
        ("regress y gr*\ncapture regress y gr* if 0\nate_pct gr*", 301),
        ("regress y gr1\nate_pct gr1 gr2", 198),
        ("regress y gr1 x\nate_pct gr1 x", 198),
        ("regress y gr1 d\nate_pct gr1 d", 198),
        ("regress y gr*\nate_pct gr* if g < 3", 198),
        ("regress y gr*\nate_pct gr*, groupsize(1 2)", 198),
        ("regress y gr*\nate_pct gr*, groupsize(1 2 0)", 198),
        ("regress y gr* if g < 3\ncapture ate_pct gr*, groupsize(1 1 1)", 198),
        ("regress y gr* d\ncapture ate_pct gr*", 198),
        ("regress y 1.d#g\nate_pct 1.d#g", 101),
        ("set level 5", 198),
    ],
)
def test_errors(text, code):
    assert failure(text, DATA).code == code


def test_ate_pct_counts_unweighted_rows_of_the_sample():
    session = ran("reghdfe y gr* x [aw=w], a(id t) cl(id)\nate_pct gr? if t > 1", DATA)
    e, r, groups = session.e, session.r, ["gr1", "gr2", "gr3"]
    sizes = DATA[e.sample & (DATA.t > 1)][groups].sum().to_numpy()
    w, tau, cov = sizes / sizes.sum(), e.b[groups].to_numpy(), e.V.loc[groups, groups].to_numpy()
    share_cov, ratio = (np.diag(w) - np.outer(w, w)) / sizes.sum(), np.exp(tau)
    np.testing.assert_allclose(r.b, [[w @ tau, np.expm1(w @ tau), w @ ratio - 1]])
    assert r.V[2, 2] == pytest.approx((w * ratio) @ cov @ (w * ratio) + ratio @ share_cov @ ratio)
    np.testing.assert_allclose(r.delta, np.concatenate([tau, w])[:, None])
    assert (r.cmd, r.N, r.N_T, r.V[0, 1]) == ("ate_pct", e.N, sizes.sum(), 0)


def test_printed_interval_follows_set_level(output):
    text = "qui regress y gr*\nset level 90\nate_pct gr*, truew\nreturn list\nmatrix list r(b)"
    r, lines = ran(text, DATA).r, output(text, DATA)
    row = next(line.split() for line in lines if line.split()[:1] == ["rho_b"])
    assert row[5] == f"{r.b[0, 2] - 1.6448536 * np.sqrt(r.V[2, 2]):.4f}"
    assert "r(Sigma_delta) :  6 x 6" in map(str.strip, lines)
    assert lines[-2].split() == ["taubar", "rho_a", "rho_b"]
    assert not any("N_T = " in line and "Note" in line for line in lines)


def test_stored_estimates_keep_their_sample():
    first = "regress y gr* if t < 4\n"
    again = ran(f"{first}est store a\nregress y x\nest restore a\nate_pct gr*", DATA).r
    np.testing.assert_array_equal(again.w, ran(f"{first}ate_pct gr*", DATA).r.w)


def test_display_options_and_replay(output):
    def table(options):
        return "\n".join(output(f"qui regress y i.g gr* d 1.gr1#1.gr2\nregress, {options}", DATA))

    marks = {"noheader": "R-squared", "notable": "_cons", "noomitted": "(omitted)"}
    for option, mark in {**marks, "noemptycells": "(empty)", "level(90)": "95%"}.items():
        assert mark in table("")
        assert mark not in table(option)
    assert "(base)" in table("baselevels")


@pytest.mark.parametrize(
    ("command", "rest", "options"),
    [
        ("regress y gr* x", "+ x", {"vcov": "iid"}),
        ("regress y gr* i.t c.x#c.x, robust", "+ C(t) + I(x**2)", {}),
        ("areg y gr*, absorb(id) robust", "| id", {"vcov": "HC1", "singletons": "keep"}),
        ("xtreg y gr*, fe i(id) robust", "| id", {"cluster": "id", "singletons": "keep"}),
        ("reghdfe y gr*, a(g#t id##c.t) cl(id)", "| g^t + id[t]", {"cluster": "id"}),
        ("reghdfe y gr*, a(id t id#c.t) cl(id)", "| id + t + id[[t]]", {"cluster": "id"}),
    ],
)
def test_do_file_and_formula_agree(command, rest, options):
    r = ran(f"{command}\nate_pct gr*", DATA).r
    term = "dummies('gr*', pooled=True)" if command.startswith("reghdfe") else "dummies('gr*')"
    result = ap.fit(f"y ~ {term} {rest}", DATA, inference="asymptotic", **options)
    np.testing.assert_allclose([r.b[0], np.sqrt(np.diag(r.V))], [result.coef(), result.se()])


def test_a_coefficient_may_be_abbreviated_if_the_model_makes_it_unique():
    data = panel().assign(size_a=lambda d: d.x, size_b=lambda d: d.w)
    session = ran("reghdfe y size_a, absorb(id) constant\nlincom size", data)
    assert session.r.estimate == session.e.b["size_a"]
    assert "ambiguous" in failure("regress y size_a size_b\nlincom size", data).message
    assert "not found" in failure("regress y size_a\nlincom size", data.assign(size=1)).message
