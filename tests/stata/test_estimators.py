"""Instruments, Poisson, predictions and tests in do-files, against other libraries."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from linearmodels.iv import IV2SLS
from scipy import stats

from ate_pct import AtePctWarning, fit
from tests.stata.helpers import failure, panel, ran

DATA = panel().dropna().reset_index(drop=True)
_random = np.random.default_rng(1)
DATA["z"] = DATA.d + _random.normal(size=len(DATA))
DATA["n"] = _random.poisson(DATA.w * np.exp(0.3 * DATA.x + 0.2 * DATA.d)) * (DATA.id != 2)
GROUPS = ["gr1", "gr2", "gr3"]


def errors(e):
    return np.sqrt(np.diag(e.V))


@pytest.mark.parametrize(
    ("command", "options"),
    [
        ("ivregress 2sls {}", {"cov_type": "unadjusted"}),
        ("ivreg {}", {"cov_type": "unadjusted", "debiased": True}),
        ("ivreg2 {}, robust", {"cov_type": "robust"}),
        ("ivreghdfe {}, cluster(id)", {"cov_type": "clustered", "clusters": DATA.id}),
        (
            "ivreg2 {}, cl(id) small",
            {"cov_type": "clustered", "clusters": DATA.id, "debiased": True},
        ),
    ],
)
def test_instruments(command, options):
    session = ran(command.format("y x (1.d = c.z#i.g) t [aw=w]") + "\npredict double u, r", DATA)
    e, order = session.e, ["d", "x", "t", "Intercept"]
    model = IV2SLS.from_formula("y ~ 1 + x + t + [d ~ z:C(g)]", DATA, weights=DATA.w)
    expected = model.fit(**options)
    assert list(e.b.index) == ["1.d", "x", "t", "_cons"]
    found = [e.b, errors(e), session.r.table[3]]
    wanted = [expected.params[order], expected.std_errors[order], expected.pvalues[order]]
    np.testing.assert_allclose(found[:2], wanted[:2])
    np.testing.assert_allclose(session.data.u, expected.resids, atol=1e-10)
    assert e.r2 == pytest.approx(expected.rsquared)


def test_the_first_stage_is_the_regression_on_all_instruments(output):
    def rows(text):
        return [line for line in output(text, DATA) if "|" in line]

    expected = rows("regress d i.g x c.z#i.g, robust")
    assert rows("ivregress 2sls y i.g x (d = c.z#i.g), r first")[: len(expected)] == expected


def test_a_dependence_costs_the_endogenous_regressor():
    e = ran("gen twice = 2 * x\nivregress 2sls y (twice d = z w) x", DATA).e
    assert list(e.b.index) == ["o.twice", "d", "x", "_cons"]


def test_ate_pct_after_instruments_warns_about_its_shares():
    fit = "ivreg2 y (gr* = c.z#i.g) i.g\nate_pct gr*"
    with pytest.warns(AtePctWarning, match="not complier shares"):
        session = ran(fit, DATA)
    shares = DATA[GROUPS].sum() / DATA.d.sum()
    assert session.r.b[0, 2] == pytest.approx(shares @ np.exp(session.e.b[GROUPS]) - 1)
    (note,) = ran(f"{fit}, groupsize(9 9 9)", DATA).notes
    assert "leave out the noise of the first stages" in note
    with pytest.warns(AtePctWarning, match="`if` has no effect"):
        ran(f"{fit} if x > 0, groupsize(9 9 9)", DATA)
    assert not ran("ivreg2 y gr* (x = w t)\nate_pct gr*", DATA).notes


def test_poisson_and_its_predictions():
    text = "poisson n gr* x, exposure(w) irr\npredict double m\npredict double rate, ir"
    session = ran(f"{text}\npredict double s, stdp", DATA)
    e, data = session.e, session.data
    expected = smf.poisson("n ~ gr1 + gr2 + gr3 + x", DATA, exposure=DATA.w).fit(disp=0)
    np.testing.assert_allclose([e.b, errors(e)], np.roll([expected.params, expected.bse], -1, 1))
    np.testing.assert_allclose(session.r.table[0], np.exp(e.b))
    np.testing.assert_allclose([e.ll, e.chi2], [expected.llf, expected.llr], 1e-6)
    np.testing.assert_allclose([data.m, data.rate * data.w], [expected.predict()] * 2)
    x = expected.model.exog
    np.testing.assert_allclose(data.s**2, ((x @ expected.cov_params().to_numpy()) * x).sum(1))
    session.run("ate_pct gr*")
    assert ["log link" in note for note in session.notes] == [True]


def test_absorbed_poisson_is_poisson_on_dummies():
    dummies = ran("poisson n x d i.id if id > 2, exp(w) cl(id)\npredict double m if id > 2", DATA)
    absorbed = ran("ppmlhdfe n x d, a(id) exp(w) cl(id) d\npredict double m", DATA)
    conditional = ran("xtset id t\nxtpoisson n x d, fe exp(w) vce(robust)", DATA).e
    np.testing.assert_array_equal([absorbed.e.sample, conditional.sample], [DATA.id > 2] * 2)
    np.testing.assert_allclose(absorbed.data.m, dummies.data.m)
    expected = dummies.e.V.to_numpy()[:2, :2]
    np.testing.assert_allclose(absorbed.e.V.to_numpy()[:2, :2], expected, 1e-6)
    # The help file of ppmlhdfe: xtpoisson's sandwich lacks G/(G-1).
    np.testing.assert_allclose(conditional.V, expected * 27 / 28, 1e-6)


def test_a_group_without_positive_outcomes_has_no_effect():
    text = "replace n = 0 if gr2\npoisson n gr*\nate_pct gr*"
    with pytest.warns(AtePctWarning, match="coefficient is infinite"):
        assert "always zero" in failure(text, DATA).message


def test_thin_groups_are_judged_by_their_clusters():
    text = "gen few = id == 5 | id == 6\nregress y few x, cluster(id)\nate_pct few"
    with pytest.warns(AtePctWarning, match="too short for this design") as caught:
        ran(text, DATA)
    assert len(caught) == 1 and "smallsample" in str(caught[0].message)


@pytest.mark.parametrize("kind", ["hc2", "hc3"])
def test_leverage_adjusted_errors(kind):
    expected = smf.ols("y ~ x + d", DATA).fit(cov_type=kind.upper()).bse
    for option in (kind, f"vce({kind})"):
        np.testing.assert_allclose(
            errors(ran(f"reg y x d, {option}", DATA).e), np.roll(expected, -1)
        )
    repeated = ran(f"expand w\nreg y x d, {kind}", DATA).e
    np.testing.assert_allclose(ran(f"reg y x d [fw=w], {kind}", DATA).e.V, repeated.V)


@pytest.mark.parametrize(
    ("command", "names"),
    [
        ("areg y x d if t [aw=id], absorb(id)", "xbd d residuals dresiduals"),
        ("xtreg y x d if t [aw=id], fe i(id)", "xbu u e ue"),
        ("reghdfe y x d if t [aw=id], absorb(id)", "xbd d residuals dresiduals"),
        ("reghdfe y x d if t [aw=id], absorb(id) resid", "xbd d residuals dresiduals"),
    ],
)
def test_predictions_with_absorbed_effects(command, names):
    asked = (f"predict double p{i}, {name}" for i, name in enumerate(names.split()))
    data = ran("\n".join([command, "gsort -y", "predict double xb", *asked]), DATA).data
    used = data[data.t > 0]
    expected = smf.wls("y ~ x + d + C(id)", used, weights=used.id).fit()
    np.testing.assert_allclose([used.p0, used.xb + used.p1], [expected.fittedvalues] * 2)
    np.testing.assert_allclose(used.p2, expected.resid, atol=1e-9)
    np.testing.assert_allclose(data.p3, data.y - data.xb)
    assert np.average(used.p1, weights=used.id) == pytest.approx(0, abs=1e-9)
    assert data.p0[data.t == 0].isna().all()


def test_saved_fixed_effects():
    data = ran(
        "reghdfe y x, absorb(a=t b=id) keepsingletons resid(u)\npredict double xb", DATA
    ).data
    np.testing.assert_allclose(data.xb + data.a + data.b + data.u, data.y)
    expected = smf.ols("y ~ x + C(t) + C(id)", DATA).fit().params["C(t)[T.3]"]
    assert data.a[data.t == 3].mean() - data.a[data.t == 0].mean() == pytest.approx(expected)
    np.testing.assert_allclose([data.a.mean(), data.b.mean()], 0, atol=1e-10)


@pytest.mark.parametrize(
    ("command", "constraints"),
    [
        ("test x d", "x = 0, d = 0"),
        ("test 2.g = 3.g = x / 2", "g2 = g3, g2 = x / 2"),
        ("test (_b[x] == 1) (d 2.g d)", "x = 1, d = 0, g2 = 0"),
        ("scalar k = 2\ntest k * (x - d) = 1e-1 + _cons", "2 * x - 2 * d = 0.1 + Intercept"),
        ("test x, notest\ntest [y]d = 1, accum", "x = 0, d = 1"),
        ("test 1.g 2.g", "g2 = 0"),
        ("testparm i.g", "g2 = 0, g3 = 0"),
        ("testparm d-y", "d = 0, x = 0"),
        ("testparm i.g x, equal", "g2 = g3, g2 = x"),
    ],
)
def test_linear_hypotheses(command, constraints):
    r = ran(f"regress y i.g x d, robust\n{command}", DATA).r
    data = DATA.assign(g2=1 * (DATA.g == 2), g3=1 * (DATA.g == 3))
    expected = smf.ols("y ~ g2 + g3 + x + d", data).fit(cov_type="HC1").f_test(constraints)
    assert (r.F, r.p, r.df) == pytest.approx((expected.fvalue, expected.pvalue, expected.df_num))


def test_large_sample_commands_test_with_chi_squared_and_z():
    session = ran("poisson n x d\ntest d", DATA)
    z = session.e.b["d"] / errors(session.e)[1]
    assert (session.r.chi2, session.r.p) == pytest.approx((z**2, 2 * stats.norm.sf(abs(z))))
    session.run("lincom d, irr")
    assert (session.r.z, session.r.estimate) == pytest.approx((z, np.exp(session.e.b["d"])))


def test_more_constraints_than_clusters_warn():
    with pytest.warns(AtePctWarning, match="singular"):
        assert ran("regress y x d i.t, cluster(g)\ntestparm i.t", DATA).r.df == 2


def test_nlcom_is_the_delta_method():
    e = ran("regress y x d", DATA).e
    x, d, _ = e.b
    slopes = np.array([[1 / d, -x / d**2, 0], [0, np.exp(d), 0]])
    text = "regress y x d\nnlcom (ratio: _b[x] / _b[d]) (exp(_b[d]) - 1), post\ntest ratio"
    session = ran(text, DATA)
    assert session.e.b.to_dict() == pytest.approx({"ratio": x / d, "_nl_2": np.expm1(d)})
    np.testing.assert_allclose(session.e.V, slopes @ e.V.to_numpy() @ slopes.T, 1e-8)
    assert session.r.chi2 == pytest.approx((x / d) ** 2 / session.e.V.iloc[0, 0])


@pytest.mark.parametrize(
    ("text", "same"),
    [
        ("fvset base 2 g\nrename g h\nregress y i.h", "regress y ib2.g"),
        ("fvset base last g\nregress y i.g 3.g#c.x", "regress y ib3.g 3.g#c.x"),
        ("fvset base 2 g\nfvset clear g\nregress y i..g", "regress y i.g"),
        ("xtset id t\nregress D.(y x)", "xtset id t\nregress D.y D.x"),
        ("xtset id t\nregress y L(-1/1).x", "xtset id t\nregress y F.x x L.x"),
        ("replace t = . in 5\nxtset id t\nxtreg y x, fe", "drop in 5\nxtreg y x, fe i(id)"),
        ("xtset id t\nxtreg y x, fe i(g)\nxtreg y d, fe", "xtreg y d, fe i(g)"),
        ("regress y x, cformat(%5.2f) noci beta coeflegend nofvlabel", "regress y x"),
        ("regress y x if t > 1\nregress y d if e(sample)", "regress y d if t > 1"),
        ("poisson n x [weight=w]", "expand w\npoisson n x"),
    ],
)
def test_two_spellings_of_one_model(text, same):
    first, second = ran(text, DATA).e, ran(same, DATA).e
    np.testing.assert_allclose([first.b, errors(first)], [second.b, errors(second)])


def test_panel_commands_sort_for_their_lags_and_put_the_rows_back():
    session = ran("xtset id t\nsort y\nxtreg y L.x in 1/100, fe", DATA)
    expected = ran("xtset id t\ngen l = L.x\nsort y\nxtreg y l in 1/100, fe", DATA).e
    assert session.data.y.is_monotonic_increasing
    np.testing.assert_allclose(session.e.b, expected.b)
    np.testing.assert_array_equal(session.e.sample, expected.sample)


def test_beta_and_the_strings_of_e():
    e = ran("reg y x d if t, beta", DATA).e
    used = DATA[DATA.t > 0]
    np.testing.assert_allclose(e.beta[0], e.b[:2] * used[["x", "d"]].std() / used.y.std())
    assert (e.cmdline, e.title) == ("regress y x d if t, beta", "Linear regression")


@pytest.mark.parametrize(
    ("text", "code"),
    [
        ("ivregress liml y (d = z)", 198),
        ("ivreg2 y (d = z), gmm2s", 198),
        ("ivreg2 y (d x = z)", 498),
        ("ivreg2 y (d = z) d", 498),
        ("ivreg2 y (d = z w)\ncapture di e(arf)", 111),
        ("regress y (d = z)", 198),
        ("regress y x, hc2 cluster(id)", 198),
        ("areg y x, a(id) vce(hc2)", 198),
        ("poisson y x", 498),
        ("poisson n x [aw=w]", 101),
        ("poisson n x, exposure(t)", 459),
        ("xtpoisson n x, i(id)", 198),
        ("ppmlhdfe n x, a(id) sep(none)", 198),
        ("ppmlhdfe n x, a(id)\npredict m", 9),
        ("reghdfe y x, a(a=id b=g)", 498),
        ("areg y x, a(id)\ndrop in 9\npredict p, d", 459),
        ("regress y x\npredict p, xbd", 198),
        ("regress y x\ntest x = d", 111),
        ("regress y gr*\ntest gr1-gr3", 111),
        ("regress y i.g\ntest i.g", 198),
        ("regress y x d\ntest x * d = 0", 131),
        ("regress y x d\nlincom abs(x)", 131),
        ("regress y x\ntest (x = 0) (x = 1)", 412),
        ("regress y x\ntestparm d", 111),
        ("regress y x\nnlcom x / 2", 198),
        ("regress y x\nnlcom ln(-_b[x])", 498),
    ],
)
def test_refusals(text, code):
    assert failure(text, DATA).code == code


@pytest.mark.parametrize("command", ["reghdfe y x d, noconstant", "ivreghdfe y x (d = z),"])
def test_without_a_constant_the_first_saved_effect_takes_it_up(command):
    """reghdfe's Store_Alphas splits y - xb - resid, github.com/sergiocorreia/reghdfe."""
    data = ran(f"{command} absorb(a=t b=g) resid(u)\npredict xb", DATA).data
    np.testing.assert_allclose(data.xb + data.a + data.b + data.u, data.y, atol=1e-10)
    assert data.b.mean() == pytest.approx(0, abs=1e-10)


def test_reghdfe_has_no_more_degrees_of_freedom_with_clusters_than_without():
    """Its Regression.mata takes the smaller of G - 1 and N - df_a - df_m."""
    session = ran("generate row = _n\nreghdfe y d, absorb(id) cluster(row)\ntest d", DATA)
    rows = DATA[DATA.id > 1]
    long, short = (smf.ols(f"y ~ {d} C(id)", rows).fit() for d in ("d +", ""))
    assert session.e.df_r == long.df_resid
    assert session.r.p == pytest.approx(stats.f.sf(session.r.F, 1, long.df_resid))
    assert session.e.r2_a_within == pytest.approx(1 - long.mse_resid / short.mse_resid)


def test_the_null_model_of_ppmlhdfe_has_no_offset():
    """As in its ppmlhdfe.mata, github.com/sergiocorreia/ppmlhdfe."""
    e = ran("ppmlhdfe n x, absorb(t) exposure(w)", DATA).e
    assert e.ll_0 == pytest.approx(stats.poisson.logpmf(DATA.n, DATA.n.mean()).sum())


@pytest.mark.parametrize(
    ("command", "name", "place"),
    [
        ("poisson n x d", "n:d", 2),
        ("regress y x 1.d#c.x", "c.x#1.d", 2),
        ("xtset id t\nregress y x L.x", "L1.x", 2),
        ("teffects ra (y x) (d)", "0.d", 2),
        ("teffects ra (y x) (d)", "OME1:x", 5),
    ],
)
def test_a_matrix_knows_a_coefficient_by_any_of_its_names(output, command, name, place):
    assert output(f'{command}\nmatrix b = e(b)\ndi colnumb(b, "{name}")', DATA)[-1] == str(place)


def test_ppmlhdfe_counts_groups_of_zeros_as_singletons_and_then_takes_its_bases():
    """Its init_fixed_effects, with the drop_singletons of github.com/sergiocorreia/ftools."""
    data = DATA.assign(k=np.where(DATA.id == 2, 0, 1 + DATA.t % 2), w=3, n=DATA.n + (DATA.id != 2))
    e = ran("ppmlhdfe n x i.k [fw=w], absorb(id)", data).e
    assert (e.num_singletons, e.num_separated) == ((DATA.id <= 2).sum(), 0)
    assert (e.N, list(e.b.index)) == (3 * (DATA.id > 2).sum(), ["x", "1b.k", "2.k", "_cons"])


def test_smallsample_gives_the_errors_of_fit():
    text = "gen few = id == 5\nreghdfe y few, absorb(t##c.x) cluster(id)\nate_pct few, smallsample"
    session = ran(text, DATA)
    expected = fit("y ~ effect(few) | t[x]", DATA.assign(few=DATA.id == 5), cluster="id")
    assert np.sqrt(np.diag(session.r.V)) == pytest.approx(expected.se().to_numpy())
    assert session.r.rho_c == pytest.approx(expected.bias_corrected().coef().item())
